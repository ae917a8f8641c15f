"""Exact sums of powers on the host, as digits that add and store without a Python number for each."""

from dataclasses import dataclass

import numpy as np

from gespi_torch.kernels.tally.layout import DIGIT, POWERS

_HALF = 2 ** (DIGIT - 1)
_CARRIED = 2  # further digits that an int64 may fill


def places_in_use(is_used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each sum of a mask `[powers, places]`, its first place in use, and how many reach to its last."""
    starts = is_used.argmax(1)
    stops = (is_used * np.arange(1, is_used.shape[1] + 1)).max(1)
    return starts, stops - starts


@dataclass(frozen=True, eq=False)
class PowerSums:
    """For each row, the sums of `POWERS`. Equal sums have equal arrays, however they were added up."""

    digits: np.ndarray  # int32 [rows, powers, width], lowest first, from -_HALF up to _HALF
    places: np.ndarray  # int64 [powers]: of each sum's first digit

    @classmethod
    def of(cls, digits: np.ndarray, scale: int) -> "PowerSums":
        """From what `sum_powers` gave for the scales from `scale` on."""
        return cls.at(digits, np.array([(p + q) * scale for p, q in POWERS], np.int64))

    @classmethod
    def at(cls, digits: np.ndarray, places: np.ndarray) -> "PowerSums":
        """From int64 digits of any size, each sum's first being at its entry of `places`."""
        return cls._trimmed(digits, places)._carried()

    @classmethod
    def _trimmed(cls, digits: np.ndarray, places: np.ndarray) -> "PowerSums":
        starts, widths = places_in_use(np.asarray(digits.any(0)))
        trimmed = np.zeros((len(digits), len(POWERS), widths.max(initial=1)), digits.dtype)
        for index, (start, width) in enumerate(zip(starts.tolist(), widths.tolist(), strict=True)):
            trimmed[:, index, :width] = digits[:, index, start : start + width]
        return cls(trimmed, np.where(widths > 0, places + starts, 0))

    def _carried(self) -> "PowerSums":
        rows, powers, width = self.digits.shape
        digits = np.zeros((rows, powers, width + _CARRIED), np.int64)
        digits[..., :width] = self.digits
        while (carries := (digits + _HALF) >> DIGIT).any():
            digits -= carries << DIGIT
            digits[..., 1:] += carries[..., :-1]
        return self._trimmed(digits.astype(np.int32), self.places)

    def __add__(self, other: "PowerSums") -> "PowerSums":
        places = np.minimum(self.places, other.places)
        width = max((part.places - places).max() + part.digits.shape[2] for part in (self, other))
        digits = np.zeros((len(self.digits), len(POWERS), width), np.int64)
        for part in (self, other):
            for index, start in enumerate((part.places - places).tolist()):
                digits[:, index, start : start + part.digits.shape[2]] += part.digits[:, index]
        return self.at(digits, places)

    def rows(self, start: int, stop: int) -> "PowerSums":
        return self._trimmed(self.digits[start:stop], self.places)

    def whole_numbers(self, row: int) -> list[int]:
        """Each sum of degree d as a multiple of 2^(-UNIT * d)."""
        numbers = []
        for digits, place in zip(self.digits[row].tolist(), self.places.tolist(), strict=True):
            number = 0
            for digit in reversed(digits):
                number = (number << DIGIT) + digit
            numbers.append(number << (DIGIT * place))
        return numbers

"""The short numbers that a narrow type rounded: 0.3, 7/30, or ratings that were centred and scaled.

A sample is put back only if one kind of short number explains most of it, and no value moves by more than a
few roundings. Measurements that use all their digits have no ties to lose, and stay as they are.
Throughout, `precision` is the narrow type's gap at 1.
"""

import numpy as np

_SHARE = 0.75  # of a sample's rounded values; a tenth to a quarter of arbitrary ones pass for short by chance
_REACH = 150  # the exponents of the narrow types
_WIDENING = 2**13  # the gaps of float32 in one of float16


class _Rounded:
    """Samples, and the gap from each value to the next that their narrow type holds.

    They come as rows and are kept as columns, since NumPy is slow to reduce a short last axis.
    """

    def __init__(self, rows: np.ndarray, precision: float) -> None:
        self.values = rows.T.astype(np.float64, order="C")
        self.precision = precision
        mantissas, self.exponents = np.frexp(self.values)
        self.gaps = np.ldexp(precision / 2, self.exponents)
        # A value that the narrow type cannot hold came from a wider one.
        self.is_narrow = _is_whole(mantissas * (2 / precision)) & np.isfinite(self.values)
        self.narrow = np.where(self.is_narrow, self.values, 0)
        self.least = self.narrow.min(0)
        self.spread = self.narrow.max(0) - self.least


def _is_whole(values: np.ndarray) -> np.ndarray:
    return values == np.rint(values)


def _decimals(sample: _Rounded) -> np.ndarray:
    """The decimal that rounds to each value, among those four gaps apart or more; else NaN."""
    exponents = sample.exponents.clip(-_REACH, _REACH) + _REACH
    gaps = np.ldexp(sample.precision / 2, np.arange(-_REACH, _REACH + 1))
    places = np.floor(-np.log10(4 * gaps))
    # Only positive powers of ten are exact, so one of these two factors is 1.
    finer = (10.0 ** places.clip(min=0))[exponents]
    coarser = (10.0 ** (-places).clip(min=0))[exponents]
    steps = np.rint(sample.narrow * finer / coarser)
    nearest = steps * coarser / finer
    return np.where(np.abs(nearest - sample.narrow) <= sample.gaps / 2, nearest, np.nan)


def _fractions(sample: _Rounded) -> np.ndarray:
    """The simple fraction within a few roundings of each value, as 9 * 0.1 or a mean is; else NaN."""
    return _simple_fractions(sample.narrow, sample.gaps)


def _even_steps(sample: _Rounded) -> np.ndarray:
    """Each value as a simple fraction of the way from its sample's least to its greatest; else NaN."""
    spread = np.where(sample.spread > 0, sample.spread, 1)
    shares = (sample.narrow - sample.least) / spread
    gaps = 2 * sample.gaps.max(0) / spread
    found = _simple_fractions(shares, gaps)
    nearest = np.where(found == shares, sample.narrow, sample.least + found * spread)
    return np.where(sample.is_narrow.all(0), nearest, np.nan)


def _simple_fractions(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The last convergent of each continued fraction whose denominator is small for the gap, if close."""
    limits = np.sqrt(1 / (8 * gaps))
    rest = values - np.rint(values)
    earlier = np.zeros_like(rest)
    latest = denominators = np.ones_like(rest)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):  # one that has ended never fits again
        while True:
            rest = 1 / rest
            term = np.rint(rest)
            rest -= term
            earlier, latest = latest, term * latest + earlier
            fits = np.abs(latest) <= limits
            if not fits.any():
                break
            denominators = np.where(fits, latest, denominators)
    nearest = np.rint(values * denominators) / denominators
    return np.where(np.abs(nearest - values) <= 1.5 * gaps, nearest, np.nan)


# Each kind, and how many of a sample's values it fits by construction.
_KINDS = {_fractions: 0, _decimals: 0, _even_steps: 2}


def may_be_short(probes: np.ndarray, precision: float) -> np.ndarray:
    """From a few values of each sample, the samples that are worth a full look. Two rule out most."""
    found = np.zeros(len(probes), bool)
    for kind, fitted in _KINDS.items():
        rows = np.flatnonzero(~found)
        for count in (fitted + 2, probes.shape[1]):
            if len(rows):
                sample = _Rounded(probes[rows, :count], precision)
                misses = (np.isnan(kind(sample)) & sample.is_narrow).sum(0)
                rows = rows[2 * misses <= count - fitted]
        found[rows] = True
    return found


def meant(rows: np.ndarray, precision: float) -> np.ndarray:
    """Each sample under the kind of short number that explains most of it, if one does."""
    sample = _Rounded(rows, precision)
    best = sample.values
    # A sample that was widened from a 16-bit type has lost nothing in this one.
    was_widened = _is_whole(sample.narrow / (sample.gaps * _WIDENING)).all(0)
    fewest_misses = np.where(was_widened, 0, np.inf)
    for kind in _KINDS:
        if not fewest_misses.any():
            break
        short = kind(sample)
        is_short = sample.is_narrow & ~np.isnan(short)
        moves = np.where(is_short, np.abs(short - sample.narrow), 0)
        # Values that were stored exactly, such as zeros, say nothing about the rest.
        rounded = (moves > 0).sum(0)
        misses = (sample.is_narrow & ~is_short).sum(0)
        explains = rounded >= _SHARE * (rounded + misses)
        # Where a whole sample lies within a few gaps, its last bits are all that it has.
        is_slight = 16 * moves.max(0) <= sample.spread
        wins = explains & is_slight & (misses < fewest_misses)
        best = np.where(wins, np.where(is_short, short, sample.values), best)
        fewest_misses = np.where(wins, misses, fewest_misses)
    return best.T

"""Checks on single-valued arguments. Nothing here needs torch."""

import math
import numbers
import struct
from collections.abc import Collection
from decimal import Decimal
from fractions import Fraction
from typing import Any

Number = float | Fraction | Decimal


def _plain(value: Any) -> Any:
    """A 0-d tensor or array as a NumPy scalar, which prints as the decimal that was typed."""
    if getattr(value, "shape", None) != ():
        return value
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    return value[()]


def is_scalar(value: Any) -> bool:
    """Whether this is one number, be it Python's, NumPy's or torch's."""
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def exact(name: str, value: Any) -> Fraction:
    """The decimal that the user typed: 0.07 is 7/100, not the binary number nearest to it."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return Fraction(str(value))


def _before_arithmetic(number: Fraction, value: Any) -> Fraction:
    """The short number that a float misses by a rounding or two: 1 - 0.9 is 1/10, and 0.05/3 is 1/60.

    A float that needs nearly all its digits was computed, not typed.
    """
    is_single = getattr(value, "itemsize", 8) == 4
    if not (isinstance(value, float) or is_single) or not 0 < number < 2:
        return number
    if (number * 10 ** (6 if is_single else 12)).denominator == 1:
        return number
    fits_single = struct.unpack("f", struct.pack("f", value))[0] == value  # as a tensor's item() does
    places, bits = (6, 23) if fits_single else (12, 52)
    reach = min(Fraction(1, 2**bits), abs(number) / 10**4)
    for short in (number.limit_denominator(10 ** (places // 2)), round(number, places * 3 // 4)):
        if abs(short - number) <= reach:
            return short
    return number


def probability(name: str, value: Any, *, closed: bool = False) -> Fraction:
    """A number strictly between 0 and 1; `closed` allows the ends."""
    number = _before_arithmetic(exact(name, value), _plain(value))
    if 0 < number < 1 or (closed and number in (0, 1)):
        return number
    mend = f" For {float(number):g}%, write {float(number / 100):g}." if 1 <= number < 100 else ""
    between = "between" if closed else "strictly between"
    raise ValueError(f"{name} must lie {between} 0 and 1, not {value}.{mend}")


def whole(name: str, value: Any, *, least: int = 0) -> int:
    """A whole number no smaller than `least`. A float such as 1e6 will do."""
    value = _plain(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def pair(name: str, value: Any, form: str) -> tuple[Any, Any]:
    """The two parts of an argument such as `(x, y)`."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        size = f" of length {len(value)}" if isinstance(value, tuple | list) else ""
        raise ValueError(f"{name} must be a pair {form}, not a {type(value).__name__}{size}.")
    return value[0], value[1]


ALTERNATIVES = ("greater", "less", "two-sided")

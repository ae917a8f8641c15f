"""The process in which math-verify runs: a line of JSON in, a line of JSON out.

It is started as a script, so that it loads no torch and never imports the user's main module.
"""

import cmath
import decimal
import functools
import json
import logging
import os
import re
import signal
import sys
import zlib
from typing import Any

import math_verify
import sympy
from math_verify import grader
from sympy.parsing import sympy_parser

_NUMERAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SCIENTIFIC = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)e[+-]?\d+", re.ASCII)
_SMALL = 0.01  # below it, six decimals are fewer than five digits


def forbid_evaluation() -> None:
    """SymPy reads a string by handing it to `eval`, and the LaTeX parser gives it parts of an answer.

    Numerals, and the names in SymPy's own tables of units, are all that it needs to read that way.
    """

    def literal(text: str, *_: Any, **__: Any) -> Any:
        if (text := text.strip()).isidentifier():
            return sympy.Symbol(text)
        if not _NUMERAL.fullmatch(text):
            refuse(text)
        return sympy.Integer(int(text)) if text.lstrip("+-").isdigit() else sympy.Float(text)

    def refuse(text: Any, *_: Any) -> None:
        raise sympy.SympifyError(text)

    sympy_parser.parse_expr = literal
    sympy_parser.eval_expr = refuse  # for the modules that already hold the original parse_expr


def compare_small_numbers() -> None:
    """math-verify rounds decimals to six places and drops differences below 1e-15, so all tiny numbers agree.

    It comes through this one function for the members of tuples, sets, matrices and equations too.
    """
    roughly_equal = grader.sympy_numeric_eq

    def equal(a: Any, b: Any, *precision: int) -> bool:
        if not roughly_equal(a, b, *precision):
            return False
        is_scalar = all(isinstance(x, sympy.Expr) and not x.is_Matrix for x in (a, b))
        return not is_scalar or _still_equal(a, b)

    grader.sympy_numeric_eq = equal


def _still_equal(a: Any, b: Any) -> bool:
    is_percentage = a.has(sympy.UnevaluatedExpr) or b.has(sympy.UnevaluatedExpr)
    if is_percentage and not (a.has(sympy.Float) or b.has(sympy.Float)):  # it takes 9 for 9% on purpose
        return True
    if is_percentage:
        a, b = a.doit(), b.doit()
    a, b = _at_a_point(a), _at_a_point(b)
    if not a.has(sympy.Float) and not b.has(sympy.Float):
        try:
            difference = (a - b).evalf(15, strict=True, maxn=1000)
        except sympy.PrecisionExhausted:  # no digit of it could be told from zero
            return True
        return not difference.is_finite or bool(difference.is_zero)
    x, y = a.evalf(30), b.evalf(30)
    size = max(abs(x), abs(y))
    if size >= _SMALL or abs(x - y) <= size * 1e-12:
        return True
    return _is_rounded(a, b) or _is_rounded(b, a)


def _is_rounded(short: Any, full: Any) -> bool:
    """Whether `short` is an exact number to three or more digits, or another decimal to five or more."""
    x, y = short.evalf(30), full.evalf(30)
    if not (short.has(sympy.Float) and x.is_Float and y.is_Float):
        return False
    written = decimal.Context(prec=12).create_decimal(str(x)).normalize()
    digits = max(len(written.as_tuple().digits), 5 if full.has(sympy.Float) else 3)
    return decimal.Context(prec=digits, rounding=decimal.ROUND_HALF_UP).create_decimal(str(y)) == written


def _at_a_point(x: Any) -> Any:
    """An expression with a fixed number from 1 to 2 for each of its symbols."""
    codes = {name: zlib.crc32(str(name).encode()) for name in x.free_symbols}
    return x.xreplace({name: 1 + sympy.Rational(code, 2**32) for name, code in codes.items()})


@functools.lru_cache(maxsize=4096)
def parse(answer: str) -> list[Any]:
    # Only the whole answer counts. By default math-verify would settle for any number inside it.
    whole = math_verify.LatexExtractionConfig(try_extract_without_anchor=False, boxed_match_priority=0)
    found = math_verify.parse(
        rf"\boxed{{{answer}}}", [whole], extraction_mode="first_match", parsing_timeout=None
    )
    if _SCIENTIFIC.fullmatch(answer):  # it has read 2e-1 with Euler's number, which stays a second reading
        return [*parse(answer.upper()), *found]
    # "Something unreadable = 17" means 17, as a readable equation would; but not if it lists several.
    sides = re.split("(?<![<>!])=", answer)
    several = re.search("[,;]|or|and", "".join(sides[1:-1])) or "cases" in answer
    if len(sides) > 1 and not several and all(isinstance(x, str) for x in found):
        return [x for x in parse(sides[-1]) if not isinstance(x, str)] + found
    return found


def verify(gold: str, answer: str) -> bool:
    return bool(math_verify.verify(parse(gold), parse(answer), timeout_seconds=None))


def value(answer: str) -> list[float] | None:
    """A number that equivalent answers share, so that unequal values rule out a match without algebra.

    None for whatever math-verify matches by other rules, such as words, percentages and inequalities.
    """
    if _SCIENTIFIC.fullmatch(answer):
        return None
    expression = next(iter(parse(answer)), None)
    if not isinstance(expression, sympy.Basic | sympy.MatrixBase) or expression.has(sympy.UnevaluatedExpr):
        return None
    number = _total(expression)
    return [number.real, number.imag] if cmath.isfinite(number) else None


def _total(x: Any) -> complex:
    """A collection's sum, the number that an assignment ends in, or an expression at a fixed point."""
    if isinstance(x, sympy.Interval):  # (1, 2) may as well be a pair
        return _total(x.start) + _total(x.end)
    if isinstance(x, sympy.FiniteSet | sympy.Tuple | sympy.MatrixBase):
        return sum(map(_total, x if isinstance(x, sympy.MatrixBase) else x.args), 0j)
    if grader.is_equation(x):
        left, right = grader.take_first_relation(x).lhs, grader.take_last_relation(x).rhs
        solved = (left.is_Symbol or not left.free_symbols) and not right.free_symbols
        return _total(right) if solved else cmath.nan
    if not isinstance(x, sympy.Expr) or x.is_Symbol or x.has(sympy.Integral, sympy.Sum, sympy.Product):
        return cmath.nan
    if x in (sympy.oo, -sympy.oo):
        return 0j
    point = {name: sympy.Float(1 + zlib.crc32(str(name).encode()) / 2**32, 30) for name in x.free_symbols}
    return complex(x.xreplace(point).evalf(20))


def main() -> None:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # a library's print must not pass for a reply
    logging.disable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    forbid_evaluation()
    compare_small_numbers()
    verify(r"\frac{1}{2}+\sqrt{x}", "0.5x")  # the first use is slow, and that is no answer's fault
    print("null", file=replies, flush=True)
    for line in sys.stdin:
        task, seconds, *texts = json.loads(line)
        if hasattr(signal, "ITIMER_PROF"):  # ends a hung process whose parent is no longer there to do it
            signal.setitimer(signal.ITIMER_PROF, seconds + 5)
        try:
            reply = verify(*texts) if task == "verify" else value(*texts)
        except Exception:  # SymPy raises errors of every kind on odd expressions
            reply = None
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main()

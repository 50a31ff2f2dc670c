"""Arithmetic on numbers that read no variable, in 100 digits.

A double stands for the decimal or the simple fraction that it was written as. So `1-0.9-0.1` is 0,
and `1-pow(1-1e-17, 8e12)` keeps every digit.
"""

from __future__ import annotations

import decimal
import functools
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from jaxrare.model.operations import OPERATIONS

_DIGITS = decimal.Context(prec=100, traps=[])
_NOISE = Decimal("1e-90")  # what is left of a sum that cancels, relative to its terms
_LAST_BIT = Decimal(2**-52)
_LARGEST_DENOMINATOR = 10**6
_CLOSE = 1e-9


class Precise(float):
    """A double that remembers the digits that it has no room for."""

    __slots__ = ("exact",)
    exact: Decimal

    def __new__(cls, value: float, exact: Decimal) -> Precise:
        self = super().__new__(cls, value)
        self.exact = exact
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Precise, (float(self), self.exact)


def double(value: Any) -> float:
    """`float(value)`, but with its hidden digits."""
    return value if isinstance(value, Precise) else float(value)


def meant(value: Any) -> Decimal:
    """The number that a literal or a parameter stands for."""
    if isinstance(value, Precise):
        return value.exact
    return Decimal(value) if isinstance(value, int) else _written_as(float(value))


@functools.lru_cache(maxsize=4096)
def _written_as(value: float) -> Decimal:
    shortest = Decimal(repr(value))
    if value.is_integer() and abs(value) < 2**63:
        return Decimal(int(value))
    if _is_long(shortest):
        fraction = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
        if float(fraction) == value and abs(fraction.numerator) <= _LARGEST_DENOMINATOR:
            return _DIGITS.divide(fraction.numerator, fraction.denominator)
        short = float(f"{value:.12g}")  # as 0.1*3, worked out by the caller, stands for 0.3
        if abs(short - value) <= math.ulp(value) and not short.is_integer():
            return Decimal(repr(short))
    return shortest


def _is_long(number: Decimal) -> bool:
    """Whether a number fills a double, as one does that was computed and not written."""
    return len(number.as_tuple().digits) in (16, 17) and number == Decimal(repr(float(number)))


def literal(rounded: float, exact: Decimal) -> float:
    """The value of a literal that doubles compute as `rounded`.

    Where that is close it stands, since stored hashes hold it. Programs read the exact digits.
    """
    if not math.isclose(rounded, float(exact), rel_tol=_CLOSE):
        rounded = float(exact)
    return rounded if exact.is_nan() or meant(rounded) == exact else Precise(rounded, exact)


def written(text: str) -> int | float:
    """A number as a file has it. Up to 17 digits, it is the double that a program printed."""
    if text.lstrip("-").isdigit() and len(text) < 19:
        return int(text)
    value = float(text)
    if len(text) < 18 or not value or math.isinf(value):
        return value
    exact = _DIGITS.create_decimal(text).normalize(_DIGITS)
    printed = len(exact.as_tuple().digits) <= 17 and not value.is_integer()
    return value if printed else literal(value, exact)


def compute(op: str, args: Sequence[Any]) -> Any:
    """The operation `op` of decimals and truth values."""
    if op == "ite":
        return args[1] if args[0] else args[2]
    if op in _EXACT and all(arg.is_finite() for arg in args):
        with decimal.localcontext(_DIGITS):
            value = _EXACT[op](*args)
        if isinstance(value, bool) or not value.is_nan():
            return value
    value = in_doubles(op, args)
    return value if isinstance(value, bool) else meant(value)


def in_doubles(op: str, args: Sequence[Any]) -> Any:
    """The operation `op`, as NumPy rounds it."""
    with np.errstate(all="ignore"):
        values = [np.bool_(arg) if isinstance(arg, bool) else np.float64(arg) for arg in args]
        return OPERATIONS[op].of(np, values).item()


def _sum(*terms: Decimal) -> Decimal:
    total, size = sum(terms, Decimal()), max(map(abs, terms))
    if abs(total) <= _NOISE * size:
        return Decimal()
    # As in 1-p-q, where the caller worked out q as 1-p in doubles.
    rounded = len(terms) > 2 and abs(total) <= _LAST_BIT * size and not _whole(*terms)
    return Decimal() if rounded and any(map(_is_long, terms)) else total


def _whole(*numbers: Decimal) -> bool:
    return all(number == number.to_integral_value() for number in numbers)


def _tied(left: Decimal, right: Decimal) -> bool:
    if _whole(left, right):
        return left == right
    room = _LAST_BIT if _is_long(left) or _is_long(right) else _NOISE
    return abs(left - right) <= room * max(abs(left), abs(right))


def _rounded(number: Decimal, way: str) -> Decimal:
    nearest = number.to_integral_value()
    return nearest if _tied(number, nearest) else number.to_integral_value(way)


def _modulo(left: Decimal, right: Decimal) -> Decimal:
    if not right:
        return Decimal("nan")
    return _sum(left, -_rounded(left / abs(right), decimal.ROUND_FLOOR) * abs(right))


def _cached(function: Callable[..., Decimal]) -> Callable[..., Decimal]:
    return functools.lru_cache(maxsize=4096)(function)


_EXACT: dict[str, Any] = {
    "add": _sum,
    "mul": lambda *factors: math.prod(factors),
    "div": lambda left, right: left / right,
    "min": lambda *numbers: min(numbers),
    "max": lambda *numbers: max(numbers),
    "abs": abs,
    "mod": _modulo,
    "pow": _cached(pow),
    "exp": _cached(Decimal.exp),
    "log": _cached(Decimal.ln),
    "floor": lambda number: _rounded(number, decimal.ROUND_FLOOR),
    "ceil": lambda number: _rounded(number, decimal.ROUND_CEILING),
    "eq": _tied,
    "ne": lambda left, right: not _tied(left, right),
    "lt": lambda left, right: left < right and not _tied(left, right),
    "le": lambda left, right: left < right or _tied(left, right),
}

"""Numbers that read the state, each with its range and a bound on its rounding error.

Back ends round differently: XLA turns `x/10` into `x*(1/10)`, fuses `1-0.05*x`, and has its own
`log`. So no decision rests on the last bits. Two numbers that differ by less than their rounding
errors are equal, as they are on paper, and a sum that cancels to within its error is 0.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxrare.model import expr, intervals
from jaxrare.model.expr import Expr
from jaxrare.model.intervals import Interval

# About four times what one operation can lose. The odd factor keeps the edge of a tie away from
# the differences that powers of 2 and of 10 make.
_TOLERANCE = 4.3 * 2.0**-53
_FUNCTION_ERROR = 4  # of exp, log and pow, in roundings
WIDE: Any = "wide"  # the kind of an integer held in a double, even where reals are single


class Number(NamedTuple):
    """An expression as a program computes it.

    Its error is at most `roundings * |tree| + slack`, in units of one rounding.

    Attributes:
        whole: It is an integer in every state, and has no error below 2**53.
        slack: The error that is not in proportion to the value, which cancellation leaves.
        less_one: The number minus 1, computed so that it keeps its digits near 0.
    """

    tree: Expr
    span: Interval
    whole: bool = False
    roundings: int = 0
    slack: Expr = expr.ZERO
    less_one: Number | None = None

    @property
    def size(self) -> Expr:
        return self.tree if self.span[0] >= 0 else _real("abs", self.tree)

    @property
    def error(self) -> Expr:
        return _total([_scaled(self.size, self.roundings), self.slack])


def literal(value: int) -> Number:
    return Number(expr.const(value), (value, value), whole=True)


def _real(op: str, *args: Expr) -> Expr:
    """A node as it is given: `expr.apply` would flatten it, and so change what is rounded."""
    return Expr(op, args, None, "real") if any(a.stateful for a in args) else expr.apply(op, *args)


def _scaled(tree: Expr, factor: float) -> Expr:
    return _real("mul", tree, expr.const(float(factor))) if factor else expr.ZERO


def _total(parts: Sequence[Expr]) -> Expr:
    terms = [part for part in parts if part is not expr.ZERO]
    return _real("add", *terms) if len(terms) > 1 else terms[0] if terms else expr.ZERO


def _times(slack: Expr, *factors: Expr) -> Expr:
    return slack if slack is expr.ZERO else _real("mul", slack, *factors)


def _over(slack: Expr, divisor: Expr) -> Expr:
    return slack if slack is expr.ZERO else _real("div", slack, divisor)


def _snapped(tree: Expr, to: Expr, error: Expr) -> Expr:
    return Expr("snap", (tree, to, _scaled(error, _TOLERANCE)), None, "real")


def _result(op: str, parts: Sequence[Number], *first: Expr, whole: bool | None = None) -> Number:
    """`op` of `parts`, in 32 bits only if it is sure to fit."""
    span = intervals.bound(op, [part.span for part in parts])
    whole = all(part.whole for part in parts) if whole is None else whole
    operands = (*first, *(part.tree for part in parts))
    kind: Any = "real"
    if whole and not any(part.tree.kind == "real" for part in parts if op not in ("floor", "ceil")):
        if max(-span[0], span[1]) <= expr.LARGEST_INT:
            kind = "int"
        elif any(operand.stateful for operand in operands):
            kind = WIDE
    return Number(Expr(op, operands, None, kind), span, whole)


def add(terms: Sequence[Number]) -> Number:
    total = _result("add", terms)
    if total.whole:
        return total
    slack = _total([term.slack for term in terms])
    roundings = max(term.roundings for term in terms) + len(terms) - 1
    if all(term.span[0] >= 0 for term in terms) or all(term.span[1] <= 0 for term in terms):
        return total._replace(roundings=roundings, slack=slack)
    slack = _total([_scaled(_total([term.size for term in terms]), roundings), slack])
    span = min(total.span[0], 0.0), max(total.span[1], 0.0)
    return Number(_snapped(total.tree, expr.ZERO, slack), span, slack=slack)


def multiply(factors: Sequence[Number]) -> Number:
    product = _result("mul", factors)
    if product.whole:
        return product
    size, slack = factors[0].size, factors[0].slack
    if any(factor.slack is not expr.ZERO for factor in factors):
        for factor in factors[1:]:
            slack = _total([_times(slack, factor.size), _times(factor.slack, size)])
            size = _real("mul", size, factor.size)
    roundings = sum(factor.roundings for factor in factors) + len(factors) - 1
    return product._replace(roundings=roundings, slack=slack)


def divide(top: Number, bottom: Number) -> Number:
    ratio = _result("div", [top, bottom], whole=False)
    slack = _over(_total([top.slack, _times(bottom.slack, ratio.size)]), bottom.size)
    return ratio._replace(roundings=top.roundings + bottom.roundings + 2, slack=slack)


def choose(condition: Expr, then: Number, otherwise: Number) -> Number:
    chosen, slack = _result("ite", [then, otherwise], condition), then.slack
    if slack is not otherwise.slack:
        slack = _real("ite", condition, slack, otherwise.slack)
    return chosen._replace(roundings=max(then.roundings, otherwise.roundings), slack=slack)


def select(op: str, parts: Sequence[Number]) -> Number:
    """The "min" or "max" of `parts`, or the "abs" of one."""
    result, slacks = _result(op, parts), []
    for tree, slack in ((part.tree, part.slack) for part in parts if part.slack is not expr.ZERO):
        wins = expr.TRUE if op == "abs" else Expr("eq", (tree, result.tree), None, "bool")
        slacks.append(_real("ite", wins, slack, expr.ZERO))
    return result._replace(roundings=max(p.roundings for p in parts), slack=_total(slacks))


def exponential(op: str, power: Number) -> Number:
    """The "exp" or "expm1" of a number."""
    result = _result(op, [power], whole=False)
    slope = result.tree if op == "exp" else _real("add", result.tree, expr.ONE)
    return result._replace(roundings=_FUNCTION_ERROR, slack=_times(power.error, slope))


def logarithm(op: str, number: Number) -> Number:
    """The "log" or "log1p" of a number."""
    result = _result(op, [number], whole=False)
    slack = _over(number.error, number.size if op == "log" else _real("add", number.tree, expr.ONE))
    tree = result.tree if slack is expr.ZERO else _snapped(result.tree, expr.ZERO, slack)
    return Number(tree, result.span, roundings=_FUNCTION_ERROR, slack=slack)


def power(base: Number, exponent: Number) -> Number:
    if base.whole and exponent.whole and exponent.span[0] >= 0:
        result = _result("pow", [base, exponent])
        inexact = Expr("pow", result.tree.args, None, WIDE)
        return result._replace(tree=Expr("round", (inexact,), None, result.tree.kind))
    result = _result("pow", [base, exponent], whole=False)
    size = _real("max", base.size, expr.const(1e-300))
    by_base = _times(_over(base.error, size), exponent.size)
    by_exponent = _times(exponent.error, _real("abs", _real("log", size)))
    slack = _times(_total([by_base, by_exponent]), result.size)
    return result._replace(roundings=_FUNCTION_ERROR, slack=slack)


def to_integer(op: str, number: Number) -> Number:
    """The "floor" or "ceil" of a number."""
    if number.whole:
        return number
    tree = _snapped(number.tree, _real("round", number.tree), number.error)
    return _result(op, [number._replace(tree=tree)], whole=True)


def modulo(left: Number, right: Number) -> Number:
    if left.whole and right.whole:
        return _result("mod", [left, right])
    period = select("abs", [right]) if right.span[0] < 0 else right
    rest = add([left, multiply([to_integer("floor", divide(left, period)), period, literal(-1)])])
    return rest._replace(span=(0.0, period.span[1]))


def compare(op: str, left: Number, right: Number) -> Expr:
    # A product is 0 only if a factor is, and sums that are 0 on paper have been made so.
    plain = (left.whole and right.whole) or any(
        side.span[0] == side.span[1] and side.span[0] in (0, math.inf, -math.inf)
        for side in (left, right)
    )
    first = left.tree
    if not plain:
        first = _snapped(first, right.tree, _total([left.error, right.error]))
    return Expr(op, (first, right.tree), None, "bool")

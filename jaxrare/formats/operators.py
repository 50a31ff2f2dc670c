"""The operators and functions of PRISM and JANI, with their typing rules."""

from __future__ import annotations

import decimal
import functools
from collections.abc import Callable

from jaxrare.errors import InvalidInputError
from jaxrare.model import expr, precise
from jaxrare.model.expr import Expr

CHAINED = frozenset(["+", "*", "&", "|", "min", "max"])
# The operation whose operands each operator takes over, at a cost in proportion to their count.
FLATTENED = {"+": "add", "*": "mul", "-": "mul", "min": "min", "max": "max"}
FLATTENED |= {"&": "and", "|": "or", "=>": "or", "?": "or"}
FUNCTIONS = ("min", "max", "floor", "ceil", "round", "pow", "mod", "log", "abs", "exp")


class OperandError(InvalidInputError):
    """An operand, or the count of them, is wrong."""

    def __init__(self, cause: str, position: int | None = None) -> None:
        super().__init__(cause)
        self.position = position


def _plain(op: str) -> Callable[..., Expr]:
    return functools.partial(expr.apply, op)


def _sum(*terms: Expr) -> Expr:
    """Literals add as the decimals that were written, so that 1-0.9-0.1 is 0 and not -3e-17."""
    literals = [term for term in terms if term.op == "const" and abs(term.value) < 1e300]
    if len(literals) < 2 or all(term.kind == "int" for term in literals):
        return expr.add(*terms)
    with decimal.localcontext(decimal.Context(prec=60)):
        total = float(sum(decimal.Decimal(repr(term.value)) for term in literals))
    exact = precise.compute("add", [precise.meant(term.value) for term in literals])
    added, total = set(literals), precise.literal(total, exact)
    return expr.add(*(term for term in terms if term not in added), total)


def _same(left: Expr, right: Expr) -> Expr:
    if left.kind != "bool":
        return left == right
    if left.op == "const":
        left, right = right, left
    if right.op == "const":
        return left if right.value else ~left
    return (left & right) | (~left & ~right)


def _choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    if then.kind == "bool" and otherwise.op == "const":
        return ~condition | then if otherwise.value else condition & then
    return expr.where(condition, then, otherwise)


def _modulo(left: Expr, right: Expr) -> Expr:
    if right.op == "const" and not right.value > 0:
        # Not folded: it is an error wherever it is used, and harmless where it is not.
        kind: expr.Kind = "real" if "real" in (left.kind, right.kind) else "int"
        return Expr("mod", (left, right), None, kind)
    return left % right


def _truncate(value: Expr) -> Expr:
    return expr.where(value < 0, expr.apply("ceil", value), expr.apply("floor", value))


# Each: how it is built, how many operands it takes (0 for any number), and whether they are
# conditions (None where either will do, if they agree).
OPERATORS: dict[str, tuple[Callable[..., Expr], int, bool | None]] = {
    "+": (_sum, 0, False),
    "*": (expr.multiply, 0, False),
    "&": (_plain("and"), 0, True),
    "|": (_plain("or"), 0, True),
    "min": (_plain("min"), 0, False),
    "max": (_plain("max"), 0, False),
    "-": (lambda a: -a, 1, False),
    "!": (_plain("not"), 1, True),
    "/": (_plain("div"), 2, False),
    "pow": (_plain("pow"), 2, False),
    "mod": (_modulo, 2, False),
    "log": (lambda a, base: expr.apply("log", a) / expr.apply("log", base), 2, False),
    "round": (lambda a: a if a.kind == "int" else expr.apply("floor", a + 0.5), 1, False),
    "trc": (_truncate, 1, False),
    "sgn": (lambda a: expr.where(a < 0, -1, expr.where(a > 0, 1, 0)), 1, False),
    **{name: (_plain(name), 1, False) for name in ("floor", "ceil", "abs", "exp")},
    "<": (lambda a, b: a < b, 2, False),
    "<=": (lambda a, b: a <= b, 2, False),
    ">": (lambda a, b: a > b, 2, False),
    ">=": (lambda a, b: a >= b, 2, False),
    "=": (_same, 2, None),
    "!=": (lambda a, b: ~_same(a, b), 2, None),
    "<=>": (_same, 2, True),
    "=>": (lambda a, b: ~a | b, 2, True),
    "?": (_choose, 3, None),
}


def build(op: str, args: list[Expr]) -> Expr:
    """The operator `op` of `args`. A condition is not a number here, nor a number a condition."""
    function, count, conditions = OPERATORS[op]
    if count and len(args) != count:
        raise OperandError(f"'{op}' takes {count} argument{'s' * (count > 1)}, not {len(args)}")
    if conditions is None:
        conditions = args[-2].kind == "bool"
    for position, arg in enumerate(args):
        wanted = conditions or (op == "?" and position == 0)
        if (arg.kind == "bool") != wanted:
            found, needed = ("number", "condition") if wanted else ("condition", "number")
            raise OperandError(f"'{arg}' is a {found} where a {needed} is needed", position)
    return function(*args)

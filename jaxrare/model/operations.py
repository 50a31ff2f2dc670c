"""What each operation computes, written once for NumPy and for `jax.numpy`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

# Operations of any number of operands: the function of two, and the reduction along an axis.
ASSOCIATIVE = {
    "add": ("add", "sum"),
    "mul": ("multiply", "prod"),
    "and": ("logical_and", "all"),
    "or": ("logical_or", "any"),
    "min": ("minimum", "min"),
    "max": ("maximum", "max"),
}


@dataclasses.dataclass(frozen=True)
class Operation:
    """An operation's function of (array module, operands), and its kind if that is fixed."""

    of: Callable[[Any, Sequence[Any]], Any]
    kind: str | None = None


def _named(name: str, kind: str | None = None) -> Operation:
    return Operation(lambda xp, args: getattr(xp, name)(*args), kind)


def _folded(name: str, kind: str | None) -> Operation:
    return Operation(lambda xp, args: functools.reduce(getattr(xp, name), args), kind)


def _snap(xp: Any, args: Sequence[Any]) -> Any:
    """The second operand where the first is within a tolerance of it, and the first elsewhere."""
    value, to, tolerance = args
    return xp.where((xp.abs(value - to) < tolerance) & (tolerance < xp.inf), to, value)


OPERATIONS: dict[str, Operation] = {
    **{
        op: _folded(name, "bool" if op in ("and", "or") else None)
        for op, (name, _) in ASSOCIATIVE.items()
    },
    "div": _named("divide", "real"),
    "pow": _named("power"),
    "mod": Operation(lambda xp, args: xp.mod(args[0], xp.abs(args[1]))),  # never negative
    "abs": _named("abs"),
    "floor": _named("floor", "int"),
    "ceil": _named("ceil", "int"),
    "exp": _named("exp", "real"),
    "log": _named("log", "real"),
    "eq": _named("equal", "bool"),
    "ne": _named("not_equal", "bool"),
    "lt": _named("less", "bool"),
    "le": _named("less_equal", "bool"),
    "not": _named("logical_not", "bool"),
    "ite": _named("where"),
    # These are only in the trees that `arithmetic` writes.
    "snap": Operation(_snap, "real"),
    "round": _named("rint"),
    "expm1": _named("expm1", "real"),
    "log1p": _named("log1p", "real"),
}

"""Expression trees over integer variables and real parameters.

Equal trees are one object, so `is` compares them and shared subtrees cost nothing. `==` builds
a condition, as it does in NumPy. Build trees with the functions here: they check kinds, fold
literals, and keep one spelling of each operation.
"""

from __future__ import annotations

import math
import numbers
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np

from jaxrare.errors import InvalidInputError
from jaxrare.model import precise
from jaxrare.model.operations import ASSOCIATIVE, OPERATIONS
from jaxrare.model.text import to_text
from jaxrare.model.trees import walk

Kind: TypeAlias = Literal["bool", "int", "real"]
Like: TypeAlias = "Expr | bool | int | float"

LARGEST_INT = 2**31 - 1
DENIED = "denied"  # the value of `b <= a` where it stands for `not a < b`, and so holds for a NaN
_PICKLED_DEPTH = 32  # pickle recurses, so what is deeper is written as a table
_ON_INTEGERS: dict[str, Any] = {
    "add": lambda *terms: sum(terms),
    "mul": lambda *factors: math.prod(factors),
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le")},
}

_interned: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()


class Expr:
    """One node of a tree.

    Attributes:
        op: "const", "var", "param", "call", or a key of `operations.OPERATIONS`.
        args: The operands.
        value: A literal's value, a variable's or parameter's name, or a call's function.
        kind: What the node evaluates to.
        stateful: Whether any variable occurs below it.
        depth: The length of the longest way down to a leaf.
    """

    __slots__ = ("__weakref__", "args", "depth", "kind", "op", "stateful", "value")
    __array_ufunc__ = None  # so that `numpy_scalar * expression` comes here

    op: str
    args: tuple[Expr, ...]
    value: Any
    kind: Kind
    stateful: bool
    depth: int

    def __new__(cls, op: str, args: tuple[Expr, ...], value: Any, kind: Kind) -> Expr:
        key = (op, tuple(map(id, args)), value, kind, getattr(value, "exact", None))
        node = _interned.get(key)
        if node is None:
            node = super().__new__(cls)
            node.op, node.args, node.value, node.kind = op, args, value, kind
            node.stateful = op == "var" or any(arg.stateful for arg in args)
            node.depth = 1 + max([arg.depth for arg in args], default=-1)
            node = _interned.setdefault(key, node)
        return node

    def __reduce__(self) -> tuple[Any, ...]:
        if self.depth <= _PICKLED_DEPTH:
            return Expr, (self.op, self.args, self.value, self.kind)
        rows: dict[Expr, int] = {}
        table: list[tuple[Any, ...]] = []
        for node in walk([self], _Shallow()):
            rows[node] = len(table)
            table.append((node.op, [rows.get(a, a) for a in node.args], node.value, node.kind))
        return _from_table, (table,)

    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        raise InvalidInputError(
            "an expression has no truth value until it is given a state",
            hint="Write &, | and ~ for and, or and not, with brackets round each comparison.",
        )

    def __repr__(self) -> str:
        return to_text(self)

    def __add__(self, other: Like) -> Expr:
        return add(self, other)

    def __radd__(self, other: Like) -> Expr:
        return add(other, self)

    def __sub__(self, other: Like) -> Expr:
        return subtract(self, other)

    def __rsub__(self, other: Like) -> Expr:
        return subtract(other, self)

    def __mul__(self, other: Like) -> Expr:
        return multiply(self, other)

    def __rmul__(self, other: Like) -> Expr:
        return multiply(other, self)

    def __truediv__(self, other: Like) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: Like) -> Expr:
        return apply("div", other, self)

    def __mod__(self, other: Like) -> Expr:
        return apply("mod", self, other)

    def __pow__(self, other: Like) -> Expr:
        return apply("pow", self, other)

    def __rpow__(self, other: Like) -> Expr:
        return apply("pow", other, self)

    def __neg__(self) -> Expr:
        return multiply(-1, self)

    def __lt__(self, other: Like) -> Expr:
        return apply("lt", self, other)

    def __le__(self, other: Like) -> Expr:
        return apply("le", self, other)

    def __gt__(self, other: Like) -> Expr:
        return apply("lt", other, self)

    def __ge__(self, other: Like) -> Expr:
        return apply("le", other, self)

    def __eq__(self, other: Like) -> Expr:  # type: ignore[override]
        return apply("eq", self, other)

    def __ne__(self, other: Like) -> Expr:  # type: ignore[override]
        return apply("ne", self, other)

    def __and__(self, other: Like) -> Expr:
        return all_of([self, other])

    def __or__(self, other: Like) -> Expr:
        return any_of([self, other])

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> Expr:
        return apply("not", self)


class _Shallow:
    def __contains__(self, node: Any) -> bool:
        return node.depth <= _PICKLED_DEPTH


def _from_table(table: list[tuple[Any, ...]]) -> Expr:
    nodes: list[Expr] = []
    for op, args, value, kind in table:
        operands = tuple(nodes[arg] if isinstance(arg, int) else arg for arg in args)
        nodes.append(Expr(op, operands, value, kind))
    return nodes[-1]


def const(value: Like) -> Expr:
    """A literal; an expression is returned as it is. Integers past 32 bits become reals."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, bool | np.bool_):
        return Expr("const", (), bool(value), "bool")
    if isinstance(value, int | numbers.Integral) and abs(int(value)) <= LARGEST_INT:
        return Expr("const", (), int(value), "int")
    if isinstance(value, int | numbers.Integral):
        exact = precise.meant(int(value))
        value = precise.literal(float(exact), exact)
    if isinstance(value, precise.Precise):
        return Expr("const", (), value, "real")
    if isinstance(value, numbers.Real):
        return Expr("const", (), float(value), "real")
    raise InvalidInputError(
        f"expected a number or an expression, not {type(value).__name__}",
        hint="jaxrare cannot run under jit, grad or vmap." if "Tracer" in str(type(value)) else "",
    )


TRUE, FALSE, ZERO, ONE = const(True), const(False), const(0), const(1)


def var(name: str) -> Expr:
    """An integer state variable. A Boolean one is read as `var(name) != 0`."""
    return Expr("var", (), name, "int")


def param(name: str) -> Expr:
    """A named real parameter, whose value the model holds."""
    return Expr("param", (), name, "real")


def call(function: Callable[..., Any], *args: Like, kind: Kind = "real") -> Expr:
    """An elementwise JAX function of `args`. Analysis sees what it reads, and nothing else."""
    return Expr("call", tuple(map(const, args)), function, kind)


def apply(op: str, *operands: Like) -> Expr:
    """The operation `op` of `operands`, simplified.

    Conditions count as 0 or 1 in arithmetic.

    Raises:
        InvalidInputError: A number stands where a condition must. Readers add the place.
    """
    args = [const(operand) for operand in operands]
    if op in ("and", "or", "not", "ite"):
        for arg in args[:1] if op == "ite" else args:
            if arg.kind != "bool":
                raise InvalidInputError(f"'{arg}' is a number where a condition is needed")
    if op == "ite":
        return _choose(*args)
    if op == "not":
        return _negate(args[0])
    if op not in ("and", "or"):
        args = [as_number(arg) for arg in args]
    if op in ASSOCIATIVE:
        return _combine(op, args)
    if op in ("eq", "ne", "lt", "le"):
        return _compare(op, *args)
    if op in ("floor", "ceil") and args[0].kind == "int":
        return args[0]
    return _node(op, args)


def add(*terms: Like) -> Expr:
    return apply("add", *terms)


def multiply(*factors: Like) -> Expr:
    return apply("mul", *factors)


def subtract(left: Like, right: Like) -> Expr:
    return add(left, multiply(-1, right))


def all_of(conditions: Iterable[Like]) -> Expr:
    """True where every condition is."""
    return apply("and", *conditions)


def any_of(conditions: Iterable[Like]) -> Expr:
    """True where some condition is."""
    return apply("or", *conditions)


def at_least(count: int, conditions: Iterable[Like]) -> Expr:
    """True where `count` or more of the conditions are."""
    return add(*conditions) >= count


def where(condition: Like, then: Like, otherwise: Like) -> Expr:
    """`then` where the condition holds, and `otherwise` elsewhere."""
    return apply("ite", condition, then, otherwise)


def as_number(node: Expr) -> Expr:
    """A condition as 0 or 1; a number as it is."""
    return _choose(node, ONE, ZERO) if node.kind == "bool" else node


def _node(op: str, args: list[Expr]) -> Expr:
    widest: Kind = "real" if any(arg.kind == "real" for arg in args) else "int"
    kind: Any = OPERATIONS[op].kind or widest
    if any(arg.op != "const" for arg in args):
        return Expr(op, tuple(args), None, kind)
    values = [arg.value for arg in args]
    if op in ("and", "or", "not"):
        return const(not values[0] if op == "not" else (all if op == "and" else any)(values))
    if widest == "int" and op in _ON_INTEGERS:
        return const(_ON_INTEGERS[op](*values))
    exact = precise.compute(op, list(map(precise.meant, values)))
    if isinstance(exact, bool):
        return const(exact)
    if kind == "int" and math.isfinite(exact) and exact == int(exact):
        return const(int(exact))
    return const(precise.literal(precise.in_doubles(op, values), exact))


def _combine(op: str, args: list[Expr]) -> Expr:
    flat = [part for arg in args for part in (arg.args if arg.op == op else (arg,))]
    if op not in ("add", "mul"):
        flat = list(dict.fromkeys(flat))
    literals = [arg for arg in flat if arg.op == "const"]
    rest = [arg for arg in flat if arg.op != "const"]
    neutral = {"add": ZERO, "mul": ONE, "and": TRUE, "or": FALSE}.get(op)
    if literals:
        literal = _node(op, literals) if literals[1:] else literals[0]
        if (op in ("mul", "and") and not literal.value) or (op == "or" and literal.value):
            return literal
        if literal is not neutral:
            rest.append(literal)
    if len(rest) > 1:
        return _node(op, rest)
    if rest:
        return rest[0]
    if neutral is None:
        raise InvalidInputError(f"{op} needs at least one operand")
    return neutral


def _compare(op: str, left: Expr, right: Expr) -> Expr:
    if left is right and left.kind == "int":
        return const(op in ("eq", "le"))
    if op in ("eq", "ne"):
        if left.op == "const":
            left, right = right, left
        # A condition stored as 0 or 1 and read back is that condition again.
        if left.op == "ite" and all(a.op == "const" for a in (*left.args[1:], right)):
            return _choose(left.args[0], *(_compare(op, a, right) for a in left.args[1:]))
    return _node(op, [left, right])


def _negate(node: Expr) -> Expr:
    if node.op == "not":
        return node.args[0]
    if node.op in ("eq", "ne"):
        return _node("ne" if node.op == "eq" else "eq", list(node.args))
    if node.op in ("lt", "le"):
        mark = DENIED if node.value is None and any(map(_may_be_nan, node.args)) else None
        return Expr("le" if node.op == "lt" else "lt", node.args[::-1], mark, "bool")
    return _node("not", [node])


def _may_be_nan(number: Expr) -> bool:
    """Whether a number holds a ratio that may be 0/0, such as failed/running."""
    nodes = walk([number]) if number.kind == "real" else ()
    return any(node.op == "div" and all(arg.stateful for arg in node.args) for node in nodes)


def _choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    if then.kind == otherwise.kind == "bool":
        if then.op == "const":
            return condition | otherwise if then.value else ~condition & otherwise
        return (condition & then) | (~condition & otherwise)
    then, otherwise = as_number(then), as_number(otherwise)
    if condition.op == "const" or then is otherwise:
        return otherwise if condition is FALSE else then
    kind: Kind = "real" if "real" in (then.kind, otherwise.kind) else "int"
    return Expr("ite", (condition, then, otherwise), None, kind)


def variables_of(*roots: Expr) -> frozenset[str]:
    """The names of the variables that `roots` read."""
    return frozenset(node.value for node in walk(roots) if node.op == "var")


def parameters_of(*roots: Expr) -> frozenset[str]:
    """The names of the parameters that `roots` read."""
    return frozenset(node.value for node in walk(roots) if node.op == "param")


def substitute(roots: Iterable[Expr], replacements: Mapping[Expr, Like]) -> list[Expr]:
    """`roots` with nodes replaced, all at once, and simplified again."""
    roots = list(roots)
    done: dict[Expr, Expr] = {}
    for node in walk(roots):
        if node in replacements:
            done[node] = const(replacements[node])
        else:
            done[node] = with_operands(node, [done[arg] for arg in node.args])
    return [done[root] for root in roots]


def with_operands(node: Expr, args: list[Expr]) -> Expr:
    """The same operation of other operands, simplified."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if node.op in ("lt", "le") and node.value == DENIED:
        return ~apply("le" if node.op == "lt" else "lt", *args[::-1])
    return call(node.value, *args, kind=node.kind) if node.op == "call" else apply(node.op, *args)

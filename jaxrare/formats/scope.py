"""Expressions as written, and the names that turn them into a model's trees.

PRISM and JANI share this. Nothing here recurses, so depth costs only memory.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Generator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxrare.errors import (
    InvalidInputError,
    JaxrareError,
    Place,
    TooLargeError,
    UnsupportedError,
    suggest,
)
from jaxrare.formats import operators
from jaxrare.formats.ranges import Ranges
from jaxrare.formats.text import Source
from jaxrare.model import expr, precise, undefined
from jaxrare.model.arithmetic import Arithmetic, evaluate_constants
from jaxrare.model.expr import Expr, Kind

# After formulas, functions and renamed modules are expanded. An operand counts 1.
MOST_WORK = 4_000_000
OPERATOR_WORK = 8
DEEPEST = 20_000

_WIDE_GATE = 64
_DUAL = {"and": "or", "or": "and"}
_WANTED = {"bool": "a condition", "int": "an integer", "real": "a number"}


class MissingConstantError(InvalidInputError):
    """A constant that is needed has no value."""


@dataclasses.dataclass(slots=True, eq=False, repr=False)
class Node:
    """An expression as written.

    Attributes:
        op: "literal", "name", "label", "call", or a key of `operators.OPERATORS`.
        value: The literal, or the name.
        at: Its offset in `source`.
    """

    op: str
    args: Sequence[Node]
    value: Any
    source: Source
    at: int
    width: int = 1

    @property
    def place(self) -> Place:
        return self.source.place(self.at, self.width)


class Definition(NamedTuple):
    """A constant (which has a kind), a formula, or a function (which has arguments too)."""

    name: Node
    body: Node | None
    kind: Kind | None = None
    arguments: tuple[tuple[str, Kind], ...] = ()


class Frame:
    """Names that mean something else in one module, automaton or call."""

    def __init__(
        self,
        renaming: Mapping[str, str] | None = None,
        bound: Mapping[str, Expr] | None = None,
        outer: Frame | None = None,
        functions: Mapping[str, Definition] | None = None,
    ) -> None:
        self.renaming, self.bound, self.outer = renaming or {}, bound or {}, outer
        self.functions = functions or {}
        self.done: dict[str, Expr] = {}
        self.mentioned: set[str] = set()


_Steps: TypeAlias = Generator[tuple[Node, Frame], Expr, Expr]


class Scope:
    """The names of a model, each worked out when it is first needed.

    Attributes:
        values: What is known already, such as the variables.
        definitions: Constants and formulas.
        supplied: The user's values for constants.
        parameters: The real constants that stay changeable.
        fixed: The real constants that must not, because they shape the model.
        used: The names that something has read.
    """

    def __init__(self) -> None:
        self.values: dict[str, Expr] = {}
        self.definitions: dict[str, Definition] = {}
        self.functions: dict[str, Definition] = {}
        self.labels: dict[str, Expr] = {}
        self.refused_labels: dict[str, JaxrareError] = {}
        self.supplied: dict[str, bool | int | float] = {}
        self.parameters: dict[str, float] = {}
        self.fixed: set[str] = set()
        self.used: set[str] = set()
        self.ranges = Ranges(self.parameters)
        self.top = Frame()
        self._open: set[str] = set()
        self._reads: dict[str, set[str]] = {}
        self._work = 0
        self._copied: int | None = 0

    def evaluate(self, node: Node, frame: Frame | None = None) -> Expr:
        """The tree that `node` stands for."""
        stack = [self._steps(node, frame or self.top)]
        value: Any = None
        try:
            while stack:
                try:
                    inner, where = stack[-1].send(value)
                except StopIteration as stop:
                    stack.pop()
                    value = stop.value
                    continue
                if len(stack) > DEEPEST:
                    raise TooLargeError(f"this nests deeper than {DEEPEST:,} levels", node.place)
                stack.append(self._steps(inner, where))
                value = None
        finally:
            self._open.clear()
        return value

    def typed(self, node: Node, kind: Kind, role: str, frame: Frame | None = None) -> Expr:
        """The tree for `node`, which as `role` must be of `kind`. An integer is a number."""
        tree = self.ranges.widen(_require(self.evaluate(node, frame), kind, role, node))
        return expr.apply("floor", tree) if kind == "int" else tree

    def fix(self, node: Node, kind: Kind, role: str, frame: Frame | None = None) -> Any:
        """The value of `node` as a plain number. Parameters that it reads join `fixed`."""
        return self._plain(self.evaluate(node, frame), kind, role, node)

    def value_of(self, tree: Expr) -> Any:
        """The value of a tree that reads no variable."""
        return tree.value if tree.op == "const" else evaluate_constants([tree], self.parameters)[0]

    def spend(self, work: int, node: Node) -> None:
        """Count work towards the limit on expansion."""
        self.foresee(work, node)
        self._work += work

    def foresee(self, work: int, node: Node) -> None:
        """Refuse now if this much more work would pass the limit."""
        if self._work + work > MOST_WORK:
            raise TooLargeError(
                f"the model expands past the limit of {MOST_WORK // OPERATOR_WORK:,} operators "
                f"or {MOST_WORK:,} operands",
                node.place,
            )

    def _plain(self, tree: Expr, kind: Kind, role: str, node: Node) -> Any:
        _require(tree, "bool" if kind == "bool" else "real", role, node)
        if tree.stateful:
            name = min(expr.variables_of(tree))
            raise InvalidInputError(f"{role} must be constant, but reads '{name}'", node.place)
        if tree.op != "const":
            self.fixed |= expr.parameters_of(tree)
            if fault := undefined.fault_in_constant(tree, Arithmetic(self.parameters)):
                raise InvalidInputError(f"{role} has no value: {fault}", node.place)
        value = self.value_of(tree)
        if not math.isfinite(value):
            raise InvalidInputError(f"{role} is not finite ({value})", node.place)
        if kind == "int" and value != int(value):
            raise InvalidInputError(f"{role} must be an integer, not {value:g}", node.place)
        return precise.double(value) if kind == "real" else {"bool": bool, "int": int}[kind](value)

    def _steps(self, node: Node, frame: Frame) -> _Steps:
        if node.op == "literal":
            return expr.const(node.value)
        if node.op == "name":
            return (yield from self._name(node, frame))
        if node.op == "label":
            if node.value in self.refused_labels:
                raise copy.copy(self.refused_labels[node.value])
            if node.value not in self.labels:
                hint = suggest(node.value, self.labels)
                raise InvalidInputError(f'unknown label "{node.value}"', node.place, hint)
            return self.labels[node.value]
        args, written = [], _operands(node)
        for arg in written:
            args.append((yield arg, frame))
        flat = operators.FLATTENED.get(node.op)
        if flat in _DUAL:
            args = self._gate_inputs(flat, args)
        self.spend(OPERATOR_WORK + sum(len(a.args) if a.op == flat else 1 for a in args), node)
        if node.op == "call":
            return (yield from self._call(node, args, frame))
        try:
            return operators.build(node.op, args)
        except operators.OperandError as error:
            culprit = node if error.position is None else written[error.position]
            raise InvalidInputError(error.cause, culprit.place) from None
        except JaxrareError as error:
            raise type(error)(error.cause, node.place, error.hint) from None

    def _gate_inputs(self, gate: str, args: list[Expr]) -> list[Expr]:
        """A chain of gates, each of which takes over the inputs of the last, costs its square.

        Where that would pass the limit, the work is forgiven once, and wide gates stay nested.
        """
        wide = [arg for arg in args if arg.op == gate and len(arg.args) > _WIDE_GATE]
        copied = sum(len(arg.args) for arg in wide)
        if self._copied is not None:
            if self._work + copied + _WIDE_GATE * len(args) <= MOST_WORK:
                self._copied += copied
                return args
            self._work, self._copied = self._work - self._copied, None
        nested = {arg: Expr(_DUAL[gate], (arg,), None, "bool") for arg in wide}
        return [nested.get(arg, arg) for arg in args]

    def _name(self, node: Node, frame: Frame) -> _Steps:
        name = node.value
        for near in (frame, frame.outer):
            if near and name in near.bound:
                near.mentioned.add(name)
                return near.bound[name]
        definition = self.definitions.get(name)
        if frame.renaming and definition and definition.kind is None and definition.body:
            # A formula is expanded first, and renamed after.
            if name not in frame.done and not self._names_in(name).isdisjoint(frame.renaming):
                frame.done[name] = yield from self._enter(node, definition.body, frame)
            if name in frame.done:
                self.used.add(name)
                return frame.done[name]
        (frame.outer or frame).mentioned.add(name)
        name = frame.renaming.get(name, name)
        self.used.add(name)
        if name not in self.values:
            if name not in self.definitions:
                known = [*self.values, *self.definitions, *frame.bound]
                hint = f'Write a label in quotes: "{name}".' if name in self.labels else ""
                raise InvalidInputError(
                    f"unknown name '{name}'", node.place, hint or suggest(name, known)
                )
            self.values[name] = yield from self._define(name, self.definitions[name])
        return self.values[name]

    def _enter(self, name: Node, body: Node, frame: Frame) -> _Steps:
        key = f"{name.op} {name.value} {id(frame) if frame.renaming else 0}"
        if key in self._open:
            if name.op == "call":
                raise UnsupportedError(f"the function '{name.value}' is recursive", name.place)
            raise InvalidInputError(f"'{name.value}' is defined in terms of itself", name.place)
        self._open.add(key)
        value = yield body, frame
        self._open.discard(key)
        return value

    def _define(self, name: str, definition: Definition) -> _Steps:
        written, body, kind, _ = definition
        if name in self.supplied:
            tree = expr.const(self.supplied[name])
        elif body is None:
            raise self._missing(name)
        else:
            tree = yield from self._enter(written, body, self.top)
        if kind is None:
            return tree
        role, node = f"the constant '{name}'", body or written
        if kind == "real" and tree.op != "const" and not tree.stateful:
            return _require(tree, kind, role, node)
        value = self._plain(tree, kind, role, node)
        if kind != "real" or name in self.fixed:
            return expr.const(value)
        self.parameters[name] = value
        return expr.param(name)

    def _call(self, node: Node, args: list[Expr], frame: Frame) -> _Steps:
        function = (frame.outer or frame).functions.get(node.value, self.functions.get(node.value))
        if function is None or function.body is None:
            hint = suggest(node.value, [*self.functions, *operators.FUNCTIONS])
            raise InvalidInputError(f"unknown function '{node.value}'", node.place, hint)
        if len(args) != len(function.arguments):
            raise InvalidInputError(
                f"'{node.value}' takes {len(function.arguments)} arguments, not {len(args)}",
                node.place,
            )
        self.spend(OPERATOR_WORK, node)
        bound = {
            name: self._declared(arg, kind, f"the argument '{name}'", node)
            for (name, kind), arg in zip(function.arguments, args, strict=True)
        }
        inner = Frame(bound=bound, outer=frame.outer or frame)
        value = yield from self._enter(node, function.body, inner)
        return self._declared(value, function.kind or "real", f"the value of '{node.value}'", node)

    def _declared(self, tree: Expr, kind: Kind, role: str, node: Node) -> Expr:
        """`tree`, if it is of `kind`. An integer past 32 bits, though held as a real, is one."""
        large = (kind, tree.kind) == ("int", "real")
        if large and Arithmetic(self.parameters).numbers([tree])[0].whole:
            return tree
        return _require(tree, kind, role, node)

    def _names_in(self, formula: str) -> set[str]:
        if formula not in self._reads:
            names, stack = set(), [self.definitions[formula].name]
            while stack:
                node = stack.pop()
                stack.extend(node.args)
                self.spend(2, node)
                if node.op == "name" and node.value not in names:
                    names.add(node.value)
                    inner = self.definitions.get(node.value)
                    if inner and inner.kind is None and inner.body:
                        stack.append(inner.body)
            self._reads[formula] = names
        return self._reads[formula]

    def _missing(self, name: str) -> InvalidInputError:
        written = self.definitions[name].name
        others = [
            other
            for other, definition in self.definitions.items()
            if definition.body is None and other not in self.supplied and other != name
            if definition.name.source is written.source
        ][:20]
        hint = f"Supply it, as in --const {name}=VALUE or constants={{'{name}': VALUE}}."
        if others:
            hint += f" Also without a value: {', '.join(others)}."
        return MissingConstantError(f"the constant '{name}' has no value", written.place, hint)


def _require(tree: Expr, kind: Kind, role: str, node: Node) -> Expr:
    if tree.kind != kind and (kind, tree.kind) != ("real", "int"):
        hint = "Round it with floor, ceil or round." if (kind, tree.kind) == ("int", "real") else ""
        raise InvalidInputError(
            f"{role} must be {_WANTED[kind]}, but '{tree}' is not", node.place, hint
        )
    return tree


def _operands(node: Node) -> Sequence[Node]:
    """The operands of a whole run of one operator, so that a long sum is built once."""
    if node.op not in operators.CHAINED:
        return node.args
    found, stack = [], [node]
    while stack:
        top = stack.pop()
        if top.op == node.op:
            stack.extend(reversed(top.args))
        else:
            found.append(top)
    return found

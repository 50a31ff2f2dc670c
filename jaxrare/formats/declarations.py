"""What PRISM and JANI declare alike: variables, the start state, labels and constants."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.formats.scope import Frame, MissingConstantError, Node, Scope
from jaxrare.model.arithmetic import LARGEST_VALUE
from jaxrare.model.model import Model, Variable


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Reading makes many small objects that live; sweeping them doubles a large file's time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def with_structure_fixed(
    build: Callable[[Scope], Model], new: Callable[[], Scope] = Scope
) -> Model:
    """Build a model; and again, without them, if real parameters turn out to shape it."""
    first = new()
    model = build(first)
    if not first.fixed:
        return model
    second = new()
    # What was defined from a parameter must not become one when that turns into a number.
    second.fixed = first.fixed | (first.definitions.keys() - first.parameters.keys())
    return build(second)


def declare_variable(
    scope: Scope,
    name: str,
    written: Node,
    bounds: Sequence[Node | None] | None,
    start: Node | None,
    frame: Frame | None = None,
) -> Variable:
    """An integer within `bounds`, or a Boolean if there are none."""
    if bounds is None:
        first = scope.fix(start, "bool", f"the start of '{name}'", frame) if start else False
        variable = Variable(name, 0, 1, int(first), is_bool=True, place=written.place)
        scope.ranges.declare(variable)
        return variable
    low, high, first = (
        scope.fix(node, "int", f"the {role} of '{name}'", frame) if node else None
        for node, role in zip(
            (*bounds, start), ("lower bound", "upper bound", "start"), strict=True
        )
    )
    if low is not None and high is not None and low > high:
        raise InvalidInputError(f"the range of '{name}', [{low}..{high}], is empty", written.place)
    if first is None:
        first = min(0, high or 0) if low is None else low
    if abs(first) > LARGEST_VALUE:
        cause = f"'{name}' starts at {first}, past the limit of ±{LARGEST_VALUE:,}"
        raise UnsupportedError(cause, written.place)
    # A bound past the limit is as good as none: leaving the limit is an error either way.
    low, high = (None if n is None or abs(n) > LARGEST_VALUE else n for n in (low, high))
    variable = Variable(name, low, high, first, place=written.place)
    scope.ranges.declare(variable)
    return variable


def define_labels(scope: Scope, labels: Iterable[tuple[Node, Node]]) -> None:
    """Add each (name, condition) to the scope, in order."""
    for name, body in labels:
        if name.value in scope.labels:
            raise InvalidInputError(f"the label '{name.value}' is declared twice", name.place)
        scope.labels[name.value] = scope.typed(body, "bool", f'the label "{name.value}"')


def named_values(scope: Scope) -> dict[str, Any]:
    """The `Model` fields that come from constants and formulas. Call it last."""
    if "down" in scope.definitions:  # measures read it
        with contextlib.suppress(MissingConstantError):
            scope.evaluate(scope.definitions["down"].name)
    used, formulas = set(scope.used), {}
    for name, definition in scope.definitions.items():
        with contextlib.suppress(MissingConstantError):  # a property may be all that needs it
            formulas[name] = scope.evaluate(definition.name)
    unused = [
        f"{'constant' if definition.kind else 'formula'} '{name}'"
        for name, definition in scope.definitions.items()
        if name not in used
    ]
    return {
        "formulas": {name: tree for name, tree in formulas.items() if name not in scope.parameters},
        "parameters": {n: scope.parameters[n] for n in scope.definitions if n in scope.parameters},
        "constants": dict(scope.supplied),
        "unused": tuple(unused),
    }

"""The gates of an Open-PSA model as conditions."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from jaxrare.errors import InvalidInputError, TooLargeError
from jaxrare.formats.openpsa.definitions import (
    EVENTS,
    Definition,
    Definitions,
    descendants,
    in_order,
)
from jaxrare.formats.openpsa.document import Element
from jaxrare.model import expr
from jaxrare.model.expr import Expr

MAX_TERMS = 10_000_000

Settings = frozenset[tuple[Definition, bool]]  # house events that an event tree has set

_REFERENCES = ("event", *EVENTS)
_CONNECTIVES: dict[str, Callable[[list[Expr]], Expr]] = {
    "and": expr.all_of,
    "or": expr.any_of,
    "nand": lambda parts: ~expr.all_of(parts),
    "nor": lambda parts: ~expr.any_of(parts),
    "xor": lambda parts: functools.reduce(lambda a, b: expr.where(a, ~b, b), parts),
    "iff": lambda parts: functools.reduce(lambda a, b: expr.where(a, b, ~b), parts),
    "not": lambda parts: ~parts[0],
    "imply": lambda parts: ~parts[0] | parts[1],
}
_COUNTS = ("atleast", "cardinality")
_ARITY = {"not": 1, "imply": 2}


def house_value(house: Definition) -> bool:
    """The value that the file gives a house event."""
    for constant in house.element.operands(0, 1):
        if constant.tag not in ("constant", "bool"):
            raise constant.misplaced("<constant>", ["constant"])
        return constant.truth()
    return False


class Formulas:
    """Each gate is built once for each setting of the house events.

    Args:
        leaf: The condition of a basic event or a house event.
    """

    def __init__(self, definitions: Definitions, leaf: Callable[[Definition], Expr]) -> None:
        self._definitions, self._leaf = definitions, leaf
        self._built: defaultdict[Settings, dict[Definition, Expr]] = defaultdict(dict)
        self._inputs = {
            gate: list(self._gates_in(gate.element)) for gate in definitions.of_kind["gate"]
        }
        self._terms = 0

    @property
    def tops(self) -> list[Definition]:
        """The gates that no gate reads."""
        read = {gate for inputs in self._inputs.values() for gate in inputs}
        return [gate for gate in self._inputs if gate not in read]

    def gates(self) -> dict[str, Expr]:
        """Every gate by name, the tops first."""
        built = self._build(self._inputs, frozenset())
        return {gate.name: built[gate] for gate in (*self.tops, *self._inputs)}

    def held_by(self, holder: Element, settings: Settings) -> Expr:
        """The formula that an element holds."""
        return self._formula(holder.only, self._build(self._gates_in(holder), settings))

    def _gates_in(self, holder: Element) -> Iterator[Definition]:
        for part in descendants(holder):
            if part.tag in _REFERENCES and (found := self._definitions.find(part)).kind == "gate":
                yield found

    def _build(self, gates: Iterable[Definition], settings: Settings) -> dict[Definition, Expr]:
        built = self._built[settings]
        built.update((house, expr.const(value)) for house, value in settings)
        for gate in in_order(gates, self._inputs.__getitem__, built):
            built[gate] = self._formula(gate.element.only, built)
        return built

    def _formula(self, element: Element, built: dict[Definition, Expr]) -> Expr:
        tag = element.tag
        if tag in _REFERENCES:
            element.operands(0, 0)
            event = self._definitions.find(element)
            return built[event] if event in built else self._leaf(event)
        if tag == "constant":
            return expr.const(element.truth())
        if tag not in _CONNECTIVES and tag not in _COUNTS:
            raise element.misplaced("a formula", [*_CONNECTIVES, *_COUNTS, *_REFERENCES])
        operands = element.operands(_ARITY.get(tag, 1), _ARITY.get(tag))
        parts = [self._formula(operand, built) for operand in operands]
        self._terms += sum(5 + len(part.args) for part in parts)
        if self._terms > MAX_TERMS:
            raise TooLargeError(f"the gates expand to more than {MAX_TERMS:,} terms", element.place)
        if tag in (*_COUNTS, "xor", "iff"):
            self._refuse_repeats(element)
        return self._count(element, parts) if tag in _COUNTS else _CONNECTIVES[tag](parts)

    def _refuse_repeats(self, element: Element) -> None:
        seen = set()
        for operand in (child for child in element.children if child.tag in _REFERENCES):
            if (event := self._definitions.find(operand)) in seen:
                raise InvalidInputError(
                    f"<{element.tag}> lists '{event.name}' twice, so it could count once or twice",
                    operand.place,
                )
            seen.add(event)

    def _count(self, element: Element, parts: list[Expr]) -> Expr:
        least = element.whole("min")
        most = element.whole("max") if element.tag == "cardinality" else len(parts)
        if least > min(most, len(parts)):
            raise InvalidInputError(
                f"<{element.tag}> has min={least}, and at most {min(most, len(parts))} can count",
                element.place,
            )
        return vote(least, parts) & ~vote(most + 1, parts)


def vote(count: int, parts: list[Expr]) -> Expr:
    """Where `count` or more of the parts hold, as the simplest gate that says so."""
    if not 0 < count <= len(parts):
        return expr.const(count == 0)
    if count in (1, len(parts)):
        return expr.any_of(parts) if count == 1 else expr.all_of(parts)
    return expr.at_least(count, parts)

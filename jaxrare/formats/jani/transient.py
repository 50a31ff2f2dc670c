"""Transient variables, which are not state: labels and rewards arrive this way."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxrare.errors import Place
from jaxrare.formats.jani.automata import Automaton, Slot
from jaxrare.formats.scope import Frame, Node, Scope
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event, Requirement, Reward


def values_in_locations(
    automata: Sequence[Automaton], initial: Mapping[str, Expr]
) -> tuple[dict[str, Expr], list[Requirement]]:
    """Each transient variable that locations set, as a formula; and that no two set it at once."""
    cases: defaultdict[str, list[tuple[Expr, Expr]]] = defaultdict(list)
    setter: dict[str, Automaton] = {}
    shared: dict[str, Place] = {}
    for automaton in automata:
        for slot, where, value, record in automaton.transient_values(initial):
            if setter.setdefault(slot.name, automaton) is not automaton:
                shared.setdefault(slot.name, record.place("ref"))
            cases[slot.name].append((where, value))
    requirements = [
        Requirement(
            ~expr.at_least(2, (where for where, _ in cases[name])),
            f"the locations of two automata set '{name}' at once",
            place,
        )
        for name, place in shared.items()
    ]
    values = {}
    for name, found in cases.items():
        found.append((~expr.any_of(where for where, _ in found), initial[name]))
        if initial[name].kind == "bool":
            values[name] = expr.any_of(where & value for where, value in found)
        else:
            terms = (expr.where(where, v, 0) for where, v in found if (v != 0) is not expr.FALSE)
            values[name] = expr.add(*terms)
    return values, requirements


class EdgeValues(NamedTuple):
    """The global transient variables while an event fires.

    Attributes:
        slots: The variables, each reading as its initial value.
        passing: For each event, what its edges set.
        events: The events themselves.
    """

    scope: Scope
    slots: Mapping[str, Slot]
    passing: Sequence[Mapping[str, Expr]]
    events: Sequence[Event]

    def of(self, written: Node) -> dict[int, Expr]:
        """The value of an expression on each event, after its assignments."""
        read = self._read_by(written)
        state = self._state_read_by(written)
        self.scope.spend(len(self.passing) * (1 + len(read) + len(state)), written)
        done: dict[tuple[object, ...], Expr] = {}
        pays = {}
        for number, (passing, event) in enumerate(zip(self.passing, self.events, strict=True)):
            new = {expr.var(name): value for name, value in event.updates.items()} if state else {}
            after = expr.substitute(state.values(), new)
            key = (*(id(passing.get(name)) for name in read), *after)
            if key not in done:
                bound = {name: self._value(name, passing) for name in read}
                frame = Frame(bound=bound | dict(zip(state, after, strict=True)))
                done[key] = self.scope.typed(written, "real", "a reward", frame)
            pays[number] = done[key]
        return pays

    def at_rest(self, written: Node) -> Expr:
        """The value of an expression on an edge that sets nothing."""
        return self.scope.evaluate(written, self._resting())

    def affect(self, written: Node) -> bool:
        """Whether any edge sets something that an expression reads."""
        read = set(self._read_by(written))
        return any(not read.isdisjoint(passing) for passing in self.passing)

    def rewards(self) -> dict[str, Reward]:
        """The numeric variables as reward structures, for PRISM's R operator."""
        impulses: defaultdict[str, dict[int, Expr]] = defaultdict(dict)
        for number, passing in enumerate(self.passing):
            for name in passing.keys() & self.slots.keys():
                impulses[name][number] = self._value(name, passing)
        return {
            name: Reward(self.scope.values[name], impulses[name])
            for name, slot in self.slots.items()
            if slot.kind != "bool" and (not impulses[name] or (slot.read == 0) is expr.TRUE)
        }

    def _resting(self) -> Frame:
        return Frame(bound={name: slot.read for name, slot in self.slots.items()})

    def _state_read_by(self, written: Node) -> dict[str, Expr]:
        frame = self._resting()
        self.scope.evaluate(written, frame)
        values = {name: self.scope.values[name] for name in frame.mentioned - self.slots.keys()}
        return {name: value for name, value in sorted(values.items()) if value.stateful}

    def _read_by(self, written: Node) -> list[str]:
        frame = self._resting()
        self.scope.evaluate(written, frame)
        return [name for name in self.slots if name in frame.mentioned]

    def _value(self, name: str, passing: Mapping[str, Expr]) -> Expr:
        slot = self.slots[name]
        if name not in passing:
            return slot.read
        # Merged edges leave the variable's own name where one of them does not set it.
        (value,) = expr.substitute([passing[name]], {expr.var(name): expr.as_number(slot.read)})
        return value != 0 if slot.kind == "bool" else value

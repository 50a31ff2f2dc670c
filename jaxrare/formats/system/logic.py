"""A fault tree as a system's logic. The basic events that the system describes become its parts."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jaxrare.errors import UnsupportedError, suggest
from jaxrare.formats.system import schema
from jaxrare.formats.system.document import Document
from jaxrare.formats.system.schema import LIFE, REPAIR
from jaxrare.model import expr, laws
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event, Model

KEY = ("logic",)


def read_tree(
    files: Sequence[tuple[str, str]], constants: Mapping[str, Any], described: Callable[[str], bool]
) -> Model:
    """The tree in the first of some texts and their paths, with the others included.

    An event that the system has `described` need have no probability of its own.
    """
    (text, source), *included = files
    if not text.lstrip().startswith("<"):
        from jaxrare.formats import galileo

        return galileo.read(text, source, constants=constants)
    from jaxrare.formats import openpsa
    from jaxrare.formats.openpsa.definitions import Definitions
    from jaxrare.formats.openpsa.document import Documents

    events = Definitions(Documents(list(files)).elements).of_kind["basic-event"]
    bare = [e.name for e in events if not (e.element.children or e.group) and described(e.name)]
    stand_ins = {f"{name}.prob": 0.5 for name in bare}  # each gives way to the system's life
    return openpsa.read(text, source, constants=stand_ins | {**constants}, include=included)


def _reads(event: Event) -> frozenset[str]:
    kept = [event.clock.keep] if event.clock else []
    return expr.variables_of(event.guard, event.rate, *event.updates.values(), *kept)


class Logic:
    """A tree, and which of its basic events the system takes over. The rest stay as they are.

    Attributes:
        parts: For each event taken over, its variable's value when it is sound and when failed.
    """

    def __init__(self, tree: Model, document: Document) -> None:
        """Declares the parts in the document."""
        self.tree, self.document = tree, document
        self.parts: dict[str, tuple[int, int]] = {}
        self._events: dict[str, list[Event]] = collections.defaultdict(list)
        self._touched = {event: {*event.updates, *_reads(event)} for event in tree.events}
        for event, touched in self._touched.items():
            for name in touched:
                self._events[name].append(event)
        given = document.tables.get("parts", {})
        defaults = document.tables["logic"].keys() & schema.PartTable.model_fields.keys()
        left = []
        for name in (name for name in tree.rows if name in tree.labels):
            own = self._own_times(name)
            drawn = all(event.immediate for event in self._events[name])
            if (
                name in given
                or (defaults and (own or self._tie(name)) and not drawn)
                or (drawn and defaults & set(LIFE))
            ):
                self._take_over(name, own, given.get(name, {}))
            elif defaults:
                left.append(name)
        for section in ("parameters", "groups", "networks", "parts"):
            for name in document.tables.get(section, {}):
                if name in tree.labels and name not in self.parts:
                    cause = "the tree has this name for a gate, or for an event that never changes"
                    raise document.error((section, name), cause)
        for name in given if "down" not in document.tables else ():
            if name not in self.parts:
                cause = "this is no event of the tree, and no down says where it stands"
                hint = suggest(name, tree.labels) or 'Write down = "Top or ..." with its name.'
                raise document.error(("parts", name), cause, hint)
        if left:
            names = ", ".join(left[:6]) + (" and more" if left[6:] else "")
            document.assumptions.append(f"these events stay as the tree has them: {names}")

    def _tie(self, name: str) -> str | None:
        """A variable of something else that changes with this event, or bears on it."""
        touched = {other for event in self._events[name] for other in self._touched[event]}
        drawn = all(event.immediate for event in self._events[name])
        return min((other for other in touched if not _is_of(other, name, drawn)), default=None)

    def _own_times(self, name: str) -> dict[str, Any]:
        """The event's life and repair as a part's keys, if it is as simple as that."""
        variable, keys = self.tree.variables[self.tree.rows[name]], dict[str, Any]()
        for event in self._events[name]:
            alone = self._touched[event] == {name} and not (event.immediate or event.rate.stateful)
            if not alone or variable.high != 1 or event.updates[name].op != "const":
                return {}
            rate, law = ("failure_rate", "life") if event.updates[name].value else REPAIR[::2]
            if rate in keys or law in keys:
                return {}
            if event.clock:
                arguments = laws.evaluate(event.clock.arguments, self.tree.parameters)
                keys[law] = {"law": event.clock.law, **arguments}
            else:
                keys |= laws.evaluate({rate: event.rate}, self.tree.parameters)
        return keys

    def _take_over(self, name: str, own: dict[str, Any], given: Mapping[str, Any]) -> None:
        document, key = self.document, ("parts", name) if given else KEY
        variable, label = self.tree.variables[self.tree.rows[name]], self.tree.labels[name]
        if variable.high == 1:
            label = expr.var(name) != 0
        if tied := self._tie(name) or min(expr.variables_of(label) - {name}, default=None):
            raise UnsupportedError(
                f"the tree ties '{name}' to '{tied}', so it cannot become a part",
                document.place(key),
                "Only events under static gates can. Write spares and dependencies as parts' keys.",
            )
        values = range((variable.high or 0) + 1)
        failed = [expr.substitute([label], {expr.var(name): v})[0] is expr.TRUE for v in values]
        self.parts[name] = max(v for v in values if not failed[v]), failed.index(True)
        for rivals in (LIFE, REPAIR):
            if given.keys() & set(rivals):
                own = {field: value for field, value in own.items() if field not in rivals}
        origin = Document(document.source, {}, {(): variable.place or document.place(key)})
        document.add_part(name, own, origin, ())

    def conditions(self, names: Iterable[str], down: Callable[[str], Expr]) -> list[Expr]:
        """Labels of the tree, with `down` for each part in place of its event."""
        trees = [self.tree.labels[name] for name in names]
        read = expr.variables_of(*trees)
        values = {
            expr.var(name): expr.where(down(name), failed, sound)
            for name, (sound, failed) in self.parts.items()
            if name in read
        }
        return expr.substitute(trees, values)

    def rest(self) -> Model:
        """The variables and events that are not taken over."""
        needed = set(expr.variables_of(*self.tree.labels.values())) - self.parts.keys()
        pending, kept = list(needed), set()
        while pending:
            for event in (e for e in self._events[pending.pop()] if e not in kept):
                kept.add(event)
                pending += (found := self._touched[event] - needed - self.parts.keys())
                needed |= found
        # Where events are drawn in turn, that of a part still passes the turn on.
        events = tuple(
            dataclasses.replace(e, updates={v: new for v, new in e.updates.items() if v in needed})
            for e in self.tree.events
            if e in kept
        )
        clocks = (tree for e in events if e.clock for tree in e.clock.arguments.values())
        used = expr.parameters_of(*(event.rate for event in events), *clocks)
        return dataclasses.replace(
            self.tree,
            variables=tuple(v for v in self.tree.variables if v.name in needed),
            events=events,
            parameters={name: v for name, v in self.tree.parameters.items() if name in used},
        )


def _is_of(variable: str, event: str, drawn: bool) -> bool:
    """Readers name an event's further variables like `pump.phase`, and count draws in `.drawn`."""
    owner, _, role = variable.rpartition(".")
    return event in (variable, owner) or (drawn and role == "drawn")

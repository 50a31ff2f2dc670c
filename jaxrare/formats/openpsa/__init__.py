"""Fault trees and event trees in the Open-PSA Model Exchange Format."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Set
from pathlib import PurePath
from typing import Any

from jaxrare.errors import InvalidInputError, Place
from jaxrare.formats.galileo.tree import listed
from jaxrare.formats.openpsa import common_cause
from jaxrare.formats.openpsa.definitions import Definition, Definitions
from jaxrare.formats.openpsa.document import Documents
from jaxrare.formats.openpsa.event_trees import EventTrees
from jaxrare.formats.openpsa.expressions import Expressions
from jaxrare.formats.openpsa.formulas import Formulas, house_value
from jaxrare.formats.openpsa.numbers import MISSION_TIME, Numbers
from jaxrare.formats.openpsa.parts import Parts
from jaxrare.model import expr
from jaxrare.model.description import Description
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model

__all__ = ["read"]


def read(
    text: str,
    source: str,
    *,
    constants: Mapping[str, Any] | None = None,
    include: Iterable[tuple[str, str]] = (),
) -> Model:
    """The model of an Open-PSA file, whose gates, basic events and sequences are labels.

    The chance of a label at the mission time is its point unavailability. "down" is any sequence
    of the one event tree, or else the one top gate.

    Args:
        text: The XML.
        source: The name of its file, for messages and to find what it includes.
        constants: Values for parameters, house events, and numbers such as "Pump.lambda".
        include: The text and the name of each further file of the model.

    Raises:
        InvalidInputError: The model is wrong.
        UnsupportedError: It has a feature that is not covered, or is past a limit.

    Example:
        >>> gate = '<define-gate name="T"><basic-event name="A"/></define-gate>'
        >>> event = '<define-basic-event name="A"><float value="0.1"/></define-basic-event>'
        >>> read(f"<opsa-mef>{gate}{event}</opsa-mef>", "one.xml")
        <Model one: 1 variables, 2 events>
    """
    documents = Documents([(text, source), *include])
    definitions = Definitions(documents.elements)
    reading = _Reading(definitions, constants or {}, frozenset(), source)
    if structural := reading.numbers.structural:
        reading = _Reading(definitions, constants or {}, structural, source)
    reading.numbers.check_constants(source)
    events, parameters = reading.parts.events, reading.numbers.parameters
    arguments = (arg for event in events if event.clock for arg in event.clock.arguments.values())
    used = expr.parameters_of(*(event.rate for event in events), *arguments)
    return Model(
        name=PurePath(source).stem,
        variables=tuple(reading.parts.variables.values()),
        events=tuple(events),
        parameters={name: value for name, value in parameters.items() if name in used},
        uncertain={name: law for name, law in reading.numbers.uncertain.items() if name in used},
        constants=reading.numbers.constants,
        labels=reading.labels,
        describe=functools.partial(Description.of_events, reading.parts.variables, reading.labels),
        hours_per_unit=1.0,
        assumptions=(*reading.assumptions(), *documents.files.assumptions),
        unused=tuple(reading.unused()),
        files=tuple(documents.files.paths),
    )


class _Reading:
    """Builds the labels, and with them the parts that they read."""

    def __init__(
        self, definitions: Definitions, constants: Mapping[str, Any], plain: Set[str], source: str
    ) -> None:
        self._definitions = definitions
        self.numbers = Numbers(constants, plain)
        self.parts = Parts(self.numbers)
        self._expressions = Expressions(definitions, self.numbers)
        self._leaves: dict[Definition, Expr] = {}
        self._members = defaultdict(list)
        for event in definitions.of_kind["basic-event"]:
            self._members[event.group].append(event)
        formulas = Formulas(definitions, self._leaf)
        gates, self._tops = formulas.gates(), formulas.tops
        self._trees = EventTrees(definitions, formulas, self._expressions, self.parts)
        sequences = self._trees.labels()
        if not (gates or sequences):
            raise InvalidInputError(
                "the file defines no gate and no event tree",
                Place(source),
                "If it holds the data of another file, load that, and give this with --include.",
            )
        events = {event.name: failed for event, failed in self._leaves.items()}
        self._hidden = [name for name in sequences if name in gates or name in events]
        labels = {**sequences, **gates, **events, **sequences}
        if len(self._tops) == 1 and not sequences:
            self._hidden += ["down"] * ("down" in labels and self._tops[0].name != "down")
            labels["down"] = gates[self._tops[0].name]
        self.labels = self.parts.once_drawn(labels)

    def _leaf(self, event: Definition) -> Expr:
        if event in self._leaves:
            return self._leaves[event]
        if event.kind == "house-event":
            given = self.numbers.given(event.name)
            if given is not None and given.value not in (0, 1):
                raise InvalidInputError(f"the house event '{event.name}' must be true or false")
            self._leaves[event] = expr.const(
                house_value(event) if given is None else given.value == 1
            )
        elif event.group:
            members = self._members[event.group]
            self._leaves |= common_cause.failures(
                event.group, members, self._expressions, self.parts
            )
        else:
            self._leaves[event] = self._basic_event(event)
        return self._leaves[event]

    def _basic_event(self, event: Definition) -> Expr:
        name, element = event.name, event.element
        if not element.children and f"{name}.prob" not in self.numbers.constants:
            raise InvalidInputError(
                f"the basic event '{name}' has no probability",
                element.place,
                f"Give it an expression, or --const {name}.prob=VALUE.",
            )
        value = self._expressions.value(element.only) if element.children else expr.ZERO
        return self.parts.failure(name, self.parts.name_numbers(name, value, element), element)

    def assumptions(self) -> Iterable[str]:
        if certain := dict.fromkeys(self.numbers.certain):
            yield f"These deviates shape the model or a law, and are not drawn: {listed(certain)}."
        if roots := self._trees.roots:
            initiators = listed(root.name for root in roots)
            yield f"The chance of a sequence is that given its initiating event: {initiators}."
        if self.parts.partial:
            yield (
                "An event whose chance is a share of a law follows that law in that share of "
                f"missions, and never fails in the others: {listed(self.parts.partial)}."
            )
        if MISSION_TIME in self.numbers.constants:
            yield f"Every chance is fixed at its value at {MISSION_TIME}, whatever time is asked."
        if self._hidden:
            yield f"These labels hide gates or events of the same names: {listed(self._hidden)}."

    def unused(self) -> Iterable[str]:
        read = self._leaves.keys() | self._expressions.parameters.keys()
        for kind in ("basic-event", "house-event", "parameter"):
            if idle := [
                found.name for found in self._definitions.of_kind[kind] if found not in read
            ]:
                yield f"the {kind.replace('-', ' ')} {listed(idle)}"

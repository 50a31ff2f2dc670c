"""JANI's `ctmc`, `dtmc` and `ma` models."""

from __future__ import annotations

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.formats import declarations
from jaxrare.formats.constants import supplied_values
from jaxrare.formats.jani import document
from jaxrare.formats.jani.automata import Automaton, Slot, actions_of
from jaxrare.formats.jani.document import Record
from jaxrare.formats.jani.expressions import expression, functions_of, optional, type_of, wrapped
from jaxrare.formats.jani.immediate import Questions, settle
from jaxrare.formats.jani.properties import PropertyReader
from jaxrare.formats.jani.transient import EdgeValues, values_in_locations
from jaxrare.formats.network import Network
from jaxrare.formats.questions import with_questions
from jaxrare.formats.scope import OPERATOR_WORK, Definition, Frame, Scope
from jaxrare.formats.start import single_start
from jaxrare.formats.text import Source
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model, Requirement, Variable

_KEYS = (
    *("jani-version", "name", "metadata", "type", "features", "actions", "constants", "variables"),
    *("restrict-initial", "properties", "automata", "system", "functions", "datatypes"),
)


@declarations.collector_paused()
def read(text: str, source: str, *, constants: Mapping[str, Any] | None = None) -> Model:
    """The model in `text`, which came from the file `source`."""
    top = document.parse(Source(source, text))
    if top.need("jani-version", int) != 1:
        raise UnsupportedError("only version 1 of JANI is supported", top.place("jani-version"))
    if top.only(*_KEYS).need("type", str) not in ("ctmc", "dtmc", "ma"):
        raise UnsupportedError(
            f"the model type '{top['type']}' is not supported",
            top.place("type"),
            "jaxrare reads ctmc, dtmc, and ma where no nondeterminism matters.",
        )
    if "x-choices" in top and top["type"] != "ma":
        cause = "'x-choices' has no effect here: only an ma has immediate edges"
        raise InvalidInputError(cause, top.place("x-choices"))
    if top.get("datatypes"):
        raise UnsupportedError("datatypes are not supported", top.place("datatypes"))
    return declarations.with_structure_fixed(lambda scope: _Reader(scope, top).build(constants))


class _Reader:
    def __init__(self, scope: Scope, top: Record) -> None:
        self.scope, self.top = scope, top
        self.variables: list[Variable] = []
        self.free: list[str] = []
        self.globals: dict[str, Slot] = {}
        self.initial: dict[str, Expr] = {}  # of each transient variable
        self.taken: set[str] = set()

    def build(self, constants: Mapping[str, Any] | None) -> Model:
        scope, top = self.scope, self.top
        discrete = top["type"] == "dtmc"
        self.define_constants(constants)
        for record in top.each("variables", Record):
            name = self.claim(record)
            self.globals[name] = self.declare(record, name, scope.top)
            scope.values[name] = self.globals[name].read
        automata = self.automata()
        requirements = self.set_transients(automata)
        self.fix_start(automata)
        network = Network(scope, self.variables, self.initial)
        actions, blocked = actions_of(top, automata, network)
        for action in actions:
            network.add(action)
        if discrete:
            network.share_steps(actions)
        slots = {name: slot for name, slot in self.globals.items() if name in self.initial}
        on_edges = EdgeValues(scope, slots, network.passing, network.events)
        questions: Questions = PropertyReader(scope, on_edges, discrete=discrete).read(top)
        named = declarations.named_values(scope)
        transient = {name: scope.values[name] for name in slots}
        named["formulas"] |= transient
        named["unused"] += tuple(blocked)
        labels = {name: value for name, value in transient.items() if value.kind == "bool"}
        model = Model(
            name=PurePath(top.source.name).stem,
            variables=tuple(self.variables),
            events=tuple(network.events),
            # Storm prefixes a label that shares its name with a formula.
            labels={name.removeprefix("label_"): value for name, value in labels.items()} | labels,
            rewards=on_edges.rewards(),
            requirements=(*requirements, *network.requirements),
            discrete=discrete,
            assumptions=tuple(dict.fromkeys(network.assumptions)),
            **named,
        )
        locations = {automaton.location.name for automaton in automata if automaton.location}
        check = None
        if "x-choices" in top:
            top.known("x-choices", top.need("x-choices", str), "way to choose", ["uniform"])
            note = "Where several immediate edges are enabled, each is taken with equal chance."
            model = dataclasses.replace(model, assumptions=(*model.assumptions, note))
        elif any(event.immediate for event in model.events):
            model, questions, check = settle(model, questions, network.choices, locations)
        return with_questions(model, questions, scope, check)

    def claim(self, record: Record) -> str:
        name = record.need("name", str)
        if name in self.taken:
            raise InvalidInputError(f"the name '{name}' is declared twice", record.place("name"))
        self.taken.add(name)
        return name

    def fresh(self, name: str) -> str:
        name = re.sub(r"\W", "_", name)
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def define_constants(self, constants: Mapping[str, Any] | None) -> None:
        scope, records = self.scope, self.top.each("constants", Record)
        for record in records:
            name, (kind, _) = self.claim(record.only("name", "type", "value")), type_of(record)
            scope.definitions[name] = Definition(
                record.node("name"), optional(record, "value"), kind
            )
        scope.supplied = supplied_values(constants, scope.definitions)
        scope.functions = functions_of(self.top)
        for record in records:
            if record["name"] in scope.supplied or "value" in record:
                self.check_bounds(record)

    def check_bounds(self, constant: Record) -> None:
        role = f"the constant '{constant['name']}'"
        for bound, sign in zip(type_of(constant)[1], (1, -1), strict=True):
            if bound:
                value = self.scope.fix(constant.node("name"), "real", role)
                if sign * (value - self.scope.fix(bound, "real", "a bound")) < 0:
                    raise InvalidInputError(f"{role} is {value:g}, outside its range", bound.place)

    def declare(self, record: Record, name: str, frame: Frame) -> Slot:
        record.only("name", "type", "transient", "initial-value")
        (kind, bounds), start = type_of(record), optional(record, "initial-value")
        if record.need("transient", bool, False):
            role = f"the initial value of '{name}'"
            value = self.scope.typed(expression(record, "initial-value"), kind, role, frame)
            if value.stateful:
                raise InvalidInputError(f"{role} must be constant", record.place("initial-value"))
            self.initial[name] = value
            return Slot(name, kind, value)
        if kind == "real":
            cause = f"'{name}' is a real variable, which is supported only if it is transient"
            raise UnsupportedError(cause, record.place("type"))
        variable = declarations.declare_variable(
            self.scope, name, record.node("name"), None if kind == "bool" else bounds, start, frame
        )
        self.variables.append(variable)
        if start is None:
            self.free.append(name)
        return Slot(name, kind, variable.read)

    def automata(self) -> list[Automaton]:
        written: dict[str, Record] = {}
        for record in self.top.each("automata", Record, required=True):
            if written.setdefault(record.need("name", str), record) is not record:
                cause = f"the automaton '{record['name']}' is declared twice"
                raise InvalidInputError(cause, record.place("name"))
        system = self.top.need("system", Record).only("elements", "syncs")
        elements = system.each("elements", Record, required=True)
        names = [
            e.known("automaton", e.need("automaton", str), "automaton", written) for e in elements
        ]
        locals_ = {name: written[name].each("variables", Record) for name in set(names)}
        for name, element in zip(names, elements, strict=True):
            size = sum(
                len(written[name].each(k, Record)) for k in ("edges", "locations", "variables")
            )
            self.scope.spend(OPERATOR_WORK * size, element.only("automaton", "input-enable").node())
        uses = Counter(record.need("name", str) for name in names for record in locals_[name])
        copies, seen, automata = Counter(names), Counter[str](), []
        shared = {name for name, count in uses.items() if count > 1 or name in self.taken}
        self.taken |= uses.keys()
        for name, element in zip(names, elements, strict=True):
            seen[name] += 1
            title = f"{name}_{seen[name]}" if copies[name] > 1 else name
            automaton = Automaton(self.scope, title, written[name], element, self.globals)
            for record in locals_[name]:
                local = record["name"]
                if local in automaton.own:
                    cause = f"the name '{local}' is declared twice"
                    raise InvalidInputError(cause, record.place("name"))
                unique = self.fresh(f"{title}_{local}") if local in shared else local
                automaton.own[local] = self.declare(record, unique, automaton.frame)
                automaton.bound[local] = automaton.own[local].read
                if local not in shared and local not in self.initial:
                    self.scope.values[local] = automaton.bound[local]
            if len(automaton.locations) > 1:
                automaton.location = automaton.location_variable(self.fresh(f"{title}_location"))
                self.variables.append(automaton.location)
                self.scope.ranges.declare(automaton.location)
            automata.append(automaton)
        return automata

    def set_transients(self, automata: list[Automaton]) -> list[Requirement]:
        """Make each transient variable a formula over the locations that set it."""
        values, requirements = values_in_locations(automata, self.initial)
        self.scope.values |= {name: values[name] for name in self.globals if name in values}
        for automaton in automata:
            own = automaton.own.items()
            automaton.bound |= {local: values[s.name] for local, s in own if s.name in values}
        return requirements

    def fix_start(self, automata: list[Automaton]) -> None:
        holders = [(self.top, self.scope.top), *((a.record, a.frame) for a in automata)]
        nodes = [(n, frame) for h, frame in holders if (n := wrapped(h, "restrict-initial"))]
        condition = expr.all_of(
            self.scope.typed(n, "bool", "restrict-initial", f) for n, f in nodes
        )
        if self.free or condition is not expr.TRUE:
            at = nodes[0][0] if nodes else self.top.node("variables")
            self.variables = single_start(self.scope, self.variables, self.free, condition, at)

"""JANI's automata as commands, and its synchronisation vectors as actions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from typing import NamedTuple

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.formats.jani.document import Record
from jaxrare.formats.jani.expressions import expression, functions_of, wrapped
from jaxrare.formats.network import Action, Branch, Command, Network
from jaxrare.formats.scope import Frame, Scope
from jaxrare.model import expr
from jaxrare.model.expr import Expr, Kind
from jaxrare.model.model import Variable

_KEYS = ("name", "variables", "restrict-initial", "locations", "initial-locations", "edges")


class Slot(NamedTuple):
    """What an assignment can set, under the name that it has in the model."""

    name: str
    kind: Kind
    read: Expr


class Edge(NamedTuple):
    command: Command
    immediate: bool
    indexed: bool  # its assignments come in stages


class Automaton:
    """One element of the system."""

    def __init__(
        self, scope: Scope, title: str, record: Record, element: Record, shared: Mapping[str, Slot]
    ) -> None:
        self.scope, self.title, self.element, self.shared = scope, title, element, shared
        self.record = record.only(*_KEYS, "functions")
        self.own: dict[str, Slot] = {}
        self.frame = Frame(functions=functions_of(record))
        self.bound: dict[str, Expr] = {}
        self.frame.bound = self.bound
        self.location: Variable | None = None
        self.locations: dict[str, int] = {}
        for number, place in enumerate(record.each("locations", Record, required=True)):
            if "time-progress" in place:
                raise UnsupportedError(
                    "time-progress is not supported", place.place("time-progress")
                )
            name = place.only("name", "transient-values").need("name", str)
            if self.locations.setdefault(name, number) != number:
                cause = f"the location '{name}' is declared twice"
                raise InvalidInputError(cause, place.place("name"))
        first, *others = record.each("initial-locations", str, required=True)
        if others:
            cause = f"'{title}' has several initial locations, and jaxrare needs one start state"
            raise UnsupportedError(cause, record.place("initial-locations"))
        self.start = self.locations[
            record.known("initial-locations", first, "location", self.locations)
        ]

    def location_variable(self, name: str) -> Variable:
        place = self.record.place("name")
        return Variable(name, 0, len(self.locations) - 1, self.start, place=place)

    def at(self, number: int) -> Expr:
        return self.location.read == number if self.location else expr.TRUE

    def number_of(self, record: Record) -> int:
        name = record.need("location", str)
        return self.locations[record.known("location", name, "location", self.locations)]

    def slot(self, record: Record) -> Slot:
        if isinstance(record.get("ref"), Record):
            raise UnsupportedError("arrays and datatypes are not supported", record.place("ref"))
        name = record.need("ref", str)
        if name not in self.own and name not in self.shared:
            record.known("ref", name, "variable", [*self.own, *self.shared])
        return self.own.get(name) or self.shared[name]

    def value(self, record: Record, slot: Slot, frame: Frame) -> Expr:
        role = f"the new value of '{record['ref']}'"
        return self.scope.typed(expression(record, "value"), slot.kind, role, frame)

    def transient_values(
        self, transient: Container[str]
    ) -> Iterator[tuple[Slot, Expr, Expr, Record]]:
        """Each value that a location gives: to what, where, the value, and its source."""
        for number, place in enumerate(self.record["locations"]):
            given = set()
            for record in place.each("transient-values", Record):
                slot = self.slot(record.only("ref", "value"))
                if slot.name not in transient or slot.name in given:
                    fault = "is set twice" if slot.name in given else "is not transient"
                    raise InvalidInputError(f"'{record['ref']}' {fault}", record.place("ref"))
                given.add(slot.name)
                yield slot, self.at(number), self.value(record, slot, self.frame), record

    def edges(
        self, type_: str, actions: set[str], network: Network
    ) -> dict[str | None, list[Edge]]:
        """The edges by action."""
        found: defaultdict[str | None, list[Edge]] = defaultdict(list)
        for record in self.record.each("edges", Record):
            if "priority" in record:
                raise UnsupportedError(
                    "edge priorities are not supported", record.place("priority")
                )
            record.only("location", "action", "rate", "guard", "destinations", "assignments")
            action = record.need("action", str, None)
            if action is not None:
                record.known("action", action, "action", actions)
            found[action].append(self.edge(record, type_, network))
        return dict(found)

    def edge(self, record: Record, type_: str, network: Network) -> Edge:
        source, timed = self.number_of(record), "rate" in record
        if type_ == "dtmc" and timed:
            cause = "weights on the edges of a dtmc ('rate') are not supported"
            raise UnsupportedError(cause, record.place("rate"))
        if type_ == "ctmc" and not timed:
            raise InvalidInputError("an edge of a ctmc must have a rate", record.place())
        guard = self.at(source) & self.part(record, "guard", "bool", expr.TRUE)
        shared = record.each("assignments", Record)  # Storm writes rewards here
        for assignment in shared:
            if self.slot(assignment).read.stateful:
                cause = "an edge's own assignments may set only transient variables"
                raise InvalidInputError(cause, assignment.place("ref"))
        branches, indexed = [], False
        for end in record.each("destinations", Record, required=True):
            end.only("location", "probability", "assignments")
            stages: defaultdict[int, list[Record]] = defaultdict(list)
            for assignment in [*shared, *end.each("assignments", Record)]:
                stages[assignment.only("ref", "value", "index").need("index", int, 0)].append(
                    assignment
                )
            indexed |= any(stages)
            updates, target = self.updates(stages), self.number_of(end)
            if self.location and target != source:
                updates[self.location.name] = expr.const(target)
            self.scope.spend(1 + len(updates), end.node())
            branches.append(Branch(self.part(end, "probability", "real", expr.ONE), updates))
        command = network.distribution(Command(self.title, guard, branches, record.place()))
        rate = self.part(record, "rate", "real", expr.ONE)
        branches = [Branch(rate * branch.weight, branch.updates) for branch in command.branches]
        return Edge(command._replace(branches=branches), type_ == "ma" and not timed, indexed)

    def part(self, record: Record, key: str, kind: Kind, default: Expr) -> Expr:
        node = wrapped(record, key)
        return self.scope.typed(node, kind, f"a {key}", self.frame) if node else default

    def updates(self, stages: Mapping[int, list[Record]]) -> dict[str, Expr]:
        """Assignments of one index happen at once, and see what lower indices have set."""
        updates: dict[str, Expr] = {}
        frame, written = self.frame, dict[str, Expr]()
        for index in sorted(stages):
            if written:
                frame = Frame(bound={**self.bound, **written}, functions=self.frame.functions)
            stage: dict[str, Expr] = {}
            for record in stages[index]:
                slot = self.slot(record)
                if record["ref"] in stage:
                    cause = f"'{record['ref']}' is set twice at once"
                    raise InvalidInputError(cause, record.place("ref"))
                stage[record["ref"]] = self.value(record, slot, frame)
                updates[slot.name] = expr.as_number(stage[record["ref"]])
            written |= stage
        return updates


def actions_of(
    top: Record, automata: list[Automaton], network: Network
) -> tuple[list[Action], list[str]]:
    """The system's actions, and a description of the edges that no vector lets fire."""
    names = {record.only("name").need("name", str) for record in top.each("actions", Record)}
    edges = [automaton.edges(top["type"], names, network) for automaton in automata]
    open_to = [
        {
            a.element.known("input-enable", n, "action", names)
            for n in a.element.each("input-enable", str)
        }
        for a in automata
    ]
    actions, reached = [], set()
    for sync in top["system"].each("syncs", Record):
        vector = sync.only("synchronise", "result").need("synchronise", list)
        if len(vector) != len(automata) or not all(isinstance(n, str | None) for n in vector):
            cause = f"a vector needs an action or null for each of the {len(automata)} elements"
            raise InvalidInputError(cause, sync.place("synchronise"))
        taking_part = [(k, n) for k, n in enumerate(vector) if n is not None]
        if not taking_part:
            raise InvalidInputError("this vector has no action", sync.place("synchronise"))
        parties = [
            edges[k].get(sync.known("synchronise", n, "action", names), []) for k, n in taking_part
        ]
        automata[0].scope.spend(sum(map(len, parties)), sync.node())
        reached.update(taking_part)
        name = sync.need("result", str, "τ")
        name = taking_part[0][1] if name == "τ" else name
        if len(parties) == 1 and taking_part[0][1] not in open_to[taking_part[0][0]]:
            actions += [Action(name, [[edge.command]], edge.immediate) for edge in parties[0]]
            continue
        timing = {edge.immediate for party in parties for edge in party}
        if len(timing) > 1:
            cause = "synchronising an edge that has a rate with one that has none is not supported"
            raise UnsupportedError(cause, sync.place())
        for edge in (edge for party in parties for edge in party if edge.indexed):
            cause = "assignments with an index are not supported on synchronising edges"
            raise UnsupportedError(cause, edge.command.place)
        commands = [[edge.command for edge in party] for party in parties]
        for (k, action), party in zip(taking_part, commands, strict=True):
            if action in open_to[k]:
                blocked = ~expr.any_of(command.guard for command in party)
                stay = [Branch(expr.ONE, {})]
                party.append(Command(automata[k].title, blocked, stay, automata[k].element.place()))
        actions.append(Action(name, commands, any(timing) if timing else top["type"] == "ma"))
    # A lone automaton with no `syncs` is not composed with anything, so nothing blocks it.
    free, idle = "syncs" not in top["system"] and len(automata) == 1, []
    for k, automaton in enumerate(automata):
        for label, group in edges[k].items():
            if label is None or free:
                actions += [Action(label or "", [[e.command]], e.immediate) for e in group]
            elif (k, label) not in reached:
                idle.append(f"action {label} of {automaton.title}, which is in no vector")
    if idle and not reached:
        cause = "the system has no syncs, so no edge with an action can fire"
        if not actions:
            hint = 'Add a vector for each action, as in {"synchronise": ["fail", null]}.'
            raise InvalidInputError(cause, top.place("system"), hint)
        network.assumptions.append(f"As JANI has it, {cause}.")
    return actions, idle

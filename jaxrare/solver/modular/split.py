"""Splits a model into modules that run independently, and finds those of one kind.

A calendar ties nothing together: it is the same on every path, so each module gets its own copy.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event, Model
from jaxrare.solver.modular.kinds import Kind, declined
from jaxrare.solver.modular.untying import untied
from jaxrare.structure import calendars
from jaxrare.structure.cones import Cones
from jaxrare.structure.parts import clusters
from jaxrare.structure.work import Meter

_MOST_VARIABLES = 100  # of a module


class Module(NamedTuple):
    """Some variables that run by themselves.

    Attributes:
        rows: The row of each variable in the states of `kind`, its calendar's included.
        numbers: What sets it apart from others of its kind: a factor of each event's rate, and
            then the arguments of its laws.
        fixed: The trees that its kind holds by value.
    """

    kind: Kind
    rows: dict[str, int]
    numbers: list[Expr]
    fixed: list[Expr]


class Split:
    """The modules on which a condition depends.

    Attributes:
        parts: The variables of each, without those of its calendar.
        ticks, dates: The numbers of the events of all calendars, and their variables.
    """

    def __init__(self, model: Model, down: Expr, max_states: int, meter: Meter) -> None:
        read = expr.variables_of(down)
        cones = Cones(untied(model, read))
        self.model = model = cones.restrict(cones.closure(read))
        self.arithmetic = Arithmetic(model.parameters)
        self._max_states, self._meter = max_states, meter
        self._writers = Cones(model).writers
        self.ticks, self.dates = calendars.find(model, meter)
        self._requirements = defaultdict(list)
        for requirement in model.requirements:
            for name in expr.variables_of(requirement.holds):
                self._requirements[name].append(requirement)
        names = [variable.name for variable in model.variables]
        found = clusters([*([name] for name in names), *self._ties()])
        parts = ([names[k] for k in cluster if k < len(names)] for cluster in found)
        self.parts = [part for part in parts if not read.isdisjoint(part)]
        self._shapes: dict[object, int] = {}
        self._kinds: dict[object, Kind] = {}
        self._tables: dict[tuple[Kind, int], np.ndarray] = {}

    def _ties(self) -> Iterator[set[str]]:
        """Sets of variables that are in one module. A tree that events share is read once."""
        units = [[requirement.holds] for requirement in self.model.requirements]
        for number, event in enumerate(self.model.events):
            writes = [[expr.var(name), new] for name, new in event.updates.items()]
            if number in self.ticks:
                units += writes
            elif writes:
                units.append([*calendars.timing_trees(event), *itertools.chain(*writes)])
        one: dict[Expr, str] = {}  # a variable that a node reads, other than a calendar's
        for count, node in enumerate(expr.walk(itertools.chain(*units))):
            if not count % 1024:
                self._meter.expect(0)
            if node.op == "var" and node.value not in self.dates:
                one[node] = node.value
            elif tie := [one[arg] for arg in node.args if arg in one]:
                one[node] = tie[0]
                if tie.count(tie[0]) < len(tie):
                    yield set(tie)
        ties = ({one[tree] for tree in trees if tree in one} for trees in units)
        yield from (tie for tie in ties if len(tie) > 1)

    def _factor(self, rate: Expr) -> tuple[Expr, Expr]:
        """A rate as a positive number, times the rest."""
        number, rest = rate, expr.ONE
        if rate.stateful:
            factors = rate.args if rate.op == "mul" else [rate]
            number, rest = (
                some[0] if len(some) == 1 else expr.multiply(*some)
                for some in ([f for f in factors if f.stateful == kept] for kept in (False, True))
            )
        return (number, rest) if 0 < self.value(number) < math.inf else (expr.ONE, rate)

    def value(self, number: Expr) -> float:
        if number.op == "param":
            return self.model.parameters[number.value]
        return float(self.arithmetic.constant(number))

    def _shape(self, trees: Sequence[Expr], rows: dict[str, int]) -> list[int]:
        """A number for each tree, the same for trees that do the same to the same rows."""
        shapes = self._shapes
        found: dict[Expr, int] = {}
        for node in expr.walk(trees):
            key: object = node
            if node.op == "var":
                key = "var", rows[node.value]
            elif node.stateful:
                key = node.op, node.value, *map(found.__getitem__, node.args)
            elif node.op != "const":
                key = node.kind, self.arithmetic.exact(node)
            found[node] = shapes.setdefault(key, len(shapes))
        return [found[tree] for tree in trees]

    def writers(self, names: Iterable[str]) -> list[int]:
        """The numbers in the whole model of the events of a module with these variables."""
        return sorted({k for name in names for k in self._writers[name]})

    def _events(self, names: set[str]) -> Iterator[tuple[int, Event]]:
        for k in self.writers(names):
            event = self.model.events[k]
            if k in self.ticks:
                updates = {name: new for name, new in event.updates.items() if name in names}
                event = dataclasses.replace(event, updates=updates)
            yield k, event

    def module(self, part: Iterable[str], stop: Expr = expr.FALSE) -> Module:
        """The module of some parts, which stands still once `stop` holds."""
        self._meter.expect(0)
        model, names, size = self.model, set(part), 0
        while size < (size := len(names)) <= _MOST_VARIABLES and self.dates:
            names.update(
                *(calendars.reads(event, event.updates) for _, event in self._events(names))
            )
        if size > _MOST_VARIABLES:
            raise declined(f"more than {_MOST_VARIABLES} of its variables depend on each other")
        variables = [model.variables[row] for row in sorted(map(model.rows.__getitem__, names))]
        rows = {variable.name: row for row, variable in enumerate(variables)}
        near = dict.fromkeys(r for name in rows for r in self._requirements.get(name, ()))
        requirements = [r for r in near if expr.variables_of(r.holds) <= names]
        key: list[object] = [(v.low, v.high, v.start, v.name in self.dates) for v in variables]
        fixed, numbers, events = [stop, *(r.holds for r in requirements)], [], []
        arguments: list[Expr] = []
        for k, event in self._events(names):
            tick, clock = k in self.ticks, event.clock
            factor, rate = (expr.ONE, event.rate) if tick else self._factor(event.rate)
            numbers.append(factor)
            events.append((event, rate, tick))
            fixed += [event.guard, rate, *event.updates.values()]
            key.append((tick, event.immediate, *map(rows.__getitem__, event.updates)))
            if clock:
                fixed.append(clock.keep)
                (fixed if tick else arguments).extend(clock.arguments.values())
                key.append((clock.law, *clock.arguments))
        if (whole := (*key, *self._shape(fixed, rows))) not in self._kinds:
            alone = Model(
                variables=tuple(variables),
                events=tuple(dataclasses.replace(event, rate=rate) for event, rate, _ in events),
                parameters=model.parameters,
                requirements=tuple(requirements),
            )
            ticks, dates = [tick for *_, tick in events], names & self.dates
            self._kinds[whole] = Kind(alone, ticks, dates, stop, self._max_states, self._meter)
        return Module(self._kinds[whole], rows, numbers + arguments, fixed)

    def table(self, module: Module, tree: Expr) -> np.ndarray:
        """An expression in each state of the one module that it reads."""
        key = module.kind, self._shape([tree], module.rows)[0]
        if key not in self._tables:
            self._tables[key] = module.kind.evaluate(tree, module.rows)
        return self._tables[key]

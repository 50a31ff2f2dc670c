"""Finds bad rates, updates out of range and broken requirements, however rare the path to them."""

from __future__ import annotations

import functools
import math
import sys
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from jaxrare.errors import InvalidInputError, TooLargeError
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event, Model, Requirement
from jaxrare.model.program import Program
from jaxrare.structure.abstraction import Abstraction
from jaxrare.structure.cones import Cones
from jaxrare.structure.directed_search import walk_towards
from jaxrare.structure.ranges import ALWAYS, Facts, Interval, Ranges, enabled
from jaxrare.structure.state_space import explore
from jaxrare.structure.work import Meter

_FEW_STATES = 20_000  # so many are always tried one by one
_LISTING = 3e7  # work, shared by the parts of the model that have more
_PROVING = 2e7
_SEARCHING = 8e7
_MOST_SEARCHES = 6
_LARGEST = sys.float_info.max
_ANY_DELAY = ("exponential", "weibull", "lognormal", "gamma", "erlang", "hyperexponential")


class _Doubt(NamedTuple):
    """A fault that intervals do not rule out: `owner` is at fault where `fault` holds."""

    owner: Event | Requirement
    fault: Expr


@functools.lru_cache(maxsize=2)
def check_model(model: Model) -> tuple[Event | Requirement, ...]:
    """Prove that no reachable state has a fault, or find one that has.

    Returns:
        The events and requirements that were neither proved sound nor found at fault.

    Raises:
        InvalidInputError: A reachable state has a negative or infinite rate, an update out of
            range, or a broken requirement.
    """
    abstraction = Abstraction(model)
    ranges, cones = abstraction.ranges, Cones(model, held_up=False)
    doubts = [_Doubt(e, fault) for e in model.events for fault in _faults(e, model, ranges)]
    doubts += [_Doubt(r, ~r.holds) for r in model.requirements if ranges.of(r.holds) != ALWAYS]
    parts: defaultdict[frozenset[str], list[_Doubt]] = defaultdict(list)
    closure, sound = functools.cache(cones.closure), set()
    for doubt in doubts:
        if _possible(doubt.fault, ranges):
            written = doubt.owner.updates if isinstance(doubt.owner, Event) else ()
            parts[closure(expr.variables_of(doubt.fault).union(written))].append(doubt)

    chain = functools.cache(lambda names: Chain(cones.restrict(names)))
    large = {names for names in parts if _volume(names, ranges) > _FEW_STATES}
    proving, searches = Meter(_PROVING), []
    for names, part in parts.items():
        form = _form(cones.restrict(names)) if len(parts) > 1 else None
        meter = Meter(_LISTING / len(large) if names in large else None)
        if form in sound or _visit(chain(names), [], meter):
            sound.add(form)
            continue
        if left := [d for d in part if not abstraction.unreachable(d.fault, proving)]:
            searches.append((names, left))
    if len(searches) > _MOST_SEARCHES:
        searches = [
            (frozenset().union(*(n for n, _ in some)), [d for _, part in some for d in part])
            for some in (searches[k::_MOST_SEARCHES] for k in range(_MOST_SEARCHES))
        ]
    unsettled = []
    for names, part in searches:
        goals = [goal for doubt in part for goal in _goals(doubt)]
        if not _visit(chain(names), goals, Meter(_SEARCHING / len(searches) ** 0.5)):
            unsettled += [doubt.owner for doubt in part]
    return tuple(dict.fromkeys(unsettled))


def _form(model: Model) -> Hashable:
    """The same for two parts of a model that differ only in their variables' names."""
    trees = [tree for e in model.events for tree in (e.guard, e.rate, *e.updates.values())]
    trees += [requirement.holds for requirement in model.requirements]
    rows = {expr.var(name): expr.var(str(row)) for name, row in model.rows.items()}
    return (
        tuple((v.low, v.high, v.start, v.is_bool) for v in model.variables),
        tuple((e.immediate, *map(model.rows.__getitem__, e.updates)) for e in model.events),
        tuple(expr.substitute(trees, rows)),
    )


def _goals(doubt: _Doubt) -> Iterator[Expr]:
    """Where to look for a fault. A divisor of 0 says how near an infinite rate is."""
    yield doubt.fault
    if isinstance(event := doubt.owner, Event):
        for node in expr.walk([event.rate]):
            if node.op == "div" and node.args[1].stateful:
                yield event.guard & (node.args[1] == 0)


def _visit(chain: Chain, goals: list[Expr], meter: Meter) -> bool:
    """Visit states, towards the goals if there are any. Whether all were seen, and are sound."""
    try:
        if goals:
            for _ in walk_towards(chain, goals, meter):
                continue  # the chain raises its own error when it leaves that state
        else:
            explore(chain, meter=meter)
    except TooLargeError:
        return False
    except InvalidInputError:
        if any(e.clock and e.clock.law not in _ANY_DELAY for e in chain.model.events):
            return False  # such clocks forbid some orders of events, so the path may not be real
        raise
    return True


def _faults(event: Event, model: Model, ranges: Ranges) -> Iterator[Expr]:
    """Where the event is at fault, leaving out the faults that intervals exclude."""
    if not event.updates:
        return
    guarded, rate = _Assumption(ranges, event.guard), event.rate
    if not guarded.confines(rate, (0.0, math.inf)):
        yield event.guard & (rate < 0)
    if not guarded.confines(rate, (-_LARGEST, _LARGEST)):
        yield event.guard & ((rate != rate) | (rate > _LARGEST))
    for name, update in event.updates.items():
        variable = model.variables[model.rows[name]]
        low = -math.inf if variable.low is None else variable.low
        high = math.inf if variable.high is None else variable.high
        if not guarded.confines(update, (low, high)):
            firing = _Assumption(ranges, enabled(event))
            if not firing.confines(update, (low, math.inf)):
                yield firing.condition & (update < low)
            if not firing.confines(update, (-math.inf, high)):
                yield firing.condition & (update > high)


class _Assumption:
    """A condition, whose consequences are worked out only if they are needed."""

    def __init__(self, ranges: Ranges, condition: Expr) -> None:
        self.ranges, self.condition = ranges, condition

    @functools.cached_property
    def facts(self) -> Facts | None:
        return self.ranges.assume(self.condition)

    def confines(self, tree: Expr, allowed: Interval) -> bool:
        low, high = self.ranges.of(tree)
        if allowed[0] <= low and high <= allowed[1]:
            return True
        if self.facts is None:
            return True
        low, high = self.ranges.of(tree, self.facts)
        return allowed[0] <= low and high <= allowed[1]


def _volume(names: frozenset[str], ranges: Ranges) -> int:
    return math.prod(int(high - low) + 1 for low, high in map(ranges.declared.__getitem__, names))


def _possible(condition: Expr, ranges: Ranges) -> bool:
    """Whether a condition may hold in some state, reachable or not."""
    if ranges.assume(condition) is None:
        return False
    names = expr.variables_of(condition)
    if (count := _volume(names, ranges)) > _FEW_STATES:
        return True
    bounds = [ranges.declared[name] for name in names]
    states = np.zeros((len(names), count), np.int32)
    number = np.arange(count)
    for row, (low, high) in enumerate(bounds):
        number, place = np.divmod(number, int(high - low) + 1)
        states[row] = place + low
    rows = {name: row for row, name in enumerate(names)}
    return bool(Program([condition], rows, ranges.parameters, "bool")(states).any())

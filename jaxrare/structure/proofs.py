"""Answers that follow from a model's structure, whatever its size: 0, 1, infinity."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxrare.errors import InvalidInputError, TooLargeError
from jaxrare.model import expr
from jaxrare.model.chain import Chain, increment
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask, Query
from jaxrare.model.model import Event, Model
from jaxrare.structure.abstraction import Abstraction, alternatives
from jaxrare.structure.directed_search import walk_towards
from jaxrare.structure.graphs import reachable
from jaxrare.structure.ranges import ALWAYS, NEVER, Facts, nonzero
from jaxrare.structure.state_space import Costs, explore
from jaxrare.structure.work import Meter

_FEW_STATES = 3000
_WALKERS = 64
_LARGE = 300  # nodes of a term; following its variables exactly would cost much, and seldom succeed
_WALKING = 3e7  # work
_PROVING = 2e8
_TRAPPING = 3e7


def prove(model: Model, query: Query) -> float | None:
    """The answer to a query where it can be proved at little cost, and otherwise None."""
    try:
        value = _Prover(query.model or model, query).value()
    except InvalidInputError:  # `check_model` and the methods report a faulty model
        return None
    if value is None:
        return None
    return query.offset + query.scale * value if query.scale else query.offset


class _Prover:
    def __init__(self, model: Model, query: Query) -> None:
        self.model, self.query = model, query
        self.abstraction = Abstraction(model)
        self.ranges, self.cones = self.abstraction.ranges, self.abstraction.cones
        self.start: Facts = {expr.var(v.name): (v.start, v.start) for v in model.variables}
        self.chain = functools.cache(lambda names: Chain(self.cones.restrict(names)))

    def value(self) -> float | None:
        query = self.query
        if query.ask in (Ask.REACH, Ask.GAMMA):
            return self._chance()
        if query.ask is Ask.TOTAL:
            if self._at_start(query.target):
                return 0.0
            return math.inf if self._may_miss(query.target) else None
        if query.time == 0 and self._time_passes_at_start():
            return 0.0 if query.ask is Ask.CUMULATIVE else self._reward_at_start()
        if query.ask is Ask.LONG_RUN and (limit := self._final_reward()) is not None:
            return limit
        if query.frequency and query.down is not None and _is_large(query.reward):
            return 0.0 if self._unreachable(query.down) else None
        return 0.0 if self._unreachable(nonzero(query.reward)) else None

    def _chance(self) -> float | None:
        query = self.query
        if query.earliest == 0 and self._at_start(query.target):
            return 1.0
        if self._at_start(query.avoid) or (query.time == 0 and self._time_passes_at_start()):
            return 0.0
        if self._unreachable(query.target):
            return 0.0
        if query.time is not None or query.avoid is not expr.FALSE or query.earliest:
            return None
        if query.ask is Ask.GAMMA and self._first_jump_meets(query.target):
            return 1.0
        if query.ask is Ask.GAMMA and not self._never_returns():
            return None
        return 1.0 if self._certain(query.target) else None

    def _evaluate(self, tree: Expr) -> float:
        """The value in the start state."""
        low, high = self.ranges.of(tree, self.start)
        if low == high and tree.kind == "bool":
            return low
        chain = Chain(
            Model(variables=self.model.variables, events=(), parameters=self.model.parameters)
        )
        return float(chain.program([expr.as_number(tree)], "real")(chain.start[:, None])[0, 0])

    def _at_start(self, condition: Expr) -> bool:
        return bool(self._evaluate(condition))

    def _reward_at_start(self) -> float | None:
        reward = self._evaluate(self.query.reward)
        return reward if 0 <= reward < math.inf else None

    def _time_passes_at_start(self) -> bool:
        clocks = (event.clock for event in self.model.events if event.clock)
        instant = any(all(self.ranges.of(a) == NEVER for a in c.arguments.values()) for c in clocks)
        return not instant and not self._at_start(self.model.vanishing)

    def _parts(self, condition: Expr) -> Iterator[tuple[Expr, frozenset[str]]]:
        """A few conditions that imply `condition`, each with the variables that it depends on."""
        for term in itertools.islice(alternatives(condition), 2):
            names = self.cones.closure(expr.variables_of(term))
            whole = len(names) == len(self.model.variables)
            yield condition if whole else term, names
            if whole:
                return

    def _unreachable(self, condition: Expr) -> bool:
        # Finding a path is far cheaper than failing to prove that there is none.
        if self._at_start(condition):
            return False
        large = (term for term in alternatives(condition) if _is_large(term))
        if not all(self.abstraction.out_of_range(term, _PROVING) for term in large):
            return False
        for term, names in self._parts(condition):
            with contextlib.suppress(TooLargeError):
                for _ in walk_towards(self.chain(names), [term], Meter(_WALKING)):
                    return False
                if term is condition:
                    return True
        return self.abstraction.unreachable(condition, Meter(_PROVING))

    def _certain(self, target: Expr) -> bool:
        """Whether almost every path reaches the target."""
        if self.model.has_clocks:
            return False
        for term, names in self._parts(target):
            if math.prod(self._span(name) for name in names) <= _FEW_STATES:
                space = explore(self.chain(names), stop=term)
                if reachable(space.target, space.source, space.stopped).all():
                    return True
        return self._ending is not None and self.ranges.assume(self._ending & ~target) is None

    def _span(self, name: str) -> int:
        low, high = self.ranges.declared[name]
        return int(high - low) + 1

    def _may_miss(self, target: Expr) -> bool:
        """Whether some path is proved to leave the target out of reach."""
        if self.model.has_clocks:
            return self._unreachable(target)
        if self._certain(target):
            return False
        chain = self.chain(self.cones.closure(expr.variables_of(target)))
        reached, states = False, chain.start[:, None]
        for hit, stuck, states in _walk(chain, target):  # noqa: B007
            if stuck:
                return True
            reached |= hit
        if not reached and self._unreachable(target):
            return True
        meter, names = Meter(_TRAPPING), [variable.name for variable in chain.model.variables]
        for state in states.T[:3]:
            start = self.abstraction.start | dict(zip(names, state.tolist(), strict=True))
            if self.abstraction.unreachable(target, meter, start):
                return True
        with contextlib.suppress(TooLargeError):
            space = explore(chain, stop=target, meter=Meter(_TRAPPING / 3))
            return not reachable(space.target, space.source, space.stopped).all()
        return False

    def _final_reward(self) -> float | None:
        """The reward per unit of time, if that is the same in all states visited for ever."""
        reward, vanishing = self.query.reward, self.model.vanishing
        if self.model.has_clocks or self._ending is None:
            return None
        if vanishing is not expr.FALSE:
            instant, reward = (
                expr.substitute([reward], {vanishing: truth})[0] for truth in (True, False)
            )
            if self.ranges.of(instant) != NEVER:
                return None
        if (facts := self.ranges.assume(self._ending)) is None:
            return None
        low, high = self.ranges.of(reward, facts)
        return float(low) if low == high >= 0 else None

    def _first_jump_meets(self, target: Expr) -> bool:
        """Whether the start state is left, and every way out of it enters the target."""
        if self.model.has_clocks or self._at_start(self.model.vanishing):
            return False
        leaves = False
        for event in self.model.events:
            if self._at_start(self.abstraction.enabled(event)):
                after = {
                    expr.var(n): self.ranges.of(u, self.start) for n, u in event.updates.items()
                }
                if self.ranges.of(target, self.start | after) == ALWAYS:
                    leaves = True
                elif self.start | after != self.start:
                    return False
        return leaves

    def _never_returns(self) -> bool:
        """Whether every jump out of the start state is one that cannot be undone."""
        once = set(self._one_way(self.model.events))
        return bool(once) and not any(
            self._at_start(self.abstraction.enabled(event))
            for event in self.model.events
            if event.updates and event not in once
        )

    @functools.cached_property
    def _ending(self) -> Expr | None:
        """A condition that holds in every tangible state that is visited for ever.

        Once the events that fire finitely often are over, more variables may move one way only.
        """
        if any(v.low is None or v.high is None for v in self.model.variables):
            return None
        events, over = self.model.events, []
        while once := set(self._one_way(events)):
            over += [event for event in events if event in once]
            events = tuple(event for event in events if event not in once)
        if not over:
            return None
        stopped = (*over, *(event for event in events if event.immediate))
        return expr.all_of(~self.abstraction.enabled(event) for event in stopped)

    def _one_way(self, events: tuple[Event, ...]) -> Iterator[Event]:
        """The events that always move some variable in a direction that no event reverses."""
        among = set(events)
        for name, numbers in self.cones.writers.items():
            falls = rises = False
            strict = []
            for event in (self.model.events[k] for k in numbers):
                if event in among and (change := self._change(event, name)):
                    falls, rises = falls or change[0] < 0, rises or change[1] > 0
                    if falls and rises:
                        break
                    if change[0] > 0 or change[1] < 0:
                        strict.append(event)
            else:
                yield from strict

    def _change(self, event: Event, name: str) -> tuple[float, float] | None:
        """Bounds on what an event adds to a variable, or None if it never fires."""
        if NEVER in (self.ranges.of(event.guard), self.ranges.of(event.rate)):
            return None
        if (step := increment(name, event.updates[name])) is not None:
            return step, step
        facts = self.ranges.assume(self.abstraction.enabled(event))
        return None if facts is None else self.ranges.change(name, event.updates[name], facts)


def _is_large(term: Expr) -> bool:
    seen = set(pending := [term])
    for node in pending:
        pending += (new := {arg for arg in node.args if arg.stateful} - seen)
        seen |= new
        if len(seen) > _LARGE:
            return True
    return False


def _walk(chain: Chain, target: Expr) -> Iterator[tuple[bool, bool, np.ndarray]]:
    """Walk with all enabled events equally likely, until the target or the end of the work.

    Yields:
        After each step: whether a walker has just met the target, whether one is in a deadlock,
        and the states of those that go on.
    """
    meets, random = chain.program([target], "bool"), np.random.default_rng(0)
    states = np.repeat(chain.start[:, None], _WALKERS, axis=1)
    costs, spent = Costs(chain), 0.0
    for step in itertools.count():
        if step > 8 and spent > _WALKING:
            return
        spent += costs.call + _WALKERS * costs.state
        able = chain.rates(states) > 0
        moving = able.any(axis=0)
        states, able = states[:, moving], able[:, moving]
        if moving.any():
            events = (able * (1 + random.random(able.shape))).argmax(axis=0)
            states, spent = chain.successors(states, events), spent + costs.jumps(events)
        hit = meets(states)[0]
        states = states[:, ~hit]
        yield bool(hit.any()), not moving.all(), states
        if not states.shape[1]:
            return

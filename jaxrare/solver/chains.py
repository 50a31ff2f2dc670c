"""Answers a query by listing the states that it depends on."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask, Query
from jaxrare.model.model import Model
from jaxrare.solver import elimination
from jaxrare.solver.bounds import Bounds
from jaxrare.solver.counting import counted
from jaxrare.solver.flow import EPSILON, TINY, Flow
from jaxrare.solver.linear import expected_gain, expected_time
from jaxrare.solver.lumping import lumped
from jaxrare.solver.size import has_more_states
from jaxrare.solver.space import Space, explore, flow_of, flux, require_time_to_pass
from jaxrare.solver.transient import transient
from jaxrare.structure.cones import Cones
from jaxrare.structure.graphs import bottom_components, reachable
from jaxrare.structure.state_space import too_many_states
from jaxrare.structure.work import SIMULATE, Meter

REACHED = -1  # the target of a jump into the first sink
_CHEAPEST_STATE = 100  # work


class Answer(NamedTuple):
    """What a route found, and the number of states behind it.

    Attributes:
        complement: The answer is -scale times what was found: the other side of a difference.
    """

    bounds: Bounds
    complement: bool
    states: int


def by_chain(model: Model, query: Query, max_states: int, meter: Meter) -> Answer:
    """Solve a model without clocks. States at which the query ends do not count."""
    meter.expect(0)
    if query.ask is not Ask.GAMMA:  # a return to the start is a matter of every variable
        cones = Cones(model)
        read = expr.variables_of(query.target, query.avoid, query.reward)
        model, query = lumped(cones.restrict(cones.closure(read)), query, meter)
        model, query = counted(model, query, max_states, meter)
    task = _Task(Chain(model), query, max_states, meter)
    return Answer(task.answer(), task.complement, task.states)


def markov_model(model: Model, query: Query) -> Model:
    """The model that a query asks, which must have no clocks."""
    model = query.model or model
    if model.has_clocks:
        raise UnsupportedError(
            "the numerical solver needs exponential delays, and this model has others",
            next(event.place for event in model.events if event.clock),
            SIMULATE,
        )
    return model


def holds_at_start(chain: Chain, condition: Expr) -> bool:
    return bool(chain.program([condition], "bool")(chain.start[:, None])[0, 0])


@dataclasses.dataclass
class _Task:
    """One query being solved."""

    chain: Chain
    query: Query
    max_states: int
    meter: Meter
    states: int = 1
    complement: bool = False

    def answer(self) -> Bounds:
        query = self.query
        if query.ask in (Ask.REACH, Ask.GAMMA):
            self.complement = query.scale != 0 and query.offset == -query.scale
            value, low, high = self._window() if query.earliest > 0 else self._reach()
            return Bounds(value, min(low, 1.0), min(high, 1.0))
        if query.ask is Ask.TOTAL:
            return self._total()
        space = self._explore()
        reward = self._smaller_side(space, self._reward(space))
        if query.ask is Ask.LONG_RUN:
            return self._long_run(space, reward)
        timed = _Timed(flow_of(space), space.pace, self.meter)
        assert query.time is not None
        if query.ask is Ask.CUMULATIVE:
            return timed.accumulated(reward, query.time).at(0)
        return timed.final(timed.tangible_rate(reward), query.time).at(0)

    def _explore(self, *sinks: Expr) -> Space:
        most = int(min(self.max_states, self.meter.left / _CHEAPEST_STATE))
        if has_more_states(self.chain, expr.any_of(sinks), most):
            self.meter.expect((most + 1) * _CHEAPEST_STATE)
            raise too_many_states(self.max_states)
        space = explore(self.chain, sinks=sinks, max_states=self.max_states, meter=self.meter)
        require_time_to_pass(space)
        self.states = space.size
        return space

    def _reward(self, space: Space) -> np.ndarray:
        reward = space.evaluate(self.query.reward)
        if len(bad := np.flatnonzero(~((reward >= 0) & (reward < np.inf)))):
            raise InvalidInputError(
                f"the reward of {self.query.name} is {reward[bad[0]]:g} {space.describe(bad[0])}",
                hint="Rewards must be finite and not negative.",
            )
        return reward

    def _smaller_side(self, space: Space, reward: np.ndarray) -> np.ndarray:
        """For an answer of the form constant - reward, take the difference state by state."""
        query = self.query
        span = query.time if query.ask is Ask.CUMULATIVE else 1.0
        if query.scale < 0 < query.offset and span:
            most = query.offset / -query.scale / span
            rest = most * space.pace - reward
            rest[np.abs(rest) <= 4 * EPSILON * reward] = 0.0
            if (rest >= 0).all():
                self.complement = True
                return rest
        return reward

    def _from_start(self, flow: Flow, gain: np.ndarray) -> Bounds:
        if not gain.any():
            return Bounds.exactly(0.0)
        values, error = expected_gain(flow, gain[:, None], self.meter)
        return Bounds.exactly(values[0, 0]).widened(error, TINY)

    def _reach(self) -> Bounds:
        query = self.query
        for condition, hit in ((query.target, True), (query.avoid, False)):
            if holds_at_start(self.chain, condition):
                return Bounds.exactly(float(hit != self.complement))
        space = self._explore(query.target, query.avoid)
        leaving = (space.target < 0) | ((space.target == 0) & (query.ask is Ask.GAMMA))
        flow = flow_of(space, leaving)
        hits = flux(space, space.target == REACHED)
        misses = flux(space, leaving & (space.target != REACHED))
        if not hits.any():
            return Bounds.exactly(float(self.complement))
        if query.time is not None and query.ask is Ask.REACH:
            timed = _Timed(flow, space.pace, self.meter)
            return self._reach_by(timed, hits, misses, query.time).at(0)
        hopeful = reachable(flow.target, flow.source, hits > 0)
        lost = ~hopeful[flow.target]
        misses = (misses + np.bincount(flow.source[lost], flow.rate[lost], flow.size))[hopeful]
        if not misses.any():
            return Bounds.exactly(float(not self.complement))
        return self._from_start(flow.within(hopeful), misses if self.complement else hits[hopeful])

    def _reach_by(self, timed: _Timed, hits: np.ndarray, misses: np.ndarray, time: float) -> Bounds:
        if not self.complement:
            return timed.accumulated(hits, time)
        return timed.accumulated(misses, time).plus(timed.final(np.ones(timed.flow.size), time))

    def _window(self) -> Bounds:
        """Stay clear of `avoid` until the window opens, and then reach the target in it."""
        query = self.query
        if holds_at_start(self.chain, query.avoid):
            return Bounds.exactly(float(self.complement))
        space = self._explore(query.target & query.avoid, query.avoid)
        flow, there = flow_of(space), space.evaluate(query.target) > 0
        entering = (space.target >= 0) & there[np.maximum(space.target, 0)]
        hits = flux(space, entering | (space.target == REACHED))[~there]
        misses = flux(space, space.target < REACHED)[~there]
        inner = flow.within(~there)
        if query.time is not None:
            timed = _Timed(inner, space.pace[~there], self.meter, everywhere=True)
            later = self._reach_by(timed, hits, misses, query.time - query.earliest)
        else:
            hopeless = ~reachable(inner.target, inner.source, hits > 0)
            ends = inner._replace(leak=inner.leak + hopeless)
            gain = misses + hopeless if self.complement else hits
            values, error = expected_gain(ends, gain[:, None], self.meter)
            later = Bounds.exactly(values[:, 0]).widened(error)
        opening = Bounds(*np.full((3, space.size), float(not self.complement)))
        for whole, part in zip(opening, later, strict=True):
            whole[~there] = np.minimum(part, 1.0)
        timed = _Timed(flow, space.pace, self.meter)
        tangible = opening.at(space.pace > 0)
        result = timed.final(tangible.value, query.earliest).at(0)
        if (spread := tangible.spread()) < 1e-8:
            result = result.widened(spread, 1e30 * TINY * bool(tangible.high.any()))
        else:
            low, high = (timed.final(side, query.earliest).at(0) for side in tangible[1:])
            result = Bounds(result.value, low.low, high.high)
        if self.complement:
            result = result.plus(timed.accumulated(flow.leak, query.earliest).at(0))
        return result

    def _total(self) -> Bounds:
        if holds_at_start(self.chain, self.query.target):
            return Bounds.exactly(0.0)
        space = self._explore(self.query.target)
        flow, reward = flow_of(space), self._reward(space)
        if not reachable(flow.target, flow.source, flow.leak > 0).all():
            return Bounds.exactly(math.inf)
        return self._from_start(flow, reward)

    def _long_run(self, space: Space, reward: np.ndarray) -> Bounds:
        """Reward over time in a cycle of each closed class, weighted by its chance."""
        flow = flow_of(space)
        self.meter.spend(100 * len(flow.rate))
        label = bottom_components(flow.size, flow.source, flow.target)
        closed = label >= 0
        if not reward[closed].any():
            return Bounds.exactly(0.0)
        if (reward[closed] == space.pace[closed]).all():
            return Bounds.exactly(1.0)
        gain = np.column_stack([reward, space.pace])[closed]
        means, error = _cycle_means(flow.within(closed), label[closed], gain, self.meter)
        if len(means) == 1:
            return Bounds.exactly(means[0]).widened(error, TINY)
        enters = closed[flow.target]
        pay = flow.rate[enters] * means[label[flow.target[enters]]]
        entering = np.bincount(flow.source[enters], pay, flow.size)[~closed]
        return self._from_start(flow.within(~closed), entering).widened(error, TINY)


def _cycle_means(
    flow: Flow, label: np.ndarray, gain: np.ndarray, meter: Meter
) -> tuple[np.ndarray, float]:
    """In each closed class, the ratio of the two columns of `gain`, and the relative error."""

    def from_homes(homes: np.ndarray) -> tuple[np.ndarray, float]:
        back = homes[label[flow.target]] == flow.target
        leak = np.bincount(flow.source[back], flow.rate[back], flow.size) + (flow.total() == 0)
        cycle = Flow(flow.source[~back], flow.target[~back], flow.rate[~back], leak)
        values, error = expected_gain(cycle, gain, meter)
        ratio_error = 2 * error / (1 - error) if error < 1 else math.inf
        return values[homes, 0] / values[homes, 1], ratio_error

    homes = np.unique(label, return_index=True)[1]
    means, error = from_homes(homes)
    if error > 1e-7:  # cycles from there are too long: begin them in the busiest states instead
        total, start = flow.total(), np.zeros((flow.size, 1))
        start[homes] = 1.0
        tiring = flow._replace(leak=1e-9 * total + (total == 0))
        visits = np.nan_to_num(expected_time(tiring, start, meter, 1e-3)[0][:, 0] * total)
        order = np.argsort(-visits, kind="stable")
        again = from_homes(order[np.unique(label[order], return_index=True)[1]])
        if again[1] < error:
            return again
    return means, error


class _Timed:
    """Questions about time, on a flow whose vanishing states are eliminated first."""

    def __init__(
        self, flow: Flow, pace: np.ndarray, meter: Meter, everywhere: bool = False
    ) -> None:
        self.meter, self.size = meter, flow.size
        self.reduction = reduction = elimination.Reduction(flow)
        vanishing = pace == 0
        while vanishing.any():
            gone = elimination.independent(reduction.rest, vanishing)
            reduction.eliminate(gone, meter)
            vanishing = vanishing[~gone]
        self.flow = reduction.rest
        start = np.zeros((flow.size, 1))
        start[: None if everywhere else 1] = 1.0
        self.wanted = reduction.reduce(start, transposed=True)[-1][:, 0] > 0

    def tangible_rate(self, reward: np.ndarray) -> np.ndarray:
        """The reward per unit of time, counting what is earned in vanishing states on the way."""
        return self.reduction.reduce(reward[:, None])[-1][:, 0]

    def accumulated(self, reward: np.ndarray, time: float) -> Bounds:
        """From every state, the reward until `time`."""
        return self._solve(reward, self.tangible_rate(reward), time, True)

    def final(self, value: np.ndarray, time: float) -> Bounds:
        """From every state, the mean at `time` of a value given in the tangible states."""
        return self._solve(np.zeros(self.size), value, time, False)

    def _solve(self, gain: np.ndarray, reward: np.ndarray, time: float, cumulative: bool) -> Bounds:
        found = transient(
            self.flow, reward, time, cumulative=cumulative, wanted=self.wanted, meter=self.meter
        )
        gains = self.reduction.reduce(np.repeat(gain[:, None], 3, axis=1))
        whole = self.reduction.extend(gains, np.column_stack(found))
        return Bounds(*whole.T).widened(self.reduction.error)

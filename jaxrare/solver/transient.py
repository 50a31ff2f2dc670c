"""Rewards at a time or up to it: exp(Q t) z, or its integral, for non-negative z."""

from __future__ import annotations

import math

import numpy as np

from jaxrare.solver.bounds import Bounds
from jaxrare.solver.flow import EPSILON, Flow, Matrix
from jaxrare.solver.horizon import AIM, Problem
from jaxrare.solver.krylov import projected
from jaxrare.solver.linear import System
from jaxrare.solver.uniformisation import LONG, Uniformised, squared, squaring_cost
from jaxrare.structure.graphs import reachable
from jaxrare.structure.work import Meter

_SETTLING_STEPS = 40_000
_LARGEST_SQUARING = 4000
_PATIENCE = 5e9  # work that is worth spending on a proved bound, where an estimated one is cheaper
_LAST_RESORT = 3e11
_FEWEST_KEPT = 250


def transient(
    flow: Flow,
    reward: np.ndarray,
    time: float,
    *,
    cumulative: bool,
    wanted: np.ndarray,
    meter: Meter,
) -> Bounds:
    """From each state, the expected reward at `time` or until then; a leak ends the reward.

    The bounds hold in every state, and are narrow in those of the mask `wanted`.
    """
    if time == 0:
        return Bounds.exactly(reward * (not cumulative))
    meter.spend(100_000 + 100 * len(flow.rate))
    live = reachable(flow.target, flow.source, reward > 0)
    live &= reachable(flow.source, flow.target, wanted)
    result = Bounds(*np.zeros((3, flow.size)))
    if live.any():
        problem = Problem(flow.within(live), reward[live], time, cumulative, wanted[live], meter)
        with np.errstate(all="ignore"):
            solved = (_truncated(problem) or _cheapest(problem)).widened(
                4 * EPSILON, problem.underflow()
            )
        for whole, part in zip(result, solved, strict=True):
            whole[live] = part
    return result


def _truncated(problem: Problem) -> Bounds | None:
    """Solve on the likeliest states alone, if the paths that leave them provably do not matter.

    With T the time of leaving them, P(T <= t) <= e E[exp(-T / t)], which is one linear solve.
    """
    flow, meter, total = problem.flow, problem.meter, problem.flow.total()
    work = total.max() * problem.time * len(flow.rate)
    if flow.size < 8 * _FEWEST_KEPT or work < 1e8 or problem.wanted.sum() > _FEWEST_KEPT:
        return None
    from scipy.sparse import csgraph

    meter.spend(200 * len(flow.rate))
    discount = 1 / problem.time
    surprise = np.log((total + discount)[flow.source] / flow.rate) + 1e-9
    graph = Matrix((flow.size, flow.size), flow.source, flow.target, surprise).sparse()
    distance = csgraph.dijkstra(graph, indices=np.flatnonzero(problem.wanted), min_only=True)
    order = np.argsort(distance, kind="stable")
    most, returns = problem.most(), reachable(flow.target, flow.source, problem.wanted)
    needed, count = None, float(_FEWEST_KEPT)
    while count <= flow.size / 2:
        kept = np.zeros(flow.size, bool)
        kept[order[: int(count)]] = True
        kept |= problem.wanted
        # States cut off from their way back would keep the chain from settling.
        among = flow.within(kept)
        kept[kept] = reachable(among.target, among.source, problem.wanted[kept]) | ~returns[kept]
        count *= 1.6
        meter.spend(30 * len(flow.rate))
        inner, reward, wanted = flow.within(kept), problem.reward[kept], problem.wanted[kept]
        out = kept[flow.source] & ~kept[flow.target]
        escape = np.bincount(flow.source[out], flow.rate[out], flow.size)[kept]
        system = System(inner._replace(leak=inner.leak + discount), meter, 1e-3)
        values, error = system.solve(np.column_stack([escape, reward]))
        lost = math.e * (1 + error) * most * values[:, 0]
        # Until the answer is known, the discounted reward stands in for it.
        guess = values[wanted, 1] * (1 if problem.cumulative else discount)
        if not (lost[wanted] <= AIM * (guess if needed is None else needed)).all():
            continue
        found = _cheapest(Problem(inner, reward, problem.time, problem.cumulative, wanted, meter))
        needed = found.value[wanted]
        if (lost[wanted] <= 4 * AIM * needed).all():
            whole = Bounds(np.zeros(flow.size), np.zeros(flow.size), np.full(flow.size, most))
            whole.value[kept], whole.low[kept] = found.value, found.low
            whole.high[kept] = found.high + lost
            return whole
    return None


def _cheapest(problem: Problem) -> Bounds:
    size, meter = problem.flow.size, problem.meter
    steps = Uniformised(problem)
    stepping = (steps.mean + 8 * math.sqrt(steps.mean) + 20) * steps.cost
    squaring = squaring_cost(steps.mean, size)
    squaring = squaring if size <= _LARGEST_SQUARING else math.inf

    def proved() -> Bounds:
        return squared(problem, steps) if squaring < stepping else steps.summed()

    if steps.mean >= LONG and squaring > 3e7:
        limit = min(_SETTLING_STEPS, steps.mean / 2, squaring / (4 * steps.cost))
        if settled := steps.settled(int(limit)):
            return settled
    cost = min(stepping, squaring)
    if cost <= min(meter.left, max(_PATIENCE, 20_000 * steps.cost)):
        return proved()
    estimated = projected(problem)
    if estimated.at(problem.wanted).spread() > 1e-7 and cost <= min(meter.left, _LAST_RESORT):
        return proved()
    return estimated

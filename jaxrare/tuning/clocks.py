"""The gradient of the second moment of excursions, for models with clocks.

One pilot of walks gives a stock of launches. Each batch draws from that stock, steers the
excursions, and weighs their frozen decisions again under the proposal to differentiate them.
"""

from __future__ import annotations

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.engine.compiler import compiled, to_host
from jaxrare.samplers.clocks import pool, steering
from jaxrare.samplers.clocks.excursion import Excursions
from jaxrare.samplers.clocks.replicas import Scores, walk_stages
from jaxrare.samplers.clocks.runner import STRETCH, Runner
from jaxrare.samplers.clocks.scheme import Plan
from jaxrare.samplers.clocks.steering import ClockProposal, Decision
from jaxrare.tuning.descent import Batch, Step

_STOCK = 8  # times the lanes of a step
_REPLAYED = 2048  # decisions in one call


def stock_of(plan: Plan, runner: Runner) -> Excursions | None:
    """An even sample of the launches of some walks, weighted to sum to one walk's; None if none."""
    most = _STOCK * runner.width
    count = runner.width * max(1, _STOCK // 2 // math.ceil(plan.steps / STRETCH))
    parts: list[Excursions] = []
    chance = 1.0

    def thinned(lanes: Excursions, kept: float) -> Excursions:
        return pool.select(lanes, np.flatnonzero(runner.rng.random(len(lanes.end)) < kept))

    def launch(_: int, lanes: Excursions) -> None:
        nonlocal parts, chance
        parts.append(thinned(lanes, chance))
        if sum(len(part.end) for part in parts) > most:
            parts, chance = [thinned(pool.join(parts), 0.5)], chance / 2

    walk_stages(plan, runner, count, Scores(count, plan.modes), launch)
    stock = pool.join(parts) if parts else None
    if stock is None or not len(stock.end):
        return None
    return stock._replace(weight=stock.weight / (chance * count))


@compiled
def _slope(proposal: ClockProposal, decisions: Decision, pulls: Any) -> Any:
    return jax.grad(lambda p: jnp.dot(pulls, steering.log_ratio(p, decisions)))(proposal)


def draw_batch(
    runner: Runner, stock: Excursions, proposal: ClockProposal, count: int, *, slope: bool = True
) -> Batch:
    """Steer `count` fresh excursions. The gradient is 0 unless `slope` is asked for."""
    assert proposal.modes is not None
    chances = np.exp(proposal.modes - proposal.modes.max())[stock.mode]
    chances /= chances.sum()
    drawn = runner.rng.choice(len(chances), count, p=chances)
    lanes = pool.select(stock, drawn)
    lanes = lanes._replace(weight=lanes.weight / chances[drawn], owner=np.arange(count, dtype="i4"))
    steps: list[tuple[np.ndarray, Decision]] = []

    def record(owner: np.ndarray, decision: Decision) -> None:
        steps.append(
            pool.select((owner, decision), np.flatnonzero(decision.pushed | decision.stretched))
        )

    scores = Scores(count, len(proposal.modes))
    for batch, ended in runner.excursions(proposal, lanes, record if slope else None):
        scores.add(0, batch, ended)
    gains, gradient = scores.gain[0], jax.tree.map(np.zeros_like, proposal)
    value, transitions = float(gains.mean()), scores.transitions / count
    step = Step(value, float(np.var(gains / value)) if value else math.inf, transitions)
    if not (value and slope):
        return Batch(step, gradient)

    # The 1 / count has a mean of zero, and takes most of the noise with it.
    squares = (gains / gains.max()) ** 2
    pulls = squares / squares.sum() - 1 / count
    owners, decisions = pool.join(steps)
    for first in range(0, len(owners), _REPLAYED):
        index = np.arange(first, first + _REPLAYED)
        real, index = index < len(owners), index % len(owners)
        part = _slope(proposal, pool.select(decisions, index), pulls[owners[index]] * real)
        gradient = jax.tree.map(np.add, gradient, to_host(part))
    launches = -np.bincount(lanes.mode, pulls, len(proposal.modes))
    gradient = eqx.tree_at(lambda p: p.modes, gradient, launches)
    return Batch(step, gradient)

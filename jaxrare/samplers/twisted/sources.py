"""Where particles start: in the start state, or in the ordinary states of a stationary system.

Let k be any rate of killing, and v what a path earns before it is killed. Splitting every path at
its last killing shows that the long-run reward is the stationary mean of k v. With k high in
ordinary states and 0 in rare ones, plain walks see all of that mean, and no state need recur.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxrare.samplers.twisted.step import Killing
from jaxrare.samplers.twisted.walker import LANES, Walker

SNAPSHOTS = 8  # of each walk after its warm-up
_WARM_UP = 4  # times the memory, in which a correlation falls to 0.15 or less
_MOST_STEPS = 8_000  # in the memory
_REACH, _LEAST_SPREAD = 2.2, 0.2  # standard deviations, and the least that one is taken to be
_FAR, _PATIENCE = 3, 30  # times the way to the target that a probe goes, and may take to return


class Ordinary(NamedTuple):
    """How a stationary system behaves.

    Attributes:
        memory: A time after which it has all but forgotten its state.
        steps: Those in that time.
        states: A sample.
    """

    memory: float
    steps: float
    states: np.ndarray
    killing: Killing

    @property
    def warm_up(self) -> float:
        return _WARM_UP * self.memory


def settle(walker: Walker, longest: float) -> Ordinary | None:
    """Walk for ever longer, until that changes nothing. None if no memory up to `longest` does."""
    chain = walker.setting.chain
    time = 4 / chain.rates(chain.start[:, None]).sum()
    before = walker.walk(walker.start, time, _MOST_STEPS)
    while before is not None and time <= longest:
        jumps = walker.jumps
        if (after := walker.walk(before, time, _MOST_STEPS)) is None:
            break
        early, late = walker.coordinates(before), walker.coordinates(after)
        spread = np.maximum(np.hstack([early, late]).std(axis=1), 1e-9)
        moved = np.abs(late.mean(axis=1) - early.mean(axis=1)) / spread
        kept = 1 - np.var(late - early, axis=1) / (2 * spread**2)
        if (np.maximum(moved, kept)[spread > 1e-9] < 0.2).all() and (before != after).any():
            reach = _REACH * np.maximum(spread, _LEAST_SPREAD)
            killing = Killing(late.mean(axis=1)[:, None], reach[:, None], np.float64(1))
            usual = killing(after, walker.rules.features.distances(after)).mean()
            killing = killing._replace(peak=np.float64(2 / (time * usual)))
            return Ordinary(time, (walker.jumps - jumps) / LANES, after, killing)
        before, time = after, 2 * time
    return None


def comes_back(walker: Walker, ordinary: Ordinary) -> bool:
    """Whether walks return that were pushed far, in every direction and by every event.

    If not, the system has another regime, whose share of the long run no walk would show.
    """
    chain, rng, features = walker.setting.chain, walker.rng, walker.rules.features
    state, alive, left = ordinary.states, np.ones(LANES, bool), np.full(LANES, np.inf)
    far = _FAR * (ordinary.steps + np.median(walker.nearest(state)))
    boost = random_boosts(walker) ** 2
    rounds, evenly = 32, rng.random(LANES) < 0.25
    stops = rng.integers(1, rounds + 1, LANES)
    for done in range(rounds):
        # A rare event may be enabled only far out, so a lane takes all alike before it stops.
        now = np.where(evenly & (stops == done + 1), even_boosts(chain.rates(state)), boost)
        alive = ~walker.has_ended(state) & (done < stops)
        state = walker.advance(
            None, state, left, alive, math.ceil(far / rounds), boost=now
        ).lanes.state
    away = np.ones(LANES, bool)
    for _ in range(math.ceil(_PATIENCE * far / ordinary.steps)):
        killed = ordinary.killing(state, features.distances(state)) * ordinary.memory
        away &= ~walker.has_ended(state) & (killed < 0.2)
        if not away.any():
            return True
        walked = walker.walk(np.where(away, state, ordinary.states), ordinary.memory, 30 * far)
        if walked is None:
            break
        state = walked
    return False


def random_boosts(walker: Walker) -> np.ndarray:
    """For each lane, factors on the rates that push a few variables each in some direction."""
    steps, rng = walker.setting.chain.increments[0], walker.rng
    some = rng.random((len(steps), LANES)) < 1 / len(steps)
    some[rng.integers(len(steps), size=LANES), np.arange(LANES)] = True
    slopes = some * rng.normal(size=some.shape) / np.maximum(np.abs(steps).max(axis=1), 1)[:, None]
    return np.exp(np.clip(steps.T @ slopes, -3, 3))


def even_boosts(rates: np.ndarray) -> np.ndarray:
    """Factors that give every enabled event the same rate, and keep the total."""
    return np.minimum(rates.mean(axis=0) / np.where(rates > 0, rates, np.inf), 1e30)


class Starts(NamedTuple):
    """Weighted states, with axes (snapshots, lanes). The last `SNAPSHOTS` are stationary.

    Attributes:
        ended: Whether each lane's walk had met the target by its last snapshot.
    """

    states: np.ndarray
    left: np.ndarray
    weights: np.ndarray
    ended: np.ndarray


@dataclasses.dataclass(frozen=True)
class Sources:
    """Draws the states that particles start from.

    Attributes:
        horizon: Infinite where there is none.
        ordinary: None where all start in the start state.
        at_instant: The reward at the horizon is asked for, which is that of the long run.
    """

    horizon: float
    ordinary: Ordinary | None
    at_instant: bool = False

    def draw(self, walker: Walker) -> Starts:
        state, horizon, ordinary, rng = walker.start, self.horizon, self.ordinary, walker.rng
        taken = [(state, np.full(LANES, horizon), np.ones(LANES))]

        def walked(time: np.ndarray | float, left: np.ndarray, span: float) -> None:
            assert ordinary is not None
            after = walker.walk(taken[-1][0], time)
            assert after is not None
            rate = ordinary.killing(after, walker.rules.features.distances(after))
            taken.append((after, left, rate * ~walker.has_ended(after) * span))

        if ordinary is not None:
            wait, rest = ordinary.warm_up, 1.0
            if counts_time := horizon < math.inf and not self.at_instant:
                # the warm-up counts too, by snapshots at a random offset
                gap, offset, rest = wait / SNAPSHOTS, rng.random(LANES), horizon - wait
                for k in range(SNAPSHOTS):
                    walked(gap if k else gap * offset, horizon - gap * (k + offset), gap)
                wait = gap
            for k in range(SNAPSHOTS):
                part = 1 - rng.random(LANES) * counts_time
                left = (horizon - ordinary.warm_up) * part
                walked(ordinary.memory / 2 if k else wait, left, rest / SNAPSHOTS)
            taken = taken[not counts_time :]
        states, left, weights = (np.stack(part, axis=-2) for part in zip(*taken, strict=True))
        return Starts(states, left, weights, walker.has_ended(states[:, -1]))

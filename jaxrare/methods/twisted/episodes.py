"""Paths for training, some of which stray on purpose, and what each state on them returned."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxrare.engine.compiler import to_device
from jaxrare.methods.twisted.fit import BATCH, BATCHES, Samples
from jaxrare.samplers.twisted.sources import Sources, even_boosts, random_boosts
from jaxrare.samplers.twisted.step import Twist
from jaxrare.samplers.twisted.walker import LANES, Walker

BLOCKS = 64
_TRACE = 0.9  # the share of a return that is the next state's return, and not its value
_STRAYING = 0.6  # of the paths
_STRAYED = 0.5  # the weight of their samples
_SPENT = 0.02  # of what it has earned: a path that is worth less ends
_LONGEST = 6 * BLOCKS


class Round(NamedTuple):
    """What the paths that did not stray showed, mode by mode.

    Attributes:
        log_value: Where they began.
        true: The share of their score that was not the softening's.
        lag: How far returns were from the value, on average, in logarithms.
        noise: The variance of the change in log(weight × value), summed over a path.
        blocks: The mean length of those that ended.
    """

    samples: Samples
    log_value: np.ndarray
    true: np.ndarray
    lag: np.ndarray
    noise: np.ndarray
    blocks: float


class _Trace(NamedTuple):
    """Blocks of steps, with axes (blocks, lanes).

    Attributes:
        earned, ratio, value: In logarithms: a block's score, its weight and the value at its end.
        first, over: Whether a path began with it, and ended.
        strays, faithful: Whether it strays, and whether the path never has.
        true, age: Of the path so far: the true share of its score, and its blocks.
    """

    state: np.ndarray
    left: np.ndarray
    mode: np.ndarray
    earned: np.ndarray
    ratio: np.ndarray
    value: np.ndarray
    first: np.ndarray
    strays: np.ndarray
    faithful: np.ndarray
    over: np.ndarray
    true: np.ndarray
    age: np.ndarray

    def returns(self) -> np.ndarray:
        """Temporal differences with a trace, in logarithms, where no weight has a heavy tail."""
        returns = np.logaddexp(self.earned, self.ratio + self.value)
        for k in reversed(range(BLOCKS - 1)):
            trace = _TRACE * ~(self.over[k] | self.strays[k + 1])
            ahead = self.value[k] + trace * (returns[k + 1] - self.value[k])
            returns[k] = np.logaddexp(self.earned[k], self.ratio[k] + ahead)
        return returns


class Episodes:
    """Lanes that start again whenever their paths end, and go on from round to round."""

    def __init__(self, walker: Walker, sources: Sources) -> None:
        self._walker, self._timed = walker, walker.rules.features.horizon is not None
        self._horizon = sources.horizon if self._timed else np.inf
        starts = sources.draw(walker)
        chances = starts.weights / (starts.weights.sum(axis=1, keepdims=True) + 1e-300)
        chosen = walker.rng.choice(chances.size, 4 * LANES, p=chances.ravel() / chances.sum())
        self._pool = starts.states.reshape(len(starts.states), -1)[:, chosen]
        self._state, self._left = walker.start, np.zeros(LANES)
        self._over, self._blocks = np.ones(LANES, bool), float(BLOCKS)
        self._age, self._stray_from, self._stray_to = np.zeros((3, LANES), int)
        self._weight, self._gain, self._soft, self._trust = np.zeros((4, LANES))
        self._boost, self._mode = random_boosts(walker), np.zeros(LANES, np.int32)

    def _restart(self, shares: np.ndarray) -> None:
        over, rng = self._over, self._walker.rng
        count = int(over.sum())
        self._state[:, over] = self._pool[:, rng.integers(self._pool.shape[1], size=count)]
        self._left[over], self._weight[over] = self._horizon, 1.0
        self._age[over] = self._gain[over] = self._soft[over] = 0
        self._mode[over] = rng.choice(len(shares), count, p=shares)
        begins = rng.random(count) ** 2 * self._blocks
        self._stray_from[over] = np.where(rng.random(count) < _STRAYING, begins, _LONGEST + 1)
        self._stray_to[over] = begins + 1 + rng.random(count) ** 2 * self._blocks / 2
        self._trust[over] = rng.choice([0, 1, 1, 1.5], count)

    def _stray(self, boosts: np.ndarray) -> np.ndarray:
        """Choose how those lanes stray that begin to: by a push, a rare event or a leap in time."""
        rng, begins = self._walker.rng, np.flatnonzero(self._age == self._stray_from)
        some = boosts[:, rng.integers(LANES, size=len(begins))]
        self._boost[:, begins] = some ** rng.random(len(begins))
        brief = begins[self._stray_to[begins] == self._age[begins] + 1]
        if len(even := brief[rng.random(len(brief)) < 0.5]):
            self._boost[:, even] = even_boosts(
                self._walker.setting.chain.rates(self._state[:, even])
            )
            self._trust[even] = 0
        if self._timed:
            self._left[brief] = np.minimum(
                self._left[brief] * np.exp(0.5 * rng.normal(size=len(brief))), self._horizon
            )
        return (self._stray_from <= self._age) & (self._age < self._stray_to)

    def _block(self, twist: Twist, steps: int, boosts: np.ndarray) -> _Trace:
        strays, faithful = self._stray(boosts), self._age < self._stray_from
        state, left, mode, first = self._state, self._left, self._mode.copy(), self._age == 0
        block = self._walker.advance(
            *(twist, state, left, np.ones(LANES, bool), steps),
            mode=mode,
            boost=np.where(strays, self._boost, 1),
            trust=np.where(strays, self._trust, 1),
        )
        goes_on, ratio = block.lanes.alive, np.maximum(block.ratio, 1e-300)
        value = np.clip(block.log_value, -680, 100)
        self._gain += self._weight * block.gain
        self._soft += self._weight * block.soft
        self._weight *= np.where(strays, 1, ratio)
        self._age += 1
        earned = self._gain + self._soft
        self._over = ~goes_on | (self._weight * np.exp(value) <= _SPENT * earned)
        self._over |= self._age > _LONGEST
        self._state, self._left = block.lanes.state.copy(), block.lanes.left.copy()
        with np.errstate(divide="ignore"):
            logs = np.log(block.gain + block.soft + 1e-305), np.log(ratio * goes_on)
        whole = self._gain / (earned + 1e-308), self._age.copy()
        return _Trace(state, left, mode, *logs, value, first, strays, faithful, self._over, *whole)

    def run(self, twist: Twist, steps: int, shares: np.ndarray) -> Round:
        """`BLOCKS` blocks of about so many steps. New paths take each mode with its share."""
        twist, boosts, rows = to_device(twist), random_boosts(self._walker), []
        # Blocks differ in length, or the first states of a path would never be trained on.
        for length in self._walker.rng.integers(1, 2 * steps, BLOCKS):
            self._restart(shares)
            rows.append(self._block(twist, length, boosts))
        trace = _Trace(*(np.stack(part, axis=-2) for part in zip(*rows, strict=True)))
        returns = trace.returns()

        def by_mode(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
            sums = np.bincount(trace.mode[chosen], values[chosen], len(shares))
            return sums / np.maximum(np.bincount(trace.mode[chosen], minlength=len(shares)), 1)

        before, ended = np.roll(trace.value, 1, axis=0), trace.over & trace.faithful
        known = trace.faithful & ~trace.first & (np.arange(BLOCKS) > 0)[:, None]
        change = np.logaddexp(trace.earned, trace.ratio + trace.value) - before
        self._blocks = trace.age[ended].mean() if ended.sum() > LANES / 16 else 2.0 * BLOCKS
        chosen = self._walker.rng.choice(np.flatnonzero(~trace.strays), (BATCHES, BATCH))
        samples = Samples(
            np.moveaxis(trace.state.reshape(len(trace.state), -1)[:, chosen], 0, 1),
            trace.left.ravel()[chosen],
            trace.mode.ravel()[chosen],
            returns.ravel()[chosen].astype(np.float32),
            np.where(trace.faithful, 1, _STRAYED).ravel()[chosen].astype(np.float32),
        )
        return Round(
            samples,
            by_mode(returns, trace.first & trace.faithful),
            by_mode(trace.true, ended),
            by_mode(returns - before, known),
            by_mode(np.minimum(change**2, 4), known) * self._blocks,
            float(self._blocks),
        )

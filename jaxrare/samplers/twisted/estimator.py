"""Independent ensembles of twisted particles, as replications of an estimate."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxrare.engine.compiler import to_device
from jaxrare.limits import Limits
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.estimator import Estimator, Review
from jaxrare.samplers.twisted.sources import SNAPSHOTS, Sources
from jaxrare.samplers.twisted.step import Rules, Twist
from jaxrare.samplers.twisted.walker import LANES, Walker
from jaxrare.stats.tally import Summary, Tally, summarise
from jaxrare.structure.setting import Setting

GAIN, REWARD, ENDED, EARLY, LATE, CUT = range(6)  # what a replication returns
_TEMPER = 0.75  # a power on weight × value, which spares particles where the value is too low
_EVEN = 0.8  # the effective share of the particles, under which they are resampled
_SPENT = 0.02  # of its gain: an ensemble that is worth less plays roulette
_LEAST_SHARE = 0.01  # of the particles, for each mode


class Offer(NamedTuple):
    """`Starts`, each with its mode and its weight times its value."""

    states: np.ndarray
    left: np.ndarray
    weights: np.ndarray
    ended: np.ndarray
    mode: np.ndarray
    worth: np.ndarray


class _Particles(NamedTuple):
    """`favour` is a factor on the value, for a mode that would otherwise get no particles."""

    state: np.ndarray
    left: np.ndarray
    mode: np.ndarray
    weight: np.ndarray
    favour: np.ndarray

    def some(self, chosen: np.ndarray, factors: np.ndarray) -> _Particles:
        kept = _Particles(*(part[..., chosen] for part in self))
        return kept._replace(weight=kept.weight * factors)


@dataclasses.dataclass
class Twisted(Estimator):
    """Particles move at twisted rates, and are resampled by a power of weight times value.

    Either alone would be unbiased. Together, an error in the tilts is mended within a few steps,
    so the variance grows with the length of a path, and not exponentially in it.

    Attributes:
        steps: Those between two looks at the weights.
        sharing: The ensembles among which the walks of one draw of starts are divided.

    References:
        Whiteley and Lee, "Twisted particle filters", for the name.
    """

    setting: Setting
    rules: Rules
    sources: Sources
    twist: Twist
    steps: int
    sharing: int = 1

    first_chunk = largest_chunk = 4
    fewest = 48
    paths_each = LANES

    def __post_init__(self) -> None:
        self.query = self.setting.query

    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        walker, twist = Walker(self.setting, self.rules, seed), to_device(self.twist)
        rows, hits = np.zeros((count, CUT + 1)), 0
        for number, row in enumerate(rows):
            if not (part := number % self.sharing):
                offer = self.offer(walker, twist)
            own = Offer(*(each[..., part :: self.sharing] for each in offer))
            hits += self._ensemble(walker, twist, self._launch(own, walker.rng, row), row)
        return Tally(rows, np.ones(count, np.int64), walker.jumps, hits)

    def offer(self, walker: Walker, twist: Twist) -> Offer:
        """Each start stands for one mode, at random, so that no value is worked out in vain."""
        starts, alive = self.sources.draw(walker), np.ones(LANES, bool)
        modes, (snapshots, lanes) = self.rules.features.modes, np.indices(starts.left.shape)
        turns = (
            snapshots
            + lanes // self.sharing
            + walker.rng.integers(modes, size=LANES)[lanes % self.sharing]
        )
        mode = np.asarray(turns % modes, np.int32)
        values = [
            walker.advance(twist, starts.states[:, k], left, alive, 0, mode=mode[k]).log_value
            for k, left in enumerate(starts.left)
        ]
        return Offer(*starts, mode, starts.weights * _exp(np.array(values)))

    def _launch(self, starts: Offer, rng: np.random.Generator, row: np.ndarray) -> _Particles:
        """The first particles, among every start and every mode."""
        mode, worth, modes = starts.mode, starts.worth, self.rules.features.modes
        if self.sources.ordinary:
            row[EARLY], row[LATE] = worth[-SNAPSHOTS:].reshape(2, -1).sum(axis=1)
            row[ENDED] = starts.ended.mean()
            row[REWARD] = self.rules.dynamics.reward(starts.states).mean()
        each = np.bincount(mode.ravel(), worth.ravel(), modes)
        favour = np.maximum(_LEAST_SHARE * each.sum() / np.maximum(each, 1e-305), 1)
        chosen, factors = _resampled((worth * favour[mode]).ravel(), rng)
        states = starts.states.reshape(len(starts.states), -1)
        rest = starts.left, mode, starts.weights, favour[mode]
        return _Particles(states, *(part.ravel() for part in rest)).some(
            chosen, factors * modes / len(starts.ended)
        )

    def _ensemble(self, walker: Walker, twist: Twist, now: _Particles, row: np.ndarray) -> int:
        """Add to the row what the particles earn, and count those that do."""
        scored = np.zeros(LANES, bool)
        while now.weight.any():
            block = walker.advance(twist, *now[:2], now.weight > 0, self.steps, mode=now.mode)
            row[GAIN] += now.weight @ block.gain
            scored |= block.gain > 0
            lanes, weight, value = block.lanes, now.weight * block.ratio, _exp(block.log_value)
            row[CUT] += (weight * value)[lanes.left == 0].sum()
            now = now._replace(state=lanes.state, left=lanes.left, weight=weight * lanes.alive)
            worth = (now.weight * now.favour * value) ** _TEMPER
            if not (total := worth.sum()) > 0:
                break
            if now.weight @ value < _SPENT * row[GAIN]:
                now = now._replace(weight=now.weight * walker.rng.choice([0, 2]))
            if ((worth / total) ** 2).sum() * _EVEN * LANES > 1:
                now = now.some(*_resampled(worth, walker.rng))
        return int(scored.sum())

    def value(self, means: np.ndarray) -> np.ndarray:
        gain = means[:, GAIN]
        if self.query.ask is Ask.TOTAL:
            return means[:, REWARD] / gain
        if self.query.ask is Ask.REACH and self.sources.ordinary:
            return -np.expm1(-gain)  # the gain is a number of failures, which seldom come close
        return gain

    def review(self, tally: Tally, summary: Summary) -> Review:
        size = abs(summary.value)
        unseen = size / (tally.paths * LANES)
        if self.sources.ordinary is None:
            return Review(unseen)
        drift = summarise(tally, lambda means: means[:, LATE] / means[:, EARLY] - 1)
        if abs(drift.value) > Limits.windows_apart * drift.standard_error + 1e-4:
            advice = "No promise can be made: the system was still changing after the warm-up."
            return Review(0.0, Status.UNSETTLED, advice, final=True)
        # The rate of failing is taken to be steady, which is off by the share that fails early.
        early = size * tally.means[ENDED]
        return Review(math.hypot(unseen, early, tally.means[CUT] * self.sources.at_instant))


def _resampled(worth: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """`LANES` systematic draws in proportion to worth, and the factor on each one's weight."""
    running = np.cumsum(worth)
    points = (np.arange(LANES) + 1 - rng.random()) / LANES * running[-1]
    chosen = np.searchsorted(running, points)
    return chosen, running[-1] / (LANES * worth[chosen])


def _exp(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(logs, -680, 100))

"""Each replication is one plain walk, and some forced paths that start from it."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxrare.limits import Limits
from jaxrare.model.measures import Ask
from jaxrare.model.program import Program
from jaxrare.results.result import Status
from jaxrare.samplers.estimator import Estimator, Review
from jaxrare.samplers.implicants import walks
from jaxrare.samplers.implicants.lanes import SparseStep
from jaxrare.samplers.implicants.schedules import Scheduler, Schedules
from jaxrare.stats.tally import Summary, Tally, summarise

EARLY, MIDDLE, LATE, MIDDLE_ALIVE, LATE_ALIVE = range(5)
_EARLY = 1 / 8  # of the paths, where those that start in the warm-up count
_MOST_QUEUED = 9  # times the sample's own error; a larger one would be taken for a lasting bias
_SCHEDULING = 250  # work, for each jump that was weighed


class Batch(NamedTuple):
    """Attributes:
    scores: Of shape (walks, paths of each, columns).
    chance: About that of being down, whatever the measure.
    fixed, walking, forcing: The work that does not grow with the paths, and that of each kind.
    """

    drawn: Schedules
    scores: np.ndarray
    chance: float
    transitions: int
    fixed: float
    walking: float
    forcing: float


@dataclasses.dataclass
class Implicants(Estimator):
    """Attributes:
    warm_up: The time after which a walk has forgotten its start. Paths then start before twice
        that, and stand for all later ones. It is 0 where the walks go to the horizon.
    settled: The events that start at their stationary ages.
    down: The failure condition, if a cut set does not settle it.
    """

    step: SparseStep
    scheduler: Scheduler
    warm_up: float
    settled: np.ndarray
    down: Program | None
    paths_each: int = 16

    fewest = 512
    compiles = False

    def __post_init__(self) -> None:
        self.setting = self.step.timing.setting
        self.query = self.setting.query

    def batch(self, count: int, rng: np.random.Generator) -> Batch:
        query, warm_up, shape = self.query, self.warm_up, (count, self.paths_each)
        drawn = self.scheduler.draw(math.prod(shape), rng)
        span, column, weight = drawn.span.reshape(shape), np.full(shape, EARLY), np.ones(shape)
        if warm_up:
            early = _EARLY * (query.ask not in (Ask.LONG_RUN, Ask.INSTANT))
            spot = (np.arange(shape[1]) + rng.random(shape)) / shape[1]
            times = np.interp(spot, [0, early, 1], [0, warm_up, 2 * warm_up])
            column = np.digitize(times, [warm_up, 1.5 * warm_up])
            weight = np.where(column == EARLY, warm_up / (early or 1), 1 / (1 - early))
            alive = weight * (column != EARLY)
        else:
            times, alive = (drawn.end.reshape(shape) - span).clip(0), np.zeros(shape)
        watched = self.scheduler.sets if query.stops_at_target else None
        plain = walks.begun(self.step, count, self.settled, rng)
        lanes, _ = walks.look(plain, times, rng, watched)
        alive = alive * lanes.on.reshape(shape)
        logs, lasted = walks.force(
            lanes, self.scheduler, drawn, rng, self.down, first=query.stops_at_target
        )
        ratio = np.exp(logs - drawn.log_density)
        weight, pace = weight * ratio.reshape(shape), drawn.pace[np.cumsum(drawn.sizes) - 1]
        chance = (ratio / (pace if self.scheduler.crossing else 1)).mean()
        chance /= 1 if warm_up or query.ask is Ask.INSTANT else self.scheduler.horizon
        if warm_up and query.time and query.ask is not Ask.INSTANT:
            room = query.time - lasted.reshape(shape)
            weight *= np.where(column == EARLY, times < room, (room - warm_up).clip(0))
        scores = np.stack(
            [weight * (column == k) for k in (EARLY, MIDDLE, LATE)]
            + [alive * (column == k) for k in (MIDDLE, LATE)],
            axis=-1,
        )
        forcing = lanes.growing + _SCHEDULING * (len(drawn.draws[-1].lane) + 4 * len(drawn.jump))
        transitions = plain.transitions + lanes.transitions
        return Batch(
            drawn,
            scores,
            chance,
            transitions,
            plain.fixed + 2 * lanes.fixed,
            plain.growing,
            forcing,
        )

    def tally(self, batch: Batch) -> Tally:
        hits = np.count_nonzero(batch.scores[..., :MIDDLE_ALIVE])
        counts = np.ones(len(batch.scores), np.int64)
        return Tally(batch.scores.mean(axis=1), counts, batch.transitions, int(hits))

    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        return self.tally(self.batch(count, np.random.default_rng(seed)))

    def value(self, means: np.ndarray) -> np.ndarray:
        early, ask = means[:, EARLY], self.query.ask
        if not self.warm_up:
            return early
        later = means[:, MIDDLE:MIDDLE_ALIVE].sum(axis=1) / means[:, MIDDLE_ALIVE:].sum(axis=1)
        if ask is Ask.TOTAL:
            return (1 - early) / later + self.warm_up * (1 - early / 2)
        return early + (-(1 - early) * np.expm1(-later) if ask is Ask.REACH else later)

    def bias(self, means: np.ndarray) -> float:
        """What the warm-up and the tables of laws may leave, relatively."""
        early = means[EARLY] * self.query.stops_at_target * bool(self.warm_up)
        return math.hypot(
            self.step.timing.table_error, Limits.settled * bool(self.warm_up), early / 4
        )

    def review(self, tally: Tally, summary: Summary) -> Review:
        if self.warm_up:

            def change(means: np.ndarray) -> np.ndarray:
                return np.diff(means[:, MIDDLE:MIDDLE_ALIVE] / means[:, MIDDLE_ALIVE:])[:, 0]

            drift = summarise(tally, change)
            if abs(drift.value) > Limits.windows_apart * drift.standard_error:
                advice = "No promise can be made: the system was still changing after the warm-up."
                return Review(0.0, Status.UNSETTLED, advice, final=True)
        paths, size = tally.paths * self.paths_each, abs(summary.value)
        queued = min(
            size * self.scheduler.queues.error(paths), _MOST_QUEUED * summary.standard_error
        )
        return Review(math.hypot(size * self.bias(tally.means), size / paths, queued))

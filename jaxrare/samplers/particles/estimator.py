"""Independent ensembles of particles, as replications of an estimate."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxrare.limits import Limits
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.cycles.renewal import SEVERAL_ENDS, Columns
from jaxrare.samplers.estimator import Estimator, Review
from jaxrare.samplers.particles.ensemble import (
    ENDS,
    GAIN,
    LENGTH,
    LOST,
    Generation,
    Step,
    generations,
)
from jaxrare.samplers.particles.selection import Cells, Selection
from jaxrare.samplers.particles.time_free import TimeFree, Transforms
from jaxrare.samplers.particles.windows import Windows
from jaxrare.stats.laplace import Contour
from jaxrare.stats.tally import Summary, Tally, summarise


@dataclasses.dataclass
class Ensembles(Estimator):
    """Each replication is one ensemble. What it has learned only saves variance.

    Attributes:
        population: About the most particles that an ensemble has for their worth.
        explorers: Those that it keeps in each cell, whatever their worth.
        rarity: The gain as far as it is known, which says what is too light to matter.
        regimes: The numbers of the rare regimes that its pilot found to matter.
    """

    step: Step
    cells: Cells = dataclasses.field(default_factory=Cells.unknown)
    population: float = 0.0
    explorers: float = 1.0
    rarity: float = 0.0
    contour: Contour | None = None
    regimes: list[int] = dataclasses.field(default_factory=list)

    first_chunk = largest_chunk = 8
    fewest = 64
    compiles = False

    def __post_init__(self) -> None:
        self.setting, self.query = self.step.setting, self.step.query
        self.paths_each = max(round(self.population), 1)

    @property
    def columns(self) -> Columns:
        assert isinstance(self.step, TimeFree)
        return Columns(self.query.ask, self.step.origins, False, self.step.discount, self.contour)

    def selection(self, seed: np.random.SeedSequence, count: int) -> Selection:
        rng = np.random.default_rng(seed)
        return Selection(self.cells, self.population, self.explorers, count, rng)

    def generations(self, selection: Selection) -> Iterator[Generation]:
        return generations(self.step, selection, self.rarity)

    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        return self.tally(self.generations(self.selection(seed, count)), count)

    def sums(self, drawn: Iterable[Generation], count: int, more: int = 0) -> np.ndarray:
        """By owner, by what is scored, and by node. A study may score `more` things."""
        step: Any = self.step
        sums = np.zeros((count * step.origins, ENDS + step.origins + more, 1))
        if self.contour:
            transforms = Transforms(step, self.columns.nodes, *sums.shape[:2])
            collections.deque(map(transforms.add, drawn), 0)
            return transforms.sums
        for generation in drawn:
            source, _, weight, column = generation.scores
            np.add.at(sums[..., 0], (generation.particles.owner[source], column), weight)
        return sums

    def tally(self, drawn: Iterable[Generation], count: int) -> Tally:
        counts = np.zeros(2, int)  # of the particles, and of their gains

        def counted(generation: Generation) -> Generation:
            gains = generation.scores.weight[generation.scores.target == GAIN]
            counts[:] += len(generation.particles.weight), np.count_nonzero(gains)
            return generation

        sums = rows(self.sums(map(counted, drawn), count), count)
        return Tally(sums, np.ones(count, np.int64), *counts.tolist())

    def value(self, means: np.ndarray, origins: slice = slice(None)) -> np.ndarray:
        if isinstance(self.step, TimeFree):
            return self.columns.value(means)
        sums = means.reshape(len(means), self.step.origins, -1)[:, origins, 1:].sum(axis=1)
        gain, length = sums[:, GAIN], sums[:, LENGTH]
        if self.query.ask is Ask.TOTAL and isinstance(self.step, Windows) and self.step.warm_up:
            alive, waited = length / self.step.window, 1.5 * self.step.warm_up
            return alive * length / gain + waited * (1 + alive) / 2
        if self.query.ask is Ask.TOTAL:
            return length / gain
        if self.query.ask is Ask.REACH and self.query.time is None:
            return gain / (gain + sums[:, LOST])
        return gain / length if self.query.ask is Ask.LONG_RUN else gain

    def per_cycle(self, means: np.ndarray) -> np.ndarray | None:
        if self.query.time or self.step.warm_up:
            return None
        if isinstance(self.step, TimeFree):
            return self.columns.per_cycle(means)
        return means[:, 1:][:, [GAIN, LENGTH], None]

    def review(self, tally: Tally, summary: Summary) -> Review:
        size, step, doubt = abs(summary.value), self.step, ""
        # One particle in the whole sample's count may go unseen, and so may its share.
        bias = [
            size / (tally.paths * self.paths_each),
            size * step.error,
        ]
        if self.contour:
            bias.append(abs(self.columns.value(tally.means[None], check=True)[0] - summary.value))
        if isinstance(step, TimeFree):
            several = step.setting.shortened and self.columns.has_several_ends(tally.means)
            doubt = SEVERAL_ENDS if several else step.setting.phases.doubt
        elif self.query.ask in (Ask.TOTAL, Ask.LONG_RUN):
            if tally.means.reshape(step.origins, -1)[:, 1 + LOST].any():
                doubt = "the system can come to rest for ever. Ask for a measure with a horizon"
            if warm_up := step.warm_up:
                if (
                    self.query.ask is Ask.TOTAL
                ):  # just when a walk failed in the warm-up is not known
                    bias.append(warm_up * min(warm_up / size, 1) / 2)
                drift = summarise(
                    tally, lambda m: self.value(m, slice(1)) - self.value(m, slice(1, 2))
                )
                if abs(drift.value) > Limits.windows_apart * drift.standard_error + 1e-4 * size:
                    doubt = "the system was still changing after the warm-up"
        if doubt:
            return Review(0.0, Status.UNSETTLED, f"No promise can be made: {doubt}.", final=True)
        return Review(math.hypot(*bias))


def rows(sums: np.ndarray, count: int) -> np.ndarray:
    """From sums by owner, score and node to a row for each replication, as `Columns` reads it."""
    begun = np.ones((len(sums), 1))
    return np.hstack([begun, sums[:, 0, :1], sums[:, 1:].reshape(len(sums), -1)]).reshape(count, -1)

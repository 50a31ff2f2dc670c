"""Splits a finished regenerative estimate among its causes, from fresh paths."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxrare.results.findings import Share
from jaxrare.samplers.cycles import slopes
from jaxrare.samplers.cycles.recording import Steps
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.stats.columns import jackknife, norm, spread
from jaxrare.stats.tally import Tally, student
from jaxrare.structure.causes import Causes, Story, Trail

_FOLDS = 32
_SEEN = 30  # the count from which a cause is taken to be in the sample
_TRAILED = 150_000  # steps, after which no further chunk's sequences are followed
_TOLD = 8  # how often a sequence must be seen to be listed
_LISTED = 20
_WEIGHTS = 2048


class Shares:
    """Gathers the scores of each mode, component and sequence, chunk by chunk.

    A row holds one lane for each anchor, so rows are alike and independent.

    Args:
        bias: The part of the value's relative error that its own sample does not show.

    Attributes:
        loose: The relative error that every share has from the estimate itself.
    """

    def __init__(self, base: Regenerative, tally: Tally, causes: Causes, bias: float) -> None:
        self.base, self.causes, self.rows = base, causes, base.driver.lanes // base.anchors
        self._setup = dataclasses.replace(base.setup, counts_luck=False)
        means = slopes.without_folds(tally, _FOLDS)
        credits = slopes.credits(base, means)
        # The anchors' parts in the answer come from the estimate, and so does their error.
        parts = (credits.gain * slopes.own_gain(base, means)).real.sum(axis=2)
        self._credit = credits.gain[0] / parts[0].sum()
        parts /= parts.sum(axis=1, keepdims=True)
        matters = parts[0] > 1e-3
        self.loose = math.hypot(norm(jackknife(parts[1:, matters]) / parts[0, matters]), bias)
        self._tally: Tally | None = None
        self._hits = np.zeros(len(causes.modes) + len(causes.components))
        self._trailed = 0
        self._trailed_rows: list[np.ndarray] = []
        self._stories: collections.defaultdict[Story, list[tuple[int, float]]]
        self._stories = collections.defaultdict(list)

    @property
    def paths(self) -> int:
        return self._tally.paths * self.base.anchors if self._tally else 0

    def draw(self, seed: np.random.SeedSequence, count: int) -> None:
        """Add about `count` replications, or none if the time runs out."""
        base, chain = self.base, self.base.setting.chain
        each = 1 if base.window else math.ceil(count / self.rows / base.anchors)
        sums, hits = np.zeros((self.rows, 1 + len(self._hits))), np.zeros_like(self._hits)
        trails: dict[int, Trail] = {}
        told: list[tuple[Story, int, float]] = []
        followed = 0
        for seen in self._blocks(seed, each):
            follows = self._trailed < _TRAILED
            counts = (seen.event >= 0) & (seen.steered | (base.proposal is None))
            step, lane = np.nonzero(counts if follows else seen.score)
            before, event, score = (
                seen.state[:, step, lane],
                seen.event[step, lane],
                seen.score[step, lane],
            )
            moves = np.flatnonzero(event < len(chain.events))
            after = before.copy()
            after[:, moves] = chain.unchecked_successors(before[:, moves], event[moves])
            scoring = np.flatnonzero(score)
            failed = (after if base.query.stops_at_target else before)[:, scoring]
            parts, bearing = self.causes.of(failed)
            owed = np.vstack([np.ones(len(scoring)), parts, self.causes.involved(failed, bearing)])
            np.add.at(sums, lane[scoring] // base.anchors, (owed * score[scoring]).T)
            hits += (owed[1:] > 0).sum(axis=1)
            if follows:
                followed += len(step)
                steps = (lane, event, score, seen.last[step, lane])
                told += self._follow(trails, steps, before, after, bearing)
        if followed:
            for story, row, earned in told:
                self._stories[story].append((len(self._trailed_rows) * self.rows + row, earned))
            self._trailed_rows.append(sums[:, 0])
        chunk = Tally(sums, np.full(self.rows, each))
        self._tally = self._tally + chunk if self._tally else chunk
        self._hits, self._trailed = self._hits + hits, self._trailed + followed

    def _blocks(self, seed: np.random.SeedSequence, each: int) -> Iterator[Steps]:
        base = self.base
        row, anchor = np.divmod(np.arange(base.driver.lanes), base.anchors)
        lanes = base.start(seed, each * (row < self.rows), self._setup)
        for stage in base.stages:
            first = base.next_window(self._setup, lanes) if stage else lanes
            worth = np.ascontiguousarray(self._credit[anchor + min(stage, 1)].T)
            for lanes, steps in base.watch(self._setup, first, worth, detouring=True):  # noqa: B007
                yield steps

    def _follow(
        self,
        trails: dict[int, Trail],
        steps: tuple[np.ndarray, ...],
        before: np.ndarray,
        after: np.ndarray,
        bearing: np.ndarray,
    ) -> Iterator[tuple[Story, int, float]]:
        """Extend each lane's trail by its steps, and tell the story of every score."""
        number, row = np.nonzero((after != before).T)
        changes = list(zip(row.tolist(), after[row, number].tolist(), strict=True))
        ends = np.searchsorted(number, np.arange(before.shape[1] + 1)).tolist()
        bearings, on_arrival = iter(bearing.T), self.base.query.stops_at_target
        for n, (lane, event, score, last) in enumerate(
            zip(*(a.tolist() for a in steps), strict=True)
        ):
            trail = trails.get(lane) or trails.setdefault(lane, Trail(before[:, n].copy()))
            if on_arrival:
                trail.take(event, changes[ends[n] : ends[n + 1]])
            if score:
                yield self.causes.story(trail, next(bearings)), lane // self.base.anchors, score
            if not on_arrival:
                trail.take(event, changes[ends[n] : ends[n + 1]])
            if last:
                del trails[lane]

    def _ranked(
        self,
        names: list[Story],
        sums: np.ndarray,
        whole: np.ndarray,
        unseen: np.ndarray,
        confidence: float,
    ) -> tuple[Share, ...]:
        total = whole.sum()
        shares = sums.sum(axis=0) / total
        sampling, freedom = spread((sums - shares * whole[:, None]) / total)
        shares = shares.clip(0, 1)
        errors = np.hypot(np.hypot(sampling, unseen), shares * ((1 - shares) * self.loose + 1e-9))
        found = []
        for (name, events), share, error, free in zip(
            names, shares.tolist(), errors.tolist(), freedom.tolist(), strict=True
        ):
            reach = student(confidence, max(free, 3)) * error
            found.append(
                Share(
                    name, share, error, (max(share - reach, 0.0), min(share + reach, 1.0)), events
                )
            )
        return tuple(sorted(found, key=lambda item: -item.share))

    def totals(self, confidence: float) -> tuple[tuple[Share, ...], tuple[Share, ...]]:
        """The modes and the components, ranked. Both are empty until a path has scored."""
        if self._tally is None or not self._tally.sums[:, 0].sum() > 0:
            return (), ()
        whole, sums = self._tally.sums[:, 0], self._tally.sums[:, 1:]
        # What was hardly seen may hold a few paths more, and what nearly always was, fewer.
        count = len(self.causes.modes)
        scored = self._hits[:count].sum()
        lacking = (scored - self._hits < _SEEN) & (count > 1)
        unseen = np.where((self._hits < _SEEN) | lacking, 2 / scored, 0)
        modes, components = (
            self._ranked(
                [(name, ()) for name in names], sums[:, part], whole, unseen[part], confidence
            )
            for names, part in (
                (self.causes.modes, slice(count)),
                (self.causes.components, slice(count, None)),
            )
        )
        return modes, components

    def sequences(self, confidence: float) -> tuple[Share, ...]:
        """The likeliest of the sequences that were seen often enough for an interval."""
        often = {story: seen for story, seen in self._stories.items() if len(seen) >= _TOLD}
        best = sorted(often, key=lambda story: -sum(score for _, score in often[story]))[:_LISTED]
        if not best:
            return ()
        whole, names, columns = np.concatenate(self._trailed_rows), [], []
        for origin, events in best:
            rows, scores = zip(*often[origin, events], strict=True)
            columns.append(np.bincount(rows, scores, len(whole)))
            names.append(
                (": ".join(filter(None, [origin, " → ".join(events)])) or "at the start", events)
            )
        unseen = np.full(len(best), 0.0)
        return self._ranked(names, np.column_stack(columns), whole, unseen, confidence)

    def weights(self, seeds: Iterator[np.random.SeedSequence]) -> np.ndarray:
        """The gains of single replications, drawn as the estimate's were, over their mean."""
        base, drawn = self.base, []
        for _ in range(1 if base.window else max(_WEIGHTS // base.driver.lanes, 1)):
            gain = base.columns.cycles(base.sample(next(seeds), base.driver.lanes).sums).gain
            drawn.append((gain * self._credit).real.sum(axis=(1, 2)))
        weights = np.concatenate(drawn).clip(0)  # inversion leaves rounding round a score of 0
        return weights / (weights.mean() or 1)

"""The estimator for models with clocks: independent walks, each with its excursions."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrare.engine.clock_step import End
from jaxrare.engine.driver import Driver, join, select
from jaxrare.limits import Limits
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.clocks.excursion import Excursions
from jaxrare.samplers.clocks.runner import STAGES, STRETCH, Runner, driver_for
from jaxrare.samplers.clocks.scheme import Scheme, choose_scheme, timing_of
from jaxrare.samplers.clocks.steering import ClockProposal, Decision, log_chance
from jaxrare.samplers.estimator import Review
from jaxrare.samplers.job import Job
from jaxrare.samplers.steered import Recorder, Recording, Steered
from jaxrare.stats.tally import Summary, Tally, summarise

_GROUPS = 1024
_WIDTH_PER_EVENT = 16
_STOCK = 8  # launches kept for tuning, for each lane
_UNTUNED = 0.25  # the share of them that is drawn evenly, so that tuning starves no mode
_FARTHEST = 8.0  # the largest logarithm of a factor on a mode's launches


class Scores:
    """What the replications of a chunk have scored.

    Attributes:
        gain: By stage and replication, and likewise `length`.
        hits: How many excursions of each mode scored.
    """

    def __init__(self, count: int, modes: int) -> None:
        self.gain, self.length = np.zeros((2, STAGES, count))
        self.hits, self.transitions, self.all_hits = np.zeros(modes), 0, 0

    def add(self, stage: int, lanes: Any, ended: np.ndarray) -> None:
        gain = lanes.gain[ended]
        np.add.at(self.gain[stage], lanes.owner[ended], gain)
        self.transitions += int(lanes.transitions[ended].sum(dtype=np.int64))
        self.all_hits += int(np.count_nonzero(gain))

    def tally(self) -> Tally:
        count = self.gain.shape[1]
        starts = np.unique(np.arange(_GROUPS) * count // _GROUPS)
        sizes = np.diff(starts, append=count)
        sums = np.add.reduceat(np.vstack([self.gain, self.length]), starts, axis=1).T
        hits = sizes[:, None] * self.hits / count  # only their totals are read
        return Tally(np.hstack([sums, hits]), sizes, self.transitions, self.all_hits)


def walk_stages(
    scheme: Scheme,
    runner: Runner,
    count: int,
    scores: Scores,
    launch: Callable[[int, Excursions], None] | None,
) -> None:
    """Draw `count` walks through all their stages, and pass each stage's launches on."""
    walks, ask = runner.fresh(count, scheme.calendars), scheme.timing.setting.query.ask
    for stage in range(STAGES if scheme.warm_up else 1):
        if scheme.warm_up:
            # The ends are spread out, so that they keep in step with no period of the system.
            until = scheme.warm_up * (stage + 1 + runner.rng.random(len(walks.end)) / 2)
            walks = walks._replace(until=until)

        def hand_on(lanes: Excursions, stage: int = stage) -> None:
            assert launch is not None
            launch(stage, lanes)

        idle = launch is None or (scheme.warm_up and not stage and ask is Ask.LONG_RUN)
        steps, alive = 4 * STRETCH if idle and scheme.steps > STRETCH else scheme.stretch, []
        for batch, ended in runner.walks(walks, steps, None if idle else hand_on):
            scores.add(stage, batch, ended)
            scores.length[stage, batch.owner[ended]] = batch.length[ended]
            if scheme.warm_up:
                alive.append(select(batch, ended[batch.end[ended] == End.TIME]))
        if not alive:
            return
        walks = join(alive)
        spent = ("end", "gain", "length", "transitions")
        walks = walks._replace(**{name: np.zeros_like(getattr(walks, name)) for name in spent})


def read(ask: Ask, warmed: bool, means: np.ndarray, windows: slice = slice(1, 3)) -> np.ndarray:
    """The answer for each row of means, with or without a warm-up."""
    gain, length = means[:, :STAGES], means[:, STAGES : 2 * STAGES]
    if ask not in (Ask.TOTAL, Ask.LONG_RUN):
        return gain[:, 0]
    settled = windows if warmed else slice(1)
    rate = gain[:, settled].sum(axis=1) / length[:, settled].sum(axis=1)
    if ask is Ask.LONG_RUN:
        return rate
    return length[:, 0] + (1 - gain[:, 0]) / rate if warmed else 1 / rate


class Replicas(Steered):
    """Scores each replication by its excursions, or without a proposal by its walk."""

    batch = 1024

    def __init__(self, scheme: Scheme, proposal: ClockProposal | None) -> None:
        self.scheme = self._launching = scheme if proposal else scheme.with_flags(launches=False)
        self.setting, self.query = scheme.timing.setting, scheme.timing.setting.query
        self.proposal = proposal = proposal and proposal.fitted(
            len(scheme.timing.events), scheme.modes
        )
        if proposal and (tables := scheme.setup.tables):
            factors = np.exp(np.clip(self.proposal.modes, -_FARTHEST, _FARTHEST))[:, None]
            tables = dataclasses.replace(tables, appeal=tables.appeal * factors)
            setup = dataclasses.replace(scheme.setup, tables=tables)
            self._launching = dataclasses.replace(scheme, setup=setup)
        self.driver, stretches = driver_for(scheme.timing), math.ceil(scheme.steps / STRETCH)
        lanes, held = self.driver.lanes, 2**21 // max(len(scheme.timing.events), 1)
        self.largest_chunk = max(lanes, min(2**16 // stretches, held) // lanes * lanes)
        self.first_chunk = min(self.largest_chunk, 4 * lanes if stretches < 4 else lanes)
        self.fewest = max(2**10, 2**14 // stretches)
        # Only the host can set calendars to a date.
        self.card_width = (
            0 if scheme.calendars else _WIDTH_PER_EVENT * (8 + len(scheme.timing.events))
        )
        self.paths_per_lane = 2 if scheme.warm_up else 16

    @classmethod
    def of(cls, job: Job, proposal: ClockProposal | None) -> Replicas:
        return cls(choose_scheme(job, timing_of(job), steered=proposal is not None), proposal)

    @property
    def step_work(self) -> float:
        return 3 * self.card_width  # winding a clock takes a step too, and laws take logarithms

    def steered_by(self, job: Job, proposal: Any) -> Replicas:
        return Replicas(self.scheme, proposal)

    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        scheme = self._launching
        runner, scores = Runner(scheme.timing, scheme.setup, seed), Scores(count, scheme.modes)
        if scheme.setup.launches:
            self._steer(runner, self.proposal, count, scores)
        else:
            walk_stages(scheme, runner, count, scores, None)
        return scores.tally()

    def sample_on_card(self, seed: np.random.SeedSequence, count: int, lanes: int) -> Tally:
        return self._on_card(seed, count, lanes, proposal=self.proposal)

    def _on_card(self, seed: np.random.SeedSequence, count: int, lanes: int, **how: Any) -> Tally:
        from jaxrare.samplers.clocks import wide

        scheme, driver = self._launching, Driver(self.card_width, lanes)
        sums, counts = wide.finish(
            scheme, Runner(scheme.timing, scheme.setup, seed), driver, count, **how
        )
        features = np.vstack([sums.gain, sums.length, sums.hits]).T
        return Tally(features, counts, int(sums.transitions.sum()), int(sums.all_hits.sum()))

    def recorder(self, seed: np.random.SeedSequence) -> Recorder | None:
        """Excursions from one stock of launches, which a pilot of walks gives."""
        timing, setup = self.scheme.timing, self.scheme.setup
        stock = self._stock(Runner(timing, setup, seed)) if setup.launches else None
        if stock is None:
            return None

        def record(proposal: Any, seed: np.random.SeedSequence, count: int) -> Recording:
            runner, found = Runner(timing, setup, seed), Recording(count, log_chance, None, 256)
            chances = np.exp(proposal.modes - proposal.modes.max())[stock.mode]
            chances /= chances.sum()
            mixed = (1 - _UNTUNED) * chances + _UNTUNED / len(chances)
            lanes = select(stock, drawn := runner.rng.choice(len(chances), count, p=mixed))
            found.launch_ratios = np.log(chances / mixed)[drawn]
            owner = np.arange(count, dtype=np.int32)
            lanes = lanes._replace(weight=lanes.weight / mixed[drawn], owner=owner)

            def keep(before: Excursions, after: Excursions, made: Decision) -> None:
                earned = after.gain - before.gain
                counts = made.pushed | made.stretched | made.sight.first | (earned != 0)
                kept = np.flatnonzero(counts & (before.end == 0))
                found.add(*select((made, before.owner, earned), kept), 5 * len(made.spent) + 20)

            for batch, ended in runner.excursions(proposal, lanes, keep):
                found.transitions += int(batch.transitions[ended].sum(dtype=np.int64))
            return found

        return record

    def _stock(self, runner: Runner) -> Excursions | None:
        """An even sample of the launches of some walks, weighted to sum to one walk's."""
        scheme, chance = self.scheme, 1.0
        count = runner.lanes * max(1, _STOCK // 2 // math.ceil(scheme.steps / STRETCH))
        parts: list[Excursions] = []

        def thinned(lanes: Excursions, kept: float) -> Excursions:
            return select(lanes, np.flatnonzero(runner.rng.random(len(lanes.end)) < kept))

        def launch(_: int, lanes: Excursions) -> None:
            nonlocal parts, chance
            parts.append(thinned(lanes, chance))
            if sum(len(part.end) for part in parts) > _STOCK * runner.lanes:
                parts, chance = [thinned(join(parts), 0.5)], chance / 2

        walk_stages(scheme, runner, count, Scores(count, scheme.modes), launch)
        stock = join(parts) if parts else None
        if stock is None or not len(stock.end):
            return None
        return stock._replace(weight=stock.weight / (chance * count))

    def _steer(self, runner: Runner, proposal: ClockProposal, count: int, scores: Scores) -> None:
        waiting: list[list[Excursions]] = [[] for _ in range(STAGES)]

        def flush(stage: int) -> None:
            lanes, waiting[stage] = join(waiting[stage]), []
            for batch, ended in runner.excursions(proposal, lanes):
                scores.add(stage, batch, ended)
                np.add.at(scores.hits, batch.mode[ended], batch.gain[ended] > 0)

        def launch(stage: int, lanes: Excursions) -> None:
            waiting[stage].append(lanes)
            if sum(len(part.end) for part in waiting[stage]) >= 16 * runner.lanes:
                flush(stage)

        walk_stages(self._launching, runner, count, scores, launch)
        for stage in range(STAGES):
            if waiting[stage]:
                flush(stage)

    def value(self, means: np.ndarray, windows: slice = slice(1, STAGES)) -> np.ndarray:
        return read(self.query.ask, bool(self.scheme.warm_up), means, windows)

    def needs_no_check(self, tally: Tally) -> bool:
        plain = not self.scheme.setup.launches and self.query.ask in (Ask.REACH, Ask.GAMMA)
        return bool(plain and tally.hits >= Limits.fewest_hits)

    def per_cycle(self, means: np.ndarray) -> np.ndarray | None:
        cyclic = self.query.time is None and not self.scheme.warm_up
        return means[:, [0, STAGES], None] if cyclic else None

    def review(self, tally: Tally, summary: Summary) -> Review:
        scheme = self.scheme
        bias = abs(summary.value) * math.hypot(
            scheme.unsettled, scheme.timing.table_error, 1 / tally.paths
        )
        if scheme.doubt:
            advice = f"No promise can be made: {scheme.doubt}."
            return Review(bias, Status.AUDIT_FAILED, advice, final=True)
        if scheme.warm_up:
            early, late = slice(1, 2), slice(2, 3)
            drift = summarise(tally, lambda m: self.value(m, early) - self.value(m, late))
            if abs(drift.value) > Limits.windows_apart * drift.standard_error + bias:
                advice = (
                    "No promise can be made: the system was still changing after the warm-up. "
                    "Ask for a measure with a horizon."
                )
                return Review(bias, Status.UNSETTLED, advice, final=True)
        hits = tally.sums[:, 2 * STAGES :].sum(axis=0)
        for mode, condition in scheme.needed if scheme.setup.launches else ():
            if hits[mode] < Limits.mode_hits - 0.5:
                advice = (
                    f"Hardly any path failed through {condition[:200]}, which may matter. "
                    "Allow more time, or drop it from the condition if the delays rule it out."
                )
                return Review(bias, Status.AUDIT_FAILED, advice)
        return Review(bias)

"""The estimator for models with clocks: independent walks, each with its excursions."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from jaxrare.engine.clock_step import End
from jaxrare.methods.biasing.thinning import Biasing, Lanes
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.clocks import pool
from jaxrare.samplers.clocks.excursion import Excursions
from jaxrare.samplers.clocks.runner import STRETCH, Runner, width_for
from jaxrare.samplers.clocks.scheme import Plan
from jaxrare.samplers.clocks.steering import ClockProposal
from jaxrare.samplers.clocks.walk import Walks
from jaxrare.samplers.estimator import Cancelled, Estimator, Review
from jaxrare.stats.tally import Summary, Tally, summarise

_STAGES = 3  # a warm-up and two windows; other plans use the first alone
_GROUPS = 1024
_FEWEST_HITS = 5  # of each mode that matters
_TABLES = 1e-5  # the relative error of a law's table, raised to the power of a few failures


class Scores:
    """What the replications of a chunk have scored.

    Attributes:
        gain: By stage and replication, and likewise `length`.
        hits: How many excursions of each mode scored.
    """

    def __init__(self, count: int, modes: int) -> None:
        self.gain, self.length = np.zeros((2, _STAGES, count))
        self.hits, self.transitions, self.all_hits = np.zeros(modes), 0, 0

    def add(self, stage: int, lanes: Walks | Excursions | Lanes, ended: np.ndarray) -> None:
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
    plan: Plan,
    runner: Runner,
    count: int,
    scores: Scores,
    launch: Callable[[int, Excursions], None] | None,
) -> None:
    """Draw `count` walks through all their stages, and pass each stage's launches on."""
    walks, ask = runner.fresh(count), plan.timing.setting.query.ask
    for stage in range(_STAGES if plan.warm_up else 1):
        if plan.warm_up:
            # The ends are spread out, so that they keep in step with no period of the system.
            until = plan.warm_up * (stage + 1 + runner.rng.random(len(walks.end)) / 2)
            walks = walks._replace(until=until)

        def hand_on(lanes: Excursions, stage: int = stage) -> None:
            assert launch is not None
            launch(stage, lanes)

        idle = launch is None or (plan.warm_up and not stage and ask is Ask.LONG_RUN)
        steps, alive = 4 * STRETCH if idle and plan.steps > STRETCH else plan.stretch, []
        for batch, ended in runner.walks(walks, steps, None if idle else hand_on):
            scores.add(stage, batch, ended)
            scores.length[stage, batch.owner[ended]] = batch.length[ended]
            if plan.warm_up:
                alive.append(pool.select(batch, ended[batch.end[ended] == End.TIME]))
        if not alive:
            return
        walks = pool.join(alive)
        spent = ("end", "gain", "length", "transitions")
        walks = walks._replace(**{name: np.zeros_like(getattr(walks, name)) for name in spent})


class Replicas(Estimator):
    """Scores each replication by its excursions, by one classically biased path, or crudely."""

    def __init__(self, plan: Plan, steering: ClockProposal | Biasing | None) -> None:
        if not isinstance(steering, ClockProposal):
            plan = plan.with_flags(launches=False)
        self.plan, self.steering, self.query = plan, steering, plan.timing.setting.query
        width, stretches = width_for(plan.timing), math.ceil(plan.steps / STRETCH)
        held = 2**21 // max(len(plan.timing.events), 1)
        self.largest_chunk = max(width, min(2**16 // stretches, held) // width * width)
        self.first_chunk = min(self.largest_chunk, 4 * width if stretches < 4 else width)
        self.fewest = max(2**10, 2**14 // stretches)
        self.paths_each = 2 if isinstance(steering, Biasing) and self._has_length else 1

    @property
    def _has_length(self) -> bool:
        return self.query.ask in (Ask.TOTAL, Ask.LONG_RUN)

    def sample(self, seed: np.random.SeedSequence, count: int, cancelled: Cancelled) -> Tally:
        plan, steering = self.plan, self.steering
        runner, scores = (
            Runner(plan.timing, plan.course, seed, cancelled),
            Scores(count, plan.modes),
        )
        if isinstance(steering, Biasing):
            if self._has_length:
                walk_stages(plan, runner, count, scores, None)
                scores.gain[:], scores.all_hits = 0, 0
            for batch, ended in runner.biased(steering, count):
                scores.add(0, batch, ended)
        elif steering is not None and plan.course.launches:
            self._steer(runner, steering, count, scores)
        else:
            walk_stages(plan, runner, count, scores, None)
        return scores.tally()

    def _steer(self, runner: Runner, proposal: ClockProposal, count: int, scores: Scores) -> None:
        waiting: list[list[Excursions]] = [[] for _ in range(_STAGES)]

        def flush(stage: int) -> None:
            lanes, waiting[stage] = pool.join(waiting[stage]), []
            for batch, ended in runner.excursions(proposal, lanes):
                scores.add(stage, batch, ended)
                np.add.at(scores.hits, batch.mode[ended], batch.gain[ended] > 0)

        def launch(stage: int, lanes: Excursions) -> None:
            waiting[stage].append(lanes)
            if sum(len(part.end) for part in waiting[stage]) >= 16 * runner.width:
                flush(stage)

        walk_stages(self.plan, runner, count, scores, launch)
        for stage in range(_STAGES):
            if waiting[stage]:
                flush(stage)

    def value(self, means: np.ndarray, windows: slice = slice(1, _STAGES)) -> np.ndarray:
        gain, length = means[:, :_STAGES], means[:, _STAGES : 2 * _STAGES]
        if not self._has_length:
            return gain[:, 0]
        settled = windows if self.plan.warm_up else slice(1)
        rate = gain[:, settled].sum(axis=1) / length[:, settled].sum(axis=1)
        if self.query.ask is Ask.LONG_RUN:
            return rate
        return length[:, 0] + (1 - gain[:, 0]) / rate if self.plan.warm_up else 1 / rate

    def review(self, tally: Tally, summary: Summary) -> Review:
        plan = self.plan
        bias = abs(summary.value) * math.hypot(plan.unsettled, _TABLES, 1 / tally.paths)
        if plan.doubt:
            advice = f"No promise can be made: {plan.doubt}."
            return Review(bias, Status.AUDIT_FAILED, advice, final=True)
        if plan.warm_up:
            early, late = slice(1, 2), slice(2, 3)
            drift = summarise(tally, lambda m: self.value(m, early) - self.value(m, late))
            if abs(drift.value) > 4.5 * drift.standard_error + bias:
                advice = (
                    "No promise can be made: the system was still changing after the warm-up. "
                    "Ask for a measure with a horizon."
                )
                return Review(bias, Status.UNSETTLED, advice, final=True)
        hits = tally.sums[:, 2 * _STAGES :].sum(axis=0)
        for mode, condition in plan.needed if plan.course.launches else ():
            if hits[mode] < _FEWEST_HITS - 0.5:
                advice = (
                    f"Hardly any path failed through {condition[:200]}, which may matter. "
                    "Allow more time, or drop it from the condition if the delays rule it out."
                )
                return Review(bias, Status.AUDIT_FAILED, advice)
        return Review(bias)

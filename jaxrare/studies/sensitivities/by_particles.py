"""Derivatives from particles: the same generations, weighed at rates a little to either side."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrare.deadline import CancelledError
from jaxrare.model.arithmetic import Arithmetic
from jaxrare.model.program import Program
from jaxrare.results.result import Sensitivity
from jaxrare.samplers.job import Job
from jaxrare.samplers.particles.ensemble import ENDS, LENGTH, STAY, Generation, Jumps
from jaxrare.samplers.particles.estimator import Ensembles, rows
from jaxrare.samplers.particles.time_free import TimeFree, Transforms
from jaxrare.stats.tally import Tally, summarise

_SEED = 2**16 + 3  # a use that no tuning has
_STEP = 1e-3  # as a share of how far the parameter can move smoothly
_MOST_COLUMNS = 2000
_FEWEST = 48  # replications


class _Variants(Transforms):
    """Has a column for each node under each of several sets of parameters."""

    def __init__(
        self, step: TimeFree, nodes: np.ndarray, owners: int, programs: list[Program]
    ) -> None:
        super().__init__(step, np.tile(nodes, len(programs)), owners, ENDS + step.origins)
        self._programs, self._each = programs, len(nodes)

    def factors(self, generation: Generation) -> tuple[np.ndarray, Any]:
        state, events = generation.particles.state, len(generation.rates)
        found = np.stack([program(state) for program in self._programs], axis=-1)
        own = np.vstack([generation.rates, self.step.earnings(state)])
        pace, totals = (
            self.step.chain.pace(state)[:, None],
            found[:events].sum(axis=0).repeat(self._each, axis=1),
        )
        base = own[:events].sum(axis=0)[:, None] + self.step.discount * pace

        def of_jumps(jumps: Jumps) -> np.ndarray:
            row = np.where(jumps.event == STAY, events + (jumps.target == LENGTH), jumps.event)
            plain = (jumps.event == STAY) & (jumps.target > LENGTH) | (own[row, jumps.source] == 0)
            ratios = found[row, jumps.source] / np.where(plain, 1, own[row, jumps.source])[:, None]
            return np.where(plain[:, None], 1, ratios).repeat(self._each, axis=1)

        return np.where(base > 0, base, 1) / np.where(
            base > 0, totals + self.nodes * pace, 1
        ), of_jumps


def covers(estimator: Ensembles, parameters: int) -> bool:
    if not isinstance(estimator.step, TimeFree):
        return False
    return 2 * parameters * len(estimator.columns.nodes) <= _MOST_COLUMNS


def sensitivities(
    job: Job, estimator: Ensembles, room: Mapping[str, float], answer: float
) -> dict[str, Sensitivity]:
    """Draw until every elasticity has twice the job's error, or the time is up."""
    step = estimator.step
    assert isinstance(step, TimeFree)
    nodes, model = estimator.columns.nodes, step.chain.model
    programs, trees = [], [*step.chain.rate_trees, *step.earned]
    for name, side in itertools.product(room, (1, -1)):
        moved = {**model.parameters, name: model.parameters[name] * (1 + side * _STEP * room[name])}
        programs.append(Program(trees, model.rows, Arithmetic(moved, model.spans), "real"))
    tally, found, count = None, {}, estimator.first_chunk
    with contextlib.suppress(CancelledError):
        for number in itertools.count():
            variants = _Variants(step, nodes, count * step.origins, programs)
            for generation in estimator.generations(
                estimator.selection(job.tuning_seed(_SEED, number), count)
            ):
                variants.add(generation)
            sums = np.hstack(
                [rows(each, count) for each in np.split(variants.sums, len(programs), axis=2)]
            )
            chunk = Tally(sums, np.ones(count, np.int64))
            if (tally := tally + chunk if tally else chunk).paths >= _FEWEST:
                found = _read(job, estimator, tally, room, answer)
                if not any(each.note for each in found.values()):
                    break
    return found or dict.fromkeys(
        room, Sensitivity.refused("The time ran out before any was drawn.")
    )


def _read(
    job: Job, estimator: Ensembles, tally: Tally, room: Mapping[str, float], answer: float
) -> dict[str, Sensitivity]:
    found, scale = {}, estimator.query.scale
    for (name, size), sums in zip(
        room.items(), np.split(tally.sums, len(room), axis=1), strict=True
    ):

        def sides(means: np.ndarray, size: float = size) -> tuple[np.ndarray, np.ndarray]:
            up, down = map(estimator.value, np.split(means, 2, axis=1))
            return scale * (up - down) / (2 * _STEP * size), estimator.query.offset + scale * (
                up + down
            ) / 2

        own, point = Tally(sums, tally.counts), job.model.parameters[name]
        slope, ratio = (
            summarise(own, lambda m: sides(m)[0]),
            summarise(own, lambda m: np.divide(*sides(m))),
        )
        unseen = 1 / (tally.paths * estimator.paths_each)  # one particle's share
        error, reach = (
            math.hypot(slope.standard_error, unseen * answer) / abs(point),
            slope.half_width(job.confidence, unseen * abs(answer)) / abs(point),
        )
        derivative, loose = (
            slope.value / point,
            ratio.half_width(job.confidence, unseen) > 2 * job.rel_error * max(abs(ratio.value), 1),
        )
        found[name] = Sensitivity(
            derivative,
            error,
            ratio.value,
            math.hypot(ratio.standard_error, unseen),
            (derivative - reach, derivative + reach),
            "The time ran out before the error asked for was reached." * loose,
        )
    return found

"""Derivatives from particles: the same generations, weighed at rates a little to either side."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Mapping

import numpy as np

from jaxrare.deadline import CancelledError
from jaxrare.results.result import Sensitivity
from jaxrare.samplers.job import Job
from jaxrare.samplers.particles.estimator import Ensembles
from jaxrare.stats.tally import Tally, summarise
from jaxrare.studies.transfer.reweighing import Reweighing

_SEED = 2**16 + 3  # a use that no tuning has
_STEP = 1e-3  # as a share of how far the parameter can move smoothly
_FEWEST = 48  # replications


def sensitivities(
    job: Job, estimator: Ensembles, room: Mapping[str, float], answer: float
) -> dict[str, Sensitivity]:
    """Draw until every elasticity has twice the job's error, or the time is up."""
    values = job.model.parameters
    sides = itertools.product(room, (1, -1))
    moved = Reweighing(
        estimator, [{n: values[n] * (1 + side * _STEP * room[n])} for n, side in sides]
    )
    tally, found = None, {}
    with contextlib.suppress(CancelledError):
        for number in itertools.count():
            each = moved.sample(job.tuning_seed(_SEED, number))
            chunk = Tally(np.hstack([one.sums for one in each]), each[0].counts)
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

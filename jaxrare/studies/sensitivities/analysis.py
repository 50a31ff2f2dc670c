"""From a job to a result with its derivative in every real parameter."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.model import expr
from jaxrare.results.findings import Sensitivity
from jaxrare.results.result import Result
from jaxrare.run import answer as plain
from jaxrare.run import finished
from jaxrare.samplers.job import Job, Progress
from jaxrare.stats.tally import student
from jaxrare.structure.derivatives import smoothness
from jaxrare.studies.sensitivities import differences

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal
    from jaxrare.studies.sensitivities.derivatives import Scores
    from jaxrare.studies.sensitivities.elasticities import Found

_LARGE = 1.0  # a smaller elasticity needs only the absolute error of one this large
_MOST_WORK = 2e10  # for all the solutions together, before simulating is tried

_NO_ESTIMATE = "The estimate itself has no interval."
_OUT_OF_TIME = "The time ran out before the error asked for was reached."
_LIMITED = "The error in the estimate itself limits this one. Ask for a smaller error."


def answer(
    job: Job,
    method: str | Proposal,
    options: Mapping[str, Any],
    names: Sequence[str] | None = None,
) -> tuple[Result, dict[str, Sensitivity]]:
    """The result, and the sensitivity to each of `names`: by default, to every real parameter.

    Raises:
        UnsupportedError: The model has clocks, or the method draws no time-free cycles.
    """
    finished.require_markov(job, "sensitivities")
    names = list(job.model.parameters if names is None else names)
    if not names:
        return plain.answer(job, method, options), {}
    plain.builder(job, method, options)  # refuses a bad method even where a proof will answer
    result = plain.proved(job)
    smooth = smoothness(job.query.model or job.model, job.query)
    room = {name: smooth.room[name] for name in names if name in smooth.room}
    if result is None:
        result, found = _unproved(job, method, options, room)
    else:
        found = differences.of_proof(job, result, room)
    if math.isinf(result.value):
        found = dict.fromkeys(room, Sensitivity.refused("The answer is infinite."))
    return result, {n: found.get(n) or Sensitivity.refused(smooth.refused[n]) for n in names}


def _unproved(
    job: Job, method: str | Proposal, options: Mapping[str, Any], room: Mapping[str, float]
) -> tuple[Result, dict[str, Sensitivity]]:
    automatic = isinstance(method, str) and method == "auto"
    solutions = 1 + differences.SOLVES_EACH * len(room)
    limits = (plain.QUICK_STATES, min(plain.QUICK_WORK, _MOST_WORK / solutions))
    if job.query.earliest:
        limits = (plain.PATIENT_STATES, math.inf)
    if automatic and (solved := _solved(job, room, *limits)):
        return solved
    estimate = finished.estimate(job, method, options, "sensitivities")
    if automatic and not estimate.result.status.is_promise:
        work = job.max_seconds * plain.WORK_PER_SECOND / solutions
        if solved := _solved(job, room, plain.PATIENT_STATES, work):
            return solved
    if estimate.estimator is None or estimate.tally is None:
        return estimate.result, dict.fromkeys(room, Sensitivity.refused(_NO_ESTIMATE))
    setting = estimate.estimator.setting
    read = expr.parameters_of(*setting.chain.rate_trees, setting.query.reward)
    found = dict.fromkeys(room, differences.exactly_zero(estimate.result.value))
    if names := [name for name in room if name in read]:
        from jaxrare.studies.sensitivities.derivatives import Scores

        with estimate.phase("tune"):
            scores = Scores(estimate.estimator, estimate.tally, names)
        with estimate.phase("sample"):
            found |= _simulated(estimate, scores)
    return estimate.result, found


def _solved(
    job: Job, room: Mapping[str, float], max_states: int, each: float
) -> tuple[Result, dict[str, Sensitivity]] | None:
    with contextlib.suppress(TooLargeError):
        result = plain.solve(job, max_states, each)
        if result.status.is_promise:
            # Moving one parameter may spoil a symmetry that the solver used.
            found = differences.of_solution(job, result, room, max_states, 2 * each)
            seconds = dataclasses.replace(result.seconds, total=job.elapsed)
            return dataclasses.replace(result, seconds=seconds), found
    return None


def _simulated(estimate: finished.Finished, scores: Scores) -> dict[str, Sensitivity]:
    """Draw scores until every elasticity has twice the job's error, or can get no nearer."""
    from jaxrare.studies.sensitivities import elasticities

    job, names = estimate.job, scores.names
    size = abs(estimate.result.value / scores.query.scale)
    tally, folds, found = None, 0.0, None
    with contextlib.closing(estimate.chunks(scores)) as chunks:  # type: ignore[type-var]
        for chunk in chunks:
            tally = tally + chunk if tally else chunk
            folds += elasticities.by_fold(scores, chunk)  # type: ignore[assignment]
            enough = tally.paths * scores.base.anchors >= scores.fewest * 0.9
            found = elasticities.read(scores, tally, np.asarray(folds), estimate.bias)
            reach = _quantiles(job, found, scores.folds) * np.hypot(
                found.sampling, found.fixed_in_ratio
            )
            over = reach / (2 * job.rel_error * np.maximum(np.abs(found.slope), _LARGE * size))
            limited = found.sampling < found.fixed_in_ratio / 2
            if job.paths is None and enough and ((over <= 1) | limited | np.isnan(over)).all():
                break
            job.report(Progress("sensitivities", float(min(over.max() ** -2, 1))))
    if found is None:
        return dict.fromkeys(names, Sensitivity.refused("The time ran out before any was drawn."))
    notes = np.where(limited, _LIMITED, _OUT_OF_TIME if job.cancelled() else "")
    notes = np.where(over <= 1, "", notes)
    sensitivities, scale = {}, scores.query.scale
    for name, row, quantile, note in zip(
        names,
        np.transpose(found).tolist(),
        _quantiles(job, found, scores.folds).tolist(),
        notes,
        strict=True,
    ):
        slope, sampling, fixed, fixed_in_ratio, _ = row
        point, value = job.model.parameters[name], estimate.result.value or math.nan
        derivative, error = scale * slope / point, abs(scale / point) * math.hypot(sampling, fixed)
        sensitivities[name] = (
            Sensitivity(
                derivative,
                error,
                scale * slope / value,
                abs(scale / value) * math.hypot(sampling, fixed_in_ratio),
                (derivative - quantile * error, derivative + quantile * error),
                str(note),
            )
            if math.isfinite(derivative + error)
            else Sensitivity.refused("Its derivative is not finite on some paths.")
        )
    return sensitivities


def _quantiles(job: Job, found: Found, folds: int) -> np.ndarray:
    freedom = np.where(found.fixed > found.sampling, folds - 1, np.nan_to_num(found.freedom))
    return np.array([student(job.confidence, max(each, 3)) for each in freedom])

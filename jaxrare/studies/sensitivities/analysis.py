"""From a job to a result with its derivative in every real parameter."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare.errors import UnsupportedError
from jaxrare.methods import registry
from jaxrare.methods.method import Method
from jaxrare.model import expr
from jaxrare.results.result import Result, Sensitivity
from jaxrare.run import plan, ratios
from jaxrare.run.run import Run
from jaxrare.samplers.job import Job, Progress
from jaxrare.stats.tally import student
from jaxrare.structure.derivatives import smoothness
from jaxrare.studies import follow_up
from jaxrare.studies.sensitivities import differences

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal
    from jaxrare.studies.sensitivities.derivatives import Scores
    from jaxrare.studies.sensitivities.elasticities import Found

_LARGE = 1.0  # a smaller elasticity needs only the absolute error of one this large
_FREEDOM = 30  # about the least that either part of a ratio has
_NO_ESTIMATE = "The estimate itself has no interval."
_OUT_OF_TIME = "The time ran out before the error asked for was reached."
_LIMITED = "The error in the estimate itself limits this one. Ask for a smaller error."


def answer(
    job: Job,
    method: str | Proposal,
    options: Mapping[str, Any],
    names: Sequence[str] | None = None,
    rel_error: float | None = None,
) -> tuple[Result, dict[str, Sensitivity]]:
    """The result, and the sensitivity to each of `names`: by default, to every real parameter.

    Args:
        rel_error: In place of the job's, for elasticities that come from differences of samples.

    Raises:
        UnsupportedError: The model has no clocks, and the method draws no time-free cycles.
    """
    if job.query.per:
        return _of_ratio(
            job, *(answer(j, method, options, names, rel_error) for j in ratios.parts(job))
        )
    names = list(job.model.parameters if names is None else names)
    if not names:
        return plan.answer(job, method, options), {}
    smooth = smoothness(job.query.model or job.model, job.query)
    room = {name: smooth.room[name] for name in names if name in smooth.room}
    found: dict[str, Sensitivity] = {}

    def differenced(run: Run) -> str:
        if run.solver:
            try:  # moving one parameter may spoil a symmetry that the solver used
                states, work = run.solver
                found.update(differences.of_solution(job, run.result, room, states, 2 * work))
            except UnsupportedError as refusal:
                return refusal.cause
        return ""

    solutions = 1 + differences.SOLVES_EACH * len(room)
    planned = follow_up.plan_for(
        "sensitivities", job, method, options, solutions, needs_cycles=False
    )
    run = planned.run(differenced)
    if run.result.method == "proof":
        found = differences.of_proof(job, run.result, room)
    elif not run.solver:
        found = _from_paths(run, room, planned.method, rel_error or job.rel_error)
    if math.isinf(run.result.value):
        found = dict.fromkeys(room, Sensitivity.refused("The answer is infinite."))
    return run.result, {n: found.get(n) or Sensitivity.refused(smooth.refused[n]) for n in names}


def _of_ratio(
    job: Job, *parts: tuple[Result, dict[str, Sensitivity]]
) -> tuple[Result, dict[str, Sensitivity]]:
    """The elasticity of a ratio is the difference of its parts'."""
    (above, tops), (below, bottoms) = parts
    result, found = ratios.quotient(job, above, below), {}
    for name, top in tops.items():
        bottom, exact = bottoms[name], not result.paths
        elasticity, note = top.elasticity - bottom.elasticity, top.note or bottom.note
        if not (top.interval and bottom.interval and math.isfinite(elasticity * result.value)):
            found[name] = Sensitivity.refused(note or _NO_ESTIMATE)
            continue
        errors, size = (
            (top.elasticity_error, bottom.elasticity_error),
            result.value / (job.model.parameters[name] or math.inf),
        )
        error, derivative = sum(errors) if exact else math.hypot(*errors), elasticity * size
        spread = abs(size) * math.hypot(error, elasticity * result.standard_error / result.value)
        reach = spread * (1 if exact else student(job.confidence, _FREEDOM))
        interval = derivative - reach, derivative + reach
        found[name] = Sensitivity(derivative, spread, elasticity, error, interval, note)
    return result, found


def _from_paths(
    run: Run, room: Mapping[str, float], method: Method, rel_error: float
) -> dict[str, Sensitivity]:
    if run.result.interval is None or run.tally is None:
        return dict.fromkeys(room, Sensitivity.refused(_NO_ESTIMATE))
    job, setting = run.job, run.estimator.setting
    delays = (t for e in setting.model.events if e.clock for t in e.clock.arguments.values())
    read = expr.parameters_of(*setting.chain.rate_trees, setting.query.reward, *delays)
    found = dict.fromkeys(room, differences.exactly_zero(run.result.value))
    names, compiles = [name for name in room if name in read], run.estimator.compiles
    from jaxrare.studies.sensitivities import by_particles, by_sampling
    from jaxrare.studies.transfer import reweighing
    from jaxrare.studies.transfer.nearby import mover

    if job.model.has_clocks or not (
        compiles or 2 * len(names) <= reweighing.most_sets(run.estimator)
    ):
        wide = smoothness(job.query.model or job.model, job.query, by_sampling.ROOMS).room
        build = mover(run) or functools.partial(registry.build, method)
        with run.phase("sample"):
            own = {name: wide.get(name, room[name]) for name in names}
            found |= by_sampling.sensitivities(
                job.anew(rel_error=rel_error), run.result, build, own
            )
    elif names and not compiles:
        with run.phase("sample"):
            own = {name: room[name] for name in names}
            found |= by_particles.sensitivities(job, run.estimator, own, run.result.value)
    elif names:
        from jaxrare.studies.sensitivities.derivatives import Scores

        with run.phase("tune"):
            scores = Scores(run.estimator, run.tally, names)
        with run.phase("sample"):
            found |= _simulated(run, scores)
    return found


def _simulated(run: Run, scores: Scores) -> dict[str, Sensitivity]:
    """Draw scores until every elasticity has twice the job's error, or can get no nearer."""
    from jaxrare.studies.sensitivities import elasticities

    job, names = run.job, scores.names
    size = abs(run.result.value / scores.query.scale)
    tally, folds, found = None, 0.0, None
    with contextlib.closing(run.chunks(scores)) as chunks:  # type: ignore[type-var]
        for chunk in chunks:
            tally = tally + chunk if tally else chunk
            folds += elasticities.by_fold(scores, chunk)  # type: ignore[assignment]
            enough = tally.paths * scores.base.anchors >= scores.fewest * 0.9
            found = elasticities.read(scores, tally, np.asarray(folds), run.bias)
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
        point, value = job.model.parameters[name], run.result.value or math.nan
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

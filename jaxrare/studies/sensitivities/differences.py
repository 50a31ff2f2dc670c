"""Sensitivities of a numerical answer, by central differences with a bound on their error."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from jaxrare import solver
from jaxrare.errors import InvalidInputError, TooLargeError, UnsupportedError
from jaxrare.model import expr
from jaxrare.model.measures import Query
from jaxrare.model.model import Model
from jaxrare.results.result import Result, Sensitivity
from jaxrare.samplers.job import Job, Progress
from jaxrare.solver.modular.importance import STEP
from jaxrare.structure import proofs

SOLVES_EACH = 4
_ROUNDING = 4e-16
_OF_ROOM = 0.05  # the step, as a share of how far the parameter can move smoothly
_SHARP = 3  # times the slope or the value: with a corner this large, no one slope tells anything
_TIED = (
    "The answer turns sharply or jumps here, as where a fixed delay is tied to another or to the "
    "horizon. Give delays that move together one parameter."
)
_UNTIED = "Moved alone, it puts calendars out of step. Give their periods one parameter."
CORNER = "The answer has a corner or a jump near this value, so its slopes to either side differ."
_LATE = "The time ran out before it was solved for."
_LOOSE = "The solver could only bound the derivative this loosely."


def exactly_zero(value: float) -> Sensitivity:
    elasticity = 0.0 if value else math.nan
    return Sensitivity(0.0, 0.0, elasticity, elasticity, (0.0, 0.0))


def changed(job: Job, values: Mapping[str, float]) -> tuple[Model, Query]:
    """The job's model and query, at other values of some parameters."""

    def moved(query: Query) -> Query:
        asked = query.model and query.model.with_parameters(values)
        return dataclasses.replace(query, model=asked, per=query.per and moved(query.per))

    return job.model.with_parameters(values), moved(job.query)


def _moved(job: Job, name: str, factor: float) -> tuple[Model, Query]:
    return changed(job, {name: job.model.parameters[name] * factor})


def _difference(
    job: Job, result: Result, name: str, step: float, solutions: list[solver.Solution]
) -> Sensitivity:
    """Richardson's step on the values at -2, -1, 1 and 2 steps, bounded by what it corrects.

    Fixed delays can make a corner or a jump at the point itself, which the fourth difference shows.
    With only the values at -1 and 1, the bound spans the slopes to both sides.
    """
    values = [solution.value for solution in solutions]
    noise = max(s.high - s.low + _ROUNDING * abs(s.value) for s in solutions)
    low_end, high_end = result.interval or (result.value, result.value)
    if len(values) == 2:
        (low, high), bound = values, (noise + high_end - low_end) / step
        slope, corner = (high - low) / (2 * step), abs(low + high - 2 * result.value) / (2 * step)
    else:
        far_low, low, high, far_high = values
        near, far = (high - low) / (2 * step), (far_high - far_low) / (4 * step)
        slope, bound = near + (near - far) / 3, abs(near - far) / 3 + 1.5 * noise / step
        fourth = abs(far_low + far_high - 4 * (low + high) + 6 * result.value)
        corner = max(fourth - 16 * max(noise, high_end - low_end), 0) / (2 * step)
    found = _bounded(job, result, name, slope, bound + corner)
    if corner > _SHARP * max(abs(slope), abs(result.value)):
        return Sensitivity.refused(_TIED)
    return dataclasses.replace(found, note=CORNER) if found.note and corner > bound else found


def _bounded(job: Job, result: Result, name: str, slope: float, bound: float) -> Sensitivity:
    """From the derivative in the parameter's logarithm, and a bound on its error."""
    point, size = job.model.parameters[name], result.value or math.nan
    derivative, error = slope / point, bound / abs(point)
    loose = bound > 2 * job.rel_error * max(abs(slope), abs(result.value) / 2)
    interval = (derivative - error, derivative + error)
    return Sensitivity(derivative, error, slope / size, bound / abs(size), interval, _LOOSE * loose)


def _of_fixed_delays(model: Model) -> frozenset[str]:
    fixed = (e.clock for e in model.events if e.clock and e.clock.law == "fixed")
    return expr.parameters_of(*(clock.arguments["delay"] for clock in fixed))


def _from_diagram(
    job: Job, result: Result, room: Mapping[str, float], max_work: float
) -> dict[str, Sensitivity]:
    """All that one pass over the diagram of independent modules gives."""
    deadline = job.began + job.max_seconds
    try:
        slopes = solver.importances(
            job.model, job.query, cut_sets=0, max_work=max_work, deadline=deadline
        ).slopes
    except UnsupportedError:
        return {}
    dates = _of_fixed_delays(job.model)
    smooth = (n for n, size in room.items() if n in slopes and size >= 4 * STEP and n not in dates)
    return {name: _bounded(job, result, name, *slopes[name]) for name in smooth}


def of_solution(
    job: Job, result: Result, room: Mapping[str, float], max_states: int, max_work: float
) -> dict[str, Sensitivity]:
    """The sensitivities of a solved result. With clocks, those that the time allows.

    Raises:
        UnsupportedError: One of the solutions passed the limits, or is not covered.
    """
    limits: dict[str, Any] = {"max_states": max_states, "max_work": max_work}
    limits["deadline"] = job.began + job.max_seconds
    found = _from_diagram(job, result, room, max_work)
    steps = {name: _OF_ROOM * size for name, size in room.items() if name not in found}
    solved: dict[str, list[solver.Solution]] = {name: [] for name in steps}
    # Two solutions for each parameter give a rough slope, and two more sharpen it.
    for done, count in enumerate((1, 2)):
        began = job.elapsed
        for number, name in enumerate([n for n in steps if len(solved[n]) == 2 * done]):
            late = (
                number > 1 and began + (job.elapsed - began) * len(steps) / number > job.max_seconds
            )
            if late and not (done or job.model.has_clocks):
                raise TooLargeError("solving again for each parameter would take too long")
            job.report(Progress("solving", (done + number / len(steps)) / 2))
            try:
                low, high = (
                    solver.solve(*_moved(job, name, 1 + side * count * steps[name]), **limits)
                    for side in (-1, 1)
                )
            except InvalidInputError as error:
                found[name] = Sensitivity.refused(f"It cannot change alone: {error.cause}.")
            except UnsupportedError:
                if job.cancelled() and (done or job.model.has_clocks):
                    return dict.fromkeys(steps, Sensitivity.refused(_LATE)) | found
                if job.cancelled() or name not in _of_fixed_delays(job.model):
                    raise
                found[name] = Sensitivity.refused(_UNTIED)
            else:
                solved[name] = [low, *solved[name], high]
                found[name] = _difference(job, result, name, steps[name], solved[name])
    return found


def of_proof(job: Job, result: Result, room: Mapping[str, float]) -> dict[str, Sensitivity]:
    """A proof reads only which events are possible, and the reward."""
    found = dict.fromkeys(room, exactly_zero(result.value))
    for name in expr.parameters_of(job.query.reward) & room.keys():
        step = _OF_ROOM * room[name]
        values = [proofs.prove(*_moved(job, name, 1 + count * step)) for count in (-2, -1, 1, 2)]
        solutions = [solver.Solution(v, v, v, 0) for v in values if v is not None]
        found[name] = (
            _difference(job, result, name, step, solutions)
            if len(solutions) == SOLVES_EACH
            else Sensitivity.refused("The answer was proved for this value alone.")
        )
    return found

"""The functions that answer questions about a model."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from jaxrare import memory
from jaxrare.engine import devices
from jaxrare.model.measures import Measure, Property
from jaxrare.model.model import Model
from jaxrare.results.result import Interrupted, Result
from jaxrare.run import plan, targets, tuner
from jaxrare.samplers.job import Job, Progress, new_job

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal
    from jaxrare.tuning.descent import Tuned


def estimate(
    model: Model,
    measure: Measure | Property,
    *,
    method: str | Proposal = "auto",
    rel_error: float = 0.01,
    confidence: float = 0.95,
    max_seconds: float = 60.0,
    max_memory: float | str | None = None,
    paths: int | None = None,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    target: float | str | None = None,
    sensitivities: bool = False,
    progress: Callable[[Progress], None] | None = None,
    client: Any = None,
    device: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Estimate a measure, with an interval and a status that says whether to trust it.

    Args:
        method: A name, or a proposal. "auto" solves small models numerically, and otherwise runs
            "learned". An answer that can be proved, such as 0, is returned without either.
        rel_error: The interval's half-width over the value at which to stop.
        max_seconds: Covers compiling and tuning too. No other decision goes by the clock.
        max_memory: For the whole process, in bytes or as in "2 GB". The default is 80% of the
            machine's. A route is made smaller to fit it, or else left.
        paths: Draw this many paths, in place of stopping at `rel_error`.
        options: The method's parameters.
        target: A limit for the result's `target` to give a verdict on: a lower one for a mean
            time, an availability or a reliability, and an upper one otherwise. Text may give the
            side or a unit, as in "<=1e6" or "99.999%". The run ends as soon as it is decided,
            which may be before `rel_error` is reached.
        sensitivities: Also find the derivative and the elasticity in every real parameter.
        progress: Called now and then while the run goes on.
        client: A Dask client, to sample on its workers.
        device: "cpu", "gpu" or "auto", the default, which starts on the CPU and moves to the GPU
            once the work that is left pays for compiling there.
        checkpoint: A file that the run is saved to as it goes, and resumed from if it exists.

    Returns:
        The result. Only the statuses `converged` and `exact` are promises.

    Raises:
        InvalidInputError: The model, the measure or an argument is wrong.
        UnsupportedError: The method does not cover this model or measure.
        KeyboardInterrupt: On Ctrl-C; its `result` holds the estimate so far.

    Example:
        >>> import jaxrare as rare
        >>> model = rare.load("two_state.prism", constants={"lam": 1e-6, "mu": 2})
        >>> result = rare.estimate(model, rare.MTTF())
        >>> round(result.value), str(result.status)
        (1000000, 'exact')
    """
    job = new_job(
        model,
        measure,
        rel_error=rel_error,
        confidence=confidence,
        max_seconds=max_seconds,
        paths=paths,
        seed=seed,
        progress=progress,
        client=client,
        device=devices.default_choice.get() if device is None else device,
        checkpoint=checkpoint,
    )
    goal = None if target is None else targets.Target.read(target, job)
    try:
        with memory.limited(max_memory):
            if sensitivities:  # they need their paths, whatever the verdict
                result, decided = with_sensitivities(job, method, options or {}), False
            else:
                run = plan.Plan(job, method, options, target=goal).run()
                result, decided = run.result, run.decided
    except Interrupted as interruption:
        interruption.result = targets.with_verdict(job, interruption.result, goal)
        raise
    return targets.with_verdict(job, result, goal, decided)


def with_sensitivities(job: Job, method: str | Proposal, options: Mapping[str, Any]) -> Result:
    from jaxrare.studies.sensitivities import analysis

    result, found = analysis.answer(job, method, options)
    return dataclasses.replace(result, sensitivities=found)


def tune(
    model: Model,
    measure: Measure | Property,
    proposal: str | Proposal = "learned",
    *,
    optimizer: Any = None,
    steps: int | None = None,
    paths: int | None = None,
    max_seconds: float = 60.0,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Tuned:
    """Fit a proposal by gradient descent on the estimated second moment.

    Args:
        proposal: Where to start: any proposal, or the name of a method that tunes one.
        optimizer: Any optax optimiser. The default is Adam with a decaying rate.
        steps: How many steps to take.
        paths: The paths drawn for each step.

    Returns:
        The proposal that did best on fresh paths, what each step's paths showed, and why
        tuning ended.

    Raises:
        InvalidInputError: The proposal has nothing to tune, or starves an event that counts.
        UnsupportedError: The proposal does not cover this model or measure.
    """
    job = new_job(
        model, measure, max_seconds=max_seconds, paths=paths, seed=seed, progress=progress
    )
    return tuner.tune(job, proposal, options or {}, optimizer=optimizer, steps=steps)


def solve(
    model: Model,
    measure: Measure | Property,
    *,
    max_states: int = 2_000_000,
    max_seconds: float = math.inf,
    max_memory: float | str | None = None,
) -> Result:
    """Compute a measure numerically, with a small relative error however small it is.

    Returns:
        A result whose interval bounds the numerical error.

    Raises:
        TooLargeError: The model has more than `max_states` states, or time or memory ran out.
        UnsupportedError: The model has delays that are not exponential, in a form not covered.
    """
    job = new_job(model, measure, max_seconds=max_seconds)
    with memory.limited(max_memory):
        return targets.with_verdict(job, plan.solved(job, max_states), None)

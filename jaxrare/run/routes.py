"""The three ways to an answer: a proof, the numerical solver, and simulation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from jaxrare import solver
from jaxrare.deadline import CancelledError
from jaxrare.errors import TooLargeError
from jaxrare.limits import Limits
from jaxrare.model.measures import Query
from jaxrare.model.uncertain import at_means
from jaxrare.results.result import Result, Seconds, Status, Tuning
from jaxrare.run import sampling, stopping
from jaxrare.run.checkpoint import Checkpoint
from jaxrare.run.run import Run, Stopwatch
from jaxrare.run.stopping import Verdict
from jaxrare.run.targets import Target
from jaxrare.run.workers import within_time
from jaxrare.samplers.estimator import Estimator, NoPromiseError, ProvedError, Review
from jaxrare.samplers.job import Job, Progress
from jaxrare.stats.tally import Summary, Tally
from jaxrare.structure import proofs, safety


def result_of(job: Job, **fields: Any) -> Result:
    return Result(
        measure=job.query.name,
        time=job.query.time,
        hours_per_unit=job.model.hours_per_unit,
        constants=dict(job.model.constants),
        confidence=job.confidence,
        seed=int(job.seed),
        assumptions=(*job.model.assumptions, *at_means(job.model.uncertain)),
        **fields,
    )


def unanswered(job: Job, method: str, status: Status, advice: str) -> Result:
    nothing: dict[str, Any] = {"value": math.nan, "standard_error": math.inf, "interval": None}
    seconds = Seconds(total=job.elapsed)
    return result_of(job, method=method, status=status, advice=advice, seconds=seconds, **nothing)


def estimated(job: Job, query: Query, method: str, verdict: Verdict, **fields: Any) -> Result:
    """The result of a sample. `query` is its estimator's."""
    interval = None
    if verdict.half_width is not None:
        ends = (verdict.value - verdict.half_width, verdict.value + verdict.half_width)
        low, high = sorted(stopping.answer(query, end) for end in ends)
        interval = (low, high)
    value, own = stopping.answer(query, verdict.value), None
    if value and math.isfinite(whole := query.scale * verdict.standard_error / value):
        own = verdict.paths * max(whole**2 - (query.scale * verdict.bias / value) ** 2, 0.0)
    return result_of(
        job,
        method=method,
        value=value,
        sample_relative_variance=own,
        standard_error=abs(query.scale) * verdict.standard_error,
        interval=interval,
        status=verdict.status,
        advice=" ".join(filter(None, [verdict.advice, *job.remarks])),
        paths=verdict.paths,
        transitions=verdict.transitions,
        device=verdict.device,
        **fields,
    )


def prove(job: Job) -> Run | None:
    """Check the model, and give the answer if it can be proved without solving."""

    def work() -> float | None:
        safety.check_model(job.query.model or job.model)
        return proofs.prove(job.model, job.query)

    value = within_time(job, work)
    return None if value is None else _exact(job, "proof", value, value, value)


def solve(job: Job, max_states: int, max_work: float = math.inf) -> Run:
    """The numerical answer.

    Raises:
        UnsupportedError: The solver does not cover the model, or it is too large for the limits.
    """
    job.report(Progress("solving"))
    limits: dict[str, Any] = {"max_states": max_states, "max_work": max_work}
    limits["deadline"] = job.began + job.max_seconds
    try:
        found = within_time(job, lambda: solver.solve(job.model, job.query, **limits))
    except CancelledError:
        raise TooLargeError("the time ran out before the model was solved") from None
    run = _exact(job, "solve", found.value, found.low, found.high)
    run.solver = max_states, max_work
    return run


def _exact(job: Job, method: str, value: float, low: float, high: float) -> Run:
    tight = low == high or high - low <= 2 * min(Limits.exact_within, job.rel_error) * abs(value)
    result = result_of(
        job,
        method=method,
        value=value,
        standard_error=0.0,
        interval=(low, high),
        status=Status.EXACT if tight else Status.UNSETTLED,
        advice="" if tight else "The solver could only bound the answer. Try `estimate`.",
        seconds=Seconds(total=job.elapsed),
    )
    return Run(job, result)


def _tuning(history: tuple[Any, ...]) -> Tuning:
    before, after = (float(history[k].relative_variance) for k in (0, -1))
    steps = sum(step.moved for step in history)
    return Tuning(steps=steps, variance_before=before, variance_after=after)


def simulate(
    job: Job,
    name: str,
    build: Callable[[Job], Estimator],
    *,
    check: Callable[[Job, Estimator], Callable[[Tally, Summary], Review]] | None = None,
    compiles: bool = True,
    target: Target | None = None,
    checkpoint: Checkpoint | None = None,
) -> Run:
    """Tune, and then sample. On Ctrl-C, the result is the estimate so far.

    Args:
        check: Makes the estimator's check from outside its sample.
        target: Ends the run as soon as it is decided.
    """
    job.report(Progress("tuning"))
    if compiles:
        import jaxrare.engine.compiler  # noqa: F401 (loading JAX is no part of tuning)

    watch, estimator, drawn = Stopwatch(), None, None
    verdict = Verdict.nothing(Status.TRUNCATED, stopping.UNFINISHED)
    try:
        with watch.phase("tune"):
            estimator = within_time(job, lambda: build(job))
    except CancelledError:
        pass
    except KeyboardInterrupt:
        verdict = verdict.interrupted()
    except ProvedError as proof:
        job.note("proof", True, "listing the failure modes showed the answer")
        return _exact(job, "proof", proof.value, proof.value, proof.value)
    except NoPromiseError as reason:
        verdict = Verdict.nothing(reason.status, reason.advice)
    if estimator:
        if check:
            estimator.audits += (watch.phase("audit")(check(job, estimator)),)
        with watch.phase("sample"):
            verdict, drawn = sampling.sample(job, estimator, target, checkpoint)
    result = estimated(
        job,
        estimator.query if estimator else job.query,
        name,
        verdict,
        seconds=watch.seconds(job.elapsed),
        tuning=_tuning(estimator.history) if estimator and estimator.history else None,
    )
    return Run(job, result, estimator, drawn, verdict.bias, verdict.decided, watch=watch)

"""From a job to a result: by proof, by the numerical solver, or by simulation."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from jaxrare import solver
from jaxrare.errors import TooLargeError, UnsupportedError
from jaxrare.results.result import Interrupted, Result, Seconds, Status
from jaxrare.run import methods, opinions, sampling, stopping
from jaxrare.run.second_opinion import SecondOpinion
from jaxrare.run.stopping import Verdict
from jaxrare.run.stopwatch import Stopwatch
from jaxrare.samplers.estimator import CancelledError, Estimator, NoPromiseError, ProvedError
from jaxrare.samplers.job import Job, Progress
from jaxrare.stats.tally import Tally
from jaxrare.structure import proofs, safety

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

_EXACT_WITHIN = 1e-6  # the relative error up to which a numerical answer is called exact
QUICK_STATES, QUICK_WORK = 100_000, 5e8  # about what compiling a sampler costs
PATIENT_STATES = 2_000_000
WORK_PER_SECOND = 1e9


def answer(job: Job, method: str | Proposal, options: Mapping[str, Any]) -> Result:
    """Answer by the named method or with a given proposal; `auto` solves what is small."""
    name, build = builder(job, method, options)
    if result := proved(job):
        return result
    if not (isinstance(method, str) and method == "auto") or job.model.has_clocks:
        return simulate(job, name, build)
    return automatically(job, build)


def automatically(job: Job, build: Callable[[], Estimator]) -> Result:
    work = math.inf if job.query.earliest else QUICK_WORK
    if solved := try_solving(job, PATIENT_STATES if job.query.earliest else QUICK_STATES, work):
        return solved
    result = simulate(job, "learned", build)
    if result.status.is_promise or job.cancelled():
        return result
    return try_solving(job, PATIENT_STATES, job.max_seconds * WORK_PER_SECOND) or result


def proved(job: Job) -> Result | None:
    """Check the model, and return the answer if it can be proved without solving."""
    safety.check_model(job.query.model or job.model)
    value = proofs.prove(job.model, job.query)
    return None if value is None else _exact(job, "proof", solver.Solution(value, value, value, 0))


def builder(
    job: Job, method: str | Proposal, options: Mapping[str, Any]
) -> tuple[str, Callable[[], Estimator]]:
    """A method's name, and the function that prepares and tunes it. Sets the job's options."""
    if isinstance(method, str):
        name = "learned" if method == "auto" else method
        return name, functools.partial(
            methods.call, methods.choose(name, job, options).builder, job
        )
    family, name = methods.family_of(method), type(method).__name__
    job.options = methods.read_options(name, {"failures": ""}, options)
    return name, functools.partial(family.with_proposal, job, method)


def solve(job: Job, max_states: int, max_work: float | None = None) -> Result:
    """The numerical answer.

    Raises:
        TooLargeError: The model has too many states, or takes too long.
    """
    job.report(Progress("solving"))
    deadline = job.began + job.max_seconds
    solution = solver.solve(
        job.model, job.query, max_states=max_states, max_work=max_work, deadline=deadline
    )
    return _exact(job, "solve", solution)


def try_solving(job: Job, max_states: int, max_work: float) -> Result | None:
    try:
        result = solve(job, max_states, max_work)
    except TooLargeError:
        return None
    return result if result.status.is_promise else None


def _exact(job: Job, method: str, solution: solver.Solution) -> Result:
    value, low, high, _ = solution
    tight = low == high or high - low <= 2 * min(_EXACT_WITHIN, job.rel_error) * abs(value)
    return result_of(
        job,
        method=method,
        value=value,
        standard_error=0.0,
        interval=(low, high),
        status=Status.EXACT if tight else Status.UNSETTLED,
        advice="" if tight else "The solver could only bound the answer. Try `estimate`.",
        seconds=Seconds(total=job.elapsed),
    )


def result_of(job: Job, **fields: Any) -> Result:
    return Result(
        measure=job.query.name,
        time=job.query.time,
        constants=dict(job.model.constants),
        confidence=job.confidence,
        seed=int(job.seed),
        assumptions=job.model.assumptions,
        **fields,
    )


def simulate(job: Job, name: str, build: Callable[[], Estimator]) -> Result:
    """Tune, then sample.

    Raises:
        Interrupted: On Ctrl-C. It holds the estimate so far.
    """
    job.report(Progress("tuning"))
    from jaxrare.engine.compiler import seconds_compiling

    watch = Stopwatch(seconds_compiling)
    estimator: Estimator | None = None
    verdict, tally = Verdict(math.nan, math.inf, None, Status.TRUNCATED, stopping.UNFINISHED), None
    try:
        with watch.phase("tune"):
            estimator = build()
    except CancelledError:
        pass
    except KeyboardInterrupt:
        verdict = sampling.interruption(verdict)
    except ProvedError as proof:
        return _exact(job, "proof", solver.Solution(proof.value, proof.value, proof.value, 0))
    except NoPromiseError as reason:
        verdict = Verdict(math.nan, math.inf, None, reason.status, reason.advice)
    if estimator:
        if not (estimator.trusted or job.model.has_clocks):
            estimator.audits += (_second_opinion(job, estimator, watch),)
        with watch.phase("sample"):
            verdict, tally = sampling.sample(job, estimator)
    seconds = watch.seconds(total=job.elapsed)
    result = dataclasses.replace(_simulated(job, name, verdict, estimator, tally), seconds=seconds)
    if result.status is Status.INTERRUPTED:
        raise Interrupted(result)
    return result


def _second_opinion(job: Job, estimator: Estimator, watch: Stopwatch) -> SecondOpinion:
    def independently(own: Job) -> Result:
        return automatically(own, builder(own, "learned", {})[1])

    def ask() -> tuple[float, float] | None:
        with watch.phase("audit"):
            try:
                return opinions.opinion(job, estimator.query, independently)
            except UnsupportedError:
                return None

    return SecondOpinion(ask, job.cancelled)


def _simulated(
    job: Job, name: str, verdict: Verdict, estimator: Estimator | None, tally: Tally | None
) -> Result:
    query = estimator.query if estimator else job.query
    interval = None
    if verdict.half_width is not None:
        ends = (max(verdict.value - verdict.half_width, 0.0), verdict.value + verdict.half_width)
        low, high = sorted(query.offset + query.scale * min(end, query.largest) for end in ends)
        interval = (low, high)
    return result_of(
        job,
        method=name,
        value=query.offset + query.scale * min(verdict.value, query.largest),
        standard_error=abs(query.scale) * verdict.standard_error,
        interval=interval,
        status=verdict.status,
        advice=verdict.advice,
        paths=tally.paths * estimator.paths_each if tally and estimator else 0,
        transitions=tally.transitions if tally else 0,
    )

"""A measure that is one long-run answer over another, as the mean down time is."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

from jaxrare.errors import UnsupportedError
from jaxrare.results.result import Interrupted, Result, Seconds, Status
from jaxrare.run import routes
from jaxrare.run.run import Run
from jaxrare.samplers.job import Job

_SEED = 2**22  # no method's own pilot has it
_NEVER = "The system never goes down in the long run, so its outages have no mean."


def parts(job: Job) -> tuple[Job, Job]:
    """The jobs above and below the line. They have their own seeds, and share the time."""
    if job.checkpoint is not None:
        raise UnsupportedError(
            f"a checkpoint holds one estimate, and {job.query.name} takes two",
            hint="Ask for unavailability and for failure_frequency, and divide.",
        )
    assert job.query.per is not None
    seed, error = int(job.tuning_seed(_SEED).generate_state(1)[0]), job.rel_error / math.sqrt(2)
    above = job.anew(query=dataclasses.replace(job.query, per=None), rel_error=error)
    return above.within(0.5), job.anew(query=job.query.per, rel_error=error, seed=seed)


def run(job: Job, follow: Callable[[Job], Run]) -> Run:
    try:
        above, below = map(follow, parts(job))
    except Interrupted:
        advice = "Interrupted before both of its estimates had ended."
        raise Interrupted(routes.unanswered(job, "auto", Status.INTERRUPTED, advice)) from None
    solver = above.solver and below.solver and max(above.solver, below.solver)
    return Run(job, quotient(job, above.result, below.result), solver=solver)


def quotient(job: Job, above: Result, below: Result) -> Result:
    both = above, below
    worst = min(
        both, key=lambda r: (bool(r.interval), r.status.is_promise, r.status is Status.EXACT)
    )
    if below.value == 0 == above.value:
        return routes.unanswered(job, worst.method, Status.UNSETTLED, _NEVER)
    value, error, interval = above.value / below.value if below.value else math.inf, math.inf, None
    if above.interval and below.interval and not 0 < value < math.inf:
        error, interval = 0.0, (value, value)
    elif above.interval and below.interval:
        error = value * math.hypot(*(r.standard_error / r.value for r in both))
        (a, b), (c, d) = above.interval, below.interval
        # Sampling errors partly cancel, and numerical bounds do not.
        join = math.hypot if above.paths and below.paths else lambda *reaches: sum(reaches)
        down = join(math.log(above.value / a) if a > 0 else math.inf, math.log(d / below.value))
        up = join(math.log(b / above.value), math.log(below.value / c) if c > 0 else math.inf)
        interval = value * math.exp(-down), value * math.exp(up)
    spent = {n: sum(getattr(r.seconds, n) for r in both) for n in ("compile", "tune", "sample")}
    return routes.result_of(
        job,
        method=worst.method,
        value=value,
        standard_error=error,
        interval=interval,
        status=worst.status,
        advice=" ".join(dict.fromkeys(filter(None, [above.advice, below.advice]))),
        paths=above.paths + below.paths,
        transitions=above.transitions + below.transitions,
        seconds=Seconds(**spent, total=job.elapsed),
        plan=(*above.plan, *below.plan),
    )

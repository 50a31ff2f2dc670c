"""From a job to a tuned proposal."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from jaxrare.deadline import CancelledError
from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.methods import registry
from jaxrare.methods.method import call
from jaxrare.run.workers import within_time
from jaxrare.samplers.estimator import NoPromiseError
from jaxrare.samplers.job import Job
from jaxrare.structure import safety

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal
    from jaxrare.tuning.descent import Tuned

_Out = TypeVar("_Out")


def tune(
    job: Job,
    proposal: str | Proposal,
    options: Mapping[str, Any],
    *,
    optimizer: Any,
    steps: int | None,
) -> Tuned:
    if steps is not None and not (isinstance(steps, numbers.Integral) and steps > 0):
        raise InvalidInputError(f"steps must be a whole number, 1 or more, not {steps!r}")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InvalidInputError(
            "the optimizer must be one of optax's", hint="For instance, optax.adam(0.05)."
        )
    method = registry.choose(proposal, job, options)
    if method.initial is None:
        tunable = [n for n in registry.names() if any(m.initial for m in registry.variants(n))]
        raise InvalidInputError(
            f"the method '{method.name}' is not tuned", hint=f"These are: {', '.join(tunable)}."
        )
    from jaxrare.samplers.dispatch import estimator_for
    from jaxrare.tuning import descent

    how = {"optimizer": optimizer, "steps": steps or job.options.get("steps", 0)}

    def work() -> Tuned:
        assert method.initial is not None
        start = call(method.initial, job)
        if method.tune:
            return call(method.tune, job, start, **how)
        return descent.tune(job, estimator_for(job, start), **how)

    return without_result(job, work, "the first batch of paths had ended")


def without_result(job: Job, work: Callable[[], _Out], unfinished: str) -> _Out:
    """Do a method's work where no result could say what went wrong, so that an error must."""
    safety.check_model(job.query.model or job.model)
    try:
        return within_time(job, work)
    except NoPromiseError as reason:
        raise UnsupportedError(reason.advice) from None
    except CancelledError:
        cause = f"the time ran out before {unfinished}"
        raise UnsupportedError(cause, hint="Allow more time.") from None

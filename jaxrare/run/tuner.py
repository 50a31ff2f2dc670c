"""From a job to a tuned proposal."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.run import methods
from jaxrare.samplers.estimator import CancelledError, NoPromiseError
from jaxrare.samplers.job import Job
from jaxrare.structure import safety

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal
    from jaxrare.tuning.descent import Tuned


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
    safety.check_model(job.query.model or job.model)
    try:
        start = _first(job, proposal, options)
        steps = steps or job.options.get("steps", 0)
        return methods.family_of(start).tune(job, start, optimizer=optimizer, steps=steps)
    except NoPromiseError as reason:
        raise UnsupportedError(reason.advice) from None
    except CancelledError:
        raise UnsupportedError(
            "the time ran out before the first batch of paths had ended", hint="Allow more time."
        ) from None


def _first(job: Job, proposal: str | Proposal, options: Mapping[str, Any]) -> Proposal:
    if not isinstance(proposal, str):
        job.options = methods.read_options(type(proposal).__name__, {"failures": ""}, options)
        return proposal
    name = "learned" if proposal == "auto" else proposal
    if initial := methods.choose(name, job, options).initial:
        return methods.call(initial, job)
    tunable = [n for n in methods.NAMES if any(method.initial for method in methods.variants(n))]
    raise InvalidInputError(
        f"the method '{name}' is not tuned", hint=f"These are: {', '.join(tunable)}."
    )

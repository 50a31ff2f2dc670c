"""The variance of a proposal, by solving for its second moment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare import solver
from jaxrare.errors import UnsupportedError
from jaxrare.methods import registry
from jaxrare.model.measures import Ask, Measure, Property
from jaxrare.model.model import Model
from jaxrare.run import plan
from jaxrare.run.tuner import without_result
from jaxrare.samplers.job import Job, new_job

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

_SAMPLE = "Use the `relative_variance` of an estimate."


def exact_variance(
    model: Model,
    measure: Measure | Property,
    proposal: str | Proposal,
    *,
    max_states: int = 2_000_000,
    max_seconds: float = 600.0,
    options: Mapping[str, Any] | None = None,
) -> float:
    """A proposal's relative variance per path, with the rare paths that no sample would show.

    Args:
        measure: Gamma, which is also all that a proposal steers of the MTTF.
        proposal: One that reads only the state, or the name of a method that uses such a one.

    Returns:
        The variance over the squared value; infinite if the second moment diverges. Under about
        1e-9 it is lost in rounding.

    Raises:
        UnsupportedError: The measure is another, or the proposal depends on the path.
        TooLargeError: The model has more than `max_states` states.

    Example:
        >>> import jaxrare as rare
        >>> model = rare.load("nakayama_example1.prism", constants={"eps": 0.01})
        >>> simple, even = (exact_variance(model, rare.Gamma(), way) for way in ("sfb", "bfb"))
        >>> simple > 10 * even
        True
    """
    job = new_job(model, measure, max_seconds=max_seconds)
    return value_and_variance(job, proposal, options or {}, max_states)[1]


def value_and_variance(
    job: Job, method: str | Proposal, options: Mapping[str, Any], max_states: int
) -> tuple[float, float]:
    from jaxrare.samplers.cycles.regenerative import Regenerative

    chosen = registry.choose(method, job, options)
    if job.query.ask is not Ask.GAMMA:
        raise UnsupportedError(
            f"the exact variance covers gamma, not {job.query.name}",
            hint=f"Gamma is all that a proposal steers of the MTTF. Otherwise: {_SAMPLE}",
        )
    if (exact := plan.solved(job, max_states)).method == "proof":
        raise UnsupportedError(f"gamma is {exact.value:g} by proof, so no path is drawn")
    estimator = without_result(job, lambda: registry.build(chosen, job), "the method was built")
    if not isinstance(estimator, Regenerative) or estimator.anchors > 1:
        cause = f"{chosen.name} does not draw single cycles from the start state here"
        raise UnsupportedError(cause, hint=_SAMPLE)
    refusal = UnsupportedError(f"{chosen.name} depends on more than the state", hint=_SAMPLE)
    proposal = estimator.proposal
    if proposal and (proposal._modes() or proposal.initial_memory() is not None):
        raise refusal

    def log_chances(states: np.ndarray) -> np.ndarray:
        if np.isnan(logs := estimator.log_chances(states)).any():
            raise refusal
        return logs

    moment = solver.second_moment(job.model, job.query, log_chances, max_states=max_states)
    if not moment:
        raise UnsupportedError("the second moment is too small for double precision", hint=_SAMPLE)
    value = (exact.value - job.query.offset) / job.query.scale
    return exact.value, max(moment / value / value - 1, 0.0)

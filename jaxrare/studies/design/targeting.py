"""The parameter values that meet a target at least cost."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from jaxrare.errors import InvalidInputError
from jaxrare.model.measures import Measure, Property
from jaxrare.model.model import Model
from jaxrare.results.findings import Design
from jaxrare.run.targets import Target
from jaxrare.samplers.job import Progress, new_job
from jaxrare.studies.design.search import Box, Search

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal


def meet_target(
    model: Model,
    measure: Measure | Property,
    *,
    target: float | str,
    cost: Callable[[dict[str, Any]], Any],
    bounds: Mapping[str, tuple[float, float]],
    method: str | Proposal = "auto",
    optimizer: Any = None,
    steps: int = 40,
    rel_error: float = 0.01,
    confidence: float = 0.95,
    max_seconds: float = 300.0,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Design:
    """Find the cheapest values of some parameters at which a measure meets a target.

    The search starts from the model's own values and follows the sensitivities, so the optimum
    that it finds is a local one.

    Args:
        target: As for `estimate`.
        cost: From a dictionary of the free parameters to a number. JAX must differentiate it.
        bounds: The least and the greatest value of each free parameter, both positive.
        optimizer: Any optax optimiser, for the descent between two estimates.
        steps: The most estimates that the search may make.
        rel_error: Of each estimate. The design keeps a margin of 2.5 times the error reached.
        max_seconds: For the whole search and its check.

    Returns:
        The design, with a result from a run that the search never saw. Read `met` first.

    Raises:
        InvalidInputError: The model, the measure or an argument is wrong.
        UnsupportedError: The model has clocks, or a free parameter has no derivative.
    """
    job = new_job(
        model,
        measure,
        rel_error=rel_error,
        confidence=confidence,
        max_seconds=max_seconds,
        seed=seed,
        progress=progress,
    )
    goal = Target.read(target, job)
    if goal.limit == 0:
        raise InvalidInputError("the target of a search must be above 0")
    if isinstance(steps, bool) or not isinstance(steps, int) or steps < 1:
        raise InvalidInputError(f"steps must be a whole number, 1 or more, not {steps!r}")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InvalidInputError(
            f"optimizer must be an optax optimiser, not {type(optimizer).__name__}",
            hint="Write optax.adam(0.02), for example.",
        )
    return Search(job, goal, Box(job, bounds, cost), method, options or {}, steps).run(optimizer)

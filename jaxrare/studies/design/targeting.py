"""The parameter values that meet a target at least cost."""

from __future__ import annotations

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from jaxrare import formats
from jaxrare.errors import InvalidInputError, TooLargeError, UnsupportedError
from jaxrare.model.measures import Measure, Property
from jaxrare.model.model import Model
from jaxrare.results.findings import Design
from jaxrare.run.targets import Target
from jaxrare.samplers.job import Progress, new_job
from jaxrare.studies.design.search import Box, Powers, Search
from jaxrare.studies.variants import Variants, power_laws

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

_MOST_CHOICES = 256
_LATE = "The time ran out before every whole number was tried, so a cheaper design may exist."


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
        bounds: The least and the greatest value of each free parameter, both positive. It may be
            any constant that `load` takes. One such as a count is tried at each whole number.
        optimizer: Any optax optimiser, for the descent between two estimates.
        steps: The most estimates that the search may make.
        rel_error: Of each estimate. The design keeps a margin of 2.5 times the error reached.
        max_seconds: For the whole search and its check.

    Returns:
        The design, with a result from a run that the search never saw. Read `met` first.

    Raises:
        InvalidInputError: The model, the measure or an argument is wrong.
        UnsupportedError: A free parameter has no derivative.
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
    variants, designs = Variants(model), list[Design]()
    whole = _whole_numbers(model, variants, bounds)
    choices = [dict(zip(whole, each, strict=True)) for each in itertools.product(*whole.values())]
    searches = []
    for number, fixed in enumerate(choices):
        own = variants(fixed)
        powers = _powers(own, {name: ends for name, ends in bounds.items() if name not in whole})
        part = job.anew(
            model=own, query=formats.resolve(own, measure), seed=seed * len(choices) + number
        )
        box = Box(part, bounds, powers, lambda values, fixed=fixed: cost(fixed | values))  # type: ignore[misc]
        searches.append((fixed, Search(part, goal, box, method, options or {}, steps)))
    searches.sort(key=lambda pair: pair[1].box.checked_cost(pair[1].box.start))
    for fixed, search in searches:
        found = search.run(optimizer)
        designs.append(dataclasses.replace(found, parameters={**fixed, **found.parameters}))
        if job.cancelled() or (found.met and not search.box.names):
            break
    met = [design for design in designs if design.met]
    if not met:
        return min(designs, key=lambda design: _shortfall(design, goal))
    best = min(met, key=lambda design: design.cost)
    late = job.cancelled() and len(designs) < len(searches)
    return dataclasses.replace(best, advice=best.advice or _LATE * late)


def _shortfall(design: Design, goal: Target) -> float:
    value = (design.result.complement or design.result).value
    return math.inf if math.isnan(value) else value if goal.at_most else -value


def _whole_numbers(model: Model, variants: Variants, bounds: Any) -> dict[str, range]:
    """Check the bounds. Returns the values of each constant that takes only whole ones."""
    if not isinstance(bounds, Mapping) or not bounds:
        raise InvalidInputError("bounds must map at least one parameter to (low, high)")
    whole = {}
    for name, ends in bounds.items():
        pair = isinstance(ends, tuple | list) and len(ends) == 2
        real = pair and all(isinstance(end, numbers.Real) for end in ends)
        if real and 0 <= ends[0] < ends[1] < math.inf and name not in model.parameters:
            variants({name: ends[1]})  # refuses a name that is no constant
            try:
                variants({name: ends[1] - min(0.5, (ends[1] - ends[0]) / 2)})
            except InvalidInputError:
                whole[name] = range(math.ceil(ends[0]), math.floor(ends[1]) + 1)
                continue
        if not (real and 0 < ends[0] < ends[1] < math.inf):
            raise InvalidInputError(
                f"the bounds of '{name}' must be (low, high), with 0 < low < high, not {ends!r}"
            )
    if math.prod(map(len, whole.values())) > _MOST_CHOICES:
        cause = f"the whole numbers in bounds have more than {_MOST_CHOICES} combinations"
        raise TooLargeError(cause, hint="Narrow them, or use `choose`.")
    return whole


def _powers(model: Model, bounds: Mapping[str, tuple[float, float]]) -> dict[str, Powers]:
    found: dict[str, Powers] = {}
    for name, (low, high) in bounds.items():
        powers: Powers | None = {name: (1.0, 1)}
        if name not in model.parameters:
            tried = [low, high, math.sqrt(low * high)]
            powers = power_laws(lambda x, name=name: Variants(model)({name: x}), tried)  # type: ignore[misc]
        if powers is None:
            cause = f"'{name}' does not just scale some of the model's rates, so it has no slope"
            raise UnsupportedError(cause, hint="Give its values as options for `choose`.")
        for other in (other for other, own in found.items() if own.keys() & powers.keys()):
            raise InvalidInputError(f"'{name}' and '{other}' set the same parameter")
        found[name] = powers
    return found

"""How a method's relative error behaves as failure grows rarer."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model.measures import Measure, Property
from jaxrare.model.model import Model
from jaxrare.results import display
from jaxrare.run import plan
from jaxrare.samplers.job import Job, new_job
from jaxrare.studies.variance import value_and_variance

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

_SOLVED_STATES = 50_000
_FLAT = 0.25  # the steepest slope that counts as none; a whole order of the rarity gives 1
_RESOLVED = 1e-9  # an exact relative variance below this is lost in rounding


@dataclasses.dataclass(frozen=True, kw_only=True)
class Point:
    """One value of the rarity.

    Attributes:
        relative_variance: Per path. NaN where the sample gave no interval that can be trusted.
        floor: The least relative variance that could have been told from 0.
        is_exact: Whether it was computed, and not sampled.
    """

    rarity: float
    value: float
    relative_variance: float
    floor: float
    is_exact: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class RaritySweep:
    """The relative variance at each rarity, and its trend. Printing it gives a table.

    Attributes:
        verdict: From the rarer half of the points. "unclear" where samples could not tell.
        slope: The decades that the relative variance grows for each decade of the rarity.
    """

    points: tuple[Point, ...]
    verdict: Literal["bounded", "vanishing", "unbounded", "unclear"]
    slope: float

    def __str__(self) -> str:
        rows = [["rarity", "value", "rel. variance", "from"]]
        for point in self.points:
            found = (
                display.number(point.rarity),
                display.number(point.value, 6),
                display.number(point.relative_variance),
            )
            rows.append([*found, "solving" if point.is_exact else "sampling"])
        verdict = f"relative error: {self.verdict} (slope {display.number(self.slope, 2)})"
        return display.as_text([*display.columns(rows), verdict])


def sweep_rarity(
    models: Callable[[float], Model],
    measure: Measure | Property,
    rarities: Iterable[float],
    *,
    method: str | Proposal,
    paths: int = 2**18,
    max_seconds: float = 60.0,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
) -> RaritySweep:
    """Say whether a method's relative error is bounded, vanishing or unbounded.

    A sample cannot show the rare paths that make an error unbounded. So for `gamma` on a small
    model, under a proposal that looks only at the state, the variance is solved for exactly.

    Args:
        models: From a rarity to the model.
        rarities: Three or more positive numbers, in the order in which failure grows rarer.
        paths: For each point that is sampled.
        max_seconds: For each point.

    Example:
        >>> import jaxrare as rare
        >>> def example(eps):
        ...     return rare.load("nakayama_example1.prism", constants={"eps": eps})
        >>> sweep_rarity(example, rare.Gamma(), [1e-2, 1e-4, 1e-6], method="sfb").verdict
        'unbounded'
    """
    if not callable(models):
        raise InvalidInputError(
            "expected a function from a rarity to a model",
            hint='For instance, lambda eps: load("plant.prism", constants={"eps": eps}).',
        )
    given = list(rarities) if isinstance(rarities, Iterable) else []
    if len(given) < 3 or not all(isinstance(r, numbers.Real) and 0 < r < math.inf for r in given):
        raise InvalidInputError("the rarities must be three or more positive numbers")
    if abs(np.sign(np.diff(given)).sum()) < len(given) - 1:
        raise InvalidInputError("the rarities must be in order, with no repeats")
    points = []
    for rarity in given:
        model, budget = models(rarity), {"paths": paths, "max_seconds": max_seconds, "seed": seed}
        solved = _solved(new_job(model, measure, **budget), method, options or {})
        found = solved or _sampled(new_job(model, measure, **budget), method, options or {})
        points.append(Point(rarity=float(rarity), is_exact=solved is not None, **found))
    return _judged(tuple(points))


def _solved(job: Job, method: str | Proposal, options: Mapping[str, Any]) -> dict[str, Any] | None:
    try:
        value, variance = value_and_variance(job, method, options, _SOLVED_STATES)
    except UnsupportedError:  # sampling refuses in its turn what the method does not cover
        return None
    return {"value": value, "relative_variance": variance, "floor": _RESOLVED}


def _sampled(job: Job, method: str | Proposal, options: Mapping[str, Any]) -> dict[str, Any]:
    result = plan.answer(job, method, options)
    trusted = result.interval is not None and result.relative_variance is not None
    count = max(result.paths, 1)
    return {
        "value": result.value,
        "relative_variance": result.relative_variance if trusted else math.nan,
        # Every standard error allows for one unseen path, and for single precision.
        "floor": 8 / count + 4e-12 * count,
    }


def _judged(points: tuple[Point, ...]) -> RaritySweep:
    late = points[(len(points) - 1) // 2 :]
    variances = np.array([max(point.relative_variance, point.floor) for point in late])
    if np.isnan(variances).any():
        return RaritySweep(points=points, verdict="unclear", slope=math.nan)
    if np.isinf(variances).any():
        verdict: Any = "unbounded" if np.isinf(variances[-1]) else "unclear"
        return RaritySweep(points=points, verdict=verdict, slope=math.nan)
    decades = [abs(math.log10(point.rarity / late[0].rarity)) for point in late]
    slope = float(np.polyfit(decades, np.log10(variances), 1)[0])
    if slope < -_FLAT or late[-1].relative_variance < late[-1].floor:
        return RaritySweep(points=points, verdict="vanishing", slope=slope)
    return RaritySweep(
        points=points, verdict="unbounded" if slope > _FLAT else "bounded", slope=slope
    )

"""An availability or a reliability, from the chance of failure that is computed in its place."""

from __future__ import annotations

import dataclasses
import decimal
import math

from jaxrare.results.result import Result, Sensitivity, TargetCheck


def opposite(ends: tuple[float, float] | None) -> tuple[float, float] | None:
    """1 minus each end, rounded outwards."""
    if ends is None:
        return None
    low, high = 1 - min(ends[1], 1.0), 1 - max(ends[0], 0.0)
    low = math.nextafter(low, 0) if 1 - low < min(ends[1], 1.0) else low
    return low, math.nextafter(high, 1) if 1 - high > max(ends[0], 0.0) else high


def turned(result: Result, name: str) -> Result:
    """The result for the measure `name`, which is 1 minus this one. Without a name, this one."""
    if not name or result.complement:
        return result
    slopes = result.sensitivities and {
        parameter: _slope(found, result.value) for parameter, found in result.sensitivities.items()
    }
    return dataclasses.replace(
        result,
        measure=name,
        value=1 - result.value,
        interval=opposite(result.interval),
        target=result.target and _check(result.target),
        sensitivities=slopes,
        complement=dataclasses.replace(
            result, target=result.target and dataclasses.replace(result.target, written="")
        ),
    )


def _check(check: TargetCheck) -> TargetCheck:
    return dataclasses.replace(
        check,
        limit=float(1 - decimal.Decimal(repr(check.limit))),
        direction="at_least" if check.direction == "at_most" else "at_most",
        bounds=opposite(check.bounds),
    )


def _slope(found: Sensitivity, loss: float) -> Sensitivity:
    odds = loss / (1 - loss) if loss < 1 else math.nan
    return dataclasses.replace(
        found,
        derivative=-found.derivative,
        elasticity=-odds * found.elasticity,
        elasticity_error=odds * found.elasticity_error,
        interval=found.interval and (-found.interval[1], -found.interval[0]),
    )

"""Searches for the cheapest parameter values that meet a target.

The logarithm of a rare measure is nearly linear in the logarithms of the rates, with the
elasticities as its slopes. So each round estimates them, and moves to the cheapest point at which
that line meets the target, within a reach that halves for a parameter whenever it turns back.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.results.complement import turned
from jaxrare.results.findings import Design
from jaxrare.results.result import Result, Status
from jaxrare.run.plan import answer
from jaxrare.run.targets import Target
from jaxrare.samplers.job import Job, Progress
from jaxrare.studies.sensitivities import analysis, differences

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal

_REACH, _WIDEST_REACH = 0.25, 0.5  # of each parameter's range
_SETTLED = 0.03  # a move that changes the measure by less than this share ends the search
_MARGIN = 1e-4  # kept from the target even by an exact answer
_SEARCH_SHARE = 0.8  # of the time allowed; the rest is kept for the check
_ROUGH = 0.05  # the error of slopes that are costly, since they only aim the next step
_CHECKS = 2  # each errs on one side with half the chance that the confidence allows

_BEYOND = "The target was not reached at the best end of the bounds. Widen them, or free others."
_UNSETTLED = "The search had not settled, so a cheaper design may exist. Allow more steps or time."
_MISSED = "The check did not confirm the target. Allow more steps, or ask for a smaller error."


Powers: TypeAlias = dict[str, tuple[float, int]]  # by parameter, as `variants.power_laws` has them


class Box:
    """The free constants, each mapped to [0, 1] on a logarithmic scale, and their cost.

    Args:
        powers: How each constant sets the model's real parameters.
    """

    def __init__(
        self,
        job: Job,
        bounds: Mapping[str, tuple[float, float]],
        powers: Mapping[str, Powers],
        cost: Callable[[dict[str, Any]], Any],
    ) -> None:
        self.names, self.powers, self._cost = list(powers), powers, cost
        self.low, self.high = np.reshape([bounds[name] for name in powers], (-1, 2)).T * 1.0
        self.span = np.log(self.high / self.low)
        firsts = (next(iter(each.items())) for each in powers.values())
        own = [
            abs(job.model.parameters[n] / factor) ** (1 / power) for n, (factor, power) in firsts
        ]
        self.start = np.log(np.clip(own, self.low, self.high) / self.low) / self.span

    def parameters(self, point: np.ndarray) -> dict[str, float]:
        return {
            parameter: factor * value**power
            for name, value in self.values(point).items()
            for parameter, (factor, power) in self.powers[name].items()
        }

    def values(self, point: np.ndarray) -> dict[str, float]:
        values = np.where(point >= 1, self.high, self.low * np.exp(point * self.span))
        return dict(zip(self.names, values.clip(self.low, self.high).tolist(), strict=True))

    def cost(self, point: Any) -> Any:
        import jax.numpy as jnp

        values = self.low * jnp.exp(point * self.span)
        return self._cost(dict(zip(self.names, values, strict=True))) * jnp.ones(())

    def checked_cost(self, point: np.ndarray) -> float:
        """The cost at a point, which must be one finite number with a finite gradient."""
        import jax

        from jaxrare.engine.compiler import double_precision

        try:
            with double_precision():
                value, slope = jax.jit(jax.value_and_grad(self.cost))(point)
        except KeyError as error:
            raise InvalidInputError(
                f"the cost reads {error}, which is not in bounds",
                hint=f"It is given {', '.join(self.names)}.",
            ) from None
        except TypeError as error:
            raise InvalidInputError(
                "the cost must be a function from a dictionary to one number, which JAX can "
                f"differentiate ({str(error).splitlines()[0]})",
                hint="Use jax.numpy in place of math and numpy, and jnp.where in place of if.",
            ) from None
        if not np.isfinite([value, *np.asarray(slope)]).all():
            raise InvalidInputError(f"the cost or its slope is not finite at {self.values(point)}")
        return float(value)


@dataclasses.dataclass
class Search:
    """One search. `steps` is the most estimates with sensitivities that it may make."""

    job: Job
    target: Target
    box: Box
    method: str | Proposal
    options: Mapping[str, Any]
    steps: int
    history: list[tuple[Mapping[str, float], float]] = dataclasses.field(default_factory=list)

    def _job_at(self, point: np.ndarray, *use: int) -> Job:
        model, query = differences.changed(self.job, self.box.parameters(point))
        seed = int(self.job.tuning_seed(*use).generate_state(1)[0])
        return self.job.anew(model=model, query=query, seed=seed, progress=None)

    def _excess(self, result: Result) -> tuple[float, float]:
        """How far the measure's logarithm is on the wrong side, and the margin that it needs."""
        assert result.interval is not None
        value = min(max(result.value, 1e-300), 1e300)
        excess = math.log(value / self.target.limit) * (1 if self.target.at_most else -1)
        # Near 1, it is the distance from 1 that the slopes and the margin must resolve.
        scale = min(abs(1 - value) or 1, 1) if value < 1 and self.target.limit < 1 else 1
        width = (result.interval[1] - result.interval[0]) / value if value == result.value else 0
        return excess, _MARGIN * scale + 1.25 * width

    def _slopes(self, point: np.ndarray, number: int) -> tuple[Result, np.ndarray | None]:
        job = self._job_at(point, 0, number)
        job.max_seconds *= _SEARCH_SHARE
        names, rough = list(self.box.parameters(point)), max(job.rel_error, _ROUGH)
        result, found = analysis.answer(job, self.method, self.options, names, rough)
        self.history.append((self.box.values(point), result.value))
        if result.interval is None:
            return result, None
        if not 0 < result.value < math.inf:
            return result, np.zeros(len(point))
        for name, sensitivity in found.items():
            if math.isnan(sensitivity.elasticity):
                if job.cancelled():
                    return result, None
                raise UnsupportedError(
                    f"the search has no derivative in '{name}' at {job.model.parameters[name]:g}",
                    hint=sensitivity.note,
                )
        powers = self.box.powers.values()
        slopes = np.array([sum(k * found[n].elasticity for n, (_, k) in p.items()) for p in powers])
        return result, slopes * self.box.span * (1 if self.target.at_most else -1)

    def run(self, optimizer: Any) -> Design:
        if not self.box.names:
            return self._checked(self.box.start, self.box.start, None, "")
        from jaxrare.studies.design.least_cost import planner

        box, advice = self.box, _UNSETTLED
        point, plan = box.start, planner(box.cost, optimizer)
        box.checked_cost(point)
        reach, last, normal = np.full(len(point), _REACH), 0 * point, 0 * point
        for number in range(self.steps):
            self.job.report(Progress("searching", number / self.steps))
            result, slopes = self._slopes(point, number)
            if slopes is None:
                advice = f"The search stopped early. {result.advice or 'The time ran out.'}"
                break
            normal, (excess, margin) = slopes, self._excess(result)
            low, high = np.maximum(point - reach, 0), np.minimum(point + reach, 1)
            move = plan(point, low, high, normal, normal @ point - excess - margin) - point
            point = point + move
            scale = min(abs(1 - result.value), 1) if self.target.limit < 1 else 1
            if np.abs(normal * move).sum() <= _SETTLED * scale and (np.abs(move) < 0.02).all():
                beyond = excess + normal @ move > 0
                if not beyond or not np.abs(normal * move).any():
                    advice = _BEYOND if beyond else ""
                    break
            turned = move * last < 0
            reach = np.where(
                turned, np.minimum(reach, np.abs(move) + np.abs(last)) / 2, reach * 1.2
            )
            reach, last = reach.clip(1e-3, _WIDEST_REACH), move
        return self._checked(point, normal, plan, advice)

    def _checked(
        self,
        point: np.ndarray,
        normal: np.ndarray,
        plan: Callable[..., np.ndarray] | None,
        advice: str,
    ) -> Design:
        for number in range(_CHECKS):
            self.job.report(Progress("checking"))
            result = answer(self._job_at(point, 1, number), self.method, self.options)
            trusted = result.status in (Status.CONVERGED, Status.EXACT, Status.BUDGET_SPENT)
            met = bool(
                trusted and result.interval and self.target.verdict(*result.interval) == "met"
            )
            if met or not (plan and result.interval) or advice == _BEYOND or number == _CHECKS - 1:
                break
            excess, margin = self._excess(result)
            near = min(4 * (excess + margin) / (np.abs(normal).max() or 1), 1)
            low, high = np.maximum(point - near, 0), np.minimum(point + near, 1)
            point = plan(point, low, high, normal, normal @ point - 1.1 * excess - 2 * margin)
        if not met and advice in ("", _UNSETTLED):
            advice = result.advice or (_MISSED if plan else _BEYOND)
        return Design(
            parameters=self.box.values(point),
            cost=self.box.checked_cost(point),
            target=1 - self.target.limit if self.job.query.success else self.target.limit,
            met=met,
            result=turned(result, self.job.query.success),
            advice=advice,
            history=tuple(self.history),
        )

"""Elasticities from independent samples on either side of each parameter, for any law of delay.

The logarithm of a rare measure is nearly linear in the logarithms of its parameters, so the steps
can be long. Wherever the slope moves one way only over a step, the true one lies between those to
the left and to the right. Half of their gap, the *bend*, therefore joins the error, and the step is
halved where it leads. That covers the corners which fixed and uniform delays make. In all other
parameters the answer is analytic, so the error is of second order, and a part of the bend counts.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxrare.deadline import CancelledError
from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model import expr, laws
from jaxrare.model.model import Model
from jaxrare.results.result import Result, Sensitivity
from jaxrare.run import stopping
from jaxrare.samplers.estimator import Estimator, NoPromiseError
from jaxrare.samplers.job import Job, Progress
from jaxrare.stats.tally import normal_quantile
from jaxrare.structure.delays import delay_of
from jaxrare.studies.sensitivities import differences
from jaxrare.studies.transfer.nearby import Growing

ROOMS = (0.5, 0.15, 0.05)  # relative changes, of which a step takes a share
_OF_ROOM = 0.4
_LONGEST = 0.2  # the most by which a step moves the logarithm of a delay's typical rate
_HALVINGS = 4
_CLEAR = 3  # standard errors, from which a bend is taken to be real
_MOST_CHUNKS = 12  # after which a sample that has no interval is given up
_SEED = 2**16 + 4  # a use that no tuning has

_OUT_OF_TIME = "The time ran out before the error asked for was reached."
_LIMITED = "The error in the estimate itself limits this one. Ask for a smaller error."


class _Slope(NamedTuple):
    """An elasticity; how far sampling and the bend may move it; and whether the bend is real."""

    value: float
    noise: float
    bend: float
    is_bent: bool


def _with_corners(model: Model) -> frozenset[str]:
    bounded = (e for e in model.events if e.clock and e.clock.law in ("fixed", "uniform"))
    return expr.parameters_of(
        *(t for e in bounded if e.clock for t in (e.rate, *e.clock.arguments.values()))
    )


class _Pair:
    """The samples on both sides of one parameter.

    Attributes:
        slope: The latest that had an interval.
        end: Why no more is drawn, if that is not for having enough.
    """

    def __init__(
        self, job: Job, centre: Result, build: Callable[[Job], Estimator], name: str, room: float
    ) -> None:
        self._job, self._centre, self._build, self._name = job, centre, build, name
        self._step, self._halvings = _OF_ROOM * room, 0
        self._sides: list[tuple[Growing, Estimator]] = []
        self.slope: _Slope | None = None
        self.end, self.rounds = "", 0

    def _moved(self, step: float) -> dict[str, float]:
        return {self._name: self._job.model.parameters[self._name] * math.exp(step)}

    def _rates(self, step: float) -> list[float]:
        """The logarithm of the typical rate of each delay that the parameter shapes."""
        job, found = self._job, []
        for event in job.model.events:
            clock = event.clock
            if clock and self._name in expr.parameters_of(*clock.arguments.values()):
                values = laws.evaluate(
                    clock.arguments, {**job.model.parameters, **self._moved(step)}
                )
                laws.check(clock.law, values, f"'{event.name}'")
                delay = delay_of(clock.law, values)
                horizon = math.inf if delay.shift else job.query.time or math.inf
                found.append(math.log(max(delay.typical_rate(horizon), 1e-300)))
        return found

    def _shorten(self) -> None:
        """A shape or a logarithm moves its law far more than a scale does."""
        for attempts_left in reversed(range(12)):
            try:
                pairs = zip(self._rates(self._step), self._rates(-self._step), strict=True)
                moved = max((abs(up - down) / 2 for up, down in pairs), default=0.0)
            except InvalidInputError:
                if not attempts_left:
                    raise
                self._step /= 2
            else:
                self._step *= _LONGEST / max(moved, _LONGEST)
                return

    def _side(self, sign: int) -> tuple[Growing, Estimator]:
        model, query = differences.changed(self._job, self._moved(sign * self._step))
        use = _SEED, self._halvings, sign + 1, list(model.parameters).index(self._name)
        seed = int(self._job.tuning_seed(*use).generate_state(1)[0])
        job = self._job.anew(model=model, query=query, seed=seed, progress=None)
        return Growing(job), self._build(job)

    def advance(self) -> None:
        """Draw one more chunk on each side."""
        self.rounds += 1
        try:
            if not self._sides:
                self._shorten()
                self._sides = [self._side(1), self._side(-1)]
            for sample, estimator in self._sides:
                sample.grow(estimator)
        except InvalidInputError as error:
            self.end = f"It cannot change alone: {error.cause}."
        except UnsupportedError as refusal:
            self._halve(f"No estimate can be made to one side: {refusal.cause}.")
        except NoPromiseError as reason:
            self._halve(reason.advice)
        else:
            self._read()

    def _halve(self, reason: str) -> None:
        self._step, self._halvings, self._sides = self._step / 2, self._halvings + 1, []
        self.end = reason * (self._halvings > _HALVINGS)

    def _read(self) -> None:
        job, centre, quantile = self._job, self._centre, normal_quantile(self._job.confidence)
        logs, errors = [], []
        for sample, estimator in self._sides:
            verdict = sample.verdict(estimator, job.rel_error, last=True)
            value = stopping.answer(estimator.query, verdict.value)
            if verdict.half_width is None or not value > 0:
                if verdict.final or sample.chunks >= _MOST_CHUNKS or math.isnan(value):
                    self._halve(f"An estimate to one side ended as {verdict.status}.")
                return
            logs.append(math.log(value / centre.value))
            errors.append(abs(estimator.query.scale) * verdict.half_width / quantile / value)
        span, own = 2 * self._step, centre.standard_error / centre.value
        bend, doubt = abs(sum(logs)) / span, math.hypot(*errors, 2 * own) / span
        # The error is the bend, times a third of how far the step moves one mode against another.
        reach = max(0.5**self._halvings, abs(logs[0] - logs[1]) / 2)
        part = 1.0 if self._name in _with_corners(job.model) else min(reach / 2, 1)
        slope = _Slope(
            (logs[0] - logs[1]) / span,
            quantile * math.hypot(*errors) / span,
            part * math.sqrt(max(bend**2 - doubt**2, 0)),
            bend > _CLEAR * doubt,
        )
        # A shorter step starts with more noise, and the longer one stands until it is overtaken.
        kept = self.slope if self._halvings else None
        if not kept or slope.noise + slope.bend < kept.noise + kept.bend:
            self.slope = slope
        if slope.is_bent and slope.bend > 2 * slope.noise and self.excess > 1:
            self._halve(differences.CORNER)
        elif slope.noise < slope.bend / 3:
            self.end = _LIMITED

    @property
    def excess(self) -> float:
        """Its error, over that which is asked for."""
        if self.slope is None:
            return math.inf
        value, noise, bend, _ = self.slope
        return (noise + bend) / (2 * self._job.rel_error * max(abs(value), 1))

    def sensitivity(self) -> Sensitivity:
        if self.slope is None:
            return Sensitivity.refused(self.end or "The time ran out before any was drawn.")
        job, centre, elasticity = self._job, self._centre, self.slope.value
        quantile, size = (
            normal_quantile(job.confidence),
            centre.value / job.model.parameters[self._name],
        )
        error = (self.slope.noise + self.slope.bend) / quantile
        derivative = elasticity * size
        spread = abs(size) * math.hypot(error, elasticity * centre.standard_error / centre.value)
        interval = derivative - quantile * spread, derivative + quantile * spread
        note = (self.end or _OUT_OF_TIME) * (self.excess > 1)
        return Sensitivity(derivative, spread, elasticity, error, interval, note)


def sensitivities(
    job: Job, centre: Result, build: Callable[[Job], Estimator], room: Mapping[str, float]
) -> dict[str, Sensitivity]:
    """Draw for the loosest elasticity, until each has twice the job's error or the time is up.

    Args:
        build: From a job at other values to its estimator.
    """
    if not centre.value > 0:
        return dict.fromkeys(room, Sensitivity.refused("The estimate is not above 0."))
    pairs = {name: _Pair(job, centre, build, name, size) for name, size in room.items()}
    with contextlib.suppress(CancelledError):
        while left := [pair for pair in pairs.values() if pair.excess > 1 and not pair.end]:
            if job.cancelled():
                break
            pair = max(left, key=lambda pair: (pair.excess, -pair.rounds))
            job.report(Progress("sensitivities", pair.excess**-2))
            pair.advance()
    return {name: pair.sensitivity() for name, pair in pairs.items()}

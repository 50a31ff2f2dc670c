"""The check of a result by particles, which enter every regime that the model's text shows.

Particles mostly err low. So they object only that there is more: more failure, or a longer cycle.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxrare.deadline import CancelledError
from jaxrare.errors import UnsupportedError
from jaxrare.limits import Limits
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.run.gate import UNCHECKED
from jaxrare.run.workers import within_time
from jaxrare.samplers.estimator import Estimator, Review
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Summary, Tally, summarise

if TYPE_CHECKING:
    from jaxrare.samplers.particles.pilot import Pilot

_ALLOWED = 0.002  # a relative difference that rounding, tables of laws and inversion may leave
_ENLARGEMENTS = 2


class Exploration:
    """One pilot of particles for a plan's job: first to choose a route, then to check it.

    Attributes:
        refusal: Why there is no pilot, if there is none.
        work, most: For each of its rounds, at the least and however large the model.
    """

    def __init__(self, job: Job, *, light: bool = False) -> None:
        self._job, self.refusal, self.most = job, "", math.inf
        self.work = Limits.light_check_work if light else Limits.check_work

    @property
    def made(self) -> Pilot | None:
        """The pilot, if one has been needed."""
        return vars(self).get("pilot")

    @functools.cached_property
    def pilot(self) -> Pilot | None:
        from jaxrare.samplers.particles.pilot import Pilot

        model = self._job.model
        if len(model.events) * len(model.variables) * Limits.check_steps > self.most:
            self.refusal = "the model is too large for a light check"
            return None
        try:
            return within_time(self._job, lambda: Pilot(self._job, self.work, self.most))
        except UnsupportedError as refusal:
            self.refusal = refusal.cause
            return None


class ParticleCheck:
    """Objects where particles find more than an estimator has."""

    def __init__(self, exploration: Exploration, job: Job, estimator: Estimator) -> None:
        self._exploration, self._job, self._estimator = exploration, job, estimator
        self._enlarged, self._noted = 0, False
        if estimator.exhaustive:
            exploration.work = Limits.light_check_work
            exploration.most = math.inf if estimator.compiles else Limits.check_work

    def __call__(self, tally: Tally, summary: Summary) -> Review:
        if self._estimator.needs_no_check(tally) or (
            self._job.was_checked and self._estimator.exhaustive
        ):
            return Review()
        try:
            if (pilot := self._exploration.pilot) is None:
                return self._passed(False, self._exploration.refusal)
            return self._review(pilot, tally, summary)
        except CancelledError:
            return Review(0.0, Status.BUDGET_SPENT, UNCHECKED, final=True)

    def _review(self, pilot: Pilot, tally: Tally, summary: Summary) -> Review:
        job, estimator = self._job, self._estimator
        if pilot.estimator.query.scale * estimator.query.scale < 0:
            return self._passed(False, "they follow the condition's common side")
        if pilot.lingers and not estimator.exhaustive and not self._enlarged:
            self._enlarged += 1
            within_time(job, lambda: pilot.explore(4))
        while (apart := self._excess(pilot, tally, summary)) > Limits.suspicious:
            if (
                apart > 3 * Limits.checks_apart
                or self._enlarged >= _ENLARGEMENTS
                or not within_time(job, pilot.enlarge)
            ):
                break
            self._enlarged += 1
        if apart > Limits.checks_apart:
            ratio = summarise(pilot.trial, pilot.estimator.value).value / summary.value
            advice = (
                f"Particles that enter every regime give {ratio:.3g} times this estimate"
                f"{pilot.regimes.clause()}, so the sample has missed some."
            )
            return Review(0.0, Status.AUDIT_FAILED, advice, final=True)
        if pilot.terms > estimator.terms + 4:
            advice = "The measure rises and falls in time more sharply than its inversion follows."
            return Review(0.0, Status.AUDIT_FAILED, advice, final=True)
        if pilot.lingers and not estimator.exhaustive:
            return Review(0.0, Status.UNSETTLED, pilot.endless, final=True)
        if not pilot.ended:
            return self._passed(
                False,
                "paths are too long to be followed to their end, and no more was found up to there",
            )
        if (
            not (reach := _reach(pilot)) < Limits.sharp_check
            and estimator.doubt
            and self._enlarged < _ENLARGEMENTS
            and within_time(job, pilot.enlarge)
        ):
            self._enlarged += 1
            return self._review(pilot, tally, summary)
        return self._passed(
            reach < (Limits.sharp_check if estimator.doubt else Limits.blunt_check),
            f"it found no more, with a standard error of {reach:.1%}"
            if pilot.trial.hits
            else "it found no failure",
        )

    def _passed(self, whole: bool, reason: str) -> Review:
        if (doubt := self._estimator.doubt) and not whole:
            advice = f"No promise can be made: {doubt}, and the check falls short ({reason})."
            return Review(0.0, Status.UNSETTLED, advice, final=True)
        if not self._noted:
            self._job.note("a check by particles", whole, reason)
            if not (whole or self._estimator.exhaustive):
                self._job.remarks.append(f"The check for unseen regimes is incomplete: {reason}.")
        self._noted = True
        return Review()

    def _excess(self, pilot: Pilot, tally: Tally, summary: Summary) -> float:
        """By how many standard errors the particles have more, in the answer and in its part."""
        theirs, own = pilot.estimator, self._estimator
        if not pilot.trial.hits:
            return 0.0
        worse = _apart(summarise(pilot.trial, theirs.value), summary)
        worse *= -1 if own.query.ask is Ask.TOTAL else 1
        parts = theirs.per_cycle(pilot.trial.means[None]), own.per_cycle(tally.means[None])
        if parts[0] is None or parts[1] is None or parts[0].shape != parts[1].shape:
            return worse * pilot.has_its_length
        if abs(worse) < Limits.suspicious:
            return 0.0

        def part(estimator: Estimator, anchor: int) -> Callable[[np.ndarray], np.ndarray]:
            return lambda means: np.asarray(estimator.per_cycle(means))[:, int(worse < 0), anchor]

        each = (
            _apart(
                summarise(pilot.trial, part(theirs, anchor)), summarise(tally, part(own, anchor))
            )
            for anchor in range(parts[0].shape[2])
        )
        return min(abs(worse), max(each))


def _reach(pilot: Pilot) -> float:
    found = summarise(pilot.trial, pilot.estimator.value)
    return found.standard_error / (abs(found.value) or math.nan)


def _apart(first: Summary, second: Summary) -> float:
    """The logarithm of their ratio, in its standard errors; 0 if it has none."""
    if not (0 < first.value < math.inf and 0 < second.value < math.inf):
        return 0.0
    errors = (each.standard_error / each.value for each in (first, second))
    return math.log(first.value / second.value) / math.hypot(*errors, _ALLOWED)

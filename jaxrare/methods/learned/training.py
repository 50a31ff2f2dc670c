"""Builds the method `learned`: solves what it can list, and trains only as far as that pays."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxrare.methods.learned.blind_spots import BlindSpots
from jaxrare.methods.learned.proposal import Learned
from jaxrare.methods.learned.value_function import Survey
from jaxrare.methods.learned.value_model import Fit
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.run import cycles
from jaxrare.samplers.cycles.regenerative import Regenerative, require_supported
from jaxrare.samplers.estimator import CancelledError, NoPromiseError, ProvedError
from jaxrare.samplers.job import Job, Progress
from jaxrare.stats.tally import student, summarise
from jaxrare.structure import walks
from jaxrare.structure.setting import Setting
from jaxrare.tuning.descent import Step, Tuned, default_optimizer

_COMMON = 0.15  # the share of cycles that score, from which steering is not worth it
_VISIBLE = 0.002  # and that from which walking unsteered may cost less than training
_FEWEST_HITS = 20
_POOR_LOAD = 10  # relative variance
_GUESSED = 0.1  # the largest share of the flux that may be left to an untrained shape
_MOST_EFFORT = 4
_ROUND_WORK = 2**32  # about what a first round of training and listing costs, in array elements
_TRAINING_STEPS = 500
_FINISHING_RATE = 0.002


@dataclasses.dataclass(frozen=True)
class _Round:
    """A proposal, and how it did on fresh paths.

    Attributes:
        variance: Relative, per path, counting what the pilot cannot have seen.
        doubtful: Its audit would object, the pilot's variance rests on a few paths, or much rests
            on a shape that is not trained.
    """

    survey: Survey
    estimator: Regenerative
    step: Step
    variance: float
    doubtful: bool

    def cost(self, job: Job) -> float:
        """The work of reaching the job's error."""
        return _paths_needed(job, self.variance) * self.estimator.work

    def is_enough(self, job: Job, effort: int) -> bool:
        """Whether to sample now, when another round would be the one after `effort`."""
        return not self.doubtful and self.cost(job) < _ROUND_WORK * 3**effort


def _paths_needed(job: Job, variance: float) -> float:
    return variance * (student(job.confidence, math.inf) / job.rel_error) ** 2


def _setting(job: Job) -> Setting:
    setting = job.setting(prune=True)
    require_supported(setting)
    if doubt := setting.phases.doubt:
        raise NoPromiseError(Status.UNSETTLED, f"No promise can be made: {doubt}.")
    return setting


def _is_common(setting: Setting) -> bool:
    phases = setting.phases
    at_anchor = walks.holds(setting.chain, setting.scoring, phases.anchors).any()
    return bool(phases.hit_chance > _COMMON or at_anchor)


def _crude(job: Job, setting: Setting) -> Regenerative:
    """Unsteered walks, where what they score on is common."""
    estimator = cycles.with_proposal(job, None, setting)
    estimator.trusted = True
    if setting.query.ask is Ask.TOTAL:  # however common failure is, a rare long life may decide it
        estimator.audits = (BlindSpots(Survey(setting), steered=False),)
    return estimator


def _try(job: Job, survey: Survey, proposal: Learned | None = None) -> _Round:
    if survey.cannot_score:
        query = survey.setting.query
        raise ProvedError(query.offset + query.scale * (math.inf if query.ask is Ask.TOTAL else 0))
    if not math.isfinite(survey.flux.sum()):
        advice = (
            "No promise can be made: the system can go down for good, so its long run does not "
            "come in cycles. Ask for a measure with a horizon, or use `solve`."
        )
        raise NoPromiseError(Status.UNSETTLED, advice)
    estimator = Regenerative(
        survey.setting, (proposal or Learned()).steered_by(survey), discount=survey.discount
    )
    blind = BlindSpots(survey)
    if objection := blind.hopeless():
        raise NoPromiseError(Status.UNSETTLED, objection.advice)
    estimator.audits, estimator.trusted = (blind,), type(estimator.proposal) is Learned
    count = 0 if survey.shape is None or estimator.window else 2048
    tally = estimator.pilot(job.tuning_seed(survey.effort), job.cancelled, count)
    summary = summarise(tally, estimator.value)
    seen = summary.relative_variance(tally.paths) if tally.hits else math.inf
    step = Step(summary.value, seen, tally.transitions / tally.paths)
    if survey.fit is None:
        # An untrained shape can starve a route beyond the table, where the audit cannot look.
        paths, untried = 0.0, blind.guessed > _GUESSED
    else:
        paths, untried = job.paths or _paths_needed(job, min(seen, _POOR_LOAD)), False
    starved = blind.starved(max(estimator.fewest, paths)) > job.rel_error / 20
    lumpy = summary.spread_over < 5 and seen > 0.5
    variance = max(seen, blind.variance) if math.isfinite(seen) else math.inf
    return _Round(survey, estimator, step, variance, starved or lumpy or untried)


def _unsteered(job: Job, steered: _Round) -> Regenerative | None:
    """Plain walks, if they see enough to be cheaper than a first proposal that needs training."""
    setting = steered.survey.setting
    if setting.phases.hit_chance < _VISIBLE or steered.is_enough(job, 0):
        return None
    estimator = cycles.with_proposal(job, None, setting)
    tally = estimator.pilot(job.tuning_seed(0, 2), job.cancelled, estimator.first_chunk)
    if tally.hits < _FEWEST_HITS:
        return None
    summary = summarise(tally, estimator.value)
    variance = summary.relative_variance(tally.paths)
    if _paths_needed(job, variance) * estimator.work > max(steered.cost(job), _ROUND_WORK):
        return None
    estimator.audits, estimator.trusted = (BlindSpots(steered.survey, steered=False),), True
    return estimator


def _first(job: Job, setting: Setting, fit: Fit | None, effort: int) -> _Round:
    return _try(job, Survey(setting, fit, effort, job.tuning_cancelled))


def _learn(job: Job, first: _Round, fit: Fit | None) -> tuple[_Round, list[Step]]:
    """Train and list more, round after round, while sampling would cost more than a round."""
    best = latest = first
    setting, effort = first.survey.setting, first.survey.effort
    history, closed = [best.step], False
    try:
        summary = best.survey.summary
        poor = summary and (best.variance > _POOR_LOAD or not summary.faithful)
        if poor and not setting.phases.window:
            # The sum misses what matters, and cycles are short enough to do without it.
            closed = True
            best = latest = _try(
                job, Survey(setting, fit, effort, job.tuning_cancelled, closed=True)
            )
            history.append(best.step)
        while latest.survey.shape is not None and effort < _MOST_EFFORT:
            if best.is_enough(job, effort) or job.tuning_cancelled():
                break
            from jaxrare.methods.learned.value_fit import fit_value

            effort += 1
            job.report(Progress("tuning", effort / (_MOST_EFFORT + 1)))
            fit = fit_value(
                latest.survey,
                job.tuning_seed(effort, 1),
                steps=_TRAINING_STEPS * effort,
                rate=0.03 / effort,
                cancelled=job.tuning_cancelled,
            )
            survey = Survey(setting, fit, effort, job.tuning_cancelled, closed=closed)
            latest = _try(job, survey)
            history.append(latest.step)
            # A later round has seen more, so it loses only to one that is clearly better.
            if best.doubtful or latest.cost(job) < 4 * best.cost(job):
                best = latest
    except CancelledError:
        pass
    return best, history


class Prepared(NamedTuple):
    """An estimator, and what a like job can start from."""

    estimator: Regenerative
    fit: Fit | None = None
    effort: int = 0
    history: tuple[Step, ...] = ()


def prepare(job: Job, fit: Fit | None, effort: int) -> Prepared:
    """Start from a fit, and train it further only where its pilot asks for that."""
    setting = _setting(job)
    if _is_common(setting):
        return Prepared(_crude(job, setting))
    first = _first(job, setting, fit, effort)
    if plain := _unsteered(job, first):
        return Prepared(plain)
    best, history = _learn(job, first, fit)
    return Prepared(best.estimator, best.survey.fit, best.survey.effort, tuple(history))


def build(job: Job) -> Regenerative:
    return prepare(job, None, job.options.get("effort", 0)).estimator


def initial(job: Job) -> Learned:
    return Learned(effort=job.options["effort"])


def with_proposal(job: Job, proposal: Learned) -> Regenerative:
    """Estimate with a given fit and no training. The tables are solved for this job's rates."""
    setting = _setting(job)
    if _is_common(setting):
        return _crude(job, setting)
    closed = proposal.fit is not None and not setting.phases.window
    survey = Survey(
        setting, proposal.fit, int(proposal.effort), job.tuning_cancelled, closed=closed
    )
    return _try(job, survey, proposal).estimator


def tune(job: Job, proposal: Learned, *, optimizer: Any, steps: int) -> Tuned:
    """Fit the value, and then, if it has learned parts, finish on the second moment."""
    setting = _setting(job)
    if _is_common(setting):
        pilot = cycles.with_proposal(job, None, setting)
        tally = pilot.sample(job.tuning_seed(1), pilot.first_chunk, job.cancelled)
        summary = summarise(tally, pilot.value)
        spread = summary.relative_variance(tally.paths)
        return Tuned(proposal, (Step(summary.value, spread, tally.transitions / tally.paths),))
    first = _first(job, setting, proposal.fit, int(proposal.effort))
    best, history = _learn(job, first, proposal.fit)
    survey, learned = best.survey, proposal.steered_by(best.survey)
    if survey.shape is not None and not best.estimator.window:
        steps, rng = steps or 30, np.random.default_rng(job.tuning_seed(0, 1))
        learned = dataclasses.replace(learned, fit=learned.fit or survey.shape.new_fit(rng))
        optimizer = optimizer or default_optimizer(steps, _FINISHING_RATE)
        tuned = cycles.descend_on(job, best.estimator, learned, optimizer=optimizer, steps=steps)
        assert isinstance(tuned.proposal, Learned)
        learned, history = tuned.proposal, [*history, *tuned.history]
    return Tuned(dataclasses.replace(learned, steering=None), tuple(history))

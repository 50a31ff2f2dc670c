"""Builds the method `learned`: solves what it can list, and trains only as far as that pays."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from jaxrare.deadline import CancelledError
from jaxrare.limits import Limits
from jaxrare.methods.learned.analysis import ModeAnalysis
from jaxrare.methods.learned.blind_spots import BlindSpots
from jaxrare.methods.learned.proposal import Learned
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.estimator import NoPromiseError, ProvedError
from jaxrare.samplers.job import Job, Progress
from jaxrare.samplers.steered import require_supported
from jaxrare.stats.tally import normal_quantile, summarise
from jaxrare.structure import walks
from jaxrare.structure.setting import Setting
from jaxrare.tuning import descent
from jaxrare.tuning.descent import Tuned
from jaxrare.tuning.gradient import Step

_FEWEST_HITS = 20
_TRAINING_STEPS = 500


@dataclasses.dataclass(frozen=True)
class _Round:
    """A proposal, and how it did on fresh paths.

    Attributes:
        variance: Relative, per path, counting what the pilot cannot have seen.
        doubtful: Its audit would object, the pilot's variance rests on a few paths, or much rests
            on an approximation that is not trained.
    """

    analysis: ModeAnalysis
    estimator: Regenerative
    step: Step
    variance: float
    doubtful: bool

    def cost(self, job: Job) -> float:
        """The work of reaching the job's error."""
        return _paths_needed(job, self.variance) * self.estimator.work

    def is_enough(self, job: Job, effort: int) -> bool:
        """Whether to sample now, when another round would be the one after `effort`."""
        return not self.doubtful and self.cost(job) < Limits.round_work * 3**effort


def _paths_needed(job: Job, variance: float) -> float:
    return variance * (normal_quantile(job.confidence) / job.rel_error) ** 2


def _setting(job: Job) -> Setting:
    setting = job.setting(prune=True)
    require_supported(setting)
    if doubt := setting.phases.doubt:
        raise NoPromiseError(Status.UNSETTLED, f"No promise can be made: {doubt}.")
    return setting


def _is_common(setting: Setting) -> bool:
    phases = setting.phases
    at_anchor = walks.holds(setting.chain, setting.scoring, phases.anchors).any()
    return bool(phases.hit_chance > Limits.common or at_anchor)


def _plain(job: Job, setting: Setting) -> Regenerative:
    """Unsteered walks, where what they score on is common."""
    job.note("plain walks", True, "failure is common enough to need no steering")
    estimator = Regenerative.of(job, None, setting)
    if setting.query.ask is Ask.TOTAL:  # however common failure is, a rare long life may decide it
        estimator.audits = (BlindSpots(ModeAnalysis(setting), steered=False),)
    return estimator


def _try(job: Job, analysis: ModeAnalysis, proposal: Learned | None = None) -> _Round:
    if analysis.cannot_score:
        query = analysis.setting.query
        raise ProvedError(query.offset + query.scale * (math.inf if query.ask is Ask.TOTAL else 0))
    if not math.isfinite(analysis.flux.sum()):
        advice = (
            "No promise can be made: the system can go down for good, so its long run does not "
            "come in cycles. Ask for a measure with a horizon, or use `solve`."
        )
        raise NoPromiseError(Status.UNSETTLED, advice)
    estimator = Regenerative(
        analysis.setting, (proposal or Learned()).steered_by(analysis), discount=analysis.discount
    )
    blind = BlindSpots(analysis)
    if objection := blind.hopeless():
        raise NoPromiseError(Status.UNSETTLED, objection.advice)
    estimator.audits = (blind,)
    count = 0 if analysis.approximation is None or estimator.window else 2048
    tally = estimator.pilot(job.tuning_seed(analysis.effort), count)
    summary = summarise(tally, estimator.value)
    seen = summary.relative_variance(tally.paths) if tally.hits else math.inf
    step = Step(summary.value, seen, tally.transitions / tally.paths, job.elapsed)
    if analysis.fit is None:
        # An untrained value can starve a route beyond the table, where the audit cannot look.
        paths, untried = 0.0, blind.guessed > Limits.untrained_share
    else:
        paths, untried = job.paths or _paths_needed(job, min(seen, Limits.poor_aggregation)), False
    starved = blind.starved(max(estimator.fewest, paths)) > job.rel_error / 20
    lumpy = summary.spread_over < 5 and seen > 0.5
    variance = max(seen, blind.variance) if math.isfinite(seen) else math.inf
    return _Round(analysis, estimator, step, variance, starved or lumpy or untried)


def _unsteered(job: Job, steered: _Round) -> Regenerative | None:
    """Plain walks, if they see enough to be cheaper than a first proposal that needs training."""
    setting = steered.analysis.setting
    if setting.phases.hit_chance < Limits.visible or steered.is_enough(job, 0):
        return None
    estimator = Regenerative.of(job, None, setting)
    tally = estimator.pilot(job.tuning_seed(0, 2), estimator.first_chunk)
    if tally.hits < _FEWEST_HITS:
        return None
    summary = summarise(tally, estimator.value)
    variance = summary.relative_variance(tally.paths)
    if _paths_needed(job, variance) * estimator.work > max(steered.cost(job), Limits.round_work):
        return None
    job.note("plain walks", True, "they see enough failures to cost less than training")
    estimator.audits = (BlindSpots(steered.analysis, steered=False),)
    return estimator


def _first(job: Job, setting: Setting, start: Learned) -> _Round:
    """With a proposal's fit, on the modes that it was trained for."""
    # A file of format 1 does not say which those were, but its fit has the sizes of one kind.
    for closed in (True, False) if start.closed is None else (bool(start.closed),):
        closed &= not setting.phases.window
        analysis = ModeAnalysis(
            setting, start.fit, int(start.effort), job.tuning_cancelled, closed=closed
        )
        if analysis.approximation is None or analysis.fit is start.fit:
            break
    else:
        job.note("the given fit", False, "it was trained for other failure modes")
    return _try(job, analysis, start)


def _learn(job: Job, first: _Round) -> _Round:
    """Train and list more, round after round, while sampling would cost more than a round."""
    best = latest = first
    analysis, history = first.analysis, [first.step]
    setting, effort, closed = analysis.setting, analysis.effort, analysis.closed
    with contextlib.suppress(CancelledError):
        summed = analysis.aggregation
        poor = summed and (best.variance > Limits.poor_aggregation or not summed.faithful)
        if poor and not setting.phases.window:  # cycles are short enough to do without it
            job.note("a summed load", False, "it misses what matters")
            closed = True
            best = latest = _try(
                job, ModeAnalysis(setting, None, effort, job.tuning_cancelled, closed=True)
            )
            history.append(best.step)
        for done in range(Limits.training_rounds):
            if not latest.analysis.approximation or job.tuning_cancelled():
                break
            if best.is_enough(job, effort):
                break
            from jaxrare.methods.learned.value_fit import fit_value

            effort += 1
            job.report(Progress("tuning", (done + 1) / (Limits.training_rounds + 1)))
            fit = fit_value(
                latest.analysis,
                job.tuning_seed(effort, 1),
                steps=_TRAINING_STEPS * (done + 1),
                rate=0.03 / (done + 1),
                cancelled=job.tuning_cancelled,
            )
            latest = _try(
                job, ModeAnalysis(setting, fit, effort, job.tuning_cancelled, closed=closed)
            )
            history.append(latest.step)
            # A later round has seen more, so it loses only to one that is clearly better.
            if best.doubtful or latest.cost(job) < 4 * best.cost(job):
                best = latest
    best.estimator.history = tuple(history)
    return best


def _descend(job: Job, before: _Round) -> tuple[_Round, Tuned]:
    """Descend on the second moment, and solve the table again with the fit that results."""
    analysis, start = before.analysis, before.estimator.proposal
    assert analysis.approximation is not None and isinstance(start, Learned)
    fit = start.fit or analysis.approximation.new_fit(np.random.default_rng(job.tuning_seed(0, 1)))
    start = dataclasses.replace(start, fit=fit)
    tuned: Any = descent.tune(job, before.estimator, start)
    after = ModeAnalysis(
        analysis.setting,
        tuned.proposal.fit,
        analysis.effort,
        job.tuning_cancelled,
        closed=analysis.closed,
    )
    return _try(job, after), tuned


def _polished(job: Job, fitted: _Round) -> _Round:
    """After descent on the second moment, if sampling would cost far more than that."""
    estimator = fitted.estimator
    steps = Learned._descents[0][0]
    work = Limits.descent_work + Limits.gradient_cost * steps * estimator.batch * estimator.work
    if not fitted.analysis.approximation or estimator.window or job.tuning_cancelled():
        return fitted
    if job.paths or not Limits.descent_pays * work < fitted.cost(job) < math.inf:
        return fitted
    with contextlib.suppress(CancelledError):
        after, tuned = _descend(job, fitted)
        better = after.doubtful <= fitted.doubtful and after.cost(job) < fitted.cost(job)
        reason = f"the relative variance went from {fitted.variance:.2g} to {after.variance:.2g}"
        job.note("descent on the second moment", better, reason)
        kept = after if better else fitted
        kept.estimator.history = (*estimator.history, *tuned.history, kept.step)
        return kept
    return fitted


def _noted(job: Job, best: _Round) -> Regenerative:
    analysis, estimator = best.analysis, best.estimator
    if analysis.aggregation:
        job.note("a summed load", True, "too many busy parts depend on each other to be listed")
    if analysis.approximation:
        reason = f"the modes have more than the {analysis.region.size:,} states that were listed"
        job.note(f"{'a trained' if analysis.fit else 'an untrained'} value function", True, reason)
    elif analysis.region.size:
        job.note("solved modes", True, f"their {analysis.region.size:,} states were all listed")
    estimator.exhaustive = not (analysis.approximation or analysis.aggregation)
    estimator.rough = best.step.value
    if analysis.fit is not None:
        estimator.reusable = dataclasses.replace(estimator.proposal, steering=None)
    return estimator


def initial(job: Job) -> Learned:
    return Learned(effort=job.options["effort"])


def build(job: Job) -> Regenerative:
    """Train only as far as the pilot asks for that, from the fit of a like job if there is one."""
    setting = _setting(job)
    if _is_common(setting):
        return _plain(job, setting)
    first = _first(job, setting, job.reuse or initial(job))
    if job.rival < min(Limits.training_work, first.cost(job)) and not first.is_enough(job, 0):
        raise NoPromiseError(Status.TRUNCATED, "Training would cost more than particles.")
    return _unsteered(job, first) or _noted(job, _polished(job, _learn(job, first)))


def with_proposal(job: Job, proposal: Learned) -> Regenerative:
    """Estimate with a given fit and no training. The tables are solved for this job's rates."""
    setting = _setting(job)
    if _is_common(setting):
        return _plain(job, setting)
    first = _first(job, setting, proposal)
    if proposal.fit is not None and first.analysis.fit is None:
        job.remarks.append("The proposal's fit is for other failure modes, and was not used.")
        first = _learn(job, first)
    return _noted(job, first)


def tune(job: Job, proposal: Learned, *, optimizer: Any, steps: int) -> Tuned:
    """Fit the value, and then, if it has learned parts, finish on the second moment."""
    setting = _setting(job)
    if _is_common(setting):
        pilot = Regenerative.of(job, None, setting)
        tally = pilot.sample(job.tuning_seed(1), pilot.first_chunk)
        summary = summarise(tally, pilot.value)
        spread = summary.relative_variance(tally.paths)
        step = Step(summary.value, spread, tally.transitions / tally.paths, job.elapsed)
        return Tuned(proposal, (step,), descent.Ending.NOT_NEEDED)
    best = _learn(job, _first(job, setting, proposal))
    analysis, history = best.analysis, best.estimator.history
    learned: Any = proposal.steered_by(analysis)
    if analysis.approximation is not None and not best.estimator.window:
        fit = learned.fit or analysis.approximation.new_fit(
            np.random.default_rng(job.tuning_seed(0, 1))
        )
        start = dataclasses.replace(learned, fit=fit)
        tuned = descent.tune(job, best.estimator, start, optimizer=optimizer, steps=steps)
        learned, history = tuned.proposal, (*history, *tuned.history)
        return Tuned(dataclasses.replace(learned, steering=None), history, tuned.ended)
    return Tuned(dataclasses.replace(learned, steering=None), history, descent.Ending.NOT_NEEDED)

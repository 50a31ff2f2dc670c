"""From a job to a result with the share of each of its causes."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxrare.deadline import CancelledError
from jaxrare.limits import Limits
from jaxrare.results.findings import Explanation, Share
from jaxrare.run.plan import Plan
from jaxrare.run.run import Run
from jaxrare.run.simulations import PARTICLES
from jaxrare.samplers.job import Job, Progress
from jaxrare.structure.causes import Causes
from jaxrare.studies import follow_up

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal
    from jaxrare.samplers.particles.pilot import Pilot

_LARGE = 0.25  # a smaller share needs only the absolute error of one this large
_FIRST_CHUNK, _LARGEST_CHUNK, _FEWEST = 2**12, 2**15, 2**13
_SHARES, _WEIGHTS = range(2**16, 2**16 + 2)  # uses of seeds that no tuning has

_PROVED = "The answer follows from the model's structure, so no path was drawn."
_NO_ESTIMATE = "The estimate has no interval, so it is not split among its causes."
_FOR_GOOD = "The system can end in a state that it never leaves. Ask about unreliability or mttf."
_NO_SEQUENCES = "Particles gave this estimate, and they do not rank sequences of events."
_NOT_RARE = "No path failed in the time left, so there is nothing to rank."
_OUT_OF_TIME = "The time ran out before the shares reached the error asked for."


def answer(job: Job, method: str | Proposal, options: Mapping[str, Any]) -> Explanation:
    """Simulate, and then draw paths until each share has twice the job's error.

    Raises:
        UnsupportedError: The method draws neither particles nor time-free cycles.
    """
    job.query.require_single()
    method = "learned" if isinstance(method, str) and method == "auto" else method
    if job.model.has_clocks and isinstance(method, str) and method == "learned" and not options:
        plan = Plan(job, PARTICLES, share=Limits.estimate_share)
    else:
        plan = follow_up.plan_for("explanations", job, method, options)
    run = plan.run()
    base, tally = run.estimator, run.tally
    if run.result.method == "proof":
        return Explanation(result=run.result, note=_PROVED)
    if run.result.interval is None or tally is None:
        return Explanation(result=run.result, note=_NO_ESTIMATE)
    if not base.compiles:
        return _by_particles(job, run)
    if base.columns.cycles(tally.means[None]).settled.any() and not base.query.stops_at_target:
        return Explanation(result=run.result, note=_FOR_GOOD)
    from jaxrare.studies.causes.shares import Shares

    bias = run.bias / (abs(float(base.value(tally.means[None])[0])) or 1)
    shares = Shares(base, tally, Causes(base.setting, job.model), bias)
    fewest, weights, note = 2 * base.driver.lanes if base.window else _FEWEST, [], _OUT_OF_TIME
    with run.phase("sample"):
        with contextlib.suppress(CancelledError):
            seeds = (job.tuning_seed(_WEIGHTS, number) for number in itertools.count())
            weights = shares.weights(seeds).tolist()
            for number in itertools.count():
                size = min(_FIRST_CHUNK << min(number // 2, 20), _LARGEST_CHUNK)
                shares.draw(job.tuning_seed(_SHARES, number), size)
                errors = _errors(job, sum(shares.totals(job.confidence), ()), shares.loose)
                job.report(Progress("explaining", min(max(errors, 1) ** -2, 1)))
                if shares.paths >= 0.9 * fewest and errors <= 1:
                    note = ""
                    break
        modes, components = shares.totals(job.confidence)
        regimes, named = _regimes(job, plan.simulations.exploration.made)
    return Explanation(
        result=run.result,
        modes=modes,
        sequences=shares.sequences(job.confidence),
        components=components,
        regimes=regimes,
        weights=tuple(weights),
        note=note if modes else _NOT_RARE,
        conditions=named | shares.causes.conditions,
    )


def _regimes(job: Job, pilot: Pilot | None) -> tuple[tuple[Share, ...], dict[str, Any]]:
    """From the particles that checked the estimate."""
    if not (pilot and pilot.ended and (rare := pilot.regimes.rare())):
        return (), {}
    from jaxrare.studies.causes.by_particles import ParticleShares, regime_conditions

    rankings, _ = ParticleShares(pilot.estimator, None, rare).rankings(job, rough=True)
    return rankings[0], regime_conditions(pilot.estimator)


def _by_particles(job: Job, run: Run) -> Explanation:
    from jaxrare.studies.causes.by_particles import ParticleShares, regime_conditions

    estimator = run.estimator
    causes = Causes(estimator.setting, job.model, estimator.step.condition)
    with run.phase("sample"):
        rankings, precise = ParticleShares(estimator, causes, estimator.regimes).rankings(job)
    regimes, modes, components = rankings
    note = _NO_SEQUENCES if precise else f"{_OUT_OF_TIME} {_NO_SEQUENCES}"
    return Explanation(
        result=run.result,
        modes=modes,
        components=components,
        regimes=regimes,
        note=note,
        conditions=regime_conditions(estimator) | causes.conditions,
    )


def _errors(job: Job, shares: tuple[Share, ...], loose: float) -> float:
    """The widest interval, over the width that is asked for or that the estimate allows."""
    wanted = max(2 * job.rel_error, 3 * loose)
    reaches = ((s.interval[1] - s.interval[0]) / 2 / max(s.share, _LARGE) for s in shares)
    return max(reaches, default=float("inf")) / wanted

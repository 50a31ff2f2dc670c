"""Builds and tunes the methods that steer time-free cycles with one proposal."""

from __future__ import annotations

import dataclasses
from typing import Any

from jaxrare.engine.proposal import Proposal
from jaxrare.methods.biasing.biased_rates import BiasedRates
from jaxrare.methods.biasing.failure_biasing import BalancedFailureBiasing, SimpleFailureBiasing
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.job import Job, Progress
from jaxrare.structure.setting import Setting
from jaxrare.tuning.descent import Batch, Tuned, descend

_STEPS = 80
_BATCH = 4096
_FEWEST_HITS, _LARGEST_BATCH = 64, 2**16


def with_proposal(
    job: Job, proposal: Proposal | None, setting: Setting | None = None
) -> Regenerative:
    """The estimator for a proposal, or for crude simulation without one."""
    setting = setting or job.setting()
    estimator = Regenerative(setting, proposal.prepare(setting) if proposal else None)
    estimator.pilot(job.tuning_seed(), job.cancelled)
    return estimator


def tune(
    job: Job, proposal: Proposal, *, optimizer: Any, steps: int, setting: Setting | None = None
) -> Tuned:
    estimator = with_proposal(job, proposal, setting)
    assert estimator.proposal is not None
    return descend_on(
        job, estimator, estimator.proposal, optimizer=optimizer, steps=steps or _STEPS
    )


def descend_on(
    job: Job, estimator: Regenerative, proposal: Proposal, *, optimizer: Any, steps: int
) -> Tuned:
    """Descend on the second moment of the estimator's gain."""
    from jaxrare.tuning.second_moment import draw_batch

    count = job.paths or _BATCH
    tally = estimator.sample(job.tuning_seed(0, 0), count, job.cancelled)
    worth, scoring = estimator.worth(tally.means), tally.hits / count

    def draw(proposal: Proposal, number: int) -> Batch:
        nonlocal scoring
        job.report(Progress("tuning", number / steps))
        # There is no gradient without failures, so a poor proposal gets larger batches.
        size = job.paths or int(min(max(_BATCH, _FEWEST_HITS / (scoring or 1e-9)), _LARGEST_BATCH))
        batch = draw_batch(
            estimator, proposal, job.tuning_seed(1, number), size, worth, job.cancelled
        )
        scoring = 1 / (1 + batch.step.relative_variance)
        return batch

    return descend(proposal, draw, steps=steps, optimizer=optimizer, cancelled=job.tuning_cancelled)


def _tuned(job: Job, proposal: Proposal) -> Regenerative:
    setting, own = job.setting(), dataclasses.replace(job, paths=None)
    tuned = tune(own, proposal, optimizer=None, steps=job.options["steps"], setting=setting)
    return with_proposal(job, tuned.proposal, setting)


def initial_bias(job: Job) -> Proposal:
    return BalancedFailureBiasing(0.5)


def initial_rates(job: Job) -> Proposal:
    return BiasedRates()


def tuned_bias(job: Job) -> Regenerative:
    return _tuned(job, initial_bias(job))


def tuned_rates(job: Job) -> Regenerative:
    return _tuned(job, initial_rates(job))


def crude(job: Job) -> Regenerative:
    return with_proposal(job, None)


def simple(job: Job) -> Regenerative:
    return with_proposal(job, SimpleFailureBiasing(job.options["p"]))


def balanced(job: Job) -> Regenerative:
    return with_proposal(job, BalancedFailureBiasing(job.options["p"]))

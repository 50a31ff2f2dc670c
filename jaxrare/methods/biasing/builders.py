"""From a job's options to the proposal of each method."""

from __future__ import annotations

import numpy as np

from jaxrare.engine.proposal import Proposal
from jaxrare.methods.biasing import forcing
from jaxrare.methods.biasing.biased_rates import BiasedRates
from jaxrare.methods.biasing.changed_rates import ChangedRates
from jaxrare.methods.biasing.clocks import BiasedClocks, RatedClocks
from jaxrare.methods.biasing.failure_biasing import BalancedFailureBiasing, SimpleFailureBiasing
from jaxrare.methods.biasing.selective_biasing import Bias2FailureBiasing, FailureDistanceBiasing
from jaxrare.methods.method import word
from jaxrare.samplers.dispatch import plain_estimator
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.tuning.descent import tuned_estimator


def _with_forcing(job: Job, events: Proposal | None) -> Proposal | None:
    when = "forcing" in job.options and word(job, "forcing", forcing.WHEN)
    return forcing.Forcing(events, np.asarray(forcing.WHEN.index(when))) if when else events


def crude(job: Job) -> Proposal | Estimator:
    return _with_forcing(job, None) or plain_estimator(job)


def simple(job: Job) -> Proposal | None:
    return _with_forcing(job, SimpleFailureBiasing(job.options["p"]))


def balanced(job: Job) -> Proposal | None:
    equal = "repairs" in job.options and word(job, "repairs", ("proportional", "equal")) == "equal"
    biasing = forcing.EqualRepairsBiasing if equal else BalancedFailureBiasing
    return _with_forcing(job, biasing(job.options["p"]))


def even(job: Job) -> Proposal:
    return BiasedClocks() if job.model.has_clocks else BalancedFailureBiasing(0.5)


def rates(job: Job) -> Proposal:
    return RatedClocks() if job.model.has_clocks else BiasedRates()


def bias2(job: Job) -> Proposal:
    given = job.options
    return Bias2FailureBiasing(given["p"], given["share"], balanced=given["balanced"])


def distance(job: Job) -> Proposal:
    shares = (job.options[name] for name in ("p", "share", "critical"))
    return FailureDistanceBiasing(*shares, balanced=job.options["balanced"])


def changed_rates(job: Job) -> Proposal:
    return ChangedRates(job.options["rate"] or None, ratio=job.options["ratio"])


def tuned_changed_rates(job: Job) -> Proposal | Estimator:
    """At the given rate; tuned if there is none, or if `steps` asks for it."""
    tunes = job.options["steps"] or not job.options["rate"]
    return tuned_estimator(job, changed_rates(job)) if tunes else changed_rates(job)

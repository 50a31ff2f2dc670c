"""Builds the published changes of measure for time-free cycles."""

from __future__ import annotations

import functools

from jaxrare.methods.biasing.biased_rates import BiasedRates
from jaxrare.methods.biasing.selective_biasing import Bias2FailureBiasing, FailureDistanceBiasing
from jaxrare.methods.zva.path_approximation import ZeroVarianceApproximation
from jaxrare.run.cycles import with_proposal
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.job import Job

_ROUNDS = 10


def initial_bias2(job: Job) -> Bias2FailureBiasing:
    given = job.options
    return Bias2FailureBiasing(given["p"], given["share"], balanced=given["balanced"])


def initial_distance(job: Job) -> FailureDistanceBiasing:
    given = job.options
    shares = (given["p"], given["share"], given["critical"])
    return FailureDistanceBiasing(*shares, balanced=given["balanced"])


def bias2(job: Job) -> Regenerative:
    return with_proposal(job, initial_bias2(job))


def distance(job: Job) -> Regenerative:
    return with_proposal(job, initial_distance(job))


def zva(job: Job) -> Regenerative:
    return with_proposal(job, ZeroVarianceApproximation(job.options["variant"] or "dominant"))


def cross_entropy(job: Job) -> Regenerative:
    from jaxrare.methods.biasing import cross_entropy

    first = with_proposal(job, BiasedRates())
    proposal = cross_entropy.tune(
        first,
        functools.partial(job.tuning_seed, 1),
        rounds=job.options["rounds"] or _ROUNDS,
        cancelled=job.tuning_cancelled,
    )
    return with_proposal(job, proposal, first.setting)

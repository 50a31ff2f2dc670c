"""From a proposal to the estimator of the kind of path that it steers."""

from __future__ import annotations

import pkgutil

from jaxrare.engine.proposal import Proposal
from jaxrare.samplers.job import Job
from jaxrare.samplers.steered import Steered

_ESTIMATORS = {  # by name, since a run needs one and importing takes time
    "cycles": "jaxrare.samplers.cycles.regenerative:Regenerative",
    "timed": "jaxrare.samplers.timed.estimator:Timed",
    "clocks": "jaxrare.samplers.clocks.replicas:Replicas",
    "given": "jaxrare.samplers.clocks.given:Given",
}


def estimator_for(job: Job, proposal: Proposal) -> Steered:
    kind = "given" if job.model.has_clocks and proposal._sampler == "cycles" else proposal._sampler
    return pkgutil.resolve_name(_ESTIMATORS[kind]).of(job, proposal)


def plain_estimator(job: Job) -> Steered:
    """Walks at the true rates."""
    kind = "clocks" if job.model.has_clocks else "cycles"
    return pkgutil.resolve_name(_ESTIMATORS[kind]).of(job, None)

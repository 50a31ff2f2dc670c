"""A finished run's estimator at other values, with no tuning and no check from outside its sample.

The weights use the new values, so each estimate is unbiased whatever the proposal. A study that
takes this short cut must itself guard against what the proposal now misses.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxrare.results.result import Result, Status
from jaxrare.run import routes, stopping
from jaxrare.run.run import Run
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.samplers.particles import pilot
from jaxrare.samplers.particles.estimator import Ensembles
from jaxrare.stats.tally import Tally

_GROUPS = 512  # of paths, which are enough to judge a sample by
_ROUGH_POPULATION = 8.0  # particles; with fewer, a generation costs no less
_ROUGH_PATHS = 1024


def mover(run: Run, *, rough: bool = False) -> Callable[[Job], Estimator] | None:
    """From a like job to the run's estimator for it; None if that cannot be moved.

    Args:
        rough: The estimates need little precision, so they start from few paths.
    """
    base = run.estimator
    if base is None or run.result.interval is None:
        return None
    if type(base) is Ensembles:
        return lambda job: _particles(base, job, rough)
    if not base.compiles:
        return None
    from jaxrare.engine.compiler import to_device
    from jaxrare.samplers.clocks.replicas import Replicas
    from jaxrare.studies.transfer import cycles

    def replicas(job: Job) -> Estimator:
        found = Replicas.of(job, base.proposal)
        if rough:
            found.first_chunk = found.fewest = min(found.fewest, _ROUGH_PATHS)
        return found

    if type(base) is Replicas:
        return replicas
    if cycles.transfers(run):
        setup = to_device(base.setup)
        return lambda job: cycles.Transferred(base, job.model.parameters, setup)
    return None


def _particles(base: Ensembles, job: Job, rough: bool) -> Ensembles:
    found = pilot.moved(base, job)
    if rough:
        scale = min(_ROUGH_POPULATION / base.population, 1)
        found = dataclasses.replace(
            found, population=scale * base.population, explorers=max(scale * base.explorers, 0.05)
        )
        found.largest_chunk = found.first_chunk = min(int(base.first_chunk / scale), base.fewest)
    return found


@dataclasses.dataclass
class Growing:
    """A sample that is drawn chunk by chunk, for as long as a study has use for more."""

    job: Job
    tally: Tally | None = None
    chunks: int = 0

    def grow(self, estimator: Estimator) -> None:
        """Double it, as far as one chunk can."""
        drawn = self.tally.paths if self.tally else 0
        size = min(max(drawn, estimator.first_chunk), estimator.largest_chunk)
        more = estimator.sample(self.job.chunk_seed(self.chunks), size)
        self.tally, self.chunks = (
            _folded(self.tally + more if self.tally else more),
            self.chunks + 1,
        )

    def verdict(self, estimator: Estimator, rel_error: float, *, last: bool) -> stopping.Verdict:
        assert self.tally is not None
        job = dataclasses.replace(self.job, rel_error=rel_error, paths=None)
        return stopping.judge(job, estimator, stopping.Sample(self.tally), last=last)

    def promise(
        self, estimator: Estimator, rel_error: float, most: int, name: str
    ) -> Result | None:
        """Grow until the stopping rule is passed; None if `most` replications do not do."""
        while not self.tally or self.tally.paths < most:
            self.grow(estimator)
            verdict = self.verdict(estimator, rel_error, last=False)
            if verdict.status is Status.CONVERGED:
                return routes.estimated(self.job, estimator.query, name, verdict)
            if verdict.final:
                break
        return None


def _folded(tally: Tally) -> Tally:
    into = np.arange(len(tally.counts)) % _GROUPS
    sums = np.zeros((into.max() + 1, tally.sums.shape[1]), tally.sums.dtype)
    np.add.at(sums, into, tally.sums)
    return dataclasses.replace(tally, sums=sums, counts=np.bincount(into, tally.counts).astype(int))

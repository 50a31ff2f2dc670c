"""A finished regenerative estimate, kept so that more can be asked of its paths."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from jaxrare.errors import UnsupportedError
from jaxrare.results.result import Interrupted, Result, Status
from jaxrare.run import answer, sampling
from jaxrare.samplers.estimator import Estimator, Review
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Summary, Tally

if TYPE_CHECKING:
    from jaxrare.engine.proposal import Proposal
    from jaxrare.samplers.cycles.regenerative import Regenerative

_SHARE = 0.7  # of the time allowed; the rest is kept for what comes after the estimate
_LATER_CHUNKS = 2**32  # their seeds follow those of any estimate


@dataclasses.dataclass
class Finished:
    """A result with its estimator and tally, which are None unless it has an interval.

    Attributes:
        bias: The part of the standard error that the sample does not show, before the scale.
    """

    job: Job
    result: Result
    estimator: Regenerative | None = None
    tally: Tally | None = None
    bias: float = 0.0

    def chunks(self, estimator: Estimator) -> Iterator[Tally]:
        """Fresh tallies, in order, until the job's paths or its time run out."""
        sizes = enumerate(sampling.chunk_sizes(self.job, estimator), _LATER_CHUNKS)
        with contextlib.closing(sampling._workers(self.job, estimator)) as workers:
            # The first few are often enough, and chunks queued behind them would slow them down.
            first = itertools.islice(sizes, math.ceil(estimator.fewest / estimator.first_chunk))
            for part in (first, sizes):
                for _, tally in sampling._tallies(self.job, workers, part):
                    yield tally

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add a block's time to the result's, under "tune" or "sample".

        Raises:
            Interrupted: On Ctrl-C. It holds the result.
        """
        from jaxrare.engine.compiler import seconds_compiling

        began, compiled, before = self.job.elapsed, seconds_compiling(), self.result.seconds
        try:
            yield
        except KeyboardInterrupt:
            advice = "Interrupted: the estimate was finished, and what was to follow it was not."
            stopped = dataclasses.replace(self.result, status=Status.INTERRUPTED, advice=advice)
            raise Interrupted(stopped) from None
        compiling, now = seconds_compiling() - compiled, self.job.elapsed
        spent = {name: getattr(before, name) + max(now - began - compiling, 0)}
        seconds = dataclasses.replace(
            before, compile=before.compile + compiling, total=now, **spent
        )
        self.result = dataclasses.replace(self.result, seconds=seconds)


def require_markov(job: Job, wanted: str) -> None:
    if job.model.has_clocks:
        raise UnsupportedError(
            f"{wanted} need exponential delays, and this model has others",
            next(event.place for event in job.model.events if event.clock),
            "Compare estimates at several values instead.",
        )


def estimate(job: Job, method: str | Proposal, options: Mapping[str, Any], wanted: str) -> Finished:
    """Simulate as `answer` does, within most of the job's time.

    Raises:
        UnsupportedError: The method does not draw time-free cycles, so cannot give `wanted`.
    """
    from jaxrare.samplers.cycles.regenerative import Regenerative

    first = dataclasses.replace(
        job, max_seconds=job.elapsed + _SHARE * (job.max_seconds - job.elapsed)
    )
    name, build = answer.builder(first, method, options)
    kept: dict[str, Any] = {}

    def keep(tally: Tally, summary: Summary) -> Review:
        kept.update(tally=tally, error=summary.standard_error)
        return Review()

    def build_and_keep() -> Estimator:
        estimator = kept["estimator"] = build()
        if type(estimator).sample is not Regenerative.sample:
            raise UnsupportedError(
                f"the method '{name}' gives no {wanted} here",
                hint="Use `learned`, or another method that draws cycles, such as `bfb`.",
            )
        estimator.audits += (keep,)
        return estimator

    result = answer.simulate(first, name, build_and_keep)
    if result.interval is None:
        return Finished(job, result)
    estimator = kept["estimator"]
    error = result.standard_error / (abs(estimator.query.scale) or 1)
    bias = error * math.sqrt(max(1 - (kept["error"] / error) ** 2, 0)) if error else 0.0
    return Finished(job, result, estimator, kept["tally"], bias)

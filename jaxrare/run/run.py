"""A finished estimate, which can be asked for more."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import itertools
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

from jaxrare import deadline
from jaxrare.results.result import Interrupted, Result, Seconds, Status
from jaxrare.run import sampling
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Tally

_LATER_CHUNKS = 2**32  # their seeds follow those of any estimate


class Stopwatch:
    """Times nested phases, each without its inner phases and without compiling."""

    def __init__(self) -> None:
        self._spent: dict[str, float] = collections.defaultdict(float)
        self._compiled: dict[str, float] = collections.defaultdict(float)

    def _untimed(self) -> tuple[float, float]:
        compiler = sys.modules.get("jaxrare.engine.compiler")  # the solver never loads it
        compiling = compiler.seconds_compiling() if compiler else 0.0
        return time.monotonic() - sum(self._spent.values()), compiling - sum(
            self._compiled.values()
        )

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        began = self._untimed()
        try:
            yield
        finally:
            ended = self._untimed()
            self._spent[name] += ended[0] - began[0]
            self._compiled[name] += ended[1] - began[1]

    def seconds(self, total: float) -> Seconds:
        """The audit counts towards the total only, so that methods are compared without it."""
        tune, sample = (max(self._spent[n] - self._compiled[n], 0.0) for n in ("tune", "sample"))
        compiled = float(self._compiled["tune"] + self._compiled["sample"])
        return Seconds(compile=compiled, tune=tune, sample=sample, total=total)


@dataclasses.dataclass
class Run:
    """A result, with what lay behind it.

    Attributes:
        estimator: None unless a method was built; `tally` is None unless paths were drawn too.
        bias: The part of the standard error that the sample does not show, before the scale.
        decided: A target ended the run before its error was reached.
        solver: If the solver gave the result, the most states and work that it was allowed.
    """

    job: Job
    result: Result
    estimator: Any = None
    tally: Tally | None = None
    bias: float = 0.0
    decided: bool = False
    solver: tuple[int, float] | None = None
    watch: Stopwatch = dataclasses.field(default_factory=Stopwatch)

    def chunks(self, estimator: Estimator) -> Iterator[Tally]:
        """Fresh tallies, in order, until the job's paths or its time run out."""
        sizes = enumerate(sampling.chunk_sizes(self.job, estimator), _LATER_CHUNKS)
        with contextlib.closing(sampling.workers_for(self.job, estimator)) as workers:
            # The first few are often enough, and chunks queued behind them would slow them down.
            first = itertools.islice(sizes, math.ceil(estimator.fewest / estimator.first_chunk))
            for part in (first, sizes):
                for _, tally in sampling.tallies(self.job, workers, part):
                    yield tally

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add a block's time to the result's, under "tune" or "sample".

        Raises:
            Interrupted: On Ctrl-C. It holds the result.
        """
        try:
            with self.watch.phase(name), deadline.scope(self.job.cancelled):
                yield
        except KeyboardInterrupt:
            advice = "Interrupted: the estimate was finished, and what was to follow it was not."
            stopped = dataclasses.replace(self.result, status=Status.INTERRUPTED, advice=advice)
            raise Interrupted(stopped) from None
        self.result = dataclasses.replace(self.result, seconds=self.watch.seconds(self.job.elapsed))

"""A sweep along one rate, where the particles of a few points serve those between them.

The two ends of a stretch are estimated in full. Particles that were trained at one end are weighed
at every point within, and at the other end. Only if they agree with that end's own estimate do the
others count. A stretch that fails, or that is too long, is halved.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrare import deadline
from jaxrare.errors import UnsupportedError
from jaxrare.limits import Limits
from jaxrare.model.measures import Ask
from jaxrare.results.result import Attempt, Result, Seconds, Status
from jaxrare.run import routes, stopping
from jaxrare.samplers.estimator import NoPromiseError
from jaxrare.samplers.job import Job, Progress
from jaxrare.samplers.particles.estimator import Ensembles
from jaxrare.stats.tally import Tally
from jaxrare.structure.drawn import Drawn
from jaxrare.studies.series import Series, key_of
from jaxrare.studies.transfer import reweighing

_FEWEST_POINTS = 3  # within a stretch, under which runs of their own cost no more
_LONGEST = math.log(40)  # of a stretch: what is negligible at its ends may not be between them
_HOPELESS = 0.25  # own samples, for each point of the stretch: one that needs more is given up
_ALLOWED = 2e-4  # a relative difference that the inversion and unseen detours may leave
_SEED = 2**16 + 5  # a use that no tuning has
_SHARED = Attempt("the particles of another point", True, "weighed here, they reached the error")


def lines(points: Sequence[tuple[Mapping[str, Any], Job]]) -> Iterator[list[int]]:
    """The numbers of points that differ in the last varied value alone, in its order."""
    found = collections.defaultdict(list)
    for number, (values, job) in enumerate(points):
        query = job.query
        if values and not (job.paths or job.model.has_clocks or query.per):
            question = key_of(job), query.time, query.scale, query.offset
            found[question, *list(values.values())[:-1]].append(number)
    for line in found.values():
        if len(line) >= _FEWEST_POINTS + 2:
            yield sorted(line, key=lambda number: [*points[number][0].values()][-1])


class Line:
    """Answers what it can of some jobs, and leaves the rest.

    Args:
        jobs: By their numbers, in the order of the line.
        alone: Runs the job of this number through `series`, unless it has a result already.
        keep: Takes the number of a job and the result that it was given.
    """

    def __init__(
        self,
        jobs: Mapping[int, Job],
        series: Series,
        alone: Callable[[int], Result],
        keep: Callable[[int, Result], None],
        progress: Callable[[Progress], None],
    ) -> None:
        self._numbers, self._jobs = list(jobs), list(jobs.values())
        self._series, self._progress = series, progress
        self._alone, self._keep = alone, keep
        self._ends: dict[int, tuple[Result, Callable[[], Ensembles] | None]] = {}

    def run(self, wanted: set[int]) -> None:
        wanted = {k for k, number in enumerate(self._numbers) if number in wanted}
        if self._end(len(self._jobs) // 2)[1]:
            self._stretch(0, len(self._jobs) // 2, wanted, 2)
            self._stretch(len(self._jobs) // 2, len(self._jobs) - 1, wanted, 2)

    def _end(self, number: int) -> tuple[Result, Callable[[], Ensembles] | None]:
        """A point's own result, and the way to its particles if those are worth sharing."""
        if number not in self._ends:
            self._series.run = None
            result, source = self._alone(self._numbers[number]), None
            run, pilot = self._series.run, self._series.pilot
            if (
                run
                and result.status is Status.CONVERGED
                and result.method in ("learned", "particles")
            ):
                if isinstance(estimator := run.estimator, Ensembles):
                    source = lambda: estimator  # noqa: E731
                elif pilot and not estimator.exhaustive and pilot.cost < Limits.training_work:
                    source = pilot.finished
            self._ends[number] = result.complement or result, source
        return self._ends[number]

    def _stretch(self, first: int, last: int, wanted: set[int], tries: int) -> None:
        inner = [k for k in range(first + 1, last) if k in wanted and k not in self._ends]
        if len(inner) < _FEWEST_POINTS or not tries:
            return
        ends = (self._jobs[k].model.parameters.values() for k in (first, last))
        moves = (abs(math.log(a / b)) for a, b in zip(*ends, strict=True) if a * b > 0)
        if max(moves, default=0) <= _LONGEST:
            # Where failure is commoner, particles take more ways to it, so that end goes first.
            sign = 1 if self._jobs[first].query.ask is Ask.TOTAL else -1
            ends_by_worth = sorted((first, last), key=lambda k: sign * self._end(k)[0].value)
            for own, other in (ends_by_worth, ends_by_worth[::-1]):
                left = [k for k in inner if k in wanted]
                with contextlib.suppress(UnsupportedError, NoPromiseError, deadline.CancelledError):
                    for number, result in self._shared(own, other, left):
                        self._keep(self._numbers[number], result)
                        wanted = wanted - {number}
            tries -= 1
        if len(left := [k for k in inner if k in wanted]) > 2 * _FEWEST_POINTS and tries:
            self._stretch(first, left[len(left) // 2], wanted, tries)
            self._stretch(left[len(left) // 2], last, wanted, tries)

    def _shared(self, own: int, other: int, inner: list[int]) -> Iterator[tuple[int, Result]]:
        (checked, _), (_, source) = self._ends[other], self._ends[own]
        if source is None or not checked.status.is_promise or len(inner) < _FEWEST_POINTS:
            return
        job = self._jobs[own]
        job = job.anew(began=time.monotonic(), max_seconds=job.max_seconds * len(inner) / 4)
        if not self._keeps_its_jumps(job, [*inner, other]):
            return
        with deadline.scope(job.cancelled):
            estimator = source()
        if (most := reweighing.most_sets(estimator) - 1) < 1 or not _is_plain(estimator, job):
            return
        for some in np.array_split(inner, math.ceil(len(inner) / most)):
            began, numbers = job.elapsed, some.tolist()
            with deadline.scope(job.cancelled):
                alone = self._replications(own, estimator)
                verdicts = self._verdicts(estimator, job, [*numbers, other], alone)
            if not _agree(routes.estimated(job, estimator.query, "", verdicts[other]), checked):
                return
            seconds = Seconds(total=(job.elapsed - began) / len(numbers))
            fields: dict[str, Any] = {"plan": (_SHARED,), "seconds": seconds}
            for k in (k for k in numbers if verdicts[k].status is Status.CONVERGED):
                way = estimator.query, checked.method
                yield k, routes.estimated(self._jobs[k], *way, verdicts[k], **fields)

    def _replications(self, own: int, estimator: Ensembles) -> float:
        """The replications of one point's own sample."""
        return max(self._ends[own][0].paths / estimator.paths_each, estimator.fewest)

    def _keeps_its_jumps(self, job: Job, numbers: list[int]) -> bool:
        """Whether the same jumps are possible at all these points."""
        model = job.model
        columns = {
            name: np.array([self._jobs[k].model.parameters[name] for k in numbers])
            for name in model.parameters
        }
        moved = {
            n: column for n, column in columns.items() if (column != model.parameters[n]).any()
        }
        return bool(moved and Drawn(model, job.query, moved).usable.all())

    def _verdicts(
        self, estimator: Ensembles, job: Job, numbers: list[int], own: float
    ) -> dict[int, stopping.Verdict]:
        """Draw until each passes the stopping rule or is hopeless. The last is only an audit."""

        @functools.lru_cache(1)
        def weighing(*left: int) -> reweighing.Reweighing:
            return reweighing.Reweighing(estimator, [self._jobs[k].model.parameters for k in left])

        left = list(numbers)
        tallies, verdicts = dict[int, Tally](), dict[int, stopping.Verdict]()
        most, audit = own * max(_HOPELESS * len(numbers), 2), numbers[-1]
        for chunk in itertools.count():
            self._progress(Progress("sharing particles"))
            seed = job.tuning_seed(_SEED, chunk)
            more = weighing(*left).sample(seed)
            for k, tally in zip(list(left), more, strict=True):
                tallies[k] = tally = tallies[k] + tally if k in tallies else tally
                if tally.paths >= estimator.fewest and k != audit:
                    verdict = verdicts[k] = stopping.judge(
                        job, estimator, stopping.Sample(tally), last=False
                    )
                    reach = (verdict.half_width or 0) / job.rel_error / abs(verdict.value)
                    if verdict.final or tally.paths * max(1, reach) ** 2 > most:  # or NaN
                        left.remove(k)
            if len(left) == 1:
                break
        last = stopping.judge(job, estimator, stopping.Sample(tallies[audit]), last=True)
        return verdicts | {audit: last}


def _is_plain(estimator: Ensembles, job: Job) -> bool:
    """Whether its chain is the model's own, with nothing averaged at the job's rates."""
    setting, rates = estimator.setting, {e.rate for e in (job.query.model or job.model).events}
    return not setting.shortened and all(event.rate in rates for event in setting.model.events)


def _agree(far: Result, checked: Result) -> bool:
    """Within their errors, which must be small enough to tell."""
    error = math.hypot(far.standard_error, checked.standard_error)
    error = math.hypot(error, _ALLOWED * checked.value)
    apart = Limits.opinions_apart * error
    return bool(far.interval) and abs(far.value - checked.value) <= apart < 0.2 * checked.value

"""Draws chunks on cores or cards, and merges them in order, so that a seed repeats its result."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from jaxrare import memory
from jaxrare.deadline import CancelledError
from jaxrare.engine import devices
from jaxrare.limits import Limits
from jaxrare.results.result import Status
from jaxrare.run import cards, stopping, targets
from jaxrare.run.cards import Pace
from jaxrare.run.checkpoint import Checkpoint, Drawn
from jaxrare.run.processes import Processes
from jaxrare.run.stopping import Verdict
from jaxrare.run.workers import Threads, Workers, cores
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job, Progress
from jaxrare.stats.tally import Tally

_CHUNKS_PER_DOUBLING = 4
_LOOK_EVERY = 1.08  # the growth in paths between two looks at the estimate
_QUEUED = 2  # chunks for each worker, so that none waits while an earlier chunk is merged


def chunk_sizes(
    job: Job, estimator: Estimator, chunks: int = 0, paths: int = 0, pace: Pace | None = None
) -> Iterator[int]:
    """The replications in each chunk, after so many. They depend on neither cores nor the clock."""
    each = estimator.paths_each
    left = math.inf if job.paths is None else max(job.paths // each, 2) - paths // each
    for index in itertools.count(chunks):
        doublings = min(index // _CHUNKS_PER_DOUBLING, 40)
        size = min(estimator.first_chunk << doublings, estimator.largest_chunk)
        size = int(min(pace.size(index) if pace else size, left))
        if size <= 0:
            return
        left -= size
        yield size


def workers_for(job: Job, estimator: Estimator, pace: Pace | None = None) -> Workers:
    """The cores, or with a pace the cards."""
    lanes = pace.lanes if pace else 0
    if job.client is None:
        shares = estimator.host_work / Limits.process_work
        count = int(min(cores(), shares, memory.free() / Limits.process_bytes)) if shares else 0
        return Processes(job, estimator, count) if count > 1 else Threads(job, estimator, lanes)
    from jaxrare.run.cluster import Cluster

    return Cluster(job, estimator, lanes)


def tallies(
    job: Job, workers: Workers, chunks: Iterable[tuple[int, int]]
) -> Iterator[tuple[int, Tally]]:
    """The size and tally of each (index, size), in order, until they or the time run out."""
    pending: collections.deque[tuple[int, Any]] = collections.deque()
    chunks = iter(chunks)
    with contextlib.suppress(CancelledError):
        while not job.cancelled():
            room = max(_QUEUED * workers.count() - len(pending), 0)
            for index, size in itertools.islice(chunks, room):
                pending.append((size, workers.submit(index, size)))
            if not pending:
                return
            size, future = pending.popleft()
            yield size, workers.wait(future)


class _Drawing:
    """All that has been drawn, after each chunk. A resumed run starts with what it had."""

    def __init__(
        self, job: Job, estimator: Estimator, checkpoint: Checkpoint | None, *, may_end: bool
    ) -> None:
        self._job, self._estimator, self._checkpoint = job, estimator, checkpoint
        self._drawn: Drawn | None = None
        self._may_end, self._may_move = (
            may_end,
            estimator.runs_on_cards
            and (
                job.device == "gpu"
                or (job.device == "auto" and job.client is None and devices.may_have_cards())
            ),
        )

    def totals(self) -> Generator[Drawn]:
        job, estimator, checkpoint = self._job, self._estimator, self._checkpoint
        try:
            if checkpoint and checkpoint.stored:
                with contextlib.closing(workers_for(job, estimator)) as workers:
                    for _, again in tallies(job, workers, [checkpoint.stored.first]):
                        self._drawn = checkpoint.resume(estimator, again)
                if self._drawn is None:
                    return
                yield self._drawn
                if not self._may_move:
                    self._set_pace(None)
                self._moves()
            while (yield from self._at_one_pace()):
                pass
        finally:
            if checkpoint and self._drawn:
                checkpoint.save(estimator, self._drawn, now=True)

    def _set_pace(self, pace: Pace | None) -> None:
        if self._drawn and pace != self._drawn.pace:
            self._drawn = self._drawn._replace(pace=pace)

    def _moves(self) -> bool:
        """At each look at the estimate, take a better pace if there is one."""
        drawn = self._drawn
        if not (self._may_move and drawn and drawn.sample.counts and drawn.is_looked_at):
            return False
        now = (self._job, self._estimator, drawn.sample, drawn.pace, drawn.chunks)
        pace = cards.better_pace(*now, cores=cores(), may_end=self._may_end)
        self._set_pace(pace or drawn.pace)
        return pace is not None

    def _at_one_pace(self) -> Generator[Drawn, None, bool]:
        """Returns whether the run goes on at another. Chunks that were queued are then dropped."""
        job, estimator, drawn = self._job, self._estimator, self._drawn
        done = (drawn.chunks, drawn.paths(estimator)) if drawn else (0, 0)
        pace = drawn.pace if drawn else None
        chunks = enumerate(chunk_sizes(job, estimator, *done, pace), done[0])
        try:
            with contextlib.closing(workers_for(job, estimator, pace)) as workers:
                for size, tally in tallies(job, workers, chunks):
                    yield self._add(size, tally, workers.device)
                    if self._moves():
                        return True
        except devices.NoCardError as refusal:
            if job.device == "gpu":
                raise
            job.remarks.append(f"A GPU would be faster, but {refusal.cause}. {refusal.hint}")
            self._may_move = False
            self._set_pace(None)
            return True
        return False

    def _add(self, size: int, tally: Tally, device: str) -> Drawn:
        drawn = self._drawn.plus(size, tally) if self._drawn else Drawn.begun(0, size, tally)
        if drawn.sample.tally.paths >= drawn.looked_at * _LOOK_EVERY:
            drawn = drawn._replace(looked_at=drawn.sample.tally.paths)
        self._drawn = drawn = drawn if device == "cpu" else drawn._replace(device=device)
        if self._checkpoint:
            self._checkpoint.save(self._estimator, drawn, now=False)
        return drawn


def sample(
    job: Job,
    estimator: Estimator,
    target: targets.Target | None = None,
    checkpoint: Checkpoint | None = None,
) -> tuple[Verdict, Tally | None]:
    """Draw until the estimate is good enough, the budget is spent or the user interrupts."""
    found, device, interrupted = None, "cpu", False
    if job.device == "gpu" and not estimator.runs_on_cards:
        job.remarks.append("This method cannot draw these paths on a GPU, so it used the CPU.")
    drawing = _Drawing(job, estimator, checkpoint, may_end=target is not None)
    try:
        with contextlib.closing(drawing.totals()) as totals:
            for drawn in totals:
                found, device = drawn.sample, drawn.device
                if not drawn.is_looked_at:
                    continue
                verdict = targets.judge(job, estimator, found, target)
                if verdict.final:
                    return dataclasses.replace(verdict, device=device), found.tally
                job.report(_progress(job, estimator, verdict))
    except KeyboardInterrupt:
        interrupted = True
    verdict = Verdict(estimator.rough, math.inf, None, Status.TRUNCATED, stopping.UNFINISHED)
    if found is not None:
        verdict = dataclasses.replace(
            stopping.judge(job, estimator, found, last=True), device=device
        )
    return (verdict.interrupted() if interrupted else verdict), found and found.tally


def _progress(job: Job, estimator: Estimator, verdict: Verdict) -> Progress:
    if not verdict.half_width or not verdict.value:
        return Progress("sampling", job.elapsed / job.max_seconds)
    reached = verdict.half_width / abs(verdict.value)
    done = min(
        (job.rel_error / reached) ** 2, verdict.paths / estimator.paths_each / estimator.fewest
    )
    done = done if job.paths is None else verdict.paths / job.paths
    value = stopping.answer(estimator.query, verdict.value)
    return Progress("sampling", min(max(done, job.elapsed / job.max_seconds), 1), value, reached)

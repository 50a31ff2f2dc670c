"""Draws chunks on every core, and merges them in order, so that a seed repeats its result."""

from __future__ import annotations

import collections
import contextlib
import itertools
import math
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from jaxrare import memory
from jaxrare.deadline import CancelledError
from jaxrare.limits import Limits
from jaxrare.results.result import Status
from jaxrare.run import stopping, targets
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


def chunk_sizes(job: Job, estimator: Estimator, chunks: int = 0, paths: int = 0) -> Iterator[int]:
    """The replications in each chunk, after so many. They depend on neither cores nor the clock."""
    each = estimator.paths_each
    left = math.inf if job.paths is None else max(job.paths // each, 2) - paths // each
    for index in itertools.count(chunks):
        doublings = min(index // _CHUNKS_PER_DOUBLING, 40)
        size = int(min(estimator.first_chunk << doublings, estimator.largest_chunk, left))
        if size <= 0:
            return
        left -= size
        yield size


def workers_for(job: Job, estimator: Estimator) -> Workers:
    if job.client is None:
        shares = estimator.host_work / Limits.process_work
        count = int(min(cores(), shares, memory.free() / Limits.process_bytes)) if shares else 0
        return Processes(job, estimator, count) if count > 1 else Threads(job, estimator)
    from jaxrare.run.cluster import Cluster

    return Cluster(job, estimator)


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


def _totals(job: Job, estimator: Estimator, checkpoint: Checkpoint | None) -> Generator[Drawn]:
    """All that has been drawn, after each chunk. A resumed run starts with what it had."""
    drawn = None
    with contextlib.closing(workers_for(job, estimator)) as workers:
        try:
            if checkpoint and checkpoint.stored:
                for _, again in tallies(job, workers, [checkpoint.stored.first]):
                    yield (drawn := checkpoint.resume(estimator, again))
                if drawn is None:
                    return
            done = (drawn.chunks, drawn.paths(estimator)) if drawn else (0, 0)
            chunks = enumerate(chunk_sizes(job, estimator, *done), done[0])
            for size, tally in tallies(job, workers, chunks):
                drawn = drawn.plus(size, tally) if drawn else Drawn.begun(0, size, tally)
                if drawn.sample.tally.paths >= drawn.looked_at * _LOOK_EVERY:
                    drawn = drawn._replace(looked_at=drawn.sample.tally.paths)
                if checkpoint:
                    checkpoint.save(estimator, drawn, now=False)
                yield drawn
        finally:
            if checkpoint and drawn:
                checkpoint.save(estimator, drawn, now=True)


def sample(
    job: Job,
    estimator: Estimator,
    target: targets.Target | None = None,
    checkpoint: Checkpoint | None = None,
) -> tuple[Verdict, Tally | None]:
    """Draw until the estimate is good enough, the budget is spent or the user interrupts."""
    found, interrupted = None, False
    try:
        with contextlib.closing(_totals(job, estimator, checkpoint)) as totals:
            for drawn in totals:
                found = drawn.sample
                if drawn.looked_at != found.tally.paths:
                    continue
                verdict = targets.judge(job, estimator, found, target)
                if verdict.final:
                    return verdict, found.tally
                job.report(_progress(job, estimator, verdict))
    except KeyboardInterrupt:
        interrupted = True
    verdict = Verdict(estimator.rough, math.inf, None, Status.TRUNCATED, stopping.UNFINISHED)
    if found is not None:
        verdict = stopping.judge(job, estimator, found, last=True)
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

"""Draws chunks on every core, and merges them in order, so that a seed repeats its result."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from jaxrare.results.result import Status
from jaxrare.run import stopping, targets
from jaxrare.run.checkpoint import Checkpoint, Drawn
from jaxrare.run.stopping import Verdict
from jaxrare.run.workers import Threads, Workers
from jaxrare.samplers.estimator import CancelledError, Estimator
from jaxrare.samplers.job import Job, Progress
from jaxrare.stats.tally import Tally

_CHUNKS_PER_DOUBLING = 4
_LOOK_EVERY = 1.08  # the growth in paths between two looks at the estimate
_QUEUED = 2  # chunks for each worker, so that none waits while an earlier chunk is merged


def chunk_sizes(job: Job, estimator: Estimator, drawn: Drawn | None = None) -> Iterator[int]:
    """The replications in each chunk to come. They depend on neither cores nor the clock."""
    left = _replications(job, estimator) - (drawn.replications if drawn else 0)
    for index in itertools.count(drawn.chunks if drawn else 0):
        doublings = min(index // _CHUNKS_PER_DOUBLING, 40)
        size = int(min(estimator.first_chunk << doublings, estimator.largest_chunk, left))
        if size <= 0:
            return
        left -= size
        yield size


def _replications(job: Job, estimator: Estimator) -> float:
    return math.inf if job.paths is None else max(job.paths // estimator.paths_each, 2)


def _workers(job: Job, estimator: Estimator) -> Workers:
    if job.client is None:
        return Threads(job, estimator)
    from jaxrare.run.cluster import Cluster

    return Cluster(job, estimator)


def _tallies(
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


def _totals(job: Job, estimator: Estimator) -> Generator[Drawn]:
    """All that has been drawn, after each chunk. A resumed run starts with what it had."""
    checkpoint = job.checkpoint if isinstance(job.checkpoint, Checkpoint) else None
    drawn = checkpoint.open(job.options, _replications(job, estimator)) if checkpoint else None
    with contextlib.closing(_workers(job, estimator)) as workers:
        try:
            if checkpoint and drawn:
                again = next(_tallies(job, workers, [(0, drawn.first_size)]), None)
                if again is None:
                    return
                checkpoint.require_same_start(again[1])
                yield drawn
            chunks = enumerate(chunk_sizes(job, estimator, drawn), drawn.chunks if drawn else 0)
            for size, tally in _tallies(job, workers, chunks):
                drawn = drawn.plus(size, tally) if drawn else Drawn.first(size, tally)
                if drawn.tally.paths >= drawn.looked_at * _LOOK_EVERY:
                    drawn = drawn._replace(looked_at=drawn.tally.paths)
                if checkpoint:
                    checkpoint.save(drawn, now=False)
                yield drawn
        finally:
            if checkpoint and drawn:
                checkpoint.save(drawn, now=True)


def sample(job: Job, estimator: Estimator) -> tuple[Verdict, Tally | None]:
    """Draw until the estimate is good enough, the budget is spent or the user interrupts."""
    tally, interrupted = None, False
    try:
        with contextlib.closing(_totals(job, estimator)) as totals:
            for drawn in totals:
                tally = drawn.tally
                if drawn.looked_at != tally.paths:
                    continue
                verdict = targets.judge(job, estimator, tally)
                if verdict.final:
                    return verdict, tally
                job.report(_progress(job, estimator, tally, verdict))
    except KeyboardInterrupt:
        interrupted = True
    if tally is None:
        verdict = Verdict(math.nan, math.inf, None, Status.TRUNCATED, stopping.UNFINISHED)
    else:
        verdict = stopping.judge(job, estimator, tally, last=True)
    return (interruption(verdict) if interrupted else verdict), tally


def interruption(verdict: Verdict) -> Verdict:
    advice = "Interrupted: this is the estimate so far."
    return dataclasses.replace(verdict, status=Status.INTERRUPTED, advice=advice)


def _progress(job: Job, estimator: Estimator, tally: Tally, verdict: Verdict) -> Progress:
    if not verdict.half_width or not verdict.value:
        return Progress("sampling", job.elapsed / job.max_seconds)
    reached = verdict.half_width / abs(verdict.value)
    done = min((job.rel_error / reached) ** 2, tally.paths / estimator.fewest)
    if job.paths is not None:
        done = tally.paths * estimator.paths_each / job.paths
    value = estimator.query.offset + estimator.query.scale * verdict.value
    return Progress("sampling", min(max(done, job.elapsed / job.max_seconds), 1), value, reached)

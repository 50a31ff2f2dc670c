"""Where chunks are drawn: the protocol, and this machine's cores and devices."""

from __future__ import annotations

import contextlib
import contextvars
import itertools
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import numpy as np

from jaxrare import deadline, memory
from jaxrare.deadline import Cancelled
from jaxrare.engine import devices
from jaxrare.run.cards import Room
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Tally

_THREADS_PER_CARD = 2  # one prepares a chunk on the host while the other's runs

_GRACE = 0.3  # seconds past the limit, in which work that looks at the clock can hand in its best
_Out = TypeVar("_Out")


class Workers(Protocol):
    """Draws chunks. A chunk's tally depends on its index and size, and not on who draws it."""

    device: str

    def count(self) -> int:
        """How many chunks can be drawn at once."""

    def submit(self, index: int, size: int) -> Any:
        """Queue a chunk, and return what `wait` takes."""

    def wait(self, future: Any, /) -> Tally:
        """The chunk's tally. Raises CancelledError if the job ends first."""

    def close(self) -> None:
        """Abandon every chunk that is still queued or running."""


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Drawer:
    """Draws chunks on this process's devices, which new threads take in turn.

    Args:
        lanes: Those of a card, or 0 for the CPU.
    """

    def __init__(self, estimator: Estimator, lanes: int = 0) -> None:
        self._estimator, self._lanes, self._room = estimator, lanes, Room()
        self._thread, self._threads_seen = threading.local(), itertools.count()
        self.devices = devices.cards() if lanes else devices.hosts() if estimator.compiles else []

    def __call__(self, seed: np.random.SeedSequence, size: int, cancelled: Cancelled) -> Tally:
        if not hasattr(self._thread, "device"):
            own = self.devices or [None]
            self._thread.device = own[next(self._threads_seen) % len(own)]
        device = self._thread.device
        with deadline.scope(cancelled):
            if self._lanes:
                return self._room.draw(device, self._estimator, seed, size, self._lanes)
            with devices.using(device):
                return self._estimator.sample(seed, size)


def within_time(job: Job, work: Callable[[], _Out]) -> _Out:
    """Do work on a thread of its own, so that no call that cannot be stopped overruns the limit.

    Work that is left behind ends at its next `deadline.check`.

    Raises:
        CancelledError: The time ran out first.
        TooLargeError: The process passed its memory.
    """
    jax = sys.modules.get("jax")
    device = jax and jax.default_device.value  # JAX keeps it for each thread

    def scoped() -> _Out:
        on_device = jax.default_device(device) if jax and device else contextlib.nullcontext()
        with deadline.scope(lambda: job.cancelled() or left.is_set()), on_device:
            return work()

    def is_over() -> bool:
        memory.check()
        return job.elapsed > job.max_seconds + _GRACE

    left = threading.Event()
    pool = ThreadPoolExecutor(1, thread_name_prefix="jaxrare")
    future = pool.submit(contextvars.copy_context().run, scoped)
    pool.shutdown(wait=False)
    try:
        return deadline.wait(future, is_over)
    except KeyboardInterrupt:
        job.stop.set()
        raise
    finally:
        left.set()


class Threads:
    """A thread for each core, or two for each card. Compiled code releases the GIL."""

    device = "cpu"

    def __init__(self, job: Job, estimator: Estimator, lanes: int = 0) -> None:
        self._job, self._draw = job, Drawer(estimator, lanes)
        own = self._draw.devices
        self._count = max(cores(), len(own)) if estimator.compiles else 1
        if lanes:
            self._count = _THREADS_PER_CARD * len(own)
            self.device = f"gpu ({', '.join(dict.fromkeys(card.name for card in own))})"
        self._closed = threading.Event()
        self._pool = ThreadPoolExecutor(self._count, thread_name_prefix="jaxrare")

    def _cancelled(self) -> bool:
        return self._closed.is_set() or self._job.cancelled()

    def count(self) -> int:
        return self._count

    def submit(self, index: int, size: int) -> Future[Tally]:
        seed = self._job.chunk_seed(index)
        run = contextvars.copy_context().run
        return self._pool.submit(run, self._draw, seed, size, self._cancelled)

    def wait(self, future: Future[Tally]) -> Tally:
        return deadline.wait(future, self._job.cancelled)

    def close(self) -> None:
        # The answer does not wait for chunks that nobody needs. They end with their current block.
        self._closed.set()
        self._pool.shutdown(wait=False, cancel_futures=True)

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
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Tally

_THREADS_PER_ACCELERATOR = 2  # one prepares a chunk on the host while the other's runs

_GRACE = 0.3  # seconds past the limit, in which work that looks at the clock can hand in its best
_Out = TypeVar("_Out")
_thread = threading.local()
_threads_seen = itertools.count()


class Workers(Protocol):
    """Draws chunks. A chunk's tally depends on its index and size, and not on who draws it."""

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


def local_devices() -> list[Any]:
    """Every device of this process, or only the one that the caller made JAX's default."""
    import jax

    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def draw(
    estimator: Estimator,
    seed: np.random.SeedSequence,
    size: int,
    cancelled: Cancelled,
    devices: list[Any],
) -> Tally:
    """Draw one chunk on this thread's device. New threads take the devices in turn."""
    with deadline.scope(cancelled):
        if not estimator.compiles:
            return estimator.sample(seed, size)
        import jax

        if len(devices) == 1 and devices[0] == jax.local_devices()[0]:
            return estimator.sample(seed, size)
        if not hasattr(_thread, "number"):
            _thread.number = next(_threads_seen)
        with jax.default_device(devices[_thread.number % len(devices)]):
            return estimator.sample(seed, size)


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
    """A thread for each core, or two for each accelerator. Compiled code releases the GIL."""

    def __init__(self, job: Job, estimator: Estimator) -> None:
        self._job, self._estimator = job, estimator
        self._devices = local_devices() if estimator.compiles else []
        self._count = max(cores(), len(self._devices)) if estimator.compiles else 1
        if self._devices and self._devices[0].platform != "cpu":
            self._count = _THREADS_PER_ACCELERATOR * len(self._devices)
        self._closed = threading.Event()
        self._pool = ThreadPoolExecutor(self._count, thread_name_prefix="jaxrare")

    def _cancelled(self) -> bool:
        return self._closed.is_set() or self._job.cancelled()

    def count(self) -> int:
        return self._count

    def submit(self, index: int, size: int) -> Future[Tally]:
        seed = self._job.chunk_seed(index)
        return self._pool.submit(
            contextvars.copy_context().run,
            draw,
            self._estimator,
            seed,
            size,
            self._cancelled,
            self._devices,
        )

    def wait(self, future: Future[Tally]) -> Tally:
        return deadline.wait(future, self._job.cancelled)

    def close(self) -> None:
        # The answer does not wait for chunks that nobody needs. They end with their current block.
        self._closed.set()
        self._pool.shutdown(wait=False, cancel_futures=True)

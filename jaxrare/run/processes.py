"""Draws chunks in other processes, for an estimator whose steps hold the interpreter's lock."""

from __future__ import annotations

import functools
import pickle
from concurrent.futures import Future

import numpy as np

from jaxrare import deadline
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Tally

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@functools.lru_cache(maxsize=2)
def unpacked(packed: bytes) -> Estimator:
    return pickle.loads(packed)


def _draw(packed: bytes, seed: np.random.SeedSequence, size: int) -> Tally:
    return unpacked(packed).sample(seed, size)


def _leave_interrupts_to_the_parent() -> None:
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


class Processes:
    """New ones, which never import the caller's script."""

    def __init__(self, job: Job, estimator: Estimator, count: int) -> None:
        import cloudpickle
        import loky

        self._job, self._count, self._packed = job, count, cloudpickle.dumps(estimator)
        self._pool = loky.ProcessPoolExecutor(
            count, initializer=_leave_interrupts_to_the_parent, env=_ONE_THREAD, timeout=30
        )

    def count(self) -> int:
        return self._count

    def submit(self, index: int, size: int) -> Future[Tally]:
        return self._pool.submit(_draw, self._packed, self._job.chunk_seed(index), size)

    def wait(self, future: Future[Tally]) -> Tally:
        return deadline.wait(future, self._job.cancelled)

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)

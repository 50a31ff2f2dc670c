"""Draws chunks in other processes, for an estimator whose steps hold the interpreter's lock."""

from __future__ import annotations

import pickle
import signal
from concurrent.futures import Future

import numpy as np

from jaxrare import deadline
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Tally

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


_estimators: list[Estimator] = []  # in a worker, its own


def _begin(packed: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    _estimators.append(pickle.loads(packed))


def _draw(seed: np.random.SeedSequence, size: int) -> Tally:
    return _estimators[0].sample(seed, size)


class Processes:
    """New ones, which never import the caller's script."""

    device = "cpu"

    def __init__(self, job: Job, estimator: Estimator, count: int) -> None:
        import cloudpickle
        import loky

        self._job, self._count, packed = job, count, cloudpickle.dumps(estimator)
        self._pool = loky.ProcessPoolExecutor(
            count, initializer=_begin, initargs=(packed,), env=_ONE_THREAD, timeout=30
        )

    def count(self) -> int:
        return self._count

    def submit(self, index: int, size: int) -> Future[Tally]:
        return self._pool.submit(_draw, self._job.chunk_seed(index), size)

    def wait(self, future: Future[Tally]) -> Tally:
        return deadline.wait(future, self._job.cancelled)

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)

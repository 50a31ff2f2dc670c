"""Chunks drawn by the workers of a Dask cluster."""

from __future__ import annotations

import concurrent.futures
import contextlib
import functools
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxrare.deadline import CancelledError
from jaxrare.errors import InvalidInputError, JaxrareError, Place, UnsupportedError
from jaxrare.run import workers
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Tally
from jaxrare.version import __version__

_CONNECTING = 10.0  # seconds
_SILENCE = 30.0  # after which a scheduler counts as lost; Dask gives its own connections as long
_BRIEFLY = 1.0
_POLLING = 0.2
_RECOUNTING = 2.0


def _begin(call: Callable[[], Any], seconds: float = 0.0) -> concurrent.futures.Future[Any]:
    """Start a call to Dask in a thread that can be abandoned, and wait so long for it.

    Some of Dask's calls ignore their time-out if the scheduler is silent, and others break on it.
    """
    outcome: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="jaxrare-dask", daemon=True).start()
    concurrent.futures.wait([outcome], seconds)
    return outcome


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at an address."""
    place = Place("--scheduler")
    if not address.strip():  # Dask would start a cluster of its own
        raise InvalidInputError("the address is empty", place)
    try:
        from distributed import Client
    except ImportError:
        hint = "Install jaxrare with its `cluster` extra."
        raise UnsupportedError("Dask is not installed", place, hint) from None
    attempt = functools.partial(Client, address, timeout=_CONNECTING, set_as_default=False)
    try:
        client = _begin(attempt).result(_CONNECTING + _BRIEFLY)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        hint = "An address looks like tcp://HOST:8786."
        cause = str(error) or "it does not answer"
        raise InvalidInputError(f"cannot reach '{address}': {cause}", place, hint) from None
    try:
        yield client
    finally:
        _begin(client.close, _BRIEFLY)


@functools.lru_cache(maxsize=2)
def _drawer(packed: bytes, lanes: int) -> workers.Drawer:
    return workers.Drawer(pickle.loads(packed), lanes)


def _draw(
    version: str, packed: bytes, lanes: int, seed: np.random.SeedSequence, size: int
) -> Tally:
    """Runs on a worker."""
    from distributed import get_worker

    if version != __version__:
        raise UnsupportedError(f"a worker has jaxrare {__version__}, not {version}")
    worker = get_worker()
    key = worker.get_current_task()

    def cancelled() -> bool:
        # Dask cannot stop a running task, but marks it when its client cancels it or dies.
        return getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled"

    return _drawer(packed, lanes)(seed, size, cancelled)


class Cluster:
    """Sends the tuned estimator once, and a task for each chunk. Dask repeats what is lost."""

    def __init__(self, job: Job, estimator: Estimator, lanes: int = 0) -> None:
        import cloudpickle

        self._job, self._client, self._lanes = job, job.client, lanes
        self.device = "gpu" if lanes else "cpu"
        self._pending: set[Any] = set()
        self._threads: int | None = None
        self._asked_at, self._census = time.monotonic(), _begin(self._client.nthreads, _BRIEFLY)
        try:
            packed = cloudpickle.dumps(estimator)
        except (pickle.PicklingError, RecursionError, TypeError) as error:
            raise UnsupportedError(f"this run cannot be sent to a cluster: {error}") from None
        with _explained():
            # A task, unlike scattered data, outlives the worker that held its result.
            self._packed = self._client.submit(bytes, packed, pure=False)

    def count(self) -> int:
        """The latest count of the workers' threads. Asking also shows that the scheduler lives."""
        waited = time.monotonic() - self._asked_at
        with _explained():
            if self._census.done():
                self._threads = sum(self._census.result().values())
                if waited > _RECOUNTING:
                    self._asked_at, self._census = time.monotonic(), _begin(self._client.nthreads)
            elif waited > _SILENCE:
                raise TimeoutError(f"it has not answered for {_SILENCE:g} seconds")
        return self._threads or 1

    def submit(self, index: int, size: int) -> Any:
        chunk = (__version__, self._packed, self._lanes, self._job.chunk_seed(index), size)
        with _explained():
            # One retry, for a chunk that was marked as cancelled while Dask moved it.
            future = self._client.submit(_draw, *chunk, pure=False, priority=-index, retries=1)
        self._pending.add(future)
        return future

    def wait(self, future: Any) -> Tally:
        outcome = _begin(future.result)
        while not self._job.cancelled():
            if concurrent.futures.wait([outcome], _POLLING).done:
                self._pending.discard(future)
                with _explained():
                    return outcome.result()
            self.count()
        if self._threads == 0:
            raise JaxrareError("the time ran out, and the Dask scheduler has no workers")
        raise CancelledError

    def close(self) -> None:
        if self._client.status == "running":
            _begin(lambda: self._client.cancel([*self._pending, self._packed]), _BRIEFLY)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    try:
        yield
    except KilledWorker:
        hint = "Their logs say why; each needs about 2 GB of memory."
        raise JaxrareError("one chunk killed several Dask workers in a row", hint=hint) from None
    except ImportError as error:
        hint = "Install the same jaxrare on the scheduler and on every worker."
        raise UnsupportedError(f"the cluster cannot run jaxrare: {error}", hint=hint) from None
    except (ClosedClientError, OSError, concurrent.futures.CancelledError) as error:
        hint = "With a checkpoint, a run resumes where it stopped."
        raise JaxrareError(f"the Dask scheduler was lost: {error}", hint=hint) from None

"""Dask's workers give the result that this machine gives, and a lost cluster is an error."""

import asyncio
import os
import signal
import socket
import threading
import time

import pytest

import jaxrare as rare
from jaxrare import deadline
from jaxrare.api import new_job
from jaxrare.run import sampling
from jaxrare.samplers.estimator import Estimator
from tests.cli.program import jaxrare
from tests.run.test_repeatable import LINE, estimate, timeless


@pytest.fixture(scope="module")
def expected():
    return timeless(estimate().to_dict())


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    # Any other setting listens on, or probes, outside addresses.
    cluster = distributed.LocalCluster(
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        n_workers=2,
        threads_per_worker=1,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


def chunks_drawn(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_two_workers(expected, client):
    outcome = jaxrare(LINE, "--scheduler", client.scheduler.address)

    assert timeless(outcome.json) == expected
    assert [count > 1 for count in chunks_drawn(client).values()] == [True, True]


def endlessly(client, seconds):
    class Endless(Estimator):
        value = None

        def sample(self, seed, count):
            while True:
                time.sleep(0.01)
                deadline.check()

    model = rare.load("two_state", constants={"lam": 1, "mu": 1})
    job = new_job(model, rare.MTTF(), client=client, max_seconds=seconds)
    return sampling.sample(job, Endless())


def test_workers_drop_their_chunks_when_the_time_is_up(client):
    verdict, tally = endlessly(client, 1)

    assert (verdict.status, tally) == ("truncated", None)
    for worker in client.nthreads():  # each has one thread, which must be free again
        assert client.submit(abs, -1, workers=[worker], pure=False).result(timeout=60) == 1


def test_a_scheduler_that_falls_silent_ends_the_run(client, monkeypatch):
    woken = threading.Event()

    async def silent(**_):
        while not woken.is_set():
            await asyncio.sleep(0.01)
        return {}

    monkeypatch.setitem(client.cluster.scheduler.handlers, "ncores", silent)
    try:
        assert endlessly(client, 0.3)[0].status == "truncated"
        monkeypatch.setattr("jaxrare.run.cluster._SILENCE", 0.3)
        with pytest.raises(rare.JaxrareError, match="has not answered"):
            endlessly(client, 200)
    finally:
        woken.set()


def test_a_worker_killed(expected, client):
    victims, killed = list(client.run(os.getpid).values()), []

    def kill_one(progress):
        if progress.phase == "sampling" and not killed:
            killed.append(victims[0])
            os.kill(victims[0], signal.SIGKILL)

    result = estimate(client=client, progress=kill_one)

    assert killed
    assert timeless(result.to_dict()) == expected


def test_a_scheduler_that_is_not_there(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("jaxrare.run.cluster._CONNECTING", 0.2)
    with socket.socket() as reserved:  # bound, so nothing else has the port, and not listening
        reserved.bind(("127.0.0.1", 0))
        outcome = jaxrare(LINE, "--scheduler", f"tcp://127.0.0.1:{reserved.getsockname()[1]}")

    assert outcome.code == 2
    assert "cannot reach" in outcome.err


def test_a_scheduler_that_accepts_and_says_nothing(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("jaxrare.run.cluster._CONNECTING", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        outcome = jaxrare(LINE, "--scheduler", f"tcp://127.0.0.1:{mute.getsockname()[1]}")

    assert outcome.code == 2
    assert "cannot reach" in outcome.err


def test_a_client_is_not_an_address():
    with pytest.raises(rare.InvalidInputError, match="Dask client"):
        estimate(client="an address")

"""One seed and one path count give one result, wherever the chunks are drawn."""

import os
import signal
import socket
import time

import pytest

import jaxrare as rare
from jaxrare.api import new_job
from jaxrare.run import sampling
from jaxrare.samplers.estimator import CancelledError, Estimator
from tests.cli.program import finish, jaxrare, start
from tests.support import assert_matches

PATHS = 1_200_000
ASKED = "estimate dds --const n=2,lam=1/6000,mu=1 --measure gamma --method bfb --json"
LINE = f"{ASKED} --seed 7 --paths {PATHS} --max-seconds 200"
ONE_CORE = (
    "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]);"
    "from jaxrare.cli import main; main()"
)
KILLED_MIDWAY = """
import os, signal
from jaxrare.cli import main
from jaxrare.run.checkpoint import Checkpoint

def save_then_die(self, drawn, *, now, save=Checkpoint.save):
    save(self, drawn, now=drawn.chunks == 5)
    if drawn.chunks == 7:
        os.kill(os.getpid(), signal.SIGKILL)

Checkpoint.save = save_then_die
main()
"""


def estimate(**arguments):
    model = rare.load("dds", constants={"n": 2, "lam": "1/6000", "mu": 1})
    budget = {"seed": 7, "paths": PATHS, "max_seconds": 200} | arguments
    return rare.estimate(model, rare.Gamma(), method="bfb", **budget)


def timeless(result):
    return {key: value for key, value in result.items() if key != "seconds"}


@pytest.fixture(scope="module")
def expected():
    result = estimate()
    assert_matches(result, 5.02849e-4)
    return timeless(result.to_dict())


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


def wait_for(condition, process):
    deadline = time.monotonic() + 150
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            process.kill()
            pytest.fail(f"the run ended first: {finish(process)}")
        time.sleep(0.005)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cores cannot be chosen here")
def test_one_core(expected, cache):
    outcome = finish(start(LINE, cache=cache, python=("-c", ONE_CORE)))

    assert (outcome.code, outcome.err) == (0, "")
    assert timeless(outcome.json) == expected


def test_every_device_is_used(expected, tmp_path):
    flags = "--xla_force_host_platform_device_count=2"

    outcome = finish(start(LINE, cache=tmp_path, XLA_FLAGS=flags, JAX_PLATFORMS="cpu"))

    assert timeless(outcome.json) == expected
    assert len(list((tmp_path / "jaxrare").iterdir())) == 2  # one program for each device


def test_killed_and_resumed(expected, cache, tmp_path):
    file = tmp_path / "run"
    killed = finish(start(LINE, "--checkpoint", file, cache=cache, python=("-c", KILLED_MIDWAY)))
    left = file.read_bytes()

    resumed = jaxrare(LINE, "--checkpoint", file)

    assert killed.code == -signal.SIGKILL
    assert timeless(resumed.json) == expected
    assert file.read_bytes() != left


def test_ctrl_c_on_a_terminal_prints_the_estimate_so_far(cache):
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    # A job in a shell's background ignores Ctrl-C, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = start(ASKED, "--paths=1e12", cache=cache, stderr=terminal, TERM="xterm")
    signal.signal(signal.SIGINT, before)
    os.set_blocking(screen, False)
    drawn = []

    def shows_an_estimate():
        try:
            drawn.append(os.read(screen, 2**16))
        except BlockingIOError:
            return False
        return b"gamma: sampling" in (text := b"".join(drawn)) and b"%" in text

    wait_for(shows_an_estimate, process)
    process.send_signal(signal.SIGINT)
    outcome = finish(process)
    os.close(screen)
    os.close(terminal)

    result = outcome.json
    assert (outcome.code, result["status"]) == (3, "interrupted")
    assert abs(result["value"] - 5.02849e-4) < 5 * result["standard_error"] < 2e-4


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


def test_workers_drop_their_chunks_when_the_time_is_up(client):
    class Endless(Estimator):
        value = None

        def sample(self, seed, count, cancelled):
            while not cancelled():
                time.sleep(0.01)
            raise CancelledError

    model = rare.load("two_state", constants={"lam": 1, "mu": 1})

    verdict, tally = sampling.sample(
        new_job(model, rare.MTTF(), client=client, max_seconds=1), Endless()
    )

    assert (verdict.status, tally) == ("truncated", None)
    for worker in client.nthreads():  # each has one thread, which must be free again
        assert client.submit(abs, -1, workers=[worker], pure=False).result(timeout=60) == 1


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


def test_a_client_is_not_an_address():
    with pytest.raises(rare.InvalidInputError, match="Dask client"):
        estimate(client="an address")

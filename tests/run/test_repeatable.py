"""One seed and one path count give one result, wherever the chunks are drawn."""

import os
import signal
import time

import pytest

import jaxrare as rare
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

def save_then_die(self, estimator, drawn, *, now, save=Checkpoint.save):
    save(self, estimator, drawn, now=drawn.chunks == 5)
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
    assert len(list(tmp_path.rglob("*advance*-cache"))) == 2  # one program for each device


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


def test_particles_give_the_same_in_other_processes_and_leave_nothing_behind(tmp_path):
    line = "estimate dds --const n=2,lam=1e-3,mu=1 --measure gamma --method particles --json"
    script = (
        "import jax; from jaxrare import cli, limits; from jaxrare.run import sampling;"
        "limits.Limits.process_work = 1; sampling.cores = lambda: 2; cli.main()"
    )

    outcome = finish(start(line, cache=tmp_path, python=("-c", script)))

    assert (outcome.code, outcome.err) == (0, "")
    assert timeless(outcome.json) == timeless(jaxrare(line).json)

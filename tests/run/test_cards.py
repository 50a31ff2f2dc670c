"""A card's profile, forced on the CPU: its programs, its answers, and when a run moves there."""

import functools
import json
import math

import jax
import numpy as np
import pytest

import jaxrare as rare
from experiments import clock_cases, twisted
from jaxrare import api
from jaxrare.engine import compiler, devices, driver, elementwise
from jaxrare.limits import Limits
from jaxrare.methods import registry
from jaxrare.run import cards, sampling
from jaxrare.stats.tally import Tally, summarise
from tests.cli.program import finish, start
from tests.methods.models import exact, plant
from tests.methods.splitting.test_splitting import ladder
from tests.samplers.clocks.test_exact import case
from tests.support import assert_matches
from tests.systems import redundant_units

LANES = 4 * Limits.groups
UNITS, COMMON = redundant_units(3, 0.02), redundant_units(3, 0.3)
GAMMA = 1 / (1 + 1 / 0.04 + 1 / (0.04 * 0.02))
NAME = "gpu (imitation)"


def imitation(memory=math.inf):
    return devices.Card(jax.local_devices(backend="cpu")[0], "imitation", memory)


@pytest.fixture
def card(monkeypatch):
    monkeypatch.setattr(devices, "cards", lambda: [imitation()])
    monkeypatch.setattr(devices, "may_have_cards", lambda: True)
    monkeypatch.setattr(cards, "_MOST_LANES", LANES)


@pytest.fixture
def lowered(monkeypatch):
    """The names of the programs that are compiled, once each has also been lowered for CUDA."""
    names, compile_ = [], compiler._compile

    def both(traced, options):
        assert "stablehlo" in traced.lower(lowering_platforms=("cuda",)).as_text()
        names.append(traced.fun_name)
        return compile_(traced, options)

    monkeypatch.setattr(compiler, "_compile", both)
    monkeypatch.setattr(compiler, "_programs", lambda kept={}: kept)
    return names


def transfers(monkeypatch, draw):
    """The size of each array that comes to the host, and of each that leaves it in a call."""
    sizes, asarray, within_reach = [], np.asarray, compiler._within_reach

    def fetched(array, *rest, **named):
        if isinstance(array, jax.Array):
            sizes.append(array.size)
        return asarray(array, *rest, **named)

    def sent(array, device):
        if isinstance(array, np.ndarray):
            sizes.append(array.size)
        return within_reach(array, device)

    with monkeypatch.context() as patch:
        patch.setattr(np, "asarray", fetched)
        patch.setattr(compiler, "_within_reach", sent)
        draw()
    return sizes


def markov(measure, model=UNITS):
    return lambda: (model, measure, exact(model, measure))


def clocked(name):
    return lambda: case(name)[1:]


def two_phases():
    """Storms are rare and last long, so cycles end at two anchors."""
    system = rare.Builder()
    storm, x = system.integer("storm", high=1), system.integer("x", high=2)
    system.event("begins", when=storm == 0, rate=1e-7, then={storm: 1})
    system.event("ends", when=storm == 1, rate=1e-6, then={storm: 0})
    system.event("fail", when=x < 2, rate=0.01 + 0.03 * storm, then={x: x + 1})
    system.event("repair", when=x > 0, rate=1.0, then={x: x - 1})
    return system.build(down=x == 2)


def restless():
    """So many switches move all the time that no state recurs, and walks end at windows."""
    system = rare.Builder()
    switches = [system.integer(f"s{k}", high=1) for k in range(14)]
    for k, s in enumerate(switches):
        system.event(f"on{k}", when=s == 0, rate=1.0 + k / 10, then={s: 1})
        system.event(f"off{k}", when=s == 1, rate=1.0, then={s: 0})
    counts = functools.reduce(np.convolve, ([1, 1 + k / 10] for k in range(14)))
    down = rare.at_least(9, [s == 1 for s in switches])
    return system.build(down=down), rare.Unavailability(), counts[9:].sum() / counts.sum()


CASES = {
    "bfb": (markov(rare.Gamma()), {}, 2**19),
    "bfb timed": (markov(rare.Unreliability(2), COMMON), {"forcing": "always"}, 2**18),
    "splitting": (markov(rare.MTTF(), COMMON), {}, 2**18),
    "learned with clocks": (clocked("fixed repair at 1e-08, mttf"), {}, 2**14),
    "learned": (markov(rare.Unavailability(), plant()), {}, 2**17),
    "learned to a horizon": (markov(rare.Unreliability(300)), {}, 2**17),
    "learned in two phases": (markov(rare.Unavailability(), two_phases()), {}, 2**18),
    "learned after a warm-up": (clocked("cold standby at 1e+06, unavailability"), {}, 2**14),
    "learned as parts age": (clocked("Weibull 0.7, fixed, unavailability"), {}, 2**13),
    "crude": (markov(rare.MTTF(), COMMON), {}, 2**19),
    "crude in windows": (restless, {}, LANES),
    "crude with clocks": (clocked("inspected at 0.03, mttf"), {}, 2**18),
    "tuned-bias": (markov(rare.Gamma()), {"steps": 8}, 2**19),
    "tuned-bias with clocks": (
        clocked("fixed repair at 1e-08, unreliability"),
        {"steps": 8},
        2**16,
    ),
    "tuned-rates": (markov(rare.Gamma()), {"steps": 8}, 2**20),
    "sfb": (markov(rare.Unavailability()), {}, 2**21),
    "bias2": (markov(rare.Gamma()), {}, 2**19),
    "distance": (markov(rare.Gamma()), {}, 2**19),
    "cross-entropy": (markov(rare.Gamma()), {"rounds": 3}, 2**18),
    "changed-rates": (markov(rare.Unreliability(2), COMMON), {}, 2**18),
    "bounds": (markov(rare.Unreliability(1e4), redundant_units(3, 0.002)), {}, 2**19),
    "thinning": (clocked("Erlang repair, mttf"), {}, 2**19),
    "exponential-transform": (clocked("fixed repair at 1e-08, unreliability"), {}, 2**18),
    "zva": (markov(rare.MTTF()), {}, 2**18),
    "zva timed": (markov(rare.Unreliability(20)), {}, 2**17),
    "path-is": (markov(rare.Gamma()), {}, 2**17),
    "path-is-g": (markov(rare.Gamma()), {}, 2**17),
    "cmc": (markov(rare.Gamma(), COMMON), {}, 2**18),
    "cmie": (markov(rare.Gamma(), COMMON), {}, 2**18),
}


def queues():
    case = twisted.CASES["three-short"]
    return case.model(), case.measure, case.exact()


ON_THE_HOST = {
    "particles": markov(rare.Unavailability()),
    "implicants": markov(rare.Unavailability()),
    "twisted": queues,
}


def test_every_method_has_a_case():
    assert {name.split()[0] for name in CASES} | set(ON_THE_HOST) == set(registry.names())


@pytest.mark.parametrize("method", ON_THE_HOST)
def test_a_method_of_the_host_says_that_it_used_the_cpu(method, card, lowered):
    model, measure, value = ON_THE_HOST[method]()
    budget = {"rel_error": 0.007, "max_seconds": 600}
    result = rare.estimate(model, measure, method=method, device="gpu", **budget)

    assert (result.status, result.device) == ("converged", "cpu")
    assert result.advice.count("on a GPU, so it used the CPU") == 1
    assert ("advance" in lowered) == (method == "twisted")
    assert_matches(result, value)


def test_a_step_of_one_in_a_trillion_is_drawn_on_a_card(card):
    budget = {"rel_error": 0.0075, "max_seconds": 600}
    result = rare.estimate(ladder(1e-12, 2), rare.Gamma(), method="cmie", device="gpu", **budget)
    assert (result.status, result.device, result.advice) == ("converged", NAME, "")
    assert_matches(result, 1e-12)


@pytest.mark.parametrize("name", CASES)
def test_a_method_on_a_card(name, lowered, monkeypatch):
    monkeypatch.setattr(Limits, "plain_cost", 0)  # steer even where failures are common
    question, options, count = CASES[name]
    model, measure, value = question()
    job = api.new_job(model, measure, max_seconds=600)
    estimator = registry.prepared(job, name.split()[0], options)
    lowered.clear()
    assert estimator.runs_on_cards
    assert (estimator.paths_per_lane == 1) == ("windows" in name)
    assert "phases" not in name or estimator.anchors == 2

    with devices.using(imitation()):
        tally = estimator.sample_on_card(job.chunk_seed(0), count, LANES)
        few, many = (
            transfers(
                monkeypatch, lambda n=n: estimator.sample_on_card(job.chunk_seed(1), n, LANES)
            )
            for n in (count // 256, count // 16)
        )

    summary, query = summarise(tally, estimator.value), estimator.query
    error = abs(query.scale) * summary.standard_error
    assert (tally.paths, len(tally.counts)) == (count, Limits.groups)
    if name == "bounds":  # its value is not the exact one, but the CPU's
        value = estimator.value(estimator.sample(job.chunk_seed(2), 8 * count).means[None])[0]
    assert abs(query.offset + query.scale * summary.value - value) < 4 * error + 1e-4 * value
    assert error < 0.005 * value
    assert any("advance" in program for program in lowered)
    assert few == many and Limits.groups in few


def test_the_elementwise_step_draws_the_same_paths_as_the_step_itself(lowered, monkeypatch):
    job, made, step = api.new_job(plant(), rare.Gamma()), [], elementwise.Elementwise.step
    estimator = registry.prepared(job, "learned")
    monkeypatch.setattr(elementwise.Elementwise, "step", lambda *a: made.append(1) or step(*a))

    def drawn():
        compiler._programs().clear()
        with devices.using(imitation()):
            return estimator.sample_on_card(job.chunk_seed(0), 2**14, Limits.groups)

    rewritten = drawn()
    monkeypatch.setattr(driver, "_ELEMENTWISE", 10)
    plain = drawn()

    assert len(made) == 1 and rewritten.transitions == plain.transitions
    np.testing.assert_allclose(rewritten.sums, plain.sums, rtol=1e-7)


def estimate(**budget):
    return rare.estimate(UNITS, rare.Gamma(), method="bfb", **budget)


def test_a_short_run_stays_on_the_cpu_and_starts_no_card(card, monkeypatch):
    monkeypatch.setattr(devices, "cards", lambda: pytest.fail("a card was started"))
    result = estimate()
    assert (result.device, result.value) == ("cpu", estimate(device="cpu").value)


def test_a_run_moves_when_the_work_left_pays(card, monkeypatch):
    monkeypatch.setattr(Limits, "card_work", 5e7)
    monkeypatch.setattr(sampling, "cores", lambda: 1)
    moved, again = estimate(rel_error=0.003), estimate(rel_error=0.003)

    assert (moved.device, moved.status, moved.value) == (NAME, "converged", again.value)
    assert f"paths on the {NAME}" in str(moved)
    assert_matches(moved, GAMMA)
    assert estimate(rel_error=0.02).device == "cpu"
    assert estimate(rel_error=0.003, max_seconds=20).device == "cpu"
    monkeypatch.setattr(sampling, "cores", lambda: 16)
    assert estimate(rel_error=0.003).device == "cpu"


@pytest.mark.parametrize("needed", [0.5, 3e3, 1e6, 1e9, 1e15])
@pytest.mark.parametrize(("width", "steps", "each"), [(43, 8, 32), (5000, 3, 32), (90, 1e5, 1)])
def test_lanes_and_chunks_follow_the_paths_still_needed(needed, width, steps, each):
    estimator = registry.prepared(api.new_job(UNITS, rare.Gamma()), "bfb")
    estimator.card_width, estimator.paths_per_lane = width, each
    pace = cards.pace_for(estimator, Tally(np.ones((1, 1)), np.array([1]), int(steps)), needed, 3)

    assert pace.lanes % Limits.groups == 0 and pace.lanes * width <= 2**25
    assert pace.lanes <= pace.size(3) <= max(needed, Limits.groups)
    assert pace.size(10**6) == pace.largest <= pace.lanes * (1 if each == 1 else 2**16)
    assert needed < 1e9 or width > 43 or pace.lanes == 2**19


def test_a_run_on_a_card_resumes_there_or_on_the_cpu(card, tmp_path):
    def stop(progress):
        if progress.phase == "sampling" and progress.done > 0.4:
            raise KeyboardInterrupt

    budget = {"paths": 2**20, "max_seconds": 1e6}
    with pytest.raises(KeyboardInterrupt):
        estimate(**budget, device="gpu", checkpoint=tmp_path / "a", progress=stop)
    (tmp_path / "b").write_bytes((tmp_path / "a").read_bytes())
    whole = estimate(**budget, device="gpu")

    resumed = estimate(**budget, device="gpu", checkpoint=tmp_path / "a")
    elsewhere = estimate(**budget, device="cpu", checkpoint=tmp_path / "b")

    assert (resumed.value, resumed.paths, resumed.device) == (whole.value, 2**20, NAME)
    assert (elsewhere.paths, elsewhere.device) == (2**20, NAME) and elsewhere.value != whole.value
    assert_matches(elsewhere, GAMMA)


@pytest.fixture
def tried(monkeypatch):
    """The lanes of each chunk, of which no more than `tried.fit` have room."""

    class Tried(list):
        fit = LANES

    seen, run = Tried(), driver.Driver.run

    def cramped(self, advance, lanes):
        if devices.on_card():
            seen.append(self.lanes)
            if self.lanes > seen.fit:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying")
        return run(self, advance, lanes)

    monkeypatch.setattr(driver.Driver, "run", cramped)
    return seen


def test_running_out_of_memory_halves_the_lanes_and_loses_no_path(card, tried):
    tried.fit = Limits.groups
    result = estimate(paths=2**19 + 1, device="gpu")

    assert (result.paths, result.device) == (2**19 + 1, NAME)
    assert 1 <= tried.count(LANES) <= 2 and tried[-1] == Limits.groups
    assert_matches(result, GAMMA)


def test_a_small_card_gets_fewer_lanes(card, tried, monkeypatch):
    monkeypatch.setattr(devices, "cards", lambda: [imitation(2**22)])
    assert estimate(paths=2**18, device="gpu").paths == 2**18
    assert set(tried) == {Limits.groups}


def test_a_full_card_is_an_error_only_if_it_was_asked_for(card, tried, monkeypatch):
    tried.fit = 0
    monkeypatch.setattr(Limits, "card_work", 1)
    result = estimate(paths=2**18)

    assert (result.device, result.value) == ("cpu", estimate(paths=2**18, device="cpu").value)
    assert "the imitation has run out of memory" in result.advice
    with pytest.raises(rare.JaxrareError, match="run out of memory"):
        estimate(paths=2**18, device="gpu")


def test_an_invalid_state_on_a_card_is_named():
    system = rare.Builder()
    x = system.integer("x", high=9)
    system.event("fail", when=x < 9, rate=0.1, then={x: x + 1})
    system.event("repair", when=x > 0, rate=1.0, then={x: x - 1})
    job = api.new_job(system.build(down=x == 9), rare.Gamma())
    estimator = registry.prepared(job, "bfb")
    invalid = estimator.setup.dynamics.target  # as if the last state were out of range
    object.__setattr__(estimator.setup.dynamics, "invalid", invalid)
    object.__setattr__(estimator.setup.dynamics, "target", estimator.setup.dynamics.avoid)
    estimator.require_sound = lambda flaw, state: found.extend(state[0, flaw > 0])
    found = []

    with devices.using(imitation()):
        estimator.sample_on_card(job.chunk_seed(0), LANES, LANES)

    assert found and set(found) == {9}


def test_a_device_that_is_not_there_is_refused():
    with pytest.raises(rare.InvalidInputError, match="auto, cpu or gpu, not 'tpu'"):
        estimate(device="tpu")
    if jax.default_backend() == "cpu":
        with pytest.raises(rare.JaxrareError, match="GPU"):
            estimate(device="gpu")


def test_fewer_replications_than_lanes_are_each_drawn_once():
    model = clock_cases.no_repair(3, 1e-5)[0].model
    job = api.new_job(model, rare.Unreliability(1e9))
    estimator = registry.prepared(job, "crude")
    with devices.using(imitation()):
        tally = estimator.sample_on_card(job.chunk_seed(0), 1500, LANES)
    assert tally.paths == tally.hits == 1500


LINE = "estimate dds --const n=2,lam=1/6000,mu=1 --measure gamma --method bfb --paths 300000 --json"
UNUSABLE = """
import os
from jaxrare import cli, limits
from jaxrare.engine import devices
devices._has_nvidia, limits.Limits.card_work = lambda: True, 1
os.environ.pop("JAX_PLATFORMS", None)
cli.main()
"""
TWO_CARDS = """
import jax, sys
from jaxrare import cli
from jaxrare.engine import devices
from jaxrare.run import cards
devices.cards = lambda: [devices.Card(d, "imitation", 1e12) for d in jax.local_devices()]
cards._MOST_LANES, draw = 1024, cards.Room.draw
cards.Room.draw = lambda room, card, *rest: print(card.device.id, file=sys.stderr) or draw(
    room, card, *rest
)
cli.main()
"""


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="JAX can use this machine's card")
def test_a_card_that_jax_cannot_use_gets_a_plain_message(tmp_path):
    stayed = finish(start(LINE, cache=tmp_path, python=("-c", UNUSABLE)))
    refused = finish(start(LINE, "--device=gpu", cache=tmp_path, python=("-c", UNUSABLE)))

    assert (stayed.code, stayed.err, stayed.json["device"]) == (0, "", "cpu")
    assert refused.code == 2 and "Traceback" not in refused.err
    for text in (stayed.json["advice"], refused.err):
        assert "JAX cannot use this machine's NVIDIA GPU" in text and "jaxrare[cuda]" in text


def test_several_cards_share_the_chunks_and_give_the_result_of_one(tmp_path):
    def run(count):
        flags = f"--xla_force_host_platform_device_count={count}"
        how = {"python": ("-c", TWO_CARDS), "XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
        outcome = finish(start(LINE, "--device=gpu", cache=tmp_path, **how))
        return json.dumps(outcome.json | {"seconds": 0}), set(outcome.err) - {"\n"}

    (one, used), (two, shared) = run(1), run(2)

    assert one == two and NAME in one
    assert (used, shared) == ({"0"}, {"0", "1"})

"""Models with a cause that a sample would miss get the right answer, or no promise."""

import json
import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from experiments import trap_models
from experiments.reference_rows import Row
from jaxrare.limits import Limits
from jaxrare.run import simulations
from jaxrare.stats.tally import Tally, tail_index
from tests.support import REFERENCE, assert_matches

FOLDER = REFERENCE / "trust"
ROWS = {
    fields["file"].split(".")[0]: Row(fields["id"], FOLDER / fields["file"], fields)
    for fields in json.loads((FOLDER / "values.json").read_text())
}
SETTINGS = {"method": "learned", "rel_error": 0.007, "max_seconds": 200}


def estimate(name, **settings):
    return rare.estimate(ROWS[name].model(), ROWS[name].measure(), **SETTINGS | settings)


@pytest.fixture
def value_function_first(monkeypatch):
    monkeypatch.setattr(simulations.Simulations, "particles_first", lambda *_, **__: "not now")


@pytest.mark.parametrize(
    "name", ["cascade_30", "hyper_single", "infant", "telegraph", "finite_stock"]
)
def test_a_hidden_mechanism_is_found(name):
    result = estimate(name)
    assert result.status == "converged"
    assert_matches(result, ROWS[name].exact)


def test_parts_that_wear_out_together():
    assert_matches(estimate("wearout_together"), ROWS["wearout_together"].exact)


@pytest.mark.usefixtures("value_function_first")
def test_particles_overrule_plain_walks_and_take_over_their_checkpoint(tmp_path):
    result = estimate("resets_and_feeds", checkpoint=tmp_path / "run")
    resumed = estimate("resets_and_feeds", checkpoint=tmp_path / "run")

    left = next(attempt for attempt in result.plan if attempt.route == "learned")
    assert not left.taken
    assert "times this estimate" in left.reason
    assert_matches(result, ROWS["resets_and_feeds"].exact)
    assert (resumed.value, resumed.paths) == (result.value, result.paths)


def test_a_sawtooth_is_not_smoothed():
    result = estimate("erlang200_one_pair", method="particles")
    assert_matches(result, ROWS["erlang200_one_pair"].exact)


def test_a_state_that_outlasts_every_path_gets_no_promise(monkeypatch):
    monkeypatch.setattr(Limits, "check_work", 3e8)
    monkeypatch.setattr(Limits, "pilot_share", 0.001)

    result = estimate("collapse_30_6", method="particles")

    assert (result.status, result.interval) == ("unsettled", None)
    assert "more steps than can be followed" in result.advice


def test_a_regime_is_named_and_has_its_part_in_every_study():
    row = ROWS["cooling_30_6_4_6"]
    model, twin = row.model(), rare.Builder()
    hot, (x, c) = twin.parameter("hot", 1000), (twin.integer(n, high=6) for n in "xc")
    twin.event(
        "fail", when=x < 6, rate=(30 - x) * 1e-4 * rare.where(c >= 4, hot, 1), then={x: x + 1}
    )
    twin.event("repair", when=x > 0, rate=x * 0.25, then={x: x - 1})
    twin.event("warm", when=c < 6, rate=(6 - c) * 1e-4, then={c: c + 1})
    twin.event("cool", when=c > 0, rate=c / 24, then={c: c - 1})
    exact = rare.estimate(twin.build(down=x >= 6), rare.MTTF(), sensitivities=True).sensitivities

    result = rare.estimate(model, rare.MTTF(), sensitivities=True, target=1e11, max_seconds=200)
    (regime,) = rare.explain(model, rare.MTTF(), rel_error=0.02, max_seconds=200).regimes

    assert_matches(result, row.exact, precision=0.005)
    assert result.target.verdict == "not_met"
    found = result.sensitivities["hot"]
    assert abs(found.elasticity - exact["hot"].elasticity) < 4 * found.elasticity_error < 0.03
    assert regime.name == "c0+c1+c2+c3+c4+c5>=4"
    without = rare.solve(twin.build(down=x >= 6).with_parameters({"hot": 1}), rare.MTTF()).value
    assert regime.share == pytest.approx(1 - row.exact / without, abs=0.002)


def test_a_generated_trap():
    trap = trap_models.trap(trap_models.faults_in_order, 1)
    assert 0.2 <= trap.share <= 0.99
    assert_matches(rare.estimate(trap.model, trap.measure, rel_error=0.007), trap.exact)


def test_an_infinite_variance_gets_no_promise():
    class Impatient(rare.Proposal):
        def log_probabilities(self, context):
            return jnp.where(context.is_failure, 0.0, math.log(0.1))

    queue = rare.Builder()
    n = queue.integer("n", high=6)
    queue.event("arrive", when=n < 6, rate=0.6, then={n: n + 1}, failure=True)
    queue.event("serve", when=n > 0, then={n: n - 1}, failure=False)

    result = rare.estimate(queue.build(down=n == 6), rare.Gamma(), method=Impatient(), paths=10**4)

    assert (result.status, result.interval) == ("heavy_tail", None)
    assert "exact variance of this proposal is infinite" in result.advice


@pytest.mark.parametrize("index", [1.3, 3.5])
def test_the_index_of_a_tail(index):
    sums = np.random.default_rng(0).pareto(index, (2**14, 1)) + 1
    found = tail_index(Tally(sums, np.ones(2**14, int)), lambda means: means[:, 0])
    assert (found < 2) == (index < 2)


def test_a_common_event_at_the_end_of_long_paths_needs_no_second_opinion():
    line = rare.Builder()
    done, bad = line.integer("done", high=2200), line.integer("bad", high=2200)
    line.event("sound", when=done < 2200, rate=0.999, then={done: done + 1})
    line.event("bent", when=done < 2200, rate=0.001, then={done: done + 1, bad: bad + 1})
    measure = rare.Property("P=? [ F done=2200 & bad>0 ]")

    result = rare.estimate(line.build(), measure, method="crude", paths=2**13)

    assert result.status == "converged"
    assert_matches(result, 1 - 0.999**2200)


def test_a_drift_that_may_end_in_two_ways_is_not_shortened_into_a_promise():
    drive = rare.Builder()
    n, lost, out = (
        drive.integer("n", high=10**5),
        drive.integer("lost", high=2),
        drive.boolean("out"),
    )
    drive.event("wear", when=(n < 10**5) & (lost < 2), then={n: n + 1})
    drive.event("seize", when=(n == 0) & (lost == 0), rate=1e-3, then={lost: 2})
    drive.event("fail", when=~out, rate=rare.where(lost == 2, 0.5, 0.1), then={out: True})
    drive.event("mend", when=out, then={out: False})

    result = rare.estimate(
        drive.build(down=out), rare.Unavailability(), method="particles", paths=256
    )

    assert result.status == "unsettled"
    assert "more than one way" in result.advice


def test_memory_past_the_limit_ends_a_route():
    model = rare.load("dds", constants={"n": 6, "lam": 1e-4, "mu": 1})
    ballast = np.ones(2**25)
    with pytest.raises(rare.TooLargeError, match=r"more than the 0\.25 GB allowed"):
        rare.solve(model, rare.Gamma(), max_memory="256 MB")
    assert ballast.any()
    with pytest.raises(rare.InvalidInputError, match="as in '2 GB'"):
        rare.estimate(model, rare.Gamma(), max_memory="much")

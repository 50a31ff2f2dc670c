"""Many unlike parts behind one repairer, against the product form of their long run."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.api import new_job
from jaxrare.engine.dynamics import Dynamics
from jaxrare.engine.sparse_lanes import only_where
from jaxrare.limits import Limits
from jaxrare.methods.learned.analysis import ModeAnalysis
from tests.support import assert_matches


def plant(types, load, policy):
    """The model and its unavailability. A state's weight is (sum of x)! times each type's own."""
    random, system = np.random.default_rng(types), rare.System()
    system.crew("fitter", policy=policy)
    up, down = np.ones(1), np.zeros(1)
    for number in range(types):
        units, rate = 4 + number % 2, load / types / 4 * 10 ** random.uniform(-0.7, 0.3)
        system.part(f"p{number}", count=units, needed=2, failure_rate=rate, mttr=1, crew="fitter")
        weights = np.array([math.comb(units, x) * rate**x for x in range(units + 1)])
        sound = weights * (np.arange(units + 1) < units - 1)
        down = np.convolve(down, weights) + np.convolve(up, weights - sound)
        up = np.convolve(up, sound)
    orders = np.array([float(math.factorial(x)) for x in range(len(up))])
    return system.build(), down @ orders / ((up + down) @ orders)


@pytest.mark.parametrize("policy", ["shared", "fcfs"])
def test_a_summary_loses_no_route(policy, monkeypatch):
    """A queue holds a part back in ways that no stand-in state shows."""
    monkeypatch.setattr(Limits, "many_terms", 2)
    (model, exact), measure = plant(8, 0.05, policy), rare.Unavailability()
    assert ModeAnalysis(new_job(model, measure).setting(prune=True)).aggregation

    result = rare.estimate(model, measure, method="learned", rel_error=0.007, max_seconds=600)

    assert result.status == "converged"
    assert_matches(result, exact)


@pytest.mark.parametrize("closed", [False, True])
def test_a_saved_fit_knows_whether_its_modes_were_closed(closed, monkeypatch, tmp_path):
    monkeypatch.setattr(Limits, "many_terms", 2)
    model = plant(8, 0.05, "fcfs")[0]
    job = new_job(model, rare.Unavailability())
    found = ModeAnalysis(job.setting(prune=True), closed=closed)
    rare.save_proposal(tmp_path / "fit", rare.Learned().steered_by(found), model)

    loaded = rare.load_proposal(tmp_path / "fit", model)

    assert (loaded.prepare(job.setting(prune=True)).steering.aggregation is None) == closed


def test_a_rare_part_that_holds_up_the_crew_is_not_lost_in_a_sum(monkeypatch):
    monkeypatch.setattr(Limits, "many_terms", 2)
    monkeypatch.setattr(Limits, "small_mode", 10)
    system, keys = rare.System(), {"needed": 1, "crew": "fitter"}
    system.crew("fitter", policy="priority")
    system.part("rare", count=2, failure_rate=1e-7, mttr=30, priority=1, **keys)
    for number in range(7):
        rate = 2e-4 * (1 + number / 5)
        system.part(f"p{number}", count=4, failure_rate=rate, mttr=1, priority=2, **keys)
    model, measure = system.build(), rare.Unavailability()

    result = rare.estimate(model, measure, method="learned", rel_error=0.007, max_seconds=600)

    assert result.status == "converged"
    assert_matches(result, rare.solve(model, measure).value)


def test_an_overloaded_crew_is_simulated_unsteered():
    model, exact = plant(12, 1.3, "shared")

    result = rare.estimate(
        model, rare.Unavailability(), method="learned", rel_error=0.007, max_seconds=600
    )

    assert result.status == "converged"
    assert_matches(result, exact)


def test_successors_are_those_of_the_chain():
    setting = new_job(plant(3, 0.1, "fcfs")[0], rare.Gamma()).setting()
    chain, successors = setting.chain, Dynamics.of(setting).successors
    state = chain.start[:, None]
    random = np.random.default_rng(0)
    for _ in range(40):
        able = np.flatnonzero(chain.rates(state))
        expected = chain.successors(np.repeat(state, len(able), axis=1), able)
        np.testing.assert_array_equal(successors(state)[:, able, 0], expected)
        state = expected[:, [random.integers(len(able))]]


@pytest.mark.parametrize("lanes", [4, 256])
@pytest.mark.parametrize("share", [0.0, 0.05, 0.6, 1.0])
def test_a_function_on_some_lanes_keeps_its_values_and_gradient(lanes, share):
    random = np.random.default_rng(lanes)
    wanted, x = random.random(lanes) < share, random.random((3, lanes), np.float32)

    def on_wanted(scale):
        return jnp.where(wanted, only_where(wanted, lambda rows: scale * rows**2, x), 0)

    np.testing.assert_allclose(on_wanted(2.0), 2 * x**2 * wanted, rtol=1e-6)
    slope = jax.grad(lambda scale: on_wanted(scale).sum())(2.0)
    assert slope == pytest.approx((x**2 * wanted).sum(), rel=1e-5)

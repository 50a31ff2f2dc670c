"""The pure interface on models with clocks, against closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrare as rare
from experiments.functional import against_formula, clocked, pair
from jaxrare import functional as F
from tests.functional.test_functional import ADAM, KEY, Table, strictest_jax  # noqa: F401
from tests.support import assert_matches

CASES = clocked()


@pytest.mark.parametrize("name", CASES)
def test_the_mean_and_its_gradient_agree_with_a_formula(name):
    found, exact = against_formula(CASES[name], rare.BalancedFailureBiasing(0.8), paths=2**17)
    assert found[0] == pytest.approx(exact[0], abs=0.015)
    assert found[1:] == pytest.approx(exact[1:], abs=0.15 if "warm-up" in name else 0.04)


def test_one_jit_trains_a_proposal_that_estimate_takes():
    case = CASES["gamma"]
    problem = F.prepare(case.model, case.measure)
    start = F.init(problem, rare.BalancedFailureBiasing(0.05))

    @jax.jit
    @chex.assert_max_traces(n=1)
    def train(problem, proposal):
        def step(carry, key):
            proposal, state = carry
            paths = F.simulate(problem, proposal, key, paths=512, steps=12)
            loss, slopes = jax.value_and_grad(F.log_second_moment, 1)(problem, proposal, paths)
            change, state = ADAM.update(slopes, state)
            return (optax.apply_updates(proposal, change), state), loss

        return jax.lax.scan(step, (proposal, ADAM.init(proposal)), jax.random.split(KEY, 30))

    (trained, _), losses = train(problem, start)
    train(problem.with_parameters({"sigma": 0.5}), trained)

    before, after = (
        rare.estimate(case.model, case.measure, method=own, paths=2**17, max_seconds=600)
        for own in (start, trained)
    )
    exact = case.formula(**case.model.parameters)
    assert_matches(after, exact)
    assert after.relative_variance < before.relative_variance / 10
    seen = np.exp(np.asarray(losses))[-10:].mean() / exact**2
    assert seen == pytest.approx(1 + after.relative_variance, rel=0.1)


def test_a_value_steers_paths_that_are_never_cut_at_any_scale():
    case, scales = CASES["unreliability"], np.geomspace(1e3, 1e9, 4)
    problem = F.prepare(case.model, case.measure)
    proposal = F.init(problem, rare.ValueProposal(Table(jnp.zeros(3))))

    def run(scale, key):
        moved, keys = problem.with_parameters({"scale": scale}), jax.random.split(key)
        short = F.simulate(moved, proposal, keys[0], paths=2**14, steps=2)
        whole = F.resume(moved, proposal, short, keys[1], steps=24)
        chex.assert_shape(whole.states, (2**14, 26, 2))
        chex.assert_shape(F.log_prob(moved, proposal, whole), (2**14,))
        slopes = jax.grad(F.value_loss, 1)(moved, proposal, whole)
        return F.mean(moved, short), F.mean(moved, whole), slopes.log_value.logs

    short, whole, slopes = jax.device_get(jax.jit(jax.vmap(run))(scales, jax.random.split(KEY, 4)))

    assert np.isnan(short).all()
    assert whole / [case.formula(shape=1.5, scale=s) for s in scales] == pytest.approx(1, abs=0.03)
    assert (slopes.sum(axis=1) > 0).all()  # a value of 1 is too high


def test_what_cannot_be_reweighed_is_refused_by_name():
    model = pair(
        lambda shape, scale, **_: rare.Weibull(shape=shape, scale=scale),
        lambda delay, **_: rare.Fixed(delay),
        **{"shape": 1.0, "scale": 1e4, "delay": 2.0},
    )
    problem = F.prepare(model, rare.Unreliability(50))

    assert list(problem.parameters) == ["scale"]
    with pytest.raises(rare.UnsupportedError, match="fixed delay of 'repair'"):
        problem.with_parameters({"delay": 3.0})
    with pytest.raises(rare.UnsupportedError, match="shape of 1"):
        problem.with_parameters({"shape": 2.0})
    with pytest.raises(rare.UnsupportedError, match="draws sojourns"):
        F.init(problem, rare.ChangedRates())

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrare as rare
from experiments.functional import CASES, agreement, units
from jaxrare import functional as F

KEY = jax.random.key(0)
# Adam itself mixes dtypes, so it alone is let off.
ADAM = optax.GradientTransformation(
    optax.adam(0.3).init, jax.numpy_dtype_promotion("standard")(optax.adam(0.3).update)
)


@pytest.fixture(autouse=True)
def strictest_jax():
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


MODEL = units()


def solved(measure, **parameters):
    return rare.solve(MODEL.with_parameters(parameters), measure).value


@pytest.fixture(scope="module")
def gamma():
    with jax.enable_x64():
        problem = F.prepare(MODEL, rare.Gamma())
        return problem, F.init(problem, rare.BalancedFailureBiasing(0.8))


def test_one_jit_trains_a_proposal_whose_exact_variance_falls(gamma):
    problem, optimizer = gamma[0], ADAM
    start = F.init(problem, rare.BiasedRates())

    @jax.jit
    @chex.assert_max_traces(n=1)
    def train(problem, proposal, key):
        def step(carry, key):
            proposal, state = carry
            paths = F.simulate(problem, proposal, key, paths=256, steps=48, explore=True)
            loss, slopes = jax.value_and_grad(F.log_second_moment, 1)(problem, proposal, paths)
            change, state = optimizer.update(slopes, state)
            return (optax.apply_updates(proposal, change), state), loss

        return jax.lax.scan(step, (proposal, optimizer.init(proposal)), jax.random.split(key, 30))

    (trained, _), losses = train(problem, start, KEY)
    train(problem.with_parameters({"lam": 0.01}), trained, KEY)

    before, after = (rare.exact_variance(MODEL, rare.Gamma(), p) for p in (start, trained))
    assert after < before / 10
    seen = np.exp(np.asarray(losses)) / solved(rare.Gamma()) ** 2
    assert seen[-5:].mean() == pytest.approx(1 + after, rel=0.06)


def test_vmap_over_failure_rates_agrees_with_the_solver(gamma):
    rates = np.geomspace(1e-7, 0.1, 16)

    def estimate(lam, key):
        problem = gamma[0].with_parameters({"lam": lam})
        return F.mean(problem, F.simulate(problem, gamma[1], key, paths=2**14, steps=24))

    found = np.asarray(jax.jit(jax.vmap(estimate))(rates, jax.random.split(KEY, 16)))
    ratios = found / [solved(rare.Gamma(), lam=lam) for lam in rates]
    assert ratios == pytest.approx(1, abs=0.025)
    assert ratios.mean() == pytest.approx(1, abs=0.006)


@pytest.mark.parametrize("name", ["mttf", "interval_unavailability, timed"])
def test_the_mean_and_its_gradient_agree_with_the_solver(name):
    found, exact = agreement(*CASES[name], paths=2**14)
    assert found[0] == pytest.approx(exact[0], abs=0.015)
    assert found[1:] == pytest.approx(exact[1:], abs=0.04)


def test_a_path_is_never_cut(gamma):
    problem, proposal = gamma
    short = F.simulate(problem, proposal, KEY, paths=2**14, steps=3)
    whole = F.resume(problem, proposal, short, jax.random.key(1), steps=21)

    chex.assert_shape([short.states, whole.states[:, 21:]], (2**14, 3, 1))
    chex.assert_shape([whole.events, whole.steered], (2**14, 24))
    chex.assert_trees_all_equal(whole.events[:, :3], short.events)
    assert short.finished.any() and not short.finished.all() and whole.finished.all()
    assert np.isnan(F.mean(problem, short))
    assert F.mean(problem, whole) == pytest.approx(solved(rare.Gamma()), rel=0.018)
    assert whole.scores.mean() == pytest.approx(float(F.mean(problem, whole)), rel=1e-12)

    # After the first failure, which is certain, another has the chance 0.8 and a repair 0.2.
    failures, repairs = ((np.asarray(whole.events) == k).sum(axis=1) for k in range(2))
    failures, repairs = (failures, repairs)[:: 1 if problem.event_names[0] == "fail" else -1]
    expected = (failures - 1) * np.log(0.8) + repairs * np.log(0.2)
    np.testing.assert_allclose(F.log_prob(problem, proposal, whole), expected, rtol=1e-12)

    # The same paths judge another proposal.
    other, square = rare.BalancedFailureBiasing(0.6), solved(rare.Gamma()) ** 2
    exact = square * (1 + rare.exact_variance(MODEL, rare.Gamma(), other))
    assert F.log_second_moment(problem, other, whole) == pytest.approx(np.log(exact), abs=0.02)
    assert np.isnan(F.log_second_moment(problem, other, short))


class Table(eqx.Module):
    logs: jax.Array

    def __call__(self, state):
        return self.logs[state[0]]


def test_the_true_value_has_no_variance_and_the_loss_finds_it(gamma):
    def log_value(state, parameters):
        lam, mu = parameters["lam"], parameters["mu"]
        up, again = lam / (lam + mu), lam / (lam + 1.5 * mu)
        two = again / (1 - (1 - again) * up)
        return jnp.log(jnp.where(state[0] == 2, two, up * two))

    assert rare.exact_variance(units(1e-4), rare.Gamma(), rare.ValueProposal(log_value)) < 1e-9

    problem, optimizer = gamma[0], ADAM
    start = F.init(problem, rare.ValueProposal(Table(jnp.zeros(4))))
    paths = F.simulate(problem, start, KEY, paths=64, steps=8)

    def step(carry, _):
        change, state = optimizer.update(
            jax.grad(F.value_loss, 1)(problem, carry[0], paths), carry[1]
        )
        return (optax.apply_updates(carry[0], change), state), None

    fitted = jax.lax.scan(step, (start, optimizer.init(start)), length=400)[0][0]
    true = [float(log_value([x], MODEL.parameters)) for x in (1, 2)]
    assert np.asarray(fitted.log_value.logs[1:3]) == pytest.approx(true, abs=0.01)


class Homeless(rare.Proposal):
    def log_probabilities(self, context):
        return jnp.where(context.is_failure, 0.0, -jnp.inf)


def test_what_is_not_covered_is_refused_by_name(gamma):
    problem, proposal = gamma
    with pytest.raises(rare.UnsupportedError, match="'needed' cannot be traced"):
        problem.with_parameters({"needed": 2.0})
    with pytest.raises(rare.InvalidInputError, match="Did you mean 'lam'"):
        problem.with_parameters({"lamb": 2.0})
    with pytest.raises(rare.InvalidInputError, match="vmap"):
        problem.with_parameters({"lam": np.ones(2)})
    with pytest.raises(rare.UnsupportedError, match="does not cover Learned"):
        F.init(problem, rare.Learned())
    with pytest.raises(rare.UnsupportedError, match="need a horizon"):
        F.init(problem, rare.ChangedRates())
    with pytest.raises(rare.UnsupportedError, match="ratio of two estimates"):
        F.prepare(MODEL, rare.MeanDownTime())
    with pytest.raises(rare.UnsupportedError, match="start state alone"):
        F.prepare(MODEL, rare.Gamma(down="x=0"))
    with pytest.raises(rare.InvalidInputError, match="steps must be"):
        F.simulate(problem, proposal, KEY, paths=8, steps=0)
    with pytest.raises(rare.InvalidInputError, match=r"Homeless gives no chance.*x=2"):
        F.simulate(problem, Homeless(), KEY, paths=8, steps=4)
    with pytest.raises(rare.UnsupportedError, match="covers gamma"):
        rare.exact_variance(MODEL, rare.Unavailability(), proposal)
    with jax.enable_x64(False), pytest.raises(rare.UnsupportedError, match="64-bit"):
        F.simulate(problem, proposal, KEY, paths=8, steps=4)

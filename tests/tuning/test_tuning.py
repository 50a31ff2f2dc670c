import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import safetensors.numpy
from scipy.optimize import minimize_scalar

import jaxrare as rare
from jaxrare import formats, solver
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.structure.setting import Setting
from jaxrare.tuning.gradient import gradient
from tests.support import assert_matches
from tests.systems import dds, redundant_units

MODELS = {"units": redundant_units(4, 0.02), "dds": dds(2, lam=0.004)}


def setting_of(model):
    return Setting(model, formats.resolve(model, rare.Gamma()))


def exact_second_moment(model, logit):
    """Of balanced failure biasing, written again in NumPy."""
    setting, p = setting_of(model), 1 / (1 + np.exp(-logit))

    def log_probabilities(states):
        rates, failure = setting.chain.rates(states), setting.is_failure[:, None]
        failures, repairs = (rates > 0) * failure * 1.0, rates * ~failure
        mass = p * failures / failures.sum(axis=0)
        mass += (1 - p) * repairs / np.maximum(repairs.sum(axis=0), 1e-300)
        with np.errstate(divide="ignore"):
            return np.log(mass / mass.sum(axis=0))

    return solver.second_moment(model, setting.query, log_probabilities)


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_that_of_the_exact_second_moment(name):
    model, proposal = MODELS[name], rare.BalancedFailureBiasing(0.5)
    low, high = (np.log(exact_second_moment(model, step)) for step in (-1e-4, 1e-4))
    estimator, seed = Regenerative(setting_of(model), proposal), np.random.SeedSequence(0)
    paths = estimator.recorder(seed)(proposal, seed, 2**18)
    assert gradient(proposal, paths).logit == pytest.approx((high - low) / 2e-4, rel=0.02)


@pytest.mark.parametrize("name", MODELS)
def test_tuned_bias_ends_near_the_best_variance(name):
    model = MODELS[name]
    square = rare.solve(model, rare.Gamma()).value ** 2

    def variance(logit):
        return min(exact_second_moment(model, logit) / square - 1, 1e9)

    best = minimize_scalar(variance, bounds=(0, 4), options={"xatol": 0.01}).fun
    tuned = rare.tune(model, rare.Gamma(), "tuned-bias")
    assert variance(0.0) > 1.5 * best
    assert variance(float(tuned.proposal.logit)) < 1.05 * best


def test_tuned_rates_beat_balanced_biasing_a_hundredfold():
    balanced, tuned = (
        rare.estimate(dds(3), rare.Gamma(), method=method, paths=2**20)
        for method in ("bfb", "tuned-rates")
    )
    assert tuned.relative_variance < balanced.relative_variance / 100
    assert_matches(tuned, rare.solve(dds(3), rare.Gamma()).value)


class Tilted(rare.Proposal):
    tilt: jax.Array

    def log_probabilities(self, context):
        return self.tilt[0] * context.is_failure + self.tilt[1] * context.hit * context.is_failure


@pytest.fixture(scope="module")
def tuned():
    return rare.tune(
        MODELS["units"],
        rare.Unavailability(),
        Tilted(jnp.array([0.0, -3.0])),
        optimizer=optax.rmsprop(0.1),
        steps=30,
    )


def test_a_users_proposal_is_tuned_with_any_optimiser(tuned):
    assert len(tuned.history) == 30
    assert tuned.history[-1].relative_variance < tuned.history[0].relative_variance / 3
    model, measure = MODELS["units"], rare.Unavailability()
    result = rare.estimate(model, measure, method=tuned.proposal, rel_error=0.0075)
    assert_matches(result, rare.solve(model, measure).value)


def test_a_users_proposal_is_loaded_into_its_like(tuned, tmp_path):
    rare.save_proposal(tmp_path / "p", tuned.proposal, MODELS["units"])
    loaded = rare.load_proposal(tmp_path / "p", MODELS["units"], like=Tilted(jnp.zeros(2)))
    assert loaded.tilt.tolist() == tuned.proposal.tilt.tolist()
    with pytest.raises(rare.InvalidInputError, match="class Tilted"):
        rare.load_proposal(tmp_path / "p", MODELS["units"])


def test_a_saved_proposal_serves_other_rates_but_no_other_structure(tmp_path):
    rare.save_proposal(tmp_path / "p", rare.SimpleFailureBiasing(0.8), redundant_units(3, 1e-3))
    loaded = rare.load_proposal(tmp_path / "p", redundant_units(3, 1e-6))
    assert (type(loaded), loaded.p) == (rare.SimpleFailureBiasing, pytest.approx(0.8))
    with pytest.raises(rare.InvalidInputError, match="another structure"):
        rare.load_proposal(tmp_path / "p", redundant_units(4, 1e-3))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: data[:40], "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: safetensors.numpy.save({"x": np.zeros(1)}), "not a proposal"),
        (lambda data: data.replace(b'format\\": 2', b'format\\": 9'), "Upgrade"),
    ],
)
def test_a_damaged_file_is_refused(damage, cause, tmp_path):
    file, model = tmp_path / "p", MODELS["units"]
    rare.save_proposal(file, rare.BalancedFailureBiasing(0.8), model)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(rare.JaxrareError, match=cause):
        rare.load_proposal(file, model)


def test_a_method_with_nothing_to_tune_says_so():
    with pytest.raises(rare.InvalidInputError, match="tuned-bias"):
        rare.tune(MODELS["units"], rare.Gamma(), "crude")

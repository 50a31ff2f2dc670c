import equinox as eqx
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
from jaxrare.samplers.mixture import Directed, Mixture
from jaxrare.structure.setting import Setting
from jaxrare.tuning.gradient import Batch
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
def test_a_mixture_gives_the_exact_second_moment_and_its_gradient(name):
    model, proposal = MODELS[name], rare.BalancedFailureBiasing(0.5)
    low, high = (np.log(exact_second_moment(model, step)) for step in (-1e-4, 1e-4))
    estimator, seed = Regenerative(setting_of(model), proposal), np.random.SeedSequence(0)
    mixture = Mixture(proposal, rare.BalancedFailureBiasing(0.8), Directed.of(estimator.setting))
    batch = Batch(estimator.recorder(seed)(mixture, seed, 2**17))
    assert batch.value == pytest.approx(rare.solve(model, rare.Gamma()).value, rel=0.01, abs=0)
    assert batch.loss + 2 * np.log(batch.value) == pytest.approx((low + high) / 2, abs=0.015)
    assert batch.gradient(proposal).logit == pytest.approx((high - low) / 2e-4, rel=0.02)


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


def test_tuned_rates_starve_no_mode():
    # A batch under balanced biasing sees about one of the nine modes here.
    model, exact = dds(4), 8.873201e-10
    tuned = rare.tune(model, rare.Gamma(), "tuned-rates", steps=40, max_seconds=600)
    result = rare.estimate(model, rare.Gamma(), method=tuned.proposal, paths=2**18)
    assert_matches(result, exact)
    first, last = tuned.history[0], tuned.history[-1]
    assert [step.value for step in tuned.history] == pytest.approx([exact] * 40, rel=0.1, abs=0)
    assert last.relative_variance == pytest.approx(result.relative_variance, rel=0.25)
    assert last.relative_variance < first.relative_variance / 1000


def test_a_mode_that_the_start_has_starved_is_seen_and_restored():
    model = MODELS["dds"]
    start = rare.BiasedRates().prepare(setting := setting_of(model))
    disks = np.array([next(iter(event.updates))[0] == "d" for event in setting.chain.events])
    start = eqx.tree_at(lambda p: p.level, start, -6.0 * (disks & setting.is_failure))
    tuned = rare.tune(model, rare.Gamma(), start, optimizer=optax.adam(0.3), steps=20)
    assert tuned.history[0].value == pytest.approx(rare.solve(model, rare.Gamma()).value, rel=0.08)
    assert tuned.history[-1].relative_variance < tuned.history[0].relative_variance / 20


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
    # This one could lower its variance for ever, by never going home.
    assert max(step.transitions for step in tuned.history) < 10 * tuned.history[0].transitions
    assert tuned.history[-1].relative_variance < tuned.history[0].relative_variance / 3
    model, measure = MODELS["units"], rare.Unavailability()
    result = rare.estimate(model, measure, method=tuned.proposal, rel_error=0.0075)
    assert_matches(result, rare.solve(model, measure).value)


def test_the_history_holds_each_proposal_and_its_time(tuned):
    assert (tuned.ended, tuned.advice) == ("steps", "")
    assert tuned.history[0].parameters.tilt.tolist() == [0.0, -3.0]
    assert tuned.history[1].proposal.tilt[0] > 0
    assert (np.diff([0, *(step.seconds for step in tuned.history)]) > 0).all()


def test_a_line_search_sees_the_loss_whose_gradient_is_followed(tuned):
    model, proposal = MODELS["units"], tuned.history[3].proposal
    setting = Setting(model, formats.resolve(model, rare.Unavailability()))
    seed, mixture = np.random.SeedSequence(0), Mixture(proposal, proposal, Directed.of(setting))
    batch = Batch(Regenerative(setting, proposal).recorder(seed)(mixture, seed, 512))
    with jax.enable_x64():
        value, slope = jax.jit(jax.value_and_grad(batch.function(proposal).__call__))(proposal)
    assert float(value) == pytest.approx(batch.loss, rel=1e-9)
    assert np.asarray(slope.tilt) == pytest.approx(batch.gradient(proposal).tilt, rel=1e-7)


def tune_bias(**how):
    return rare.tune(MODELS["units"], rare.Gamma(), "tuned-bias", **how)


def test_one_step_keeps_its_update():
    low, high = (np.log(exact_second_moment(MODELS["units"], step)) for step in (-1e-4, 1e-4))
    tuned = tune_bias(optimizer=optax.sgd(1.0), steps=1, paths=2**16)
    assert tuned.proposal.logit == pytest.approx((low - high) / 2e-4, rel=0.02)


def test_lbfgs_searches_its_line():
    tuned = tune_bias(optimizer=optax.lbfgs(), steps=4)
    moments = [exact_second_moment(MODELS["units"], logit) for logit in np.linspace(1, 4, 13)]
    assert exact_second_moment(MODELS["units"], tuned.proposal.logit) < 1.02 * min(moments)


def test_the_optimiser_sees_the_proposals_own_pytree_in_the_strictest_jax():
    def labels(numbers):
        return rare.BiasedRates(numbers.watched, level="move", slope="hold", step="hold")

    optimizer = optax.multi_transform({"move": optax.adam(0.1), "hold": optax.scale(0.0)}, labels)
    before = jax.config.jax_numpy_rank_promotion, jax.config.jax_numpy_dtype_promotion
    try:  # for the whole process, since tuning has a thread of its own
        jax.config.update("jax_numpy_rank_promotion", "raise")
        jax.config.update("jax_numpy_dtype_promotion", "strict")
        tuned = rare.tune(
            redundant_units(2, 0.02), rare.Gamma(), "tuned-rates", optimizer=optimizer, steps=2
        )
    finally:
        jax.config.update("jax_numpy_rank_promotion", before[0])
        jax.config.update("jax_numpy_dtype_promotion", before[1])
    assert tuned.history[1].parameters.level.any()
    assert not tuned.history[1].parameters.slope.any()


def test_a_result_says_what_tuning_did(tmp_path):
    model, options = MODELS["units"], {"steps": 8}
    result = rare.estimate(model, rare.Gamma(), method="tuned-bias", paths=2**16, options=options)
    before = exact_second_moment(model, 0.0) / rare.solve(model, rare.Gamma()).value ** 2 - 1
    assert result.tuning.steps == 8
    assert result.tuning.variance_before == pytest.approx(before, rel=0.1)
    assert result.tuning.variance_after == pytest.approx(result.relative_variance, rel=0.15)
    result.save(tmp_path / "result.json")
    assert rare.load_result(tmp_path / "result.json").tuning == result.tuning


def test_tuning_that_falls_short_says_why(monkeypatch):
    assert tune_bias(optimizer=optax.scale(np.inf), steps=3).ended == "not_finite"
    monkeypatch.setattr("jaxrare.limits.Limits.tuning_share", 0)
    assert tune_bias().ended == "time"
    result = rare.estimate(MODELS["units"], rare.Gamma(), method="tuned-bias", paths=2**12)
    assert "Tuning ended after 0 steps: its share of the time ran out." in result.advice


class Layered(rare.Proposal):
    weights: np.ndarray
    depth: int
    inner: eqx.nn.Linear
    kinds: tuple = eqx.field(static=True)


def test_a_saved_proposal_comes_back_whole(tmp_path):
    inner = eqx.nn.Linear(2, 3, key=jax.random.key(0))
    saved = Layered(np.arange(6.0).reshape(2, 3).T, 3, inner, ("a", (1, 2.5)))
    rare.save_proposal(tmp_path / "p", saved, MODELS["units"])
    like = Layered(np.zeros((3, 2)), 0, jax.tree.map(np.zeros_like, inner), ())
    loaded = rare.load_proposal(tmp_path / "p", MODELS["units"], like=like)
    assert eqx.tree_equal(loaded, saved)
    assert like.kinds == ()
    with pytest.raises(rare.InvalidInputError, match="saved fields"):
        rare.load_proposal(
            tmp_path / "p", MODELS["units"], like=Layered(like.weights, None, inner, ())
        )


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
        (lambda data: data.replace(b'format\\": 3', b'format\\": 9'), "Upgrade"),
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


@pytest.mark.parametrize("start", ["learned", "tuned-bias"])
def test_a_horizon_of_0_is_refused(start):
    with pytest.raises(rare.UnsupportedError, match="horizon of 0"):
        rare.tune(MODELS["units"], rare.Unreliability(0), start)

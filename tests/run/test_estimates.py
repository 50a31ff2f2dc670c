"""The core methods against exact values."""

import jax
import jax.numpy as jnp
import pytest

import jaxrare as rare
from experiments.dependent_models import random_model
from jaxrare.engine.compiler import programs_compiled
from tests.support import assert_matches, reference_rows
from tests.systems import FIVE_MEASURES, dds, redundant_units

PRECISE = {"rel_error": 0.0075, "max_seconds": 300}
# Each method, with a rarity at which it is sound and quick, and its options.
METHODS = {
    "crude": (0.15, {}),
    "sfb": (0.04, {}),
    "bfb": (0.01, {}),
    "tuned-bias": (0.01, {"steps": 5}),
    "tuned-rates": (0.01, {"steps": 10}),
    "learned": (1e-3, {}),
}


@pytest.mark.parametrize("rate", [1e-3, 1e-9])
def test_three_units_match_gamblers_ruin(rate):
    exact = 1 / (1 + 1 / (2 * rate) + 1 / (2 * rate**2))
    result = rare.estimate(redundant_units(3, rate), rare.Gamma(), method="bfb", paths=2**20)
    assert (result.status, result.paths) == ("converged", 2**20)
    assert_matches(result, exact, precision=0.0025)


@pytest.mark.parametrize("measure", FIVE_MEASURES)
@pytest.mark.parametrize("method", METHODS)
def test_random_dependent_models_match_the_solver(method, measure):
    structure = 10 + list(METHODS).index(method)
    structure += list(FIVE_MEASURES).index(measure) if method == "learned" else 0
    rarity, options = METHODS[method]
    for seed in range(2):
        kind = {"types": 4} if method == "learned" else {"types": 2, "latent": False}
        model = random_model(seed, rarity=rarity, structure=structure, **kind)
        result = rare.estimate(
            model, FIVE_MEASURES[measure], method=method, options=options, **PRECISE
        )
        assert result.status == "converged", result
        assert_matches(result, rare.solve(model, FIVE_MEASURES[measure]).value)


@pytest.mark.parametrize(
    "row",
    [
        row
        for row in reference_rows()
        if row["measure"] == "gamma_relative_variance" and row.get("p") == 0.5
        if row["constants"]["eps"] == 0.1
    ],
    ids=lambda row: row["id"],
)
def test_the_reported_variance_is_the_true_one(row):
    model = rare.load(row["model"], constants=row["constants"])
    result = rare.estimate(model, rare.Gamma(), method=row["estimator"], paths=2**21)
    assert result.relative_variance == pytest.approx(row["value"], rel=0.05)


def test_intervals_of_a_ratio_cover_as_often_as_they_say():
    model = redundant_units(2, 0.02)
    exact = rare.solve(model, rare.Unavailability()).value
    results = [
        rare.estimate(model, rare.Unavailability(), method="bfb", paths=8192, seed=seed)
        for seed in range(300)
    ]
    intervals = [result.interval or (0, 0) for result in results]
    covered = sum(low <= exact <= high for low, high in intervals)
    assert 272 <= covered <= 296  # 285 is expected, give or take 3.8


@pytest.mark.parametrize("method", ["bfb", "learned"])
def test_the_unit_of_time_changes_nothing(method):
    hours, years = (
        rare.estimate(
            dds(2, unit / 6000, unit), rare.Unreliability(840 / unit), method=method, paths=2**15
        )
        for unit in (1, 8760)
    )
    assert years.value == pytest.approx(hours.value, rel=1e-3, abs=0)
    assert years.relative_variance == pytest.approx(hours.relative_variance, rel=0.1)


def test_other_rates_and_horizons_compile_nothing():
    rare.estimate(dds(2), rare.Unreliability(840), method="learned")
    before = programs_compiled()
    rare.estimate(dds(2, 1e-5, 3.0), rare.Unreliability(100), method="learned")
    assert programs_compiled() == before


def test_a_seed_repeats_its_result_and_another_does_not():
    first, again, other = (
        rare.estimate(dds(2), rare.Unreliability(840), method="learned", seed=seed).value
        for seed in (5, 5, 6)
    )
    assert first == again != other


def test_the_callers_jax_settings_are_left_alone():
    result = rare.estimate(redundant_units(3, 1e-30), rare.Gamma(), method="learned")
    assert jnp.zeros(()).dtype == jnp.float32
    assert type(result.value) is float
    assert result.value == pytest.approx(2e-60, rel=1e-6, abs=0)


def test_an_outer_grad_is_refused():
    class Tilted(rare.Proposal):
        tilt: jax.Array

        def log_probabilities(self, context):
            return self.tilt * context.is_failure

    def through_the_proposal(tilt):
        return rare.estimate(redundant_units(2, 1e-3), rare.Gamma(), method=Tilted(tilt)).value

    def through_a_rate(rate):
        return rare.estimate(redundant_units(2, rate), rare.Gamma()).value

    for function in (through_the_proposal, through_a_rate):
        with pytest.raises(rare.JaxrareError, match="under jit, grad or vmap"):
            jax.grad(function)(0.5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "lerned"}, "Did you mean 'learned'"),
        ({"method": "bfb", "options": {"q": 1}}, "has no option 'q'"),
        ({"method": "bfb", "options": {"p": 1.5}}, "between 0 and 1"),
        ({"method": "bfb", "options": {"failures": "fial"}}, "Did you mean 'fail'"),
        ({"method": 3}, "a name or a Proposal"),
        ({"rel_error": 5}, "rel_error must be between"),
        ({"paths": 1}, "paths must be"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(rare.InvalidInputError, match=cause):
        rare.estimate(redundant_units(2, 1e-3), rare.Gamma(), **arguments)

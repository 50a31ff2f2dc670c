import pickle

import numpy as np
import optax
import pytest

import jaxrare as rare
from jaxrare import api
from jaxrare.engine.compiler import compiled
from jaxrare.engine.dynamics import homing
from jaxrare.engine.importance import chance_importance, distance_importance
from jaxrare.engine.proposal import known_mass, masses
from jaxrare.engine.table import Index
from jaxrare.methods import registry
from jaxrare.methods.biasing.selective_biasing import Bias2FailureBiasing
from jaxrare.methods.zva.path_approximation import ZeroVarianceApproximation
from jaxrare.samplers.cycles.lanes import new_lanes
from jaxrare.samplers.cycles.step import context_of
from jaxrare.structure import path_values
from jaxrare.structure.subsystems import subsystems
from tests.methods.models import exact, plant
from tests.support import assert_matches, reference_rows

ROWS = {row["id"]: row for row in reference_rows()}


def build(model, method, **options):
    return registry.prepared(api.new_job(model, rare.Gamma()), method, options)


@pytest.mark.parametrize(
    ("method", "options", "measure"),
    [
        ("bias2", {}, rare.Gamma()),
        ("distance", {}, rare.Gamma()),
        ("cross-entropy", {"rounds": 1}, rare.Gamma()),  # more mostly make the variance infinite
        ("zva", {}, rare.MTTF()),
        ("zva", {}, rare.Unavailability()),
    ],
)
def test_each_change_of_measure_matches_the_solver(method, options, measure):
    result = rare.estimate(plant(), measure, method=method, options=options, rel_error=0.007)
    assert result.status == "converged"
    assert_matches(result, exact(plant(), measure))


def chances(estimator, state):
    found = np.exp(estimator.log_chances(np.array(state, np.int32)[:, None]))[:, 0]
    return {e.name: p for e, p in zip(estimator.setting.chain.events, found, strict=True) if p}


def test_bias2_favours_the_type_that_has_a_failed_unit():
    # One valve is down. The pumps share what is left in proportion to 0.08 and 0.0012.
    found = chances(build(plant(), "bias2", p=0.6, share=0.9), [0, 1])
    wanted = {"valve": 0.54, "pump": 0.06 * 800 / 812, "shock": 0.06 * 12 / 812, "mend valve": 0.4}
    assert found == pytest.approx(wanted, rel=1e-5, abs=0)


def test_distance_biasing_favours_the_failures_that_bring_the_system_nearer():
    # With one pump down, two more failures suffice: a shock and a pump, in either order.
    found = chances(build(plant(), "distance", p=0.6, share=0.9), [1, 0])
    wanted = {"pump": 0.54 * 600 / 612, "shock": 0.54 * 12 / 612, "valve": 0.06, "mend pump": 0.4}
    assert found == pytest.approx(wanted, rel=1e-5, abs=0)


def test_cross_entropy_improves_on_the_balanced_biasing_that_it_starts_from():
    tuned, balanced = (
        rare.estimate(plant(), rare.Gamma(), method=method, options=options, paths=2**16)
        for method, options in (("cross-entropy", {"rounds": 4}), ("bfb", {}))
    )
    assert tuned.relative_variance < balanced.relative_variance / 10


def test_the_likeliest_path_and_the_sum_over_dominant_paths_are_as_defined():
    # Either of two types completes a pair, and the repair rate is 1.
    builder = rare.Builder()
    a, b = builder.integer("a", high=2), builder.integer("b", high=2)
    for name, count, rate in (("a", a, 1e-4), ("b", b, 3e-4)):
        builder.event(f"fail {name}", when=count < 2, rate=rate, then={count: count + 1})
        builder.event(f"mend {name}", when=count > 0, then={count: count - 1})
    setting = api.new_job(builder.build(down=a + b >= 2), rare.Gamma()).setting()
    (whole,) = subsystems(setting, 10_000)
    one_down = np.flatnonzero(whole.distances == 1)
    for dominant, rate in ((False, 3e-4), (True, 4e-4)):
        listed = path_values.chance_to_fail(whole, dominant=dominant, stay=None).listed
        assert listed[one_down] == pytest.approx([rate / 1.0004] * 2, rel=1e-12, abs=0)


def test_zva_needs_no_list_of_all_the_states():
    row = ROWS["groups60.gamma"]
    job = api.new_job(rare.load(row["model"], constants=row["constants"]), rare.Gamma())
    estimator = registry.prepared(job, "zva", {})
    tally = estimator.sample(job.chunk_seed(0), 8192)
    assert estimator.value(tally.means[None])[0] == pytest.approx(row["value"], rel=2e-3, abs=0)


@compiled
def look_ahead(importance, leads_home, states, successors):
    later = importance.here(successors.reshape(len(states), -1)).reshape(successors.shape[1:])
    return importance.ahead(states), later, leads_home(states)


@pytest.mark.parametrize("name", ["common_cause", "dds_fcfs"])
def test_an_importance_function_looks_ahead_to_what_it_finds_on_arrival(name):
    row = next(row for row in ROWS.values() if row["model"] == name)
    setting = api.new_job(rare.load(name, constants=row["constants"]), rare.Gamma()).setting()
    chain, rng = setting.chain, np.random.default_rng(0)
    importance = (
        distance_importance(setting)
        if "fcfs" in name
        else chance_importance(setting, dominant=True)
    )
    states = np.repeat(chain.start[:, None], 64, axis=1)
    for first in (0, 16, 32):
        rates = chain.rates(states[:, first:])
        events = np.where(rates > 0, rng.random(rates.shape), 0).argmax(axis=0)
        states[:, first:] = chain.successors(states[:, first:], events)
    enabled = chain.rates(states) > 0
    event, lane = np.nonzero(enabled)
    successors = np.repeat(states[:, None], len(enabled), axis=1)
    successors[:, event, lane] = chain.successors(states[:, lane], event)
    ahead, later, home = map(np.asarray, look_ahead(importance, homing(chain), states, successors))
    assert ahead[enabled] == pytest.approx(later[enabled], rel=1e-12, abs=0)
    assert home[enabled].any()
    assert (home == (successors == chain.start[:, None, None]).all(axis=0))[enabled].all()


def test_an_index_finds_every_key_and_no_other():
    keys = np.arange(50_000, dtype=np.uint64) * np.uint64(2**40 + 1)
    rows = np.asarray(compiled(Index.find)(Index.of(keys[::2]), keys, -1))
    assert (rows[::2] == np.arange(25_000)).all()
    assert (rows[1::2] == -1).all()


def test_tuning_moves_the_shares_and_leaves_the_model_alone():
    tuned = rare.tune(
        plant(), rare.Gamma(), Bias2FailureBiasing(p=0.1), steps=8, optimizer=optax.adam(0.3)
    )
    assert tuned.proposal.p > 0.3
    assert pickle.loads(pickle.dumps(tuned.proposal)).p == tuned.proposal.p


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("zva", {"variant": "fastest"}, "'likeliest' or 'dominant'"),
        ("bias2", {"share": 1}, "share must lie strictly between"),
        ("distance", {"critical": "nan"}, "critical must lie strictly between"),
    ],
)
def test_a_bad_option_is_named(method, options, cause):
    with pytest.raises(rare.InvalidInputError, match=cause):
        rare.estimate(plant(), rare.Gamma(), method=method, options=options)


@pytest.mark.parametrize("method", ["zva", ZeroVarianceApproximation()])
def test_zva_refuses_a_property_that_avoids_states(method):
    with pytest.raises(rare.UnsupportedError, match="avoid"):
        rare.estimate(plant(), rare.Property("P=? [ valves<3 U pumps=4 ]"), method=method)


class Rescaled(rare.BalancedFailureBiasing):
    def log_probabilities(self, context):
        return super().log_probabilities(context)[0] + 1


@pytest.mark.parametrize("method", ["bfb", "sfb"])
def test_a_known_mass_is_the_sum_of_the_masses_and_is_not_inherited(method):
    setup = registry.prepared(api.new_job(plant(), rare.Unavailability()), method).setup
    states = np.indices((5, 4), np.int32).reshape(2, -1)
    lanes = new_lanes(setup, states, np.ones(20), np.random.SeedSequence(0))

    @compiled
    def both(setup, lanes):
        context = context_of(setup, lanes)
        assert known_mass(Rescaled(), context) is None
        return known_mass(setup.proposal, context), masses(setup.proposal, context)[0].sum(axis=0)

    np.testing.assert_allclose(*both(setup, lanes), rtol=1e-14)

"""The learned proposal on one model of each hard kind."""

import numpy as np
import pytest

import jaxrare as rare
from experiments import reference_rows
from experiments.dependent_models import random_model, shared_crews
from jaxrare import formats, solver
from jaxrare.limits import Limits
from jaxrare.methods import registry
from jaxrare.methods.learned import analysis
from jaxrare.methods.learned.approximation import Fit
from jaxrare.samplers.job import new_job
from jaxrare.structure.fast_variables import blur_fast_variables
from tests.support import assert_matches

ROWS = {row.name: row for row in reference_rows.rows("papers", "hard")}


def row_of(model, measure, **fields):
    return next(
        row
        for row in ROWS.values()
        if (row.fields["model"], row.fields["measure"]) == (model, measure)
        if all({**row.fields, **row.fields["constants"]}[k] == v for k, v in fields.items())
    )


@pytest.mark.parametrize(
    ("row", "variance"),
    [
        (row_of("dds", "gamma", n=6), 1e-3),
        (row_of("dds", "unavailability", n=6), 1e-2),
        (row_of("dds", "unreliability", n=2, mu=1000), 1e-3),
        (row_of("dds", "interval_unavailability", n=6, mu=0, lam=pytest.approx(1 / 6e6)), 1),
        (row_of("dds", "mttf", n=3, mu=0), 1),
        (row_of("lt_example6", "gamma", k=7), 1e-3),
        (row_of("replicated_db", "gamma"), 5e-2),
        (row_of("competing_modes", "gamma"), 0.05),
        (row_of("hidden_cooler", "mttf"), 1),
        (row_of("latent_fault", "mttf"), 1),
        (row_of("tandem_queue", "unreliability", N=25, time=100), 1),
        (row_of("long_horizon", "unreliability", time=2e10), 1),
        (row_of("dds_deferred7", "unavailability"), 1),
        (row_of("aging", "mttf"), 1),
        (row_of("slow_aging", "mttf"), 10),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_reference_rows(row, variance):
    result = rare.estimate(row.model(), row.measure(), method="learned", rel_error=0.0075)
    assert result.status == "converged"
    assert result.relative_variance < variance
    assert_matches(result, row.exact)


def test_faster_flapping_makes_no_more_jumps():
    slow, fast = (row_of("fast_cycles", "mttf", flap=flap) for flap in (20, 2000))
    results = [rare.estimate(r.model(), r.measure(), method="learned") for r in (slow, fast)]
    assert_matches(results[1], fast.exact)
    assert results[1].transitions < 1.5 * results[0].transitions


@pytest.mark.parametrize(
    "measure", [rare.MTTF(), rare.Unavailability(), rare.Unreliability(0.05)], ids=lambda m: m.name
)
def test_blurring_a_fast_background_changes_no_answer(measure):
    system = rare.Builder()
    x, busy, wet = system.integer("x", high=3), system.boolean("busy"), system.boolean("wet")
    system.event("load", when=~busy, rate=90 + 30 * x, then={busy: True})
    system.event("unload", when=busy, rate=200, then={busy: False})
    system.event("rain", when=~wet, rate=150, then={wet: True})
    system.event("dry", when=wet, rate=400, then={wet: False})
    system.event("fail", when=x < 3, rate=0.01 + 0.2 * (busy & wet), then={x: x + 1})
    system.event("repair", when=(x > 0) & ~busy, rate=2, then={x: x - 1, wet: False})
    model = system.build(down=x == 3)
    query = formats.resolve(model, measure)
    blurred = blur_fast_variables(model, query)
    assert [variable.high for variable in blurred.variables] == [3, 2, 2]
    wanted = solver.solve(model, query).value
    assert solver.solve(blurred, query).value == pytest.approx(wanted, rel=1e-8, abs=0)


def test_training_makes_up_for_a_table_that_is_far_too_small(monkeypatch):
    monkeypatch.setattr(analysis, "_WORK", 3e4)
    model, measure = random_model(4, types=7), rare.Unavailability()
    tuned = rare.tune(model, measure, steps=2, max_seconds=600)
    assert np.any(tuned.proposal.fit.out)
    result = rare.estimate(model, measure, method=tuned.proposal, rel_error=0.0075)
    assert result.status == "converged"
    assert_matches(result, rare.solve(model, measure).value)


def test_the_default_descends_only_where_sampling_would_cost_more(monkeypatch):
    monkeypatch.setattr(analysis, "_WORK", 3e4)
    monkeypatch.setattr(Limits, "training_rounds", 0)
    model, measure = random_model(4, types=7), rare.Gamma()
    rough = registry.prepared(new_job(model, measure, rel_error=0.1), "learned", {})
    assert not any(step.moved for step in rough.history)

    monkeypatch.setattr(Limits, "descent_pays", 0)
    result = rare.estimate(model, measure, method="learned", rel_error=0.005, max_seconds=600)
    assert result.tuning.steps == 30
    assert "descent on the second moment" in [attempt.route for attempt in result.plan]
    assert_matches(result, rare.solve(model, measure).value)


def test_a_high_effort_still_trains(monkeypatch):
    monkeypatch.setattr(analysis, "_WORK", 3e4 / 3**4)
    monkeypatch.setattr(Limits, "round_work", Limits.round_work / 3**4)
    model, measure = random_model(4, types=7), rare.Unavailability()
    estimator = registry.prepared(
        new_job(model, measure, max_seconds=600), "learned", {"effort": 4}
    )
    assert np.any(estimator.proposal.fit.out)


def test_a_fit_for_other_modes_is_not_dropped_in_silence(monkeypatch):
    monkeypatch.setattr(analysis, "_WORK", 3e4)
    model, measure = random_model(4, types=7), rare.Unavailability()
    alien = rare.Learned(fit=Fit(*[np.zeros((1, 1))] * 4))
    result = rare.estimate(model, measure, method=alien, rel_error=0.0075, max_seconds=600)
    assert "fit is for other failure modes" in result.advice
    assert ("the given fit", False) in [(step.route, step.taken) for step in result.plan]
    assert_matches(result, rare.solve(model, measure).value)


def test_a_fleet_that_never_empties_and_shares_its_crews():
    model, wanted = shared_crews(groups=16, units=12, lost_at=7, crews=14, rarity=0.055)
    result = rare.estimate(model, rare.Unavailability(), method="learned", max_seconds=300)
    assert result.status == "converged"
    assert_matches(result, wanted, precision=0.005)


def test_a_race_between_two_rare_ends():
    system = rare.Builder()
    a, b = system.integer("a", high=3), system.integer("b", high=2)
    for x, top, rate in ((a, 3, 1e-4), (b, 2, 1e-6)):
        system.event("fail", when=x < top, rate=rate, then={x: x + 1})
        system.event("repair", when=x > 0, then={x: x - 1})
    model, race = system.build(), rare.Property("P=? [ b<2 U a=3 ]")
    result = rare.estimate(model, race, method="learned", rel_error=0.0075)
    assert 0.4 < result.value < 0.6
    assert_matches(result, rare.solve(model, race).value)


def test_an_availability_near_one_is_estimated_from_its_rare_side():
    model = rare.load("dds", constants={"n": 2, "lam": 1 / 6000, "mu": 1})
    result = rare.estimate(model, rare.Property('S=? [ !"down" ]'), method="learned")
    wanted = row_of("dds", "unavailability", n=2).exact
    assert 1 - result.value == pytest.approx(wanted, rel=1e-3)
    assert result.standard_error < 1e-3 * wanted


@pytest.mark.parametrize("measure", [rare.PointUnavailability(2), rare.FailureFrequency()])
def test_the_further_measures(measure):
    model = random_model(1, types=3)
    result = rare.estimate(model, measure, method="learned", rel_error=0.0075)
    assert_matches(result, rare.solve(model, measure).value)


@pytest.mark.parametrize("work", [analysis._WORK, 3e3], ids=["stiff table", "hardly any table"])
def test_long_outages_under_stress(work, monkeypatch):
    monkeypatch.setattr(analysis, "_WORK", work)
    model = random_model(909, types=5, rarity=10**-1.9, structure=9)
    measure = rare.IntervalUnavailability(100)
    result = rare.estimate(model, measure, method="learned", rel_error=0.0075, max_seconds=300)
    assert result.relative_variance < 1
    assert_matches(result, rare.solve(model, measure).value)


def test_a_shape_that_carries_the_answer_is_trained_even_for_a_rough_estimate(monkeypatch):
    monkeypatch.setattr(analysis, "_WORK", 3e3)
    model = random_model(909, types=5, rarity=10**-1.9, structure=9)
    job = new_job(model, rare.IntervalUnavailability(100), rel_error=0.1, max_seconds=300)
    assert registry.prepared(job, "learned").proposal.fit is not None

"""The distribution of an answer under uncertain values, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.model.uncertain import Uncertain
from jaxrare.run.targets import Target
from jaxrare.samplers.job import new_job
from jaxrare.stats.tally import summarise
from jaxrare.studies.transfer import cycles as transfer
from jaxrare.studies.uncertainty.study import Study
from tests.report import models
from tests.support import assert_matches

FACTORS = {"a": 4, "b": 2, "c": 1.5}
SIGMAS = {name: math.log(factor) / 1.6448536269514722 for name, factor in FACTORS.items()}
# Three parts in parallel, each down for 1e-9 of the time: the product of lognormals is one.
ANSWER = stats.lognorm(math.hypot(*SIGMAS.values()), scale=1e-27)


def parallel(**repair):
    system = rare.System()
    for name, factor in FACTORS.items():
        system.part(name, fit={"median": 1, "error_factor": factor}, **repair or {"mttr": 1})
    return system.build(down="a and b and c")


@pytest.mark.parametrize(
    "repair", [{}, {"repair": rare.Lognormal(mean=1, cv=2)}], ids=["markov", "clocks"]
)
def test_every_figure_holds_its_closed_form(repair):
    found = rare.sweep(parallel(**repair), rare.Unavailability(), target=3e-27).distribution
    pairs = [(figure, ANSWER.ppf(level), 1.35) for level, figure in found.quantiles.items()]
    pairs += [(found.mean, ANSWER.mean(), 1.13), (found.meets_target, ANSWER.cdf(3e-27), 1.06)]
    for figure, exact, widest in pairs:
        low, high = figure.interval
        assert low < exact < high < widest * low
    assert list(found.drivers) == [f"{name}.failure_rate" for name in FACTORS]
    shares = [sigma**2 / ANSWER.args[0] ** 2 for sigma in SIGMAS.values()]
    assert [share.value for share in found.drivers.values()] == pytest.approx(shares, rel=0.15)


def test_a_skewed_mean_has_no_bias():
    job = new_job(model := parallel(), rare.Unavailability())
    found = Study(job, rare.Unavailability(), model.uncertain, 20_000, "auto", {}).run()
    low, high = found.distribution().mean.interval
    assert 0.98 * ANSWER.mean() < low < ANSWER.mean() < high < 1.02 * ANSWER.mean()


def test_the_mean_of_many_skewed_causes_misses_none():
    system, law = rare.System(), {"median": 1e-8, "error_factor": 10}
    for k in range(24):
        system.part(f"pair{k}", count=2, needed=1, failure_rate=law, mttr=1)
    exact = 24e-16 * math.exp(2 * (math.log(10) / 1.6448536269514722) ** 2)
    model, needs = system.build(), [rare.Requirement(rare.Unavailability(), at_most=0.5)]
    for seed in range(3):
        low, high = rare.verify(model, needs, seed=seed).checks[0].distribution.mean.interval
        assert 0.88 * exact < low < exact < high < 1.12 * exact


def test_a_success_keeps_the_distribution_of_its_complement(tmp_path):
    found = rare.sweep(parallel(), rare.Availability(), draws=80, target="27 nines")
    own, loss = found.distribution, found.distribution.complement
    assert (own.mean.value, own.quantiles[0.05].value) == (1, 1)
    assert loss.quantiles[0.5].interval[0] < 1e-27 < loss.quantiles[0.5].interval[1]
    assert own.meets_target.value == np.mean([r.complement.value <= 1e-27 for r in found.results])
    found.save(tmp_path / "draws.json")
    assert rare.load_result(tmp_path / "draws.json").distribution == own


def test_a_sweep_has_the_distribution_at_each_point(tmp_path):
    vary = {"a.mttr": [1, 10]}
    found = rare.sweep(parallel(), rare.Unavailability(), vary, draws=400, target=3e-27)
    for point, factor in zip(found.points, (1, 10), strict=True):
        own = point.distribution
        for figure, exact in (
            (own.mean, factor * ANSWER.mean()),
            (own.quantiles[0.95], factor * ANSWER.ppf(0.95)),
            (own.meets_target, ANSWER.cdf(3e-27 / factor)),
        ):
            assert figure.interval[0] < exact < figure.interval[1] < 2.2 * figure.interval[0]
    found.save(tmp_path / "points.json")
    assert rare.load_result(tmp_path / "points.json").points[1].distribution == own
    assert str(own.quantiles[0.95].value) in found.to_csv()
    assert "95% quantile" in str(found)
    assert not rare.sweep(parallel(), rare.MTTF(), vary, draws=0).points[0].distribution


def test_a_constant_that_scales_a_rate_is_drawn_in_its_own_terms():
    def make(values):
        system = rare.System()
        system.part("a", mttf=1e3, mttr=1)
        return system.build(constants=values)

    found = rare.sweep(
        make, rare.Unavailability(), uncertain={"a.mttr": stats.uniform(1, 9)}, draws=9
    )
    times = np.array([point.values["a.mttr"] for point in found.points])
    assert [r.value for r in found.results] == pytest.approx(times / (1e3 + times), rel=1e-9)
    assert not any(result.plan for result in found.results)  # none was run alone


def simulated(draws):
    laws = {"lam": Uncertain("lognormal", (math.log(1e-3), 0.7), "lam")}
    job = new_job(models.triple(), rare.Unavailability())
    return Study(job, rare.Unavailability(), laws, draws, "learned", {})


def test_one_proposal_serves_rates_far_from_its_own():
    base = simulated(2)._answers.centre.estimator
    for lam, mu in ((3e-3, 0.7), (1e-4, 2.0)):
        estimator = transfer.Transferred(base, {"lam": lam, "mu": mu})
        tally = estimator.sample(np.random.SeedSequence(0), 2**18)
        summary = summarise(tally, estimator.value)
        assert_matches(summary, models.unavailability(lam, mu))


def test_simulated_draws_share_one_fit():
    study = simulated(24).run([limit := models.unavailability(1e-3)])
    exact = [models.unavailability(study._answers.values(k)["lam"]) for k in range(24)]
    assert sum(bool(result.plan) for result in study.results) <= 2
    assert [r.value for r in study.results] == pytest.approx(exact, rel=0.15, abs=0)
    met = study.distribution(Target(limit, at_most=True)).meets_target.value
    assert met == pytest.approx(np.mean(np.array(exact) <= limit), abs=0.03)


def test_a_transfer_that_is_wrong_is_caught_by_its_audit(monkeypatch):
    value = transfer.Regenerative.value
    monkeypatch.setattr(transfer.Transferred, "value", lambda *given: 0.7 * value(*given))
    study = simulated(3).run()
    exact = [models.unavailability(study._answers.values(k)["lam"]) for k in range(3)]
    assert [r.value for r in study.results] == pytest.approx(exact, rel=0.01, abs=0)
    assert "each was run alone" in study.distribution().advice


def test_draws_that_the_time_does_not_reach_decide_nothing():
    needs = [rare.Requirement(rare.Unavailability(), at_most=0.5)]
    (check,) = rare.verify(parallel(), needs, max_seconds=1e-9).checks
    assert check.verdict == "undecided"
    assert "ran out after 0 of 1,000 draws" in check.advice

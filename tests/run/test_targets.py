import math

import numpy as np
import pytest

import jaxrare as rare
from jaxrare import api
from jaxrare.run import routes, sampling, targets
from jaxrare.samplers.estimator import Estimator, Review
from jaxrare.stats.sequence import boundary
from jaxrare.stats.tally import Tally
from tests.report import models

MODEL, TRUTH = models.triple(), models.unavailability(1e-3)


def test_the_boundary_holds_at_every_look_where_a_fixed_one_fails():
    paths = np.unique(np.geomspace(256, 1e9, 200).astype(int))
    steps = np.random.default_rng(0).normal(size=(20_000, len(paths)))
    z = np.cumsum(steps * np.sqrt(np.diff(paths, prepend=0)), axis=1) / np.sqrt(paths)
    crossed = (z > [boundary(n, 0.05) for n in paths]).any(axis=1).mean()
    assert 0.015 < crossed < 0.05
    assert (z > 1.645).any(axis=1).mean() > 0.4


class Skewed(Estimator):
    """Scores of mean 1e-9 and relative variance 20, with no compiled program."""

    first_chunk, fewest, trusted = 2**11, 2**11, True

    def __init__(self, query, objection=None):
        self.query, self.objection = query, objection

    def sample(self, seed, count):
        sums = np.random.default_rng(seed).gamma(count / 256 / 20, 20e-9, (256, 1))
        return Tally(sums, np.full(256, count // 256), count, count)

    def value(self, means):
        return means[:, 0]

    def review(self, tally, summary):
        return Review(objection=self.objection, advice="Doubt.", final=bool(self.objection))


def run(limit, seed, objection=None, **budget):
    job = api.new_job(MODEL, rare.Unavailability(), seed=seed, **budget)
    target = targets.Target(limit, at_most=True)
    found = routes.simulate(job, "skewed", lambda job: Skewed(job.query, objection), target=target)
    return targets.with_verdict(job, found.result, target, found.decided)


@pytest.mark.parametrize(("limit", "wrong"), [(0.9999e-9, "met"), (1.0001e-9, "not_met")])
def test_a_target_next_to_the_truth_is_seldom_decided_wrongly(limit, wrong):
    verdicts = [run(limit, seed, rel_error=0.03).target.verdict for seed in range(100)]
    assert verdicts.count(wrong) <= 5
    assert verdicts.count("undecided") >= 90


def test_a_run_stops_the_sooner_the_farther_its_target_is():
    far, near, below = (run(limit, 0, rel_error=0.002) for limit in (1e-8, 1.05e-9, 0.5e-9))
    assert [r.target.verdict for r in (far, near, below)] == ["met", "met", "not_met"]
    assert far.status == near.status == below.status == "converged"
    full = 20 * (1.96 / 0.002) ** 2
    assert far.paths < near.paths / 4 < full / 80
    for result in (far, near, below):
        low, high = result.interval
        assert low < result.target.bounds[0] < 1e-9 < result.target.bounds[1] < high
        assert high - result.value > 3 * result.standard_error


def test_a_fixed_count_of_paths_is_drawn_whatever_the_target():
    assert run(1.0, 0, paths=2**16).paths == 2**16


def test_no_verdict_without_a_promise():
    result = run(1.0, 0, objection=rare.Status.AUDIT_FAILED, rel_error=0.05)
    assert (result.status, result.target.verdict) == ("audit_failed", "undecided")
    assert result.target.bounds is None


def test_an_interrupted_run_is_undecided(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sampling._Drawing, "totals", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        rare.estimate(MODEL, rare.Unavailability(), method="learned", target=0.5)
    assert caught.value.result.target.verdict == "undecided"


@pytest.mark.parametrize("method", ["auto", "learned"])
@pytest.mark.parametrize(("factor", "verdict"), [(1.02, "met"), (0.98, "not_met")])
def test_verdicts_on_a_model(method, factor, verdict):
    result = rare.estimate(MODEL, rare.Unavailability(), method=method, target=factor * TRUTH)
    assert result.target.verdict == verdict


def test_a_question_that_is_turned_round_is_judged_as_it_was_asked():
    up = rare.Property('S=? [ !"down" ]')
    for lost, verdict in ((2 * TRUTH, "met"), (TRUTH / 2, "not_met")):
        result = rare.estimate(MODEL, up, method="learned", target=f">={1 - lost}")
        assert result.target.verdict == verdict


def test_a_mean_time_has_a_lower_limit_unless_told_otherwise():
    verdicts = [
        rare.estimate(MODEL, rare.MTTF(), target=target).target.verdict
        for target in (1e8, "1e9", "<= 1e9", "10*8760")
    ]
    assert verdicts == ["met", "not_met", "met", "met"]


def test_a_proved_zero_meets_a_target_of_zero():
    result = rare.estimate(MODEL, rare.Unreliability(10, down="false"), target=0)
    assert (result.value, result.target.verdict) == (0, "met")


@pytest.mark.parametrize("target", [-1, math.nan, math.inf, True, "", "soon", "=1", [1], 0.99999])
def test_bad_targets_are_refused(target):
    with pytest.raises(rare.InvalidInputError, match="target"):
        rare.estimate(MODEL, rare.Unavailability(), target=target)


def test_only_what_was_asked_for_is_in_the_json():
    plain = rare.estimate(MODEL, rare.Unavailability()).to_dict()
    full = rare.estimate(MODEL, rare.Unavailability(), target=1e-8, sensitivities=True).to_dict()
    assert full.keys() - plain.keys() == {"target", "sensitivities"}
    slope = (models.unavailability(1.0001e-3) - models.unavailability(0.9999e-3)) / 2e-7
    assert full["sensitivities"]["lam"]["derivative"] == pytest.approx(slope, rel=1e-4, abs=0)
    assert full["sensitivities"]["mu"]["elasticity"] == pytest.approx(-2.997, rel=1e-3, abs=0)

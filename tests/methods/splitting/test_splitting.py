import pickle

import numpy as np
import pytest

import jaxrare as rare
from jaxrare import api
from jaxrare.methods import registry
from jaxrare.samplers.branching import step
from jaxrare.stats.tally import summarise
from tests.methods.models import exact, plant
from tests.support import assert_matches
from tests.systems import redundant_units

EASY = 0.08


def build(model, method, measure=None, **options):
    job = api.new_job(model, measure or rare.Gamma())
    return job, registry.prepared(job, method, options)


@pytest.mark.parametrize(
    ("method", "options", "measure"),
    [
        ("cmie", {}, rare.Gamma()),
        ("cmie", {"variant": "consecutive-failures", "step": 2}, rare.Gamma()),
        ("cmie", {"variant": "rarity"}, rare.Gamma()),
        ("cmie", {"sets": "pumps>=1 | valves>=1; pumps>=2"}, rare.Gamma()),
        ("cmie", {"levels": 1, "continuations": 7}, rare.Gamma()),
        ("splitting", {}, rare.MTTF()),
        ("splitting", {}, rare.Unavailability()),
        ("cmc", {}, rare.MTTF()),
    ],
)
def test_each_way_of_branching_matches_the_solver(method, options, measure):
    result = rare.estimate(plant(EASY), measure, method=method, options=options, rel_error=0.0075)
    assert result.status == "converged"
    assert_matches(result, exact(plant(EASY), measure))


def ladder(rate=0.25, rungs=3):
    """One step up at `rate`, or down at rate 1; a leap takes two at once."""
    builder = rare.Builder()
    x, rate = builder.integer("x", high=rungs), builder.parameter("rate", rate)
    builder.event("up", when=x < rungs, rate=rate, then={x: x + 1})
    builder.event("back", when=x > 0, then={x: x - 1})
    return builder.build(down=x == rungs)


@pytest.mark.parametrize("copies", [1, 8])
def test_the_variance_is_that_of_equation_11(copies):
    # Gambler's ruin with odds of 4 to 1: from 1 to 2 with chance 1/5, and from 2 to 3 with 5/21.
    reach, onward = 1 / 5, 5 / 21
    gamma, squares = reach * onward, reach * onward**2
    job, estimator = build(ladder(), "cmie", sets="x=2", continuations=copies)
    chunks = [estimator.sample(job.chunk_seed(n), 4096) for n in range(60)]
    tally = sum(chunks[1:], chunks[0])
    variance = tally.paths * summarise(tally, estimator.value).standard_error ** 2
    assert tally.paths == 60 * 4096
    assert variance == pytest.approx(squares - gamma**2 + (gamma - squares) / copies, rel=0.06)


def test_a_state_in_two_sets_branches_for_both_and_loses_nothing():
    job, estimator = build(ladder(), "splitting", sets="x>=1; x>=1; x>=2", continuations=3)
    tally = estimator.sample(job.chunk_seed(0), 2**16)
    summary = summarise(tally, estimator.value)
    assert tally.hits * 3.0**-3 == pytest.approx(tally.sums[:, 1].sum())
    assert summary.standard_error < 0.005 / 21
    assert abs(summary.value - 1 / 21) < 4 * summary.standard_error


def test_a_few_huge_trees_are_shared_among_lanes_and_credited_to_their_roots():
    job, estimator = build(ladder(), "cmie", sets="x=1", continuations=200_000)
    tally = estimator.sample(job.chunk_seed(0), 3)
    assert tally.counts.sum() == 3 and not tally.sums[tally.counts == 0].any()
    assert tally.sums[tally.counts > 0, 1] == pytest.approx([1 / 21] * 3, rel=0.04)


def test_sharing_out_keeps_every_continuation():
    _, estimator = build(ladder(), "cmie", sets="x=1", continuations=2)
    lanes = step.start(estimator.tree, 8, 0, 0.0, np.random.SeedSequence(0))
    lanes.frames.left[1, :2], lanes.frames.left[2, 1] = (1001, 2), 5
    shared, source = step.share_out(lanes)
    left = shared.frames.left
    assert left.min() == 0 and left[1].max() < 300
    for level in (1, 2):
        assert (np.bincount(source, left[level], 8) == lanes.frames.left[level]).all()


def test_a_step_of_one_in_a_trillion_is_drawn_without_bias():
    result = rare.estimate(ladder(1e-12, 2), rare.Gamma(), method="cmie", rel_error=0.0075)
    assert_matches(result, 1e-12)


def test_an_estimator_gives_the_same_tally_in_another_process():
    job, estimator = build(plant(EASY), "cmie")
    first, second = (
        each.sample(job.chunk_seed(0), 1000)
        for each in (estimator, pickle.loads(pickle.dumps(estimator)))
    )
    assert (first.sums == second.sums).all()


def test_a_step_too_rare_to_see_is_no_answer():
    result = rare.estimate(ladder(1e-12), rare.Gamma(), method="cmie", options={"sets": "x=1"})
    assert result.status == "no_hits" and result.interval is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variant": "forward"}, "Did you mean 'forward-steps'"),
        ({"variant": "rarity", "sets": "pumps=1"}, "not both"),
        ({"step": 2, "sets": "pumps=1"}, "not both"),
        ({"step": 1.5}, "whole number"),
        ({"step": -1, "variant": "rarity"}, "positive number"),
        ({"levels": 1000}, "63 or less"),
        ({"sets": "pmps=1"}, "pmps"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(rare.InvalidInputError, match=cause):
        rare.estimate(plant(), rare.Gamma(), method="cmie", options=options)


def test_branching_refuses_a_horizon_and_a_system_that_ages():
    with pytest.raises(rare.UnsupportedError, match="covers only gamma"):
        rare.estimate(plant(), rare.Unreliability(10), method="splitting")
    with pytest.raises(rare.UnsupportedError, match="does not keep returning"):
        rare.estimate(rare.load("aging"), rare.MTTF(), method="cmie")


@pytest.mark.parametrize(
    ("method", "importance", "step"), [("splitting", "x/2", 0.5), ("cmie", lambda s: s[0], 1)]
)
def test_a_users_importance_function_says_where_paths_branch(method, importance, step):
    model, options = redundant_units(3, 0.03), {"importance": importance, "step": step, "levels": 2}
    result = rare.estimate(model, rare.Gamma(), method=method, options=options, rel_error=0.007)
    assert_matches(result, rare.solve(model, rare.Gamma()).value)
    assert result.relative_variance < 0.05 / result.value  # crude simulation has 1 / value


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"importance": "y"}, "'y'"),
        ({"importance": 3}, "expression or a function"),
        ({"importance": "log(x, 2)"}, "finite"),
        ({"importance": "x", "sets": "x>1"}, "not both"),
    ],
)
def test_a_wrong_importance_function_is_refused(options, cause):
    with pytest.raises(rare.InvalidInputError, match=cause):
        rare.estimate(redundant_units(5, 0.02), rare.Gamma(), method="splitting", options=options)

"""Twisted particles, on queueing and reaction networks with exact values."""

import dataclasses

import pytest
from scipy import stats

import jaxrare as rare
from experiments import reference_rows
from experiments.twisted import CASES, Case, line, stage_mean
from jaxrare.samplers.job import new_job
from jaxrare.structure import counts
from tests.support import assert_matches, needs_public


def setting_of(case):
    return new_job(case.model(), case.measure).setting(prune=True)


def test_unbounded_counts_at_an_instant_match_a_poisson_tail():
    reactions = ["-> a @ 6", "a -> b @ 2*a", "b -> @ b"]
    case = Case({"a": 0, "b": 0}, reactions, "b>=22", rare.PointUnavailability(2))

    result = rare.estimate(
        case.model(), case.measure, rel_error=0.007, method="twisted", max_seconds=600
    )

    assert result.status == "converged"
    assert_matches(result, stats.poisson.sf(21, stage_mean(6, (2, 1), 2)))
    assert result.tuning.variance_after < 1


@pytest.mark.parametrize(
    "name",
    [
        *("tandem-close-rates", "near-or-far", "two-interval", "two-frequency", "two-late-instant"),
        *("three-long", "five-stages-low", "outbreak", "extinction", "rare-breakdown"),
    ],
)
def test_every_measure_matches_its_exact_value(name):
    case = CASES[name]

    result = rare.estimate(
        case.model(), case.measure, rel_error=0.007, method="twisted", max_seconds=600
    )

    assert result.status == "converged"
    assert_matches(result, case.exact())


@needs_public
@pytest.mark.parametrize("name", ["jackson6", "three_stages", "crn-yeast"])
def test_auto_answers_networks_that_cannot_be_listed(name):
    (row,) = reference_rows.rows("workloads", "public/reactions", only=name)

    result = rare.estimate(row.model(), row.measure(), max_seconds=600)

    assert result.status == "converged"
    assert next(attempt.route for attempt in result.plan if attempt.taken) == "twisted"
    assert abs(row.errors(result)) < 4


def test_a_long_run_gets_no_promise_where_the_population_can_die_out():
    case = CASES["dies-out"]

    result = rare.estimate(case.model(), case.measure, method="twisted")

    assert (result.status, result.interval) == ("unsettled", None)
    assert "always comes back" in result.advice


@pytest.mark.parametrize(
    ("down", "modes"),
    [("q0+q1>=30", 1), ("max(q0,q1)>=30", 2), ("min(q0,q1)>=30", 1), ("min(9-q0,9-q1)<0", 2)],
)
def test_a_greatest_or_least_count_splits_into_modes(down, modes):
    case = Case(*line(1, 2, 3), down, rare.MTTF())

    assert len(counts.failure_modes(setting_of(case))) == modes


def test_only_counts_that_are_on_the_move_make_a_network():
    busy = CASES["three-mttf"]
    idle = dataclasses.replace(busy, reactions=line(1e-4, 2, 3, 2)[1])
    parts = rare.load("dds", constants={"n": 2, "lam": 0.1, "mu": 1})

    assert counts.may_be_network(setting_of(busy))
    assert not counts.may_be_network(setting_of(idle))
    assert not counts.may_be_network(new_job(parts, rare.MTTF()).setting())


def test_arrivals_make_states_endless_unless_they_end_the_path():
    assert counts.is_open(setting_of(CASES["ten-queues"]))
    assert not counts.is_open(setting_of(CASES["three-mttf"]))


def test_a_condition_of_too_many_cut_sets_is_refused_by_name():
    case = Case(*line(1, *[2] * 17), " | ".join(f"q{k}>=30" for k in range(17)), rare.MTTF())

    with pytest.raises(rare.UnsupportedError, match="16 cut sets"):
        rare.estimate(case.model(), case.measure, method="twisted")

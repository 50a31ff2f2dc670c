"""The variances that the papers print, and the exact ones."""

import math

import pytest

import jaxrare as rare
from jaxrare.methods.biasing.changed_rates import ChangedRates
from tests.samplers.timed.models import DOWN_TIME, EXACT, load, sampled, two_state
from tests.support import assert_matches

FRACTION = EXACT["two_state.interval_unavailability"]


def down_time_variance(result):
    return result.paths * (25 * result.standard_error) ** 2


@pytest.mark.parametrize(
    ("row", "method", "options"),
    [
        ("forcing", "crude", {"forcing": "first"}),
        ("forcing", "crude", {"forcing": "always"}),
        ("final_lr.rate0.04", "changed-rates", {"rate": 0.04, "ratio": "final"}),
        ("running_lr.rate0.04", "changed-rates", {"rate": 0.04}),
        ("running_lr.rate0.066", "changed-rates", {"rate": 0.066}),
    ],
)
def test_two_states_have_the_exact_variance(row, method, options):
    result = rare.estimate(two_state(), DOWN_TIME, method=method, options=options, paths=2**19)

    assert_matches(result, FRACTION)
    variance = EXACT[f"two_state.{row}.variance"]
    assert down_time_variance(result) == pytest.approx(variance, rel=0.07, abs=0)


def test_tuffins_zva_has_his_variance():
    result = rare.estimate(two_state(), DOWN_TIME, method="zva", paths=2**15)

    assert_matches(result, FRACTION, precision=4e-4)
    variance = EXACT["two_state.zva.first_outage.variance"]
    assert down_time_variance(result) == pytest.approx(variance, rel=0.15, abs=0)


@pytest.mark.parametrize(("ratio", "start"), [("final", 1e-4), ("running", 1e-4)])
def test_descent_finds_tuffins_best_rate(ratio, start):
    tuned = rare.tune(
        two_state(), DOWN_TIME, ChangedRates(start, ratio=ratio), steps=80, paths=2048
    )

    best = EXACT[f"two_state.{ratio}_lr.optimal_biased_rate"]
    assert tuned.proposal.rates == pytest.approx([best], rel=0.03, abs=0)
    assert tuned.history[-1].relative_variance < tuned.history[0].relative_variance / 20


@pytest.mark.parametrize(
    ("example", "eps", "printed"),
    [
        *(
            ("1a", *row)
            for row in [(1, 1.9e-3), (0.1, 1.527e-4), (0.01, 1.495e-5), (1e-4, 1.491e-7)]
        ),
        *(("1b", *row) for row in [(0.1, 7.07e-4), (0.01, 6.96e-4), (1e-4, 6.97e-4)]),
    ],
)
def test_de_boers_relative_errors(example, eps, printed):
    model, options = load(f"deboer_example{example}", eps=eps), {"variant": "dominant"}
    exact = EXACT[f"deboer_example{example}.eps{eps:g}.unreliability"]

    result = rare.estimate(model, rare.Unreliability(1), method="zva", options=options, paths=10**5)

    assert_matches(result, exact)
    assert result.standard_error / exact == pytest.approx(printed, rel=0.2, abs=0)


@pytest.mark.parametrize(("variant", "most"), [("exponential", 0.015), ("exact", 1e-6)])
def test_the_exponential_and_the_exact_measure_do_better(variant, most):
    model, exact = (
        load("deboer_example1b", eps=0.01),
        EXACT["deboer_example1b.eps0.01.unreliability"],
    )

    found = sampled(model, rare.Unreliability(1), "zva", 2**14, variant=variant)

    assert 2**14 * (found.standard_error / exact) ** 2 < most  # 0.048 without the exponential
    assert abs(found.value - exact) < 4 * found.standard_error < 0.016 * exact


DDS = {"n": 2, "lam": 1 / 6000, "mu": 1}


@pytest.mark.parametrize(
    ("name", "constants", "row", "printed", "runs"),
    [
        ("dds_deferred7", {**DDS, "n": 3, "r": 2}, "dds_deferred7.mu1", 0.105 / 9.313, 19197),
        ("dds_group_fcfs", {"lam": 1 / 6000, "mu": 1}, "dds_group_fcfs.mu1", 0.029 / 1.779, 20524),
    ],
)
def test_path_is_g_has_reijsbergens_variance_or_less(name, constants, row, printed, runs):
    exact, paths = EXACT[f"{row}.unreliability"], 2**16

    found = sampled(load(name, **constants), rare.Unreliability(840), "path-is-g", paths)

    assert found.standard_error / exact < 1.15 * printed / 1.96 * math.sqrt(runs / paths)
    assert abs(found.value - exact) < 4 * found.standard_error < 0.016 * exact


def test_path_is_finds_an_unavailability_of_1e_16():
    exact, model = EXACT["dds.n6.lam1_6000.mu1.unavailability"], load("dds", **{**DDS, "n": 6})

    found = sampled(model, rare.Unavailability(), "path-is", 2**14)

    assert found.standard_error / exact < 0.004  # the paper has 0.007 from 205,654 runs
    assert abs(found.value - exact) < 4 * found.standard_error

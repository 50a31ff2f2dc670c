"""The tabulated laws, against SciPy's."""

import numpy as np
import pytest
from scipy import stats

from jaxrare.engine.compiler import compiled
from jaxrare.engine.laws import Laws
from jaxrare.structure.delays import delay_of

LAWS = [
    ("weibull", {"shape": 0.7, "scale": 50.0}, stats.weibull_min(0.7, scale=50)),
    ("lognormal", {"mu": 1.0, "sigma": 1.5}, stats.lognorm(1.5, scale=np.e)),
    ("gamma", {"shape": 0.4, "rate": 3.0}, stats.gamma(0.4, scale=1 / 3)),
    ("erlang", {"phases": 30.0, "rate": 0.1}, stats.gamma(30, scale=10)),
    ("uniform", {"low": 0.0, "high": 7.0}, stats.uniform(0, 7)),
]
HAZARDS = np.geomspace(1e-40, 12, 200)


@pytest.mark.parametrize(("law", "values", "oracle"), LAWS)
def test_a_delay_ends_at_the_cumulative_hazard_it_is_given(law, values, oracle):
    below = -np.expm1(-HAZARDS)
    expected = np.where(below < 0.5, oracle.ppf(below), oracle.isf(np.exp(-HAZARDS)))
    np.testing.assert_allclose(delay_of(law, values).at(HAZARDS), expected, rtol=2e-5, atol=0)


def test_a_hyperexponential_delay_has_the_mixed_survival():
    values = {"p1": 0.99, "rate1": 10.0, "p2": 0.01, "rate2": 0.01}
    ages = delay_of("hyperexponential", values).at(HAZARDS)
    below = -0.99 * np.expm1(-10 * ages) - 0.01 * np.expm1(-0.01 * ages)
    np.testing.assert_allclose(-np.log1p(-below), HAZARDS, rtol=1e-3, atol=0)


@compiled
def _there_and_back(laws, event, age, run):
    now = laws.hazards(event, age)
    gained = laws.gained(event, age, run, now)
    return gained, laws.run_for(event, age, gained, now)


@pytest.mark.parametrize("fraction", [0.3, 1e-5, 1e-14])
def test_the_hazard_of_a_window_keeps_its_digits_however_old_the_clock(fraction):
    laws = Laws.of([delay_of(law, values) for law, values, _ in LAWS], np.ones(len(LAWS), bool))
    oracles = [oracle for *_, oracle in LAWS]
    ages = np.array([oracle.ppf(0.4) for oracle in oracles])
    runs = fraction * ages

    gained, back = _there_and_back(laws, np.arange(len(LAWS), dtype=np.int32), ages, runs)

    expected = [
        o.logsf(age) - o.logsf(age + run) if fraction > 1e-9 else run * o.pdf(age) / o.sf(age)
        for o, age, run in zip(oracles, ages, runs, strict=True)
    ]
    np.testing.assert_allclose(gained, expected, rtol=2e-3, atol=0)
    np.testing.assert_allclose(back, runs, rtol=1e-6, atol=0)


def test_the_peak_bounds_a_hazard_that_rises_and_falls():
    law, values, oracle = LAWS[1]
    ages = np.geomspace(1e-3, 1e3, 10_000)
    highest = (oracle.pdf(ages) / oracle.sf(ages)).max()
    assert highest <= delay_of(law, values).peak_hazard() <= 1.02 * highest

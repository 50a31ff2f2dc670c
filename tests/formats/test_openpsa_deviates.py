"""Open-PSA's deviates as uncertain values."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from tests.formats.mef import basic, gate, mef, one_event, ref, tag
from tests.support import REFERENCE

SCORES, SIGMA = np.array([-3, -0.2, 0.7, 3]), math.log(3) / stats.norm.ppf(0.9)


@pytest.mark.parametrize(
    ("deviate", "peer"),
    [
        (tag("uniform-deviate", 0.1, 0.3), stats.uniform(0.1, 0.2)),
        (tag("normal-deviate", 0.5, 0.2), stats.norm(0.5, 0.2)),
        (tag("lognormal-deviate", -9, 1.2), stats.lognorm(1.2, scale=math.exp(-9))),
        (
            tag("lognormal-deviate", 0.01, 3, 0.9),
            stats.lognorm(SIGMA, scale=0.01 / math.exp(SIGMA**2 / 2)),
        ),
        (tag("gamma-deviate", 2, 0.003), stats.gamma(2, scale=0.003)),
        (tag("beta-deviate", 1, 9), stats.beta(1, 9)),
        (
            tag("histogram", 0, tag("bin", 3, 0.2), tag("bin", 10, 0.1)),
            stats.rv_discrete(values=([0.1, 0.2], [0.7, 0.3])),
        ),
    ],
)
def test_each_deviate_has_its_law_within_the_range_of_a_chance(deviate, peer):
    model = one_event(deviate)
    assert model.parameters == {"A.prob": pytest.approx(peer.mean())}
    expected = peer.ppf(stats.norm.cdf(SCORES)).clip(0, 1)
    assert model.uncertain["A.prob"].at(SCORES) == pytest.approx(expected, rel=1e-9, abs=0)
    assert not one_event(deviate, **{"A.prob": 0.1}).uncertain


def test_events_that_read_one_parameter_share_its_draw():
    shared = tag("define-parameter", tag("uniform-deviate", 0, 0.2), name="q")
    events = [basic(name, ref("parameter", "q")) for name in "AB"]
    model = mef(gate("T", tag("and", "A", "B")), shared, *events)
    found = rare.sweep(model, rare.PointUnavailability(1))
    low, high = found.distribution.mean.interval
    assert 0.012 < low < 0.2**2 / 3 < high < 0.0147  # apart, they would give 0.01
    assert not any(result.plan for result in found.results)  # all were solved together


def test_the_mean_of_independent_deviates_is_the_answer_at_their_means():
    model, measure = (
        rare.load(REFERENCE / "trees" / "deviate_means.xml"),
        rare.PointUnavailability(1),
    )
    assert set(model.uncertain) == {"rate", "Valve.prob", "Operator.prob"}
    low, high = rare.sweep(model, measure).distribution.mean.interval
    assert low < rare.solve(model, measure).value < high < 1.2 * low


def test_a_deviate_within_an_expression_goes_by_its_place():
    assert list(one_event(tag("mul", 0.5, tag("beta-deviate", 1, 9))).uncertain) == [
        "test.xml:3:55"
    ]


def test_a_deviate_that_decides_a_condition_is_not_drawn():
    model = one_event(tag("ite", tag("lt", tag("uniform-deviate", 0, 1), 0.7), 0.1, 0.2))
    assert not model.uncertain
    assert "not drawn: 'test.xml:3:39'" in model.assumptions[0]

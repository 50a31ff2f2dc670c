"""Availability and reliability, and units in horizons, targets and results."""

import json
import math

import pytest

import jaxrare as rare
from tests.cli.program import jaxrare
from tests.report import models
from tests.support import assert_matches

PUMP = 'format = 1\ntime_unit = "days"\n[parts.pump]\nmttf = "2 years"\nmttr = "6 h"\n'


@pytest.fixture
def pump(tmp_path):
    (file := tmp_path / "pump.toml").write_text(PUMP)
    return file


def close(value):
    return pytest.approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize("answer", [rare.estimate, rare.solve])
def test_no_digit_of_the_complement_is_lost(answer, tmp_path):
    result = answer(models.triple(1e-6), rare.Availability())
    assert (result.measure, result.value) == ("availability", 1)
    assert result.interval[0] < 1 == result.interval[1]
    assert result.complement.value == close(models.unavailability(1e-6))
    assert "0.999999999999999994000018 (17.22 nines)" in str(result)
    result.save(tmp_path / "saved.json")
    assert rare.load_result(tmp_path / "saved.json") == result


def test_the_error_of_a_simulated_availability_is_that_of_its_complement():
    result = rare.estimate(models.triple(), rare.Availability(), method="learned", target="8 nines")
    assert_matches(result.complement, models.unavailability(1e-3))
    assert (result.target.direction, result.target.verdict) == ("at_least", "met")


@pytest.mark.parametrize(
    ("target", "verdict"),
    [
        ("17 nines", "met"),
        ("18 nines", "not_met"),
        ("99.9999999999999993%", "met"),
        (">=0.999999999999999995", "not_met"),
        ("<=0.99999", "not_met"),
        (0.99999, "met"),
    ],
)
def test_a_limit_on_success_keeps_its_digits(target, verdict):
    result = rare.estimate(models.triple(1e-6), rare.Availability(), target=target)
    assert result.target.verdict == result.complement.target.verdict == verdict


def test_reliability_with_its_sensitivities_and_its_curve(pump):
    model = rare.load(pump)
    result = rare.estimate(model, rare.Reliability(73), sensitivities=True)
    assert result.value == close(math.exp(-0.1))
    slope = result.sensitivities["pump.failure_rate"]
    assert (slope.elasticity, slope.derivative) == pytest.approx((-0.1, -73 * math.exp(-0.1)))
    found = rare.curve(model, rare.Reliability, [73, 730])
    assert [r.value for r in found.results] == close([math.exp(-0.1), math.exp(-1)])
    assert float(found.to_csv().split("\n")[1].split(",")[-3]) == close(-math.expm1(-0.1))


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("unavailability --target '>=0.99999'", "availability of at least 0.99999, or for unav"),
        ("unreliability --time 1 --target '>=99%'", "unreliability of at most 0.01"),
        ("availability --target 1e-5", "Ask for unavailability"),
        ("availability --target 99.99", "write '99.99%'"),
        ("mttf --target '5 nines'", "count an availability"),
        ("mttf --target '5 FIT'", "is a rate, and a time is needed"),
        ("mttf,unavailability --target 1e-9", "cannot limit both mttf and unavailability"),
        ("reliability --time '3 per day'", "is a rate, and a time is needed"),
        ("reliability --time '1..2 years:3'", "both ends"),
    ],
)
def test_senseless_questions_are_refused_with_the_mend(pump, line, complaint):
    done = jaxrare(f"estimate {pump} --measure {line}")
    assert (done.code, done.out) == (2, "")
    assert complaint in done.err


def test_a_model_that_states_no_unit_takes_none():
    done = jaxrare("solve two_state --const lam=1,mu=1 --measure reliability --time '1 year'")
    assert "does not state its own unit" in done.err


@pytest.mark.parametrize(
    ("measure", "met", "missed", "words"),
    [
        ("mttf", "23 months", "25 months", "2 years"),
        ("unavailability", "181 min per year", "179 min per year", "3 hours down a year, or 3.46"),
        ("failure_frequency", "once in 2 years", "57000 FIT", "once in 2 years, or 57,100 FIT"),
        ("unreliability --time '1 week'", "1%", "0.9%", "a chance of 1 in 105, or 2.02 nines"),
    ],
)
def test_units_in_targets_and_results(pump, measure, met, missed, words):
    for target, verdict in ((met, "met"), (missed, "not met")):
        done = jaxrare(f"estimate {pump} --measure {measure} --target", target)
        assert f"{target}: {verdict}\n" in done.out
        assert words in done.out


def test_units_in_a_sweep(pump):
    done = jaxrare(f"sweep {pump} --measure mttf --vary 'pump.fit=1000 FIT,1 per year' --json")
    assert [r["value"] for r in json.loads(done.out)["results"]] == close([1e6 / 24, 365])


def test_the_elasticity_of_a_share_says_what_is_held_fixed():
    system = rare.System()
    system.part("cpu", mttf=100, modes={"hard": {"share": 0.25}, "soft": {"share": 0.75}})
    result = rare.estimate(system.build(), rare.MTTF(), sensitivities=True)
    assert result.sensitivities["cpu.hard.share"].elasticity == pytest.approx(-0.25)
    assert "cpu.soft.share and 1 more: The other modes' shares are held fixed" in str(result)

"""Proof tests, diagnostics and maintenance, against closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm

import jaxrare as rare
from tests.formats.system_support import close, mean_over, solved, system
from tests.support import assert_matches

PAIR = "[parts.valve]\ncount = 2\nneeded = 1\nfailure_rate = 1e-3\n"


def faulty(rate, age):
    return -np.expm1(-rate * age)


def since(times, every, first):
    """The time since the last date, or since the start."""
    return np.where(times < first, times, (times - first) % every)


def pfd(model, time=400):
    return solved(model, rare.PFD(time))


@pytest.mark.parametrize(
    ("keys", "firsts"),
    [
        ("", (100, 100)),
        (", first = 30", (30, 30)),
        (", first = 0", (100, 100)),
        (", stagger = true", (50, 100)),
        (", stagger = true, first = 10", (10, 60)),
        (", stagger = 20", (100, 120)),
    ],
)
def test_dates_of_tests(keys, firsts):
    model = system(PAIR + f"proof_test = {{ every = 100{keys} }}")

    def both(times):
        return np.prod([faulty(1e-3, since(times, 100, first)) for first in firsts], axis=0)

    assert pfd(model) == close(mean_over(both, 400, 10))


def test_a_single_unit_takes_turns_with_its_copies():
    copies = system("""
        groups.train = { count = 2, needed = 1 }
        [parts.valve]
        within = "train"
        failure_rate = 1e-3
        beta = 0.1
        proof_test = { every = 100, stagger = true }""")
    units = system(PAIR + "beta = 0.1\nproof_test = { every = 100, stagger = true }")

    def down(times):
        alone = faulty(9e-4, since(times, 100, 50)) * faulty(9e-4, times % 100)
        return 1 - (1 - alone) * np.exp(-1e-4 * (times % 50))

    assert pfd(copies) == close(mean_over(down, 400, 50))
    assert pfd(units) == close(mean_over(down, 400, 50))


def test_diagnostics_and_two_coverages_split_the_rate():
    model = system("""
        [parts.valve]
        failure_rate = 1e-3
        mttr = 4
        diagnostic_coverage = 0.3
        partial_test = { every = 25, coverage = 0.6, restores = true }
        proof_test = { every = 100, coverage = 0.9, restores = true }""")

    def down(times):
        hazard = 7e-4 * (0.6 * (times % 25) + 0.3 * (times % 100) + 0.1 * times)
        detected = 3e-4 / 0.2503 * faulty(0.2503, times)
        return 1 - np.exp(-hazard) * (1 - detected)

    assert pfd(model) == close(mean_over(down, 400, 25))


def test_a_unit_is_out_during_its_test():
    model = system(PAIR + "proof_test = { every = 100, duration = 10, stagger = 10 }")

    def out(times, first):
        during = (times >= first) & ((times - first) % 100 < 10)
        return np.where(during, 1, faulty(1e-3, since(times, 100, first + 10)))

    assert pfd(model) == close(mean_over(lambda t: out(t, 100) * out(t, 110), 400, 10))


def test_what_a_test_finds_is_then_repaired():
    model = system("parts.valve = { failure_rate = 1e-3, mttr = 20, proof_test.every = 100 }")
    # Sound; with a hidden fault; in repair; in repair and with a hidden fault.
    rates = np.array([[0, 1e-3, 0, 0], [0, 0, 0, 0], [0.05, 0, 0, 1e-3], [0, 0.05, 0, 0]])
    rates -= np.diag(rates.sum(axis=1))
    period = expm(100 * rates) @ np.eye(4)[[0, 2, 2, 2]]
    exact = (np.linalg.matrix_power(period, 3) @ expm(15 * rates))[0, 1:].sum()
    assert solved(model, rare.PointUnavailability(315)) == close(exact)


def test_found_faults_queue_for_their_crew():
    text = "count = 3\nneeded = 2\nmttf = 200\nproof_test.every = 100\nmttr = 30\nrepairers = 1"
    model = system("[parts.valve]\n" + text)
    shared = system(
        'crews.fitter.policy = "shared"\n[parts.valve]\n'
        + text.replace("repairers = 1", 'crew = "fitter"')
    )
    # Just after the first test, k faults were found, and one repairer clears them one at a time.
    found, hidden, left = faulty(1 / 200, 100), faulty(1 / 200, 20), np.zeros(4)
    repairs = expm(20 / 30 * (np.eye(4, k=-1) - np.diag([0, 1, 1, 1])))
    for k, ways in enumerate([1, 3, 3, 1]):
        left += ways * found**k * (1 - found) ** (3 - k) * repairs[k]
    up = left[0] * (1 - hidden) ** 2 * (1 + 2 * hidden) + left[1] * (1 - hidden) ** 2
    assert solved(model, rare.PointUnavailability(120)) == close(1 - up)
    assert solved(shared, rare.PointUnavailability(120)) == close(1 - up)


@pytest.mark.parametrize(("unit", "hours"), [("hours", 1), ("days", 24)])
def test_pfh_counts_failures_by_the_hour(unit, hours):
    model = system(f'time_unit = "{unit}"\n' + PAIR + "proof_test.every = 100")
    assert solved(model, rare.PFH(250)) == close(
        (2 * faulty(1e-3, 100) ** 2 + faulty(1e-3, 50) ** 2) / 250 / hours
    )


def test_pfh_without_a_calendar():
    model = system("parts.valve = { failure_rate = 0.01, repair_rate = 0.04 }")
    exact = 0.01 * (0.8 + 0.2 * faulty(0.05, 30) / 1.5)
    assert solved(model, rare.PFH(30)) == close(exact)


@pytest.mark.parametrize(
    ("fit", "measure", "words"),
    [
        (2e5, rare.PFD, "short of SIL 1"),
        (2e3, rare.PFD, "the band of SIL 2"),
        (1, rare.PFD, "the band of SIL 4"),
        (2e3, rare.PFH, "the band of SIL 1"),
        (20, rare.PFH, "the band of SIL 3"),
    ],
)
def test_the_band_is_shown_and_is_a_target(fit, measure, words):
    model = system(f'parts.valve = {{ fit = {fit}, proof_test.every = "1 year" }}')
    result = rare.estimate(model, measure(87600), target="SIL 2")
    assert words in str(result)
    assert result.target.verdict == ("not_met" if "SIL 1" in words else "met")


def test_maintenance_of_units_and_of_copies():
    plan = "maintenance = { every = 100, duration = 10, stagger = true }\n"
    units = system(PAIR + "mttr = 50\n" + plan)
    copies = system(
        "parts.valve = { within = 'side', failure_rate = 1e-3, mttr = 50 }\n"
        "[groups.side]\ncount = 2\nneeded = 1\n" + plan
    )
    together = system(PAIR + "mttr = 50\nmaintenance = { every = 100, duration = 10 }")
    q = 1 / 21
    assert solved(units, rare.Unavailability()) == close(0.2 * q + 0.8 * q * q)
    assert solved(copies, rare.Unavailability()) == close(0.2 * q + 0.8 * q * q)
    assert solved(together, rare.Unavailability()) == close(0.1 + 0.9 * q * q)


def test_spells_that_touch_do_not_overlap():
    plan = "maintenance = { every = 100, duration = 50, first = 0, stagger = true }"
    model = system(PAIR + plan, **{"valve.failure_rate": 1e-9})
    found = rare.solve(model, rare.Unreliability(300)).value
    # One unit is always out, so a failure is fatal by the end of the spell in which it comes.
    assert found == close(faulty(1e-9, 300 + 300))


@pytest.mark.parametrize(("duration", "touch"), [(50, True), (49, False)])
def test_a_result_says_where_spells_touch(duration, touch):
    plan = f"maintenance = {{ every = 100, duration = {duration}, first = 0, stagger = true }}"
    result = rare.solve(system(PAIR + plan), rare.Unreliability(300))
    assert any("spells that touch" in line for line in result.assumptions) == touch


def test_maintenance_can_renew_a_life():
    model = system("""
        labels.worn = "failed(pump) >= 1"
        [parts.pump]
        life = { law = "weibull", shape = 2, scale = 300 }
        maintenance = { every = 100, duration = 10, renews = true }""")
    found = rare.estimate(
        model, rare.Unreliability(250, down="worn"), method="particles", rel_error=0.007
    )
    assert_matches(found, -np.expm1(-(100**2 + 90**2 + 40**2) / 300**2))

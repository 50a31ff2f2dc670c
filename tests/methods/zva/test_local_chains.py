"""The small chains that the path methods sum over, against closed forms."""

import math

import numpy as np
import pytest

import jaxrare as rare
from jaxrare.api import new_job
from jaxrare.methods.zva import path_sums, typical
from jaxrare.methods.zva.local_chains import local_chains, whole_chain
from tests.samplers.timed.models import EXACT, load, two_state

LAM = 1 / 6000


def setting_of(model, measure):
    return new_job(model, measure).setting()


@pytest.mark.parametrize(
    ("name", "constants", "exact"), [("dds", {"n": 2}, True), ("dds_fcfs", {}, False)]
)
def test_straight_paths_of_each_type(name, constants, exact):
    setting = setting_of(load(name, lam=LAM, mu=1, **constants), rare.Unreliability(840))

    chains = local_chains(setting)

    assert [(local.size, local.exact) for local in chains] == [(3, exact)] * 9
    disks = 4 / 42 * 3 * LAM / (1 + 41 * LAM)
    pairs = 6 / 42 * 3 * LAM / (1 + 39 * LAM)
    chances = sorted(path_sums.straight_paths(setting, local)[0] for local in chains)
    assert chances == pytest.approx([disks] * 6 + [pairs] * 3, rel=1e-12, abs=0)


@pytest.mark.parametrize(("eps", "steps"), [(0.01, 2), (1e-4, 2), (1.0, 1)])
def test_two_rare_jumps_dominate_one_of_a_higher_power(eps, steps):
    setting = setting_of(load("deboer_example2", eps=eps), rare.Unreliability(1))
    local = whole_chain(setting, 100)
    one_failed = local.states_at().T.tolist().index([1, 0])

    found = path_sums.dominant_paths(setting, local)

    assert found.power[one_failed] == steps
    assert found.coefficient[one_failed] == pytest.approx(eps**2 / steps, rel=1e-12, abs=0)


def test_solved_down_time_at_every_tabulated_time():
    setting = setting_of(two_state(), rare.IntervalUnavailability(25))
    times, total = 25 * path_sums.ladder(), 2 + 1e-6

    values = path_sums.transient_values(setting, whole_chain(setting, 100))

    exact = 1e-6 / total * (times + np.expm1(-total * times) / total)
    np.testing.assert_allclose(values[0], exact, rtol=1e-6, atol=0)


def test_solved_values_keep_their_digits_at_1e_17():
    model = load("dds_deferred1", n=12, lam=LAM, mu=1, r=6)
    setting = setting_of(model, rare.Unreliability(8400))

    values = path_sums.transient_values(setting, whole_chain(setting, 100))

    exact = EXACT["dds_deferred1.n12.unreliability"]
    assert values[0, -1] == pytest.approx(exact, rel=1e-5, abs=0)


def test_a_condition_over_too_many_states_is_followed_by_its_distance():
    builder = rare.Builder()
    units = [builder.integer(f"unit{number}", high=1) for number in range(60)]
    for number, unit in enumerate(units):
        builder.event(f"fail{number}", when=unit == 0, rate=1e-4, then={unit: 1})
    setting = setting_of(builder.build(down=sum(units) >= 9), rare.Unreliability(1))

    (local,) = local_chains(setting)

    assert (local.size, local.exact) == (10, False)
    leading = path_sums.dominant_paths(setting, local).coefficient[0]
    assert leading == pytest.approx(math.comb(60, 9) * 1e-36, rel=1e-9, abs=0)


def test_the_typical_set_of_deferred_repair():
    model = load("dds_deferred7", n=3, lam=LAM, mu=1, r=2)

    assert typical.TypicalSet(setting_of(model, rare.Unreliability(840))).size == 2**7

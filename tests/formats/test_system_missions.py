"""Phases, environments, loads and costs, against forms written out by hand."""

import csv
import itertools
import math

import numpy as np
import pytest
from scipy.linalg import expm

import jaxrare as rare
from tests.formats.system_support import answers, by_hand, close, solved, system
from tests.support import PUBLIC, assert_matches, needs_public

MISSION = """
mission = ["idle", "run", "idle", "stop"]
down = "(a and b) or c"
phases.idle = { duration = 2, down = false }
phases.run = { duration = 3, stress = 4 }
phases.stop = { duration = 1, down = "a or c" }
parts.a = { failure_rate = 0.01, stress = { run = 10, idle = 0 } }
parts.b.failure_rate = 0.02
parts.c.failure_rate = 0.003
"""


def test_each_phase_has_its_rates_and_its_down():
    model = system(MISSION)
    a, b, c = math.exp(-0.3), math.exp(-0.02 * 14), math.exp(-0.003 * 14)
    assert solved(model, rare.Unreliability(1.5)) == 0
    assert solved(model, rare.Unreliability(6)) == close(1 - (1 - (1 - a) * (1 - b)) * c)
    for time in (8, 100):
        assert solved(model, rare.Unreliability(time)) == close(1 - math.exp(-0.31 - 0.003 * 17))
    assert solved(model, rare.PointUnavailability(9)) == 0


def test_a_mission_with_repair_that_repeats():
    plant = rare.System()
    plant.phase("day", duration=16, stress=3, down="failed(pump) >= 1 or fan")
    plant.phase("night", duration=8)
    plant.mission(repeat=True)
    plant.part("pump", count=2, needed=1, failure_rate=1e-3, repair_rate=0.2)
    plant.part("fan", failure_rate=1e-4, repair_rate=0.2)
    night = expm(8 * np.array([[-2e-3, 2e-3], [0.2, -0.201]]))[0, 0]
    pumps = math.exp(-6e-3 * 20) * night
    assert solved(plant.build(), rare.Unreliability(28)) == close(1 - pumps * math.exp(-68e-4))


def test_phases_of_random_length():
    model = system("""
        mission = ["a", "b"]
        phases = { a.mean_duration = 2, b = { mean_duration = 5, stress = 3 } }
        parts.x.failure_rate = 0.01""")
    assert solved(model, rare.Unreliability(1000)) == close(1 - 1 / 1.02 / 1.15)


def test_weather_speeds_failures_brings_shocks_and_stops_repairs():
    model = system("""
        environments.storm = { mean_time = 50, mean_duration = 2, stress = 30 }
        environments.overload = { when = "failed(line) >= 1", stress = 2 }
        environments.calm.when = "not storm"
        causes.lightning = { rate = 0.1, stress.calm = 0, affects = [{ parts = "line" }] }
        parts.line = { count = 2, needed = 1, mttf = 100, mttr = 4, repair_depends_on = "storm" }
        """)

    def moves(state):
        storm, failed = state
        yield 0.5 if storm else 0.02, (1 - storm, failed)
        yield (2 - failed) * 0.01 * 30**storm * (2 if failed else 1), (storm, failed + 1)
        yield 0.1 * storm, (storm, 2)
        yield failed / 4 * (1 - storm), (storm, failed - 1)

    assert answers(model) == close(by_hand((0, 0), moves, lambda state: state[1] == 2))


def test_each_copy_has_its_own_weather_and_all_share_a_season():
    model = system("""
        groups.site = { count = 2, needed = 1 }
        environments.winter = { every = 10, first = 0, duration = 4, stress = 5 }
        environments.gale = { within = "site", rate = 1, mean_duration = 0.5, when = "winter" }
        parts.mast = { within = "site", failure_rate = 1e-3, stress.gale = 20 }""")
    weather = np.array([[-1, 1], [2, -2]])
    winter, summer = weather - np.diag([5e-3, 0.1]), weather - 1e-3 * np.eye(2)
    stands = (expm(4 * winter) @ expm(6 * summer) @ expm(2 * winter))[0].sum()
    assert solved(model, rare.PointUnavailability(12)) == close((1 - stands) ** 2)


STATIONS = """
parts.coal = { count = 2, capacity = 50, mttf = 90, mttr = 10, repair_cost = 700 }
parts.gas = { capacity = 33.3, mttf = 40, mttr = 10 }
parts.bus = { mttf = 990, mttr = 10 }
"""
LOADS = [83.3, 100, 120, 40]


def indices(supply):
    """LOLE, EENS and LOLF, over every state of four units and every step of the load."""
    units = [(1 / 90, 0.1), (1 / 90, 0.1), (1 / 40, 0.1), (1 / 990, 0.1)]
    hours = energy = losses = 0.0
    for up, step in itertools.product(itertools.product([0, 1], repeat=4), range(4)):
        chance = math.prod(r[u] / sum(r) for r, u in zip(units, up, strict=True)) / 4
        if (short := LOADS[step] - supply(*up)) > 1e-9:
            hours, energy = hours + chance, energy + chance * short
            continue
        losses += chance / 6 * (LOADS[(step + 1) % 4] - supply(*up) > 1e-9)
        for k in np.flatnonzero(up):
            after = [u * (j != k) for j, u in enumerate(up)]
            losses += chance * units[k][0] * (LOADS[step] - supply(*after) > 1e-9)
    return [8760 * hours, 8760 * energy, 8760 * losses]


PROFILE = f'[load]\nprofile = {LOADS}\nstep = "6 hours"\n'


@pytest.mark.parametrize(
    ("text", "supply"),
    [
        ("", lambda a, b, gas, bus: bus * (50 * (a + b) + 33.3 * gas)),
        (
            'supply = "min(capacity(coal), 90) + capacity(gas)"',
            lambda a, b, gas, bus: bus * (min(50 * (a + b), 90) + 33.3 * gas),
        ),
    ],
)
@pytest.mark.parametrize("unit", ["hours", "minutes"])
def test_capacities_against_a_profile(text, supply, unit):
    stations = STATIONS.replace("mttr = 10", 'mttr = "10 h"')
    for life in (990, 90, 40):
        stations = stations.replace(f"mttf = {life},", f'mttf = "{life} h",')
    costs = 'costs = { downtime = "5 per hour", unserved = 2, fixed = "1000 per year" }'
    model = system(f'time_unit = "{unit}"\ndown = "bus"\n{costs}{stations}{PROFILE}{text}')
    hours, energy, _ = exact = indices(supply)
    assert [solved(model, m) for m in (rare.LOLE(), rare.EENS(), rare.LOLF())] == close(exact)
    assert solved(model, rare.Cost()) == close(5 * hours + 2 * energy + 1000 + 700 * 2 * 87.6)


def test_a_profile_can_be_simulated():
    model = system(f'down = "bus"\n{STATIONS}{PROFILE}')
    exact = indices(lambda a, b, gas, bus: bus * (50 * (a + b) + 33.3 * gas))[1]
    assert_matches(rare.estimate(model, rare.EENS(), method="particles", rel_error=0.007), exact)


def test_spares_and_groups_supply_a_constant_load():
    model = system("""
        load.peak = 25
        groups.train = { count = 2, capacity = 10 }
        parts.pump = { within = "train", mttf = 9, mttr = 1 }
        parts.boost = { spares = 1, standby = "hot", capacity = 8, mttf = 4, mttr = 1 }""")
    trains, boost = {20: 0.81, 10: 0.18, 0: 0.01}, {8: 0.96, 0: 0.04}
    short = sum(p * q * max(25 - x - y, 0) for x, p in trains.items() for y, q in boost.items())
    assert solved(model, rare.EENS()) == close(8760 * short)
    assert solved(model, rare.LOLE()) == close(8760 * (1 - 0.81 * 0.96))


def test_costs_of_repairs_under_a_law_and_of_visits():
    model = system("""
        costs.downtime = 3
        [parts.pump]
        life = { law = "weibull", shape = 2, mean = 90 }
        repair = { law = "weibull", shape = 1.5, mean = 10 }
        repair_cost = 500
        [parts.valve]
        count = 2
        needed = 1
        failure_rate = 0
        proof_test = { every = "1 month", cost = 40 }""")
    assert solved(model, rare.Cost()) == close(3 * 876 + 500 * 87.6 + 40 * 24)


@needs_public
def test_rts79_has_its_published_indices():
    grid = rare.System("RTS-79")
    with (PUBLIC / "power" / "rts79-units.csv").open() as file:
        for count, capacity, mttf, mttr in list(csv.reader(file))[1:]:
            grid.part(f"U{capacity}", count=count, capacity=capacity, mttf=mttf, mttr=mttr)
    grid.load(file=PUBLIC / "power" / "rts79-load.csv", peak=2850, step="1 hour")
    found = [solved(grid.build(), m) for m in (rare.LOLE(), rare.EENS(), rare.LOLF())]
    assert found == pytest.approx([9.39418, 1176.30, 2.01967], rel=5e-6)

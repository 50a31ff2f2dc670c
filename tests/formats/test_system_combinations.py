"""Several keys at once, against chains written out by hand from the manual's words."""

import itertools
import math

import numpy as np
import pytest
from scipy.linalg import expm

import jaxrare as rare
from tests.formats.system_support import answers, by_hand, close, solved, system
from tests.support import assert_matches


def generator(start, moves, dates=()):
    """The states that `moves` and the dates reach, and the matrix of each."""
    states, found = [start], [[] for _ in range(1 + len(dates))]
    for row, state in enumerate(states):
        for entries, function in zip(found, [moves, *dates], strict=True):
            for weight, after in (pair for pair in function(state) if pair[0] > 0):
                states += [after] * (after not in states)
                entries.append((row, states.index(after), weight))
    matrices = np.zeros((len(found), len(states), len(states)))
    for matrix, entries in zip(matrices, found, strict=True):
        for row, column, weight in entries:
            matrix[row, column] += weight
    return states, matrices[0] - np.diag(matrices[0].sum(axis=1)), matrices[1:]


def through(start, moves, dates, down, end):
    """The chances of being down at `end`, and of having been. `dates` has each time's jump."""
    states, rates, jumps = generator(start, moves, dates.values())
    up, found = np.array([not down(state) for state in states]), []
    for kept in (np.ones(len(states)), up):
        chances, now = np.eye(len(states))[0], 0
        for time, jump in zip([*dates, end], [*jumps, np.eye(len(states))], strict=True):
            chances = (chances @ expm((time - now) * rates * kept[:, None])) * kept @ jump * kept
            now = time
        found.append(1 - chances @ up)
    return found


def at(model, time):
    return [solved(model, kind(time)) for kind in (rare.PointUnavailability, rare.Unreliability)]


def outlasting(start, moves, lost, reserve):
    """The long-run chance that `lost` has held for `reserve`, and how often that comes about."""
    states, rates, _ = generator(start, moves)
    inside = np.array([bool(lost(state)) for state in states])
    chances = np.linalg.solve((rates + 1).T, np.ones(len(states)))
    stays = expm(reserve * rates[np.ix_(inside, inside)]).sum(axis=1)
    return [chances[inside] @ stays, chances[~inside] @ rates[np.ix_(~inside, inside)] @ stays]


def long_run(model):
    return [solved(model, kind()) for kind in (rare.Unavailability, rare.FailureFrequency)]


def put(state, place, value):
    return (*state[:place], value, *state[place + 1 :])


def a_tested_pair_with_a_crew():
    """A state has a detected and a hidden fault for each of two units, and for both at once."""

    def moves(state):
        for place, rate in enumerate([0.0057, 0.0057, 0.0003, 0.0112, 0.0112, 0.0028]):
            yield rate, put(state, place, 1)
        for place in np.flatnonzero(state[:3]):
            yield 0.2 / sum(state[:3]), put(state, place, 0)

    def test(unit):
        def reveal(state):
            for k in (unit, 2):
                state = put(put(state, k, state[k] | state[k + 3]), k + 3, 0)
            return [(1, state)]

        return reveal

    text = """
        crews.fitter.policy = "shared"
        [parts.valve]
        count = 2
        needed = 1
        failure_rate = 0.02
        diagnostic_coverage = 0.3
        beta = 0.2
        beta_detected = 0.05
        mttr = 5
        crew = "fitter"
        proof_test = { every = 20, stagger = true }"""
    dates = {10: test(0), 20: test(1), 30: test(0)}
    return text, through(
        (0,) * 6, moves, dates, lambda s: s[2] or s[5] or (s[0] | s[3]) & (s[1] | s[4]), 34
    )


def found_faults_wait_for_a_part_and_a_van():
    def moves(state):
        hidden, known, ordered, here = state
        ready = known and ordered <= 1
        yield 0.1, (1, known, ordered, here)
        yield ordered / 30, (hidden, known, ordered - 1, here)
        yield (ready and not here) / 2, (hidden, known, ordered, 1)
        yield here / 3, (hidden, 0, ordered, 0)

    def test(state):
        hidden, known, ordered, here = state
        return [(1, (0, known | hidden, ordered + (hidden > known), here))]

    text = """
        down = "valve and other"
        stocks.seats = { size = 1, lead_time = 30 }
        crews.van = { policy = "fcfs", travel_time = 2 }
        parts.valve = { mttf = 10, mttr = 3, proof_test.every = 10, stock = "seats", crew = "van" }
        parts.other.failure_rate = 1e9"""
    return text, through(
        (0,) * 4, moves, dict.fromkeys((10, 20, 30), test), lambda s: any(s[:2]), 34
    )


def standby_called_by_a_phase():
    def moves(state):
        phase, failed = state
        yield (2 - failed) * 0.01 * {"cruise": 0.1 * 2, "land": 5}[phase], (phase, failed + 1)
        yield failed * 0.1 * (phase == "cruise"), (phase, failed - 1)

    def land(state):
        if state[0] == "land":
            return [(1, state)]
        draws = itertools.product([0, 1], repeat=2 - state[1])
        alone = [(math.prod([0.84, 0.16][x] for x in xs), state[1] + sum(xs)) for xs in draws]
        return [(0.04, ("land", 2)), *((0.96 * p, ("land", n)) for p, n in alone)]

    text = """
        mission = ["cruise", "land"]
        repeat = true
        phases.cruise = { duration = 15, stress = 2, down = false }
        phases.land = { duration = 3, stress = 5 }
        [parts.pump]
        count = 2
        needed = 1
        failure_rate = 0.01
        dormant_when = "cruise"
        dormancy = 0.1
        fail_to_start = 0.2
        start_beta = 0.2
        mttr = 10
        repair_depends_on = "land"
        """
    dates = {15: land, 18: lambda state: [(1, ("cruise", state[1]))], 33: land}
    return text, through(("cruise", 0), moves, dates, lambda state: state == ("land", 2), 34)


def standby_called_by_maintenance():
    """The backup also has hidden faults, which its own test puts right and a call does not show."""

    def changed(state, main, out):
        known, hidden = state[2:]
        called = (main or out) and not any(state[:2]) and not (known or hidden)
        return [(0.15 * called, (main, out, 1, 0)), (1 - 0.15 * called, (main, out, known, hidden))]

    def moves(state):
        main, out, known, _ = state
        yield from ((0.02 * p, after) for p, after in changed(state, 1, out) if not main)
        yield 0.25 * main, put(state, 0, 0)
        yield 0.5 * known, put(state, 2, 0)
        yield 0.03 * (1 if main or out else 0.2), put(state, 3, 1)

    text = """
        down = "main and backup"
        parts.main = { mttf = 50, mttr = 4, maintenance = { every = 16, duration = 3 } }
        [parts.backup]
        failure_rate = 0.03
        dormant_when = "not main"
        dormancy = 0.2
        fail_to_start = 0.15
        mttr = 2
        proof_test = { every = 25, restores = true }"""
    dates = {
        16: lambda state: changed(state, state[0], 1),
        19: lambda state: changed(state, state[0], 0),
        25: lambda state: [(1, put(state, 3, 0))],
        32: lambda state: changed(state, state[0], 1),
    }
    return text, through((0,) * 4, moves, dates, lambda s: any(s[:2]) and any(s[2:]), 34)


def spares_in_a_season_under_a_shock():
    def lose(winter, failed):
        """A serving unit has failed, and the spare is tried if it is there."""
        dud = 0.1 * (failed == 1)
        return [(1 - dud, (winter, failed)), (dud, (winter, 2))]

    def moves(state):
        winter, failed = state
        wear = 0.01 * (4 if winter else 1)
        if failed < 2:
            yield from ((wear * 0.9 * p, after) for p, after in lose(winter, failed + 1))
            yield wear * 0.1, (winter, 2)
        yield 0.9 * 0.5 * wear * (failed == 0), (winter, 1)
        yield 0.2 * (failed > 0), (winter, failed - 1)

    def winter(state):
        struck = lose(1, state[1] + 1) if state[1] < 2 else [(1, (1, 2))]
        return [(0.7, (1, state[1])), *((0.3 * p, after) for p, after in struck)]

    text = """
        environments.winter = { every = 20, first = 10, duration = 6, stress = 4 }
        causes.frost.on = "winter"
        causes.frost.affects = [{ parts = "pump", units = 1, probability = 0.3 }]
        [parts.pump]
        spares = 1
        standby = 0.5
        failure_rate = 0.01
        beta = 0.1
        fail_to_start = 0.1
        mttr = 5
        repairers = 1"""
    dates = {10: winter, 16: lambda state: [(1, (0, state[1]))], 30: winter}
    return text, through((0, 0), moves, dates, lambda state: state[1] == 2, 34)


ON_A_CALENDAR = [
    a_tested_pair_with_a_crew,
    found_faults_wait_for_a_part_and_a_van,
    standby_called_by_a_phase,
    standby_called_by_maintenance,
    spares_in_a_season_under_a_shock,
]


@pytest.mark.parametrize("case", ON_A_CALENDAR)
def test_keys_together_on_a_calendar(case):
    text, exact = case()
    assert at(system(text), 34) == close(exact)


@pytest.mark.parametrize("case", ON_A_CALENDAR)
def test_keys_together_can_be_simulated(case):
    text, exact = case()
    found = rare.estimate(system(text), rare.Unreliability(34), method="crude", rel_error=0.007)
    assert_matches(found, exact[1])


def test_spares_that_may_not_start_wait_for_a_part_and_a_van():
    def moves(state):
        failed, ordered, here = state
        ready = failed - max(ordered - 1, 0)
        for chance, lost in [(0.8, 1), (0.2, 2)] if failed == 0 else [(1, 1)]:
            yield 0.1 * min(3 - failed, 2) * chance, (failed + lost, ordered + lost, here)
        yield ordered / 8, (failed, ordered - 1, here)
        yield (ready > 0 and not here) / 3, (failed, ordered, True)
        yield here / 2, (failed - 1, ordered, ready > 1)

    model = system("""
        stocks.store = { size = 1, lead_time = 8 }
        crews.van = { policy = "fcfs", travel_time = 3 }
        [parts.pump]
        count = 2
        spares = 1
        standby = "cold"
        fail_to_start = 0.2
        mttf = 10
        mttr = 2
        stock = "store"
        crew = "van"
        """)
    assert answers(model) == close(by_hand((0, 0, False), moves, lambda state: state[0] >= 2))


def test_a_battery_in_a_storm_covers_a_switch_by_hand():
    def moves(state):
        storm, lost, failed, stalled = state
        yield 0.25 if storm else 0.01, put(state, 0, 1 - storm)
        yield 0.2 * failed, put(state, 2, 0)
        yield 1.5 * stalled, put(state, 3, 0)
        if lost:
            yield 0.5 * (1 - storm), (storm, 0, failed, 0)
            yield 0.05 * 2**storm, put(state, 2, 1)
            return
        outcomes = [(1, 1, 0)] if failed else [(0.1, 0, 1), (0.9 * 0.2, 1, 0), (0.9 * 0.8, 0, 0)]
        yield from ((0.002 * 50**storm * p, (storm, 1, *after)) for p, *after in outcomes)

    model = system("""
        environments.storm = { mean_time = 100, mean_duration = 4, stress = 2 }
        groups.supply = { down = "grid and diesel", ride_through = "45 min" }
        parts.grid = { mttf = 500, mttr = 2, stress.storm = 50, repair_depends_on = "storm" }
        [parts.diesel]
        dormant_when = "not grid"
        mttf = 20
        mttr = 5
        fail_to_start = 0.2
        fail_to_switch = 0.1
        manual_switch_time = "40 min"
        """)
    exact = outlasting((0,) * 4, moves, lambda state: state[1] and any(state[2:]), 0.75)
    assert long_run(model) == close(exact)


def test_a_start_that_fails_does_not_fill_the_reserve():
    """When its fuel comes back, the diesel is called on. If it fails, the outage goes on."""

    def moves(state):
        dry, failed = state
        yield 0.3 * failed, (dry, 0)
        yield 0.1 * (1 - dry), (1, failed)
        yield from [(0.4 * dry, (0, 1)), (0.6 * dry, (0, failed))]

    model = system("""
        groups.supply = { down = "diesel", ride_through = 2 }
        down = "supply"
        parts.fuel = { mttf = 10, mttr = 1 }
        parts.diesel = { depends_on = "fuel", fit = 0, repair_rate = 0.3, fail_to_start = 0.4 }
        """)
    assert long_run(model) == close(outlasting((0, 0), moves, any, 2))


def test_an_outage_that_a_failed_start_prolongs_counts_once():
    model = system("""
        down = "diesel"
        parts.fuel = { mttf = 10, mttr = 1 }
        parts.diesel = { depends_on = "fuel", fit = 0, repair_rate = 0.3, fail_to_start = 0.4 }
        """)
    up = 1 - solved(model, rare.Unavailability())
    assert solved(model, rare.FailureFrequency()) == close(0.1 * up)


@pytest.mark.parametrize("load", ["peak = 0.9", "profile = [0.1, 0.1]\npeak = 9\nstep = 1"])
@pytest.mark.parametrize("crew", ["", ', crew = "fitter"'])
def test_a_supply_that_equals_its_load_meets_it(load, crew):
    """In floating point, 0.7 + 0.2 is below 0.9."""
    model = system(
        'crews.fitter = { policy = "shared", size = 4 }\n' * bool(crew)
        + f"parts.a = {{ capacity = 0.7, mttf = 9, mttr = 1{crew} }}\n"
        + f"parts.b = {{ count = 2, capacity = 0.1, mttf = 9, mttr = 1{crew} }}\n[load]\n{load}"
    )
    assert solved(model, rare.Unavailability()) == close(1 - 0.9**3)
    assert solved(model, rare.PointUnavailability(0.5)) == close(
        1 - (0.9 + 0.1 * math.exp(-0.5 / 0.9)) ** 3
    )


@pytest.mark.parametrize("gap", [30, 15])
def test_stations_take_turns_for_maintenance_against_a_profile(gap):
    model = system(f"""
        load = {{ profile = [50, 90, 120], step = 10 }}
        [parts.gas]
        count = 2
        capacity = 25
        mttf = 40
        mttr = 10
        maintenance = {{ every = 30, first = 25, duration = 5 }}
        [parts.coal]
        count = 2
        capacity = 50
        mttf = 90
        mttr = 10
        maintenance = {{ every = 60, first = 0, duration = 15, stagger = {gap} }}""")
    units = [(50, 1 / 90), (50, 1 / 90), (25, 1 / 40), (25, 1 / 40)]

    def out(time):
        return np.array([time % 60 < 15, (time - gap) % 60 < 15, *[time % 30 >= 25] * 2])

    def short(up, absent, time):
        supply = np.dot([size for size, _ in units], np.array(up) * ~absent)
        return max([50, 90, 120][time // 10 % 3] - supply, 0)

    exact = np.zeros(3)
    for up, time in itertools.product(itertools.product([0, 1], repeat=4), range(0, 60, 5)):
        chance = (
            math.prod([r, 0.1][u] / (r + 0.1) for (_, r), u in zip(units, up, strict=True)) / 12
        )
        now, later = out(time), out(time + 5)
        lack = short(up, now, time)
        falls = sum(units[k][1] for k in range(4) if short(put(up, k, 0), now, time) and not lack)
        # At a date, spells end, then the load changes, and then spells start.
        stages = [(now, time), (now & later, time), (now & later, time + 5), (later, time + 5)]
        falls += sum(np.diff([1 * bool(short(up, *stage)) for stage in stages]) > 0) / 5
        exact += chance * np.array([bool(lack), lack, falls])
    found = [solved(model, kind()) for kind in (rare.LOLE, rare.EENS, rare.LOLF)]
    assert found == close(8760 * exact)


def test_phases_written_out_by_hand_are_solved_term_by_term():
    """As one module, its 24 parts would have too many states."""
    flight = rare.Builder()
    phase = flight.integer("phase", high=2)
    for number in range(2):
        flight.event("ends", when=phase == number, delay=rare.Fixed(3), then={phase: number + 1})
    parts = [flight.boolean(f"x{number}") for number in range(24)]
    for x in parts:
        flight.event("fails", when=~x, rate=0.01, then={x: True})
    pairs = [a & b for a, b in zip(parts[::2], parts[1::2], strict=True)]
    down = ((phase == 0) & rare.any_of(pairs)) | ((phase == 1) & rare.any_of(pairs[:9]))
    exact = 1 - (1 - math.expm1(-0.03) ** 2) ** 3 * (1 - math.expm1(-0.06) ** 2) ** 9
    assert solved(flight.build(down=down), rare.Unreliability(7)) == close(exact)


EVERY_KEY = """
mission = ["day", "night"]
repeat = true
phases = { day = { duration = 16, stress = 2 }, night = { duration = 8 } }
environments.storm = { rate = 0.01, duration = { law = "gamma", shape = 2, mean = 5 }, stress = 3 }
stocks.store = { size = 1, lead_time = "2 weeks" }
crews.van = { policy = "shared", travel_time = 3 }
load = { profile = [0.5, 1], peak = 70, step = 12 }
costs = { downtime = 5, unserved = 2 }
groups.gas = { ride_through = "10 min", maintenance = { every = 90, duration = 4 } }
"""
LISTED = """
Part,Qty,MTTF (h),MTTR (h),Capacity (MW),Fail to start (%),Detection time (min),Stock,Crew,Group
diesel,2,500,10,30,2,90,store,van,
valve,1,900,5,,,,,,gas
turbine,1,700,20,50,,,,,
"""
MORE = """
parts.diesel.dormant_when = "not turbine"
parts.valve.proof_test = { every = "1 month" }
parts.turbine.depends_on = "gas"
"""


def test_python_and_a_parts_list_say_the_same(tmp_path):
    plant = rare.System()
    plant.phase("day", duration=16, stress=2)
    plant.phase("night", duration=8)
    plant.mission(repeat=True)
    plant.environment("storm", rate=0.01, duration=rare.GammaLaw(shape=2, mean=5), stress=3)
    plant.stock("store", size=1, lead_time="2 weeks")
    plant.crew("van", policy="shared", travel_time=3)
    plant.load(profile=np.array([0.5, 1]), peak=70, step=12)
    plant.costs(downtime=5, unserved=2)
    plant.group("gas", ride_through="10 min", maintenance={"every": 90, "duration": 4})
    standby = {"dormant_when": "not turbine", "fail_to_start": 0.02, "detection_time": 1.5}
    plant.part(
        "diesel", count=2, mttf=500, mttr=10, capacity=30, stock="store", crew="van", **standby
    )
    plant.part("valve", mttf=900, mttr=5, within="gas", proof_test={"every": "1 month"})
    plant.part("turbine", mttf=700, mttr=20, capacity=50, depends_on="gas")
    (tmp_path / "parts.csv").write_text(LISTED)
    (tmp_path / "plant.toml").write_text(f'format = 1\nparts_file = "parts.csv"{EVERY_KEY}{MORE}')

    built, read = plant.build(), rare.load(tmp_path / "plant.toml")

    assert read.structure_hash == built.structure_hash
    assert dict(read.parameters) == close(dict(built.parameters))
    assert [str(each.rate) for each in read.rewards.values()] == [
        str(each.rate) for each in built.rewards.values()
    ]

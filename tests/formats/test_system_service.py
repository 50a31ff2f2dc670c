"""Standby, ride-through, logistics and codes, against chains and forms written out by hand."""

import math

import numpy as np
import pytest

import jaxrare as rare
from tests.formats.system_support import answers, by_hand, close, solved, system, without_clocks
from tests.support import assert_matches

BACKED_UP = """
down = "grid and diesel"
parts.grid = { failure_rate = 0.1, repair_rate = 1 }
[parts.diesel]
count = 3
needed = 2
dormant_when = "not grid"
failure_rate = 0.05
repair_rate = 0.3
"""


def binomial(n, k, p):
    return math.comb(n, k) * p**k * (1 - p) ** (n - k)


@pytest.mark.parametrize("told_apart", [False, True])
@pytest.mark.parametrize(("beta", "stuck"), [(0, 0), (0.25, 0), (0.25, 0.07)])
def test_standby_that_wakes(beta, stuck, told_apart):
    def moves(state):
        lost, failed, stalled = state
        working = 3 - failed
        yield 0.3 * failed, (lost, failed - 1, stalled)
        yield 2.0 * (stalled > 0), (lost, failed, 0)
        if lost:
            yield 1.0, (0, failed, 0)
            yield 0.05 * working, (1, failed + 1, stalled)
            return
        yield 0.1 * stuck, (1, failed, working)
        yield 0.1 * (1 - stuck) * 0.2 * beta, (1, 3, 0)
        for k in range(working + 1):
            chance = (1 - 0.2 * beta) * binomial(working, k, 0.2 * (1 - beta))
            yield 0.1 * (1 - stuck) * chance, (1, failed + k, 0)

    text = BACKED_UP + "fail_to_start = 0.2\n" + f"start_beta = {beta}\n" * bool(beta)
    text += f"fail_to_switch = {stuck}\nmanual_switch_time = 0.5\n" * bool(stuck)
    if told_apart:
        text = text.replace("repair_rate = 0.3", 'repair = { law = "fixed", delay = "1/0.3" }')
    exact = by_hand((0, 0, 0), moves, lambda s: s[0] and s[1] + s[2] >= 2)
    assert answers(without_clocks(system(text))) == close(exact)


@pytest.mark.parametrize("told_apart", [False, True])
@pytest.mark.parametrize("standby", [0, 0.5, 1])
def test_spares_are_tried_until_one_starts(standby, told_apart):
    def moves(failed):
        waiting = max(2 - failed, 0)
        yield 0.5 * failed, failed - 1
        yield 0.1 * standby * waiting, failed + 1
        for duds in range(waiting + 1):
            chance = 0.2**duds * (0.8 if duds < waiting else 1)
            yield 0.1 * min(4 - failed, 2) * chance, failed + 1 + duds

    repair = 'repair = { law = "fixed", delay = 2 }' if told_apart else "mttr = 2"
    word = '"hot"' if standby == 1 else standby
    model = system(
        f"[parts.pump]\ncount = 2\nspares = 2\nstandby = {word}\nmttf = 10\n"
        f"fail_to_start = 0.2\n{repair}"
    )
    assert answers(without_clocks(model)) == close(by_hand(0, moves, lambda failed: failed > 2))


def test_a_spare_that_is_not_switched_in():
    def moves(state):
        failed, stalled = state
        yield 0.5 * failed, (failed - 1, stalled)
        yield 4.0 * stalled, (failed, 0)
        if failed == 0:
            yield 0.1 * (1 if stalled else 0.2), (1, 1)
            yield 0.1 * (0 if stalled else 0.8), (1, 0)
        yield 0.1 * (failed == 1), (2, stalled)

    text = """[parts.pump]
        spares = 1
        standby = "cold"
        mttf = 10
        mttr = 2
        fail_to_switch = 0.2
        manual_switch_time = 0.25"""
    exact = by_hand((0, 0), moves, lambda state: state[0] == 2 or state[1])
    assert answers(system(text)) == close(exact)
    assert answers(system('down = "working(pump) < 1"\n' + text)) == close(exact)


def test_a_cause_on_demand():
    model = system("""
        down = "grid and diesel"
        parts.grid = { failure_rate = 0.1, repair_rate = 1 }
        parts.diesel = { count = 2, needed = 1, failure_rate = 0, repair_rate = 0.3 }
        causes.bad_fuel = { on = "grid", affects = [{ parts = "diesel", probability = 0.2 }] }""")

    def moves(state):
        lost, failed = state
        yield 0.3 * failed, (lost, failed - 1)
        yield from [(1.0, (0, failed))] if lost else [(0.02, (1, 2)), (0.08, (1, failed))]

    assert answers(model) == close(by_hand((0, 0), moves, lambda state: state == (1, 2)))


def test_a_cause_on_demand_strikes_before_the_units_are_called_on():
    model = system("""
        down = "grid and diesel"
        parts.grid.failure_rate = 1
        causes.surge = { on = "grid", affects = [{ parts = "diesel", units = 1 }] }
        [parts.diesel]
        count = 2
        needed = 1
        failure_rate = 0
        dormant_when = "not grid"
        fail_to_start = 0.2""")
    assert solved(model, rare.Unavailability()) == close(0.2)


BATTERY = """
parts.grid = { within = "supply", failure_rate = 0.01, repair_rate = 2 }
groups.supply.ride_through = 1.5
"""


def test_ride_through():
    model, outlasts = system(BATTERY), math.exp(-3)
    assert solved(model, rare.Unavailability()) == close(0.01 / 2.01 * outlasts)
    assert solved(model, rare.FailureFrequency()) == close(0.02 / 2.01 * outlasts)


def test_ride_through_can_be_simulated():
    found = rare.estimate(system(BATTERY), rare.Unavailability(), method="learned", rel_error=0.007)
    assert_matches(found, 0.01 / 2.01 * math.exp(-3))


def test_a_reserve_is_full_again_at_once():
    law = '{ law = "erlang", phases = 1, mean = 1.5 }'
    model = without_clocks(system(BATTERY.replace("1.5", law)))
    moves = {0: [(0.01, 1)], 1: [(2, 0), (1 / 1.5, 2)], 2: [(2, 0)]}
    assert answers(model) == close(by_hand(0, moves.get, lambda state: state == 2))


PUMPS = "[parts.pump]\ncount = 3\nneeded = 2\nmttf = 10\nmttr = 2\n"


def mean_or_law(mean, as_law):
    return f'{{ law = "fixed", delay = {mean} }}' if as_law else mean


@pytest.mark.parametrize("as_law", [False, True])
@pytest.mark.parametrize("size", [0, 2])
def test_a_stock_with_a_lead_time(size, as_law):
    def moves(state):
        failed, ordered = state
        yield 0.1 * (3 - failed), (failed + 1, ordered + 1)
        yield ordered / 8, (failed, ordered - 1)
        yield min(failed - max(ordered - size, 0), 1) / 2, (failed - 1, ordered)

    stock = f"stocks.store = {{ size = {size}, lead_time = {mean_or_law(8, as_law)} }}\n"
    model = without_clocks(system(stock + PUMPS + 'stock = "store"\nrepairers = 1'))
    assert answers(model) == close(by_hand((0, 0), moves, lambda state: state[0] >= 2))


@pytest.mark.parametrize("policy", ["shared", "fcfs"])
def test_copies_share_a_stock_and_a_crew(policy):
    common = f"""
        stocks.store = {{ size = 1, lead_time = 8 }}
        crews.fitter = {{ policy = "{policy}", travel_time = 3 }}
        """
    keys = 'stock = "store"\ncrew = "fitter"\ndetection_time = 1\n'
    apart = PUMPS.replace("count = 3\nneeded = 2", 'within = "train"')
    copies = system(common + "groups.train = { count = 3, needed = 2 }\n" + apart + keys)

    def moves(state):
        hidden, known, ordered, here = state
        ready = known - max(ordered - 1, 0)
        yield 0.1 * (3 - hidden - known), (hidden + 1, known, ordered, here)
        yield hidden, (hidden - 1, known + 1, ordered + 1, here)
        yield ordered / 8, (hidden, known, ordered - 1, here)
        yield (ready > 0 and not here) / 3, (hidden, known, ordered, True)
        yield here / 2, (hidden, known - 1, ordered, ready > 1)

    exact = by_hand((0, 0, 0, False), moves, lambda state: state[0] + state[1] >= 2)
    assert answers(copies) == close(exact)
    assert answers(system(common + PUMPS + keys)) == close(exact)


@pytest.mark.parametrize("as_law", [False, True])
def test_a_deferred_group_crew_travels_and_skips_what_is_unnoticed(as_law):
    def moves(state):
        hidden, known, here = state
        yield 0.1 * (3 - hidden - known), (hidden + 1, known, here)
        yield hidden / 4, (hidden - 1, known + 1, here)
        yield (known >= 2 and not here) / 3, (hidden, known, True)
        yield here / 2, (hidden, 0, False)

    model = system(f"""
        [crews.van]
        policy = "group"
        mttr = 2
        start_at = 2
        travel_time = {mean_or_law(3, as_law)}
        [parts.pump]
        count = 3
        needed = 1
        mttf = 10
        crew = "van"
        detection_time = {mean_or_law(4, as_law)}""")
    exact = by_hand((0, 0, False), moves, lambda state: state[0] + state[1] == 3)
    assert answers(without_clocks(model)) == close(exact)


def decodes(lost, data, groups, parity):
    """Whether a code with random coefficients still has full rank without some of its disks."""
    local = np.kron(np.eye(groups), np.ones(data // groups)) if groups else np.zeros((0, data))
    rows = np.vstack([np.eye(data), local, np.random.default_rng(0).normal(size=(parity, data))])
    return np.linalg.matrix_rank(np.delete(rows, sorted(lost), axis=0)) == data


@pytest.mark.parametrize("told_apart", [False, True])
@pytest.mark.parametrize(("data", "groups", "parity"), [(4, 2, 1), (4, 2, 0), (3, 0, 2)])
def test_a_code_loses_data_when_it_loses_rank(data, groups, parity, told_apart):
    disks, errors = range(data + groups + parity), 1e-14 * 8e12

    def vital(lost):
        return {d for d in disks if not decodes(lost | {d}, data, groups, parity)} - lost

    def moves(lost):
        for disk in disks if lost != "lost" else ():
            after = lost ^ {disk}
            if not decodes(after, data, groups, parity):
                yield 0.1, "lost"
                continue
            rate = 0.5 if disk in lost else 0.1
            sound = math.exp(-errors * len(vital(after) - vital(lost)))
            yield from [(rate * sound, after), (rate * (1 - sound), "lost")]

    repair = 'repair = { law = "fixed", delay = 2 }' if told_apart else "mttr = 2"
    code = f"data = {data}, local_groups = {groups}, parity = {parity}"
    model = system(
        f"[parts.disk]\nmttf = 10\n{repair}\n"
        f"code = {{ {code}, bit_error_rate = 1e-14, terabytes = 1 }}"
    )
    exact = by_hand(frozenset(), moves, lambda state: state == "lost")[0]
    assert solved(without_clocks(model), rare.MTTF()) == close(exact)


def test_rebuilds_share_a_bandwidth():
    def moves(state):
        small, large = state
        speed = min(1, 250 / (100 * small + 200 * large or 1))
        yield from [
            (0.1 * (3 - small), (small + 1, large)),
            (0.1 * (2 - large), (small, large + 1)),
        ]
        yield from [(small * speed, (small - 1, large)), (large * speed / 2, (small, large - 1))]

    model = system("""
        crews.link = { policy = "shared", bandwidth = 250 }
        [parts]
        small = { count = 3, needed = 1, mttf = 10, mttr = 1, crew = "link", bandwidth = 100 }
        large = { count = 2, needed = 1, mttf = 10, mttr = 2, crew = "link", bandwidth = 200 }""")
    assert answers(model) == close(by_hand((0, 0), moves, lambda s: s[0] == 3 or s[1] == 2))

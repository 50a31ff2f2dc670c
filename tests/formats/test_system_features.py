"""Each feature of a system, against a closed form or a chain written out separately."""

import itertools
import math
import random

import numpy as np
import pytest

from jaxrare.errors import InvalidInputError
from jaxrare.formats import load
from jaxrare.formats.system import System
from jaxrare.model import expr, laws
from jaxrare.model.chain import Chain
from jaxrare.model.measures import MTTF, Unavailability
from tests.formats.system_support import answers, by_hand, close, solved, without_clocks


def one_part(**keys):
    system = System()
    system.part("a", **keys)
    return system.build()


@pytest.mark.parametrize(("standby", "factor"), [("cold", 0), (0.25, 0.25), ("hot", 1)])
def test_spares_fail_at_their_standby_rate(standby, factor):
    model = one_part(count=2, spares=2, standby=standby, failure_rate=0.1)
    assert solved(model, MTTF()) == close(sum(10 / (2 + factor * idle) for idle in (2, 1, 0)))
    assert "never repaired" in model.assumptions[0]


@pytest.mark.parametrize("repairers", [1, 2, 4, None])
def test_own_repairers_give_the_machine_repair_chain(repairers):
    model = one_part(count=4, needed=2, mttf=10, mttr=2, repairers=repairers)
    weights = np.cumprod([1] + [(4 - n) * 0.2 / min(n + 1, repairers or 4) for n in range(4)])
    assert solved(model, Unavailability()) == close(weights[3:].sum() / weights.sum())


@pytest.mark.parametrize(
    "keys",
    [
        {"failure_rate": 2e-6},
        {"failure_rate": "2000 FIT"},
        {"failure_rate": "2 FPMH"},
        {"failure_rate": "4.8e-5/day"},
        {"failure_rate": "1.752% per year"},
        {"failure_rate": "1.752 %/year"},
        {"failure_rate": "2 per 10^6 hours"},
        {"failure_rate": "1/(3e7 min)"},
        {"mttf": 500_000},
        {"mttf": "5e5h"},
        {"mttf": "500000/8760 Years"},
        {"fit": 2000},
        {"fit": "2000 FIT"},
        {"afr": 0.01752},
        {"afr": "1.752%"},
    ],
)
def test_every_spelling_of_a_rate_is_one_parameter(keys):
    assert one_part(**keys).parameters == {"a.failure_rate": close(2e-6)}


def test_plain_numbers_and_results_are_in_the_time_unit():
    system = System(time_unit="days")
    system.part("a", fit=1000, mttr=2)
    system.part("b", afr="3.65%", mttr="12 h")
    assert list(system.build().parameters.values()) == close([24e-6, 0.5, 1e-4, 2])


def test_constants_override_parameters_counts_and_other_spellings():
    system = System()
    system.parameter("n", 2)
    system.parameter("lambda", "1/(10 hours)")
    system.parameter("double", "2*lambda")
    system.parameter("idle", 1)
    system.part("a", count="n", needed=1, failure_rate="double/n")

    def mttf(count, rate):
        return close(sum(1 / (k * rate) for k in range(1, count + 1)))

    model = system.build()
    assert (model.parameters, model.unused) == ({"lambda": 0.1}, ("parameter idle",))
    assert solved(model.with_parameters({"lambda": 0.3}), MTTF()) == mttf(2, 0.3)
    assert solved(system.build(constants={"n": 4.0}), MTTF()) == mttf(4, 0.05)
    assert solved(system.build(constants={"a.count": "3", "a.mttf": 5}), MTTF()) == mttf(3, 0.2)
    assert solved(system.build(), MTTF()) == mttf(2, 0.1)
    with pytest.raises(InvalidInputError, match=r"Did you mean 'a\.count'"):
        system.build(constants={"a.cuont": 3})
    with pytest.raises(InvalidInputError, match=r"the constant a\.count: .*whole number"):
        system.build(constants={"a.count": 2.5})


def test_nested_groups_multiply_out():
    system = System()
    system.group("rack", count=3, needed=2, down="failed(node) >= 2 | switch")
    system.group("node", within="rack", count=2)
    system.part("switch", within="rack", failure_rate=0.1, repair_rate=0.9)
    system.part("cpu", within="node", failure_rate=0.2, repair_rate=0.8)
    system.label("many", "failed(cpu) > 4 and working(switch) = 3")
    model, rack = system.build(), 1 - 0.9 * (1 - 0.2**2)

    assert solved(model, Unavailability()) == close(3 * rack**2 * (1 - rack) + rack**3)
    assert solved(model, Unavailability(down="many")) == close((6 * 0.8 + 0.2) * 0.2**5 * 0.9**3)


def test_a_part_named_twice_is_one_part_and_the_logic_keeps_its_shape():
    system = System()
    for name in ("a", "b", "c", "spare wheel"):
        system.part(name, failure_rate=0.1, repair_rate=0.9)
    model = system.build(down="at_least(2, a and b, a or c, not 'spare wheel')")
    a, b, c, wheel = (expr.var(v.name) >= 1 for v in model.variables)
    expected = sum(
        math.prod(0.1 if bit else 0.9 for bit in bits)
        for bits in itertools.product([0, 1], repeat=4)
        if (bits[0] & bits[1]) + (bits[0] | bits[2]) + 1 - bits[3] >= 2
    )
    assert solved(model, Unavailability()) == close(expected)
    assert model.labels["down"] is expr.at_least(2, [a & b, a | c, ~wheel])


@pytest.mark.parametrize("shares", [True, False])
def test_modes_have_their_own_repairs_and_crews(shares):
    system = System()
    system.crew("fitter", policy="dedicated", repair_rate=0.5)
    hard, soft = ({"share": s} if shares else {"failure_rate": 0.2 * s} for s in (0.25, 0.75))
    modes = {"hard": {**hard, "crew": "fitter"}, "soft": {**soft, "repair_rate": 3}}
    system.part("cpu", count=3, needed=2, failure_rate=0.2 if shares else None, modes=modes)

    def moves(state):
        h, s = state
        yield (3 - h - s) * 0.05, (h + 1, s)
        yield (3 - h - s) * 0.15, (h, s + 1)
        yield min(h, 1) * 0.5, (h - 1, s)
        yield s * 3, (h, s - 1)

    assert answers(system.build()) == close(by_hand((0, 0), moves, lambda s: sum(s) >= 2))


@pytest.mark.parametrize("recovery", [None, 0.25])
def test_coverage_and_beta(recovery):
    keys = {"coverage": 0.9, "beta": 0.05, "recovery_time": recovery}
    model = one_part(count=3, needed=1, failure_rate=0.1, repair_rate=1, **keys)

    def moves(state):
        n, crashed = state
        yield (3 - n) * 0.095 * 0.9, (n + 1, crashed)
        yield (3 - n) * 0.095 * 0.1, (n + 1, 1) if recovery else (3, 0)
        yield 0.005, (3, crashed)
        yield n, (n - 1, crashed)
        yield 4 * crashed, (n, 0)

    assert answers(model) == close(by_hand((0, 0), moves, lambda s: s[0] == 3 or s[1]))


def test_failures_cascade_and_a_loop_ends():
    system = System()
    common = {"count": 2, "needed": 1, "repair_rate": 1}
    system.part("a", failure_rate=0.1, affects=[{"parts": "b", "probability": 0.3}], **common)
    onward = [{"parts": "c", "units": "all", "probability": 0.4}, {"parts": "a"}]
    system.part("b", failure_rate=0.2, affects=onward, **common)
    system.part("c", failure_rate=0, **common)
    system.cause("shock", rate=0.01, affects=[{"parts": "b", "units": 2}])
    model = system.build(down="c or (a and b)")

    def after_b(rate, a, b, c, *, from_a):
        for p, c2 in ((0.4, 2), (0.6, c)):
            again = 0.3 if a < 2 and not from_a else 0  # the struck `a` strikes back, once
            yield rate * p * again, (min(a + 1, 2), min(b + 1, 2), c2)
            yield rate * p * (1 - again), (min(a + 1, 2), b, c2)

    def moves(state):
        a, b, c = state
        yield (2 - a) * (0.07 if b < 2 else 0.1), (a + 1, b, c)
        if b < 2:
            yield from after_b((2 - a) * 0.03, a + 1, b + 1, c, from_a=True)
            yield from after_b((2 - b) * 0.2, a, b + 1, c, from_a=False)
            yield from after_b(0.01, a, 2, c, from_a=False)
        yield from ((a, (a - 1, b, c)), (b, (a, b - 1, c)), (c, (a, b, c - 1)))

    expected = by_hand((0, 0, 0), moves, lambda s: s[2] == 2 or s[:2] == (2, 2))
    assert answers(model) == close(expected)
    assert not any(event.immediate for event in model.events)


def test_a_cause_strikes_every_copy_within_its_own_group():
    system = System()
    system.group("rack", count=2, needed=1)
    system.group("node", within="rack", count=2, needed=1)
    system.part("disk", within="node", failure_rate=0.1, repair_rate=1)
    system.cause("fire", within="rack", mean_time=20, affects=[{"parts": "disk"}])

    def moves(n):
        return [((2 - n) * 0.1, n + 1), (0.05, 2), (n, n - 1)]

    rack = by_hand(0, moves, lambda n: n == 2)[1]
    assert solved(system.build(), Unavailability()) == close(rack**2)


@pytest.mark.parametrize("dormancy", [None, 0.2, 0.8])
def test_operational_and_repair_dependencies(dormancy):
    system = System()
    system.part("psu", failure_rate=0.1, repair_rate=0.5)
    needs = {"depends_on": "psu", "repair_depends_on": "psu", "dormancy": dormancy}
    system.part("cpu", spares=1, standby=0.5, failure_rate=0.3, repair_rate=2, **needs)

    def moves(state):
        psu, cpu = state
        yield 0.5 if psu else 0.1, (1 - psu, cpu)
        wear = (dormancy or 0) if psu else 1
        yield 0.3 * [wear + min(wear, 0.5), wear, 0][cpu], (psu, cpu + 1)
        yield 0 if psu else 2 * cpu, (psu, cpu - 1)

    expected = by_hand((0, 0), moves, lambda s: s[0] or s[1] == 2)
    assert answers(system.build(down="cpu")) == close(expected)


FAIL, MEND, RANK = {"a": 0.2, "b": 0.3, "c": 0.1}, {"a": 1, "b": 2.5, "c": 0.7}, "bac"
UNITS = {"a": 2, "b": 2, "c": 1}


def crewed_by_hand(policy, size, start_at, start_at_total, pauses):
    """The state is the failed units in order of failure, and whether the crew is there."""

    def efforts(queue):
        ready = [i for i, name in enumerate(queue) if not (pauses and name == "a" and "c" in queue)]
        if policy == "shared":
            return {i: min(1, size / len(ready)) for i in ready}
        if policy == "dedicated":
            return {i: 1 for i in ready if queue[:i].count(queue[i]) < size}
        if policy == "priority":
            ready.sort(key=lambda i: RANK.index(queue[i]))
        return dict.fromkeys(ready if policy == "group" else ready[:size], 1)

    def moves(state):
        queue, there = state
        for name, rate in FAIL.items():
            after = queue + name
            called = after.count(name) >= (start_at or 9) or len(after) >= (start_at_total or 9)
            called |= not start_at and not start_at_total
            yield (UNITS[name] - queue.count(name)) * rate, (after, there or called)
        if there and policy == "group":
            rest = "".join(name for i, name in enumerate(queue) if i not in efforts(queue))
            yield 1.5, (rest, bool(rest))
        elif there:
            for i, effort in efforts(queue).items():
                yield effort * MEND[queue[i]], (queue[:i] + queue[i + 1 :], len(queue) > 1)

    return by_hand(("", False), moves, lambda s: 2 in (s[0].count("a"), s[0].count("b")))


@pytest.mark.parametrize("pauses", [False, True])
@pytest.mark.parametrize(
    ("policy", "size", "start_at", "start_at_total"),
    [
        *[(p, n, None, None) for p in ("dedicated", "shared", "priority", "fcfs") for n in (1, 2)],
        ("fcfs", 3, None, None),
        ("fcfs", 1, 2, None),
        ("shared", 2, None, 3),
        ("priority", 1, 2, 3),
        ("group", None, None, None),
        ("group", None, None, 2),
    ],
)
def test_repair_policies(policy, size, start_at, start_at_total, pauses):
    system, together = System(), policy == "group"
    deferral = {"start_at": start_at, "start_at_total": start_at_total}
    system.crew("crew", policy=policy, size=size, repair_rate=1.5 if together else None, **deferral)
    for name, count in UNITS.items():
        system.part(
            name,
            count=count,
            needed=1,
            failure_rate=FAIL[name],
            repair_rate=None if together else MEND[name],
            crew="crew",
            priority=RANK.index(name) + 1 if policy == "priority" else None,
            repair_depends_on="c" if pauses and name == "a" else None,
        )
    expected = crewed_by_hand(policy, size, start_at, start_at_total, pauses)
    assert answers(system.build(down="a or b")) == close(expected)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_units_that_fail_together_queue_in_the_order_struck(size):
    system = System()
    system.crew("crew", policy="fcfs", size=size, start_at_total=2)
    common = {"count": 2, "needed": 1, "crew": "crew"}
    system.part("a", failure_rate=0.1, repair_rate=1, **common)
    system.part("b", failure_rate=0.2, repair_rate=3, **common)
    system.cause("shock", rate=0.05, affects=[{"parts": "b", "units": "all"}, {"parts": "a"}])

    def moves(state):
        queue, there = state
        a, b = 2 - queue.count("a"), 2 - queue.count("b")
        for rate, new in ((0.1 * a, "a"), (0.2 * b, "b"), (0.05, "b" * b + "a" * min(a, 1))):
            yield rate, (queue + new, there or len(queue + new) >= 2)
        for i, name in enumerate(queue[:size] if there else ""):
            yield {"a": 1, "b": 3}[name], (queue[:i] + queue[i + 1 :], len(queue) > 1)

    expected = by_hand(("", False), moves, lambda s: s[0].count("a") == 2)
    assert answers(system.build(down="a")) == close(expected)


def random_system(seed, *, clocks):
    """The same system for a seed, with exponential times or with clocks of the same means."""
    rng, system = random.Random(seed), System()

    def maybe(value):
        return value if rng.random() < 0.4 else None

    def timed(mean_key, law_key, mean):
        clocked = rng.random() < 0.7 and clocks
        return {law_key: laws.Weibull(shape=2, mean=mean)} if clocked else {mean_key: mean}

    policy = rng.choice(["dedicated", "shared", "priority", "fcfs"])
    system.crew("crew", policy=policy, size=rng.choice([1, 2]), start_at=maybe(2))
    served = {"crew": "crew", "priority": rng.choice([1, 2]) if policy == "priority" else None}
    quick = {"share": 0.3, "coverage": maybe(0.8), **timed("mttr", "repair", 0.5)}
    system.part(
        "a",
        spares=1,
        standby=rng.choice(["cold", 0.3, "hot"]),
        modes={"quick": quick, "slow": {"share": 0.7, **timed("mttr", "repair", 2)}},
        affects=maybe([{"parts": "b", "probability": 0.4, "units": rng.choice([1, "all"])}]),
        repair_depends_on=maybe("b"),
        **timed("mttf", "life", 5),
        **served,
    )
    system.part(
        "b",
        count=2,
        needed=1,
        affects=maybe([{"parts": "a", "mode": "slow", "units": 1, "probability": maybe(0.5)}]),
        **maybe({"coverage": 0.7, "recovery_time": maybe(1)}) or {},
        **maybe({"depends_on": "a", "dormancy": maybe(0.2)}) or {},
        **timed("mttf", "life", 4),
        **timed("mttr", "repair", 1),
        **served | ({"priority": 1} if policy == "priority" else {}),
    )
    system.cause("shock", rate=0.02, affects=[{"parts": "b", "units": 1}])
    return system.build()


@pytest.mark.parametrize("seed", range(24))
def test_units_told_apart_lump_to_the_counted_system(seed):
    clocked = without_clocks(random_system(seed, clocks=True))
    assert answers(clocked) == close(answers(random_system(seed, clocks=False)))


def test_clocks_pause_when_dormant_or_preempted_and_restart_when_renewed():
    system = System()
    system.crew("crew", policy="priority")
    system.part("psu", mttf=10, mttr=1, crew="crew", priority=1)
    times = {"life": laws.Weibull(shape=2, scale="1 day"), "repair": laws.Fixed("90 min")}
    system.part("fan", spares=1, standby=0.25, depends_on="psu", crew="crew", priority=2, **times)
    model = system.build()
    chain = Chain(model)

    def clock(name, *failed, serving=(1, 0)):
        number, event = next((k, e) for k, e in enumerate(chain.events) if e.name == name)
        column = np.array([*failed, *serving], np.int32)[:, None]
        kept = chain.program([event.clock.keep], "bool")(column)
        return chain.rates(column)[number, 0], kept[0, 0]

    assert [v.name for v in model.variables[:3]] == ["psu", "fan_unit1", "fan_unit2"]
    assert (model.parameters["fan.life.scale"], model.parameters["fan.repair.delay"]) == (24, 1.5)
    swapped = {"serving": (0, 1)}
    assert clock("unit 2 of fan fails", 0, 0, 0) == (0.25, True)
    assert clock("unit 2 of fan fails", 0, 1, 0, **swapped) == (1, True)
    assert clock("unit 1 of fan fails", 0, 0, 0, **swapped) == (0.25, True)
    assert clock("unit 2 of fan fails", 1, 1, 0, **swapped) == (0, True)
    assert clock("unit 2 of fan fails", 0, 0, 1) == (0, False)
    assert clock("unit 1 of fan is repaired", 0, 1, 0, **swapped) == (1, True)
    assert clock("unit 1 of fan is repaired", 1, 1, 0, **swapped) == (0, True)
    assert clock("unit 1 of fan is repaired", 0, 0, 0) == (0, False)


def test_the_weibull_examples_have_one_life_and_one_repair_clock_for_each_unit():
    for name, units, repair in (("dds_weibull", 45, "lognormal"), ("storage_weibull", 20, "fixed")):
        kinds = [(event.clock.law, event.failure) for event in load(name).events]
        assert kinds == [("weibull", True)] * units + [(repair, False)] * units


def test_hyperexponential_branches_are_constants():
    system = System()
    system.part("a", life=laws.Hyperexponential(probabilities=[0.2, 0.8], rates=[1, "48/day"]))
    model = system.build(constants={"a.life.rate1": 5})
    values = laws.evaluate(model.events[0].clock.arguments, model.parameters)
    assert values == {"p1": 0.2, "rate1": 5, "p2": 0.8, "rate2": 2}


def test_an_error_points_at_the_line_of_python_that_added_the_part():
    system = System()
    system.part("pump", life=laws.Weibull(shape=-1, scale=5))
    with pytest.raises(InvalidInputError, match=r"pump\.life: weibull shape") as caught:
        system.build()
    assert caught.value.place.text.startswith('system.part("pump", life')
    with pytest.raises(InvalidInputError, match="declared twice"):
        system.part("pump", mttf=1)

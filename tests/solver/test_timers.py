"""Timers, and calendars that take a system down, against closed forms."""

import math

import pytest

import jaxrare as rare
from tests.formats.system_support import close, solved, system
from tests.support import assert_matches


def timed(builder, name, condition, delay):
    flag = builder.boolean(name)
    builder.event("set", when=condition & ~flag, delay=rare.Fixed(delay), then={flag: True})
    builder.event("clear", when=~condition & flag, immediate=True, then={flag: False})
    return flag


def part(builder, name, rate, repair):
    x = builder.boolean(name)
    builder.event("fails", when=~x, rate=rate, then={x: True})
    builder.event("repaired", when=x, rate=repair, then={x: False})
    return x


@pytest.mark.parametrize(("first", "second"), [(1, 3), (3, 1), (2, 2)])
def test_two_timers_on_overlapping_conditions(first, second):
    builder = rare.Builder()
    x, y = part(builder, "x", 0.2, 0.5), part(builder, "y", 0.1, 0.3)
    down = timed(builder, "a", x, first) & timed(builder, "b", x & y, second)
    model = builder.build(down=down)
    both = 0.2 / 0.7 * math.exp(-0.5 * max(first, second)) * 0.1 / 0.4 * math.exp(-0.3 * second)
    assert solved(model, rare.Unavailability()) == close(both)
    assert solved(model, rare.FailureFrequency()) == close(0.8 * both)  # as often as it ends


@pytest.mark.parametrize("fault", ["read", "never cleared"])
def test_a_flag_that_does_more_or_less_is_no_timer(fault):
    builder = rare.Builder()
    x, flag = part(builder, "x", 0.2, 0.5), builder.boolean("flag")
    builder.event("set", when=x & ~flag, delay=rare.Fixed(1), then={flag: True})
    if fault == "read":
        builder.event("clear", when=~x & flag, immediate=True, then={flag: False})
        builder.event("hurried", when=x & flag, rate=3, then={x: False})
    with pytest.raises(rare.UnsupportedError, match="races"):
        rare.solve(builder.build(down=flag & x), rare.Unavailability())


PAIR = "[parts.pump]\ncount = 2\nneeded = 1\nfailure_rate = 0.01\nrepair_rate = 0.04\n"


@pytest.mark.parametrize(
    ("plan", "falls"),
    [
        ("duration = 10, stagger = true", 2 * 0.16 + 20 * 0.8 * 0.01 + 80 * 0.32 * 0.01),
        ("duration = 10, stagger = 10", 2 * 0.16 + 20 * 0.8 * 0.01 + 80 * 0.32 * 0.01),
        ("duration = 10, stagger = 5", 0.16 + 0.8 + 10 * 0.8 * 0.01 + 85 * 0.32 * 0.01),
        ("duration = 10", 0.96 + 90 * 0.32 * 0.01),
    ],
)
def test_maintenance_takes_a_system_down_at_its_dates(plan, falls):
    """Each pump is failed a fifth of the time. `falls` is for one period of 100 hours."""
    model = system(PAIR + f"maintenance = {{ every = 100, {plan} }}")
    assert solved(model, rare.FailureFrequency()) == close(falls / 100)


def test_a_test_that_takes_the_only_unit_out_counts_in_pfh():
    model = system(
        "parts.valve = { failure_rate = 1e-3, proof_test = { every = 100, duration = 5 } }"
    )
    # It goes down once before each test ends, by a fault or the test; and perhaps after the last.
    assert solved(model, rare.PFH(250)) == close((2 - math.expm1(-0.045)) / 250)


SIDES = """
down = "side"
groups.side = { count = 2, needed = 1, maintenance = { every = 6, duration = 1, stagger = true } }
groups.supply = { within = "side", down = "switch or grid", ride_through = 0.5 }
parts.grid = { mttf = 3, mttr = 1 }
parts.switch = { within = "supply", mttf = 3, mttr = 1 }
"""


@pytest.mark.parametrize(
    ("text", "measure", "method"),
    [
        (SIDES, rare.Unavailability(), "crude"),
        (SIDES, rare.FailureFrequency(), "particles"),
        (
            PAIR + "proof_test = { every = 10, duration = 1, stagger = true }",
            rare.PFH(50),
            "particles",
        ),
    ],
    ids=["unavailability", "frequency", "pfh"],
)
def test_simulation_agrees(text, measure, method):
    model = system(text)
    found = rare.estimate(model, measure, method=method, rel_error=0.007, max_seconds=300)
    assert_matches(found, rare.solve(model, measure).value)

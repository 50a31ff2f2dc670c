import collections
import math

import pytest

from jaxrare.formats import load, resolve
from jaxrare.model import expr
from jaxrare.model.builder import Builder
from jaxrare.model.laws import Fixed
from jaxrare.model.measures import (
    MTTF,
    Ask,
    FailureFrequency,
    Gamma,
    IntervalUnavailability,
    Query,
    Unavailability,
    Unreliability,
)
from jaxrare.solver import solve
from jaxrare.structure import proofs
from jaxrare.structure.proofs import prove
from tests.structure.random_models import random_model
from tests.support import EXAMPLES, REFERENCE

FIVE = [Gamma(), MTTF(), Unreliability(5), Unavailability(), IntervalUnavailability(5)]


def proved(model, measures=FIVE):
    return [prove(model, resolve(model, measure)) for measure in measures]


@pytest.mark.parametrize("searching", [True, False])
def test_every_proof_on_random_models_agrees_with_the_solver(searching, monkeypatch):
    if not searching:  # as for a large model
        monkeypatch.setattr(proofs, "_FEW_STATES", 0)
        monkeypatch.setattr(proofs, "_WALKING", 0)
    counts = collections.Counter()
    for seed in range(searching * 100, searching * 100 + 100):
        model = random_model(seed, valid=True)
        down = model.labels["down"]
        never = Query(ask=Ask.REACH, name="never", target=down, scale=-1.0, offset=1.0)
        for measure in [*FIVE, Unreliability(0), never]:
            query = resolve(model, measure)
            if (value := prove(model, query)) is not None:
                found = solve(model, query)
                assert found.low <= value <= found.high, (seed, query.name)
                counts[query.name, value] += 1
    for kind in [("gamma", 0), ("gamma", 1), ("mttf", math.inf), ("unavailability", 1)]:
        assert counts[kind] >= 5, counts


def test_permits_keep_the_system_up():
    assert proved(load(EXAMPLES / "unreachable.prism")) == [0, math.inf, 0, 0, 0]


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ({}, [None] * 5),
        ({"mu": 0}, [1, None, None, 1, None]),
        ({"lam": 0}, [0, math.inf, 0, 0, 0]),
    ],
)
def test_parameters_of_zero_count(parameters, expected):
    model = load(EXAMPLES / "dds.prism", constants={"n": 6, "lam": 1e-4, "mu": 1})
    assert proved(model.with_parameters(parameters)) == expected


def test_units_without_repair_must_fail():
    assert proved(load(EXAMPLES / "no_repair_12of20.prism")) == [1, None, None, 1, None]


def test_a_down_start_and_time_zero():
    model = load(EXAMPLES / "scale200.prism")
    assert proved(model) == [None] * 5
    assert proved(model, [Unreliability(0), IntervalUnavailability(0)]) == [0, 0]
    down = {"down": "x1=0"}
    at_once = [Gamma(**down), MTTF(**down), IntervalUnavailability(0, **down)]
    assert proved(model, [*at_once, Unavailability(**down)]) == [1, 0, 1, None]


def test_a_blocked_priority_gate():
    assert proved(load(REFERENCE / "traps" / "pand_never.dft"))[:3] == [None, math.inf, None]


def coupled(builder, when=True):
    units = [builder.integer(f"x{k}", high=3) for k in range(30)]
    for x in units:
        builder.event("fail", when=(x < 3) & when, rate=1e-6, then={x: x + 1})
        builder.event("repair", when=x > 0, rate=1 / sum(units), then={x: x - 1})
    return units


def test_a_safe_shutdown_in_a_large_model():
    builder = Builder()
    stopped = builder.boolean("stopped")
    units = coupled(builder, ~stopped)
    builder.event("shut down", when=units[0] == 1, rate=1e-12, then={stopped: True})
    model = builder.build(down=expr.any_of(x == 3 for x in units))
    assert proved(model)[:2] == [None, math.inf]


def test_an_invariant_among_a_few_variables_of_a_large_model():
    builder = Builder()
    units = coupled(builder)
    a, b, token = (builder.boolean(name) for name in ("a", "b", "token"))
    for line in (a, b):
        builder.event("take", when=~token & (sum(units) > 2), then={line: True, token: True})
        builder.event("give", when=line, then={line: False, token: False})
    assert proved(builder.build(down=a & b)) == [0, math.inf, 0, 0, 0]


def test_a_counter_without_a_bound_need_not_stop():
    builder = Builder()
    x = builder.integer("x", high=None)
    builder.event("count", rate=1.0, then={x: x + 1})
    assert proved(builder.build(down=x % 2 == 1), [Unavailability()]) == [None]


def test_an_order_that_clocks_forbid_proves_nothing():
    builder = Builder()
    x = builder.integer("x", high=2)
    builder.event("fail", when=x == 0, delay=Fixed(1.0), then={x: 1})
    builder.event("retire", when=x == 0, delay=Fixed(2.0), then={x: 2})
    assert proved(builder.build(down=x == 1)) == [None] * 5


@pytest.mark.parametrize("measure", [Unavailability, FailureFrequency])
@pytest.mark.parametrize(("rate", "proved"), [(0.0, 0.0), (1e-3, None)])
def test_a_large_term_is_still_held_to_the_ranges(measure, rate, proved):
    builder = Builder()
    parts = [builder.boolean(f"x{k}") for k in range(320)]
    for k, x in enumerate(parts):
        builder.event("fails", when=~x, rate=1e-3 if k else rate, then={x: True})
        builder.event("repair", when=x, rate=1.0, then={x: False})
    model = builder.build(down=parts[0] & expr.any_of(parts[1:]))
    assert prove(model, resolve(model, measure())) == proved

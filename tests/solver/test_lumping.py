import math

import pytest

from jaxrare.formats import resolve
from jaxrare.model import expr
from jaxrare.model.builder import Builder
from jaxrare.model.measures import MTTF, Ask, Query, Unavailability, Unreliability
from jaxrare.solver import lumping
from tests.solver.oracle import assert_solves, solve_whole


def racks(failure_rates, repair):
    """For each list of rates a rack of units, and how many of each rack have failed."""
    builder, counts = Builder(), []
    for rack, rates in enumerate(failure_rates):
        units = [builder.integer(f"x{rack}_{k}", high=1) for k in range(len(rates))]
        for x, rate in zip(units, rates, strict=True):
            builder.event("fail", when=x == 0, rate=rate, then={x: 1})
            builder.event("repair", when=x == 1, rate=repair / sum(units), then={x: 0})
        counts.append(sum(units))
    return builder.build(), counts


def test_a_billion_states_of_like_units():
    model, counts = racks([[1e-4] * 10] * 3, 0.0)
    p = -math.expm1(-1e-4)
    rack = sum(math.comb(10, k) * p**k * (1 - p) ** (10 - k) for k in range(3, 11))
    measure = Unreliability(1, down=expr.at_least(2, (count >= 3 for count in counts)))
    found = solve_whole(model, resolve(model, measure))
    assert found.states < 64
    assert_solves(found, 3 * rack**2 - 2 * rack**3)


@pytest.mark.parametrize("odd", [1e-3, 1.000001e-3, 5e-2])
def test_lumping_changes_no_answer(odd, monkeypatch):
    model, (a, b, c) = racks([[1e-3] * 3 + [odd], [2e-3] * 4, [1e-2, 3e-2]], 1.0)
    down = (a + b + c >= 6) | (a == 4) | ((b >= 3) & (c == 1))
    queries = [resolve(model, kind(down=down)) for kind in (MTTF, Unavailability)]
    queries.append(Query(ask=Ask.CUMULATIVE, name="loss", reward=0.3 * a * b + c / 7, time=5.0))
    queries.append(Query(ask=Ask.REACH, name="race", target=a == 3, avoid=b == 2))
    whole = [solve_whole(model, query) for query in queries]
    monkeypatch.setattr(lumping, "_WORTHWHILE", 0)
    monkeypatch.setattr(lumping, "_MOST_STATES", 64)
    for query, expected in zip(queries, whole, strict=True):
        found = solve_whole(model, query)
        assert found.states < expected.states
        assert found.value == pytest.approx(expected.value, rel=1e-11, abs=0)

import math

import numpy as np
import pytest

from jaxrare.formats import load, resolve
from jaxrare.model import expr
from jaxrare.model.builder import Builder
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
from jaxrare.solver import counting
from tests.solver.oracle import assert_solves, solve_whole
from tests.support import EXAMPLES


def groups(rates, starts=(0,) * 9):
    """A group of two units with one repairer for each rate, and how many of each have failed."""
    builder, failed = Builder(), []
    for number, (rate, start) in enumerate(zip(rates, starts, strict=False)):
        x = builder.integer(f"x{number}", high=2, start=start)
        builder.event("fail", when=x < 2, rate=(2 - x) * rate, then={x: x + 1})
        builder.event("repair", when=x > 0, rate=1.0, then={x: x - 1})
        failed.append(x)
    return builder.build(), failed


def both_ways(model, query, monkeypatch):
    whole = solve_whole(model, query)
    with monkeypatch.context() as patch:
        patch.setattr(counting, "_WORTHWHILE", 0)
        found = solve_whole(model, query)
    assert found.value == pytest.approx(whole.value, rel=1e-9, abs=0)
    return found.states, whole.states


def test_fifty_like_groups_against_the_product_form():
    model, failed = groups([1e-6] * 50, [0] * 50)
    found = solve_whole(
        model, resolve(model, Unavailability(down=expr.any_of(x == 2 for x in failed)))
    )
    one = 2e-12 / (1 + 2e-6 + 2e-12)
    assert found.states == math.comb(52, 2)
    assert_solves(found, -math.expm1(50 * math.log1p(-one)))


def test_two_kinds_of_part_in_a_published_model():
    model = load(EXAMPLES / "dds.prism", constants={"n": 2, "lam": 1 / 6000, "mu": 1})
    found = solve_whole(model, resolve(model, Unavailability()))
    assert found.states == math.comb(10, 6) * math.comb(5, 3)
    assert found.value == pytest.approx(3.49782856e-06, rel=1e-8, abs=0)


def test_counting_changes_no_answer(monkeypatch):
    model, x = groups([1e-2] * 3 + [3e-2] * 2)
    down = expr.any_of(one == 2 for one in x[:3]) & expr.all_of(one > 0 for one in x[3:])
    measures = [MTTF(down=down), Unavailability(down=down), Unreliability(9, down=sum(x) >= 6)]
    measures.append(IntervalUnavailability(9, down=expr.at_least(2, (one == 2 for one in x))))
    queries = [resolve(model, measure) for measure in measures]
    queries.append(Query(ask=Ask.INSTANT, name="loss", reward=sum(one / 7 for one in x), time=5.0))
    queries.append(Query(ask=Ask.REACH, name="race", target=sum(x[:3]) > 3, avoid=sum(x[3:]) > 2))
    for query in queries:
        found, whole = both_ways(model, query, monkeypatch)
        assert found < whole


@pytest.mark.parametrize(
    ("rates", "starts", "measure"),
    [
        ([0.01, 0.0100001], [0, 0], lambda a, b: MTTF(down=a + b >= 3)),
        ([0.01, 0.01], [0, 1], lambda a, b: MTTF(down=a + b >= 3)),
        ([0.01, 0.01], [0, 0], lambda a, b: MTTF(down=a + 2 * b >= 4)),
        ([0.01, 0.01], [0, 0], lambda a, b: MTTF(down=(a == 2) | (b == 1))),
        ([0.01, 0.01], [0, 0], lambda a, b: MTTF(down=(a + b >= 3) | (a == 2))),
        ([0.01, 0.01], [0, 0], lambda a, b: MTTF(down=a > b + 1)),
        ([0.01, 0.01], [0, 0], lambda a, b: Gamma(down=a + b >= 3)),
    ],
)
def test_parts_that_differ_or_are_told_apart_stay_apart(rates, starts, measure, monkeypatch):
    model, x = groups(rates, starts)
    found, whole = both_ways(model, resolve(model, measure(*x)), monkeypatch)
    assert found == whole


@pytest.mark.parametrize("seed", range(20))
def test_random_conditions_keep_their_answers(seed, monkeypatch):
    random = np.random.default_rng(seed)
    model, x = groups(random.choice([0.02, 0.02, 0.02, 0.1], 5).tolist())

    def gate():
        level, members = int(random.integers(1, 3)), random.permutation(5)[: random.integers(2, 6)]
        return expr.at_least(int(random.integers(1, 3)), (x[k] >= level for k in members))

    down = (gate() & gate()) | expr.all_of(one > 0 for one in x)
    for kind in (MTTF, Unavailability, FailureFrequency):
        both_ways(model, resolve(model, kind(down=down)), monkeypatch)

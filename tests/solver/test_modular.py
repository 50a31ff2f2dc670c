import dataclasses
import itertools
import math
import time
from fractions import Fraction

import numpy as np
import pytest

from jaxrare.errors import TooLargeError, UnsupportedError
from jaxrare.formats import load, resolve
from jaxrare.model import expr
from jaxrare.model.builder import Builder
from jaxrare.model.measures import (
    MTTF,
    FailureFrequency,
    IntervalUnavailability,
    PointUnavailability,
    Property,
    Unavailability,
    Unreliability,
)
from jaxrare.solver import is_modular, solve
from jaxrare.solver.chains import by_chain
from jaxrare.solver.modular.measures import modular
from jaxrare.structure.work import Meter
from tests.solver.oracle import assert_solves
from tests.solver.structures import random_condition, random_modules, units
from tests.support import EXAMPLES


def compare(model, measure):
    """Whether the modular route answers. If it does, it agrees with the whole chain."""
    query = resolve(model, measure)
    with np.errstate(all="ignore"):
        try:
            found = modular(model, query, Meter()).answer()
        except UnsupportedError:
            return False
        whole = by_chain(model, query, 10_000, Meter()).bounds
    assert found.low <= whole.high, (measure, found, whole)
    assert whole.low <= found.high, (measure, found, whole)
    assert found.high <= found.low * (1 + 1e-8) + 1e-250, (measure, found)
    return True


@pytest.mark.parametrize("seed", range(25))
def test_random_structures_agree_with_the_whole_chain(seed):
    random = np.random.default_rng(seed)
    model, variables = random_modules(random, 4)
    down, horizon = random_condition(random, variables), 10 ** random.uniform(-1, 3)
    for measure in (Unavailability, FailureFrequency):
        assert compare(model, measure(down=down)) or len(expr.variables_of(down)) < 3
    for measure in (PointUnavailability, IntervalUnavailability):
        assert compare(model, measure(horizon, down=down)) or len(expr.variables_of(down)) < 3


def test_first_failures_agree_with_the_whole_chain_or_are_declined():
    answered = 0
    for seed in range(30):
        random = np.random.default_rng(seed)
        model, variables = random_modules(random, 4, repair=seed % 2)
        groups = [variables[:2], variables[2:]] if seed % 2 else [variables]
        down = expr.any_of(random_condition(random, some, seed % 3 == 0) for some in groups)
        answered += compare(model, Unreliability(20, down=down)) + compare(model, MTTF(down=down))
    assert answered >= 30


def test_a_failure_that_a_later_one_hides_still_counts():
    model, x = units([0.1] * 12)
    down = x[0] & ~expr.any_of(x[1:])
    found = solve(model, resolve(model, Unreliability(3, down=down)))
    assert_solves(found, -math.expm1(-3.6) / 12)


def test_a_vote_of_many_unlike_parts_keeps_every_digit():
    rates = [1e-9 * (1 + k / 300) for k in range(300)]
    model, x = units(rates, repair=0.5)
    down, counts = expr.at_least(5, x), [Fraction(1)] + [Fraction(0)] * 12
    for odds in (Fraction(2 * rate) for rate in rates):
        counts = [counts[0], *(b + odds * a for a, b in itertools.pairwise(counts))]
    total = sum(counts)
    assert_solves(solve(model, resolve(model, Unavailability(down=down))), sum(counts[5:]) / total)
    frequency = solve(model, resolve(model, FailureFrequency(down=down)))
    assert_solves(frequency, counts[5] / total * 5 / 2)


def test_the_small_side_of_a_complement_is_computed():
    model, x = units([1.0] * 20)
    model = dataclasses.replace(model, labels={"down": expr.any_of(x)})
    found = solve(model, resolve(model, Property('P=? [ G<=5 !"down" ]')))
    assert_solves(found, math.exp(-100))


def test_like_groups_are_solved_once_and_their_survivals_multiply():
    model, x = units([1e-7] * 400, repair=1.0)
    down = expr.any_of(a & b for a, b in zip(x[::2], x[1::2], strict=True))
    pair, two = units([1e-7] * 2, repair=1.0)
    one = solve(pair, resolve(pair, Unreliability(1e4, down=two[0] & two[1]))).value
    found = solve(model, resolve(model, Unreliability(1e4, down=down)))
    assert found.states == 4
    assert found.value == pytest.approx(-math.expm1(200 * math.log1p(-one)), rel=1e-9, abs=0)
    life = solve(model, resolve(model, MTTF(down=down)))
    assert life.value == pytest.approx((1 + 3e-7) / 2e-14 / 200, rel=1e-9)


def test_modules_too_large_for_dense_matrices():
    builder = Builder()
    queues = [builder.integer(name, high=700) for name in "ab"]
    for queue in queues:
        builder.event("arrives", when=queue < 700, rate=1.0, then={queue: queue + 1})
        builder.event("leaves", when=queue > 0, rate=2.0, then={queue: queue - 1})
    model, down = builder.build(), expr.all_of(queue >= 30 for queue in queues)
    assert_solves(solve(model, resolve(model, Unavailability(down=down))), 0.5**60)
    late = solve(model, resolve(model, PointUnavailability(400, down=down)))
    assert late.value == pytest.approx(0.5**60, rel=1e-8, abs=0)


def test_a_counter_of_draws_ties_no_parts(tmp_path):
    names = [f"e{k}" for k in range(40)]
    lines = ["toplevel T;", f"T 2of40 {' '.join(names)};", *(f"{e} prob=1e-9;" for e in names)]
    (path := tmp_path / "draws.dft").write_text("\n".join(lines))
    model = load(path)
    exact = sum(math.comb(40, k) * 1e-9**k * (1 - 1e-9) ** (40 - k) for k in range(2, 9))
    assert_solves(solve(model, resolve(model, Unreliability(1))), exact)


def test_dependent_parts_are_not_modular():
    shared = load(EXAMPLES / "dds_fcfs.prism", constants={"mu": 1, "lam": 1e-3})
    assert not is_modular(shared, resolve(shared, Unavailability()))
    model, x = units([1e-3] * 200, repair=1.0)
    assert is_modular(model, resolve(model, Unavailability(down=expr.at_least(3, x))))
    assert not is_modular(model, resolve(model, MTTF(down=expr.at_least(3, x))))


def test_limits_on_work_and_time_hold():
    model, x = units([1e-3 * (1 + k) for k in range(90)], repair=1.0)
    random = np.random.default_rng(0)
    down = expr.any_of(expr.all_of(x[k] for k in random.choice(90, 3)) for _ in range(300))
    query = resolve(model, Unavailability(down=down))
    for limit in ({"max_work": 1e8}, {"deadline": time.monotonic() + 0.1}):
        with pytest.raises(TooLargeError):
            solve(model, query, **limit)


def test_a_condition_that_reads_one_of_many_draws(tmp_path):
    names = [f"e{k}" for k in range(40)]
    lines = ["toplevel T;", f"T or {' '.join(names)};", *(f"{e} prob=1e-9;" for e in names)]
    (path := tmp_path / "draws.dft").write_text("\n".join(lines))
    model = load(path)
    assert_solves(solve(model, resolve(model, Unreliability(1, down="e39"))), 1e-9)

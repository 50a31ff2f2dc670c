import math
import subprocess
import sys
import time
from fractions import Fraction

import numpy as np
import pytest
from scipy import special

from jaxrare.errors import InvalidInputError, TooLargeError, UnsupportedError
from jaxrare.formats import load, resolve
from jaxrare.model import expr
from jaxrare.model.builder import Builder
from jaxrare.model.laws import Fixed
from jaxrare.model.measures import (
    MTTF,
    Ask,
    Gamma,
    IntervalUnavailability,
    Query,
    Unavailability,
    Unreliability,
)
from jaxrare.solver import solve
from tests.solver.oracle import (
    assert_solves,
    exponential,
    model_of,
    random_rates,
    rational_solve,
    table,
)
from tests.support import EXAMPLES

SIZE = 6
FOR_EVER = Fraction(1, 10**250)  # a leak too slow to matter, which keeps a system regular


def ask(model, kind, **fields):
    return solve(model, Query(ask=kind, name="test", **fields))


def measure(model, which, **limits):
    return solve(model, resolve(model, which), **limits)


def line(length, up, down):
    builder = Builder()
    x = builder.integer("x", high=length)
    builder.event("up", when=x < length, rate=up, then={x: x + 1})
    builder.event("down", when=x > 0, rate=down, then={x: x - 1})
    return builder.build(down=x == length)


def absorbing(rates, *states):
    rates = rates.copy()
    rates[list(states)] = 0
    return rates


@pytest.mark.parametrize("seed", range(25))
def test_untimed_queries_match_rational_arithmetic(seed):
    rates = random_rates(seed, SIZE)
    model, state = model_of(rates)
    reward = 10 ** np.random.default_rng(seed).uniform(-9, 3, SIZE)
    tiring, goal = [FOR_EVER] * SIZE, [0] * 5 + [FOR_EVER]

    reach = rational_solve(absorbing(rates, 4, 5), tiring, goal)[0]
    until = {"target": state == 5, "avoid": state == 4}
    assert_solves(ask(model, Ask.REACH, **until), reach)
    miss = ask(model, Ask.REACH, **until, scale=-1.0, offset=1.0)
    assert_solves(miss, 1 - reach if 1 - reach > 1e-150 else 0)

    onward = rational_solve(absorbing(rates, 0, 5), tiring, goal)
    first = sum(Fraction(rate) * v for rate, v in zip(rates[0], onward, strict=True))
    assert_solves(ask(model, Ask.GAMMA, target=state == 5), first / (rates[0].sum() or 1))

    total = rational_solve(absorbing(rates, 5), tiring, [*reward[:5], 0])[0]
    found = ask(model, Ask.TOTAL, target=state == 5, reward=table(state, reward))
    assert_solves(found, total if total < 1e150 else math.inf)

    mean = rational_solve(rates, tiring, reward)[0] * FOR_EVER
    assert_solves(ask(model, Ask.LONG_RUN, reward=table(state, reward)), mean)


@pytest.mark.parametrize("seed", range(16))
def test_timed_queries_match_a_200_digit_exponential(seed):
    rates = random_rates(seed, SIZE, density=0.5)
    model, state = model_of(rates)
    horizon = 10.0 ** (seed - 4)
    reward = np.array([0, 0, 0, 1e-6, 0, 2.0])

    at, earned = exponential(rates, reward, horizon)
    paid = {"reward": table(state, reward), "time": horizon}
    assert_solves(ask(model, Ask.INSTANT, **paid), at[0] @ reward)
    assert_solves(ask(model, Ask.CUMULATIVE, **paid), earned[0])

    ended, _ = exponential(absorbing(rates, 4, 5), reward, horizon)
    until = {"target": state == 5, "avoid": state == 4}
    assert_solves(ask(model, Ask.REACH, **until, time=horizon), ended[0, 5])
    other = {"scale": -1.0, "offset": 1.0}
    assert_solves(ask(model, Ask.REACH, **until, **other, time=horizon), ended[0, :5].sum())

    before, _ = exponential(absorbing(rates, 4), reward, horizon)
    window = {"earliest": horizon, "time": 2 * horizon}
    assert_solves(ask(model, Ask.REACH, **until, **window), before[0] @ ended[:, 5])
    missed = before[0] @ ended[:, :5].sum(axis=1)
    assert_solves(ask(model, Ask.REACH, **until, **window, **other), missed)
    ever = rational_solve(absorbing(rates, 4, 5), [FOR_EVER] * SIZE, [0] * 5 + [FOR_EVER])
    assert_solves(
        ask(model, Ask.REACH, **until, earliest=horizon), before[0] @ np.array(ever, float)
    )


@pytest.mark.parametrize("seed", range(6))
def test_vanishing_states_are_the_limit_of_fast_ones(seed):
    rates = random_rates(seed, SIZE, density=0.9, decades=(-6, 0))
    vanishing = [seed % 2, 2, 3]
    model, state = model_of(rates, vanishing)
    fast = rates.copy()
    fast[vanishing] *= 1e25
    down = {"down": state == 5}
    at, earned = exponential(fast, np.eye(SIZE)[5], 3.0)
    assert_solves(measure(model, IntervalUnavailability(3, **down)), earned[0] / 3)
    assert_solves(ask(model, Ask.REACH, target=state == 5, earliest=3.0, time=3.0), at[0, 5])
    for target in (3, 5):
        ended, _ = exponential(absorbing(fast, target), np.zeros(SIZE), 3.0)
        assert_solves(measure(model, Unreliability(3, down=state == target)), ended[0, target])
    mean = rational_solve(fast, [FOR_EVER] * SIZE, np.eye(SIZE)[5])[0] * FOR_EVER
    assert_solves(measure(model, Unavailability(**down)), mean)


def test_time_zero_still_follows_immediate_events():
    model, state = model_of(np.array([[0, 1e-20, 3.0], [1.0, 0, 0], [1.0, 0, 0]]), [0])
    assert_solves(measure(model, Unreliability(0, down=state == 1)), 1e-20 / 3)
    assert_solves(measure(model, IntervalUnavailability(0, down=state == 1)), 1e-20 / 3)
    assert measure(line(2, 1.0, 1.0), Unreliability(0))[:3] == (0, 0, 0)


def test_endless_immediate_events_are_an_error():
    model, state = model_of(np.array([[0, 1e-9, 0], [0, 0, 1.0], [0, 1.0, 0]]), [1, 2])
    with pytest.raises(InvalidInputError, match="'2>1' fire for ever"):
        measure(model, Unavailability(down=state == 0))


def test_a_down_start():
    model, state = model_of(np.array([[0, 2.0], [6.0, 0]]))
    down = {"down": state == 0}
    assert measure(model, Gamma(**down))[:3] == (1, 1, 1)
    assert measure(model, MTTF(**down))[:3] == (0, 0, 0)
    assert measure(model, Unreliability(0, **down))[:3] == (1, 1, 1)
    assert_solves(measure(model, Unavailability(**down)), 0.75)


def test_one_minus_an_availability_keeps_its_digits():
    model, state = model_of(np.array([[0, 1e-30], [1.0, 0]]))
    up = {"reward": expr.as_number(state == 0), "offset": 1.0}
    assert_solves(ask(model, Ask.LONG_RUN, **up, scale=-1.0), 1e-30)
    assert_solves(
        ask(model, Ask.CUMULATIVE, **up, scale=-1 / 3, time=3.0), 1e-30 * (2 + math.exp(-3)) / 3
    )
    assert_solves(ask(model, Ask.LONG_RUN, **up, scale=2.0), 3.0)


@pytest.mark.parametrize("size", [100, 900])
def test_a_choice_that_takes_astronomically_many_steps(size):
    builder = Builder()
    x = builder.integer("x", high=2 * size, start=size)
    builder.event(
        "left", when=(x > 0) & (x <= size), rate=expr.where(x == size, 0.7, 0.5), then={x: x - 1}
    )
    builder.event(
        "right",
        when=(x >= size) & (x < 2 * size),
        rate=expr.where(x == size, 0.3, 0.5),
        then={x: x + 1},
    )
    builder.event("back", when=(x > 0) & (x < 2 * size), rate=0.5, then={x: size})
    model = builder.build()
    assert_solves(ask(model, Ask.REACH, target=x == 0), 0.7)
    assert_solves(measure(model, MTTF(down=(x == 0) | (x == 2 * size))), 3 * 2 ** (size - 1) - 2)


def test_a_deep_narrow_chain_needs_little_work():
    length = 50_000
    assert_solves(measure(line(length, 1.0, 1.0), MTTF(), max_work=5e8), length * (length + 1) / 2)


def test_long_run_where_the_start_is_too_rare_for_floating_point():
    assert_solves(measure(line(3000, 2.0, 1.0), Unavailability()), 0.5)


def test_answers_beyond_floating_point_are_not_called_zero_or_infinite():
    model = line(3000, 1.0, 2.0)
    assert 0 < measure(model, Gamma()).high < 1e-280
    with pytest.raises(UnsupportedError, match="range of floating point"):
        measure(model, MTTF())


@pytest.mark.parametrize("horizon", [20.0, 150.0, 200.0])
def test_erlang_200(horizon):
    found = measure(line(200, 1.0, 0.0), Unreliability(horizon))
    assert found.value == pytest.approx(special.gammainc(200, horizon), rel=1e-11, abs=0)


def test_variables_that_cannot_matter_are_dropped_except_for_gamma():
    model = load(EXAMPLES / "scale200.prism")
    assert measure(model, Unavailability(down="x1>=3")).states == 4
    with pytest.raises(TooLargeError, match="more than 2,000,000 states"):
        measure(model, Gamma(down="x1>=3"))


def test_limits():
    model = line(1000, 1.0, 1.1)
    assert measure(model, Gamma(), max_states=1000).states == 1000
    with pytest.raises(TooLargeError, match="more than 999 states"):
        measure(model, Gamma(), max_states=999)
    with pytest.raises(TooLargeError, match="arithmetic"):
        measure(model, Unreliability(1e7), max_work=1e8)
    with pytest.raises(TooLargeError, match="time ran out"):
        measure(model, Gamma(), deadline=time.monotonic() - 1)


def test_clocks_and_negative_rewards_are_refused():
    builder = Builder()
    failed = builder.boolean("failed")
    builder.event("fail", when=~failed, delay=Fixed(2.0), then={failed: True})
    with pytest.raises(UnsupportedError, match="module by module"):
        measure(builder.build(down=failed), MTTF())
    with pytest.raises(InvalidInputError, match="reward of test is -1 in the state with x=2"):
        ask(line(2, 1.0, 1.0), Ask.LONG_RUN, reward=1 - expr.var("x"))


def test_a_small_model_needs_neither_scipy_nor_jax():
    script = f"""
import sys
from jaxrare.solver import solve
from jaxrare.formats import load, resolve
from jaxrare.model.measures import MTTF, Unavailability, Unreliability
model = load({str(EXAMPLES / "tandem_queue.prism")!r}, constants={{"N": 25}})
for measure in MTTF(), Unavailability(), Unreliability(100):
    solve(model, resolve(model, measure))
print(sorted({{"scipy", "jax"}} & set(sys.modules)))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"


def test_queries_that_read_no_variable_and_chains_that_cannot_move():
    model = line(2, 1.0, 1.0)
    assert_solves(ask(model, Ask.CUMULATIVE, reward=expr.const(2.5), time=4.0), 10)
    assert_solves(ask(model, Ask.LONG_RUN, reward=expr.const(2.5)), 2.5)
    assert_solves(ask(model, Ask.REACH, target=expr.TRUE, earliest=1.0, time=2.0), 1)
    still = line(2, 0.0, 0.0)
    asked = Gamma(), MTTF(), Unreliability(1), Unavailability(), IntervalUnavailability(1)
    assert [measure(still, which).high for which in asked] == [0, math.inf, 0, 0, 0]

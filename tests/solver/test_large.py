"""Each method for large chains, held to products of small chains that are solved exactly."""

import numpy as np
import pytest

from jaxrare.formats import resolve
from jaxrare.model import expr
from jaxrare.model.builder import Builder
from jaxrare.model.measures import IntervalUnavailability, Unavailability, Unreliability
from jaxrare.solver.flow import Flow
from jaxrare.solver.horizon import Problem
from jaxrare.solver.krylov import projected
from jaxrare.solver.uniformisation import Uniformised, squared
from jaxrare.structure.work import Meter
from tests.solver.oracle import (
    assert_solves,
    exponential,
    random_rates,
    rational_solve,
    solve_whole,
)


def product(groups):
    """Independent chains. The system is down while one of them is in its last state."""
    builder, downs = Builder(), []
    for number, rates in enumerate(groups):
        x = builder.integer(f"x{number}", high=len(rates) - 1)
        for i, j in np.argwhere(rates).tolist():
            builder.event("move", when=x == i, rate=rates[i, j], then={x: j})
        downs.append(x == len(rates) - 1)
    return builder.build(down=expr.any_of(downs))


def either(chances):
    return -np.expm1(np.log1p(-np.array(chances, float)).sum())


def unreliability(groups, horizon):
    stopped = [np.vstack([rates[:-1], 0 * rates[-1]]) for rates in groups]
    return either([exponential(rates, 0 * rates[0], horizon)[0][0, -1] for rates in stopped])


def unavailability(groups):
    leak = 2.0**-600
    return either(
        [rational_solve(r, [leak] * len(r), leak * np.eye(len(r))[-1])[0] for r in groups]
    )


def repairable(failure, repair):
    return np.diag([3 * failure, 2 * failure, failure], 1) + np.diag([repair] * 3, -1)


def flapping(failure, flap):
    """A failed unit flaps between two states, of which one is repaired and the other may fail."""
    return np.array([[0, failure, 0, 0], [1, 0, flap, 0], [0, flap, 0, failure], [1, 0, 0, 0]])


def wearing(failure, wear):
    """A unit wears once and for all, long after the start, and then fails more often."""
    return np.array([[0, wear, failure, 0], [0, 0, 0, 50 * failure], [1, 0, 0, failure], [0] * 4])


CASES = {
    "stiff": ([repairable(1e-13 * k, 1e3 / k) for k in range(1, 9)], 1e10),
    "likely": ([repairable(1e-2 * k, 1.0) for k in range(1, 8)], 2000.0),
    "short": ([repairable(1e-9 * k, 1.0) for k in range(1, 8)], 1e-3),
    "cycles": ([flapping(1e-6 * k, 1e7 * k) for k in range(1, 8)], 100.0),
    "phases": ([wearing(1e-11, 1e-9), *(repairable(1e-4 * k, k) for k in range(1, 8))], 3e9),
}


@pytest.mark.parametrize("name", CASES)
def test_unreliability(name):
    groups, horizon = CASES[name]
    model = product(groups)
    found = solve_whole(model, resolve(model, Unreliability(horizon)))
    assert found.states > 2000
    assert_solves(found, unreliability(groups, horizon), width=1e-8)


@pytest.mark.parametrize("name", ["stiff", "likely", "cycles"])
def test_unavailability(name):
    groups = CASES[name][0][:6]
    model = product(groups)
    assert_solves(solve_whole(model, resolve(model, Unavailability())), unavailability(groups))


def test_interval_unavailability_of_a_stiff_product():
    groups = CASES["stiff"][0][:6]
    model = product(groups)
    exact = sum(exponential(rates, np.eye(4)[3], 1e4)[1][0] for rates in groups) / 1e4
    assert_solves(solve_whole(model, resolve(model, IntervalUnavailability(1e4))), exact)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_of_every_method_hold_in_every_state(seed, cumulative):
    rates = random_rates(seed, 8, density=0.5, decades=(-12 if seed % 2 else -1, 1))
    rates[:, 7] *= 1e-5
    rates[7] = 0
    reward, horizon = np.eye(8)[6], 10.0 ** (3 + seed % 3)
    at, earned = exponential(rates, reward, horizon)
    exact = (earned if cumulative else at @ reward)[:7]
    source, target = rates[:7, :7].nonzero()
    flow = Flow(source, target, rates[source, target], rates[:7, 7])
    problem = Problem(flow, reward[:7], horizon, cumulative, np.ones(7, bool), Meter())
    with np.errstate(all="ignore"):
        steps = Uniformised(problem)
        found = [squared(problem, steps), projected(problem)]
        found.append(steps.settled(2500))
        assert found[0].spread() < 1e-9
        assert seed % 2 or found[2] is not None
        if steps.mean < 2e4:
            found.append(steps.summed())
    for bounds in filter(None, found):
        assert (bounds.low <= exact * (1 + 1e-14)).all()
        assert (exact <= bounds.high * (1 + 1e-14) + 1e-280).all()


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_sawtooth_is_never_smoothed_into_a_narrow_bound(cumulative):
    """A calendar of 200 phases renews a pair 60 times. Two shifts agree on the mean of that."""
    date, failed = (part.ravel() for part in np.indices((200, 3)))
    state, able = np.arange(600), failed < 2
    source = np.append(state, state[able])
    target = np.append(np.where(date == 199, 0, state + 3), state[able] + 1)
    rates = np.append(np.full(600, 200.0), 1e-3 * (2 - failed[able]))
    flow = Flow(source, target, rates, np.zeros(600))
    problem = Problem(flow, 1.0 * ~able, 60.3, cumulative, state == 0, Meter())
    with np.errstate(all="ignore"):
        exact, found = Uniformised(problem).summed().at(0), projected(problem).at(0)
    assert found.low <= exact.value <= found.high

import numpy as np
import pytest

from jaxrare.errors import TooLargeError
from jaxrare.solver import elimination, iteration
from jaxrare.solver.flow import Flow
from jaxrare.solver.linear import System, solve_system
from jaxrare.structure.work import Meter
from tests.solver.oracle import random_rates, rational_solve


def edges(rates):
    source, target = rates.nonzero()
    return source, target, rates[source, target]


@pytest.mark.parametrize("seed", range(8))
def test_every_entry_matches_rational_arithmetic(seed):
    random = np.random.default_rng(seed)
    rates, leak = random_rates(seed, 9, density=0.3), 10 ** random.uniform(-30, -10, 9)
    inverse = np.array([rational_solve(rates, leak, unit) for unit in np.eye(9)], float).T
    system = (9, *edges(rates), leak)
    np.testing.assert_allclose(solve_system(*system, np.eye(9)), inverse, rtol=1e-13, atol=0)
    times = solve_system(*system, np.eye(9)[0], transposed=True)
    np.testing.assert_allclose(times, inverse[0], rtol=1e-13, atol=0)


def test_closed_classes_give_zero_or_infinity():
    system = (5, [0, 1, 2, 3, 3], [1, 2, 1, 3, 4], [2.0, 1.0, 1.0, 7.0, 4.0], np.zeros(5))
    gains = np.eye(5)[:, [0, 1, 3]]
    expected = [[0.5, 0, 0, 0, 0], [np.inf, np.inf, np.inf, 0, 0], [0, 0, 0, 0.25, 0]]
    assert solve_system(*system, gains).T.tolist() == expected
    times = solve_system(*system, np.eye(5)[0], transposed=True)
    assert times.tolist() == [0.5, np.inf, np.inf, 0, 0]


def lattice(shape, up, down, leak):
    """A walk on a grid that leaks at the far corner."""
    number = np.arange(np.prod(shape)).reshape(shape)
    rates = np.zeros((number.size, number.size))
    for axis, (rise, fall) in enumerate(zip(up, down, strict=True)):
        lines = np.moveaxis(number, axis, 0)
        rates[lines[:-1], lines[1:]], rates[lines[1:], lines[:-1]] = rise, fall
    return rates, leak * (number.ravel() == number.size - 1)


LATTICES = {
    "line": lattice([1800], [1.0], [1.1], 1.0),
    "plane": lattice([55, 55], [0.5, 0.8], [1.0, 1.0], 1.0),
    "rare": lattice([3] * 7, [1e-5] * 7, range(1, 8), 1.0),
    "diffuse": lattice([7] * 4, [1.0] * 4, [1.1] * 4, 1e-9),
    "cycles": lattice([4, 8, 8, 8], [1e9, 0.1, 0.1, 0.1], [1e9, 1, 1, 1], 1.0),
}


@pytest.mark.parametrize(
    ("name", "factoring"), [*((name, True) for name in LATTICES), ("diffuse", False)]
)
def test_large_systems_keep_to_their_error_bound(name, factoring, monkeypatch):
    if not factoring:
        monkeypatch.setattr(iteration, "_LARGEST_FACTORING", 0)
    rates, leak = LATTICES[name]
    size = len(leak)
    gain = np.column_stack([np.ones(size), np.arange(size) == size // 2])
    inverse = elimination.inverse(rates, leak)
    # Too little work for dense elimination, which is the reference here.
    meter = Meter(elimination.inverse_cost(size) * 0.99)
    with np.errstate(all="ignore"):
        system = System(Flow(*edges(rates), leak), meter)
        for transposed in (False, True):
            values, error = system.solve(gain, transposed)
            exact = (inverse.T if transposed else inverse) @ gain
            assert np.abs(values / exact - 1).max() <= error < 1e-8


def test_a_system_past_the_work_allowed_is_refused():
    rates, leak = LATTICES["rare"]
    with pytest.raises(TooLargeError):
        solve_system(len(leak), *edges(rates), leak, leak, meter=Meter(1e6))

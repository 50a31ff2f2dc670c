import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.model import expr
from jaxrare.model.arithmetic import evaluate_constants
from jaxrare.structure.derivatives import derivatives
from tests.studies.plants import exact_derivative, groups, shared_repairer, wearing
from tests.support import EXAMPLES


def sensitivities(model, measure, method="auto", **budget):
    return rare.estimate(model, measure, method=method, sensitivities=True, **budget).sensitivities


def assert_derivative(found, exact, precision=0.004):
    assert found.standard_error < precision * abs(exact), (exact, found)
    assert abs(found.derivative - exact) < 4 * found.standard_error, (exact, found)


@pytest.mark.parametrize("measure", [rare.Gamma(), rare.IntervalUnavailability(5)], ids=str)
def test_simulated_derivatives_match_the_solver_down_to_a_tiny_common_cause(measure):
    model = shared_repairer()

    found = sensitivities(model, measure, "learned", paths=2**20)

    for name, precision in {"lam": 0.004, "mu": 0.004, "coverage": 0.004, "shock": 0.006}.items():
        assert_derivative(found[name], exact_derivative(model, measure, name), precision)
    assert 0 < found["shock"].elasticity < 1e-5


def test_a_mode_with_a_part_of_1e_minus_11_gets_a_small_relative_error():
    specs = [(2, 1e-3, 1), (3, 1e-2, 0.5), (2, 1e-8, 1)]
    measure = rare.Unreliability(30)
    alone = [groups(spec) for spec in specs]
    survival = [1 - rare.solve(group, measure).value for group in alone]

    found = sensitivities(groups(*specs), measure, "learned", paths=2**17)

    for n, group in enumerate(alone):
        for kind in ("lam", "mu"):
            exact = exact_derivative(group, measure, f"{kind}0") * math.prod(survival) / survival[n]
            assert_derivative(found[f"{kind}{n}"], exact)
    assert 0 < found["lam2"].elasticity < 1e-10


def test_mttf_through_two_phases():
    model = wearing()

    found = sensitivities(model, rare.MTTF(), "learned", rel_error=0.0014)

    for name in model.parameters:
        assert_derivative(found[name], exact_derivative(model, rare.MTTF(), name))


def test_dds_elasticities_reach_two_per_cent_and_cancel():
    model = rare.load(EXAMPLES / "dds.prism", constants={"n": 6, "lam": 1 / 6000, "mu": 1})

    def down(units, ratio):
        weights = [math.perm(units, k) * ratio**k for k in range(units + 1)]
        return sum(weights[6:]) / sum(weights)

    low, high = (6 * down(12, r) + 3 * down(6, 3 * r) for r in (0.9999 / 6000, 1.0001 / 6000))

    lam, mu = sensitivities(model, rare.Unavailability(), "learned").values()

    assert_derivative(lam, (high - low) / (2e-4 / 6000), 0.004)
    assert 1.96 * mu.elasticity_error < 0.02 * -mu.elasticity
    assert abs(lam.elasticity + mu.elasticity) < lam.elasticity_error


def test_unsteered_windows_with_a_parameter_in_the_reward():
    plant = rare.Builder()
    lam, price, seldom = (
        plant.parameter(*pair) for pair in (("lam", 0.5), ("price", 3.0), ("seldom", 1e-12))
    )
    units = [plant.boolean(f"x{n}") for n in range(24)]
    for x in units:
        plant.event("fail", when=~x, rate=lam, then={x: True})
        plant.event("repair", when=x, then={x: False})
    plant.event("shock", when=~units[0], rate=seldom, then={units[0]: True})
    plant.reward("loss", price**2 * expr.add(*units))
    measure = rare.Property('R{"loss"}=? [S]')

    found = sensitivities(plant.build(), measure, "learned", paths=1024)

    assert_derivative(found["price"], 2 * 3 * 24 / 3, 0.004)
    assert_derivative(found["lam"], 9 * 24 / 1.5**2, 0.03)
    # No path takes the shock, and its interval must still hold the truth.
    low, high = found["seldom"].interval
    assert low < 9 / 1.5**2 < high


def test_the_solver_gives_derivatives_within_its_bound():
    model = rare.load(EXAMPLES / "two_state.prism", constants={"lam": 1e-6, "mu": 2})

    found = sensitivities(model, rare.Unavailability())

    for name, exact in {"lam": 2 / 2.000001**2, "mu": -1e-6 / 2.000001**2}.items():
        assert found[name].interval[0] <= exact <= found[name].interval[1]
        assert found[name].standard_error < 1e-5 * abs(exact)
    assert found["lam"].elasticity == pytest.approx(2 / 2.000001, rel=1e-7, abs=0)


def awkward(**values):
    plant = rare.Builder()
    defaults = {"lam": 1e-3, "extra": 1e-4, "covered": 0.99999, "limit": 1.5, "cap": 2.0}
    p = {name: plant.parameter(name, v) for name, v in {**defaults, "idle": 1, **values}.items()}
    x = plant.integer("x", high=3)
    plant.event("fail", when=x < 3, rate=p["lam"] * p["covered"], then={x: x + 1})
    plant.event("shock", when=x < 3, rate=p["extra"], then={x: 3})
    plant.event("trip", when=x < 3, rate=p["lam"] * (1 - p["covered"]), then={x: 3})
    plant.event("repair", when=x > 0, rate=expr.apply("min", p["cap"], 3.0), then={x: x - 1})
    return plant.build(down=x >= p["limit"])


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("extra", 0, "It is 0"),
        ("covered", 1, "is 0, so the paths"),
        ("limit", 2, "about to change"),
        ("cap", 3, "corner"),
        ("idle", 1, "No rate, delay, guard or reward reads it"),
    ],
)
def test_a_parameter_without_a_derivative_is_refused_and_never_given_0(name, value, reason):
    found = sensitivities(awkward(**{name: value}), rare.MTTF())

    assert reason in found[name].note
    assert found[name].to_dict()["derivative"] is None
    assert found["lam"].derivative < 0


def test_a_parameter_near_a_threshold_keeps_its_derivative():
    model = awkward()

    found = sensitivities(model, rare.MTTF())

    assert found["limit"].derivative == 0
    exact = exact_derivative(model, rare.MTTF(), "covered", 5e-6)
    assert found["covered"].derivative == pytest.approx(exact, rel=1e-4, abs=0)


def test_a_proved_zero_stays_0_unless_a_rate_of_0_is_its_cause():
    model = groups((2, 0.0, 1))

    found = sensitivities(model, rare.Unavailability())

    assert found["mu0"].derivative == 0
    assert math.isnan(found["lam0"].derivative)


def test_every_operation_is_differentiated():
    a, b = expr.param("a"), expr.param("b")
    trees = [a * b * a, a / b, a**b, a**3, a % b, expr.where(a > b, a * a, b)]
    trees += [expr.apply(op, b - a * a) for op in ("abs", "exp")] + [expr.apply("log", a * b)]
    trees += [expr.apply(op, a, b, 1.0) for op in ("min", "max")] + [rare.call(jnp.hypot, a, b)]
    point = {"a": 1.7, "b": 0.6}

    for name in point:
        up, down = (
            np.array(evaluate_constants(trees, {**point, name: point[name] + side}))
            for side in (1e-6, -1e-6)
        )
        slopes = [expr.const(found.get(name, 0)) for found in derivatives(trees)]
        np.testing.assert_allclose(evaluate_constants(slopes, point), (up - down) / 2e-6, rtol=1e-7)


def test_results_hold_only_python_numbers():
    for found in sensitivities(groups((2, 1e-3, 1)), rare.Gamma()).values():
        assert {type(number) for number in dataclasses.astuple(found)[:4]} == {float}

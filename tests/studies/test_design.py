import json
import math

import numpy as np
import pytest

import jaxrare as rare
from jaxrare.studies.design.targeting import meet_target
from tests.studies.plants import groups, wearing

BOUNDS = {"mu0": (0.1, 100), "mu1": (0.1, 100)}


def price(p):
    return 2 * p["mu0"] + p["mu1"]


def test_the_search_finds_the_optimum_of_a_closed_form():
    # The unavailability is very nearly 2 (1e-4 / mu0)^2 + 6 (1e-3 / mu1)^3.
    part = np.linspace(0.001, 0.999, 999) * 1e-9
    least = (2 * 1e-4 * (2 / part) ** (1 / 2) + 1e-3 * (6 / (1e-9 - part)) ** (1 / 3)).min()
    model = groups((2, 1e-4, 1), (3, 1e-3, 1))

    found = meet_target(model, rare.Unavailability(), target=1e-9, cost=price, bounds=BOUNDS)

    assert found.met and not found.advice
    assert found.cost == pytest.approx(least, rel=0.002, abs=0)
    assert rare.solve(model.with_parameters(found.parameters), rare.Unavailability()).value <= 1e-9
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["met"] is True


def test_a_simulated_search_for_a_mean_time_is_confirmed_by_fresh_paths():
    model = wearing()

    found = meet_target(
        model,
        rare.MTTF(),
        target=2e5,
        cost=lambda p: 1 / p["lam"],
        bounds={"lam": (3e-4, 3e-3)},
        method="learned",
    )

    assert found.met and found.result.status == "converged"
    assert found.result.value not in [value for _, value in found.history]
    assert 2e5 <= rare.solve(model.with_parameters(found.parameters), rare.MTTF()).value < 2.1e5


def test_a_target_beyond_the_bounds_is_not_met():
    model = groups((2, 1e-4, 1), (3, 1e-3, 1))

    found = meet_target(model, rare.Unavailability(), target=1e-15, cost=price, bounds=BOUNDS)

    assert not found.met and "bounds" in found.advice
    assert found.parameters == {"mu0": 100, "mu1": 100}


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"bounds": {"mu": (1, 2)}}, "'mu' is not a real parameter"),
        ({"bounds": {"mu0": (0, 2)}}, "0 < low < high"),
        ({"bounds": {}}, "at least one parameter"),
        ({"cost": lambda p: p["lam0"]}, "not in bounds"),
        ({"cost": lambda p: math.sqrt(p["mu0"])}, "jax.numpy"),
        ({"cost": 3}, "must be a function"),
        ({"target": 0}, "above 0"),
        ({"steps": 0}, "steps must be"),
        ({"optimizer": "adam"}, "optax"),
    ],
)
def test_bad_arguments_are_named(change, complaint):
    given = {"target": 1e-9, "cost": price, "bounds": BOUNDS, **change}

    with pytest.raises(rare.InvalidInputError, match=complaint):
        meet_target(groups((2, 1e-4, 1), (3, 1e-3, 1)), rare.Unavailability(), **given)

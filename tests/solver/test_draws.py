"""Draws that are solved together, against the solution of each."""

import numpy as np
import pytest

import jaxrare as rare
from jaxrare import formats
from jaxrare.solver.modular import draws
from jaxrare.structure.work import Meter


def plant(servers=2):
    system = rare.System()
    system.crew("tech", policy="shared", mttr=20)
    system.part("grid", mttf=3e3, mttr=2)
    keys = {"dormant_when": "not grid", "dormancy": 0.1, "beta": 0.05, "crew": "tech"}
    system.part("genset", count=2, needed=1, mttf=2e3, **keys)
    system.part("server", count=servers, needed=servers - 1, mttf=2e4 * servers, crew="tech")
    for name in ("left", "right"):  # of one kind, and with draws of their own
        system.part(name, count=1, spares=1, standby=0.5, mttf=3e3, mttr=9)
    return system.build(down="(grid and genset) or server or left or right")


def solved(model, measure, count, rel_error=0.01):
    rng = np.random.default_rng(0)
    drawn = {n: v * rng.lognormal(0, 0.7, count) for n, v in model.parameters.items()}
    found = draws.solve_draws(model, formats.resolve(model, measure), drawn, rel_error, Meter())
    return found, [model.with_parameters({n: c[k] for n, c in drawn.items()}) for k in range(count)]


@pytest.mark.parametrize(
    "measure",
    [
        rare.Unavailability(),
        rare.Unreliability(50),
        rare.PointUnavailability(9),
        rare.FailureFrequency(),
    ],
    ids=lambda measure: measure.name,
)
def test_each_draw_has_its_own_answer(measure):
    (values, _, _), models = solved(plant(), measure, 2)
    exact = [rare.solve(model, measure).value for model in models]
    assert values == pytest.approx(exact, rel=1e-9, abs=0)


@pytest.mark.parametrize(("kept", "widest"), [((7,), 50), ((7, 14), 0.01)])
def test_a_large_module_is_bounded_from_its_likeliest_states(monkeypatch, kept, widest):
    model = plant(servers=12)
    (exact, _, _), _ = solved(model, rare.Unavailability(), 200)
    monkeypatch.setattr(draws, "_KEPT", kept)
    (values, lows, highs), _ = solved(model, rare.Unavailability(), 200, 1e-5)
    assert (lows <= exact).all() and (exact <= highs).all()
    assert 1e-5 < np.median((highs - lows) / values) < widest


def test_a_heavy_load_is_bounded_too(monkeypatch):
    model = plant(servers=12)
    query, heavy = (
        formats.resolve(model, rare.Unavailability()),
        {"server.failure_rate": np.array([2e-3])},
    )
    exact = draws.solve_draws(model, query, heavy, 0.01, Meter())[0, 0]
    monkeypatch.setattr(draws, "_KEPT", (7, 60))
    _, low, high = draws.solve_draws(model, query, heavy, 0, Meter())
    assert 0.9 * exact < low[0] < exact < high[0] < 1.1 * exact


def test_a_draw_that_closes_a_jump_is_left_out():
    model = plant()
    query = formats.resolve(model, rare.Unavailability())
    found = draws.solve_draws(
        model, query, {"genset.beta": np.array([0, 0.5, 1, 2])}, 0.01, Meter()
    )
    assert np.isnan(found[0]).tolist() == [True, False, True, True]


def test_a_value_in_a_guard_is_declined():
    system = rare.Builder()
    level, x = system.parameter("level", 1.5), system.integer("x", high=3)
    system.event("up", when=x < level, rate=1, then={x: x + 1})
    model = system.build(down=x == 2)
    query = formats.resolve(model, rare.Unreliability(1))
    with pytest.raises(rare.UnsupportedError, match="more than set a rate"):
        draws.solve_draws(model, query, {"level": np.array([0.5])}, 0.01, Meter())

"""Derivatives in the arguments of laws, against closed forms."""

import math

import pytest
from scipy import integrate, special

import jaxrare as rare


def elasticities(formula, values):
    def log(name, factor):
        return math.log(formula(**values | {name: values[name] * factor}))

    return {name: (log(name, 1 + 1e-5) - log(name, 1 - 1e-5)) / 2e-5 for name in values}


def assert_holds(model, measure, formula, loosest, **settings):
    found = rare.estimate(model, measure, sensitivities=True, **settings).sensitivities
    for name, exact in elasticities(formula, dict(model.parameters)).items():
        own = found[name]
        assert own.elasticity_error < loosest * max(abs(exact), 1), (name, own)
        assert abs(own.elasticity - exact) < 4 * own.elasticity_error + 1e-6, (name, exact, own)


def test_independent_parts_are_exact():
    plant = rare.Builder()
    shape, scale, delay = map(plant.parameter, ("shape", "scale", "delay"), (2.0, 1e4, 5.0))
    parts = [plant.boolean(name) for name in "ab"]
    for x in parts:
        plant.event("wear", when=~x, delay=rare.Weibull(shape=shape, scale=scale), then={x: True})
        plant.event("repair", when=x, delay=rare.Fixed(delay), then={x: False})

    def formula(shape, scale, delay):
        return (delay / (delay + scale * special.gamma(1 + 1 / shape))) ** 2

    assert_holds(plant.build(down=rare.all_of(parts)), rare.Unavailability(), formula, 1e-6)


def inspected(*names):
    plant = rare.Builder()
    lam, parts = plant.parameter("lam", 1e-9), [plant.boolean(name) for name in "ab"]
    periods = {name: plant.parameter(name, 720.0) for name in set(names)}
    for x, name in zip(parts, names, strict=True):
        plant.event("fail", when=~x, rate=lam, then={x: True})
        plant.event("test", delay=rare.Fixed(periods[name]), then={x: False})
    return plant.build(down=rare.all_of(parts))


def test_a_period_has_a_slope_unless_it_is_tied_to_another():
    model, measure = inspected("t", "t"), rare.Unavailability()
    assert_holds(model, measure, lambda lam, t: (lam * t) ** 2 * (1 / 3 - lam * t / 4), 1e-5)
    # Whole periods end at this horizon, so the slope is 2 to the left and 0 to the right.
    found = rare.estimate(model, rare.IntervalUnavailability(7200), sensitivities=True)
    corner = found.sensitivities["t"]
    assert corner.elasticity + corner.elasticity_error >= 1.99
    assert "corner" in corner.note
    found = rare.estimate(
        inspected("t", "u"), rare.IntervalUnavailability(7200), sensitivities=True
    )
    assert math.isnan(found.sensitivities["t"].derivative)
    assert found.sensitivities["lam"].elasticity == pytest.approx(2, abs=1e-5)


def ride_through(law, **values):
    """The system is lost if a repair outlasts a battery."""
    plant = rare.Builder()
    given = {name: plant.parameter(name, value) for name, value in values.items()}
    out, flat = plant.boolean("out"), plant.boolean("flat")
    plant.event("outage", when=~out, rate=1e-3, then={out: True})
    plant.event(
        "drain",
        when=out & ~flat,
        delay=rare.Fixed(given.pop("battery")),
        keep=out,
        then={flat: True},
    )
    plant.event("restore", when=out, delay=law(**given), then={out: False, flat: False})
    return plant.build(down=flat)


@pytest.mark.parametrize(("method", "rel_error"), [("particles", 0.06), ("auto", 0.015)])
def test_a_fixed_delay_races_a_law_with_a_density(method, rel_error):
    def formula(battery, shape, scale):
        beyond = integrate.quad(lambda t: math.exp(-((t / scale) ** shape)), battery, math.inf)[0]
        return beyond / (1e3 + scale * special.gamma(1 + 1 / shape))

    model = ride_through(rare.Weibull, battery=3.0, shape=1.2, scale=1.0)
    settings = {"method": method, "rel_error": rel_error, "max_seconds": 60}
    assert_holds(model, rare.Unavailability(), formula, 2 * rel_error, **settings)


def test_a_corner_within_the_step_does_not_bias_the_slope():
    def formula(battery, high):
        return (high - battery) ** 2 / (2 * high) / (1e3 + high / 2)

    model = ride_through(lambda high: rare.Uniform(low=0, high=high), battery=3.0, high=3.5)
    assert_holds(model, rare.Unavailability(), formula, 0.3, method="particles", rel_error=0.1)

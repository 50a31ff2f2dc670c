"""Small models with parameters, and derivatives of their exact values."""

import jaxrare as rare


def groups(*specs):
    """Independent groups of (units, failure rate, repair rate), down when any has lost them all."""
    plant, lost = rare.Builder("groups"), []
    for n, (units, lam, mu) in enumerate(specs):
        x = plant.integer(f"x{n}", high=units)
        lam, mu = plant.parameter(f"lam{n}", lam), plant.parameter(f"mu{n}", mu)
        plant.event(f"fail{n}", when=x < units, rate=(units - x) * lam, then={x: x + 1})
        plant.event(f"repair{n}", when=x > 0, rate=mu, then={x: x - 1})
        lost.append(x == units)
    return plant.build(down=rare.any_of(lost))


def shared_repairer(lam=2e-3, coverage=0.999):
    """Two kinds of unit with one repairer, an uncovered failure, and a tiny common cause."""
    plant = rare.Builder("shared")
    lam, mu = plant.parameter("lam", lam), plant.parameter("mu", 0.8)
    covered, shock = plant.parameter("coverage", coverage), plant.parameter("shock", 1e-11)
    a, b = plant.integer("a", high=2), plant.integer("b", high=3)
    plant.event("a fails", when=a < 2, rate=(2 - a) * lam * covered, then={a: a + 1})
    plant.event("a trips", when=a < 2, rate=(2 - a) * lam * (1 - covered), then={a: 2})
    plant.event("b fails", when=b < 3, rate=(3 - b) * 5 * lam, then={b: b + 1})
    plant.event("shock", when=b < 3, rate=shock, then={b: 3})
    plant.event("a repaired", when=a > 0, rate=mu, then={a: a - 1})
    plant.event("b repaired", when=(b > 0) & (a == 0), rate=mu**2, then={b: b - 1})
    return plant.build(down=(a == 2) | (b == 3))


def wearing():
    """A pair that wears for good after a long while, so that it needs two anchors."""
    plant = rare.Builder("wearing")
    lam, wear = plant.parameter("lam", 1e-3), plant.parameter("wear", 1e-5)
    factor = plant.parameter("factor", 3.0)
    x, worn = plant.integer("x", high=2), plant.boolean("worn")
    rate = (2 - x) * lam * rare.where(worn, factor, 1)
    plant.event("fail", when=x < 2, rate=rate, then={x: x + 1})
    plant.event("repair", when=x > 0, then={x: x - 1})
    plant.event("wear", when=~worn, rate=wear, then={worn: True})
    return plant.build(down=x == 2)


def exact_derivative(model, measure, name, step=1e-4):
    point = model.parameters[name]
    up, down = (
        rare.solve(model.with_parameters({name: point * (1 + side)}), measure).value
        for side in (step, -step)
    )
    return (up - down) / (2 * step * point)

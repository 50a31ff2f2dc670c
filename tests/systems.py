"""Small systems whose answers are known in closed form."""

import jaxrare as rare

FIVE_MEASURES = {
    "gamma": rare.Gamma(),
    "mttf": rare.MTTF(),
    "unreliability": rare.Unreliability(40),
    "unavailability": rare.Unavailability(),
    "interval_unavailability": rare.IntervalUnavailability(40),
}


def redundant_units(count, failure_rate, repair_rate=1.0):
    system = rare.Builder("units")
    lam, mu = system.parameter("lam", failure_rate), system.parameter("mu", repair_rate)
    x = system.integer("x", high=count)
    system.event("fail", when=x < count, rate=(count - x) * lam, then={x: x + 1})
    system.event("repair", when=x > 0, rate=mu, then={x: x - 1})
    return system.build(down=x == count)


def dds(n, lam=1 / 6000, mu=1.0):
    return rare.load("dds", constants={"n": n, "lam": lam, "mu": mu})

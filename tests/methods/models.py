"""Small models with more than one way to fail, shared so that the tests share compiled programs."""

import jaxrare as rare


def plant(eps=0.02):
    """Three pumps and two valves share one repairer, and a shock can take two pumps at once."""
    builder = rare.Builder()
    eps = builder.parameter("eps", eps)
    pumps, valves = builder.integer("pumps", high=4), builder.integer("valves", high=3)
    builder.event("pump", when=pumps < 4, rate=(4 - pumps) * eps, then={pumps: pumps + 1})
    builder.event("shock", when=pumps < 3, rate=3 * eps * eps, then={pumps: pumps + 2})
    builder.event("valve", when=valves < 3, rate=eps / 2, then={valves: valves + 1})
    builder.event("mend pump", when=pumps > 0, rate=1.0, then={pumps: pumps - 1})
    builder.event(
        "mend valve", when=(valves > 0) & (pumps == 0), rate=2.0, then={valves: valves - 1}
    )
    return builder.build(down=(pumps == 4) | (valves == 3))


def example1(eps):
    return rare.load("nakayama_example1", constants={"eps": eps})


def exact(model, measure):
    return rare.solve(model, measure).value

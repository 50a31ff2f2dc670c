import numpy as np
import pytest

from jaxrare.model import expr
from jaxrare.model.builder import Builder
from jaxrare.model.chain import Chain
from jaxrare.solver.space import explore


def one_by_one(chain, stop):
    """The jumps, found with a plain search."""
    stops = chain.program([stop], "bool")
    pending, seen, jumps = [tuple(chain.start)], {tuple(chain.start)}, set()
    while pending:
        state = np.array(pending.pop())[:, None]
        rates = chain.rates(state)[:, 0] * ~stops(state)[0]
        for event in np.flatnonzero(rates):
            after = tuple(chain.successors(state, np.array([event]))[:, 0])
            jumps.add((tuple(state[:, 0]), event, after, rates[event]))
            if after not in seen:
                seen.add(after)
                pending.append(after)
    return seen, jumps


@pytest.mark.parametrize("high", [2000, None])
def test_looking_ahead_finds_the_reachable_states_and_no_others(high):
    builder = Builder()
    x, y, z = (builder.integer(name, low=-5, high=high, start=0) for name in "xyz")
    builder.event("run", when=(x != 400) & (x < 900), rate=1 + y, then={x: x + 2})
    builder.event("leap", when=x == 400, then={x: 601, y: 1})
    builder.event("turn", when=x > 900, then={z: expr.where(z == 150, z + 7, z + 1)})
    builder.event("reset", when=(z == 20) & (y < 2), then={x: 800, y: y + 1, z: -3})
    chain, stop = Chain(builder.build()), z >= 300

    space = explore(chain, stop=stop)

    states = [tuple(state) for state in space.states.T]
    listed = zip(space.source, space.event, space.target, space.rate, strict=True)
    seen, jumps = one_by_one(chain, stop)
    assert sorted(states) == sorted(seen)
    assert {(states[a], event, states[b], rate) for a, event, b, rate in listed} == jumps
    assert len(space.rate) == len(jumps)
    assert (space.stopped == (space.states[2] >= 300)).all()


def test_sinks_are_not_listed_and_pace_marks_vanishing_states():
    builder = Builder()
    x = builder.integer("x", high=3)
    builder.event("on", when=x == 0, then={x: 1})
    builder.event("good", when=x == 1, then={x: 2}, immediate=True)
    builder.event("bad", when=x == 1, rate=2.0, then={x: 3}, immediate=True)

    space = explore(Chain(builder.build()), sinks=[x == 3, x >= 2])

    assert space.pace.tolist() == [1, 0]
    assert sorted(zip(space.target, space.rate, strict=True)) == [(-2, 1), (-1, 2), (1, 1)]

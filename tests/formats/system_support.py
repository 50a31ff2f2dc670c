"""What the tests of systems share: a tiny independent solver, and random systems."""

import dataclasses

import numpy as np
import pytest

from jaxrare import solver
from jaxrare.formats import resolve
from jaxrare.formats.system import read_toml
from jaxrare.model import laws
from jaxrare.model.measures import MTTF, Unavailability


def solved(model, measure):
    return solver.solve(model, resolve(model, measure)).value


def answers(model, down=None):
    """MTTF and unavailability."""
    return solved(model, MTTF(down=down)), solved(model, Unavailability(down=down))


def by_hand(start, moves, down):
    """MTTF and unavailability of the chain whose (rate, successor) pairs `moves` yields."""
    states, rows, jumps = [start], {start: 0}, []
    for state in states:
        for rate, after in moves(state):
            if rate > 0:
                if after not in rows:
                    rows[after] = len(states)
                    states.append(after)
                jumps.append((rows[state], rows[after], rate))
    q = np.zeros((len(states), len(states)))
    for source, target, rate in jumps:
        q[source, target] += rate
        q[source, source] -= rate
    up = np.array([not down(state) for state in states])
    mttf = np.linalg.solve(-q[np.ix_(up, up)], np.ones(up.sum()))[0]
    q[:, 0] = 1
    return mttf, np.linalg.solve(q.T, np.eye(len(states))[0])[~up].sum()


def close(expected):
    return pytest.approx(expected, rel=1e-7, abs=0)


def without_clocks(model):
    """The model with each clock replaced by an exponential delay of the same mean."""

    def plain(event):
        if not event.clock:
            return event
        values = laws.evaluate(event.clock.arguments, model.parameters)
        rate = event.rate / laws.mean(event.clock.law, values)
        return dataclasses.replace(event, rate=rate, clock=None)

    return dataclasses.replace(model, events=tuple(map(plain, model.events)))


def system(text, **constants):
    """The model of a TOML text that lacks its first line."""
    return read_toml(f"format = 1\n{text}", "plant.toml", constants=constants)


def mean_over(function, end, step):
    """The mean over [0, end] of a function that is smooth between the multiples of `step`."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    times = (np.arange(round(end / step))[:, None] + (nodes + 1) / 2) * step
    return (function(times) @ weights).mean() / 2

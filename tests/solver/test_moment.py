import math

import numpy as np
import pytest

from jaxrare.errors import UnsupportedError
from jaxrare.formats import resolve
from jaxrare.model.builder import Builder
from jaxrare.model.chain import Chain
from jaxrare.model.measures import Ask, Gamma, Query, Unreliability
from jaxrare.solver import moment, second_moment


@pytest.fixture(params=["eliminated", "iterated"], autouse=True)
def method(request, monkeypatch):
    if request.param == "iterated":
        monkeypatch.setattr(moment, "_DENSE", 0)


def walk(length, p, q):
    """A walk that climbs with chance p, and a proposal under which it climbs with chance q(x)."""
    builder = Builder()
    x = builder.integer("x", high=length)
    builder.event("up", when=x < length, rate=p, then={x: x + 1})
    builder.event("down", when=x > 0, rate=1 - p, then={x: x - 1})
    model = builder.build(down=x == length)
    climbs = np.array([[event.name == "up"] for event in Chain(model).events])

    def log_probabilities(states):
        chance = np.where(states[0] == 0, 1.0, q(states[0]))
        with np.errstate(divide="ignore"):
            return np.log(np.where(climbs, chance, 1 - chance))

    return model, resolve(model, Gamma()), log_probabilities


@pytest.mark.parametrize("q", [1e-9, 0.5, 0.99])
def test_three_levels_in_closed_form(q):
    p = 1e-9
    up, down = p**2 / q, (1 - p) ** 2 / (1 - q)
    exact = up**2 / (1 - up * down)
    assert second_moment(*walk(3, p, lambda x: q)) == pytest.approx(exact, rel=1e-10, abs=0)


def test_the_ideal_proposal_has_no_variance():
    p, length = 0.1, 30

    def ruin(x):
        return (9.0**x - 1) / (9.0**length - 1)

    found = second_moment(*walk(length, p, lambda x: p * ruin(x + 1) / ruin(np.maximum(x, 1))))
    assert found == pytest.approx(ruin(1) ** 2, rel=1e-9, abs=0)


def test_divergence_begins_where_the_spectral_radius_passes_one():
    p, length = 0.3, 20
    product = (2 * p * (1 - p) * math.cos(math.pi / length)) ** 2  # q (1 - q) at the edge
    edge = (1 + math.sqrt(1 - 4 * product)) / 2
    assert second_moment(*walk(length, p, lambda x: edge - 1e-4)) < 1
    assert second_moment(*walk(length, p, lambda x: edge + 1e-4)) == math.inf


def test_starving_a_jump_that_counts_is_infinite():
    assert second_moment(*walk(3, 0.1, lambda x: 1.0)) == math.inf
    assert second_moment(*walk(2, 0.1, lambda x: 1.0)) == pytest.approx(0.01, rel=1e-12, abs=0)


def test_reachability_goes_on_through_the_start():
    model, gamma, proposal = walk(2, 0.4, lambda x: 0.5)
    query = Query(ask=Ask.REACH, name="ever", target=gamma.target)
    assert second_moment(model, query, proposal) == pytest.approx(0.32 / 0.28, rel=1e-10, abs=0)
    with pytest.raises(UnsupportedError, match="without time"):
        second_moment(model, resolve(model, Unreliability(1)), proposal)

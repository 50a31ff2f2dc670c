import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import integrate, linalg, stats

from jaxrare.errors import UnsupportedError
from jaxrare.formats import load, resolve
from jaxrare.model import expr, laws
from jaxrare.model.builder import Builder
from jaxrare.model.measures import (
    MTTF,
    FailureFrequency,
    IntervalUnavailability,
    PointUnavailability,
    Unavailability,
    Unreliability,
)
from jaxrare.solver import is_modular, solve
from tests.solver.oracle import assert_solves


def answer(builder, measure):
    model = builder.build()
    assert is_modular(model, resolve(model, measure))
    return solve(model, resolve(model, measure))


def hidden_fault(builder, name, rate, period, first=None):
    x = builder.boolean(name)
    builder.event("fails", when=~x, rate=rate, then={x: True})
    if first is None:
        builder.event("test", delay=laws.Fixed(period), then={x: False})
        return x
    begun = builder.boolean(f"{name}_begun")
    builder.event("first test", when=~begun, delay=laws.Fixed(first), then={x: False, begun: True})
    builder.event("test", when=begun, delay=laws.Fixed(period), then={x: False})
    return x


@pytest.mark.parametrize(
    ("period", "first", "share"),
    [(1, None, Fraction(1, 3)), (1, 0.5, Fraction(5, 24)), (1 / 3, None, Fraction(5, 54))],
)
def test_a_tested_pair_keeps_its_phases(period, first, share):
    builder = Builder()
    down = hidden_fault(builder, "a", 1e-15, 1) & hidden_fault(builder, "b", 1e-15, period, first)
    assert_solves(answer(builder, Unavailability(down=down)), share * 1e-30)


def test_a_tested_pair_at_instants_and_over_a_mission():
    builder = Builder()
    a, b = (builder.boolean(name) for name in "ab")
    for x in (a, b):
        builder.event("fails", when=~x, rate=0.5, then={x: True})
    builder.event("test", delay=laws.Fixed(0.1), then={a: False, b: False})
    both, down = lambda t: math.expm1(-0.5 * t) ** 2, a & b
    assert_solves(answer(builder, PointUnavailability(0.37, down=down)), both(0.07))
    assert answer(builder, PointUnavailability(0.3, down=down)).value == 0
    area = 3 * integrate.quad(both, 0, 0.1)[0] + integrate.quad(both, 0, 0.07)[0]
    assert_solves(answer(builder, IntervalUnavailability(0.37, down=down)), area / 0.37)
    failed = 1 - (1 - both(0.1)) ** 3 * (1 - both(0.07))
    assert answer(builder, Unreliability(0.37, down=down)).value == pytest.approx(failed, rel=1e-10)
    assert_solves(answer(builder, FailureFrequency(down=down)), both(0.1) / 0.1)


def test_a_test_that_misses_faults_and_a_repair_that_outlasts_it():
    builder = Builder()
    x = builder.integer("x", high=3)  # sound, hidden, in repair, under test
    builder.event("fails", when=x == 0, rate=0.02, then={x: 1})
    builder.event("repair", when=x == 2, rate=0.3, then={x: 0})
    builder.event("test", delay=laws.Fixed(5), then={x: expr.where(x == 1, 3, x)})
    for weight, value in ((0.6, 2), (0.4, 1)):
        builder.event("finds", when=x == 3, rate=weight, then={x: value}, immediate=True)
    generator = np.array([[-0.02, 0.02, 0], [0, 0, 0], [0.3, 0, -0.3]])
    period = linalg.expm(5 * generator) @ np.array([[1, 0, 0], [0, 0.4, 0.6], [0, 0, 1]])
    start = np.linalg.matrix_power(period, 500)[0]
    mean = integrate.quad(lambda t: (start @ linalg.expm(t * generator))[1:].sum(), 0, 5)[0] / 5
    assert answer(builder, Unavailability(down=x > 0)).value == pytest.approx(mean, rel=1e-10)


def test_an_inspection_of_many_parts_ties_none(tmp_path):
    names = " ".join(f"e{k}" for k in range(30))
    lines = ["toplevel T;", f"T or {names};", f"I insp100 {names};"]
    lines += [f"{name} lambda=1e-5 interval=1;" for name in names.split()]
    (path := tmp_path / "tested.dft").write_text("\n".join(lines))
    model = load(path)
    found = solve(model, resolve(model, Unavailability()))
    assert found.value == pytest.approx(1 + math.expm1(-0.03) / 0.03, rel=1e-10)


LAWS = [
    (laws.Weibull(shape=0.6, scale=40), stats.weibull_min(0.6, scale=40)),
    (laws.Weibull(shape=9, scale=8), stats.weibull_min(9, scale=8)),
    (laws.Lognormal(mu=3, sigma=0.4), stats.lognorm(0.4, scale=math.exp(3))),
    (laws.GammaLaw(shape=2.5, rate=0.1), stats.gamma(2.5, scale=10)),
    (laws.Erlang(phases=3, rate=0.2), stats.gamma(3, scale=5)),
    (laws.Uniform(low=1, high=30), stats.uniform(1, 29)),
    (laws.Hyperexponential(probabilities=[0.3, 0.7], rates=[0.1, 0.1]), stats.expon(scale=10)),
]


@pytest.mark.parametrize(("law", "peer"), LAWS)
def test_parts_without_repair(law, peer):
    builder = Builder()
    a, b = (builder.boolean(name) for name in "ab")
    builder.event("wears out", when=~a, delay=law, then={a: True})
    builder.event("wears out faster", when=~b, delay=law, rate=2, then={b: True})

    def both(t):
        return peer.cdf(t) * peer.cdf(2 * t)

    assert answer(builder, Unreliability(3, down=a & b)).value == pytest.approx(both(3), 1e-11, 0)
    mean = integrate.quad(both, 0, 3, points=[1], epsabs=0)[0] / 3
    found = answer(builder, IntervalUnavailability(3, down=a & b))
    assert found.value == pytest.approx(mean, rel=1e-8, abs=0)
    pieces = [(0, 0.5), (0.5, 1), (1, 15), (15, 30), (30, np.inf)]
    life = sum(integrate.quad(lambda t: 1 - both(t), *piece)[0] for piece in pieces)
    found = answer(builder, MTTF(down=a & b))
    assert found.value == pytest.approx(life, rel=1e-7)
    assert found.high < found.low * (1 + 1e-6)


def test_a_life_that_begins_late():
    builder = Builder()
    begun, x = builder.boolean("begun"), builder.boolean("x")
    builder.event("begins", when=~begun, delay=laws.Fixed(2), then={begun: True})
    builder.event("fails", when=begun & ~x, delay=laws.Weibull(shape=2, scale=1e9), then={x: True})
    assert_solves(answer(builder, PointUnavailability(5, down=x)), 9e-18)
    assert_solves(answer(builder, Unreliability(5, down=x)), 9e-18)


def renewing(life, repair):
    builder = Builder()
    parts = [builder.boolean(name) for name in "ab"]
    for x in parts:
        builder.event("fails", when=~x, delay=life, then={x: True})
        builder.event("repair", when=x, delay=repair, then={x: False})
    return builder, *parts


def test_alternating_renewal_goes_by_the_means():
    builder, a, b = renewing(laws.Weibull(shape=3, mean=999), laws.Fixed(1))
    assert_solves(answer(builder, Unavailability(down=a & b)), 1e-6)
    assert_solves(answer(builder, FailureFrequency(down=a & b)), 2e-6)
    series = answer(builder, MTTF(down=a | b))
    assert series.value == pytest.approx(999 / 2 ** (1 / 3), rel=1e-10)


def test_cycles_of_fixed_delays_stay_in_step():
    builder, a, b = renewing(laws.Fixed(9), laws.Fixed(1))
    assert_solves(answer(builder, Unavailability(down=a & b)), 0.1)


def test_other_clocks_are_declined():
    builder, a, b = renewing(laws.Weibull(shape=3, mean=9), laws.Fixed(1))
    cases = [(builder.build(), m) for m in (PointUnavailability(5, down=a), MTTF(down=a & b))]
    builder.event("shock", when=~a, rate=0.1, then={a: True})
    builder.event("renewal", delay=laws.Fixed(4), then={b: False})
    cases += [(builder.build(), Unavailability(down=x)) for x in (a, b)]
    for model, measure in cases:
        assert not is_modular(model, resolve(model, measure))
        with pytest.raises(UnsupportedError):
            solve(model, resolve(model, measure))

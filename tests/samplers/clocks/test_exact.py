"""Every method for clocks against values from outside the simulator."""

import functools

import numpy as np
import pytest

import jaxrare as rare
from experiments import clock_cases
from jaxrare.limits import Limits
from tests.support import assert_matches

ERLANG = [(1.0, [3.0] * 3)]
MIXED = [(0.2, [5e-6]), (0.8, [1e-6])]


@functools.cache
def case(name):
    builders = {
        "fixed repair at 1e-08": lambda: clock_cases.fixed_pair(1e-8, 100.0),
        "fixed repair at 0.01": lambda: clock_cases.fixed_pair(1e-2, 300.0),
        "no repair, shape 0.7 at 1e-05": lambda: clock_cases.no_repair(0.7, 1e-5),
        "no repair, shape 3 at 1e-05": lambda: clock_cases.no_repair(3, 1e-5),
        "inspected at 1e-08": lambda: clock_cases.inspected(1e-8),
        "inspected at 0.03": lambda: clock_cases.inspected(0.03),
        "cold standby at 1e+06": lambda: clock_cases.cold_standby(1e6),
        "mixed repair": lambda: clock_cases.phase_type(
            "mixed repair", [(1.0, [1e-8])], [(0.9, [2.0]), (0.1, [0.2])], [rare.MTTF()], count=2
        ),
        "mixed lives": lambda: clock_cases.phase_type("mixed lives", MIXED, ERLANG, [rare.MTTF()]),
        "Erlang repair": lambda: clock_cases.phase_type(
            "Erlang repair", [(1.0, [1e-8])], ERLANG, [rare.MTTF()], count=2
        ),
        "Weibull 0.7, fixed": lambda: [
            clock_cases.alternating(
                "Weibull 0.7, fixed",
                rare.Weibull(shape=0.7, mean=1e4),
                clock_cases.Law("fixed", {"mean": 1}),
            )
        ],
    }
    return next(c for c in builders[name.rpartition(", ")[0]]() if c.name == name)


def estimate(name, method, paths, **options):
    _, model, measure, exact = case(name)
    budget = {"paths": paths, "rel_error": 0.03, "max_seconds": 600}
    return rare.estimate(model, measure, method=method, options=options, **budget), exact


@pytest.mark.parametrize(
    ("name", "paths"),
    [
        ("fixed repair at 1e-08, unreliability", 4096),
        ("fixed repair at 1e-08, mttf", 4096),
        ("fixed repair at 1e-08, unavailability", 4096),
        ("fixed repair at 0.01, unreliability", 8192),
        ("no repair, shape 0.7 at 1e-05, unreliability", 8192),
        ("no repair, shape 3 at 1e-05, interval_unavailability", 8192),
        ("inspected at 1e-08, unreliability", 4096),
        ("inspected at 1e-08, interval_unavailability", 8192),
        ("inspected at 1e-08, mttf", 4096),
        ("inspected at 0.03, unavailability", 16384),
        ("mixed lives, mttf", 5120),
        ("cold standby at 1e+06, mttf", 8192),
        ("cold standby at 1e+06, unavailability", 8192),
        ("Weibull 0.7, fixed, unavailability", 4096),
    ],
)
def test_learned(name, paths, monkeypatch):
    monkeypatch.setattr(Limits, "plain_cost", 0)  # steer even where failures are common
    result, exact = estimate(name, "learned", paths)
    assert result.status == "converged", result
    assert_matches(result, exact)


@pytest.mark.parametrize(
    ("method", "name", "paths"),
    [
        ("tuned-bias", "fixed repair at 1e-08, unreliability", 16384),
        ("tuned-rates", "fixed repair at 1e-08, mttf", 65536),
        ("crude", "inspected at 0.03, mttf", 2**18),
        ("exponential-transform", "fixed repair at 1e-08, unreliability", 2**17),
        ("thinning", "Erlang repair, mttf", 5 * 2**16),
        ("thinning", "mixed repair, mttf", 2**19),
        ("exponential-transform", "mixed repair, mttf", 2**20),
    ],
)
def test_other_methods(method, name, paths):
    result, exact = estimate(name, method, paths, **({"steps": 12} if "tuned" in method else {}))
    assert result.status == "converged", result
    assert_matches(result, exact, precision=0.005)


def test_the_relative_variance_stays_bounded_as_failures_get_rarer():
    life, repair = functools.partial(rare.Weibull, shape=1.5), rare.Fixed(1)
    results = [
        rare.estimate(
            clock_cases.units(4, 3, life(scale=scale), repair), rare.Unreliability(300), paths=4096
        )
        for scale in (1e4, 1e8)
    ]
    assert results[1].value / results[0].value == pytest.approx(1e-18, rel=0.05, abs=0)
    assert max(result.relative_variance for result in results) < 0.5


class Worn(rare.Proposal):
    odds: np.ndarray

    def log_probabilities(self, context):
        return context.is_failure * (self.odds + 0.1 * context.clocks / (1 + context.clocks.max()))


def test_a_users_proposal_reads_the_clocks_and_is_tuned():
    name = "fixed repair at 1e-08, unreliability"
    _, model, measure, exact = case(name)
    tuned = rare.tune(model, measure, Worn(np.array(-2.0)), steps=12, max_seconds=600)
    assert tuned.history[-1].relative_variance < tuned.history[0].relative_variance / 1.5
    assert isinstance(tuned.proposal, Worn)
    assert_matches(estimate(name, tuned.proposal, 2**18)[0], exact, precision=0.005)

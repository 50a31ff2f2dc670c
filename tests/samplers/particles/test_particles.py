"""Particles against exact values, for every measure and every kind of step."""

import math

import numpy as np
import pytest

import jaxrare as rare
from experiments.dependent_models import random_model
from jaxrare.model import expr
from jaxrare.samplers.job import new_job
from jaxrare.samplers.particles import importance
from jaxrare.samplers.particles.importance import Independent
from jaxrare.samplers.particles.selection import Cells, Selection
from jaxrare.samplers.particles.time_free import TimeFree
from jaxrare.structure.work import Meter
from tests.studies.plants import wearing
from tests.support import assert_matches

MEASURES = [
    *(rare.Gamma(), rare.MTTF(), rare.Unavailability(), rare.FailureFrequency()),
    *(rare.Unreliability(100), rare.IntervalUnavailability(100), rare.PointUnavailability(3)),
]


def particles(model, measure):
    result = rare.estimate(model, measure, method="particles", rel_error=0.007, max_seconds=200)
    assert result.status == "converged", result
    return result


@pytest.mark.parametrize("measure", MEASURES, ids=lambda measure: measure.name)
def test_dependent_parts_match_the_solver(measure):
    model = random_model(3, types=4, rarity=0.01, structure=3)
    assert_matches(particles(model, measure), rare.solve(model, measure).value)


def test_each_phase_has_particles_of_its_own():
    assert_matches(particles(wearing(), rare.MTTF()), rare.solve(wearing(), rare.MTTF()).value)


def crewed(*, clocks):
    """With shared effort, the long run depends on the means alone."""
    plant = rare.Builder()
    units = [plant.boolean(f"x{n}") for n in range(3)]
    effort = 1 / expr.apply("max", expr.add(*units), 1)
    for n, x in enumerate(units):
        life, repair = 1000 * (n + 1), 2.0 + n
        fail = {"delay": rare.Weibull(shape=2, mean=life)} if clocks else {"rate": 1 / life}
        mend = {"delay": rare.Lognormal(mean=repair, cv=1), "rate": effort}
        plant.event("fail", when=~x, then={x: True}, **fail)
        plant.event(
            "mend", when=x, then={x: False}, **(mend if clocks else {"rate": effort / repair})
        )
    return plant.build(down=rare.at_least(2, units))


@pytest.mark.parametrize("measure", MEASURES[2:4], ids=lambda measure: measure.name)
def test_ageing_parts_behind_a_crew(measure):
    exact = rare.solve(crewed(clocks=False), measure).value
    assert_matches(particles(crewed(clocks=True), measure), exact)


@pytest.mark.parametrize(
    ("periods", "exact"), [((90, 91), 0.25 + 1 / (12 * 90 * 91)), ((90, 90), 1 / 3)]
)
def test_the_offsets_of_proof_tests_drift_unless_their_periods_are_one(periods, exact):
    plant = rare.Builder()
    units = [plant.boolean(f"x{n}") for n in range(2)]
    for x, period in zip(units, periods, strict=True):
        plant.event("fail", when=~x, rate=1e-8, then={x: True})
        plant.event("test", delay=rare.Fixed(period), then={x: False})
    found = particles(plant.build(down=rare.all_of(units)), rare.Unavailability())
    assert_matches(found, exact * 1e-16 * math.prod(periods))


def test_a_mean_life_counts_the_walks_that_end_in_the_warm_up():
    plant = rare.Builder()
    young, broken, lost = (
        plant.boolean("young", start=True),
        *map(plant.boolean, ("broken", "lost")),
    )
    plant.event("matures", when=young, rate=0.9, then={young: False})
    plant.event("dies young", when=young, rate=0.1, then={lost: True, young: False})
    plant.event("breaks", when=~broken, delay=rare.Weibull(shape=1.5, mean=1), then={broken: True})
    plant.event("is mended", when=broken, rate=9, then={broken: False})
    plant.event("is lost", when=broken, rate=1e-5, then={lost: True})
    assert_matches(particles(plant.build(down=lost), rare.MTTF()), 0.9 * 1e6)


def test_a_horizon_of_many_windows():
    plant = rare.Builder()
    reset, lost = plant.boolean("reset"), plant.boolean("lost")
    plant.event("reset", when=~reset, then={reset: True})
    plant.event("boot", when=reset, delay=rare.Fixed(0.01), then={reset: False})
    plant.event("lose", when=~lost & reset, rate=1e-6, then={lost: True})
    # By time t the system has spent about (t - 0.005 / 1.01) / 101 booting.
    found = particles(plant.build(down=lost), rare.Unreliability(40))
    assert_matches(found, 1e-6 * (40 - 0.005 / 1.01) / 101)


def test_the_slopes_of_the_diagram_give_the_guess_after_each_event():
    model = random_model(5, types=5, rarity=0.01, structure=5)
    step = TimeFree(new_job(model, rare.Gamma()).setting(), Meter())
    assert isinstance(step.importance, Independent)
    state = np.minimum(step.chain.start + 1, step.chain.high)[:, None]
    events = np.flatnonzero(step.chain.rates(state)[:, 0])

    ahead = step.importance.ahead(state, step.moves.written(state))[events, 0]

    after = step.importance.values(step.chain.successors(state.repeat(len(events), 1), events))
    assert (ahead > 0).sum() > 5
    assert ahead[ahead > 0] == pytest.approx(after[ahead > 0], rel=1e-9)


def test_pruning_leaves_the_rarer_cut_sets_their_share(monkeypatch):
    monkeypatch.setattr(importance, "_MANY_PRODUCTS", 0)
    plant = rare.Builder()
    units = [plant.boolean(f"x{n}") for n in range(6)]
    for x, rate in zip(units, [1e-3, 1e-3, 1e-3, 1e-6, 1e-9, 1e-9], strict=True):
        plant.event("fail", when=~x, rate=rate, then={x: True})
        plant.event("mend", when=x, then={x: False})
    down = (units[0] & units[1]) | (units[2] & units[3]) | (units[4] & units[5])
    step = TimeFree(new_job(plant.build(down=down), rare.Gamma()).setting(), Meter())
    states = np.eye(6, dtype=np.int32)

    step.adapt(states[:, [0]] * 0)

    worth = step.importance.values(states) / step.importance.values(states[:, [0]] * 0)
    assert worth[3] > 100  # a thousandth of the answer
    assert worth[4] == pytest.approx(1)


def test_thinning_keeps_every_mean_and_the_total_of_each_cell():
    selection = Selection(Cells.unknown(), 1, 1, 20_000, np.random.default_rng(0))
    count, cell = np.array([0.3, 0.5, 0.9, 0.1, 0.2]), np.array([1, 1, 1, 2, 3])
    owner = np.repeat(np.arange(20_000), 5)

    copies, expected = selection.copies(owner, np.tile(cell, 20_000), np.tile(count, 20_000))

    assert (copies.reshape(-1, 5)[:, :3].sum(axis=1) == 2).all()
    assert (copies / expected).reshape(-1, 5).mean(axis=0) == pytest.approx(np.ones(5), abs=0.05)

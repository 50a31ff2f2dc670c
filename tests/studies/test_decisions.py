"""`verify`, `diff`, `choose`, and `meet_target` on any constant."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.studies import difference
from jaxrare.studies.choice.search import Search
from jaxrare.studies.series import Series
from tests.report import models
from tests.studies.test_uncertainty import ANSWER, parallel

DOWN = rare.Unavailability()


def station(**constants):
    system = rare.System()
    system.part("pump", count=2, needed=1, mttf=1e3, mttr=10)
    system.part("valve", mttf=1e5, mttr=5)
    return system.build(constants=constants)


def exact(count=2, mttr=10, valve=1e5):
    return 1 - (1 - (mttr / (1e3 + mttr)) ** count) * valve / (valve + 5)


def test_a_requirement_is_on_the_mean_unless_it_names_a_chance():
    mean, top = ANSWER.mean(), ANSWER.ppf(0.9)
    limits = [
        (1.2 * mean, None),
        (0.8 * mean, None),
        (mean, None),
        (top, "85%"),
        (top, 0.95),
        (top, 0.9),
    ]
    needs = [rare.Requirement(DOWN, at_most=limit, chance=chance) for limit, chance in limits]
    found = rare.verify(parallel(), needs)
    assert [check.verdict for check in found.checks] == ["met", "not_met", "undecided"] * 2
    assert found.verdict == "not_met"


def test_a_ratio_of_two_simulations_has_the_errors_of_both():
    values = np.random.default_rng(0).normal([1, 3], [0.05, 0.15], (2000, 2))
    held = 0
    for pair in values:
        ends = [(v - 1.96 * s, v + 1.96 * s) for v, s in zip(pair, (0.05, 0.15), strict=True)]
        old, new = (models.result(value=v, interval=e) for v, e in zip(pair, ends, strict=True))
        low, high = difference.ratio(old, new).interval
        held += low < 3 < high
    assert 0.935 < held / 2000 < 0.965
    doubtful = models.result(status=rare.Status.HEAVY_TAIL)
    assert difference.ratio(models.result(), doubtful).interval is None


def test_diff_names_the_cause_that_moved():
    found = rare.diff(station(), station(**{"pump.mttr": 5}), rare.Availability())
    assert found.ratio.value == pytest.approx(exact(mttr=5) / exact(), rel=1e-9)
    (move,) = found.moved
    assert move.name == "pump"
    assert move.new - move.old == pytest.approx(exact(mttr=5) / exact() - 1, rel=1e-6)


def test_diff_draws_the_causes_of_simulated_designs():
    designs = station(), station(**{"pump.mttr": 5})
    (move,) = rare.diff(*designs, rare.Availability(), method="particles").moved
    low, high = move.interval
    assert move.name == "pump"
    assert low < exact(mttr=5) / exact() - 1 < high < low + 0.08


def test_diff_draws_both_designs_alike():
    old = parallel()
    slightly = rare.diff(old, old.with_parameters({"a.repair_rate": 1.01}), DOWN, causes=False)
    assert slightly.better.value == 1
    assert slightly.ratios[0.05].value == pytest.approx(1 / 1.01)
    assert rare.diff(old, old, DOWN, causes=False, draws=50).better.value == 0
    known = rare.diff(old, old.with_parameters({"a.failure_rate": 2e-9}), DOWN, causes=False)
    low, high = known.better.interval
    assert low < stats.lognorm(math.log(4) / 1.64485).sf(2) < high < low + 0.06


def random_losses(rng, sets, harms):
    """A sum of causes, of which each option shrinks one or two."""
    effects = np.zeros((12, 6))
    for row in effects:
        row[rng.choice(6, rng.integers(1, 3))] = -rng.exponential(1.5)
    effects[:harms, :] += rng.normal(0, 0.7, (harms, 6))
    bits = sets[:, None] >> np.arange(12) & 1
    return np.log(np.exp(bits @ effects + rng.normal(0, 1.5, 6)).sum(axis=1))


@pytest.mark.parametrize(("seed", "harms"), [(0, 0), (1, 0), (2, 2)])
def test_the_search_finds_the_frontier_of_all_4096_sets(seed, harms):
    rng, sets = np.random.default_rng(seed), np.arange(4096)
    costs = (sets[:, None] >> np.arange(12) & 1) @ rng.integers(1, 40, 12)
    losses, search = random_losses(rng, sets, harms), Search(sets, costs, False)
    while (number := search.next()) is not None:
        search.add(number, losses[search.sets[number]], 0)
    order = np.lexsort((losses, costs))
    best = order[np.append(True, np.diff(np.minimum.accumulate(losses[order])) < -1e-9)]
    assert losses[search.sets[search.frontier()]].tolist() == losses[best].tolist()
    assert search.tried.sum() < 500 * (1 + 2 * harms)


OPTIONS = [
    rare.Option("third pump", 7, {"pump.count": 3}),
    rare.Option("fourth pump", 13, {"pump.count": 4}),
    rare.Option("on call", 2, {"pump.mttr": "5 h"}),
    rare.Option("better valve", 4, {"valve.mttf": 1e6}),
]


def test_choose_gives_the_frontier_the_best_and_the_cheapest():
    every = itertools.product([(2, 0), (3, 7), (4, 13)], [(10, 0), (5, 2)], [(1e5, 0), (1e6, 4)])
    table = sorted((sum(c for _, c in row), exact(*(v for v, _ in row))) for row in every)
    frontier = [row for k, row in enumerate(table) if all(row[1] < v for _, v in table[:k])]
    needs = [rare.Requirement(rare.Availability(), at_least="4 nines")]
    found = rare.choose(station(), among=OPTIONS, requirements=needs, budget=12)
    assert [(s.cost, s.result.complement.value) for s in found.frontier] == [
        (cost, pytest.approx(value, rel=1e-8)) for cost, value in frontier
    ]
    assert (found.best.options, found.cheapest.options) == (
        ("third pump", "better valve"),
        ("on call",),
    )
    assert (found.sets, found.complete) == (12, True)


def test_the_cheapest_set_for_several_requirements_may_be_off_the_frontier():
    needs = [rare.Requirement(DOWN, at_most=1e-3), rare.Requirement(rare.MTTF(), at_least=9e4)]
    found = rare.choose(station(), among=OPTIONS[::2], requirements=needs[::-1])
    assert found.cheapest.options == ("third pump",)
    spare = rare.Option("spare", 1, {"pump.count": 3, "valve.mttr": 15})
    found = rare.choose(station(), among=[spare, OPTIONS[2]], requirements=needs)
    assert (found.cheapest.options, found.verification.verdict) == (("spare",), "met")
    assert ("spare",) not in [each.options for each in found.frontier]


def test_simulated_winners_are_confirmed_on_fresh_paths():
    seeds, estimate = [], Series.answer

    def answer(self, job):
        seeds.append(job.seed)
        return estimate(self, job)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Series, "answer", answer)
        among = [rare.Option("quick", 1, {"mu": 2})]
        found = rare.choose(models.triple(), DOWN, among=among, method="learned")
    assert len(set(seeds)) == 4
    assert [each.result.seed for each in found.frontier] == seeds[2:]
    assert found.frontier[1].result.value == pytest.approx(models.unavailability(1e-3, 2), rel=0.01)


def test_meet_target_takes_a_mean_time_and_a_count():
    def cost(values):
        return 30 * values["pump.count"] + 100 / values["pump.mttr"]

    bounds = {"pump.mttr": (0.5, 100), "pump.count": (2, 3)}
    found = rare.meet_target(
        station(), rare.Availability(), target=1 - 5.1e-5, cost=cost, bounds=bounds
    )
    chance = (1 - (1 - 5.1e-5) * (1e5 + 5) / 1e5) ** (1 / 3)
    assert found.met
    assert found.parameters == {
        "pump.count": 3,
        "pump.mttr": pytest.approx(1e3 * chance / (1 - chance), rel=0.01),
    }
    counted = rare.meet_target(
        station(),
        DOWN,
        target=5.1e-5,
        cost=lambda v: v["pump.count"],
        bounds={"pump.count": (1, 9)},
    )
    assert counted.parameters == {"pump.count": 3}

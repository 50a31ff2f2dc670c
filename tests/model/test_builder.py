"""Chances and priorities in the Builder, and EDF's smallest benchmark through them."""

import pytest

import jaxrare as rare
from experiments import bdmp


def test_a_chance_splits_an_event():
    unit = rare.Builder()
    tripped, broken = unit.boolean("tripped"), unit.boolean("broken")
    unit.event(
        "trips",
        when=~tripped,
        rate=2.0,
        chance=unit.parameter("p", 0.1),
        then={broken: True},
        otherwise={tripped: True},
    )
    unit.event("reset", when=tripped, rate=0.5, then={tripped: False})
    mttf = rare.solve(unit.build(down=broken), rare.MTTF()).value
    assert mttf == pytest.approx(10 / 2 + 9 / 0.5, rel=1e-9)


@pytest.mark.parametrize(("priority", "chance"), [(1, 1), (0, 0.25), (-1, 0)])
def test_the_immediate_event_of_higher_priority_goes_first(priority, chance):
    race = rare.Builder()
    won = race.integer("won", high=2)
    race.event("a", when=won == 0, immediate=True, priority=priority, then={won: 1})
    race.event("b", when=won == 0, immediate=True, rate=3, then={won: 2})
    found = rare.solve(race.build(down=won == 1), rare.Unreliability(1)).value
    assert found == pytest.approx(chance, abs=1e-12)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"chance": 0.5}, "both chance and otherwise"),
        ({"chance": 1.5, "otherwise": {}}, "from 0 to 1"),
        ({"chance": 0.5, "otherwise": {}, "delay": rare.Fixed(1)}, "no delay"),
        ({"priority": 1}, "immediate"),
    ],
)
def test_what_cannot_act_is_refused(keys, words):
    with pytest.raises(rare.InvalidInputError, match=words):
        rare.Builder().event("e", then={}, **keys)


@pytest.mark.skipif(not bdmp.FOLDER.is_dir(), reason="../shared/public/bdmp is absent")
def test_seps_has_its_published_unreliability():
    found = rare.estimate(bdmp.seps(), rare.Unreliability(10_000))
    assert found.value == pytest.approx(2.200559e-3, rel=2e-6)

import dataclasses

import pytest

from jaxrare.errors import InvalidInputError, Place
from jaxrare.formats import load
from jaxrare.model import expr
from jaxrare.model.builder import Builder
from jaxrare.model.chain import Chain
from jaxrare.model.laws import Fixed
from jaxrare.model.model import Requirement
from jaxrare.structure import safety
from jaxrare.structure.safety import check_model
from jaxrare.structure.state_space import explore
from tests.structure.random_models import random_model
from tests.support import EXAMPLES, REFERENCE


def is_faulty(check):
    try:
        check()
    except InvalidInputError:
        return True
    return False


@pytest.mark.parametrize("listing", [True, False])
def test_random_models_are_refused_exactly_if_a_fault_is_reachable(listing, monkeypatch):
    if not listing:  # as for a large model
        monkeypatch.setattr(safety, "_FEW_STATES", 0)
        monkeypatch.setattr(safety, "_LISTING", 0)
    faulty = 0
    for seed in range(200):
        model = random_model(seed, valid=False)
        if is_faulty(lambda model=model: explore(Chain(model))):
            faulty += 1
            assert is_faulty(lambda model=model: check_model(model)), seed
        else:
            assert check_model(model) == (), seed
    assert 40 < faulty < 160


def plant():
    """Forty kinds of unit that share their repairer, so that no part is a chain by itself."""
    builder = Builder()
    units = [builder.integer(f"x{k}", high=5) for k in range(40)]
    for x in units:
        builder.event("fail", when=x < 5, rate=1e-9 / (1 + sum(units)), then={x: x + 1})
        builder.event("repair", when=x > 0, rate=1 / sum(units), then={x: x - 1})
    return builder, units


def test_a_negative_rate_twenty_rare_jumps_away():
    builder, units = plant()
    load = sum(units[10:15])
    builder.event("crew", when=units[0] > 0, rate=19.5 - load, then={units[0]: 0})
    with pytest.raises(InvalidInputError, match=r"rate of 'crew' is negative") as caught:
        check_model(builder.build())
    assert "19.5 - load" in caught.value.place.text


def test_an_infinite_rate_in_one_corner():
    builder, units = plant()
    builder.event("rush", when=units[7] == 5, rate=1 / (4 - units[30]) ** 2, then={units[7]: 0})
    with pytest.raises(InvalidInputError, match="rate of 'rush' is not finite"):
        check_model(builder.build())


def test_a_counter_that_overflows_after_a_cause_its_guard_does_not_mention():
    builder, units = plant()
    alarm, count = builder.boolean("alarm"), builder.integer("count", high=3000)
    builder.event("trip", when=units[20] == 5, then={alarm: True})
    builder.event("log", when=alarm, then={count: count + 1})
    with pytest.raises(InvalidInputError, match="sets 'count' to 3001"):
        check_model(builder.build())


def test_a_broken_requirement():
    builder, units = plant()
    rule = Requirement(units[3] + units[4] != 9, "the chances do not sum to 1", Place("m", 7))
    with pytest.raises(InvalidInputError, match="line 7: the chances do not sum to 1"):
        check_model(dataclasses.replace(builder.build(), requirements=(rule,)))


def test_an_update_kept_in_range_by_an_invariant_is_proved():
    builder, units = plant()
    busy, idle = builder.integer("busy", high=3), builder.integer("idle", high=3, start=3)
    builder.event("call", when=(idle > 0) & (units[0] > 1), then={busy: busy + 1, idle: idle - 1})
    builder.event("done", when=busy > 0, then={busy: busy - 1, idle: idle + 1})
    assert check_model(builder.build()) == ()


def test_what_cannot_be_settled_is_returned():
    model = load(EXAMPLES / "dds_group_fcfs.prism", constants={"lam": 1e-4, "mu": 1})
    [repair] = check_model(model)
    assert repair.rate is expr.param("mu")


def test_a_path_that_clocks_forbid_is_not_reported():
    builder = Builder()
    x = builder.integer("x", high=1)
    builder.event("sooner", when=x == 0, delay=Fixed(1.0), then={x: 1})
    builder.event("later", when=x == 0, delay=Fixed(2.0), then={x: x + 2})
    assert [event.name for event in check_model(builder.build())] == ["later"]


def test_guards_alone_clear_a_model_of_two_hundred_types(monkeypatch):
    monkeypatch.delattr(safety, "Chain")
    assert check_model(load(EXAMPLES / "scale200.prism")) == ()


def test_the_error_names_the_line():
    with pytest.raises(InvalidInputError, match=r"line 4.* sets 'failed' to 4"):
        check_model(load(REFERENCE / "traps" / "update_out_of_range.prism"))


@pytest.mark.parametrize("immediate", [False, True])
def test_a_fault_in_one_of_several_like_parts_is_found(immediate):
    fleet = Builder()
    for copy, limit in enumerate([3, 3, 4]):
        lost, seen = (fleet.integer(f"{name}{copy}", high=n) for name, n in (("x", 4), ("y", 3)))
        fleet.event("fails", when=lost < limit, rate=1, then={lost: lost + 1})
        fleet.event("seen", when=seen < lost, immediate=immediate, then={seen: seen + 1})
    with pytest.raises(InvalidInputError, match="y2"):
        check_model(fleet.build(down=lost > 2))

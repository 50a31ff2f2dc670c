import json
import math

import pytest

import jaxrare as rare
from jaxrare.results.findings import Explanation
from jaxrare.samplers.job import new_job
from jaxrare.studies.causes import removal
from jaxrare.studies.causes.explanation import explain
from tests.report import models
from tests.studies.plants import groups, wearing
from tests.support import EXAMPLES


def assert_share(found, exact, precision=0.004):
    assert found.standard_error < precision * exact, (exact, found)
    assert abs(found.share - exact) < 4 * found.standard_error, (exact, found)


def test_the_shares_of_competing_modes_match_each_group_solved_alone():
    model = rare.load(EXAMPLES / "competing_modes.prism")
    modes = [f"x{n + 1}>={k}" for n, k in enumerate([1, 2, 3, 5, 8, 12, *[10] * 6])]
    rates = {mode: 1 / rare.solve(model, rare.MTTF(down=mode)).value for mode in modes}

    found = explain(model, rare.MTTF(), rel_error=0.0015)

    assert sorted(mode.name for mode in found.modes) == sorted(modes)
    for mode in found.modes:
        exact = rates[mode.name] / sum(rates.values())
        assert_share(mode, exact, 0.004 if exact > 0.1 else 0.006)
    assert found.sequences[0].events == ("m_x6: x6+1",) * 12
    assert found.components[0].name == "x6"
    assert math.fsum(found.weights) == pytest.approx(len(found.weights), abs=0, rel=1e-9)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["modes"][0]["name"] == "x6>=12"
    assert "x6>=12" in str(found)


def test_cut_sets_and_orders_within_one_mode():
    plant, rates = rare.Builder(), {"a": 1e-4, "b": 2e-4, "c": 3e-4}
    repairs = {"a": 1.0, "b": 4.0, "c": 2.0}
    units = {name: plant.boolean(name) for name in rates}
    for name, x in units.items():
        plant.event(f"{name} fails", when=~x, rate=rates[name], then={x: True})
        plant.event(f"{name} is repaired", when=x, rate=repairs[name], then={x: False})
        plant.label(name.upper(), x)
    ratio = {name: rates[name] / repairs[name] for name in rates}
    pairs = {(i, j): ratio[i] * ratio[j] for i, j in ("ab", "ac", "bc")}
    total = sum(pairs.values())

    found = explain(
        plant.build(down=rare.at_least(2, units.values())), rare.Unavailability(), rel_error=0.001
    )

    modes, components = ({s.name: s for s in part} for part in (found.modes, found.components))
    sequences = {s.events: s for s in found.sequences}
    for (i, j), weight in pairs.items():
        assert_share(modes[f"{i.upper()} & {j.upper()}"], weight / total)
        first = repairs[j] / (repairs[i] + repairs[j])  # the older of two failures is the slower
        assert_share(sequences[f"{i} fails", f"{j} fails"], first * weight / total, 0.014)
    assert_share(components["c"], 1 - pairs["a", "b"] / total)


def test_a_phase_that_down_does_not_mention_is_a_component():
    model = wearing()
    exact = rare.solve(model, rare.Property('P=? [!"down" U "down" & worn]')).value

    found = explain(model, rare.MTTF(), rel_error=0.003)

    assert_share(next(s for s in found.components if s.name == "worn"), exact)
    assert found.sequences[0].name == "in the state with worn=true: fail → fail"


def test_a_proved_answer_has_no_rankings_and_says_why():
    found = explain(groups((2, 0.0, 1)), rare.Unavailability())

    assert (found.result.value, found.modes) == (0, ())
    assert "no path was drawn" in str(found)


def _hall(**constants):
    system = rare.System()
    system.part("grid", mttf=4e3, mttr=2)
    system.part("diesel", dormant_when="not grid", fail_to_start=0.02, mttf=1e3, mttr=20)
    system.part("switch", mttf=1e6, mttr=1)
    system.group("supply", down="switch or (grid and diesel)", ride_through=0.5)
    return system.build(down="supply", constants=constants)


@pytest.mark.parametrize("measure", [rare.Unavailability(), rare.FailureFrequency()])
def test_where_paths_rank_nothing_each_part_is_solved_away(monkeypatch, measure):
    nothing = Explanation(result=models.result(interval=None))
    monkeypatch.setattr("jaxrare.studies.causes.analysis.answer", lambda *given: nothing)
    found = rare.explain(_hall(), measure)
    sound = {
        "grid": {"grid.mttf": 1e30},
        "switch": {"switch.mttf": 1e30},
        "diesel": {"diesel.mttf": 1e30, "diesel.fail_to_start": 1e-30},
    }
    left = {n: rare.solve(_hall(**given), measure).value for n, given in sound.items()}
    exact = {name: 1 - value / found.result.value for name, value in left.items()}
    assert {one.name: one.share for one in found.parts} == pytest.approx(exact, rel=1e-6)


def test_a_module_with_several_ways_down_is_not_shown_in_one_of_them():
    system = rare.System()
    for name, life in (("a", 1e3), ("b", 1e3), ("c", 1e9), ("d", 1e12)):
        system.part(name, mttf=life, mttr=1)
    model = system.build(down="(a and c) or (a and b) or d")
    found = rare.explain(model, rare.Unreliability(100), rel_error=0.1, method="particles")
    assert [cut.failures for cut in found.cut_sets] == [("down in a, b, c",), ("d",)]


def test_a_part_takes_its_effects_with_it_and_an_outside_cause_stays():
    def plant(**constants):
        system = rare.System()
        system.part("power", mttf=1e5, mttr=2, affects=[{"parts": "disk"}])
        system.part("disk", mttf=1e4, mttr=3)
        system.part("fan", mttf=1e6, mttr=1)
        system.cause("flood", rate=1e-6, affects=[{"parts": ["disk", "fan"]}])
        return system.build(down="disk or fan", constants=constants)

    measure = rare.Unavailability()
    job, whole = new_job(plant(), measure), rare.solve(plant(), measure)
    found = {
        s.name: s.share for s in removal.shares(job, measure, whole, removal.parts_of(plant()))
    }
    without = rare.solve(plant(**{"power.mttf": 1e30}), measure).value
    assert found["power"] == pytest.approx(1 - without / whole.value, rel=1e-6)
    assert 1 - found["disk"] == pytest.approx(2e-6 / whole.value, rel=1e-4)

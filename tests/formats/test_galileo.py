"""Fault trees against published values and closed forms."""

import math
import re

import pytest

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.formats import load
from jaxrare.model import expr
from jaxrare.model.measures import MEASURES, MTTF, Unreliability
from tests.formats.chains import answer, close
from tests.formats.trees import check_row, down_at, mttf, rows, tree, unavailability, unreliability
from tests.support import EXAMPLES, PUBLIC, REFERENCE, ROOT, needs_public

# Too many states to solve in a test.
LARGE = ("cabinets.3-2-true", "hecs.false-3-2")


def lost(rate, time=1.0):
    return -math.expm1(-rate * time)


ROWS = rows(REFERENCE / "traps" / "expected.json", ".dft") + rows(PUBLIC / "values.json", ".dft")


@pytest.mark.parametrize("row", [row for row in ROWS if not row.id.startswith(LARGE)])
def test_reference_rows(row):
    assert check_row(row) == ("value" in row)


@needs_public
def test_published_trees_need_no_dialect_and_no_immediate_event():
    models = [load(file) for file in (PUBLIC / "galileo").glob("*.dft")]
    assert len(models) >= 20
    assert not any(event.immediate for model in models for event in model.events)


def test_down_keeps_the_structure_of_the_gates():
    model = tree(
        "toplevel T; T or V P S; V 2of3 A B C; P pand A D; S csp E F;"
        + "".join(f"{name} lambda=1 dorm=0;" for name in "ABCDEF")
    )
    a, b, c, d, e, f, blocked = (expr.var(name) != 0 for name in [*"ABCDEF", "P.blocked"])

    assert model.labels["down"] is expr.at_least(2, [a, b, c]) | (a & d & ~blocked) | (e & f)
    assert len(model.variables) == 7
    assert set(model.labels) == {"down", *"TVPSABCDEF"}
    assert [event.place.line for event in model.events] == [1] * 6


def test_each_label_stays_right_after_the_top_has_failed():
    text = "toplevel T; T or A G; G and B C; A lambda=5; B lambda=1; C lambda=2;"
    assert unreliability(text, down="G") == close(lost(1) * lost(2))


def test_an_element_named_down_does_not_replace_the_top():
    text = "toplevel T; T and down B; down lambda=1; B lambda=2;"
    assert unreliability(text) == close(lost(1) * lost(2))
    assert "not the element 'down'" in tree(text).assumptions[0]


def test_a_variable_of_a_gate_does_not_clash_with_an_event():
    text = "toplevel T; T pand A T.blocked; A lambda=1; T.blocked lambda=1;"
    assert unreliability(text) == close(lost(1) ** 2 / 2)


@pytest.mark.parametrize(
    ("gate", "chance"),
    [("pand", 2 / 3), ("pand<=", 2 / 3), ("pand-excl", 1 / 3), ("por", 2 / 3), ("por<", 1 / 3)],
)
def test_children_that_fail_together(gate, chance):
    text = f"toplevel T; T {gate} L R; L or A C; R or B C; A lambda=1; B lambda=1; C lambda=1;"
    assert unreliability(text, 60, "storm") == close(chance)
    if gate in ("pand", "por"):
        with pytest.raises(InvalidInputError, match=f"Write {gate}-incl"):
            tree(text)
    else:
        assert unreliability(text, 60) == close(chance)


def test_dependents_fail_after_the_trigger_in_the_order_listed():
    text = "toplevel T; T pand A B; F fdep X {}; X lambda=1; A lambda=0; B lambda=0;"
    assert unreliability(text.format("A B"), file_order=True) == close(lost(1))
    assert unreliability(text.format("B A"), file_order=True) == 0
    assert "settles the races at 'T'" in tree(text.format("A B"), file_order=True).assumptions[0]


def test_dependencies_may_form_a_cycle():
    text = "toplevel T; T and A B C; F fdep A B; G fdep B C; H fdep C A;"
    assert mttf(text + "A lambda=1; B lambda=2; C lambda=3;") == close(1 / 6)


def test_a_gate_as_a_dependent():
    text = "toplevel G; G and A B; F fdep X G; A lambda=1; B lambda=1; X lambda=2;"
    assert unreliability(text) == close(1 - (1 - lost(1) ** 2) * (1 - lost(2)))


def test_a_dependency_under_an_and_is_left_out_and_said_to_be():
    text = "toplevel T; T and A F; F fdep X A; A lambda=1; X lambda=2;"
    assert mttf(text) == close(1 / 3)
    assert "left out of its parent's children: 'F'" in tree(text).assumptions[0]


@pytest.mark.parametrize("count", [3, 9])
def test_each_pdep_tosses_its_own_coin(count):
    names = [f"E{k}" for k in range(count)]
    text = f"toplevel T; T and {' '.join(names)}; X lambda=1;"
    text += "".join(f"{name} lambda=0; P{name} pdep=0.3 X {name};" for name in names)
    assert unreliability(text) == close(lost(1) * 0.3**count)
    assert any(event.immediate for event in tree(text).events) == (count > 3)


def test_one_pdep_tosses_one_coin_for_all_its_dependents():
    text = "toplevel T; T and A B; P pdep=0.3 X A B; X lambda=1; A lambda=0; B lambda=0;"
    assert unreliability(text) == close(0.3 * lost(1))


def test_prob_alone_is_a_start_state():
    text = "toplevel T; T and A B C; A prob=1e-9; B prob=1; C lambda=2;"
    assert unreliability(text) == close(1e-9 * lost(2))


def test_prob_with_lambda_is_drawn_once():
    assert unreliability("toplevel A; A lambda=2 prob=0.4;") == close(0.4 * lost(2))
    assert unavailability("toplevel A; A lambda=1 prob=0.4 repair=3;") == close(0.4 / 4)


def test_phases_and_restoration():
    assert mttf("toplevel A; A lambda=2 phases=3;") == close(1.5)
    # Three steps in a row must each get past a chance of 3/4 to start anew.
    assert mttf("toplevel A; A lambda=2 phases=3 res=0.75;", "dftcalc") == close((4 + 16 + 64) / 2)


def test_in_dftcalc_a_dependency_acts_once_and_starts_no_repair():
    text = "toplevel A; F fdep X A; X lambda=1 repair=9; A lambda=0 repair=2;"
    assert down_at(text, 1, "dftcalc") == close(lost(1))
    mortal = text.replace("lambda=0", "lambda=3")
    assert unavailability(mortal, dialect="dftcalc") == close(3 / 5)


def test_in_kepler_a_dependent_is_down_while_its_trigger_is():
    text = "toplevel A; F fdep X A; X fail~exponential(1) repair~exponential(3);"
    text += "A fail~exponential(1) repair~exponential(1);"
    assert unavailability(text) == close(1 - 0.75 * 0.5)


@pytest.mark.parametrize(
    "unit", ["ru", "ru_nd", "ru_f", "ru_p", "rbox prio", "rbox fcfs", "rbox rand"]
)
def test_one_repairer_for_three_equal_parts(unit):
    text = f"toplevel T; T and A B C; R {unit} A B C;"
    text += "".join(f"{name} lambda=0.1 repair=1;" for name in "ABC")
    assert unavailability(text) == close(0.006 / (1 + 0.3 + 0.06 + 0.006))


def test_priority_goes_by_prio_or_by_the_list():
    text = "toplevel A; R {}; A lambda=1 repair=1 prio=1;"
    text += "B lambda=1 repair=2 prio=3; C lambda=1 repair=3 prio=2;"
    last = unavailability(text.format("ru_p A B C"))
    text = re.sub(" prio=.", "", text)
    assert unavailability(text.format("rbox prio B C A")) == close(last)
    assert unavailability(text.format("rbox prio A B C")) < 0.99 * last


SPARE = "toplevel T; T wsp A B; A lambda=1; B lambda=1{};"
SEQ = "toplevel T; T or S X; S seq A B; A lambda=1; B lambda=1; X lambda=1;"


@pytest.mark.parametrize(("text", "storm", "dftcalc"), [(SPARE.format(""), 1.5, 2), (SEQ, 1, 0.75)])
def test_where_the_tools_differ_a_dialect_is_asked_for(text, storm, dftcalc):
    with pytest.raises(InvalidInputError, match="--dialect storm or --dialect dftcalc"):
        tree(text)
    assert mttf(text, "storm") == close(storm)
    assert mttf(text, "dftcalc") == close(dftcalc)


def test_a_seq_at_the_top_is_an_and_in_order():
    assert mttf("toplevel S; S seq A B; A lambda=1 phases=2; B lambda=1 phases=2;") == close(4)


def test_a_trigger_inside_a_spare_waits_in_storm_and_runs_in_dftcalc():
    text = "toplevel T; T or S X; S csp A B; F fdep B X; A lambda=1; B lambda=1 dorm=0; X lambda=0;"
    assert mttf(text, "storm") == close(2)
    assert mttf(text, "dftcalc") == close(1)


def test_a_given_dialect_is_followed_or_refused():
    restored = "toplevel A; A lambda=1 res=0.5 cov=0.9;"
    assert mttf(restored, "storm") == close(1)
    assert [s.split()[0] for s in tree(restored, "storm").assumptions] == ["cov=", "res="]
    with pytest.raises(UnsupportedError, match="no meaning for repair"):
        tree("toplevel A; A lambda=1 repair=1;", "storm")
    with pytest.raises(UnsupportedError, match="no meaning for pdep"):
        tree("toplevel A; P pdep=0.5 B A; A lambda=1; B lambda=1;", "dftcalc")
    with pytest.raises(InvalidInputError, match="unknown dialect 'fig'"):
        tree(restored, "fig")


def test_numbers_are_parameters_that_constants_override():
    text = "toplevel T; T wsp Pump Spare; Pump lambda=1; Spare lambda=0 dorm=0;"
    assert tree(text).parameters == {"Pump.lambda": 1}
    model = tree(text, **{"Pump.lambda": "1/4", "Spare.lambda": 0.5})
    assert answer(model, MTTF()) == close(6)
    assert answer(model.with_parameters({"Spare.dorm": 1}), MTTF()) == close(6 - 1 / 0.75)
    with pytest.raises(InvalidInputError, match=r"Did you mean 'Pump\.lambda'"):
        tree(text, **{"Pump.lamda": 1})
    with pytest.raises(InvalidInputError, match="lambda of 'Pump' must be"):
        tree(text, **{"Pump.lambda": -1})


def test_params_take_their_values_from_constants():
    text = "param x; param y; toplevel T; T or A B; A lambda=2*x^2; B lambda=(1-x)/4;"
    model = tree(text, x=0, y=1)
    assert model.unused == ("the parameter 'y'",)
    assert answer(model.with_parameters({"x": 0.5}), Unreliability(1)) == close(lost(0.625))
    with pytest.raises(InvalidInputError, match="--const x=VALUE"):
        tree(text)


def test_what_has_no_effect_is_listed():
    model = tree("toplevel A; A lambda=1 interval=1 prio=2; B lambda=1;", "dftcalc")
    assert [part.split()[0] for part in model.unused] == ["'B'", "interval=", "prio="]
    assert len(model.variables) == 1


def test_the_manual_shows_the_example_and_its_values():
    page = (ROOT / "docs" / "fault-trees.md").read_text()
    assert (EXAMPLES / "pumping_station.dft").read_text() in page
    table = re.findall(r"^\| `(--measure [^`]*)` \| (\S+) \|", page, re.MULTILINE)
    assert len(table) == 5
    for command, value in table:
        words = command.split()
        options = dict(zip(words[::2], words[1::2], strict=True))
        constants = dict([options["--const"].split("=")] if "--const" in options else [])
        time = [float(options["--time"])] if "--time" in options else []
        measure = MEASURES[options["--measure"]](*time, down=options.get("--down"))
        model = load("pumping_station.dft", constants=constants)
        assert answer(model, measure) == close(float(value), rel=5e-4)

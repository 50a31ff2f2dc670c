"""Delays that are not exponential, checked by the clocks and updates that they give."""

import numpy as np
import pytest

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model.arithmetic import evaluate_constants
from jaxrare.model.chain import Chain
from tests.formats.chains import close
from tests.formats.trees import mttf, tree


def evaluate(model, trees, state):
    column = np.array([[state.get(variable.name, 0)] for variable in model.variables])
    return Chain(model).program(list(trees), "real")(column)[:, 0].tolist()


def clocks(model, **state):
    """The speed of each clock, and whether it keeps its age, by the name of its event."""
    return [
        (event.name, *evaluate(model, [model.firing_rate(event), event.clock.keep], state))
        for event in model.events
        if event.clock
    ]


def after(model, name, **state):
    (event,) = (event for event in model.events if event.name == name)
    new = dict(zip(event.updates, evaluate(model, event.updates.values(), state), strict=True))
    return {key: value for key, value in {**state, **new}.items() if value}


@pytest.mark.parametrize(
    ("life", "law", "arguments"),
    [
        ("fail~dirac(5)", "fixed", {"delay": 5}),
        ("fail ~ uniform (1,\n 3.5e0)", "uniform", {"low": 1, "high": 3.5}),
        ("fail~weibull(2, 1/4)", "weibull", {"shape": 2, "scale": 0.25}),
        ("shape=2 rate=100", "weibull", {"shape": 2, "scale": 100}),
        ("EXT_failPDF=lognormal(-1,0.5)", "lognormal", {"mu": -1, "sigma": 0.5}),
        ("mean=3 stddev=0.5", "lognormal", {"mu": 3, "sigma": 0.5}),
        ("fail~gamma(2.5,4)", "gamma", {"shape": 2.5, "rate": 0.25}),
        ("fail~erlang(3,4)", "erlang", {"phases": 3, "rate": 4}),
        *(
            (life, "hyperexponential", {"p1": 0.25, "rate1": 1, "p2": 0.75, "rate2": 9})
            for life in ("fail~hyperexponential2(0.25,1,9)", "fail~hyperexponential(.25,1,.75,9)")
        ),
    ],
)
def test_laws(life, law, arguments):
    model = tree(f"toplevel A; A {life};")
    (clock,) = (event.clock for event in model.events)
    values = evaluate_constants(list(clock.arguments.values()), model.parameters)
    assert (clock.law, dict(zip(clock.arguments, values, strict=True))) == (law, arguments)


@pytest.mark.parametrize(
    "life",
    [
        "fail~weibull(0,1)",
        "fail~weibull(2)",
        "fail~uniform(3,1)",
        "fail~erlang(1.5,1)",
        "fail~hyperexponential(0.5,1,0.6,2)",
        "fail~3",
        "shape=2",
        "lambda=1 repair~dirac(0)",
        "lambda=1 fail~dirac(1)",
        "fail~dirac(1) phases=2",
    ],
)
def test_a_bad_law_names_its_part(life):
    with pytest.raises(InvalidInputError, match="'Pump'") as refusal:
        tree(f"toplevel Pump;\nPump {life};")
    assert refusal.value.place.line == 2


def test_another_law_is_refused_by_name():
    with pytest.raises(UnsupportedError, match="repair distribution of 'A' is 'normal'"):
        tree("toplevel A; A lambda=1 repair~normal(5,1);")


def test_exponential_laws_need_no_clock():
    text = "toplevel T; T spare A B; A fail~exponential(1);"
    text += "B fail~exponential(2) dorm~exponential(3);"
    assert mttf(text) == close(1 + 0.25 / 2)


def test_a_dormant_spare_ages_at_its_factor():
    model = tree("toplevel T; T wsp A B; A lambda=1; B shape=2 rate=9 dorm=0.25;")
    assert clocks(model) == [("B fails", 0.25, 1)]
    assert clocks(model, A=1) == [("B fails", 1, 1)]
    assert clocks(model, B=1) == [("B fails", 0, 0)]


def test_a_dormant_law_is_a_second_clock():
    model = tree("toplevel T; T spare A B; A lambda=1; B fail~weibull(2,9) dorm~erlang(3,1);")
    assert clocks(model) == [("B fails", 0, 0), ("B fails while dormant", 1, 1)]
    assert clocks(model, A=1) == [("B fails", 1, 1), ("B fails while dormant", 0, 0)]


def test_a_repair_clock_starts_when_the_box_turns_to_it():
    model = tree(
        "toplevel T; T and A B; R repairbox_priority A B;"
        "A lambda=1 EXT_repairPDF=uniform(1,2); B lambda=1 EXT_repairPDF=dirac(3);"
    )
    both = after(model, "A fails", **after(model, "B fails"))
    assert clocks(model, **both) == [("A is repaired", 0, 0), ("B is repaired", 1, 1)]
    then = after(model, "B is repaired", **both)
    assert clocks(model, **then) == [("A is repaired", 1, 1), ("B is repaired", 0, 0)]


def test_a_fixed_inspection_always_runs_and_renews_all_once_one_is_worn():
    model = tree(
        "toplevel T; T and A B; I insp3 A B;"
        "A lambda=1 phases=3 interval=2; B lambda=1 phases=2 interval=2;"
    )
    clock = model.events[-1].clock
    assert (clock.law, model.parameters[clock.arguments["delay"].value]) == ("fixed", 3)
    assert clocks(model) == clocks(model, A=3, B=2) == [("I inspects", 1, 1)]
    assert after(model, "I inspects", A=1, B=1) == {"A": 1, "B": 1}
    assert after(model, "I inspects", A=2, B=1) == {}


def test_an_inspection_renews_the_age_of_a_working_part():
    model = tree(
        "toplevel T; T and A B; I insp3 A B; A lambda=1 interval=1; B shape=2 rate=9 interval=1;"
    )
    assert clocks(model, A=1)[:2] == [("B fails", 1, 1), ("B fails", 0, 0)]
    renewed = after(model, "I inspects", A=1)
    assert clocks(model, **renewed)[:2] == [("B fails", 0, 0), ("B fails", 1, 1)]


def test_a_pdep_does_not_split_a_clock():
    model = tree("toplevel A; P pdep=0.5 X A; A lambda=0; X shape=2 rate=9;")
    assert clocks(model) == [("X fails", 1, 1)]
    assert [event.name for event in model.events if event.immediate] == [
        "P acts",
        "P does not act",
        "P fails A",
    ]

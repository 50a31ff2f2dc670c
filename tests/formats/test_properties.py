"""The property language, files of properties, and named measures on discrete models."""

from math import exp

import pytest

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.formats import load, resolve
from jaxrare.model import expr
from jaxrare.model.measures import (
    MTTF,
    IntervalUnavailability,
    PointUnavailability,
    Property,
    Unavailability,
    Unreliability,
)
from tests.formats.chains import answer, close, prism

UNIT = """ctmc const double lam = 1; const double T = 2; const double unset;
module unit x : [0..1]; F : bool; [fail] x=0 -> lam : (x'=1); [] x=1 -> 3 : (x'=0); endmodule
formula broken = x=1;
label "down" = broken;
rewards "failures" [fail] true : 1; endrewards
rewards "loss" x=1 : 8; endrewards
rewards "profit" true : 1-2*x; endrewards"""
# It fails with chance 0.1 a step, is down for one step, and then deadlocks.
STEPS = """dtmc module unit step : [0..2];
[] step=0 -> 0.1 : (step'=1) + 0.9 : true; [] step=1 -> (step'=2); endmodule
label "down" = step=1;
rewards step=2 : 5; [] step=0 : 1; endrewards"""


def down_at(time):
    return (1 - exp(-4 * time)) / 4


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('P=? [ F "down" ]', 1),
        ("P=?[F<=2 x=1];", 1 - exp(-2)),
        ("Pmax=? [ F<T (x=1) ]", 1 - exp(-2)),
        ('"named": P=? [ true U<=(T*3)/2 broken ]', 1 - exp(-3)),
        ("P=? [ F<=max(T,1) !(x=0) ]", 1 - exp(-2)),
        ('P=? [ G<=T !"down" ]', exp(-2)),
        ('1 - P=? [ G<=T !"down" ]', 1 - exp(-2)),
        ("P=? [ F=0.5 x=1 ]", down_at(0.5)),
        ("P=? [ F[1,2] x=1 ]", 1 - (1 - down_at(1)) * exp(-1)),
        ("P=? [ x=0 U>=1 x=1 ]", exp(-1)),
        ("P=? [ x=0 U[1,2] x=1 ]", exp(-1) - exp(-2)),
        ("P=? [ F | x=0 U<=1 x=1 ]", 1 - exp(-1)),
        ('P=? [ F<=1 !"init" | "deadlock" ]', 1 - exp(-1)),
        ('S=? [ "down" ]', 0.25),
        ("R=? [ S ]", 0.75),
        ("R{2}=? [ I=1 ]", 8 * down_at(1)),
        ('R{"loss"}min=? [ C<=1 ]', 2 - 2 * down_at(1)),
        ('R{"failures"}=? [ F x=1 ]', 1),
        ("T=? [ F x=1 ]", 1),
        ("(S=? [ x=1 ]) * 8760", 2190),
        ("100*(1 - S=? [ x=1 ])/T + 1", 38.5),
        ("1e9*(1-(P=? [ G<=1e-12 x=0 ]))", 1e-3),
        ("P=? [ !(G<=2 x=0) ]", 1 - exp(-2)),
        ("P=? [ x=0 W<=2 false ]", exp(-2)),
        ("P=? [ x=0 W x=1 ]", 1),
        ("P=? [ false R<=2 x=0 ]", exp(-2)),
        ("P=? [ x=0 R<=2 x=0 ]", 1),
        ("T=? [ F x=0 {x=1 & !F}{max} ]", 1 / 3),
        ("filter(state, 2*T=? [ F x=0 ], broken & !F)", 2 / 3),
        ('filter(avg, T=? [ F x=1 ], "init")', 1),
    ],
)
def test_continuous_time(text, value):
    assert answer(prism(UNIT), text) == close(value)


@pytest.mark.parametrize(
    ("measure", "value"),
    [
        ('P=? [ F<=3 "down" ]', 1 - 0.9**3),
        ('P=? [ F<3 "down" ]', 1 - 0.9**2),
        ('P=? [ F<=0 "init" ]', 1),
        ('P=? [ X "down" ]', 0.1),
        ('P=? [ F=3 "down" ]', 0.081),
        ('P=? [ F>2 "down" ]', 0.81),
        ('P=? [ step=0 U[2,3] "down" ]', 0.09 + 0.081),
        ("P=? [ F[5,6] step=2 ]", 1 - 0.9**5),
        ("R=? [ I=4 ]", 5 * (1 - 0.9**3)),
        ("R=? [ C<=4 ]", 5 * (0.1 + 0.19) + 1 + 0.9 + 0.81 + 0.729),
        ("R=? [ S ]", 5),
        (MTTF(), 10),
        (Unreliability(3), 1 - 0.9**3),
        (PointUnavailability(2), 0.09),
        (IntervalUnavailability(3), 0.19 / 3),
    ],
)
def test_discrete_time(measure, value):
    model = prism(STEPS)
    query = resolve(model, Property(measure) if isinstance(measure, str) else measure)
    assert query.time is None and query.earliest == 0
    assert answer(model, query) == close(value)


@pytest.mark.parametrize("measure", [Unreliability(1.5), Property("P=? [ F<1.5 true ]")])
def test_steps_are_whole(measure):
    with pytest.raises(InvalidInputError, match="whole steps"):
        resolve(prism(STEPS), measure)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("P>=0.9 [ F x=1 ]", "threshold"),
        ("P=? [ X x=1 ]", "next-step"),
        ("P=? [ (G x=1) & (G x=0) ]", "nested"),
        ("R=? [ x=0 U x=1 ]", "co-safe"),
        ("E [ F x=1 ]", "operator 'E'"),
        ("P=? [ x=1 ]", "no path operator"),
        ("P=? [ F x=1 ] > 0.5", "threshold"),
        ("S=? [ x=1 ] / S=? [ x=0 ]", "several properties"),
        ("lam * S=? [ x=0 ]", "'lam', which the model also reads"),
        ("floor(S=? [ x=0 ])", "arithmetic"),
        ("x * S=? [ x=0 ]", "arithmetic"),
        ("P=? [ G X x=1 ]", "nested"),
        ("P=? [ F P>0.5 [ F x=1 ] ]", "inside a property"),
        ("P=? [ F x=1 {x=0} ]", "filter"),
        ("filter(max, P=? [ F x=1 ])", "filter"),
        ("1 / S=? [ x=1 ]", "arithmetic"),
        ("R=? [ C ]", "no horizon"),
    ],
)
def test_what_is_not_covered_is_named(text, cause):
    with pytest.raises(UnsupportedError, match=cause):
        resolve(prism(UNIT), Property(text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('P=? [ F "dwon" ]', r"column 9(?s:.*)Did you mean 'down'"),
        ("P=? [ F down ]", "in quotes"),
        ("P=? [ F x=1", "Expected ']'"),
        ("P=? [ x=1 x=0 ]", "Expected 'U'"),
        ("2 * * S=? [ x=1 ]", "column 5"),
        ("P=? [ F<=2 ]", "Expected an expression"),
        ("P=? [ F<=-1 x=1 ]", "0 or more"),
        ("P=? [ F[2,1] x=1 ]", "empty"),
        ("P=? [ F<=x x=1 ]", "must be constant"),
        ("P=? [ F<=unset x=1 ]", "'unset' has no value"),
        ("S=? [ x ]", "must be a condition"),
        ('R{"los"}=? [ S ]', "Did you mean 'loss'"),
        ('R{"profit"}=? [ S ]', "negative in the state with x=1"),
        ("uptime", "no property named"),
    ],
)
def test_a_mistake_is_named(text, cause):
    with pytest.raises(InvalidInputError, match=cause):
        answer(prism(UNIT), text)


@pytest.mark.parametrize("down", [None, "down", "broken", "x>lam/2", '"down"', expr.var("x") == 1])
def test_ways_to_say_down(down):
    assert answer(prism(UNIT), Unavailability(down=down)) == close(0.25)


@pytest.mark.parametrize(
    ("down", "cause"),
    [
        (None, "Its labels are: out"),
        ("borken", "Did you mean 'broken'"),
        ("x", "must be a condition"),
        ("x>", "ends too soon"),
        (expr.var("y") > 0, "reads 'y'"),
        (1, "a label or a condition"),
    ],
)
def test_a_bad_down_is_named(down, cause):
    with pytest.raises(InvalidInputError, match=cause):
        resolve(prism(UNIT.replace('"down"', '"out"')), MTTF(down=down))


def test_a_formula_named_down_is_the_default():
    model = prism(UNIT.replace('label "down"', "formula down"))
    assert answer(model, MTTF()) == close(1)
    assert "formula 'broken'" not in model.unused


def test_a_properties_file(tmp_path):
    (tmp_path / "unit.prism").write_text(UNIT)
    (tmp_path / "unit.csl").write_text("""const double t; const int later; // [;
        label "up" = !(x=1) & true;
        "survives": P=? [ G[0,t] "up" ]
        S=? [ "up" ]
        filter(max, P=? [ F x=1 ])
        "late": P=? [ F<=later x=1 ];
        "long": P=? [ F<=T x=1 ]""")
    given = {"t": "1/2", "lam": 2}
    model = load(tmp_path / "unit.prism", constants=given, properties=tmp_path / "unit.csl")
    assert list(model.properties) == ["survives", "2", "3", "late", "long"]
    assert model.constants == {"t": 0.5, "lam": 2}
    assert "constant 'T'" not in model.unused
    assert model.properties["survives"].name == "survives"
    assert answer(model, "survives") == close(exp(-1))
    assert answer(model.with_parameters({"t": 1}), "survives") == close(exp(-2))
    assert answer(model, "2") == answer(model, 'S=? [ "up" ]') == close(0.6)
    with pytest.raises(UnsupportedError, match=r"unit\.csl, line 5"):
        answer(model, "3")
    with pytest.raises(InvalidInputError, match="'later' has no value"):
        answer(model, "late")


def test_properties_name_one_another_and_a_nested_label_spoils_only_its_users(tmp_path):
    (tmp_path / "unit.prism").write_text(UNIT)
    (tmp_path / "unit.csl").write_text("""label "safe" = P<0.1 [ F<=1 x=1 ];
        "hours": 8760 * "share"
        "share": S=? [ x=1 ]
        lam
        S=? [ "safe" ]
        "loop": 1 - "loop"
        """)
    model = load(tmp_path / "unit.prism", properties=tmp_path / "unit.csl")
    assert answer(model, "hours") == answer(model, '24 * "share" * 365') == close(2190)
    for name, cause in [("3", "no P, S, R or T"), ("4", "label that holds a property")]:
        with pytest.raises(UnsupportedError, match=cause):
            answer(model, name)
    with pytest.raises(InvalidInputError, match="in terms of itself"):
        answer(model, "loop")

"""The PRISM reader."""

import math

import pytest

from jaxrare.errors import InvalidInputError, TooLargeError, UnsupportedError
from jaxrare.formats import scope
from jaxrare.formats.constants import constant_value
from tests.formats.chains import answer, close, prism


def module(*lines, before="ctmc", after=""):
    return "\n".join([before, "module m", "x : [0..2];", *lines, "endmodule", after])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", 4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("7-2-1", 4),
        ("8/2/2", 2),
        ("2*3/4*2", 3),
        ("1- -1", 2),
        ("1+2*3", 7),
        ("!1=4", True),
        ("!true&false", False),
        ("true|false&false", True),
        ("1<2=2<3", True),
        ("false=>false<=>false", True),
        ("false?1:true?2:3", 2),
        ("mod(-1,5)", 4),
        ("round(-1.5)+round(2.5)", 2),
        ("floor(-.5)+ceil(1.2)", 1),
        ("log(8,2)", 3),
        ("func(max,1,5,2)+min(3,2)", 7),
        ("100000*100000", 1e10),
        ("1-0.9-0.1", 0),
        ("1-0.99999999999999999999", 1e-20),
        ("0.1*3=0.3", True),
        ("1/3=0.333333333333333333333333", False),
        ("1-0.999999999999", 1e-12),
        ("1 /* one */ + 1 // two", 2),
    ],
)
def test_expression(text, value):
    assert constant_value("c", text) == close(value, 1e-15)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (module("[] x<2 -> 1 : (x'=x+1)"), 5, r"unexpected 'endmodule'(?s:.*)';'"),
        (module("[] x<2 -> 1 : (x=x+1);"), 4, "with a prime"),
        (module("[] x<2 -> 1 : (x'=x+1) $"), 4, "unexpected character"),
        ("ctmc\nmodule m", 2, "ends too soon"),
        (module(before="CTMC"), 1, "Did you mean 'ctmc'"),
        (module(before="ctmc dtmc"), 1, "given twice"),
        (module("[] true -> lamda : true;", before="ctmc const lambda=1;"), 4, "mean 'lambda'"),
        (module("[] x -> true;"), 4, "guard must be a condition"),
        (module("[] 0<x<2 -> true;"), 4, "condition where a number"),
        (module("[] true -> x=1 : true;"), 4, "must be a number"),
        (module("[] true -> (x'=x/2);"), 4, "must be an integer"),
        (module("[] true -> (x'=0)&(x'=1);"), 4, "set twice"),
        (module("[] true -> (y'=0);"), 4, "not a variable"),
        (module("[] true -> pow(2) : true;"), 4, "takes 2 arguments"),
        (module("x : bool;"), 4, "declared twice"),
        (module("y : [2..1];"), 4, "is empty"),
        (module("y : [0..x];"), 4, "must be constant"),
        (module("y : [0..2.5];"), 4, "must be an integer"),
        (module(after="formula a=b; formula b=a+1;"), 5, "in terms of itself"),
        (module(after="formula spare=nothing;"), 5, "unknown name"),
        (module(after='label "a"=true; label "a"=false;'), 5, "declared twice"),
        (module(after="module n [] true -> (x'=1); endmodule"), 5, "belongs to 'm'"),
        (module(after="module n=m[a=b] endmodule"), 5, "must rename the variable 'x'"),
        (module(after="module n=mm[x=y] endmodule"), 5, "Did you mean 'm'"),
        (module(after="formula f=1; module n=m[x=y,f=g] endmodule"), 5, "is a formula"),
        (module(after="rewards [go] true : 1; endrewards"), 5, "no command has the action"),
        (module(after="init x=0 & x=1 endinit"), 5, "no state"),
        (module(after="init x+x=1 endinit"), 5, "no state"),
        (module(after="const k=mod(7,-4);"), 5, "divisor of mod"),
        (module(after="module n=m[x=y] endmodule system m endsystem"), 5, "'n' is in the system 0"),
        (module(after="system m ||| m endsystem"), 5, "'m' is in the system 2"),
        (module(after="system m / {go} endsystem"), 5, "has the action 'go'"),
        (module(after="system m || m ||| m endsystem"), 5, "brackets"),
        (module(after="system m || endsystem"), 5, "Expected a module"),
        (module("[fail] true -> true;", after="module n=m[x=y,fial=f] endmodule"), 6, "'fail'"),
        (module(after="init x=7 endinit"), 3, "outside its range"),
        (module("[] true -> 1.5:(x'=1) + -0.5:true;", before="dtmc"), 4, "-0.5"),
        (module("[] true -> 0.5:(x'=1);", before="dtmc"), 4, "sum to 0.5"),
    ],
)
def test_a_mistake_is_located(text, line, cause):
    with pytest.raises(InvalidInputError, match=cause) as caught:
        prism(text)
    assert caught.value.place.line == line


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("// clocks\npta module m x : clock; endmodule", "'pta'"),
        (module(before="const n=1; mdp"), "'mdp'"),
        (module("y : double;"), "real variable"),
        (module(after="init x<2 endinit"), "'x' is given no single value"),
        (module(after="init x+x>=2 endinit"), "start with several states"),
        ("const n=1; pta module m x : clock; endmodule", "'pta'"),
        ("module m x : clock; endmodule", "clock variables"),
        ("observables x endobservables module m x : bool; endmodule", "observables"),
        (module("[] x=0 -> [0.4,0.6] : true;", before="dtmc"), "interval"),
    ],
)
def test_what_is_not_covered_is_named(text, cause):
    with pytest.raises(UnsupportedError, match=cause):
        prism(text)


def test_old_keywords_an_init_block_and_a_plain_system_block():
    model = prism("""stochastic rate r = 2; const prob p = .5; global g : [0..9];
        module a x : [0..5]; b : bool; rate : bool; [] x<5 -> r*p : (x'=x+1); endmodule
        module system = a [x=y, b=c, rate=s] endmodule
        init x=3 & y=x+1 & b & !c & g=2 & !rate & s=false endinit""")
    assert [v.start for v in model.variables] == [2, 3, 1, 0, 4, 0, 0]
    assert answer(model, "T=? [ F x=5 ]") == close(2)
    joined = module(after="module n=m[x=y] endmodule system (n || m) endsystem")
    assert len(prism(joined).variables) == 2


def test_renaming_swaps_at_once_and_reaches_actions():
    model = prism("""ctmc
        module a x : [0..1]; [go] x=0 & y=0 -> 2 : (x'=1); endmodule
        module b = a [x=y, y=x, go=run, typo=other] endmodule""")
    assert [event.name for event in model.events] == ["go", "run"]
    assert answer(model, "P=? [ F y=1 ]") == close(0.5)
    assert model.unused == ("renaming typo=other in the module b",)


PUMPS = """ctmc
module a x : [0..1]; [fail] x=0 -> 1 : (x'=1); [fix] x=1 -> (x'=0); endmodule
module b = a [x=y] endmodule
module crew busy : bool; [fix] !busy -> 5 : (busy'=true); [] busy -> 7 : (busy'=false); endmodule
rewards "fixes" [fix] true : 1; endrewards rewards "silent" [] true : 1; endrewards
"""
BY_HAND = PUMPS.replace("[x=y]", "[x=y, fail=fail2, fix=fix2]").replace(
    "[] busy", "[fix2] !busy -> 5 : (busy'=true); [] busy"
)


@pytest.mark.parametrize(
    "block",
    [
        "system (a ||| b) |[fix]| crew endsystem",
        "system crew || (b ||| a) endsystem",
        "system (a/{fail} ||| b {fail<-other}) || crew endsystem",
        'system "pumps" || crew endsystem system "pumps" a ||| b endsystem',
    ],
)
def test_a_system_block_composes_as_renaming_by_hand_does(block):
    asked = "S=? [ x+y=2 ]"
    assert answer(prism(PUMPS + block), asked) == close(answer(prism(BY_HAND), asked))
    assert answer(prism(PUMPS), asked) != close(answer(prism(BY_HAND), asked))


def test_rewards_follow_hidden_actions_and_a_listed_action_can_block():
    shown, hidden = (prism(f"{PUMPS} system (a || b || crew){h} endsystem") for h in ("", "/{fix}"))
    fixes = answer(shown, 'R{"fixes"}=? [ S ]')
    assert answer(hidden, 'R{"fixes"}=? [ S ]') == 0
    assert answer(hidden, 'R{"silent"}=? [ S ]') == close(2 * fixes)
    assert answer(prism(f"{PUMPS} system (a || b) |[fail]| crew endsystem"), "P=? [ F x=1 ]") == 0


@pytest.mark.parametrize(
    ("condition", "start"),
    [
        ("x>1 & n-x=1000000 & (b <=> x=2)", [2, 1000002, 1]),
        ("x*x=1 & n*0.1=0.3 & !(b | x=0)", [1, 3, 0]),
        ("(b ? x : 5)=2 & n<=0 & -n<1", [2, 0, 1]),
    ],
)
def test_an_init_block_with_one_solution(condition, start):
    model = prism(module("n : int; b : bool;", after=f"init {condition} endinit"))
    assert [variable.start for variable in model.variables] == start


def test_mod_needs_a_positive_divisor_only_where_it_is_worked_out():
    for guard, update in [
        ("x>0", "mod(5,x)"),
        ("x>0 & mod(5,x)=0", "0"),
        ("x<2", "x>0?mod(5,x):1"),
    ]:
        model = prism(module("[] x=0 -> (x'=1);", f"[] {guard} -> (x'={update});"))
        assert answer(model, "P=? [ F x=1 ]") == close(1)
    with pytest.raises(InvalidInputError, match=r"line 4.*mod.*start state"):
        answer(prism(module("[] mod(5,x)=0 -> (x'=1);")), "P=? [ F x=1 ]")
    with pytest.raises(InvalidInputError, match="mod"):
        answer(prism(module("[] x=0 -> (x'=1);")), "P=? [ F mod(x,-2)=1 ]")


@pytest.mark.parametrize("guard", ["mod(n*n*n,7)=6", "n*n+1>n*n", "n*n-(n-1)*(n+1)>0"])
def test_an_integer_too_large_to_be_exact_is_refused_where_its_last_digits_matter(guard):
    text = module("n : int init k;", f"[] x=0 & {guard} -> (x'=1);", before="ctmc const k;")
    assert answer(prism(text, k=100_001), "P=? [ F x=1 ]") == close(1)
    with pytest.raises(InvalidInputError, match="too large to be exact"):
        answer(prism(text, k=10**9), "P=? [ F x=1 ]")


def test_storms_commands_with_rates():
    model = prism(module("<go> x=0 -> 2 : (x'=1);", "<> x=1 -> 4 : (x'=2);"))
    assert answer(model, "T=? [ F x=2 ]") == close(0.75)


def test_an_unbounded_integer():
    model = prism("""ctmc module q n : int;
        [] true -> 1 : (n'=n+1); [] true -> 2 : (n'=n-1); endmodule""")
    assert answer(model, "P=? [ n>-1 U n=9 ]") == close(1 / (2**10 - 1))


@pytest.mark.parametrize(
    ("rate", "value"), [("n*(n-1)", 1e5 * 99999), ("pow(10,99997-n)", 1e-3), ("2^(n-99960)", 2**40)]
)
def test_integer_arithmetic_in_a_rate_neither_wraps_nor_truncates(rate, value):
    model = prism(module("n : [0..100000] init 100000;", f"[] x=0 -> {rate} : (x'=1);"))
    assert answer(model, "T=? [ F x=1 ]") == close(1 / value)


def test_sums_that_depend_on_the_state_or_a_parameter_are_checked_later():
    model = prism(module("[] x<2 -> 0.5:(x'=x+1) + (x+1)/2:true;", before="dtmc"))
    with pytest.raises(InvalidInputError, match=r"line 4.*sum to 1 in the state with x=1"):
        answer(model, "P=? [ F x=2 ]")
    model = prism(module("[] x=0 -> p:(x'=1) + 0.5:(x'=2);", before="dtmc const double p=0.5;"))
    with pytest.raises(InvalidInputError, match="sum to 1"):
        answer(model.with_parameters({"p": 0.4}), "P=? [ F x=2 ]")


def test_short_decimals_are_scaled_and_the_model_says_so():
    model = prism(module("[] x=0 -> 0.333333:(x'=1) + 0.666666:(x'=2);", before="dtmc"))
    assert answer(model, "P=? [ F<=1 x=1 ]") == close(1 / 3)
    assert "line 4" in model.assumptions[0]


def test_two_negative_rates_do_not_make_a_positive_one():
    model = prism(module("[a] x=0 -> -1 : (x'=1);", after="module n=m[x=y] endmodule"))
    with pytest.raises(InvalidInputError, match="negative"):
        answer(model, "P=? [ F x=1 ]")


def copies(count):
    return "".join(f"module m{k}=m[x=x{k}] endmodule\n" for k in range(count))


def test_exclusive_commands_of_many_modules_make_one_event():
    commands = ["[a] x=0 -> 1.1 : (x'=2);", "[a] x=2 -> 0.9 : (x'=1);", "[a] x=1 -> (x'=0);"]
    model = prism(module(*commands, after=copies(39)))
    assert len(model.events) == 1
    assert answer(model, "T=? [ F x7=1 ]") == close(1.1**-40 + 0.9**-40)


def test_overlapping_commands_with_one_effect_make_one_event():
    model = prism(
        module("[a] x<2 -> 0.5 : (x'=x+1);", "[a] x<1 -> 0.6 : (x'=x+1);", after=copies(19))
    )
    assert len(model.events) == 1
    assert answer(model, "T=? [ F x=2 ]") == close(1.1**-20 + 2**20)


def test_long_chains_and_deep_nesting_read():
    n = 3000
    lines = [
        "formula f0 = x;",
        *(f"formula f{k + 1} = mod(f{k}, 7);" for k in range(n)),
        f'label "any" = {"|".join(f"x={k}" for k in range(n))};',
        f'label "sum" = {"(" * n}x{"-x)" * n} > 0;',
        f'label "pick" = ({"".join(f"x={k} ? {k} : " for k in range(n))} 0) > f{n};',
    ]
    model = prism(module(after="\n".join(reversed(lines))))
    assert len(model.labels["any"].args) == n
    assert len(model.labels["sum"].args[1].args) == n + 1


@pytest.mark.parametrize(
    "after",
    [
        "formula f0=x+x;" + "".join(f"formula f{k + 1}=f{k}+f{k};" for k in range(60)),
        copies(2000),
        f'label "deep" = {"!" * 500}true;',
        "//" + " " * 2**22,
    ],
    ids=["doubling", "copies", "depth", "length"],
)
def test_limits(after, monkeypatch):
    monkeypatch.setattr(scope, "MOST_WORK", 20_000)
    monkeypatch.setattr(scope, "DEEPEST", 400)
    with pytest.raises(TooLargeError, match=r"limit|deeper"):
        prism(module("[] x<2 -> (x'=x+1);", after=after))


def test_a_long_chain_of_gates_is_read_within_the_limit(monkeypatch):
    monkeypatch.setattr(scope, "MOST_WORK", 30_000)
    chain = "".join(f"formula f{k + 1} = n={k} ? true : f{k};" for k in range(500))
    model = prism(module("n : [0..500];", after=f"formula f0 = false; {chain}"))
    for n, value in [(0, 1), (499, 1), (500, 0)]:
        assert answer(model, f"S=? [ f500 {{x=0 & n={n}}} ]") == value


def test_independent_coins_on_one_action_pass_the_limit():
    with pytest.raises(TooLargeError, match=r"\[a\].*200,000 events"):
        prism(module("[a] true -> 1:(x'=1) + 1:(x'=2);", after=copies(40)))


def test_rewards_add_and_self_loops_earn():
    rewards = """rewards "r" true : 1; x=0 : 2; [tick] true : 10; [] x=0 : 100; endrewards"""
    model = prism(module("[tick] true -> 3 : true;", "[] x=0 -> 2 : (x'=1);", after=rewards))
    assert answer(model, "R=? [ F x=1 ]") == close((3 + 30) / 2 + 100)
    assert answer(model, "R=? [ I=1 ]") == close(1 + 2 * math.exp(-2))

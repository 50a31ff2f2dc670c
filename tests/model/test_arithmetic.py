"""NumPy and XLA both give what the text means on paper."""

import decimal
import itertools
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import jaxrare as rare
from jaxrare.engine.compiler import compiled
from jaxrare.engine.dynamics import Function
from jaxrare.formats.prism.syntax import parse_expression
from jaxrare.formats.questions import scope_of
from jaxrare.formats.text import Source
from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic, evaluate_constants
from jaxrare.model.chain import Chain
from tests.formats.chains import answer, close, prism

FILES = Path(__file__).parent / "files"
MODEL = """ctmc const double p = 0.1; const double q = 3*p; const double ber = 1e-17;
const double good = 1-1e-17; const double third = 1/3;
module m x : [0..40]; y : [0..40]; n : int; endmodule"""
STATES = np.array([(x, y, 10**9 - y) for x, y in itertools.product(range(41), repeat=2)], np.int32)


@compiled
def run(function, states):
    return function(states)


def tree_of(model, text):
    return scope_of(model).evaluate(parse_expression(Source("test", text)))


def on_both_back_ends(texts, kind, dtype=np.float64):
    model = prism(MODEL)
    program = Chain(model).program([tree_of(model, text) for text in texts], kind)
    return program(STATES.T), np.asarray(run(Function.of(program, dtype), STATES.T.copy()))


DECISIONS = {
    "x/10 > 0.3": lambda x, y, n: x > 3,
    "1-0.05*x < 0.55": lambda x, y, n: x > 9,
    "x*p <= q": lambda x, y, n: x <= 3,
    "x*third = 7": lambda x, y, n: x == 21,
    "0.1*x + 0.2*y >= 2.4": lambda x, y, n: x + 2 * y >= 24,
    "0.1*x - 0.3*y > 0": lambda x, y, n: x > 3 * y,
    "(1-0.001*(x+960))*1000 >= 3": lambda x, y, n: x <= 37,
    "x/7/(y+1) < 3/49": lambda x, y, n: 7 * x < 3 * (y + 1),
    "n/1e9 >= 0.99999997": lambda x, y, n: y <= 30,
    "n*1.0*1000000 + 1 > n*1.0*1000000": lambda x, y, n: True,
    "log(25*x, 10) >= 3": lambda x, y, n: x == 40,
    "log(0.1*x, 2) >= 0": lambda x, y, n: x >= 10,
    "pow(0.9, x) <= 0.729": lambda x, y, n: x >= 3,
    "pow(x/10, 2) + y/10 > 0.3": lambda x, y, n: x * x + 10 * y > 30,
    "pow(x*y, 1/3) >= 4": lambda x, y, n: x * y >= 64,
    "exp(0.1*x) >= exp(0.7)": lambda x, y, n: x >= 7,
    "min(exp(10*x), 0.1*y) > 0.3": lambda x, y, n: y > 3,
    "max(0, 1-0.1*x) != 0": lambda x, y, n: x < 10,
    "x/y > 0.3": lambda x, y, n: 10 * x > 3 * y,
    "!(x/y > 0.3)": lambda x, y, n: not 10 * x > 3 * y,
    "n+n+n > 0": lambda x, y, n: True,
    "n+n+n+n+n+n+x > n+n+n+n+n+n+y": lambda x, y, n: x > y,
}
INTEGERS = {
    "floor(x/49*49)": lambda x, y, n: x,
    "floor(0.29*100*x)": lambda x, y, n: 29 * x,
    "ceil(0.1*x*y)": lambda x, y, n: -(-x * y // 10),
    "round(0.05*x + 0.15*y)": lambda x, y, n: (x + 3 * y + 10) // 20,
    "floor(log(pow(3, x), 3))": lambda x, y, n: x,
    "floor(10*mod(0.1*x, 0.3))": lambda x, y, n: x % 3,
    "mod(pow(3, min(x, 30)), 7)": lambda x, y, n: 3 ** min(x, 30) % 7,
    "mod(n*x*y, 1009)": lambda x, y, n: n * x * y % 1009,
    "floor(floor(x*3.2e13)/1e12)": lambda x, y, n: 32 * x,
    "n*x": lambda x, y, n: min(n * x, expr.LARGEST_INT),
}


@pytest.mark.parametrize(("cases", "kind"), [(DECISIONS, "bool"), (INTEGERS, "int")])
def test_every_state_is_on_the_right_side_of_a_threshold(cases, kind):
    for found in on_both_back_ends(cases, kind):
        wanted = ([exact(*state) for state in STATES.tolist()] for exact in cases.values())
        wrong = [text for text, a, b in zip(cases, found.tolist(), wanted, strict=True) if a != b]
        assert wrong == []


def test_a_wide_integer_stays_exact_among_single_precision_rates():
    _, found = on_both_back_ends(["n+n+n+x > n+n+n+y ? p : 0"], "real", np.float32)
    assert ((found[0] > 0) == (STATES[:, 0] > STATES[:, 1])).all()


def test_random_decimal_thresholds_agree_with_fractions():
    rng, cases = np.random.default_rng(0), {}
    for _ in range(60):
        a, b, c = (f"{k / 100}" for k in rng.integers(-99, 100, 3))
        d, (x0, y0) = int(rng.choice([4, 5, 8, 10, 20])), rng.integers(41, size=2).tolist()

        def value(x, y, a=a, b=b, c=c, d=d):
            return (Fraction(a) * x + Fraction(c)) / d - Fraction(b) * y

        limit = value(x0, y0)
        cases[f"({a}*x + {c})/{d} - {b}*y <= {float(limit)}"] = value, limit
    few = STATES[::3].tolist()
    wanted = [[value(x, y) <= limit for x, y, _ in few] for value, limit in cases.values()]
    for found in on_both_back_ends(cases, "bool"):
        assert found[:, ::3].tolist() == wanted


def test_a_small_chance_that_reads_the_state_keeps_its_digits():
    ber, one = decimal.Decimal("1e-17"), decimal.Decimal(1)
    cases = {
        "1-pow(1-ber, 8e12*x)": lambda x, y: 1 - (1 - ber) ** (8 * 10**12 * x),
        "1-pow(1-1e-17, x)": lambda x, y: 1 - (1 - ber) ** x,
        "1-pow(1-ber*y, 1000*x)": lambda x, y: 1 - (1 - ber * y) ** (1000 * x),
        "1-pow(1-y/40, x+1)": lambda x, y: 1 - (1 - one * y / 40) ** (x + 1),
        "pow(good, 1e17*x)": lambda x, y: (1 - ber) ** (10**17 * x),
        "p - p*exp(-ber*x)": lambda x, y: (1 - (-ber * x).exp()) / 10,
        "1-(1-ber*x)*(1-ber*y)": lambda x, y: 1 - (1 - ber * x) * (1 - ber * y),
        "1-(1-ber*x)": lambda x, y: ber * x,
        "1-1/(1+ber*x)": lambda x, y: 1 - 1 / (1 + ber * x),
        "1-(x>3 ? good : 0.5)": lambda x, y: ber if x > 3 else 0.5,
        "log(1+ber*x, 2)": lambda x, y: (1 + ber * x).ln() / (2 * one).ln(),
    }
    with decimal.localcontext(prec=60):
        few = STATES[::20].tolist()
        wanted = [[float(exact(x, y)) for x, y, _ in few] for exact in cases.values()]
    for found in on_both_back_ends(cases, "real"):
        np.testing.assert_allclose(found[:, ::20], wanted, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1-pow(1-ber, 8e12)", -math.expm1(-8e-5)),
        ("1-pow(1-1e-17, 8e12)", -math.expm1(-8e-5)),
        ("1-pow(good, 8e12)", -math.expm1(-8e-5)),
        ("1-exp(-ber)", 1e-17),
        ("1-third-third-third", 0),
        ("1-q-7*p", 0),
        ("log(1000, 10)-3", 0),
        ("floor(0.29*100)", 29),
        ("mod(pow(3, 50), 7)", 2),
    ],
)
def test_constants_are_folded_in_high_precision(text, value):
    model = prism(MODEL)
    assert evaluate_constants([tree_of(model, text)], model.parameters) == [close(value, 1e-14)]


def test_chances_that_the_caller_made_to_sum_to_one_leave_nothing():
    rest = 1 - expr.param("p") - expr.param("q")
    for p in np.random.default_rng(0).random(20).tolist():
        assert evaluate_constants([rest], {"p": p, "q": 1 - p}) == [0]


def test_ordinary_rates_are_run_as_written():
    chain = Chain(rare.load("dds", constants={"n": 3, "lam": "1/6000", "mu": 1}))
    spans = {v.name: (v.low, v.high) for v in chain.model.variables}
    run_as = Arithmetic(chain.model.parameters, spans).outputs(chain.rate_trees, "real")
    before, after = (
        [(node.op, node.kind) for node in expr.walk(trees) if node.stateful]
        for trees in (chain.rate_trees, run_as)
    )
    assert before == after


def test_new_rates_give_the_same_plan():
    text = """ctmc const double ber; module m x : [0..9];
    [] x/9 < 1-ber -> 1-pow(1-ber, 10*(x+1)) : (x'=x+1); endmodule"""
    plans = {Chain(prism(text, ber=ber)).rate_program.code for ber in (1e-17, 1e-9, 0.3)}
    assert len(plans) == 1


def test_an_update_that_wraps_round_is_out_of_range():
    system = rare.Builder()
    x = system.integer("x", high=None, start=65536)
    system.event("square", then={x: x * x})
    with pytest.raises(rare.InvalidInputError, match="outside its range"):
        answer(system.build(down=x == 0), rare.MTTF())
    system.integer("y", high=10**12)
    with pytest.raises(rare.UnsupportedError, match="range of 'y'"):
        system.build()


LONG_RUN = rare.Property('S=? [ "down" ]')
ROWS = [
    ("share_failed", LONG_RUN, 5.019739000439474e-09),
    ("capacity_left", LONG_RUN, 5.970364106872438e-09),
    ("read_errors", rare.Property("P=? [ F<=8760 s=2 ]"), 1.57489557127e-06),
    ("big_state_sum", rare.Property("P=? [ F<=1 hit ]"), 2.9999999955e-09),
    ("floor_overflow", rare.MTTF(), 156266355.14),
    ("sum_overflow", rare.Unreliability(10), 2.65646320227e-08),
]


def load(name):
    constants = {"ber": 1e-17} if name == "read_errors" else {}
    return rare.load(FILES / f"{name}.prism", constants=constants)


@pytest.mark.parametrize(("name", "measure", "value"), ROWS)
def test_the_solver_answers_as_on_paper(name, measure, value):
    assert answer(load(name), measure) == close(value, 1e-7)


def test_the_sampler_answers_as_the_solver_does():
    result = rare.estimate(load("share_failed"), LONG_RUN, method="learned", seed=0)
    assert result.standard_error < 0.006 * result.value
    assert abs(result.value - ROWS[0][2]) <= 4 * result.standard_error + 1e-8 * result.value


def test_shares_of_many_pools_are_the_same_set_as_counts():
    model = load("share_failed_pools")
    program = Chain(model).program([model.labels["down"], model.labels["same"]], "bool")
    states = np.random.default_rng(0).integers(0, 5, (8, 512), dtype=np.int32)
    shares, counts = np.asarray(run(Function.of(program), states))
    assert (shares == counts).all() and 0 < counts.mean() < 1


@pytest.mark.parametrize(
    "down",
    ["1-pow(1-ber, 8e12*x) > 1e-4", "pow(1-ber, 1e17*x) < 0.2", "(1-exp(-ber*x))/ber >= 2"],
)
def test_no_proof_rests_on_digits_that_doubles_lose(down):
    model = prism("""ctmc const double ber = 1e-17;
    module m x : [0..2]; [] x<2 -> 4 : (x'=x+1); endmodule""")
    assert rare.estimate(model, rare.MTTF(down=down)).value == close(0.5)

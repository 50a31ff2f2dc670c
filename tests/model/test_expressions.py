import math
import operator
import pickle

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.engine.compiler import compiled
from jaxrare.engine.dynamics import Function
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.pooled import is_irregular
from jaxrare.model.program import Program
from tests.systems import dds, redundant_units

ROWS, PARAMETERS = {"a": 0, "b": 1, "c": 2}, {"p": 0.37}
NUMBERS = [
    (operator.add, operator.add),
    (operator.sub, operator.sub),
    (operator.mul, operator.mul),
    (lambda x, y: expr.apply("min", x, y), min),
    (lambda x, y: x / (expr.apply("abs", y) + 1), lambda x, y: x / (abs(y) + 1)),
    (lambda x, y: expr.apply("floor", x) % 3 + y, lambda x, y: math.floor(x) % 3 + y),
    (lambda x, y: expr.where(x < y, x, 2), lambda x, y: x if x < y else 2),
    (lambda x, y: (~(x <= y) | (x == 1)) * y, lambda x, y: (not x <= y or x == 1) * y),
]


def random_tree(rng, depth):
    """An expression, and a plain Python function of a state that means the same."""
    if depth == 0:
        leaf = rng.integers(6)
        if leaf < 3:
            return expr.var("abc"[leaf]), lambda state: int(state[leaf])
        if leaf == 3:
            return expr.param("p"), lambda state: PARAMETERS["p"]
        number = int(rng.integers(-2, 4))
        return expr.const(number), lambda state: number
    build, plain = NUMBERS[rng.integers(len(NUMBERS))]
    (left, f), (right, g) = (random_tree(rng, rng.integers(depth)) for _ in range(2))
    return build(left, right), lambda state: plain(f(state), g(state))


@pytest.mark.parametrize("seed", range(20))
def test_programs_compute_what_python_does(seed):
    rng = np.random.default_rng(seed)
    trees, plain = zip(*(random_tree(rng, 4) for _ in range(30)), strict=True)
    states = rng.integers(-3, 5, (3, 16))
    wanted = [[f(state) for state in states.T] for f in plain]
    found = Program(trees, ROWS, PARAMETERS, "real")(states)
    np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("kind", ["real", "bool"])
@pytest.mark.parametrize("lanes", [0, 1, 5000])
def test_pooled_steps_give_the_same_bits(kind, lanes):
    rng = np.random.default_rng(lanes)
    trees = [random_tree(rng, 5)[0] for _ in range(60)]
    gates = [tree > 1 for tree in trees]
    for _ in range(150):
        some = [gates[k] for k in rng.choice(len(gates), rng.integers(2, 9), replace=False)]
        gates.append(
            [expr.all_of(some[:2]), ~expr.any_of(some), expr.add(*some) > 2][rng.integers(3)]
        )
    program = Program(gates if kind == "bool" else trees + gates, ROWS, PARAMETERS, kind)
    states = rng.integers(-3, 5, (3, lanes), dtype=np.int32)
    assert is_irregular(program.code)
    np.testing.assert_array_equal(
        program(states), program.code.run(np, states, program.coefficients)
    )


def test_jax_computes_what_numpy_does():
    rng = np.random.default_rng(99)
    program = Program([random_tree(rng, 3)[0] for _ in range(20)], ROWS, PARAMETERS, "real")
    states = rng.integers(-3, 5, (3, 16), dtype=np.int32)

    @compiled
    def run(function, states):
        return function(states)

    found = np.asarray(run(Function.of(program), states))
    chex.assert_trees_all_close(found, program(states), rtol=1e-12, atol=1e-12)


def test_the_operation_count_does_not_grow_with_the_components():
    small, large = Chain(dds(2)).rate_program, Chain(rare.load("scale200")).rate_program
    assert len(large.code.steps) <= len(small.code.steps) + 2 < 16


def test_other_numbers_give_the_same_plan():
    assert Chain(dds(3)).rate_program.code == Chain(dds(6, 1e-9, 7.0)).rate_program.code


def test_equal_trees_are_one_object_even_after_pickling():
    tree = (expr.var("a") + 1) * expr.param("p")
    assert pickle.loads(pickle.dumps(tree)) is tree is (expr.var("a") + 1) * expr.param("p")


def test_the_structure_hash_ignores_rates_but_not_ranges():
    one = redundant_units(3, 1e-3).structure_hash
    assert one == redundant_units(3, 1e-9).structure_hash != redundant_units(4, 1e-3).structure_hash


def test_a_self_loop_is_not_a_jump():
    system = rare.Builder()
    x = system.integer("x", high=2)
    system.event("reset", rate=5.0, then={x: 0})
    rates = Chain(system.build()).rates(np.array([[0, 1]]))
    assert rates.tolist() == [[0.0, 5.0]]


def test_a_rate_may_be_a_plain_jax_function():
    system = rare.Builder()
    x = system.integer("x", high=3)
    rate = rare.call(lambda n: 1e-3 * jnp.maximum(3.0 - n, 0), x)
    system.event("fail", when=x < 3, rate=rate, then={x: x + 1})
    system.event("repair", when=x > 0, then={x: x - 1})
    result = rare.estimate(system.build(down=x == 3), rare.Gamma(), method="learned")
    assert result.value == pytest.approx(1 / (1 + 1 / 2e-3 + 1 / 2e-6), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda s, x: s.integer("x", high=1), "declared twice"),
        (lambda s, x: s.event("e", then={x: x / 2}), "not an integer"),
        (lambda s, x: s.event("e", then={x + 1: 0}), "no variable"),
        (lambda s, x: s.event("e", when=x, then={x: 0}), "condition is needed"),
        (lambda s, x: s.event("e", then={x: rare.Builder().integer("y", high=1)}), "another"),
    ],
)
def test_a_mistake_in_the_builder_names_its_line(mistake, cause):
    system = rare.Builder()
    with pytest.raises(rare.InvalidInputError, match=cause) as error:
        mistake(system, system.integer("x", high=2))
    assert error.value.place.source == __file__


def test_pythons_own_and_is_refused():
    x = rare.Builder().integer("x", high=2)
    with pytest.raises(rare.InvalidInputError, match="no truth value"):
        _ = 0 < x < 2

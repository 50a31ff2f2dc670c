import itertools
import math

import numpy as np
import pytest

from jaxrare.errors import UnsupportedError
from jaxrare.formats import resolve
from jaxrare.model import expr, laws
from jaxrare.model.builder import Builder
from jaxrare.model.measures import FailureFrequency, Unavailability, Unreliability
from jaxrare.model.program import Program
from jaxrare.solver import importances, solve
from jaxrare.solver.diagram import compile_diagram, compiler
from jaxrare.solver.diagram.cut_sets import likeliest_cut_sets
from jaxrare.structure.work import Meter
from tests.solver.structures import random_condition, units


def compiled(down, names, values):
    """The diagram over variables from 0 to `values - 1`, and the truth table of `down`."""

    def table(module, tree):
        return Program([tree], {names[module]: 0}, {}, "real")(np.arange(values)[None])[0]

    rows = {name: row for row, name in enumerate(names)}
    states = np.indices([values] * len(names)).reshape(len(names), -1)
    truth = Program([down], rows, {}, "bool")(states)[0]
    return compile_diagram(down, rows, table, {}, Meter()), states, truth


def random_tree(random, leaves, negation):
    """Gates over few earlier ones each, so that some are independent and others are not."""
    pool = list(leaves)
    while len(pool) > 1:
        some = [pool.pop(random.integers(len(pool))) for _ in range(min(len(pool), 3))]
        pool += [some[0]] * (random.random() < 0.6 and len(some) > 2)
        some[-1] = ~some[-1] if negation and random.random() < 0.3 else some[-1]
        pool.append(
            [expr.any_of, expr.all_of, lambda s: expr.at_least(2, s)][random.integers(3)](some)
        )
    return pool[0]


@pytest.mark.parametrize("seed", range(60))
def test_chances_effects_and_crossings_against_a_truth_table(seed):
    random = np.random.default_rng(seed)
    count, values = (5, 4) if seed % 2 else (11, 2)
    names = [f"x{k}" for k in range(count)]
    x = list(map(expr.var, names))
    down = (
        random_condition(random, x) if seed % 2 else random_tree(random, [v == 1 for v in x], True)
    )
    diagram, states, truth = compiled(down, names, values)
    chance = random.dirichlet([0.3] * values, count)
    rate = random.random((count, values, values)) * (1 - np.eye(values))
    weight = np.take_along_axis(chance, states, axis=1).prod(axis=0)
    sums = [np.eye(len(one.worsens))[one.classes].T for one in diagram.inputs]
    pairs = list(zip(sums, (one.module for one in diagram.inputs), strict=True))
    chances = [into @ chance[k][:, None] for into, k in pairs]
    found = diagram.values(chances)[[diagram.root, diagram.root ^ 1], 0]
    np.testing.assert_allclose(found, [weight[truth].sum(), weight[~truth].sum()], rtol=1e-12)

    def forced(k, value):
        return truth[np.arange(len(truth)) + (value - states[k]) * values ** (count - 1 - k)]

    effects = diagram.effects(chances, [one.classes[0] for one in diagram.inputs])
    for (k, classes, _), effect in zip(diagram.inputs, effects, strict=True):
        exact = [weight @ (1.0 * forced(k, v) - forced(k, 0)) for v in range(values)]
        np.testing.assert_allclose(effect[classes], exact, rtol=1e-9, atol=1e-15)
    flows = [(into @ (chance[k][:, None] * rate[k]) @ into.T)[..., None] for into, k in pairs]
    exact = sum(
        weight * rate[k, states[k], v] * (forced(k, v) != truth)
        for k, v in itertools.product(range(count), range(values))
    )
    found = diagram.crossings(chances, flows, 1, Meter())[0][:, 0]
    np.testing.assert_allclose(found, [exact[truth].sum(), exact[~truth].sum()], rtol=1e-12)


@pytest.mark.parametrize("seed", range(15))
def test_the_likeliest_minimal_cut_sets(seed):
    random, names = np.random.default_rng(seed), [f"x{k}" for k in range(10)]
    down = random_tree(random, [expr.var(name) == 1 for name in names], False)
    diagram, states, truth = compiled(down, names, 2)
    chance = 10 ** random.uniform(-5, -1, 10)
    cuts = {frozenset(np.flatnonzero(state).tolist()) for state in states.T[truth]}
    minimal = [cut for cut in cuts if not any(cut - {k} in cuts for k in cut)]
    minimal.sort(key=lambda cut: -chance[list(cut)].prod())
    chances = [np.array([[1 - chance[k]], [chance[k]]]) for k, _, _ in diagram.inputs]
    found = likeliest_cut_sets(diagram, chances, [0] * len(chances), 6, Meter())
    assert [{diagram.inputs[i].module for i, _ in cut} for cut, _ in found] == minimal[:6]


def test_another_order_is_tried_when_one_passes_the_budget(monkeypatch):
    model, x = units([0.1] * 40, repair=0.9)
    pairs = [a & b for a, b in zip(x[:20], x[20:], strict=True)]
    down = expr.at_least(2, pairs) | (expr.all_of(x[:20]) & ~x[-1])
    good = compiler.orders

    def bad_first(graph, rank):
        leaves = {literal >> 1 for literals in graph.values() for literal in literals} - set(graph)
        return [sorted(leaves, key=rank.get), *good(graph, rank)]

    expected = solve(model, resolve(model, Unavailability(down=down))).value
    monkeypatch.setattr(compiler, "orders", bad_first)
    found = solve(model, resolve(model, Unavailability(down=down)), max_work=5e8)
    assert found.value == pytest.approx(expected, rel=1e-12)
    assert expected == pytest.approx(1 - 0.99**20 - 0.2 * 0.99**19, rel=1e-9)


def test_reals_that_rounding_may_order_either_way_are_refused():
    x, y = expr.var("x"), expr.var("y")
    for down in (0.1 * x + 0.2 * y > 0.30000000000001, 1e-40 * x + y > 0):
        with pytest.raises(UnsupportedError):
            compiled(down, ["x", "y"], 2)


def test_importances_of_a_pair_behind_a_single_part():
    builder = Builder()
    mu, parts = builder.parameter("mu", 2.0), []
    for name, lam in (("a", 2e-6), ("b", 4e-9), ("c", 2e-15)):
        parts.append(x := builder.boolean(name))
        builder.event("fails", when=~x, rate=builder.parameter(f"l{name}", lam), then={x: True})
        builder.event("repair", when=x, rate=mu, then={x: False})
    model = builder.build(down=(parts[0] & parts[1]) | parts[2])
    found = importances(model, resolve(model, Unavailability()))
    assert found.value == pytest.approx(3e-15, rel=1e-5, abs=0)
    modules = {module.variables[0]: module[1:] for module in found.modules}
    for name, exact in (("a", (1e-6, 2e-9, 2 / 3)), ("c", (1e-15, 1, 1 / 3))):
        assert modules[name] == pytest.approx(exact, rel=1e-5, abs=0)
    assert [cut.states for cut in found.cut_sets] == [({"a": 1}, {"b": 1}), ({"c": 1},)]
    exact = {"la": 1e-9, "lb": 5e-7, "lc": 0.5, "mu": -2.5e-15}
    slopes = {name: slope / model.parameters[name] for name, (slope, _) in found.slopes.items()}
    assert slopes == pytest.approx(exact, rel=1e-5, abs=0)
    with pytest.raises(UnsupportedError):
        importances(model, resolve(model, FailureFrequency()))


def test_derivatives_in_a_law_and_none_in_a_threshold():
    builder = Builder()
    scale, needed = builder.parameter("scale", 1e5), builder.parameter("needed", 2)
    parts = [builder.boolean(name) for name in "ab"]
    for x in parts:
        builder.event("fails", when=~x, delay=laws.Weibull(shape=2, scale=scale), then={x: True})
    model = builder.build(down=expr.add(*parts) >= needed)
    found = importances(model, resolve(model, Unreliability(1)))
    ((slope, bound),) = found.slopes.values()
    assert abs(slope + 4 * math.expm1(-1e-10) ** 2) <= bound < 1e-4 * -slope

import itertools

import numpy as np

from jaxrare.model import expr
from jaxrare.model.builder import Builder
from jaxrare.model.chain import Chain
from jaxrare.structure.ranges import ANYTHING, Ranges
from tests.structure.random_models import Trees

builder = Builder()
x, y, z = (builder.integer(name, low=low, high=4) for name, low in [("x", 0), ("y", 0), ("z", -3)])
MODEL = builder.build()
STATES = np.array(list(itertools.product(range(5), range(5), range(-3, 5)))).T


def test_bounds_hold_in_every_state_that_meets_the_assumption():
    chain, ranges, bounded = Chain(MODEL), Ranges(MODEL), 0
    for seed in range(1200):
        trees = Trees(seed, [x, y, z])
        condition = trees.condition(2)
        met = STATES[:, chain.program([condition], "bool")(STATES)[0]]
        if (facts := ranges.assume(condition)) is None:
            assert not met.size, condition
            continue
        asked = [trees.integer(3), trees.real(2), expr.as_number(trees.condition(2))]
        for tree, values in zip(asked, chain.program(asked, "real")(met), strict=True):
            if (bounds := ranges.of(tree, facts)) != ANYTHING:
                bounded += 1
                low, high = (
                    end + side * 1e-14 * abs(end) for end, side in zip(bounds, (-1, 1), strict=True)
                )
                assert ((low <= values) & (values <= high)).all(), (condition, tree)
    assert bounded > 2000


def test_what_guards_usually_say_is_understood():
    ranges = Ranges(MODEL)
    assert ranges.of(5 - x - y, ranges.assume(x + y < 5)) == (1, 5)
    assert ranges.of(x + 1, ranges.assume(x != 4)) == (1, 4)
    assert ranges.of(x, ranges.assume((x == 1) | (x == 2))) == (1, 2)
    assert ranges.of(expr.where(x < 4, x + 1, 1), {}) == (1, 4)
    assert ranges.assume((x < y) & (y < z) & (z < 2)) is None
    assert ranges.of(1 / x) == ranges.of(x * 2**30) == ANYTHING

"""Deep and wide trees cost memory in proportion, and no recursion."""

import pickle

import numpy as np
import pytest

import jaxrare as rare
from jaxrare.formats import resolve
from jaxrare.model import expr
from jaxrare.model.aftermath import Aftermath
from jaxrare.model.hashing import digest
from jaxrare.model.program import Program


def test_a_deep_decision_diagram_can_be_walked_run_and_pickled():
    even, odd, rows = expr.TRUE, expr.FALSE, {f"x{k}": k for k in range(1500)}
    for name in rows:
        failed = expr.var(name) != 0
        even, odd = expr.where(failed, odd, even), expr.where(failed, even, odd)
    states = np.random.default_rng(0).integers(0, 2, (len(rows), 8))
    assert (Program([odd], rows, {}, "bool")(states)[0] == states.sum(axis=0) % 2).all()
    assert pickle.loads(pickle.dumps(odd)) is odd
    assert digest([odd]) != digest([even]) and len(repr(odd)) < 500


@pytest.mark.parametrize("gate", ["vote", "and", "or", "weighted"])
def test_a_wide_gate_after_an_event_is_right_and_shared(gate):
    count = 500
    rows = {f"x{k}": k for k in range(count)}
    failed = [expr.var(name) != 0 for name in rows]
    down = {
        "vote": expr.at_least(count // 2, failed),
        "and": expr.all_of(failed),
        "or": ~expr.any_of(failed[200:]),
        "weighted": expr.add(*(0.1 * f for f in failed)) >= count / 20,
    }[gate]
    updates = [{f"x{k}": 1 - expr.var(f"x{k}"), f"x{k // 3}": expr.ONE} for k in range(count)]
    after = Aftermath(down).of_each(updates)
    assert sum(len(node.args) for node in expr.walk(after)) < 50 * count
    failures = np.array([0, 201, count // 2 - 1, count // 2, count - 1])
    states = (np.arange(count)[:, None] < failures).astype(np.int32)
    picked = [0, 200, 248, 249, 250, 499]
    plain = [
        expr.substitute([down], {expr.var(n): v for n, v in updates[k].items()})[0] for k in picked
    ]
    found = Program([after[k] & ~down for k in picked], rows, {}, "bool")(states)
    assert (
        found == Program([tree & ~down for tree in plain], rows, {}, "bool")(states)
    ).all() and found.any()


def test_a_query_says_which_measure_it_stands_for():
    model = rare.load("dds", constants={"n": 2, "lam": 1e-3, "mu": 1})
    frequency, share = (resolve(model, m()) for m in (rare.FailureFrequency, rare.Unavailability))
    assert frequency.down is share.down is model.labels["down"]
    assert frequency.frequency and not share.frequency


@pytest.mark.parametrize("time", [1e-320, 10**400])
def test_a_time_outside_the_range_of_doubles_is_refused(time):
    with pytest.raises(rare.InvalidInputError, match="time"):
        rare.IntervalUnavailability(time)

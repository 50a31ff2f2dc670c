"""The JANI reader."""

import json
from math import exp

import pytest

from jaxrare.errors import InvalidInputError, TooLargeError, UnsupportedError
from jaxrare.formats.jani import graph, reader
from jaxrare.model.measures import MTTF
from tests.formats.chains import (
    answer,
    automaton,
    close,
    counter,
    edge,
    flag,
    jani,
    network,
    op,
    outcome,
)


def expected(value, *ways, **more):
    return {"op": "Emin", "exp": value, "accumulate": list(ways), **more}


def eventually(goal, **more):
    return {"op": "Pmax", "exp": {"op": "F", "exp": goal, **more}}


def wear(**properties):
    step = outcome("l", x=op("+", "x", 1), cost=op("-", 10, "x"))
    cost = {"name": "cost", "type": "real", "transient": True, "initial-value": 0}
    unit = automaton("unit", [edge("l", step, rate="lam", guard=op("<", "x", 2))])
    document = network("ctmc", [unit], [counter("x", 2), cost], **properties)
    return document | {"constants": [{"name": "lam", "type": "real", "value": 4}]}


WORN = op("=", "x", 2)


@pytest.mark.parametrize(
    ("question", "value"),
    [
        (expected(1, "time", reach=WORN), 0.5),
        (expected("cost", "steps", reach=WORN), 19),
        (expected(op("+", "x", 1), "exit", "time", reach=WORN), 3 + 0.75),
        (expected("x", **{"time-instant": 1}), 2 - 6 * exp(-4)),
        ({"op": "Smin", "exp": "x"}, 2),
        (expected(op("*", "cost", "x"), "steps", reach=WORN), 10 * 1 + 9 * 2),
        (op("-", 10, op("*", 3, {"op": "Smin", "exp": "x"})), 4),
        (
            {"op": "Pmin", "exp": op("W", op("=", "x", 0), False) | {"time-bounds": {"upper": 1}}},
            exp(-4),
        ),
        (eventually(WORN, **{"time-bounds": {"upper": 1}}), 1 - 5 * exp(-4)),
    ],
)
def test_properties(question, value):
    assert answer(jani(wear(asked=question)), "asked") == close(value)


def test_transient_variables_serve_the_property_language():
    assert answer(jani(wear(), lam=1), 'R{"cost"}=? [ F x=2 ]') == close(19)


@pytest.mark.parametrize(
    "question",
    [
        op("<", eventually(WORN), 0.5),
        eventually(eventually(WORN)),
        eventually(WORN, **{"step-bounds": {"upper": 1}}),
        {"op": "Smin", "exp": op("+", "cost", 1)},
        expected("x", reach=WORN),
    ],
)
def test_an_unsupported_property_fails_only_when_asked(question):
    model = jani(wear(odd=question, plain=eventually(WORN)))
    assert answer(model, "plain") == close(1)
    with pytest.raises(UnsupportedError, match="line"):
        answer(model, "odd")


@pytest.mark.parametrize(
    ("old", "new", "error", "cause"),
    [
        ('"guard"', '"gaurd"', InvalidInputError, "Did you mean 'guard'"),
        ('"rate"', '"comment"', InvalidInputError, "must have a rate"),
        ('"exp": "lam"', '"exp": "lamb"', InvalidInputError, "Did you mean 'lam'"),
        ('"exp": "lam"', '"exp": null', InvalidInputError, "must be an expression"),
        ('"exp": "lam"', '"exp": 1, "exp": 2', InvalidInputError, "given twice"),
        ('"exp": "lam"', '"exp": 1,', InvalidInputError, "not valid JSON"),
        ('"exp": "lam"', '"exp": 1e999', InvalidInputError, "outside the range"),
        ('"op": "<"', '"op": "lt"', InvalidInputError, "unknown operator"),
        ('"ref": "x"', '"ref": "y"', InvalidInputError, "unknown variable"),
        ('"automaton": "unit"', '"automaton": "u"', InvalidInputError, "unknown automaton"),
        ('"assignments"', '"probability": {"exp": 0.9}, "assignments"', InvalidInputError, "0.9"),
        ('"guard"', '"priority": {"exp": 1}, "guard"', UnsupportedError, "priorities"),
        ('"ctmc"', '"mdp"', UnsupportedError, "'mdp'"),
        ('"transient": true', '"transient": false', UnsupportedError, "real variable"),
        ('"exp": "lam"', '"exp": {"op": "aa"}', UnsupportedError, "'aa'"),
        ('"exp": "lam"', '"exp": ' + "[" * 30_000, TooLargeError, "deeper"),
    ],
    ids=range(16),
)
def test_a_mistake_is_located(old, new, error, cause):
    text = json.dumps(wear(), indent=1)
    with pytest.raises(error, match=cause) as caught:
        reader.read(text.replace(old, new), "test.jani")
    assert abs(caught.value.place.line - text[: text.index(old)].count("\n") - 1) <= 25


def test_a_sum_of_thousands_reads():
    n = 3000
    deep = '{"op": "+", "right": "lam", "left": ' * n + "0" + "}" * n
    text = json.dumps(wear()).replace('"exp": "lam"', f'"exp": {deep}')
    assert answer(reader.read(text, "test.jani"), "T=? [ F x=1 ]") == close(1 / (4 * n))


def test_assignments_run_in_order_of_index_and_functions_expand():
    double = {"op": "call", "function": "double", "args": ["x"]}
    sets = [{"ref": "y", "value": double, "index": 1}, {"ref": "x", "value": 3}]
    sets.append({"ref": "z", "value": "x"})
    unit = automaton("a", [edge("l", {"location": "m", "assignments": sets})])
    document = network("dtmc", [unit], [counter(name, 9, 1) for name in "xyz"])
    parameters = [{"name": "y", "type": "int"}]
    body = op("*", 2, "y")
    document["functions"] = [
        {"name": "double", "type": "int", "parameters": parameters, "body": body}
    ]
    assert answer(jani(document), "P=? [ F=1 x=3 & y=6 & z=1 ]") == close(1)


def test_each_instance_has_its_own_variables_and_input_enable_never_blocks():
    hit = edge("l", outcome("l", n=op("+", "n", 1)), rate=3, guard=op("<", "n", 1), action="a")
    target = automaton("target", [hit], variables=[counter("n", 1)])
    source = automaton(
        "source", [edge(k, outcome(k + "'"), rate=2, action="a") for k in ("s", "s'")]
    )
    document = network("ctmc", [source, target], syncs=[["a", "a", "a"]])
    document["system"]["elements"][1:] = [{"automaton": "target", "input-enable": ["a"]}] * 2
    goal = "source_location=2 & target_1_n=1 & target_2_n=1"
    assert answer(jani(document), f"T=? [ F {goal} ]") == close(1 / 18 + 1 / 2)


def test_restrict_initial_gives_the_start():
    document = wear()
    del document["variables"][0]["initial-value"]
    with pytest.raises(UnsupportedError, match="'x' is given no single value"):
        jani(document)
    model = jani(document | {"restrict-initial": {"exp": op("=", "x", 1)}})
    assert answer(model, "T=? [ F x=2 ]") == close(0.25)


def test_merged_edges_keep_their_rewards():
    def ring(name, **sets):
        edges = [
            edge(f"l{k}", outcome(f"l{k + 1}", **(sets if k % 2 else {})), rate=1, action="a")
            for k in range(9)
        ]
        return automaton(name, edges)

    cost = {"name": "cost", "type": "real", "transient": True, "initial-value": 1}
    total = expected("cost", "steps", **{"time-instant": 200})
    model = jani(
        network("ctmc", [ring("a", cost=10), ring("b")], [cost], [["a", "a"]], total=total)
    )
    assert len(model.events) == 1
    assert answer(model, "total") == close(4 * 10 + 5)


def race(first, second):
    """A fault, after which either of two immediate edges may go, each leading to failure."""
    edges = [edge("up", outcome("fault"), rate=1)]
    edges += [edge("fault", outcome(name)) for name in "ab"]
    edges += [edge(name, outcome(name + "2"), rate=1) for name in "ab"]
    edges += [edge("a2", outcome("end", down=True), rate=first)]
    edges += [edge("b2", outcome("end", down=True), rate=second)]
    return network("ma", [automaton("unit", edges)], [flag("down")])


def test_a_choice_between_equivalent_states_is_eliminated():
    model = jani(race(1e-9, 1e-9))
    assert not any(event.immediate for event in model.events)
    assert answer(model, MTTF()) == close(2 + 1e9, 1e-12)


def test_a_choice_that_matters_only_later_is_refused():
    with pytest.raises(UnsupportedError, match=r"nondeterministic.*unit_location=1"):
        jani(race(1e-9, 1.0001e-9))


def test_a_choice_that_the_budget_cannot_settle_needs_the_users_word(monkeypatch):
    monkeypatch.setattr(graph, "MOST_STATES", 3)
    with pytest.raises(InvalidInputError, match=r"nondeterministic.*x-choices"):
        answer(jani(race(1, 0.5)), MTTF())
    assert answer(jani(race(1, 0.5) | {"x-choices": "uniform"}), MTTF()) == close(3.5)


def test_edges_that_never_clash_are_answered_past_the_budget(monkeypatch):
    monkeypatch.setattr(graph, "MOST_STATES", 3)
    covered = [outcome("up", 0.9), outcome("end", 0.1, n=op("+", "n", 1))]
    unit = automaton("unit", [edge("up", outcome("fault"), rate=1), edge("fault", *covered)])
    document = network("ma", [unit], [counter("n", 3)])
    document["system"]["elements"] *= 3
    assert answer(jani(document), MTTF(down="n=3")) == close(10 * (1 + 1 / 2 + 1 / 3))


def test_a_loop_of_immediate_edges_hides_no_choice():
    def retry(chance):
        edges = [edge("up", outcome("fault"), rate=1)]
        for name, lost in (("a", 0.25), ("b", chance)):
            ends = outcome(name, 0.5), outcome("end", lost, down=True), outcome("up", 0.5 - lost)
            edges += [edge("fault", outcome(name)), edge(name, *ends)]
        return jani(network("ma", [automaton("unit", edges)], [flag("down")]))

    assert answer(retry(0.25), MTTF()) == close(2)
    with pytest.raises(UnsupportedError, match="nondeterministic"):
        retry(0.125)


def test_a_choice_is_refused_where_it_changes_what_is_paid():
    def paying(second):
        edges = [edge("up", outcome("fault"), rate=4)]
        edges += [edge("fault", outcome("end", down=True, cost=pay)) for pay in (3, second)]
        cost = {"name": "cost", "type": "real", "transient": True, "initial-value": 0}
        return jani(network("ma", [automaton("unit", edges)], [flag("down"), cost]))

    assert answer(paying(3), 'R{"cost"}=? [ F down ]') == close(3)
    assert answer(paying(5), MTTF()) == close(0.25)
    with pytest.raises(UnsupportedError, match="nondeterministic"):
        answer(paying(5), 'R{"cost"}=? [ F down ]')


def test_a_choice_that_matters_is_refused_in_an_endless_model(monkeypatch):
    monkeypatch.setattr(graph, "MOST_STATES", 500)
    document = race(1, 2)
    document["variables"].append({"name": "n", "type": "int", "initial-value": 0})
    document["automata"][0]["edges"].append(edge("end", outcome("end", n=op("+", "n", 1)), rate=1))
    with pytest.raises(UnsupportedError, match="nondeterministic"):
        jani(document)


def test_immediate_edges_pre_empt_and_split_by_probability():
    edges = [
        edge("up", outcome("fault"), rate=2),
        edge("fault", outcome("up", op("-", 1, 1e-12)), outcome("end", 1e-12, down=True)),
        edge("fault", outcome("end", down=True), rate=1000),
    ]
    model = jani(network("ma", [automaton("unit", edges)], [flag("down")]))
    assert answer(model, MTTF()) == close(5e11)


def test_a_failure_that_lasts_no_time_still_counts():
    edges = [edge("up", outcome("a"), rate=2), edge("a", outcome("b", down=True))]
    edges.append(edge("b", outcome("up", down=False)))
    assert answer(jani(network("ma", [automaton("unit", edges)], [flag("down")])), MTTF()) == close(
        0.5
    )
    edges.append(edge("a", outcome("up")))
    with pytest.raises(UnsupportedError, match="nondeterministic"):
        jani(network("ma", [automaton("unit", edges)], [flag("down")]))


def test_independent_immediate_edges_commute():
    setters = [
        automaton(n, [edge("l", outcome("m", **{n + "_set": True}), guard="go")]) for n in "ab"
    ]
    timer = automaton("timer", [edge("l", outcome("m", go=True), rate=4)])
    model = jani(network("ma", [timer, *setters], map(flag, ["go", "a_set", "b_set"])))
    assert answer(model, MTTF(down="a_set & b_set")) == close(0.25)
    with pytest.raises(UnsupportedError, match="nondeterministic"):
        answer(model, "P=? [ F a_set & !b_set ]")


def test_without_syncs_only_a_lone_automaton_fires_its_actions():
    named = edge("l", outcome("m", down=True), rate=1, action="fail")
    units = [automaton("a", [named]), automaton("b", [edge("l", outcome("m", down=True), rate=3)])]

    def mttf(automata):
        document = network("ctmc", automata, [flag("down")])
        del document["system"]["syncs"]
        return answer(jani(document), MTTF())

    assert (mttf(units[:1]), mttf(units)) == close((1, 1 / 3))
    with pytest.raises(InvalidInputError, match="no syncs"):
        mttf([units[0], automaton("b", [named])])


def test_two_automata_may_set_a_transient_variable_but_not_at_once():
    def model(where):
        units = [automaton(n, [edge("l", outcome("m"), rate=2, action="go")]) for n in "ab"]
        for unit, place, value in zip(units, (0, where), (3, 5), strict=True):
            unit["locations"][place]["transient-values"] = [{"ref": "cost", "value": value}]
        cost = {"name": "cost", "type": "real", "transient": True, "initial-value": 0}
        return jani(network("ctmc", units, [cost], [["go", "go"]]))

    assert answer(model(1), "R=? [ I=1 ]") == close(5 - 2 * exp(-4))
    with pytest.raises(InvalidInputError, match="set 'cost' at once"):
        answer(model(0), "R=? [ I=1 ]")

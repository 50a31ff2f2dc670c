"""Open-PSA models against closed forms and truth tables."""

import itertools
import math
import random
import re

import pytest

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.formats import openpsa
from jaxrare.formats.static_tree import tree_logic
from jaxrare.model import expr
from jaxrare.model.measures import (
    MEASURES,
    MTTF,
    PointUnavailability,
    Unavailability,
    Unreliability,
)
from tests.formats.chains import answer, close
from tests.formats.mef import TIME, basic, chance, gate, mef, one_event, ref, tag
from tests.formats.trees import check_row, rows
from tests.support import REFERENCE, ROOT


@pytest.mark.parametrize("row", rows(REFERENCE / "trees" / "values.json", "means.xml", "top.xml"))
def test_rows(row):
    assert check_row(row)


CHANCES = {"A": 0.1, "B": 0.25, "C": 0.4}
EVENTS = "".join(basic(name, value) for name, value in CHANCES.items())


def by_table(holds):
    return sum(
        math.prod(p if failed else 1 - p for p, failed in zip(CHANCES.values(), row, strict=True))
        for row in itertools.product([0, 1], repeat=3)
        if holds(*row)
    )


@pytest.mark.parametrize(
    ("formula", "holds"),
    [
        (tag("and", *"ABC"), lambda a, b, c: a and b and c),
        (tag("or", *"ABA"), lambda a, b, c: a or b),
        (tag("nand", *"ABC"), lambda a, b, c: not (a and b and c)),
        (tag("nor", *"ABC"), lambda a, b, c: not (a or b or c)),
        (tag("xor", *"ABC"), lambda a, b, c: a ^ b ^ c),
        (tag("iff", *"ABC"), lambda a, b, c: (a == b) == c),
        (tag("imply", *"AB"), lambda a, b, c: b or not a),
        (tag("atleast", *"ABC", min=2), lambda a, b, c: a + b + c >= 2),
        (tag("cardinality", *"ABC", min=1, max=1), lambda a, b, c: a + b + c == 1),
        (tag("cardinality", *"ABC", min=0, max=2), lambda a, b, c: a + b + c <= 2),
        (tag("and", "A", tag("not", "B"), tag("constant", value="true")), lambda a, b, c: a > b),
    ],
)
def test_connectives_hold_only_once_the_events_are_drawn(formula, holds):
    model = mef(gate("T", formula), EVENTS)
    assert chance(model) == close(by_table(holds))
    assert answer(model, Unreliability(1)) == close(by_table(holds))


def test_house_events_are_false_unless_set():
    on = tag("define-house-event", tag("constant", value="true"), name="On")
    parts = gate("T", tag("or", tag("and", "On", "A"), tag("and", "Off", "B"))), on, EVENTS
    parts += (tag("define-house-event", name="Off"),)
    assert chance(mef(*parts)) == close(0.1)
    assert chance(mef(*parts, On=False, Off=True)) == close(0.25)


def test_a_name_means_the_innermost_definition():
    inner = tag("define-component", gate("G", "A"), basic("A", 0.5), name="K", role="private")
    tree = tag("define-fault-tree", gate("T", tag("and", "K.G", "A")), inner, name="F")
    model = mef(tree, EVENTS)
    assert (chance(model), chance(model, "F.K.G")) == (close(0.05), close(0.5))
    assert model.unused == ("the basic event 'B', 'C'",)


def test_with_several_tops_the_user_chooses():
    model = mef(gate("T", "A"), gate("U", "B"), EVENTS)
    assert chance(model, "U") == close(0.25)
    with pytest.raises(InvalidInputError, match=r"--down.*T, U"):
        chance(model)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        (tag("sub", 1, 0.25, 0.5), 0.25),
        (tag("div", 1, 4, tag("int", value=2)), 0.125),
        (tag("mean", 0.1, tag("max", 0.2, 0.3), tag("abs", tag("neg", 0.2))), 0.2),
        (tag("pow", tag("log10", 100), -3), 0.125),
        (tag("sin", tag("div", tag("pi"), 6)), 0.5),
        (tag("mod", tag("sqrt", 2.25), tag("floor", 1.9)), 0.5),
        (tag("ite", tag("and", tag("lt", 1, 2), tag("not", tag("df", 1, 1))), 0.1, 0.2), 0.1),
        (
            tag(
                "switch", tag("case", tag("gt", 1, 2), 0.1), tag("case", tag("geq", 2, 2), 0.2), 0.3
            ),
            0.2,
        ),
        (tag("uniform-deviate", 0.1, 0.3), 0.2),
        (tag("normal-deviate", 0.1, 0.01), 0.1),
        (tag("beta-deviate", 1, 9), 0.1),
        (tag("histogram", 100, tag("bin", 170, 0.1), tag("bin", 200, 0.2)), 0.13),
        (tag("exponential", 1e-19, 10), 1e-18),
    ],
)
def test_expressions(expression, value):
    assert chance(one_event(expression), time=7) == close(value)


def glm(gamma, rate, repair, time):
    total = rate + repair
    return rate / total - (rate - gamma * total) / total * math.exp(-total * time)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        (tag("exponential", 0.1, TIME), -math.expm1(-0.3)),
        (tag("exponential", 0.1, tag("div", TIME, 2)), -math.expm1(-0.15)),
        (tag("sub", 1, tag("exp", tag("mul", tag("neg", 0.1), TIME))), -math.expm1(-0.3)),
        (tag("add", 0.1, tag("mul", 0.5, tag("exponential", 1, TIME))), 0.6 - 0.5 * math.exp(-3)),
        (tag("GLM", 0, 0.1, 0.5, TIME), glm(0, 0.1, 0.5, 3)),
        (tag("GLM", 0.3, 0.1, 0.5, TIME), glm(0.3, 0.1, 0.5, 3)),
        (tag("mul", 0.2, tag("GLM", 0.3, 0.1, 0.5, TIME)), 0.2 * glm(0.3, 0.1, 0.5, 3)),
        (tag("mul", 0.2, tag("GLM", 0.3, 0.1, 0, TIME)), 0.2 * glm(0.3, 0.1, 0, 3)),
    ],
)
def test_a_law_is_a_process_with_that_unavailability(expression, value):
    assert chance(one_event(expression), time=3) == close(value)
    assert chance(one_event(expression, mission_time=3), time=99) == close(value)


def test_a_glm_event_is_a_repairable_part():
    pumps = (basic(name, tag("GLM", 0, 1e-3, 0.1, TIME)) for name in "AB")
    model = mef(gate("T", tag("and", *"AB")), *pumps)
    assert answer(model, Unavailability()) == close((1 / 101) ** 2)
    assert answer(model, MTTF()) == close((3e-3 + 0.1) / 2e-6)


def test_any_function_of_time_is_read_at_a_fixed_mission_time():
    expression = tag("sqrt", tag("div", TIME, 100))
    with pytest.raises(UnsupportedError, match="--const mission_time"):
        one_event(expression)
    assert chance(one_event(expression, mission_time=4)) == close(0.2)


def test_numbers_are_parameters_unless_they_choose_a_branch():
    parts = (
        gate("T", tag("and", "A", "B")),
        tag("define-parameter", 0.5, name="p"),
        tag("define-parameter", 1, name="mode"),
        basic("A", tag("ite", ref("parameter", "mode"), ref("parameter", "p"), 0.1)),
        basic("B", 0.2),
    )
    model = mef(*parts)
    assert model.parameters == {"p": 0.5, "B.prob": 0.2}
    assert chance(model.with_parameters({"p": 0.25})) == close(0.05)
    assert chance(mef(*parts, mode=0, **{"B.prob": "1/2"})) == close(0.05)
    with pytest.raises(InvalidInputError, match=r"Did you mean 'B\.prob'"):
        mef(*parts, **{"B.prb": 1})


def group(model, factors, distribution=0.1):
    members = tag("members", *(ref("basic-event", name) for name in "ABC"))
    levels = tag("factors", *(tag("factor", factor) for factor in factors))
    parts = members, tag("distribution", distribution), levels
    return tag("define-CCF-group", *parts, name="G", model=model)


@pytest.mark.parametrize(
    ("model", "factors", "shares"),
    [
        ("beta-factor", [0.2], (0.8, 0, 0.2)),
        ("MGL", [0.2, 0.5], (0.8, 0.05, 0.1)),
        ("MGL", [0.2], (0.8, 0.1, 0)),
        ("alpha-factor", [0.7, 0.2, 0.1], (0.7 / 1.4, 0.2 / 1.4, 0.3 / 1.4)),
        ("phi-factor", [0.7, 0.2, 0.1], (0.7, 0.2, 0.1)),
    ],
)
def test_common_cause_groups(model, factors, shares):
    one, two, three = (1 - 0.1 * share for share in shares)
    neither = (1 - (1 - one * two) ** 2) * two * three
    assert chance(mef(gate("T", tag("and", "A", "B")), group(model, factors))) == close(1 - neither)


def fork(name, **paths):
    ways = (tag("path", body, state=state) for state, body in paths.items())
    return tag("fork", *ways, **{"functional-event": name})


def event_tree(name, body, sequences, start=True):
    parts = [tag("define-functional-event", name=event) for event in "FG"]
    parts += [tag("define-sequence", *inner, name=end) for end, inner in sequences.items()]
    initiator = tag("define-initiating-event", name=f"Init{name}", **{"event-tree": name})
    return initiator * start + tag(
        "define-event-tree", *parts, tag("initial-state", body), name=name
    )


def collect(formula, end=None):
    return tag("collect-formula", formula) + (ref("sequence", end) if end else "")


def weigh(value, end=None):
    return tag("collect-expression", value) + (ref("sequence", end) if end else "")


def test_sequences_are_labels_and_a_link_continues_them():
    first = fork("F", ok=collect(tag("not", "A"), "Go"), lost=collect("A", "Melt"))
    second = fork("G", lost=collect(tag("or", "A", "B"), "Leak"))
    ends = (
        tag(
            "define-consequence",
            ref("initiating-event", "InitX"),
            ref("sequence", end),
            name=f"C{end}",
        )
        for end in ("Melt", "Leak")
    )
    model = mef(
        event_tree("X", first, {"Go": [ref("event-tree", "Y")], "Melt": []}),
        event_tree("Y", second, {"Leak": []}),
        *ends,
        tag(
            "define-consequence-group",
            *(ref("consequence", c) for c in ("CMelt", "CLeak")),
            name="Bad",
        ),
        EVENTS,
    )
    expected = {"Melt": 0.1, "Leak": 0.225, None: 0.325, "InitY.Leak": 0.325, "Bad": 0.325}
    assert {name: chance(model, name) for name in expected} == close(expected)


def test_collected_expressions_multiply_along_a_path_and_add_across_paths():
    inner = fork("G", ok=weigh(0.7, "Safe"), lost=weigh(0.3, "Melt"))
    body = weigh(0.5) + fork("F", ok=weigh(0.9) + inner, lost=weigh(0.1, "Melt"))
    model = mef(event_tree("X", body, {"Safe": [], "Melt": []}))
    assert (chance(model, "Melt"), chance(model)) == (close(0.5 * 0.37), close(0.5))
    with pytest.raises(UnsupportedError, match="sum to over 1"):
        mef(event_tree("X", body.replace("0.9", "1"), {"Safe": [], "Melt": []}))


def test_an_instruction_sets_a_house_event_for_the_rest_of_its_path():
    lost = tag("test-functional-event", name="F", state="lost")
    rule = tag("if", lost, tag("set-house-event", tag("constant", value="true"), name="H"))
    steps = ref("rule", "R") + collect("T")
    body = fork("F", lost=steps + ref("sequence", "S1"), ok=steps + ref("sequence", "S2"))
    model = mef(
        event_tree("X", body, {"S1": [], "S2": []}, start=False),
        tag("define-rule", tag("block", rule), name="R"),
        tag("define-house-event", name="H"),
        gate("T", tag("and", "A", tag("or", "H", "B"))),
        EVENTS,
    )
    assert (chance(model, "S1"), chance(model, "S2")) == (close(0.1), close(0.025))


def test_shuffling_the_definitions_changes_nothing():
    parts = [
        gate("T", tag("atleast", "G", "B", "D", min=2)),
        gate("G", tag("xor", "A", "D")),
        group("beta-factor", [0.2], tag("exponential", ref("parameter", "rate"), TIME)).replace(
            '"G"', '"CCF"'
        ),
        tag("define-parameter", tag("mul", 2, ref("parameter", "base")), name="rate"),
        tag("define-parameter", 0.1, name="base"),
        basic("D", 0.3),
    ]
    value = chance(mef(*parts))
    for seed in range(4):
        assert chance(mef(*random.Random(seed).sample(parts, len(parts)))) == close(value)


@pytest.mark.parametrize("name", ["alpha_four_diesels", "deviate_means", "negated_top"])
def test_each_number_and_connective_changes_the_model(name):
    text = (REFERENCE / "trees" / f"{name}.xml").read_text().split("<opsa-mef>")[1]
    text, rng = text.removesuffix("</opsa-mef>\n"), random.Random(0)

    def meaning(body):
        model = mef(body)
        return model.parameters, model.structure_hash, repr(model.labels["down"])

    changed = [text.replace("<and>", "<or>").replace("</and>", "</or>")]
    spread = re.search(r'<float value="10"/><float value="0.95"/>|$', text)  # no part of the mean
    for number in re.finditer(r'(?<=<float value=")[^"]+', text):
        if not spread.start() < number.start() < spread.end():
            new = float(number[0]) * rng.uniform(0.5, 0.9)
            changed.append(f"{text[: number.start()]}{new}{text[number.end() :]}")
    assert len(changed) > 3
    assert all(meaning(other) != meaning(text) for other in changed)


def test_a_static_tree_gives_its_logic_over_other_conditions():
    a, b, c = failed = [expr.var(name) > 0 for name in "ABC"]
    conditions = dict(zip("ABC", failed, strict=True))
    xml = tag("opsa-mef", gate("T", tag("or", "V", "A")), gate("V", tag("atleast", *"ABC", min=2)))
    for text in (xml, "toplevel T; T or V A; V 2of3 A B C; A lambda=1;"):
        logic = tree_logic(text, "tree", conditions)
        assert set(logic) == {"T", "V", "down"}
        assert logic["down"] is expr.at_least(2, [a, b, c]) | a
        with pytest.raises(InvalidInputError, match="'A'"):
            tree_logic(text, "tree", {"B": b, "C": c})
    with pytest.raises(UnsupportedError, match="pand, which is not a static gate"):
        tree_logic("toplevel T; T pand A B;", "tree", conditions)


def test_a_long_chain_of_gates_needs_no_recursion():
    gates = (gate(f"G{k}", tag("not", f"G{k + 1}")) for k in range(3000))
    assert answer(mef(*gates, basic("G3000", 0.1)), PointUnavailability(1)) == close(0.1)


def test_the_manual_shows_real_values():
    page = (ROOT / "docs" / "open-psa.md").read_text()
    text = re.search(r"```xml\n(.*?)```", page, re.DOTALL)[1]
    table = re.findall(r"\| `--measure (\w+) --time (\d+)(?: --const (.*)=(.*))?` \| (\S+)", page)
    assert len(table) == 3
    for measure, time, name, given, value in table:
        model = openpsa.read(text, "cooling.xml", constants={name: given} if name else {})
        assert answer(model, MEASURES[measure](float(time))) == close(float(value), rel=5e-4)

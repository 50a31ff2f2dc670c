"""A fault tree means what its author meant: nothing written is idle, and no guess decides."""

import itertools
import json
import math
import random
import re

import pytest

from jaxrare.errors import InvalidInputError, JaxrareError, UnsupportedError
from jaxrare.formats import galileo
from jaxrare.formats.galileo import equivalence
from jaxrare.model.measures import PointUnavailability, Unreliability
from jaxrare.model.model import digest
from tests.formats.chains import answer, close
from tests.formats.test_galileo_repair import Plant
from tests.formats.trees import (
    check_row,
    down_at,
    mttf,
    random_storm_tree,
    rows,
    tree,
    unavailability,
    unreliability,
)
from tests.support import EXAMPLES, REFERENCE


@pytest.mark.parametrize("row", rows(REFERENCE / "trees" / "values.json", ".dft", ".json"))
def test_rows_get_their_value_unless_they_are_ambiguous(row):
    assert check_row(row) == (row["id"] not in ("race_ba", "inspection_no_interval"))


@pytest.mark.parametrize(
    ("gate", "dialect", "value"),
    [("csp", None, 2), ("hsp", None, 1.5), ("csp", "storm", 1.5), ("hsp", "dftcalc", 2)],
)
def test_the_gate_says_how_a_spare_waits_unless_a_tool_is_named(gate, dialect, value):
    text = f"toplevel T; T {gate} A S; S or B; A lambda=1; B lambda=1;"
    assert mttf(text, dialect) == close(value)


def events(names, attributes="lambda=1"):
    return "".join(f"{name} {attributes};" for name in names)


MENDED = "lambda=1 repair=2"
RIVALS = "G wsp A S; H wsp B S;"
UNLIKE = "A lambda=1 repair=1; B lambda=2 repair=3; C lambda=3 repair=9;"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("T wsp A B;" + events("AB", MENDED), "write dorm="),
        ("T vot1 G; G wsp A B;" + events("AB"), "write dorm="),
        ("T csp A G; G hsp B C;" + events("ABC"), "differ on 'C'"),
        ("T hsp A B;" + events("AB", "lambda=1 dorm=0"), "hsp, which is hot"),
        ("T lambda=1 interval=720;", "is not a time"),
        ("T lambda=1 repair=1 prio=1;", "in no ru_p"),
        ("T lambda=1 phases=2 res=0.5;", "any of its phases"),
        ("T prob=0.1 res=0.5;", "no effect"),
        ("T lambda=1 interval=0; I 1insp1 T;", "never renews"),
        ("T or A; I 1insp1 T; A lambda=1 interval=1;", "lists a gate"),
        ("T lambda=1; F fdep X T; X lambda=1 repair=1;", "works again"),
        ("T or G X; G csp A B; F fdep B X;" + events("ABX"), "depends on the dialect"),
        ("T pand A B;" + events("AB", "prob=0.5"), "depends on the order"),
        ("T pand A B C; F fdep X B A C;" + events("ABCX"), "depends on the order"),
        ("T pand A B; F fdep X A Y; G fdep Y B;" + events("ABXY"), "depends on the order"),
        ("T or A; M mutex A B; F fdep X A B;" + events("ABX"), "depends on the order"),
        (f"T or G; {RIVALS} F fdep X A B;" + events("ABSX", "lambda=1 dorm=0"), "take a spare"),
        (f"T or G; {RIVALS}" + events("ABS", f"{MENDED} dorm=0"), "take a spare"),
        (f"T and A B C; R ru A B C; {UNLIKE}", "Write ru_f"),
    ],
)
def test_an_open_choice_that_changes_the_answer_is_refused_with_its_mend(text, words):
    with pytest.raises(InvalidInputError, match=words) as refusal:
        tree(f"toplevel T;\n{text}")
    assert refusal.value.place.line == 2
    assert refusal.value.hint


@pytest.mark.parametrize(
    "text",
    [
        "T or P A; P pand A B; F fdep X B A;" + events("ABX"),
        "T pand X A; F fdep X A B;" + events("ABX"),
        f"T and G H; {RIVALS} F fdep X A B;" + events("ABSX", "lambda=1 dorm=0"),
        f"T or G K; K or H; {RIVALS}" + events("ABS", f"{MENDED} dorm=0.5"),
        "T and A B; R ru A B;" + UNLIKE,
        "T or P C; P pand L R; L or A C; R or B C;" + events("ABC"),
    ],
)
def test_an_open_choice_that_cannot_change_the_answer_is_no_obstacle(text):
    text = f"toplevel T; {text}"
    chosen = tree(text.replace("pand", "pand-incl"), file_order=True)
    assert down_at(text) == close(answer(chosen, PointUnavailability(1)))


def test_a_gate_that_a_harmless_race_changes_is_no_label():
    text = f"toplevel T; T or G K; K or H; {RIVALS}" + events("ABS", f"{MENDED} dorm=0")
    model = tree(text)
    assert set(model.labels) == {"down", *"TABS"}
    assert "can change 'K', 'G', 'H'" in model.assumptions[0]
    with pytest.raises(InvalidInputError, match="file_order=true"):
        unavailability(text, "G")
    assert unavailability(text, "G", file_order=True) < unavailability(text, "H", file_order=True)


def test_a_harmless_race_is_settled_within_its_module_of_a_large_tree():
    others = [f"E{k}" for k in range(400)]
    text = f"toplevel T; T or M {' '.join(others)}; M or P A; P pand A B; F fdep X B A;"
    assert "P" not in tree(text + events([*others, *"ABX"])).labels


def test_a_race_that_is_too_large_to_settle_is_refused(monkeypatch):
    monkeypatch.setattr(equivalence, "MAX_STATES", 3)
    with pytest.raises(InvalidInputError, match="may depend on the order"):
        tree("toplevel T; T or P A; P pand A B; F fdep X B A;" + events("ABX"))


def test_gates_that_are_only_counted_may_share_a_subtree_however_large(monkeypatch):
    monkeypatch.setattr(equivalence, "MAX_STATES", 3)
    gates = ["G wsp A S;", "H wsp B S;", "K wsp C S;"]
    rest = f"toplevel T; T 2of3 G H K; S or D E; {UNLIKE}" + events("DE", f"{MENDED} dorm=0.25")
    value = unavailability(rest + "".join(gates))
    for order in itertools.permutations(gates):
        assert unavailability(rest + "".join(order), file_order=True) == close(value)


def test_dftcalc_reads_a_plain_probability_only_under_static_gates():
    text = "toplevel T; T {} A B; A prob=0.25; B lambda=1;"
    assert unreliability(text.format("and"), dialect="dftcalc") == close(0.25 * -math.expm1(-1))
    with pytest.raises(UnsupportedError, match="prob= without lambda="):
        tree(text.format("pand"), "dftcalc")


def test_a_repaired_dependent_is_down_while_its_trigger_is():
    text = "toplevel A; F fdep X A; A lambda=1 repair=1; X lambda=2{};"
    assert unavailability(text.format(" repair=6")) == close(1 - 0.75 * 0.5)
    assert down_at(text.format("")) == close(1 - math.exp(-2) * (1 + math.exp(-2)) / 2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("P pdep=0.5 X T;", "pdep, which has no meaning with repair"),
        ("F fdep X T; G fdep T X;", "fdep"),
    ],
)
def test_dependencies_that_mean_nothing_with_repair(text, words):
    with pytest.raises(UnsupportedError, match=words):
        tree(f"toplevel T; {text}" + events("TX", MENDED))


def test_in_dftcalc_nothing_under_a_seq_fails_while_it_waits():
    text = "toplevel T; T wsp P S; S seq A B;" + events("PAB", "lambda=1 dorm=1")
    assert mttf(text, "dftcalc") == close(3)


def test_in_dftcalc_an_inspection_acts_on_wear_that_has_gone_since():
    text = "toplevel B; I 1insp1 A B; J 1insp1e6 A; A lambda=1 interval=1; B lambda=1 interval=0;"
    # B waits for A to fail and then for I. With chance 1/3, A's failure is already on record.
    assert unavailability(text, dialect="dftcalc") == close(1 - 1 / (1 + 1 + 2 / 3), rel=1e-5)
    assert unavailability(text) > 0.999


def test_in_storm_dormancy_slows_only_the_last_phase():
    text = "toplevel T; T csp A B; A lambda=1; B lambda=1 phases=2 dorm=0;"
    assert (mttf(text), mttf(text, "storm")) == (close(3), close(2.5))


def behaviour(text):
    model = tree(text)
    return model.structure_hash, model.parameters, digest(model.labels.values())


OTHER_GATE = {"or": "and", "and": "or", "pand": "and", "wsp": "hsp", "ru_f": "ru_p", "4of5": "3of5"}


@pytest.mark.parametrize(
    "file",
    [*EXAMPLES.glob("*.dft"), *(REFERENCE / "traps").glob("*[!e].dft")],
    ids=lambda file: file.stem,
)
def test_each_gate_and_attribute_has_an_effect(file):
    text, rng = re.sub("//.*", "", file.read_text()), random.Random(0)
    before, changed = behaviour(text), 0
    for match in re.finditer(r'(?<==)[\d.e-]+|(?<=" )[\w.]+(?= ")', text):
        old, line = match[0], text[: match.start()].rsplit(";", 1)[1]
        if line.endswith("dorm=") and "sp " not in text:  # the factor of an event that never waits
            continue
        if old in OTHER_GATE or "insp" in old:
            new = OTHER_GATE.get(old, f"1{old}")
        elif line.endswith(("phases=", "interval=")):
            new = str(int(old) + 1)
        else:
            new = str((float(old) or 1) * rng.uniform(0.2, 0.8))
        try:
            after = behaviour(text[: match.start()] + new + text[match.end() :])
        except JaxrareError as refusal:
            after = refusal.cause
        assert after != before, line + old
        changed += 1
    assert changed >= 3


def promise(text):
    try:
        model = tree(text)
    except JaxrareError:
        return None
    return answer(model, PointUnavailability(1.0))


def shuffled(text, rng):
    """The statements in another order, and so the lists whose order means nothing."""
    statements = [statement.split() for statement in text.split(";")[:-1]]
    for words in statements:
        fixed = {"and": 2, "or": 2, "vot2": 2, "mutex": 2, "fdep": 3, "pdep=0.4": 3}.get(words[1])
        if fixed:
            words[fixed:] = rng.sample(words[fixed:], len(words) - fixed)
    return "".join(" ".join(words) + ";\n" for words in rng.sample(statements, len(statements)))


@pytest.mark.parametrize("make", [random_storm_tree, lambda rng: Plant(rng).text()])
def test_shuffling_a_file_never_changes_its_answer(make):
    answered = 0
    for seed in range(12):
        rng = random.Random(seed)
        text = make(rng)
        value, other = promise(text), promise(shuffled(text, rng))
        assert other == (None if value is None else close(value)), text
        answered += value is not None
    assert answered >= 6


def storm_json(*nodes, **more):
    data = [{"data": {"id": str(k), "name": f"N{k}", **node}} for k, node in enumerate(nodes)]
    return json.dumps({"toplevel": 0, "nodes": data, **more}, indent=1)


def be(rate=1, **more):
    return {"type": "be", "rate": rate, **more}


@pytest.mark.parametrize(
    ("nodes", "text"),
    [
        (
            [{"type": "spare"}, be(), be("2", repair="0.0")],
            "wsp A B; A lambda=1; B lambda=2 dorm=1",
        ),
        (
            [{"type": "vot", "voting": 2}, be(distribution="erlang", phases=2), be("2*x")],
            "and A B; A lambda=1 phases=2; B lambda=6",
        ),
        (
            [
                {"type": "por", "inclusive": False},
                be(),
                {"type": "be", "distribution": "const", "failed": False},
            ],
            "or A; A lambda=1",
        ),
        ([{"type": "and"}, be(repair="3"), be()], "and A B; A lambda=1 repair=3; B lambda=1"),
        # A transient failure passes unless it fails the top.
        ([{"type": "and"}, be(), be(transient=True)], "seq A B; A lambda=1; B lambda=1"),
    ],
)
def test_storms_json_reads_as_galileo_text_does(nodes, text):
    document = storm_json({**nodes[0], "children": ["1", "2"]}, *nodes[1:], parameters=["x"])
    model = galileo.read(document, "tree.json", constants={"x": 3})
    assert answer(model, Unreliability(1)) == close(unreliability(f"toplevel T; T {text};"))


def test_the_order_of_json_nodes_and_keys_changes_no_answer():
    gates = [("and", [1, 2]), ("spare", [4, 6]), ("spare", [5, 6]), ("fdep", [7, 4, 5])]
    nodes = [{"type": kind, "children": list(map(str, ids))} for kind, ids in gates]
    document = json.loads(storm_json(*nodes, *(be(k, dorm=0.5) for k in range(1, 5))))
    values, rng = [], random.Random(0)
    for _ in range(4):
        values.append(answer(galileo.read(json.dumps(document), "tree.json"), Unreliability(1)))
        rng.shuffle(document["nodes"])
        for node in document["nodes"]:
            node["data"] = dict(rng.sample(list(node["data"].items()), len(node["data"])))
    assert 0 < values[0] < 1 and values == close([values[0]] * 4)


@pytest.mark.parametrize(
    ("node", "words"),
    [
        ({"type": "be"}, '"rate" is missing'),
        (be(-1), "must be a finite number"),
        (be(phases=2), '"phases" has no effect'),
        (be(drom=0.5), "Did you mean 'dorm'"),
        (be(id="0"), "two nodes have the id"),
        ({"type": "xor"}, "the gate 'xor'"),
        ({"type": "or", "children": ["7"]}, "no node has the id '7'"),
    ],
)
def test_a_mistake_in_json_is_named_and_placed(node, words):
    with pytest.raises(JaxrareError, match=words) as refusal:
        galileo.read(storm_json({"type": "or", "children": ["1"]}, node), "tree.json")
    assert refusal.value.place.line == 15

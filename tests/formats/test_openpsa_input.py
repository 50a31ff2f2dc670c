"""Open-PSA files as people save and split them, wrong ones, and ones past the limits."""

import random
import re

import pytest

from jaxrare.errors import InvalidInputError, JaxrareError, TooLargeError, UnsupportedError
from jaxrare.formats import load, openpsa
from jaxrare.formats.openpsa import event_trees
from tests.formats.chains import close
from tests.formats.mef import TIME, basic, chance, gate, mef, ref, tag
from tests.formats.test_openpsa import collect, event_tree, fork, group, weigh
from tests.support import REFERENCE

CLEAN = (REFERENCE / "trees" / "deviate_means.xml").read_text()


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.replace('"1.0"', '"1.0" encoding="UTF-16"').encode("utf-16"),
        CLEAN.replace("Three", "Drei Größen").encode("cp1252"),
        ("\r\n" + CLEAN.replace("\n", "\r\n")).encode("utf-8-sig"),
        CLEAN.replace("<opsa-mef>", '<!DOCTYPE opsa-mef><opsa-mef xmlns="urn:mef">').encode(),
        CLEAN.replace("<and>", "<label>A <b>note</b></label><attributes/><and>").encode(),
    ],
    ids=range(5),
)
def test_files_read_as_the_clean_one_does(saved, tmp_path):
    (tmp_path / "saved.xml").write_bytes(saved)
    model, clean = load(tmp_path / "saved.xml"), openpsa.read(CLEAN, "clean.xml")
    assert (model.structure_hash, model.parameters) == (clean.structure_hash, clean.parameters)


def test_included_files_are_read_once_and_listed(tmp_path):
    (tmp_path / "data").mkdir()
    texts = {
        "main.xml": gate("T", tag("and", *"ABC")) + tag("include", file="data/a.xml"),
        "data/a.xml": basic("A", 0.1) + tag("include", file="b.xml"),
        "data/b.xml": basic("B", 0.2) + tag("include", file="../main.xml"),
        "c.xml": tag("model-data", basic("C", 0.5)),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(tag("opsa-mef", text))
    model = load(tmp_path / "main.xml", include=[tmp_path / "c.xml", tmp_path / "data/a.xml"])
    assert chance(model) == close(0.01)
    assert set(model.files) == {str(tmp_path / name) for name in texts}
    with pytest.raises(InvalidInputError, match=r"(?s)'C' is not defined.*--include"):
        load(tmp_path / "main.xml")


YEARLY = tag("define-parameter", 0.1, name="r", unit="years-1")


@pytest.mark.parametrize(
    ("definition", "words"),
    [
        (gate("G", tag("or", "X", "Xx")), "'Xx' is not defined.*Did you mean 'X'"),
        (gate("G", tag("annd", "X")), "expected a formula.*Did you mean 'and'"),
        (gate("G", ref("gate", "X")), "'X' is a basic-event, not a gate"),
        (gate("G", tag("not", "X", "X")), "holds 2 elements"),
        (gate("G", tag("atleast", "X", min=2)), "min=2"),
        (gate("G", tag("atleast", "X", "X", min=2)), "twice"),
        (gate("G", tag("or", "X", "G")), "depends on itself"),
        (gate("G", "X") + gate("X", "G"), "already defined on line 3"),
        (gate("G", "X")[:-3] + ">", "not well-formed"),
        (tag("define-gate", "X", name="G", rol="private"), "Did you mean 'role'"),
        (tag("define-gates", "X", name="G"), "Did you mean 'define-gate'"),
        (tag("define-basic-event", name="G"), "has no probability"),
        (basic("G", 1.5), "G.prob must be between 0 and 1"),
        (basic("G", tag("float", value="0,5")), "with a point"),
        (basic("G", tag("float", value="1e-999")), "would be 0"),
        (basic("G", tag("div", 0, 0)), "not nan"),
        (basic("G", tag("exponential", -1, TIME)), "lambda of <exponential> must be"),
        (basic("G", tag("GLM", 0.1, TIME)), "gamma, lambda, mu, time"),
        (basic("G", tag("exponential", ref("parameter", "r"), TIME)) + YEARLY, "stated in years"),
        (gate("G", "A") + group("MGL", [0.1] * 3).replace('"G"', '"K"'), "level 4"),
        (gate("G", "A") + group("phi-factor", [0.1] * 3).replace('"G"', '"K"'), "sum to 0.3"),
        (gate("G", "X") + event_tree("E", weigh(2, "S"), {"S": []}), "between 0 and 1"),
        (
            gate("G", "X") + event_tree("E", ref("sequence", "S"), {"S": [ref("event-tree", "E")]}),
            "itself",
        ),
        (tag("include", file="absent.xml"), "no file 'absent.xml'"),
    ],
)
def test_a_mistake_is_named_and_placed(definition, words):
    with pytest.raises(InvalidInputError, match=f"(?s){words}") as refusal:
        mef(gate("T", "G"), basic("X", 0.1), definition)
    assert refusal.value.place.line == 4


@pytest.mark.parametrize(
    ("definition", "name"),
    [
        (tag("define-substitution"), "define-substitution"),
        (tag("define-alignment", name="A"), "define-alignment"),
        (gate("T", "A") + basic("A", tag("extern-function", name="f")), "extern-function"),
        (event_tree("E", tag("set-gate", name="G") + ref("sequence", "S"), {"S": []}), "set-gate"),
    ],
)
def test_what_is_not_covered_is_refused_by_name_and_line(definition, name):
    with pytest.raises(UnsupportedError, match=f"line 2.*<{name}> is not supported"):
        mef(definition)


def test_entities_are_not_expanded():
    with pytest.raises(UnsupportedError, match="entities"):
        openpsa.read('<!DOCTYPE opsa-mef [<!ENTITY a "b">]><opsa-mef>&a;</opsa-mef>', "test.xml")


def test_limits(monkeypatch):
    assert chance(
        mef(gate("T", "A"), basic("A", "<abs>" * 195 + tag("abs", 0.5) + "</abs>" * 195))
    ) == close(0.5)
    with pytest.raises(TooLargeError, match="nested more than 200"):
        mef(gate("T", "<not>" * 5000 + "</not>" * 5000))
    monkeypatch.setattr(event_trees, "MAX_STEPS", 1000)
    rules = (tag("define-rule", ref("rule", f"R{k + 1}") * 2, name=f"R{k}") for k in range(60))
    tree = event_tree("E", ref("rule", "R0") + ref("sequence", "S"), {"S": []})
    with pytest.raises(TooLargeError, match="steps"):
        mef(tree, *rules, tag("define-rule", name="R60"))


def test_a_mutated_file_gives_a_model_or_a_located_error():
    body = fork("F", ok=weigh(0.9, "S"), lost=weigh(0.1) + collect("T", "S"))
    laws = [
        tag("GLM", 0.1, 0.2, 0.3, TIME),
        tag("Weibull", 1, 2, 3, TIME),
        tag("periodic-test", 0.1, 0.2, 0.3, 9, 0, 0.1, 1, 0, 0.5, 0.1, TIME),
    ]
    text = event_tree("E", body, {"S": []}) + gate("T", tag("atleast", *"AXYZ", min=2))
    text += group("MGL", [0.1, 0.2]) + "".join(map(basic, "XYZ", laws))
    tags = [*sorted(set(re.findall(r"<([\w-]+)", text))), "mul", "sub", "exp", "ite", "parameter"]
    values = [*sorted(set(re.findall(r'"[^"]*"', text))), '""', '"-1"', '"1e308"']
    models = 0
    for seed in range(120):
        rng = random.Random(seed)
        if rng.random() < 0.5:
            mutant = re.sub(rf"(</?){rng.choice(tags)}(?=[ >/])", rf"\1{rng.choice(tags)}", text)
        else:
            spot = rng.choice(list(re.finditer(r'"[^"]*"', text)))
            mutant = text[: spot.start()] + rng.choice(values) + text[spot.end() :]
        try:
            models += bool(mef(mutant, **rng.choice([{}, {"mission_time": 20}])))
        except JaxrareError as error:
            assert error.place, mutant
    assert 5 < models < 100

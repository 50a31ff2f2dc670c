"""PRISM and JANI files mean what they say: every word counts, and no order does."""

import copy
import random
import re
from pathlib import Path

import pytest

from jaxrare.errors import JaxrareError
from jaxrare.formats import load, resolve
from jaxrare.model.hashing import digest
from jaxrare.model.measures import Property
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
    prism,
)

FILES = Path(__file__).parent / "chain_files"


@pytest.mark.parametrize(
    ("file", "asked", "value"),
    [
        ("failure_throughput.jani", "frequency", 9.99999000001e-07),
        ("local_functions.jani", "p", 9.999995000001667e-07),
        ("link.prism", "1-(P=? [ G<=24 !broken ])", 2.3999712002303987e-05),
        ("link.prism", 'P=? [ F<=24 broken {"init"} ]', 2.3999712002303987e-05),
        ("link.prism", "8760 * S=? [ broken ]", 0.03503985984056064),
        ("thirds.prism", "P=? [ F x=2 ]", 1 / 6),
        ("init_sum.prism", "T=? [ F a=2 ]", 2000),
    ],
)
def test_a_valid_file_is_answered(file, asked, value):
    assert answer(load(FILES / file), asked) == close(value)


@pytest.mark.parametrize(
    ("file", "asked", "cause"),
    [
        ("choice_with_retry.jani", "worst", "nondeterministic"),
        ("mod_divisor.prism", "P=? [ F x=3 ]", "divisor of mod"),
    ],
)
def test_a_file_with_no_single_answer_is_refused(file, asked, cause):
    with pytest.raises(JaxrareError, match=cause):
        answer(load(FILES / file), asked)


# Each module is a list of statements, which may come in any order.
PLANT = [
    "ctmc",
    "const int n = 2;",
    "const double lam = 0.01;",
    "const double lam2 = 3*lam;",
    "const bool stormy = true;",
    "formula load = x + y;",
    "global spares : [0..4] init 3;",
    [
        "module a",
        "x : [0..n] init 1;",
        "[fail] x<n -> (n-x)*lam : (x'=x+1);",
        "[fix] x>0 -> 2/load : (x'=x-1);",
    ],
    "module b = a [x=y, lam=lam2] endmodule",
    [
        "module crew",
        "busy : bool init true;",
        "[fix] !busy & spares>0 -> 5 : (busy'=true);",
        "[] busy & spares>0 -> 7 : (busy'=false) + 0.5 : (busy'=false) & (spares'=spares-1);",
        "[] spares<4 -> stormy ? 0.25 : 0.75*spares : (spares'=min(spares+2, 4));",
    ],
    "system (a ||| b) |[fix]| crew endsystem",
    'label "down" = load>=3 | spares=0;',
    ['rewards "cost"', "busy : 8;", "[fail] x=0 : 100;"],
]
ASKED = ['S=? [ "down" ]', 'R{"cost"}=? [ C<=2 ]', "P=? [ spares>1 U<=3 load=4 ]"]


def written(parts, rng=None):
    def ordered(items):
        return rng.sample(items, len(items)) if rng else items

    def block(head, *rest):
        return "\n".join([head, *ordered(rest), "end" + head.split()[0]])

    return "\n".join(part if isinstance(part, str) else block(*part) for part in ordered(parts))


def plant():
    def real(name, value, **more):
        return {"name": name, "type": "real", "initial-value": value, "transient": True, **more}

    twice = {"op": "call", "function": "twice", "args": ["lam"]}
    fails = outcome("broken", 0.75, n=op("+", "n", 1), cost=4), outcome("sound", 0.25)
    unit = automaton(
        "unit",
        [
            edge("sound", *fails, rate=twice, guard=op("<", "n", 2)),
            edge("broken", outcome("sound", n=op("-", "n", 1)), rate=3, action="fix"),
        ],
        functions=[
            {
                "name": "twice",
                "type": "real",
                "parameters": [{"name": "r", "type": "real"}],
                "body": op("*", 2, "r"),
            }
        ],
    )
    rest = outcome("idle", tired=False, rested=op("∨", "tired", "rested"))
    rest["assignments"][0]["index"] = 1
    crew = automaton(
        "crew",
        [
            edge("idle", outcome("busy", tired=True), rate=5, action="fix"),
            edge("busy", rest, rate=7),
        ],
        variables=[flag("tired")],
    )
    crew["locations"][1]["transient-values"] = [{"ref": "cost", "value": 9}]
    until = op("U", op("<", "n", 2), "rested") | {"time-bounds": {"lower": 1, "upper": 3}}
    document = network(
        "ctmc",
        [unit, crew],
        [counter("n", 2), flag("rested"), real("cost", 0)],
        [["fix", None, "fix"], [None, "fix", "fix"]],
        reach={"op": "Pmin", "exp": until},
        bill={"op": "Emin", "exp": "cost", "accumulate": ["steps", "time"], "time-instant": 2},
        share=op("*", 100, {"op": "Smin", "exp": op("=", "n", 2)}),
    )
    document["system"]["elements"].insert(0, {"automaton": "unit"})
    return document | {"constants": [{"name": "lam", "type": "real", "value": 0.25}]}


def meaning(read, source, asked=()):
    """All that a model and its questions compute, or None if they are refused."""
    try:
        model = read(source)
        queries = [resolve(model, Property(text)) for text in (*model.properties, *asked)]
    except JaxrareError:
        return None
    trees = [tree for q in queries for tree in (q.target, q.avoid, q.reward)]
    numbers = [(q.ask, q.time, q.earliest, q.scale, q.offset) for q in queries]
    names = sorted(model.labels), sorted(model.rewards), list(model.properties)
    return digest(trees, model.structure_hash, model.parameters, numbers, names)


def test_every_word_of_a_prism_file_has_an_effect():
    rng, words = (
        random.Random(0),
        re.findall(r'"\w+"|\d+\.\d+|\w+|\|\|\||[<>]=|->|\.\.|\S|\s+', written(PLANT)),
    )
    kinds = [
        ["x", "y", "n", "lam", "lam2", "load", "spares"],
        ["fail", "fix"],
        ["true", "false"],
        ["busy", "stormy"],
        ["<", ">", ">="],
        ["+", "-", "*", "/"],
        ["&", "|"],
        ["|||", "||"],
        ["min", "max"],
        ["ctmc", "dtmc"],
    ]
    clean, tried, idle = meaning(prism, "".join(words), ASKED), 0, []
    for at, word in enumerate(words):
        others = [other for kind in kinds if word in kind for other in kind if other != word]
        if others := [f"{word}1"] if word[0].isdigit() else others:
            tried += 1
            text = "".join([*words[:at], rng.choice(others), *words[at + 1 :]])
            idle += [word] * (meaning(prism, text, ASKED) == clean)
    assert clean and tried > 100
    assert idle == ["0.75", "*", "spares"]  # the branch that `stormy` does not take


def spots(holder, path=()):
    for key in holder if isinstance(holder, dict) else range(len(holder)):
        yield (*path, key)
        if isinstance(holder[key], dict | list):
            yield from spots(holder[key], (*path, key))


def test_every_key_of_a_jani_file_has_an_effect():
    rng, document = random.Random(0), plant()
    kinds = [["sound", "broken"], ["idle", "busy"], ["n", "lam", "cost"], ["tired", "rested"]]
    kinds += [["+", "-", "*"], ["<", "="], ["U", "W"], ["steps", "time"], ["Pmin", "Smin", "Emin"]]
    clean, idle = meaning(jani, document), set()
    for path in spots(document):
        for removed in (False, True):
            changed = holder = copy.deepcopy(document)
            for key in path[:-1]:
                holder = holder[key]
            value = holder[path[-1]]
            if removed:
                del holder[path[-1]]
            elif isinstance(value, str):
                others = [o for kind in kinds if value in kind for o in kind if o != value]
                holder[path[-1]] = rng.choice(others or ["other"])
            elif isinstance(value, bool | int | float):
                holder[path[-1]] = (not value) if isinstance(value, bool) else value - 2
            else:
                continue
            if value != [] and meaning(jani, changed) == clean:
                idle.add(path)
    assert clean and idle == {("name",)}


def shuffled(item, rng, key=None):
    if isinstance(item, dict):
        return {k: shuffled(item[k], rng, k) for k in rng.sample(list(item), len(item))}
    if not isinstance(item, list):
        return item
    items = [shuffled(each, rng) for each in item]
    return items if key in ("elements", "synchronise") else rng.sample(items, len(items))


@pytest.mark.parametrize("type_", ["ctmc", "dtmc"])
def test_the_order_of_prism_statements_changes_nothing(type_):
    def answers(rng):
        text = written([type_, *PLANT[1:]], rng)
        if type_ == "dtmc":
            text = re.sub(r"-> [^;]*? : (?=\(\w+')", "-> 0.5 : true + 0.5 : ", text)
            text = text.replace("+ 0.5 : (busy'=false) &", "&")
        return [answer(prism(text), asked) for asked in ASKED]

    clean = answers(None)
    assert all(clean)
    for seed in range(4):
        assert answers(random.Random(seed)) == close(clean)


@pytest.mark.parametrize("type_", ["ctmc", "ma"])
def test_the_order_of_jani_lists_and_keys_changes_nothing(type_):
    document = plant() | {"type": type_}
    if type_ == "ma":
        del document["automata"][1]["edges"][1]["rate"]

    def answers(source):
        return [answer(jani(source), name) for name in ("reach", "bill", "share")]

    clean = answers(document)
    assert all(clean)
    for seed in range(4):
        assert answers(shuffled(document, random.Random(seed))) == close(clean)

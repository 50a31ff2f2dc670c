"""Fault trees as people save them, wrong ones, and ones past the limits."""

import random
import re

import numpy as np
import pytest

from jaxrare.errors import InvalidInputError, JaxrareError, TooLargeError, UnsupportedError
from jaxrare.formats import load
from jaxrare.formats.galileo import layout, syntax
from jaxrare.model.chain import Chain
from tests.formats.chains import close
from tests.formats.trees import mttf, random_storm_tree, tree
from tests.support import EXAMPLES

CLEAN = (EXAMPLES / "pumping_station.dft").read_text()
PLAIN = re.sub(r"//.*", "", CLEAN)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        ("/* Stärke;\n°C */" + CLEAN + "// café").encode("latin-1"),
        PLAIN.replace("\n", "").encode(),
        PLAIN.replace(" ", "\n\t").encode(),
        PLAIN.replace('"', "").replace("=", " = ").replace(";", " ;;").encode(),
        re.sub(r'"(\w+)"', r"“\1”", CLEAN).replace(" ", "\xa0").encode(),
        re.sub(r" (or|and|wsp|lambda)", lambda word: word[0].upper(), CLEAN).encode(),
    ],
    ids=range(10),
)
def test_files_read_as_the_clean_one_does(saved, tmp_path):
    (tmp_path / "saved.dft").write_bytes(saved)
    model, clean = load(tmp_path / "saved.dft"), tree(CLEAN)
    assert (model.structure_hash, model.parameters) == (clean.structure_hash, clean.parameters)
    assert model.labels["down"] is clean.labels["down"]


def test_names_may_hold_anything():
    text = 'toplevel "a; //b"; "a; //b" or x-1 "and"; x-1 lambda=1; "and" lambda=1;'
    assert mttf(text) == close(0.5)


@pytest.mark.parametrize(
    ("statement", "column", "words"),
    [
        ("T or A Bb;", 8, "'Bb' is not defined.*Did you mean 'B'"),
        ("T annd A B;", 3, "unknown gate 'annd'.*Did you mean 'and'"),
        ("T lamda=1;", 3, "unknown attribute 'lamda' of 'T'.*Did you mean 'lambda'"),
        ("T lambda=0,5;", 10, "not a number.*with a point"),
        ("T lambda=-1;", 10, "lambda of 'T' must be a finite number, 0 or more"),
        ("T lambda=1e999;", 10, "must be a finite"),
        ("T lambda=1e-999;", 10, "would be 0"),
        ("T lambda=nan;", 10, "not a number"),
        ("T lambda=1 lambda=2;", 12, "twice"),
        ("T lambda= dorm=1;", 3, "no value"),
        ("T wsp A S; S lambda=1 dorm=50;", 28, "write 0.5"),
        ("T lambda=1 phases=1.5;", 19, "whole number"),
        ("T dorm=1;", 1, "does not say how it fails"),
        ("T lambda=1 X lambda=1;", 12, "';' missing"),
        ("T or A X or B;", 8, "not defined"),
        ("T or A X lambda=1;", 16, "';' missing"),
        ("T or A B", 8, "does not end with ';'"),
        ('T or "A;', 6, "never closed"),
        ("T or A; /* B", 9, "never closed"),
        ("T 2of3 A B;", 3, "does not fit its 2 children"),
        ("T vot3 A B;", 3, "does not fit"),
        ("T 2of2 A A;", 10, "twice"),
        ("T and;", 3, "needs a child"),
        ("T or A; A lambda=2;", 9, "already defined on line 1"),
        ("toplevel A;", 1, "given on line 1"),
        ("T or A G; G and B T;", 1, "cycle of 'T', 'G'"),
        ("T or A; F pdep=2 A B;", 16, "between 0 and 1"),
        ("T or A; R ru_f A;", 16, "no repair time"),
        ("T or F; F fdep A B;", 1, "needs a child that can fail"),
        ("T or A; I 2insp0 A;", 11, "above 0"),
        ("T or G H; G csp A B; H csp A B;", 22, "primary of several"),
    ],
)
def test_a_mistake_is_named_and_placed(statement, column, words):
    with pytest.raises(InvalidInputError, match=f"(?s){words}") as refusal:
        tree(f"toplevel T; A lambda=1 dorm=0; B lambda=1 dorm=0;\n\n{statement}")
    assert (refusal.value.place.line, refusal.value.place.column) == (3, column)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("T xor A B;", "gate 'xor'"),
        ("T lambda=1 cov=0.9;", "coverage"),
        ("T lambda=1 repl=2;", "replication"),
        ('T aph="life.aph";', "'aph'"),
        ("T por A B;", "no meaning with repair"),
        ("T or A; R ru A; S ru A;", "several repair units"),
        ("T csp P G; G csp Q A; H csp B A; P lambda=1; Q lambda=1;", "shares a spare"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(statement, words):
    with pytest.raises(UnsupportedError, match=words) as refusal:
        tree(f"toplevel T; A lambda=1 repair=1; B lambda=1;\n{statement}")
    assert refusal.value.place.line == 2


def chain_of(depth, kind):
    gates = (f"G{k} {kind} E{k} G{k + 1}; E{k} lambda=1 dorm=0;" for k in range(depth))
    return f"toplevel G0; {' '.join(gates)} G{depth} lambda=1 dorm=0;"


def test_the_deepest_tree_is_read():
    gates = (f"G{k} csp G{k + 1};" for k in range(199))
    text = f"toplevel T; T pand G0 B; {' '.join(gates)} G199 lambda=1; B lambda=1;"
    assert len(Chain(tree(text)).events) == 2
    assert mttf(chain_of(200, "or")) == close(1 / 201)


def test_shared_gates_do_not_multiply():
    gates = (f"A{k} and A{k + 1} B{k + 1}; B{k} or A{k + 1} B{k + 1};" for k in range(90))
    text = f"toplevel T; T pand-incl A0 B0; {' '.join(gates)} A90 lambda=1; B90 lambda=1;"
    assert len(tree(text).events) == 2


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: chain_of(201, "or"), "nested more than 200"),
        (lambda: chain_of(5000, "pand"), "nested more than 200"),
        (lambda: "A lambda=1;" * 20_001, "20,000 elements"),
        (lambda: " " * (syntax.MAX_CHARACTERS + 1), "characters"),
        (lambda: "(" * 100_000, "longer than"),
        (lambda: "A lambda=" + "(" * 300 + "1" + ")" * 300 + ";", "100 terms"),
    ],
)
def test_limits(make, words):
    with pytest.raises(TooLargeError, match=words):
        tree(make())


@pytest.mark.parametrize("gate", ["pand", "csp", "seq", "ru_f"])
def test_expansion_is_limited(gate, monkeypatch):
    monkeypatch.setattr(layout, "MAX_WORK", 20_000)
    names = [f"E{k}" for k in range(300)]
    text = f"toplevel G; G {gate} {' '.join(names)};"
    text = text.replace("toplevel G", "toplevel E0") if gate == "ru_f" else text
    text += "".join(f"{name} lambda=1 dorm=0 repair={int(gate == 'ru_f')};" for name in names)
    with pytest.raises(TooLargeError, match="expands to more than"):
        tree(text)


WORDS = re.findall(
    r"\S+",
    """; = ~ " /* // ( ) 0 1 -1 1e400 0.5 toplevel param and or pand por< csp seq mutex fdep
    pdep=0.5 2of3 vot1 2insp3 insp1 ru ru_f ru_p rbox prio lambda=0 lambda=x repair=1 prob=0.5
    prob=0 res=0.5 phases=2 interval=1 dorm=0 fail~dirac(1) repair~uniform(1,2) dorm~erlang(2,1)
    \0 é""",
)
ATTRIBUTES = ["repair=1", "repair=1", "interval=1", "res=0.5", "prob=0.5", "repair~dirac(1)"]
GATES = ["fdep", "pdep=0.5", "2insp1", "insp1", "csp", "pand", "seq", "ru_f", "ru_p", "rbox rand"]


def mutant(rng):
    text = rng.choice([PLAIN.replace('"', ""), random_storm_tree(rng)])
    names = re.findall(r"(?m)^(?!toplevel)(\w+) ", text)
    for k in range(rng.randrange(3)):
        text += f"\nX{k} {rng.choice(GATES)} {' '.join(rng.choices(names, k=rng.randint(1, 3)))};"
    text = re.sub(
        r"lambda=[^ ;]+",
        lambda m: rng.choice([m[0]] * 9 + [f"{m[0]} {rng.choice(ATTRIBUTES)}", "shape=2 rate=1"]),
        text,
    )
    words = re.findall(r"[^\s;]+|;", text)
    for _ in range(rng.choice([0, 0, 1, 1, 3])):
        at = rng.randrange(len(words))
        words[at : at + rng.randrange(2)] = rng.choice(
            [[], [rng.choice(WORDS)], [rng.choice(names)]]
        )
    return " ".join(words)


def test_a_mutated_tree_gives_a_model_or_a_located_error():
    models = 0
    for seed in range(500):
        rng = random.Random(seed)
        text = mutant(rng)
        try:
            model = tree(text, rng.choice([None, None, None, "storm", "dftcalc"]))
        except JaxrareError as error:
            assert error.place.line or "no top event" in error.cause, text
            continue
        models += 1
        chain = Chain(model)
        state = chain.start[:, None]
        for _ in range(10):  # rates and updates are checked as they are computed
            if enabled := chain.rates(state)[:, 0].nonzero()[0].tolist():
                state = chain.successors(state, np.array([rng.choice(enabled)]))
    assert 50 < models < 450

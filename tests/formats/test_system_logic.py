"""A system whose logic comes from a fault tree, against the same system written out."""

import pytest

from jaxrare.errors import JaxrareError
from jaxrare.formats import load
from jaxrare.formats.system import read_toml
from jaxrare.model.measures import Unavailability
from tests.formats.system_support import answers, close, solved

GALILEO = """toplevel Top; Top or Vote D; Vote 2of3 A B C;
A lambda=0.1; B lambda=0.2 repair=3; C lambda=0.3; D lambda=0.01 repair=2;"""
CREW = "crews.c.policy = 'fcfs'\n"
WRITTEN_OUT = """format = 1
down = "at_least(2, A, B, C) or D"
crews.c.policy = "fcfs"
[parts]
A = { failure_rate = 0.1, mttr = 4, crew = "c" }
B = { failure_rate = 0.2, repair_rate = 3, crew = "c" }
C = { count = 2, needed = 1, mttf = 5, mttr = 1, crew = "c" }
D = { failure_rate = 0.01, repair_rate = 2, crew = "c" }
"""
ADDED = (
    CREW + "parts = { A.mttr = 4, C = { count = 2, needed = 1, mttf = 5 } }\n"
    "logic.mttr = 1\nlogic.crew = 'c'\n"
)


def with_tree(folder, tree, keys, **options):
    (folder / "tree").write_text(tree)
    (folder / "plant.toml").write_text(f"format = 1\nlogic.file = 'tree'\n{keys}")
    return load(folder / "plant.toml", **options)


def test_a_galileo_tree_gains_rates_units_and_a_crew(tmp_path):
    model = with_tree(tmp_path, GALILEO, ADDED)
    assert answers(model) == close(answers(read_toml(WRITTEN_OUT, "whole.toml")))
    assert model.files == (str(tmp_path / "plant.toml"), str(tmp_path / "tree"))
    changed = with_tree(tmp_path, GALILEO, ADDED, constants={"D.mttf": 4})
    assert changed.parameters["D.failure_rate"] == 0.25


def test_fixed_probabilities_give_way_to_lives(tmp_path):
    tree = "toplevel T; T and A B; A prob=0.3; B prob=0.5;"
    one = with_tree(tmp_path, tree, "parts.A = { mttf = 9, mttr = 1 }")
    assert solved(one, Unavailability()) == close(0.05)
    both = with_tree(tmp_path, tree, "logic.mttf = 9\nlogic.mttr = 1")
    assert solved(both, Unavailability()) == close(0.01)
    assert len(both.variables) == 2


def open_psa(top, **events):
    def defined(name, inner):
        return f'<define-basic-event name="{name}">{inner}</define-basic-event>'

    data = "".join(defined(name, inner) for name, inner in events.items())
    gate = f'<define-fault-tree name="f"><define-gate name="Top">{top}</define-gate>'
    return f"<opsa-mef>{gate}</define-fault-tree><model-data>{data}</model-data></opsa-mef>"


def law(name, *numbers):
    floats = "".join(f'<float value="{number}"/>' for number in numbers)
    return f"<{name}>{floats}<system-mission-time/></{name}>"


def test_an_open_psa_tree_gains_rates_units_and_a_crew(tmp_path):
    a, b, c, d = (f'<basic-event name="{name}"/>' for name in "ABCD")
    events = {"A": law("exponential", 0.1), "B": law("GLM", 0, 0.2, 3), "C": ""}
    top = f'<or><atleast min="2">{a}{b}{c}</atleast>{d}</or>'
    tree = open_psa(top, **events, D=law("GLM", 0, 0.01, 2))
    expected = answers(read_toml(WRITTEN_OUT, "whole.toml"))
    assert answers(with_tree(tmp_path, tree, ADDED)) == close(expected)


def test_a_negated_event_with_a_fixed_probability_becomes_a_part(tmp_path):
    top = '<and><basic-event name="A"/><not><basic-event name="B"/></not></and>'
    tree = open_psa(top, A='<float value="0.3"/>', B='<float value="0.5"/>')
    model = with_tree(tmp_path, tree, "parts.B = { mttf = 9, mttr = 1 }")
    assert solved(model, Unavailability()) == close(0.3 * 0.9)


def test_events_left_alone_keep_their_rates_and_conditions_name_gates(tmp_path):
    tree = "toplevel T; T and G C; G or A B; A lambda=1 repair=9; B lambda=1; C lambda=1 repair=4;"
    keys = "parts = { B.repair_rate = 1, E = { mttf = 3, mttr = 1 } }\n"
    model = with_tree(tmp_path, tree, keys + "down = 'T or E'")
    assert solved(model, Unavailability(down="G")) == close(0.55)
    assert solved(model, Unavailability()) == close(1 - 0.89 * 0.75)
    named = with_tree(tmp_path, tree, keys + "down = 'G and E'")
    assert solved(named, Unavailability()) == close(0.55 * 0.25)


@pytest.mark.parametrize(
    ("tree", "keys", "cause"),
    [
        ("toplevel T; T pand A B; A lambda=1; B lambda=1;", "parts.A.mttr = 1", "ties 'A'"),
        ("toplevel T; T csp A B; A lambda=1; B lambda=1;", "parts.A.mttr = 1", "ties 'A'"),
        ("toplevel T; T csp A B; A lambda=1; B lambda=1;", "logic.mttr = 1", "ties 'A'"),
        (GALILEO, "parts.Vote.mttf = 1", "for a gate"),
        (GALILEO, "parts.a.mttf = 1", "no event of the tree"),
        (GALILEO, "logic.mttf = 1", "each one gives its own"),
        (GALILEO, "logic.include = 'tree'", "only an Open-PSA"),
        (GALILEO, "groups.g.down = 'Vote'", "no down is given"),
        (GALILEO, "down = 'Top'\ngroups.g.down = 'Vote'\nparts.A.depends_on = 'g'", "on itself"),
    ],
)
def test_what_cannot_be_joined_is_named(tree, keys, cause, tmp_path):
    with pytest.raises(JaxrareError, match=cause):
        with_tree(tmp_path, tree, keys)

"""Small models for the tests of the PRISM and JANI readers."""

import json

import pytest

from jaxrare import solver
from jaxrare.formats import resolve
from jaxrare.formats.jani import reader as jani_reader
from jaxrare.formats.prism import reader as prism_reader
from jaxrare.model.measures import Property


def prism(text, **constants):
    return prism_reader.read(text, "test.prism", constants=constants)


def jani(document, **constants):
    text = json.dumps(document, indent=1, ensure_ascii=False)
    return jani_reader.read(text, "test.jani", constants=constants)


def answer(model, measure):
    measure = Property(measure) if isinstance(measure, str) else measure
    return solver.solve(model, resolve(model, measure)).value


def close(value, rel=1e-8):
    return pytest.approx(value, rel=rel, abs=0)


def op(name, left, right):
    return {"op": name, "left": left, "right": right}


def counter(name, high, start=0):
    bounded = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": high}
    return {"name": name, "type": bounded, "initial-value": start}


def flag(name):
    return {"name": name, "type": "bool", "initial-value": False}


def outcome(location, chance=None, **sets):
    found = {"location": location, "assignments": [{"ref": k, "value": v} for k, v in sets.items()]}
    return found if chance is None else {**found, "probability": {"exp": chance}}


def edge(location, *outcomes, rate=None, guard=None, action=None):
    found = {"location": location, "destinations": list(outcomes)}
    found |= {k: {"exp": v} for k, v in {"rate": rate, "guard": guard}.items() if v is not None}
    return found if action is None else {**found, "action": action}


def automaton(name, edges, **more):
    names = [end["location"] for each in edges for end in (each, *each["destinations"])]
    return {
        "name": name,
        "locations": [{"name": location} for location in dict.fromkeys(names)],
        "initial-locations": names[:1],
        "edges": edges,
        **more,
    }


def network(type_, automata, variables=(), syncs=(), **properties):
    actions = {each["action"] for a in automata for each in a["edges"] if "action" in each}
    start = {"op": "filter", "fun": "values", "states": {"op": "initial"}}
    return {
        "jani-version": 1,
        "name": "test",
        "type": type_,
        "actions": [{"name": name} for name in sorted(actions)],
        "variables": list(variables),
        "automata": automata,
        "system": {
            "elements": [{"automaton": each["name"]} for each in automata],
            "syncs": [{"synchronise": list(vector)} for vector in syncs],
        },
        "properties": [
            {"name": name, "expression": {**start, "values": values}}
            for name, values in properties.items()
        ],
    }

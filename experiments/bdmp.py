"""EDF's power supply benchmarks, as Boolean logic driven Markov processes (Bouissou and Bon).

    jaxrare estimate experiments/bdmp.py:npps --measure unreliability --time 10000

The models are read in place from ../shared/public/bdmp, whose README gives the rules.
"""

import functools
import json
from pathlib import Path
from typing import Any

import jaxrare as rare

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "public" / "bdmp"


def seps() -> rare.Model:
    """A grid with two lines and a diesel generator."""
    return read("SEPS_R")


def eps() -> rare.Model:
    """A larger emergency power supply."""
    return read("EPS_R")


def npps() -> rare.Model:
    """The emergency power supply of a nuclear plant, with 81 parts."""
    return read("NPPS_R")


def read(name: str) -> rare.Model:
    return build(name, json.loads((FOLDER / f"{name}.json").read_text()))


def build(name: str, process: dict[str, Any]) -> rare.Model:
    """The model of a process, which has `nodes` by name and a `top`."""
    plant, nodes = rare.Builder(name), process["nodes"]

    def of_type(*types: str) -> list[str]:
        return [key for key, node in nodes.items() if node["type"] in types]

    def listing(field: str, key: str) -> list[str]:
        return [other for other, node in nodes.items() if key in node.get(field, ())]

    failed = {key: plant.boolean(key) for key in of_type("running", "demand")}
    in_order = {key: plant.boolean(f"{key}_in_order") for key in of_type("then")}

    @functools.cache
    def true(key: str) -> Any:
        if key in failed:
            return failed[key]
        inputs = [true(other) for other in nodes[key]["inputs"]]
        if nodes[key]["type"] == "or":
            return rare.any_of(inputs)
        return rare.all_of([*inputs, in_order.get(key, True)])

    @functools.cache
    def required(key: str) -> Any:
        node, parents = nodes[key], listing("inputs", key)
        if node.get("always_required") or node.get("never_required"):
            return rare.all_of([not node.get("never_required")])
        wanted = rare.any_of(map(required, parents)) if parents else True
        return rare.all_of([wanted, *map(true, node.get("triggered_by", ()))])

    @functools.cache
    def relevant(key: str) -> Any:
        if nodes[key].get("always_relevant"):
            return rare.all_of([])
        readers = listing("inputs", key) + listing("triggered_by", key)
        return rare.any_of(relevant(other) & ~true(other) for other in readers)

    for key, x in failed.items():
        if nodes[key]["type"] == "running":
            rate = plant.parameter(f"{key}.lambda", nodes[key]["lambda"])
            exposed = ~x & required(key) & relevant(key)
            plant.event(f"{key} fails", when=exposed, rate=rate, then={x: True}, failure=True)
        rate = plant.parameter(f"{key}.mu", nodes[key]["mu"])
        plant.event(f"{key} is repaired", when=x, rate=rate, then={x: False}, failure=False)

    # One immediate event applies the rules, and marks the leaves that are then drawn together.
    rules = {}
    for key, memory in in_order.items():
        first, second = map(true, nodes[key]["inputs"])
        rules[memory] = first & (~second | memory)
    disarmed = {key: plant.boolean(f"{key}_disarmed") for key in of_type("demand")}
    due = {key: ~disarmed[key] & required(key) for key in disarmed}
    for turn, key in enumerate(disarmed, 1):
        waits = rare.any_of(due[other] for other in nodes[key].get("after", ()))
        asked = due[key] & ~failed[key] & relevant(key) & ~waits
        drawing = plant.boolean(f"{key}_demanded")
        rules |= {drawing: asked, disarmed[key]: asked | (disarmed[key] & required(key))}
        plant.event(
            f"{key} fails on demand",
            when=drawing,
            immediate=True,
            priority=turn,
            chance=plant.parameter(f"{key}.gamma", nodes[key]["gamma"]),
            then={drawing: False, failed[key]: True},
            otherwise={drawing: False},
            failure=True,
        )
    changes = rare.any_of(old != new for old, new in rules.items())
    plant.event("the plant reacts", when=changes, immediate=True, then=rules, failure=False)
    return plant.build(down=true(process["top"]))

"""The parts of a model that run independently, and their sizes."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from jaxrare.model import expr
from jaxrare.model.model import Model
from jaxrare.structure.graphs import components

Part: TypeAlias = frozenset[str]


def sizes(model: Model) -> dict[str, float]:
    """The number of values that each variable may take."""
    return {
        v.name: math.inf if v.low is None or v.high is None else v.high - v.low + 1.0
        for v in model.variables
    }


def clusters(scopes: Sequence[Iterable[str]]) -> list[list[int]]:
    """The positions of the scopes, gathered by overlap, in their first order."""
    owner: dict[str, int] = {}
    ties = [(k, owner.setdefault(name, k)) for k, scope in enumerate(scopes) for name in scope]
    source, target = np.array(ties, np.int32).reshape(-1, 2).T
    found: dict[int, list[int]] = {}
    for position, label in enumerate(components(len(scopes), source, target).tolist()):
        found.setdefault(label, []).append(position)
    return list(found.values())


def parts_of(model: Model) -> dict[str, Part]:
    """For each variable, those that events and requirements tie it to."""
    own = [expr.var(variable.name) for variable in model.variables]
    ties = [[requirement.holds] for requirement in model.requirements]
    ties += [
        [e.guard, e.rate, *e.updates.values(), *map(expr.var, e.updates)] for e in model.events
    ]
    # Expressions are nodes of the graph too, so that one which many events read is linked once.
    nodes = [node for node in expr.walk([*own, *itertools.chain(*ties)]) if node.stateful]
    number = {node: k for k, node in enumerate(nodes)}
    links = [
        (k, number[tree])
        for k, trees in enumerate([*(node.args for node in nodes), *ties])
        for tree in trees
        if tree.stateful
    ]
    source, target = np.array(links, np.int32).reshape(-1, 2).T
    label, names = components(len(nodes) + len(ties), source, target), defaultdict(list)
    for node in own:
        names[label[number[node]]].append(node.value)
    return {name: part for part in map(frozenset, names.values()) for name in part}

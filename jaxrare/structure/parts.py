"""The parts of a model that run independently, and their sizes."""

from __future__ import annotations

import math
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
    ties = [frozenset([variable.name]) for variable in model.variables]
    ties += [expr.variables_of(r.holds) for r in model.requirements]
    ties += [
        expr.variables_of(e.guard, e.rate, *e.updates.values()).union(e.updates)
        for e in model.events
    ]
    parts = (frozenset().union(*(ties[k] for k in cluster)) for cluster in clusters(ties))
    return {name: part for part in parts for name in part}

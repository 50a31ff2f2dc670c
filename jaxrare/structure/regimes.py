"""The regimes that a model's text shows, and integer features that count the way into each.

A regime is one side of a condition that a guard, a rate or an update reads. Parts that play the
same role are one, so that the features do not grow in number with the model.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from jaxrare.model import expr
from jaxrare.model.chain import Chain, increment
from jaxrare.model.expr import Expr
from jaxrare.model.program import Shapes
from jaxrare.structure import conditions

_ALIKE = 50  # the ratio of rates within which events of one shape are of one kind
_SHORT = 16  # values of a variable, of which each has a band of its own however it is compared
_EXACT, _PER_OCTAVE = 64, 16  # larger features are taken in bands
_COMPARISONS = ("lt", "le", "eq", "ne")
_MOST_NAMED = 256


class Regimes:
    """Sorts a chain's events into kinds, and finds its features.

    Args:
        rates: A typical rate of each event.

    Attributes:
        kinds: The kind of each event, from 0.
        conditions: The regimes, each false in the start state.
        count: Of the features.
    """

    def __init__(self, chain: Chain, rates: np.ndarray) -> None:
        self._chain, model = chain, chain.model
        read = [
            [rate, *event.updates.values(), *([event.clock.keep] if event.clock else [])]
            for event, rate in zip(chain.events, chain.rate_trees, strict=True)
        ]
        nodes = [node for node in expr.walk(t for trees in read for t in trees) if node.stateful]
        shapes = Shapes(nodes).of
        signatures = self._signatures(shapes, rates)
        roles = self._roles(nodes, shapes, read, signatures)
        self.kinds = _numbered(
            (signature, frozenset(map(roles.__getitem__, event.updates)))
            for signature, event in zip(signatures, chain.events, strict=True)
        )
        features, alike = [], defaultdict(list)
        for variable in model.variables:
            alike[roles[variable.name]].append(variable)
        for variables in alike.values():
            away = [expr.var(v.name) - v.start for v in variables]
            if len(variables) > 1 and variables[0].start != variables[0].low:
                away = [expr.apply("abs", each) for each in away]
            features.append(expr.add(*away))
            if len(variables) > 1 and np.ptp(variables[0].span) > 1:
                features.append(expr.apply("max", *away))
        self.conditions, more = self._of_conditions(nodes, shapes)
        features = list(dict.fromkeys([*features, *more]))
        self.count, self._features = len(features), chain.program(features, "int")

    def _signatures(self, shapes: dict[Expr, int], rates: np.ndarray) -> list[Hashable]:
        forms = [
            (
                shapes.get(rate),
                event.immediate,
                event.clock and event.clock.law,
                frozenset(
                    (shapes.get(new), increment(name, new), new.op == "const" and new.value)
                    for name, new in event.updates.items()
                ),
            )
            for event, rate in zip(self._chain.events, self._chain.rate_trees, strict=True)
        ]
        fastest: dict[Hashable, float] = defaultdict(float)
        for form, rate in zip(forms, rates, strict=True):
            fastest[form] = max(fastest[form], rate)
        return [
            (form, int(math.log(fastest[form] / rate, _ALIKE)) if rate else -1)
            for form, rate in zip(forms, rates, strict=True)
        ]

    def _roles(
        self,
        nodes: list[Expr],
        shapes: dict[Expr, int],
        read: list[list[Expr]],
        signatures: list[Hashable],
    ) -> dict[str, Hashable]:
        """For each variable: its range, the kinds of event that write it, and how it is read."""
        numbers: dict[Hashable, int] = {}
        uses: dict[Expr, set[Hashable]] = defaultdict(set)
        for event, trees, signature in zip(self._chain.events, read, signatures, strict=True):
            for place, tree in enumerate(trees):
                uses[tree].add((signature, place == 0))
            for name in event.updates:
                uses[expr.var(name)].add(signature)
        for node in reversed(nodes):
            context = numbers.setdefault((shapes[node], frozenset(uses[node])), len(numbers))
            for operand in node.args:
                uses[operand].add(context)
        variables = self._chain.model.variables
        return {v.name: (v.span, v.start, frozenset(uses[expr.var(v.name)])) for v in variables}

    def _of_conditions(
        self, nodes: list[Expr], shapes: dict[Expr, int]
    ) -> tuple[list[Expr], list[Expr]]:
        """The regimes; and for each shape of condition or of sum, the one that is furthest on."""
        chain, spans = self._chain, self._chain.model.spans
        sole: dict[Expr, str | None] = {}  # the variable that a node reads, if it reads one
        for node in nodes:
            names = {node.value} if node.op == "var" else {sole[a] for a in node.args if a.stateful}
            sole[node] = names.pop() if len(names) == 1 else None
        tests = [n for n in nodes if n.op in (*_COMPARISONS, "and", "or")]
        at_start = chain.program(tests, "bool")(chain.start[:, None])[:, 0]
        others = conditions.normal_forms(
            [~test if holds else test for test, holds in zip(tests, at_start, strict=True)]
        )
        nearest, largest = defaultdict(list), defaultdict(list)
        for test, distance in zip(tests, conditions.distances(others), strict=True):
            name = sole[test]
            if name is None or spans[name][1] - spans[name][0] > _SHORT:
                nearest[shapes[test]].append(distance)
        for node in nodes:
            if node.op == "add" and node.kind == "int" and sole[node] is None:
                largest[shapes[node]].append(node)
        features = [expr.apply("min", *each) for each in nearest.values()]
        features += [expr.apply("max", *each) for each in largest.values()]
        # A test that only its variable's own events read says no more than that a part is down.
        written: dict[Expr, set[str]] = {}  # by every event that reads a node
        for event, rate in zip(chain.events, chain.rate_trees, strict=True):
            written[rate] = written.get(rate, set(event.updates)) & set(event.updates)
        for node in reversed(nodes):
            for operand in node.args if node in written else ():
                written[operand] = written.get(operand, written[node]) & written[node]
        named = [
            other
            for test, other in zip(tests, others, strict=True)
            if test in written
            if not written[test]
            or (test.depth < 4 and written[test].isdisjoint(expr.variables_of(test)))
        ]
        return sorted(dict.fromkeys(named), key=lambda regime: -regime.depth)[
            :_MOST_NAMED
        ], features

    def features(self, states: np.ndarray) -> np.ndarray:
        """Of shape (features, count)."""
        return banded(self._features(states))


def banded(values: np.ndarray) -> np.ndarray:
    """Small integers as they are, and large ones on a logarithmic scale."""
    if values.size and max(values.max(), -values.min()) > _EXACT:
        size = np.maximum(np.abs(values), _EXACT)
        bands = np.sign(values) * (_EXACT + _PER_OCTAVE * np.log2(size / _EXACT)).astype(np.int32)
        return np.where(size > _EXACT, bands, values)
    return values


def _numbered(keys: Iterable[Hashable]) -> np.ndarray:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)

"""The part of a model that some expressions can depend on."""

from __future__ import annotations

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterable

from jaxrare.model import expr
from jaxrare.model.model import Model


class Cones:
    """Which variables influence which, and the models of some variables alone.

    Args:
        held_up: Every cone has all immediate events, since those hold up the others. Without
            them, its variables take the same values, unless immediate events never end.
    """

    def __init__(self, model: Model, *, held_up: bool = True) -> None:
        self.model = model
        self.writers: defaultdict[str, list[int]] = defaultdict(list)
        for number, event in enumerate(model.events):
            for name in event.updates:
                self.writers[name].append(number)
        self._immediate = [k for k, event in enumerate(model.events) if event.immediate and held_up]
        self._reads = functools.cache(expr.variables_of)

    def closure(self, names: Iterable[str]) -> frozenset[str]:
        """`names` and all that influences them: a set that is a Markov chain by itself."""
        events, found = self.model.events, set(names)
        trees = [tree for k in self._immediate for tree in (events[k].guard, events[k].rate)]
        pending, seen = list(found), set()
        while (pending or trees) and len(found) < len(self.model.variables):
            if not trees:
                name = pending.pop()
                for event in (events[k] for k in self.writers[name]):
                    trees += [event.guard, event.rate, event.updates[name]]
                    trees += [event.clock.keep] if event.clock else []
            elif (node := trees.pop()).stateful and node not in seen:
                seen.add(node)
                trees += node.args
                if node.op == "var" and node.value not in found:
                    found.add(node.value)
                    pending.append(node.value)
        return frozenset(found)

    def restrict(self, names: frozenset[str]) -> Model:
        """The model of the variables in a closure."""
        model = self.model
        if len(names) == len(model.variables):
            return model
        numbers = sorted({k for name in names for k in self.writers[name]}.union(self._immediate))
        events = (
            dataclasses.replace(
                event, updates={n: update for n, update in event.updates.items() if n in names}
            )
            for event in (model.events[k] for k in numbers)
        )
        return Model(
            name=model.name,
            variables=tuple(v for v in model.variables if v.name in names),
            events=tuple(events),
            parameters=model.parameters,
            requirements=tuple(r for r in model.requirements if self._reads(r.holds) <= names),
            discrete=model.discrete,
        )

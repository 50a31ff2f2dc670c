"""The part of a model that some expressions can depend on."""

from __future__ import annotations

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterable

from jaxrare.model import expr
from jaxrare.model.model import Model


class Cones:
    """Which variables influence which, and the models of some variables alone."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.writers: defaultdict[str, list[int]] = defaultdict(list)
        for number, event in enumerate(model.events):
            for name in event.updates:
                self.writers[name].append(number)
        self._immediate = [k for k, event in enumerate(model.events) if event.immediate]
        self._reads = functools.cache(expr.variables_of)

    def closure(self, names: Iterable[str]) -> frozenset[str]:
        """`names` and all that influences them: a set that is a Markov chain by itself."""
        events = self.model.events
        found = set(names)
        for k in self._immediate:  # they hold up every other event
            found |= self._reads(events[k].guard, events[k].rate)
        pending = list(found)
        while pending and len(found) < len(self.model.variables):
            name = pending.pop()
            for k in self.writers[name]:
                event = events[k]
                new = (
                    self._reads(event.guard, event.rate) | self._reads(event.updates[name])
                ) - found
                if event.clock:
                    new |= self._reads(event.clock.keep) - found
                found |= new
                pending.extend(new)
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

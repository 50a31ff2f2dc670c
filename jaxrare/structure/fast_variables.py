"""Sums out two-valued variables that flip far faster than anything else happens. It is exact.

A variable that goes up at rate a and down at rate b is the same as one that is redrawn at rate
a + b, with chances in the ratio a : b. So give it a third value, *blurred*, for "redrawn and not
looked at since". Further redraws then change nothing, and cost nothing. An event that depends on
the variable looks at it as it fires. One more event, which only looks, makes the total rate of
looking the same for both hidden values, so that not having been looked at tells nothing.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask, Query
from jaxrare.model.model import Event, Model, Variable
from jaxrare.structure import walks

_FASTER = 8  # than what depends on the variable, and than most other events
_MOST_GROWTH = 8  # in the number of events


def blur_fast_variables(model: Model, query: Query) -> Model:
    """A model in which all that the query reads has the same law, and fewer jumps happen."""
    if model.has_clocks or model.vanishing is not expr.FALSE:
        return model
    watched = expr.variables_of(query.target, query.avoid, query.reward)
    watched |= expr.variables_of(*(requirement.holds for requirement in model.requirements))
    alone = [next(iter(event.updates)) for event in model.events if len(event.updates) == 1]
    candidates = [
        variable
        for variable in model.variables
        if variable.name not in watched and alone.count(variable.name) > 1
        if variable.low is not None and variable.high == variable.low + 1
    ]
    if not candidates:
        return model
    chain = Chain(model)
    states = walks.wander(chain).states
    fastest = chain.rates(states).max(axis=1)
    most, blurred = _MOST_GROWTH * len(model.events), model
    flips = {variable: _Flip(model, variable) for variable in candidates}
    rest = [all(event not in flip.flips for flip in flips.values()) for event in chain.events]
    ordinary = float(np.quantile(fastest[rest], 0.9)) if any(rest) else 0.0
    for variable, flip in flips.items():
        up, down, *looks = chain.program([*flip.rates, *flip.looks], "real")(
            np.column_stack([chain.start, states])
        )
        speed = np.minimum(up, down)
        # A blurred start state would hide the returns that gamma counts.
        if query.ask is Ask.GAMMA and speed[0] > 0:
            continue
        if (speed > _FASTER * np.maximum(np.maximum(*looks), ordinary)).any():
            larger = _Flip(blurred, variable).blurred()
            blurred = larger if len(larger.events) <= most else blurred
    return blurred


class _Flip:
    """One variable's flips, and the events that depend on it.

    Attributes:
        rates: Of flipping up and of flipping down, as functions of the other variables.
        looks: The total rate of the dependent events, at the low value and at the high one.
    """

    def __init__(self, model: Model, variable: Variable) -> None:
        assert variable.low is not None
        self.model, self.variable, self.own = model, variable, expr.var(variable.name)
        self.values, self.blur = (variable.low, variable.low + 1), variable.low + 2
        self.flips = [event for event in model.events if list(event.updates) == [variable.name]]
        moves = (model.firing_rate(e) * (e.updates[variable.name] != self.own) for e in self.flips)
        self.rates = self._at_each(expr.add(*moves))
        # Changing the odds must look too: the hidden value was drawn under the old ones.
        odds = expr.variables_of(*self.rates) | {variable.name}
        self.dependent = [
            event
            for event in model.events
            if event not in self.flips
            if not odds.isdisjoint(event.updates)
            or variable.name in expr.variables_of(event.guard, event.rate, *event.updates.values())
        ]
        self.looks = self._at_each(expr.add(*map(model.firing_rate, self.dependent)))

    def _at_each(self, tree: Expr) -> list[Expr]:
        return [expr.substitute([tree], {self.own: value})[0] for value in self.values]

    def blurred(self) -> Model:
        name, (up, down) = self.variable.name, self.rates
        seen, mixes = self.own != self.blur, (up > 0) & (down > 0)
        events = [
            Event(
                f"{name} is redrawn",
                seen & mixes,
                up + down,
                {name: expr.const(self.blur)},
                failure=False,
            )
        ]
        for event in self.model.events:
            guard = event.guard & seen if event in self.dependent else event.guard
            guard = guard & seen & ~mixes if event in self.flips else guard
            events.append(dataclasses.replace(event, guard=guard))
        for side, value in enumerate(self.values):
            chance, shown = (down, up)[side] / (up + down), expr.const(value)
            for event in self.dependent:
                guard, rate, *updates = expr.substitute(
                    [event.guard, event.rate, *event.updates.values()], {self.own: value}
                )
                written = {name: shown, **dict(zip(event.updates, updates, strict=True))}
                events.append(
                    dataclasses.replace(
                        event, guard=~seen & guard, rate=chance * rate, updates=written
                    )
                )
            idle = expr.apply("max", self.looks[1 - side] - self.looks[side], 0.0)
            events.append(
                Event(f"{name} is {value}", ~seen, chance * idle, {name: shown}, failure=False)
            )
        wider = dataclasses.replace(self.variable, high=self.blur, is_bool=False)
        return dataclasses.replace(
            self.model,
            variables=tuple(wider if v is self.variable else v for v in self.model.variables),
            events=tuple(event for event in events if event.guard is not expr.FALSE),
            rewards={},
        )

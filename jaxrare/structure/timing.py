"""The law of each event, and which events are lives."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Collection

import numpy as np

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model import expr, laws
from jaxrare.model.chain import Chain
from jaxrare.model.measures import Ask
from jaxrare.model.model import Event
from jaxrare.structure import failures
from jaxrare.structure.cones import Cones
from jaxrare.structure.delays import EXPONENTIAL, Delay, delay_of
from jaxrare.structure.setting import Setting

_FEW = 3


class Timing:
    """A setting's events, in the chain's order.

    An exponential event is a clock of mean 1 that runs at the event's rate. A *life* is a failure
    that a proposal may bring forward, so no proposal looks at when it is due. Every other clock
    is *scheduled*: proposals see the time that it has left.

    Attributes:
        horizon: Infinite where the query has none.
        unit_rates: The exponential rate that stands in for each law at speed 1.
    """

    def __init__(self, setting: Setting) -> None:
        self.setting, self.events = setting, setting.chain.events
        time = setting.query.time
        self.horizon = math.inf if time is None else time
        self.delays = [self._delay(event) for event in self.events]
        self.unit_rates = np.array(
            [
                delay.typical_rate(self.horizon or math.inf) if event.clock else 1.0
                for event, delay in zip(self.events, self.delays, strict=True)
            ]
        )
        self.is_immediate = np.array([event.immediate for event in self.events], bool)
        self.is_fixed = np.array([delay.is_fixed for delay in self.delays], bool)
        self.is_memoryless = np.array([delay.is_memoryless for delay in self.delays], bool)
        self.is_life = self._failures(setting.failure_names) & ~self.is_immediate & ~self.is_fixed

    @property
    def is_scheduled(self) -> np.ndarray:
        return ~self.is_life & ~self.is_immediate

    @functools.cached_property
    def table_error(self) -> float:
        """What the laws' tables may change in an answer: their worst mean, for a few failures."""
        return _FEW * max(delay.mean_error() for delay in set(self.delays)) + 1e-5

    def keeps(self) -> list[expr.Expr]:
        """Where each event's clock stays wound.

        A scheduled exponential is drawn afresh after a pause, so that a proposal can stretch it.
        """
        return [
            event.clock.keep if event.clock else expr.TRUE if life else event.guard
            for event, life in zip(self.events, self.is_life, strict=True)
        ]

    def free_lives(self) -> np.ndarray:
        """The lives that run at one speed from the start, and that only their own end renews."""
        chain, keeps, found = self.setting.chain, self.keeps(), []
        writers = Cones(chain.model).writers
        firsts = {
            chain.numbers[k]
            for k in np.flatnonzero(self.is_life | self.is_immediate | self.is_fixed)
        }
        running = chain.rates(chain.start[:, None])[:, 0] > 0
        for k in np.flatnonzero(self.is_life & ~self.is_memoryless & running).tolist():
            read = expr.variables_of(chain.rate_trees[k], keeps[k])
            if all(firsts.intersection(writers[name]) == {chain.numbers[k]} for name in read):
                found.append(k)
        return np.array(found, int)

    def _delay(self, event: Event) -> Delay:
        if not event.clock:
            return EXPONENTIAL
        values = laws.evaluate(event.clock.arguments, self.setting.model.parameters)
        laws.check(event.clock.law, values, f"'{event.name}'", event.place)
        delay = delay_of(event.clock.law, values)
        if not 1e-200 < delay.mean < 1e200:
            cause = (
                f"'{event.name}': the mean of its {delay.law} law, {delay.mean:g}, is too extreme"
            )
            raise InvalidInputError(cause, event.place)
        return delay

    def _failures(self, names: Collection[str] | None) -> np.ndarray:
        """Classify the model with an exponential in place of each clock."""
        chain = self.setting.chain
        if names is not None or all(event.failure is not None for event in self.events):
            return failures.classify(chain, names)
        events = tuple(
            dataclasses.replace(event, rate=event.rate * (1 / delay.mean))
            for event, delay in zip(self.events, self.delays, strict=True)
        )
        # Without the delays, events can come in orders that break the model's ranges.
        free = tuple(dataclasses.replace(v, low=None, high=None) for v in chain.model.variables)
        loose = Chain(
            dataclasses.replace(chain.model, variables=free, events=events, requirements=())
        )
        found = np.zeros(len(events), bool)
        found[loose.numbers] = failures.classify(loose)
        return found


def require_meaning(timing: Timing) -> None:
    """Refuse a query that has no meaning with clocks, or no method."""
    query, chain = timing.setting.query, timing.setting.chain
    if (query.ask is Ask.REACH and query.time is None) or query.earliest:
        raise UnsupportedError(
            f"{query.name} is not supported where some delays are not exponential",
            next((event.place for event in chain.model.events if event.clock), None),
            "Ask for unreliability, mttf, or one of the unavailabilities.",
        )
    if query.ask is Ask.GAMMA:
        keeps = chain.program(timing.keeps(), "bool")(chain.start[:, None])[:, 0]
        for number in np.flatnonzero(keeps & ~timing.is_memoryless):
            event = timing.events[number]
            raise UnsupportedError(
                f"gamma needs a start state that forgets the past, and '{event.name}' ages there",
                event.place,
                "Ask for unreliability or mttf.",
            )

"""Short walks at the true rates, on the host, to see how a model ordinarily behaves."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxrare import deadline
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.measures import Query
from jaxrare.structure.keys import keys_of

_PAST_HORIZON = 2  # a walk starts again at this multiple of the horizon


class Trace(NamedTuple):
    """Walks, with axes (steps, lanes).

    Attributes:
        states: Has the variables as a first axis.
        dwell: The mean stay in the state.
        scores: The jump from it reached the target, or the state has a reward.
        absorbed: The walk then met the target, the avoided set or a deadlock, and started again.
        ended: That, or it passed the horizon and started again.
    """

    states: np.ndarray
    keys: np.ndarray
    dwell: np.ndarray
    scores: np.ndarray
    absorbed: np.ndarray
    ended: np.ndarray

    def then(self, later: Trace) -> Trace:
        return Trace(*(np.concatenate(pair, axis=-2) for pair in zip(self, later, strict=True)))


class Walks:
    """Lanes that walk from `states`, and from the start state again whenever a path is over."""

    def __init__(self, chain: Chain, query: Query, states: np.ndarray) -> None:
        self.chain, self.query, self.states = chain, query, states.copy()
        self._rng = np.random.default_rng(1)
        self._clock = np.zeros(states.shape[1])
        scoring = query.target if query.stops_at_target else query.reward > 0
        if query.frequency and query.down is not None:  # its reward has a copy for each event
            scoring = query.down
        self._tests = chain.program([scoring, query.avoid, chain.model.vanishing], "bool")
        self._horizon = math.inf if query.time is None else _PAST_HORIZON * query.time

    def keep(self, lanes: np.ndarray) -> None:
        self.states, self._clock = self.states[:, lanes], self._clock[lanes]

    def run(self, steps: int) -> Trace:
        rows = [self._step() for _ in range(steps)]
        return Trace(*(np.stack(column, axis=-2) for column in zip(*rows, strict=True)))

    def _step(self) -> tuple[np.ndarray, ...]:
        deadline.check()
        chain, states = self.chain, self.states
        scores, avoided, vanishing = self._tests(states)
        running = np.cumsum(chain.rates(states), axis=0)
        total = running[-1]
        absorbed = (total == 0) | avoided | (scores & self.query.stops_at_target)
        dwell = np.where(absorbed | vanishing, 0, 1 / np.where(absorbed, 1, total))
        self._clock += dwell * self._rng.standard_exponential(len(total))
        ended = absorbed | (self._clock > self._horizon)
        events = (running <= total * self._rng.random(len(total))).sum(axis=0)
        if ended.any():
            self.states = np.repeat(chain.start[:, None], len(total), axis=1)
            self.states[:, ~ended] = chain.successors(states[:, ~ended], events[~ended])
        else:
            self.states = chain.successors(states, events)
        self._clock[ended] = 0
        return states, keys_of(states), dwell, scores, absorbed, ended


class Jumps(NamedTuple):
    """Jumps, one a column: from which state, by which event, at what rate, and to where."""

    states: np.ndarray
    events: np.ndarray
    rates: np.ndarray
    after: np.ndarray


def wander(chain: Chain, lanes: int = 96, steps: int = 24) -> Jumps:
    """Jump whatever the rates, the least tried of the enabled events first, to see them all."""
    rng, fired = np.random.default_rng(0), np.zeros(len(chain.events))
    states, made = np.repeat(chain.start[:, None], lanes, axis=1), []
    for _ in range(steps):
        rates = chain.rates(states)
        urge = np.where(rates > 0, rng.random(rates.shape) / (1 + fired[:, None]), 0)
        moving = np.flatnonzero(urge.any(axis=0))
        events, before = urge.argmax(axis=0)[moving], states[:, moving]
        states[:, moving] = after = chain.successors(before, events)
        fired += np.bincount(events, minlength=len(fired))
        made.append((before, events, rates[events, moving], after))
    return Jumps(*(np.concatenate(part, axis=-1) for part in zip(*made, strict=True)))


def holds(chain: Chain, condition: expr.Expr, states: np.ndarray) -> np.ndarray:
    """Whether a condition holds in each state."""
    return chain.program([condition], "bool")(states)[0]

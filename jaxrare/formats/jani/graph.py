"""The states of a model with immediate edges, and whether the order of those edges matters.

The states are listed, within a budget. Those where time passes are then split into classes until
no observer could tell two of one class apart (lumping). The order does not matter if each choice
in a state leads to the same classes with the same chances.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxrare.errors import UnsupportedError
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model

MOST_STATES = 100_000
MOST_EVALUATIONS = 10**9  # of expression nodes, while listing states
MOST_COMPARISONS = 3_000_000  # of outcomes, while splitting classes
_CALL_COST = 10**6  # what one batch costs however small, in evaluations
_MOST_SWEEPS = 2_000  # over the loops of immediate edges
_PAID = -1  # in place of a state: what the immediate edges on the way pay

WAY_OUT = (
    "Make the choice random, or the guards exclusive. To take each enabled edge with equal chance, "
    'add "x-choices": "uniform" beside the model\'s "type".'
)

# Where a run of immediate events ends, and for each watched pair of conditions what it met first.
_Outcome: TypeAlias = tuple[int, tuple[int, ...]]
_Spread: TypeAlias = dict[_Outcome, float]


class Observer(NamedTuple):
    """What the order of the edges must not change.

    Attributes:
        seen: Numbers, in the states where time passes.
        watched: Integers, of each of which the first value other than 0 counts, in any state.
        pays: What each event pays, until something watched is met.
    """

    seen: Sequence[Expr]
    watched: Sequence[Expr]
    pays: Mapping[int, Expr]


def first_of(target: Expr, avoid: Expr, *, delayed: bool) -> list[Expr]:
    """What to watch for a question of reaching. If it is `delayed`, the target may not count."""
    avoided = expr.where(avoid, 2, 0)
    return [expr.where(target, 1, avoided), *[avoided] * delayed]


class _Jump(NamedTuple):
    event: int
    weight: float
    to: int


class Graph:
    """The states, and what follows from each once the immediate events have run."""

    def __init__(self, model: Model, choices: Sequence[int], observer: Observer) -> None:
        self.model, self.chain = model, Chain(model)
        self.choice_of = [choices[number] for number in self.chain.numbers]
        self.jumps: list[list[_Jump]] = []
        self.states = self._explore()
        self.complete = len(self.jumps) == self.states.shape[1]
        self.timed = self._evaluate([~model.vanishing], "bool")
        self.seen = self._evaluate(list(map(expr.as_number, observer.seen)), "real")
        self.verdict = self._evaluate(list(dict.fromkeys(observer.watched)), "int")
        paying = {
            event: observer.pays[number]
            for event, number in enumerate(self.chain.numbers)
            if number in observer.pays and model.events[number].immediate
        }
        self._payers = {event: position for position, event in enumerate(paying)}
        self._pays = self._evaluate(list(paying.values()), "real") if paying else []
        self.ends: dict[int, _Spread] = {}  # under the first choice in every state
        self.changes: dict[int, int] = {}  # of what is seen, at most, until time passes again
        self.contested: dict[int, list[list[_Jump]]] = {}
        self._resolve()

    def _explore(self) -> np.ndarray:
        chain, found = self.chain, [self.chain.start.tobytes()]
        numbers = {found[0]: 0}
        updates = [new for event in chain.events for new in event.updates.values()]
        size = 1 + sum(len(node.args) for node in expr.walk([*chain.rate_trees, *updates]))
        budget, batch = MOST_EVALUATIONS, max(1, min(4096, 4_000_000 // size))

        def as_array(keys: list[bytes]) -> np.ndarray:
            return np.frombuffer(b"".join(keys), np.int32).reshape(len(keys), -1).T

        while len(self.jumps) < len(found) <= MOST_STATES and budget > 0:
            states = as_array(found[len(self.jumps) : len(self.jumps) + batch])
            budget -= size * states.shape[1] + _CALL_COST
            rates = chain.rates(states)
            columns, events = np.nonzero(rates.T)
            after = np.ascontiguousarray(chain.successors(states[:, columns], events).T)
            lists: list[list[_Jump]] = [[] for _ in range(states.shape[1])]
            weights = rates[events, columns].tolist()
            for column, event, weight, row in zip(
                columns.tolist(), events.tolist(), weights, after, strict=True
            ):
                key = row.tobytes()
                if numbers.setdefault(key, len(found)) == len(found):
                    found.append(key)
                lists[column].append(_Jump(event, weight, numbers[key]))
            self.jumps += lists
        return as_array(found)

    def _evaluate(self, trees: list[Expr], kind: expr.Kind) -> list[tuple[Any, ...]]:
        program, shared = self.chain.program(trees, kind), dict[tuple[Any, ...], Any]()
        starts = range(0, self.states.shape[1], 2048)
        rows = (map(tuple, program(self.states[:, k : k + 2048]).T.tolist()) for k in starts)
        return [shared.setdefault(row, row) for row in itertools.chain.from_iterable(rows)]

    def _resolve(self) -> None:
        """Work back from where time passes. What leads to unlisted states stays unknown."""
        waiting, sources = {}, defaultdict(list)
        for state, jumps in enumerate(self.jumps):
            if not self.timed[state][0]:
                waiting[state] = len(jumps)
                options: defaultdict[int, list[_Jump]] = defaultdict(list)
                for jump in jumps:
                    sources[jump.to].append(state)
                    options[self.choice_of[jump.event]].append(jump)
                if len(options) > 1:
                    self.contested[state] = list(options.values())
        ready = [state for state, (timed,) in enumerate(self.timed) if timed]
        self.ends = {state: {(state, self.verdict[state]): 1.0} for state in ready}
        self.changes = dict.fromkeys(ready, 0)
        budget = MOST_COMPARISONS
        while ready and budget > 0:
            for state in sources.pop(ready.pop(), ()):
                waiting[state] -= 1
                if not waiting[state]:
                    first = self.contested.get(state, [self.jumps[state]])[0]
                    self.ends[state] = self.spread(state, first)
                    self.changes[state] = self.most_changes(state)
                    budget -= len(self.ends[state])
                    ready.append(state)
        if self.complete and self.contested and budget > 0:
            self._resolve_loops([state for state in waiting if state not in self.ends], budget)

    def _resolve_loops(self, states: list[int], budget: int) -> None:
        """Go round until no digit changes. If that takes too long, the states stay unknown."""
        self.ends |= {state: {} for state in states}
        self.changes |= dict.fromkeys(states, 2)  # as good as any more
        for _ in range(_MOST_SWEEPS):
            moved = False
            for state in reversed(states):
                spread = self.spread(state, self.contested.get(state, [self.jumps[state]])[0])
                moved |= spread != self.ends[state]
                self.ends[state] = spread
                budget -= 1 + len(spread)
            if not moved or budget < 0:
                break
        if moved or any(not self.ends[state] for state in states):
            for state in states:
                del self.ends[state]

    def most_changes(self, state: int) -> int:
        seen = self.seen
        changes = (self.changes[j.to] + (seen[j.to] != seen[state]) for j in self.jumps[state])
        return max(changes, default=0)

    def spread(self, state: int, jumps: Sequence[_Jump]) -> _Spread:
        """The chance of each outcome of `jumps`; from a timed state, its rate."""
        total = 1.0 if self.timed[state][0] else math.fsum(jump.weight for jump in jumps)
        own, found = self.verdict[state], defaultdict[_Outcome, float](float)
        for jump in jumps:
            pay = self._pays[state][self._payers[jump.event]] if jump.event in self._payers else 0
            if pay and not any(own):
                found[_PAID, own] += jump.weight / total * pay
            for (end, later), chance in self.ends[jump.to].items():
                if end == _PAID and any(own):
                    continue
                met = (
                    own if later is own else tuple(a or b for a, b in zip(own, later, strict=True))
                )
                found[end, own if met == own else met] += jump.weight / total * chance
        return found

    def _is_known(self, jumps: Iterable[_Jump]) -> bool:
        return all(jump.to in self.ends for jump in jumps)

    def classes(self) -> dict[int, int] | None:
        """The class of each timed state, or None if the budget did not settle them."""
        timed = [state for state, (is_timed,) in enumerate(self.timed) if is_timed]
        onward = {
            state: self.spread(state, self.jumps[state])
            for state in timed
            if state < len(self.jumps) and self._is_known(self.jumps[state])
        }
        disputes = []
        for state, options in self.contested.items():
            if state in self.ends:
                spreads = [self.spread(state, option) for option in options]
                for option, spread in zip(options[1:], spreads[1:], strict=True):
                    if spread != spreads[0]:
                        disputes.append((state, options[0][0], option[0], spreads[0], spread))
        whole = self.complete and len(self.ends) == len(self.timed)
        cost = 1 + sum(map(len, onward.values())) + sum(len(d[3]) + len(d[4]) for d in disputes)
        classes = _number({state: self.seen[state] for state in timed})
        for _ in range(1 + MOST_COMPARISONS // cost):
            for state, first, other, *spreads in disputes:
                a, b = (_signature(spread, classes) for spread in spreads)
                if a is not None and b is not None and a != b:
                    raise self._refusal(state, first, other)
            keys = {}
            for state, spread in onward.items():
                if state in classes:
                    key = _signature(spread, classes, (classes[state], self.verdict[state]))
                    if key is not None:
                        keys[state] = (classes[state], key)
            finer = _number(keys)
            if len(finer) == len(classes) and len({*finer.values()}) == len({*classes.values()}):
                return classes if whole else None
            classes = finer
        return None

    def _refusal(self, state: int, first: _Jump, other: _Jump) -> UnsupportedError:
        one, two = (self.chain.events[jump.event] for jump in (first, other))
        line = f" (line {two.place.line})" if two.place else ""
        return UnsupportedError(
            f"the model is nondeterministic: the immediate edges '{one.name}' and '{two.name}'"
            f"{line} are both enabled {self.chain.describe(self.states[:, state])}, "
            "and which goes first changes what follows",
            one.place,
            f"There is no single answer. {WAY_OUT}",
        )


def _number(keys: Mapping[int, Hashable]) -> dict[int, int]:
    numbers: dict[Hashable, int] = {}
    return {state: numbers.setdefault(key, len(numbers)) for state, key in keys.items()}


def _signature(
    spread: _Spread, classes: Mapping[int, int], ignored: _Outcome | None = None
) -> frozenset[tuple[_Outcome, str]] | None:
    """A spread over classes, rounded so that it can be compared; None if a class is unknown."""
    totals: defaultdict[_Outcome, list[float]] = defaultdict(list)
    for (end, met), weight in spread.items():
        if end not in classes and end != _PAID:
            return None
        totals[classes.get(end, _PAID), met].append(weight)
    # The odd factor keeps short decimals off the boundaries of the rounding.
    rounded = ((key, f"{math.fsum(parts) * math.pi:.10e}") for key, parts in totals.items())
    return frozenset(item for item in rounded if item[0] != ignored)

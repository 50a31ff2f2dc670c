"""A small chain for each way to fail, on which paths to failure can be summed.

A system of many parts has too many states to list, but each term of its failure condition
depends on few of them. A term's chain lists the values of some *features* of the state: all the
variables that influence the term if that is small, and then the chain is exact; otherwise those
that its failures read, its own variables, or its distance from holding. Rates are read in the
first real state found with each value.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxrare.engine.table import Listing, Lookahead, padded
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.structure import conditions
from jaxrare.structure.cones import Cones
from jaxrare.structure.keys import keys_of
from jaxrare.structure.modes import Mode, split
from jaxrare.structure.setting import Setting
from jaxrare.structure.subchain import Jumps, SubChain

_MOST_STATES = 2**16  # in all the chains
_HOPELESS = 2.0**48  # combinations of values that are not worth trying to list
_DEEPEST = 3  # jumps followed beyond a failure, to see how long it lasts


class LocalChain(SubChain):
    """States that differ in their features, from the start, by the events that change a feature.

    A state's label counts the jumps since `term` began to hold.

    Args:
        term: The condition that the chain leads to.
        deepest: The most jumps to follow beyond a failure.
        exact: Whether the features are a Markov chain by themselves.
    """

    def __init__(
        self,
        setting: Setting,
        term: Expr,
        features: Sequence[Expr],
        *,
        deepest: float = _DEEPEST,
        exact: bool = False,
    ) -> None:
        chain, query, read = setting.chain, setting.query, expr.variables_of(*features)
        self._measure = chain.program(features, "int")
        super().__init__(chain, lambda states, _: keys_of(self._measure(states)))
        self.term, self.features, self.exact = term, features, exact
        self._moves = np.array([not read.isdisjoint(event.updates) for event in chain.events])
        self._tests = chain.program([term, query.avoid], "bool")
        self._deepest = 0 if query.stops_at_target else deepest
        self.add(chain.start[:, None])

    def allowed(self, nodes: np.ndarray, states: np.ndarray) -> np.ndarray:
        holds, avoided = self._tests(states)
        return self._moves[:, None] & ~((holds & (self._deepest == 0)) | (avoided & ~holds))

    def entered(self, jumps: Jumps) -> tuple[np.ndarray, np.ndarray]:
        stays = self._tests(self.states_at(jumps.source))[0] & self._tests(jumps.after)[0]
        depth = np.where(stays, self.labels[jumps.source] + 1, 0)
        return depth, depth <= self._deepest

    def link(self, jumps: Jumps, target: np.ndarray) -> None:
        kept = (target >= 0) & (target != jumps.source)
        super().link(jumps.take(kept), target[kept])

    @functools.cached_property
    def holds(self) -> np.ndarray:
        """Whether `term` holds in each state."""
        return self._tests(self.states_at())[0]

    @functools.cached_property
    def exit_rate(self) -> np.ndarray:
        """The rate of all the model's events in each state, those of other parts included."""
        return self.chain.rates(self.states_at()).sum(axis=0)

    @property
    def listing(self) -> Listing:
        return Listing(self.features, self._measure(self.states_at()), expr.as_number(self.term), 2)

    def column(self, values: np.ndarray) -> np.ndarray:
        """Values for the rows of `listing`. The start and a failed state stand for the unlisted."""
        return values[np.append(np.arange(self.size), [0, np.flatnonzero(self.holds)[-1]])]

    def rows_of(self, states: np.ndarray) -> np.ndarray:
        """The row of each state in `listing`."""
        numbers = self.numbering.find(self.keys_of(states))
        return np.where(numbers >= 0, numbers, self.size + self._tests(states)[0])


def lookahead(setting: Setting, chains: Sequence[LocalChain]) -> Lookahead:
    return Lookahead.of(setting.chain, [local.listing for local in chains])


def column(chains: Sequence[LocalChain], values: Sequence[np.ndarray]) -> Any:
    """Each chain's values, over the rows of their `lookahead`."""
    return padded([local.column(own) for local, own in zip(chains, values, strict=True)])


def whole_chain(setting: Setting, limit: int) -> LocalChain | None:
    """All that the query depends on as one exact chain, if it has at most `limit` states."""
    query = setting.query
    term = query.target if query.stops_at_target else query.reward > 0
    names = Cones(setting.model).closure(expr.variables_of(term, query.avoid, query.reward))
    found = LocalChain(setting, term, _variables(setting, names), deepest=math.inf, exact=True)
    return found if found.grow(limit) else None


def local_chains(setting: Setting, limit: int = _MOST_STATES) -> list[LocalChain]:
    """A chain of at most `limit` states for each mode that is found to be within reach."""
    cones = Cones(setting.model)
    modes = split(
        setting.scoring,
        cones.closure,
        cut=lambda mode: _combinations(setting, expr.variables_of(*mode.terms)) > _MOST_STATES,
        together=lambda m: m.scope if _combinations(setting, m.scope) <= limit else m.condition,
    )
    limit, found = min(limit, max(_MOST_STATES // max(len(modes), 1), 512)), []
    for mode in modes:
        for features, exact in _feature_sets(setting, mode):
            local = LocalChain(setting, mode.condition, features, exact=exact)
            if not local.grow(limit):
                continue
            if local.holds.any():
                found.append(local)
            if local.holds.any() or exact:
                break
    return found


def _variables(setting: Setting, names: frozenset[str]) -> list[Expr]:
    return [expr.var(name) for name in setting.model.rows if name in names]


def _combinations(setting: Setting, names: frozenset[str]) -> float:
    rows = [setting.model.rows[name] for name in names]
    spans = np.minimum(setting.chain.high[rows] - setting.chain.low[rows].astype(float) + 1, 4096)
    return float(np.exp(min(np.log(spans).sum(), 700)))


def failure_cone(setting: Setting, names: frozenset[str]) -> frozenset[str]:
    """`names`, and all that the failures and immediate events which change them read."""
    events = zip(setting.chain.events, setting.is_failure, strict=True)
    onward = [event for event, fails in events if fails or event.immediate]
    while True:
        wider = names.union(
            *(
                expr.variables_of(event.guard, event.rate, update)
                for event in onward
                for name, update in event.updates.items()
                if name in names
            )
        )
        if wider == names:
            return names
        names = wider


def _feature_sets(setting: Setting, mode: Mode) -> Iterator[tuple[list[Expr], bool]]:
    """Ever coarser features for a mode, and whether they are exact."""
    own = expr.variables_of(*mode.terms)
    for names in dict.fromkeys([mode.scope, failure_cone(setting, own), own]):
        if names and _combinations(setting, names) < _HOPELESS:
            yield _variables(setting, names), names == mode.scope
    yield [conditions.distance(mode.condition)], False

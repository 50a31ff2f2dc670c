"""Chooses which states a region lists.

Half of each batch is the states through which most failing paths are expected to pass. That
trusts the guess, so the other half does not: it follows up the best state behind each rare event
and behind each setting of the variables that the failure condition never mentions. The region
is solved now and then, and a state whose value beat its guess passes that on to its successors.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrare.methods.learned.region import UNLISTED, Edges, Guess, Region, Scopes, Values
from jaxrare.model import expr
from jaxrare.structure.keys import keys_of

_GROWTH = 8  # each batch adds this fraction of the nodes, inverted
_SMALLEST_BATCH = 48
_ENOUGH = 1e-5  # the share of the flux that may be left to the guess
_LONGEST_DIVE = 12  # batches that each rare event is followed for, at least
_SOLVED_AT = (0.1, 0.4)  # of the budget


def _seeded(scopes: Scopes, guess: Guess | None) -> tuple[Region, Edges]:
    region, closed = Region(scopes), scopes.closed[scopes.home_modes]
    return region, region.extend(scopes.home_states[:, closed], scopes.home_modes[closed], guess)


def list_whole(scopes: Scopes, budget: int) -> Region | None:
    """Every state of every closed mode, unless that takes more than `budget` edges."""
    (region, edges), first = _seeded(scopes, None), 0
    while True:
        new = np.flatnonzero((edges.target == UNLISTED) & ~region.is_listed(edges.key))
        new = new[np.unique(edges.key[new], return_index=True)[1]]
        if not len(new):
            return region
        if region.edge_count + len(new) * len(edges.key) / (region.size - first) > budget:
            return None
        onward, first = region.behind(edges.source[new] + first, edges.event[new]), region.size
        edges = region.extend(*onward, None)


class _Frontier(NamedTuple):
    """Edges to states not yet listed."""

    source: np.ndarray
    event: np.ndarray
    key: np.ndarray
    forward: np.ndarray  # the rate at which the state is entered
    guess: np.ndarray
    surprise: np.ndarray  # by how much its ancestors beat their guesses
    rarest: np.ndarray  # the least likely event on the way there
    rarity: np.ndarray  # and its chance

    def take(self, which: np.ndarray) -> _Frontier:
        return _Frontier(*(part[which] for part in self))


class _Search:
    def __init__(self, scopes: Scopes, guess: Guess, discount: float) -> None:
        self.guess, self.discount = guess, discount
        read = expr.variables_of(*(mode.condition for mode in scopes.modes))
        self.unmentioned = ~np.isin(list(scopes.setting.model.rows), list(read))
        self.served = np.zeros(len(scopes.chain.events))
        self.region, edges = _seeded(scopes, guess)
        self.rarest, self.rarity = np.zeros(self.region.size, int), np.full(self.region.size, 2.0)
        self.surroundings = keys_of(self.region.states_at()[self.unmentioned])
        ones = np.ones(self.region.size)
        self.frontier = self._onward(edges, 0, ones, ones)

    def _onward(
        self, edges: Edges, first: int, stay: np.ndarray, surprise: np.ndarray
    ) -> _Frontier:
        """The frontier behind the nodes from `first` on, given the mean stay in each."""
        chance = edges.rate / np.bincount(edges.source, edges.rate)[edges.source]
        new = np.flatnonzero(edges.target == UNLISTED)
        new = new[~self.region.is_listed(edges.key[new])]
        flow = stay[edges.source[new]] * edges.rate[new]
        order = np.argsort(-flow, kind="stable")
        _, best, copies = np.unique(edges.key[new[order]], return_index=True, return_inverse=True)
        forward, new = np.bincount(copies, flow[order], len(best)), new[order[best]]
        local = edges.source[new]
        source, event, chance = local + first, edges.event[new], chance[new]
        rarest = np.where(chance < self.rarity[source], event, self.rarest[source])
        rarity = np.minimum(chance, self.rarity[source])
        parts = (edges.key[new], forward, edges.guess[new], surprise[local], rarest, rarity)
        return _Frontier(source, event, *parts)

    def grow(self, count: int) -> None:
        frontier = self.frontier
        hope = np.minimum(frontier.guess * frontier.surprise, 1e100)
        likely, share = frontier.forward * hope, max(count // 4, 1)
        chosen = [_top(likely, share), _top(frontier.forward * np.sqrt(hope), share)]
        leaders = _leaders(likely, frontier.rarest)
        leaders = leaders[_top(-self.served[frontier.rarest[leaders]], share)]
        self.served[frontier.rarest[leaders]] += 1
        chosen += [leaders, _top(likely, 2 * share)]
        if self.unmentioned.any():
            leaders = _leaders(likely, (self.surroundings[frontier.source] >> 48).astype(int))
            chosen[-1] = leaders[_top(frontier.forward[leaders], share)]
        picked = np.concatenate(chosen)
        batch = frontier.take(picked[np.unique(frontier.key[picked], return_index=True)[1]])

        (states, modes), first = self.region.behind(batch.source, batch.event), self.region.size
        edges = self.region.extend(states, modes, self.guess)
        self.rarest = np.append(self.rarest, batch.rarest)
        self.rarity = np.append(self.rarity, batch.rarity)
        self.surroundings = np.append(self.surroundings, keys_of(states[self.unmentioned]))
        stay = batch.forward / (
            np.bincount(edges.source, edges.rate, len(modes)) + self.discount + 1e-300
        )
        rest = frontier.take(~np.isin(frontier.key, batch.key))
        onward = self._onward(edges, first, stay, batch.surprise)
        self.frontier = _Frontier(*map(np.concatenate, zip(rest, onward, strict=True)))

    def review(self) -> float:
        """Solve the region, rank the frontier afresh, and return the share of flux beyond it."""
        region = self.region
        stay = np.minimum(region.occupancy(self.discount), 1e100)
        values = region.values(self.discount)
        frontier = self._onward(region.edges, 0, stay, surprise(region, values, self.guess))
        self.frontier = frontier
        return float(frontier.forward @ (frontier.guess * frontier.surprise) / values.flux.sum())


def surprise(region: Region, values: Values, guess: Guess) -> np.ndarray:
    """By what factor each node's value exceeds its guess, or 1."""
    return np.clip(values.value / guess(region.states_at(), region.labels), 1, 1e100)


def _top(scores: np.ndarray, count: int) -> np.ndarray:
    return (
        np.arange(len(scores)) if len(scores) <= count else np.argpartition(-scores, count)[:count]
    )


def _leaders(scores: np.ndarray, tags: np.ndarray) -> np.ndarray:
    """The position of the best score under each tag."""
    best = np.zeros(tags.max() + 1)
    np.maximum.at(best, tags, scores)
    found = np.flatnonzero(scores >= best[tags])
    return found[np.unique(tags[found], return_index=True)[1]]


def list_best(
    scopes: Scopes, guess: Guess, discount: float, budget: int, cancelled: Callable[[], bool]
) -> Region:
    """The states that matter most, within about `budget` edges."""
    search, reviews = _Search(scopes, guess, discount), list(_SOLVED_AT)
    region = search.region
    while len(search.frontier.key) and region.edge_count < budget and not cancelled():
        if reviews and region.edge_count > reviews[0] * budget:
            reviews.pop(0)
            if search.review() < _ENOUGH and search.served.max() >= _LONGEST_DIVE:
                break
        search.grow(max(_SMALLEST_BATCH, 2 * region.size // _GROWTH))
    return region

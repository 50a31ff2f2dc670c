"""Splits a failure condition into modes, each with the variables that it depends on."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.structure import conditions, walks
from jaxrare.structure.cones import Cones
from jaxrare.structure.setting import Setting

_SMALL = 5_000  # states; terms that overlap within so few are solved together
_LISTABLE = 50_000
_OFTEN = 0.005  # the least share of time that a mode must spend at home
_MANY = 120  # terms, from which one mode's value costs too much: its terms times the events
_SCATTERED = 0.35  # the share of ordinary states that differ, past which they cannot be listed


@dataclasses.dataclass(frozen=True, eq=False)
class Mode:
    """One way for a path to end.

    Attributes:
        condition: When it does.
        is_loss: It leads to the avoided set, not to the target.
        salts: The multiplier of each variable in the mode's key; 0 outside its scope.
        homes: States whose keys are the mode's home set, of shape (variables, homes).
        at_home: The share of ordinary time that the mode spends at home.
        load: The weight of each variable that the key only sums. With none, the mode is *closed*:
            its scope holds all that its rates depend on, and is a Markov chain by itself.
        span: How many loads, from that of the start, count as home.
    """

    condition: Expr
    is_loss: bool
    salts: np.ndarray
    homes: np.ndarray
    at_home: float
    load: np.ndarray
    span: int = 1

    @property
    def closed(self) -> bool:
        return not self.load.any()


@dataclasses.dataclass
class _Group:
    terms: list[Expr]
    scope: frozenset[str]


def find_modes(setting: Setting, *, closed: bool = False) -> list[Mode]:
    """The modes of the query's target or reward, and then those of its avoided set.

    Args:
        closed: Give each mode all that it depends on, however seldom that is at home.
    """
    finder = _Finder(setting, closed)
    avoid = conditions.normal_form(setting.query.avoid)
    return [
        mode
        for is_loss, condition in ((False, setting.scoring), (True, avoid))
        for group in finder.groups(condition)
        for mode in finder.modes(group, is_loss)
    ]


class _Finder:
    def __init__(self, setting: Setting, closed: bool) -> None:
        self.closed = closed
        self.model, self.chain, self.phases = setting.model, setting.chain, setting.phases
        self.mentioned = expr.variables_of(setting.scoring, setting.query.avoid)
        self.cones = Cones(self.model)
        self.sizes = {
            v.name: math.inf if v.low is None or v.high is None else v.high - v.low + 1.0
            for v in self.model.variables
        }
        self.homes = self.phases.anchors
        if self.phases.window:
            self.homes = np.unique(np.column_stack([self.homes, self.phases.usual]), axis=1)
        self.homes = self.homes[:, ~walks.holds(setting.chain, setting.scoring, self.homes)]

    def size(self, scope: Iterable[str]) -> float:
        return math.prod(self.sizes[name] for name in scope)

    def groups(self, condition: Expr) -> list[_Group]:
        singles = []
        for term in conditions.parts(condition, "or"):
            whole = self._single(term)
            cuts = conditions.cut_sets(term) if self.size(whole.scope) > _LISTABLE else None
            singles += [whole] if cuts is None else [self._single(cut) for cut in cuts]
        groups: list[_Group] = []
        for cluster in _clusters(singles):
            if self.size(frozenset().union(*(g.scope for g in cluster))) <= _SMALL:
                groups.append(_joined(cluster))
                continue
            large = [group for group in cluster if self.size(group.scope) > _LISTABLE]
            kept = [_joined(overlapping) for overlapping in _clusters(large)]
            for group in sorted(cluster, key=lambda g: -len(g.scope)):
                if self.size(group.scope) <= _LISTABLE:
                    if wider := next((g for g in kept if group.scope <= g.scope), None):
                        wider.terms += group.terms
                    else:
                        kept.append(group)
            groups += kept
        return groups

    def _single(self, term: Expr) -> _Group:
        return _Group([term], self.cones.closure(expr.variables_of(term)))

    def _salts(self, scope: Iterable[str]) -> np.ndarray:
        inside = np.isin(list(self.model.rows), list(scope))
        return np.where(inside, walks.salts(len(inside)), np.uint64(0))

    def modes(self, group: _Group, is_loss: bool) -> list[Mode]:
        salts = self._salts(group.scope)
        rows = np.flatnonzero(salts)
        keys, homes = (
            salts[rows] @ states[rows].astype(np.uint64)
            for states in (self.phases.typical, self.homes)
        )
        at_home = float(np.isin(keys, homes).mean())
        scattered = len(np.unique(keys)) > _SCATTERED * len(keys) and at_home < 10 * _OFTEN
        if (
            not self.closed
            and self.size(group.scope) > _LISTABLE
            and (scattered or at_home < _OFTEN or len(group.terms) >= _MANY)
        ):
            singles = [self._single(term) for term in dict.fromkeys(group.terms)]
            split = [
                self._open(single.terms[0], single.scope, is_loss)
                if self.size(single.scope) > _LISTABLE
                else self.modes(single, is_loss)[0]
                for single in singles
            ]
            if all(split):
                return [mode for mode in split if mode]
        whole = expr.any_of(group.terms)
        return [Mode(whole, is_loss, salts, self.homes, at_home, np.zeros(len(salts), np.int64))]

    def _open(self, term: Expr, closure: frozenset[str], is_loss: bool) -> Mode | None:
        """A mode whose closure never recurs: a few variables, and the load of the others."""
        rows, chain, own = self.model.rows, self.chain, expr.variables_of(term)
        load, away = np.zeros(len(rows), np.int64), np.where(chain.start == chain.high, -1, 1)
        limit: Any = math.inf
        if self.size(own) > _SMALL:  # then the term itself must be a bound on a sum
            if term.op not in ("lt", "le"):
                return None
            weights, constant = conditions.linear_form(term.args[1] - term.args[0])
            if not all(part.op == "var" and w % 1 == 0 for part, w in weights.items()):
                return None
            load[[rows[part.value] for part in weights]] = list(weights.values())
            limit, own = -constant - load @ chain.start, frozenset()
        surroundings = closure - self.mentioned
        kept = own | (surroundings if self.size(own | surroundings) <= _SMALL else frozenset())
        if not load.any():
            writers = (self.model.events[k] for name in kept for k in self.cones.writers[name])
            read = expr.variables_of(*(tree for e in writers for tree in (e.guard, e.rate)))
            summed = [rows[name] for name in read - kept]
            load[summed] = away[summed]
        if not load.any():
            return None
        salts = np.where(load != 0, load.astype(np.uint64), self._salts(kept))
        # Home is every load up to an ordinary one, under each of the homes' own values.
        levels = load @ (self.phases.typical - chain.start[:, None])
        ordinary = np.quantile(levels, 0.9 if self.phases.window else 0.5)
        highest = max(ordinary, (load @ (self.homes - chain.start[:, None])).max())
        span = int(min(highest + 1, limit))
        if span < 1 or (load @ (self.phases.anchors - chain.start[:, None])).min() < 0:
            return None
        homes = np.unique(np.where(load[:, None] != 0, chain.start[:, None], self.homes), axis=1)
        keys, bases = (salts @ s.astype(np.uint64) for s in (self.phases.typical, homes))
        at_home = float((keys - bases[:, None] < span).any(axis=0).mean())
        return Mode(term, is_loss, salts, homes, at_home, load, span)


def _joined(groups: list[_Group]) -> _Group:
    terms = [term for group in groups for term in group.terms]
    return _Group(terms, frozenset().union(*(group.scope for group in groups)))


def _clusters(groups: list[_Group]) -> list[list[_Group]]:
    """The groups, gathered by overlapping scopes, in their first order."""
    parent = list(range(len(groups)))

    def root(number: int) -> int:
        while parent[number] != number:
            parent[number] = parent[parent[number]]
            number = parent[number]
        return number

    owner: dict[str, int] = {}
    for number, group in enumerate(groups):
        for name in group.scope:
            first = root(owner.setdefault(name, number))
            parent[root(number)] = first
    clusters: dict[int, list[_Group]] = {}
    for number, group in enumerate(groups):
        clusters.setdefault(root(number), []).append(group)
    return list(clusters.values())

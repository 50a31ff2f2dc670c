"""The modes that excursions steer for, each with its key and its home states."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxrare.limits import Limits
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.structure import conditions, modes, walks
from jaxrare.structure.cones import Cones
from jaxrare.structure.keys import salts as salts_of
from jaxrare.structure.parts import sizes
from jaxrare.structure.setting import Setting


@dataclasses.dataclass(frozen=True, eq=False)
class SteeredMode:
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


def find_modes(setting: Setting, *, closed: bool = False) -> list[SteeredMode]:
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
        for mode in finder.steered(group, is_loss)
    ]


class _Finder:
    def __init__(self, setting: Setting, closed: bool) -> None:
        self.closed = closed
        self.model, self.chain, self.phases = setting.model, setting.chain, setting.phases
        self.mentioned = expr.variables_of(setting.scoring, setting.query.avoid)
        self.cones = Cones(self.model)
        self.sizes = sizes(self.model)
        self.homes = self.phases.anchors
        if self.phases.window:
            self.homes = np.unique(np.column_stack([self.homes, self.phases.usual]), axis=1)
        self.homes = self.homes[:, ~walks.holds(setting.chain, setting.scoring, self.homes)]

    def size(self, scope: Iterable[str]) -> float:
        return math.prod(self.sizes[name] for name in scope)

    def split(self, condition: Expr, *, cuts: bool = True) -> list[modes.Mode]:
        return modes.split(condition, self.cones.closure, cut=lambda m: cuts and self._is_large(m))

    def _is_large(self, mode: modes.Mode) -> bool:
        return self.size(mode.scope) > Limits.listable_mode

    def groups(self, condition: Expr) -> list[modes.Mode]:
        """Overlapping terms are one mode where they are small together, or too large apart."""
        groups: list[modes.Mode] = []
        for cluster in modes.overlapping(self.split(condition)):
            if self.size((whole := modes.joined(cluster)).scope) <= Limits.small_mode:
                groups.append(whole)
                continue
            large = list(filter(self._is_large, cluster))
            kept = [modes.joined(overlapping) for overlapping in modes.overlapping(large)]
            for group in sorted(cluster, key=lambda g: -len(g.scope)):
                if not self._is_large(group):
                    wider = next((k for k, g in enumerate(kept) if group.scope <= g.scope), None)
                    if wider is None:
                        kept.append(group)
                    else:
                        kept[wider] = modes.joined([kept[wider], group])
            groups += kept
        return groups

    def _salts(self, scope: Iterable[str]) -> np.ndarray:
        inside = np.isin(list(self.model.rows), list(scope))
        return np.where(inside, salts_of(len(inside)), np.uint64(0))

    def steered(self, group: modes.Mode, is_loss: bool) -> list[SteeredMode]:
        salts = self._salts(group.scope)
        rows = np.flatnonzero(salts)
        keys, homes = (
            salts[rows] @ states[rows].astype(np.uint64)
            for states in (self.phases.typical, self.homes)
        )
        at_home = float(np.isin(keys, homes).mean())
        scattered = (
            len(np.unique(keys)) > Limits.scattered * len(keys) and at_home < 10 * Limits.often_home
        )
        if (
            not self.closed
            and self._is_large(group)
            and (scattered or at_home < Limits.often_home or len(group.terms) >= Limits.many_terms)
        ):
            singles = self.split(group.condition, cuts=False)
            split = [
                self._open(single.terms[0], single.scope, is_loss)
                if self._is_large(single)
                else self.steered(single, is_loss)[0]
                for single in singles
            ]
            if all(split):
                return [mode for mode in split if mode]
        whole = expr.any_of(group.terms)
        return [
            SteeredMode(whole, is_loss, salts, self.homes, at_home, np.zeros(len(salts), np.int64))
        ]

    def _open(self, term: Expr, closure: frozenset[str], is_loss: bool) -> SteeredMode | None:
        """A mode whose closure never recurs: a few variables, and the load of the others."""
        rows, chain, own = self.model.rows, self.chain, expr.variables_of(term)
        load, away = np.zeros(len(rows), np.int64), np.where(chain.start == chain.high, -1, 1)
        limit: Any = math.inf
        if self.size(own) > Limits.small_mode:  # then the term itself must be a bound on a sum
            if term.op not in ("lt", "le"):
                return None
            weights, constant = conditions.linear_form(term.args[1] - term.args[0])
            if not all(part.op == "var" and w % 1 == 0 for part, w in weights.items()):
                return None
            load[[rows[part.value] for part in weights]] = list(weights.values())
            limit, own = -constant - load @ chain.start, frozenset()
        surroundings = closure - self.mentioned
        kept = own | (
            surroundings if self.size(own | surroundings) <= Limits.small_mode else frozenset()
        )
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
        return SteeredMode(term, is_loss, salts, homes, at_home, load, span)

"""The states on the likely ways to failure: of the whole model, or of each of its subsystems."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event, Model
from jaxrare.structure import conditions
from jaxrare.structure.cones import Cones
from jaxrare.structure.modes import Mode, joined, split
from jaxrare.structure.setting import Setting
from jaxrare.structure.subchain import SubChain

_SMALL_CLOSURE = 2**12  # states
_BEAM = 24  # states expanded in one round, at each distance, until failure has been found
_ROUND = 200  # what a round costs, in jumps
_FAR = 2**20


class Subsystem(SubChain):
    """Some variables as a chain of their own, with the others held at their start values.

    The likeliest states at each distance from failure are expanded first, so that the search both
    deepens and widens. State 0 is the start.

    Args:
        terms: Each counts the way left to one of the subsystem's failures, and is 0 there.
        most: About how many jumps to list.
        beam: Whether to go on with some of the states, once not all of them fit.

    Attributes:
        distances: The least of the terms, `distance`, in each state.
        expanded: Whether a state's jumps are listed. Failed states have none.
        home: Whether a state is the subsystem's part of one at which cycles end.
    """

    def __init__(
        self, chain: Chain, homes: np.ndarray, terms: list[Expr], most: int, beam: bool
    ) -> None:
        # Holding variables still can lead to states that the model never has, and to bad jumps.
        super().__init__(chain, checked=False)
        self.names, self.distance = tuple(chain.model.rows), expr.apply("min", *terms)
        self.add(chain.start[:, None])
        measure = chain.program(terms, "int")
        distances, surprise = measure(chain.start[:, None]), np.zeros(1)
        expanded, width, spent = np.zeros(1, bool), float(_BEAM), 0
        while len(chosen := np.flatnonzero(~expanded & distances.all(axis=0))) and spent < most:
            room = (most - spent) // max(len(chain.events) // 2, 1) + 1
            if not beam and len(chosen) > room:
                break
            if beam and len(chosen) > width:
                chosen = chosen[np.argsort(surprise[chosen], kind="stable")]
                chosen = chosen[_leaders(distances[:, chosen], width)][:room]
            jumps, known = self.jumps(chosen), self.size
            leaving = np.bincount(jumps.source, jumps.rate, known)
            jumps = jumps.take(self.in_range(jumps.after))
            self.link(jumps, target := self.add(jumps.after))
            distances = np.hstack([distances, measure(self.states_at(slice(known, None)))])
            surprise = np.append(surprise, np.full(self.size - known, np.inf))
            expanded = np.append(expanded, np.zeros(self.size - known, bool))
            step = np.log(leaving[jumps.source] / jumps.rate)
            np.minimum.at(surprise, target, surprise[jumps.source] + step)
            expanded[chosen] = True
            spent += len(target) + _ROUND + self.size // 50
            if not distances.all(axis=1).any() or spent > most / 2:
                width *= 1.6
        self.distances, self.expanded = distances.min(axis=0), expanded
        self.home = np.isin(self.keys, self.keys_of(homes))
        self.is_failure = np.array([event.failure for event in chain.events], bool)[self.event]

    @property
    def border(self) -> np.ndarray:
        """The states at which the search stopped for lack of work."""
        return ~self.expanded & (self.distances > 0)

    @property
    def can_fail(self) -> bool:
        return bool((self.distances == 0).any())


def structural_distance(chain: Chain, condition: Expr) -> Expr:
    """The steps of single variables that a condition in normal form still needs."""
    if condition.op in ("or", "and"):
        parts = [structural_distance(chain, part) for part in condition.args]
        return expr.apply("min" if condition.op == "or" else "add", *parts)
    left = conditions.distance(condition)
    vote = conditions.voting(condition)
    if vote and len(vote[1]) > 1:
        parts = [structural_distance(chain, voter) for voter in vote[1]]
        each = int(chain.program(parts, "int")(chain.start[:, None]).max())
        if each > 1:
            nearest = expr.apply("min", *(expr.where(part > 0, part, _FAR) for part in parts))
            left = (left - 1) * each + nearest
    return expr.where(condition, 0, expr.apply("max", left, 1))


def subsystems(setting: Setting, jumps: int) -> list[Subsystem]:
    """The whole model if it is small, and otherwise a subsystem for each way of failing.

    Args:
        jumps: About how many to list in all.
    """
    chain, cones = setting.chain, Cones(setting.model)
    jumps, whole = jumps * 32 // max(32, len(chain.start)), frozenset(setting.model.rows)

    def search(mode: Mode, names: frozenset[str], most: int, beam: bool = True) -> Subsystem:
        distances = [structural_distance(chain, term) for term in mode.terms]
        homes = setting.phases.anchors[sorted(setting.model.rows[name] for name in names)]
        return Subsystem(_restrict(setting, names), homes, distances, most, beam)

    scope_of = functools.partial(_scope, setting, cones)
    modes = split(setting.scoring, scope_of, together=lambda mode: mode.scope)
    if [mode.scope for mode in modes] != [whole]:
        part = search(joined(modes), whole, jumps // 4, beam=False)
        if not part.border.any():
            return [part]
    found, each = [], max(jumps // len(modes), 2**14)
    for mode in modes:
        part = search(mode, mode.scope, each)
        if not part.can_fail and (wider := cones.closure(mode.scope)) != mode.scope:
            part = search(mode, wider, each)
        found.append(part)
    return found


def _scope(setting: Setting, cones: Cones, names: frozenset[str]) -> frozenset[str]:
    """All that some variables depend on if that is little; otherwise what moves with them."""
    model, chain = setting.model, setting.chain
    closure = cones.closure(names)
    rows = [model.rows[name] for name in closure]
    if math.prod(int(chain.high[r]) - int(chain.low[r]) + 1 for r in rows) <= _SMALL_CLOSURE:
        return closure
    while True:
        events = [model.events[k] for k in {k for name in names for k in cones.writers[name]}]
        read = expr.variables_of(*(event.guard for event in events))
        read |= expr.variables_of(*(u for e in events for n, u in e.updates.items() if n in names))
        moved = {name for event in events for name in event.updates}
        if any(event.immediate for event in model.events):
            return closure
        if (read & moved) <= names:
            return names
        names |= read & moved


def _restrict(setting: Setting, names: frozenset[str]) -> Chain:
    model, chain = setting.model, setting.chain
    held = {expr.var(v.name): v.start for v in model.variables if v.name not in names}

    def events() -> Iterator[Event]:
        for event, rate, fails in zip(
            chain.events, chain.rate_trees, setting.is_failure, strict=True
        ):
            if own := [name for name in event.updates if name in names]:
                rate, *updates = expr.substitute([rate, *map(event.updates.__getitem__, own)], held)
                changes = dict(zip(own, updates, strict=True))
                yield Event(event.name, expr.TRUE, rate, changes, failure=bool(fails))

    variables = tuple(v for v in model.variables if v.name in names)
    return Chain(Model(variables=variables, events=tuple(events()), parameters=model.parameters))


def _leaders(distances: np.ndarray, width: float) -> np.ndarray:
    """Whether each state is among the first at its distance from some term."""
    leads = np.zeros(distances.shape[1], bool)
    for row in np.minimum(distances, 2**15 - 1).astype(np.int16):
        order = np.argsort(row, kind="stable")
        rank = np.arange(len(row)) - np.searchsorted(row[order], row[order])
        leads[order[rank < max(width / len(distances), 4)]] = True
    return leads

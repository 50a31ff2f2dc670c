"""The states on the likely ways to failure: of the whole model, or of each of its subsystems."""

from __future__ import annotations

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event, Model
from jaxrare.structure import conditions
from jaxrare.structure.cones import Cones
from jaxrare.structure.setting import Setting
from jaxrare.structure.state_space import Numbering, Packing

_SMALL_CLOSURE = 2**12  # states
_BEAM = 24  # states expanded in one round, at each distance, until failure has been found
_ROUND = 200  # what a round costs, in jumps
_FAR = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Subsystem:
    """Some variables as a chain of their own, with the others held at their start values.

    Attributes:
        distance: Counts the way left to the subsystem's failure, and is 0 there.
        states: Those listed, the start first, of shape (names, states).
        distances: `distance` in each.
        expanded: Whether a state's jumps are listed. Failed states have none.
        home: Whether a state is the subsystem's part of one at which cycles end.
        source: The state that each jump leaves, in ascending order.
    """

    names: tuple[str, ...]
    distance: Expr
    states: np.ndarray
    distances: np.ndarray
    expanded: np.ndarray
    home: np.ndarray
    source: np.ndarray
    target: np.ndarray
    rate: np.ndarray
    is_failure: np.ndarray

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
    terms = conditions.parts(setting.scoring, "or")
    jumps = jumps * 32 // max(32, len(chain.start))

    def search(names: frozenset[str], own: list[Expr], most: int, beam: bool = True) -> Subsystem:
        distances = [structural_distance(chain, term) for term in own]
        rows = sorted(setting.model.rows[name] for name in names)
        homes = setting.phases.anchors[rows]
        return _search(_restrict(setting, names), homes, distances, most, beam)

    groups = defaultdict(list)
    for term in terms:
        groups[_scope(setting, cones, term)].append(term)
    if len(groups) > 1 or frozenset(setting.model.rows) not in groups:
        whole = search(frozenset(setting.model.rows), list(terms), jumps // 4, beam=False)
        if not whole.border.any():
            return [whole]
    found, each = [], max(jumps // len(groups), 2**14)
    for names, own in groups.items():
        part = search(names, own, each)
        if not part.can_fail and (wider := cones.closure(names)) != names:
            part = search(wider, own, each)
        found.append(part)
    return found


def _scope(setting: Setting, cones: Cones, term: Expr) -> frozenset[str]:
    """All that a term depends on if that is little; otherwise what moves together with it."""
    model, chain = setting.model, setting.chain
    closure = cones.closure(expr.variables_of(term))
    rows = [model.rows[name] for name in closure]
    if math.prod(int(chain.high[r]) - int(chain.low[r]) + 1 for r in rows) <= _SMALL_CLOSURE:
        return closure
    names = expr.variables_of(term)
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


def _search(chain: Chain, homes: np.ndarray, terms: list[Expr], most: int, beam: bool) -> Subsystem:
    """Expand the likeliest states at each distance, so that the search both deepens and widens."""
    packing, measure = Packing(chain), chain.program(terms, "int")
    numbering = Numbering(packing.dtype)
    numbering.number(packing.pack(chain.start[:, None]))
    distances, surprise = measure(chain.start[:, None]), np.zeros(1)
    expanded, width, spent = np.zeros(1, bool), float(_BEAM), 0
    none = np.zeros(0, np.int32)
    parts: list[tuple[np.ndarray, ...]] = [(none, none, np.zeros(0), none)]
    while len(chosen := np.flatnonzero(~expanded & distances.all(axis=0))) and spent < most:
        room = (most - spent) // max(len(chain.events) // 2, 1) + 1
        if not beam and len(chosen) > room:
            break
        if beam and len(chosen) > width:
            chosen = chosen[np.argsort(surprise[chosen], kind="stable")]
            chosen = chosen[_leaders(distances[:, chosen], width)][:room]
        states = packing.unpack(numbering.keys[chosen])
        rates = chain.rate_program(states)
        # Holding variables still can lead to states that the model never has, and to bad jumps.
        rates = np.where((rates > 0) & (rates < np.inf), rates, 0)
        column, event = rates.T.nonzero()
        after = chain.unchecked_successors(states[:, column], event)
        valid = ((after >= chain.low[:, None]) & (after <= chain.high[:, None])).all(axis=0)
        column, event, known = column[valid], event[valid], numbering.count
        target, rate = numbering.number(packing.pack(after[:, valid])), rates[event, column]
        fresh = packing.unpack(numbering.keys[known:])
        distances = np.hstack([distances, measure(fresh)])
        surprise = np.append(surprise, np.full(fresh.shape[1], np.inf))
        expanded = np.append(expanded, np.zeros(fresh.shape[1], bool))
        step = np.log(rates.sum(axis=0)[column] / rate)
        np.minimum.at(surprise, target, surprise[chosen[column]] + step)
        expanded[chosen] = True
        parts.append((chosen[column], target, rate, event))
        spent += len(event) + _ROUND + len(expanded) // 50
        if not distances.all(axis=1).any() or spent > most / 2:
            width *= 1.6
    source, target, rate, event = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(source, kind="stable")
    return Subsystem(
        names=tuple(chain.model.rows),
        distance=expr.apply("min", *terms),
        states=packing.unpack(numbering.keys),
        distances=distances.min(axis=0),
        expanded=expanded,
        home=np.isin(numbering.keys, packing.pack(homes)),
        source=source[order],
        target=target[order],
        rate=rate[order],
        is_failure=np.array([e.failure for e in chain.events], bool)[event[order]],
    )


def _leaders(distances: np.ndarray, width: float) -> np.ndarray:
    """Whether each state is among the first at its distance from some term."""
    leads = np.zeros(distances.shape[1], bool)
    for row in np.minimum(distances, 2**15 - 1).astype(np.int16):
        order = np.argsort(row, kind="stable")
        rank = np.arange(len(row)) - np.searchsorted(row[order], row[order])
        leads[order[rank < max(width / len(distances), 4)]] = True
    return leads

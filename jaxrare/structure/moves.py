"""What every event would write in many states at once, and the first state to show each value."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxrare import deadline
from jaxrare.model.chain import Chain, increment, spread
from jaxrare.model.expr import Expr
from jaxrare.structure.keys import Numbering

_ROUNDS = 128
_CELLS = 2**22  # of the arrays for one batch of states
_FEW = 8  # states, from which a jump's own mean rate counts for more than its like's
_INSTANT = 1e3  # how much faster than any delay an immediate event is taken to be


class Changes(NamedTuple):
    """The writes of some jumps: the jump that each belongs to, its row, and the values."""

    jump: np.ndarray
    row: np.ndarray
    old: np.ndarray
    new: np.ndarray


class Moves:
    """A chain's updates as a list of writes. One event past the last writes nothing.

    Attributes:
        event, row: Of each write, in the order of the events.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, rows = chain, chain.model.rows
        trees: dict[Expr, int] = {}
        writes = []
        for number, event in enumerate(chain.events):
            for name, update in event.updates.items():
                step = increment(name, update)
                read = (
                    len(rows) + trees.setdefault(update, len(trees)) if step is None else rows[name]
                )
                writes.append((number, rows[name], read, step or 0))
        self.event, self.row, self._read, self._step = np.array(writes, np.int32).reshape(-1, 4).T
        self._first = np.searchsorted(self.event, np.arange(len(chain.events) + 2))
        self._others = chain.program(list(trees), "int")

    def written(self, states: np.ndarray) -> np.ndarray:
        """The value of each write, enabled or not, of shape (writes, count)."""
        return np.vstack([states, self._others(states)])[self._read] + self._step[:, None]

    def changes(
        self, states: np.ndarray, written: np.ndarray, source: np.ndarray, event: np.ndarray
    ) -> Changes:
        """Of the jumps by `event` from the states numbered `source`."""
        jump, write = spread(self._first[event], self._first[event + 1])
        row, column = self.row[write], source[jump]
        return Changes(jump, row, states[row, column], written[write, column])

    def after(self, states: np.ndarray, source: np.ndarray, changes: Changes) -> np.ndarray:
        """The states that the jumps lead to."""
        after = np.take(states, source, axis=1)
        after[changes.row, changes.jump] = changes.new
        return after

    def in_range(self, changes: Changes) -> np.ndarray:
        return (changes.new >= self.chain.low[changes.row]) & (
            changes.new <= self.chain.high[changes.row]
        )


class LocalRates(NamedTuple):
    """How each variable moves, as if by itself.

    Attributes:
        row, old, new, rate: The jumps. Each has the rate that it had in the first state with `old`,
            or, if it could not happen there, the largest that it was seen with.
        events: The largest rate that each event was seen with.
    """

    row: np.ndarray
    old: np.ndarray
    new: np.ndarray
    rate: np.ndarray
    events: np.ndarray


def local_rates(moves: Moves, unit_rates: np.ndarray) -> LocalRates:
    """Search outwards from the start, for a state with each value of each variable.

    Args:
        unit_rates: The exponential rate that stands in for each event at speed 1.
    """
    chain = moves.chain
    rows, immediate = (
        np.arange(len(chain.start)),
        np.array([e.immediate for e in chain.events], bool),
    )
    known = Numbering(np.dtype(np.int64))
    known.number(_pairs(rows, chain.start))
    fastest, found = np.zeros(len(chain.events)), []
    pending = [
        (chain.start[:, None], np.ones((len(rows), 1), bool))
    ]  # states, and their new values
    batch = max(_CELLS // (len(moves.row) + len(rows) + 1), 1)
    for _ in range(_ROUNDS):
        if not pending:
            break
        deadline.check()
        states, fresh = pending.pop(0)
        rates = np.nan_to_num(chain.rate_program(states), posinf=0).clip(0) * unit_rates[:, None]
        newly, fastest = fastest == 0, np.maximum(fastest, rates.max(axis=1))
        rates[immediate] *= _INSTANT * (fastest[~immediate].max(initial=0) or 1)
        written, old = moves.written(states), states[moves.row]
        live = (rates[moves.event] > 0) & (written != old)
        write, source = np.nonzero(live & (fresh[moves.row] | newly[moves.event, None]))
        event, row, new = moves.event[write], moves.row[write], written[write, source]
        rate, own = rates[event, source], fresh[row, source]
        found.append((row, old[write, source], new, rate, own))
        order = np.argsort(-rate, kind="stable")
        pairs, first = np.unique(_pairs(row, new)[order], return_index=True)
        valid = (new >= chain.low[row]) & (new <= chain.high[row])
        first = order[first][(known.find(pairs) < 0) & valid[order[first]]]
        known.number(pairs)
        jumps, place = np.unique(
            np.stack([source[first], event[first]]), axis=1, return_inverse=True
        )
        after = moves.after(states, jumps[0], moves.changes(states, written, *jumps))
        novel = np.zeros(after.shape, bool)
        novel[row[first], place.ravel()] = True
        cuts = range(0, after.shape[1], batch)
        pending += [(after[:, k : k + batch], novel[:, k : k + batch]) for k in cuts]
    row, old, new, rate, own = map(np.concatenate, zip(*found, strict=True))
    jumps, same = np.unique(np.stack([row, old, new]), axis=1, return_inverse=True)
    direct, elsewhere = np.bincount(same.ravel(), rate * own), np.zeros(jumps.shape[1])
    np.maximum.at(elsewhere, same.ravel(), rate)
    row, old, new = jumps
    return LocalRates(row, old, new, np.where(direct > 0, direct, elsewhere), fastest)


def mean_rates(
    moves: Moves, local: LocalRates, states: np.ndarray, unit_rates: np.ndarray
) -> LocalRates:
    """The jumps at their mean rates in some states, as a busy crew or a storm makes them."""
    chain, count = moves.chain, len(local.rate)
    timed = unit_rates * np.array([not event.immediate for event in chain.events])
    rates, written = (chain.rates(states) * timed[:, None])[moves.event], moves.written(states)
    write, source = np.nonzero(rates)
    row = moves.row[write]
    jumps = np.hstack([local[:3], [row, states[row, source], written[write, source]]])
    number = np.unique(jumps, axis=1, return_inverse=True)[1].ravel()
    seen = np.bincount(number[count:], rates[write, source], number.max() + 1)[number[:count]]
    seen, chances = seen / local.rate, (states[local.row] == local.old[:, None]).sum(axis=1)
    start = chain.start[local.row]
    back = (np.abs(local.new - start) < np.abs(local.old - start)).astype(int)
    usual = (np.bincount(back, seen) + 1) / (np.bincount(back, chances) + 1)
    ratio = (seen + _FEW * usual[back]) / (chances + _FEW)
    return local._replace(
        rate=local.rate * np.where(seen > 0, ratio, np.maximum(ratio, usual[back]))
    )


def _pairs(row: np.ndarray, value: np.ndarray) -> np.ndarray:
    return (row.astype(np.int64) << 33) + value

"""Gaussian elimination that never subtracts, and so keeps every digit of a tiny answer.

A pivot is the sum of the rates out of a state, not a difference on the diagonal.

References:
    Grassmann, Taksar and Heyman, "Regenerative analysis and steady state distributions for
    Markov chains", 1985.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from jaxrare.solver.flow import EPSILON, Flow
from jaxrare.structure.work import Meter


def inverse_cost(size: int) -> float:
    return 30_000 * size + 30 * size**2 + size**3 / 12


def inverse_error(size: int) -> float:
    """The relative error of each entry of `inverse`: every state adds a few roundings."""
    return 8 * (size + 1) * EPSILON


def inverse(rates: np.ndarray, leak: np.ndarray) -> np.ndarray:
    """The expected time in each state from each state. The diagonal of `rates` is ignored.

    Leading axes hold separate systems.
    """
    size = leak.shape[-1]
    if size <= 1:
        return 1 / leak.reshape(rates.shape)
    a, b = slice(size // 2), slice(size // 2, size)
    onward, back = rates[..., a, b], rates[..., b, a]
    first = inverse(rates[..., a, a], leak[..., a] + onward.sum(axis=-1))
    exits, visits = first @ onward, back @ first
    leaks = leak[..., b] + (visits @ leak[..., a, None])[..., 0]
    second = inverse(rates[..., b, b] + back @ exits, leaks)
    result = np.empty(rates.shape)
    result[..., b, b] = second
    result[..., b, a] = second @ visits
    result[..., a, b] = exits @ second
    result[..., a, a] = first + exits @ result[..., b, a]
    return result


class Step(Protocol):
    """Turns a system into another, `rest`, whose solution gives that of the first."""

    rest: Flow
    error: float

    def reduce(self, gain: np.ndarray, transposed: bool = False) -> np.ndarray: ...

    def extend(
        self, gain: np.ndarray, values: np.ndarray, transposed: bool = False
    ) -> np.ndarray: ...


class Round:
    """Eliminates a set of states that has no jump inside it.

    Attributes:
        rest: The flow among the other states, with a jump for each way through those.
    """

    def __init__(self, flow: Flow, gone: np.ndarray, meter: Meter) -> None:
        kept = ~gone
        self.gone, self.kept = gone, kept
        self.error = 8 * EPSILON * int(gone.sum())
        self.total = flow.total()[gone, None]
        self.into, self.out = into, out = flow.between(kept, gone), flow.between(gone, kept)
        degree = np.bincount(out.rows, minlength=out.shape[0])
        ways = degree[into.columns]
        meter.spend(300_000 + 150 * (len(flow.rate) + int(ways.sum())))
        first = np.arange(len(ways)).repeat(ways)
        offset = (np.cumsum(degree) - degree)[into.columns] - (np.cumsum(ways) - ways)
        second = np.argsort(out.rows, kind="stable")[offset[first] + np.arange(len(first))]
        chance = out.values / self.total[out.rows, 0]
        direct = flow.within(kept)
        source = np.concatenate([direct.source, into.rows[first]]).astype(np.int64)
        target = np.concatenate([direct.target, out.columns[second]])
        rate = np.concatenate([direct.rate, into.values[first] * chance[second]])
        moves = source != target
        pairs, pair = np.unique((source * direct.size + target)[moves], return_inverse=True)
        leak = flow.leak[kept] + into.times(flow.leak[gone] / self.total[:, 0])
        starts, ends = (end.astype(np.int32) for end in np.divmod(pairs, max(direct.size, 1)))
        self.rest = Flow(starts, ends, np.bincount(pair, rate[moves]).astype(float), leak)

    def reduce(self, gain: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The right-hand sides of the remaining system, from those of the whole."""
        passed = gain[self.gone] / self.total
        return gain[self.kept] + (self.out if transposed else self.into).times(passed, transposed)

    def extend(self, gain: np.ndarray, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The solution of the whole system, from that of the remaining one."""
        whole = np.empty(gain.shape)
        whole[self.kept] = values
        onward = (self.into if transposed else self.out).times(values, transposed)
        whole[self.gone] = (gain[self.gone] + onward) / self.total
        return whole


def fill(flow: Flow) -> np.ndarray:
    """At most how many jumps the elimination of each state adds."""
    out, into = (np.bincount(end, minlength=flow.size) for end in (flow.source, flow.target))
    return out * into - out - into


def independent(flow: Flow, candidates: np.ndarray) -> np.ndarray:
    """Some of the candidates, those of little fill first, with no jump between them."""
    # Ties are broken at random: in order of number, a line of states would lose one a round.
    rank = fill(flow) + np.random.default_rng(0).permutation(flow.size) / flow.size
    both = candidates[flow.source] & candidates[flow.target]
    source, target = flow.source[both], flow.target[both]
    chosen, free = np.zeros(flow.size, bool), candidates.copy()
    for _ in range(3):
        wins = free.copy()
        wins[np.where(rank[source] > rank[target], source, target)] = False
        chosen |= wins
        free &= ~wins
        free[source[wins[target]]] = free[target[wins[source]]] = False
        both = free[source] & free[target]
        source, target = source[both], target[both]
    return chosen


class Reduction:
    """Steps, one after another."""

    def __init__(self, flow: Flow) -> None:
        self.rest = flow
        self.error = 0.0
        self._steps: list[Step] = []

    def add(self, step: Step) -> None:
        self._steps.append(step)
        self.rest, self.error = step.rest, self.error + step.error
        del step.rest  # each holds all the jumps, and only the last is needed

    def eliminate(self, gone: np.ndarray, meter: Meter) -> None:
        self.add(Round(self.rest, gone, meter))

    def reduce(self, gain: np.ndarray, transposed: bool = False) -> list[np.ndarray]:
        """The right-hand sides before each step, and last those of `rest`."""
        gains = [gain]
        for step in self._steps:
            gains.append(step.reduce(gains[-1], transposed))
        return gains

    def extend(
        self, gains: list[np.ndarray], values: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """The whole solution, from the result of `reduce` and the solution on `rest`."""
        for step, gain in zip(self._steps[::-1], gains[-2::-1], strict=True):
            values = step.extend(gain, values, transposed)
        return values

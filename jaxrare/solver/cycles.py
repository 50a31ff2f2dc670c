"""Sums out likely cycles: small sets of states that paths go round many times before leaving."""

from __future__ import annotations

import numpy as np

from jaxrare.solver import elimination
from jaxrare.solver.flow import Flow, Matrix
from jaxrare.structure.graphs import components
from jaxrare.structure.work import Meter

_LIKELY = 0.02  # a jump with a smaller chance leaves a cycle
_FEWEST = 8  # fewer cycles than this are left to hubs
_LARGEST = 512


def likely_cycles(flow: Flow, meter: Meter) -> list[np.ndarray]:
    """The cycles, as an array of shape (count, size) of state numbers for each size."""
    meter.spend(60 * len(flow.rate))
    total = flow.total()
    likely = flow.rate >= _LIKELY * total[flow.source]
    label = components(flow.size, flow.source[likely], flow.target[likely], "strong")
    count = int(label.max()) + 1
    crossing = label[flow.source] != label[flow.target]
    out = flow.leak + np.bincount(flow.source[crossing], flow.rate[crossing], flow.size)
    sizes = np.bincount(label, minlength=count)
    sticky = (np.bincount(label, out / total, count) < _LIKELY * sizes) & (sizes <= _LARGEST)
    if sticky.sum() < _FEWEST:
        return []
    order = np.argsort(label, kind="stable")
    groups, room = [], 8 * len(flow.rate) + 2_000_000
    for size in np.unique(sizes[sticky]):
        members = order[(sticky & (sizes == size))[label[order]]].reshape(-1, size)
        room -= members.size * size
        if room >= 0:
            groups.append(members)
    return groups


class Shortcut:
    """Replaces each walk round a cycle by one jump, to a copy of the state that it leaves from.

    Attributes:
        rest: The new flow: the old states, and then the copies.
        error: The relative error that this adds to a solution.
    """

    def __init__(self, flow: Flow, groups: list[np.ndarray], meter: Meter) -> None:
        self.size = size = flow.size
        home, place = -1 - np.arange(size), np.zeros(size, np.intp)
        for members in groups:
            home[members], place[members] = members[:, :1], np.arange(members.shape[1])
        self.cyclic = cyclic = home >= 0
        inside = home[flow.source] == home[flow.target]
        source, target, rate = (part[~inside] for part in flow[:3])
        out = flow.leak + np.bincount(source, rate, size)
        parts = []
        for members in groups:
            count, width = members.shape
            meter.spend(elimination.inverse_cost(width) + count * (200 + width) * width**2)
            block = np.full(size, -1)
            block[members] = np.arange(count)[:, None]
            own = inside & (block[flow.source] >= 0)
            rates = np.zeros((count, width, width))
            at = block[flow.source[own]], place[flow.source[own]], place[flow.target[own]]
            np.add.at(rates, at, flow.rate[own])
            times = elimination.inverse(rates, out[members])
            ends = np.broadcast_arrays(members[:, :, None], members[:, None, :], times)
            parts.append([end.ravel() for end in ends])
        entry, exit_, times = map(np.concatenate, zip(*parts, strict=True))
        self.times = Matrix((size, size), entry, exit_, times)
        self.error = elimination.inverse_error(int(cyclic.sum()))
        copied = cyclic & (out > 0)
        copy = np.where(copied, size + np.cumsum(copied) - 1, np.arange(size))
        chance = times * out[exit_]
        leaves = chance > 0
        self.rest = Flow(
            np.concatenate([copy[source], entry[leaves]]).astype(np.int32),
            np.concatenate([target, copy[exit_[leaves]]]).astype(np.int32),
            np.concatenate([rate, chance[leaves]]),
            np.concatenate([np.where(cyclic, 0.0, flow.leak), flow.leak[copied]]),
        )
        self.copies = int(copied.sum())

    def reduce(self, gain: np.ndarray, transposed: bool = False) -> np.ndarray:
        if not transposed:
            gain = np.where(self.cyclic[:, None], self.times.times(gain), gain)
        return np.vstack([gain, np.zeros((self.copies, gain.shape[1]))])

    def extend(self, gain: np.ndarray, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        values = values[: self.size]
        if transposed:
            return np.where(self.cyclic[:, None], self.times.times(values, True), values)
        return values

"""The part of each failure mode's own chain that matters most, listed and solved.

A small mode is listed whole, and its value is exact but for other modes getting there first. A
large one is listed best first, and a guess stands in beyond the edge of the list.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.methods.learned.modes import Mode
from jaxrare.model import expr
from jaxrare.solver.linear import solve_system
from jaxrare.structure.setting import Setting
from jaxrare.structure.work import Meter

Guess: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of (states, their modes)

Discount: TypeAlias = "float | np.ndarray"  # for all nodes, or for each

UNLISTED, HOME, DOWN = -1, -2, -3  # an edge's target, where that is not a node
_DENSE, _FACTORED = 500, 4000  # nodes, between which sparse LU is quickest
_LARGEST_FACTORED = 25_000
_TOLERANCE = 1e-4
_WORK_PER_EDGE = 40_000


class Edges(NamedTuple):
    """Jumps out of some states. `target` is negative until `Region` links it to a node."""

    source: np.ndarray
    event: np.ndarray
    rate: np.ndarray
    key: np.ndarray
    target: np.ndarray
    guess: np.ndarray


class Stepper:
    """Steps states within their modes' scopes."""

    def __init__(self, setting: Setting, modes: Sequence[Mode]) -> None:
        self.setting, self.modes, self.chain = setting, modes, setting.chain
        self.salts = np.stack([mode.salts for mode in modes], axis=1)
        self.offsets = np.random.default_rng(2).integers(0, 2**64, len(modes), dtype=np.uint64)
        self.closed = np.array([mode.closed for mode in modes])
        self.terms = self.chain.program([mode.condition for mode in modes], "bool")
        scopes = (self.salts != 0).astype(np.float32)
        self.touches = self.chain.writes.T @ scopes > 0
        self.frozen = scopes == 0
        self.reward = self.chain.program([setting.query.reward], "real")
        names = list(setting.model.rows)
        reads = np.array([np.isin(names, list(expr.variables_of(m.condition))) for m in modes])
        self.decided = reads.astype(np.float32) @ (1 - scopes) == 0  # a term, within a scope
        self.home_states = np.hstack([mode.homes for mode in modes])
        self.home_modes = np.repeat(np.arange(len(modes)), [m.homes.shape[1] for m in modes])
        self.home_keys = self.keys(self.home_states, self.home_modes)

    def keys(self, states: np.ndarray, modes: np.ndarray) -> np.ndarray:
        salts = self.salts if len(self.modes) == 1 else self.salts[:, modes]
        return (states.astype(np.uint64) * salts).sum(axis=0) + self.offsets[modes]

    def after(self, states: np.ndarray, modes: np.ndarray, events: np.ndarray) -> np.ndarray:
        moved = self.chain.unchecked_successors(states, events)
        return np.where(self.frozen[:, modes], states, moved) if self.frozen.any() else moved

    def edges(self, states: np.ndarray, modes: np.ndarray, guess: Guess | None) -> Edges:
        # Frozen variables may make nonsense of rates outside the scope, so nothing is checked.
        rates = self.chain.rate_program(states)
        source, event = np.nonzero(((rates > 0) & (rates < np.inf) & self.touches[:, modes]).T)
        modes = modes[source]
        after = self.after(states[:, source], modes, event)
        key = self.keys(after, modes)
        _, first, copies = np.unique(key, return_index=True, return_inverse=True)
        after, modes = after[:, first], modes[first]
        target = np.where(np.isin(key[first], self.home_keys), HOME, UNLISTED)
        if self.setting.query.stops_at_target:
            holding = self.terms(after)
            target[(holding & self.decided[:, modes]).any(axis=0)] = HOME
            target[holding[modes, np.arange(len(modes))]] = DOWN
        # Paths are sent to a variable out of range, so that the engine reports it.
        target[((after < self.chain.low[:, None]) | (after > self.chain.high[:, None])).any(0)] = (
            DOWN
        )
        value, unknown = np.where(target == HOME, 0.0, 1.0), target == UNLISTED
        if guess and unknown.any():
            value[unknown] = guess(after[:, unknown], modes[unknown])
        return Edges(source, event, rates[event, source], key, target[copies], value[copies])


class Region:
    """Nodes (a mode and a state of it) and their edges. The first nodes are the homes."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        self._nodes: list[tuple[np.ndarray, ...]] = []
        self._edges: list[Edges] = []
        self.listed = np.zeros(0, np.uint64)  # sorted keys
        self.size = self.edge_count = 0

    def add(self, states: np.ndarray, modes: np.ndarray, guess: Guess | None) -> Edges:
        """List new nodes. The sources of the returned edges count from the first of them."""
        keys, edges = self.stepper.keys(states, modes), self.stepper.edges(states, modes, guess)
        self._nodes.append((states, modes, keys))
        self._edges.append(edges._replace(source=edges.source + self.size))
        new = np.sort(keys)
        self.listed = np.insert(self.listed, np.searchsorted(self.listed, new), new)
        self.size, self.edge_count = self.size + len(keys), self.edge_count + len(edges.key)
        for stale in ("nodes", "edges", "homes", "pace", "reward"):
            self.__dict__.pop(stale, None)
        return edges

    def is_listed(self, keys: np.ndarray) -> np.ndarray:
        return self.listed[np.searchsorted(self.listed, keys) % len(self.listed)] == keys

    @functools.cached_property
    def nodes(self) -> tuple[np.ndarray, ...]:
        """The states, modes and keys."""
        self._nodes = [tuple(np.concatenate(p, axis=-1) for p in zip(*self._nodes, strict=True))]
        return self._nodes[0]

    @functools.cached_property
    def edges(self) -> Edges:
        edges = Edges(*map(np.concatenate, zip(*self._edges, strict=True)))
        found = np.argsort(self.nodes[2])[np.searchsorted(self.listed, edges.key) % self.size]
        linked = (edges.target == UNLISTED) & (self.nodes[2][found] == edges.key)
        self._edges = [edges._replace(target=np.where(linked, found, edges.target))]
        return self._edges[0]

    @property
    def is_whole(self) -> bool:
        return not (self.edges.target == UNLISTED).any()

    @functools.cached_property
    def homes(self) -> np.ndarray:
        return np.isin(self.nodes[2], self.stepper.home_keys)

    @functools.cached_property
    def pace(self) -> np.ndarray:
        return self.stepper.chain.pace(self.nodes[0])

    @functools.cached_property
    def reward(self) -> np.ndarray:
        (states, modes, _), setting = self.nodes, self.stepper.setting
        if setting.query.stops_at_target:
            return np.zeros(self.size)
        reward = np.nan_to_num(self.stepper.reward(states)[0])
        # The reward may depend on frozen variables too, so it is never taken to be 0.
        own = self.stepper.terms(states)[modes, np.arange(self.size)]
        least = 1e-6 * (reward[own].max(initial=0) or 1)
        return np.where(own, np.maximum(reward, least), 0)

    def solve(
        self, gain: np.ndarray, discount: Discount, *, transposed: bool = False
    ) -> np.ndarray:
        """Solve the one equation with v = 0 wherever an edge does not lead to a node.

        Raises:
            TooLargeError: The system is too stiff to solve at a fair cost.
        """
        edges = self.edges
        inner = edges.target >= 0
        leak = np.bincount(edges.source[~inner], edges.rate[~inner], self.size)
        # A home is never a target, so any leak will do to keep one without exits solvable.
        leak = leak + discount * self.pace + self.homes * (leak == 0) * 1e-300
        parts = (edges.source[inner], edges.target[inner], edges.rate[inner], leak, gain)
        if np.all(discount) and _DENSE < self.size < _FACTORED and self.pace.all():
            return solve_by_factors(*parts[:-1])(gain, transposed)
        meter = Meter(1e9 + _WORK_PER_EDGE * self.edge_count)
        try:
            return solve_system(
                self.size, *parts, tolerance=_TOLERANCE, transposed=transposed, meter=meter
            )
        except TooLargeError:  # it could not bound its error, and steering needs no bound
            if self.size > _LARGEST_FACTORED:
                raise
            return solve_by_factors(*parts[:-1])(gain, transposed)

    def values(self, discount: float) -> Values:
        edges = self.edges
        known, guessed = (
            np.bincount(edges.source, edges.rate * edges.guess * (edges.target == kind), self.size)
            for kind in (DOWN, UNLISTED)
        )
        gains = np.column_stack([known + self.reward, guessed][: 1 + guessed.any()])
        solved = self.solve(gains, discount)
        value = solved.sum(axis=1)
        ahead = np.where(edges.target >= 0, value[edges.target.clip(0)], edges.guess)
        flux = np.bincount(edges.source, edges.rate * ahead, self.size) * self.homes
        return Values(np.where(self.homes, 0, value), solved[:, 0] * ~self.homes, ahead, flux)

    def occupancy(self, discount: Discount) -> np.ndarray:
        """The mean stay in each node, per unit of time at its mode's home."""
        total = np.bincount(self.edges.source, self.edges.rate, self.size) + discount * self.pace
        return self.solve(total * self.homes, discount, transposed=True)


def solve_by_factors(
    source: np.ndarray, target: np.ndarray, rate: np.ndarray, leak: np.ndarray
) -> Callable[[np.ndarray, bool], np.ndarray]:
    """Sparse LU for the one equation, as a function of the gain and of whether to transpose.

    Without row swaps only the pivots subtract, and a tiny extra leak keeps them clear of 0.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    moves, size = source != target, len(leak)
    jumps = sparse.csc_array((rate[moves], (source[moves], target[moves])), shape=(size, size))
    matrix = sparse.diags_array((1 + 1e-13) * (leak + jumps.sum(axis=1)) + 1e-300) - jumps
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return lambda gain, transposed: np.maximum(factors.solve(gain, "NT"[transposed]), 0)


class Values(NamedTuple):
    """A region, solved.

    Attributes:
        value: At each node; 0 at home.
        known: The part of it that comes from paths inside the region: a lower bound.
        ahead: The value that each edge leads to.
        flux: At each home node, the sum of rate × value over its exits; otherwise 0.
    """

    value: np.ndarray
    known: np.ndarray
    ahead: np.ndarray
    flux: np.ndarray

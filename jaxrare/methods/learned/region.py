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
from jaxrare.methods.learned.modes import SteeredMode
from jaxrare.model import expr
from jaxrare.solver.linear import solve_system
from jaxrare.structure.setting import Setting
from jaxrare.structure.subchain import SubChain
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


class Scopes:
    """The modes as arrays: their keys, their homes, and the events that move them."""

    def __init__(self, setting: Setting, modes: Sequence[SteeredMode]) -> None:
        self.setting, self.modes, self.chain = setting, modes, setting.chain
        self.salts = np.stack([mode.salts for mode in modes], axis=1)
        self.offsets = np.random.default_rng(2).integers(0, 2**64, len(modes), dtype=np.uint64)
        self.closed = np.array([mode.closed for mode in modes])
        self.terms = self.chain.program([mode.condition for mode in modes], "bool")
        inside = (self.salts != 0).astype(np.float32)
        self.touches = self.chain.writes.T @ inside > 0
        self.frozen = inside == 0
        self.reward = self.chain.program([setting.query.reward], "real")
        names = list(setting.model.rows)
        reads = np.array([np.isin(names, list(expr.variables_of(m.condition))) for m in modes])
        self.decided = reads.astype(np.float32) @ (1 - inside) == 0  # a term, within a scope
        self.home_states = np.hstack([mode.homes for mode in modes])
        self.home_modes = np.repeat(np.arange(len(modes)), [m.homes.shape[1] for m in modes])
        self.home_keys = self.keys(self.home_states, self.home_modes)

    def keys(self, states: np.ndarray, modes: np.ndarray) -> np.ndarray:
        salts = self.salts if len(self.modes) == 1 else self.salts[:, modes]
        return (states.astype(np.uint64) * salts).sum(axis=0) + self.offsets[modes]


class Region(SubChain):
    """Nodes (a state, labelled by its mode) and their edges. The first nodes are the homes."""

    def __init__(self, scopes: Scopes) -> None:
        super().__init__(scopes.chain, scopes.keys, checked=False)
        self.scopes, self.edge_count = scopes, 0
        self._edges: list[Edges] = []

    def allowed(self, nodes: np.ndarray, states: np.ndarray) -> np.ndarray:
        return self.scopes.touches[:, self.labels[nodes]]

    def extend(self, states: np.ndarray, modes: np.ndarray, guess: Guess | None) -> Edges:
        """List new nodes, in the order of their keys. Sources count from the first of them."""
        scopes, known = self.scopes, self.size
        self.add(states, modes)
        source, event, rate, after = self.jumps(np.arange(known, self.size))
        modes = self.labels[source]
        key = scopes.keys(after, modes)
        _, first, copies = np.unique(key, return_index=True, return_inverse=True)
        modes = modes[first]
        after = np.where(scopes.frozen[:, modes], self.states_at(source[first]), after[:, first])
        target = np.where(np.isin(key[first], scopes.home_keys), HOME, UNLISTED)
        if scopes.setting.query.stops_at_target:
            holding = scopes.terms(after)
            target[(holding & scopes.decided[:, modes]).any(axis=0)] = HOME
            target[holding[modes, np.arange(len(modes))]] = DOWN
        # Paths are sent to a variable out of range, so that the engine reports it.
        target[~self.in_range(after)] = DOWN
        value, unknown = np.where(target == HOME, 0.0, 1.0), target == UNLISTED
        if guess and unknown.any():
            value[unknown] = guess(after[:, unknown], modes[unknown])
        self._edges.append(Edges(source, event, rate, key, target[copies], value[copies]))
        self.edge_count += len(key)
        for stale in ("edges", "homes", "pace", "reward"):
            self.__dict__.pop(stale, None)
        return self._edges[-1]._replace(source=source - known)

    def behind(self, source: np.ndarray, event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states and modes that some edges lead to. Variables outside a scope stay still."""
        states, modes = self.states_at(source), self.labels[source]
        moved = self.chain.unchecked_successors(states, event)
        return np.where(self.scopes.frozen[:, modes], states, moved), modes

    def is_listed(self, keys: np.ndarray) -> np.ndarray:
        return self.numbering.find(keys) >= 0

    @functools.cached_property
    def edges(self) -> Edges:
        edges = Edges(*map(np.concatenate, zip(*self._edges, strict=True)))
        loose = np.flatnonzero(edges.target == UNLISTED)
        edges.target[loose] = self.numbering.find(edges.key[loose])
        self._edges = [edges]
        return edges

    @property
    def is_whole(self) -> bool:
        return not (self.edges.target == UNLISTED).any()

    @functools.cached_property
    def homes(self) -> np.ndarray:
        return np.isin(self.keys, self.scopes.home_keys)

    @functools.cached_property
    def pace(self) -> np.ndarray:
        return self.scopes.chain.pace(self.states_at())

    @functools.cached_property
    def reward(self) -> np.ndarray:
        states, modes, setting = self.states_at(), self.labels, self.scopes.setting
        if setting.query.stops_at_target:
            return np.zeros(self.size)
        reward = np.nan_to_num(self.scopes.reward(states)[0])
        # The reward may depend on frozen variables too, so it is never taken to be 0.
        own = self.scopes.terms(states)[modes, np.arange(self.size)]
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

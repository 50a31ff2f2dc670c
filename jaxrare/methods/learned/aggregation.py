"""Values for modes that depend on too many busy variables to list: a fleet that shares crews.

Such a mode's key holds its own variables and one sum of all the others, their *load*. Each key
is stood in for by one whole state, reached as the model would reach it, and the chain of keys is
solved with the rates of those states. The values are approximate, which costs only variance.
But a route that no stand-in shows would never be sampled, so `Probes` look for such routes.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxrare.methods.learned.probes import Probes
from jaxrare.methods.learned.region import Stepper, solve_by_factors

_BATCH = 2**21  # array elements in one evaluation of the rates
_MOST_NODES = 600_000
_PROBE_ROUNDS = 6
_FAINTEST = 1e-250


class Solved(NamedTuple):
    """The chain of keys, solved.

    Attributes:
        value: At each key: 0 at home, and positive everywhere else.
        flux: At each home key, the sum of rate × value over its exits; otherwise 0.
        cut_off: The share of that flux that tries to pass the highest load listed.
    """

    value: np.ndarray
    flux: np.ndarray
    cut_off: float


class Summary:
    """The keys of the open modes, up to a load of `reach` times what their homes span.

    Attributes:
        keys: Sorted.
        shifts: What each event that only adds constants adds to each mode's key.
        general: The other events.
        faithful: The last probes found no key missing, and no cause that the load hides.
    """

    def __init__(self, stepper: Stepper, reach: float) -> None:
        self.stepper, chain = stepper, stepper.chain
        steps, self.general = chain.increments
        self.shifts = steps.T.astype(np.uint64) @ stepper.salts
        # Events with one shift lead to one key, so their rates are summed before any sorting.
        labels = self.shifts.copy()
        labels[self.general] = np.arange(1, len(self.general) + 1, dtype=np.uint64)[:, None] << 50
        self._kinds = np.stack([np.unique(c, return_inverse=True)[1] for c in labels.T], axis=1)
        self._loads = np.stack([mode.load for mode in stepper.modes], axis=1)
        self._spans = np.array([mode.span for mode in stepper.modes])
        self._highest = reach * (self._spans + 20)
        self._rng = np.random.default_rng(3)
        self._list()

    def _list(self) -> None:
        stepper = self.stepper
        seeds = ~stepper.closed[stepper.home_modes]
        first = np.unique(stepper.home_keys[seeds], return_index=True)[1]
        states, modes = stepper.home_states[:, seeds][:, first], stepper.home_modes[seeds][first]
        nodes: list[Any] = []
        edges: list[Any] = []
        known = np.zeros(0, np.uint64)
        for _ in range(_PROBE_ROUNDS):
            while len(modes) and len(known) < _MOST_NODES:
                keys = stepper.keys(states, modes)
                known = np.sort(np.append(known, keys), kind="stable")
                size, onward = max(_BATCH // len(self.shifts), 1), []
                for at in (slice(n, n + size) for n in range(0, len(modes), size)):
                    node, edge, new = self._expand(states[:, at], modes[at], keys[at], known)
                    nodes.append(node)
                    edges.append(edge)
                    onward.append(new)
                states, modes = self._distinct(onward)
            probes = Probes(stepper, self._kinds, self._rng)
            fresh = ~np.isin(probes.keys, known)
            found = probes.states[:, fresh], probes.modes[fresh], probes.keys[fresh]
            states, modes = self._distinct([found])
            if probes.hidden_cause or not len(modes):
                break
        self.faithful = not (probes.hidden_cause or len(modes))
        keys, modes, ends, reward, pace = map(np.concatenate, zip(*nodes, strict=True))
        order = np.argsort(keys)
        self.keys, self.modes = keys[order], modes[order]
        self._ends, self._reward, self._pace = ends[order], reward[order], pace[order]
        source, target, self._rate = map(np.concatenate, zip(*edges, strict=True))
        self._source, self._target = self.find(source), self.find(target)
        homes = self.find(self.home_keys[seeds])
        self._homes = np.isin(np.arange(len(keys)), homes)

    def _distinct(self, found: Iterable[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, np.ndarray]:
        """Of some (states, modes, keys), a state and mode for each key up to the highest load."""
        states, modes, keys = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))
        load = (self._loads[:, modes] * (states - self.stepper.chain.start[:, None])).sum(axis=0)
        first = np.unique(keys, return_index=True)[1]
        first = first[np.abs(load[first]) <= self._highest[modes[first]]]
        return states[:, first], modes[first]

    @property
    def home_keys(self) -> np.ndarray:
        """For each of the stepper's homes, its key at each load; the last is repeated."""
        level = np.minimum(np.arange(self._spans.max()), self._spans[:, None] - 1)
        return self.stepper.home_keys[:, None] + level[self.stepper.home_modes].astype(np.uint64)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The position of each key, or -1."""
        position = np.searchsorted(self.keys, keys) % len(self.keys)
        return np.where(self.keys[position] == keys, position, -1)

    def _expand(
        self, states: np.ndarray, modes: np.ndarray, keys: np.ndarray, known: np.ndarray
    ) -> tuple[tuple[np.ndarray, ...], ...]:
        """Some nodes' facts, their edges, and a state for each key that they newly reach."""
        stepper, chain, query = self.stepper, self.stepper.chain, self.stepper.setting.query
        lanes = np.arange(len(modes))
        holds = stepper.terms(states)[modes, lanes]
        ends, reward = holds & query.stops_at_target, np.zeros(len(modes))
        if holds.any() and not query.stops_at_target:
            reward = np.where(holds, np.maximum(stepper.reward(states)[0], _FAINTEST), 0)
        rates = np.nan_to_num(chain.rate_program(states), posinf=0).clip(0) * ~ends
        kinds = self._kinds[:, modes]
        summed = np.bincount((kinds * len(modes) + lanes).ravel(), rates.ravel())
        kind, lane = np.divmod(np.flatnonzero(summed), len(modes))
        # One event of each kind, drawn in proportion to its rate, stands for them all.
        running = np.cumsum(rates[:, lane] * (kinds[:, lane] == kind), axis=0)
        event = (running <= running[-1] * self._rng.random(len(lane))).sum(axis=0)
        after = chain.unchecked_successors(states[:, lane], event)
        target = stepper.keys(after, modes[lane])
        new = known[np.searchsorted(known, target) % len(known)] != target
        new &= ((after >= chain.low[:, None]) & (after <= chain.high[:, None])).all(axis=0)
        return (
            (keys, modes, ends, reward, chain.pace(states)),
            (keys[lane], target, summed[summed > 0]),
            (after[:, new], modes[lane[new]], target[new]),
        )

    def solve(self, discount: float) -> Solved:
        source, target, rate, size = self._source, self._target, self._rate, len(self.keys)
        listed = target >= 0  # the others are left out, so the highest load reflects
        down, home = listed & self._ends[target], listed & self._homes[target]
        inner = listed & ~down & ~home
        gain = np.bincount(source, rate * down, size)
        leak = gain + np.bincount(source, rate * home, size) + discount * self._pace
        total = leak + np.bincount(source, rate * inner, size)
        solve = solve_by_factors(source[inner], target[inner], rate[inner], leak + (total == 0))
        value = np.where(self._ends, 1, np.maximum(solve(gain + self._reward, False), _FAINTEST))
        flux, value = value * total * self._homes, value * ~self._homes
        stay = solve(total * self._homes, True)
        cut_off = (stay * value)[source[~listed]] @ rate[~listed] / flux.sum()
        return Solved(value, flux, float(cut_off))

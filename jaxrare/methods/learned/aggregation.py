"""Values for modes that depend on too many busy variables to list: a fleet that shares crews.

Such a mode's key holds its own variables and one sum of all the others, their *load*. Each key
is stood in for by one whole state, reached as the model would reach it, and the chain of keys is
solved with the rates of those states. The values are approximate, which costs only variance.
But a route that no stand-in shows would never be sampled, so `Probes` look for such routes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxrare.methods.learned.probes import Probes
from jaxrare.methods.learned.region import Scopes, solve_by_factors
from jaxrare.structure.subchain import Jumps, SubChain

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


class Aggregation(SubChain):
    """The keys of the open modes, up to a load of `reach` times what their homes span.

    Attributes:
        shifts: What each event that only adds constants adds to each mode's key.
        general: The other events.
        faithful: The last probes found no key missing, and no cause that the load hides.
    """

    def __init__(self, scopes: Scopes, reach: float) -> None:
        super().__init__(chain := scopes.chain, scopes.keys, checked=False)
        self.scopes = scopes
        steps, self.general = chain.increments
        self.shifts = steps.T.astype(np.uint64) @ scopes.salts
        # Events with one shift lead to one key, so their rates are summed before any sorting.
        labels = self.shifts.copy()
        labels[self.general] = np.arange(1, len(self.general) + 1, dtype=np.uint64)[:, None] << 50
        self._kinds = np.stack([np.unique(c, return_inverse=True)[1] for c in labels.T], axis=1)
        self._loads = np.stack([mode.load for mode in scopes.modes], axis=1)
        self._spans = np.array([mode.span for mode in scopes.modes])
        self._highest = reach * (self._spans + 20)
        self._rng = np.random.default_rng(3)
        seeds = ~scopes.closed[scopes.home_modes]
        self.add(scopes.home_states[:, seeds], scopes.home_modes[seeds])
        for _ in range(_PROBE_ROUNDS):
            whole, probes = self.grow(_MOST_NODES), Probes(scopes, self._kinds, self._rng)
            fresh = (self.numbering.find(probes.keys) < 0) & self._fits(probes.states, probes.modes)
            self.faithful = whole and not (probes.hidden_cause or fresh.any())
            if probes.hidden_cause or not (whole and fresh.any()):
                break
            self.add(probes.states[:, fresh], probes.modes[fresh])
        batches = np.array_split(np.arange(self.size), 1 + self.size * len(chain.start) // _BATCH)
        facts = (self._facts(self.states_at(nodes), self.labels[nodes]) for nodes in batches)
        self._ends, self._reward, self._pace = map(np.concatenate, zip(*facts, strict=True))
        self._homes = np.isin(self.keys, self.home_keys[seeds])

    def _fits(self, states: np.ndarray, modes: np.ndarray) -> np.ndarray:
        load = (self._loads[:, modes] * (states - self.chain.start[:, None])).sum(axis=0)
        return np.abs(load) <= self._highest[modes]

    def _facts(self, states: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Whether paths end in each state, its reward, and its pace."""
        scopes, stops = self.scopes, self.scopes.setting.query.stops_at_target
        holds, reward = scopes.terms(states)[modes, np.arange(len(modes))], np.zeros(len(modes))
        if holds.any() and not stops:
            reward = np.where(holds, np.maximum(scopes.reward(states)[0], _FAINTEST), 0)
        return holds & stops, reward, self.chain.pace(states)

    @property
    def batch(self) -> int:
        return max(_BATCH // len(self.shifts), 1)

    def jumps(self, nodes: np.ndarray) -> Jumps:
        """One event of each kind, drawn in proportion to its rate, stands for them all."""
        states, modes = self.states_at(nodes), self.labels[nodes]
        rates, kinds = self.rates(states) * ~self._facts(states, modes)[0], self._kinds[:, modes]
        summed = np.bincount((kinds * len(nodes) + np.arange(len(nodes))).ravel(), rates.ravel())
        kind, lane = np.divmod(np.flatnonzero(summed), len(nodes))
        running = np.cumsum(rates[:, lane] * (kinds[:, lane] == kind), axis=0)
        event = (running <= running[-1] * self._rng.random(len(lane))).sum(axis=0)
        after = self.chain.unchecked_successors(states[:, lane], event)
        return Jumps(nodes[lane], event, summed[summed > 0], after)

    def entered(self, jumps: Jumps) -> tuple[np.ndarray, np.ndarray]:
        modes = self.labels[jumps.source]
        return modes, self.in_range(jumps.after) & self._fits(jumps.after, modes)

    @property
    def home_keys(self) -> np.ndarray:
        """For each of the scopes's homes, its key at each load; the last is repeated."""
        level = np.minimum(np.arange(self._spans.max()), self._spans[:, None] - 1)
        return self.scopes.home_keys[:, None] + level[self.scopes.home_modes].astype(np.uint64)

    def solve(self, discount: float) -> Solved:
        source, target, rate, size = self.source, self.target, self.rate, self.size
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

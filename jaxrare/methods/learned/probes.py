"""Walks that ignore the rates, to find what the key of an open mode does not show.

An aggregation knows each key by one state. That never shows what variables outside the key would
do to it, as in a queue. Nor does it show that one rare variable of the load does more than the
others, as a part that takes the whole crew does.
"""

from __future__ import annotations

import numpy as np

from jaxrare.methods.learned.region import Scopes

_FEWEST, _MOST, _FOR_EACH_MODE, _STEPS = 512, 2048, 8, 12
_RARE = 1e-3  # of the rate at which a mode's own variables move
_ALIKE = 1.25  # the largest ratio of two rates that count as the same


class Probes:
    """One batch of walks, each for one open mode.

    Args:
        kinds: A label for each event and mode, equal where events shift the mode's key alike.

    Attributes:
        states: All that were visited, with their `modes` and `keys`.
        hidden_cause: A rare event left a mode's own rates unlike a usual event of its kind did.
    """

    def __init__(self, scopes: Scopes, kinds: np.ndarray, rng: np.random.Generator) -> None:
        self._chain = chain = scopes.chain
        typical, stops = scopes.setting.phases.typical, scopes.setting.query.stops_at_target
        modes = np.flatnonzero(~scopes.closed)
        count = int(np.clip(_FOR_EACH_MODE * len(modes), _FEWEST, _MOST))
        modes, lanes = np.resize(rng.permutation(modes), count), np.arange(count)
        inside = (scopes.salts != 0) & np.stack([mode.load == 0 for mode in scopes.modes], axis=1)
        own = (chain.writes.T @ inside.astype(np.float32) > 0)[:, modes]
        touches, kinds = scopes.touches[:, modes], kinds[:, modes]
        states, visited = typical[:, rng.integers(typical.shape[1], size=count)], []
        rates, self.hidden_cause = self._rates(states), False
        for _ in range(_STEPS):
            rates *= ~(stops & scopes.terms(states).any(axis=0))
            mood = rng.random(count)
            liking = rng.random(rates.shape) + own * (mood < 0.4) + touches * (mood < 0.85)
            event = np.where(rates > 0, liking, -1).argmax(axis=0)
            running = np.cumsum(rates * (kinds == kinds[event, lanes]), axis=0)
            usual = (running < running[-1] * (1 - rng.random(count))).sum(axis=0)
            moves = rates[event, lanes] > 0
            rare = moves & (rates[event, lanes] < _RARE * (rates * own).sum(axis=0))
            expected = self._rates(self._after(states, usual, moves))
            states = self._after(states, event, moves)
            rates = self._rates(states)
            unlike = np.maximum(rates, expected) > _ALIKE * np.minimum(rates, expected)
            self.hidden_cause |= bool((unlike & own & rare).any())
            visited.append(states)
        self.states, self.modes = np.hstack(visited), np.tile(modes, _STEPS)
        self.keys = np.concatenate([scopes.keys(states, modes) for states in visited])

    def _rates(self, states: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._chain.rate_program(states), posinf=0).clip(0)

    def _after(self, states: np.ndarray, events: np.ndarray, moves: np.ndarray) -> np.ndarray:
        chain = self._chain
        after = chain.unchecked_successors(states, events)
        valid = ((after >= chain.low[:, None]) & (after <= chain.high[:, None])).all(axis=0)
        return np.where(moves & valid, after, states)

"""Follows generations, to say which rare regimes the gain has passed through."""

from __future__ import annotations

import numpy as np

from jaxrare.samplers.particles.ensemble import GAIN, Generation, Step

_RARE = 0.02  # of the weight at any one time
_MATTERS = 0.05  # of the gain
_MOST, _LONGEST = 3, 160  # regimes in a message, and characters of each


class RegimeShares:
    def __init__(self, step: Step) -> None:
        conditions = step.regimes.conditions
        self._conditions, self._holds = conditions, step.chain.program(conditions, "bool")
        self._gain, self._heaviest = np.zeros((2, len(conditions)))
        self._whole, self._weight, self._been = 0.0, 0.0, np.zeros((1, 1))

    def add(self, generation: Generation) -> np.ndarray:
        """The part of each particle's weight that has been in each regime."""
        from scipy import sparse

        particles, scores, jumps = generation.particles, generation.scores, generation.jumps
        count = len(particles.weight)
        if not self._conditions:
            return np.zeros((count, 0))
        holds = self._holds(particles.state)
        been = np.maximum(self._been, holds.T)
        gain = np.bincount(scores.source, scores.weight * (scores.target == GAIN), count)
        self._gain, self._whole = self._gain + gain @ been, self._whole + gain.sum()
        self._heaviest = np.maximum(self._heaviest, holds @ particles.weight)
        self._weight = max(self._weight, particles.weight.sum())
        weights = np.bincount(jumps.target, jumps.weight)
        shares = (jumps.weight / weights[jumps.target], (jumps.target, jumps.source))
        self._been = (
            sparse.coo_array(shares, (len(weights), count)) @ been
            if len(weights)
            else np.zeros((1, 1))
        )
        return been

    def rare(self) -> list[int]:
        """The rare regimes that matter, most telling first. Of those that go together, one."""
        matters = (self._gain > _MATTERS * self._whole) & (self._heaviest < _RARE * self._weight)
        order = sorted(
            np.flatnonzero(matters).tolist(), key=lambda k: self._heaviest[k] / self._gain[k] ** 2
        )
        return list({self._heaviest[k]: k for k in reversed(order)}.values())[::-1]

    def name(self, regime: int) -> str:
        """In the model's words."""
        text, half = str(self._conditions[regime]), _LONGEST // 2
        return text if len(text) <= _LONGEST else f"{text[:half]} … {text[-half:]}"

    def clause(self) -> str:
        """To end a sentence with."""
        shares = (
            f"{self._gain[k] / self._whole:.0%} after `{self.name(k)}`" for k in self.rare()[:_MOST]
        )
        return (named := ", ".join(shares)) and f" (of the failures, {named})"

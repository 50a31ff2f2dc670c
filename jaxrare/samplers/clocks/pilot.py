"""Watches one batch of walks, to see how a model with clocks ordinarily behaves."""

from __future__ import annotations

import math

import numpy as np

from jaxrare.engine.clock_step import End
from jaxrare.engine.compiler import to_host
from jaxrare.samplers.clocks.runner import Runner
from jaxrare.samplers.clocks.walk import Walks

_CLOSELY = 32  # steps that are each watched; after them, one in about as many


class Pilot:
    """Sums over the walks, from `walks` until they end or have taken `most` steps.

    Attributes:
        dwell: The time spent in each row of the tables.
        seen: Whether each row was visited.
        exits: For each mode, how often it went away, and `moves` how often its row changed there.
        kept: For each clock, the time that it stayed wound, and `run` how far it ran.
    """

    def __init__(self, runner: Runner, walks: Walks, most: float = math.inf) -> None:
        self._setup, tables = runner.setup, runner.setup.tables
        rows, began = len(tables.home) if tables else 0, walks.paths.time
        self.dwell, self.seen = np.zeros(rows), np.zeros(rows, bool)
        self.exits, self.moves = np.zeros((2, len(walks.rows)))
        self.kept, self.run = np.zeros((2, len(runner.timing.events)))
        steps, stands_for = 0, 1
        while steps < most and (walks.end == 0).any():
            before, walks = walks, to_host(runner.stretch(walks, 1)[0])
            self._watch(before, walks, stands_for)
            # An uneven stride, or failures and repairs in turn would show only one of the two.
            skipped = int(runner.rng.integers(_CLOSELY, 2 * _CLOSELY)) if steps >= _CLOSELY else 0
            if skipped:
                walks = to_host(runner.stretch(walks, skipped)[0])
            steps, stands_for = steps + 1 + skipped, 1 + skipped
        if (walks.end == End.INVALID).any():
            runner.check(walks)
        self.walks = walks
        self.steps = max(float(walks.transitions.mean()), 1.0)
        self.time = float((walks.paths.time - began).mean())

    def _watch(self, before: Walks, after: Walks, weight: int) -> None:
        dynamics, state = self._setup.dynamics, before.paths.state
        wait = (after.paths.time - before.paths.time) * weight
        np.add.at(self.dwell, before.rows, np.broadcast_to(wait, before.rows.shape))
        self.seen[before.rows] = self.seen[after.rows] = True
        self.exits += weight * (after.away & ~before.away).sum(axis=1)
        self.moves += weight * (before.away & (after.rows != before.rows)).sum(axis=1)
        self.kept += dynamics.keep(state) @ wait
        self.run += dynamics.speeds(state) @ wait

    def share(self, *ends: End) -> float:
        """Of the walks, those that ended in one of these ways."""
        return float(np.isin(self.walks.end, ends).mean())

    @property
    def crude_variance(self) -> float:
        """The relative variance of what the walks scored by themselves."""
        scores = self.walks.crude
        return float(np.var(scores / scores.mean())) if np.count_nonzero(scores) > 30 else math.inf

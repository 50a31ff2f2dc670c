"""The host's side of the compiled steps."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxrare import deadline
from jaxrare.engine import draw
from jaxrare.engine.compiler import to_device, to_host
from jaxrare.samplers.twisted.step import Block, Lanes, Rules, Twist, advance
from jaxrare.structure.setting import Setting

LANES = 512
_PLAIN_STEPS = 32  # between looks at whether every walk has ended
_FIRST = np.zeros(LANES, np.int32)


class Walker:
    """Moves `LANES` lanes at a time, on one stream of random numbers.

    Attributes:
        jumps: All that it has made.
    """

    def __init__(self, setting: Setting, rules: Rules, seed: np.random.SeedSequence) -> None:
        self.setting, self.rules, self.jumps = setting, rules, 0
        self.rng = np.random.default_rng(seed)
        self._stream = draw.new_stream(np.random.SeedSequence(self.rng.integers(2**63)), LANES)
        ones = np.ones((len(setting.chain.events), LANES), np.float32)
        self._boost, self._trust, self._rules = to_device((ones, ones[0], rules))
        self._plain = dataclasses.replace(self._rules, killing=None)

    @property
    def start(self) -> np.ndarray:
        return np.repeat(self.setting.chain.start[:, None], LANES, axis=1)

    def advance(
        self,
        twist: Twist | None,
        state: np.ndarray,
        left: np.ndarray,
        alive: np.ndarray,
        steps: int,
        *,
        mode: np.ndarray = _FIRST,
        boost: np.ndarray | None = None,
        trust: np.ndarray | None = None,
    ) -> Block:
        """As `step.advance`.

        Raises:
            CancelledError: The run's time is up.
            InvalidInputError: A lane has met an invalid rate or update.
        """
        deadline.check()
        block = advance(
            self._plain if twist is None else self._rules,
            twist,
            Lanes(state, left, mode, alive, self._stream),
            np.int32(steps),
            self._boost if boost is None else boost.astype(np.float32),
            self._trust if trust is None else trust.astype(np.float32),
        )
        block = to_host(block)
        self._stream, self.jumps = block.lanes.stream, self.jumps + int(block.jumps.sum())
        for lane in np.flatnonzero(block.flawed)[:1]:
            self.setting.explain_invalid(block.lanes.state[:, lane])
        return block

    def walk(
        self, state: np.ndarray, time: np.ndarray | float, most: float = np.inf
    ) -> np.ndarray | None:
        """The states after a time at the true rates, or None if that takes more than `most` steps.

        A walk stays where its path has ended.
        """
        left, alive, taken = np.full(LANES, time), ~self.has_ended(state), 0
        while alive.any():
            if taken > most:
                return None
            steps = min(max(_PLAIN_STEPS, taken // 8), 1024)
            state, left, _, alive, _ = self.advance(None, state, left, alive, steps).lanes
            taken += steps
        return state

    def has_ended(self, state: np.ndarray) -> np.ndarray:
        dynamics = self.rules.dynamics
        return (dynamics.target(state)[0] | dynamics.avoid(state)[0]) & dynamics.stops_at_target

    def nearest(self, state: np.ndarray) -> np.ndarray:
        """The distance to the nearest failure mode."""
        return self.rules.features.distances(state)[: self.rules.features.modes].min(axis=0)

    def coordinates(self, state: np.ndarray) -> np.ndarray:
        """The variables, and then the distances."""
        return np.concatenate([state, self.rules.features.distances(state)]).astype(float)

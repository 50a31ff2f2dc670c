"""What the methods for a finite horizon are asked."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxrare.solver.flow import TINY, Flow
from jaxrare.structure.work import Meter

AIM = 1e-10  # the relative error at which they stop


@dataclasses.dataclass(frozen=True)
class Problem:
    """The reward at `time`, or until then if `cumulative`."""

    flow: Flow
    reward: np.ndarray
    time: float
    cumulative: bool
    wanted: np.ndarray  # the states whose values matter
    meter: Meter

    def most(self) -> float:
        """A bound on the value in every state."""
        if not self.cumulative:
            return float(self.reward.max())
        paying = self.reward > 0
        per_leak = (self.reward[paying] / self.flow.leak[paying]).max(initial=0.0)
        return float(min(self.reward.max() * self.time, per_leak))

    def underflow(self) -> float:
        """The absolute error that numbers too small to hold can cause."""
        return TINY * max(1.0, float(self.reward.max())) * max(1.0, self.cumulative * self.time)

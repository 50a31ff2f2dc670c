"""Counted work, so that a decision to give up repeats from run to run."""

from __future__ import annotations

import math
import time

from jaxrare import deadline
from jaxrare.errors import TooLargeError

_FASTEST = 1e10  # units a second, on a quick machine
SIMULATE = "Estimate the answer by simulation instead."


class Meter:
    """Counts work against a limit. One core does about 2e9 units a second.

    Args:
        limit: The work allowed, or None for any amount.
        deadline: A value of `time.monotonic()` at which to give up, or None.
    """

    def __init__(self, limit: float | None = None, deadline: float | None = None) -> None:
        self.limit = math.inf if limit is None else limit
        self.deadline = deadline
        self.spent = 0.0

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def expect(self, work: float) -> None:
        """Give up now if work that is sure to come would pass the limit or the deadline."""
        deadline.check()
        if work > self.left:
            raise TooLargeError(
                "solving this model takes more arithmetic than is allowed", hint=SIMULATE
            )
        if self.deadline is not None and time.monotonic() + work / _FASTEST > self.deadline:
            raise TooLargeError("the time ran out before the model was solved", hint=SIMULATE)

    def spend(self, work: float) -> None:
        """Count work that is about to be done."""
        self.expect(work)
        self.spent += work

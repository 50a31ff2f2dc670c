"""Splits a run's time into phases."""

from __future__ import annotations

import collections
import contextlib
import time
from collections.abc import Callable, Iterator

from jaxrare.results.result import Seconds


class Stopwatch:
    """Times nested phases, each without its inner phases and without compiling.

    Args:
        compiling: The time that the process has spent compiling so far.
    """

    def __init__(self, compiling: Callable[[], float]) -> None:
        self._compiling = compiling
        self._spent: dict[str, float] = collections.defaultdict(float)
        self._compiled: dict[str, float] = collections.defaultdict(float)

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        began = time.monotonic() - sum(self._spent.values())
        compiled = self._compiling() - sum(self._compiled.values())
        try:
            yield
        finally:
            self._spent[name] += time.monotonic() - sum(self._spent.values()) - began
            self._compiled[name] += self._compiling() - sum(self._compiled.values()) - compiled

    def seconds(self, total: float) -> Seconds:
        """The audit counts towards the total only, so that methods are compared without it."""
        tune, sample = (max(self._spent[n] - self._compiled[n], 0.0) for n in ("tune", "sample"))
        compiled = float(self._compiled["tune"] + self._compiled["sample"])
        return Seconds(compile=compiled, tune=tune, sample=sample, total=total)

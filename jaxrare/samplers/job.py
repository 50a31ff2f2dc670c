"""One request for an estimate, with its budget and its clock."""

from __future__ import annotations

import dataclasses
import math
import numbers
import os
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxrare import formats
from jaxrare.engine import devices
from jaxrare.errors import InvalidInputError
from jaxrare.limits import Limits
from jaxrare.model.measures import Measure, Property, Query
from jaxrare.model.model import Model
from jaxrare.results.result import Attempt
from jaxrare.structure.setting import Setting

_TUNING, _SAMPLING = range(2)


@dataclasses.dataclass(frozen=True)
class Progress:
    """How far a run has come. `done` is the fraction of the phase, where that is known."""

    phase: str
    done: float | None = None
    value: float | None = None
    rel_error: float | None = None


@dataclasses.dataclass(kw_only=True)
class Job:
    """What a method is built for.

    Attributes:
        options: The method's parameters, with defaults filled in.
        client: A Dask client whose workers draw the chunks, or None for this machine.
        device: "cpu", "gpu", or "auto" to move to the cards when that pays.
        checkpoint: A file that holds the sums so far, and from which a run resumes.
        stop: Set to end the run early, from any thread.
        reuse: The `reusable` of an estimator for a like job, which the method may start from.
        prunes: Whether a method may drop what the query cannot depend on.
        rival: The work for which a later route would answer, if that is known.
        was_checked: A like job has passed the gate, so whole lists of states need not again.
        attempts: The routes tried so far, which the result carries as its plan.
        remarks: What the result must tell, whatever its status.
    """

    model: Model
    query: Query
    rel_error: float = 0.01
    confidence: float = 0.95
    max_seconds: float = 60.0
    paths: int | None = None
    seed: int = 0
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    progress: Callable[[Progress], None] | None = None
    client: Any = None
    device: str = dataclasses.field(default_factory=devices.default_choice.get)
    checkpoint: str | os.PathLike[str] | None = None
    began: float = dataclasses.field(default_factory=time.monotonic)
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)
    reuse: Any = None
    prunes: bool = True
    rival: float = math.inf
    was_checked: bool = False
    attempts: list[Attempt] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self._settings: dict[bool, Setting] = {}
        _require("rel_error", self.rel_error, 0, 1, "between 0 and 1, such as 0.01 for 1%")
        _require("confidence", self.confidence, 0, 1, "between 0 and 1, such as 0.95")
        if self.max_seconds != math.inf:
            _require("max_seconds", self.max_seconds, 0, math.inf, "a positive number")
        _require("seed", self.seed, -1, math.inf, "a whole number, 0 or more", numbers.Integral)
        if isinstance(self.paths, float) and self.paths.is_integer():
            self.paths = int(self.paths)
        if self.paths is not None:
            _require("paths", self.paths, 1, 2**62, "a whole number, 2 or more", numbers.Integral)
        if self.client is not None and not hasattr(self.client, "scheduler_info"):
            raise InvalidInputError(
                f"client must be a Dask client, not {type(self.client).__name__}",
                hint="Make one with distributed.Client(address).",
            )
        if devices.require_choice(self.device) == "gpu" and self.client is None:
            devices.cards()

    def setting(self, *, prune: bool = False) -> Setting:
        """The model and query for the engine; the option `failures` overrides the inference."""
        self.query.require_single()
        if (prune := prune and self.prunes) not in self._settings:
            named = self.options.get("failures") or None
            names = [name.strip() for name in named.split(";")] if isinstance(named, str) else named
            self._settings[prune] = Setting(
                self.model, self.query, failure_names=names, prune=prune
            )
        return self._settings[prune]

    def tuning_seed(self, *use: int) -> np.random.SeedSequence:
        """A seed for pilots and tuning. Those paths never enter the estimate."""
        return np.random.SeedSequence(self.seed, spawn_key=(_TUNING, *use))

    def chunk_seed(self, index: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(_SAMPLING, index))

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def cancelled(self) -> bool:
        """Whether the time is up, or the run was stopped."""
        return self.stop.is_set() or self.elapsed > self.max_seconds

    def tuning_cancelled(self) -> bool:
        """Whether tuning has used its share of the time."""
        return self.stop.is_set() or self.elapsed > Limits.tuning_share * self.max_seconds

    def report(self, progress: Progress) -> None:
        if self.progress and not self.cancelled():
            self.progress(progress)

    def anew(self, **changes: Any) -> Job:
        """A like job on the same clock, for which nothing has been tried yet."""
        return dataclasses.replace(
            self, attempts=[], remarks=[], reuse=None, rival=math.inf, was_checked=False, **changes
        )

    def within(self, share: float) -> Job:
        """The same job, with a share of the time that is left."""
        seconds = self.elapsed + share * (self.max_seconds - self.elapsed)
        shorter = self if share == 1 else dataclasses.replace(self, max_seconds=seconds)
        shorter._settings = self._settings
        return shorter

    def note(self, route: str, taken: bool, reason: str) -> None:
        self.attempts.append(Attempt(route, taken, reason))


def new_job(model: Model, measure: Measure | Property, **budget: Any) -> Job:
    if not isinstance(model, Model):
        raise InvalidInputError(
            f"expected a model, not {type(model).__name__}", hint="Read a file with `load`."
        )
    return Job(model=model, query=formats.resolve(model, measure), **budget)


def _require(
    name: str, value: Any, above: float, below: float, wanted: str, kind: type = numbers.Real
) -> None:
    if isinstance(value, bool) or not isinstance(value, kind) or not above < value < below:  # type: ignore[operator]
        raise InvalidInputError(f"{name} must be {wanted}, not {value!r}")

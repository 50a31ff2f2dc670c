"""What the estimators that follow a proposal share, and what tuning needs of them."""

from __future__ import annotations

import abc
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxrare.engine.driver import Driver, join, power_of_two, select
from jaxrare.engine.proposal import Proposal
from jaxrare.errors import InvalidInputError, TooLargeError, UnsupportedError
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.structure.setting import Setting

MOST_NUMBERS = 2**27  # in the recorded steps of some paths: a gigabyte
_REPLAYED = 2**19  # array elements in one replay
_WORK_PER_CHUNK = 2**28  # array elements
_LEAST_WORK = 2**25  # spent before any promise, within the bounds in `size_chunks`


class Flaw(enum.IntEnum):
    """Why a lane gave up."""

    NONE = 0
    INVALID_MODEL = 1
    ENDLESS_REWARD = 2
    STARVED_EVENT = 3
    STARVED_TIMED_EVENT = 4
    STARVED_SURVIVAL = 5
    WRONG_SOJOURN = 6


_STARVED = "gives no chance, or no finite one, to an event that could still count"
_COMPLAINTS = {
    Flaw.STARVED_EVENT: (
        _STARVED,
        "Only events in `context.leads_home` may have a log-probability of -inf.",
    ),
    Flaw.STARVED_TIMED_EVENT: (
        _STARVED,
        "On a timed path, every enabled event needs a finite log-probability.",
    ),
    Flaw.STARVED_SURVIVAL: (
        "gives no chance to staying until the horizon, which would earn a reward",
        "Force a jump only where `context.reward` is 0.",
    ),
    Flaw.WRONG_SOJOURN: (
        "does not draw the sojourn that it describes, or rules out a time that could count",
        "`sojourn` must invert the survival, whose density must be positive up to the horizon.",
    ),
}


class _Decisions(NamedTuple):
    steps: Any
    path: np.ndarray
    earned: np.ndarray


class Recording:
    """The decisions that a proposal made on `count` whole paths, which can be weighed again.

    Args:
        log_chance: From `fixed`, a proposal and some steps to the log-chance of each, up to a term
            that the proposal does not change.
        width: About how many numbers that computes for a step.

    Attributes:
        launch_ratios: For each path, the log of the proposal's chance of its start over the chance
            that it was drawn with. Steps that a mixture drew have such a ratio too.
    """

    def __init__(self, count: int, log_chance: Callable[..., Any], fixed: Any, width: int) -> None:
        self.count, self.log_chance, self.fixed, self.width = count, log_chance, fixed, width
        self.transitions, self._held = 0, 0
        self.launch_ratios = np.zeros(count)
        self._parts: list[_Decisions] = []

    def add(self, steps: Any, path: np.ndarray, earned: np.ndarray, size: int) -> None:
        """Keep later steps of some paths, each of `size` numbers, and what they earned.

        Raises:
            TooLargeError: The paths are too long to hold.
        """
        self._parts.append(_Decisions(steps, path, earned))
        self._held += len(path) * size
        if self._held > MOST_NUMBERS:
            raise too_long(self.count)

    @functools.cached_property
    def decisions(self) -> _Decisions:
        """Path by path, each in its order."""
        whole, self._parts = join(self._parts), []
        # `take` copies a strided array whole, so every later selection would cost as much as this.
        whole = select(whole, np.argsort(whole.path, kind="stable"))
        return jax.tree.map(np.ascontiguousarray, whole)

    @property
    def scores(self) -> np.ndarray:
        return np.bincount(self.decisions.path, self.decisions.earned, self.count)

    @property
    def batch_size(self) -> int:
        """The steps to weigh again at a time."""
        return power_of_two(_REPLAYED / self.width, 64, 2**14)

    def batches(self, factors: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        """The steps in batches of one size, each with its factors, which are 0 on padding."""
        for first in range(0, len(factors), self.batch_size):
            index = np.arange(first, first + self.batch_size)
            real, index = index < len(factors), index % len(factors)
            yield select(self.decisions.steps, index), factors[index] * real


def path_numbers(quota: np.ndarray, lane: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Paths in about the order of their drawing, so that sorting their steps stays in the cache."""
    return (quota[lane] - left) * len(quota) + lane


def too_long(count: int) -> TooLargeError:
    cause = f"{count:,} whole paths take more than {MOST_NUMBERS:,} numbers"
    return TooLargeError(cause, hint="Ask for fewer paths.")


Recorder: TypeAlias = Callable[[Any, np.random.SeedSequence, int], Recording]


class Steered(Estimator):
    """Draws paths under a proposal, or at the true rates without one.

    Attributes:
        batch: The paths for one step of tuning.
        work: That of one replication, in array elements.
    """

    setting: Setting
    proposal: Any
    driver: Driver
    batch: int = 4096
    work: float

    @classmethod
    @abc.abstractmethod
    def of(cls, job: Job, proposal: Any) -> Steered:
        """The estimator for a job, after its pilot."""

    @abc.abstractmethod
    def recorder(self, seed: np.random.SeedSequence) -> Recorder | None:
        """From a proposal, a seed and a count to so many paths; None if nothing is steered."""

    @property
    def tunable(self) -> Proposal:
        """The proposal as a recorder takes it."""
        return self.proposal

    def steered_by(self, job: Job, proposal: Proposal) -> Steered:
        """The same with another proposal."""
        return self.of(job, proposal)

    def size_chunks(self, steps: float) -> None:
        """For replications of about this many steps."""
        steps, lanes = max(steps, 1), self.driver.lanes
        self.work, self.card_width = steps * self.driver.width, self.driver.width
        self.largest_chunk = power_of_two(_WORK_PER_CHUNK / self.work, 4 * lanes, 2**20)
        least = int(np.clip(2**21 / steps, 2**9, 2**13))
        self.fewest = power_of_two(_LEAST_WORK / self.work, least, 2**16)
        self.first_chunk = max(self.fewest // 2, lanes)

    def require_sound(self, flaws: Any, states: Any) -> None:
        """Raise the error of any lane that gave up."""
        require_sound(self.setting, type(self.proposal).__name__, flaws, states)


def require_sound(setting: Setting, name: str, flaws: Any, states: Any) -> None:
    """Raise the error of any lane that gave up under the proposal of this name."""
    for lane in np.flatnonzero(flaws)[:1]:
        state = np.asarray(states)[:, lane]
        setting.explain_invalid(state)
        where, flaw = setting.chain.describe(state), Flaw(int(flaws[lane]))
        if flaw is Flaw.ENDLESS_REWARD:
            raise UnsupportedError(
                f"the system can stay down for ever, {where}, so its long run is not cyclic",
                hint="Ask for a measure with a horizon, or use `solve`.",
            )
        complaint, hint = _COMPLAINTS[flaw]
        raise InvalidInputError(f"{name} {complaint}, {where}", hint=hint)


def require_supported(setting: Setting) -> None:
    if setting.model.has_clocks:
        raise UnsupportedError(
            "this method needs exponential delays, and the model has others",
            hint="Use the method `learned`.",
        )
    if setting.query.time == 0:
        raise UnsupportedError("a horizon of 0 leaves no path to draw", hint="Use `solve`.")
    if setting.query.earliest:
        raise UnsupportedError(
            "a lower time bound on reaching a target cannot be simulated", hint="Use `solve`."
        )

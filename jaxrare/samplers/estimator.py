"""What the loop that draws chunks and decides when to stop needs from any method."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrare.model.measures import Query
from jaxrare.results.result import Status
from jaxrare.stats.tally import Summary, Tally


class NoPromiseError(Exception):
    """Raised while a method is built, when it is already plain that sampling would be in vain."""

    def __init__(self, status: Status, advice: str) -> None:
        super().__init__(status, advice)
        self.status, self.advice = status, advice


class ProvedError(NoPromiseError):
    """Building a method has proved the answer: no state scores, or a path never ends."""

    def __init__(self, value: float) -> None:
        super().__init__(Status.NO_HITS, f"The answer is {value:g}, by proof.")
        self.value = value


@dataclasses.dataclass(frozen=True)
class Review:
    """An estimator's verdict on its own sample.

    Attributes:
        bias: The likely size of errors that the sample cannot show; it joins the standard error.
        objection: The status to end with in place of `converged`, if any.
        final: More paths would not lift the objection.
    """

    bias: float = 0.0
    objection: Status | None = None
    advice: str = ""
    final: bool = False


class Estimator(abc.ABC):
    """Draws independent replications, and turns the means of their features into a value.

    An estimator holds only NumPy arrays and plain values, so that it can go to another process.

    Attributes:
        query: What it estimates, before `scale` and `offset`.
        first_chunk: Replications in the first chunk. Later chunks grow to `largest_chunk`.
        fewest: Replications to draw before any promise.
        paths_each: The independent paths in one replication.
        card_width: About how many numbers a step of a lane computes; 0 if no card can draw it.
        paths_per_lane: What a lane of a card needs to be kept busy. At 1, it may have no more.
        compiles: Whether it needs JAX.
        host_work: If it does not, about the work of the whole estimate.
        exhaustive: Its proposal covers every state of every mode, so a light check will do.
        doubt: Why it may have a blind spot, if it may. Only a sharp check then allows a promise.
        rough: What its pilot found, for a run that ends before any path does.
        audits: Checks from outside the sample.
        history: The steps in which its proposal was tuned.
        reusable: What its method would like to find in `Job.reuse` of a like job.
    """

    query: Query
    first_chunk: int = 2**12
    largest_chunk: int = 2**18
    fewest: int = 2**14
    paths_each: int = 1
    card_width: int = 0
    paths_per_lane: int = 32
    compiles: bool = True
    host_work: float = 0.0
    exhaustive: bool = False
    doubt: str = ""
    rough: float = math.nan
    history: tuple[Any, ...] = ()
    reusable: Any = None
    audits: tuple[Callable[[Tally, Summary], Review], ...] = ()

    @property
    def runs_on_cards(self) -> bool:
        """A subclass that draws in a way of its own does not inherit its parent's on a card."""
        drawer = next(kind for kind in type(self).__mro__ if "sample" in vars(kind))
        return bool(self.card_width) and "sample_on_card" in vars(drawer)

    def __getstate__(self) -> dict[str, Any]:
        # Workers only sample, and audits hold large tables and callbacks.
        return {**self.__dict__, "audits": (), "history": (), "reusable": None}

    @abc.abstractmethod
    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        """Draw `count` replications, each to its end. The same seed gives the same tally."""

    def sample_on_card(self, seed: np.random.SeedSequence, count: int, lanes: int) -> Tally:
        """The same on so many lanes of this thread's card. Only the groups' sums come back."""
        raise NotImplementedError

    @abc.abstractmethod
    def value(self, means: np.ndarray) -> np.ndarray:
        """The value for each row of `means`, which has shape (n, features)."""

    @property
    def step_work(self) -> float:
        """What a transition costs a core, in array elements."""
        return self.card_width

    @property
    def terms(self) -> float:
        """Those of its Laplace inversion, if it makes one."""
        return math.inf

    def needs_no_check(self, tally: Tally) -> bool:
        """Whether each path scores 0 or 1 and many have scored, so that nothing can be hidden."""
        return False

    def has_finite_variance(self) -> bool | None:
        """By its exact second moment; None where that cannot be had."""
        return None

    def per_cycle(self, means: np.ndarray) -> np.ndarray | None:
        """The gain and the length of a cycle from each anchor, if it has such, for the gate."""
        return None

    def review(self, tally: Tally, summary: Summary) -> Review:
        """Check an estimate that the loop is about to accept."""
        return Review()

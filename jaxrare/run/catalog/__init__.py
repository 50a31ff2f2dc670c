"""The methods' names and options, one family a file. Nothing here imports JAX."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jaxrare.samplers.job import Job


def markov(job: Job) -> bool:
    return not job.model.has_clocks


@dataclasses.dataclass(frozen=True)
class Method:
    """A way to simulate. Families may share a name, and the first that applies is run.

    Attributes:
        builder: "module:function" under `jaxrare.run`, from a job to an estimator.
        options: Each option's default, whose type is the option's. 0 and "" mean "choose".
        applies: Whether it covers a job, whose options have been read.
        covers: The same in words, for the refusal.
        initial: For a method that `tune` accepts, the function from a job to its first proposal.
    """

    summary: str
    builder: str
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    applies: Callable[[Job], bool] = markov
    covers: str = "models whose delays are all exponential"
    initial: str | None = None

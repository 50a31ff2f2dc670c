"""What a family tells the registry about each of its methods. Nothing here imports JAX."""

from __future__ import annotations

import dataclasses
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from jaxrare.errors import InvalidInputError, suggest
from jaxrare.model import expr
from jaxrare.model.measures import Ask
from jaxrare.samplers.job import Job

# A function, or its name as "module:function", so that it is imported only when it is run.
Lazy: TypeAlias = str | Callable[..., Any]


def call(function: Lazy, *arguments: Any, **keywords: Any) -> Any:
    found = pkgutil.resolve_name(function) if isinstance(function, str) else function
    return found(*arguments, **keywords)


@dataclasses.dataclass(frozen=True)
class Scope:
    """The jobs that a method covers, as a test and in words. The job's options have been read."""

    text: str
    holds: Callable[[Job], Any]

    def where(self, text: str, holds: Callable[[Job], Any]) -> Scope:
        return Scope(text, lambda job: self.holds(job) and holds(job))


_MARKOV = "models whose delays are all exponential"
MARKOV = Scope(_MARKOV, lambda job: not job.model.has_clocks)
CLOCKS = Scope("models with a delay that is not exponential", lambda job: job.model.has_clocks)
TIMED = MARKOV.where(
    f"measures with a horizon, on {_MARKOV}", lambda job: job.query.time and not job.query.earliest
)
TO_HORIZON = TIMED.where(
    f"unreliability and interval unavailability, on {_MARKOV}",
    lambda job: job.query.ask is not Ask.INSTANT,
)
TIME_FREE = MARKOV.where(
    f"measures with no horizon and no avoided set, on {_MARKOV}",
    lambda job: job.query.time is None and not job.query.earliest and job.query.avoid is expr.FALSE,
)


@dataclasses.dataclass(frozen=True)
class Method:
    """A way to simulate. Several may share a name, and the first that covers a job is run.

    Attributes:
        build: From a job to an `Estimator`, or to a `Proposal` for its sampler to follow. Without
            it, the proposal of `initial` is tuned.
        options: Each option's default, whose type is the option's. 0 and "" mean "choose".
        initial: For a method that `tune` accepts, from a job to its first proposal.
        tune: In place of plain descent, from a job and a proposal to a `Tuned`.
        given: In place of the sampler alone, from a job and a proposal to an `Estimator`.
        searches: It finds the routes to failure by search, and so gives the second opinions.
    """

    name: str
    summary: str
    build: Lazy | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    scope: Scope = MARKOV
    initial: Lazy | None = None
    tune: Lazy | None = None
    given: Lazy | None = None
    searches: bool = False


def word(job: Job, name: str, choices: Sequence[str]) -> str:
    """An option's word, or "" where it was left to choose."""
    given = job.options[name]
    if given != "" and given not in choices:
        raise InvalidInputError(
            f"the option '{name}' must be one of {', '.join(choices)}, not {given!r}",
            hint=suggest(str(given), choices),
        )
    return given

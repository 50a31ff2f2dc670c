"""What every method returns."""

from __future__ import annotations

import dataclasses
import enum
import math
import os
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

from jaxrare.files import write_json
from jaxrare.results import display

RESULT_FORMAT = 1

Outcome: TypeAlias = Literal["met", "not_met", "undecided"]


class Status(enum.StrEnum):
    """How a run ended. `CONVERGED` and `EXACT` are promises; every other comes with advice."""

    CONVERGED = "converged"
    EXACT = "exact"
    BUDGET_SPENT = "budget_spent"
    NO_HITS = "no_hits"
    HEAVY_TAIL = "heavy_tail"
    AUDIT_FAILED = "audit_failed"
    TRUNCATED = "truncated"
    UNSETTLED = "unsettled"
    INTERRUPTED = "interrupted"

    @property
    def is_promise(self) -> bool:
        return self in (Status.CONVERGED, Status.EXACT)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Seconds:
    """Wall-clock time by phase."""

    compile: float = 0.0
    tune: float = 0.0
    sample: float = 0.0
    total: float = 0.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tuning:
    """What fitting the proposal did.

    Attributes:
        steps: Of gradient descent on the second moment.
        variance_before: Relative, per path, in tuning's first batch; `variance_after` in its last.
    """

    steps: int
    variance_before: float
    variance_after: float


@dataclasses.dataclass(frozen=True)
class Attempt:
    """A route of a plan that was tried, and why it was taken or left."""

    route: str
    taken: bool
    reason: str


@dataclasses.dataclass(frozen=True, kw_only=True)
class TargetCheck:
    """Whether an answer meets its target.

    Attributes:
        verdict: Without a promise it is always "undecided".
        bounds: A lower and an upper bound on the answer. Each holds at the result's confidence,
            wherever the run was stopped. None without a promise.
        written: The limit as it was given, if it had a unit or was one on success.
    """

    limit: float
    direction: Literal["at_most", "at_least"]
    verdict: Outcome
    bounds: tuple[float, float] | None
    advice: str = ""
    written: str = ""


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """How a measure changes with one parameter. Every number is NaN where `note` refuses it.

    Attributes:
        derivative: The change in the measure per unit of the parameter.
        standard_error: Of the derivative. From the solver, it bounds the numerical error.
        elasticity: derivative × parameter / measure: the change in % for a change of 1%.
        elasticity_error: The standard error of the elasticity.
        interval: Of the derivative, at the result's confidence; None where none can be trusted.
        note: Why there is no number or no interval, or why it is wider than was asked for.
    """

    derivative: float
    standard_error: float
    elasticity: float
    elasticity_error: float = math.nan
    interval: tuple[float, float] | None = None
    note: str = ""

    @classmethod
    def refused(cls, note: str) -> Sensitivity:
        return cls(math.nan, math.nan, math.nan, note=note)

    def to_dict(self) -> dict[str, Any]:
        """With only what JSON allows: NaN is None."""
        return strict_json(dataclasses.asdict(self))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Result:
    """An answer and how far it can be trusted. It holds only Python numbers.

    Attributes:
        value: NaN where there is no estimate at all.
        interval: None where no interval can be trusted. For `exact`, it bounds the numerical error.
        paths: Every independent path behind the estimate, a ratio's denominator included.
        sample_relative_variance: What those paths themselves show. `relative_variance` adds the
            allowance for what no sample shows, and so is never below 1 / `paths`.
        device: "cpu", or "gpu" and the name of the cards if they drew any of the paths.
        assumptions: What the reader had to decide about the model.
        plan: The routes that were tried, in order.
        tuning: None for a method that fits nothing.
        target: The verdict, if a target was given.
        sensitivities: By the name of each real parameter, if they were asked for.
        hours_per_unit: The model's unit of time, if it states one.
        complement: For an availability or a reliability, the result for 1 minus it, which has
            the digits that a number so near 1 cannot hold.
    """

    measure: str
    time: float | None = None
    constants: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    method: str
    value: float
    standard_error: float
    confidence: float = 0.95
    interval: tuple[float, float] | None
    status: Status
    advice: str = ""
    paths: int = 0
    transitions: int = 0
    seconds: Seconds = Seconds()
    seed: int | None = None
    assumptions: tuple[str, ...] = ()
    plan: tuple[Attempt, ...] = ()
    target: TargetCheck | None = None
    sensitivities: Mapping[str, Sensitivity] | None = None
    hours_per_unit: float | None = None
    complement: Result | None = None
    tuning: Tuning | None = None
    sample_relative_variance: float | None = None
    device: str = "cpu"

    @property
    def relative_variance(self) -> float | None:
        """paths × (standard_error / value)²: the cost of precision, whatever the path count."""
        if self.complement:
            return self.complement.relative_variance
        if not self.paths or not self.value or not math.isfinite(self.standard_error / self.value):
            return None
        return self.paths * (self.standard_error / self.value) ** 2

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints. Infinity is "inf", and NaN is None."""
        fields = {"format": RESULT_FORMAT, **dataclasses.asdict(self)}
        fields["complement"] = self.complement and self.complement.to_dict()
        optional = ("target", "sensitivities", "hours_per_unit", "complement", "tuning")
        asked = {key: fields.pop(key) for key in optional}
        asked = {key: found for key, found in asked.items() if found is not None}
        return strict_json({**fields, "relative_variance": self.relative_variance, **asked})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_dict` as JSON, for `load_result`."""
        write_json(path, self.to_dict())

    def __str__(self) -> str:
        tables = (display.card(self), display.sensitivities(self))
        lines = [line for rows in tables for line in display.columns(rows)]
        return display.as_text([*lines, *display.remarks(self)])

    def _repr_html_(self) -> str:
        tables = [rows for rows in (display.card(self), display.sensitivities(self)) if rows]
        return display.as_html(tables, display.remarks(self))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during an estimate. `result` is the estimate so far, marked as such."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def strict_json(value: Any) -> Any:
    """`value` with only what JSON allows."""
    if isinstance(value, Mapping):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value.value if isinstance(value, enum.Enum) else value

"""What many draws of uncertain values say about an answer."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxrare.results import display
from jaxrare.results.complement import opposite
from jaxrare.results.result import Result, strict_json

_PRINTED = 8  # drivers


@dataclasses.dataclass(frozen=True)
class Statistic:
    """A figure of a distribution. Its interval allows for the draws and for each one's error."""

    value: float
    interval: tuple[float, float] | None

    def turned(self) -> Statistic:
        return Statistic(1 - self.value, opposite(self.interval))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Distribution:
    """The answer's distribution under uncertain parameters.

    Attributes:
        quantiles: By level: 0.05, 0.5 and 0.95.
        meets_target: The chance that the parameters meet the target, if one was given.
        drivers: The share of the variance of the answer's logarithm that each uncertain value
            accounts for by itself, the largest first. Those that show no effect are left out.
        complement: For an availability or a reliability, the distribution of 1 minus it.
    """

    mean: Statistic
    quantiles: Mapping[float, Statistic]
    meets_target: Statistic | None = None
    advice: str = ""
    draws: int = 0
    drivers: Mapping[str, Statistic] = dataclasses.field(default_factory=dict)
    complement: Distribution | None = None

    @property
    def band(self) -> tuple[float, float]:
        """From the lowest quantile to the highest."""
        return self.quantiles[min(self.quantiles)].value, self.quantiles[max(self.quantiles)].value

    def turned(self) -> Distribution:
        """That of 1 minus the answer."""
        quantiles = {round(1 - k, 9): q.turned() for k, q in reversed([*self.quantiles.items()])}
        return dataclasses.replace(
            self, mean=self.mean.turned(), quantiles=quantiles, complement=self
        )

    def to_dict(self) -> dict[str, Any]:
        figures = dataclasses.asdict(self)
        figures["quantiles"] = {str(k): q for k, q in figures["quantiles"].items()}
        figures["complement"] = self.complement and self.complement.to_dict()
        return strict_json(figures)


def named(found: Distribution) -> dict[str, Statistic]:
    """The mean and the quantiles; of the complement, if there is one."""
    own = found.complement or found
    return {"mean": own.mean} | {f"{k:.0%} quantile": q for k, q in own.quantiles.items()}


def brief(figure: Statistic) -> str:
    ends = display.span(figure.interval, 2) if figure.interval else "[?]"
    return f"{display.number(figure.value)} {ends}"


def figures(found: Distribution, result: Result, draws: int = 0) -> display.Rows:
    """A heading and a row for each figure. Those of a success are its complement's, with nines."""
    loss = result.complement or result
    heading = f"{display.title(loss.measure, loss.time)}, {found.draws or draws:,} draws"
    rows = [(heading, "value", f"{100 * result.confidence:g}% interval", "nines")]
    for name, figure in named(found).items():
        rows.append((name, *_cells(figure), display.nines(figure.value)))
    if found.meets_target and result.target:
        limit = f"{result.measure} " * bool(result.complement) + display.requirement(result.target)
        rows.append((f"chance of {limit}", *_cells(found.meets_target), ""))
    return [row if result.complement else row[:-1] for row in rows]


def _cells(figure: Statistic) -> tuple[str, str]:
    return display.number(figure.value), display.span(figure.interval)


def drivers(found: Distribution) -> display.Rows:
    """A heading and a row for each of the largest; nothing if there is none."""
    rows: display.Rows = [
        (name, f"{share.value:.0%}", "[{:.0%}, {:.0%}]".format(*share.interval or (0, 1)))
        for name, share in list(found.drivers.items())[:_PRINTED]
    ]
    return [("uncertain value", "share of the spread", "interval"), *rows] if rows else []

"""How two designs differ."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxrare.results import display
from jaxrare.results.distribution import Statistic
from jaxrare.results.result import Result, strict_json

DIFFERENCE_FORMAT = 1
_PRINTED = 8  # causes


@dataclasses.dataclass(frozen=True)
class Move:
    """The part of the measure that failures with one component in them make, before and after.

    All are fractions of the old measure; for a mean time, of its inverse.
    """

    name: str
    old: float
    new: float
    interval: tuple[float, float]  # of new - old


@dataclasses.dataclass(frozen=True, kw_only=True)
class Difference:
    """Two results for one question. Ratios are new over old; for a success, of its complement.

    Attributes:
        moved: The causes that changed beyond their error, the largest change first.
        better: With uncertain values, the chance that the new design is the better one.
        ratios: With uncertain values, the quantiles of the ratio.
    """

    old: Result
    new: Result
    ratio: Statistic
    moved: tuple[Move, ...] = ()
    better: Statistic | None = None
    ratios: Mapping[float, Statistic] = dataclasses.field(default_factory=dict)
    draws: int = 0
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        fields = {"format": DIFFERENCE_FORMAT, **dataclasses.asdict(self)}
        fields["ratios"] = {str(level): ratio for level, ratio in fields["ratios"].items()}
        return strict_json(fields | {"old": self.old.to_dict(), "new": self.new.to_dict()})

    def __str__(self) -> str:
        loss, sides = self.old.complement or self.old, {"old": self.old, "new": self.new}
        results: display.Rows = [("", display.title(self.old.measure, self.old.time), "status")]
        results += [(side, display.value(r), str(r.status)) for side, r in sides.items()]
        named = {"ratio, new over old": self.ratio}
        named |= {
            f"its {k:.0%} quantile in {self.draws:,} draws": q for k, q in self.ratios.items()
        }
        named |= {"chance that new is better": self.better} if self.better else {}
        figures: display.Rows = [(loss.measure, "value", f"{100 * loss.confidence:g}% interval")]
        figures += [
            (n, display.number(s.value, 4), display.span(s.interval, 4)) for n, s in named.items()
        ]
        moved: display.Rows = [
            (m.name, f"{m.old:.1%}", f"{m.new:.1%}", "[{:+.1%}, {:+.1%}]".format(*m.interval))
            for m in self.moved[:_PRINTED]
        ]
        moved[:0] = [("failures with", "old", "new", "change, of the old total")] * bool(moved)
        lines = [line for rows in (results, figures, moved) for line in display.columns(rows, "  ")]
        advice = display.grouped((side, result.advice) for side, result in sides.items())
        return display.as_text([*lines, *advice, *self.notes, *display.assumed([*sides.values()])])

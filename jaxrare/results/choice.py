"""What each sum of money can buy."""

from __future__ import annotations

import dataclasses
from typing import Any

from jaxrare.results import display
from jaxrare.results.result import Result, strict_json
from jaxrare.results.verification import Verification

CHOICE_FORMAT = 1


@dataclasses.dataclass(frozen=True)
class Selection:
    """Some options, by name, and the result with them, from paths that the search never saw."""

    options: tuple[str, ...]
    cost: float
    result: Result

    def to_dict(self) -> dict[str, Any]:
        return strict_json(vars(self) | {"result": self.result.to_dict()})

    def __str__(self) -> str:
        return f"{', '.join(self.options) or 'nothing'}, for {self.cost:,.10g}"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Choice:
    """The sets of options that no cheaper set beats.

    Attributes:
        frontier: By rising cost.
        best: The best that costs no more than `budget`, if one was given.
        cheapest: The cheapest that was found to meet every requirement.
        verification: That of `cheapest`.
        sets, tried: How many sets are allowed, and how many were answered.
        complete: Whether each of the others was ruled out.
    """

    frontier: tuple[Selection, ...]
    budget: float | None = None
    best: Selection | None = None
    cheapest: Selection | None = None
    verification: Verification | None = None
    sets: int
    tried: int
    complete: bool
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        fields = {k: v.to_dict() if hasattr(v, "to_dict") else v for k, v in vars(self).items()}
        fields["frontier"] = [each.to_dict() for each in self.frontier]
        return strict_json({"format": CHOICE_FORMAT, **fields})

    def table(self) -> display.Rows:
        """A heading, and a row for each set of the frontier."""
        if not self.frontier:
            return []
        first = self.frontier[0].result.complement or self.frontier[0].result
        counted = first.measure.endswith(("unavailability", "unreliability"))
        rows = [("cost", display.title(first.measure, first.time), "nines", "status", "options")]
        for each in self.frontier:
            loss = each.result.complement or each.result
            figures = display.value(loss), display.nines(loss.value), str(loss.status)
            rows.append((f"{each.cost:,.10g}", *figures, ", ".join(each.options) or "none"))
        return [row if counted else row[:2] + row[3:] for row in rows]

    def remarks(self) -> list[str]:
        lines = []
        if self.budget is not None:
            lines.append(
                f"Best within {self.budget:,.10g}: {self.best or 'no set costs so little'}."
            )
        if self.cheapest:
            lines.append(f"Cheapest that meets the requirements: {self.cheapest}.")
        advice = display.grouped((str(each), each.result.advice) for each in self.frontier)
        return [
            *lines,
            *self.notes,
            *advice,
            *display.assumed([s.result for s in self.frontier[:1]]),
        ]

    def __str__(self) -> str:
        return display.as_text([*display.columns(self.table(), "  "), *self.remarks()])

    def _repr_html_(self) -> str:
        return display.as_html([self.table()], self.remarks())

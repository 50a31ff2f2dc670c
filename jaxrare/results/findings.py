"""What comes with a result beyond its one number: sensitivities, causes and designs."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxrare.results.result import Result, Status, strict_json

FINDINGS_FORMAT = 1
_PRINTED = 10  # rows of each ranking


@dataclasses.dataclass(frozen=True)
class Share:
    """The part of a measure that is owed to one cause, from 0 to 1.

    Attributes:
        name: A failure mode's condition, a variable, or a sequence of events.
        interval: At the result's confidence.
        events: For a sequence, its events in order.
    """

    name: str
    share: float
    standard_error: float
    interval: tuple[float, float]
    events: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Importance:
    """What an independent part means for the chance of being down.

    Attributes:
        chance: That the part is failed.
        birnbaum: P(down | failed) - P(down | sound).
        fussell_vesely: 1 - P(down | sound) / P(down).
    """

    name: str
    chance: float
    birnbaum: float
    fussell_vesely: float


@dataclasses.dataclass(frozen=True)
class CutSet:
    """Failures that take the system down, none of them spare, and the chance that all are there."""

    failures: tuple[str, ...]
    chance: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Explanation:
    """Why a system fails. Each ranking has its largest share first.

    Attributes:
        modes: The minimal cut sets of the failure condition. Their shares sum to 1.
        sequences: The likeliest orders of events, less those that were undone on the way.
        components: For each variable, the share of the modes that it is part of.
        regimes: For each rare condition that rates read, the share that came after it held.
        parts: For each part, the share that would go if it never failed. The solver gives these
            where no paths are drawn, and the parts are not the independent ones of `importances`.
        importances: Of independent parts, exactly, by falling Fussell-Vesely importance.
        cut_sets: The likeliest minimal cut sets of independent parts.
        weights: The scores of a sample of paths over their mean, misses included.
        note: Why the rankings are empty or less precise than was asked for, if they are.
        conditions: The expression behind each name, for the report to put in the model's words.
    """

    result: Result
    modes: tuple[Share, ...] = ()
    sequences: tuple[Share, ...] = ()
    components: tuple[Share, ...] = ()
    regimes: tuple[Share, ...] = ()
    parts: tuple[Share, ...] = ()
    importances: tuple[Importance, ...] = ()
    cut_sets: tuple[CutSet, ...] = ()
    weights: tuple[float, ...] = dataclasses.field(default=(), repr=False)
    note: str = ""
    conditions: Mapping[str, Any] = dataclasses.field(
        default_factory=dict, repr=False, compare=False
    )

    def to_dict(self) -> dict[str, Any]:
        """With only what JSON allows."""
        fields = dataclasses.asdict(dataclasses.replace(self, conditions={}))
        fields = {name: found for name, found in fields.items() if name != "conditions"}
        fields["result"] = self.result.to_dict()
        return strict_json({"format": FINDINGS_FORMAT, **fields})

    def __str__(self) -> str:
        lines = [_headline(self.result), *filter(None, [self.result.advice, self.note])]
        rankings = {
            "Failure modes": self.modes,
            "Event sequences": self.sequences,
            "Components": self.components,
            "Rare regimes": self.regimes,
            "What would go if a part never failed": self.parts,
        }
        for title, shares in rankings.items():
            lines += ["", title] if shares else []
            for item in shares[:_PRINTED]:
                low, high = (_percent(end) for end in item.interval)
                name = _printable(item.name)
                lines.append(f"{_percent(item.share):>10}  {f'[{low}, {high}]':<22}  {name}")
            if len(shares) > _PRINTED:
                lines.append(f"  and {len(shares) - _PRINTED} more")
        if self.importances:
            lines += ["", "Importance", f"{'Fussell-Vesely':>16}{'Birnbaum':>12}{'Failed':>12}"]
        for part in self.importances[:_PRINTED]:
            numbers = f"{part.fussell_vesely:>16.4g}{part.birnbaum:>12.4g}{part.chance:>12.4g}"
            lines.append(f"{numbers}  {_printable(part.name)}")
        if len(self.importances) > _PRINTED:
            lines.append(f"  and {len(self.importances) - _PRINTED} more")
        lines += ["", "Likeliest cut sets"] if self.cut_sets else []
        for cut in self.cut_sets[:_PRINTED]:
            lines.append(f"{cut.chance:>16.4g}  {_printable(' & '.join(cut.failures))}")
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design:
    """The parameter values that a search ended at.

    Attributes:
        parameters: The value of each parameter that was free.
        met: Whether the whole interval of `result` is on the right side of the target.
        result: The measure there, from paths that the search never saw.
        advice: Why the target is not met, or why a cheaper design may exist.
        history: The parameters and the measure at each point that the search estimated.
    """

    parameters: Mapping[str, float]
    cost: float
    target: float
    met: bool
    result: Result
    advice: str = ""
    history: tuple[tuple[Mapping[str, float], float], ...] = dataclasses.field(
        default=(), repr=False
    )

    def to_dict(self) -> dict[str, Any]:
        """With only what JSON allows."""
        fields = {**dataclasses.asdict(self), "result": self.result.to_dict()}
        return strict_json({"format": FINDINGS_FORMAT, **fields})


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _headline(result: Result) -> str:
    text = f"{result.measure} = {result.value:.4g}"
    if result.interval and result.status is not Status.EXACT:
        text += " in [{:.4g}, {:.4g}]".format(*result.interval)
    return f"{text} ({result.status})"

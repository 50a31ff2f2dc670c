"""Results in words and tables, for the terminal, notebooks and the report alike."""

from __future__ import annotations

import decimal
import html
import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

# Results print themselves through this module, so it cannot import their classes.
Result: TypeAlias = Any
Sensitivity: TypeAlias = Any
TargetCheck: TypeAlias = Any
Rows: TypeAlias = list[tuple[str, ...]]

_UNSEEN = ("Cc", "Cf", "Cs", "Zl", "Zp")  # controls, direction marks, surrogates, line breaks
_WIDEST = 48
_MOST_NINES = 20  # that are written out
SIL_1 = {"pfd": 1e-1, "pfh": 1e-5}  # its upper limits; each further level is ten times lower
_YEAR = 8760.0  # hours
_SPANS = (("years", _YEAR), ("days", 24.0), ("hours", 1.0), ("minutes", 1 / 60), ("s", 1 / 3600))


def plain(text: str) -> str:
    """One line with nothing that a terminal would act on. Its length is kept, for the carets."""
    if text.isprintable():
        return text
    return "".join(
        " " if c.isspace() else "?" if unicodedata.category(c) in _UNSEEN else c for c in text
    )


def columns(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    """Rows in aligned columns. No cell is wrapped or cut, so numbers survive a narrow pipe."""

    def padded(cell: str, width: int) -> str:
        return cell + " " * (width - _width(cell))

    widths = [min(max(map(_width, column)), _WIDEST) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(padded, row, widths)) for row in rows]


def _width(text: str) -> int:
    """In a terminal, where East Asian characters take two places."""
    return len(text) + sum(unicodedata.east_asian_width(c) in "WF" for c in text if not c.isascii())


def as_text(lines: Sequence[str]) -> str:
    return "\n".join(plain(line).rstrip() for line in lines)


def as_html(tables: Sequence[Rows], notes: Sequence[str] = ()) -> str:
    """Tables, each headed by its first row, and then paragraphs."""

    def element(tag: str, text: str) -> str:
        # Notebooks typeset text between dollar signs, unless it is split across elements.
        safe = html.escape(plain(text)).replace("$", "<span>$</span>")
        return f'<{tag} style="text-align:left">{safe}</{tag}>'

    parts = []
    for rows in tables:
        cells = (
            "".join(element("td" if number else "th", cell) for cell in row)
            for number, row in enumerate(rows)
        )
        parts.append(f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>")
    parts += [element("p", note) for note in notes]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def constant(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value).lower()


def assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={constant(value)}" for name, value in values.items())


def title(measure: str, time: float | None) -> str:
    return measure if time is None or not measure.isidentifier() else f"{measure}({time:.10g})"


def number(value: float | None, digits: int = 3) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def span(ends: tuple[float, float] | None, digits: int = 3) -> str:
    if ends is None:
        return "none can be trusted"
    return f"[{ends[0]:.{digits}g}, {ends[1]:.{digits}g}]"


def digits(result: Result) -> int:
    """Enough significant digits to tell the interval's ends apart, and a value from 1."""
    size, count = abs(result.value), 7 if result.status == "exact" else 5
    if 0.99 < size < 1:
        count -= math.ceil(math.log10(1 - size))
    if result.status != "exact" and result.interval:
        width = result.interval[1] - result.interval[0]
        if 0 < width < size < math.inf:
            count = max(count, 2 + math.ceil(math.log10(size / width)))
    return min(count, 16)


def near_one(loss: float, digits: int = 3) -> str:
    """1 minus a number, with that number's digits."""
    if not 0 < loss < 1:
        return number(max(1 - loss, 0) if loss == loss else loss)
    if loss < 10**-_MOST_NINES:
        return f"1 - {loss:.{digits}g}"
    return str(decimal.Context(prec=50).subtract(1, decimal.Decimal(f"{loss:.{digits}g}")))


def nines(loss: float) -> str:
    """Rounded down, so that it never flatters."""
    if not 0 < loss <= 1:
        return "inf" if loss == 0 else "-"
    return f"{math.floor(1e-9 - 100 * math.log10(loss)) / 100:.2f}"


def duration(hours: float) -> str:
    if hours == _YEAR:
        return "1 year"
    unit, size = next((span for span in _SPANS if hours >= 2 * span[1]), _SPANS[-1])
    return f"{_rounded(hours / size)} {unit}"


def _rounded(amount: float) -> str:
    if 1e9 <= amount < 9.99e14:
        size, word = (1e12, "trillion") if amount >= 9.995e11 else (1e9, "billion")
        return f"{amount / size:.3g} {word}"
    return f"{float(f'{amount:.3g}'):,.0f}" if 100 <= amount < 1e9 else f"{amount:.3g}"


def _safety(result: Result) -> str:
    """The band of IEC 61508, for the worse end of the interval. Only a promise has one."""
    size, limit = result.value, SIL_1[result.measure]
    words = f"a risk reduction factor of {_rounded(1 / size)}"
    if result.measure == "pfh":
        words = f"once in {duration(1 / size)}"
    if not (result.status.is_promise and result.interval):
        return words
    worst = max(size, result.interval[1])
    level = sum(worst < float(f"{limit / 10**k:.1e}") for k in range(4))
    return f"{f'in the band of SIL {level}' if level else 'short of SIL 1'}: {words}"


_BY_THE_YEAR = {
    "lole": lambda hours: f"{duration(hours)} of lost load a year",
    "lolf": lambda losses: f"a loss of load once in {duration(_YEAR / losses)}",
    "eens": lambda energy: f"{_rounded(energy)} not served a year, in capacity times hours",
    "cost": lambda cost: f"{_rounded(cost)} a year",
}


def in_words(result: Result) -> str:
    """The value in the units that suit its measure; nothing for a model that states no unit."""
    loss, hours = result.complement or result, result.hours_per_unit
    size = loss.value
    if loss.measure in SIL_1 and 0 < size < math.inf:
        return _safety(loss)
    if loss.measure in _BY_THE_YEAR and 0 < size < math.inf:
        return _BY_THE_YEAR[loss.measure](size)
    if not 0 < size < math.inf or not (hours or result.complement):
        return ""
    counted = f", or {nines(size)} nines" * (not result.complement)
    match loss.measure:
        case "unavailability" | "interval_unavailability":
            return f"{duration(size * _YEAR)} down a year{counted}"
        case "unreliability" | "point_unavailability":
            return f"a chance of 1 in {_rounded(1 / size)}{counted}"
        case "mttf" | "mean_down_time":
            return duration(size * hours)
        case "failure_frequency":
            return f"once in {duration(hours / size)}, or {_rounded(1e9 * size / hours)} FIT"
    return ""


def value(result: Result) -> str:
    if math.isnan(result.value):
        return "no estimate"
    if loss := result.complement:
        return near_one(loss.value, digits(loss)) + f" ({nines(loss.value)} nines)" * (
            loss.value > 0
        )
    text = f"{result.value:.{digits(result)}g}"
    if result.status == "exact" or not result.interval or not 0 < abs(result.value) < math.inf:
        return text
    low, high = result.interval
    error = max(high - result.value, result.value - low) / abs(result.value)
    return f"{text} ± {100 * error:.{2 if error < 0.995 else 3}g}%"


def interval(result: Result) -> str:
    if (loss := result.complement) and loss.interval:
        return f"[{', '.join(near_one(end, digits(loss)) for end in loss.interval[::-1])}]"
    return span(result.interval, digits(result))


def requirement(check: TargetCheck) -> str:
    limit = short if float(short := f"{check.limit:g}") == check.limit else f"{check.limit:.15g}"
    return f"{check.direction.replace('_', ' ')} {check.written or limit}"


def verdict(check: TargetCheck) -> str:
    return f"{requirement(check)}: {check.verdict.replace('_', ' ')}"


def card(result: Result) -> Rows:
    """One result, as rows of a name and its text."""
    rows: Rows = [(title(result.measure, result.time), value(result))]
    if loss := result.complement:
        rows.append((title(loss.measure, loss.time), value(loss)))
    if result.status != "exact":
        kind = f"{100 * result.confidence:g}% interval" if result.paths else "interval"
        rows.append((kind, interval(loss or result)))
    if words := in_words(result):
        rows.append(("that is", words))
    rows.append(("status", str(result.status)))
    if result.target:
        rows.append(("target", verdict(result.target)))
    effort = f", {result.paths:,} paths" if result.paths else ""
    effort += "" if result.device == "cpu" else f" on the {result.device}"
    return [*rows, ("method", f"{result.method}{effort}, {result.seconds.total:.1f} s")]


def advice(result: Result) -> list[str]:
    return [text for text in (result.advice, result.target and result.target.advice) if text]


def assumed(results: Sequence[Result]) -> list[str]:
    texts = dict.fromkeys(text for result in results for text in result.assumptions)
    return [f"Assumed: {text}" for text in texts]


def sensitivities(result: Result) -> Rows:
    """A heading and a row for each parameter, the most telling first; nothing if there are none."""
    rows: Rows = [
        (name, number(s.elasticity, 4), number(s.derivative, 4), _derivative_interval(result, s))
        for name, s in by_elasticity(result)
    ]
    return [("parameter", "elasticity", "derivative", "its interval"), *rows] if rows else []


def _derivative_interval(result: Result, found: Sensitivity) -> str:
    solved = result.status == "exact" and found.interval and not found.note
    return "-" if solved or math.isnan(found.derivative) else span(found.interval, 4)


def by_elasticity(result: Result) -> list[tuple[str, Sensitivity]]:
    found = ((result.complement or result).sensitivities or {}).items()
    return sorted(found, key=lambda s: 1 if math.isnan(s[1].elasticity) else -abs(s[1].elasticity))


def held_fixed(parameters: Mapping[str, str]) -> list[str]:
    """A note on the shares among some parameters, which are given by the names to show."""
    held = "The other modes' shares are held fixed, so the part's whole failure rate moves with it."
    return grouped((shown, held) for shown, name in parameters.items() if name.endswith(".share"))


def sensitivity_notes(result: Result) -> list[str]:
    if result.sensitivities == {}:
        return ["The model has no real parameter to take a derivative in."]
    notes = grouped((name, found.note) for name, found in by_elasticity(result))
    notes += held_fixed({n: n for n, s in by_elasticity(result) if not math.isnan(s.derivative)})
    if result.complement and result.sensitivities:
        notes.append(f"These are the sensitivities of the {result.complement.measure}.")
    return notes


def grouped(remarks: Iterable[tuple[str, str]]) -> list[str]:
    """Each text once, after the first of the things that it is about."""
    about: dict[str, list[str]] = {}
    for subject, text in remarks:
        about.setdefault(text, []).append(subject)
    return [
        f"{subjects[0]}{f' and {len(subjects) - 1} more' * (len(subjects) > 1)}: {text}"
        for text, subjects in about.items()
        if text
    ]


def remarks(result: Result) -> list[str]:
    """All that is said under a result's tables."""
    return [*advice(result), *sensitivity_notes(result), *assumed([result])]

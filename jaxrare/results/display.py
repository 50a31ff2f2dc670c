"""Results in words and tables, for the terminal, notebooks and the report alike."""

from __future__ import annotations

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


def plain(text: str) -> str:
    """One line with nothing that a terminal would act on. Its length is kept, for the carets."""
    if text.isprintable():
        return text
    return "".join(
        " " if c.isspace() else "?" if unicodedata.category(c) in _UNSEEN else c for c in text
    )


def columns(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    """Rows in aligned columns. No cell is wrapped or cut, so numbers survive a narrow pipe."""
    widths = [min(max(map(len, column)), _WIDEST) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)) for row in rows]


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


def value(result: Result) -> str:
    if math.isnan(result.value):
        return "no estimate"
    text = f"{result.value:.{digits(result)}g}"
    if result.status == "exact" or not result.interval or not 0 < abs(result.value) < math.inf:
        return text
    low, high = result.interval
    error = max(high - result.value, result.value - low) / abs(result.value)
    return f"{text} ± {100 * error:.{2 if error < 0.995 else 3}g}%"


def interval(result: Result) -> str:
    return span(result.interval, digits(result))


def requirement(check: TargetCheck) -> str:
    limit = short if float(short := f"{check.limit:g}") == check.limit else f"{check.limit:.15g}"
    return f"{check.direction.replace('_', ' ')} {limit}"


def verdict(check: TargetCheck) -> str:
    return f"{requirement(check)}: {check.verdict.replace('_', ' ')}"


def card(result: Result) -> Rows:
    """One result, as rows of a name and its text."""
    rows: Rows = [(title(result.measure, result.time), value(result))]
    if result.status != "exact":
        kind = f"{100 * result.confidence:g}% interval" if result.paths else "interval"
        rows.append((kind, interval(result)))
    rows.append(("status", str(result.status)))
    if result.target:
        rows.append(("target", verdict(result.target)))
    effort = f", {result.paths:,} paths" if result.paths else ""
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
    found = (result.sensitivities or {}).items()
    return sorted(found, key=lambda s: 1 if math.isnan(s[1].elasticity) else -abs(s[1].elasticity))


def sensitivity_notes(result: Result) -> list[str]:
    if result.sensitivities == {}:
        return ["The model has no real parameter to take a derivative in."]
    return grouped((name, found.note) for name, found in by_elasticity(result))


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

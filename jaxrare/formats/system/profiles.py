"""A column of loads in a CSV text, with one row for each step of time."""

from __future__ import annotations

import itertools
import math
import re
from typing import Any

from jaxrare.errors import InvalidInputError, Place, TooLargeError, suggest
from jaxrare.formats.system import cells, parts_list, sheet
from jaxrare.formats.system.document import check_size
from jaxrare.formats.system.sheet import Row

MAX_STEPS = 50_000

_TIMES = re.compile(
    r"(?i)\W*(?:(?:hour|hr|h|time|timestamp|datetime|date|day|week|month|year|step|period"
    r"|interval|index|row|no|t)s?(?![^\W_]).*)?"
)
_REMARKS = re.compile(r"(?i)\W*(?:notes?|comments?|remarks?)\W*")
# What stands in a row of values that has lost its number: a date, a time of day or an error.
_SPOILT = re.compile(r"(?i)\d+[-/:.]\d+.*|[-+]?(?:nan|inf(?:inity)?|null|none|#[a-z/0]+[!?]?)")
_NO_DELIMITER = "\x1f"
_EXTREME = re.compile(r"(?i)\W*(?:peak|min(?:imum)?|max(?:imum)?|count)\W*")


def parse(text: str, source: str, column: Any, assumptions: list[str]) -> tuple[float, ...]:
    """The loads under the heading `column`, or else in the one column that tells no time."""
    check_size(text, source)
    lines = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    delimiter, first = _find_start(lines, source)
    listed = sheet.rows_of(lines, source, delimiter, first)
    rows = [row for row in listed if _is_spoilt(row.cells[:1]) or not sheet.is_comment(row)]
    header = Row([""], 1, rows[0].place) if _has_number(rows[0].cells) else rows.pop(0)
    rows = [row for row in rows if row.cells != header.cells]
    at = _choose(header, column)
    if first > 1 and len(header.cells) == 1 and header.at(0):
        assumptions.append(f"the loads of {source} are those under '{header.at(0)[:40]}'")
    above = header.place.line
    while rows and _is_units(rows[0], at):
        above = rows.pop(0).place.line
        assumptions.append(f"line {above} of {source} is part of the header")
    while rows and _is_footer(rows[-1], header):
        assumptions.append(f"line {rows.pop().place.line} of {source} is no step of the profile")
    if len(rows) > MAX_STEPS:
        raise TooLargeError(
            f"the profile has more than {MAX_STEPS:,} values", rows[MAX_STEPS].place
        )
    if not rows:
        raise InvalidInputError("the file holds no load", header.place)
    _check_steps(rows, header, at, above)
    mark = cells.decimal_mark((row.at(at) for row in rows), delimiter.replace(_NO_DELIMITER, ","))
    return tuple(_load(row, header, at, mark) for row in rows)


def _has_number(row: list[str]) -> bool:
    return any(re.fullmatch(r"'?[-+]?[.,]?\d[\d.,'’ ]*(?:[eE][-+]?\d+)? ?%?", cell) for cell in row)


def _is_spoilt(row: list[str]) -> bool:
    return any(map(_SPOILT.fullmatch, row))


def _is_units(row: Row, at: int) -> bool:
    """Whether a row below the header is more of it, and no step that lacks its load."""
    if cells.is_blank(row.at(at)):
        return len(row.cells) > 1 and set(row.cells) <= {"", "-"}
    return not (_has_number(row.cells) or _is_spoilt(row.cells))


def _find_start(lines: list[str], source: str) -> tuple[str, int]:
    """The delimiter, and the line of the header, or of the first value if there is none."""
    top = [line for line in lines[: 2 * sheet.TITLE_ROWS] if line.strip()]
    shown = (d for d in "\t;|," if sum(d in line for line in top) > len(top) / 2)
    delimiter = next(shown, _NO_DELIMITER)
    above: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines[: sheet.TITLE_ROWS], 1):
        row = [*filter(None, sheet.first_row([line], delimiter))]
        is_lost = not _has_number(row) and (_is_spoilt(row) or any(map(cells.is_blank, row[-1:])))
        if not row or line.lstrip().startswith("#") or is_lost:
            continue
        titled = row[0].endswith(":")
        if _has_number(row) and not titled:
            wide = [at for at, names in above if len(names) >= len(row) - 1]
            if above and delimiter == "," and "," not in lines[above[-1][0] - 1]:
                return _NO_DELIMITER, above[-1][0]  # one column, with decimal commas
            units = len(wide) > 1 and all(re.fullmatch(r"[(\[].*|.{1,3}", c) for c in above[-1][1])
            return delimiter, wide[-1 - units] if wide else number
        above += [(number, row)] * (not titled)
    cause = f"no number was found in the first {sheet.TITLE_ROWS} lines"
    raise InvalidInputError(cause, Place(source), "A profile has a header and a row for each step.")


def _choose(header: Row, column: Any) -> int:
    names = [name.casefold() for name in header.cells]
    listed = ", ".join(f"'{name}'" for name in header.cells[:20] if name)
    hint = f"The columns are {listed}." if listed else "Give the file a header."
    if column is not None:
        wanted = " ".join(str(column).split()).casefold()
        if names.count(wanted) != 1:
            cause = f"the file has {'more than one' if wanted in names else 'no'} column '{column}'"
            raise InvalidInputError(
                cause, header.place, suggest(wanted, set(names) - {wanted}) or hint
            )
        return names.index(wanted)
    loads = [
        n
        for n, name in enumerate(names)
        if not (_TIMES.fullmatch(name) or _REMARKS.fullmatch(name))
    ]
    if names != [""] and len(loads) != 1:
        raise InvalidInputError("say which column is the load, with column", header.place, hint)
    return loads[0] if loads else 0


def _is_footer(row: Row, header: Row) -> bool:
    first = next(filter(None, row.cells))
    if parts_list.is_summary(first) or _EXTREME.fullmatch(first):
        return True
    return len([*filter(None, row.cells)]) == 1 and bool(sheet.PROSE.search(first))


def _check_steps(rows: list[Row], header: Row, at: int, above: int) -> None:
    """Refuse a missing or repeated step, where the file shows it. The header ends on `above`."""
    for row in rows if len(header.cells) == 1 else ():
        if row.place.line > above + 1:
            cause = "a line above this has no load, so a step may be missing"
            raise InvalidInputError(cause, row.place, "Fill it in, or remove it.")
        above = row.place.line
    counters = [n for n, name in enumerate(header.cells) if n != at and _TIMES.fullmatch(name)]
    if len(counters) == 1 and all(re.fullmatch(r"\d{1,6}", row.at(counters[0])) for row in rows):
        times = [int(row.at(counters[0])) for row in rows]
        wrap = max(times), min(times)
        for row, (last, time) in zip(rows[1:], itertools.pairwise(times), strict=True):
            if time - last != times[1] - times[0] and (last, time) != wrap:
                cause = f"{time} follows {last}, so a step is missing, repeated or out of order"
                raise InvalidInputError(cause, row.place)


def _load(row: Row, header: Row, at: int, mark: str | None) -> float:
    heading, cell = header.at(at) or "load", row.at(at).removeprefix("'")
    if len(row.cells) > max(header.width, 1):
        hint = "Name every column, and put numbers with a decimal comma in quotes."
        raise InvalidInputError("this row has more cells than the header", row.place, hint)
    text = cells.with_plain_numerals(heading, cell, mark, row.place).replace("−", "-")
    found = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?(%?)", text)
    if not (found and 0 <= float(found[1]) < math.inf):
        cause = f"{heading}: expected a number of 0 or more, not '{cell[:40]}'"
        raise InvalidInputError(cause if cell else f"{heading}: the load is missing", row.place)
    return float(found[1]) / (100 if found[2] or "%" in heading else 1)

"""A list of parts or of links, as a spreadsheet saves it, as a document."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxrare.errors import InvalidInputError, JaxrareError, Place, TooLargeError
from jaxrare.formats.system import cells, headings, sheet
from jaxrare.formats.system.document import LONGEST_QUANTITY, Document, check_size
from jaxrare.formats.system.headings import Column
from jaxrare.formats.system.sheet import Row, Sheet

_SUMMARY = (
    r"(?:sub-?)?totals?|totale|totaal|totalt|sum|summe|zwischensumme|suma|somme|gesamt|averages?"
    r"|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio|std\.? ?dev"
    r"|итого|всего|合計|合计|σ|∑"
)
_BESIDE_SUMMARY = (
    r"grand|sub|weighted|system|overall|of|for|all|parts|components|units|failure|rates?|fit|mttf"
    r"|mtbf|mttr|count|qty|values?"
)
_IS_SUMMARY = re.compile(rf"(?i)(?:\W*\b(?:{_SUMMARY}|{_BESIDE_SUMMARY})\b)+\W*|∑")
_SAYS_SUMMARY = re.compile(rf"(?i)\b(?:{_SUMMARY})\b|∑")
_MAY_BE_SUMMARY = re.compile(
    rf"(?i)(?:{_SUMMARY})\b(?:\W*\w+\W*|\s*(?:[-–:(]|(?:of|for)\b).*)|.*\b(?:{_SUMMARY})\W*"
    r"|(?:(?:whole |entire |overall )?system(?: (?:mt[tb][fr]|fit|failure rate))?"
    r"|overall|all|results?|min(?:imum)?|max(?:imum)?|combined)\W*"
)
_OTHER_UNIT = re.compile(
    r"(?:\bin|\bper|\bare|\bunits?|[/(\[:=×]|\bx|^)\s*(?:units of )?(?:(?:years?|yrs?|days?|weeks?"
    r"|months?|minutes?|seconds?|millions?|thousands?|billions?)\b(?! \d{4})|1e[-+]?\d|10[\^⁻³⁶⁹]"
    r"|1,?000\b)|\b(?-i:FITs?|FPMH)\b",
    re.IGNORECASE,
)


_LEAST_PERCENT = 0.3  # as a fraction, it would be a mean life of about three years


class Entry(NamedTuple):
    """A row's values by key, with the column that each was read under."""

    values: dict[str, Any]
    columns: dict[str, Column]
    place: Place


def parse(text: str, source: str) -> Document:
    """The parts of a CSV text, not yet checked against the schema."""
    check_size(text, source)
    table = sheet.read(text, source, headings.PARTS)
    if table is None or not any(column.key == "name" for column in table.columns):
        raise InvalidInputError(
            "the header has no column for the part's name"
            if table
            else f"no header row was found in the first {sheet.TITLE_ROWS} lines",
            table.header if table else Place(source),
            "A parts list has a header such as: part, count, needed, mttf, mttr",
        )
    parts: dict[str, Any] = {}
    document = Document(source, {"format": 1, "parts": parts})
    _drop_summaries(table, document)
    entries = _entries(table, headings.PARTS, document)
    for values, _, place in entries:
        if not (name := values.pop("name", "")):
            hint = "Keep only rows of parts below the header."
            raise InvalidInputError("the part has no name", place, hint)
        if name in parts:
            earlier = document.place(("parts", name)).line
            raise InvalidInputError(f"'{name}' is also listed on line {earlier}", place)
        parts[name], document.places["parts", name] = values, place
    _check_no_row_sums_the_rest(parts, document)
    if not any(column.key == "needed" for column in table.columns):
        document.assumptions.append("the parts list has no column 'needed', so every unit is")
    return document


def parse_links(text: str, source: str) -> Document | None:
    """The rows of a CSV text as the list `links`, or None if no header names their ends."""
    first = next((line for line in text.split("\n", 100) if line.strip()), "")
    if not re.search("[,;\t|]", text) and re.match(r"(?i)\W*(?:link|from|source)\b", first):
        text = re.sub(r"(?m)(?<=\S) +(?=\S)", "\t", text)  # a header over columns set with spaces
    if not re.search(r"(?i)\b(?:from|source|src|node[ _]?[1a]|a.end|link)", text[:100_000]):
        return None
    if (table := sheet.read(text, source, headings.LINKS)) is None:
        return None
    if not {"from", "to"} <= {column.key for column in table.columns}:
        raise InvalidInputError("a table of links needs the columns from and to", table.header)
    document = Document(source, {"links": [], "parts": {}})
    ends = [n for n, column in enumerate(table.columns) if column.key in ("from", "to")]
    table.rows = [
        row
        for row in table.rows
        if all(map(row.at, ends)) or not is_summary(next(filter(None, row.cells)))
    ]
    for number, (values, _, place) in enumerate(_entries(table, headings.LINKS, document)):
        document.tables["links"].append(values)
        document.places["links", number] = place
    return document


def _entries(table: Sheet, known: Mapping[str, str], document: Document) -> list[Entry]:
    if not table.rows:
        raise InvalidInputError("there are no parts below the header", table.header)
    entries = list(_filled(table, known))
    numbers = (c for e in entries for key, c in e.values.items() if key in headings.NUMBERS)
    mark = cells.decimal_mark(numbers, table.delimiter)
    for values, columns, place in entries:
        if "needed" in values:
            cells.redundancy(columns["needed"], values, place)
        for key, cell in values.items():
            values[key] = cells.value(columns.get(key, Column(key, key)), cell, mark, place)
    _check_units(table, entries)
    _afr_as_data_sheets_give_it(entries, document)
    _with_error_factors(entries, document)
    if table.disabled:
        lines = ", ".join(str(row.place.line) for row in table.disabled[:10])
        document.assumptions.append(f"rows that begin with # are left out: line {lines}")
    document.unused += [f"column {each.heading}" for each in table.columns if each.key == "notes"]
    return entries


def _filled(table: Sheet, known: Mapping[str, str]) -> Iterator[Entry]:
    """Each row's cells by key, as text."""
    columns, reread = (
        table.columns,
        functools.cache(lambda h: headings.read(h, known, table.header)),
    )
    needed = max(n for n, column in enumerate(columns, 1) if column.key not in (None, "notes"))
    for row in table.rows:
        if row.width < needed:
            cause = f"the row has {row.width} cells, and the header has {needed}"
            hint = "Keep the separators of empty cells. Begin a heading or a remark with #."
            raise InvalidInputError(cause, row.place, hint)
        entry = Entry({}, {}, row.place)
        for number, cell in enumerate(row.cells):
            column = columns[number] if number < len(columns) else Column(None, "")
            if column.key is None and cell:
                hint = (
                    "Check for a missing heading, or for a decimal comma outside quotation marks."
                )
                cause = f"'{cell[:40]}' is in column {number + 1}, which has no heading"
                raise InvalidInputError(cause, row.place, hint)
            if column.key in (None, "notes") or cells.is_blank(cell):
                continue
            if len(cell) > LONGEST_QUANTITY and column.key in (*headings.NUMBERS, "unit"):
                cause = (
                    f"the cell under '{column.heading}' has more than {LONGEST_QUANTITY} characters"
                )
                raise TooLargeError(cause, row.place)
            if column.key == "unit":
                left = columns[number - 1]
                entry.columns[str(left.key)] = reread(f"{left.heading} ({cell})")
            else:
                entry.values[str(column.key)], entry.columns[str(column.key)] = cell, column
        yield entry


def _drop_summaries(table: Sheet, document: Document) -> None:
    """Leave out totals and averages, and refuse a row that may be one."""
    at = next(number for number, column in enumerate(table.columns) if column.key == "name")
    kept: list[Row] = []
    for row in table.rows:
        name = (row.at(at) or next(filter(None, row.cells)))[:200]
        if is_summary(name):
            document.assumptions.append(f"the row '{name}' on line {row.place.line} is no part")
        elif len(table.rows) > 1 and _MAY_BE_SUMMARY.fullmatch(name):
            raise _summary(name, row.place)
        else:
            kept.append(row)
    table.rows = kept


def is_summary(name: str) -> bool:
    return bool(_SAYS_SUMMARY.search(name[:200]) and _IS_SUMMARY.fullmatch(name[:200]))


def _summary(name: str, place: Place) -> InvalidInputError:
    hint = "Begin the row with # if it is. If it is a part, give it a fuller name, and a count."
    return InvalidInputError(f"the row '{name}' looks like a total or an average", place, hint)


def _check_no_row_sums_the_rest(parts: dict[str, Any], document: Document) -> None:
    """Whatever it is called, a footer tends to lack a count, and to sum or average the rest."""
    uncounted = [name for name, row in parts.items() if "count" not in row]
    if len(uncounted) != 1 or len(parts) < 3:
        return
    for key, own in parts[name := uncounted[0]].items():
        if key not in (*headings.RATES, *headings.TIMES):
            continue
        rest = [(_size(r.get(key)), _size(r["count"])) for n, r in parts.items() if n != name]
        varied = len({size for size, _ in rest}) > 1
        if varied and all(size > 0 and count > 0 for size, count in rest):
            plain, counted = sum(s for s, _ in rest), sum(s * c for s, c in rest)
            sums = plain, plain / len(rest), counted, 1 / sum(c / s for s, c in rest)
            if any(math.isclose(_size(own), total, rel_tol=2e-3) for total in sums):
                raise _summary(name, document.place(("parts", name)))


def _size(value: Any) -> float:
    try:
        return math.nan if value is None else headings.in_hours(value).number
    except JaxrareError:
        return math.nan


def _afr_as_data_sheets_give_it(entries: list[Entry], document: Document) -> None:
    """A column headed just AFR, whose numbers are all too large for fractions, is in per cent."""
    rows = [e.values for e in entries if isinstance(e.values.get("afr"), float)]
    headed = any(e.columns["afr"].heading == "AFR" for e in entries if "afr" in e.values)
    if headed and rows and all(row["afr"] >= _LEAST_PERCENT for row in rows):
        document.assumptions.append("the column of AFR has no unit, and is read as per cent")
        for row in rows:
            row["afr"] = f"{row['afr']!r}%"


def _with_error_factors(entries: list[Entry], document: Document) -> None:
    """An error factor makes a row's failure rate or life the mean of a lognormal law."""
    factors = [entry for entry in entries if "error_factor" in entry.values]
    for values, _, place in factors:
        lives = [key for key in ("failure_rate", "fit", "afr", "mttf") if key in values]
        if not lives or isinstance(values[lives[0]], dict):
            raise InvalidInputError("an error factor needs a plain failure rate or life", place)
        values[lives[0]] = {"mean": values[lives[0]], "error_factor": values.pop("error_factor")}
    if factors:
        document.assumptions.append("a failure rate or life beside an error factor is its mean")


def _check_units(table: Sheet, entries: list[Entry]) -> None:
    """A plain number is in the system's unit of time, unless the sheet suggests another."""
    bare = {
        key: (columns[key], place)
        for values, columns, place in reversed(entries)
        for key in ("failure_rate", "repair_rate", "afr", *headings.TIMES)
        if key in values and not columns[key].unit and cells.is_bare(values[key])
    }
    if "afr" in bare and any("%" in str(entry.values.get("afr")) for entry in entries):
        cause = "this AFR has no %, and others have"
        raise InvalidInputError(cause, bare["afr"][1], "Head the column 'AFR (%)', or add the %.")
    for key, (column, _) in bare.items():
        hint = f"Give the unit in the heading, as in '{column.heading} (...)'."
        for row in table.remarks:
            percent = key == "afr" and any(re.search(r"%|per ?cent", cell) for cell in row.cells)
            said = key != "afr" and any(_OTHER_UNIT.search(cell[:2000]) for cell in row.cells)
            if (said or percent) and row not in table.disabled:
                cause = f"this line speaks of a unit, and the column '{column.heading}' has none"
                raise InvalidInputError(cause, row.place, hint)
        # Repairs take hours whatever a life is counted in, but not the other way round.
        for other in table.columns if key in ("failure_rate", "repair_rate", "mttf") else ():
            slow = other.power and other.scale**other.power >= 24
            if slow and other.key in (
                "repair_rate",
                "mttr" if key != "repair_rate" else "failure_rate",
            ):
                cause = f"'{column.heading}' has no unit, and may be in that of '{other.heading}'"
                raise InvalidInputError(cause, table.header, hint)

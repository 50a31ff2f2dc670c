"""A CSV text as a person sees it: titles, a header, rows of values, and remarks."""

from __future__ import annotations

import csv
import dataclasses
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxrare.errors import InvalidInputError, Place, TooLargeError, suggest
from jaxrare.formats.system import cells, headings
from jaxrare.formats.system.document import MAX_PARTS
from jaxrare.formats.system.headings import Column

TITLE_ROWS = 100
_WIDEST = 1000
# Full-width forms and invisible marks. NFKC would also turn 10⁶ into 106.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x200B: None, 0xFEFF: None}
PROSE = re.compile(r"(?i)\S: |[:.]$|^[*†©]|^[-=_]{3}|^//|^```|^(?:notes?|sources?|page \d+)\b")


class Row(NamedTuple):
    """`cells` has no empty ones at its end, but `width` counts them."""

    cells: list[str]
    width: int
    place: Place

    def at(self, number: int) -> str:
        return self.cells[number] if number < len(self.cells) else ""


@dataclasses.dataclass
class Sheet:
    """A table.

    Attributes:
        remarks: Its titles, footers and comments.
        disabled: Those comments that are rows of values.
    """

    delimiter: str
    header: Place
    columns: list[Column]
    rows: list[Row]
    remarks: list[Row]
    disabled: list[Row]


def read(text: str, source: str, known: Mapping[str, str]) -> Sheet | None:
    """The table in a text whose headings are among `known`, or None if it has no header."""
    lines = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if (found := _find_header(lines, known)) is None:
        return None
    delimiter, first = found
    rows = rows_of(lines, source, delimiter, first)
    header = next(rows)
    if len(header.cells) > _WIDEST:
        raise TooLargeError(f"the header has more than {_WIDEST:,} columns", header.place)
    titles = [
        Row(own := first_row([line], delimiter), len(own), Place(source, number, text=line))
        for number, line in enumerate(lines[: first - 1], 1)
    ]
    sheet = Sheet(delimiter, header.place, [], [], titles, [])
    names, repeats = list(header.cells), [[*filter(None, header.cells)]]
    for row in rows:
        filled = [*filter(None, row.cells)]
        if filled in repeats:
            continue
        if not sheet.rows and len(repeats) == 1 and _gives_units(row, names, known):
            repeats.append(filled)
            for number, unit in enumerate(row.cells[: len(names)]):
                said = unit and unit.strip("()[]") not in re.findall(r"[^ ()\[\]]+", names[number])
                if known.get(headings.split(names[number], known)[0]) in headings.NUMBERS and said:
                    names[number] += f" ({unit})"
        elif is_comment(row):
            sheet.remarks.append(row)
            sheet.disabled += [row] * any(map(cells.is_numeric, row.cells[1:]))
        elif len(filled) == 1 and PROSE.search(filled[0]):
            sheet.remarks.append(row)
        else:
            sheet.rows.append(row)
        if len(sheet.rows) > MAX_PARTS:
            raise TooLargeError(f"the list has more than {MAX_PARTS:,} parts", row.place)
    sheet.columns = _columns(names, sheet, known)
    _check_titles(titles, sheet)
    return sheet


def first_row(lines: list[str], delimiter: str) -> list[str]:
    short = [line[:10_000].rstrip(delimiter) + "\n" for line in lines]
    row = next(csv.reader(short, delimiter=delimiter, skipinitialspace=True), [])
    return [_tidy(cell) for cell in row[:_WIDEST]]


def _find_header(lines: list[str], known: Mapping[str, str]) -> tuple[str, int] | None:
    """The delimiter and line of the row that has most known headings, among the first."""
    best, found = (False, 0.0), None
    for number, line in enumerate(lines[:TITLE_ROWS]):
        for delimiter in (each for each in ",;\t|" if each in line or '"' in line):
            row = [*filter(None, first_row(lines[number : number + 12], delimiter))]
            words = [headings.split(cell, known) for cell in row]
            keys = {known[word] for word, _ in words if word}
            exact = sum(bool(word) and not rest for word, rest in words)
            if len(row) < 2 or not keys - {"notes", "unit"} or any(map(cells.is_numeric, row)):
                continue
            score = len(keys) + exact / 100 - line.startswith("#") / 2
            whole = len(keys) > 1 and bool(keys & {"name", "from", "notes", "unit"})
            if (whole, score) > best:
                best, found = (whole, score), (delimiter, number + 1)
    return found


def rows_of(lines: list[str], source: str, delimiter: str, first: int) -> Iterator[Row]:
    """The rows from line `first` on, without blank ones."""
    rest = io.StringIO("\n".join(lines[first - 1 :]))
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
    width = 0  # of the header
    while True:
        line = first + reader.line_num
        place = Place(source, line, text=lines[min(line, len(lines)) - 1])
        try:
            row = next(reader, None)
        except csv.Error as error:
            raise InvalidInputError(f"not valid CSV: {error}", place) from None
        if row is None:
            return
        tidy = [cell and _tidy(cell) for cell in row]
        while tidy and not tidy[-1]:
            tidy.pop()
        width = width or len(tidy)
        later = (text for cell in row if "\n" in cell for text in cell.split("\n")[1:])
        if any(text.count(delimiter) >= width - 1 for text in later):
            raise InvalidInputError("a quotation mark opens here and swallows other rows", place)
        if tidy:
            yield Row(tidy, len(row), place)


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_PLAIN))
    if cell[:1] == "=" and (wrapped := re.fullmatch(r'="([^"]*)"', cell)):
        cell = wrapped[1]  # how Excel is told to keep text as it is
    return " ".join(cell.split())


def _gives_units(row: Row, names: list[str], known: Mapping[str, str]) -> bool:
    """Whether the row is the second of a header: it has no name, and no plain number."""
    keys = [known.get(headings.split(name, known)[0]) for name in names]
    under = [cell for key, cell in zip(keys, row.cells, strict=False) if key in headings.NUMBERS]
    beside = [
        cell for key, cell in zip(keys, row.cells, strict=False) if key not in headings.NUMBERS
    ]
    unnamed = all(re.fullmatch(r"(?i)[#(\[ ]*(?:units?|-|)[:)\]]*", cell) for cell in beside)
    return unnamed and any(under) and not any(re.fullmatch(r"[\d.,eE+-]*\d", c) for c in under)


def is_comment(row: Row) -> bool:
    """A row marked # is a comment, unless the mark numbers a part, as in "#2 valve"."""
    first = row.cells[0]
    if not first.startswith("#"):
        return False
    if re.match(r"#(?:REF!|N/A|NAME\?|VALUE!|DIV/0!|NUM!|NULL!|#+$)", first) and row.cells[1:]:
        raise InvalidInputError(f"'{first[:40]}' is a spreadsheet's error", row.place)
    if not row.cells[1:]:
        return row.width == 1 or not first[1:2].isdigit()
    if first[1:2].isdigit():
        return False
    if re.match(r"#+\s*[^\W\d]{2}", first) or not any(map(cells.is_numeric, row.cells[1:])):
        return True
    hint = "Delete the row, or take the # off."
    raise InvalidInputError(
        "this row could be a comment, or a part with # in its name", row.place, hint
    )


def _columns(names: list[str], sheet: Sheet, known: Mapping[str, str]) -> list[Column]:
    columns = [headings.read(name, known, sheet.header) for name in names]
    for number, column in enumerate(columns):
        if column.key is None and column.heading:
            hint = suggest(column.heading.lower(), known) or "Remove it, or head it 'notes'."
            raise InvalidInputError(f"unknown column '{column.heading}'", sheet.header, hint)
        if column.key == "unit":
            below = [row.at(number) for row in sheet.rows]
            worded = any(re.search(r"[^\W\dx]|%", cell) for cell in below)
            follows = number and columns[number - 1].key in headings.NUMBERS
            if column.word == "units" and not (follows and worded):
                columns[number] = column._replace(key="count")
            elif not follows:
                columns[number] = column._replace(key="notes" if column.word == "uom" else "name")
    if not any(column.key in ("name", "from") for column in columns):
        words = [column.word for column in columns]
        for number in [words.index(word) for word in headings.STAND_INS if word in words][:1]:
            columns[number] = columns[number]._replace(key="name")
    seen: dict[str, str] = {}
    for column in columns:
        if column.key in seen:
            cause = f"the columns '{seen[column.key]}' and '{column.heading}' mean the same"
            raise InvalidInputError(cause, sheet.header)
        if column.key not in (None, "notes", "unit"):
            seen[str(column.key)] = column.heading
    for number, column in enumerate(columns):
        if column.word == "no" and "count" not in seen:
            below = [row.at(number) for row in sheet.rows if row.at(number)]
            serial = {str(n) for n in range(1, len(below) + len(sheet.disabled) + 1)}
            numbers = {cell.strip("#.") for cell in below}
            if len(numbers) < len(below) or not numbers <= serial:
                cause = f"the column '{column.heading}' could number the rows, or count units"
                raise InvalidInputError(cause, sheet.header, "Head it 'count' or 'id'.")
    return columns


def _check_titles(titles: list[Row], sheet: Sheet) -> None:
    """Refuse a row of values above the header."""
    life = [n for n, c in enumerate(sheet.columns) if c.key in (*headings.RATES, *headings.TIMES)]
    for row in titles:
        if life and row.cells and not re.search(r"^#|:$", row.cells[0]):
            valued = [n for n in life if re.fullmatch(r"[\d.,eE+-]*\d", row.at(n))]
            if len(valued) >= min(len(life), 2) and len([*filter(None, row.cells)]) > 2:
                cause = "this looks like a row of values, but it is above the header"
                raise InvalidInputError(cause, row.place, "Keep one table in the file.")

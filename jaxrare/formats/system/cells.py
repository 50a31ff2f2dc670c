"""A spreadsheet's cell as a value. It is not arithmetic where it could be something else."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from jaxrare.errors import InvalidInputError, Place
from jaxrare.formats.system import headings, language, uncertain
from jaxrare.formats.system.headings import Column

_BLANKS = ("", "-", "–", "—", "n/a")
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "n", "0"), False)
_NUMERAL = re.compile(r"(?<![\w.,])[.,]?\d(?:[\d.,]|[ '’](?=\d{3}(?!\d)))*+")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_BY_MARK = {
    ".": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:[, '’]\d{3})+)(?:\.\d*)?"),
    ",": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:[. '’]\d{3})+)(?:,\d+)?"),
}
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_PLAIN = re.compile(_NUMBER)
_TOKENS = re.compile(rf"{_NUMBER}|([^\W\d]\w*|%)")
_PIECES = re.compile(r"(?i)[x×] ?(\d+)|(\d+) ?(?:[x×]|pcs?\.?|ea\.?|off|units?)")
_VOTE = re.compile(r"(?i)(\d+) ?(?:/|oo|o|v|:|-?(?:out[- ])?of-?) ?(\d+)")
_MARGIN = re.compile(r"(?i)(n|\d+) ?\+ ?(\d+)")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")
_MONTHS = "jan|feb|m[aä]r|mrz|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
_DATE = re.compile(rf"(?i)\d+([-/])\d+\1\d+|\d[-. ]+(?:{_MONTHS})\b|\b(?:{_MONTHS})[-. ]+\d")
_LOST_POWER = re.compile(r"\* ?10\d(?![\d.])|(?<![\d.^])10 ?- ?\d")
_SUFFIXES = {"k": " thousand ", "K": " thousand ", "M": " million "}


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_numeric(cell: str) -> bool:
    """Whether the cell begins as a number does."""
    return bool(re.match(r"['(]?[-+]?[.,]?\d", cell))


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """How to read 1,234 and 1.234, if the file's other numbers show it."""
    shown = set()
    for numeral in (
        numeral for cell in cells if cell[:1] != "{" for numeral in _NUMERAL.findall(cell)
    ):
        marks = [mark for mark, form in _BY_MARK.items() if form.fullmatch(numeral)]
        if len(marks) == 1:
            shown.add(marks[0])
    if not shown and delimiter == ",":
        return ""  # a point is a decimal point, but a comma could be either
    return shown.pop() if len(shown) == 1 else None


def redundancy(column: Column, row: dict[str, str], place: Place) -> None:
    """Rewrite a row's "2/3", "2oo3", "2+1", "N+1" or "all" as `needed` and `count`."""
    cell = row["needed"].removeprefix("'")
    count = _bare_count(row.get("count", ""))
    if cell.lower().replace(" ", "") in ("all", "100%"):
        del row["needed"]
        return
    if vote := _VOTE.fullmatch(cell):
        needed, total = int(vote[1][:9]), int(vote[2][:9])
    elif (margin := _MARGIN.fullmatch(cell)) and margin[1].isdecimal():
        needed, total = int(margin[1][:9]), int(margin[1][:9]) + int(margin[2][:9])
    elif margin and margin[1] == "N" and count.isdecimal():
        needed, total = int(count[:9]) - int(margin[2][:9]), int(count[:9])
    elif column.word == "redundancy":
        hint = 'Write "2 of 3" or "N+1", or head the column Needed.'
        raise _doubt(column, cell, "does not say how many units are needed", place, hint)
    else:
        return
    if not 1 <= needed <= total or not (count == "" or _equals(count, total)):
        cause = f"reads as {needed} of {total} units" + (
            f", but the count is {count}" * bool(count)
        )
        raise _doubt(column, cell, cause, place, "Write the number of units needed.")
    if not count and row.get("spares", "0") != "0":
        raise _doubt(column, cell, "may or may not count the spares", place, "Give the count.")
    row["needed"], row["count"] = str(needed), str(total)


def _equals(cell: str, number: int) -> bool:
    text = cell.removeprefix("'").replace(",", ".")
    return bool(_PLAIN.fullmatch(text)) and float(text) == number


def _bare_count(cell: str) -> str:
    pieces = _PIECES.fullmatch(cell)
    return pieces[1] or pieces[2] if pieces else cell


def _doubt(column: Column, cell: str, cause: str, place: Place, hint: str) -> InvalidInputError:
    return InvalidInputError(f"{column.heading}: '{cell[:40]}' {cause}", place, hint)


def value(column: Column, cell: str, mark: str | None, place: Place) -> Any:
    """What TOML would give for the column's key."""
    key = column.key
    if key in headings.LISTS:
        return [name.strip() for name in re.split(r"[,;]", cell)]
    if key == "directed":
        return _TRUTHS.get(cell.lower(), cell)
    if key not in headings.NUMBERS:
        return cell
    if cell.startswith("{"):
        return _law(column, cell, place)
    text = cell.removeprefix("'")
    if key in headings.WHOLE:
        text = _bare_count(text)
    if key in headings.TIMES and (clock := _CLOCK.fullmatch(text)):
        if not (clock[3] or (column.scale, column.power) == (1, 1)):
            raise _doubt(column, cell, "could be hours or minutes", place, "Write 1 h 30 min.")
        return f"{clock[1]} h {clock[2]} min {clock[3] or 0} s"
    if not text.isdecimal():
        text = with_plain_numerals(column.heading, language.with_carets(text), mark, place)
    words = []
    if not _PLAIN.fullmatch(text):
        text = re.sub(r"(?<=[\d.]) ?[x×·⋅] ?(?=10)", "*", re.sub("[−–—]", "-", text))
        text = re.sub(r"(?<=\d) ?([kKM])(?= ?h|$| )", lambda found: _SUFFIXES[found[1]], text)
        words = [word.lower() for word in _TOKENS.findall(text) if word]
        _check_is_one_value(column, cell, text, words, place)
    return _in_unit(column, cell, text, words, place)


def _law(column: Column, cell: str, place: Place) -> dict[str, Any]:
    """An uncertain value as TOML writes it, with its sizes in the heading's unit."""
    try:
        table = uncertain.table_in(cell) or {}
    except ValueError as error:
        raise InvalidInputError(f"{column.heading}: {error}", place) from None
    sizes = (key for key in table if key in uncertain.SIZES and not isinstance(table[key], dict))
    return table | {key: value(column, str(table[key]).lstrip("{"), ".", place) for key in sizes}


def is_bare(value: Any) -> bool:
    """Whether a result of `value` is a number with no unit."""
    if isinstance(value, dict):
        return any(is_bare(size) for key, size in value.items() if key in uncertain.SIZES)
    return isinstance(value, float) or not any(_TOKENS.findall(value))


def with_plain_numerals(heading: str, cell: str, mark: str | None, place: Place) -> str:
    def plain(match: re.Match[str]) -> str:
        numeral = match[0]
        marks = [each for each, form in _BY_MARK.items() if form.fullmatch(numeral)]
        if _EITHER.fullmatch(numeral):
            scientific = re.match(r"[eE][-+]?\d| ?[x×·⋅*] ?10\^", cell[match.end() :])
            marks = [numeral[-4]] if scientific or (mark == "" and "." in numeral) else [mark or ""]
        if not marks:
            raise InvalidInputError(f"{heading}: '{numeral[:40]}' is not a number", place)
        if not marks[0]:
            hint = f"Write {numeral[:-4] + numeral[-3:]} or {numeral}0, whichever is meant."
            cause = f"{heading}: '{numeral}' could be thousands or decimals"
            raise InvalidInputError(cause, place, hint)
        return re.sub(rf"[^\d{marks[0]}]", "", numeral).replace(",", ".")

    return _NUMERAL.sub(plain, cell)


def _check_is_one_value(
    column: Column, cell: str, text: str, words: list[str], place: Place
) -> None:
    def refuse(cause: str, hint: str = "Write one number.") -> None:
        raise _doubt(column, cell, cause, place, hint)

    if _DATE.search(text):
        refuse("looks like a date", "Format the cell as a number, and enter the value again.")
    if any(word not in (*language.UNITS, "%", "per") for word in words):
        return  # it names a parameter, so it is a formula; or it is a fault, found later
    if column.key in headings.WHOLE and text[:1] != "-":
        refuse("is not a plain number of units", "Give the count and the number needed apart.")
    if _LOST_POWER.search(text):
        refuse("could be a power that lost its superscript", "Write it as 1.5e-6.")
    if re.search(r"[\w%)] ?[-+]", _PLAIN.sub("0", text)) and not re.search(r"[a-z] ?\+", text):
        refuse("could be a range, a date or a sum")
    if ratio := re.fullmatch(rf"({_NUMBER}) ?/ ?({_NUMBER})(.*)", text):
        above, below = float(ratio[1]), float(ratio[2])
        if column.key in headings.TIMES:
            plain = above > 100 * below or (bool(words) and above < below <= 4)
        elif column.key in headings.RATES:
            plain = above == 1 or (below > 31 and not 1900 < below < 2100)
        else:
            plain = below > 31
        if not plain:
            refuse("could be a date, a pair of values or a fraction", "Write it as a decimal.")


def _in_unit(column: Column, cell: str, text: str, words: list[str], place: Place) -> Any:
    """The cell in its own unit if it has one, and otherwise in the heading's."""
    percent = "%" in words or "percent" in words
    timed = any(language.UNITS.get(word, (0, None))[1] for word in words)
    if timed or {"cold", "hot", "warm"} & set(words):
        return text
    number = float(text) if _PLAIN.fullmatch(text) else None
    if not column.unit or (percent and column.key in (*headings.FRACTIONS, "afr")):
        return text if number is None else number
    if (
        column.key in ("coverage", "diagnostic_coverage")
        and column.scale == 0.01
        and number
        and number <= 1
    ):
        hint = f"Write {100 * number:g}, or {number:g}%."
        raise _doubt(column, cell, "could be a fraction or a percentage", place, hint)
    if percent and "%" in column.heading:
        text = text.replace("%", "")
    return f"({text}) * {column.unit}"

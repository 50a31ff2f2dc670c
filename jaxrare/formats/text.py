"""Files as people save them, and places in them."""

from __future__ import annotations

import bisect
import codecs
import dataclasses
import functools
import math
import os
from pathlib import Path

from jaxrare.errors import InvalidInputError, Place, TooLargeError

LARGEST_FILE = 32 * 2**20

# Latin-1 is cp1252 for the five bytes that cp1252 leaves out.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The text of a file, without a byte-order mark and with "\\n" ending each line.

    Raises:
        InvalidInputError: It is missing, unreadable, or not text.
        TooLargeError: It is larger than `LARGEST_FILE` bytes.
    """
    return Files(encoding).read(path)


@dataclasses.dataclass
class Files:
    """Reads the files of one model, and remembers which they were.

    Attributes:
        encoding: The encoding of each, where the user named one.
        paths: Those read so far.
        assumptions: A sentence for each that was not UTF.
    """

    encoding: str | None = None
    paths: list[str] = dataclasses.field(default_factory=list)
    assumptions: list[str] = dataclasses.field(default_factory=list)

    def read(self, path: str | os.PathLike[str]) -> str:
        """As `read_text`."""
        place = Place(os.fspath(path))
        text, encoding = _decode(_read_bytes(place), self.encoding, place)
        if "\0" in text:
            hint = "Save it as plain text (UTF-8)."
            raise InvalidInputError("this is not a text file, or it is cut short", place, hint)
        if place.source not in self.paths:
            self.paths.append(place.source)
            if not encoding.startswith("utf"):
                mend = "" if self.encoding else " If it is in another encoding, give --encoding."
                name = Path(path).name
                self.assumptions.append(f"{name} is not UTF, and was read as {encoding}.{mend}")
        text = text.removeprefix("\ufeff").removesuffix("\x1a")  # DOS's end-of-file mark
        return text.replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(place: Place) -> bytes:
    try:
        if Path(place.source).is_dir():
            raise InvalidInputError("this is a directory, not a file", place)
        with open(place.source, "rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except FileNotFoundError:
        raise InvalidInputError("there is no such file", place) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InvalidInputError(f"the file cannot be read: {cause}", place) from None
    if len(data) > LARGEST_FILE:
        raise TooLargeError(f"the file is past the limit of {LARGEST_FILE >> 20} MiB", place)
    return data


def _decode(data: bytes, encoding: str | None, place: Place) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    if encoding is not None:
        try:
            return data.decode(encoding), codecs.lookup(encoding).name
        except UnicodeError as error:
            raise InvalidInputError(f"the file is not in {encoding}: {error}", place) from None
        except (LookupError, TypeError, ValueError):
            hint = "Use a name such as utf-8, cp1251 or shift_jis."
            raise InvalidInputError(f"unknown encoding {encoding!r}", hint=hint) from None
    if data.isascii() and b"\0" not in data:  # as most are, and the library takes time to load
        return data.decode(), _ENCODINGS[0]
    from charset_normalizer import from_bytes

    # A model is not prose: the library's own ranking turns a lone "λ" in UTF-8 into "Î»".
    readings = from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    best = max(readings, key=lambda r: (_ascii_share(str(r)), -_ENCODINGS.index(r.encoding)))
    return str(best), best.encoding


def _ascii_share(text: str) -> float:
    return (len(text.encode("ascii", "ignore")) - text.count("\0")) / max(len(text), 1)


class Source:
    """A named text, which turns offsets into places."""

    def __init__(self, name: str, text: str, *, numbered: bool = True) -> None:
        self.name, self.text, self._numbered = name, text, numbered or "\n" in text

    @functools.cached_property
    def _lines(self) -> tuple[list[str], list[int]]:
        lines, starts = self.text.split("\n"), [0]
        for line in lines[:-1]:
            starts.append(starts[-1] + len(line) + 1)
        return lines, starts

    def place(self, offset: int, width: int = 1) -> Place:
        lines, starts = self._lines
        row = bisect.bisect_right(starts, offset) - 1
        line = row + 1 if self._numbered else 0
        return Place(self.name, line, offset - starts[row] + 1, lines[row], width)

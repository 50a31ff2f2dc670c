"""Galileo text as statements, each a list of tokens."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxrare.errors import InvalidInputError, Place, TooLargeError

MAX_CHARACTERS = 8_000_000
MAX_TOKENS = 500_000
MAX_WORD = 1_000

# A word holds anything but white space and the marks, so names may have hyphens and values
# arithmetic. Between brackets it may hold spaces too, as in uniform(1, 2).
_TOKEN = re.compile(
    r"""(?:\s++|//[^\n]*+|/\*.*?\*/)*+
    (?: (?P<mark>[;=~])
      | ["“”„](?P<quoted>[^"“”\n]*+)["“”]
      | (?P<word>(?:<=|\((?:[^;()"/]|/(?![/*]))*+\)|/(?![/*])|[^\s;=~"“”„/]){1,1001}+)
      | (?P<open>.)
      | \Z )""",
    re.VERBOSE | re.DOTALL,
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")


class Token(NamedTuple):
    """A word, a quoted name, or one of the marks = and ~."""

    kind: str
    text: str
    place: Place

    @property
    def keyword(self) -> str:
        """The word in lower case; nothing if it is quoted or a mark."""
        return self.text.lower() if self.kind == "word" else ""


def statements(text: str, source: str) -> Iterator[list[Token]]:
    """The statements of a file, without their semicolons and comments."""
    if len(text) > MAX_CHARACTERS:
        raise TooLargeError(
            f"the file has more than {MAX_CHARACTERS:,} characters, the limit for a fault tree",
            Place(source),
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\x00")
    text = re.sub("[\u200b\ufeff]", "", text)
    number, first, last, line = 1, 0, -1, ""

    def place(start: int, end: int) -> Place:
        nonlocal number, first, last, line
        if start > last:
            number += text.count("\n", first, start)
            first, last = text.rfind("\n", 0, start) + 1, text.find("\n", start)
            last = len(text) if last < 0 else last
            line = text[first:last]
        return Place(source, number, start - first + 1, line, end - start)

    tokens: list[Token] = []
    for count, match in enumerate(_TOKEN.finditer(text)):
        kind = match.lastgroup
        if kind is None:
            break
        token = Token(kind, match[kind], place(*match.span(kind)))
        check_token(token, count)
        if kind != "mark" or token.text != ";":
            tokens.append(token)
        elif tokens:
            yield tokens
            tokens = []
    if tokens:
        raise InvalidInputError(
            "the last statement does not end with ';'",
            tokens[-1].place,
            "Add it, if the file is complete.",
        )


def check_token(token: Token, count: int) -> None:
    """Refuse a token, the file's `count`th, that no fault tree may hold."""
    if count >= MAX_TOKENS:
        raise TooLargeError(f"the file has more than {MAX_TOKENS:,} words", token.place)
    if len(token.text) > MAX_WORD:
        raise TooLargeError(f"a word is longer than {MAX_WORD:,} characters", token.place)
    if token.kind == "open":
        what = "comment" if token.text == "/" else "quotation mark"
        raise InvalidInputError(f"this {what} is never closed", token.place)
    if not token.text:
        raise InvalidInputError("a name is empty", token.place)
    if control := _CONTROL.search(token.text):
        raise InvalidInputError(
            f"unexpected control character {control[0]!r}",
            Place(token.place.source, token.place.line, token.place.column),
            "Save the file as UTF-8 text.",
        )

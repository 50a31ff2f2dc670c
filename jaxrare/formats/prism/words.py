"""PRISM text word by word, for the parts that the grammar of models does not cover."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from jaxrare.errors import InvalidInputError, Place
from jaxrare.formats.prism.syntax import check_length
from jaxrare.formats.text import Source

INFIX = frozenset(["<=>", "=>", "<=", ">=", "!=", *"<>=|&+-*/^?:"])
OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")
DECLARATIONS = ("const", "label", "formula")

_WORD = re.compile(
    r'//[^\n]*|/\*[\s\S]*?(?:\*/|\Z)|("[^"\n]*"|[0-9.]+[eE][-+]?[0-9]+|[0-9.]+|\w+|<=>|[<>!]=|=>|\S)'
)


class Word(NamedTuple):
    text: str
    at: int

    @property
    def end(self) -> int:
        return self.at + len(self.text)


def words_of(source: Source, start: int = 0, end: int | None = None) -> list[Word]:
    """The words in a part of `source`, without the comments."""
    check_length(source)
    found = _WORD.finditer(source.text, start, len(source.text) if end is None else end)
    return [Word(match[1], match.start()) for match in found if match[1]]


def statements(words: Sequence[Word]) -> list[list[Word]]:
    """Split at semicolons, and where a whole property is followed by the start of another."""
    found: list[list[Word]] = [[]]
    depth = 0
    for word, following in zip(words, [*words[1:], Word("", 0)], strict=False):
        found[-1].append(word)
        depth += (word.text in OPENING) - (word.text in CLOSING)
        whole = depth <= 0 and word.text not in (*INFIX, "!", "}")
        goes_on = following.text in (*INFIX, ";", "[", "{") or (
            following.text == "(" and word.text.isidentifier()
        )
        if word.text == ";" or (whole and not goes_on and found[-1][0].text not in DECLARATIONS):
            found.append([])
            depth = 0
    return [statement for statement in found if statement]


class Cursor:
    """A place in a run of words. Past the end, every word is empty."""

    def __init__(self, source: Source, words: Sequence[Word]) -> None:
        self.source, self.next = source, 0
        self.words = [*words, Word("", words[-1].end)]
        self._closing: dict[int, int] = {}
        opened = []
        for number, word in enumerate(words):
            if word.text in OPENING:
                opened.append(number)
            elif word.text in CLOSING and opened:
                self._closing[opened.pop()] = number

    def text(self, number: int) -> str:
        return self.words[number].text if number < len(self.words) else ""

    def peek(self, ahead: int = 0) -> str:
        return self.text(self.next + ahead)

    def past(self, number: int) -> int:
        """The number of the next word, skipping all that a bracket holds."""
        if self.text(number) not in OPENING:
            return number + 1
        return self._closing.get(number, len(self.words) - 2) + 1

    def take(self, *options: str) -> str:
        """The next word if it is one of `options`, and otherwise nothing."""
        word = self.peek() if self.peek() in options else ""
        self.next += bool(word)
        return word

    def expect(self, word: str) -> None:
        if not self.take(word):
            self.fail(f"'{word}'")

    def name(self) -> str:
        if not self.peek().isidentifier():
            self.fail("a name")
        return self.take(self.peek())

    def place_of(self, number: int) -> Place:
        word = self.words[min(number, len(self.words) - 1)]
        return self.source.place(word.at, len(word.text))

    @property
    def place(self) -> Place:
        return self.place_of(self.next)

    def fail(self, expected: str) -> NoReturn:
        found = f"unexpected '{self.peek()[:40]}'" if self.peek() else "the text ends too soon"
        raise InvalidInputError(f"syntax error: {found}", self.place, f"Expected {expected}.")

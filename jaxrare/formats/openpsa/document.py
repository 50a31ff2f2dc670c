"""Open-PSA files as elements that know their lines, with every include in its place."""

from __future__ import annotations

import dataclasses
import difflib
import os
import re
from collections.abc import Iterable
from xml.parsers import expat

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from jaxrare.errors import InvalidInputError, Place, TooLargeError, UnsupportedError, suggest
from jaxrare.formats.text import Files

MAX_ELEMENTS = 1_000_000
MAX_DEPTH = 200
MAX_INCLUDE_DEPTH = 20

_NOTES = ("label", "attributes")  # for people, and for other tools
_OPTIONAL = ("role", "unit", "level", "type", "direction", "event-tree")
_NEEDED = ("name", "value", "min", "max", "model", "state", "functional-event", "file")
_KEYS = {*_NEEDED, *_OPTIONAL, "time-fraction"}


@dataclasses.dataclass(eq=False, slots=True)
class Element:
    """An XML element.

    Attributes:
        lines: Those of its file.
        scope: The names of the fault tree and components that hold it.
    """

    tag: str
    attributes: dict[str, str]
    source: str
    line: int
    column: int
    lines: list[str]
    children: list[Element] = dataclasses.field(default_factory=list)
    scope: tuple[str, ...] = ()

    @property
    def place(self) -> Place:
        text = self.lines[self.line - 1]
        return Place(self.source, self.line, self.column + 1, text, len(self.tag) + 1)

    def __getitem__(self, key: str) -> str:
        if not (value := self.attributes.get(key, "")):
            raise InvalidInputError(f"<{self.tag}> needs the attribute {key}", self.place)
        return value

    def operands(self, least: int, most: int | None = None) -> list[Element]:
        """The children, of which there must be from `least` to `most`."""
        count = len(self.children)
        if count < least or (most is not None and count > most):
            wanted = least if most == least else f"{least} or {'more' if most is None else most}"
            raise InvalidInputError(
                f"<{self.tag}> holds {count} elements, and must hold {wanted}", self.place
            )
        return self.children

    @property
    def only(self) -> Element:
        """The one child."""
        return self.operands(1, 1)[0]

    def whole(self, key: str) -> int:
        if not re.fullmatch(r"\+?[0-9]{1,9}", self[key]):
            raise InvalidInputError(f"{key} must be a whole number, not '{self[key]}'", self.place)
        return int(self[key])

    def truth(self) -> bool:
        if (value := self["value"].lower()) not in ("true", "false", "1", "0"):
            raise InvalidInputError(f"value must be true or false, not '{value}'", self.place)
        return value in ("true", "1")

    def misplaced(self, wanted: str, known: Iterable[str]) -> InvalidInputError:
        return InvalidInputError(
            f"expected {wanted}, not <{self.tag}>", self.place, suggest(self.tag, known)
        )

    def unsupported(self, hint: str = "") -> UnsupportedError:
        return UnsupportedError(f"<{self.tag}> is not supported", self.place, hint)


class Documents:
    """Reads the files of one model. A file that is named twice is read once.

    Attributes:
        files: Those that an <include> named.
    """

    def __init__(self, given: Iterable[tuple[str, str]]) -> None:
        self.files = Files()
        self.count = 0
        unique = {os.path.realpath(source): (text, source) for text, source in given}
        self._seen = set(unique)
        self.elements = [part for file in unique.values() for part in self._contents(*file, 0)]

    def _contents(self, text: str, source: str, depth: int) -> list[Element]:
        root = _parse(text, source, self)
        if root.tag != "opsa-mef" and not depth:
            raise root.misplaced("<opsa-mef>, the root of an Open-PSA file", ["opsa-mef"])
        top = root if root.tag == "opsa-mef" else dataclasses.replace(root, children=[root])
        stack = [top]
        while stack:
            element = stack.pop()
            written, element.children = element.children, []
            stack += (child for child in written if child.children)
            for child in written:
                included = child.tag == "include"
                element.children += self._include(child, depth) if included else [child]
        return top.children

    def _include(self, element: Element, depth: int) -> list[Element]:
        if "xpointer" in element.attributes and element["xpointer"] != "xpointer(/opsa-mef/*)":
            raise UnsupportedError("xpointer is not supported", element.place)
        name = element["href" if "href" in element.attributes else "file"]
        path = os.path.join(os.path.dirname(element.source), name.replace("\\", "/"))
        if not os.path.isfile(path):
            raise InvalidInputError(f"there is no file '{path}' to include", element.place)
        if depth >= MAX_INCLUDE_DEPTH:
            raise TooLargeError(f"includes are nested more than {depth} deep", element.place)
        if (real := os.path.realpath(path)) in self._seen:
            return []
        self._seen.add(real)
        if not (text := self.files.read(path)).lstrip().startswith("<"):
            raise InvalidInputError(f"'{path}' is not XML, so cannot be included", element.place)
        return self._contents(text, path, depth + 1)


class _Builder:
    """Takes the parser's events."""

    def __init__(self, source: str, lines: list[str], documents: Documents) -> None:
        self.parser = DefusedXMLParser(target=self)
        self.position = self.parser.parser
        self._source, self._lines, self._documents = source, lines, documents
        self._open: list[Element] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        line, column = self.position.CurrentLineNumber, self.position.CurrentColumnNumber
        name = tag.rpartition("}")[2]
        attributes = {key: value.strip() for key, value in attributes.items()}
        element = Element(name, attributes, self._source, line, column, self._lines)
        self._documents.count += 1
        if self._documents.count > MAX_ELEMENTS:
            raise TooLargeError(f"the model has more than {MAX_ELEMENTS:,} elements", element.place)
        if len(self._open) > MAX_DEPTH:
            raise TooLargeError(f"elements are nested more than {MAX_DEPTH} deep", element.place)
        for key in attributes.keys() - _KEYS:
            # Tools add attributes of their own, so only one that looks misspelt is refused.
            if difflib.get_close_matches(key.lower(), _OPTIONAL, cutoff=0.75):
                hint = suggest(key.lower(), _OPTIONAL)
                raise InvalidInputError(f"unknown attribute '{key}'", element.place, hint)
        if self._open and name not in _NOTES:
            self._open[-1].children.append(element)
        self._open.append(element)

    def end(self, tag: str) -> None:
        self.root = self._open.pop()


def _parse(text: str, source: str, documents: Documents) -> Element:
    lines = text.split("\n")
    builder = _Builder(source, lines, documents)
    # The text is decoded, so its declaration has done its work, even if blank lines precede it.
    text = re.sub(r"\A\s*<\?xml\s[^>]*>", lambda found: re.sub(".", " ", found[0]), text)
    try:
        builder.parser.feed(text)
        builder.parser.close()
    except ParseError as error:
        line, column = error.position
        place = Place(source, line, column + 1, lines[min(line, len(lines)) - 1])
        cause = expat.ErrorString(error.code)
        raise InvalidInputError(f"this is not well-formed XML: {cause}", place) from None
    except DefusedXmlException:
        raise UnsupportedError(
            "XML entities are not supported",
            Place(source, builder.position.CurrentLineNumber),
            'Join files with <include file="..."/> or --include.',
        ) from None
    return builder.root

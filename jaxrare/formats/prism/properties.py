"""Properties in PRISM's language: one given as text, and files of them."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from jaxrare.errors import InvalidInputError, JaxrareError, Place, TooLargeError, UnsupportedError
from jaxrare.formats import declarations
from jaxrare.formats.constants import supplied_values
from jaxrare.formats.prism import syntax
from jaxrare.formats.prism.csl import FORMS, PropertyParser
from jaxrare.formats.prism.words import DECLARATIONS, Word, statements, words_of
from jaxrare.formats.questions import PropertyTable, Question, scope_of, with_questions
from jaxrare.formats.scope import Definition, Scope
from jaxrare.formats.text import Source
from jaxrare.model.model import Model

_LONGEST_CHAIN = 20  # of properties that name one another


def read_property(model: Model, text: str) -> Question:
    """The property written in `text`."""
    source = Source("the property", text, numbered=False)
    words = words_of(source)
    if words and words[-1].text == ";":
        words.pop()
    if not words:
        raise InvalidInputError("the property is empty", hint=FORMS)
    others = _Questions(model).by_title
    return PropertyParser(model, scope_of(model), source, _split_name(words)[1], others).question()


def _split_name(words: list[Word]) -> tuple[str | None, list[Word]]:
    if len(words) > 2 and words[0].text.startswith('"') and words[1].text == ":":
        return words[0].text[1:-1], words[2:]
    return None, words


class _Questions:
    """A model's properties and further ones, each read when it is first needed."""

    def __init__(self, model: Model) -> None:
        table = model.properties
        self.found = dict(table.questions) if isinstance(table, PropertyTable) else {}
        self.by_title: dict[str, Callable[[], Question]] = {
            f'"{name}"': functools.partial(self._get, name) for name in self.found
        }
        self._parsers: dict[str, PropertyParser] = {}
        self._open: list[str] = []

    def add(self, name: str, parser: PropertyParser, place: Place) -> None:
        if f'"{name}"' in self.by_title:
            raise InvalidInputError(f"the property '{name}' is declared twice", place)
        self.by_title[f'"{name}"'] = functools.partial(self._get, name)
        self._parsers[name] = parser

    def all(self) -> dict[str, Question | JaxrareError]:
        return {title[1:-1]: self._read(title[1:-1]) for title in self.by_title}

    def _get(self, name: str) -> Question:
        question = self._read(name)
        if isinstance(question, JaxrareError):
            raise copy.copy(question)
        return question

    def _read(self, name: str) -> Question | JaxrareError:
        if name in self.found:
            return self.found[name]
        parser = self._parsers[name]
        place = parser.place_of(0)
        if name in self._open:
            return InvalidInputError(f"the property '{name}' is defined in terms of itself", place)
        if len(self._open) > _LONGEST_CHAIN:
            return TooLargeError(f"properties nest deeper than {_LONGEST_CHAIN} levels", place)
        self._open.append(name)
        try:
            self.found[name] = dataclasses.replace(parser.question(), place=place)
        except JaxrareError as error:
            self.found[name] = error.with_traceback(None)
        self._open.pop()
        return self.found[name]


class PropertiesFile:
    """A file of properties, with its own constants, formulas and labels."""

    def __init__(self, text: str, name: str) -> None:
        self._source = source = Source(name, text)
        self._declared: list[Any] = []
        self._properties: list[list[Word]] = []
        self._refused: dict[str, JaxrareError] = {}
        for words in statements(words_of(source)):
            if words[0].text == "label" and any(
                word.text == "[" or word.text[1:-1] in self._refused for word in words[2:]
            ):
                place = source.place(words[0].at, len("label"))
                cause = "a label that holds a property is not supported"
                self._refused[words[1].text[1:-1]] = UnsupportedError(cause, place)
            elif words[0].text in DECLARATIONS:
                self._declared += syntax.parse_declarations(source, words[0].at, words[-1].end)
            elif words := words[: -1 if words[-1].text == ";" else None]:
                self._properties.append(words)
        if not self._properties:
            raise InvalidInputError("the file holds no property", Place(name), FORMS)
        if first := next((s[0] for s in self._properties if s[0].text == "endmodule"), None):
            place = source.place(first.at, len(first.text))
            raise InvalidInputError("the file holds no property, but a model", place, FORMS)
        definitions = [part for part in self._declared if isinstance(part, Definition)]
        self.constants = {d.name.value: d for d in definitions if d.kind}

    def add_to(self, model: Model, constants: Mapping[str, Any]) -> Model:
        """`model` with this file's properties. `constants` are the values for this file's own."""
        return declarations.with_structure_fixed(
            lambda scope: self._build(model, constants, scope), lambda: scope_of(model)
        )

    def _build(self, model: Model, constants: Mapping[str, Any], scope: Scope) -> Model:
        scope.supplied = supplied_values(constants, self.constants)
        for part in self._declared:
            name = part.name.value
            if isinstance(part, Definition):
                if name in scope.values or name in scope.definitions:
                    raise InvalidInputError(f"the name '{name}' is declared twice", part.name.place)
                scope.definitions[name] = part
        declarations.define_labels(
            scope, [p for p in self._declared if isinstance(p, syntax.LabelText)]
        )
        labels, others = dict(scope.labels), _Questions(model)
        scope.refused_labels = self._refused
        for position, statement in enumerate(self._properties, 1):
            title, words = _split_name(statement)
            parser = PropertyParser(model, scope, self._source, words, others.by_title)
            place = self._source.place(statement[0].at, len(statement[0].text))
            others.add(title or str(position), parser, place)
        questions = others.all()
        unused = [item for item in model.unused if item.split("'")[-2:][0] not in scope.used]
        own = declarations.named_values(scope)
        if shaping := scope.fixed & model.parameters.keys():
            raise UnsupportedError(
                f"an integer constant here is computed from the real constant '{min(shaping)}'",
                Place(self._source.name),
                "Declare that integer in the model.",
            )
        merged = {
            field: {**getattr(model, field), **own[field]}
            for field in ("formulas", "parameters", "constants")
        }
        unused = list(dict.fromkeys([*unused, *own["unused"]]))
        model = dataclasses.replace(model, labels=labels, unused=tuple(unused), **merged)  # type: ignore[arg-type]
        vet = model.properties.vet if isinstance(model.properties, PropertyTable) else None
        return with_questions(model, questions, scope, vet)

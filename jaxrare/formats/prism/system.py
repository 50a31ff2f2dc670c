"""Which commands fire together: PRISM's `system` block, and the default without one."""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jaxrare.errors import InvalidInputError, TooLargeError, suggest
from jaxrare.formats.network import MOST_EVENTS, Action, Command
from jaxrare.formats.prism.syntax import SystemText
from jaxrare.formats.prism.words import Cursor, words_of

_DEEPEST = 100
# For each action, the groups of modules that can take it together. "" is no action.
_Ways: TypeAlias = dict[str, list[list[list[Command]]]]
# A module's commands, each with its action.
Labelled: TypeAlias = Sequence[tuple[str, Command]]


def actions_of(modules: Mapping[str, Labelled], blocks: Sequence[SystemText]) -> list[Action]:
    """The ways in which the modules move, in the order of their commands in the file."""
    own = {name: _alone(commands) for name, commands in modules.items()}
    ways = _Composer(own, blocks).system() if blocks else _together(list(own.values()))
    commands = (command for labelled in modules.values() for _, command in labelled)
    position = {id(command): number for number, command in enumerate(commands)}

    def first(party: Sequence[Command]) -> int:
        return position[id(party[0])]

    actions = [Action(name, sorted(way, key=first)) for name, each in ways.items() for way in each]
    return sorted(actions, key=lambda action: first(action.parties[0]))


def _alone(commands: Labelled) -> _Ways:
    ways: _Ways = {}
    for action, command in commands:
        if action and action in ways:
            ways[action][0][0].append(command)
        else:
            ways.setdefault(action, []).append([[command]])
    return ways


def _together(parts: Sequence[_Ways], joint: set[str] | None = None) -> _Ways:
    """Processes side by side, which synchronise on `joint`; by default on all that they share."""
    offers: dict[str, list[list[list[list[Command]]]]] = {}
    for part in parts:
        for action, each in part.items():
            offers.setdefault(action, []).append(each)
    ways: _Ways = {}
    for action, sides in offers.items():
        if not action or (joint is not None and action not in joint):
            ways[action] = [way for side in sides for way in side]
        elif joint is not None and len(sides) < len(parts):
            ways[action] = []  # blocked
        else:
            ways[action] = functools.reduce(_paired, sides, [[]])
    return ways


def _paired(
    left: list[list[list[Command]]], right: list[list[list[Command]]]
) -> list[list[list[Command]]]:
    if len(left) * len(right) > MOST_EVENTS:
        cause = f"the system block expands past the limit of {MOST_EVENTS:,} events"
        raise TooLargeError(cause, right[0][0][0].place)
    return [a + b for a in left for b in right]


@dataclasses.dataclass
class _Composer:
    modules: Mapping[str, _Ways]
    blocks: Sequence[SystemText]
    used: Counter[str] = dataclasses.field(default_factory=Counter)

    def system(self) -> _Ways:
        self.named: dict[str, Cursor] = {}
        for (text,) in self.blocks:
            end = text.at + len(text.value) - len("endsystem")
            words = Cursor(text.source, words_of(text.source, text.at, end))
            words.expect("system")
            titled = words.peek().startswith('"') and words.peek(1) not in ("", "|", "/", "{")
            name = words.take(words.peek()) if titled else ""
            if self.named.setdefault(name, words) is not words:
                raise InvalidInputError("this system block is declared twice", words.place)
        main = "" if "" in self.named else next(iter(self.named))
        ways, at = self.block(self.named.pop(main), 0), self.blocks[0].text
        for name in self.modules:
            if self.used[name] != 1:
                cause = f"the module '{name}' is in the system {self.used[name]} times, not once"
                raise InvalidInputError(cause, at.source.place(at.at, len("system")))
        return ways

    def block(self, words: Cursor, depth: int) -> _Ways:
        ways = self.process(words, depth)
        if words.peek():
            words.fail("'endsystem'")
        return ways

    def process(self, words: Cursor, depth: int) -> _Ways:
        if depth > _DEEPEST:
            raise TooLargeError(f"this nests deeper than {_DEEPEST} levels", words.place)
        parts, bars = [self.operand(words, depth)], 0
        joint: set[str] | None = None
        listed = []
        while words.peek() == "|":
            place, count = words.place, 0
            while count < 3 and words.take("|"):
                count += 1
            if bars and (count != bars or count == 1):
                hint = "PRISM gives these operators no precedence. Add brackets."
                raise InvalidInputError("parallel operators are mixed here", place, hint)
            bars, joint = count, None if count == 2 else set()
            if count == 1:
                words.expect("[")
                listed = self.names(words, "]")
                words.expect("|")
            parts.append(self.operand(words, depth))
        if listed:
            joint = {self.action(words, at, parts[0] | parts[1]) for at, _ in listed}
        return _together(parts, joint)

    def operand(self, words: Cursor, depth: int) -> _Ways:
        place, word = words.place, words.peek()
        if words.take("("):
            ways = self.process(words, depth + 1)
            words.expect(")")
        elif word in self.modules:
            self.used[words.take(word)] += 1
            ways = self.modules[word]
        elif word and word in self.named:
            ways = self.block(self.named.pop(words.take(word)), depth + 1)
        elif word.isidentifier() or word.startswith('"'):
            cause = f"there is no module, or system not yet used, named {word}"
            raise InvalidInputError(cause, place, suggest(word, self.modules))
        else:
            words.fail("a module")
        while sign := words.take("/", "{"):
            if sign == "/":
                words.expect("{")
            pairs = self.names(words, "}", renaming=sign == "{")
            new = {self.action(words, at, ways): name for at, name in pairs}
            old, ways = ways, {}
            for action, each in old.items():
                ways.setdefault(new.get(action, action), []).extend(each)
        return ways

    def names(self, words: Cursor, end: str, *, renaming: bool = False) -> list[tuple[int, str]]:
        """Where each listed action is written, and what it becomes."""
        found: list[tuple[int, str]] = []
        while not found or words.take(","):
            at, new = words.next, ""
            words.name()
            if renaming:
                words.expect("<")
                words.expect("-")
                new = words.name()
            found.append((at, new))
        words.expect(end)
        return found

    def action(self, words: Cursor, at: int, ways: _Ways) -> str:
        name = words.words[at].text
        if name not in ways:
            cause = f"no command in this part of the system has the action '{name}'"
            raise InvalidInputError(cause, words.place_of(at), suggest(name, ways))
        return name

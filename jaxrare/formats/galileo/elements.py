"""One statement of a fault tree as a gate or a basic event."""

from __future__ import annotations

import dataclasses
import re

from jaxrare.errors import InvalidInputError, Place, UnsupportedError, suggest
from jaxrare.formats.galileo.laws import Delay, exponential, read_law
from jaxrare.formats.galileo.syntax import Token
from jaxrare.formats.galileo.values import (
    ANY,
    COUNT,
    FLAG,
    FRACTION,
    NOT_NEGATIVE,
    NUMBER,
    POSITIVE,
    WHOLE,
    Number,
    Values,
)
from jaxrare.model.expr import Expr

_ORDERED = ("", "-incl", "<=", "-excl", "<")
_POLICIES = {
    **dict.fromkeys(["ru", "ru_nd"], "open"),
    **dict.fromkeys(["ru_f", "rbox fcfs", "repairbox_fcfs"], "fcfs"),
    "ru_p": "prio",
    **dict.fromkeys(["rbox prio", "repairbox_priority", "repairbox_single"], "listed"),
    **dict.fromkeys(["rbox rand", "rbox random", "repairbox_random"], "random"),
}
_GATES = {
    **{word: word for word in ("and", "or", "seq", "mutex", "fdep")},
    **{kind + suffix: kind for kind in ("pand", "por") for suffix in _ORDERED},
    **dict.fromkeys(["csp", "wsp", "hsp", "spare"], "spare"),
    **dict.fromkeys(_POLICIES, "crew"),
}
_FOREIGN_GATES = re.compile(
    r"sand|not|xor|nand|nor|fxdep|rdep|phasedor|phase|accepts|[0-9]+rep[0-9.]+"
)
_NUMBERS = {
    "lambda": NOT_NEGATIVE,
    "repair": NOT_NEGATIVE,
    "dorm": NOT_NEGATIVE,
    "res": FRACTION,
    "prob": FRACTION,
    "cov": FRACTION,
    "phases": COUNT,
    "repl": COUNT,
    "interval": WHOLE,
    "prio": WHOLE,
    "transient": FLAG,
    "shape": POSITIVE,
    "rate": POSITIVE,
    "mean": ANY,
    "stddev": POSITIVE,
}
_OLD_LAWS = {"ext_failpdf=": "fail~", "ext_repairpdf=": "repair~", "ext_dormpdf=": "dorm~"}
_LAW_KEYS = ("fail~", "repair~", "dorm~")
_STORM_LAWS = {
    "weibull": {"shape": "shape", "scale": "rate"},
    "lognormal": {"mu": "mean", "sigma": "stddev"},
}


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """A gate or a basic event.

    Attributes:
        kind: basic, and, or, vote, pand, por, spare, seq, mutex, fdep, inspection or crew.
        word: The gate's type as written.
        listed: The children's names as written.
        count: A vote's threshold, or the phases of a basic event or an inspection.
        delay: The life of a basic event, or one phase of it or of an inspection.
        dormant: The life of a basic event while it is dormant, where it has a law of its own.
        chance: That of a PDEP, or a basic event's `prob`.
        numbers: A basic event's numeric attributes.
        written: Where each attribute stands.
    """

    name: str
    place: Place
    kind: str
    word: str = ""
    listed: list[Token] = dataclasses.field(default_factory=list)
    children: list[Node] = dataclasses.field(default_factory=list)
    count: int = 1
    delay: Delay | None = None
    dormant: Delay | None = None
    repair: Delay | None = None
    chance: Number | None = None
    numbers: dict[str, Number] = dataclasses.field(default_factory=dict)
    written: dict[str, Place] = dataclasses.field(default_factory=dict)

    @property
    def exclusive(self) -> bool:
        """Whether children that fail together block this priority gate."""
        return self.word.endswith(("-excl", "<"))

    @property
    def policy(self) -> str:
        return _POLICIES[self.word]

    @property
    def drawn_at_start(self) -> bool:
        """Whether this is a basic event with `prob` and no life."""
        return self.kind == "basic" and bool(self.chance) and "lambda" not in self.numbers

    def whole(self, key: str) -> int:
        return int(self.numbers[key].value) if key in self.numbers else 0

    def unless(self, key: str, neutral: float) -> Expr | None:
        """An attribute, or None if it is absent or has the value that changes nothing."""
        number = self.numbers.get(key)
        return None if number is None or number.equals(neutral) else number.tree


def read_element(tokens: list[Token], values: Values) -> Node:
    """The element that a statement defines, with its children still unresolved."""
    name = tokens[0]
    if name.kind == "mark":
        raise InvalidInputError(f"expected a name before '{name.text}'", name.place)
    if len(tokens) == 1 or tokens[1].kind != "word":
        raise InvalidInputError(
            f"expected a gate or an attribute after '{name.text}'",
            tokens[min(1, len(tokens) - 1)].place,
            suggest(name.keyword, ["toplevel", "param"]),
        )
    if len(tokens) > 2 and tokens[2].kind == "mark" and tokens[1].keyword != "pdep":
        return _basic_event(name, _attributes(name, tokens[1:]), values)
    return _gate(name, tokens[1], tokens[2:], values)


def _gate(name: Token, head: Token, rest: list[Token], values: Values) -> Node:
    word = head.keyword
    if word == "rbox" and rest and rest[0].keyword:
        word, rest = f"rbox {rest[0].keyword}", rest[1:]
    gate = Node(name.text, name.place, _GATES.get(word, ""), word, rest)
    if word == "pdep":
        if len(rest) < 2 or rest[0][:2] != ("mark", "="):
            raise InvalidInputError(f"'{name.text}' needs a chance, as in pdep=0.3", head.place)
        chance = values.need(name, "prob", rest[1], FRACTION)
        gate.kind, gate.listed, gate.chance = "fdep", rest[2:], None if chance.equals(1) else chance
    for token in gate.listed:
        if token.kind == "mark":
            raise InvalidInputError(
                f"unexpected '{token.text}' among the children of '{name.text}'",
                token.place,
                "Is a ';' missing before it?",
            )
    if vote := re.fullmatch(r"vot([0-9]+)|([0-9]+)of([0-9]+)", word):
        gate.kind, gate.count = "vote", int(vote[1] or vote[2])
        if not 1 <= gate.count <= len(rest) or int(vote[3] or len(rest)) != len(rest):
            raise InvalidInputError(
                f"'{name.text}' is {word}, which does not fit its {len(rest)} children", head.place
            )
    elif inspection := re.fullmatch(rf"([0-9]*)insp({NUMBER})", word):
        gate.kind, time = "inspection", head._replace(text=inspection[2])
        if inspection[1].strip("0"):
            phases = head._replace(text=inspection[1])
            gate.count = int(values.need(name, "phases", phases, COUNT).value)
            gate.delay = Delay(values.need(name, "rate", time, POSITIVE).tree)
        else:
            period = values.need(name, "period", time, POSITIVE)
            gate.delay = Delay(law="fixed", arguments={"delay": period.tree})
    elif _FOREIGN_GATES.fullmatch(word):
        raise UnsupportedError(f"the gate '{word}' of '{name.text}' is not supported", head.place)
    elif not gate.kind:
        hint = suggest(word, [*_GATES, *(f"{key}=" for key in _NUMBERS)])
        hint = hint or suggest(name.keyword, ["toplevel", "param"])
        raise InvalidInputError(f"unknown gate '{word}' for '{name.text}'", head.place, hint)
    if len(gate.listed) < (2 if gate.kind == "fdep" else 1):
        lack = "a trigger and a dependent" if gate.kind == "fdep" else "a child"
        raise InvalidInputError(f"'{name.text}' needs {lack}", head.place)
    return gate


def _attributes(name: Token, tokens: list[Token]) -> dict[str, Token]:
    """The value of each attribute. Those of distributions have keys that end with ~."""
    found: dict[str, Token] = {}
    at = 0
    while at < len(tokens):
        head, *rest = tokens[at : at + 3]
        if head.kind != "word" or not rest or rest[0].kind != "mark":
            raise InvalidInputError(
                f"expected an attribute of '{name.text}', such as lambda=0.1, not '{head.text}'",
                head.place,
                "Is a ';' missing before it?",
            )
        key = head.keyword + rest[0].text
        key = _OLD_LAWS.get(key, key).removesuffix("=")
        if key in ("aph", "maintain"):
            raise UnsupportedError(f"'{key}' of '{name.text}' is not supported", head.place)
        if key not in _NUMBERS and key not in _LAW_KEYS:
            hint = suggest(key, [*_NUMBERS, *_LAW_KEYS])
            raise InvalidInputError(f"unknown attribute '{key}' of '{name.text}'", head.place, hint)
        if key in found:
            raise InvalidInputError(f"'{name.text}' has '{key}' twice", head.place)
        at += 3
        following = tokens[at] if at < len(tokens) else None
        if len(rest) < 2 or rest[1].kind == "mark" or (following and following.kind == "mark"):
            raise InvalidInputError(f"'{key}' of '{name.text}' has no value", head.place)
        found[key] = rest[1]
        if following and key in _LAW_KEYS and following.keyword.startswith("("):
            found[key], at = rest[1]._replace(text=rest[1].text + following.text), at + 1
    return found


def _basic_event(name: Token, given: dict[str, Token], values: Values) -> Node:
    event = Node(name.text, name.place, "basic")
    laws = {key: read_law(values, name, key[:-1], given[key]) for key in _LAW_KEYS if key in given}
    for key, allowed in _NUMBERS.items():
        law = "fail~" if key == "lambda" else f"{key}~"
        if key in given and law in given:
            raise InvalidInputError(f"'{name.text}' has both {key}= and {law}", given[key].place)
        wanted = key in given or (values.constants and law not in given)
        if wanted and (number := values.read(name, key, given.get(key), allowed)):
            event.numbers[key] = number
    numbers = event.numbers
    event.written = {key: given.get(key, name).place for key in (*numbers, *laws)}
    lives: list[str] = [key for key in ("lambda", "fail~") if key in event.written]
    event.delay = laws.get("fail~") or exponential(numbers.get("lambda"))
    for law, keys in _STORM_LAWS.items():
        if present := [key for key in keys.values() if key in numbers]:
            if len(present) < 2:
                raise InvalidInputError(
                    f"the {law} life of '{name.text}' needs both {' and '.join(keys.values())}",
                    event.written[present[0]],
                )
            lives.append(present[0])
            event.delay = Delay(law=law, arguments={a: numbers[k].tree for a, k in keys.items()})
    if len(lives) > 1:
        raise InvalidInputError(
            f"'{name.text}' has two lives, {lives[0]} and {lives[1]}", event.written[lives[1]]
        )
    if not lives and "prob" not in numbers:
        raise InvalidInputError(
            f"'{name.text}' does not say how it fails", name.place, "Give lambda=, prob= or fail~."
        )
    for key in ("phases", "res", "prob") if lives else ("phases",):
        if lives != ["lambda"] and event.unless(key, 0 if key == "res" else 1) is not None:
            raise InvalidInputError(f"{key}= of '{name.text}' needs lambda=", event.written[key])
    if event.unless("repl", 1) is not None:
        raise UnsupportedError(
            f"replication of '{name.text}' is not supported",
            event.written["repl"],
            "Write each copy as an event of its own.",
        )
    event.count = event.whole("phases") or 1
    event.repair = laws.get("repair~") or exponential(numbers.get("repair"))
    event.dormant = laws.get("dorm~")
    if "prob" in numbers and not (lives and numbers["prob"].equals(1)):
        event.chance = numbers["prob"]
    if event.whole("transient") and (lives != ["lambda"] or event.count > 1):
        raise UnsupportedError(
            f"transient= of '{name.text}' needs an exponential life", event.written["transient"]
        )
    if "dorm~" in laws and (event.count > 1 or event.chance or "res" in numbers):
        raise UnsupportedError(
            f"dorm~ of '{name.text}' cannot go with phases=, prob= or res=", event.written["dorm~"]
        )
    return event

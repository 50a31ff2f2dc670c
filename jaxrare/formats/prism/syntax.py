"""PRISM text as declarations and expressions.

The grammar reads an expression as a flat run of operands and operators, and `_group` applies
precedence. That keeps the parser's tables, which are built at every start, small.
"""

from __future__ import annotations

import functools
import re
from typing import Any, NamedTuple

import lark

from jaxrare.errors import InvalidInputError, Place, TooLargeError, UnsupportedError
from jaxrare.formats.operators import FUNCTIONS
from jaxrare.formats.scope import Definition, Node
from jaxrare.formats.text import Source
from jaxrare.model import precise

LONGEST_TEXT = 4 * 2**20

_GRAMMAR = r"""
start: _declaration* -> many
     | "'" expr -> first
_declaration: name | constant | formula | label | global_ | module | copy | rewards | init | system
constant: (CONST | CONST TYPE | OLD_TYPE | CONST OLD_TYPE) name value ";"
value: ("=" expr)? -> first
formula: "formula" name "=" expr ";"
label: "label" quoted "=" expr ";"
global_: "global" variable -> first
variable: name ":" ("[" expr ".." expr "]" | TYPE) ("init" expr)? ";"
module: "module" name (variable | command)* "endmodule"
copy: "module" name "=" name "[" name "=" name ("," name "=" name)* "]" "endmodule"
command: (action | markovian) expr "->" (update | branch ("+" branch)*) ";"
action: LSQB name? "]"
markovian: LESS name? MORE
branch: expr ":" update
update: "true" -> many
      | assignment ("&" assignment)* -> many
assignment: "(" PRIMED "=" expr ")"
rewards: REWARDS TITLE? reward* "endrewards"
reward: action? expr ":" expr ";"
init: INIT expr "endinit"
system: SYSTEM

expr: run | run QMARK expr ":" expr
run: _term | run (OPERATOR | LESS | MORE | PLUS | MINUS | EQUAL | AMPERSAND) _term
_term: (MINUS | BANG)* atom
?atom: name | quoted | literal | "(" expr ")" | call
call: name "(" expr ("," expr)* ")"
literal: NUMBER | TRUE | FALSE
name: NAME
quoted: TITLE

CONST: "const"
REWARDS: "rewards"
INIT: "init"
TRUE: "true"
FALSE: "false"
LSQB: "["
QMARK: "?"
LESS: "<"
MORE: ">"
PLUS: "+"
MINUS: "-"
EQUAL: "="
AMPERSAND: "&"
BANG: "!"
OPERATOR.1: /<=>|=>|<=|>=|!=|[|*^]|\/(?![\/*])/
TYPE.1: /(?:int|double|bool)\b/
OLD_TYPE.1: /(?:rate|prob)(?=\s+\w+\s*[=;])/
SYSTEM.1: /system\s(?=[\s"(\w])(?:(?!\bsystem\s)[\s\S])*?\bendsystem\b/
PRIMED.2: /[A-Za-z_][A-Za-z0-9_]*[ \t]*'/
NAME: /[A-Za-z_][A-Za-z0-9_]*/
NUMBER: /(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?/
TITLE: /"[^"\n]*"/
SKIPPED: /\s+|\/\/[^\n]*|\/\*[\s\S]*?\*\//
%ignore SKIPPED
"""

_BINDING = {
    **{"=>": 1, "<=>": 2, "|": 3, "&": 4, "prefix!": 5, "=": 6, "!=": 6},
    **{"<": 7, "<=": 7, ">": 7, ">=": 7, "+": 8, "-": 8, "*": 9, "/": 9, "^": 10, "prefix-": 11},
}
_INTERVAL = re.compile(r"\[[^][;]+,[^][;]+\]\s*:")
_RIGHTWARDS = ("^", "=>")
_TYPES = {"int": "int", "bool": "bool", "double": "real", "rate": "real", "prob": "real"}
_DESCRIBED = {
    "NAME": "a name",
    "PRIMED": "a variable with a prime, as in x'",
    "TITLE": "a name in quotes",
    "TYPE": "a type",
    "$END": "the end",
}


class VariableText(NamedTuple):
    name: Node
    type: str  # "range", or the word written
    bounds: list[Node]
    start: Node | None


class CommandText(NamedTuple):
    action: Node  # its value is "" where there is none
    guard: Node
    branches: list[tuple[Node | None, list[tuple[Node, Node]]]]


class ModuleText(NamedTuple):
    name: Node
    variables: list[VariableText]
    commands: list[CommandText]


class CopyText(NamedTuple):
    name: Node
    original: Node
    pairs: list[tuple[Node, Node]]


class LabelText(NamedTuple):
    name: Node
    body: Node


class RewardsText(NamedTuple):
    name: Node
    items: list[tuple[Node | None, Node, Node]]  # action, guard, value


class InitText(NamedTuple):
    keyword: Node
    condition: Node


class SystemText(NamedTuple):
    text: Node


class _Reducer:
    """Turns each rule into its value as the parser completes it."""

    def __init__(self, source: Source, shift: int) -> None:
        self.source, self.shift = source, shift

    def node(self, op: str, token: Any, value: Any = None, *args: Node) -> Node:
        return Node(op, args, value, self.source, token.start_pos + self.shift, len(token))

    def many(self, parts: list[Any]) -> Any:
        return parts

    def first(self, parts: list[Any]) -> Any:
        return parts[0] if parts else None

    def name(self, parts: list[Any]) -> Node:
        return self.node("name", parts[0], str(parts[0]))

    def quoted(self, parts: list[Any]) -> Node:
        return self.node("label", parts[0], parts[0][1:-1])

    def literal(self, parts: list[Any]) -> Node:
        text = str(parts[0])
        if text in ("true", "false"):
            return self.node("literal", parts[0], text == "true")
        value = precise.written(text)
        node = self.node("literal", parts[0], value)
        if value == float("inf") or (not value and re.match(r"[0.]*[1-9]", text)):
            raise InvalidInputError("this number is outside the range of a double", node.place)
        return node

    def call(self, parts: list[Any]) -> Node:
        if parts[0].value == "func" and len(parts) > 2 and parts[1].op == "name":
            parts = parts[1:]
        name, *args = parts
        op = name.value if name.value in FUNCTIONS else "call"
        return Node(op, args, name.value, self.source, name.at, name.width)

    def run(self, parts: list[Any]) -> list[Any]:
        if not isinstance(parts[0], list):
            return parts
        parts[0].extend(parts[1:])
        return parts[0]

    def expr(self, parts: list[Any]) -> Node:
        head = parts[0][0] if len(parts[0]) == 1 else self._group(parts[0])
        return head if len(parts) == 1 else self.node("?", parts[1], None, head, *parts[2:])

    def _group(self, run: list[Any]) -> Node:
        operands: list[Node] = []
        waiting: list[tuple[str, Any]] = []

        def reduce(tighter_than: int) -> None:
            while waiting and _BINDING[waiting[-1][0]] > tighter_than:
                op, token = waiting.pop()
                args = [operands.pop()]
                if op in ("-", "prefix-", "prefix!"):
                    args, op = [self.node(op[-1], token, None, *args)], "+" if op == "-" else ""
                if op:
                    op = "pow" if op == "^" else op
                    args = [self.node(op, token, None, operands.pop(), *args)]
                operands.extend(args)

        after_operand = False
        for part in run:
            if isinstance(part, Node):
                operands.append(part)
            elif after_operand:
                reduce(_BINDING[part] - (part not in _RIGHTWARDS))
                waiting.append((str(part), part))
            else:
                waiting.append((f"prefix{part}", part))
            after_operand = isinstance(part, Node)
        reduce(0)
        return operands[0]

    def constant(self, parts: list[Any]) -> Definition:
        kind: Any = _TYPES.get(parts[-3], "int")
        return Definition(parts[-2], parts[-1], kind)

    def formula(self, parts: list[Any]) -> Definition:
        return Definition(*parts)

    def label(self, parts: list[Any]) -> LabelText:
        return LabelText(*parts)

    def variable(self, parts: list[Any]) -> VariableText:
        name, *rest = parts
        if isinstance(rest[0], Node):
            return VariableText(name, "range", rest[:2], self.first(rest[2:]))
        return VariableText(name, str(rest[0]), [], self.first(rest[1:]))

    def module(self, parts: list[Any]) -> ModuleText:
        variables = [part for part in parts if isinstance(part, VariableText)]
        return ModuleText(parts[0], variables, [p for p in parts if isinstance(p, CommandText)])

    def copy(self, parts: list[Any]) -> CopyText:
        return CopyText(parts[0], parts[1], list(zip(parts[2::2], parts[3::2], strict=True)))

    def command(self, parts: list[Any]) -> CommandText:
        branches = [(None, parts[2])] if isinstance(parts[2], list) else parts[2:]
        return CommandText(parts[0], parts[1], branches)

    def action(self, parts: list[Any]) -> Node:
        return parts[1] if len(parts) > 1 else self.node("name", parts[0], "")

    def markovian(self, parts: list[Any]) -> Node:
        """Storm's way to write the action of a command that has rates."""
        return self.action(parts[:-1])

    def branch(self, parts: list[Any]) -> tuple[Any, ...]:
        return tuple(parts)

    def assignment(self, parts: list[Any]) -> tuple[Node, Node]:
        return self.node("name", parts[0], parts[0][:-1].rstrip()), parts[1]

    def rewards(self, parts: list[Any]) -> RewardsText:
        items = [part for part in parts if isinstance(part, tuple)]
        titled = len(parts) - len(items) == 2
        return RewardsText(
            self.quoted(parts[1:]) if titled else self.node("label", parts[0]), items
        )

    def reward(self, parts: list[Any]) -> tuple[Any, ...]:
        return (None, *parts)[-3:]

    def init(self, parts: list[Any]) -> InitText:
        return InitText(self.node("name", parts[0]), parts[1])

    def system(self, parts: list[Any]) -> SystemText:
        return SystemText(self.node("name", parts[0], str(parts[0])))


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, parser="lalr", lexer="basic", maybe_placeholders=False)


def _reduce(tree: lark.Tree[Any], reducer: _Reducer) -> Any:
    order, stack = [], [tree]
    while stack:
        order.append(stack.pop())
        stack.extend(child for child in order[-1].children if isinstance(child, lark.Tree))
    for top in reversed(order):
        parts = [c.children.pop() if isinstance(c, lark.Tree) else c for c in top.children]
        top.children = [getattr(reducer, top.data)(parts)]
    return tree.children[0]


def check_length(source: Source) -> None:
    if len(source.text) > LONGEST_TEXT:
        cause = f"this is past the limit of {LONGEST_TEXT >> 20} MiB for PRISM text"
        raise TooLargeError(cause, Place(source.name))


def _parse(source: Source, text: str, shift: int) -> Any:
    check_length(source)
    try:
        tree = _parser().parse(text)
    except lark.UnexpectedCharacters as error:
        at = error.pos_in_stream or 0
        cause = f"unexpected character {text[at]!r}"
        if text[at] == '"' or text.startswith("/*", at):
            cause = f"this {'quotation' if text[at] == chr(34) else 'comment'} is never closed"
        hint = "" if text[at].isascii() else "Outside comments and quotes, PRISM text is ASCII."
        raise InvalidInputError(cause, source.place(at + shift), hint) from None
    except lark.UnexpectedToken as error:
        token, ended = error.token, error.token.type == "$END"
        at = (token.end_pos if ended else token.start_pos) or 0
        cause = "the text ends too soon" if ended else f"unexpected '{token[:40]}'"
        place = source.place(max(0, at + shift), len(token))
        if token.type == "LSQB" and _INTERVAL.match(text, at):
            cause = "an interval for a probability (an uncertain model) is not supported"
            raise UnsupportedError(cause, place, "Give one value, and sweep it.") from None
        raise InvalidInputError(f"syntax error: {cause}", place, _expected(error)) from None
    return _reduce(tree, _Reducer(source, shift))


def _expected(error: Any) -> str:
    names = set(error.interactive_parser.accepts())
    options = []
    if "NUMBER" in names:
        names -= {"NUMBER", "NAME", "TITLE", "TRUE", "FALSE", "LPAR", "MINUS", "BANG"}
        options.append("an expression")
    if "OPERATOR" in names:
        names -= {"OPERATOR", "MORE", "PLUS", "MINUS", "EQUAL", "AMPERSAND", "QMARK", "LPAR"}
        options.append("an operator")
    for name in sorted(names - {"OLD_TYPE", "SYSTEM", "QUOTE", "LESS"}, reverse=True):
        options.append(_DESCRIBED.get(name) or f"'{_parser().get_terminal(name).pattern.value}'")
    return f"Expected {' or '.join(reversed(options))}."


def parse_declarations(source: Source, start: int = 0, end: int | None = None) -> list[Any]:
    """The declarations in a part of `source`. A lone word, such as `ctmc`, is a `Node`."""
    found = _parse(source, source.text[start:end], start)
    if isinstance(found, Node):
        raise InvalidInputError("syntax error: unexpected '''", source.place(start))
    return found


def parse_expression(
    source: Source, start: int = 0, end: int | None = None, read_as: str | None = None
) -> Node:
    """The expression that fills a part of `source`, or in a text that is `read_as` that part."""
    # The leading mark selects the rule, so that one parser serves both.
    return _parse(source, "'" + (read_as or source.text[start:end]), start - 1)

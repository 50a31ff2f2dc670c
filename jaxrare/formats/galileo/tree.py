"""A whole fault tree: its elements joined up, checked, and put in order."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Container, Iterable

from jaxrare.errors import InvalidInputError, Place, TooLargeError, suggest
from jaxrare.formats.galileo.elements import Node, read_element
from jaxrare.formats.galileo.syntax import Token
from jaxrare.formats.galileo.values import Values

MAX_ELEMENTS = 20_000
MAX_DEPTH = 200

Links = Callable[[Node], Iterable[Node]]

# Gates that act on their children, and have no failure of their own.
SILENT = ("fdep", "mutex", "inspection", "crew")


@dataclasses.dataclass
class Tree:
    """The elements that are connected to the top, in the order of the file.

    Attributes:
        rules: How spares, seq and dependencies act: "storm", "dftcalc" or "kepler".
        named: The user chose these rules, so the tool is followed even where it surprises.
        stepwise: Dependents fail by immediate events, strictly in the order of `nodes`.
    """

    top: Node
    nodes: list[Node]
    rules: str = "storm"
    named: bool = False
    stepwise: bool = False
    assumptions: list[str] = dataclasses.field(default_factory=list)
    unused: list[str] = dataclasses.field(default_factory=list)

    def follows(self, tool: str) -> bool:
        """Whether the user asked for this tool's reading."""
        return self.named and self.rules == tool

    def part(self, top: Node, nodes: Iterable[Node]) -> Tree:
        """A copy of some elements that list no others, as a tree that may be changed freely."""
        copies = {node: dataclasses.replace(node) for node in nodes}
        for copy in copies.values():
            copy.children = [copies[child] for child in copy.children]
        return Tree(copies[top], list(copies.values()), self.rules, self.named)

    def of_kind(self, *kinds: str) -> list[Node]:
        return [node for node in self.nodes if node.kind in kinds]

    def assume(self, nodes: Iterable[Node], sentence: str) -> None:
        """Record an assumption about some elements, if there are any. {} stands for their names."""
        if nodes := list(nodes):
            self.assumptions.append(sentence.format(names(nodes)))

    def unread(self, nodes: Iterable[Node], phrase: str) -> None:
        """Record something of these elements that has no effect."""
        if nodes := list(nodes):
            self.unused.append(phrase.format(names(nodes)))


def names(nodes: Iterable[Node]) -> str:
    return listed(node.name for node in nodes)


def listed(words: Iterable[str]) -> str:
    """The first few names, for a message."""
    quoted = [f"'{word}'" for word in dict.fromkeys(words)]
    rest = f" and {len(quoted) - 5:,} more" if len(quoted) > 5 else ""
    return ", ".join(quoted[:5]) + rest


def reach(starts: Iterable[Node], links: Links) -> dict[Node, None]:
    """The nodes that links lead to from `starts`, those included, as an ordered set."""
    found = dict.fromkeys(starts)
    stack = list(found)
    while stack:
        for node in links(stack.pop()):
            if node not in found:
                found[node] = None
                stack.append(node)
    return found


def bottom_up(nodes: Iterable[Node], inputs: Links) -> list[Node]:
    """The nodes, each after its inputs.

    Raises:
        InvalidInputError: A node is among its own inputs.
        TooLargeError: The nesting is too deep.
    """
    depth: dict[Node, int] = {}
    for root in nodes:
        path = {root: iter(inputs(root))} if root not in depth else {}
        while path:
            node = next(reversed(path))
            child = next((c for c in path[node] if c not in depth), None)
            if child is None:
                del path[node]
                depth[node] = 1 + max((depth[c] for c in inputs(node)), default=-1)
                if depth[node] > MAX_DEPTH:
                    raise TooLargeError(
                        f"gates are nested more than {MAX_DEPTH} deep under '{node.name}'",
                        node.place,
                    )
            elif child in path:
                cycle = list(path)[list(path).index(child) :]
                raise InvalidInputError(
                    f"'{child.name}' depends on itself, in a cycle of {names(cycle)}", child.place
                )
            else:
                path[child] = iter(inputs(child))
    return list(depth)


def read_tree(
    statements: Iterable[list[Token]], source: str, values: Values, undefined: Container[str] = ()
) -> Tree:
    """Read the statements, in any order, and join each gate to its children.

    Args:
        undefined: Names that are basic events, unless the file defines them.
    """
    top: Token | None = None
    definitions = []
    for tokens in statements:
        first = tokens[0]
        if first.keyword == "page" and len(tokens) == 3 and tokens[1].keyword.isdecimal():
            continue  # where Galileo's editor draws an element
        if first.keyword not in ("toplevel", "param"):
            definitions.append(tokens)
            if len(definitions) > MAX_ELEMENTS:
                raise TooLargeError(
                    f"the tree has more than {MAX_ELEMENTS:,} elements", first.place
                )
        elif len(tokens) != 2 or tokens[1].kind == "mark":
            raise InvalidInputError(f"expected one name and ';' after {first.text}", first.place)
        elif first.keyword == "param":
            values.declare(tokens[1])
        elif top:
            raise InvalidInputError(f"toplevel was given on line {top.place.line}", first.place)
        else:
            top = tokens[1]
    nodes: dict[str, Node] = {}
    for tokens in definitions:
        if earlier := nodes.get(tokens[0].text):
            raise InvalidInputError(
                f"'{earlier.name}' is already defined on line {earlier.place.line}", tokens[0].place
            )
        nodes[tokens[0].text] = read_element(tokens, values)
    if top is None:
        raise InvalidInputError(
            "the file names no top event", Place(source), 'Begin it with: toplevel "Name";'
        )
    for token in [top, *(token for gate in nodes.values() for token in gate.listed)]:
        if token.text in undefined:
            nodes.setdefault(token.text, Node(token.text, token.place, "basic"))
    root = _find(top, nodes)
    if root.kind in SILENT:
        raise InvalidInputError(
            f"the top '{root.name}' is {root.word}, which never fails", top.place
        )
    for gate in nodes.values():
        _join(gate, nodes)
    values.check_constants()
    bottom_up(nodes.values(), lambda node: [] if node.kind in SILENT else node.children)
    return _connected(root, list(nodes.values()))


def _find(token: Token, nodes: dict[str, Node]) -> Node:
    if token.text in nodes:
        return nodes[token.text]
    missed = token.keyword in ("and", "or", "pand", "csp", "wsp", "hsp", "fdep")
    raise InvalidInputError(
        f"'{token.text}' is not defined",
        token.place,
        "Is a ';' missing before it?" if missed else suggest(token.text, list(nodes)[:2000]),
    )


def _join(gate: Node, nodes: dict[str, Node]) -> None:
    gate.children = [_find(token, nodes) for token in gate.listed]
    seen = set()
    for token, child in zip(gate.listed, gate.children, strict=True):
        if child in seen and gate.kind not in ("and", "or"):
            raise InvalidInputError(f"'{gate.name}' lists '{child.name}' twice", token.place)
        seen.add(child)
        if gate.kind == "crew" and not child.repair:
            raise InvalidInputError(
                f"'{child.name}' is in the repair unit '{gate.name}', and has no repair time",
                token.place,
                "List only basic events with repair= or repair~.",
            )
        if child.kind in SILENT and gate.kind in (*SILENT, "seq"):
            raise InvalidInputError(
                f"'{gate.name}' cannot list '{child.name}', which never fails", token.place
            )


def _connected(top: Node, nodes: list[Node]) -> Tree:
    neighbours = defaultdict(list)
    for gate in nodes:
        for child in gate.children:
            neighbours[gate].append(child)
            neighbours[child].append(gate)
    kept = reach([top], neighbours.__getitem__)
    tree = Tree(top, [node for node in nodes if node in kept])
    tree.unread((node for node in nodes if node not in kept), "{} (not connected to the top)")
    return tree

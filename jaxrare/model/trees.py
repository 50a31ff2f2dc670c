"""Walks over trees with shared parts. None recurses, so depth costs only memory."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any, Protocol, Self, TypeVar


class Tree(Protocol):
    """What a walk, or a printer, needs of an expression."""

    @property
    def op(self) -> str: ...
    @property
    def args(self) -> Sequence[Self]: ...
    @property
    def value(self) -> Any: ...
    @property
    def stateful(self) -> bool: ...


_Node = TypeVar("_Node", bound=Tree)


def walk(roots: Iterable[_Node], done: Container[_Node] = ()) -> Iterator[_Node]:
    """Every distinct node under `roots`, operands first. It does not enter those in `done`."""
    seen: set[_Node] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen and node not in done:
            seen.add(node)
            stack.append((node, True))
            stack.extend([(arg, False) for arg in reversed(node.args) if arg not in seen])

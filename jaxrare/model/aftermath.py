"""A condition just after an event, at a cost that follows what the event changes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from jaxrare.errors import TooLargeError
from jaxrare.model import expr
from jaxrare.model.expr import Expr, walk

MOST_CHANGES = 5_000_000
_WIDE = 64  # a gate with more inputs is not copied for each event


class Aftermath:
    """Writes `down` after an update, in terms of the state before it, where `down` was false."""

    def __init__(self, down: Expr) -> None:
        terms = down.args if down.op == "or" else [down]
        self._terms = {term: position for position, term in enumerate(terms)}
        self._rank: dict[Expr, int] = {}
        self._users: defaultdict[Expr, list[tuple[Expr, int]]] = defaultdict(list)
        self._blocks: dict[tuple[Expr, int, int], Expr] = {}
        for node in walk(terms):
            self._rank[node] = len(self._rank)
            for position, arg in enumerate(node.args):
                self._users[arg].append((node, position))

    def of_each(self, updates: Sequence[Mapping[str, Expr]]) -> list[Expr]:
        """The condition after each of these updates.

        Raises:
            TooLargeError: Together they change too many nodes.
        """
        work = 0
        for each in updates:
            if (work := work + len(self._changed_by(each))) > MOST_CHANGES:
                raise TooLargeError(
                    "the failure frequency needs the condition as it is after each event, and "
                    f"those pass the limit of {MOST_CHANGES:,} operators",
                    hint="Write the condition with gates, such as sums and thresholds.",
                )
        return [self._of(each) for each in updates]

    def _changed_by(self, updates: Mapping[str, Expr]) -> dict[Expr, list[int]]:
        """The nodes that read what is set, each with the positions of the operands that do."""
        changed: dict[Expr, list[int]] = {}
        pending = [expr.var(name) for name in updates]
        for node in pending:
            for user, position in self._users.get(node, ()):
                if user not in changed:
                    pending.append(user)
                changed.setdefault(user, []).append(position)
        return changed

    def _of(self, updates: Mapping[str, Expr]) -> Expr:
        new = {expr.var(name): value for name, value in updates.items()}
        changed = self._changed_by(updates)
        for node in sorted(changed, key=self._rank.__getitem__):
            if len(node.args) > _WIDE and node.op != "call":
                new[node] = self._rebuilt(node, sorted(changed[node]), new)
            else:
                new[node] = expr.with_operands(node, [new.get(arg, arg) for arg in node.args])
        touched = sorted(filter(self._terms.__contains__, changed), key=self._terms.__getitem__)
        return expr.any_of(new[term] for term in touched)

    def _rebuilt(self, gate: Expr, positions: list[int], new: Mapping[Expr, Expr]) -> Expr:
        """A wide gate, from its new inputs and a few shared blocks of the others."""
        inputs = expr.apply(gate.op, *(new[gate.args[position]] for position in positions))
        if inputs is {"and": expr.FALSE, "or": expr.TRUE}.get(gate.op):
            return inputs
        blocks, spans = [], [(0, len(gate.args))]
        for first, end in spans:
            if not any(first <= position < end for position in positions):
                blocks.append(self._block(gate, first, end))
            elif end - first > 1:
                spans += [(first, (first + end) // 2), ((first + end) // 2, end)]
        return _unflattened(gate, [*blocks, inputs])

    def _block(self, gate: Expr, first: int, end: int) -> Expr:
        if end - first == 1:
            return gate.args[first]
        if (gate, first, end) not in self._blocks:
            middle = (first + end) // 2
            halves = [self._block(gate, first, middle), self._block(gate, middle, end)]
            self._blocks[gate, first, end] = _unflattened(gate, halves)
        return self._blocks[gate, first, end]


def _unflattened(gate: Expr, operands: list[Expr]) -> Expr:
    kind = gate.kind if gate.kind != "real" or any(o.kind == "real" for o in operands) else "int"
    return Expr(gate.op, tuple(operands), None, kind) if operands[1:] else operands[0]

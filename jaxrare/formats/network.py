"""Modules that synchronise on actions, as one list of events. PRISM and JANI share this."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from jaxrare.errors import InvalidInputError, Place, TooLargeError
from jaxrare.formats.exclusion import Facts, exclusive_groups
from jaxrare.formats.scope import Scope
from jaxrare.model import expr
from jaxrare.model.chain import increment
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event, Requirement, Variable

MOST_EVENTS = 200_000
MOST_PARTS = 2_000_000  # summed over synchronised events: guards and updates that take part
_EXPANDED = 64  # up to this many combinations stay apart, since plain events are easier to steer
_ROUNDING = 1e-9
_SHORT_DECIMALS = 1e-5  # how far PRISM lets a sum miss 1


class Branch(NamedTuple):
    """One outcome of a command: its rate or probability, and what it sets."""

    weight: Expr
    updates: Mapping[str, Expr]


class Command(NamedTuple):
    owner: str
    guard: Expr
    branches: Sequence[Branch]
    place: Place


class Action(NamedTuple):
    """Commands that fire together: one from each of `parties`."""

    name: str
    parties: Sequence[Sequence[Command]]
    immediate: bool = False


class Network:
    """Collects events.

    Attributes:
        actions: The action behind each event.
        choices: For each event, the first event of the same commands: its other outcomes follow.
        passing: For each event, what it gives to the `transient` names, which are not state.
    """

    def __init__(
        self, scope: Scope, variables: Sequence[Variable], transient: Container[str] = ()
    ) -> None:
        self.events: list[Event] = []
        self.actions: list[Action] = []
        self.choices: list[int] = []
        self.passing: list[dict[str, Expr]] = []
        self.requirements: list[Requirement] = []
        self.assumptions: list[str] = []
        self._scope, self._transient = scope, transient
        self._booleans = {variable.name for variable in variables if variable.is_bool}
        self._ranges = scope.ranges
        self._parts = 0

    def distribution(self, command: Command) -> Command:
        """Check that a command's weights are probabilities that sum to 1."""
        weights = [branch.weight for branch in command.branches]
        total = expr.add(*weights)
        if command.guard is expr.FALSE:
            return command
        for weight in weights:
            if not weight.stateful and not (value := self._scope.value_of(weight)) >= 0:
                cause = f"a probability here is {value:g}; each must lie between 0 and 1"
                raise InvalidInputError(cause, command.place)
        if not total.stateful:
            value = self._scope.value_of(total)
            if not abs(value - 1) <= _SHORT_DECIMALS:
                cause = f"the probabilities here sum to {value:.10g}, not 1"
                raise InvalidInputError(cause, command.place)
            if abs(value - 1) > _ROUNDING:
                self.assumptions.append(
                    f"The probabilities on line {command.place.line} sum to {value:.12g}. "
                    "That is taken for rounding, and each is divided by the sum."
                )
                scaled = [Branch(b.weight / value, b.updates) for b in command.branches]
                return self.distribution(command._replace(branches=scaled))
        # Jumps go in proportion to their weights, so a sum that reads the state needs no scaling.
        room = _SHORT_DECIMALS if total.stateful else _ROUNDING
        valid = expr.all_of([expr.apply("abs", total - 1) <= room, *(w >= 0 for w in weights)])
        self._require(command, valid, "the probabilities here are negative or do not sum to 1")
        return command

    def add(self, action: Action) -> None:
        """Add an event for each way in which the parties can move together."""
        parties = [[c for c in party if c.guard is not expr.FALSE] for party in action.parties]
        if not all(parties):
            return
        place = parties[0][0].place
        if len(parties) > 1:
            self._forbid_negative_pairs(parties)
            if (action.immediate or _combinations(parties) > _EXPANDED) and _write_apart(parties):
                parties = [_merge(party, keep_choices=action.immediate) for party in parties]
            sizes = (
                max(len(b.updates) + 1 for c in party for b in c.branches) for party in parties
            )
            self._parts += _combinations(parties) * sum(sizes)
        if len(self.events) + _combinations(parties) > MOST_EVENTS or self._parts > MOST_PARTS:
            raise TooLargeError(
                f"at this command [{action.name}], the model expands past the limit of "
                f"{MOST_EVENTS:,} events or {MOST_PARTS:,} synchronised updates",
                place,
                "Each combination of outcomes that modules can choose together is an event.",
            )
        for commands in itertools.product(*parties):
            guard = expr.all_of(command.guard for command in commands)
            if len(commands) > 1 and Facts(guard).impossible:
                continue
            for branches in itertools.product(*(command.branches for command in commands)):
                self._add_event(action, commands, guard, branches)
            self.choices += [len(self.choices)] * (len(self.events) - len(self.choices))

    def share_steps(self, actions: Sequence[Action]) -> None:
        """Give the enabled commands and combinations of a DTMC equal shares of each step."""
        guards = [[[c.guard for c in party] for party in action.parties] for action in actions]
        enabled = [expr.all_of(map(expr.any_of, action)) for action in guards]
        lists = [enabled, *(party for action in guards for party in action if len(party) > 1)]
        if all(len(exclusive_groups(conditions)) <= 1 for conditions in lists):
            return
        # Reals, because the product over many modules can pass 32 bits.
        counts = (
            expr.multiply(*(expr.add(*(expr.where(g, 1.0, 0.0) for g in p)) for p in action))
            for action in guards
        )
        choices = expr.apply("max", expr.add(*counts), 1)
        self.events = [dataclasses.replace(e, rate=e.rate / choices) for e in self.events]

    def _require(self, command: Command, holds: Expr, complaint: str) -> None:
        if holds is not expr.TRUE:
            self.requirements.append(Requirement(~command.guard | holds, complaint, command.place))

    def _forbid_negative_pairs(self, parties: list[list[Command]]) -> None:
        """One negative factor shows in the product; two would hide each other."""
        doubtful = [
            [
                (c, b.weight)
                for c in party
                for b in c.branches
                if not self._ranges.never_negative(b.weight)
            ]
            for party in parties
        ]
        if sum(map(bool, doubtful)) > 1:
            together = expr.all_of(expr.any_of(c.guard for c in party) for party in parties)
            for command, weight in itertools.chain(*doubtful):
                self._require(command, ~together | (weight >= 0), "this rate is negative")

    def _add_event(
        self, action: Action, commands: Sequence[Command], guard: Expr, branches: Sequence[Branch]
    ) -> None:
        rate = self._ranges.widen(expr.multiply(*(branch.weight for branch in branches)))
        if rate.op == "const" and rate.value == 0:
            return
        updates: dict[str, Expr] = {}
        for command, branch in zip(commands, branches, strict=True):
            if clash := updates.keys() & branch.updates.keys():
                raise InvalidInputError(
                    f"two modules set '{min(clash)}' at once in the action [{action.name}]",
                    command.place,
                )
            updates.update(branch.updates)
        self.passing.append({n: updates.pop(n) for n in list(updates) if n in self._transient})
        updates = {name: new for name, new in updates.items() if new is not expr.var(name)}
        name = action.name or f"{commands[0].owner}: {self._describe(updates)}"
        moving = (c for c, b in zip(commands, branches, strict=True) if b.updates)
        place = next(moving, commands[0]).place
        self.events.append(Event(name, guard, rate, updates, action.immediate, place=place))
        self.actions.append(action)

    def _describe(self, updates: Mapping[str, Expr]) -> str:
        words = []
        for name, new in itertools.islice(updates.items(), 3):
            if step := increment(name, new):
                words.append(f"{name}{step:+d}")
            elif new.op == "const":
                words.append(f"{name}={new != 0 if name in self._booleans else new}")
            else:
                words.append(f"{name} changes")
        return ", ".join(words + ["..."] * (len(updates) > 3)) or "no change"


def _combinations(parties: Sequence[Sequence[Command]]) -> int:
    return math.prod(sum(len(command.branches) for command in party) for party in parties)


def _write_apart(parties: Sequence[Sequence[Command]]) -> bool:
    """Whether no variable is set by two parties. Merging would make such writes seem to clash."""
    written = [{name for c in party for b in c.branches for name in b.updates} for party in parties]
    return sum(map(len, written)) == len(set().union(*written))


def _merge(party: Sequence[Command], *, keep_choices: bool) -> list[Command]:
    """The same moves in fewer branches."""
    merged = _merge_exclusive(party)
    if keep_choices or _combinations([merged]) == 1:
        return merged
    alike: defaultdict[frozenset[tuple[str, int]], list[tuple[Expr, Branch]]] = defaultdict(list)
    for command in party:
        for branch in command.branches:
            key = frozenset((name, id(new)) for name, new in branch.updates.items())
            alike[key].append((command.guard, branch))
    summed = [
        party[0]._replace(guard=expr.any_of(g for g, _ in moves), branches=[either(moves)])
        for moves in alike.values()
    ]
    return min(merged, _merge_exclusive(summed), key=lambda found: _combinations([found]))


def _merge_exclusive(party: Sequence[Command]) -> list[Command]:
    merged = []
    for group in exclusive_groups([command.guard for command in party]):
        commands = [party[number] for number in group]
        slots: defaultdict[int, list[tuple[Expr, Branch]]] = defaultdict(list)
        for command in commands:
            for slot, branch in enumerate(command.branches):
                slots[slot].append((command.guard, branch))
        guard = expr.any_of(command.guard for command in commands)
        branches = [
            either(moves, exclusive=len(moves) == len(commands)) for moves in slots.values()
        ]
        merged.append(commands[0]._replace(guard=guard, branches=branches))
    return merged


def either(moves: Sequence[tuple[Expr, Branch]], *, exclusive: bool = False) -> Branch:
    """Guarded moves that have equal updates, or exclusive guards, as one.

    Args:
        exclusive: Exactly one of the guards holds wherever the result is used.
    """

    def select(values: list[Expr], *, shared: bool) -> Expr:
        if shared and all(value is values[0] for value in values):
            return values[0]
        return expr.add(*(expr.where(g, v, 0) for (g, _), v in zip(moves, values, strict=True)))

    updates = {}
    for name in dict.fromkeys(name for _, branch in moves for name in branch.updates):
        own = expr.var(name)
        values = [branch.updates.get(name, own) for _, branch in moves]
        steps = [increment(name, value) for value in values]
        if None in steps:
            updates[name] = select(values, shared=True)
        else:
            updates[name] = own + select([expr.const(step or 0) for step in steps], shared=True)
    return Branch(select([branch.weight for _, branch in moves], shared=exclusive), updates)

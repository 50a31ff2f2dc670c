"""The copies of each part, the variables that hold their state, and conditions over them."""

from __future__ import annotations

import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from jaxrare.errors import InvalidInputError, Place, TooLargeError, suggest
from jaxrare.formats.system import connectivity
from jaxrare.formats.system.banks import At, Bank, Slot
from jaxrare.formats.system.document import MAX_VARIABLES, Budget, Key
from jaxrare.formats.system.inventory import Inventory
from jaxrare.formats.system.items import Group, Item, Mode, Network, Part, Tree
from jaxrare.formats.system.language import Node
from jaxrare.formats.system.wiring import Member, Wiring
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Variable

T = TypeVar("T")

_DEEPEST = 150  # conditions within conditions, well inside Python's stack


def at_least(count: int, conditions: Sequence[Expr]) -> Expr:
    """A k-of-n gate, written as OR or AND where it is one."""
    if count == 1:
        return expr.any_of(conditions)
    if count == len(conditions):
        return expr.all_of(conditions)
    return expr.at_least(count, conditions)


class Layout:
    """An inventory with its groups expanded."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory, self.document, self.budget = inventory, inventory.document, Budget()
        self.variables: list[Variable] = []
        self.wiring = Wiring(inventory)
        self._taken = set(inventory.table.parameters)
        if inventory.tree:
            self._taken |= inventory.tree.logic.rest().rows.keys()
        self._families: dict[tuple[str, At], list[Bank]] = {}
        self._known: dict[tuple[str, At], Expr] = {}
        self._open: list[str] = []
        self._depth = 0
        apart = self._told_apart()
        needed = 0
        for part in inventory.parts.values():
            cells = part.units if part.name in apart else 1
            needed += self.copies(part) * cells * len(part.modes)
            self._check_variables(needed, self.document.place(part.key))
        self.banks = {
            (part.name, at): self._bank(part, at, part.name in apart)
            for part in inventory.parts.values()
            for at in self.find(part, ())
        }

    def _told_apart(self) -> set[str]:
        """The parts whose units are not exchangeable."""
        pairs = [
            (part, mode) for part in self.inventory.parts.values() for mode in part.modes.values()
        ]
        pausing = {mode.crew for part, mode in pairs if part.repair_depends_on}

        def differs(mode: Mode) -> bool:
            crew = mode.crew
            if mode.life and mode.life.clock:
                return True
            if crew and crew.policy == "group":
                return False
            # Where a queue skips units, it matters which of several in repair is finished first.
            skips = crew in pausing and crew and crew.policy == "fcfs" and crew.size > 1
            return bool(skips or (mode.repair and mode.repair.clock))

        return {part.name for part, mode in pairs if differs(mode)}

    def _bank(self, part: Part, at: At, apart: bool) -> Bank:
        bank = Bank(part, at, *self.names(part, at), self.document.place(part.key))
        units = range(1, part.units + 1) if apart and part.units > 1 else [0]
        for unit in units:
            cell, size = {}, 1 if unit else part.units
            title = f"unit {unit} of {bank.title}" if unit else bank.title
            for mode in part.modes.values():
                name = "_".join(filter(None, [bank.stem, f"unit{unit}" if unit else "", mode.name]))
                failed = self.declare(name, size, bank.place)
                cell[mode.name] = Slot(bank, mode, failed, size, title)
            bank.cells.append(cell)
        bank.family = self._families.setdefault((part.name, at[: len(part.common)]), [])
        if bank.family:
            bank.uncovered = bank.family[0].uncovered
        elif part.recovery:
            bank.uncovered = self.declare(f"{bank.stem}_uncovered", 1, bank.place)
        bank.family.append(bank)
        return bank

    def _check_variables(self, count: int, place: Place) -> None:
        if count > MAX_VARIABLES:
            raise TooLargeError(f"the system needs more than {MAX_VARIABLES:,} variables", place)

    def declare(
        self, name: str, high: int, place: Place, start: int = 0, *, is_roster: bool = False
    ) -> Expr:
        """A new variable, named so that an expression can mention it."""
        self._check_variables(len(self.variables) + 1, place)
        name = re.sub(r"\W+", "_", name).strip("_")
        name = name if name[:1].isalpha() else f"part_{name}"
        while name in self._taken:
            name += f"_{len(self.variables)}"
        self._taken.add(name)
        self.variables.append(Variable(name, 0, high, start, place=place, is_roster=is_roster))
        return expr.var(name)

    def names(self, item: Item, at: At) -> tuple[str, str]:
        """What people call one copy of an item, and the stem of its variables' names."""
        copies = [(name, number) for name, number in at if self.inventory.groups[name].count > 1]
        title = item.name + "".join(f" in {name} {number}" for name, number in reversed(copies))
        return title, item.name + "".join(f"_{number}" for _, number in copies)

    def copies(self, item: Item) -> int:
        return math.prod(self.inventory.groups[name].count for name in item.scope)

    def find(self, item: Item, at: At) -> list[At]:
        """The copies of an item as seen from `at`: those in the same copy of each common group."""
        own = dict(at)
        choices = [
            [own[name]] if name in own else range(1, self.inventory.groups[name].count + 1)
            for name in item.scope
        ]
        self.budget.spend(math.prod(map(len, choices)), self.document.place(item.key))
        return [tuple(zip(item.scope, each, strict=True)) for each in itertools.product(*choices)]

    def find_one(self, item: Item, at: At) -> At:
        found = self.find(item, at)
        if len(found) > 1:
            raise InvalidInputError(
                f"'{item.name}' has {len(found)} copies as seen from here",
                hint=f"Refer to it from within '{item.scope[-1]}', or refer to that group.",
            )
        return found[0]

    def paced(self, copies: Sequence[T], place: Place) -> Iterator[T]:
        """Like copies in turn. Each one's cost foretells the rest's, so a runaway ends early."""
        for done, copy in enumerate(copies, 1):
            before = self.budget.spent
            yield copy
            if done > 1:  # the first also pays for what they all share
                self.budget.foresee((self.budget.spent - before) * (len(copies) - done), place)

    def down(self, item: Member, at: At) -> Expr:
        """When one copy of a part or network, or a group with all of its copies, is down."""
        if isinstance(item, Tree):
            if "down" not in self.wiring.gates:
                hint = 'Name one above the first table, as in down = "Top".'
                raise self.document.error(item.key, "the tree has no single top gate", hint)
            return self.gates(["down"])[0]
        if isinstance(item, Network):
            return self._once(item, at, item.key, lambda: self._cut(item, [], at))
        if isinstance(item, Group):
            copies = self._copies_down(item, at)
            return at_least(item.count - item.needed + 1, copies)
        bank = self.banks[item.name, at]
        short = bank.failed >= item.units - item.needed + 1
        if not (item.recovery or item.depends_on):
            return short
        return expr.any_of([short, bank.uncovered >= 1, self.cut_off(bank)])

    def gates(self, names: Sequence[str]) -> list[Expr]:
        """When each of some gates of the fault tree is down."""
        assert self.inventory.tree is not None
        with self.inventory.values.at(self.inventory.tree.key):
            return self.inventory.tree.logic.conditions(names, lambda part: self._name(part, ()))

    def _cut(self, network: Network, terminals: list[str], at: At) -> Expr:
        """When the first terminal cannot reach another; without terminals, any node any other."""
        place = self.document.place(network.key)
        self.budget.spend(4 * len(network.links), place)
        links = [
            (link, expr.any_of(self._name(name, at) for name in (link.name, *link.ducts)))
            for link in network.links
        ]
        failing = set(network.elements)
        nodes = {n: self._name(n, at) if n in failing else expr.FALSE for n in network.nodes}
        ways = [links]
        if not terminals and any(link.directed for link in network.links):
            ways.append([(k._replace(tail=k.head, head=k.tail), down) for k, down in links])
        spend, wanted = functools.partial(self.budget.spend, place=place), terminals or list(nodes)
        tree = expr.any_of(connectivity.cut(way, nodes, wanted, spend) for way in ways)
        if tree is expr.TRUE:
            raise InvalidInputError(
                f"'{network.name}' is not connected even with every link up",
                hint="Check the spelling of the nodes, and the direction of the links.",
            )
        return tree

    def cut_off(self, bank: Bank) -> Expr:
        """When something that the part needs in order to operate is down."""
        part = bank.part
        key = (*part.key, "depends_on")
        if not part.depends_on:
            return expr.FALSE
        return self._once(part, bank.at, key, lambda: self.any_down(part.depends_on, bank.at, key))

    def any_down(self, names: Iterable[str], at: At, key: Key) -> Expr:
        with self.inventory.values.at(key):
            return self._sized(expr.any_of(self._name(name, at) for name in names), key)

    def scope_down(self, text: str | None, at: At, key: Key) -> Expr:
        """When one copy of a group, or the system, is down: `text`, or else any member."""
        if text is not None:
            return self.condition(text, at, key)
        members = self.wiring.members(tuple(name for name, _ in at))
        if not members:
            raise self.document.error(key[:-1], "no part is within this group, and it has no down")
        return self._sized(expr.any_of(self.down(member, at) for member in members), key)

    def condition(self, text: str, at: At, key: Key) -> Expr:
        self.budget.spend(len(text) // 2, self.document.place(key))
        with self.inventory.values.at(key):
            return self._sized(self._test(self.wiring.parse(text), at), key)

    def _sized(self, tree: Expr, key: Key) -> Expr:
        self.budget.spend(1 + len(tree.args) // 4, self.document.place(key))
        return tree

    def _copies_down(self, group: Group, at: At) -> list[Expr]:
        key, place = (*group.key, "down"), self.document.place(group.key)
        self.budget.spend(group.count, place)
        found = []
        for number in self.paced(range(1, group.count + 1), place):
            inner = (*at, (group.name, number))
            make = functools.partial(self.scope_down, group.down, inner, key)
            found.append(self._once(group, inner, key, make))
        return found

    def _once(self, item: Item, at: At, key: Key, make: Callable[[], Expr]) -> Expr:
        if (item.name, at) not in self._known:
            if item.name in self._open:
                loop = " -> ".join([*self._open[self._open.index(item.name) :], item.name])
                hint = "To slow failures while something is down, use dormant_when."
                raise self.document.error(key, f"being down depends on itself: {loop}", hint)
            self._open.append(item.name)
            with self.inventory.values.at(key):
                self._known[item.name, at] = self._deeper(make, 2)
            self._open.pop()
        return self._known[item.name, at]

    def _deeper(self, make: Callable[[], Expr], steps: int) -> Expr:
        self._depth += steps
        if self._depth > _DEEPEST:
            raise TooLargeError("conditions and dependencies nest too deep")
        tree = make()
        self._depth -= steps
        return tree

    def _item(self, name: str) -> Member:
        if name not in self.wiring.items:
            hint = suggest(
                name, [*self.wiring.items, *self.wiring.gates, *self.inventory.values.named]
            )
            raise InvalidInputError(f"there is no part or group named '{name}'", hint=hint)
        return self.wiring.items[name]

    def _name(self, name: str, at: At) -> Expr:
        if name in self.wiring.gates and name not in self.wiring.items:
            return self.gates([name])[0]
        item = self._item(name)
        return self.down(item, self.find_one(item, at))

    def _test(self, node: Node, at: At) -> Expr:
        tree = self._deeper(lambda: self._evaluate(node, at), 1)
        if tree.kind != "bool":
            raise InvalidInputError("a number stands where a condition is needed")
        return tree

    def _number(self, node: Node, at: At) -> Expr:
        tree = self._deeper(lambda: self._evaluate(node, at), 1)
        if tree.kind == "bool":
            hint = "A bare name means that it is down. For a count, write failed(name)."
            raise InvalidInputError("a condition stands where a number is needed", hint=hint)
        if tree.op == "const" and not math.isfinite(tree.value):
            raise InvalidInputError("a number is not finite")
        return tree

    def _evaluate(self, node: Node, at: At) -> Expr:
        op, values = node.op, self.inventory.values
        if op == "number" or (op == "name" and node.value in values.named):
            number = node.value if op == "number" else values.fixed(values.look_up(node.value))
            return expr.const(int(number) if number.is_integer() else number)
        if op == "name":
            return self._name(node.value, at)
        if op == "unit":
            raise InvalidInputError(f"a condition has no units, but '{node.value}' is one")
        if op == "call":
            return self._call(node.value, node.args, at)
        if op in ("and", "or", "not"):
            return expr.apply(op, *(self._test(arg, at) for arg in node.args))
        args = [self._number(arg, at) for arg in node.args]
        if op == "compare":
            self._check_threshold(node, at)
            flipped = {"ge": "le", "gt": "lt"}.get(node.value)
            return expr.apply(flipped, *args[::-1]) if flipped else expr.apply(node.value, *args)
        if op == "power":
            return args[0] ** args[1]
        signed = zip(node.value, args, strict=True)
        if op == "sum":
            return expr.add(*(-arg if sign == "-" else arg for sign, arg in signed))
        product = expr.ONE
        for sign, arg in signed:
            product = product * arg if sign == "*" else product / arg
        return product

    def _check_threshold(self, node: Node, at: At) -> None:
        """Refuse a count compared with a number that settles it, as in failed(pair) > 2."""
        count, limit = node.args
        if self.inventory.values.sizing or self.document.overridden:
            return  # one size among many
        if count.op == "call" and count.value in ("failed", "working") and limit.op == "number":
            item = self._item(count.args[0].value)
            assert isinstance(item, Part | Group)
            size = len(self.find(item, at)) * (item.units if isinstance(item, Part) else item.count)
            cases = (0, size, min(size, int(limit.value)))
            if len({getattr(operator, node.value)(case, limit.value) for case in cases}) == 1:
                cause = f"{count.value}({item.name}) runs from 0 to {size:,}"
                raise InvalidInputError(f"{cause}, so comparing it with {limit.value:g} is no test")

    def _call(self, function: str, args: Sequence[Node], at: At) -> Expr:
        if function == "at_least":
            count = self._number(args[0], at)
            if count.op != "const" or count.kind != "int" or not 1 <= count.value < len(args):
                raise InvalidInputError(
                    "at_least(k, ...) needs a whole k, from 1 to the number of conditions",
                    hint="To count units or copies, write failed(name) >= k.",
                )
            return at_least(count.value, [self._test(arg, at) for arg in args[1:]])
        if function == "connected":
            return self._connected(args, at)
        if function not in ("failed", "working", "uncovered"):
            hint = "The functions are at_least, connected, failed, working and uncovered."
            raise InvalidInputError(f"unknown function '{function}'", hint=hint)
        if len(args) != 1 or args[0].op != "name":
            raise InvalidInputError(f"{function}() takes the name of one part or group")
        item = self._item(args[0].value)
        if not isinstance(item, Part | Group):
            raise InvalidInputError(f"'{item.name}' has no units or copies to count")
        found = self.find(item, at)
        if function == "uncovered":
            if not (isinstance(item, Part) and item.recovery):
                raise InvalidInputError(f"'{item.name}' has no recovery_time")
            return expr.any_of(self.banks[item.name, each].uncovered >= 1 for each in found)
        if isinstance(item, Group):
            failed = expr.add(*(down for each in found for down in self._copies_down(item, each)))
        else:
            banks = [self.banks[item.name, each] for each in found]
            failed = expr.add(*(b.failed if function == "failed" else self._idle(b) for b in banks))
        self._sized(failed, item.key)
        size = item.count if isinstance(item, Group) else item.units
        return failed if function == "failed" else size * len(found) - failed

    def _idle(self, bank: Bank) -> Expr:
        """The units that do no work: all of them while the part is cut off or recovers."""
        return expr.where(self.cut_off(bank) | (bank.uncovered >= 1), bank.part.units, bank.failed)

    def _connected(self, args: Sequence[Node], at: At) -> Expr:
        network = self.inventory.networks.get(args[0].value) if args[0].op == "name" else None
        if network is None:
            hint = suggest(str(args[0].value), self.inventory.networks)
            raise InvalidInputError("connected() begins with the name of a network", hint=hint)
        terminals = [f"{n.value:.15g}" if n.op == "number" else str(n.value) for n in args[1:]]
        nodes = set(network.nodes)
        for arg, node in zip(args[1:], terminals, strict=True):
            if arg.op not in ("name", "number"):
                raise InvalidInputError("expected a node; put a name with signs in 'single quotes'")
            if node not in nodes:
                cause = f"'{network.name}' has no node '{node}'"
                raise InvalidInputError(cause, hint=suggest(node, network.nodes))
        if len(terminals) == 1 or len(set(terminals)) < len(terminals):
            raise InvalidInputError("connected() takes two or more different nodes, or none")
        return ~self._cut(network, terminals, self.find_one(network, at))

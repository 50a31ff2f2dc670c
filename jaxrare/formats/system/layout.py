"""When each copy of each item is down, and the other conditions over a system's variables."""

from __future__ import annotations

import collections
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence

from jaxrare.errors import InvalidInputError, TooLargeError, suggest
from jaxrare.formats.system import connectivity
from jaxrare.formats.system.banks import At, Bank
from jaxrare.formats.system.copies import Copies
from jaxrare.formats.system.document import Key
from jaxrare.formats.system.inventory import Inventory
from jaxrare.formats.system.items import (
    Cause,
    Environment,
    Group,
    Item,
    Network,
    Part,
    Phase,
    Tree,
)
from jaxrare.formats.system.language import Node
from jaxrare.formats.system.timetable import Timetable
from jaxrare.formats.system.units import lay_out
from jaxrare.formats.system.wiring import Member, Wiring
from jaxrare.model import expr
from jaxrare.model.expr import Expr

_FUNCTIONS = "at_least, capacity, connected, failed, max, min, working and uncovered"
_DEEPEST = 150  # conditions within conditions, well inside Python's stack


def at_least(count: int, conditions: Sequence[Expr]) -> Expr:
    """A k-of-n gate, written as OR or AND where it is one."""
    if count == 1:
        return expr.any_of(conditions)
    if count == len(conditions):
        return expr.all_of(conditions)
    return expr.at_least(count, conditions)


class Layout(Copies):
    """An inventory with its groups expanded."""

    def __init__(self, inventory: Inventory) -> None:
        super().__init__(inventory)
        self.wiring, self.timetable = Wiring(inventory), Timetable(self)
        self._known: dict[tuple[str, At], Expr] = {}
        self._open: list[str] = []
        self._depth = 0
        self.banks = lay_out(self, self.timetable)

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
        if isinstance(item, Phase):
            return self.timetable.in_phases([item.name])
        if isinstance(item, Environment):
            return self._once(item, at, (*item.key, "when"), lambda: self._present(item, at))
        bank, fatal = self.banks[item.name, at], item.units - item.needed + 1
        if item.code:
            short = (bank.erasures >= item.code.parity + 1) | (bank.unreadable >= 1)
        elif item.is_tested and bank.stalled is expr.ZERO:
            short = at_least(fatal, [absent != 0 for absent in bank.absent])
        else:
            short = expr.add(*bank.absent, bank.stalled) >= fatal
            short |= bank.stalled >= item.count - item.needed + 1
        return expr.any_of([short, bank.stopped, self.cut_off(bank)])

    def _present(self, environment: Environment, at: At) -> Expr:
        present = self.timetable.spell(environment, at)
        if environment.when is None:
            return present
        return present & self.condition(environment.when, at, (*environment.key, "when"))

    def stress(self, item: Part | Cause, at: At) -> Expr:
        """The factor on a part's wear or a cause's rate, from the phase and the environments."""
        inventory, wears = self.inventory, isinstance(item, Part)
        phases = collections.defaultdict(list)
        for name, phase in inventory.phases.items():
            phases[item.stress.get(name, phase.stress if wears else expr.ONE)].append(name)
        during = (expr.where(self.timetable.in_phases(n), f, 0) for f, n in phases.items())
        factors = [expr.add(*during)] if phases.keys() - {expr.ONE} else []
        for name, around in inventory.environments.items():
            inside = wears and item.scope[: len(around.scope)] == around.scope
            factor = item.stress.get(name, around.stress if inside else expr.ONE)
            if factor is not expr.ONE:
                with inventory.values.at((*item.key, "stress", name)):
                    factors.append(expr.where(self._name(name, at), factor, 1))
        self.budget.spend(len(phases) + len(factors), self.document.place(item.key))
        return expr.multiply(*factors)

    def dormant(self, bank: Bank) -> Expr:
        part, dormant = bank.part, self.cut_off(bank)
        if part.dormant_when is None:
            return dormant
        return dormant | self.condition(part.dormant_when, bank.at, (*part.key, "dormant_when"))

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

    def supply(self) -> Expr:
        """What meets the load."""
        key = ("load", "supply")
        with self.inventory.values.at(key):
            return self._number(self.wiring.supply(), ())

    def _sized(self, tree: Expr, key: Key) -> Expr:
        self.budget.spend(1 + len(tree.args) // 4, self.document.place(key))
        return tree

    def _copies_down(self, group: Group, at: At) -> list[Expr]:
        key, place = (*group.key, "down"), self.document.place(group.key)
        self.budget.spend(group.count, place)
        found = []
        for number in self.paced(range(1, group.count + 1), place):
            inner = (*at, (group.name, number))
            make = functools.partial(self._copy_down, group, inner, key)
            found.append(self._once(group, inner, key, make))
        return found

    def _copy_down(self, group: Group, at: At, key: Key) -> Expr:
        down = self.scope_down(group.down, at, key)
        if group.ride_through:
            down &= self.timetable.outlasted(group, at, down)
        if group.maintenance:
            down |= self.timetable.visit(group.maintenance, group, at[:-1], at[-1][1] - 1).during
        return down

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
        if function in ("min", "max"):
            return expr.apply(function, *(self._number(arg, at) for arg in args))
        if function == "capacity" and all(arg.op == "name" for arg in args):
            return expr.add(*(self._capacity(arg.value, at) for arg in args))
        if function not in ("failed", "working", "uncovered", "capacity"):
            hint = f"The functions are {_FUNCTIONS}."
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
        part, idle = bank.part, expr.add(*bank.absent)
        if bank.stalled is not expr.ZERO:
            waiting = expr.apply("max", idle, part.spares) + bank.stalled
            idle = expr.where(bank.stalled >= 1, expr.apply("min", waiting, part.units), idle)
        return expr.where(self.cut_off(bank) | bank.stopped, part.units, idle)

    def _capacity(self, name: str, at: At) -> Expr:
        item = self._item(name)
        if not isinstance(item, Part | Group) or item.capacity is None:
            raise InvalidInputError(f"'{name}' has no capacity")
        found = self.find(item, at)
        if isinstance(item, Group):
            serving = [~down for each in found for down in self._copies_down(item, each)]
        else:
            serving = [item.units - self._idle(self.banks[name, each]) for each in found]
            serving = [expr.apply("min", n, item.count) if item.spares else n for n in serving]
        return item.capacity * self._sized(expr.add(*serving), item.key)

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

"""The copies that groups make of each item, and the variables that are declared for them."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import TypeVar

from jaxrare.errors import InvalidInputError, Place, TooLargeError
from jaxrare.formats.system.banks import At
from jaxrare.formats.system.document import MAX_VARIABLES, Budget
from jaxrare.formats.system.inventory import Inventory
from jaxrare.formats.system.items import Item
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Variable

T = TypeVar("T")


class Copies:
    """Attributes:
    costs: What each repair, test and spell of maintenance costs, per unit of time.
    """

    def __init__(self, inventory: Inventory) -> None:
        self.inventory, self.document, self.budget = inventory, inventory.document, Budget()
        self.variables: list[Variable] = []
        self.costs: list[Expr] = []
        self._taken = set(inventory.table.parameters)
        if inventory.tree:
            self._taken |= inventory.tree.logic.rest().rows.keys()

    def check_variables(self, count: int, place: Place) -> None:
        if count > MAX_VARIABLES:
            raise TooLargeError(f"the system needs more than {MAX_VARIABLES:,} variables", place)

    def declare(
        self, name: str, high: int, place: Place, start: int = 0, *, is_roster: bool = False
    ) -> Expr:
        """A new variable, named so that an expression can mention it."""
        self.check_variables(len(self.variables) + 1, place)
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

    def holds_at_start(self, condition: Expr) -> bool:
        tree = self.inventory.tree
        others = tree.logic.rest().variables if tree else ()
        names = expr.variables_of(condition)
        start = {expr.var(v.name): v.start for v in (*self.variables, *others) if v.name in names}
        return expr.substitute([condition], start)[0] is expr.TRUE

"""All that follows from one event at the same instant, composed into one set of updates.

A cascade runs the gates' rules on expressions in place of numbers. What it leaves in each variable
is that variable's new value as a function of the old state, so the model needs no immediate
events for claims, priority gates or dependencies.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from jaxrare.formats.galileo.dormancy import Dormancy, in_use
from jaxrare.formats.galileo.elements import Node
from jaxrare.formats.galileo.layout import Pool
from jaxrare.formats.galileo.logic import Logic, Present
from jaxrare.formats.galileo.tree import reach
from jaxrare.model import expr
from jaxrare.model.expr import Expr, Like

WIDE = 16  # with more children, all events share one count of a gate's failures


class Wiring:
    """Which gates a change can reach, and the order in which they react.

    Attributes:
        watched: The elements whose failure some rule reads. A static tree has none.
        turn: Each dependency's place among those that are due together.
        seats: Each event's number in its repair unit, from 1.
        stepwise: The dependencies that immediate events carry out, and cascades leave alone.
    """

    def __init__(self, present: Present, dormancy: Dormancy, stepwise: Iterable[Node]) -> None:
        self.present, self.dormancy, self.stepwise = present, dormancy, set(stepwise)
        self._tallies: dict[Node, tuple[Expr, int]] = {}
        layout = present.layout
        crews = layout.tree.of_kind("crew")
        self.seats = {node: k for crew in crews for k, node in enumerate(crew.children, 1)}
        starters = (
            gate
            for gate in layout.tree.of_kind("spare")
            if any(dormancy.module.get(child) in dormancy.latched for child in gate.children)
        )
        self.starters = dict.fromkeys(starters)
        readers = [*layout.tree.of_kind("pand", "por"), *layout.pools, *self.starters]
        if any(node.whole("transient") for node in layout.order):
            readers.append(layout.tree.top)
        self.turn = {dependency: k for k, dependency in enumerate(layout.dependencies)}
        self.watched = reach([*readers, *layout.triggers, *layout.restrictions], layout.inputs)
        self._up = {
            node: [parent for parent in layout.parents[node] if parent in self.watched]
            for node in self.watched
        }
        for gate, pool in layout.pools.items():
            if pool.repairable:  # a spare that one gate gives up may mend any other
                self._up[gate] += pool.gates if gate is pool.gates[0] else pool.gates[:1]
        # A pool settles at once, after all that is below its gates and before all that is above.
        parents = layout.parents.__getitem__
        above = reach((parent for gate in layout.pools for parent in parents(gate)), parents)
        self.rank = {node: (2 * (node in above), k) for k, node in enumerate(layout.order)}
        for k, gate in enumerate(layout.tree.nodes):
            if gate in layout.pools and gate not in above:
                self.rank[gate] = (1, k)

    def tally(self, gate: Node) -> tuple[Expr, int]:
        """How many of a static gate's children have failed in the old state, and how many must."""
        if gate not in self._tallies:
            children = dict.fromkeys(gate.children)
            needed = len(children) if gate.kind == "and" else gate.count
            self._tallies[gate] = expr.add(*map(self.present.failed, children)), needed
        return self._tallies[gate]

    def above(self, nodes: Iterable[Node]) -> list[Node]:
        """The watched elements that a change to `nodes` can reach, in the order they react."""
        found = reach((node for node in nodes if node in self.watched), self._up.__getitem__)
        return sorted(found, key=self.rank.__getitem__)


class Cascade(Logic):
    """The state part of the way through an event.

    Args:
        wiring: The tree.
        coins: The outcome of each PDEP. One that is tossed and not listed comes up heads.

    Attributes:
        coins: The outcomes, with those of the PDEPs tossed since.
    """

    def __init__(self, wiring: Wiring, coins: Mapping[Node, bool] | None = None) -> None:
        super().__init__(wiring.present.layout)
        self.coins = dict(coins or {})
        self._wiring = wiring
        self._values: dict[Expr, Expr] = {}
        self._changed: dict[Node, dict[Node, None]] = {}  # with the children that have changed
        self._failed: dict[Node, Expr] = {}
        self._fired: dict[Node, Expr] = {}
        self._due: dict[Node, None] = {}

    def read(self, node: Node, role: str = "") -> Expr:
        variable = super().read(node, role)
        return self._values.get(variable, variable)

    def write(self, node: Node, role: str, value: Like) -> None:
        self.layout.spend(10, node)
        if value is not self.flag(node, role):
            self._values[self.layout.slots[node, role]] = expr.as_number(expr.const(value))

    def updates(self) -> dict[str, Expr]:
        """The new value of each variable that can change."""
        return {old.value: new for old, new in self._values.items() if new is not old}

    def failed(self, node: Node) -> Expr:
        if node not in self._changed:
            return self._wiring.present.failed(node)
        stack = [node]
        while stack:  # inputs first, since recursion would not reach the deepest tree's leaves
            gate = stack[-1]
            if gate in self._failed:
                stack.pop()
            elif stale := [child for child in self._changed[gate] if child not in self._failed]:
                stack += stale
            else:
                self.layout.spend(10 + len(self._changed[gate]), gate)
                self._failed[gate] = self._refresh(gate)
        return self._failed[node]

    def _refresh(self, node: Node) -> Expr:
        """An element's failure, without reading the unchanged children of a wide gate."""
        layout, present = self.layout, self._wiring.present
        static = node.kind in ("and", "or", "vote")
        if not static or node in layout.masks or node in layout.dependents:
            return self.derive(node)
        changed = {child: self._failed[child] for child in self._changed[node]}
        decisive = expr.const(node.kind == "or")
        if node.kind != "vote" and any(failed is decisive for failed in changed.values()):
            return decisive
        if len(node.children) <= WIDE:
            return self.derive(node)
        count, needed = self._wiring.tally(node)
        gained = expr.add(*(new - present.failed(child) for child, new in changed.items()))
        return count >= needed - gained

    def fail(self, node: Node, when: Expr = expr.TRUE) -> None:
        """Fail a basic event, and let the gates react."""
        waited = self.waiting(node)
        self.change({(node, ""): expr.where(when, node.count, self.read(node))})
        if node in self.layout.crews and node not in self.layout.inspections:
            self.enqueue(node, when & ~waited)

    def strike(self, node: Node, when: Expr = expr.TRUE) -> None:
        """Fail a dependent."""
        if (node, "forced") in self.layout.slots:
            self.change({(node, "forced"): expr.where(when, 1, self.read(node, "forced"))})
        elif self.broken(node) is not expr.TRUE:
            self.fail(node, when)

    def renew(self, events: Iterable[Node]) -> None:
        """Make basic events new. One that only looked failed recovers if it has itself failed."""
        values: dict[tuple[Node, str], Like] = {}
        for event in events:
            values[event, ""] = 0
            if (event, "forced") in self.layout.slots:
                values[event, "forced"] = self.flag(event, "forced") & ~self.broken(event)
        self.change(values)

    def change(self, values: Mapping[tuple[Node, str], Like]) -> None:
        """Set variables of some elements, all at once, and let the gates react."""
        layout, above = self.layout, self._wiring.above(node for node, _ in values)
        for node in above:
            self._changed.setdefault(node, {})
        before = {}
        for node in above:
            layout.spend(3 + len(layout.parents[node]) // 4, node)
            for parent in layout.parents[node]:
                if parent in self._changed:
                    self._changed[parent][node] = None
            if node.exclusive:
                before[node] = [self.failed(child) for child in node.children]
            for dependency in layout.triggers.get(node, ()):
                self._expect(dependency)
        for (node, role), value in values.items():
            self.write(node, role, value)
        for node in above:
            self._failed.pop(node, None)
        settled: set[Pool] = set()
        for gate in above:
            pool = layout.pools.get(gate)
            if gate.kind in ("pand", "por") and len(gate.children) > 1:
                self._keep_order(gate, before.get(gate))
            elif pool and not pool.repairable:
                self._claim(gate)
            elif pool and pool not in settled:
                settled.add(pool)
                for member in pool.gates * pool.passes:
                    self._claim(member)
        for gate in reversed(above):
            if gate in self._wiring.starters:
                self._start(gate)

    def allowed(self) -> Expr:
        """Whether the changes so far respect every seq and mutex."""
        listed = self.layout.restrictions
        touched = dict.fromkeys(gate for node in self._changed for gate in listed.get(node, ()))
        return expr.all_of(map(self.kept, touched))

    def enqueue(self, event: Node, when: Expr) -> None:
        """Hand an event to its repair unit."""
        (crew,) = self.layout.crews[event]
        if crew.policy == "fcfs":
            length = self.read(crew, "queue")
            self.write(event, "queue", expr.where(when, length + 1, self.read(event, "queue")))
            self.write(crew, "queue", length + when)
        elif crew.policy != "random":
            serving, number = self.read(crew, "serving"), self._wiring.seats[event]
            self.write(crew, "serving", expr.where(when & (serving == 0), number, serving))

    def spread(self) -> None:
        """Fail the dependents of the triggers that have failed, then theirs, and so on."""
        rounds = 0
        # In a cycle the conditions never stop changing in form, but each round that changes a
        # state fires a dependency for the first time.
        while self._due and rounds < len(self._fired):
            due, self._due, rounds = self._due, {}, rounds + 1
            for dependency in sorted(due, key=self._wiring.turn.__getitem__):
                self._fire(dependency)

    def _expect(self, dependency: Node) -> None:
        if dependency in self._wiring.stepwise:
            return
        self.layout.spend(3, dependency)
        self._due[dependency] = None
        if dependency in self._fired:
            return
        if (dependency, "fired") in self.layout.slots:
            self._fired[dependency] = self.flag(dependency, "fired")
        elif dependency.chance or any(c in self.layout.repairable for c in dependency.children):
            self._fired[dependency] = self.failed(dependency.children[0])
        else:  # to fail what has failed for good changes nothing
            self._fired[dependency] = expr.FALSE

    def _fire(self, dependency: Node) -> None:
        trigger, *dependents = dependency.children
        now, earlier = self.failed(trigger), self._fired[dependency]
        fires = now & ~earlier
        if now is earlier or fires is expr.FALSE:
            return
        self._fired[dependency] = now | earlier
        if (dependency, "fired") in self.layout.slots:
            self.write(dependency, "fired", now | earlier)
        if not dependency.chance or self.coins.setdefault(dependency, True):
            for dependent in dependents:
                self.strike(dependent, fires)

    def _keep_order(self, gate: Node, before: list[Expr] | None) -> None:
        failed = [self.failed(child) for child in gate.children]
        self.layout.spend(10 * len(failed), gate)
        if gate in self.layout.repairable:
            early = expr.FALSE
            for k in range(1, len(failed)):
                role = f"early{k + 1}"
                ahead = ~failed[k - 1] | (~before[k - 1] if before else expr.FALSE)
                early = failed[k] & (self.flag(gate, role) | ahead | early)
                self.write(gate, role, early)
            return
        first = before or failed
        ahead = expr.any_of(
            failed[k] & ~first[k - 1 if gate.kind == "pand" else 0] for k in range(1, len(failed))
        )
        self.write(gate, "blocked", self.flag(gate, "blocked") | ahead)

    def _claim(self, gate: Node) -> None:
        """Let a gate take its leftmost usable child, and give up any other."""
        for child, turn in zip(gate.children, self.turns(gate), strict=True):
            if self.layout.shared(child):
                self.layout.spend(30, gate)
                owner, number = (
                    self.read(child, "owner"),
                    self.layout.holders[child].index(gate) + 1,
                )
                new = expr.where(turn & (owner == 0), number, owner)
                release = self.failed(child)
                if self.layout.pools[gate].repairable:
                    release |= ~turn & (owner == number)
                self.write(child, "owner", expr.where(release, 0, new))

    def _start(self, gate: Node) -> None:
        """In Storm, start the module that a gate has taken, and so those that it uses."""
        dormancy = self._wiring.dormancy
        home = dormancy.module[gate]
        active = self.flag(home, "started") if home in dormancy.latched else dormancy.active[gate]
        for child, used in in_use(self, gate).items():
            module = dormancy.module[child]
            if module in dormancy.latched:
                old = self.flag(module, "started")
                new = old | (active & used)
                if new is not old:
                    self.write(module, "started", new)
                    for inner in dormancy.latched[module]:
                        self._start(inner)

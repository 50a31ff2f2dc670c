"""The events of a fault tree: failures, repairs, inspections, and the few immediate ones."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

from jaxrare.errors import UnsupportedError
from jaxrare.formats.galileo.cascade import Cascade, Wiring
from jaxrare.formats.galileo.dormancy import Dormancy
from jaxrare.formats.galileo.elements import Node
from jaxrare.formats.galileo.logic import Present
from jaxrare.formats.galileo.tree import reach
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event

_FEW_COINS = 3  # PDEPs that one event may toss, each doubling its branches
_PRONE, _IMMUNE = 1, 2


class Events:
    """Makes the events of a tree, and the variables that only they need."""

    def __init__(self, present: Present, dormancy: Dormancy) -> None:
        self._now, self._active = present, dormancy.active
        self._layout = layout = present.layout
        self._live = [node for node in layout.tree.of_kind("basic") if (node, "") in layout.slots]
        self._restricted = reach(layout.restrictions, self._influences)
        self._stepwise = self._choose_stepwise()
        self._wiring = Wiring(present, dormancy, self._stepwise)
        self._declare()
        self._handovers = {crew: self._handover(crew) for crew in layout.tree.of_kind("crew")}

    def all(self) -> Iterator[Event]:
        for event in self._live:
            yield from self._failures(event)
            if event.repair:
                yield self._repair(event)
        for gate in self._layout.tree.of_kind("inspection"):
            yield from self._inspections(gate)
        yield from self._immediate()

    def _influences(self, node: Node) -> list[Node]:
        pool = self._layout.pools.get(node)
        return self._layout.inputs(node) + (pool.gates if pool else [])

    def _choose_stepwise(self) -> list[Node]:
        """The dependencies that may have to wait, or would make too many branches."""
        layout = self._layout

        def effects(node: Node) -> list[Node]:
            if node.kind == "fdep":
                return node.children[1:]
            pool = layout.pools.get(node)
            return (
                layout.parents[node] + layout.triggers.get(node, []) + (pool.gates if pool else [])
            )

        coins = [node for node in layout.dependencies if node.chance]
        # One clock cannot be split into branches as a rate can.
        many = any(life and life.law for n in self._live for life in (n.delay, n.dormant))
        if not many and len(coins) > _FEW_COINS:
            for event in self._live:
                reached = reach([event], effects)
                layout.spend(len(reached), event)
                if many := sum(n.kind == "fdep" and bool(n.chance) for n in reached) > _FEW_COINS:
                    break
        stepwise = []
        for node in layout.dependencies:
            held = any(
                child in self._restricted or self._lags(child) for child in node.children[1:]
            )
            mended = any(child in layout.repairable for child in node.children[1:])
            if held and mended:
                raise UnsupportedError(
                    f"'{node.name}' has dependents under a seq or mutex, and others with repair",
                    node.place,
                    "Split it in two.",
                )
            if held or (many and node.chance) or (layout.tree.stepwise and not mended):
                stepwise.append(node)
        return stepwise

    def _lags(self, node: Node) -> bool:
        """Whether only the last phase is the event, and the others go on outside the tree."""
        return node.kind == "basic" and node.count > 1 and self._layout.tree.follows("storm")

    def _declare(self) -> None:
        layout, stepwise = self._layout, self._wiring.stepwise
        for event in self._live:
            inspected = event in layout.inspections
            if event.chance and event.delay:
                layout.declare(event, "fate", _IMMUNE)
            if inspected and event.repair:
                layout.declare(event, "reported")
            elif inspected and any(life and life.law for life in (event.delay, event.dormant)):
                layout.declare(event, "life")
        for crew in layout.tree.of_kind("crew"):
            size = len(crew.children)
            for node in [crew, *crew.children] if crew.policy == "fcfs" else [crew]:
                layout.declare(node, "queue" if crew.policy == "fcfs" else "serving", size)
        for node in layout.dependencies:
            once = node.children[0] in layout.repairable
            if node in stepwise and (once or node.chance):
                layout.declare(node, "coin", 2)
            elif once and any(child in layout.repairable for child in node.children[1:]):
                layout.declare(node, "fired")
        # DFTCalc's inspection acts on wear that it was told of, even if that has gone since.
        for gate in layout.tree.of_kind("inspection") if layout.tree.named else ():
            if any(
                node.repair or len(layout.inspections[node]) > 1 or "res" in node.numbers
                for node in gate.children
            ):
                layout.declare(gate, "told")

    def _branches(self, event: Event, node: Node, struck: bool = False) -> Iterator[Event]:
        """`event` as the failure of `node`, once for each way that its PDEPs can fall."""
        todo: list[dict[Node, bool]] = [{}]
        while todo:
            decided = todo.pop()
            cascade = Cascade(self._wiring, decided)
            (cascade.strike if struck else cascade.fail)(node)
            guard = event.guard & cascade.allowed()
            if node.whole("transient"):
                guard &= cascade.failed(self._layout.tree.top)
            cascade.spread()
            coins = list(cascade.coins.items())
            todo += [
                dict([*coins[:k], (coins[k][0], False)]) for k in range(len(decided), len(coins))
            ]
            rate, name = event.rate, event.name
            for gate, heads in coins:
                assert gate.chance
                rate *= gate.chance.tree if heads else 1 - gate.chance.tree
                name += f", {gate.name} {'acts' if heads else 'does not act'}"
            if guard is not expr.FALSE:
                updates = {**event.updates, **cascade.updates()}
                yield dataclasses.replace(event, name=name, guard=guard, rate=rate, updates=updates)

    def _failures(self, node: Node) -> Iterator[Event]:
        active, up = self._active[node], ~self._now.broken(node)
        if "dorm~" in node.written:
            lives = [(node.delay, up & active, ""), (node.dormant, up & ~active, " while dormant")]
            speed = expr.ONE
        else:
            lives = [(node.delay, up, "")]
            dorm = node.numbers.get("dorm")
            slow = dorm.tree if dorm else expr.ZERO
            speed = expr.ONE if active is expr.TRUE else expr.where(active, 1.0, slow)
        for delay, running, note in lives:
            if delay is None or running is expr.FALSE:
                continue
            # A clock starts anew only where it is not kept, so one that an inspection renews
            # while it runs is two clocks that take turns.
            twin = self._now.flag(node, "life")
            for guard in [running & ~twin, running & twin] if delay.law else [running]:
                if guard is not expr.FALSE:
                    name, clock = f"{node.name} fails{note}", delay.clock(guard)
                    rate = delay.rate * speed
                    event = Event(
                        name, guard, rate, {}, failure=True, clock=clock, place=node.place
                    )
                    yield from self._steps(node, event)

    def _steps(self, node: Node, event: Event) -> Iterator[Event]:
        """The events of one life: its phases, its failure, and its harmless ends."""
        phase, last = self._now.read(node), node.count - 1
        free = expr.TRUE
        if node in self._restricted and self._layout.rules != "storm":
            probe = Cascade(self._wiring)
            probe.fail(node)
            free = probe.allowed()

        def step(verb: str, guard: Expr, rate: Expr, updates: dict[str, Expr], harm: bool) -> Event:
            guard, updates = guard & free, {**event.updates, **updates}
            return Event(
                f"{node.name} {verb}", guard, rate, updates, failure=harm, place=node.place
            )

        if node.chance:
            fate, chance = self._now.read(node, "fate"), node.chance.tree
            guard, immune = event.guard & (fate == 0), {fate.value: expr.const(_IMMUNE)}
            yield step("proves immune", guard, event.rate * (1 - chance), immune, False)
            event = dataclasses.replace(
                event,
                guard=event.guard & (fate != _IMMUNE),
                rate=event.rate * expr.where(fate == 0, chance, 1.0),
                updates={fate.value: expr.const(_PRONE)},
            )
        if (res := node.unless("res", 0)) is not None:
            if last or node.chance:
                anew = {phase.value: expr.ZERO}
                yield step("is restored", event.guard, event.rate * res, anew, False)
            event = dataclasses.replace(event, rate=event.rate * (1 - res))
        for gate in self._layout.inspections.get(node, ()):
            if (told := self._layout.slots.get((gate, "told"))) is not None:
                now_told = expr.as_number((told != 0) | (phase + 1 == node.whole("interval")))
                event = dataclasses.replace(event, updates={**event.updates, told.value: now_told})
        if last:
            rate = node.delay.rate if node.delay and self._lags(node) else event.rate
            yield step("wears", event.guard & (phase < last), rate, {phase.value: phase + 1}, True)
            event = dataclasses.replace(event, guard=event.guard & (phase == last))
        yield from self._branches(event, node)

    def _repair(self, node: Node) -> Event:
        assert node.repair
        layout, now = self._layout, self._now
        (crew,) = layout.crews.get(node, [None])
        guard = now.waiting(node)
        updates: dict[str, Expr] = {}
        if crew:
            updates = self._handovers[crew]
            if crew.policy == "fcfs":
                guard &= now.read(node, "queue") == 1
                layout.spend(len(updates), crew)
            else:
                guard &= now.read(crew, "serving") == self._wiring.seats[node]
        cascade = Cascade(self._wiring)
        if node in layout.inspections:
            cascade.write(node, "reported", 0)
        cascade.renew([node])
        return Event(
            f"{node.name} is repaired",
            guard,
            node.repair.rate,
            {**updates, **cascade.updates()},
            failure=False,
            clock=node.repair.clock(guard),
            place=node.place,
        )

    def _inspections(self, gate: Node) -> Iterator[Event]:
        layout, now = self._layout, self._now
        assert gate.delay
        listed = [
            node for node in gate.children if node.kind == "basic" and (node, "") in layout.slots
        ]
        visible = (node for node in listed if 1 <= node.whole("interval") <= node.count)
        worn = expr.any_of(
            now.broken(node) if node.count == 1 else now.read(node) >= node.whole("interval")
            for node in visible
        )
        if worn is expr.FALSE:
            return
        if (gate, "told") in layout.slots:
            worn = now.flag(gate, "told")
        event = functools.partial(Event, rate=gate.delay.rate, failure=False, place=gate.place)
        due, restart = expr.TRUE, {}
        if gate.count > 1:
            phase = layout.declare(gate, "phase", gate.count - 1)
            due, restart = phase == gate.count - 1, {phase.value: expr.ZERO}
            step = {phase.value: phase + 1}
            yield event(f"{gate.name} draws nearer", phase < gate.count - 1, updates=step)
            yield event(f"{gate.name} finds nothing", due & ~worn, updates=restart)
        cascade = Cascade(self._wiring)
        cascade.renew(node for node in listed if not node.repair)
        if (gate, "told") in layout.slots:
            cascade.write(gate, "told", 0)
        for node in sorted(listed, key=lambda node: self._wiring.seats.get(node, 0)):
            if (node, "life") in layout.slots:
                cascade.write(node, "life", ~now.flag(node, "life"))
            if node.repair:
                if node in layout.crews:
                    cascade.enqueue(node, now.flag(node, "") & ~now.waiting(node))
                cascade.write(node, "reported", now.flag(node, ""))
        updates = cascade.updates()
        if clock := gate.delay.clock(expr.TRUE):
            # Where no wear can go unnoticed, a renewal that finds none changes nothing. Written
            # without the test, it leaves the parts independent of each other.
            if (gate, "told") in layout.slots or any(
                node.whole("interval") != 1 or (node, "life") in layout.slots for node in listed
            ):
                updates = {
                    name: expr.where(worn, new, expr.var(name)) for name, new in updates.items()
                }
            yield event(f"{gate.name} inspects", expr.TRUE, updates=updates, clock=clock)
        else:
            yield event(f"{gate.name} finds wear", due & worn, updates={**updates, **restart})

    def _handover(self, crew: Node) -> dict[str, Expr]:
        """How a repair unit moves on when a repair ends."""
        now = self._now
        if crew.policy == "fcfs":
            places = (now.read(node, "queue") for node in [crew, *crew.children])
            return {place.value: expr.apply("max", place - 1, 0) for place in places}
        serving, idle = now.read(crew, "serving"), len(crew.children) + 1
        if crew.policy == "random":
            return {serving.value: expr.ZERO}
        waiting = (
            expr.where(now.waiting(node) & (serving != seat), seat, idle)
            for seat, node in enumerate(crew.children, 1)
        )
        return {serving.value: expr.apply("min", idle, *waiting) % idle}

    def _immediate(self) -> Iterator[Event]:
        """Start states and stepwise dependencies, in the order of the file; then random repairs."""
        owned = [
            *self._draws(),
            *((n, turn) for n in self._stepwise for turn in self._carry_out(n)),
        ]
        if self._layout.tree.stepwise:
            position = {node.name: k for k, node in enumerate(self._layout.tree.nodes)}
            owned.sort(key=lambda pair: position[pair[0].name])
        turns = [turn for _, turn in owned if turn]
        numbered = (expr.where(turn[0].guard, k, len(turns)) for k, turn in enumerate(turns))
        first = expr.apply("min", len(turns), *numbered)
        for number, turn in enumerate(turns):
            for event in turn:
                wait = (
                    first == number
                    if number and (self._stepwise or self._restricted)
                    else expr.TRUE
                )
                yield dataclasses.replace(event, guard=event.guard & wait, immediate=True)
        for crew in self._handovers:
            for seat, node in enumerate(crew.children if crew.policy == "random" else [], 1):
                serving = self._now.read(crew, "serving")
                yield Event(
                    f"{crew.name} turns to {node.name}",
                    (serving == 0) & self._now.waiting(node) & (first == len(turns)),
                    expr.ONE,
                    {serving.value: expr.const(seat)},
                    immediate=True,
                    failure=False,
                    place=crew.place,
                )

    def _draws(self) -> Iterator[tuple[Node, list[Event]]]:
        drawn = [(node, node.chance) for node in self._live if node.drawn_at_start and node.chance]
        if not drawn:
            return
        done = self._layout.declare(self._layout.tree.top, "drawn", len(drawn))
        held = []
        for number, (node, chance) in enumerate(drawn):
            guard, updates = done == number, {done.value: done + 1}
            event = functools.partial(Event, guard=guard, updates=updates, place=node.place)
            failed = event(f"{node.name} starts failed", rate=chance.tree, failure=True)
            sound = event(f"{node.name} starts sound", rate=1 - chance.tree, failure=False)
            if node not in self._restricted:
                yield node, [*self._branches(failed, node), sound]
                continue
            # Under a seq or mutex, the failure waits until it is allowed.
            doomed = self._layout.declare(node, "doomed")
            failed = dataclasses.replace(failed, updates={**updates, doomed.value: expr.ONE})
            yield node, [failed, sound]
            guard = (doomed != 0) & ~self._now.broken(node)
            strikes = event(f"{node.name} fails", guard=guard, rate=expr.ONE, failure=True)
            held.append(
                (node, list(self._branches(dataclasses.replace(strikes, updates={}), node)))
            )
        yield from held

    def _carry_out(self, gate: Node) -> Iterator[list[Event]]:
        """A dependency's turns: one for its coin, and one for each dependent."""
        now = self._now
        armed = now.failed(gate.children[0])
        event = functools.partial(Event, rate=expr.ONE, updates={}, failure=True, place=gate.place)
        if (gate, "coin") in self._layout.slots:
            coin, chance = now.read(gate, "coin"), gate.chance.tree if gate.chance else expr.ONE
            toss = functools.partial(event, guard=armed & (coin == 0))
            yield [
                toss(f"{gate.name} acts", rate=chance, updates={coin.value: expr.ONE}),
                toss(
                    f"{gate.name} does not act",
                    rate=1 - chance,
                    updates={coin.value: expr.const(2)},
                    failure=False,
                ),
            ]
            armed = coin == 1
        for node in gate.children[1:]:
            due = ~now.broken(node) if node.kind == "basic" else ~now.flag(node, "forced")
            if self._lags(node):
                due = now.read(node) == node.count - 1
            strikes = event(f"{gate.name} fails {node.name}", armed & due)
            yield list(self._branches(strikes, node, struck=True))

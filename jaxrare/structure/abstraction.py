"""Shows that a condition is unreachable, by showing it of a model that can do more."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Mapping

from jaxrare.errors import TooLargeError
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.model import Event, Model, Variable
from jaxrare.structure.cones import Cones
from jaxrare.structure.ranges import NEVER, Facts, Ranges, enabled
from jaxrare.structure.state_space import explore
from jaxrare.structure.work import Meter

_WIDEN_AFTER = 3
_MOST_STATES = 20_000
_EVENT_COST = 100_000  # the work of bounding or compiling one event


def alternatives(condition: Expr) -> tuple[Expr, ...]:
    """The terms of a disjunction."""
    return condition.args if condition.op == "or" else (condition,)


class Abstraction:
    """Proofs of unreachability for one model. They hold on paths that keep variables in range.

    Priorities and clocks only forbid jumps, so both are ignored.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.cones = Cones(model)
        self.ranges = Ranges(model)
        self.start = {variable.name: variable.start for variable in model.variables}
        self.enabled = functools.cache(enabled)
        self._first_box = functools.cache(self._box_within)

    def unreachable(
        self, condition: Expr, meter: Meter, start: Mapping[str, int] | None = None
    ) -> bool:
        """Whether it is proved, within the work allowed, that `start` cannot lead to it."""
        try:
            box = self._box(start, meter) if start else self._first_box(meter.limit)
            return all(
                self.ranges.assume(term, box) is None
                or self._excluded(term, start or self.start, box, meter)
                for term in alternatives(condition)
            )
        except TooLargeError:
            return False

    def out_of_range(self, term: Expr, work: float) -> bool:
        """Whether the intervals that the variables stay in rule it out."""
        return self.ranges.assume(term, self._first_box(work)) is None

    def _box_within(self, work: float) -> Facts:
        try:
            return self._box(self.start, Meter(work))
        except TooLargeError:
            return {}

    def _box(self, start: Mapping[str, int], meter: Meter) -> Facts:
        """An interval for each variable that holds every state reachable from `start`."""
        ranges = self.ranges
        box: Facts = {expr.var(name): (value, value) for name, value in start.items()}
        growths: Counter[str] = Counter()
        grown = True
        while grown:
            grown = False
            for event in self.model.events:
                if all(box[expr.var(name)] == ranges.declared[name] for name in event.updates):
                    continue
                meter.spend(_EVENT_COST // 4 * (1 + len(event.updates)))
                if (facts := ranges.assume(self.enabled(event), box)) is None:
                    continue
                for name, update in event.updates.items():
                    low, high = box[expr.var(name)]
                    least, most = ranges.declared[name]
                    after = ranges.of(update, facts)
                    if growths[name] < _WIDEN_AFTER:
                        least, most = max(least, after[0]), min(most, after[1])
                    wider = (
                        min(low, least) if after[0] < low else low,
                        max(high, most) if after[1] > high else high,
                    )
                    if wider != (low, high):
                        box[expr.var(name)], grown = wider, True
                        growths[name] += 1
        return box

    def _excluded(self, term: Expr, start: Mapping[str, int], box: Facts, meter: Meter) -> bool:
        """Follow ever more variables exactly, the others being free, until the term is out."""
        events, writers = self.model.events, self.cones.writers
        tracked = set(expr.variables_of(term))
        growing = True
        while growing:
            touching = [events[k] for k in sorted({k for name in tracked for k in writers[name]})]
            meter.spend(_EVENT_COST * (10 + sum(len(event.updates) for event in touching)))
            sources = expr.variables_of(
                *(new for e in touching for name, new in e.updates.items() if name in tracked)
            )
            if not sources <= tracked:
                tracked |= sources
                continue
            if self._absent(term, tracked, touching, start, box, meter):
                return True
            read = expr.variables_of(*map(self.enabled, touching)) - tracked
            # An invariant ties together variables that change together, so those come first.
            coupled = read & {name for event in touching for name in event.updates}
            tracked |= coupled or read
            growing = bool(read)
        return False

    def _absent(
        self,
        term: Expr,
        tracked: set[str],
        touching: list[Event],
        start: Mapping[str, int],
        box: Facts,
        meter: Meter,
    ) -> bool:
        events = []
        for event in touching:
            updates = {name: new for name, new in event.updates.items() if name in tracked}
            guards = [self._relaxed(self.enabled(event), tracked, box)]
            for name, new in updates.items():
                low, high = self.ranges.declared[name]
                guards += [new >= int(low), new <= int(high)]
            events.append(Event(event.name, expr.all_of(guards), expr.const(1.0), updates))
        variables = tuple(
            Variable(v.name, v.low, v.high, start[v.name])
            for v in self.model.variables
            if v.name in tracked
        )
        chain = Chain(
            Model(variables=variables, events=tuple(events), parameters=self.model.parameters)
        )
        space = explore(chain, stop=term, max_states=_MOST_STATES, meter=meter)
        return not space.stopped.any()

    def _relaxed(self, condition: Expr, tracked: set[str], box: Facts) -> Expr:
        """A condition on the tracked variables that holds wherever `condition` does."""
        # For each node that reads another variable: where it may be true, and may be false.
        free: dict[Expr, tuple[Expr, Expr]] = {}
        for node in expr.walk([condition]):
            if not (
                (node.op == "var" and node.value not in tracked)
                or any(arg in free for arg in node.args)
            ):
                continue
            free[node] = expr.TRUE, expr.TRUE
            if node.op in ("and", "or", "not"):
                may, may_not = zip(
                    *(free.get(arg) or (arg, ~arg) for arg in node.args), strict=True
                )
                free[node] = {
                    "and": (expr.all_of(may), expr.any_of(may_not)),
                    "or": (expr.any_of(may), expr.all_of(may_not)),
                    "not": (may_not[0], may[0]),
                }[node.op]
            elif node.kind == "bool":
                found = self.ranges.of(node, box)
                free[node] = expr.const(found != NEVER), expr.const(found[0] == 0)
        return free[condition][0] if condition in free else condition

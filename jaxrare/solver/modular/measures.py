"""Each measure, from the chances of the modules and the diagram of the condition."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Ask, Query
from jaxrare.model.model import Model
from jaxrare.solver.bounds import Bounds
from jaxrare.solver.diagram import Diagram, compile_diagram
from jaxrare.solver.flow import EPSILON, TINY
from jaxrare.solver.modular import calendars, timers
from jaxrare.solver.modular.kinds import EVERY_ROW, Kind, declined
from jaxrare.solver.modular.quadrature import integral
from jaxrare.solver.modular.split import Module, Split
from jaxrare.solver.modular.transients import Life, Markov, Transient, from_start
from jaxrare.structure.graphs import components
from jaxrare.structure.parts import clusters
from jaxrare.structure.work import Meter

_CELLS = 1 << 23  # of the arrays for one batch of instants
_MOST_STATES = 200_000  # of a module
_LONGEST_LIFE = 1e150


class Group(NamedTuple):
    """Inputs of the diagram that are of one kind, and that it reads alike.

    Attributes:
        classes: 1 where a state is in a class, of shape (states, classes).
        numbers: The distinct rows of `Module.numbers`, each of which is solved once.
        rows: The row of each input.
    """

    kind: Kind
    classes: np.ndarray
    numbers: np.ndarray
    inputs: list[int]
    rows: list[int]


class Found(NamedTuple):
    """Of a group: the chances of its states, the frequencies of its jumps, and their error.

    The arrays are of shape (rows, instants, states or jumps).
    """

    chances: np.ndarray
    jumps: np.ndarray | None
    error: float


def _condition(model: Model, query: Query) -> Expr:
    """What the query counts, or waits for."""
    if model.discrete or query.ask is Ask.GAMMA or query.avoid is not expr.FALSE:
        raise declined("the question is about whole paths")
    if query.frequency and query.down is not None:
        return query.down
    reward = query.reward
    if reward.op == "ite" and reward.args[0] is model.vanishing and reward.args[1] is expr.ZERO:
        reward = reward.args[2]
    if query.ask is Ask.REACH and query.time is not None and not query.earliest:
        return query.target
    if (
        query.ask is Ask.TOTAL
        and reward is expr.ONE
        and (reward is not query.reward or _timed(model))
    ):
        return query.target
    plain = reward.op == "ite" and reward is expr.as_number(reward.args[0])
    if plain and not query.stops_at_target and (reward is not query.reward or _timed(model)):
        return reward.args[0]
    raise declined("the question is not one of being down")


def _timed(model: Model) -> bool:
    return model.vanishing is expr.FALSE


class Modular:
    """A query about independent modules. Making one lists their states, and compiles nothing.

    Args:
        merge: Make one module of every group under a top OR, also of one without repair.

    Raises:
        UnsupportedError: The model or the query is not of this form.
    """

    def __init__(
        self, model: Model, query: Query, max_states: int, meter: Meter, merge: bool = False
    ) -> None:
        self.query, self.meter, self.down = query, meter, _condition(model, query)
        self.split = split = Split(model, self.down, max_states, meter)
        self._require_several(len(split.parts))
        if query.stops_at_target and split.dates:
            self.down = _dated_terms(self.down, split.dates)
        pieces = (
            self._stopped(merge)
            if query.stops_at_target
            else [(p, split.module(p)) for p in split.parts]
        )
        self.parts = [part for part, _ in pieces]
        self.modules = [module for _, module in pieces]
        self._owners = {name: number for number, (part, _) in enumerate(pieces) for name in part}
        self.kinds = list(dict.fromkeys(module.kind for module in self.modules))
        self._shown = {kind: self._states_that_count(kind) for kind in self.kinds}

    def _require_several(self, count: int) -> None:
        model = self.split.model  # immediate events keep unread variables in the whole chain
        if (
            count < 2
            and not model.has_clocks
            and sum(map(len, self.split.parts)) == len(model.rows)
        ):
            raise declined("it is all one module")

    def _stopped(self, merge: bool) -> list[tuple[list[str], Module]]:
        """Modules under which the system, once down, stays down.

        Terms of a top OR that share a part form a group. One in which anything can be undone
        becomes a single module, which stops when the group is down. A calendar that its terms read
        does not hold it together.
        """
        split, terms = self.split, _terms(self.down)
        groups, pieces = _grouped(split.parts, terms), []
        lasting = functools.cache(_never_returns)
        for parts, own in groups:
            if (
                not merge
                and len(parts) > 1
                and all(lasting(split.module(part).kind) for part in parts)
            ):
                pieces += [(part, split.module(part)) for part in parts]
            elif parts:
                self._require_several(len(groups))
                pieces += [self._merged(*each) for each in _grouped(parts, own, split.dates)]
        return pieces

    def _merged(self, parts: list[list[str]], terms: list[Expr]) -> tuple[list[str], Module]:
        """One module for some terms. `down` then reads their dates in its own calendar."""
        names, stop = [name for part in parts for name in part], expr.any_of(terms)
        dates = expr.variables_of(stop) & self.split.dates - set(names)
        module = self.split.module([*names, *dates], stop)
        aliases = {f"<{date} of {names[0]}>": date for date in dates}
        if aliases:
            renamed = {expr.var(date): expr.var(alias) for alias, date in aliases.items()}
            new = dict(zip(terms, expr.substitute(terms, renamed), strict=True))
            self.down = expr.any_of(new.get(term, term) for term in _terms(self.down))
        rows = module.rows | {alias: module.rows[date] for alias, date in aliases.items()}
        return [*names, *aliases], module._replace(rows=rows)

    def _states_that_count(self, kind: Kind) -> np.ndarray:
        if self.query.stops_at_target:
            return np.ones(kind.size, bool)
        if self.query.ask is not Ask.LONG_RUN or kind.ticks:
            return kind.tangible
        return (kind.closed >= 0) & (kind.tangible | self.query.frequency)

    def require_known_laws(self) -> None:
        """Refuse now the clocks that `answer` would refuse after compiling the diagram."""
        for kind, module in {module.kind: module for module in self.modules}.items():
            numbers = np.array([list(map(self.split.value, module.numbers))])
            if kind.ticks and self.query.ask is Ask.TOTAL:
                raise declined("it has a calendar, and the question no horizon")
            timed_frequency = self.query.frequency and self.query.time is not None
            if timed_frequency and (kind.by_law.any() or not kind.tangible.all()):
                raise declined("it counts failures over a time, with clocks or immediate events")
            if kind.ticks and self.query.ask is Ask.LONG_RUN:
                if kind.by_law.any() or (self.query.frequency and not kind.tangible.all()):
                    raise declined(
                        "a module has other clocks or immediate events beside its calendar"
                    )
            elif kind.by_law.any() and self.query.ask is Ask.LONG_RUN:
                timers.require_long_run(kind, numbers)
            elif kind.by_law.any():
                Life(kind, numbers, self.query.time or math.inf, self.meter)

    @functools.cached_property
    def diagram(self) -> Diagram:
        def table(number: int, tree: Expr) -> np.ndarray:
            module = self.modules[number]
            return self.split.table(module, tree)[self._shown[module.kind]]

        self.require_known_laws()
        return compile_diagram(
            self.down, self._owners, table, self.split.model.parameters, self.meter
        )

    @functools.cached_property
    def groups(self) -> list[Group]:
        inputs, like, groups = self.diagram.inputs, defaultdict(list), []
        for number, (module, classes, _) in enumerate(inputs):
            like[self.modules[module].kind, id(classes)].append(number)
        for (kind, _), members in like.items():
            first = inputs[members[0]]
            classes = np.zeros((kind.size, len(first.worsens)))
            classes[self._shown[kind], first.classes] = 1.0
            rows: dict[tuple[float, ...], int] = {}
            each = (self.modules[inputs[member].module].numbers for member in members)
            places = [rows.setdefault(tuple(map(self.split.value, n)), len(rows)) for n in each]
            groups.append(Group(kind, classes, np.array(list(rows)), members, places))
        return groups

    def by_input(self, arrays: Iterable[np.ndarray]) -> list[np.ndarray]:
        """From an array for each group, by row, to one for each input."""
        found = [np.empty(0)] * len(self.diagram.inputs)
        for group, array in zip(self.groups, arrays, strict=True):
            for number, row in zip(group.inputs, group.rows, strict=True):
                found[number] = array[row]
        return found

    def chances(self, found: Sequence[Found]) -> list[np.ndarray]:
        """The chances of classes, as the diagram takes them."""
        pairs = zip(self.groups, found, strict=True)
        return self.by_input((f.chances @ g.classes).transpose(0, 2, 1) for g, f in pairs)

    def _flows(self, jumps: Iterable[np.ndarray | None]) -> list[np.ndarray]:
        flows = []
        for group, rates in zip(self.groups, jumps, strict=True):
            assert rates is not None
            before, after, count = *_class_jumps(group), group.classes.shape[1]
            flow = np.zeros((len(rates), count, count, rates.shape[1]))
            np.add.at(flow, (EVERY_ROW, before, after), rates.transpose(0, 2, 1))
            flows.append(flow * (1 - np.eye(count))[:, :, None])
        return self.by_input(flows)

    def error(self, found: Sequence[Found]) -> float:
        """The relative error of a product of one chance from each input."""
        pairs = zip(self.groups, found, strict=True)
        return sum(len(g.inputs) * (f.error + len(g.classes) * EPSILON) for g, f in pairs)

    def _value(self, found: Sequence[Found], columns: int, truth: bool) -> tuple[np.ndarray, float]:
        """The chance that `down` has a truth value, or its frequency; and the relative error."""
        diagram, chances = self.diagram, self.chances(found)
        self.meter.spend(20 * diagram.literals * columns)
        error = self.error(found)
        if self.query.frequency:
            flows = self._flows(f.jumps for f in found)
            rates, more = diagram.crossings(chances, flows, columns, self.meter)
            return rates[1], float(np.expm1(error + more))
        values = diagram.values(chances, columns)[diagram.root ^ (not truth)]
        return values, float(np.expm1(error + diagram.rounding))

    def steady(self, group: Group) -> Found:
        """A group at the query's instant, or in the long run."""
        if self.query.time is None:
            chances, jumps, error = timers.long_run(group.kind, group.numbers, self.meter)
            return Found(chances[:, None], jumps[:, None], error)
        chances, error = self._transient(group, self.query.time).at(
            np.array([self.query.time]), np.zeros(1)
        )
        return Found(chances, None, error)

    def _transient(self, group: Group, horizon: float) -> Transient:
        return from_start(group.kind, group.numbers, group.classes, horizon, self.meter)

    @property
    def is_mean_over_time(self) -> bool:
        periodic = self.query.ask is Ask.LONG_RUN and any(kind.ticks for kind in self.kinds)
        return periodic or self.query.ask in (Ask.CUMULATIVE, Ask.TOTAL)

    def answer(self, truth: bool = True) -> Bounds:
        """The query's quantity; or with `truth` false, that of being up in place of down."""
        query = self.query
        if not self.diagram.inputs and query.ask is not Ask.TOTAL:
            holds = self.diagram.root == truth and not query.frequency
            return Bounds.exactly(
                holds * (query.time or 0.0 if query.ask is Ask.CUMULATIVE else 1.0)
            )
        if query.ask is Ask.TOTAL:
            return self._lifetime()
        if not self.is_mean_over_time:
            values, error = self._value(list(map(self.steady, self.groups)), 1, truth)
            return Bounds.exactly(values[0]).widened(error, TINY)
        if query.time is None:
            return self._periodic(truth)
        transients = [self._transient(group, query.time) for group in self.groups]
        return self._integral(transients, 0.0, query.time, truth)

    def _worsens(self, group: Group) -> np.ndarray:
        return self.diagram.inputs[group.inputs[0]].worsens

    def can_mend(self) -> bool:
        """Whether the system can come up again, as it may under negation even without repair."""
        if all(self._worsens(group)[_class_jumps(group)].all() for group in self.groups):
            return False
        ones = self.by_input(np.ones((len(g.numbers), g.classes.shape[1], 1)) for g in self.groups)
        flows = self._flows(np.ones((len(g.numbers), 1, len(g.kind.rate))) for g in self.groups)
        return bool(self.diagram.crossings(ones, flows, 1, self.meter)[0][0].any())

    def _lifetime(self) -> Bounds:
        """The integral of survival, until that underflows."""
        if self.diagram.root == 1:
            return Bounds.exactly(0.0)
        ends = (
            np.tile((g.kind.closed >= 0) @ g.classes > 0, (len(g.numbers), 1)) for g in self.groups
        )
        if self.diagram.values(self.by_input(end[..., None] for end in ends))[
            self.diagram.root ^ 1
        ].any():
            return Bounds.exactly(math.inf)
        transients = [self._transient(group, math.inf) for group in self.groups]
        survival = self._function(transients, False)
        horizon = 1 / (sum(one.speed for one in transients) or 1.0)
        while survival(np.zeros(2), np.full(2, horizon))[0][0] > TINY:
            if (horizon := 64 * horizon) > _LONGEST_LIFE:
                raise declined("it lasts beyond the range of floating point")
        return self._integral(transients, 0.0, horizon, False)

    def _periodic(self, truth: bool) -> Bounds:
        """The mean over the common period of the calendars."""
        cycles = [calendars.cycle(kind, self.meter)[2:] for kind in self.kinds if kind.ticks]
        period = calendars.common_period([end - start for start, end in cycles])
        start = max(start for start, _ in cycles)
        end = float(start + period)
        transients = [
            Markov(g.kind, g.numbers, end, self.meter, settled=True)
            if g.kind.ticks
            else self.steady(g)
            for g in self.groups
        ]
        found = self._integral(transients, float(start), end, truth)
        return Bounds(*(part / float(period) for part in found)).widened(4 * EPSILON * end / period)

    def _at(
        self, group: Group, one: Transient | Found, anchors: np.ndarray, offsets: np.ndarray
    ) -> Found:
        if isinstance(one, Found):
            assert one.jumps is not None
            chances, jumps = (a.repeat(len(anchors), axis=1) for a in (one.chances, one.jumps))
            return Found(chances, jumps, one.error)
        (chances, error), kind = one.at(anchors, offsets), group.kind
        if not self.query.frequency:
            return Found(chances, None, error)
        rates = kind.rates(group.numbers) * ~kind.by_calendar
        return Found(chances, chances[..., kind.source] * rates[:, None], error)

    def _function(
        self, transients: Sequence[Transient | Found], truth: bool
    ) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]]:
        def function(anchors: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, float]:
            cells = self.diagram.literals + sum(
                len(g.numbers) * g.classes.size for g in self.groups
            )
            self.meter.expect(20 * cells * len(anchors))
            values, errors, step = [], [], max(_CELLS // cells, 2)
            for some in (slice(first, first + step) for first in range(0, len(anchors), step)):
                pairs = zip(self.groups, transients, strict=True)
                found = [self._at(group, one, anchors[some], offsets[some]) for group, one in pairs]
                value, error = self._value(found, len(anchors[some]), truth)
                values.append(value)
                errors.append(error)
            return np.concatenate(values), max(errors)

        return function

    def _integral(
        self, transients: Sequence[Transient | Found], start: float, end: float, truth: bool
    ) -> Bounds:
        speed, dates = 0.0, [np.array([start, end])]
        for group, one in zip(self.groups, transients, strict=True):
            # Between two sharp laws, a spell of being down could fall between the nodes.
            if isinstance(one, Life) and not self._worsens(group)[_class_jumps(group)].all():
                raise declined("a part that ages is under a negation")
            if not isinstance(one, Found):
                speed += one.speed * len(group.inputs)
                dates.append(one.dates[one.dates > start])
        function, at_dates = self._function(transients, truth), Bounds.exactly(0.0)
        if self.query.frequency:
            at_dates = self._falls_at_dates(transients, start, end)
        found = integral(function, np.unique(np.concatenate(dates)), speed, self.meter)
        return found.plus(at_dates).widened(0.0, TINY * (end - start))

    def _falls_at_dates(
        self, transients: Sequence[Transient | Found], start: float, end: float
    ) -> Bounds:
        """How often a calendar takes the system down, as maintenance beside a failure does."""
        inputs, steps = self.diagram.inputs, list[calendars.Step]()
        timed = [group for group in self.groups if group.kind.ticks]
        if all(self._worsens(g).T[_class_jumps(g)][g.kind.by_calendar].all() for g in timed):
            return Bounds.exactly(0.0)
        for group in timed:
            classes = group.classes.argmax(axis=1)
            own = list(calendars.steps(group.kind, classes, self._worsens(group), end, self.meter))
            self.meter.spend(1e4 * len(own) * len(group.inputs))
            for number in group.inputs:
                events = self.split.writers(self.modules[inputs[number].module].rows)
                steps += [step._replace(event=events[step.event], input=number) for step in own]
        falls = [each for each in calendars.harmful(steps) if float(each[0].time) > start]
        if not falls:
            return Bounds.exactly(0.0)
        if len(falls) * (self.diagram.literals + sum(i.worsens.size for i in inputs)) > _CELLS:
            raise declined("its calendar can take the system down at too many dates")
        times = np.array([min(float(each[0].time), end) for each in falls])
        pairs = zip(self.groups, transients, strict=True)
        found = [self._at(group, one, times, 0 * times) for group, one in pairs]
        chances = [each.copy() for each in self.chances(found)]
        flows = [np.zeros((*each.worsens.shape, len(falls))) for each in inputs]
        for column, ahead in enumerate(falls):
            for step in reversed(ahead):
                chances[step.input][:, column] = np.arange(len(chances[step.input])) == step.before
            flows[ahead[0].input][ahead[0].before, ahead[0].after, column] = 1.0
        rates, error = self.diagram.crossings(chances, flows, len(falls), self.meter)
        return Bounds.exactly(math.fsum(rates[1])).widened(error + self.error(found))


def modular(model: Model, query: Query, meter: Meter, max_states: int = _MOST_STATES) -> Modular:
    """A problem that is ready to be answered. Raises `UnsupportedError` if there is none."""
    max_states = min(max_states, _MOST_STATES)
    problem = Modular(model, query, max_states, meter)
    if query.stops_at_target and problem.can_mend():
        return Modular(model, query, max_states, meter, merge=True)
    return problem


def _terms(down: Expr) -> Sequence[Expr]:
    """Those of a top OR."""
    if down.op == "not" and down.args[0].op == "and":
        return [~term for term in down.args[0].args]
    return down.args if down.op == "or" else [down]


def _dated_terms(down: Expr, dates: set[str]) -> Expr:
    """Of an OR of conditions that each hold at some dates, each term once, beside its dates."""
    found = defaultdict(list)
    for term in _terms(down):
        factors = term.args if term.op == "and" else [term]
        when = [each for each in factors if expr.variables_of(each) <= dates]
        rest = expr.all_of(each for each in factors if not expr.variables_of(each) <= dates)
        for inner in _terms(rest):
            found[inner].append(expr.all_of(when))
    return expr.any_of(expr.any_of(when) & term for term, when in found.items())


def _grouped(
    parts: list[list[str]], terms: Sequence[Expr], dates: Collection[str] = ()
) -> list[tuple[list[list[str]], list[Expr]]]:
    """Terms that share a part, with their parts. Sharing `dates` does not count."""
    scopes = (names.difference(dates) or names for names in map(expr.variables_of, terms))
    groups, count = clusters([*parts, *scopes]), len(parts)
    found = (
        ([parts[k] for k in group if k < count], [terms[k - count] for k in group if k >= count])
        for group in groups
    )
    return [group for group in found if group[1]]


def _class_jumps(group: Group) -> tuple[np.ndarray, np.ndarray]:
    """The classes that each jump leaves and enters. Jumps from states that do not count stay."""
    classes, kind = group.classes.argmax(axis=1), group.kind
    counts = group.classes.sum(axis=1) > 0
    before = classes[kind.source]
    return before, np.where(counts[kind.source], classes[kind.target], before)


def _never_returns(kind: Kind) -> bool:
    return len(set(components(kind.size, kind.source, kind.target, "strong"))) == kind.size

"""Splits the failure condition into modes, and lists each one's states, merged if they are many."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from jaxrare.engine.table import Listing
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model
from jaxrare.structure import conditions
from jaxrare.structure.keys import keys_of
from jaxrare.structure.modes import Mode, split
from jaxrare.structure.subchain import Jumps, SubChain
from jaxrare.structure.timing import Timing

_MOST_ROWS = 600
_REPRESENTATIVES = 8  # states that stand for a row which merges many
_RARE = 0.01
_BACKLOG = 4  # more disturbed variables than this, outside the mode's own, are not told apart


@dataclasses.dataclass(frozen=True, eq=False)
class ModeChain:
    """One mode as a small chain of *rows*, with an exponential in place of each clock.

    It only steers: whatever it gets wrong costs variance, and no bias. Row 0 holds the start.

    Attributes:
        condition: Where the mode has failed.
        listing: The features that name a state's row, and their values in each.
        events: The events that the mode depends on, as positions in the setting's chain.
        exact: Each row is one state of the mode, and none is left out.
        fails: Whether the condition holds in each row.
        stopped: Whether the query ends there, by this mode's failure or another's.
        source: With `event`, `target` and `speed`, the moves. A speed is averaged over the row.
    """

    condition: Expr
    listing: Listing
    events: np.ndarray
    exact: bool
    fails: np.ndarray
    stopped: np.ndarray
    vanishing: np.ndarray
    source: np.ndarray
    event: np.ndarray
    target: np.ndarray
    speed: np.ndarray


def mode_chains(timing: Timing) -> list[ModeChain]:
    """The modes. Terms with one scope are a single mode if their states can be listed."""
    finder = _Finder(timing)
    modes = split(timing.setting.scoring, finder.closure, together=lambda mode: mode.scope)
    return [listed for mode in modes for listed in finder.chains(mode)]


def _branches(condition: Expr) -> Sequence[Expr]:
    vote = conditions.voting(condition)
    return vote[1] if vote else conditions.parts(condition, "and")


class _Finder:
    def __init__(self, timing: Timing) -> None:
        self.timing, self.model, self.query = timing, timing.setting.model, timing.setting.query
        self.terms = conditions.parts(timing.setting.scoring, "or")
        self.term_reads = {term: expr.variables_of(term) for term in self.terms}
        self.starts = {variable.name: variable.start for variable in self.model.variables}
        self.rosters = {variable.name for variable in self.model.variables if variable.is_roster}
        self.writers: dict[str, list[int]] = collections.defaultdict(list)
        self.reads = []
        for number, event in enumerate(timing.events):
            keep = event.clock.keep if event.clock else expr.TRUE
            self.reads.append(expr.variables_of(event.guard, event.rate, keep))
            for name in event.updates:
                self.writers[name].append(number)

    def closure(self, names: Iterable[str], *, failures_only: bool = False) -> frozenset[str]:
        found, pending = set(names), list(names)
        while pending:
            name = pending.pop()
            for number in self.writers[name]:
                if not (failures_only and self.timing.is_scheduled[number]):
                    update = self.timing.events[number].updates[name]
                    new = (self.reads[number] | expr.variables_of(update)) - found
                    found |= new
                    pending.extend(new)
        return frozenset(found)

    def chains(self, mode: Mode) -> Iterator[ModeChain]:
        scope, terms = mode.scope, mode.terms
        numbers = np.array(sorted({k for name in scope for k in self.writers[name]}), int)
        chain = self._chain(scope, numbers)
        events = numbers[chain.numbers]
        exact = self.rosters.isdisjoint(scope)
        features = self._variables(scope) + [expr.as_number(chain.model.vanishing)] * (not exact)
        whole = self._list(chain, events, expr.any_of(terms), features, whole=True)
        if len(whole.fails) <= _MOST_ROWS:
            yield whole
            return
        for term in terms:
            for features in self._coarser(scope, term):
                flags = map(expr.as_number, (term, chain.model.vanishing))
                listed = self._list(chain, events, term, [*features, *flags])
                if len(listed.fails) <= _MOST_ROWS:
                    break
            yield listed

    def _variables(self, names: Iterable[str]) -> list[Expr]:
        """Without rosters, or a system that is as new after a swap would never be home again."""
        kept = set(names) - self.rosters
        return [expr.var(name) for name in sorted(kept, key=self.model.rows.__getitem__)]

    def _moved(self, names: Iterable[str]) -> Expr:
        gaps = (v - self.starts[v.value] for v in self._variables(names))
        return expr.add(*(expr.apply("abs", gap) for gap in gaps))

    def _disturbed(self, names: Iterable[str], most: int) -> Expr:
        away = (v != self.starts[v.value] for v in self._variables(names))
        return expr.apply("min", expr.add(*away), most)

    def _rare(self, names: set[str]) -> set[str]:
        """The variables whose lives, at the start, end far more seldom than the others'."""
        timing, chain = self.timing, self.timing.setting.chain
        rates = chain.rates(chain.start[:, None])[:, 0] * timing.unit_rates * timing.is_life
        each = {name: rates[self.writers[name]].sum() for name in names}
        usual = max(each.values(), default=0.0)
        return {name for name, rate in each.items() if 0 < rate < _RARE * usual}

    def _coarser(self, scope: frozenset[str], term: Expr) -> Iterator[list[Expr]]:
        """Ever coarser descriptions of a mode's state."""
        own = self.closure(self.term_reads[term], failures_only=True)
        lives = (self.timing.events[k] for k in np.flatnonzero(~self.timing.is_scheduled))
        others = {name for e in lives if own.isdisjoint(e.updates) for name in e.updates} & scope
        # A rare part may hold a crew for far longer than the others, and would be lost among them.
        rare = self._rare(others)
        backlog = [self._disturbed(others - rare, _BACKLOG), self._disturbed(rare, 1)]
        if own != scope:
            yield [*self._variables(own), *backlog]
        counts = [conditions.distance(term), self._moved(own), *backlog]
        hidden = self._variables(own - self.term_reads[term])
        branches = [conditions.distance(branch) for branch in _branches(term)]
        yield [*counts, *hidden, *branches]
        if hidden and len(branches) > 1:
            yield [*counts, *hidden]
            yield [*counts, *branches]
        yield counts

    def _chain(self, scope: frozenset[str], numbers: np.ndarray) -> Chain:
        events = (self.timing.events[number] for number in numbers)
        return Chain(
            Model(
                variables=tuple(v for v in self.model.variables if v.name in scope),
                events=tuple(
                    dataclasses.replace(
                        e, updates={n: u for n, u in e.updates.items() if n in scope}
                    )
                    for e in events
                ),
                parameters=self.model.parameters,
            )
        )

    def _list(
        self,
        chain: Chain,
        events: np.ndarray,
        condition: Expr,
        features: list[Expr],
        *,
        whole: bool = False,
    ) -> ModeChain:
        scope, stops = chain.model.rows.keys(), self.query.stops_at_target
        exact = whole and self.rosters.isdisjoint(scope)
        rivals = (t for t in self.terms if whole and stops and self.term_reads[t] <= scope)
        tests = chain.program([condition, expr.any_of(rivals), chain.model.vanishing], "bool")
        is_life = self.timing.is_life[events, None]

        def allowed(states: np.ndarray) -> np.ndarray:
            fails, ended, _ = tests(states)
            return ~(fails | ended) if stops else ~(fails & is_life)

        search = _Representatives(chain, features, allowed, 1 if exact else _REPRESENTATIVES)
        search.grow()
        (fails, ended, vanishing), row = tests(search.states_at()), search.labels
        counts, source = np.bincount(row), row[search.source]
        return ModeChain(
            condition=condition,
            listing=Listing(features, np.array(list(search.rows)).T),
            events=np.sort(events),
            exact=exact,
            fails=np.bincount(row, fails) > 0,
            stopped=np.bincount(row, (fails | ended) & stops) > 0,
            vanishing=np.bincount(row, vanishing) == counts,
            source=source,
            event=events[search.event],
            target=search.target,
            speed=search.rate / counts[source],
        )


class _Representatives(SubChain):
    """A few states for each row, until no row wants another or the rows are too many.

    A state's label is its row, and so is a jump's target.

    Attributes:
        rows: The number of each row, by the values of its features.
    """

    def __init__(
        self,
        chain: Chain,
        features: list[Expr],
        allowed: Callable[[np.ndarray], np.ndarray],
        each: int,
    ) -> None:
        # Without the delays, events can come in orders that break the model's ranges.
        super().__init__(chain, lambda states, _: keys_of(states), checked=False)
        self._measure, self._allowed, self._each = chain.program(features, "int"), allowed, each
        self._rng, start = np.random.default_rng(0), chain.start[:, None]
        self.rows = {tuple(self._measure(start)[:, 0].tolist()): 0}
        self._held = collections.defaultdict(set, {0: set(keys_of(start).tolist())})
        self.add(start)

    def allowed(self, nodes: np.ndarray, states: np.ndarray) -> np.ndarray:
        return self._allowed(states) & (len(self.rows) <= _MOST_ROWS)

    def entered(self, jumps: Jumps) -> tuple[np.ndarray, np.ndarray]:
        self._targets, wanted = np.full(len(jumps.event), -1), np.zeros(len(jumps.event), bool)
        values, keys = self._measure(jumps.after).T.tolist(), keys_of(jumps.after).tolist()
        for number in self._rng.permutation(np.flatnonzero(self.in_range(jumps.after))).tolist():
            if len(self.rows) <= _MOST_ROWS:
                self.rows.setdefault(tuple(values[number]), len(self.rows))
            row = self._targets[number] = self.rows.get(tuple(values[number]), -1)
            if row >= 0 and len(self._held[row]) < self._each:
                self._held[row].add(keys[number])
                wanted[number] = True
        return self._targets, wanted

    def link(self, jumps: Jumps, target: np.ndarray) -> None:
        super().link(jumps.take(self._targets >= 0), self._targets[self._targets >= 0])

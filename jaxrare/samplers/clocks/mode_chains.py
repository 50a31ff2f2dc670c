"""Splits the failure condition into modes, and lists each one's states, merged if they are many."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.model import Model
from jaxrare.structure import conditions
from jaxrare.structure.timing import Timing

_MOST_ROWS = 600
_WITNESSES = 8  # states that stand for a row which merges many
_RARE = 0.01
_BACKLOG = 4  # more disturbed variables than this, outside the mode's own, are not told apart


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """One mode as a small chain of *rows*, with an exponential in place of each clock.

    It only steers: whatever it gets wrong costs variance, and no bias. Row 0 holds the start.

    Attributes:
        condition: Where the mode has failed.
        key: An integer that names a state's row.
        events: The events that the mode depends on, as positions in the setting's chain.
        exact: Each row is one state of the mode, and none is left out.
        keys: Of each row.
        fails: Whether the condition holds in each row.
        stopped: Whether the query ends there, by this mode's failure or another's.
        source: With `event`, `target` and `speed`, the moves. A speed is averaged over the row.
    """

    condition: Expr
    key: Expr
    events: np.ndarray
    exact: bool
    keys: np.ndarray
    fails: np.ndarray
    stopped: np.ndarray
    vanishing: np.ndarray
    source: np.ndarray
    event: np.ndarray
    target: np.ndarray
    speed: np.ndarray


def survey_modes(timing: Timing) -> list[Survey]:
    """The modes. Terms with one scope are a single mode if their states can be listed."""
    surveyor = _Surveyor(timing)
    groups: dict[frozenset[str], list[Expr]] = collections.defaultdict(list)
    for term in surveyor.terms:
        groups[surveyor.closure(expr.variables_of(term))].append(term)
    return [survey for scope, terms in groups.items() for survey in surveyor.modes(scope, terms)]


def _distance(condition: Expr) -> Expr:
    if condition.op not in ("and", "or"):
        return conditions.distance(condition)
    return expr.apply("add" if condition.op == "and" else "min", *map(_distance, condition.args))


def _branches(condition: Expr) -> Sequence[Expr]:
    vote = conditions.voting(condition)
    return vote[1] if vote else conditions.parts(condition, "and")


def _key(features: Iterable[Expr]) -> Expr:
    """A random linear form, which wraps round in 32 bits."""
    used = [feature for feature in features if feature.stateful and feature.kind == "int"]
    salts = np.random.default_rng(0).integers(2**28, 2**31 - 1, len(used)) | 1
    # The maximum keeps a feature's own factors from being folded into its salt.
    parts = (f if f.op != "mul" else expr.apply("max", f, -(2**30)) for f in used)
    return expr.add(*(part * int(salt) for part, salt in zip(parts, salts, strict=True)))


class _Surveyor:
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

    def modes(self, scope: frozenset[str], terms: list[Expr]) -> Iterator[Survey]:
        numbers = np.array(sorted({k for name in scope for k in self.writers[name]}), int)
        chain = self._chain(scope, numbers)
        events = numbers[chain.numbers]
        exact = self.rosters.isdisjoint(scope)
        features = self._variables(scope) + [expr.as_number(chain.model.vanishing)] * (not exact)
        whole = self._list(chain, events, expr.any_of(terms), features, whole=True)
        if len(whole.keys) <= _MOST_ROWS:
            yield whole
            return
        for term in terms:
            for features in self._coarser(scope, term):
                flags = map(expr.as_number, (term, chain.model.vanishing))
                survey = self._list(chain, events, term, [*features, *flags])
                if len(survey.keys) <= _MOST_ROWS:
                    break
            yield survey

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
        counts = [_distance(term), self._moved(own), *backlog]
        hidden = self._variables(own - self.term_reads[term])
        branches = [_distance(branch) for branch in _branches(term)]
        yield [*counts, *hidden, *branches]
        if hidden and len(branches) > 1:
            yield [*counts, *hidden]
            yield [*counts, *branches]
        yield counts

    def _chain(self, scope: frozenset[str], numbers: np.ndarray) -> Chain:
        events = (self.timing.events[number] for number in numbers)
        return Chain(
            Model(
                variables=tuple(
                    dataclasses.replace(variable, low=None, high=None)
                    for variable in self.model.variables
                    if variable.name in scope
                ),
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
    ) -> Survey:
        """Search breadth first, until no row wants another witness or the rows are too many."""
        scope, stops, key = chain.model.rows.keys(), self.query.stops_at_target, _key(features)
        exact = whole and self.rosters.isdisjoint(scope)
        rivals = (t for t in self.terms if whole and stops and self.term_reads[t] <= scope)
        tests = chain.program([condition, expr.any_of(rivals), chain.model.vanishing], "bool")
        keys_of, full = chain.program([key], "int"), self.timing.setting.chain
        inside = [self.model.rows[name] for name in scope]
        low, high = full.low[inside, None], full.high[inside, None]
        is_life, rng = self.timing.is_life[events, None], np.random.default_rng(0)

        states = chain.start[:, None]
        rows = {int(keys_of(states)[0, 0]): 0}
        witnesses: list[set[bytes]] = [{states.tobytes()}]
        at, flags, moves = np.zeros(1, int), [], []
        while len(at):
            fails, ended, vanishing = tests(states)
            flags.append((at, fails, (fails | ended) & stops, vanishing))
            speeds = chain.rate_program(states)
            closed = fails | ended if stops else fails & is_life
            used = (speeds > 0) & (speeds < np.inf) & ~closed & (len(rows) <= _MOST_ROWS)
            event, column = np.nonzero(used)
            after = chain.successors(states[:, column], event)
            valid = np.flatnonzero(((after >= low) & (after <= high)).all(axis=0))
            valid = rng.permutation(valid)
            event, column, after = event[valid], column[valid], after[:, valid]
            target, fresh = np.full(len(valid), -1), []
            for number, found in enumerate(keys_of(after)[0].tolist()):
                if found not in rows and len(rows) <= _MOST_ROWS:
                    rows[found] = len(rows)
                    witnesses.append(set())
                row = target[number] = rows.get(found, -1)
                if row >= 0 and len(witnesses[row]) < (1 if exact else _WITNESSES):
                    state = after[:, number].tobytes()
                    if state not in witnesses[row]:
                        witnesses[row].add(state)
                        fresh.append(number)
            move = (at[column], events[event], target, speeds[event, column])
            moves.append([part[target >= 0] for part in move])
            states, at = after[:, fresh], target[fresh]

        source, event, target, speed = map(np.concatenate, zip(*moves, strict=True))
        at, fails, stopped, vanishing = map(np.concatenate, zip(*flags, strict=True))
        counts = np.bincount(at)
        return Survey(
            condition=condition,
            key=key,
            events=np.sort(events),
            exact=exact,
            keys=np.array(list(rows), np.int64),
            fails=np.bincount(at, fails) > 0,
            stopped=np.bincount(at, stopped) > 0,
            vanishing=np.bincount(at, vanishing) == counts,
            source=source,
            event=event,
            target=target,
            speed=speed / counts[source],
        )

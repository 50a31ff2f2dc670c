"""A small chain for each way to fail, on which paths to failure can be summed.

A system of many parts has too many states to list, but each term of its failure condition
depends on few of them. A term's chain lists the values of some *features* of the state: all the
variables that influence the term if that is small, and then the chain is exact; otherwise those
that its failures read, its own variables, or its distance from holding. Rates are read in the
first real state found with each value.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.structure import conditions
from jaxrare.structure.cones import Cones
from jaxrare.structure.setting import Setting
from jaxrare.structure.walks import keys_of

_MOST_SLOTS = 2**22  # in the dense indexes of all the chains
_MOST_STATES = 2**16  # likewise
_HOPELESS = 2.0**48  # combinations of values that are not worth trying to list
_DEEPEST = 3  # jumps followed beyond a failure, to see how long it lasts


@dataclasses.dataclass(frozen=True, eq=False)
class LocalChain:
    """States that differ in their features, of which number 0 is the start, and their jumps.

    Attributes:
        term: The condition that the chain leads to.
        values: The features of each state, of shape (features, size).
        states: The real state that stands for each.
        holds: Whether `term` holds in each.
        exit_rate: The rate of all the model's events there, those of other parts included.
        exact: Whether the features are a Markov chain by themselves.
    """

    term: Expr
    features: tuple[Expr, ...]
    values: np.ndarray
    states: np.ndarray
    holds: np.ndarray
    exit_rate: np.ndarray
    source: np.ndarray
    target: np.ndarray
    event: np.ndarray
    rate: np.ndarray
    exact: bool = False

    @property
    def size(self) -> int:
        return len(self.holds)

    @property
    def slots(self) -> int:
        """The length of a dense index over the features' ranges."""
        return math.prod(int(span) + 1 for span in np.ptp(self.values, axis=1))

    @property
    def stand_ins(self) -> np.ndarray:
        """Each state, and then those that stand for unlisted ones: the start, and a failed one."""
        return np.append(np.arange(self.size), [0, np.flatnonzero(self.holds)[-1]])

    def total(self, per_jump: np.ndarray) -> np.ndarray:
        """The sum over each state's jumps."""
        return np.bincount(self.source, per_jump, self.size).astype(float)

    def index(self, offset: int) -> tuple[Expr, np.ndarray]:
        """A state's slot in a dense index that begins at `offset`, and the state in each slot.

        States that were not listed get `size` where the term fails, and `size + 1` where it holds.
        """
        low, high = self.values.min(axis=1), self.values.max(axis=1)
        strides = np.cumprod([1, *(high - low + 1)])[:-1]
        numbers = np.full(self.slots + 2, self.size, np.int32)
        numbers[strides @ (self.values - low[:, None])] = np.arange(self.size)
        numbers[-1] += 1
        bounds = zip(self.features, low.tolist(), high.tolist(), strict=True)
        inside = expr.all_of((value >= least) & (value <= most) for value, least, most in bounds)
        steps = (value * step for value, step in zip(self.features, strides.tolist(), strict=True))
        listed = expr.add(*steps, offset - int(strides @ low))
        return expr.where(inside, listed, expr.as_number(self.term) + offset + self.slots), numbers


def list_states(
    setting: Setting, term: Expr, features: Sequence[Expr], *, limit: int, deepest: float = _DEEPEST
) -> LocalChain | None:
    """Follow from the start the events that change a feature; None past `limit` states."""
    chain, query, read = setting.chain, setting.query, expr.variables_of(*features)
    moves = np.array([not read.isdisjoint(event.updates) for event in chain.events])
    deepest = 0 if query.stops_at_target else deepest
    measure, tests = chain.program(features, "int"), chain.program([term, query.avoid], "bool")
    states, depth = chain.start[:, None], np.zeros(1, int)
    numbers, first, levels = {int(keys_of(measure(states))[0]): 0}, 0, []
    while states.shape[1]:
        rates, (holds, avoided) = chain.rates(states), tests(states)
        ends = (holds & (deepest == 0)) | (avoided & ~holds)
        event, column = np.nonzero((rates > 0) & moves[:, None] & ~ends)
        after = chain.successors(states[:, column], event)
        deeper = np.where(holds[column] & tests(after)[0], depth[column] + 1, 0)
        known, fresh, target = len(numbers), [], np.empty(len(event), int)
        for jump, key in enumerate(keys_of(measure(after)).tolist()):
            if key not in numbers and deeper[jump] <= deepest:
                numbers[key] = len(numbers)
                fresh.append(jump)
            target[jump] = numbers.get(key, -1)
        if len(numbers) > limit:
            return None
        kept = (target >= 0) & (target != column + first)
        jumps = (column + first, target, event, rates[event, column])
        levels.append((states, holds, rates.sum(axis=0), *(part[kept] for part in jumps)))
        states, depth, first = after[:, fresh], deeper[fresh], known
    joined: list[Any] = [np.concatenate(parts, axis=-1) for parts in zip(*levels, strict=True)]
    return LocalChain(term, tuple(features), measure(joined[0]), *joined)


def whole_chain(setting: Setting, limit: int) -> LocalChain | None:
    """All that the query depends on as one exact chain, if it has at most `limit` states."""
    query = setting.query
    term = query.target if query.stops_at_target else query.reward > 0
    names = Cones(setting.model).closure(expr.variables_of(term, query.avoid, query.reward))
    found = list_states(setting, term, _variables(setting, names), limit=limit, deepest=math.inf)
    if found is None or found.slots > _MOST_SLOTS:
        return None
    return dataclasses.replace(found, exact=True)


def local_chains(setting: Setting, limit: int = _MOST_STATES) -> list[LocalChain]:
    """A chain of at most `limit` states for each term that is found to be within reach."""
    cones, merged = Cones(setting.model), dict[object, list[Expr]]()
    for term in _terms(setting):
        names = cones.closure(expr.variables_of(term))
        merged.setdefault(names if _combinations(setting, names) <= limit else term, []).append(
            term
        )
    limit, found = min(limit, max(_MOST_STATES // max(len(merged), 1), 512)), []
    for term in map(expr.any_of, merged.values()):
        for features, exact in _feature_sets(setting, cones, term):
            local = list_states(setting, term, features, limit=limit)
            if local is None or local.slots > _MOST_SLOTS // len(merged):
                continue
            if local.holds.any():
                found.append(dataclasses.replace(local, exact=exact))
            if local.holds.any() or exact:
                break
    return found


def _terms(setting: Setting) -> Iterator[Expr]:
    for term in conditions.parts(setting.scoring, "or"):
        large = _combinations(setting, expr.variables_of(term)) > _MOST_STATES
        yield from (large and conditions.cut_sets(term)) or [term]


def _variables(setting: Setting, names: frozenset[str]) -> list[Expr]:
    return [expr.var(name) for name in setting.model.rows if name in names]


def _combinations(setting: Setting, names: frozenset[str]) -> float:
    rows = [setting.model.rows[name] for name in names]
    spans = np.minimum(setting.chain.high[rows] - setting.chain.low[rows].astype(float) + 1, 4096)
    return float(np.exp(min(np.log(spans).sum(), 700)))


def failure_cone(setting: Setting, names: frozenset[str]) -> frozenset[str]:
    """`names`, and all that the failures and immediate events which change them read."""
    events = zip(setting.chain.events, setting.is_failure, strict=True)
    onward = [event for event, fails in events if fails or event.immediate]
    while True:
        wider = names.union(
            *(
                expr.variables_of(event.guard, event.rate, update)
                for event in onward
                for name, update in event.updates.items()
                if name in names
            )
        )
        if wider == names:
            return names
        names = wider


def _feature_sets(setting: Setting, cones: Cones, term: Expr) -> Iterator[tuple[list[Expr], bool]]:
    """Ever coarser features for a term, and whether they are exact."""
    own, tried = expr.variables_of(term), set()
    closure = cones.closure(own)
    for choose in (lambda: closure, lambda: failure_cone(setting, own), lambda: own):
        names = choose()
        if names and names not in tried and _combinations(setting, names) < _HOPELESS:
            tried.add(names)
            yield _variables(setting, names), names == closure
    yield [_distance(term)], False


def _distance(condition: Expr) -> Expr:
    if condition.op not in ("and", "or"):
        return conditions.distance(condition)
    join = functools.partial(expr.apply, "add" if condition.op == "and" else "min")
    return functools.reduce(join, map(_distance, condition.args))

"""A chain whose events are evaluated one by one. Each long sum is kept up to date in the state."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model import expr
from jaxrare.model.arithmetic import Arithmetic
from jaxrare.model.chain import changes_state, spread
from jaxrare.model.expr import Expr, Kind
from jaxrare.model.program import Program
from jaxrare.model.scattered import Scattered
from jaxrare.structure.timing import Timing

_LONG = 8  # terms, from which a sum is kept
_NARROW = 3  # variables that one such term may read
_DEEPEST = 200


class Lists:
    """A list of numbers for each of some keys."""

    def __init__(self, count: int, pairs: Iterable[tuple[int, int]] | np.ndarray) -> None:
        table = np.array(pairs if isinstance(pairs, np.ndarray) else list(pairs), np.intp)
        key, item = table.reshape(-1, 2).T
        self.items = item[np.argsort(key, kind="stable")]
        self.sizes = np.bincount(key, minlength=count)
        self.first = np.cumsum(self.sizes) - self.sizes
        self._single = bool((self.sizes == 1).all())

    def of(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The items of all the keys, each after the position of its key."""
        if self._single:
            return np.arange(len(keys)), self.items[keys]
        first = self.first[keys]
        owner, place = spread(first, first + self.sizes[keys])
        return owner, self.items[place]


def distinct(keys: np.ndarray) -> np.ndarray:
    """Sorted. `np.unique` is several times slower."""
    keys = np.sort(keys)
    return keys[np.append(True, keys[1:] != keys[:-1])] if len(keys) else keys


def pick(owner: np.ndarray, weight: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """For each owner, the position of one of its entries by their weights; -1 if it has none."""
    score, best = weight / rng.standard_exponential(len(weight)), np.zeros(count)
    np.maximum.at(best, owner, score)
    won, found = np.flatnonzero((score == best[owner]) & (score > 0)), np.full(count, -1)
    found[owner[won]] = won
    return found


class SparseChain:
    """A state is a row: the model's variables, and then its long sums, such as a crew's load.

    Attributes:
        trees, keeps: The rate of each event, whether or not an immediate one pre-empts it; and
            where its clock keeps its age.
        reads: The rows that those two read, for each event.
    """

    def __init__(self, timing: Timing) -> None:
        self.chain = chain = timing.setting.chain
        model, events = chain.model, chain.events
        rates = [
            expr.where(e.guard if e.clock else e.guard & changes_state(e), e.rate, 0.0)
            for e in events
        ]
        keeps = [e.clock.keep if e.clock else expr.FALSE for e in events]
        writes = [(k, *write) for k, e in enumerate(events) for write in e.updates.items()]
        trees, sums = _with_sums([*rates, *keeps, *(update for *_, update in writes)])
        if max(tree.depth for tree in trees) > _DEEPEST:
            raise UnsupportedError("its rates are nested too deeply")
        count, totals = len(events), [expr.add(*terms) for terms in sums]
        self.trees, self.keeps = trees[:count], trees[count : 2 * count]
        spans = [each.span for each in Arithmetic(model.parameters, model.spans).numbers(totals)]
        ends = np.abs([*spans, *model.spans.values()]).max()
        if not ends <= expr.LARGEST_INT:
            raise UnsupportedError("a sum in its rates can pass 32 bits")
        names = [_name(number) for number in range(len(sums))]
        self.rows = {name: row for row, name in enumerate([*model.rows, *names])}
        self._arithmetic = Arithmetic(
            model.parameters, model.spans | dict(zip(names, spans, strict=True))
        )
        start = np.append(chain.start, chain.program(totals, "int")(chain.start[:, None]))
        self.start = start.astype(np.int16 if ends < 2**15 else np.int32)
        self.reads = [self.rows_of(*pair) for pair in zip(self.trees, self.keeps, strict=True)]
        self.rates, self.keep = self._program(self.trees, "real"), self._program(self.keeps, "bool")
        self._updates = self._program(trees[2 * count :], "int")
        self._writes = Lists(count, ((write[0], k) for k, write in enumerate(writes)))
        self._written = np.array([self.rows[name] for _, name, _ in writes])
        self._link(sums)

    def _link(self, sums: list[tuple[Expr, ...]]) -> None:
        number = {term: k for k, term in enumerate(dict.fromkeys(t for s in sums for t in s))}
        reads = [self.rows_of(term) for term in number]
        self._terms, self._overlap = self._program(list(number), "int"), any(r[1:] for r in reads)
        self._count, first = len(number), len(self.chain.start)
        self._terms_of = Lists(first, ((row, k) for k, rows in enumerate(reads) for row in rows))
        self._sums_of = Lists(
            len(number), ((number[t], row) for row, terms in enumerate(sums, first) for t in terms)
        )

    @property
    def is_summed(self) -> np.ndarray:
        """Whether each variable is in a long sum."""
        return self._terms_of.sizes > 0

    def _program(self, outputs: Sequence[Expr], kind: Kind) -> Scattered:
        return Scattered(Program(outputs, self.rows, self._arithmetic, kind))

    def rows_of(self, *trees: Expr) -> list[int]:
        return sorted(self.rows[name] for name in expr.variables_of(*trees))

    @property
    def jump_work(self) -> float:
        """The array elements of a mean jump."""
        sums = self._sums_of.sizes.sum() / len(self.chain.start)
        return (self._updates.work + 10 + 4 * sums).sum() / len(self.trees)

    def write(
        self, states: np.ndarray, lanes: np.ndarray, rows: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Set some variables. Returns the lanes and rows that may have changed, sums included."""
        flat, width = states.reshape(-1), states.shape[1]
        write, term = self._terms_of.of(rows)
        lane = lanes[write]
        if self._overlap:
            lane, term = np.divmod(distinct(lane * self._count + term), self._count)
        before = self._terms(states, lane, term)
        flat[lanes * width + rows] = values
        rise = self._terms(states, lane, term) - before
        place, row = self._sums_of.of(term)
        np.add.at(flat, lane[place] * width + row, rise[place].astype(flat.dtype))
        return np.append(lanes, lane[place]), np.append(rows, row)

    def jump(
        self, states: np.ndarray, lanes: np.ndarray, events: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fire an event in each of some lanes. Returns what `write` does."""
        chain, (jump, write) = self.chain, self._writes.of(events)
        lane, row = lanes[jump], self._written[write]
        values = self._updates(states, lane, write)
        for k in np.flatnonzero((values < chain.low[row]) | (values > chain.high[row]))[:1]:
            chain.successors(self.plain(states, lane[[k]]), events[jump[[k]]])
            raise InvalidInputError("an update leaves its variable's range")
        own = np.flatnonzero(states[lane, row] != values)
        return self.write(states, lane[own], row[own], values[own])

    def plain(self, states: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """Some states, as the `Chain` takes them."""
        return states[lanes, : len(self.chain.start)].T.astype(np.int32)


def _name(number: int) -> str:
    return f"<sum {number}>"


def _with_sums(roots: list[Expr]) -> tuple[list[Expr], list[tuple[Expr, ...]]]:
    """The trees with a variable for each long sum or gate; and the terms that each adds up."""
    sums: dict[tuple[Expr, ...], int] = {}
    done: dict[Expr, Expr] = {}
    narrow: dict[Expr, frozenset[str]] = {}
    for node in expr.walk(roots):
        if all(arg in narrow for arg in node.args):
            read = frozenset([node.value] * (node.op == "var"))
            if len(read := read.union(*(narrow[arg] for arg in node.args))) <= _NARROW:
                narrow[node] = read
        short = [a for a in node.args if a.stateful and a in narrow and a.kind != "real"]
        if node.op not in ("add", "and", "or") or len(short) <= _LONG:
            done[node] = expr.with_operands(node, [done[arg] for arg in node.args])
            continue
        terms = tuple(expr.as_number(~arg if node.op == "and" else arg) for arg in short)
        total, taken = expr.var(_name(sums.setdefault(terms, len(sums)))), set(short)
        whole = {"add": total, "or": total > 0, "and": total == 0}[node.op]
        done[node] = expr.apply(node.op, whole, *(done[a] for a in node.args if a not in taken))
    return [done[root] for root in roots], list(sums)

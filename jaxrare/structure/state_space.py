"""Lists the states that a chain can reach, a batch at a time."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.program import Program
from jaxrare.structure.work import SIMULATE, Meter

_BATCH_CELLS = 1 << 21  # the size of the largest temporary array
_NARROW = 64  # a frontier this small does not pay for the calls that expand it
_RAY_STATES = 4096


class Packing:
    """Stores a state in as few 64-bit words as its ranges allow, as one sortable key."""

    def __init__(self, chain: Chain) -> None:
        self.low = chain.low.astype(np.int64)[:, None]
        bits = [int(span).bit_length() for span in chain.high - self.low[:, 0]]
        word, shift, words, used = [], [], 0, 0
        for width in bits:
            if used + width > 63:
                words, used = words + 1, 0
            word.append(words)
            shift.append(used)
            used += width
        self.words = words + 1
        self.word = np.array(word, np.intp)
        self.shift = np.array(shift, np.int64)[:, None]
        self.mask = (1 << np.array(bits, np.int64)[:, None]) - 1
        self.first = np.searchsorted(self.word, np.arange(self.words + 1))
        self.dtype = np.dtype(np.int64 if self.words == 1 else f"S{8 * self.words}")

    def pack(self, states: np.ndarray) -> np.ndarray:
        placed = states - self.low
        placed <<= self.shift
        keys = np.empty((states.shape[1], self.words), np.int64)
        for word in range(self.words):
            keys[:, word] = placed[self.first[word] : self.first[word + 1]].sum(axis=0)
        return keys.view(self.dtype)[:, 0]

    def unpack(self, keys: np.ndarray) -> np.ndarray:
        words = np.ascontiguousarray(keys).view(np.int64).reshape(len(keys), self.words).T
        return ((words[self.word] >> self.shift & self.mask) + self.low).astype(np.int32)


class Numbering:
    """Numbers keys in the order in which they are first seen."""

    def __init__(self, dtype: np.dtype) -> None:
        self.count = 0
        self._keys = np.empty(64, dtype)
        # A long sorted run and a short one, so that adding a few keys does not copy them all.
        self._runs = [(np.empty(0, dtype), np.empty(0, np.int32))] * 2

    @property
    def keys(self) -> np.ndarray:
        return self._keys[: self.count]

    def number(self, keys: np.ndarray) -> np.ndarray:
        distinct, inverse = np.unique(keys, return_inverse=True)
        numbers = np.full(len(distinct), -1, np.int32)
        for known, theirs in self._runs:
            if len(known):
                at = np.minimum(known.searchsorted(distinct), len(known) - 1)
                numbers = np.where(known[at] == distinct, theirs[at], numbers)
        fresh = (numbers < 0).nonzero()[0]
        if len(fresh):
            first, self.count = self.count, self.count + len(fresh)
            if self.count > len(self._keys):
                self._keys = np.resize(self._keys, self.count * 3 // 2)
            numbers[fresh] = np.arange(first, self.count)
            self._keys[first : self.count] = distinct[fresh]
            long, short = self._runs[0], _merge(self._runs[1], (distinct[fresh], numbers[fresh]))
            if len(short[0]) ** 2 > 2 * self.count * max(len(fresh), 16):
                long, short = _merge(long, short), (short[0][:0], short[1][:0])
            self._runs = [long, short]
        return numbers[inverse]


def _merge(*runs: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    keys, numbers = (np.concatenate(part) for part in zip(*runs, strict=True))
    order = keys.argsort(kind="stable")  # linear on sorted runs
    return keys[order], numbers[order]


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """The reachable states, of which number 0 is the start, and the jumps between them.

    Attributes:
        source: The state that each jump leaves, in ascending order.
        event: Its event, as `Chain` numbers them.
        target: The state that it enters, or -1 - k if that meets the condition `sinks[k]`.
        rate: Its rate, or its weight if it leaves a vanishing state.
        stopped: Which states meet `stop`, and so have no jumps listed.
    """

    chain: Chain
    packing: Packing
    keys: np.ndarray
    source: np.ndarray
    event: np.ndarray
    target: np.ndarray
    rate: np.ndarray
    stopped: np.ndarray

    @property
    def size(self) -> int:
        return len(self.keys)

    @functools.cached_property
    def states(self) -> np.ndarray:
        """The states, of shape (variables, size)."""
        return np.concatenate([self.packing.unpack(part) for part in self._batches()], axis=1)

    @functools.cached_property
    def pace(self) -> np.ndarray:
        """1 where time passes, and 0 in a vanishing state."""
        return self.evaluate(~self.chain.model.vanishing)

    def evaluate(self, tree: Expr) -> np.ndarray:
        """An expression in every state, as reals."""
        if tree.op == "const":
            return np.full(self.size, float(tree.value))
        program = self.chain.program([tree], "real")
        return np.concatenate([program(self.packing.unpack(part))[0] for part in self._batches()])

    def describe(self, number: int) -> str:
        """Name a state for a message."""
        return self.chain.describe(self.packing.unpack(self.keys[number : number + 1])[:, 0])

    def _batches(self) -> list[np.ndarray]:
        return np.array_split(self.keys, 1 + self.size * len(self.chain.start) // _BATCH_CELLS)


def program_cost(program: Program) -> tuple[int, int]:
    """The work of calling a program, and the work that each state adds."""
    operands = [rows for step in program.plan.steps for rows in step.operands]
    cells = sum(len(rows.rows) for rows in operands) + 3 * len(program.plan.order)
    return 15_000 + 3000 * len(operands), cells


class Costs:
    """The work of finding successors.

    Attributes:
        call: That of any batch of states.
        state: What each state adds, before its jumps.
    """

    def __init__(self, chain: Chain) -> None:
        call, cells = program_cost(chain.rate_program)
        self.call = call + 100_000
        self.state = cells + 3 * len(chain.events) + 4 * len(chain.start)
        self._updates = np.zeros((2, len(chain.events)))
        for number, (_, program) in chain._updates[1].items():
            self._updates[:, number] = program_cost(program)

    def jumps(self, events: np.ndarray) -> float:
        """That of the updates of these firings, other than adding a constant."""
        firings = np.bincount(events, minlength=self._updates.shape[1])
        return float(2 * self._updates[0] @ (firings > 0) + self._updates[1] @ firings)


def explore(
    chain: Chain,
    *,
    stop: Expr = expr.FALSE,
    sinks: Sequence[Expr] = (),
    start: np.ndarray | None = None,
    max_states: int = 2_000_000,
    meter: Meter | None = None,
) -> Space:
    """Every state that `chain` can reach.

    Args:
        stop: States that meet it are listed and not left.
        sinks: States other than the start that meet one of these are not even listed.
        start: Where to begin, if not in the model's start state.

    Raises:
        TooLargeError: There are more than `max_states` states, or `meter` ran out.
        InvalidInputError: A reachable state has a bad rate or update.
    """
    meter = meter or Meter()
    packing = Packing(chain)
    numbering = Numbering(packing.dtype)
    numbering.number(packing.pack((chain.start if start is None else start)[:, None]))
    stops = None if stop is expr.FALSE else chain.program([stop], "bool")
    sunk = chain.program(sinks, "bool") if sinks else None
    rays = Rays(chain, expr.any_of([stop, *sinks]))
    variables = max(1, len(chain.start))
    costs = Costs(chain)
    per_batch, per_state = costs.call, costs.state
    per_jump = 70 + 8 * variables + (packing.words > 1) * 300
    per_jump += program_cost(sunk)[1] if sunk else 0
    parts = []
    done = jumps = narrow = 0
    while done < numbering.count:
        degree = jumps / done if done else 1.0
        meter.expect((numbering.count - done) * (per_state + degree * per_jump / 2))
        size = int(_BATCH_CELLS / max(variables * max(degree, 1), len(chain.events))) + 1
        states = packing.unpack(numbering.keys[done : done + size])
        count = states.shape[1]
        stopped = stops(states)[0] if stops else np.zeros(count, bool)
        moving = (~stopped).nonzero()[0]
        rates = chain.rates(states[:, moving] if stops else states)
        column, event = (rates > 0).T.nonzero()
        rate, column = rates[event, column], moving[column]
        meter.spend(per_batch + count * per_state + len(event) * per_jump + costs.jumps(event))
        before = states.take(column, axis=1)
        after = chain.successors(before, event)
        known = numbering.count
        if sunk and (met := sunk(after)).any():
            target = (-1 - met.argmax(axis=0)).astype(np.int32)
            kept = ~met.any(axis=0)
            target[kept] = numbering.number(packing.pack(after.compress(kept, axis=1)))
        else:
            target = numbering.number(packing.pack(after))
        parts.append(
            ((column + done).astype(np.int32), event.astype(np.int32), target, rate, stopped)
        )
        done, jumps = done + count, jumps + len(event)
        narrow += 0 < numbering.count - known < _NARROW
        if narrow >= rays.patience:
            narrow, new = 0, (target >= known).nonzero()[0][:_NARROW]
            meter.spend(rays.cost(costs))
            ahead = rays.follow(after[:, new], after[:, new] - before[:, new], event[new])
            numbering.number(packing.pack(ahead))
        if numbering.count > max_states:
            raise too_many_states(max_states)
    return Space(chain, packing, numbering.keys, *map(np.concatenate, zip(*parts, strict=True)))


def too_many_states(limit: int) -> TooLargeError:
    return TooLargeError(
        f"the model has more than {limit:,} states, the limit of the numerical solver",
        hint=SIMULATE,
    )


class Rays:
    """Looks ahead in a deep, narrow chain, by guessing that a jump repeats and checking that."""

    def __init__(self, chain: Chain, stop: Expr) -> None:
        self.chain, self.stop = chain, stop
        self.patience = 24  # how many narrow batches to wait for

    @functools.cached_property
    def _stops(self) -> Program:
        return self.chain.program([self.stop], "bool")

    def cost(self, costs: Costs) -> float:
        call, cells = program_cost(self.chain.jump)
        return costs.call + call + _RAY_STATES * (costs.state + cells)

    def follow(self, states: np.ndarray, steps: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The states that repeating each event really reaches, as long as it adds its step."""
        chain, (variables, rays) = self.chain, states.shape
        length = _RAY_STATES // rays
        line = states[:, :, None] + steps[:, :, None] * np.arange(length)
        line = line.reshape(variables, -1)
        inside = ((line >= chain.low[:, None]) & (line <= chain.high[:, None])).all(axis=0)
        line = np.where(inside, line, chain.start[:, None]).astype(np.int32)
        chosen = events.repeat(length)
        good = inside & ~self._stops(line)[0]
        fires = chain.rate_program(line)[chosen, np.arange(len(chosen))] > 0
        arrives = (chain.jump(np.vstack([line, chosen])) == np.roll(line, -1, axis=1)).all(axis=0)
        entered = np.roll(fires & arrives, 1)
        entered[::length] = True
        reached = np.logical_and.accumulate((good & entered).reshape(rays, length), axis=1)
        self.patience = 1 if reached.sum() > 8 * rays + 64 else 2 * self.patience
        return line[:, reached.ravel()]

"""Lists the states that a chain can reach, a batch at a time."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.model.program import Program
from jaxrare.structure.subchain import BATCH_CELLS, SubChain
from jaxrare.structure.work import SIMULATE, Meter

_NARROW = 64  # a frontier this small does not pay for the calls that expand it
_RAY_STATES = 4096


class Space(SubChain):
    """The reachable states, of which number 0 is the start, and the jumps between them.

    A jump's `target` is -1 - k if it meets the condition `sinks[k]`. Its `rate` is a weight if it
    leaves a vanishing state.

    Attributes:
        stopped: Which states meet `stop`, and so have no jumps listed.
    """

    stopped: np.ndarray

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
        return np.array_split(self.keys, 1 + self.size * len(self.chain.start) // BATCH_CELLS)


def program_cost(program: Program) -> tuple[int, int]:
    """The work of calling a program, and the work that each state adds."""
    operands = [rows for step in program.code.steps for rows in step.operands]
    cells = sum(len(rows.rows) for rows in operands) + 3 * len(program.code.order)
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
        for number, (_, program) in chain._other_updates.items():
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
    space = Space(chain)
    space.add((chain.start if start is None else start)[:, None])
    stops = None if stop is expr.FALSE else chain.program([stop], "bool")
    sunk = chain.program(sinks, "bool") if sinks else None
    rays = Rays(chain, expr.any_of([stop, *sinks]))
    variables = max(1, len(chain.start))
    costs = Costs(chain)
    per_batch, per_state = costs.call, costs.state
    per_jump = 70 + 8 * variables + (space.packing.words > 1) * 300
    per_jump += program_cost(sunk)[1] if sunk else 0
    stopped = []
    done = made = narrow = 0
    while done < space.size:
        degree = made / done if done else 1.0
        meter.expect((space.size - done) * (per_state + degree * per_jump / 2))
        size = int(BATCH_CELLS / max(variables * max(degree, 1), len(chain.events))) + 1
        nodes = np.arange(done, min(done + size, space.size))
        stopped.append(stops(space.states_at(nodes))[0] if stops else np.zeros(len(nodes), bool))
        jumps = _, event, _, after = space.jumps(nodes[~stopped[-1]])
        meter.spend(per_batch + len(nodes) * per_state + len(event) * per_jump + costs.jumps(event))
        known = space.size
        if sunk and (met := sunk(after)).any():
            target = (-1 - met.argmax(axis=0)).astype(np.int32)
            kept = ~met.any(axis=0)
            target[kept] = space.add(after.compress(kept, axis=1))
        else:
            target = space.add(after)
        space.link(jumps, target)
        done, made = done + len(nodes), made + len(event)
        narrow += 0 < space.size - known < _NARROW
        if narrow >= rays.patience:
            narrow, new = 0, jumps.take((target >= known).nonzero()[0][:_NARROW])
            meter.spend(rays.cost(costs))
            space.add(rays.follow(new.after, new.after - space.states_at(new.source), new.event))
        if space.size > max_states:
            raise too_many_states(max_states)
    space.stopped = np.concatenate(stopped)
    return space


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

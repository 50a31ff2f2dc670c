"""The one loop over lanes: how many there are, how long a call runs, and when to give up."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare import deadline
from jaxrare.engine import devices
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import to_host
from jaxrare.limits import Limits

BLOCK = 16  # steps between looks at whether any lane is still busy
_CACHED = 2**16  # array elements in a step of all lanes that stay in a core's cache
_CLASHING = 512  # lanes, from which rows that evict each other slow a step
_WORK_PER_CALL = 2**27  # array elements between two looks at the clock
_WORK_PER_CARD_CALL = 2**37  # the same on a card, where most chunks then take one call
_STEPS_PER_CARD_CALL = 2**13  # however few its lanes, each takes some tens of microseconds
_CARD_BLOCK = 32  # at each look, a card waits for the host
_ELEMENTWISE = 2000  # operations of a step, past which a card moves more bytes with it than without
_Lanes = TypeVar("_Lanes")


class Call(NamedTuple):
    """What one compiled call leaves: the lanes, whether any has work left, and what it saw."""

    lanes: Any
    busy: Any
    seen: Any = None


def _loop(step: Callable[[_Lanes], _Lanes], lanes: _Lanes, count: int) -> _Lanes:
    return jax.lax.fori_loop(0, count, lambda _, now: step(now), lanes)


def _elementwise(step: Callable[[_Lanes], _Lanes], like: _Lanes) -> Any:
    """`_loop` for the elementwise form of a step, or None if it has none."""
    from jaxrare.engine.elementwise import Elementwise, TooIntricateError

    with contextlib.suppress(TooIntricateError):
        own = Elementwise(step, like, _ELEMENTWISE)
        return lambda lanes, count: own.lanes(_loop(own.step, own.rows(lanes), count), lanes)
    return None


def _totals(*rows: Array) -> Any:
    """The sum of each. XLA makes one kernel of this, and several for each long sum by itself."""
    wide = tuple(row.astype(np.int64) for row in rows)
    zeros = (np.int64(0),) * len(rows)
    return jax.lax.reduce(wide, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,))


def is_busy(lanes: Any) -> Any:
    """Whether any lane has paths `left`, and none has a `flaw`."""
    running, flawed = _totals(lanes.left > 0, lanes.flaw > 0)
    return (running > 0) & (flawed == 0)


def level(lanes: Any) -> Any:
    """Share the paths that are `left` evenly again, until a lane has run out, and count `quota`.

    Lanes then end together. A lane's sum less its quota times the mean still has the variance of
    that many paths (Wald's identity), so lanes can serve as groups.
    """
    count, (total, idle) = len(lanes.left), _totals(lanes.left, lanes.left <= 0)
    each, rest = (part(total, np.int64(count)) for part in (jax.lax.div, jax.lax.rem))
    left = jnp.where(idle == 0, each.astype(np.int32) + (jnp.arange(count) < rest), lanes.left)
    return lanes._replace(left=left, quota=lanes.quota + left - lanes.left)


def repeat(
    step: Callable[[_Lanes], _Lanes],
    is_busy: Callable[[_Lanes], Array],
    lanes: _Lanes,
    blocks: Array,
    *,
    block: int = BLOCK,
    prepare: Callable[[_Lanes], _Lanes] = lambda lanes: lanes,
    pauses: Callable[[_Lanes, Array], Array] | None = None,
) -> Call:
    """Inside a compiled function: step until no lane is busy, or for `blocks` blocks.

    Args:
        prepare: Runs before each block.
        pauses: From the lanes and the blocks done, whether to return to the host early.
    """

    steps = functools.partial(_loop, step)
    if devices.on_card():
        steps = _elementwise(step, lanes) or steps
        block, blocks = _CARD_BLOCK, jnp.maximum(blocks * block // _CARD_BLOCK, 1)

    def run(carry: tuple[Array, _Lanes]) -> tuple[Array, _Lanes]:
        return carry[0] + 1, steps(prepare(carry[1]), block)

    def more(carry: tuple[Array, _Lanes]) -> Array:
        wanted = (carry[0] < blocks) & is_busy(carry[1])
        return wanted if pauses is None else wanted & ~pauses(carry[1], carry[0])

    lanes = jax.lax.while_loop(more, run, (jnp.zeros_like(blocks), lanes))[1]
    return Call(lanes, is_busy(lanes))


class Driver(NamedTuple):
    """Runs a compiled step on the lanes that suit it. No path is ever cut.

    Attributes:
        width: About how many numbers one step of one lane computes.
    """

    width: int
    lanes: int

    @classmethod
    def of(cls, width: int, *, fewest: int = 128, most: int = 1024) -> Driver:
        fewest = 16 if 2 * width > _CACHED else fewest
        return cls(width, power_of_two(_CACHED / width, fewest, most))

    def staggered(self) -> Driver:
        """A few more lanes: rows whose length is a power of two share a few sets of a cache."""
        return self._replace(lanes=self.lanes + self.lanes // 16 * (self.lanes >= _CLASHING))

    def quota(self, count: int, *, uneven: bool = False) -> np.ndarray:
        """`count` paths, shared evenly among the lanes, or on a card among their groups.

        Few of `uneven` lengths leave fewer lanes less idle.
        """
        lanes = max(self.lanes // 4, 16) if uneven else self.lanes
        lanes = Limits.groups if devices.on_card() else lanes
        return count // lanes + (np.arange(lanes) < count % lanes)

    def calls(self, advance: Callable[[Any, Any], Call], lanes: Any) -> Iterator[Call]:
        """Call `advance(lanes, blocks)` until no lane is busy.

        Raises:
            CancelledError: The run's time is up.
        """
        steps = _WORK_PER_CALL // (self.width * self.lanes)
        if devices.on_card():
            steps = min(_WORK_PER_CARD_CALL // (self.width * self.lanes), _STEPS_PER_CARD_CALL)
        blocks, call = np.int32(max(1, steps // BLOCK)), Call(lanes, True)
        while np.asarray(call.busy):
            deadline.check()
            yield (call := advance(call.lanes, blocks))

    def run(self, advance: Callable[[_Lanes, Any], Call], lanes: _Lanes) -> _Lanes:
        """The lanes once none is busy, still on their device."""
        for call in self.calls(advance, lanes):
            lanes = call.lanes
        return lanes

    def finish(self, advance: Callable[[_Lanes, Any], Call], lanes: _Lanes) -> _Lanes:
        """The same, on the host."""
        return to_host(self.run(advance, lanes))

    def refill(
        self, advance: Callable[[_Lanes], _Lanes], paths: Any
    ) -> Iterator[tuple[Any, np.ndarray]]:
        """Run any number of paths, a path a lane, and replace those that have ended.

        Args:
            paths: A named tuple whose `end` is 0 until a path is over.

        Yields:
            The lanes on the host, and the positions of those that have just ended.
        """

        def call(lanes: Any, _: Any) -> Call:
            lanes = advance(lanes)
            running = np.count_nonzero(np.asarray(lanes.end) == 0)
            return Call(lanes, running > (self.lanes // 2 if taken < total else 0))

        taken, total, kept = 0, len(paths.end), select(paths, slice(0))
        while taken < total or len(kept.end):
            more = slice(taken, taken + self.lanes - len(kept.end))
            lanes, taken = join([kept, select(paths, more)]), more.stop
            real = np.arange(self.lanes) < len(lanes.end)
            if not real.all():
                lanes = select(lanes, np.where(real, np.arange(self.lanes), 0))
                lanes = lanes._replace(end=np.where(real, lanes.end, np.int32(1)))
            lanes = self.finish(call, lanes)
            yield lanes, np.flatnonzero(real & (lanes.end > 0))
            kept = select(lanes, np.flatnonzero(lanes.end == 0))


def power_of_two(count: float, least: int, most: int) -> int:
    """The nearest one, within bounds. Round sizes let like models share a compiled program."""
    return int(np.clip(2 ** round(math.log2(max(count, 1))), least, most))


def select(lanes: _Lanes, index: Any) -> _Lanes:
    """Some lanes of a pytree on the host."""
    if isinstance(index, slice):
        return jax.tree.map(lambda a: a[..., index], lanes)
    return jax.tree.map(lambda a: np.take(a, index, axis=-1), lanes)


def join(parts: Sequence[_Lanes]) -> _Lanes:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)

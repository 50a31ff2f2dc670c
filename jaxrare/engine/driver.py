"""The one loop over lanes: how many there are, how long a call runs, and when to give up."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare import deadline
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import lane_scale, to_host

BLOCK = 16  # steps between looks at whether any lane is still busy
_CACHED = 2**16  # array elements in a step of all lanes that stay in a core's cache
_WORK_PER_CALL = 2**26  # array elements between two looks at the clock
_Lanes = TypeVar("_Lanes")


class Call(NamedTuple):
    """What one compiled call leaves: the lanes, whether any has work left, and what it saw."""

    lanes: Any
    busy: Any
    seen: Any = None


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

    def run(carry: tuple[Array, _Lanes]) -> tuple[Array, _Lanes]:
        return carry[0] + 1, jax.lax.fori_loop(
            0, block, lambda _, now: step(now), prepare(carry[1])
        )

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
        return cls(width, power_of_two(_CACHED / width, fewest, most) * lane_scale())

    def quota(self, count: int, *, uneven: bool = False) -> np.ndarray:
        """`count` paths, shared evenly. Few of `uneven` lengths leave fewer lanes less idle."""
        lanes = max(self.lanes // 4, 16) if uneven else self.lanes
        return count // lanes + (np.arange(lanes) < count % lanes)

    def calls(self, advance: Callable[[Any, Any], Call], lanes: Any) -> Iterator[Call]:
        """Call `advance(lanes, blocks)` until no lane is busy.

        Raises:
            CancelledError: The run's time is up.
        """
        blocks = np.int32(max(1, _WORK_PER_CALL // (self.width * self.lanes * BLOCK)))
        call = Call(lanes, True)
        while np.asarray(call.busy):
            deadline.check()
            yield (call := advance(call.lanes, blocks))

    def finish(self, advance: Callable[[_Lanes, Any], Call], lanes: _Lanes) -> _Lanes:
        """The lanes on the host, once none is busy."""
        for call in self.calls(advance, lanes):
            lanes = call.lanes
        return to_host(lanes)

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

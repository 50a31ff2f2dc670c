"""A chunk of trees on a card. The copies of a group share its trees, with no help from the host."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxrare.engine import draw, wide
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import compiled, to_device, to_host
from jaxrare.engine.driver import Call, Driver, repeat
from jaxrare.limits import Limits
from jaxrare.samplers.branching import step
from jaxrare.samplers.branching.step import Lanes, Sums, Tree


@compiled
def _spread(groups: Lanes, quota: Array, count: int) -> Lanes:
    lanes, roots = wide.copied(groups, count), wide.shared(quota, count).astype(np.float64)
    return lanes._replace(
        frames=lanes.frames._replace(left=lanes.frames.left.at[0].set(roots)),
        sums=lanes.sums._replace(roots=roots),
        stream=wide.seeded(groups.stream, count),
    )


def steal(lanes: Lanes) -> Lanes:
    """Each idle lane takes half of the shallowest frame of another copy of its group."""
    frames, copies = lanes.frames, len(lanes.busy) // Limits.groups
    shift = Limits.groups * (1 + lanes.sums.steps.sum() % max(copies - 1, 1))
    holds = frames.left > 0
    idle = ~lanes.busy & ~holds.any(axis=0)
    levels = jnp.arange(len(holds))[:, None]
    shallowest = levels == jnp.where(holds, levels, len(holds)).min(axis=0)
    given = jnp.where(shallowest & jnp.roll(idle, -shift), jnp.ceil(frames.left / 2), 0)
    offered = jax.tree.map(lambda a: jnp.roll(a, shift, axis=-1), frames._replace(left=given))
    kept = frames._replace(left=frames.left - given)
    return lanes._replace(frames=draw.where(idle, offered, kept))


@compiled
def _advance(tree: Tree, lanes: Lanes, blocks: Int[Array, ""]) -> Call:
    return repeat(functools.partial(step.step, tree), step.is_busy, lanes, blocks, prepare=steal)


def finish(tree: Tree, driver: Driver, groups: Lanes, roots: int) -> tuple[Sums, Array, Array]:
    """Each group's sums, whether it met a state that is not valid, and that state."""
    lanes = _spread(groups, driver.quota(roots), driver.lanes)
    lanes = driver.run(functools.partial(_advance, to_device(tree)), lanes)
    return to_host(wide.fold(lanes.sums, lanes.invalid, lanes.state))

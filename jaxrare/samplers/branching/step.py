"""Cycles at the true rates that branch at intermediate states, many roots at a time.

Each lane walks one root's tree depth first. Its stack has a frame for each level: a state, and
how many continuations from it are still to be drawn. So a frame stands for any number of
branches, and none is ever lost; below the last level, paths simply stop branching.

Most continuations of a reliable system return to the start state with their first jump. A run of
those is drawn at once, as a geometric number, which changes the cost and not the estimator.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import compiled
from jaxrare.engine.driver import Call, repeat
from jaxrare.engine.dynamics import Dynamics, Function
from jaxrare.engine.importance import Importance
from jaxrare.engine.table import Table
from jaxrare.errors import InvalidInputError

_UNROLLED = 48  # events
_PATIENCE = 6  # blocks between two returns to the host


class OwnImportance(eqx.Module):
    """A user's importance function: an expression, or any JAX function of one state."""

    function: Any

    def here(self, state: Int[Array, "variables lanes"]) -> Float[Array, " lanes"]:
        if isinstance(self.function, Function):
            return self.function(state)[0]
        values = jax.vmap(lambda one: jnp.asarray(self.function(one), jnp.float64), 1)(state)
        if values.size != state.shape[1]:
            cause = f"importance must return one number, not shape {values.shape[1:]}"
            raise InvalidInputError(cause)
        return values.ravel()


class Rule(eqx.Module):
    """When a path has reached the next level. By its rarity, if both are None.

    Attributes:
        sets: A condition for each level.
        importance: The path branches when this has risen by `step` since it last did.
        step: Without that, the -log chance of the path since then at which it branches.
        fixed: With `importance`, levels are fixed thresholds, and one jump may cross several.
        in_a_row: With `importance`, how many of the last jumps must all have been failures.
    """

    sets: Function | None
    importance: Importance | OwnImportance | None
    step: Float[Array, ""]
    fixed: Bool[Array, ""]
    in_a_row: Float[Array, ""]

    @property
    def by_rarity(self) -> bool:
        return self.sets is None and self.importance is None


class Tree(eqx.Module):
    """All that stays fixed while trees are drawn. Level 0 holds the roots.

    Attributes:
        scoring: One row: where the system is down.
        homing: Whether each event leads to the start state.
        copies: The continuations from a state at each level; 0 ends the path there.
        weights: What a path of each level counts for.
        deepest: The last level.
        halts: Whether a path ends where the system is down.
        known: If given, the exact gain and reward from each state, scored in place of branching.
    """

    dynamics: Dynamics
    scoring: Function
    homing: Function
    rule: Rule
    copies: Float[Array, " levels"]
    weights: Float[Array, " levels"]
    deepest: Int[Array, ""]
    halts: Bool[Array, ""]
    known: tuple[Table, Float[Array, "rows 2"]] | None

    @property
    def over(self) -> int:
        """The event that ends a path."""
        return len(self.dynamics.is_failure)


class Frames(NamedTuple):
    """`mark` is what the rule measures from, and `again` says that the next level is reached."""

    state: Int[Array, "levels variables lanes"]
    left: Float[Array, "levels lanes"]
    mark: Float[Array, "levels lanes"]
    again: Bool[Array, "levels lanes"]


class Sums(NamedTuple):
    """What each lane's trees have scored.

    Attributes:
        gain: The weight of the paths that went down.
        lost: That of the paths that ended in a deadlock; `settled` is that times its reward.
        steps: The work that the lane did.
    """

    roots: Float[Array, " lanes"]
    gain: Float[Array, " lanes"]
    earned: Float[Array, " lanes"]
    time: Float[Array, " lanes"]
    lost: Float[Array, " lanes"]
    settled: Float[Array, " lanes"]
    hits: Int[Array, " lanes"]
    crossings: Int[Array, " lanes"]
    transitions: Int[Array, " lanes"]
    steps: Int[Array, " lanes"]


class Lanes(NamedTuple):
    """The state of every lane between two steps.

    Attributes:
        event: Chosen and not yet applied; -1 to stay, and one past the last to end the path.
        streak: The failures in a row, or the path's chance, since it last branched.
        pool: The roots that no lane has taken yet.
    """

    state: Int[Array, "variables lanes"]
    event: Int[Array, " lanes"]
    level: Int[Array, " lanes"]
    streak: Float[Array, " lanes"]
    hit: Bool[Array, " lanes"]
    busy: Bool[Array, " lanes"]
    invalid: Bool[Array, " lanes"]
    frames: Frames
    stream: draw.Stream
    sums: Sums
    pool: Float[Array, ""]


def start(tree: Tree, lanes: int, roots: int, mark: float, seed: np.random.SeedSequence) -> Lanes:
    """Idle lanes, and a pool of roots. The frames are NumPy arrays that the caller may fill."""
    shape, no = (len(tree.copies), lanes), np.zeros(lanes, bool)
    state, zeros = np.repeat(tree.dynamics.start[:, None], lanes, axis=1), np.zeros(lanes)
    none, over = np.zeros(lanes, np.int32), np.full(lanes, tree.over, np.int32)
    states = np.repeat(state[None], shape[0], axis=0)
    frames = (states, np.zeros(shape), np.full(shape, mark), np.zeros(shape, bool))
    sums = (*[zeros] * 6, *[np.zeros(lanes, np.int64)] * 4)
    rest = (draw.new_stream(seed, lanes), Sums(*sums), np.float64(roots))
    return Lanes(state, over, none, zeros, no, no, no, Frames(*frames), *rest)


def _reached(rule: Rule, lanes: Lanes, state: Array) -> tuple[Array, Array, Array]:
    """Whether each path is at its next level, its mark there, and whether it is past that too."""
    mark = draw.pick(lanes.frames.mark, lanes.level)
    if rule.sets is not None:
        inside = rule.sets(state).astype(jnp.int32)
        return draw.pick(inside, lanes.level) > 0, mark, draw.pick(inside, lanes.level + 1) > 0
    if rule.importance is not None:
        progress = rule.importance.here(state)
        threshold = mark + rule.step
        again = rule.fixed & (progress >= threshold + rule.step)
        reached = (progress >= threshold) & (lanes.streak >= rule.in_a_row)
        return reached, jnp.where(rule.fixed, threshold, progress), again
    rare = lanes.streak <= jnp.exp(-rule.step)
    return rare, mark, jnp.zeros_like(rare)


class _Turn(NamedTuple):
    """What a jump led to: `fresh` lanes go on from the top of their stacks, which is `top`."""

    branches: Bool[Array, " lanes"]
    fresh: Bool[Array, " lanes"]
    top: Int[Array, " lanes"]
    mark: Float[Array, " lanes"]
    again: Bool[Array, " lanes"]
    down: Bool[Array, " lanes"]


def _turn(tree: Tree, lanes: Lanes, state: Array) -> _Turn:
    over = lanes.event == tree.over
    moved = (lanes.event >= 0) & ~over
    down = moved & ~lanes.hit & tree.scoring(state)[0]
    over |= (down & tree.halts) | (moved & (state == tree.dynamics.start[:, None]).all(axis=0))
    reached, mark, again = _reached(tree.rule, lanes, state)
    branches = reached & ~over & ~down & ~lanes.hit & ~lanes.invalid & (lanes.level < tree.deepest)
    levels = jnp.arange(len(tree.copies), dtype=jnp.int32)[:, None]
    top = jnp.where(lanes.frames.left > 0, levels, -1).max(axis=0)
    continues = branches & (jnp.take(tree.copies, lanes.level + 1, mode="clip") > 0)
    top = jnp.where(continues, lanes.level + 1, top)
    again &= lanes.level + 1 < tree.deepest
    return _Turn(branches, (over | branches) & ~lanes.invalid, top, mark, again, down)


def _arrive(tree: Tree, lanes: Lanes) -> tuple[Lanes, Array]:
    """Apply each lane's event, branch, and say which lanes have begun a new continuation."""
    frames, sums = lanes.frames, lanes.sums
    state = draw.once(tree.dynamics.jump(lanes.state, lanes.event))
    branches, fresh, top, mark, again, down = draw.once(_turn(tree, lanes, state))
    gain, earned = jnp.where(down, jnp.take(tree.weights, lanes.level, mode="clip"), 0), sums.earned
    if tree.known is not None:
        values = jnp.take(tree.known[1], tree.known[0](state)[0], axis=0, mode="clip")
        gain += jnp.where(branches, values[:, 0], 0)
        earned += jnp.where(branches, values[:, 1], 0)
    sums = sums._replace(
        gain=sums.gain + gain,
        earned=earned,
        hits=sums.hits + (gain > 0),
        crossings=sums.crossings + branches,
        transitions=sums.transitions + ((lanes.event >= 0) & (lanes.event < tree.over)),
    )
    pushed = branches & (jnp.arange(len(tree.copies), dtype=jnp.int32)[:, None] == lanes.level + 1)
    frames = Frames(
        jnp.where(pushed[:, None], state, frames.state),
        jnp.where(pushed, tree.copies[:, None], frames.left),
        jnp.where(pushed, mark, frames.mark),
        jnp.where(pushed, again, frames.again),
    )
    level = jnp.where(fresh, jnp.maximum(top, 0), lanes.level)
    saved = jnp.take_along_axis(frames.state, level[None, None], axis=0, mode="clip")[0]
    lanes = lanes._replace(
        state=draw.once(jnp.where(fresh, saved, state)),
        level=level,
        streak=jnp.where(fresh, float(tree.rule.by_rarity), lanes.streak),
        hit=(lanes.hit | down) & ~fresh,
        busy=(~fresh | (top >= 0)) & ~lanes.invalid,
        frames=frames,
        sums=sums,
    )
    return lanes, fresh & lanes.busy


def _choose(masses: Array, u: Array) -> tuple[Array, Array]:
    """An index in proportion to `masses`, and their sum. No weight would make up for rounding."""
    if len(masses) > _UNROLLED:
        running = jnp.cumsum(masses, axis=0)
        return (running <= u * running[-1]).sum(axis=0, dtype=jnp.int32), running[-1]
    total = masses.sum(axis=0)
    left, index = u * total, jnp.zeros(u.shape, jnp.int32)
    for row in masses:
        left -= row
        index += left >= 0
    return index, total


def _draw(tree: Tree, lanes: Lanes, fresh: Array, rates: Array, u: Array, v: Array) -> Any:
    """The event, the total rate, the continuations used up, and whether to branch at once."""
    frames, total = lanes.frames, rates.sum(axis=0)
    event, onward = _choose(jnp.where(fresh & tree.homing(lanes.state), 0, rates), u)
    left = draw.pick(frames.left, lanes.level)
    again = fresh & (draw.pick(frames.again.astype(jnp.int32), lanes.level) > 0)
    leaves = jnp.minimum(onward / jnp.where(total > 0, total, 1), 1)
    returned = jnp.where(leaves > 0, jnp.floor(jnp.log(v) / jnp.log1p(-leaves)), jnp.inf)
    returned = jnp.where(fresh & ~again, returned, 0)
    event = jnp.where(again, -1, jnp.where(fresh & (returned >= left), tree.over, event))
    return event, total, jnp.where(fresh, jnp.minimum(returned + 1, left), 1), again


def _depart(tree: Tree, lanes: Lanes, fresh: Array) -> Lanes:
    """Score each lane's stay in its state, and choose its next event."""
    dynamics, frames, sums, state = tree.dynamics, lanes.frames, lanes.sums, lanes.state
    rates = draw.once(dynamics.rates(state))
    stream, u = draw.uniform(lanes.stream)
    stream, v = draw.uniform(stream)
    event, total, used, again = draw.once(_draw(tree, lanes, fresh, rates, u, v))
    here = jnp.arange(len(tree.copies), dtype=jnp.int32)[:, None] == lanes.level
    weight = jnp.where(lanes.busy & ~again, used * jnp.take(tree.weights, lanes.level), 0)
    stay, dead = jnp.where(total > 0, weight / total, 0), jnp.where(total > 0, 0, weight)
    reward = dynamics.reward(state)[0]
    sums = sums._replace(
        earned=sums.earned + stay * reward,
        time=sums.time + stay * dynamics.pace(state)[0],
        lost=sums.lost + dead,
        settled=sums.settled + dead * reward,
        steps=sums.steps + lanes.busy,
    )
    if tree.rule.by_rarity:
        streak = lanes.streak * draw.pick(rates, event) / total
    else:
        streak = jnp.where(jnp.take(dynamics.is_failure, event, mode="clip"), lanes.streak + 1, 0)
    invalid = lanes.invalid | (lanes.busy & dynamics.invalid(state)[0])
    return lanes._replace(
        event=jnp.where(lanes.busy & ~invalid, event, tree.over),
        streak=streak,
        invalid=invalid,
        frames=frames._replace(left=frames.left - jnp.where(here & fresh, used, 0)),
        stream=stream,
        sums=sums,
    )


def step(tree: Tree, lanes: Lanes) -> Lanes:
    return _depart(tree, *_arrive(tree, lanes))


def _hand_out(lanes: Lanes, held: Array) -> Lanes:
    """Top up each lane's roots from the pool, so that a large tree keeps no other lane idle."""
    left = lanes.frames.left
    wanted = jnp.maximum(held - left[0], 0)
    given = jnp.clip(lanes.pool - (jnp.cumsum(wanted) - wanted), 0, wanted)
    return lanes._replace(
        frames=lanes.frames._replace(left=left.at[0].add(given)),
        sums=lanes.sums._replace(roots=lanes.sums.roots + given),
        pool=lanes.pool - given.sum(),
    )


def is_busy(lanes: Lanes) -> Array:
    working = lanes.busy.any() | (lanes.frames.left > 0).any() | (lanes.pool > 0)
    return working & ~lanes.invalid.any()


def share_out(lanes: Lanes) -> tuple[Lanes, np.ndarray]:
    """On the host, once the pool is empty: idle lanes take continuations from the others.

    Returns:
        The lanes, and for each the lane whose tree it now works on.
    """
    state, left, mark, again = (np.array(part) for part in lanes.frames)
    source = np.arange(left.shape[1])
    idle = np.flatnonzero(~np.asarray(lanes.busy) & ~left.any(axis=0))
    donors = np.flatnonzero(left.any(axis=0))
    if len(donors):
        donor = donors[np.argsort(-left[:, donors].max(axis=0), kind="stable")]
        donor = donor[np.arange(len(idle)) % len(donors)]
        level = (left[:, donor] > 0).argmax(axis=0)  # the shallowest frame holds the most work
        turn, takers = np.arange(len(idle)) // len(donors), np.bincount(donor)[donor]
        taken = (left[level, donor] + takers - turn) // (takers + 1)
        np.subtract.at(left, (level, donor), taken)
        left[level, idle], source[idle] = taken, donor
        for part in (state, mark, again):
            part[..., idle] = part[..., donor]
    return lanes._replace(frames=Frames(state, left, mark, again)), source


@compiled
def advance(
    tree: Tree, lanes: Lanes, held: Float[Array, ""], fewest: Int[Array, ""], blocks: Int[Array, ""]
) -> Call:
    """Run until every tree is done, or for `blocks` blocks.

    Args:
        held: The roots that a lane keeps in hand.
        fewest: Also return when the pool is empty and fewer lanes than this are busy.
    """

    def uneven(lanes: Lanes, done: Array) -> Array:
        return (done >= _PATIENCE) & (lanes.pool == 0) & (lanes.busy.sum() < fewest)

    hand_out = functools.partial(_hand_out, held=held)
    return repeat(
        functools.partial(step, tree), is_busy, lanes, blocks, prepare=hand_out, pauses=uneven
    )


@compiled
def progress(importance: Any, state: Int[Array, "variables lanes"]) -> Array:
    return importance.here(state)

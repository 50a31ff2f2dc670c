"""What the step of cycles works on: all that stays fixed, and the state of every lane."""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.dynamics import Dynamics, Function
from jaxrare.engine.proposal import Proposal

DEPTHS = 5  # distances from the start state at which failures are told apart, for luck


class Setup(eqx.Module):
    """All that stays fixed while paths are drawn.

    Attributes:
        proposal: None to score the walks themselves, as crude simulation does.
        length: The rate at which a walk's length grows.
        anchors: The states at which a cycle ends.
        nodes: The Laplace nodes. The first is the real discount that steers, and is the only
            one, 0, where there is no horizon. The second is the contour's real point.
        reach: exp(s t) at the second node: times a discount, it bounds P(duration <= t).
        switches: Rare events that change the phase, which walks are made to take.
        window: If given, a walk ends after this many steps, and never at an anchor.
        stretch: The steps of a walk for each excursion: a power of two.
        walks: False where the gain alone answers the query.
        counts_luck: Whether to sum the walks' luck, for control variates.
    """

    dynamics: Dynamics
    proposal: Proposal | None
    length: Function
    anchors: Int[Array, "variables anchors"]
    nodes: Inexact[Array, "nodes 1"]
    reach: Float[Array, ""]
    switches: Bool[Array, "events 1"] | None
    window: Int[Array, ""] | None
    stretch: Int[Array, ""]
    walks: bool = eqx.field(static=True)
    counts_luck: bool = eqx.field(static=True, default=False)

    @property
    def discounts(self) -> bool:
        return len(self.nodes) > 1

    @property
    def is_classical(self) -> bool:
        """Such a proposal has no modes, and needs millions of paths."""
        return self.proposal is not None and self.proposal._modes() is None

    @property
    def launches(self) -> bool:
        return self.walks and self.proposal is not None


class Walker(NamedTuple):
    """A position on a path. `spared` scales the discount when deciding on roulette."""

    state: Int[Array, "variables lanes"]
    weight: Float[Array, " lanes"]
    discount: Inexact[Array, "nodes lanes"]
    spared: Float[Array, " lanes"]


class Sums(NamedTuple):
    """What each lane's paths have scored, discounted at each node.

    Attributes:
        gain: The chance of the target, or the reward.
        length: The cycle's duration.
        lost: The chance of ending in the avoided set, or without a horizon in a deadlock.
        settled: That chance times the deadlock's rate of reward.
        ends: The chance of ending at each anchor.
        luck: For each kind of jump, how many more the walks made than they were expected to.
    """

    gain: Inexact[Array, "nodes lanes"]
    length: Inexact[Array, "nodes lanes"]
    lost: Inexact[Array, "nodes lanes"]
    settled: Float[Array, " lanes"]
    ends: Inexact[Array, "anchors nodes lanes"]
    hits: Int[Array, " lanes"]
    transitions: Int[Array, " lanes"]
    luck: Float[Array, "kinds lanes"] | None


class Lanes(NamedTuple):
    """The state of every lane between two steps.

    Attributes:
        now: Where the lane is, before `event`.
        event: Chosen and not yet applied; one past the last event for stopping, -1 for none.
        held: During a walk, the launch point drawn so far. During an excursion, the paused walk.
        flux: The predicted flux of the points that `held` was drawn from.
        paused: Whether a walk resumes when this excursion ends.
        origin: Where the lane's paths start. A walk that ends at its window moves it there.
        left: The paths that the lane has yet to finish, out of its `quota`.
    """

    now: Walker
    event: Int[Array, " lanes"]
    steered: Bool[Array, " lanes"]
    mode: Int[Array, " lanes"]
    hit: Bool[Array, " lanes"]
    launch_weight: Float[Array, " lanes"]
    memory: Any
    held: Walker
    flux: Float[Array, " lanes"]
    paused: Bool[Array, " lanes"]
    age: Int[Array, " lanes"]
    switched: Bool[Array, " lanes"]
    origin: Int[Array, "variables lanes"]
    left: Int[Array, " lanes"]
    flaw: Int[Array, " lanes"]
    stream: draw.Stream
    sums: Sums
    quota: Int[Array, " lanes"]


def new_lanes(
    setup: Setup, origin: np.ndarray, quota: np.ndarray, seed: np.random.SeedSequence
) -> Lanes:
    """Lanes that will each draw `quota` paths from their column of `origin`."""
    count, nodes = len(quota), (len(setup.nodes), len(quota))
    zeros, ones, no = np.zeros(count), np.ones(count), np.zeros(count, bool)
    none, empty = np.zeros(count, np.int32), np.zeros(nodes, setup.nodes.dtype)
    walker = Walker(origin, ones, empty + 1, ones)
    memory = setup.proposal.initial_memory() if setup.proposal else None
    ends = np.zeros((setup.anchors.shape[1], *nodes), empty.dtype)
    kinds = len(setup.dynamics.is_failure) + DEPTHS
    luck = np.zeros((kinds, count)) if setup.counts_luck else None
    lanes: Any = (
        *(walker, none - 1, no | (not setup.walks), none, no, ones),
        jax.tree.map(lambda a: np.repeat(np.asarray(a)[..., None], count, axis=-1), memory),
        *(walker, zeros, no, none, no, origin, quota.astype(np.int32), none),
        draw.new_stream(seed, count),
        Sums(empty, empty, empty, zeros, ends, none, none, luck),
        quota.astype(np.int32),
    )
    return Lanes(*lanes)

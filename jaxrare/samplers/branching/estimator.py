"""Conditional Monte Carlo and splitting: measures from independent trees of cycles."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxrare.engine.compiler import to_device, to_host
from jaxrare.engine.dynamics import Dynamics, Function
from jaxrare.engine.importance import Lookup, homing
from jaxrare.errors import UnsupportedError
from jaxrare.samplers.branching import step
from jaxrare.samplers.cycles import renewal
from jaxrare.samplers.estimator import Cancelled, CancelledError, Estimator, Review
from jaxrare.stats.tally import Summary, Tally
from jaxrare.structure.setting import Setting
from jaxrare.structure.walks import salts

_WORK_PER_CALL = 2**26  # array elements between two looks at the clock
_WORK_PER_CHUNK = 2**26


def require_regeneration(setting: Setting) -> None:
    """Refuse a model whose cycles at the start state do not tell the whole story."""
    phases = setting.phases
    if phases.window or phases.anchors.shape[1] > 1 or phases.doubt:
        raise UnsupportedError(
            "branching needs cycles, and the system does not keep returning to its start state",
            hint="Use the method `learned`.",
        )


class Branching(Estimator):
    """A replication is one root with all its branches, so that replications are independent.

    Args:
        levels: The most that the stacks must hold.
        mark: What the rule measures in the start state.
        known: Exact values, which take the place of the first level's continuations.

    Attributes:
        unseen: The share of the value that may lie where the pilot saw no failure.
    """

    def __init__(
        self,
        setting: Setting,
        rule: step.Rule,
        *,
        levels: int,
        mark: float = 0.0,
        known: Lookup | None = None,
    ) -> None:
        self.setting, self.query, self.mark = setting, setting.query, mark
        chain, frames = setting.chain, 4 * (levels // 4 + 1)  # like models then share a program
        self.tree = step.Tree(
            dynamics=Dynamics.of(setting),
            scoring=Function.of(chain.program([setting.scoring], "bool")),
            homing=homing(chain),
            rule=rule,
            copies=np.zeros(frames),
            weights=np.ones(frames),
            deepest=np.int32(levels),
            halts=np.bool_(self.query.stops_at_target),
            known=known,
            salts=salts(len(chain.start))[:, None],
        )
        self.levels, self.unseen = levels, 0.0
        self.width = 32 + 2 * len(chain.events) + frames * (len(chain.start) + 3) // 2
        self.lanes = 256
        self.plan(4.0, 1.0)

    def branch(self, copies: Sequence[float]) -> None:
        """Set the continuations from each level."""
        counts = np.ones(len(self.tree.copies))
        counts[1 : 1 + len(copies)] = copies
        self.tree = dataclasses.replace(
            self.tree, copies=counts, weights=1 / np.cumprod(counts), deepest=np.int32(len(copies))
        )

    def plan(self, steps: float, hits: float) -> None:
        """Size the chunks for roots of about this many steps and hits."""
        self.held = float(math.ceil(step.BLOCK / steps) + (steps < 4 * step.BLOCK))
        roots = 2 ** round(math.log2(max(_WORK_PER_CHUNK / (steps * self.width), 1)))
        self.largest_chunk = int(np.clip(roots, 32 * self.lanes, 2**20))
        self.first_chunk = min(self.largest_chunk, 32 * self.lanes)
        self.fewest = max(self.first_chunk, int(200 / hits))

    def finish(
        self, tree: step.Tree, lanes: step.Lanes, cancelled: Cancelled, *, share: bool
    ) -> step.Lanes:
        """Run the lanes until all their trees are done.

        Args:
            share: Let idle lanes help with large trees. They score for the lane that they help.
        """
        blocks = np.int32(max(1, _WORK_PER_CALL // (self.width * self.lanes * step.BLOCK)))
        tree, held = to_device(tree), float(min(self.held, math.ceil(lanes.pool / self.lanes)))
        fewest, owner = np.int32(share * self.lanes // 2), np.arange(self.lanes)
        empty, totals = lanes.sums, [np.array(part) for part in lanes.sums]
        while True:
            lanes, busy = to_host(step.advance(tree, lanes, held, fewest, blocks))
            for total, part in zip(totals, lanes.sums, strict=True):
                np.add.at(total, owner, part)
            for lane in np.flatnonzero(lanes.invalid)[:1]:
                self.setting.explain_invalid(np.asarray(lanes.state)[:, lane])
            if not busy:
                return lanes._replace(sums=step.Sums(*totals))
            if cancelled():
                raise CancelledError
            lanes = lanes._replace(sums=empty)
            if share and not lanes.pool:
                lanes, source = step.share_out(lanes)
                owner = owner[source]

    def sample(self, seed: np.random.SeedSequence, count: int, cancelled: Cancelled) -> Tally:
        # Lanes take roots as they go. Each lane's sum less its count times the mean still has
        # the variance of that many roots (Wald's identity), so lanes can serve as groups.
        lanes = step.start(self.tree, self.lanes, count, self.mark, seed)
        sums = self.finish(self.tree, lanes, cancelled, share=True).sums
        features = np.stack(sums[:6], axis=1)
        counts = np.asarray(sums.roots, np.int64)
        return Tally(features, counts, int(sums.transitions.sum()), int(sums.hits.sum()))

    def value(self, means: np.ndarray) -> np.ndarray:
        count, gain, earned, time, lost, settled = means.T[..., None, None]
        gain, length = (gain, earned) if self.query.stops_at_target else (earned, time)
        ends = np.zeros((len(means), 1, 1, 1))
        cycles = renewal.Cycles(count, gain, length, lost, settled, ends)
        return renewal.value_at_start(self.query.ask, cycles, None)[:, 0]

    def review(self, tally: Tally, summary: Summary) -> Review:
        shares = (1 / tally.paths, self.unseen, self.setting.phases.unseen)
        return Review(bias=abs(summary.value) * math.hypot(*shares))

"""Conditional Monte Carlo and splitting: measures from independent trees of cycles."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrare.engine.compiler import to_device, to_host
from jaxrare.engine.driver import BLOCK, Call, Driver, power_of_two
from jaxrare.engine.dynamics import Dynamics, Function, homing
from jaxrare.engine.table import Table
from jaxrare.errors import UnsupportedError
from jaxrare.limits import Limits
from jaxrare.samplers.branching import step
from jaxrare.samplers.cycles import renewal
from jaxrare.samplers.estimator import Estimator, Review
from jaxrare.stats.tally import Summary, Tally
from jaxrare.structure.setting import Setting

_WORK_PER_CHUNK = 2**26


def require_regeneration(setting: Setting) -> None:
    """Refuse a model whose cycles at the start state do not tell the whole story."""
    phases = setting.phases
    if phases.window or phases.anchors.shape[1] > 1 or phases.doubt:
        raise UnsupportedError(
            "branching needs cycles, and the system does not keep returning to its start state",
            hint="Use the method `learned`.",
        )


def _tally(sums: step.Sums) -> Tally:
    features, counts = np.stack(sums[:6], axis=1), np.asarray(sums.roots, np.int64)
    return Tally(features, counts, int(sums.transitions.sum()), int(sums.hits.sum()))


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
        known: tuple[Table, np.ndarray] | None = None,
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
        )
        self.levels, self.unseen = levels, 0.0
        width = 32 + 2 * len(chain.events) + frames * (len(chain.start) + 3) // 2
        self.driver = Driver.of(width, fewest=256, most=256)
        self.card_width = width
        self.size_chunks(4.0, 1.0)

    def branch(self, copies: Sequence[float]) -> None:
        """Set the continuations from each level."""
        counts = np.ones(len(self.tree.copies))
        counts[1 : 1 + len(copies)] = copies
        self.tree = dataclasses.replace(
            self.tree, copies=counts, weights=1 / np.cumprod(counts), deepest=np.int32(len(copies))
        )

    def size_chunks(self, steps: float, hits: float) -> None:
        """For roots of about this many steps and hits."""
        self.held = float(math.ceil(BLOCK / steps) + (steps < 4 * BLOCK))
        self.first_chunk = 32 * self.driver.lanes
        roots = _WORK_PER_CHUNK / (steps * self.driver.width)
        self.largest_chunk = power_of_two(roots, self.first_chunk, max(self.first_chunk, 2**20))
        self.fewest = max(self.first_chunk, int(200 / hits))

    def finish(self, tree: step.Tree, lanes: step.Lanes, *, share: bool) -> step.Lanes:
        """Run the lanes until all their trees are done.

        Args:
            share: Let idle lanes help with large trees. They score for the lane that they help.
        """
        count, tree = self.driver.lanes, to_device(tree)
        held, fewest = float(min(self.held, math.ceil(lanes.pool / count))), share * count // 2
        owner, empty, totals = np.arange(count), lanes.sums, [np.array(a) for a in lanes.sums]

        def advance(lanes: step.Lanes, blocks: Any) -> Call:
            lanes, busy, _ = to_host(step.advance(tree, lanes, held, np.int32(fewest), blocks))
            for total, part in zip(totals, lanes.sums, strict=True):
                np.add.at(total, owner, part)
            self._require_valid(lanes.invalid, lanes.state)
            if busy and share and not lanes.pool:
                lanes, source = step.share_out(lanes)
                owner[:] = owner[source]
            return Call(lanes._replace(sums=empty), busy)

        return self.driver.finish(advance, lanes)._replace(sums=step.Sums(*totals))

    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        # Lanes take roots as they go. Each lane's sum less its count times the mean still has
        # the variance of that many roots (Wald's identity), so lanes can serve as groups.
        lanes = step.start(self.tree, self.driver.lanes, count, self.mark, seed)
        return _tally(self.finish(self.tree, lanes, share=True).sums)

    def sample_on_card(self, seed: np.random.SeedSequence, count: int, lanes: int) -> Tally:
        from jaxrare.samplers.branching import wide

        groups = step.start(self.tree, Limits.groups, 0, self.mark, seed)
        sums, *flaws = wide.finish(self.tree, self.driver._replace(lanes=lanes), groups, count)
        self._require_valid(*flaws)
        return _tally(sums)

    def _require_valid(self, invalid: Any, states: Any) -> None:
        for lane in np.flatnonzero(invalid)[:1]:
            self.setting.explain_invalid(states[:, lane])

    def value(self, means: np.ndarray) -> np.ndarray:
        count, gain, earned, time, lost, settled = means.T[..., None, None]
        gain, length = (gain, earned) if self.query.stops_at_target else (earned, time)
        ends = np.zeros((len(means), 1, 1, 1))
        cycles = renewal.Cycles(count, gain, length, lost, settled, ends)
        return renewal.value_at_start(self.query.ask, cycles, None)[:, 0]

    def review(self, tally: Tally, summary: Summary) -> Review:
        shares = (1 / tally.paths, self.unseen, self.setting.phases.unseen)
        return Review(bias=abs(summary.value) * math.hypot(*shares))

"""A measure with a horizon, as the mean score of timed paths."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrare.engine.compiler import to_device, to_host
from jaxrare.engine.dynamics import Dynamics
from jaxrare.engine.timed_proposal import TimedProposal
from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model.measures import Ask
from jaxrare.samplers.cycles.regenerative import require_supported
from jaxrare.samplers.estimator import Cancelled, CancelledError, Estimator, Review
from jaxrare.samplers.timed import step
from jaxrare.stats.tally import Summary, Tally
from jaxrare.structure.setting import Setting

_WORK_PER_CALL = 2**25  # array elements between two looks at the clock
_WORK_PER_CHUNK = 2**25
_LEAST_WORK = 2**24  # spent before any promise, within the bounds in `pilot`

_COMPLAINTS = {
    step.Flaw.STARVED_EVENT: (
        "gives no chance, or no finite one, to an event that could still count",
        "On a timed path, every enabled event needs a finite log-probability.",
    ),
    step.Flaw.STARVED_SURVIVAL: (
        "gives no chance to staying until the horizon, which would earn a reward",
        "Force a jump only where `context.reward` is 0.",
    ),
    step.Flaw.WRONG_SOJOURN: (
        "does not draw the sojourn that it describes, or rules out a time that could count",
        "`sojourn` must invert the survival, whose density must be positive up to the horizon.",
    ),
}


def require_horizon(setting: Setting) -> float:
    require_supported(setting)
    if not setting.query.time:
        raise UnsupportedError(
            f"timed paths need a horizon, and {setting.query.name} has none",
            hint="Ask for unreliability or interval_unavailability, or use a time-free method.",
        )
    return setting.query.time


class Timed(Estimator):
    """Draws each path from the start state to the horizon, under a prepared proposal.

    Attributes:
        unseen: How far the score of a path too rare to be in the sample may differ from the
            value, as a share of it.
    """

    unseen = 1.0

    def __init__(self, setting: Setting, proposal: TimedProposal) -> None:
        horizon: Any = np.float64(require_horizon(setting))
        self.setting, self.query, self.proposal = setting, setting.query, proposal
        instant = self.query.ask is Ask.INSTANT
        self.mission = step.Mission(Dynamics.of(setting), proposal, horizon, instant)
        self.width = 32 + len(setting.chain.events) + len(setting.chain.start) + proposal._width()
        self.lanes = int(np.clip(2 ** round(math.log2(2**16 / self.width)), 128, 1024))

    def pilot(self, seed: np.random.SeedSequence, cancelled: Cancelled) -> None:
        """Draw paths that will not count, to size the chunks."""
        tally = self.sample(seed, self.lanes, cancelled)
        steps = 1 + tally.transitions / tally.paths

        def paths_in(work: float, least: int, most: int) -> int:
            return int(np.clip(2 ** round(math.log2(work / (steps * self.width))), least, most))

        self.largest_chunk = paths_in(_WORK_PER_CHUNK, 8 * self.lanes, 2**18)
        self.fewest = paths_in(_LEAST_WORK, 2**12, 2**16)
        self.first_chunk = min(self.fewest // 2, self.largest_chunk)

    def sample(self, seed: np.random.SeedSequence, count: int, cancelled: Cancelled) -> Tally:
        quota = count // self.lanes + (np.arange(self.lanes) < count % self.lanes)
        mission = to_device(self.mission)
        lanes, _ = self.finish(
            lambda carry, blocks: step.advance(mission, carry[0], blocks),
            (step.start(self.mission, quota, seed), None),
            cancelled,
        )
        transitions, hits = (int(a.sum(dtype=np.int64)) for a in (lanes.transitions, lanes.hits))
        return Tally(np.asarray(lanes.total)[:, None], quota.astype(np.int64), transitions, hits)

    def finish(self, advance: Callable[[Any, Any], Any], carry: Any, cancelled: Cancelled) -> Any:
        """Advance a pair of lanes and anything else until every path has ended."""
        work = self.width * len(carry[0].left) * step.BLOCK
        while True:
            carry = advance(carry, np.int32(max(1, _WORK_PER_CALL // work)))
            lanes = carry[0]._replace(
                left=np.asarray(carry[0].left), flaw=np.asarray(carry[0].flaw)
            )
            if not step.is_busy(lanes):
                self._check(lanes)
                return to_host(carry)
            if cancelled():
                raise CancelledError

    def _check(self, lanes: step.Lanes) -> None:
        for lane in np.flatnonzero(lanes.flaw)[:1]:
            state = np.asarray(lanes.state)[:, lane]
            self.setting.explain_invalid(state)
            complaint, hint = _COMPLAINTS[step.Flaw(int(lanes.flaw[lane]))]
            where = self.setting.chain.describe(state)
            raise InvalidInputError(
                f"{type(self.proposal).__name__} {complaint}, {where}", hint=hint
            )

    def value(self, means: np.ndarray) -> np.ndarray:
        return means[:, 0]

    def review(self, tally: Tally, summary: Summary) -> Review:
        return Review(self.unseen * abs(summary.value) / tally.paths)

"""Bounds for a long horizon, from time-free cycles (Shahabuddin; Shahabuddin and Nakayama).

Let q be the start state's rate and W the time that a cycle spends away from it. Leaving W out
makes failures a Poisson process, which gives the upper bounds: 1 - exp(-gamma q t) for
unreliability, and q times a cycle's down time for interval unavailability. The lower bounds put W
back by Markov's inequality. The two meet as q W and W / t go to 0.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from jaxrare.engine.proposal import Proposal
from jaxrare.errors import UnsupportedError
from jaxrare.methods.biasing.failure_biasing import BalancedFailureBiasing
from jaxrare.model import expr
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.cycles.renewal import Columns
from jaxrare.samplers.estimator import Review
from jaxrare.samplers.job import Job
from jaxrare.samplers.timed.estimator import require_horizon
from jaxrare.stats.tally import Summary, Tally
from jaxrare.structure.setting import Setting

_SLACKS = np.geomspace(1e-9, 1, 128)[:, None]  # shares of the horizon set aside for W


class Bounds(Regenerative):
    """The value is the middle of the bounds, and half their gap joins the standard error.

    Args:
        wanted: The relative error asked for, or None if the run has a fixed size.
    """

    def __init__(self, setting: Setting, proposal: Proposal, wanted: float | None) -> None:
        self.horizon, self.wanted = require_horizon(setting), wanted
        query, start = setting.query, setting.chain.start[:, None]
        odd = setting.chain.program([query.reward > 0, setting.model.vanishing], "bool")(start)
        if query.ask is Ask.INSTANT or query.avoid is not expr.FALSE or odd.any():
            raise UnsupportedError(
                "the bounds cover unreliability and interval unavailability, from a start state "
                "that is up and takes time",
                hint="Use the method `learned`.",
            )
        self.start_rate = float(setting.chain.rates(start).sum())
        super().__init__(setting, proposal)

    def _build(self) -> None:
        self.anchors, self.columns = 1, Columns(self.query.ask)
        super()._build()
        nodes: Any = np.arange(3, dtype=complex)[:, None] / self.horizon
        self.setup = dataclasses.replace(self.setup, nodes=nodes, reach=np.exp(1.0))

    def bounds(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bound, for each row of means."""
        cycles, rate, time = self.columns.cycles(means.real), self.start_rate, self.horizon
        # The stay in the start state is taken out of each transform.
        after = (rate + np.arange(3) / time) / rate
        gain, length = (part[:, 0] / cycles.begun[:, 0] * after for part in cycles[1:3])
        away = np.maximum(rate * length[:, 1] - 1, 0)  # q E[integral over W of exp(-u / t)]
        if self.query.ask is Ask.CUMULATIVE:
            starts = rate * time * np.maximum(1 + away / math.expm1(-1), 0)
            return starts * np.maximum(2 * gain[:, 2] - gain[:, 1], 0), rate * time * gain[:, 1]
        failures = gain[:, 0] * rate * time
        late = (away + 1 - gain[:, 1] / gain[:, 0]) / -np.expm1(-_SLACKS)
        lower = -np.expm1(-failures * (1 - _SLACKS)) * np.maximum(1 - late, 0)
        return lower.max(axis=0), -np.expm1(-failures)

    def value(self, means: np.ndarray) -> np.ndarray:
        return np.mean(self.bounds(means), axis=0)

    def review(self, tally: Tally, summary: Summary) -> Review:
        lower, upper = (float(bound[0]) for bound in self.bounds(tally.means[None]))
        gap = (upper - lower) / 2
        if self.wanted is None or 2 * gap < self.wanted * summary.value:
            return Review(gap)
        low, high = sorted(self.query.offset + self.query.scale * end for end in (lower, upper))
        advice = (
            f"The bounds are about {low:.4g} and {high:.4g}, too far apart for the error asked "
            "for. Ask for a larger error, or use the method `learned`."
        )
        return Review(gap, Status.UNSETTLED, advice, final=True)


def build(job: Job) -> Bounds:
    wanted = job.rel_error if job.paths is None else None
    estimator = Bounds(job.setting(), BalancedFailureBiasing(job.options["p"]), wanted)
    estimator.pilot(job.tuning_seed())
    return estimator

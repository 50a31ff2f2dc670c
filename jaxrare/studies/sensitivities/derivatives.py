"""Draws the scores of a regenerative estimate, in all its parameters at once."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrare.engine.compiler import to_device, to_host
from jaxrare.engine.driver import Driver
from jaxrare.engine.dynamics import Function
from jaxrare.engine.modes import Modes
from jaxrare.model import expr
from jaxrare.model.chain import CHOSEN
from jaxrare.model.measures import Ask
from jaxrare.samplers.cycles import detours, renewal, slopes
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.estimator import Estimator
from jaxrare.stats.tally import Tally
from jaxrare.structure.cones import Cones
from jaxrare.structure.derivatives import derivatives
from jaxrare.structure.setting import Setting
from jaxrare.studies.sensitivities import scores

_FOLDS = 32
_WIDTH_PER_PARAMETER = 6


class Scores(Estimator):
    """Sums the derivative of a finished estimate over fresh paths.

    The derivative is linear in what the paths' scores give, with slopes that come from the
    estimate's own tally. To measure the error in those slopes, each row of lanes also uses them
    as they would be without one fold of that tally.

    A row of the tallies holds one lane for each anchor. Its features are those of
    `scores.Totals`, with `by_mode` summed over the modes that each parameter touches, and
    then its growth and its luck summed over all.

    Attributes:
        values: The estimate, and then the estimate without each fold.
        gains: The same for the first of `plain`, as the estimate's tally has it.
        failing: The chance that a cycle fails or is lost, and how often that is per unit of time.
    """

    def __init__(self, base: Regenerative, tally: Tally, names: Sequence[str]) -> None:
        self.base, self.query, self.names = base, base.query, tuple(names)
        self.setup = dataclasses.replace(base.setup, counts_luck=False)
        self.driver = Driver.of(base.driver.width + _WIDTH_PER_PARAMETER * len(names))
        self.lanes = self.driver.lanes
        self.rows = self.lanes // base.anchors
        self.folds = min(_FOLDS, self.rows)
        means = slopes.without_folds(tally, self.folds)
        self.slopes = slopes.slopes(base, means)
        with np.errstate(all="ignore"):
            self.values = base.value(means)
            self.gains = (self.slopes.gain * slopes.own_gain(base, means)).real.sum(axis=(1, 2))
        cycle = base.columns.cycles(means[:1])
        ends = (cycle.gain + cycle.lost)[0, -1, 0].real
        self.failing = (
            ends / cycle.begun[0, -1, 0].real,
            ends / (cycle.length[0, -1, 0].real or 1),
        )
        self.rate_slopes = _rate_slopes(base, self.names, separable=not cycle.lost.any())
        if base.proposal and (modes := base.proposal._modes()) and self.rate_slopes.modes:
            even = self.rate_slopes.modes.flux.sum(axis=0)
            self._unflattened = modes.flux.sum(axis=0) / np.where(even > 0, even, 1)
        self.fewest = base.fewest if base.window else max(base.fewest // 4, min(base.fewest, 2**12))
        self.first_chunk = self.lanes if base.window else max(self.fewest // 2, self.lanes)
        self.largest_chunk = max(base.largest_chunk // 2, self.first_chunk)
        if base.window:
            self.largest_chunk = self.lanes

    def value(self, means: np.ndarray) -> np.ndarray:
        """The gain alone, whose mean the estimate knows."""
        return means[:, -3]

    def _worths(self, anchors: np.ndarray) -> tuple[slopes.Worth, slopes.Worth]:
        fold = np.arange(self.lanes) // self.base.anchors % self.folds
        shifts = renewal.Cycles(*(part[1:] - part[:1] for part in self.slopes))
        kept = self.base.anchors
        return (
            slopes.on_lanes(self.slopes, 0 * fold, anchors, kept),
            slopes.on_lanes(shifts, fold, anchors, kept),
        )

    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        base, (row, anchor) = self.base, np.divmod(np.arange(self.lanes), self.base.anchors)
        each = 1 if base.window else math.ceil(count / self.rows / base.anchors)
        lanes = base.start(seed, each * (row < self.rows), self.setup)
        scored = scores.start(self.rate_slopes, lanes, np.zeros((len(self.names), self.lanes)))
        transitions = hits = 0
        for stage in base.stages:
            if stage:
                lanes = base.next_window(self.setup, lanes, scored.alive)
                scored = scored._replace(lanes=lanes, alive=lanes.hit)
            fixed = to_device((self.setup, self.rate_slopes, self._worths(anchor + min(stage, 1))))
            scored = self.driver.finish(functools.partial(scores.advance, *fixed), scored)
            lanes = scored.lanes
            base.require_sound(lanes.flaw, lanes.now.state)
            transitions += int(lanes.sums.transitions.sum(dtype=np.int64))
            hits += int(lanes.sums.hits.sum(dtype=np.int64))
        totals, touches = to_host((scored.totals, self.rate_slopes.touches))
        touched = np.zeros((3, *totals.gain.shape))
        gain, growth, luck = totals.by_mode
        if touches is not None:
            luck = luck * self._unflattened[:, None]
            # Not a matrix product: BLAS would start threads that compete with the sampling ones.
            touched = np.einsum("pm,kml->kpl", touches.astype(float), [gain, growth, luck])
        overall = (growth.sum(axis=0), luck.sum(axis=0))
        features = np.vstack([*totals[:-2], *touched, *overall, totals.plain]).T
        rows = features[row < self.rows].reshape(self.rows, base.anchors, -1).sum(axis=1)
        return Tally(rows, np.full(self.rows, each), transitions, hits)


def _rate_slopes(base: Regenerative, names: Sequence[str], *, separable: bool) -> scores.RateSlopes:
    setting, query = base.setting, base.query
    chain, scales = setting.chain, [expr.param(name) for name in names]
    *of_rates, of_reward = derivatives([*chain.rate_trees, query.reward])
    events = [[k for k, found in enumerate(of_rates) if name in found] for name in names]
    total, chosen = [], []
    for name, scale, own in zip(names, scales, events, strict=True):
        total.append(expr.add(*(of_rates[k][name] for k in own)) * scale)
        parts = (expr.where(expr.var(CHOSEN) == k, of_rates[k][name], 0.0) for k in own)
        chosen.append(expr.add(*parts) * scale)
    paid = [
        expr.where(query.reward > 0, of_reward.get(name, 0) * scale / query.reward, 0.0)
        for name, scale in zip(names, scales, strict=True)
    ]
    modes = detours.flattened(base.proposal)
    # Only then is the answer a function of each mode's gain over the one length.
    plain = not query.reward.stateful or setting.down_time is not None
    separable &= plain and query.ask is not Ask.GAMMA
    separable &= not of_reward and base.anchors == 1 and not (base.window and base.contour)
    return scores.RateSlopes(
        total=Function.of(chain.program(total, "real")),
        chosen=Function.of(chain.program(chosen, "real")),
        paid=Function.of(chain.program(paid, "real")) if of_reward else None,
        modes=modes,
        touches=_touches(setting, modes, events) if modes and separable else None,
        baseline=np.float64(0 if base.window else base.columns.discount),  # type: ignore[arg-type]
        pays_length=query.ask is Ask.TOTAL,
    )


def _touches(setting: Setting, modes: Modes, events: list[list[int]]) -> Any:
    """Whether each parameter bears on each mode, or on one that shares an event with it.

    None where that would leave nothing out, or where some modes are losses.
    """
    cones, names = Cones(setting.model), np.array(list(setting.model.rows))
    scopes = zip(np.asarray(modes.scopes).T, np.asarray(modes.salts).T, strict=True)
    closures = [cones.closure(names[rows[salts != 0]].tolist()) for rows, salts in scopes]
    inside = np.array([np.isin(names, list(closure)) for closure in closures], np.float32)
    moves = (inside @ setting.chain.writes > 0).astype(np.float32)
    linked = (moves @ moves.T > 0).astype(np.float32)
    for _ in range(len(linked).bit_length()):
        linked = (linked @ linked > 0).astype(np.float32)
    touches = np.array([moves[:, own].sum(axis=1) for own in events]) @ linked > 0
    return None if touches.all() or modes.is_loss.any() else touches

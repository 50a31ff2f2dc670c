"""How a regenerative estimate moves with what its cycles score."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxrare.engine.arrays import Array
from jaxrare.model.measures import Ask
from jaxrare.samplers.cycles import renewal
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.stats.tally import Tally

_STEP = 1e-3
_TRACE = 1e-9


class Worth(NamedTuple):
    """How a unit of each of `Sums` moves the answer, as the real part of a product."""

    gain: Inexact[Array, "nodes lanes"]
    length: Inexact[Array, "nodes lanes"]
    lost: Inexact[Array, "nodes lanes"]
    settled: Float[Array, " lanes"]
    ends: Inexact[Array, "anchors nodes lanes"]


def without_folds(tally: Tally, folds: int) -> np.ndarray:
    """A tally's means, and then its means without each of so many folds, for a jackknife."""
    fold = np.random.default_rng(0).permutation(len(tally.counts)) % folds
    kept = np.vstack([fold >= 0, fold != np.arange(folds)[:, None]]).astype(float)
    return kept @ tally.sums / (kept @ tally.counts)[:, None]


def slopes(estimator: Regenerative, means: np.ndarray) -> renewal.Cycles:
    """The slope of the value in each mean of each anchor's own paths, at each node.

    A change moves the value by the real part of the sum of its products with the slopes. With
    windows, the warm-up is the first anchor, and each later window is the second.
    """
    found = _slopes(estimator, estimator.query.ask, estimator.columns.cycles(means))
    if estimator.setting.down_time is None:
        return found
    return found._replace(gain=found.gain + found.length)  # the gain is part of the length


def credits(estimator: Regenerative, means: np.ndarray) -> renewal.Cycles:
    """Slopes whose `gain` splits the value among the ways to earn it.

    They leave out that a failure also ends the path. For a mean time, what they split is the
    chance of ever failing.
    """
    ask, found = estimator.query.ask, estimator.columns.cycles(means)
    if estimator.query.stops_at_target:
        found = found._replace(gain=_TRACE * found.gain, lost=found.lost + found.gain)
    return _slopes(estimator, Ask.REACH if ask is Ask.TOTAL else ask, found)


def _slopes(estimator: Regenerative, ask: Ask, found: renewal.Cycles) -> renewal.Cycles:
    nodes = np.asarray(estimator.setup.nodes)[:, 0] if estimator.contour else None

    def transform(cycles: renewal.Cycles) -> np.ndarray:
        return renewal.value_at_start(ask, cycles, nodes)

    result = renewal.Cycles(*map(np.zeros_like, found))
    with np.errstate(all="ignore"):
        here = transform(found)
        for name in ("gain", "length", "lost", "settled", "ends"):
            field = getattr(found, name)
            for place in np.ndindex(field.shape[1:-1]):
                at = (slice(None), *place)
                if not (step := _STEP * np.abs(field[at]).max()):
                    continue
                moved, quotients = field.copy(), []
                for side in (step, -step):
                    moved[at] = field[at] + side
                    quotients.append((transform(found._replace(**{name: moved})) - here) / side)
                # Each mean enters one row of a linear system, so the value is a ratio of two
                # lines in it, and the harmonic mean of the two quotients is its exact slope.
                up, down = quotients
                getattr(result, name)[at] = np.where(
                    up + down != 0, up * (2 * down / (up + down)), 0
                )
    share = found.begun[:, :, :1].real
    if estimator.window:
        share = np.ones_like(share)
    share = share * _inversion(estimator)
    parts = [*(part * share for part in result[:-1]), result.ends * share[:, :, None]]
    return renewal.Cycles(*parts)


def _inversion(estimator: Regenerative) -> np.ndarray:
    """The weight of each node in the value."""
    if estimator.contour is None:
        return np.ones(1)
    return np.append(0, estimator.contour.invert(np.eye(len(estimator.setup.nodes) - 1)))


def own_gain(estimator: Regenerative, means: np.ndarray) -> np.ndarray:
    """The mean gain in the units of `slopes`, of shape (n, anchors, nodes)."""
    found = estimator.columns.cycles(means)
    return found.gain if estimator.window else found.gain / found.begun


def on_lanes(found: renewal.Cycles, rows: np.ndarray, anchors: np.ndarray, kept: int) -> Worth:
    """Give each lane the slopes of its row and its anchor, and of its last `kept` ends."""
    gain, length, lost, settled, ends = (part[rows, anchors] for part in found[1:])
    worth = (gain.T, length.T, lost.T, settled[:, 0].real, np.moveaxis(ends[:, -kept:], 0, -1))
    return Worth(*map(np.ascontiguousarray, worth))

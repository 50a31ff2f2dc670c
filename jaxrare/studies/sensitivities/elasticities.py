"""From the sums of `Scores` to a derivative and an error for each parameter.

There are two estimates. The *whole* one is unbiased. Its noise does not shrink with the part that
a parameter plays, because the parameter's events also occur on the way to other failures. The
*separate* one leaves out the modes that are independent of the parameter, and its error is in
proportion to the modes that remain. It is off by the chance that two modes overlap, which is
added to its error. Each parameter gets the estimate with the smaller error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxrare.stats.columns import jackknife, norm, spread
from jaxrare.stats.tally import Tally
from jaxrare.studies.sensitivities.derivatives import Scores

_SEEN = 30  # the count from which an event's effect is taken to be in the sample
_UNLIKELY = 6  # standard errors from 0, at which a control is mere rounding
_ROUNDING = 1e-9
_INVERSION = 1e-5


class Found(NamedTuple):
    """For each parameter p, with v the query's value before its scale and offset.

    Attributes:
        slope: p dv/dp.
        sampling: The standard error that more scores would reduce.
        fixed: The standard error that they would not.
        fixed_in_ratio: The same for the elasticity, times the answer. It is less where the slope
            and the answer err together.
        freedom: The degrees of freedom of the error.
    """

    slope: np.ndarray
    sampling: np.ndarray
    fixed: np.ndarray
    fixed_in_ratio: np.ndarray
    freedom: np.ndarray


class _Sums(NamedTuple):
    """The features of `Scores`, each of shape (rows, parameters)."""

    gain: np.ndarray
    inside: np.ndarray
    rest: np.ndarray
    shift: np.ndarray
    exposure: np.ndarray
    fired: np.ndarray
    touched: np.ndarray
    growth: np.ndarray
    luck: np.ndarray
    all_growth: np.ndarray
    all_luck: np.ndarray
    plain: np.ndarray
    plain_shift: np.ndarray
    lasting: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray) -> _Sums:
        return cls(*np.split(features[:, :-5], 9, axis=1), *np.split(features[:, -5:], 5, axis=1))


def by_fold(scores: Scores, chunk: Tally) -> np.ndarray:
    """A chunk's counts and sums for each fold. Adding tallies would mix the folds up."""
    rows = np.column_stack([chunk.counts, chunk.sums])
    return np.array([rows[fold :: scores.folds].sum(axis=0) for fold in range(scores.folds)])


def _without_luck(
    slope: np.ndarray, influence: np.ndarray, mean: _Sums, moves: _Sums
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress out which modes happened to be launched. Returns the slope, and its `spread`."""
    rest = np.vstack([slope, influence])
    pending = [np.vstack([mean.all_luck, moves.all_luck]), np.vstack([mean.luck, moves.luck])]
    sizes = [norm(control[1:]) for control in pending]
    for size in sizes:
        control, *pending = pending
        noise = norm(control[1:])
        usable = (np.abs(control[0]) < _UNLIKELY * noise) & (noise > 1e-6 * size)
        unit = np.where(usable, control / np.where(usable, noise, 1), 0)
        rest, *pending = (x - unit * (x[1:] * unit[1:]).sum(axis=0) for x in (rest, *pending))
    return rest[0], *spread(rest[1:])


def read(scores: Scores, tally: Tally, folds: np.ndarray, bias: float) -> Found:
    """The better estimate for each parameter.

    Args:
        folds: The sum of `by_fold` over the chunks.
        bias: The part of the value's standard error that its own sample does not show.
    """
    query, paths = scores.query, tally.paths
    mean = _Sums.of(tally.means[None])
    moves = _Sums.of((tally.sums - tally.counts[:, None] * tally.means) / paths)
    shifts = _Sums.of(folds[:, 1:] / folds[:, :1])
    answers = query.offset / query.scale + scores.values
    growth = (answers[1:] / answers[0])[:, None]
    known, size = scores.gains[0], abs(scores.gains[0])

    # The gain's own mean is known, so it serves as a control for the luck of this sample.
    noise = norm(moves.plain)
    usable = noise > 1e-9 * size
    unit = np.where(usable, moves.plain / np.where(usable, noise, 1), 0)
    beta = ((moves.gain + moves.rest) * unit).sum(axis=0) / np.where(usable, noise, 1)
    slope = (mean.gain + mean.rest - beta * (mean.plain - known))[0]
    influence = moves.gain + moves.rest - beta * moves.plain
    slope, sampling, freedom = _without_luck(slope, influence, mean, moves)
    without = slope + shifts.shift - beta * (shifts.plain_shift - scores.gains[1:, None] + known)

    # An event that the paths never took has left only half of its effect in the scores.
    direct = scores.base.proposal is None
    expected = mean.exposure[0] * paths
    unseen = mean.exposure[0] * np.exp(-3 * expected / _SEEN) * scores.base.walks
    if direct:
        unseen *= max(paths / max(tally.hits, 1), 1)
    unseen += np.where((mean.fired[0] * paths < _SEEN) & (not direct), 3 / paths, 0)
    size = max(size, float(np.abs(slope).max()) * _ROUNDING)
    floor = _INVERSION if scores.base.contour else _ROUNDING
    hidden = np.hypot(bias / (abs(scores.values[0]) or 1), floor)
    parts = np.abs(mean.gain[0]) + np.abs(mean.rest[0])
    fixed = np.hypot(hidden * np.abs(slope), floor * parts)
    whole = Found(
        slope,
        np.hypot(sampling, unseen * size),
        np.hypot(jackknife(without), fixed),
        np.hypot(jackknife(without / growth), fixed),
        freedom,
    )
    if scores.rate_slopes.touches is None or not mean.plain.all():
        return whole

    share = mean.touched / mean.plain
    through_gain, through_rest = known * mean.inside / mean.plain, share * mean.rest
    slope = (through_gain + through_rest)[0]
    influence = (
        known * moves.inside + mean.rest * moves.touched - slope * moves.plain
    ) / mean.plain + share * moves.rest
    slope, sampling, freedom = _without_luck(slope, influence, mean, moves)
    chance, rate = scores.failing
    overlap = chance + rate * abs(mean.lasting / mean.plain) if query.stops_at_target else rate
    # With a horizon the share differs from node to node, by about as much as its growth does.
    with np.errstate(all="ignore"):
        uneven = np.abs(np.nan_to_num(mean.growth / mean.touched) - mean.all_growth / mean.plain)
    uneven *= query.time or 0
    parts = np.abs(through_gain) + np.abs(through_rest)
    loose = np.hypot(jackknife(scores.gains[1:] / known), jackknife(growth))
    fixed = (parts * (2 * overlap + loose + hidden) + np.abs(through_rest) * uneven)[0]
    separate = Found(
        slope, np.hypot(sampling, unseen * size * np.abs(share[0])), fixed, fixed, freedom
    )
    better = np.hypot(separate.sampling, fixed) < np.hypot(whole.sampling, whole.fixed)
    return Found(*np.where(better & (mean.touched[0] != 0), separate, whole))

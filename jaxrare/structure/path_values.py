"""What the paths of a subsystem say of each of its states: how near it is to failure."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrare.structure.subsystems import Subsystem

_DOMINANT = 0.01  # of the likeliest path's chance; a jump that keeps less is of a higher order
_MOST_VISITS = 5e7  # of jumps, in summing over likely cycles
_TINY = 1e-280


class Guess(NamedTuple):
    """A value for each listed state, and by structural distance for any other. Higher is nearer."""

    listed: np.ndarray
    by_distance: np.ndarray


def failure_distance(part: Subsystem) -> Guess:
    """Minus the fewest failures that bring the subsystem down."""
    costs, by_distance = _with_border(
        part, lambda border: _cheapest(part, part.is_failure.astype(float), border)
    )
    by_distance = np.round(by_distance)
    costs = np.where(np.isfinite(costs), np.round(costs), by_distance[part.distances])
    return Guess(-costs, -by_distance)


def chance_to_fail(part: Subsystem, *, dominant: bool, stay: float | None) -> Guess:
    """The chance of the likeliest path to failure that avoids home, or of all dominant ones.

    A path is dominant if none of its jumps loses more than a factor of 100 against the likeliest
    path from there. As failures grow rare, those are the paths of the lowest order.

    Args:
        stay: How long the whole system stays away from its start state, during which a subsystem
            at its own start may yet fail. None if the subsystem is the whole system.
    """
    total = part.total(part.rate)
    surprise = np.log(total[part.source] / part.rate)

    def solve(border: np.ndarray) -> np.ndarray:
        costs = _cheapest(part, surprise, border)
        return costs - np.log(_dominant_multiple(part, surprise, costs)) if dominant else costs

    costs, by_distance = _with_border(part, solve)
    values = np.clip(np.exp(-costs), _TINY, 1)
    by_distance = np.clip(np.exp(-by_distance), _TINY, 1)
    if stay is None:
        return Guess(
            np.where(np.isfinite(costs), values, max(1e-6 * values[0], _TINY)), by_distance
        )
    values[part.home] *= stay * total[part.home]
    afresh = values[part.home].min()
    values[part.home] -= afresh
    return Guess(*(np.clip(v + afresh * (v < 1), _TINY, 1) for v in (values, by_distance)))


def _with_border(
    part: Subsystem, solve: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Costs in every state, where the border takes those of listed states at its distance."""
    ends = np.where(part.distances == 0, 0.0, np.inf)
    costs = solve(ends)
    known = np.isfinite(costs)
    span = np.arange(part.distances.max() + 1)
    if not known.any():
        by_distance = span.astype(float)
    else:
        levels = np.unique(part.distances[known])
        # The cheaper quartile, since a guess that is too low is the one that no sample reveals.
        typical = [np.quantile(costs[known & (part.distances == level)], 0.25) for level in levels]
        by_distance = np.interp(span, levels, typical)
    if part.border.any():
        costs = solve(np.where(part.border, by_distance[part.distances], ends))
    return costs, by_distance


def _cheapest(part: Subsystem, price: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The least total price of a path to each state's end (Bellman and Ford)."""
    order = np.argsort(part.source, kind="stable")
    (sources, first), target = np.unique(part.source[order], return_index=True), part.target[order]
    price, costs = np.where(part.home[target], np.inf, price[order]), ends.copy()
    while len(sources):
        better = np.minimum.reduceat(price + costs[target], first)
        if not (better < costs[sources]).any():
            break
        costs[sources] = better
    return costs


def _dominant_multiple(part: Subsystem, surprise: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The sum over dominant paths, as a multiple of the likeliest one's chance."""
    kept = np.flatnonzero(np.isfinite(costs[part.target]) & ~part.home[part.target])
    share = np.exp(costs[part.source[kept]] - surprise[kept] - costs[part.target[kept]])
    kept, share = kept[share >= _DOMINANT], share[share >= _DOMINANT]
    source, target, multiple = part.source[kept], part.target[kept], np.ones(len(costs))
    for _ in range(int(_MOST_VISITS / (len(kept) + len(costs) + 1000))):
        sums = np.bincount(source, share * multiple[target], len(costs))
        earlier, multiple = multiple, np.clip(sums, 1, 1 / _TINY)
        if (multiple <= earlier * (1 + 1e-9)).all():
            break
    return multiple

"""From what cycles score to the answer: the renewal equations, over one anchor or several.

With G the gain of a cycle from an anchor, M its length, E its chance of being lost and P its
chance of ending at another anchor, all discounted at s, the value v at each anchor solves

    (s M + E + sum of P [+ G, where gain ends the path]) v = G + sum of P v.

Nothing is subtracted, so a G of 1e-40 keeps its digits. With one anchor this is M / G for the
MTTF, G / M for unavailability, and G / (s (G + s M)) for the transform of unreliability.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxrare.model.measures import Ask
from jaxrare.stats.laplace import Contour
from jaxrare.structure.graphs import bottom_components

SEVERAL_ENDS = (
    "the system drifts slowly, and may end in more than one way. Ask for a measure with a horizon"
)
_FOR_EVER = 1e-120  # a discount, relative to one cycle, that stands for none at all


class Cycles(NamedTuple):
    """Means over paths, of shape (n, anchors, nodes). Each anchor's may have its own scale.

    Attributes:
        begun: The scale: the share of paths that began at each anchor.
        ends: Has the anchor reached as an axis before the nodes.
    """

    begun: np.ndarray
    gain: np.ndarray
    length: np.ndarray
    lost: np.ndarray
    settled: np.ndarray
    ends: np.ndarray


@dataclasses.dataclass(frozen=True)
class Columns:
    """The layout of a tally of cycles, which is all that it takes to read one.

    Each anchor, or else the warm-up and each of two windows, has a count, `settled`, and at each
    node `gain`, `length`, `lost` and `ends`. The first node is `discount`.
    """

    ask: Ask
    anchors: int = 1
    windows: bool = False
    discount: float = 0.0
    contour: Contour | None = None

    @property
    def nodes(self) -> np.ndarray:
        return np.append(self.discount, self.contour.nodes) if self.contour else np.zeros(1)

    def cycles(self, means: np.ndarray, windows: slice = slice(1, 3)) -> Cycles:
        stages = means.reshape(len(means), 3 if self.windows else self.anchors, -1)
        if self.windows:
            stages = np.stack([stages[:, 0], stages[:, windows].sum(axis=1)], axis=1)
        rest = stages[..., 2:].reshape(*stages.shape[:2], 3 + self.anchors, -1)
        ends = rest[:, :, 3:]
        if self.windows:
            ends = np.concatenate([np.zeros_like(ends), ends], axis=2)
        count, settled = (np.repeat(stages[..., [n]], rest.shape[-1], axis=-1) for n in (0, 1))
        return Cycles(count, rest[:, :, 0], rest[:, :, 1], rest[:, :, 2], settled, ends)

    def terms_needed(self, means: np.ndarray, within: float) -> int:
        """The fewest terms from which on the contour gives the same, to a relative error."""
        assert self.contour is not None
        transform = value_at_start(self.ask, self.cycles(means[None]), self.nodes)[0, 1:]
        whole = self.contour.invert(transform)
        for terms in reversed(range(Contour.terms, self.contour.terms)):
            if abs(self.contour.shortened(transform, terms) - whole) > within * abs(whole):
                return terms + 1
        return Contour.terms

    def has_several_ends(self, means: np.ndarray) -> bool:
        """Whether the long run depends on chance: a path was lost, or anchors stay apart."""
        found = self.cycles(means[None])
        ends = bottom_components(found.ends.shape[1], *np.nonzero(found.ends[0, ..., 0]))
        return bool(found.lost.any() or ends.max() > 0)

    def per_cycle(self, means: np.ndarray) -> np.ndarray | None:
        """The gain and the length of a cycle from each anchor, of shape (n, 2, anchors).

        None for windows, and where they are discounted at a rate of the estimator's own choice.
        """
        if self.windows or self.discount:
            return None
        found = self.cycles(means)
        return np.stack([found.gain / found.begun, found.length / found.begun], axis=1)[..., 0]

    def value(
        self, means: np.ndarray, *, check: bool = False, windows: slice = slice(1, 3)
    ) -> np.ndarray:
        """The answer for each row of means; with `check`, from the contour's other line."""
        found = self.cycles(means, windows)
        if self.contour is None:
            return value_at_start(self.ask, found, None)[:, 0]
        return self.contour.invert(value_at_start(self.ask, found, self.nodes)[:, 1:], check=check)


def value_at_start(ask: Ask, cycles: Cycles, nodes: np.ndarray | None) -> np.ndarray:
    """The answer, or its Laplace transform at `nodes`, of shape (n, nodes)."""
    count, gain, length, lost, settled, ends = cycles
    if ask is Ask.GAMMA:
        # Coming back to the first anchor ends the path like a loss.
        leak = gain + lost + ends[:, :, 0]
        leak[:, 0] = count[:, 0] - ends[:, 0, 1:].sum(axis=1)
        return _solve(gain, leak, ends * (np.arange(ends.shape[2]) > 0)[:, None])
    if ask is Ask.TOTAL:
        return np.where(lost.any(axis=1), np.inf, _solve(length, gain, ends))
    if ask is Ask.LONG_RUN:
        s = _FOR_EVER * count.sum(axis=1, keepdims=True) / length.sum(axis=1, keepdims=True)
        return _solve(s * gain + settled, s * length + lost, ends)
    if nodes is None:
        return _solve(gain, gain + lost + _FOR_EVER * count, ends)
    leak = nodes * length + lost + (gain if ask is Ask.REACH else 0)
    return _solve(gain, leak, ends) / (1 if ask is Ask.INSTANT else nodes)


def _solve(gain: np.ndarray, leak: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Eliminate the anchors from the last to the second, as Grassmann, Taksar and Heyman do."""
    gain, leak, ends = gain.copy(), leak.copy(), ends.copy()
    for last in range(gain.shape[1] - 1, 0, -1):
        out, into = leak[:, last] + ends[:, last, :last].sum(axis=1), ends[:, :last, last]
        through = np.where(into != 0, into / out[:, None], 0)
        gain[:, :last] += np.where(into != 0, through * gain[:, last, None], 0)
        leak[:, :last] += through * leak[:, last, None]
        ends[:, :last, :last] += through[:, :, None] * ends[:, last, None, :last]
    return gain[:, 0] / leak[:, 0]

"""The integral of a function that is not negative, and is smooth between given dates."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from jaxrare.solver.bounds import Bounds
from jaxrare.solver.flow import TINY
from jaxrare.solver.modular.kinds import declined
from jaxrare.structure.work import Meter

_ORDER = 32
_AIM = 1e-11
_MOST_ROUNDS = 200
_NODES = np.sin(np.arange(_ORDER + 1) * np.pi / (2 * _ORDER)) ** 2  # on [0, 1], with both ends


def _weights(order: int) -> np.ndarray:
    """Those of Clenshaw and Curtis, on [0, 1]."""
    degrees = np.arange(order + 1)
    moments = [0.0 if degree % 2 else 1 / (1 - degree**2) for degree in degrees]
    return np.linalg.solve(np.cos(np.outer(degrees, degrees) * np.pi / order), moments)


def integral(
    function: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]],
    dates: np.ndarray,
    speed: float,
    meter: Meter,
) -> Bounds:
    """From the first date to the last.

    After each date, panels begin as short as the quickest change and double. One is halved until
    its rule agrees with that of half the order. The error is taken as ten times the disagreement.

    Args:
        function: Its values at anchors plus offsets, and their relative error.
        speed: The fastest rate at which anything changes.
    """
    meter.spend(1e6 * len(dates))
    panels = []
    for anchor, length in zip(dates.tolist(), np.diff(dates).tolist(), strict=False):
        ends = length / 2.0 ** np.arange(max(math.frexp(length * speed)[1], 0) + 1)
        panels += [(anchor, *pair) for pair in zip([*ends[1:], 0.0], ends, strict=True)]
    pending, fine, coarse = np.array(panels), _weights(_ORDER), _weights(_ORDER // 2)
    total = doubt = error = 0.0
    for _ in range(_MOST_ROUNDS):
        anchors, starts, ends = pending.T
        widths = ends - starts
        offsets = starts[:, None] + widths[:, None] * _NODES
        values, more = function(anchors.repeat(_ORDER + 1), offsets.ravel())
        values, error = values.reshape(offsets.shape) * widths[:, None], max(error, more)
        areas = values @ fine
        gaps = np.abs(areas - values[:, ::2] @ coarse)
        share = (total + areas.sum()) / (len(panels) + len(pending))
        rough = gaps > (_AIM + more) * (areas + share) + TINY * widths
        total, doubt = total + math.fsum(areas[~rough]), doubt + gaps[~rough].sum()
        if not rough.any():
            return Bounds.exactly(total).widened(error + 1e-13, 10 * doubt)
        pending = pending[rough].repeat(2, axis=0)
        pending[::2, 2] = pending[1::2, 1] = (starts + widths / 2)[rough]
    raise declined("its mean over time does not settle")

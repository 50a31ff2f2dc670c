"""Interval arithmetic: bounds on an operation's value, from bounds on its operands."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

Interval: TypeAlias = tuple[float, float]

ANYTHING: Interval = (-math.inf, math.inf)


def bound(op: str, parts: Sequence[Interval]) -> Interval:
    """An interval that holds `op` of any numbers in `parts`. For "ite", give the two branches."""
    low, high = _bound(op, parts)
    return (low, high) if low <= high else ANYTHING


def _bound(op: str, parts: Sequence[Interval]) -> Interval:
    lows, highs = zip(*parts, strict=True)
    low, high = parts[0]
    match op:
        case "add":
            return sum(lows), sum(highs)
        case "ite":
            return min(lows), max(highs)
        case "min":
            return min(lows), min(highs)
        case "max":
            return max(lows), max(highs)
        case "abs":
            return max(low, -high, 0.0), max(-low, high)
        case "mul":
            for factor in parts[1:]:
                corners = [
                    float(a) * float(b) if a and b else 0.0 for a in (low, high) for b in factor
                ]
                low, high = min(corners), max(corners)
            return low, high
        case "div" if lows[1] >= 0 or highs[1] < 0:
            inverse = [1 / end if end else math.inf for end in parts[1]]
            return _bound("mul", [parts[0], (inverse[1], inverse[0])])
        case "mod":
            return 0.0, max(-lows[1], highs[1])
        case "floor" | "ceil":  # either way, since a tie goes to the nearest integer
            return float(np.floor(low)), float(np.ceil(high))
        case "exp" | "expm1" | "log" | "log1p":
            least = {"log": 0.0, "log1p": -1.0}.get(op, -math.inf)
            with np.errstate(all="ignore"):
                return tuple(getattr(np, op)([max(low, least), high]).tolist())
        case "pow":
            with np.errstate(all="ignore"):
                sizes = np.power.outer(_bound("abs", parts[:1]), parts[1])
            return float(sizes.min() if low >= 0 else -sizes.max()), float(sizes.max())
    return ANYTHING

"""The gradient of the second moment, for every kind of path, by replaying its decisions.

A path's score Y may come in parts. With Y_t the part earned from decision t onwards,

    grad E[Y²] = -E[ sum over t of (Y_t² - b) grad log q_t ]

for any b, since grad log q_t has mean zero. Taking b = E[Y²] makes the noise vanish as the
proposal nears zero variance; without it, descent spoils a good proposal.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrare import deadline
from jaxrare.engine.compiler import compiled, to_host
from jaxrare.engine.proposal import Proposal
from jaxrare.samplers.steered import Recording


@dataclasses.dataclass(frozen=True)
class Step:
    """What one batch of fresh paths showed, before the proposal was moved.

    Attributes:
        value: The batch's estimate of the part of the measure that the proposal steers.
        relative_variance: Per path; infinite where no path scored.
        transitions: Per path.
    """

    value: float
    relative_variance: float
    transitions: float

    @classmethod
    def of(cls, paths: Recording) -> Step:
        mean = float((scores := paths.scores).mean())
        variance = float(np.var(scores / mean, ddof=1)) if mean else math.inf
        return cls(mean, variance, paths.transitions / paths.count)


def split(proposal: Proposal) -> tuple[Any, Any]:
    """A proposal's tunable numbers as float64 arrays, and the rest; `eqx.combine` joins them."""

    def tunable(leaf: Any) -> bool:
        return isinstance(leaf, float) or eqx.is_inexact_array(leaf)

    numbers, rest = eqx.partition(proposal, proposal._tunable(tunable))
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), numbers), rest


@compiled
def _slope(
    log_chance: Callable[..., Any], fixed: Any, numbers: Any, rest: Any, steps: Any, factors: Any
) -> Any:
    return jax.grad(lambda own: factors @ log_chance(fixed, eqx.combine(own, rest), steps))(numbers)


def gradient(proposal: Proposal, paths: Recording) -> Any:
    """That of log E[Y²] in the tunable numbers of the proposal which drew the paths."""
    (numbers, rest), (_, path, earned) = split(proposal), paths.decisions
    total = jax.tree.map(np.zeros_like, numbers)
    if not earned.any():
        return total
    earned = earned / np.abs(earned).max()
    scores = np.bincount(path, earned, paths.count)
    # What is still to come at a step: the running sum at its path's end, less the sum before it.
    to_come = np.cumsum(scores)[path] - (np.cumsum(earned) - earned)
    for steps, factors in paths.batches((1 - to_come**2 / np.mean(scores**2)) / paths.count):
        deadline.check()
        slope = _slope(paths.log_chance, paths.fixed, numbers, rest, steps, factors)
        total = jax.tree.map(np.add, total, to_host(slope))
    return total

"""Gradient descent on a proposal with any optax optimiser, whatever estimates the gradient."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxrare.engine.compiler import compiled, double_precision, to_host
from jaxrare.engine.proposal import Proposal
from jaxrare.errors import InvalidInputError
from jaxrare.samplers.estimator import CancelledError

_LEARNING_RATE = 0.15
_SMOOTHED = 8  # steps over which a proposal's variance is judged, as one batch is too noisy
_LONGEST = 30  # times the first proposal's path length: variance alone can favour endless paths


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


@dataclasses.dataclass(frozen=True)
class Tuned:
    """A tuned proposal, and how it got there."""

    proposal: Proposal
    history: tuple[Step, ...]


class Batch(NamedTuple):
    """A step's statistics, and the gradient of log E[w²] in the proposal's tunable numbers."""

    step: Step
    gradient: Any


def split(proposal: Proposal) -> tuple[Any, Any]:
    """A proposal's tunable numbers as float64 arrays, and the rest; `eqx.combine` joins them."""

    def tunable(leaf: Any) -> bool:
        return isinstance(leaf, float) or eqx.is_inexact_array(leaf)

    numbers, rest = eqx.partition(proposal, proposal._tunable(tunable))
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), numbers), rest


def default_optimizer(steps: int, rate: float = _LEARNING_RATE) -> Any:
    """Adam with a short memory, as gradients shrink fast, and a rate that decays to rest."""
    import optax

    return optax.adam(optax.cosine_decay_schedule(rate, steps, alpha=0.03), b1=0.7, b2=0.9)


def descend(
    proposal: Proposal,
    draw: Callable[[Proposal, int], Batch],
    *,
    steps: int,
    optimizer: Any = None,
    cancelled: Callable[[], bool] = lambda: False,
) -> Tuned:
    """Minimise the second moment, and keep the proposal that did best on fresh paths.

    Args:
        draw: From a proposal and the step's number to a batch of its paths.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer or default_optimizer(steps))
    numbers, rest = split(proposal)
    if not jax.tree.leaves(numbers):
        raise InvalidInputError(f"{type(proposal).__name__} has no floating-point field to tune")
    shapes = jax.tree.structure(numbers)

    @compiled
    def update(numbers: list[Any], state: Any, gradient: list[Any], value: Any) -> tuple[Any, Any]:
        change, state = optimizer.update(gradient, state, numbers, value=value)
        return optax.apply_updates(numbers, change), state

    leaves = jax.tree.leaves(numbers)
    with double_precision():
        state = optimizer.init(leaves)
    history: list[Step] = []
    best, least = proposal, math.inf
    try:
        while len(history) < steps and not cancelled():
            proposal = eqx.combine(jax.tree.unflatten(shapes, to_host(leaves)), rest)
            step, gradient = draw(proposal, len(history))
            history.append(step)
            if step.transitions > _LONGEST * history[0].transitions:
                break
            if (cost := _cost(history)) <= least:
                best, least = proposal, cost
            slopes = jax.tree.leaves(gradient)
            if step.value and all(np.isfinite(slope).all() for slope in slopes):
                leaves, state = update(leaves, state, slopes, math.log1p(step.relative_variance))
    except CancelledError:
        pass
    return Tuned(best, tuple(history))


def _cost(history: list[Step]) -> float:
    """The recent relative variance, discounted with age so that ties go to the later proposal.

    A batch that misses the large weights looks better than it is, so the second moments are
    measured against the whole run's estimate of the value, and a low batch gains nothing.
    """
    recent = [step for step in history[-_SMOOTHED:] if step.value]
    if len(recent) < min(len(history), _SMOOTHED) / 2:
        return math.inf
    value = np.mean([step.value for step in history])
    spread = np.mean([s.relative_variance * max(s.value / value, 1) ** 2 for s in recent])
    return float(spread) * (1 + _SMOOTHED / 4 / len(recent)) * 0.99 ** len(history)

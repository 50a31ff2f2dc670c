"""The cheapest point of a box that keeps a linear constraint, by projected steps of optax."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxrare.engine.compiler import double_precision

_STEPS = 300
_BISECTIONS = 60
_PROBE = 1e-3  # of the box: the step from which the gradient along the constraint is read
_WIDEST = 60.0  # the logarithm of the largest multiplier, and minus that of the least


def _project(point: Any, low: Any, high: Any, normal: Any, limit: Any) -> Any:
    """The nearest point of the box with normal · point <= limit, or the one that misses least."""

    def at(log_multiplier: Any) -> Any:
        return jnp.clip(point - jnp.exp(log_multiplier) * normal, low, high)

    def halve(_: Any, ends: Any) -> Any:
        middle = ends.mean()
        return ends.at[(normal @ at(middle) <= limit).astype(int)].set(middle)

    return at(jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.array([-_WIDEST, _WIDEST]))[1])


def planner(cost: Callable[[Any], Any], optimizer: Any = None) -> Callable[..., np.ndarray]:
    """A function of (point, low, high, normal, limit) that descends on `cost` from the point.

    The optimiser sees gradients of length at most 1, in units of the box's longest side.
    """
    optimizer = optimizer or optax.sgd(optax.exponential_decay(0.3, _STEPS, 1e-3))

    @jax.jit
    def descend(point: Any, low: Any, high: Any, normal: Any, limit: Any) -> Any:
        side, region = (high - low).max(), (low, high, normal, limit)

        def step(carry: Any, _: None) -> Any:
            here, state = carry
            slope = jax.grad(cost)(here)
            slope /= jnp.maximum(jnp.linalg.norm(slope), 1e-300)
            # What is left of the gradient after projection is 0 exactly at a constrained optimum.
            along = (here - _project(here - _PROBE * side * slope, *region)) / (_PROBE * side)
            along /= jnp.maximum(jnp.linalg.norm(along), _PROBE)
            update, state = optimizer.update(along, state, here / side)
            return (_project(here + side * update, *region), state), (cost(here), here)

        first = _project(point, *region)
        _, (costs, points) = jax.lax.scan(step, (first, optimizer.init(first)), length=_STEPS)
        return points[jnp.nanargmin(costs)]

    def plan(*arguments: Any) -> np.ndarray:
        with double_precision():
            return np.asarray(descend(*(np.asarray(a, np.float64) for a in arguments)))

    return plan

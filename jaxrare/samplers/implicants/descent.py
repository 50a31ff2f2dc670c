"""Tunes a scheduler with optax, on the second moment of one batch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrare import deadline
from jaxrare.samplers.implicants.schedules import Parameters, Scheduler, Schedules

STEPS = 24
_RATE = 0.15
_ENOUGH = 100  # paths that the moment must rest on; else the weights are softened
_TRUST = {"odds": 0.4, "order": 0.4}  # how far a parameter is expected to be from its start
_STRIDE = 1.5  # and how far any other is from where it was


@functools.cache
def _optimiser() -> tuple[Any, Callable[..., Any]]:
    import jax
    import optax

    adam = optax.adam(optax.cosine_decay_schedule(_RATE, STEPS, 0.1), b1=0.7, eps=1e-3)
    return jax.jit(adam.init), jax.jit(adam.update)


def _shares(logs: np.ndarray) -> np.ndarray:
    shares = np.exp(logs - logs.max())
    return shares / shares.sum()


def tuned(scheduler: Scheduler, drawn: Schedules, weights: np.ndarray) -> Parameters:
    """Better parameters, from the weights of schedules that were drawn with those in use.

    The batch itself normalises the density. That subtracts the baseline from each path's share.
    """
    with np.errstate(divide="ignore"):
        squares = 2 * np.log(weights)
    wanted = min(_ENOUGH, np.count_nonzero(weights) / 3)
    while (paths := 1 / (_shares(squares) ** 2).sum()) < wanted:
        squares *= 0.85
    (begin, update), start = _optimiser(), scheduler.parameters
    parameters, before = dict(start), scheduler.log_densities(start, drawn.draws)[0]
    ends = np.cumsum([each.size for each in start.values()])
    state = begin(np.zeros(ends[-1], np.float32))
    for _ in range(STEPS):
        deadline.check()
        density, gradient = scheduler.log_densities(parameters, drawn.draws)
        slopes = gradient(_shares(density - before) - _shares(squares - (density - before)))
        for name, value in parameters.items():
            away = value - (0 if name in _TRUST else start[name])
            slopes[name] = slopes[name] + away / (_TRUST.get(name, _STRIDE) ** 2 * paths)
        flat = np.concatenate([slopes[name].ravel() for name in start], dtype=np.float32)
        step, state = update(flat, state)
        for name, part in zip(start, np.split(np.asarray(step), ends[:-1]), strict=True):
            parameters[name] = parameters[name] + part.reshape(start[name].shape)
    return parameters

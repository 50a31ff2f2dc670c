"""The cross-entropy method (Rubinstein and Kroese), as a baseline for descent on the variance.

Each round draws paths, and fits the proposal to them by maximum likelihood, with each path
counted by its score. That minimises the Kullback-Leibler divergence from the zero-variance measure.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.engine.compiler import compiled, to_host
from jaxrare.engine.proposal import Proposal
from jaxrare.errors import TooLargeError
from jaxrare.samplers.cycles import recording, step
from jaxrare.samplers.cycles.raw_paths import scoring_steps
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.estimator import Cancelled, CancelledError
from jaxrare.tuning.descent import split

_PATHS, _MOST_PATHS = 2**14, 2**17
_CHOICES, _UPDATES = 512, 64  # in one batch of the fit, and batches in a round
_SMOOTHING = 0.7  # of the way to the fitted parameters; the rest keeps unseen choices alive
_EFFECTIVE = 50  # paths that a fit must rest on


@compiled
def _fit(numbers: Any, rest: Any, course: step.Course, batches: recording.Steps) -> Any:
    import optax

    optimizer = optax.adam(optax.cosine_decay_schedule(0.08, _UPDATES))

    def loss(numbers: Any, steps: recording.Steps) -> Any:
        return -jnp.mean(recording.replay(course, eqx.combine(numbers, rest), steps))

    def update(carry: tuple[Any, Any], steps: recording.Steps) -> tuple[Any, None]:
        change, state = optimizer.update(jax.grad(loss)(carry[0], steps), carry[1])
        return (optax.apply_updates(carry[0], change), state), None

    fitted = jax.lax.scan(update, (numbers, optimizer.init(numbers)), batches)[0][0]
    return jax.tree.map(lambda old, new: old + _SMOOTHING * (new - old), numbers, fitted)


def tune(
    estimator: Regenerative,
    seed: Callable[[int, int], np.random.SeedSequence],
    *,
    rounds: int,
    cancelled: Cancelled,
) -> Proposal:
    """The estimator's proposal after `rounds` fits, or as many as the time allows."""
    assert estimator.proposal is not None
    worth = estimator.worth(estimator.sample(seed(0, 0), _PATHS, cancelled).means)
    course = dataclasses.replace(estimator.course, proposal=None)
    (numbers, rest), count = split(estimator.proposal), _PATHS
    for number in range(rounds):
        proposal = eqx.combine(numbers, rest)
        try:
            steps = scoring_steps(estimator, proposal, seed(1, number), count, worth, cancelled)
        except (CancelledError, TooLargeError):
            break
        scores = np.abs(np.bincount(steps.path, steps.score, count))
        if scores.any():
            shares = _tempered(scores)[steps.path]
            rng = np.random.default_rng(seed(2, number))
            drawn = rng.choice(len(shares), (_UPDATES, _CHOICES), p=shares / shares.sum())
            batches = jax.tree.map(lambda a: np.moveaxis(a[..., drawn], -2, 0), steps)  # noqa: B023
            numbers = to_host(_fit(numbers, rest, course, batches))
        count = min(2 * count, _MOST_PATHS) if np.count_nonzero(scores) < _EFFECTIVE else count
    return eqx.combine(numbers, rest)


def _tempered(scores: np.ndarray) -> np.ndarray:
    """The scores, flattened if a few would decide the fit and starve every other route."""
    shares = scores / scores.max()
    wanted = min(_EFFECTIVE, np.count_nonzero(shares) / 2)
    while shares.sum() ** 2 < wanted * (shares**2).sum():
        shares **= 0.8
    return shares

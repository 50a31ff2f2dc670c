"""The cross-entropy method (Rubinstein and Kroese), as a baseline for descent on the variance.

Each round draws paths, and fits the proposal to them by maximum likelihood, with each path
counted by its score. That minimises the Kullback-Leibler divergence from the zero-variance measure.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.engine.compiler import compiled, to_host
from jaxrare.engine.driver import select
from jaxrare.errors import TooLargeError
from jaxrare.methods.biasing.biased_rates import BiasedRates
from jaxrare.samplers.cycles import recording
from jaxrare.samplers.cycles.lanes import Setup
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.job import Job
from jaxrare.tuning.gradient import split, tempered

_PATHS, _MOST_PATHS = 2**14, 2**17
_ROUNDS = 10
_CHOICES, _UPDATES = 512, 64  # in one batch of the fit, and batches in a round
_SMOOTHING = 0.7  # of the way to the fitted parameters; the rest keeps unseen choices alive
_EFFECTIVE = 50  # paths that a fit must rest on


@compiled
def _fit(numbers: Any, rest: Any, setup: Setup, batches: recording.Steps) -> Any:
    import optax

    optimizer = optax.adam(optax.cosine_decay_schedule(0.08, _UPDATES))

    def loss(numbers: Any, steps: recording.Steps) -> Any:
        return -jnp.mean(recording.replay(setup, eqx.combine(numbers, rest), steps))

    def update(carry: tuple[Any, Any], steps: recording.Steps) -> tuple[Any, None]:
        change, state = optimizer.update(jax.grad(loss)(carry[0], steps), carry[1])
        return (optax.apply_updates(carry[0], change), state), None

    fitted = jax.lax.scan(update, (numbers, optimizer.init(numbers)), batches)[0][0]
    return jax.tree.map(lambda old, new: old + _SMOOTHING * (new - old), numbers, fitted)


def build(job: Job) -> Regenerative:
    """With a rate for each event, after the option `rounds` of fits or as many as time allows."""
    first = Regenerative.of(job, BiasedRates())
    record, setup = (
        first.recorder(job.tuning_seed(1, 0)),
        dataclasses.replace(first.setup, proposal=None),
    )
    (numbers, rest), count = split(first.proposal), _PATHS
    for number in range(job.options["rounds"] or _ROUNDS):
        if job.tuning_cancelled():
            break
        try:
            paths = record(eqx.combine(numbers, rest), job.tuning_seed(1, 1, number), count)
        except TooLargeError:
            break
        if (scores := np.abs(paths.scores)).any():
            shares = tempered(scores, _EFFECTIVE)[paths.decisions.path]
            rng = np.random.default_rng(job.tuning_seed(1, 2, number))
            drawn = rng.choice(len(shares), (_UPDATES, _CHOICES), p=shares / shares.sum())
            batches = jax.tree.map(
                lambda a: np.moveaxis(a, -2, 0), select(paths.decisions.steps, drawn)
            )
            numbers = to_host(_fit(numbers, rest, setup, batches))
        count = min(2 * count, _MOST_PATHS) if np.count_nonzero(scores) < _EFFECTIVE else count
    return Regenerative.of(job, eqx.combine(numbers, rest))

"""Gradient descent on a proposal with any optax optimiser, for every kind of path."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrare.deadline import CancelledError
from jaxrare.engine.compiler import compiled, double_precision, to_host
from jaxrare.engine.proposal import Proposal
from jaxrare.errors import InvalidInputError, TooLargeError
from jaxrare.samplers.dispatch import estimator_for
from jaxrare.samplers.job import Job, Progress
from jaxrare.samplers.steered import Recorder, Steered
from jaxrare.tuning.gradient import Step, gradient, split

_SMOOTHED = 8  # steps over which a proposal's variance is judged, as one batch is too noisy
_LONGEST = 30  # times the first proposal's path length: variance alone can favour endless paths
_POOR = 15.0  # a relative variance that earns another descent
_AS_GOOD = 1.25  # times the least variance of any stretch of the descent
_SCORING, _LARGEST = 1 / 64, 16  # a batch grows, so many times at most, until this share scores


@dataclasses.dataclass(frozen=True)
class Tuned:
    """A tuned proposal, and how it got there."""

    proposal: Proposal
    history: tuple[Step, ...]


def tuned_estimator(job: Job, proposal: Proposal, enough: float = 0.0) -> Steered:
    """Tune a proposal for the option `steps`, and give its estimator."""
    first, own = estimator_for(job, proposal), dataclasses.replace(job, paths=None)
    tuned = tune(own, first, steps=job.options["steps"], enough=enough)
    estimator = first.steered_by(job, tuned.proposal)
    estimator.history = tuned.history
    return estimator


def tune(
    job: Job,
    estimator: Steered,
    proposal: Proposal | None = None,
    *,
    optimizer: Any = None,
    steps: int = 0,
    enough: float = 0.0,
) -> Tuned:
    """Minimise the second moment, from the estimator's proposal unless another is given.

    Args:
        enough: A relative variance under which the proposal is left as it is.
    """
    proposal = proposal or estimator.proposal
    if not jax.tree.leaves(split(proposal)[0]):
        raise InvalidInputError(f"{type(proposal).__name__} has no floating-point field to tune")
    if (record := estimator.recorder(job.tuning_seed(0, 0))) is None:
        return Tuned(proposal, ())
    if enough:
        trial = Step.of(record(proposal, job.tuning_seed(0, 3), 4 * estimator.batch))
        if trial.relative_variance < enough:
            return Tuned(proposal, (trial,))
    (count, rate), *later = proposal._descents
    best = _descend(job, record, estimator.batch, proposal, steps or count, optimizer or rate, 0)
    history = best.history
    for count, rate in () if steps or optimizer else later:
        if not _POOR < _variance(best.history) < math.inf:
            break
        again = _descend(job, record, estimator.batch, best.proposal, count, rate, len(history))
        history += again.history
        best = min(best, again, key=lambda tuned: _variance(tuned.history))
    return Tuned(to_host(best.proposal), history)


def _descend(
    job: Job,
    record: Recorder,
    batch: int,
    proposal: Proposal,
    steps: int,
    optimizer: Any,
    done: int,
) -> Tuned:
    """Keep the proposal that did best on fresh paths. `optimizer` may be a learning rate."""
    import optax

    if isinstance(optimizer, float):  # a short memory, as gradients shrink fast
        optimizer = optax.adam(optax.cosine_decay_schedule(optimizer, steps, 0.03), b1=0.7, b2=0.9)
    optimizer = optax.with_extra_args_support(optimizer)
    numbers, rest = split(proposal)
    leaves, shapes = jax.tree.flatten(numbers)

    @compiled
    def update(numbers: list[Any], state: Any, gradient: list[Any], value: Any) -> tuple[Any, Any]:
        change, state = optimizer.update(gradient, state, numbers, value=value)
        return optax.apply_updates(numbers, change), state

    def with_numbers(leaves: Sequence[Any]) -> Proposal:
        return eqx.combine(jax.tree.unflatten(shapes, [np.asarray(a) for a in leaves]), rest)

    with double_precision():
        state = optimizer.init(leaves)
    history: list[Step] = []
    best, least, tried, count = proposal, math.inf, [], batch
    with contextlib.suppress(CancelledError, TooLargeError):
        while len(history) < steps and not job.tuning_cancelled():
            job.report(Progress("tuning", len(history) / steps))
            tried.append(to_host(leaves))
            proposal = with_numbers(leaves)
            paths = record(proposal, job.tuning_seed(1, done + len(history)), job.paths or count)
            history.append(step := Step.of(paths))
            if step.transitions > _LONGEST * max(history[0].transitions, 1):
                break
            if (cost := _cost(history)) <= least:
                best, least = proposal, cost
            slopes = jax.tree.leaves(gradient(proposal, paths))
            if step.value and all(np.isfinite(slope).all() for slope in slopes):
                leaves, state = update(leaves, state, slopes, math.log1p(step.relative_variance))
            # There is no gradient without failures, so a poor proposal gets larger batches.
            count = int(batch * np.clip(_SCORING * (1 + step.relative_variance), 1, _LARGEST))
    if len(history) == steps and (stretch := steps // 4) >= _SMOOTHED:
        # Near a flat optimum, the noise in one batch's variance is no guide to the best step.
        variances = np.array([step.relative_variance for step in history[-4 * stretch :]])
        typical = np.median(variances.reshape(4, stretch), axis=1)
        if typical[-1] < _AS_GOOD * typical.min():
            best = with_numbers([np.mean(a, axis=0) for a in zip(*tried[-stretch:], strict=True)])
    return Tuned(best, tuple(history))


def _variance(history: Sequence[Step]) -> float:
    return float(np.median([s.relative_variance for s in history[-_SMOOTHED:]] or [math.inf]))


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

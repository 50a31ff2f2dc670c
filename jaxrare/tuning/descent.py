"""Gradient descent on a proposal with any optax optimiser, for every kind of path."""

from __future__ import annotations

import dataclasses
import enum
import functools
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
from jaxrare.samplers.mixture import Directed, Mixture
from jaxrare.samplers.steered import Recorder, Steered
from jaxrare.tuning.gradient import Batch, Loss, Step, split

_SMOOTHED = 8  # steps over which a proposal's variance is judged, as one batch is too noisy
# Variance alone can favour endless paths. At so many times the first proposal's length, their work
# joins the loss; and the descent ends, unless the variance has paid for it.
_LONG, _LONGEST = 3, 30
_SHORT = 4  # transitions, under which a path costs about the same whatever its length
_POOR = 15.0  # a relative variance that earns another descent
_AS_GOOD = 1.25  # times the least variance of any stretch of the descent
_SCORING, _LARGEST = 1 / 64, 16  # a batch grows, so many times at most, until this share scores
_SMALLEST = 64  # paths in a batch, where more are too long to hold
_EFFECTIVE = 16  # paths that a step of the default optimiser must rest on


class Ending(enum.StrEnum):
    """Why tuning ended."""

    STEPS = "steps"
    NOT_NEEDED = "not_needed"
    TIME = "time"
    LONG_PATHS = "long_paths"
    MEMORY = "memory"
    NO_HITS = "no_hits"
    NOT_FINITE = "not_finite"


_CAUSES = {
    Ending.TIME: "its share of the time ran out",
    Ending.LONG_PATHS: f"paths had grown {_LONGEST} times as long",
    Ending.MEMORY: "a batch of paths was too long to hold",
    Ending.NO_HITS: "no path scored, so there was no gradient",
    Ending.NOT_FINITE: "the gradient or the update was not finite",
}


@dataclasses.dataclass(frozen=True)
class Tuned:
    """A tuned proposal, and how it got there."""

    proposal: Proposal
    history: tuple[Step, ...]
    ended: Ending = Ending.STEPS

    @property
    def advice(self) -> str:
        """Why tuning fell short, if it did."""
        if self.ended not in _CAUSES:
            return ""
        count = len(self.history)
        return f"Tuning ended after {count} step{'s' * (count != 1)}: {_CAUSES[self.ended]}."


def tuned_estimator(job: Job, proposal: Proposal, enough: float = 0.0) -> Steered:
    """Tune a proposal for the option `steps`, and give its estimator."""
    first, own = estimator_for(job, proposal), dataclasses.replace(job, paths=None)
    tuned = tune(own, first, steps=job.options["steps"], enough=enough)
    estimator = first.steered_by(job, tuned.proposal)
    estimator.history = tuned.history
    job.remarks += [tuned.advice] if tuned.advice else []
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
    proposal = proposal or estimator.tunable
    if not jax.tree.leaves(split(proposal)[0]):
        raise InvalidInputError(f"{type(proposal).__name__} has no floating-point field to tune")
    if (record := estimator.recorder(job.tuning_seed(0, 0))) is None:
        return Tuned(proposal, (), Ending.NOT_NEEDED)
    # Where a sampler launches by modes, it keeps a share for each of them itself.
    if mixes := not job.model.has_clocks and proposal._modes() is None:
        start = eqx.combine(*split(proposal))
        record = functools.partial(_mixed, record, start, Directed.of(estimator.setting))
    if enough:
        trial = Batch(record(proposal, job.tuning_seed(0, 3), 4 * estimator.batch))
        if (step := trial.step(proposal, job.elapsed)).relative_variance < enough:
            return Tuned(proposal, (step,), Ending.NOT_NEEDED)
    effective = _EFFECTIVE * (mixes and optimizer is None)
    descend = functools.partial(_descend, job, record, estimator.batch, effective)
    (count, rate), *later = proposal._descents
    best = last = descend(proposal, steps or count, optimizer or rate, 0)
    history = best.history
    for count, rate in () if steps or optimizer else later:
        if last.ended is Ending.TIME or not _POOR < _variance(best.history) < math.inf:
            break
        last = descend(best.proposal, count, rate, len(history))
        history += last.history
        best = min(best, last, key=lambda tuned: _variance(tuned.history))
    return Tuned(to_host(best.proposal), history, last.ended)


def _mixed(record: Recorder, start: Proposal, directed: Any, own: Proposal, *rest: Any) -> Any:
    return record(Mixture(own, start, directed), *rest)


class _SearchesError(Exception):
    """The optimiser evaluates the loss itself, and was not given it."""


class _Optimiser:
    """An optax optimiser with its state. A number stands for Adam at that decaying rate."""

    def __init__(self, optimizer: Any, steps: int, numbers: Any) -> None:
        import optax

        if isinstance(optimizer, float):  # a short memory, as gradients shrink fast
            schedule = optax.cosine_decay_schedule(optimizer, steps, 0.03)
            optimizer = optax.adam(schedule, b1=0.7, b2=0.9)
        optimizer = optax.with_extra_args_support(optimizer)

        @compiled
        def update(numbers: Any, state: Any, slopes: Any, value: Any, loss: Loss | None) -> Any:
            def value_fn(numbers: Any) -> Any:
                if loss is None:
                    raise _SearchesError
                return loss(numbers)

            extra = {"value": value, "grad": slopes, "value_fn": value_fn}
            change, state = optimizer.update(slopes, state, numbers, **extra)
            return optax.apply_updates(numbers, change), state

        with double_precision():
            self._state = optimizer.init(jax.tree.map(jax.numpy.asarray, numbers))
        self._update, self._searches = update, False

    def moved(self, proposal: Proposal, batch: Batch, slopes: Any) -> Any:
        """The proposal's next numbers."""
        loss = batch.function(proposal) if self._searches else None
        try:
            numbers, self._state = self._update(
                split(proposal)[0], self._state, slopes, batch.loss, loss
            )
        except _SearchesError:
            self._searches = True
            return self.moved(proposal, batch, slopes)
        return to_host(numbers)


def _descend(
    job: Job,
    record: Recorder,
    size: int,
    effective: float,
    proposal: Proposal,
    steps: int,
    optimizer: Any,
    done: int,
) -> Tuned:
    """Keep the proposal that did best on fresh paths, or its update if it was the last."""
    numbers, rest = split(proposal)
    optimiser, history = _Optimiser(optimizer, steps, numbers), list[Step]()
    best, least, count, ended = proposal, math.inf, size, Ending.STEPS
    proposal = eqx.combine(numbers, rest)
    try:
        while len(history) < steps:
            if job.tuning_cancelled():
                raise CancelledError
            job.report(Progress("tuning", len(history) / steps))
            seed = job.tuning_seed(1, done + len(history))
            try:
                batch = Batch(record(proposal, seed, job.paths or count))
            except TooLargeError:
                if job.paths or count <= _SMALLEST:
                    ended = Ending.MEMORY
                    break
                count //= 4
                continue
            history.append(step := batch.step(proposal, job.elapsed))
            longer = step.transitions / max(history[0].transitions, _SHORT)
            work = [each.relative_variance * each.transitions for each in history]
            if longer > _LONGEST and not work[-1] < _LONG * min(work):
                ended = Ending.LONG_PATHS
                break
            if leads := (cost := _cost(history)) <= least:
                best, least = proposal, cost
            slopes = batch.gradient(proposal, effective, work=longer > _LONG)
            if step.value and _is_finite(slopes):
                if not _is_finite(numbers := optimiser.moved(proposal, batch, slopes)):
                    ended = Ending.NOT_FINITE
                    break
                proposal, history[-1] = (
                    eqx.combine(numbers, rest),
                    dataclasses.replace(step, moved=True),
                )
                best = proposal if leads and len(history) == steps else best
            # There is no gradient without failures, so a poor sample is followed by a larger one.
            count = min(int(size * np.clip(_SCORING * (1 + batch.spread), 1, _LARGEST)), 4 * count)
    except CancelledError:
        ended = Ending.TIME
    if ended is Ending.STEPS and not any(step.moved for step in history):
        ended = Ending.NOT_FINITE if any(step.value for step in history) else Ending.NO_HITS
    if len(history) == steps and (stretch := steps // 4) >= _SMOOTHED:
        # Near a flat optimum, the noise in one batch's variance is no guide to the best step.
        variances = np.array([step.relative_variance for step in history[-4 * stretch :]])
        typical = np.median(variances.reshape(4, stretch), axis=1)
        if typical[-1] < _AS_GOOD * typical.min():
            late = (step.parameters for step in history[-stretch:])
            best = eqx.combine(jax.tree.map(lambda *a: np.asarray(np.mean(a, axis=0)), *late), rest)
    return Tuned(best, tuple(history), ended)


def _is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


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

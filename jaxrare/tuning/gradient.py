"""The second moment of a proposal q, and its gradient, from paths that some m has drawn.

A path's score may come in parts. Let R_t be what it earns, weighed for m, from decision t onwards,
and c_t the sum of log(q / m) up to that decision. Then

    E_q[Y²] = E_m[ sum over t of (R_t² - R_{t+1}²) exp(-c_t) ].

The loss is the logarithm of that, plus that of the mean of exp(c) at the paths' ends. This mean
estimates 1, and its gradient is the baseline that makes the noise vanish as q nears zero variance.
Without it, descent spoils a good proposal.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare import deadline
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import array_module, compiled, to_host
from jaxrare.engine.driver import select
from jaxrare.engine.proposal import NEVER, Proposal, safe_log
from jaxrare.samplers.steered import Recording


@dataclasses.dataclass(frozen=True)
class Step:
    """What one batch of fresh paths showed of a proposal, before it was moved.

    Attributes:
        value: The batch's estimate of the part of the measure that the proposal steers.
        relative_variance: Per path; infinite where no path scored.
        transitions: Per path.
        seconds: Since the run began.
        proposal: As it was then. None in the rounds in which `learned` fits its value.
        moved: Whether a step of descent followed.
    """

    value: float
    relative_variance: float
    transitions: float
    seconds: float = dataclasses.field(default=math.nan, compare=False)
    proposal: Any = dataclasses.field(default=None, compare=False, repr=False)
    moved: bool = False

    @property
    def parameters(self) -> Any:
        """The proposal's pytree as the optimiser saw it, with None for all that is not tuned."""
        return self.proposal and split(self.proposal)[0]


def is_number(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def split(proposal: Proposal) -> tuple[Any, Any]:
    """A proposal's tunable numbers as float64 arrays, and the rest; `eqx.combine` joins them."""
    numbers, rest = eqx.partition(proposal, proposal._tunable(is_number))
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), numbers), rest


def log_mean(factors: Array, logs: Array, count: int) -> Array:
    """log(sum of factors exp(logs) / count), for logs of any size; -inf where the sum is 0."""
    xp = array_module(logs)
    logs = xp.where(factors != 0, logs + safe_log(xp.abs(factors)), -np.inf)
    top = xp.where((factors != 0).any(), logs.max(), 0)
    top = top if xp is np else jax.lax.stop_gradient(top)
    return top + safe_log(xp.asarray((xp.sign(factors) * xp.exp(logs - top)).sum() / count))


def log_second_moment(squares: Array, running: Array, whole: Float[Array, " paths"]) -> Array:
    """The loss, from each R_t² - R_{t+1}² with its c_t, and each path's last c."""
    ones = array_module(whole).ones_like(whole)
    return log_mean(squares, -running, len(whole)) + log_mean(ones, whole, len(whole))


class _Layout(NamedTuple):
    """Steps that lie path after path. `ends` counts those up to each path's last."""

    squares: Float[Array, " steps"]
    early: Bool[Array, " steps"]
    path: Int[Array, " steps"]
    ends: Int[Array, " paths"]
    launch_ratios: Float[Array, " paths"]

    def ratios(self, each: Float[Array, " steps"]) -> tuple[Array, Array]:
        """From each step's log(q / m), the c of what it earned, and each path's last."""
        xp = array_module(each)
        sums = xp.concatenate([xp.zeros(1), xp.cumsum(each)])
        offset = self.launch_ratios - xp.concatenate([xp.zeros(1), sums[self.ends[:-1]]])
        return sums[1:] + offset[self.path] - self.early * each, sums[self.ends] + offset


class Batch:
    """A recording, as a sample of the loss.

    Attributes:
        loss: log(1 + relative variance), which differs from the loss by a constant.
        spread: The relative variance of the scores as they were drawn.
    """

    def __init__(self, paths: Recording) -> None:
        self.paths, (steps, path, earned) = paths, paths.decisions
        self.value, self.loss, self.spread = float(earned.sum() / paths.count), math.inf, math.inf
        mixed, zeros = getattr(steps, "mixed", None), np.zeros(len(path))
        self._each = zeros if mixed is None else mixed.log_ratio
        self._decided = zeros == 0 if mixed is None else mixed.log_chance > NEVER
        early = getattr(steps, "early", zeros > 0)
        ends = np.cumsum(np.bincount(path, minlength=paths.count))
        self._layout = _Layout(zeros, early, path, ends, paths.launch_ratios)
        if self.value:
            earned = earned / self.value
            squares = earned * (2 * self._to_come(earned) - earned)
            self._layout = self._layout._replace(squares=squares)
            self.spread = float(np.var(paths.scores / self.value))
        self._running, self._whole = self._layout.ratios(self._each)
        if self.value:
            loss = log_second_moment(self._layout.squares, self._running, self._whole)
            self.loss = float(np.clip(loss, 0, -NEVER))
        chances = np.exp(self._whole - self._whole.max())
        self._chances = chances / chances.sum()

    def _to_come(self, parts: np.ndarray) -> np.ndarray:
        """The sum of a path's parts from each step on, in the precision of that path's own size."""
        path, ends = self._layout.path, self._layout.ends
        size = np.bincount(path, np.abs(parts), len(ends))[path]
        sums = np.append(0, np.cumsum(parts / np.where(size > 0, size, 1)))
        return (sums[ends][path] - sums[:-1]) * size

    def step(self, proposal: Proposal, seconds: float) -> Step:
        """What the proposal's own paths would have shown."""
        count, lengths = self.paths.count, np.diff(self._layout.ends, prepend=0)
        longer = float(self._chances @ lengths - lengths.mean())
        variance = math.expm1(self.loss) * count / (count - 1)
        return Step(
            self.value, variance, self.paths.transitions / count + longer, seconds, proposal
        )

    def gradient(self, proposal: Proposal, effective: float = 0.0, *, work: bool = False) -> Any:
        """That of the loss in the tunable numbers of the proposal for which the paths were drawn.

        Args:
            effective: Where fewer paths than this would decide it, their shares are flattened.
            work: Add the paths' length, so that the direction is that of variance × work.
        """
        (numbers, rest), (squares, early, path, *_) = split(proposal), self._layout
        total = jax.tree.map(np.zeros_like, numbers)
        if not self.value:
            return total
        logs = safe_log(np.abs(squares)) - self._running
        shares = np.sign(squares) * np.exp(logs - logs.max())
        if effective:
            sizes = np.bincount(path, np.abs(shares), self.paths.count)
            shares *= tempered(sizes, effective)[path] / np.maximum(sizes, 1e-300)[path]
        shares /= shares.sum()
        factors = self._chances[path] - self._to_come(shares) + early * shares
        if work:
            long = self._chances * np.diff(self._layout.ends, prepend=0)
            factors -= math.expm1(-self.loss) * (long / long.sum() - self._chances)[path]
        for steps, part in self.paths.batches(factors * self._decided):
            deadline.check()
            slope = _slope(self.paths.log_chance, self.paths.fixed, numbers, rest, steps, part)
            total = jax.tree.map(np.add, total, to_host(slope))
        return total

    def function(self, proposal: Proposal) -> Loss:
        """The loss in other numbers, for a line search. It holds every step at once."""
        size, count = self.paths.batch_size, len(self._each)
        index = np.arange(size * 4 ** math.ceil(math.log(max(count / size, 1), 4)))
        real, index = index < count, index % count
        steps = select(self.paths.decisions.steps, index.reshape(-1, size))
        squares, early, path, *rest = self._layout
        return Loss(
            *(self.paths.log_chance, self.paths.fixed, proposal),
            jax.tree.map(lambda a: np.moveaxis(a, -2, 0), steps),
            _Layout(squares[index] * real, early[index], path[index], *rest),
            *(self._each[index] * real, self._decided[index] & real),
        )


class Loss(NamedTuple):
    """A batch's `loss` as a JAX function of the proposal's numbers."""

    log_chance: Callable[..., Any]
    fixed: Any
    proposal: Proposal
    steps: Any
    layout: _Layout
    each: Float[Array, " steps"]
    decided: Bool[Array, " steps"]

    def __call__(self, numbers: Any) -> Array:
        @jax.checkpoint
        def change(steps: Any) -> Array:
            now = self.log_chance(self.fixed, eqx.combine(numbers, self.proposal), steps)
            return now - self.log_chance(self.fixed, self.proposal, steps)

        each = self.each + jnp.where(self.decided, jax.lax.map(change, self.steps).ravel(), 0)
        return log_second_moment(self.layout.squares, *self.layout.ratios(each))


def tempered(scores: np.ndarray, effective: float) -> np.ndarray:
    """The scores, flattened if so few would decide a fit that it starved every other route."""
    shares = scores / scores.max()
    wanted = min(effective, np.count_nonzero(shares) / 2)
    while shares.sum() ** 2 < wanted * (shares**2).sum():
        shares **= 0.8
    return shares


@compiled
def _slope(
    log_chance: Callable[..., Any], fixed: Any, numbers: Any, rest: Any, steps: Any, factors: Any
) -> Any:
    return jax.grad(lambda own: factors @ log_chance(fixed, eqx.combine(own, rest), steps))(numbers)

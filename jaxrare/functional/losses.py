"""What is computed from paths: the measure, their chances, and the losses of a proposal."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxrare.engine.arrays import Array
from jaxrare.engine.proposal import NEVER, Proposal
from jaxrare.engine.timed_proposal import TimedProposal
from jaxrare.errors import InvalidInputError
from jaxrare.functional.parameters import Differentiable
from jaxrare.functional.paths import Paths, fresh_lanes, require_like
from jaxrare.functional.problem import Problem, Source, in_double_precision, setup_of
from jaxrare.functional.value import ValueProposal
from jaxrare.model.measures import Ask
from jaxrare.samplers.clocks import steering
from jaxrare.samplers.cycles import recording as cycle_steps
from jaxrare.samplers.cycles import step as cycles
from jaxrare.samplers.timed import recording as timed_steps
from jaxrare.samplers.timed import step as timed
from jaxrare.tuning import gradient

_BLOCK = 16  # steps between the lanes that a gradient keeps; the rest are worked out again
_LINES_AGREE = 1e-3  # two Laplace inversions, as a share of the value


class _Weighing(TimedProposal):
    """Stands in for the proposal where the choices have been made."""

    final: bool = eqx.field(static=True)

    def _final_ratio(self) -> bool:
        return self.final


@in_double_precision
def mean(problem: Problem, paths: Paths) -> Float[Array, ""]:
    """The estimate of the measure at the problem's parameters, in which it is differentiable.

    The chances with which the paths were drawn are held constant. It is NaN while a path is
    unfinished, where a rate is invalid, and where the inversion for a horizon fails its check.
    """
    return _mean(problem, paths)


@in_double_precision
def log_prob(problem: Problem, proposal: Proposal, paths: Paths) -> Float[Array, " paths"]:
    """The log-chance that a proposal gives to each path's steered steps, with their sojourns."""
    require_like(problem, proposal, paths)
    return _log_prob(problem, proposal, paths)


@in_double_precision
def log_second_moment(problem: Problem, proposal: Proposal, paths: Paths) -> Float[Array, ""]:
    """The logarithm of the mean squared score under a proposal, whichever drew the paths.

    This is the loss of `tune`. It is NaN while a path is unfinished, and -inf if none has scored;
    its gradient is then 0.
    """
    require_like(problem, proposal, paths)
    return _log_second_moment(problem, proposal, paths)


@in_double_precision
def value_loss(problem: Problem, proposal: ValueProposal, paths: Paths) -> Float[Array, ""]:
    """The mean squared gap between the two sides of the value's equation, in logarithms.

    It is taken over the steered steps, of paths that need not have finished or scored.
    """
    if not isinstance(proposal, ValueProposal):
        raise InvalidInputError(f"expected a ValueProposal, not {type(proposal).__name__}")
    require_like(problem, proposal, paths)
    return _value_loss(problem, proposal, paths)


def _weighed(problem: Problem, paths: Paths) -> tuple[Any, Float[Array, "steps paths"], Array]:
    """Take the paths' steps again at the problem's rates.

    Returns:
        The lanes at the end, or with clocks the steps' weights; what each step earned;
        and whether all were whole and valid.
    """
    source, engine = problem._source, timed if paths.is_timed else cycles
    if source.clocks:
        weights = source.clocks.weights(problem._cycles.dynamics, paths._lanes, paths._steps)
        whole = (paths._lanes.left == 0).all() & ~jnp.isnan(weights).any()
        return weights, weights * paths._steps.gain * paths._steps.excursion, whole
    smooth = eqx.tree_at(
        lambda own: (own.dynamics.rates, own.dynamics.reward, own.length),
        problem._cycles,
        replace_fn=lambda function: Differentiable(function.code, function.coefficients),
    )
    setup = setup_of(source, smooth, _Weighing(paths._final_ratio), paths.is_timed)

    def again(before: Any, choice: Any) -> tuple[Any, tuple[Array, Array]]:
        context = engine.context_of(setup, before)
        valid = ((context.rates >= 0) & (context.rates < jnp.inf)).all()
        # A deadlock divides by its total rate of 0, which must not reach the gradient.
        rates = jnp.where(context.rates.sum(axis=0) > 0, context.rates, 0)
        context = dataclasses.replace(context, rates=rates)
        if paths.is_timed:
            after: Any = timed.arrive(setup, timed.settle(setup, before, context, choice))
            return after, (after.total + after.score - before.total - before.score, valid)
        after = cycles.arrive(setup, cycles.decide(setup, before, context, choice=choice)[0])
        return after, (((after.sums.gain - before.sums.gain) * source.worth).real.sum(0), valid)

    def skipped(lanes: Any, _: Any) -> tuple[Any, tuple[Array, Array]]:
        return lanes, (jnp.zeros(count), jnp.array(True))

    @jax.checkpoint
    def block(lanes: Any, steps: Any) -> Any:
        return jax.lax.scan(
            lambda at, s: jax.lax.cond(s[0], again, skipped, at, s[1]), lanes, steps
        )

    def blocked(array: Array) -> Array:
        padding = [(0, -length % _BLOCK), *[(0, 0)] * (array.ndim - 1)]
        return jnp.pad(array, padding).reshape(-1, _BLOCK, *array.shape[1:])

    length, count = paths._steps.event.shape
    steps = jax.tree.map(
        blocked, ((paths._steps.event >= 0).any(axis=1), paths._steps.mixed.choice)
    )
    lanes = fresh_lanes(problem, count, paths.is_timed)
    lanes, (earned, valid) = jax.lax.scan(block, lanes, steps)
    return lanes, earned.reshape(-1, count)[:length], valid.all() & (paths._lanes.left == 0).all()


def _renewed(source: Source, sums: Any) -> Array:
    """The renewal equations at one anchor."""
    ask, (gain, length, lost) = source.query.ask, (a.mean(axis=-1) for a in sums[:3])
    if source.contour is not None:
        nodes = source.contour.nodes
        leak = nodes * length[1:] + lost[1:] + (gain[1:] if ask is Ask.REACH else 0)
        transform: Any = gain[1:] / leak / (1 if ask is Ask.INSTANT else nodes)
        value, other = (source.contour.invert(transform, check=check) for check in (False, True))
        return value * jnp.where(abs(value - other) <= _LINES_AGREE * abs(value), 1, jnp.nan)
    gain, length, lost = gain[0], length[0], lost[0]
    if ask is Ask.TOTAL:
        return jnp.where(lost > 0, jnp.inf, length / gain)
    if ask is Ask.LONG_RUN:
        return jnp.where(lost > 0, sums.settled.mean(), gain) / jnp.where(lost > 0, lost, length)
    return gain if ask is Ask.GAMMA else gain / jnp.where(gain > 0, gain + lost, 1)


@eqx.filter_jit
def _mean(problem: Problem, paths: Paths) -> Array:
    (ends, _, whole), source = _weighed(problem, paths), problem._source
    if source.clocks:
        value, query = source.clocks.mean(ends, paths._steps), source.clocks.query
    else:
        value = ends.total.mean() if paths.is_timed else _renewed(source, ends.sums)
        query = source.query
    # As a factor, so that the gradient of cut paths is NaN too.
    return (query.offset + query.scale * value) * jnp.where(whole, 1, jnp.nan)


def _each_step(
    problem: Problem, proposal: Any, paths: Paths, function: Callable[[Any, Any, Any], Array]
) -> Float[Array, "steps paths"]:
    """A function of the setup, the proposal and each steered step; 0 for the other steps."""
    setup = setup_of(problem._source, problem._cycles, None, paths.is_timed)
    numbers, rest = eqx.partition(proposal, proposal._tunable(gradient.is_number))
    rest = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, rest)

    @jax.checkpoint
    def one(pair: tuple[Any, Array]) -> Array:
        step, steered = pair
        if problem._source.clocks:  # what other lanes hold could leave NaN in the gradient
            lanes = jnp.where(steered, jnp.arange(len(steered)), jnp.argmax(steered))
            step = jax.tree.map(lambda a: a[..., lanes], step.decision)
        return jax.lax.cond(
            steered.any(),
            lambda: jnp.where(steered, function(setup, eqx.combine(numbers, rest), step), 0),
            lambda: jnp.zeros(steered.shape),
        )

    if problem._source.clocks and paths._steps.decision is None:
        return jnp.zeros_like(paths._log_chances)
    return jax.lax.map(one, (paths._steps, paths._log_chances > NEVER))


def _log_chances(problem: Problem, proposal: Proposal, paths: Paths) -> Array:
    def replay(setup: Any, own: Proposal, step: Any) -> Array:
        if sampler := problem._source.clocks:
            return steering.log_chance(None, sampler.adapter(setup.dynamics, own), step)
        return (timed_steps if paths.is_timed else cycle_steps).replay(setup, own, step)

    return _each_step(problem, proposal, paths, replay)


@eqx.filter_jit
def _log_prob(problem: Problem, proposal: Proposal, paths: Paths) -> Array:
    each = _log_chances(problem, proposal, paths)
    return jnp.where((each <= NEVER).any(axis=0), -jnp.inf, each.sum(axis=0))


@eqx.filter_jit
def _log_second_moment(problem: Problem, proposal: Proposal, paths: Paths) -> Array:
    (_, earned, whole), drawn = _weighed(problem, paths), paths._log_chances
    each = _log_chances(problem, proposal, paths) - jnp.where(drawn > NEVER, drawn, 0)
    running = jnp.cumsum(each, axis=0) - getattr(paths._steps, "early", 0) * each
    scale = jax.lax.stop_gradient(jnp.maximum(jnp.abs(earned).max(), 1e-300))
    earned /= scale
    squares = earned * (2 * jax.lax.cumsum(earned, reverse=True) - earned)
    loss = gradient.log_second_moment(squares, running, each.sum(axis=0)) + 2 * jnp.log(scale)
    return jnp.where(whole, jnp.where(squares.any(), loss, -jnp.inf), jnp.nan)


@eqx.filter_jit
def _value_loss(problem: Problem, proposal: ValueProposal, paths: Paths) -> Array:
    context_of = timed.context_of if paths.is_timed else cycle_steps.context_of

    def squared(setup: Any, own: ValueProposal, step: Any) -> Array:
        if sampler := problem._source.clocks:
            context = sampler.adapter(setup.dynamics, own).context(step.sight)
        else:
            context = context_of(setup, step)
        return jax.vmap(own._residual, (context.lane_axes(),))(context) ** 2

    return _each_step(problem, proposal, paths, squared).sum() / jnp.maximum(paths.steered.sum(), 1)

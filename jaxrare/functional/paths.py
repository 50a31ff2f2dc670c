"""Padded paths, one to a lane of the engine's step."""

from __future__ import annotations

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.proposal import NEVER, Proposal
from jaxrare.engine.timed_proposal import TimedProposal
from jaxrare.errors import InvalidInputError
from jaxrare.functional import clocks
from jaxrare.functional.problem import Problem, in_double_precision, setup_of
from jaxrare.samplers.cycles import recording as cycles
from jaxrare.samplers.cycles.lanes import new_lanes
from jaxrare.samplers.mixture import Mixture
from jaxrare.samplers.steered import require_sound
from jaxrare.samplers.timed import recording as timed
from jaxrare.samplers.timed.step import start


class Paths(eqx.Module):
    """Independent paths, padded to one number of steps.

    For a ratio or a horizon, a time-free path is a cycle at the true rates, which measures the
    length, and then one under the proposal. With clocks, it is a walk at the true laws, and then
    an excursion from it.
    """

    _lanes: Any = eqx.field(repr=False)
    _steps: Any = eqx.field(repr=False)  # the steps come first, and the paths last
    _explores: bool = eqx.field(static=True, repr=False)
    _final_ratio: bool = eqx.field(static=True, repr=False)

    @property
    def is_timed(self) -> bool:
        return isinstance(self._steps, timed.Steps)

    @property
    def _log_chances(self) -> Float[Array, "steps paths"]:
        steps = self._steps
        return steps.log_chance if isinstance(steps, clocks.Steps) else steps.mixed.log_chance

    @property
    def finished(self) -> Bool[Array, " paths"]:
        """Whether each path needs no more steps."""
        return (self._lanes.left == 0) | self.flawed

    @property
    def flawed(self) -> Bool[Array, " paths"]:
        """Whether each met an invalid rate or update, or a proposal that broke its contract."""
        return self._lanes.flaw > 0

    @property
    def states(self) -> Int[Array, "paths steps variables"]:
        """Where each step began."""
        return jnp.moveaxis(self._steps.state, -1, -3)

    @property
    def events(self) -> Int[Array, "paths steps"]:
        """Indices into the problem's `event_names`; one past them for an end, and -1 on padding."""
        return jnp.swapaxes(self._steps.event, -1, -2)

    @property
    def steered(self) -> Bool[Array, "paths steps"]:
        """Whether each step was the proposal's to choose."""
        return jnp.swapaxes(self._log_chances, -1, -2) > NEVER

    @property
    def scores(self) -> Float[Array, " paths"]:
        """What each path earned towards the steered part of the measure; NaN until it ends."""
        if isinstance(steps := self._steps, clocks.Steps):
            earned = steps.gain * steps.excursion
        else:
            earned = steps.earned if self.is_timed else steps.score
        return jnp.where(self._lanes.left == 0, earned.sum(axis=-2), jnp.nan)


@in_double_precision
def simulate(
    problem: Problem,
    proposal: Proposal,
    key: PRNGKeyArray,
    *,
    paths: int,
    steps: int,
    explore: bool = False,
) -> Paths:
    """Draw paths for at most `steps` steps. No gradient flows through them.

    Args:
        explore: Let half of them head for the failure modes by a search of the model, and weigh
            all by the mixture. Train with it, or descent can starve a mode unseen.

    Raises:
        InvalidInputError: A path is `flawed`. Under a transformation, results are NaN instead.
    """
    problem._source.require_covered(proposal)
    size = _count("paths", paths), _count("steps", steps)
    return _sound(problem, proposal, _simulate(problem, proposal, key, *size, bool(explore)))


@in_double_precision
def resume(
    problem: Problem, proposal: Proposal, paths: Paths, key: PRNGKeyArray, *, steps: int
) -> Paths:
    """The same paths, with the unfinished ones carried on for `steps` more."""
    require_like(problem, proposal, paths)
    return _sound(problem, proposal, _resume(problem, proposal, paths, key, _count("steps", steps)))


def require_like(problem: Problem, proposal: Proposal, paths: Paths) -> None:
    problem._source.require_covered(proposal)
    if paths.is_timed != (proposal._sampler == "timed"):
        kind = "timed" if paths.is_timed else "time-free"
        raise InvalidInputError(f"these paths are {kind}, and {type(proposal).__name__} is not")


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise InvalidInputError(
            f"{name} must be a whole number, 1 or more, not {value!r}",
            hint="It sets a shape, so it cannot be traced.",
        )
    return int(value)


def _sound(problem: Problem, proposal: Proposal, paths: Paths) -> Paths:
    if isinstance(flaws := paths._lanes.flaw, jax.core.Tracer):
        return paths
    if problem._source.clocks:
        problem._source.clocks.require_sound(paths._lanes)
    else:
        state = paths._lanes.state if paths.is_timed else paths._lanes.now.state
        require_sound(problem._source.setting, type(proposal).__name__, np.asarray(flaws), state)
    return paths


def fresh_lanes(problem: Problem, count: int, is_timed: bool) -> Any:
    """Lanes with one path each, and no memory."""
    source, quota, seed = problem._source, np.ones(1), np.random.SeedSequence(0)
    setup = setup_of(source, source.cycles, TimedProposal(), is_timed)
    one = start(setup, quota, seed) if is_timed else new_lanes(setup, setup.anchors, quota, seed)
    # Without the barrier, XLA spends seconds on folding the sums that stay 0.
    return draw.once(jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], count)), one))


def _mixture(problem: Problem, proposal: Proposal, explore: bool) -> Mixture:
    directed = problem._source.directed if explore else None
    return Mixture(proposal, None, jax.tree.map(jnp.asarray, directed))


@eqx.filter_jit
def _simulate(
    problem: Problem, proposal: Any, key: PRNGKeyArray, count: int, steps: int, explore: bool
) -> Paths:
    problem, proposal = _held((problem, proposal))
    if sampler := problem._source.clocks:
        first, key = jax.random.split(key)
        lanes = sampler.start(problem._cycles.dynamics, first, count)
        return Paths(*_run(problem, proposal, False, lanes, key, steps), False, False)
    mixture, is_timed = _mixture(problem, proposal, explore), proposal._sampler == "timed"
    memory = jax.tree.map(
        lambda a: jnp.repeat(jnp.asarray(a)[..., None], count, axis=-1), mixture.initial_memory()
    )
    lanes = fresh_lanes(problem, count, is_timed)._replace(memory=memory)
    final = is_timed and proposal._final_ratio()
    lanes, taken = _run(problem, proposal, explore, lanes, key, steps)
    return Paths(lanes, taken, explore, final)


@eqx.filter_jit
def _resume(problem: Problem, proposal: Any, paths: Paths, key: PRNGKeyArray, steps: int) -> Paths:
    problem, proposal = _held((problem, proposal))
    lanes, more = _run(problem, proposal, paths._explores, paths._lanes, key, steps)
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), paths._steps, more)
    return Paths(lanes, joined, paths._explores, paths._final_ratio)


def _held(tree: Any) -> Any:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, tree)


def _run(
    problem: Problem, proposal: Any, explore: bool, lanes: Any, key: PRNGKeyArray, count: int
) -> tuple[Any, Any]:
    source, is_timed = problem._source, proposal._sampler == "timed"
    setup = setup_of(source, problem._cycles, _mixture(problem, proposal, explore), is_timed)
    low, high = jax.random.bits(key, (2, len(lanes.left)), jnp.uint64)
    lanes = lanes._replace(stream=draw.Stream(low | 1, high))

    @jax.jit  # so that it is traced once for its shapes and for the loop
    def observe(lanes: Any) -> Any:
        if source.clocks:
            return source.clocks.observe(source.clocks.adapter(setup.dynamics, proposal), lanes)
        if is_timed:
            return timed.observe(setup, lanes)
        after, seen = cycles.observe(setup, None, source.worth, cycles.Watched(lanes, None))
        return after.lanes, seen

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(observe, lanes)[1])
    blank = blank._replace(state=blank.state + setup.dynamics.start[:, None], event=blank.event - 1)
    if source.clocks:
        blank = blank._replace(log_chance=blank.log_chance + NEVER)
    else:
        blank = blank._replace(
            mixed=blank.mixed._replace(log_chance=blank.mixed.log_chance + NEVER)
        )

    def step(lanes: Any, _: None) -> Any:
        busy = ((lanes.left > 0) & (lanes.flaw == 0)).any()
        return jax.lax.cond(busy, observe, lambda lanes: (lanes, blank), lanes)

    return jax.lax.scan(step, lanes, length=count)

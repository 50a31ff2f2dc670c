"""What a proposal for clocks sees and decides, and the likelihood ratios that follow.

Every life keeps its true hazard, and the proposal adds one forced failure to the race, before the
next scheduled event. Its time is drawn as a fraction u of the hazard H that its life would gather
by then, so it follows the life's own wear. With S the chance that no failure has been forced yet
and f the density of u, a step's ratio is 1 / S, or 1 / (S + share * f / H) if that life ends it.

A scheduled clock is stretched: it ends at a cumulative hazard whose mean is more than 1.
"""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine.arrays import Array
from jaxrare.engine.draw import look_up
from jaxrare.engine.proposal import Proposal, normalise
from jaxrare.errors import InvalidInputError

_FLOOR = 0.02  # under each chance that a proposal gives, whatever it believes
_FAR_CHANCE, _FAR_MEAN = 0.04, 15.0  # a glance far into the tail of each scheduled law


class Seen(NamedTuple):
    """The fields of a `Context` that differ between paths with clocks.

    Attributes:
        rates: For the mode's lives, the mean hazard within the window; for its scheduled clocks,
            one over the time that they have left; 0 for all other events.
    """

    state: Int[Array, "variables lanes"]
    rates: Float[Array, "events lanes"]
    clocks: Float[Array, "events lanes"]
    reward: Float[Array, " lanes"]
    weight: Float[Array, " lanes"]


class Sight(NamedTuple):
    """What a proposal may look at when it forces a failure.

    Attributes:
        events: The mode's lives.
        hazard: What each would gather within `window`; 0 where it does not run.
        worth: The guess's gain in value if it ends.
        window: The time to the next scheduled event, or to the horizon.
        rest: The guess's value if no life ends by then; its other terms follow.
        depth: How many more failures the guess expects.
        caution: Falls from 1 along a path, so that what is spent on doubt stays bounded.
        hit: The path has scored, and is forced only enough to show what more could follow.
        first: This step leaves the walk, so that some life must end.
        seen: For a proposal that asks for it.
    """

    events: Int[Array, "lives lanes"]
    hazard: Float[Array, "lives lanes"]
    worth: Float[Array, "lives lanes"]
    window: Float[Array, " lanes"]
    rest: Float[Array, " lanes"]
    linear: Float[Array, " lanes"]
    power: Float[Array, " lanes"]
    order: Float[Array, " lanes"]
    depth: Float[Array, " lanes"]
    caution: Float[Array, " lanes"]
    hit: Bool[Array, " lanes"]
    first: Bool[Array, " lanes"]
    seen: Seen | None = None


class Push(NamedTuple):
    """The law of the forced failure: none, uniform in u, or with survival (1 - u) ** order."""

    shares: Float[Array, "lives lanes"]
    kinds: Float[Array, "3 lanes"]
    order: Float[Array, " lanes"]


class Winding(NamedTuple):
    """A scheduled clock about to be drawn, with the stretch that the guess suggests."""

    event: Int[Array, " lanes"]
    suggested: Float[Array, " lanes"]
    depth: Float[Array, " lanes"]
    caution: Float[Array, " lanes"]


class Decision(NamedTuple):
    """One step, with all that is needed to weigh it again under other parameters."""

    mode: Int[Array, " lanes"]
    winding: Winding
    stretched: Bool[Array, " lanes"]
    drawn: Float[Array, " lanes"]
    sight: Sight
    pushed: Bool[Array, " lanes"]
    spent: Float[Array, "lives lanes"]
    ended: Bool[Array, "lives lanes"]
    event: Int[Array, " lanes"]


def factors(table: Any, index: Array) -> Array:
    return jnp.exp(look_up(table, index))


class ClockProposal(Proposal):
    """A change of measure for excursions of a model with clocks.

    Attributes:
        modes: The logarithm of a factor on each mode's launches. None until it meets a model.
        far: Moves the log-odds and the log-mean of the glance into the tail of scheduled laws.
    """

    _sampler: ClassVar[str] = "clocks"
    _sees_state: ClassVar[bool] = False
    _descents: ClassVar[tuple[tuple[int, float], ...]] = ((60, 0.25), (60, 0.25))

    modes: Float[np.ndarray, " modes"] | None = None
    far: Float[np.ndarray, " 2"] | None = None

    def shapes(self, events: int, modes: int) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter on a model. All start at 0."""
        return {"modes": (modes,), "far": (2,)}

    def fitted(self, events: int, modes: int) -> Any:
        """The proposal with every parameter, as a NumPy array of the shape that a model needs."""
        arrays = {}
        for name, shape in self.shapes(events, modes).items():
            given = getattr(self, name)
            arrays[name] = np.zeros(shape) if given is None else np.asarray(given, np.float64)
            if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
                raise InvalidInputError(
                    f"{type(self).__name__}.{name} must be finite, of shape {shape}",
                    hint="It may have been tuned for another model or condition. Tune it again.",
                )
        return dataclasses.replace(self, **arrays)

    def push(self, sight: Sight) -> Push:
        """The forced failure. Shares and kinds need not be normalised."""
        raise NotImplementedError

    def stretch(self, winding: Winding) -> Array:
        """The mean cumulative hazard at which a scheduled clock ends: 1 or more."""
        raise NotImplementedError


def guarded_push(proposal: ClockProposal, sight: Sight) -> Push:
    """The proposal's push, with a floor under every way in which a path could still fail."""
    shares, kinds, order = proposal.push(sight)
    kinds = jnp.where(sight.hit, np.eye(3, 1), kinds)
    running = sight.hazard > 0
    even = normalise(jnp.where(running, 1.0, 0.0))
    shares = normalise(normalise(jnp.where(running, shares, 0)) + _FLOOR * even)
    none, linear, power = normalise(normalise(kinds) + jnp.where(kinds.sum(axis=0) > 0, 0, 1))
    linear += _FLOOR * (power + sight.caution * none / 2)
    none = jnp.where(sight.first, 0, none + _FLOOR * (linear + power))
    return Push(shares, normalise(jnp.stack([none, linear, power])), jnp.clip(order, 1, 60))


def push_ratio(push: Push, sight: Sight, spent: Array, ended: Array) -> Array:
    """The likelihood ratio of a step in which each life spent a fraction of its hazard."""
    none, linear, power = push.kinds
    left = jnp.clip(1 - spent, 1e-12, 1)
    bent = jnp.exp((push.order - 1) * jnp.log(left))
    survival = none + (push.shares * left * (linear + power * bent)).sum(axis=0)
    ended &= sight.hazard > 0
    density = push.shares * (linear + power * push.order * bent)
    forced = jnp.where(ended, density / jnp.where(ended, sight.hazard, 1), 0).sum(axis=0)
    total = jnp.where(sight.first, 0, survival) + forced
    return jnp.where(total > 0, 1 / jnp.where(total > 0, total, 1), 0)


def stretch_law(proposal: ClockProposal, winding: Winding) -> tuple[Array, Array, Array]:
    """A mixture of two exponentials: the usual mean, the far one, and the chance of the far one."""
    assert proposal.far is not None
    odds = _FAR_CHANCE * jnp.exp(proposal.far[0]) * winding.caution
    mean = proposal.stretch(winding)
    return mean, mean + _FAR_MEAN * jnp.exp(proposal.far[1]), odds / (1 + odds)


def stretch_log_ratio(law: tuple[Array, Array, Array], drawn: Array) -> Array:
    mean, far, chance = law
    near = jnp.log((1 - chance) / mean) - drawn / mean
    return -drawn - jnp.logaddexp(near, jnp.log(chance / far) - drawn / far)


def log_chance(_: None, proposal: ClockProposal, decision: Decision) -> Array:
    """The part of a step's log-chance that depends on the proposal, its launch included."""
    wound = stretch_log_ratio(stretch_law(proposal, decision.winding), decision.drawn)
    push = guarded_push(proposal, decision.sight)
    ratio = push_ratio(push, decision.sight, decision.spent, decision.ended)
    pushed = jnp.log(jnp.where(decision.pushed & (ratio > 0), ratio, 1))
    launch = jnp.where(decision.sight.first, look_up(proposal.modes, decision.mode), 0)
    return launch - jnp.where(decision.stretched, wound, 0) - pushed

"""The protocol that every change of measure follows."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrare.engine.compiler import array_module
from jaxrare.engine.draw import pick
from jaxrare.engine.dynamics import Dynamics
from jaxrare.engine.modes import Modes
from jaxrare.errors import InvalidInputError
from jaxrare.structure.setting import Setting

NEVER = -700.0  # stands for the logarithm of no chance, so that sums of them stay finite
_SHARED = ("dynamics", "homes", "discount")


class Context(eqx.Module):
    """What a proposal may look at when it chooses the next event of one path.

    The properties are computed only if used. Inside the engine the same class holds many paths,
    with a last axis of lanes on every array that differs between paths.

    Attributes:
        state: The variables, in the model's order.
        rates: The true rate of each event; 0 where it is disabled.
        reward: The rate at which the measure accrues here: 1 in a down state, for down time.
        hit: Whether the path has been in a state with a reward, this one included.
        weight: The path's likelihood ratio so far, discounted.
        mode: The failure mode being steered for, where a proposal has modes; -1 on idle lanes.
        memory: Whatever `Proposal.remember` last returned.
        discount: A rate that stands in for the horizon on time-free paths; 0 without one.
        remaining_time: On timed paths, the time left until the horizon; otherwise None.
        clocks: On models with clocks, the age of each event's clock; otherwise None.
    """

    dynamics: Dynamics
    homes: Int[Array, "variables homes"]
    discount: Float[Array, ""]
    state: Int[Array, "variables *lanes"]
    rates: Float[Array, "events *lanes"]
    reward: Float[Array, "*lanes"]
    hit: Bool[Array, "*lanes"]
    weight: Float[Array, "*lanes"]
    mode: Int[Array, "*lanes"]
    memory: Any = None
    remaining_time: Float[Array, "*lanes"] | None = None
    clocks: Float[Array, "events *lanes"] | None = None

    def per_event(self, values: Array) -> Array:
        """One value for each event, shaped to broadcast against `rates`."""
        return values.reshape(*values.shape, *(1 for _ in self.rates.shape[1:]))

    @property
    def is_failure(self) -> Bool[Array, "events *lanes"]:
        """Whether each event is a failure, as `jaxrare check` lists them."""
        return self.per_event(self.dynamics.is_failure)

    @property
    def successors(self) -> Int[Array, "variables events *lanes"]:
        """The state after each event. Those of disabled events mean nothing."""
        return self.dynamics.successors(self.state)

    @property
    def leads_home(self) -> Bool[Array, "events *lanes"]:
        """Whether each event ends the cycle, so that it may be given no chance."""
        after = self.successors[:, None]
        homes = self.homes.reshape(*self.homes.shape, *(1 for _ in after.shape[2:]))
        return (after == homes).all(axis=0).any(axis=0)

    @property
    def leads_down(self) -> Bool[Array, "events *lanes"]:
        """Whether each event reaches the target, or a state with a reward."""
        if self.dynamics.stops_at_target:
            return self.dynamics.target(self.successors)[0]
        return self.dynamics.reward(self.successors)[0] > 0

    def lane_axes(self) -> Context:
        """The `in_axes` that map a function of one path over this context's lanes."""
        names = [field.name for field in dataclasses.fields(self)]
        axes: dict[str, Any] = {
            name: None if name in _SHARED or getattr(self, name) is None else -1 for name in names
        }
        return Context(**axes)


class Proposal(eqx.Module):
    """A change of measure: subclass it and write `log_probabilities`.

    Floating-point arrays among the fields are what `tune` adjusts. The engine alone computes
    weights, so any proposal is unbiased; one that gives no chance to an event that could still
    count is refused.

    Example:
        >>> class Tempered(Proposal):
        ...     power: jax.Array
        ...
        ...     def log_probabilities(self, context):
        ...         return self.power * jnp.log(jnp.where(context.rates > 0, context.rates, 1))
    """

    # Set by a class whose support is complete by construction. Subclasses do not inherit it.
    _vetted: ClassVar[bool] = False
    # The kind of path that it steers.
    _sampler: ClassVar[str] = "cycles"
    # The method that estimates and tunes with it, if that takes more than its sampler.
    _method: ClassVar[str] = ""
    # The steps and the learning rate of each descent. A later one runs if the variance is poor.
    _descents: ClassVar[tuple[tuple[int, float], ...]] = ((80, 0.15),)

    def log_probabilities(self, context: Context) -> Array | tuple[Array, Array]:
        """The log-probability of each event, or a pair of that and the log-probability of stopping.

        They need not be normalised, and disabled events are ignored. A path that stops collects
        the reward of its state; where there is none, stopping is Russian roulette.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_probabilities")

    def prepare(self, setting: Setting) -> Proposal:
        """Optional: the proposal fitted to a model on the host, before anything is compiled."""
        return self

    def initial_memory(self) -> Any:
        """Optional: arrays that each path starts with, and finds in `context.memory`."""
        return None

    def remember(self, context: Context, event: Int[Array, ""]) -> Any:
        """Optional: the memory after `event` was chosen in `context`."""
        return context.memory

    def _masses(self, context: Context) -> tuple[Array, Array]:
        """Unnormalised chances of each event and of stopping, for many lanes."""

        def one(lane: Context) -> tuple[Array, Array]:
            logs = self.log_probabilities(lane)
            events, stop = logs if isinstance(logs, tuple) else (logs, -jnp.inf)
            if jnp.shape(events) != lane.rates.shape:
                raise InvalidInputError(
                    f"{type(self).__name__}.log_probabilities returned shape {jnp.shape(events)}, "
                    f"and the model has {len(lane.rates)} events"
                )
            events = jnp.where(lane.rates > 0, jnp.asarray(events, jnp.float64), -jnp.inf)
            top = jax.lax.stop_gradient(jnp.maximum(events.max(initial=-jnp.inf), stop))
            top = jnp.where(top > -jnp.inf, top, 0)
            return _positive_exp(events - top), _positive_exp(jnp.asarray(stop - top, jnp.float64))

        return jax.vmap(one, in_axes=(context.lane_axes(),), out_axes=-1)(context)

    def _mass(self, context: Context) -> Array | None:
        """The sum of the events' `_masses`, if it is known without making them."""
        return None

    def _modes(self) -> Modes | None:
        """The failure modes that the proposal steers for one at a time, if it has any."""
        return None

    def _tunable(self, is_number: Callable[[Any], bool]) -> Any:
        """The filter that picks the leaves to tune, for `eqx.partition`."""
        return is_number

    def _width(self) -> int:
        """About how many numbers one step of one lane computes beyond the model's own."""
        return 0


class LanewiseProposal(Proposal):
    """A proposal written for whole arrays of lanes, which XLA runs faster than a `vmap`."""

    def _masses(self, context: Context) -> tuple[Array, Array]:
        raise NotImplementedError

    def log_probabilities(self, context: Context) -> tuple[Array, Array]:
        names = [field.name for field in dataclasses.fields(context) if field.name not in _SHARED]
        wide = {
            name: jax.tree.map(lambda a: a[..., None], getattr(context, name)) for name in names
        }
        events, stop = self._masses(dataclasses.replace(context, **wide))
        total = events.sum() + stop[0]
        return safe_log(events[:, 0]) - safe_log(total), safe_log(stop[0]) - safe_log(total)


def masses(proposal: Proposal, context: Context) -> tuple[Array, Array]:
    """A proposal's chances on many lanes, by whichever method its class defines last."""
    for parent in type(proposal).__mro__:
        if "_masses" in vars(parent):
            break
        if "log_probabilities" in vars(parent):
            return Proposal._masses(proposal, context)
    return proposal._masses(context)


def known_mass(proposal: Proposal, context: Context) -> Array | None:
    """Its `_mass`, unless a subclass has changed the chances that this is the sum of."""
    defined = (vars(parent) for parent in type(proposal).__mro__)
    last = next(own for own in defined if "_masses" in own or "log_probabilities" in own)
    return proposal._mass(context) if "_mass" in last else None


def log_share(events: Array, stop: Array, event: Int[Array, " lanes"]) -> Array:
    """The log-chance of each lane's choice, or `NEVER`. A path without any mass is sure to stop."""
    stop = jnp.where(events.sum(axis=0) > 0, stop, 1)
    chosen = jnp.where(event < len(events), pick(events, event), stop)
    some, total = jnp.where(chosen > 0, chosen, 1), events.sum(axis=0) + stop
    return jnp.where(chosen > 0, jnp.log(some) - jnp.log(total), NEVER)


def is_vetted(proposal: Proposal) -> bool:
    return bool(vars(type(proposal)).get("_vetted"))


def safe_log(mass: Array) -> Array:
    """The logarithm, with -inf at 0 and no NaN in the gradient."""
    xp = array_module(mass)
    return xp.where(mass > 0, xp.log(xp.where(mass > 0, mass, 1)), -np.inf)


def normalise(mass: Array) -> Array:
    """Scale along the first axis to a sum of 1, or leave all 0."""
    total = mass.sum(axis=0)
    # Guard the divisor: masking 0/0 afterwards leaves NaN in the gradient.
    return mass * (1 / array_module(mass).where(total > 0, total, 1))


def _positive_exp(log: Array) -> Array:
    # A finite log-probability must keep some chance, however small its exponential.
    return jnp.where(log == -jnp.inf, 0, jnp.exp(jnp.maximum(log, -600)))

"""What tuning draws its paths from: a mixture in which no way to failure can be starved.

A route that a batch misses adds nothing to the sampled second moment, so descent on a proposal's
own paths lowers that route's chance further, and the curve looks ever better. Here each path
follows one of several proposals, and is weighed by their mixture m. Drawing every step from the
components in proportion to their posterior chances is the same thing, and fits the engine's step.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.dynamics import Function, homing
from jaxrare.engine.importance import Importance, chance_importance
from jaxrare.engine.proposal import NEVER, Context, Proposal, normalise, safe_log
from jaxrare.errors import UnsupportedError
from jaxrare.structure.setting import Setting

_OWN, _START, _DIRECTED = 0.4, 0.15, (0.3, 0.15)  # the components' shares of the paths
_HOMEWARD = 0.01  # of a jump home's mass: little is wasted, and every path can still end


class Mixed(NamedTuple):
    """How a mixture drew a step.

    Attributes:
        log_chance: The mixture's; `NEVER` where it did not decide.
        log_ratio: That of the tuned proposal's chance over the mixture's.
        choice: What the engine needs to take the step again.
    """

    log_chance: Float[Array, "*steps"]
    log_ratio: Float[Array, "*steps"]
    choice: Any


class Directed(eqx.Module):
    """Heads for every failure mode, by the likely paths of each, whatever is being tuned."""

    importance: Importance
    homing: Function

    @classmethod
    def of(cls, setting: Setting) -> Directed | None:
        """None where the search finds no path to failure."""
        try:
            return cls(chance_importance(setting, dominant=True), homing(setting.chain))
        except UnsupportedError:
            return None

    def components(self, context: Context) -> list[tuple[Array, Array]]:
        """The zero-variance guess, and its square root, which also takes detours and rare modes."""
        rates = context.rates.astype(jnp.float64)
        mass = rates * self.importance.ahead(context.state)
        mass = draw.once(normalise(jnp.where(self.homing(context.state), _HOMEWARD * mass, mass)))
        never = jnp.zeros_like(rates[0])
        return [(jnp.where(context.hit, rates, own), never) for own in (mass, jnp.sqrt(mass))]


class Mixture(Proposal):
    """A proposal and those that keep it in check. Only a sampler's `observe` can follow it.

    A path's memory is that of `own`, and the log of each component's chance of it over m's.
    """

    own: Any
    start: Any = None
    directed: Directed | None = None

    def initial_memory(self) -> Any:
        return self.own.initial_memory(), np.zeros(len(self.shares))

    @property
    def shares(self) -> np.ndarray:
        shares = [_OWN, *[_START] * bool(self.start), *_DIRECTED * bool(self.directed)]
        return np.array(shares) / sum(shares)

    def posterior(self, log_ratios: Float[Array, "components lanes"]) -> Array:
        return jax.nn.softmax(np.log(self.shares)[:, None] + log_ratios, axis=0)


def own_context(context: Context) -> tuple[Context, Array]:
    """What the tuned proposal would see had it drawn the path itself; and the path's log-ratios."""
    memory, log_ratios = context.memory
    weight = context.weight * jnp.exp(-jnp.maximum(log_ratios[0], NEVER))
    return dataclasses.replace(context, memory=memory, weight=weight), log_ratios


def stacked(masses: Sequence[tuple[Array, Array]]) -> Float[Array, "components choices lanes"]:
    """Each component's chance of each event, and last of stopping, as it does without any mass."""

    def chances(events: Array, stop: Array) -> Array:
        stop = jnp.where(events.sum(axis=0) > 0, stop, 1)
        return normalise(jnp.concatenate([events, stop[None]]).astype(jnp.float64))

    return draw.once(jnp.stack([chances(*pair) for pair in masses]))


def blended(posterior: Array, chances: Array) -> tuple[Array, Array]:
    """The mixture's chances of each event and of stopping."""
    mixed = (posterior[:, None] * chances).sum(axis=0)
    return mixed[:-1], mixed[-1]


def chosen(chances: Array, event: Int[Array, " lanes"]) -> Float[Array, "components lanes"]:
    return jnp.take_along_axis(chances, event[None, None], axis=1, mode="clip")[:, 0]


def weigh(posterior: Array, log_chances: Array, steered: Array) -> tuple[Array, Array]:
    """The mixture's log-chance of a step, and what the step adds to each log-ratio.

    The first is `NEVER` where the mixture did not decide: on a walk, or in the engine's roulette.
    """
    drawn = jax.nn.logsumexp(safe_log(posterior) + log_chances, axis=0)
    decided = steered & (drawn > NEVER)
    steps = jnp.where(decided, jnp.maximum(log_chances, NEVER) - drawn, 0)
    return jnp.where(decided, drawn, NEVER), steps

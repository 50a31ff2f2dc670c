"""Excursions that also visit what matters little, so that small parts get small errors.

A good proposal spends its paths in proportion to each route's part in the answer, and so never
sees a route with a part of 1e-6. Here every mode keeps a share of the launches, and every event a
share of the choices.
"""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrare.engine import draw
from jaxrare.engine.modes import Modes
from jaxrare.engine.proposal import Context, LanewiseProposal, Proposal, masses, normalise
from jaxrare.samplers.cycles import step
from jaxrare.samplers.cycles.lanes import Lanes, Setup

_DETOUR = 0.1  # the odds that an excursion's first step is drawn evenly; the nth has 1/n of them
_EVEN = 0.4  # launches shared evenly among the modes, for each one that follows the flux


def flattened(proposal: Proposal | None) -> Modes | None:
    """A proposal's modes, each with a part of the launches that does not shrink with its flux."""
    if proposal is None or (modes := proposal._modes()) is None:
        return None
    even = _EVEN * modes.flux.mean(axis=1, keepdims=True) * (modes.flux > 0)
    return dataclasses.replace(modes, flux=modes.flux + even)


class _Decided(LanewiseProposal):
    """Hands the engine chances that are already worked out."""

    _vetted: ClassVar[bool] = True

    inner: Proposal
    modes: Modes | None
    chances: Any = None

    def _masses(self, context: Context) -> tuple[Array, Array]:
        return self.chances

    def _modes(self) -> Modes | None:
        return self.modes

    def initial_memory(self) -> Any:
        return self.inner.initial_memory()

    def remember(self, context: Context, event: Int[Array, ""]) -> Any:
        return self.inner.remember(context, event)


def depart(
    setup: Setup,
    modes: Modes | None,
    lanes: Lanes,
    context: Context,
    steps: Int[Array, " lanes"],
) -> Lanes:
    """`step.depart`, with launches by `modes`, and with detours after `steps` of excursion."""
    if setup.proposal is None:
        return step.depart(setup, lanes, context)
    events, stop = draw.once(masses(setup.proposal, context))
    spread = draw.once(_DETOUR / (steps + 1.0) * events.sum(axis=0))
    mixed = draw.once(events + normalise(jnp.where(events > 0, 1.0, 0.0)) * spread)
    decided = _Decided(setup.proposal, modes, (mixed, stop))
    after = step.depart(dataclasses.replace(setup, proposal=decided), lanes, context)
    # The proposal plays roulette on small weights, and must not count a detour as one.
    wanted, given = draw.pick(events, after.event), draw.pick(mixed, after.event)
    ratio = jnp.where(lanes.steered & (given > 0), wanted / given, 1)
    return after._replace(launch_weight=after.launch_weight * ratio)


def count(steps: Int[Array, " lanes"], before: Lanes, after: Lanes) -> Array:
    """The steps that each lane's excursion has taken, after one more step of the lanes."""
    return jnp.where(before.steered & after.steered & (after.left == before.left), steps + 1, 0)

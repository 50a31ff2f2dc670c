"""A proposal that only gives each event a chance, on a model with clocks.

At each step of an excursion it weighs the mode's running lives against its scheduled clocks. The
lives' share is the chance that one of them is forced to end before the next completion.
"""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxrare.engine.arrays import Array
from jaxrare.engine.dynamics import Dynamics
from jaxrare.engine.proposal import Context, Proposal, masses, normalise
from jaxrare.errors import UnsupportedError
from jaxrare.samplers.clocks.replicas import Replicas
from jaxrare.samplers.clocks.scheme import Scheme
from jaxrare.samplers.clocks.steering import (
    ClockProposal,
    Decision,
    Push,
    Sight,
    Winding,
    log_chance,
)
from jaxrare.samplers.job import Job
from jaxrare.samplers.steered import Recorder, Recording


class Adapter(ClockProposal):
    """Steers excursions by `own`."""

    _sees_state: ClassVar[bool] = True

    own: Any = None
    dynamics: Any = None

    @classmethod
    def of(cls, scheme: Scheme, own: Proposal, dynamics: Dynamics) -> Adapter:
        if own.initial_memory() is not None:
            raise UnsupportedError(
                f"{type(own).__name__} has a memory, which paths with clocks do not carry",
                hint="Read `context.clocks` and `context.weight` instead.",
            )
        dynamics = dataclasses.replace(dynamics, is_failure=scheme.timing.is_life)
        return cls(own=own, dynamics=dynamics).fitted(len(scheme.timing.events), scheme.modes)

    def context(self, sight: Sight) -> Context:
        assert sight.seen is not None
        return Context(
            dynamics=self.dynamics,
            homes=self.dynamics.start[:, None],
            discount=jnp.zeros(()),
            hit=sight.hit,
            mode=jnp.zeros(sight.hit.shape, jnp.int32),
            **sight.seen._asdict(),
        )

    def push(self, sight: Sight) -> Push:
        chances = normalise(masses(self.own, self.context(sight))[0].astype(jnp.float64))
        lives = jnp.take_along_axis(chances, sight.events, axis=0, mode="fill", fill_value=0)
        forced, ones = lives.sum(axis=0), jnp.ones_like(sight.window)
        spared = jnp.where(self.dynamics.is_failure[:, None], 0, chances).sum(axis=0)
        # When it is forced follows the guess, which knows how many more must come in the window.
        return Push(lives, jnp.stack([spared, forced / 4, 3 * forced / 4]), sight.order * ones)

    def stretch(self, winding: Winding) -> Array:
        return winding.suggested


def _log_chance(adapter: Adapter, own: Proposal, decision: Decision) -> Array:
    return log_chance(None, dataclasses.replace(adapter, own=own), decision)


class Given(Replicas):
    """Replicas under such a proposal, which alone is tuned."""

    def __init__(self, scheme: Scheme, own: Any) -> None:
        super().__init__(scheme, Adapter.of(scheme, own, Dynamics.of(scheme.timing.setting)))

    @classmethod
    def of(cls, job: Job, proposal: Any) -> Given:
        scheme = Replicas.of(job, Adapter()).scheme
        return cls(scheme, proposal.prepare(scheme.timing.setting))

    @property
    def tunable(self) -> Proposal:
        return self.proposal.own

    def steered_by(self, job: Job, proposal: Any) -> Given:
        return Given(self.scheme, proposal)

    def recorder(self, seed: np.random.SeedSequence) -> Recorder | None:
        if (adapted := super().recorder(seed)) is None:
            return None

        def record(own: Proposal, seed: np.random.SeedSequence, count: int) -> Recording:
            found = adapted(dataclasses.replace(self.proposal, own=own), seed, count)
            found.log_chance, found.fixed = (
                _log_chance,
                dataclasses.replace(self.proposal, own=None),
            )
            return found

        return record

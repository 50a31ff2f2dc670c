"""The density of a step with clocks, as a JAX function of the model's parameters.

Every law that can be traced is exp(offset + power × Z), for a Z that no parameter moves.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Float, Int

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.dynamics import Dynamics, Function
from jaxrare.functional.parameters import Differentiable, Formulas
from jaxrare.model import expr
from jaxrare.structure.timing import Timing

_NEW = 1e-100  # stands for an age of 0, whose logarithm would leave NaN in a gradient


class Hazards(NamedTuple):
    """What decides when each event fires."""

    speeds: Function
    offset: Float[Array, " events"]
    power: Float[Array, " events"]


def _weibull(z: Array) -> tuple[Array, Array]:
    hazard = jnp.exp(jnp.minimum(z, 600))
    return -hazard, z - hazard


def _normal(z: Array) -> tuple[Array, Array]:
    return special.log_ndtr(-z), -z * z / 2


def _gamma(shape: float, z: Array) -> tuple[Array, Array]:
    return jnp.log(special.gammaincc(shape, jnp.exp(z)) + 1e-300), shape * z - jnp.exp(z)


def _standard(family: tuple[Any, ...]) -> Callable[[Array], tuple[Array, Array]]:
    """The logarithms of Z's survival, and of its density but for a constant."""
    if not family:
        return _weibull
    return _normal if family[0] == "normal" else functools.partial(_gamma, family[1])


class Likelihood:
    """The part of a step's log-density that the parameters move."""

    def __init__(self, timing: Timing, formulas: Formulas) -> None:
        self._timing, self._formulas = timing, formulas
        self._plain = np.array([not (e.clock or e.immediate) for e in timing.events])[:, None]
        self._clocks = {
            k: event.clock
            for k, event in enumerate(timing.events)
            if event.clock
            and expr.parameters_of(*event.clock.arguments.values()) - formulas.refused.keys()
        }

    def hazards(self, dynamics: Dynamics) -> Hazards:
        names, refused = self._timing.setting.model.parameters, self._formulas.refused
        values = {n: dynamics.parameters[k] for k, n in enumerate(names) if n not in refused}
        trees = [tree for clock in self._clocks.values() for tree in clock.arguments.values()]
        found = self._formulas.evaluate(jnp, trees, values)
        forms: list[Any] = [(delay.offset, delay.power) for delay in self._timing.delays]
        for k, clock in self._clocks.items():
            own = {name: found[tree] for name, tree in clock.arguments.items()}
            if clock.law == "weibull":
                forms[k] = jnp.log(own["scale"]), 1 / own["shape"]
            else:
                forms[k] = (own["mu"], own["sigma"]) if "mu" in own else (-jnp.log(own["rate"]), 1)
        offset, power = jnp.array(forms, jnp.float64).T
        return Hazards(dynamics.rates, jnp.where(power > 0, offset, jnp.nan), power)

    def __call__(
        self,
        hazards: Hazards,
        state: Int[Array, "variables lanes"],
        age: Float[Array, "events lanes"],
        wait: Float[Array, " lanes"],
        event: Int[Array, " lanes"],
    ) -> Float[Array, " lanes"]:
        """NaN where a rate is invalid."""
        speeds = Differentiable(hazards.speeds.code, hazards.speeds.coefficients)(state)
        fired, rates = jnp.arange(len(speeds))[:, None] == event, jnp.where(self._plain, speeds, 0)
        chosen = jnp.where((fired & self._plain).any(axis=0), draw.pick(rates, event), 1)
        total = jnp.log(chosen) - rates.sum(axis=0) * wait
        families = [self._timing.delays[k].family for k in self._clocks]
        for family in dict.fromkeys(families):
            rows = np.array([k for k, f in zip(self._clocks, families, strict=True) if f == family])
            ages = jnp.stack([age[rows], age[rows] + speeds[rows] * wait])
            offset, power = hazards.offset[rows, None], hazards.power[rows, None]
            survival, density = _standard(family)((jnp.log(ages + _NEW) - offset) / power)
            ends = jnp.where(fired[rows], density[1] - jnp.log(power), survival[1])
            total += (ends - survival[0]).sum(axis=0)
        valid = ((speeds >= 0) & (speeds < jnp.inf)).all(axis=0)
        return jnp.where(event < 0, 0, total * jnp.where(valid, 1, jnp.nan))

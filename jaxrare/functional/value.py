"""Any function of the state, as the zero-variance choice that would follow if it were the value."""

from __future__ import annotations

import dataclasses
import inspect
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrare.engine.arrays import Array
from jaxrare.engine.proposal import Context, safe_log
from jaxrare.engine.timed_proposal import TimedProposal, forced_delay, time_left
from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.model import expr
from jaxrare.model.measures import Ask
from jaxrare.structure.setting import Setting

_CELLS = 8  # parts of a sojourn's range, of equal true chance, over which the value counts as flat
_EVEN, _LEAST = 1e-3, 1e-12  # of the cells' mean chance, and of the whole, that each cell keeps
_NOTHING = -1e30  # the logarithm of 0, where -inf would leave NaN in a gradient


def without_function_leaves(tree: Any) -> Any:
    """A pytree whose functions, such as a network's activations, count as its structure."""
    return jax.tree.map(lambda leaf: jax.tree_util.Partial(leaf) if callable(leaf) else leaf, tree)


class ValueProposal(TimedProposal):
    """Chooses each term of (R + s) v(x) = c(x) + sum of r(e) v(after e) in proportion to its size.

    v is the chance of the target, or the reward to come, before the cycle ends; with it, the
    variance is 0. It is known to be 1 in the target and 0 in the start state, and is not asked
    there. Any finite `log_value` gives an unbiased estimate. Where in doubt, let it be too high.

    Args:
        log_value: From a state, an integer array in the model's order of variables, to log v. It
            may be any pytree that can be called, and its floating-point leaves are tuned. If it has
            the keyword `parameters`, it is given the model's as a dict. If it has `time_left`,
            paths are timed, v counts until the horizon, and it steers the sojourns too.

    Example:
        >>> import jaxrare as rare
        >>> model = rare.load("dds", constants={"n": 2, "lam": 1 / 6000, "mu": 1})
        >>> flat = ValueProposal(lambda state: -7.5)
        >>> rare.exact_variance(model, rare.Gamma(), flat) < 0.1
        True
    """

    _descents: ClassVar[tuple[tuple[int, float], ...]] = ((100, 0.03),)

    log_value: Any = eqx.field(converter=without_function_leaves)
    _names: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)
    _instant: bool = eqx.field(static=True, default=False, repr=False)

    def _takes(self, keyword: str) -> bool:
        if not callable(self.log_value):
            kind = type(self.log_value).__name__
            raise InvalidInputError(f"log_value must be a function of the state, not {kind}")
        return keyword in inspect.signature(self.log_value).parameters

    @property
    def _sampler(self) -> str:  # type: ignore[override]
        return "timed" if self._takes("time_left") else "cycles"

    def prepare(self, setting: Setting) -> ValueProposal:
        if setting.query.avoid is not expr.FALSE and self._sampler == "cycles":
            raise UnsupportedError(
                "a value of the target says nothing of the states that the property avoids",
                hint="Write a Proposal, or use the method `learned`.",
            )
        names, instant = tuple(setting.model.parameters), setting.query.ask is Ask.INSTANT
        return dataclasses.replace(self, _names=names, _instant=instant)

    def _at(self, context: Context, state: Int[Array, " variables"]) -> Float[Array, ""]:
        known: dict[str, Any] = (
            {"time_left": context.remaining_time} if self._takes("time_left") else {}
        )
        if self._takes("parameters"):
            known["parameters"] = dict(zip(self._names, context.dynamics.parameters, strict=True))
        value = jnp.asarray(self.log_value(state, **known), jnp.float64)
        if value.size != 1:
            raise InvalidInputError(f"log_value must return one number, not shape {value.shape}")
        return value.reshape(())

    def _terms(self, context: Context) -> Float[Array, " events"]:
        """log r(e) v(after e) for each event."""
        after, counts = context.successors, (context.rates > 0) & ~context.leads_home
        asked = counts & ~(context.dynamics.stops_at_target & context.leads_down)
        # Elsewhere the function may not be defined, so it gets a state where it is.
        other = jnp.where(asked.any(), after[:, jnp.argmax(asked)], context.state)
        states = jnp.where(asked, after, other[:, None])
        values = jnp.where(asked, jax.vmap(lambda state: self._at(context, state), 1)(states), 0)
        return jnp.where(counts, safe_log(context.rates) + values, _NOTHING)

    def log_probabilities(self, context: Context) -> Array | tuple[Array, Array]:
        terms = jnp.where(context.leads_home, -jnp.inf, self._terms(context))
        return terms if context.remaining_time is not None else (terms, safe_log(context.reward))

    def _sojourns(self, context: Context) -> Float[Array, " cells+1"]:
        """The logarithm of v's parts: from lasting to the horizon, then from each earlier cell."""
        total, left, reward = context.rates.sum(), time_left(context), context.reward
        rate = jnp.where(total > 0, total, 1)
        delays = forced_delay(rate, left, (jnp.arange(_CELLS) + 0.5) / _CELLS)

        def onward(delay: Array) -> Array:
            terms = self._terms(dataclasses.replace(context, remaining_time=left - delay))
            meanwhile = _log(0 if self._instant else reward * delay * total)
            return jax.nn.logsumexp(jnp.append(terms, meanwhile))

        cells = jax.vmap(onward)(delays) + jnp.log(-jnp.expm1(-rate * left) / (rate * _CELLS))
        return jnp.append(_log(reward * (1 if self._instant else left)) - total * left, cells)

    def _survivals(self, context: Context) -> Float[Array, " cells+1"]:
        """The chance of lasting to the horizon, and then to the start of each earlier cell."""
        parts = jax.nn.softmax(self._sojourns(context))
        lasts = parts[0] + _LEAST * (context.reward > 0)
        sums = jnp.cumsum(jnp.append(lasts, parts[1:] + _EVEN * parts[1:].mean() + _LEAST))
        return jnp.where(context.rates.sum() > 0, sums / sums[-1], 1)

    def sojourn(self, context: Context, uniform: Array) -> Array:
        survivals = self._survivals(context)
        inside = jnp.interp(uniform, survivals, np.linspace(0, 1, _CELLS + 1))
        delay = forced_delay(context.rates.sum(), time_left(context), inside)
        return jnp.where(uniform > survivals[0], delay, jnp.inf)

    def log_survival(self, context: Context, delay: Array) -> Array:
        total, left, survivals = context.rates.sum(), time_left(context), self._survivals(context)
        rate = jnp.where(total > 0, total, 1)
        inside = (
            jnp.exp(-rate * delay) * jnp.expm1(-rate * (left - delay)) / jnp.expm1(-rate * left)
        )
        filled = jnp.clip(_CELLS * inside - np.arange(_CELLS), 0, 1)
        return safe_log(survivals[0] + jnp.diff(survivals) @ filled)

    def _residual(self, context: Context) -> Float[Array, ""]:
        """log v, less what its equation makes of the values ahead; 0 where v is not asked for."""
        pace = context.dynamics.pace(context.state)[0]
        leave = context.rates.sum() + context.discount * pace
        ahead = jax.nn.logsumexp(jnp.append(self._terms(context), _log(context.reward)))
        ahead -= jnp.log(jnp.where(leave > 0, leave, 1))
        if context.remaining_time is not None:
            ahead = jnp.where(pace > 0, jax.nn.logsumexp(self._sojourns(context)), ahead)
        home = (context.state[:, None] == context.homes).all(axis=0).any()
        asked = ~home & (ahead > _NOTHING / 2)
        state = jnp.where(home, context.successors[:, jnp.argmax(context.rates)], context.state)
        return jnp.where(asked, self._at(context, state) - ahead, 0)

    def _width(self) -> int:
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(self.log_value))
        return min(size, 1024) * (_CELLS if self._sampler == "timed" else 1)


def _log(value: Any) -> Array:
    return jnp.maximum(safe_log(jnp.asarray(value, jnp.float64)), _NOTHING)

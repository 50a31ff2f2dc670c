"""The guessed values of all modes, as columns over one table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrare.engine.arrays import Array
from jaxrare.engine.draw import look_up
from jaxrare.engine.dynamics import Function
from jaxrare.engine.table import Table
from jaxrare.samplers.clocks.mode_values import ModeValues
from jaxrare.structure.timing import Timing

_FEWEST_ROWS = 64
_EVEN = 0.05  # of the launches are spread evenly over the modes, whatever the guesses say
_UNKNOWN = 1e-3  # of a mode's usual value: the least that any launch is taken to be worth


class ModeTables(eqx.Module):
    """See `ModeValues` for the tables. Each mode has one more row, for the states that it left out.

    Attributes:
        lives: The events that each mode forces, padded with a number that no event has.
        slots: For each mode and event in turn, the event's place among `others`, or -1.
        arms: Whether each event starts an excursion of each mode.
        worth: The value after each of the lives, and `after` that after each of the others.
        appeal: The factor on each mode's flux.
        least: What is added to the worth of any launch.
        glance: About how long an excursion lasts.
    """

    terms: Function
    rows: Table
    lives: Int[Array, "lives modes"]
    others: Int[Array, "others modes"]
    slots: Int[Array, " pairs"]
    arms: Bool[Array, "modes events"]
    home: Bool[Array, " rows"]
    worth: Float[Array, "lives rows"]
    after: Float[Array, "others rows"]
    stretch: Float[Array, "others rows"]
    value: Float[Array, " rows"]
    depth: Float[Array, " rows"]
    flux: Float[Array, " rows"]
    excess: Float[Array, " rows"]
    span: Float[Array, " rows"]
    window: Float[Array, " rows"]
    linear: Float[Array, " rows"]
    power: Float[Array, " rows"]
    ceiling: Float[Array, " rows"]
    order: Float[Array, " rows"]
    appeal: Float[Array, "modes 1"]
    least: Float[Array, "modes 1"]
    glance: Float[Array, ""]
    all_lives: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, timing: Timing, guesses: Sequence[ModeValues]) -> ModeTables:
        chain, events = timing.setting.chain, len(timing.events)
        ends = np.cumsum([guess.size + 1 for guess in guesses])
        size = max(_FEWEST_ROWS, 1 << int(ends[-1]).bit_length())

        def rows(read: Callable[[ModeValues], np.ndarray], unknown: Any) -> np.ndarray:
            parts = [read(guess) for guess in guesses]
            height = max(1, *(len(part) for part in parts)) if parts[0].ndim > 1 else 1
            table = np.zeros((height, size), parts[0].dtype)
            for guess, part, end in zip(guesses, map(np.atleast_2d, parts), ends, strict=True):
                table[: len(part), end - 1 - guess.size : end - 1] = part
                table[:, end - 1] = unknown(guess) if callable(unknown) else unknown
            return table if parts[0].ndim > 1 else table[0]

        def columns(lists: list[np.ndarray]) -> np.ndarray:
            height = max(1, *map(len, lists))
            padded = [np.append(part, [events] * (height - len(part))) for part in lists]
            return np.array(padded, np.int32).T

        slots = np.full((len(guesses), events + 1), -1, np.int32)
        arms = np.zeros((len(guesses), events + 1), bool)
        for mode, guess in enumerate(guesses):
            slots[mode, guess.others] = np.arange(len(guess.others))
            arms[mode, guess.listed.events] = ~timing.is_scheduled[guess.listed.events]
        usual = {guess: _usual(guess) for guess in guesses}
        shares = predicted_shares(guesses)
        idle = [guess.listed.exact and not guess.listed.fails.any() for guess in guesses]
        arms[idle] = False
        appeal = np.where(idle, 0, 1 + _EVEN / len(guesses) / np.maximum(shares, 1e-200))
        return cls(
            terms=Function.of(chain.program([c.listed.condition for c in guesses], "bool")),
            rows=Table.of(chain, [guess.listed.listing for guess in guesses]),
            lives=columns([guess.lives for guess in guesses]),
            others=columns([guess.others for guess in guesses]),
            slots=slots.ravel(),
            arms=arms,
            home=rows(lambda c: c.home, False),
            worth=rows(lambda c: c.worth(c.lives), usual.get),
            after=rows(lambda c: c.worth(c.others), usual.get),
            stretch=rows(ModeValues.stretches, 1.0),
            value=rows(lambda c: c.value, 0.0),
            depth=rows(lambda c: c.depth, 1.0),
            flux=rows(lambda c: c.flux, 0.0),
            excess=rows(lambda c: c.excess, 0.0),
            span=rows(lambda c: c.span, np.inf),
            window=rows(lambda c: c.window, 1.0),
            linear=rows(lambda c: c.linear, 0.0),
            power=rows(lambda c: c.power, 0.0),
            ceiling=rows(lambda c: c.ceiling, 0.0),
            order=rows(lambda c: c.order, 2.0),
            appeal=appeal[:, None],
            least=_UNKNOWN * np.array(list(usual.values()))[:, None],
            glance=np.float64(_glance(guesses, shares)),
            all_lives=tuple(np.flatnonzero(timing.is_life).tolist()) or (events,),
        )

    def slot_of(self, mode: Array, event: Array) -> Array:
        return look_up(self.slots, mode * self.arms.shape[1] + event)


def cell(table: Array, slot: Array, row: Array) -> Array:
    """`table[slot, row]` for each lane."""
    return look_up(table.ravel(), jnp.maximum(slot, 0) * table.shape[1] + row)


def _usual(guess: ModeValues) -> float:
    """The mean value after a life ends at home; failing that, any value that the guess has."""
    lives = guess.total - guess.pace
    if guess.flux[guess.home].sum() > 0:
        return float(guess.flux[guess.home].sum() / lives[guess.home].sum())
    return float(guess.value[guess.value > 0].min(initial=1.0))


def predicted_shares(guesses: Sequence[ModeValues]) -> np.ndarray:
    """Each mode's part in the answer, as far as the guesses can tell."""
    fluxes = np.array(
        [
            _usual(c) * (c.total - c.pace)[c.home & ~c.listed.vanishing].sum()
            + c.at_start * (c.discount if c.listed.vanishing[0] else c.pace[0])
            if c.listed.fails.any() or not c.listed.exact
            else 0.0
            for c in guesses
        ]
    )
    return fluxes / fluxes.sum() if fluxes.sum() > 0 else np.full(len(guesses), 1 / len(guesses))


def _glance(guesses: Sequence[ModeValues], shares: np.ndarray) -> float:
    logs = []
    for guess in guesses:
        listed = guess.listed
        first = listed.target[guess.home[listed.source]]
        logs.append(np.log(guess.window[first if len(first) else [0]]).mean())
    return float(np.exp(shares @ np.minimum(logs, 200)))

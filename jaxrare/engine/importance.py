"""How near to failure a state is, from the paths of its subsystems."""

from __future__ import annotations

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxrare.engine.arrays import Array
from jaxrare.engine.draw import look_up, once
from jaxrare.engine.table import Listing, Lookahead, padded
from jaxrare.errors import UnsupportedError
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.structure import path_values
from jaxrare.structure.path_values import Guess
from jaxrare.structure.setting import Setting
from jaxrare.structure.subsystems import Subsystem, subsystems
from jaxrare.structure.walks import holds

_JUMPS_FOR_CHANCES, _JUMPS_FOR_DISTANCES = 2**19, 2**16


class Importance(eqx.Module):
    """An importance function: the sum or the largest of the subsystems' values.

    A state that is not listed takes the value of its structural distance from failure.
    """

    rows: Lookahead
    values: Float[Array, " rows"]
    adds: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, chain: Chain, parts: Sequence[Subsystem], found: Sequence[Guess], *, adds: bool
    ) -> Importance:
        listings, values = [], []
        for part, guess in zip(parts, found, strict=True):
            telling = guess.listed != guess.by_distance[part.distances]
            states, features = part.states_at()[:, telling], list(map(expr.var, part.names))
            listing = Listing(features, states, part.distance, len(guess.by_distance))
            listings.append(listing if telling.any() else listing._replace(features=()))
            values += [guess.listed[telling], guess.by_distance]
        return cls(Lookahead.of(chain, listings), padded(values), adds)

    def here(self, state: Int[Array, "variables lanes"]) -> Float[Array, " lanes"]:
        values = look_up(self.values, self.rows.table(state))
        return values.sum(axis=0) if self.adds else values.max(axis=0)

    def ahead(self, state: Int[Array, "variables lanes"]) -> Float[Array, "events lanes"]:
        """The value after each event. Those of disabled events mean nothing."""
        values = once(look_up(self.values, self.rows(state)))
        return once(self.rows.spread @ values if self.adds else values[self.rows.after].max(axis=0))

    @property
    def width(self) -> int:
        return self.rows.width + self.rows.after.size * (not self.adds)


def distance_importance(setting: Setting) -> Importance:
    """Minus the failure distance: the fewest failures that bring the system down."""
    parts = _parts(setting, _JUMPS_FOR_DISTANCES)
    found = [path_values.failure_distance(part) for part in parts]
    return Importance.of(setting.chain, parts, found, adds=False)


def chance_importance(setting: Setting, *, dominant: bool) -> Importance:
    """The chance of the likeliest path to failure, or the sum over the dominant ones."""
    chain, parts = setting.chain, _parts(setting, _JUMPS_FOR_CHANCES)
    rates = chain.rates(chain.start[:, None])[:, 0]
    events = np.flatnonzero(rates)
    after = chain.successors(np.repeat(chain.start[:, None], len(events), axis=1), events)
    stays = 1 / np.maximum(chain.rates(after).sum(axis=0), rates.sum())
    stay = float(stays @ rates[events] / rates.sum())
    phases = setting.phases
    if phases.anchors.shape[1] == 1 and phases.cycle_time > 3 / rates.sum():
        stay = phases.cycle_time  # as under deferred repair
    found = [
        path_values.chance_to_fail(
            part, dominant=dominant, stay=None if len(part.names) == len(chain.start) else stay
        )
        for part in parts
    ]
    return Importance.of(chain, parts, found, adds=dominant)


def _parts(setting: Setting, jumps: int) -> list[Subsystem]:
    if holds(setting.chain, setting.scoring, setting.chain.start[:, None])[0]:
        raise UnsupportedError(
            f"{setting.query.name} accrues in the start state, so there is no failure to steer for",
            hint="Use the method `crude`.",
        )
    parts = subsystems(setting, jumps) if setting.scoring.stateful else []
    if not any(part.can_fail for part in parts):
        raise UnsupportedError(
            "the search for paths to failure found none", hint="Use the method `learned`."
        )
    return [part for part in parts if part.can_fail or part.border.any()]

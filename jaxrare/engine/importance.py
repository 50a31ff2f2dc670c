"""Values of states that were worked out on the host, as tables that lanes can read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt64

from jaxrare.engine.dynamics import Function
from jaxrare.errors import UnsupportedError
from jaxrare.model import expr
from jaxrare.model.chain import Chain, increment
from jaxrare.model.expr import Expr
from jaxrare.structure import path_values
from jaxrare.structure.path_values import Guess
from jaxrare.structure.setting import Setting
from jaxrare.structure.subsystems import Subsystem, subsystems
from jaxrare.structure.walks import holds, salts

Array: TypeAlias = Any  # NumPy's on the host, and JAX's once compiled

_JUMPS_FOR_CHANCES, _JUMPS_FOR_DISTANCES = 2**19, 2**16
_LONG_SUM = 8  # terms
_MIXERS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD6E8FEB86659FD93)
_apart = jax.lax.optimization_barrier  # or XLA repeats a look-up for each of its uses


class Lookup(eqx.Module):
    """A cuckoo hash table: a key is in one of two places, so reading it takes no loop."""

    keys: UInt64[Array, " places"]
    values: Float[Array, "places *columns"]

    @classmethod
    def of(cls, keys: np.ndarray, values: np.ndarray) -> Lookup:
        keys, first = np.unique(keys, return_index=True)
        size = max(2**10, 4 << len(keys).bit_length())
        while True:
            places = np.stack(_places(keys, size))
            side, every = np.zeros(len(keys), int), np.arange(len(keys))
            holder, homeless = np.zeros(size, int), every
            for _ in range(200):
                holder[places[side[homeless], homeless]] = homeless
                homeless = np.flatnonzero(holder[places[side, every]] != every)
                if not len(homeless):
                    return cls(keys[holder], values[first][holder])
                side[homeless] ^= 1
            size *= 2

    def find(self, keys: UInt64[Array, "*lanes"]) -> tuple[Array, Array]:
        """Whether each key is listed, and its value if so."""
        one, other = _places(keys, len(self.keys))
        place = jnp.where(jnp.take(self.keys, one, mode="clip") == keys, one, other)
        listed = jnp.take(self.keys, place, mode="clip") == keys
        return listed, jnp.take(self.values, place, axis=0, mode="clip")


def _places(keys: Array, size: int) -> tuple[Array, Array]:
    # Keys are linear in the state, so they are stirred first.
    stirred, shift = keys ^ (keys >> np.uint64(29)), np.uint64(65 - size.bit_length())
    one, other = ((stirred * mixer >> shift).astype(np.int32) for mixer in _MIXERS)
    return one, other


class Guide(eqx.Module):
    """How near to failure a state is: the sum or the largest of its subsystems' values.

    The rows of its arrays are the subsystems in the present state, and then each subsystem after
    each event that changes it. An event changes few of them.

    Attributes:
        distances: Each subsystem's structural distance.
        later: The same after the events.
        by_distance: The values of states that are not listed, subsystem after subsystem.
        owner: The subsystem of each row.
        rows: Where each subsystem's value after each event is.
        untouched: For a sum over many, 1 for those that an event leaves alone. `rows` omits them.
        table: None where the structural distance says it all.
        scopes: The variables of each subsystem, padded; `salts` is 0 on padding.
        changes: What each event adds to the variables; `change_salts` weighs them.
    """

    distances: Function
    later: Function
    by_distance: Float[Array, "subsystems distances"]
    owner: Int[Array, " rows"]
    rows: Int[Array, "subsystems events"]
    untouched: Float[Array, "events subsystems"] | None
    table: Lookup | None
    scopes: Int[Array, "scope subsystems"]
    salts: UInt64[Array, "scope subsystems"]
    offsets: UInt64[Array, " subsystems"]
    changes: Function
    change_salts: UInt64[Array, "changed pairs"]
    adds: bool = eqx.field(static=True)

    def here(self, state: Int[Array, "variables lanes"]) -> Float[Array, " lanes"]:
        values = self._values(self.distances(state), self._keys(state))
        return values.sum(axis=0) if self.adds else values.max(axis=0)

    def ahead(self, state: Int[Array, "variables lanes"]) -> Float[Array, "events lanes"]:
        """The value after each event. Those of disabled events mean nothing."""
        keys, count = _apart(self._keys(state)), len(self.offsets)
        changes = self.changes(state).reshape(*self.change_salts.shape, state.shape[1])
        moved = (changes.astype(jnp.uint64) * self.change_salts[..., None]).sum(axis=0)
        moved += jnp.take(keys, self.owner[count:], axis=0, mode="clip")
        distances = jnp.concatenate([self.distances(state), self.later(state)])
        values = _apart(self._values(*_apart((distances, jnp.concatenate([keys, moved])))))
        after = jnp.take(values, self.rows, axis=0, mode="fill", fill_value=0)
        if self.untouched is not None:
            return _apart(self.untouched @ values[:count] + after.sum(axis=0))
        return _apart(after.sum(axis=0) if self.adds else after.max(axis=0))

    @property
    def width(self) -> int:
        return self.rows.size + self.change_salts.size + 4 * len(self.owner)

    def _keys(self, state: Array) -> Array:
        read = jnp.take(state, self.scopes, axis=0, mode="clip").astype(jnp.uint64)
        return (read * self.salts[..., None]).sum(axis=0) + self.offsets[:, None]

    def _values(self, distances: Array, keys: Array) -> Array:
        if self.table is None:
            return -distances.astype(jnp.float64)
        span = self.by_distance.shape[1]
        cells = self.owner[: len(keys), None] * span + jnp.clip(distances, 0, span - 1)
        listed, values = self.table.find(keys)
        return jnp.where(listed, values, jnp.take(self.by_distance.ravel(), cells, mode="clip"))


def distance_guide(setting: Setting) -> Guide:
    """Minus the failure distance: the fewest failures that bring the system down."""
    parts = _parts(setting, _JUMPS_FOR_DISTANCES)
    found = [path_values.failure_distance(part) for part in parts]
    plain = all((g.listed == -p.distances).all() for g, p in zip(found, parts, strict=True))
    return _assemble(setting.chain, parts, found, adds=False, tabled=not plain)


def chance_guide(setting: Setting, *, dominant: bool) -> Guide:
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
    return _assemble(chain, parts, found, adds=dominant, tabled=True)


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


def _assemble(
    chain: Chain, parts: Sequence[Subsystem], found: Sequence[Guess], *, adds: bool, tabled: bool
) -> Guide:
    places = chain.model.rows
    salt, offsets = np.split(salts(len(places) + len(parts)), [len(places)])
    scopes = _padded([[places[name] for name in part.names] for part in parts], -1)
    rows = np.repeat(np.arange(len(parts), dtype=np.int32)[:, None], len(chain.events), axis=1)
    owner, later, written, changes = list(range(len(parts))), [], [], []
    for number, part in enumerate(parts):
        names = set(part.names)
        for column, event in enumerate(chain.events):
            if own := {name: new for name, new in event.updates.items() if name in names}:
                rows[number, column] = len(owner)
                owner.append(number)
                later.append(_after(part.distance, own))
                written.append([places[name] for name in own])
                changes.append([_change(name, new) for name, new in own.items()])
    untouched = None
    if adds and len(parts) > _LONG_SUM:
        untouched = (rows < len(parts)).T.astype(float)
        rows = _padded([[r for r in column if r >= len(parts)] for column in rows.T], len(owner))
    changed = _padded(written, -1)
    steps = [row[k] if k < len(row) else expr.ZERO for k in range(len(changed)) for row in changes]
    span = 1 << max(len(guess.by_distance) for guess in found).bit_length()
    keys = [
        salt[[places[name] for name in part.names]] @ part.states.astype(np.uint64) + offset
        for part, offset in zip(parts, offsets, strict=True)
    ]
    values = np.concatenate([guess.listed for guess in found])
    return Guide(
        distances=Function.of(chain.program([part.distance for part in parts], "int")),
        later=Function.of(chain.program(later, "int")),
        by_distance=np.stack(
            [np.pad(g.by_distance, (0, span - len(g.by_distance)), "edge") for g in found]
        ),
        owner=np.array(owner, np.int32),
        rows=rows,
        untouched=untouched,
        table=Lookup.of(np.concatenate(keys), values) if tabled else None,
        scopes=scopes,
        salts=salt[scopes] * (scopes >= 0),
        offsets=offsets,
        changes=Function.of(chain.program(steps, "int")),
        change_salts=salt[changed] * (changed >= 0),
        adds=adds,
    )


def _after(tree: Expr, updates: dict[str, Expr]) -> Expr:
    """An expression after some updates. A long sum is corrected, so that events can share it."""
    new = {expr.var(name): update for name, update in updates.items()}
    for node in expr.walk([tree]):
        if node.op == "add" and node.kind == "int" and len(node.args) > _LONG_SUM:
            terms = zip(node.args, expr.substitute(node.args, new), strict=True)
            shared = expr.apply("max", node, -expr.LARGEST_INT)  # a bare sum would be flattened
            new[node] = expr.add(shared, *(now - old for old, now in terms if now is not old))
    return expr.substitute([tree], new)[0]


def _change(name: str, update: Expr) -> Expr:
    step = increment(name, update)
    return update - expr.var(name) if step is None else expr.const(step)


def _padded(lists: list[list[int]], padding: int) -> np.ndarray:
    longest = max(map(len, lists))
    return np.array([row + [padding] * (longest - len(row)) for row in lists], np.int32).T


def homing(chain: Chain) -> Function:
    """Whether each event leads to the start state, without working out every successor."""
    starts = {variable.name: variable.start for variable in chain.model.variables}
    away = {name: expr.var(name) != start for name, start in starts.items()}
    count = expr.add(*away.values())
    tests = [
        expr.all_of(new == starts[name] for name, new in event.updates.items())
        & (count == expr.add(*(away[name] for name in event.updates)))
        for event in chain.events
    ]
    return Function.of(chain.program(tests, "bool"))

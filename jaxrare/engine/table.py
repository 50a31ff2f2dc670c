"""Values that were worked out on the host, as tables that lanes read.

A table has rows for each of some sub-chains: one for each listed state, and then spare ones that
stand for all other states. Its users keep their own columns of values over those rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt64

from jaxrare.engine.arrays import Array
from jaxrare.engine.draw import look_up, once
from jaxrare.engine.dynamics import Function
from jaxrare.model import expr
from jaxrare.model.chain import Chain, increment
from jaxrare.model.expr import Expr
from jaxrare.structure.keys import keys_of, salts

_MIXERS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD6E8FEB86659FD93)
_FEWEST_ROWS = 256
_LONG_SUM = 8  # terms


def padded(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Joined, and lengthened to a round size, so that like models share a compiled program."""
    whole = np.concatenate(parts)
    spare = max(_FEWEST_ROWS, 1 << len(whole).bit_length()) - len(whole)
    return np.concatenate([whole, np.zeros((spare, *whole.shape[1:]), whole.dtype)])


class Index(eqx.Module):
    """From 64-bit keys to rows, by cuckoo hashing: a key is in one of two places, so no loop."""

    keys: UInt64[Array, " places"]
    rows: Int[Array, " places"]

    @classmethod
    def of(cls, keys: np.ndarray, rows: np.ndarray | None = None) -> Index:
        """The rows are the keys' positions, unless they are given."""
        keys, first = np.unique(keys, return_index=True)
        rows = (first if rows is None else rows[first]).astype(np.int32)
        size = 4 * max(_FEWEST_ROWS, 1 << len(keys).bit_length())
        while True:
            places = np.stack(_places(keys, size))
            side, every = np.zeros(len(keys), int), np.arange(len(keys))
            holder, homeless = np.zeros(size, int), every
            for _ in range(200):
                holder[places[side[homeless], homeless]] = homeless
                homeless = np.flatnonzero(holder[places[side, every]] != every)
                if not len(homeless):
                    return cls(keys[holder], rows[holder])
                side[homeless] ^= 1
            size *= 2

    def find(self, keys: UInt64[Array, "*lanes"], otherwise: Array) -> Int[Array, "*lanes"]:
        one, other = once(_places(keys, len(self.keys)))
        place = once(jnp.where(look_up(self.keys, one) == keys, one, other))
        listed = look_up(self.keys, place) == keys
        return once(jnp.where(listed, look_up(self.rows, place), otherwise))


def _places(keys: Array, size: int) -> tuple[Array, Array]:
    # Keys are linear in the state, so they are stirred first.
    stirred, shift = keys ^ (keys >> np.uint64(29)), np.uint64(65 - size.bit_length())
    one, other = ((stirred * mixer >> shift).astype(np.int32) for mixer in _MIXERS)
    return one, other


class Listing(NamedTuple):
    """A sub-chain, as a table needs it.

    Attributes:
        features: The integers that tell its states apart.
        values: Those of each listed state, of shape (features, states).
        spare: Which of its `spares` rows stands for a state that is not listed.
    """

    features: Sequence[Expr]
    values: np.ndarray
    spare: Expr = expr.ZERO
    spares: int = 1


class _Forms(eqx.Module):
    """Linear forms of integer expressions, which wrap round in 64 bits."""

    terms: Function
    salts: UInt64[Array, "terms forms 1"]

    @classmethod
    def of(cls, chain: Chain, forms: Sequence[Mapping[int, Expr]]) -> _Forms:
        """Each form has its expressions by their places among the salts."""
        width = max(1, *map(len, forms), 0)
        rows = [[*form.items(), *[(0, expr.ZERO)] * (width - len(form))] for form in forms]
        items = [row[k] for k in range(width) for row in rows]
        places = np.array([place for place, _ in items], int).reshape(width, len(forms), 1)
        terms = chain.program([term for _, term in items], "int")
        return cls(Function.of(terms), salts(places.max(initial=0) + 1)[places])

    def __call__(self, state: Int[Array, "variables lanes"]) -> UInt64[Array, "forms lanes"]:
        terms = self.terms(state).reshape(*self.salts.shape[:2], state.shape[1])
        return once((terms.astype(np.uint64) * self.salts).sum(axis=0))


class Table(eqx.Module):
    """Finds a state's row under each sub-chain.

    Attributes:
        offsets: Added to each sub-chain's keys, so that they can share one index.
        index: None if no state is listed.
        first: Each sub-chain's first row; `unlisted` is its first spare one, and `last` its last.
    """

    features: _Forms
    offsets: UInt64[Array, "subchains 1"]
    index: Index | None
    spare: Function
    first: Int[Array, "subchains 1"]
    unlisted: Int[Array, "subchains 1"]
    last: Int[Array, "subchains 1"]

    @classmethod
    def of(cls, chain: Chain, listings: Sequence[Listing]) -> Table:
        sizes, spares = np.array([(own.values.shape[1], own.spares) for own in listings]).T
        ends = np.cumsum(sizes + spares)
        first = ends - sizes - spares
        offsets = np.random.default_rng(2).integers(0, 2**64, len(listings), dtype=np.uint64)
        keys = [keys_of(own.values) + at for own, at in zip(listings, offsets, strict=True)]
        rows = [at + np.arange(size) for at, size in zip(first, sizes, strict=True)]
        return cls(
            _Forms.of(chain, [dict(enumerate(own.features)) for own in listings]),
            offsets[:, None],
            Index.of(np.concatenate(keys), np.concatenate(rows)) if sizes.any() else None,
            Function.of(chain.program([own.spare for own in listings], "int")),
            *(part.astype(np.int32)[:, None] for part in (first, first + sizes, ends - 1)),
        )

    def keys(self, state: Int[Array, "variables lanes"]) -> UInt64[Array, "subchains lanes"]:
        return self.features(state) + self.offsets

    def find(self, keys: Array, spare: Array | int, owner: Array) -> Array:
        """The rows of some keys, each under its owner, which is a sub-chain."""
        unlisted, last = (look_up(part[:, 0], owner) for part in (self.unlisted, self.last))
        otherwise = jnp.clip(unlisted + spare, unlisted, last)
        return otherwise if self.index is None else self.index.find(keys, otherwise)

    def __call__(self, state: Int[Array, "variables lanes"]) -> Int[Array, "subchains lanes"]:
        owner = np.arange(len(self.first), dtype=np.int32)[:, None]
        return self.find(self.keys(state), self.spare(state), owner)


class Lookahead(eqx.Module):
    """Finds the rows now and after each event.

    An event changes few sub-chains, so a step reads one *entry* for each sub-chain, and then one
    for each pair of an event and a sub-chain that it changes.

    Attributes:
        changes: What the event of each pair adds to the key.
        spare: The pair's spare row.
        owner: The sub-chain of each entry.
        after: The entry of each sub-chain after each event.
        spread: The same as 1s, so that a product with it adds up the sub-chains.
    """

    table: Table
    changes: _Forms
    spare: Function
    owner: Int[Array, "entries 1"]
    after: Int[Array, "subchains events"]
    spread: Float[Array, "events entries"]

    @classmethod
    def of(cls, chain: Chain, listings: Sequence[Listing]) -> Lookahead:
        owner, changes, spare = list(range(len(listings))), [], []
        after = np.repeat(np.array(owner, np.int32)[:, None], len(chain.events), axis=1)
        for number, own in enumerate(listings):
            reads = [expr.variables_of(feature) for feature in own.features]
            names = expr.variables_of(own.spare).union(*reads)
            for column, event in enumerate(chain.events):
                if updates := {name: new for name, new in event.updates.items() if name in names}:
                    after[number, column] = len(owner)
                    owner.append(number)
                    moved = (k for k, read in enumerate(reads) if not read.isdisjoint(updates))
                    changes.append({k: _change(own.features[k], updates) for k in moved})
                    spare.append(_after(own.spare, updates))
        spread = np.zeros((len(chain.events), len(owner)))
        spread[np.arange(len(chain.events)), after] = 1
        pairs = _Forms.of(chain, changes), Function.of(chain.program(spare, "int"))
        owners = np.array(owner, np.int32)[:, None]
        return cls(Table.of(chain, listings), *pairs, owners, after, spread)

    def __call__(self, state: Int[Array, "variables lanes"]) -> Int[Array, "entries lanes"]:
        keys = self.table.keys(state)
        moved = jnp.take(keys, self.owner[len(keys) :, 0], axis=0, mode="clip")
        keys = jnp.concatenate([keys, moved + self.changes(state)])
        spare = jnp.concatenate([self.table.spare(state), self.spare(state)])
        return self.table.find(*once((keys, spare)), self.owner)

    @property
    def entries(self) -> int:
        return len(self.owner)

    @property
    def width(self) -> int:
        """About how many numbers one lane computes."""
        return 4 * self.entries + self.changes.salts.size + self.spread.size // 8


def _after(tree: Expr, updates: Mapping[str, Expr]) -> Expr:
    """An expression after some updates. A long sum is corrected, so that events can share it."""
    new = {expr.var(name): update for name, update in updates.items()}
    for node in expr.walk([tree]):
        if node.op == "add" and node.kind == "int" and len(node.args) > _LONG_SUM:
            terms = zip(node.args, expr.substitute(node.args, new), strict=True)
            shared = expr.apply("max", node, -expr.LARGEST_INT)  # a bare sum would be flattened
            new[node] = expr.add(shared, *(now - old for old, now in terms if now is not old))
    return expr.substitute([tree], new)[0]


def _change(feature: Expr, updates: Mapping[str, Expr]) -> Expr:
    step = increment(feature.value, updates[feature.value]) if feature.op == "var" else None
    return _after(feature, updates) - feature if step is None else expr.const(step)

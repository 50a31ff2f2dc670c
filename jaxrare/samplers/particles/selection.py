"""Which particles go on, and with what weight. Every rule here keeps each expected weight.

A *cell* is one value of one feature, at one level of the guessed worth. A particle belongs to the
rarest of its cells. It is wanted for two reasons: every cell keeps a few, however rare it is, and
each part of the answer gets its share of the population.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxrare.structure.keys import salts

CELLS = 2**18
_SHIFT = np.uint64(64 - 18)
_KINDS, _KINDS_EXPLORING = 1, 8  # of event, that a particle branches into whatever their chance
_SURE = 5  # a kind of event that has carried one part in so many of the worth is always taken
_RESTLESS = 40  # generations, after which explorers dwindle once worths are known
_STEERED = 0.85  # the largest part of a choice that follows the guess
_DWINDLED, _DWINDLED_EXPLORING = 0.7, 0.1  # the count at which a cell begins to play roulette
_WHOLE = 4.0  # particles for a weight of 1, whatever they are worth


@dataclasses.dataclass(frozen=True)
class Cells:
    """What is known of each cell. Worths are shares of the answer, for a unit of weight.

    Attributes:
        held: The most weight that it has held at one time.
        factor: A particle's worth is its guess, times this for each of its terms.
        extra: The worth that the guess does not cover, such as that of a cycle's length.
        through: The part of the worth that goes on by each kind of event, at `ways`.
    """

    held: np.ndarray
    factor: np.ndarray
    extra: np.ndarray
    through: np.ndarray

    @classmethod
    def unknown(cls) -> Cells:
        return cls(np.zeros(CELLS), np.ones(CELLS), np.zeros(CELLS), np.zeros(CELLS))

    def rarest(self, cells: np.ndarray) -> np.ndarray:
        return cells[self.held[cells].argmin(axis=0), np.arange(cells.shape[1])]


def terms_of(features: np.ndarray, level: np.ndarray) -> np.ndarray:
    """A constant, the level, each feature alone, each at that level (the cells), and all together.

    Terms that share a number are merely treated as one.
    """
    level = (level + 2**10) << 20
    together = salts(len(features)).view(np.int64) @ features
    terms = np.vstack([0 * level, level, features, features + level, together]) + 2**40
    own = salts(len(terms) + 1)
    mixed = terms.view(np.uint64) * own[1:, None]
    return (((mixed ^ (mixed >> np.uint64(29))) * own[0]) >> _SHIFT).view(np.int64)


def ways(cell: np.ndarray, kind: np.ndarray) -> np.ndarray:
    return (cell + 7919 * kind) & (CELLS - 1)


def cells_in(terms: np.ndarray) -> np.ndarray:
    return terms[len(terms) // 2 + 1 : -1]


class Wanted(NamedTuple):
    """For each particle: its cell, how many it should be, and the part of that due to the guess."""

    cell: np.ndarray
    copies: np.ndarray
    steered: np.ndarray


class Selection:
    """Thins the particles of some independent replications.

    Args:
        population: Of one replication, shared by worth.
        explorers: For each cell, in one replication.
    """

    def __init__(
        self,
        known: Cells,
        population: float,
        explorers: float,
        replications: int,
        rng: np.random.Generator,
    ) -> None:
        self.cells = dataclasses.replace(known, held=known.held.copy())
        self.population, self.explorers = population, explorers
        self.replications, self.rng = replications, rng
        self._now, self._generations = np.zeros(CELLS), 0

    def hold(self, cells: np.ndarray, weight: np.ndarray) -> None:
        """Note the weight that is in each cell now."""
        held, flat = self.cells.held, cells.ravel()
        np.add.at(self._now, flat, np.tile(weight, len(cells)))
        held[flat] = np.maximum(held[flat], self._now[flat])
        self._now[flat] = 0

    def wanted(
        self, terms: np.ndarray, weight: np.ndarray, guess: np.ndarray, floor: float
    ) -> Wanted:
        """`floor` is the weight below which a cell is too light to matter."""
        known, cells = self.cells, cells_in(terms)
        self.hold(cells, weight / self.replications)
        cell = known.rarest(cells)
        guessed = self.population * known.factor[terms].prod(axis=0) * guess
        each = guessed + self.population * known.extra[cell] + _WHOLE
        self._generations += 1
        tiring = min(_RESTLESS / self._generations, 1) ** 2 if self.population else 1
        each += tiring * self.explorers / np.maximum(known.held[cell], floor)
        return Wanted(cell, weight * each, guessed / each)

    def copies(
        self, owner: np.ndarray, cell: np.ndarray, count: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How many of each particle go on, and how many were expected to.

        A cell that is due one or more gets a whole number, and so keeps its total.
        """
        order = np.argsort(key := owner * CELLS + cell, kind="stable")
        group = np.cumsum(np.diff(key[order], prepend=-1) != 0) - 1
        total = np.bincount(group, count[order])
        least = _DWINDLED if self.population else _DWINDLED_EXPLORING
        expected = count[order] * (np.maximum(np.rint(total), 1) / np.maximum(total, least))[group]
        whole = (total > least)[group]
        ends = np.where(whole, np.cumsum(expected * whole), np.cumsum(expected * ~whole))
        ends += self.rng.random(owner.max() + 1)[owner[order]]
        copies, means = np.empty((2, len(order)))
        copies[order], means[order] = np.floor(ends) - np.floor(ends - expected), expected
        return copies, means

    def branches(
        self, chances: np.ndarray, ahead: np.ndarray | None, kinds: Kinds, wanted: Wanted
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Some events of each kind for each particle: its number, the event, and that's chance."""
        mass = kinds.sum(chances)
        boost = (_KINDS if self.population else _KINDS_EXPLORING) / np.maximum(
            (mass > 0).sum(axis=0), 1
        ) + mass
        boost += _SURE * self.cells.through[ways(wanted.cell, np.arange(len(mass))[:, None])]
        plain = np.divide(1, mass, out=np.zeros_like(mass), where=mass > 0)
        if ahead is not None:
            worth = kinds.sum(steered := chances * ahead)
            boost += worth / np.maximum(worth.sum(axis=0), 1e-300)
        count = np.maximum(wanted.copies, 1) * np.minimum(boost, 1)
        count = np.where(count >= 1, np.rint(count), count)
        if ahead is None:
            taken = chances * (count * plain)[kinds.of]
        else:
            part = np.clip(wanted.steered, 0.5 * (self.population == 0), _STEERED) * count
            taken = chances * ((count - part) * plain)[kinds.of]
            steered *= (part / np.maximum(worth, 1e-300))[kinds.of]
            taken += steered
        taken = np.minimum(taken, 1, out=taken)
        ends = np.cumsum(taken[kinds.order].T, axis=1)
        ends += self.rng.random((len(ends), 1))
        ends = ends.astype(np.int32)
        ends[:, 1:] -= ends[:, :-1].copy()
        source, place = np.nonzero(ends)
        event = kinds.order[place]
        return source, event, taken[event, source]


class Kinds:
    """Events in classes."""

    def __init__(self, of: np.ndarray) -> None:
        from scipy import sparse

        self.of, self.order = of, np.argsort(of, kind="stable")
        self._members = sparse.csr_array((np.ones(len(of)), (of, np.arange(len(of)))))

    def sum(self, values: np.ndarray) -> np.ndarray:
        return self._members @ values

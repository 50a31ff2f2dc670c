"""Learns what particles are worth from the generations of a pilot, by temporal differences."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from jaxrare import deadline
from jaxrare.samplers.particles.ensemble import ENDS, GAIN, STAY, Generation, Step, joined
from jaxrare.samplers.particles.selection import CELLS, Cells, Selection, cells_in, terms_of, ways

_ROUNDS, _SWEEPS = 4, 2
_TRACE = 0.7  # how far a particle's own descendants count, against the worth fitted to its children
_PRIOR = 2.0  # particles, that say that a term makes no difference


class Lineage:
    """The particles of some pilots, in one numbering, with their jumps and shares of the answer."""

    def __init__(self, step: Step, pilots: Sequence[tuple[Sequence[Generation], int]]) -> None:
        """Each pilot has its generations and its number of replications."""
        self.step, self.replications = step, sum(count for _, count in pilots)
        all_ = [generation for generations, _ in pilots for generation in generations]
        self.particles = particles = joined([generation.particles for generation in all_])
        self._firsts = np.cumsum([0, *(len(g.particles.weight) for g in all_)])
        self._counts = [count for generations, count in pilots for _ in generations]
        lasts = set(itertools.accumulate(len(generations) for generations, _ in pilots))
        self._jumps = [None if k in lasts else g.jumps for k, g in enumerate(all_, 1)]
        scores = joined(
            [
                g.scores._replace(source=g.scores.source + first)
                for g, first in zip(all_, self._firsts, strict=False)
            ]
        )
        origin = particles.owner[scores.source] % step.origins
        kind = origin * (ENDS + step.origins) + scores.target
        share = (
            scores.weight
            / np.maximum(np.bincount(kind, scores.weight), 1e-300)[kind]
            * self.replications
        )
        share *= scores.target != ENDS + origin  # coming back is what is left of the rest
        count, gains = len(particles.weight), scores.target == GAIN
        self._own = np.array(
            [np.bincount(scores.source, share * on, count) for on in (gains, ~gains)], float
        )
        self._scores = scores._replace(weight=share)
        self._away = ~step.at_home(particles)

    def following(self, fitted: np.ndarray | None = None) -> np.ndarray:
        """What follows from each particle until it is home: of the gain, and of the rest."""
        found, weight = self._own.copy(), self.particles.weight
        for k in reversed(range(len(self._jumps))):
            if (jumps := self._jumps[k]) is not None:
                here, there = (slice(*self._firsts[n : n + 2]) for n in (k, k + 1))
                each = found[:, there] / weight[there]
                each = each if fitted is None else _TRACE * each + (1 - _TRACE) * fitted[:, there]
                for own, passed in zip(
                    found, (each * self._away[there])[:, jumps.target] * jumps.weight, strict=True
                ):
                    own[here] += np.bincount(jumps.source, passed, here.stop - here.start)
        return found

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """States, as often as the gain passes through them."""
        share = self.following()[0]
        if not share.any():
            return None
        return self.particles.state[:, rng.choice(len(share), count, p=share / share.sum())]

    def _through(self, cell: np.ndarray, worth: np.ndarray) -> np.ndarray:
        """`Cells.through`, from each particle's cell and fitted worth."""
        parts = [self._scores._replace(target=self._scores.source)]
        for k, jumps in enumerate(self._jumps):
            if jumps is not None:
                passed = jumps.weight * worth[jumps.target + self._firsts[k + 1]]
                parts.append(jumps._replace(source=jumps.source + self._firsts[k], weight=passed))
        source, event, share, _ = joined(parts)
        share = share * (event != STAY)
        share /= np.maximum(np.bincount(cell[source], share), 1e-300)[cell[source]]
        return np.bincount(ways(cell[source], self.step.kinds.of[event]), share, CELLS)

    def learn(self) -> Cells:
        """Fit a factor on the guess for each term, one row of terms at a time."""
        guess, weight = self.step.importance.values(self.particles.state), self.particles.weight
        terms = terms_of(*self.step.features(self.particles._replace(guess=guess)))
        selection = Selection(Cells.unknown(), 0, 0, 1, np.random.default_rng(0))
        for k, count in enumerate(self._counts):
            own = slice(*self._firsts[k : k + 2])
            selection.hold(cells_in(terms)[:, own], weight[own] / count)
        cell = selection.cells.rarest(cells_in(terms))
        rows = [np.unique(row, return_inverse=True) for row in terms]
        factors = [np.ones(len(names)) for names, _ in rows]
        fitted, worth = np.zeros(0), guess
        for _ in range(_ROUNDS):
            deadline.check()
            gain, rest = self.following(fitted if len(fitted) else None)
            for (_, term), factor in (
                list(zip(rows, factors, strict=True)) * _SWEEPS * bool(gain.any())
            ):
                worth = worth / factor[term]
                expected = np.maximum(weight * worth, 1e-300)
                total = np.bincount(term, expected)
                seen = 1 / np.bincount(term, (expected / total[term]) ** 2)
                prior = _PRIOR * (factor is not factors[0])
                factor[:] = (seen * np.bincount(term, gain) / total + prior) / (seen + prior)
                worth = worth * factor[term]
            extra = np.bincount(cell, rest, CELLS) / np.maximum(
                np.bincount(cell, weight, CELLS), 1e-300
            )
            fitted = np.stack([worth * gain.any(), extra[cell]])
        table = np.ones(CELLS)
        for (names, _), factor in zip(rows, factors, strict=True):
            table[names] = factor
        return Cells(selection.cells.held, table, extra, self._through(cell, fitted.sum(axis=0)))

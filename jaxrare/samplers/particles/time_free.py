"""Particles of a Markov model that run from each anchor to the next, with time integrated out."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxrare.samplers.particles.ensemble import (
    ENDS,
    GAIN,
    LENGTH,
    LOST,
    SETTLED,
    Generation,
    Jumps,
    Particles,
    Step,
    scored,
    stays,
)
from jaxrare.structure.keys import keys_of
from jaxrare.structure.setting import Setting
from jaxrare.structure.work import Meter


class TimeFree(Step):
    """Under a horizon, weights are discounted at a rate that stands in for it."""

    merges = True

    def __init__(self, setting: Setting, meter: Meter) -> None:
        super().__init__(setting, np.ones(len(setting.chain.events)), meter)
        self.anchors = setting.phases.anchors
        self.origins, self._keys = self.anchors.shape[1], keys_of(self.anchors)
        self.discount = 2 / self.query.time if self.query.time else 0.0

    def start(self, replications: int, population: float, rng: np.random.Generator) -> Particles:
        owner = np.arange(replications * self.origins)
        return self.particles(np.tile(self.anchors, replications), np.ones(len(owner)), owner)

    def exits(self, particles: Particles, rates: np.ndarray) -> tuple[np.ndarray, Any, list[Jumps]]:
        state, weight = particles.state, particles.weight
        total = rates.sum(axis=0) + (self.discount and self.discount * self.chain.pace(state))
        stay = np.divide(1, total, out=np.zeros_like(total), where=total > 0)
        (reward, length), dead = self.earnings(state), weight * (total == 0)
        chances = np.zeros((len(rates) + 1, len(weight)))
        np.multiply(rates, stay, out=chances[:-1])
        amounts = {GAIN: weight * stay * reward, LENGTH: weight * stay * length}
        amounts |= {LOST: dead, SETTLED: dead * reward}
        return chances, None, [stays(amount, column) for column, amount in amounts.items()]

    def arrive(
        self,
        parents: Particles,
        exits: Any,
        jumps: Jumps,
        children: Particles,
        rng: np.random.Generator,
    ) -> tuple[Jumps, Particles, np.ndarray, list[Jumps]]:
        over, scores = self.ends(parents, jumps, children)
        for number, key in enumerate(self._keys):
            home = (children.key == key) & ~over
            scores.append(scored(jumps, home[jumps.target], ENDS + number))
            over = over | home
        return jumps, children, ~over, scores


class Transforms:
    """Follows generations at other discounts: one in each column.

    Attributes:
        sums: By owner, by what is scored, and by column.
    """

    def __init__(self, step: TimeFree, nodes: np.ndarray, owners: int, scores: int) -> None:
        self.step, self.nodes, self._ratios = step, nodes, np.ones((1, 1))
        self.sums = np.zeros((owners, scores, len(nodes)), nodes.dtype)

    def _factors(self, generation: Generation) -> np.ndarray:
        """On each particle's stay."""
        total = generation.rates.sum(axis=0)[:, None]
        pace = self.step.chain.pace(generation.particles.state)[:, None]
        own = total + self.step.discount * pace
        return np.where(own > 0, own, 1) / np.where(own > 0, total + self.nodes * pace, 1)

    def add(self, generation: Generation) -> None:
        stay = self._factors(generation)
        ratios, scores, jumps = self._ratios * stay, generation.scores, generation.jumps
        sums = self.sums.reshape(-1, len(self.nodes))
        place = generation.particles.owner[scores.source] * self.sums.shape[1] + scores.target
        sums += _carried(scores, place, len(sums), ratios)
        weights = np.bincount(jumps.target, jumps.weight)
        shares = jumps._replace(weight=jumps.weight / weights[jumps.target])
        self._ratios = _carried(shares, jumps.target, len(weights), ratios)


def _carried(jumps: Jumps, into: np.ndarray, size: int, ratios: np.ndarray) -> np.ndarray:
    from scipy import sparse

    return sparse.coo_array((jumps.weight, (into, jumps.source)), (size, len(ratios))) @ ratios

"""One sample of time-free particles, weighed under several sets of parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from jaxrare.errors import UnsupportedError
from jaxrare.model import expr
from jaxrare.model.program import Program
from jaxrare.samplers.particles.ensemble import ENDS, GAIN, LENGTH, STAY, Generation, Jumps
from jaxrare.samplers.particles.estimator import Ensembles, rows
from jaxrare.samplers.particles.time_free import TimeFree
from jaxrare.stats.tally import Tally

_MOST_COLUMNS = 2000
_MOST_CELLS = (
    2**22
)  # columns times the population of a chunk, which has a few times as many particles


def most_sets(estimator: Ensembles) -> int:
    """That one sample can be weighed under."""
    if not isinstance(estimator.step, TimeFree):
        return 0
    return _MOST_COLUMNS // len(estimator.columns.nodes)


class Reweighing:
    """Each particle carries its likelihood ratio for each set, and each node of the contour.

    Args:
        sets: New values of some parameters, which must leave the same jumps possible.

    Attributes:
        chunk: The replications to draw at a time.
    """

    def __init__(self, estimator: Ensembles, sets: Sequence[Mapping[str, float]]) -> None:
        step = estimator.step
        assert isinstance(step, TimeFree)
        self._nodes = estimator.columns.nodes
        self._estimator, self._step, self._count = estimator, step, len(sets)
        cells = len(sets) * len(self._nodes) * estimator.paths_each * step.origins
        self.chunk = min(estimator.first_chunk, max(_MOST_CELLS // cells, 1))
        own, trees = [*step.chain.rate_trees, *step.earned], []
        for values in sets:  # in one program, which works out what they share only once
            trees += expr.substitute(own, {expr.param(n): float(v) for n, v in values.items()})
        self._program: Program = step.chain.program(trees, "real")

    def sample(self, seed: np.random.SeedSequence) -> list[Tally]:
        """For each set, the tally of one chunk, as the estimator would read it.

        Raises:
            UnsupportedError: A state has other jumps under some set.
        """
        estimator, step, count, particles, gains = self._estimator, self._step, self.chunk, 0, 0
        nodes, owners, width = self._nodes, count * step.origins, ENDS + step.origins
        sums = np.zeros((self._count, owners * width, len(nodes)), nodes.dtype)
        ratios = np.ones((1, 1, 1))  # by set, particle and node
        for generation in estimator.generations(estimator.selection(seed, count)):
            scores, jumps = generation.scores, generation.jumps
            factors, stays = self._factors(generation)
            stays *= ratios
            place = generation.particles.owner[scores.source] * width + scores.target
            sums += _carried(scores, factors, place, sums.shape[1], stays)
            weights = np.bincount(jumps.target, jumps.weight)
            shares = jumps._replace(weight=jumps.weight / weights[jumps.target])
            ratios = _carried(shares, factors, jumps.target, len(weights), stays)
            particles += len(generation.particles.weight)
            gains += int(np.count_nonzero(scores.target == GAIN))
        each = (rows(own.reshape(owners, width, -1), count) for own in sums)
        return [Tally(own, np.ones(count, np.int64), particles, gains) for own in each]

    def _factors(self, generation: Generation) -> tuple[np.ndarray, np.ndarray]:
        """On each rate and earning, by set and particle; and on each particle's stay."""
        step, state, events = self._step, generation.particles.state, len(generation.rates)
        own = np.vstack([generation.rates, step.earnings(state)])
        found = self._program(state).reshape(self._count, *own.shape)
        if (np.sign(found) != np.sign(own)).any():
            raise UnsupportedError("other jumps are possible at these values")
        pace, totals = step.chain.pace(state), found[:, :events].sum(axis=1)
        base = own[:events].sum(axis=0) + step.discount * pace
        stays = (totals + (base == 0))[..., None] + (pace * (base > 0))[:, None] * self._nodes
        np.divide((base + (base == 0))[:, None], stays, out=stays)
        return np.divide(found, own, out=np.ones_like(found), where=own != 0), stays


def _carried(
    jumps: Jumps, factors: np.ndarray, into: np.ndarray, size: int, ratios: np.ndarray
) -> np.ndarray:
    """The sum in each place, of weight times factor times the source's ratio."""
    from scipy import sparse

    (sets, particles, nodes), stays = ratios.shape, jumps.event == STAY
    row = np.where(stays, factors.shape[1] - 2 + (jumps.target == LENGTH), jumps.event)
    weights = np.where(stays & (jumps.target > LENGTH), 1, factors[:, row, jumps.source])
    blocks = np.arange(sets)[:, None]
    places = (into + size * blocks).ravel(), (jumps.source + particles * blocks).ravel()
    matrix = sparse.coo_array(
        ((weights * jumps.weight).ravel(), places), (sets * size, sets * particles)
    )
    # As pairs of reals, since SciPy would first make the matrix complex.
    found = matrix @ ratios.reshape(-1, nodes).view(float)
    return found.view(ratios.dtype).reshape(sets, size, nodes)

"""One horizon's paths, read at an earlier time.

The paths give the answer's Laplace transform on a contour, and the trapezoid rule on it is a
Fourier series that holds at any time t below twice the contour's own, T. Its terms turn by
z = exp(i pi t / T), so Euler's averaging of partial sums becomes (S[n+1] - z S[n]) / (1 - z).
"""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxrare.model.measures import Query
from jaxrare.samplers.cycles.regenerative import Regenerative
from jaxrare.samplers.estimator import Estimator, Review
from jaxrare.stats.laplace import _AVERAGED, Contour
from jaxrare.stats.tally import Summary, Tally, summarise

EARLIEST = 0.45  # of the contour's time: earlier, the averaging magnifies errors
_MOST_BYTES = 2**27
_INVERSION = 2e-5  # the relative gap between the contour's two lines that passes


@dataclasses.dataclass(frozen=True)
class EarlierContour(Contour):
    """The same nodes, with the weights for `fraction` of the time."""

    fraction: float = 1.0

    def _line(self, damping: float, terms: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, _ = super()._line(damping, terms)
        z = np.exp(1j * np.pi * self.fraction)
        averaging = np.polynomial.polynomial.polypow([-z / (1 - z), 1 / (1 - z)], _AVERAGED)
        taper = np.concatenate([[0.5], np.ones(terms - 1), np.cumsum(averaging[::-1])[-2::-1]])
        return nodes, np.exp(nodes * self.fraction * self.time) / self.time * taper

    def invert(self, transform: np.ndarray, *, check: bool = False) -> np.ndarray:
        split = len(self._lines[0][0])
        values = transform[..., :split] if check else transform[..., split:]
        return (values @ self._lines[0 if check else 1][1]).real


class SharedPaths:
    """An estimator with a horizon, and the chunks that it has drawn."""

    def __init__(self, estimator: Regenerative) -> None:
        self.estimator, self.time = copy.copy(estimator), estimator.query.time or math.nan
        self.estimator.audits = estimator.audits  # a copy drops them, as a pickle does
        self._chunks: dict[Any, Tally] = {}
        self._bytes = 0

    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        key = (seed.entropy, seed.spawn_key, count)
        if (tally := self._chunks.get(key)) is None:
            tally = self.estimator.sample(seed, count)
            if self._bytes < _MOST_BYTES:
                self._chunks[key], self._bytes = tally, self._bytes + tally.sums.nbytes
        return tally


class Retimed(Estimator):
    """Answers `query` from shared paths, and draws more of them if it needs to."""

    def __init__(self, shared: SharedPaths, query: Query) -> None:
        base = shared.estimator
        assert base.contour and query.time
        self.shared, self.query, self._reader = shared, query, copy.copy(base)
        if query.time != shared.time:
            contour = functools.partial(EarlierContour, **dataclasses.asdict(base.contour))
            earlier = contour(fraction=query.time / shared.time)
            self._reader.columns = dataclasses.replace(base.columns, contour=earlier)
        for name in ("first_chunk", "largest_chunk", "fewest", "paths_each", "audits", "history"):
            setattr(self, name, getattr(base, name))
        self.exhaustive = base.exhaustive

    def sample(self, seed: np.random.SeedSequence, count: int) -> Tally:
        return self.shared.sample(seed, count)

    def value(self, means: np.ndarray) -> np.ndarray:
        return self._reader.value(means)

    @property
    def terms(self) -> float:
        return self._reader.terms * (
            self.query.time or 1
        ) / self.shared.time + Contour.terms / 2 * (self.query.time != self.shared.time)

    def review(self, tally: Tally, summary: Summary) -> Review:
        return self._reader.review(tally, summary)

    def suits(self, pilot: Tally, rel_error: float) -> bool:
        """Whether paths that will not count invert well here, and are not much noisier."""
        if not pilot.hits:
            return False
        here, there = summarise(pilot, self.value), summarise(pilot, self.shared.estimator.value)
        gap = summarise(pilot, lambda m: self.value(m) - self._reader.columns.value(m, check=True))
        if not (here.value > 0 and there.value > 0):
            return False
        # The noise that the fewest paths allowed would leave well within the error asked for.
        harmless = rel_error / 4 * math.sqrt(self.fewest / pilot.paths)
        allowed = max(2 * there.standard_error / there.value, harmless)
        accurate = abs(gap.value) + 3 * gap.standard_error < max(
            _INVERSION * here.value, here.standard_error / 4
        )
        return accurate and here.standard_error < allowed * here.value

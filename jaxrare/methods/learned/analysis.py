"""Everything that the host works out about a model's failure modes, before a path is drawn."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxrare.engine.dynamics import Function
from jaxrare.engine.modes import Modes
from jaxrare.errors import TooLargeError
from jaxrare.methods.learned import best_first
from jaxrare.methods.learned.aggregation import Aggregation, Solved
from jaxrare.methods.learned.approximation import Approximation, Fit
from jaxrare.methods.learned.modes import find_modes
from jaxrare.methods.learned.prior import Prior, prior
from jaxrare.methods.learned.region import DOWN, Region, Scopes, Values
from jaxrare.structure.setting import Setting

_WORK = 3e7  # array elements spent on listing states, at the lowest effort
_MOST_EDGES = 3_000_000
_SURELY_SOLVED = 15_000  # edges
_REACHES = (1.5, 4, 12)
_CUT_OFF = 1e-4
_BATCH = 2**21  # array elements in one evaluation of the guess


class ModeAnalysis:
    """The modes, the discount that stands in for the horizon, and the solved region.

    Args:
        fit: Corrections to the prior, from training.
        effort: Each level lists three times as many states.
        cancelled: Whether to make do with the states listed so far.
        closed: Sum no variables into a load.

    Attributes:
        approximation: The value of unlisted states; None where every state is listed.
    """

    def __init__(
        self,
        setting: Setting,
        fit: Fit | None = None,
        effort: int = 0,
        cancelled: Callable[[], bool] = lambda: False,
        *,
        closed: bool = False,
    ) -> None:
        self.setting, self.fit, self.effort, self._cancelled = setting, fit, effort, cancelled
        self.closed, self.modes = closed, find_modes(setting, closed=closed)
        self.scopes = Scopes(setting, self.modes)
        horizon = setting.query.time
        self.discount = 2 / horizon if horizon else 0.0
        self.approximation: Approximation | None = None
        width = 24 + len(setting.chain.start) + len(self.modes)
        budget = min(int(_WORK * 3.0 ** min(effort, 20) / width), _MOST_EDGES)
        self.region, self.values = Region(self.scopes), Values(*[np.zeros(0)] * 4)
        self.aggregation: Aggregation | None = None
        self.aggregated = Solved(np.zeros(0), np.zeros(0), 0.0)
        if not self.scopes.closed.all():
            self._aggregate()
        if self.scopes.closed.any():
            region = best_first.list_whole(self.scopes, budget // 3)
            try:
                self._solve(region or self._search(budget))
            except TooLargeError:  # too stiff for a list of that size
                self._solve(self._search(_SURELY_SOLVED))
        if self.aggregation and self.scopes.closed.any():  # the discount may have moved since
            self.aggregated = self.aggregation.solve(self.discount)

    def _aggregate(self) -> None:
        """Solve the open modes, up to a load that failing paths hardly ever try to pass."""
        for reach in _REACHES:
            self.aggregation = Aggregation(self.scopes, reach)
            solved = functools.cache(self.aggregation.solve)
            self._saddle(lambda discount: float(solved(discount).flux.sum()), least=2)  # noqa: B023
            self.aggregated = solved(self.discount)
            if self.aggregated.cut_off < _CUT_OFF or not self.aggregation.faithful:
                return

    @functools.cached_property
    def _prior(self) -> Prior:
        return prior(self.setting, self.modes)

    def _search(self, budget: int) -> Region:
        def at_home(discount: float) -> float:
            self.approximation = Approximation.of(self.setting, self._prior, discount)
            return float(
                self.approximation(self.scopes.home_states, self.scopes.home_modes, None).sum()
            )

        at_home(self._saddle(at_home, least=1))
        assert self.approximation is not None
        if self.fit is not None and not self.approximation.suits(self.fit):
            self.fit = None
        return best_first.list_best(self.scopes, self.guess, self.discount, budget, self._cancelled)

    def _solve(self, region: Region) -> None:
        self.region = region
        solved = functools.cache(region.values)
        if region.is_whole:
            self.approximation = None
            self._saddle(lambda discount: float(solved(discount).flux.sum()), least=2)
        self.values = solved(self.discount)

    def _saddle(self, transform: Callable[[float], float], least: int) -> float:
        """Set the discount s at which e^(st) times the answer's transform is least.

        That is near 2/t for a long horizon, and near k/t where k failures must crowd into it.
        """
        horizon = self.setting.query.time
        for _ in range(8 if horizon else 0):
            here, beyond = transform(self.discount), transform(1.25 * self.discount)
            order = math.log(here / beyond) / math.log(1.25) if beyond > 0 else 0.0
            wanted = max(least + order, 2) / (horizon or 1)
            if abs(wanted / self.discount - 1) < 0.06:
                break
            self.discount = wanted
        return self.discount

    @property
    def cannot_score(self) -> bool:
        """Whether whole tables show that no path ever reaches the target, or earns a reward."""
        if self.approximation or self.aggregation:
            return False
        region, gains = self.region, np.array([not mode.is_loss for mode in self.modes])
        ends = region.labels[region.edges.source[region.edges.target == DOWN]]
        return not (gains[ends].any() or region.reward.any())

    def guess(self, states: np.ndarray, modes: np.ndarray) -> np.ndarray:
        assert self.approximation is not None
        size = max(_BATCH // self.approximation.width, 1)
        batches = (slice(first, first + size) for first in range(0, len(modes), size))
        values = [self.approximation(states[:, part], modes[part], self.fit) for part in batches]
        return np.minimum(np.concatenate(values), self.approximation.ceiling)

    @functools.cached_property
    def flux(self) -> np.ndarray:
        """The predicted rate of failing exits from each of `scopes.home_keys`."""
        scopes, flux = self.scopes, np.zeros(len(self.scopes.home_keys))
        if self.region.size:
            flux = np.append(self.values.flux, 0)[self.region.numbering.find(scopes.home_keys)]
        if self.approximation is not None:  # only a whole table proves a flux to be 0
            flux = np.maximum(flux, 1e-4 * flux.max() / len(flux) or 1e-200)
        return np.where(scopes.closed[scopes.home_modes], flux, self._open_flux.mean(axis=1))

    @functools.cached_property
    def _open_flux(self) -> np.ndarray:
        """The flux from each home at each load. Every exit keeps a chance, as it is a guess."""
        if self.aggregation is None:
            return np.ones((len(self.scopes.home_keys), 1))
        flux = self.aggregated.flux[self.aggregation.numbering.find(self.aggregation.home_keys)]
        floor = 1e-3 * flux.max(axis=1, keepdims=True) + 1e-5 * flux.max() / len(flux)
        closed = self.scopes.closed[self.scopes.home_modes]
        return np.where(closed[:, None], 1, np.maximum(flux, floor))

    def engine_modes(self) -> Modes:
        scopes, is_loss = self.scopes, np.array([mode.is_loss for mode in self.modes])
        inside = scopes.salts != 0
        rows = np.argsort(~inside, axis=0, kind="stable")[: max(inside.sum(axis=0).max(), 1)]
        counts = np.bincount(scopes.home_modes)
        homes = np.cumsum(counts) - counts + np.arange(counts.max())[:, None] % counts
        flux = self.flux[homes]
        gained, lost = flux[:, ~is_loss].sum(), flux[:, is_loss].sum()
        if lost > gained > 0:  # both sides of a race need excursions, however lopsided it is
            flux = flux * np.where(is_loss, gained / lost, 1)
        profile = self._open_flux / self._open_flux.mean(axis=1, keepdims=True)
        return Modes(
            terms=Function.of(scopes.terms),
            is_loss=is_loss,
            scopes=rows.astype(np.int32),
            salts=np.take_along_axis(scopes.salts, rows, axis=0),
            offsets=scopes.offsets,
            homes=scopes.home_keys[homes],
            flux=flux,
            spans=np.array([mode.span for mode in self.modes], np.uint64)
            if self.aggregation
            else None,
            profile=profile[homes] if self.aggregation else None,
        )

"""What a sample of a given size cannot have seen, worked out on the solved region.

Two things can hide from a sample. Excursions may seldom take an edge whose guessed value is far
too low. And walks may never enter a state that is rare but lasts so long that it holds a real
share of the time.
"""

from __future__ import annotations

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.limits import Limits
from jaxrare.methods.learned import best_first
from jaxrare.methods.learned.analysis import ModeAnalysis
from jaxrare.methods.learned.region import UNLISTED
from jaxrare.model.measures import Ask
from jaxrare.results.result import Status
from jaxrare.samplers.estimator import Review
from jaxrare.stats.tally import Summary, Tally

_FOR_EVER = 1e-30  # a discount, relative to the rates, that stands for none

_SLOW = (
    "No promise can be made: the system has states that are too rare to sample and that last "
    "long enough to matter. Ask for a measure with a shorter horizon, or use `solve`."
)
_STARVED = (
    "Some routes to failure are worth far more than the proposal gives them, and training did "
    "not mend that. Allow more time, or raise the option `effort`."
)
_UNFAITHFUL = (
    "No promise can be made: the parts depend on each other in ways that their total load does not "
    "show, and are too seldom all up to be listed. Try a short horizon, or `crude`."
)


class BlindSpots:
    """Sizes both blind spots, as shares of the answer.

    Attributes:
        variance: The relative variance that the edges out of the region are expected to add.
        guessed: The share of the flux that leaves the region.
    """

    def __init__(self, analysis: ModeAnalysis, *, steered: bool = True) -> None:
        empty = (np.zeros(0), np.zeros(0))
        self._starved, self._slow, self.variance = empty, empty, 0.0
        self.guessed = 0.0
        self._guesses = steered and bool(analysis.approximation or analysis.aggregation)
        self._cut_off = analysis.aggregated.cut_off * steered
        self._unfaithful = steered and bool(
            analysis.aggregation and not analysis.aggregation.faithful
        )
        if not analysis.region.size:
            return
        setting, phases = analysis.setting, analysis.setting.phases
        fastest = analysis.region.edges.rate.max(initial=1e-200)
        discount = np.maximum(_end_rate(analysis), max(analysis.discount, _FOR_EVER * fastest))
        self._cycle = phases.cycle_time
        try:
            stay = analysis.region.occupancy(discount)
            if steered and analysis.approximation is not None:
                self._starved = self._starved_edges(analysis, stay)
            if setting.query.ask is not Ask.GAMMA or len(analysis.modes) > 1:
                self._slow = _slow_states(analysis, stay, discount)
        except TooLargeError:
            self._slow = (np.zeros(1), np.ones(1))

    def _starved_edges(
        self, analysis: ModeAnalysis, stay: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the worst guess down: the running chance of the edges, and their true share."""
        region, edges = analysis.region, analysis.region.edges
        out = edges.target == UNLISTED
        source = edges.source[out]
        chance = stay[source] * edges.rate[out] * edges.guess[out] / analysis.flux.sum()
        self.guessed = float(chance.sum())
        surprise = best_first.surprise(region, analysis.values, analysis.guess)[source]
        order = np.argsort(-surprise)
        share = (chance * (surprise - 1))[order]
        self.variance = float(np.minimum(chance * (surprise - 1) ** 2, 1e100).sum())
        return np.cumsum(chance[order]), np.cumsum(share)

    def starved(self, paths: float) -> float:
        chance, share = self._starved
        return float(share[chance * paths < Limits.seen].max(initial=0)) + self._cut_off

    def slow(self, paths: float) -> float:
        entry_rate, share = self._slow
        return (
            float(share[entry_rate * paths * self._cycle < Limits.seen].max(initial=0))
            if len(share)
            else 0.0
        )

    def hopeless(self) -> Review | None:
        """The objection, if no affordable sample would lift it."""
        return (
            Review(0.0, Status.UNSETTLED, _SLOW, True)
            if self.slow(Limits.most_paths) > Limits.unseen_share
            else None
        )

    def __call__(self, tally: Tally, summary: Summary) -> Review:
        if self._unfaithful:
            return Review(0.0, Status.AUDIT_FAILED, _UNFAITHFUL, final=True)
        slow, starved = self.slow(tally.paths), self.starved(tally.paths)
        if slow > Limits.unseen_share:
            return self.hopeless() or Review(0.0, Status.UNSETTLED, _SLOW)
        spread = summary.relative_variance(tally.paths)
        # A guess this poor has a tail that no sample can be trusted to show.
        if starved > Limits.unseen_share or (self._guesses and spread > Limits.poor_guess):
            return Review(0.0, Status.AUDIT_FAILED, _STARVED)
        return Review(bias=(slow + starved) * abs(summary.value))


def _end_rate(analysis: ModeAnalysis) -> np.ndarray:
    """How fast the system's life ends anyway during a stay in each node, which cuts it short."""
    setting, scopes = analysis.setting, analysis.scopes
    flux = np.bincount(scopes.home_modes, analysis.flux) / np.bincount(scopes.home_modes)
    if setting.query.ask is Ask.TOTAL:
        # A stay may hold off every mode that it shares a variable with, and so last for ever.
        inside = (scopes.salts != 0).astype(np.float32)
        return ((inside.T @ inside == 0) @ flux)[analysis.region.labels]
    ends = flux.sum() + setting.phases.loss_rate if setting.query.stops_at_target else 0.0
    return np.full(analysis.region.size, ends)


def _slow_states(
    analysis: ModeAnalysis, stay: np.ndarray, discount: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each length of the way home: how often states beyond it are entered, and their time."""
    region, edges, setting = analysis.region, analysis.region.edges, analysis.setting
    way_home = np.where(region.homes, 0, region.solve(region.pace, discount))
    at_home = np.array([mode.at_home for mode in analysis.modes])[region.labels]
    stay = stay * at_home
    # Rungs double, from a few cycles up.
    rung = np.log2(np.maximum(way_home / (4 * setting.phases.cycle_time), 0.5)) + 1
    rung = np.minimum(rung, 2000).astype(int)
    count = rung.max() + 2
    up = (edges.target >= 0) & (rung[edges.target.clip(0)] > rung[edges.source])
    flow = stay[edges.source[up]] * edges.rate[up]
    low, high = rung[edges.source[up]], rung[edges.target[up]]
    entries = np.array([flow[(low < r) & (high >= r)].sum() for r in range(1, count)])
    counted = region.pace * (region.reward == 0 if setting.down_time is not None else 1)
    time = np.cumsum(np.bincount(rung, stay * counted, count)[::-1])[::-1]
    return entries, time[1:]

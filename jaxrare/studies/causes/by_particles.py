"""The shares of modes, components and regimes, from the scores of particles."""

from __future__ import annotations

import contextlib
import itertools

import numpy as np

from jaxrare.deadline import CancelledError
from jaxrare.model.expr import Expr
from jaxrare.results.findings import Share
from jaxrare.samplers.job import Job
from jaxrare.samplers.particles.ensemble import ENDS, GAIN, Generation, joined, taken
from jaxrare.samplers.particles.estimator import Ensembles, rows
from jaxrare.samplers.particles.regime_shares import RegimeShares
from jaxrare.stats.tally import student
from jaxrare.structure.causes import Causes

_SEED = 2**16 + 2  # a use that no tuning has
_FEWEST, _LARGE = 24, 0.25  # replications; a smaller share needs only the error of one this large
_NUDGE = 1e-3


def regime_conditions(estimator: Ensembles) -> dict[str, Expr]:
    name, conditions = RegimeShares(estimator.step).name, estimator.step.regimes.conditions
    return {name(number): condition for number, condition in enumerate(conditions)}


class ParticleShares:
    """Each cause scores its part of every gain.

    Args:
        causes: None for the regimes alone.
        regimes: The numbers of those to rank.
    """

    def __init__(self, estimator: Ensembles, causes: Causes | None, regimes: list[int]) -> None:
        self._estimator, self._causes, self._regimes = estimator, causes, regimes
        self._names = [
            list(map(RegimeShares(estimator.step).name, regimes)),
            *([causes.modes, causes.components] if causes else [[], []]),
        ]

    def _marked(self, generation: Generation, regimes: RegimeShares) -> Generation:
        step, state = self._estimator.step, generation.particles.state
        scores = generation.scores
        gains = taken(scores, np.flatnonzero((scores.target == GAIN) & (scores.weight != 0)))
        parts = [regimes.add(generation)[gains.source][:, self._regimes].T]
        if self._causes:
            failed = state[:, gains.source]
            # Where a jump scores, it is the state that it led to. With clocks, some only wait.
            jumped = step.watches & (gains.event >= 0) & (gains.event < len(step.chain.events))
            if jumped.any():
                failed[:, jumped] = step.chain.successors(failed[:, jumped], gains.event[jumped])
            modes, bearing = self._causes.of(failed)
            parts += [modes, self._causes.involved(failed, bearing)]
        cause, gain = np.nonzero(part := np.vstack(parts))
        own = taken(gains, gain)
        own = own._replace(
            weight=own.weight * part[cause, gain], target=ENDS + step.origins + cause
        )
        return generation._replace(scores=joined([generation.scores, own]))

    def _draw(self, seed: np.random.SeedSequence) -> np.ndarray:
        estimator, regimes = self._estimator, RegimeShares(self._estimator.step)
        count = estimator.first_chunk
        drawn = (
            self._marked(g, regimes)
            for g in estimator.generations(estimator.selection(seed, count))
        )
        sums = estimator.sums(drawn, count, sum(map(len, self._names)))
        return sums.reshape(count, estimator.step.origins, *sums.shape[1:])

    def _effects(self, sums: np.ndarray) -> np.ndarray:
        """How far the whole gain, and then each cause's, moves the answer, by replication."""
        own, count = ENDS + self._estimator.step.origins, len(sums)
        mean, effects = sums[:, :, :own].mean(axis=0), []
        value = self._estimator.value(rows(mean, 1))
        for column in (GAIN, *range(own, sums.shape[2])):
            size = np.abs(sums[:, :, column]).max() / np.abs(mean[:, GAIN]).max() / _NUDGE or 1.0
            nudged = np.repeat(mean[None], count, axis=0)
            nudged[:, :, GAIN] += sums[:, :, column] / size
            moved = self._estimator.value(rows(nudged.reshape(-1, *mean.shape[1:]), count))
            effects.append(np.log(moved / value) * size)
        return np.array(effects)

    def rankings(self, job: Job, *, rough: bool = False) -> tuple[list[tuple[Share, ...]], bool]:
        """Of regimes, modes and components; and whether they reached twice the job's error."""
        chunks, shares, errors, precise = [], np.zeros(0), np.zeros(0), False
        with contextlib.suppress(CancelledError):
            for number in itertools.count():
                chunks.append(self._draw(job.tuning_seed(_SEED, number)))
                if len(sums := np.concatenate(chunks)) < _FEWEST or not sums[:, :, GAIN].any():
                    continue
                whole, *parts = self._effects(sums)
                shares, quantile = (
                    np.sum(parts, axis=1) / whole.sum(),
                    student(job.confidence, len(sums) - 1),
                )
                errors = (
                    np.std(parts - shares[:, None] * whole, axis=1, ddof=1)
                    / abs(whole.mean())
                    / len(sums) ** 0.5
                )
                errors = np.hypot(errors, _NUDGE * shares)
                if precise := rough or bool(
                    (quantile * errors <= 2 * job.rel_error * np.maximum(shares, _LARGE)).all()
                ):
                    break
        found, rankings = zip(shares.clip(0, 1).tolist(), errors.tolist(), strict=True), []
        for names in self._names:
            ranked = [
                Share(
                    name,
                    share,
                    error,
                    (max(share - quantile * error, 0), min(share + quantile * error, 1)),
                )
                for name, (share, error) in zip(names, found, strict=False)
                if share
            ]
            rankings.append(tuple(sorted(ranked, key=lambda each: -each.share)))
        return rankings, precise

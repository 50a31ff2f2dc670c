"""Guesses at the value of each state of a local chain, from its paths to failure."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxrare.methods.zva.local_chains import LocalChain
from jaxrare.structure.setting import Setting

PER_OCTAVE = 16  # times at which `transient_values` tabulates, evenly spaced in each doubling
OCTAVES = 24
_LONGEST_PATH = 2000
_STEP_COST = 0.01  # of two equally likely paths, the shorter is dominant
_LARGEST_LOG = 300.0


def straight_paths(
    setting: Setting, local: LocalChain, ends: np.ndarray | None = None
) -> np.ndarray:
    """The chance, from each state, that nothing but the chain's failures happens until it holds.

    Args:
        ends: What each state is worth without a jump; by default 1 where the term holds.
    """
    immediate = np.array([event.immediate for event in setting.chain.events], bool)
    onward = (setting.is_failure | immediate)[local.event] & ~local.holds[local.source]
    onward &= local.target >= 0
    chance = onward * local.rate / local.exit_rate[local.source]
    value = ends = local.holds.astype(float) if ends is None else ends
    for _ in range(_LONGEST_PATH):
        value, before = ends + local.total(chance * value[local.target]), value
        if np.allclose(value, before, rtol=1e-9, atol=0):
            break
    return value


class Dominant(NamedTuple):
    """The leading term, for each state, of the chance of failing in a fraction f of the horizon.

    It is `coefficient * f ** power`.

    Attributes:
        outage: How long the failure then lasts, as a fraction of the horizon.
        stays: How many mean sojourns the horizon spans, at most, on the way from the start.
    """

    coefficient: np.ndarray
    power: np.ndarray
    outage: np.ndarray
    stays: float


def dominant_paths(setting: Setting, local: LocalChain) -> Dominant:
    """Sum the products of rates over the paths that are as long as the likeliest one.

    A jump's order of rarity is read from its rate times the horizon, so rates of mixed powers
    need no declaring, and a jump that is not rare costs nothing.
    """
    source, target, horizon = local.source, local.target, setting.query.time or 1.0
    timed = setting.chain.pace(local.states_at()) > 0
    leaving = local.total(local.rate)
    factor = local.rate * np.where(timed[source], horizon, 1 / leaving[source])
    cost = np.where(local.holds[source], np.inf, _STEP_COST - np.log(np.minimum(factor, 1)))
    distance, power = np.where(local.holds, 0, np.inf), np.zeros(local.size)
    for _ in range(_LONGEST_PATH):
        through = cost + distance[target]
        better = np.flatnonzero(through < distance[source] - 1e-12)
        if not len(better):
            break
        better = better[np.argsort(-through[better], kind="stable")]  # the best is written last
        power[source[better]] = power[target[better]] + timed[source[better]]
        distance[source[better]] = through[better]
    leads = (power[source] == power[target] + timed[source]) & np.isfinite(cost + distance[target])
    share = leads * factor / np.where(timed, np.maximum(power, 1), 1)[source]
    worth = _worth(setting, local)
    ends = np.stack([worth, worth * np.minimum(_outages(local, timed) / horizon, 1)])
    sums, passed = ends, np.arange(local.size) == 0
    for _ in range(_LONGEST_PATH):
        sums, before = ends + [local.total(share * row[target]) for row in sums], sums
        sums = np.minimum(sums, math.exp(_LARGEST_LOG))
        passed[target[leads & passed[source]]] = True
        if np.allclose(sums, before, rtol=1e-9, atol=0):
            break
    stays = local.exit_rate[passed & timed & ~local.holds].max(initial=0) * horizon
    return Dominant(sums[0], power, sums[1] / np.maximum(sums[0], 1e-300), float(stays))


def _worth(setting: Setting, local: LocalChain) -> np.ndarray:
    """1 where the target holds, or the rate of reward."""
    if setting.query.stops_at_target:
        return local.holds.astype(float)
    reward = setting.chain.program([setting.query.reward], "real")(local.states_at())[0]
    return local.holds * np.where(reward > 0, reward, reward.max() or 1)


def _outages(local: LocalChain, timed: np.ndarray) -> np.ndarray:
    """The mean duration of the likeliest way out of the failed states, from each of them."""
    order = np.argsort(local.rate, kind="stable")
    after, rate = np.arange(local.size), np.zeros(local.size)
    after[local.source[order]], rate[local.source[order]] = local.target[order], local.rate[order]
    time = np.where(local.holds & timed, 1 / np.maximum(rate, 1e-100), 0)
    after = np.where(local.holds, after, np.arange(local.size))
    for _ in range(16):  # each round doubles the steps followed
        time, after = time + time[after], after[after]
    return time


def transient_values(setting: Setting, local: LocalChain) -> np.ndarray:
    """The query's value on the chain, of shape (size, times), at the times that `ladder` gives.

    Only positive numbers are added and multiplied, so tiny values keep their digits.
    """
    horizon, size = setting.query.time or 1.0, local.size
    timed = (setting.chain.pace(local.states_at()) > 0)[local.source]
    rate = local.rate * horizon
    instant = 1e4 * max(rate[timed].max(initial=0), 1e4)
    rate = np.where(timed, rate, instant * local.rate / local.total(local.rate)[local.source])
    leaving, worth = local.total(rate), _worth(setting, local)
    fastest = max(leaving.max(), 1)
    shifted = np.diag(np.append(fastest - leaving, fastest))
    np.add.at(shifted, (local.source, local.target), rate)
    value = np.append(worth, 0) if setting.query.stops_at_target else np.eye(size + 1)[-1]
    shifted[:-1, -1] = 0 if setting.query.stops_at_target else worth

    step = 2.0**-OCTAVES / PER_OCTAVE
    halvings = max(math.ceil(math.log2(64 * fastest * step)), 0)
    shifted *= step / 2**halvings
    matrix = identity = np.eye(size + 1)
    for order in range(8, 0, -1):
        matrix = identity + shifted @ matrix / order
    matrix *= math.exp(-fastest * step / 2**halvings)

    def squared(matrix: np.ndarray) -> np.ndarray:
        return np.where(matrix > 1e-150, matrix, 0) @ matrix  # subnormal products are slow

    for _ in range(halvings):
        matrix = squared(matrix)
    columns = []
    for number in range(-PER_OCTAVE, OCTAVES * PER_OCTAVE):
        if number > 0 and number % PER_OCTAVE == 0:
            matrix = squared(matrix)
        columns.append(value := matrix @ value)
    scale = 1 if setting.query.stops_at_target else horizon
    return scale * np.stack(columns[PER_OCTAVE - 1 :], axis=1)[:-1]


def ladder() -> np.ndarray:
    """The fractions of the horizon at which values are tabulated, in ascending order."""
    octave, within = np.divmod(np.arange(OCTAVES * PER_OCTAVE + 1), PER_OCTAVE)
    return 2.0 ** (octave - OCTAVES) * (1 + within / PER_OCTAVE)

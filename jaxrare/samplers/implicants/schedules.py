"""The proposal: draws how the system is down, and then, backwards in time, how that came about.

A *schedule* has every jump that each culprit has made since it last left its start, and every jump
of a regime since the first of those. It begins when all of them are at their start. So a history
has just one for each cut set that it ends in, and any positive chances give an unbiased estimate.

Culprits are drawn from a mixture. Its components differ in how much they favour many failures, as a
busy crew does, and in the regime that they suppose. The jumps come from the time reversal of
each module's own chain, with tuned factors that depend on how many failures are outstanding.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxrare import deadline
from jaxrare.samplers.implicants.cut_sets import CutSets, Weighed
from jaxrare.samplers.implicants.modules import Modules
from jaxrare.samplers.implicants.queues import Queues
from jaxrare.samplers.implicants.sparse_chain import Lists, pick
from jaxrare.samplers.particles.ensemble import joined

Parameters: TypeAlias = dict[str, np.ndarray]

_CALM_TILTS, _TILTS = (1.0, 2.5, 6.0), (1.0, 3.0)  # on the odds of each failure
_SURELY, _POSSIBLY = 20.0, 0.02  # the odds of the regime that a component supposes, and of others
_EVENLY = 0.15  # of the draws, go to all components alike
_TYPICAL = 64  # cut sets, from which the effect of a queue is guessed
_SLOWEST, _SLOWEST_QUEUED = 0.02, 0.4  # the speed at which a schedule's time may pass
_BINS = 8  # of the time within a horizon
_COUNTS = np.arange(48)
_BASIS = np.column_stack(
    [_COUNTS >= 0, np.log(np.maximum(_COUNTS, 1)), *(k == _COUNTS for k in range(3))]
).astype(float)  # the functions of a count of failures that factors are made of
_KINDS = 3  # of jump: a culprit's; a regime's from its start; and its others


class _Waits(NamedTuple):
    lane: np.ndarray
    cell: np.ndarray  # the phase and the count of failures
    rate: np.ndarray
    leak: np.ndarray  # the part of the rate that is due to the horizon
    feature: np.ndarray
    wait: np.ndarray


class _Choices(NamedTuple):
    lane: np.ndarray
    step: np.ndarray
    cell: np.ndarray  # the phase, the kind of jump, and the count of failures
    state: np.ndarray
    log_rate: np.ndarray
    feature: np.ndarray
    chosen: np.ndarray


class _Draws(NamedTuple):
    lane: np.ndarray
    state: np.ndarray  # of each culprit and regime
    bins: np.ndarray
    blocking: np.ndarray  # the class of each lane's slowest part
    waits: _Waits
    choices: _Choices


class Schedules(NamedTuple):
    """One for each lane.

    Attributes:
        jump, after: The jumps of each lane in turn, forwards; and the time that follows each.
        pace: The total rate that the scheduled modules were taken to have in that time.
        sizes: How many jumps each lane has.
        span, end: How long it lasts; and, within a horizon, when it ends.
        gains: The sum of its culprits' gains as blockers.
        draws: What `log_densities` reads.
    """

    jump: np.ndarray
    after: np.ndarray
    pace: np.ndarray
    sizes: np.ndarray
    span: np.ndarray
    end: np.ndarray
    log_density: np.ndarray
    gains: np.ndarray
    draws: _Draws


class Scheduler:
    """Args:
    horizon: Within which a schedule lies; infinite if it may lie anywhere.
    crossing: A schedule ends with the jump that brings the system down.
    at_horizon: It ends at the horizon.
    tail: The index of the power law with which the chance of a long wait falls.
    queues: A repair may have to wait for another.

    Attributes:
        usual, highest: About the chance of being down if the parts were independent, at their usual
            rates and at their highest.
        slowest: A wait lasts longer as far as the scheduled modules really move more slowly, down
            to this speed. That suits a shared crew, and hardly a queue.
    """

    def __init__(
        self,
        modules: Modules,
        sets: CutSets,
        horizon: float,
        *,
        crossing: bool,
        at_horizon: bool,
        tail: float,
        queues: bool,
    ) -> None:
        self.modules, self.sets, self.horizon = modules, sets, horizon
        self.crossing, self._tail = crossing, tail
        self.slowest = 1.0 if horizon < math.inf else _SLOWEST_QUEUED if queues else _SLOWEST
        self._bins = _BINS * (horizon < math.inf and not at_horizon)
        m, self._is_part = modules, modules.module < modules.parts
        self._depth = m.depth.clip(0) * self._is_part
        self._exits, leak = (
            np.array([m.exits(rates) for rates in m.rates]),
            m.depth.clip(0) / horizon,
        )
        odds = [calm := m.odds(m.rates[0], leak)]
        for phase, state in enumerate(m.phases[1:].tolist(), 1):
            ends = self._exits[phase, state] + 1 / horizon
            odds.append(
                np.where(self._is_part, m.odds(m.rates[phase], leak + ends, calm * ends), calm)
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(odds)
            self._gains = np.nan_to_num(logs - logs[0])
            self._log_rates = logs[:, m.source] + np.log(m.rates) - logs[:, m.target]
            own = np.log((self._exits[0] + leak) / self._depth)
        away = self._depth > 0
        self._centre = float(np.average(own[away], weights=calm[away]))
        self._into = Lists(len(calm), np.column_stack([m.target, np.arange(len(m.target))]))
        highest = m.odds(m.highest, leak)
        stays = 1 / np.where(away & (self._exits[0] > 0), self._exits[0] + leak, np.inf)
        waiting = calm * np.maximum(queues * stays.max() * self._exits[0], 1) ** self._depth
        weighed = Weighed(sets, np.column_stack([calm, waiting.clip(0, 1), highest]))
        self.usual, _, self.highest = weighed.totals
        typical = weighed.draw(np.arange(_TYPICAL) % 2, np.random.default_rng(0))
        typical = typical if queues else (typical[0][:0], typical[1][:0])
        self.queues = Queues(m, calm, self._exits[0] + leak, typical, crossing=crossing)
        self._mix(logs, highest, waiting, np.where(away, own - self._centre, 0).clip(-8, 8))
        phases, count = len(m.phases), self._base.shape[1]
        shapes = {
            "mix": count,
            "tilt": (count, self._features.shape[2]),
            "odds": len(calm),
            "order": len(calm),
            "choice": (phases * _KINDS, _BASIS.shape[1]),
            "choice_power": phases * _KINDS,
            "wait": (phases, _BASIS.shape[1]),
            "wait_power": phases,
            "when": self._bins,
        }
        self.use({name: np.zeros(shape) for name, shape in shapes.items()}, evenly=1.0)

    def _mix(
        self, logs: np.ndarray, highest: np.ndarray, waiting: np.ndarray, speed: np.ndarray
    ) -> None:
        m, depth, columns = self.modules, self._depth, []
        calm = np.where(self._is_part, logs[0], np.minimum(logs[0] + 2, math.log(_POSSIBLY)))
        columns += [(calm + depth * math.log(tilt), 0) for tilt in _CALM_TILTS]
        with np.errstate(divide="ignore"):
            coupled = np.where(self._is_part, np.log(highest), calm)
        if (coupled > calm + 1).any():
            columns += [(coupled, 0), ((coupled + calm) / 2, 0)]
        if len(self.queues.rates):  # as if each failed part waited for the slowest repair
            columns.append((np.where(self._is_part, np.log(waiting.clip(1e-300, 1)), calm), 0))
        if self.queues.gains.max() > 1:
            columns.append((calm + np.log1p(self.queues.gains), 0))
        for phase, state in enumerate(m.phases[1:].tolist(), 1):
            for tilt in _TILTS:
                after = calm + self._gains[phase] + depth * math.log(tilt)
                during = np.where(np.arange(len(calm)) == state, math.log(_SURELY), after)
                columns += [(after, phase), (during, phase)]
        self._base = np.column_stack([odds for odds, _ in columns])
        self._base[m.depth <= 0] = -np.inf
        each = [np.column_stack([depth, depth * speed, self._gains[phase]]) for _, phase in columns]
        self._features = np.stack(each, axis=1)

    def _log_odds(self, parameters: Parameters, states: np.ndarray | slice) -> np.ndarray:
        tilt = np.einsum("smf,mf->sm", self._features[states], parameters["tilt"])
        return self._base[states] + tilt + parameters["odds"][states, None]

    def use(self, parameters: Parameters, evenly: float = _EVENLY) -> None:
        """Draw with these from now on, but for a share that keeps every component in use."""
        odds, m = np.exp(self._log_odds(parameters, slice(None))), self.modules
        self._weighed, self._regime_odds = Weighed(self.sets, odds), odds + (m.depth == 0)[:, None]
        totals = np.log(np.maximum(self._weighed.totals, 1e-300))
        totals += np.log(np.add.reduceat(self._regime_odds, m.first)[m.parts :]).sum(axis=0)
        self._shares = _softened(parameters["mix"] + totals, evenly)
        when = np.log(_softened(parameters["when"], evenly)) if self._bins else np.zeros(0)
        self.parameters = parameters | {"mix": np.log(self._shares) - totals, "when": when}

    def draw(self, count: int, rng: np.random.Generator) -> Schedules:
        m, parameters = self.modules, self.parameters
        column = rng.choice(len(self._shares), count, p=self._shares)
        lane, state = self._weighed.draw(column, rng)
        for first, size in zip(m.first[m.parts :], m.count[m.parts :], strict=True):
            odds = self._regime_odds[first : first + size, column]
            drawn = (odds / rng.standard_exponential(odds.shape)).argmax(axis=0)
            lane, state = np.append(lane, np.arange(count)), np.append(state, first + drawn)
        end, bins = np.full(count, self.horizon), np.zeros(count, int)
        if self._bins:
            bins = rng.choice(self._bins, count, p=np.exp(parameters["when"]))
            end *= (bins + 1 - rng.random(count)) / self._bins
        away = m.depth[state] > 0
        blocker, blocking, pace, density = self.queues.draw(count, lane[away], state[away], rng)
        named, gains = (
            np.flatnonzero(blocker >= 0),
            np.bincount(lane, self.queues.gains[state], count),
        )
        made, waits, choices, stretch = self._backwards(
            np.append(lane, named), np.append(state, blocker[named]), blocker, pace, end.copy(), rng
        )
        draws = _Draws(lane[away], state[away], bins, blocking, waits, choices)
        density += self.log_densities(parameters, draws)[0] + stretch
        density -= math.log(self.horizon / self._bins) if self._bins else 0
        owner, jump, after, pace = (part[::-1] for part in made)
        order, sizes = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=count)
        span = np.bincount(owner, after, count)
        return Schedules(
            jump[order], after[order], pace[order], sizes, span, end, density, gains, draws
        )

    def _backwards(
        self,
        lane: np.ndarray,
        state: np.ndarray,
        blocker: np.ndarray,
        pace: np.ndarray,
        left: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[list[np.ndarray], _Waits, _Choices, np.ndarray]:
        """Each step's lane, jump, wait and rate; the draws; and the horizon's part of a density."""
        m, count, parameters, state = self.modules, len(left), self.parameters, state.copy()
        made: list[tuple[np.ndarray, ...]] = []
        all_waits, all_choices, stretch, steps = [], [], np.zeros(count), 0
        while len(lane):
            deadline.check()
            lanes = np.flatnonzero(on := np.bincount(lane, minlength=count) > 0)
            at, size = (np.cumsum(on) - 1)[lane], len(lanes)
            total = functools.partial(np.bincount, at, minlength=size)
            phase, failures = np.zeros(size, int), total(self._depth[state]).astype(int)
            np.maximum.at(phase, at, m.phase[state])
            capped, at_once = np.minimum(failures, _COUNTS[-1]), self.crossing and not made
            leak = total(m.depth[state] / left[lane])
            rate = total(self._exits[phase[at], state]) + leak
            feature = (np.log(rate / np.maximum(failures, 1)) - self._centre).clip(-8, 8)
            waits = _Waits(
                lanes, phase * len(_COUNTS) + capped, rate, leak, feature, np.zeros(size)
            )
            wait = (
                np.expm1(rng.standard_exponential(size) / self._tail) * self._tail * (not at_once)
            )
            wait /= self._wait_rates(parameters, waits)[pace[lanes], np.arange(size)]
            all_waits.append(
                _Waits(*(each[: size * (not at_once)] for each in waits._replace(wait=wait)))
            )
            if self.horizon < math.inf:  # the time left shrinks by a factor, and never runs out
                stretch[lanes] += (shrink := wait / left[lanes])
                wait = -left[lanes] * np.expm1(-shrink)
                left[lanes] = np.maximum(left[lanes] * np.exp(-shrink), 1e-100 * self.horizon)
            entry, jump = self._into.of(state)
            step, source, slot = at[entry], m.source[jump], self.sets.slot
            log_rate = self._log_rates[phase[step], jump]
            feature, kind = (log_rate - self._centre).clip(-8, 8), np.zeros(len(jump), int)
            if len(own := np.flatnonzero(~self._is_part[source])):
                gains = np.array([total(gains[state]) for gains in self._gains])
                gain = (
                    gains[m.phase[source[own]], step[own]]
                    - gains[m.phase[state[entry[own]]], step[own]]
                )
                feature[own], kind[own] = gain.clip(-30, 30) / 4, 1 + (m.depth[source[own]] > 0)
                log_rate[own] += gain.clip(-30, 30)
            if at_once:
                log_rate -= 100 * (
                    (slot[source] == slot[state[entry]]) | (state == blocker[lane])[entry]
                )
            cell = (phase[step] * _KINDS + kind) * len(_COUNTS) + capped[step]
            chosen = np.zeros(len(jump), bool)
            choices = _Choices(
                lanes[step], steps + step, cell, state[entry], log_rate, feature, chosen
            )
            won = pick(step, self._choice_rates(parameters, choices), size, rng)
            chosen[won], state[entry[won]], steps = True, source[won], steps + size
            all_choices.append(choices)
            made.append((lanes, jump[won], wait, rate))
            away = m.depth[state] > 0
            stays = (away | ~self._is_part[state]) & (total(away) > 0)[at]
            lane, state = lane[stays], state[stays]
        whole = [np.concatenate(each) for each in zip(*made, strict=True)]
        return whole, joined(all_waits), joined(all_choices), stretch

    def _wait_rates(self, parameters: Parameters, waits: _Waits) -> np.ndarray:
        """The tuned ones, and then those in each queue."""
        power = parameters["wait_power"][waits.cell // len(_COUNTS)] * waits.feature
        factor = np.exp((parameters["wait"] @ _BASIS.T).ravel()[waits.cell] + power)
        queued = np.minimum(waits.rate, self.queues.rates[:, None] + waits.leak)
        return np.vstack([waits.rate * factor, queued]) * (1 + 1 / self._tail)

    def _choice_rates(self, parameters: Parameters, choices: _Choices) -> np.ndarray:
        power = parameters["choice_power"][choices.cell // len(_COUNTS)] * choices.feature
        factor = (parameters["choice"] @ _BASIS.T).ravel()[choices.cell]
        logs = choices.log_rate + factor + power + parameters["order"][choices.state]
        return np.exp(logs.clip(-600, 600))

    def log_densities(
        self,
        parameters: Parameters,
        draws: _Draws,
    ) -> tuple[np.ndarray, Callable[[np.ndarray], Parameters]]:
        """Of each lane's draws, up to a common constant, which is 0 for the parameters in use.

        Also returns the gradient of their sum, as a function of a weight for each lane.
        """
        from scipy import sparse

        (lane, state, bins, blocking, waits, choices), tail = draws, self._tail
        count = len(bins)
        members = sparse.csr_array(
            (np.ones(len(lane)), (lane, np.arange(len(lane)))), (count, len(lane))
        )
        each = members @ self._log_odds(parameters, state) + parameters["mix"]
        mixed = np.exp(each - (most := each.max(axis=1))[:, None])
        found = most + np.log(mixed.sum(axis=1)) + (parameters["when"][bins] if self._bins else 0)
        hazard = (rate := self._wait_rates(parameters, waits)) * waits.wait
        logs = np.log(rate) - (tail + 1) * np.log1p(hazard / tail)
        paced = np.array([np.bincount(waits.lane, own, count) for own in logs])
        paced += np.log(self.queues.paces)[blocking].T
        found += (timing := np.logaddexp.reduce(paced))
        chance = self._choice_rates(parameters, choices)
        chance /= np.bincount(choices.step, chance)[choices.step]
        found += np.bincount(choices.lane[choices.chosen], np.log(chance[choices.chosen]), count)

        def gradient(weight: np.ndarray) -> Parameters:
            share = mixed * (weight / mixed.sum(axis=1))[:, None]
            pull = (weight * np.exp(paced[0] - timing))[waits.lane]
            pull *= 1 - (tail + 1) * hazard[0] / (tail + hazard[0])
            push = weight[choices.lane] * (choices.chosen - chance)
            slopes = {
                "mix": share.sum(axis=0),
                "tilt": np.einsum("sm,smf->mf", share[lane], self._features[state]),
                "odds": np.bincount(state, weight[lane], len(self._depth)),
                "order": np.bincount(choices.state, push, len(self._depth)),
                "when": np.bincount(bins, weight, self._bins)[: self._bins],
            }
            for name, drawn, slope in (("wait", waits, pull), ("choice", choices, push)):
                cells = len(parameters[name]) * len(_COUNTS)
                plain, powered = (
                    np.bincount(drawn.cell, each, cells).reshape(-1, len(_COUNTS))
                    for each in (slope, slope * drawn.feature)
                )
                slopes |= {name: plain @ _BASIS, f"{name}_power": powered.sum(axis=1)}
            return slopes

        return found, gradient


def _softened(logs: np.ndarray, evenly: float) -> np.ndarray:
    shares = np.exp(logs - logs.max())
    return (1 - evenly) * shares / shares.sum() + evenly / len(shares)

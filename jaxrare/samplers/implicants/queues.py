"""Where repairs queue, most outages may happen behind the long repair of a part in no cut set.

So a schedule may force one such *blocker* beside its culprits. A history is shared among its
schedules: 1 for that with none, and each failed part's gain for that which names it.
"""

from __future__ import annotations

import math

import numpy as np

from jaxrare.samplers.implicants.modules import Modules

_LONGER = 4.0  # from one pace to the next
_UNPROMPTED, _PROMPTED = 0.25, 0.7  # the share of slow paces with no blocker, and with one
_PROMPTS = 3.0  # the gain from which a part sets the pace
_MOST_FORCED, _MOST_GAIN = 0.5, 1e9
_SEEN, _MATTERS = 1e-3, 3e-3  # odds that a sample shows; a share of the answer


class Queues:
    """Args:
    odds, exits: Of each state of each module.
    sets: Some cut sets as they usually are: the set and the state of each culprit. If there are
        none, no repair ever waits.
    crossing: Nothing waits after the last failure.

    Attributes:
        gains: About how much likelier an outage is while each state lasts, less 1.
        rates: Of the repair that is waited for, at each pace but the first.
        paces: The chance of each pace, by the class of the slowest part. Class 0 is for none.
        needs_two: Two blockers at once could matter, of which a plain walk seldom shows either.
    """

    def __init__(
        self,
        modules: Modules,
        odds: np.ndarray,
        exits: np.ndarray,
        sets: tuple[np.ndarray, np.ndarray],
        *,
        crossing: bool,
    ) -> None:
        self._module, (lane, state) = modules.module, sets
        own = np.flatnonzero((modules.depth > 0) & (modules.module < modules.parts))
        own = own[modules.exits(modules.rates[0])[own] > 0][: len(own) if len(lane) else 0]
        self.gains, self._classes, self.rates = (
            np.zeros(len(odds)),
            np.zeros(len(odds), int),
            np.zeros(0),
        )
        outlasting = np.zeros(len(odds))
        if len(own):
            sizes, logs = np.bincount(lane, modules.depth[state]), np.log(exits[own])
            longer = np.logaddexp(np.log(exits[state]) - logs[:, None], 0) * (
                1 - crossing / sizes[lane]
            )
            each = (longer * modules.depth[state]) @ np.eye(len(sizes))[lane]
            self.gains[own] = np.expm1(np.minimum(each, math.log(_MOST_GAIN))).mean(axis=1)
            outlasting[own] = np.minimum(exits[own] * np.bincount(lane, 1 / exits[state]).mean(), 1)
            self._classes[own] = 1 + (logs - logs.min()) // math.log(_LONGER)
            self.rates = exits[own].min() / 1.5 * _LONGER ** np.arange(self._classes.max())
        count = len(self.rates)
        plain = np.append(1 - _UNPROMPTED * bool(count), np.full(count, _UNPROMPTED / (count or 1)))
        self.paces = (1 - _PROMPTED) * plain + _PROMPTED * np.eye(count + 1)
        self.paces[0] = plain
        worth = odds * self.gains
        self._chances = worth / max(1 + worth.sum(), worth.sum() / _MOST_FORCED)
        longest = own[np.argsort(exits[own])]
        rare = longest[np.cumsum(odds[longest]) < _SEEN]
        self.needs_two = bool(odds[rare].sum() * worth[rare].sum() > _MATTERS)
        self._outlasting = np.bincount(self._classes, worth * outlasting / (1 + worth.sum()))
        self._showing = np.bincount(self._classes, odds) * plain

    def error(self, paths: float) -> float:
        """The relative standard error that is due to outages which outlast their blocker.

        No schedule names a part that is up at the end, so only the plain walk brings those about.
        Their weights are large, and a sample that lacks them does not show this error.
        """
        return math.sqrt((self._outlasting**2 / (1 + paths * self._showing)).sum())

    def draw(
        self, count: int, lane: np.ndarray, state: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For lanes with these culprits: the blocker or -1, the class, the pace, and a log density.

        The density is that of the blocker, over its part of the history's shares.
        """
        blocker = np.searchsorted(self._chances.cumsum(), rng.random(count), "right")
        blocker[blocker == len(self._chances)] = -1
        blocker[lane[self._module[state] == self._module[blocker[lane]]]] = -1
        taken = np.bincount(self._module, self._chances)[self._module[state]]
        chance = 1 - self._chances.sum() + np.bincount(lane, taken, count)
        named = blocker >= 0
        chance[named] = self._chances[blocker[named]] / self.gains[blocker[named]]
        lane, state = np.append(lane, np.flatnonzero(named)), np.append(state, blocker[named])
        slow, kind = self.gains[state] > _PROMPTS, np.full(count, len(self.paces))
        np.minimum.at(kind, lane[slow], self._classes[state[slow]])
        kind %= len(self.paces)
        pace = (self.paces.cumsum(axis=1)[kind, :-1] < rng.random((count, 1))).sum(axis=1)
        return blocker, kind, pace, np.log(chance)

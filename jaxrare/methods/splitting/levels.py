"""A pilot that goes level by level, to choose how often a path branches at each."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrare.samplers.branching import step
from jaxrare.samplers.branching.estimator import Branching

_ENOUGH = 300  # successes, to know a level's chance within 6%
_STEPS_PER_LEVEL, _MOST_STEPS = 2**21, 2**24
_NEGLIGIBLE = 1e-4  # of the value
_MOST_COPIES = 2.0**50  # counted exactly in a float


class Stage(NamedTuple):
    """What one continuation from a level does: its chances, and the steps that it costs."""

    onward: float
    fails: float
    steps: float


@dataclasses.dataclass(frozen=True)
class LevelPilot:
    """The stages from the start state on.

    Attributes:
        unseen: A bound on the chance of failing by way of what lies beyond the last stage.
    """

    stages: tuple[Stage, ...]
    unseen: float

    @property
    def chance(self) -> float:
        """Of failing within a cycle."""
        return float(self._reach @ [stage.fails for stage in self.stages])

    @property
    def _reach(self) -> np.ndarray:
        return np.cumprod([1.0, *(stage.onward for stage in self.stages[:-1])])

    def _spread(self) -> np.ndarray:
        """The root mean square of what a continuation from each level is worth to the whole."""
        squares, value = [], 0.0
        for stage in reversed(self.stages):
            squares.append(stage.fails + stage.onward * value**2)
            value = stage.fails + stage.onward * value
        return self._reach * np.sqrt(squares[::-1])

    def copies(self) -> list[float]:
        """For the least variance × work, each level's runs go as its spread / sqrt(cost)."""
        runs = self._spread() / np.sqrt([stage.steps for stage in self.stages])
        chosen, made = [], 1.0
        for before, wanted in zip(self.stages, runs[1:] / runs[0], strict=False):
            made *= before.onward
            chosen.append(float(np.clip(round(wanted / made), 1, _MOST_COPIES)))
            made *= chosen[-1]
        return chosen

    def per_root(self, copies: list[float]) -> tuple[float, float, float]:
        """The steps, the hits and the relative variance of one root, roughly."""
        _, fails, steps = np.array(self.stages).T
        runs = self._reach * np.cumprod([1.0, *copies, *[1.0] * len(steps)][: len(steps)])
        variance = ((self._spread() / self.chance) ** 2 / runs).sum()
        return float(runs @ steps), float(runs @ fails), float(variance)


def pilot(estimator: Branching, seed: Callable[[int, int], np.random.SeedSequence]) -> LevelPilot:
    """Run continuations from each level until enough reach the next, and go on from those."""
    zeros = np.zeros_like(estimator.tree.copies)
    tree = dataclasses.replace(
        estimator.tree,
        copies=zeros,
        weights=zeros + 1,
        deepest=np.int32(estimator.levels),
        halts=np.True_,
    )
    count, reach, chance, spent = estimator.driver.lanes, 1.0, 0.0, 0
    stages: list[Stage] = []
    entered: list[np.ndarray] = []
    for level in range(estimator.levels + 1):
        each, attempt = 4.0, 0
        while True:
            lanes = step.start(tree, count, 0, estimator.mark, seed(level, attempt))
            frames = lanes.frames
            for field, values in zip(
                (frames.state, frames.mark, frames.again), entered, strict=False
            ):
                field[level] = values
            frames.left[level] = each
            lanes = estimator.finish(tree, lanes, share=False)
            sums = lanes.sums
            onward, fails, steps = (int(a.sum()) for a in (sums.crossings, sums.hits, sums.steps))
            runs, spent = each * count, spent + steps
            unseen = reach * (onward + fails + 3) / runs
            growth = min(64, 1.5 * _ENOUGH / max(onward + fails, 1), _STEPS_PER_LEVEL / steps)
            if (
                onward + fails >= _ENOUGH
                or growth < 1.5
                or each > _MOST_COPIES
                or unseen < _NEGLIGIBLE * chance
            ):
                break
            each, attempt = float(math.ceil(each * growth)), attempt + 1
        if not onward + fails:
            return LevelPilot(tuple(stages), unseen)
        stages.append(Stage(onward / runs, fails / runs, steps / runs))
        chance, reach = chance + reach * fails / runs, reach * onward / runs
        if reach <= _NEGLIGIBLE * chance or spent > _MOST_STEPS:
            break
        # Each lane holds the last state that it entered, and stands for all that it did.
        rng = np.random.default_rng(seed(level, attempt + 1))
        chosen = rng.choice(count, count, p=np.asarray(sums.crossings) / onward)
        frames = lanes.frames
        entered = [
            np.asarray(a)[level + 1][..., chosen] for a in (frames.state, frames.mark, frames.again)
        ]
    return LevelPilot(tuple(stages), reach)

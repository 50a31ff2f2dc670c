"""exp(Q t) by sums and products of non-negative numbers alone."""

from __future__ import annotations

import math

import numpy as np

from jaxrare.solver.bounds import Bounds
from jaxrare.solver.flow import EPSILON, TINY, Matrix
from jaxrare.solver.horizon import AIM, Problem

LONG = 5000  # with this mean, a Poisson count under half of it has a chance below 1e-330
_TAYLOR = 8


class Uniformised:
    """The chain as jumps P = I + Q / speed, at the times of a Poisson process."""

    def __init__(self, problem: Problem) -> None:
        self.problem, flow = problem, problem.flow
        total, every = flow.total(), np.arange(flow.size, dtype=np.int32)
        self.speed = max(1.05 * float(total.max()), 1e-3 / problem.time)
        self.mean = self.speed * problem.time
        self.jumps = Matrix(
            (flow.size, flow.size),
            np.concatenate([flow.source, every]),
            np.concatenate([flow.target, every]),
            np.concatenate([flow.rate, self.speed - total]) / self.speed,
        )
        self.cost = self.jumps.cost + flow.size + 2000
        self.rounding = flow.rounding

    def summed(self) -> Bounds:
        """Weigh P^k z by the Poisson chances, until what is left cannot matter."""
        problem, mode = self.problem, int(self.mean)
        last = int(self.mean + 38 * math.sqrt(self.mean) + 200)
        problem.meter.expect(self.mean * self.cost)
        falling = np.cumprod(np.arange(mode, 0, -1) / self.mean)[::-1]
        weights = np.concatenate([falling, [1], np.cumprod(self.mean / np.arange(mode + 1, last))])
        weights /= weights.sum()
        if problem.cumulative:
            weights = _tails(weights) / self.speed
        remaining = _tails(weights)
        term, value = problem.reward, np.zeros(problem.flow.size)
        for count, weight in enumerate(weights):
            if weight > TINY:
                value += weight * term
            if count % 8 == 0:
                problem.meter.spend(8 * self.cost)
                rest = remaining[count] * term.max()
                if rest <= AIM / 1000 * value[problem.wanted].min() + TINY:
                    break
            term = self.jumps.times(term)
        return Bounds(value, value, value + rest).widened((count + 2) * self.rounding)

    def settled(self, limit: int) -> Bounds | None:
        """Step until the chain has forgotten its start, and close the sum by a formula.

        After k steps, the hazard P^k leak / P^k 1 and the mean reward P^k z / P^k 1 lie, for
        ever after, between their least and greatest values over the states: later values are
        averages of these. None if that has not pinned the answer down after `limit` steps.
        """
        problem, leak = self.problem, self.problem.flow.leak
        same = np.allclose(leak, problem.reward, rtol=4 * EPSILON, atol=0)
        term, alive, dying = problem.reward, np.ones(len(leak)), leak
        leaks, earned, earlier = bool(leak.any()), np.zeros(len(leak)), math.inf
        for count in range(1, limit):
            if problem.cumulative:
                earned += term
            term = self.jumps.times(term)
            if leaks:
                alive, dying = self.jumps.times(alive), term if same else self.jumps.times(dying)
            if count % 32:
                continue
            problem.meter.spend(32 * self.cost * (1 + leaks * (2 - same)))
            left = alive > TINY
            if not left.any():
                return Bounds.exactly(earned / self.speed).widened(count * self.rounding)
            rounding = 2 * count * self.rounding
            hazards, means = dying[left] / alive[left] / self.speed, term[left] / alive[left]
            fastest, slowest = hazards.max() * (1 + rounding), hazards.min() * (1 - rounding)
            if count & (count - 1) == 0:
                width = np.log(means.max() / means.min()) + (leaks and np.log(fastest / slowest))
                if count >= 1024 and earlier * math.exp(-((count / 1e4) ** 2)) < width < math.inf:
                    return None  # parts of the chain mix far more slowly than it jumps
                earlier = width
            if self.mean * (1 - fastest) < max(LONG, 2 * count):
                continue
            low = earned / self.speed + alive * (means.min() * self._tail(fastest, count))
            high = earned / self.speed + alive * (means.max() * self._tail(slowest, count))
            found = Bounds((low + high) / 2, low, high)
            if found.at(problem.wanted).spread() <= AIM + 4 * rounding:
                return found.widened(rounding)
        return None

    def _tail(self, hazard: float, count: int) -> float:
        """The weight of the terms from number `count` on, if each is 1 - hazard of the last."""
        exponent = -self.mean * hazard - count * math.log1p(-hazard)
        if not self.problem.cumulative:
            return math.exp(exponent)
        return (-math.expm1(exponent) / hazard if hazard else self.mean - count) / self.speed


def _tails(weights: np.ndarray) -> np.ndarray:
    """The sum of the entries after each."""
    return np.append(np.cumsum(weights[:0:-1])[::-1], 0.0)


def _halvings(mean: float, size: int) -> int:
    """Enough that even a path through every state seldom jumps twice in one slice of time."""
    return math.ceil(math.log2(32 * (mean + size + 100)))


def _product_cost(size: int) -> float:
    return 15_000 + 6 * size**2 + size**3 / 18


def squaring_cost(mean: float, size: int) -> float:
    return (_halvings(mean, size) + _TAYLOR) * _product_cost(size)


def squared(problem: Problem, steps: Uniformised) -> Bounds:
    """Square the transition matrix of a short time, with the leak as one more state.

    Rows are rescaled to sum to 1, so a rounding error acts as a relative change of the rates
    and is not doubled by each squaring.
    """
    size = problem.flow.size
    halvings = _halvings(steps.mean, size)
    problem.meter.expect(squaring_cost(steps.mean, size))
    mean = math.ldexp(steps.mean, -halvings)
    jumps = np.eye(size + 1)
    jumps[:size, :size], jumps[:size, size] = steps.jumps.dense(), problem.flow.leak / steps.speed
    chances = math.exp(-mean) * np.cumprod([1, *(mean / np.arange(1, _TAYLOR + 2))])
    reward = np.append(problem.reward, 0.0)
    power, matrix, earned = np.eye(size + 1), np.zeros_like(jumps), np.zeros(size + 1)
    for chance, later in zip(chances[:-1], _tails(chances), strict=False):
        problem.meter.spend(_product_cost(size))
        matrix += chance * power
        earned += later / steps.speed * (power @ reward)
        power = power @ jumps
    for _ in range(halvings):
        problem.meter.spend(_product_cost(size))
        matrix /= matrix.sum(axis=1, keepdims=True)
        earned += matrix @ earned
        matrix = matrix @ matrix
    value = (earned if problem.cumulative else matrix @ reward)[:size]
    # A chance exp(-x) changes by x times the change in the rates, and x < 745.
    error = 8 * halvings * (size + 745) * EPSILON
    return Bounds.exactly(value).widened(error, problem.underflow() * steps.mean)

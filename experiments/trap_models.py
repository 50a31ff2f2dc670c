"""Random systems with a hidden mechanism, and their exact values.

Each has two to three dozen like servers, written one by one, and is down when some have failed. Its
twin counts the failed servers in one variable, and so can be solved. The mechanism's own rate is
set so that it is worth a given share of the answer.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxrare as rare
from jaxrare.model import expr


class Pool:
    """The servers of a system, one by one or counted. Rates are those of one server."""

    def __init__(self, rng: np.random.Generator, counted: bool) -> None:
        self.system, self.rng, self.counted = rare.Builder("trap"), rng, counted
        self.size, self.needed = int(rng.integers(24, 37)), int(rng.integers(4, 7))
        self.lam, self.mu = 10 ** rng.uniform(-4.2, -3.3), 10 ** rng.uniform(-0.7, 0)
        if counted:
            self.failed = self.system.integer("failed", high=self.size)
        else:
            self.servers = [self.system.integer(f"x{k}", high=1) for k in range(self.size)]
            self.failed = expr.add(*self.servers)

    def between(self, low: float, high: float) -> float:
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def flag(self, name: str, on: Any, off: Any, when: Any = True) -> Any:
        flag = self.system.boolean(name)
        self.system.event(f"{name} begins", when=~flag & when, rate=on, then={flag: True})
        self.system.event(f"{name} ends", when=flag, rate=off, then={flag: False})
        return flag

    def counter(self, name: str, high: int, up: Any, down: Any) -> Any:
        count = self.system.integer(name, high=high)
        self.system.event(f"{name} rises", when=count < high, rate=up, then={count: count + 1})
        self.system.event(f"{name} falls", when=count > 0, rate=down, then={count: count - 1})
        return count

    def fail(self, rate: Any, **more: Any) -> None:
        self._each("fails", 1, rate, **more)

    def repair(self, rate: Any, **more: Any) -> None:
        self._each("is repaired", -1, rate, **more)

    def _each(self, name: str, step: int, rate: Any, when: Any = True, then: Any = ()) -> None:
        if self.counted:
            able = self.size - self.failed if step > 0 else self.failed
            change = {self.failed: self.failed + step, **dict(then)}
            self.system.event(name, when=(able > 0) & when, rate=able * rate, then=change)
        for x in () if self.counted else self.servers:
            change = {x: int(step > 0), **dict(then)}
            self.system.event(
                f"{x} {name}", when=(x == int(step < 0)) & when, rate=rate, then=change
            )

    def fail_all(self, rate: Any, when: Any, then: Any) -> None:
        all_ = {self.failed: self.size} if self.counted else dict.fromkeys(self.servers, 1)
        self.system.event("all fail", when=when, rate=rate, then=all_ | then)


def crew_called_away(pool: Pool, rate: float) -> None:
    """While two rare alarms ring at once, nothing is repaired."""
    fire, flood = (pool.flag(name, rate, pool.between(1e-3, 1e-2)) for name in ("fire", "flood"))
    pool.fail(pool.lam)
    pool.repair(pool.mu, when=~(fire & flood))


def faults_in_order(pool: Pool, rate: float) -> None:
    """Three interlocks that fail in one order let a surge take every server."""
    first = pool.flag("sensor", rate, pool.between(0.01, 0.1))
    second = pool.flag("relay", rate, pool.between(0.01, 0.1), first)
    third = pool.flag("breaker", rate, pool.between(0.01, 0.1), first & second)
    pool.fail(pool.lam)
    pool.repair(pool.mu)
    pool.fail_all(pool.between(0.01, 1), first & second & third, {third: False})


def backlog(pool: Pool, rate: float) -> None:
    """A long queue of other work holds up every repair."""
    high = int(pool.rng.integers(6, 11))
    tickets = pool.counter("tickets", high, rate, pool.between(0.002, 0.01))
    pool.fail(pool.lam)
    pool.repair(rare.where(tickets >= high - 1, pool.mu / pool.between(100, 1000), pool.mu))


def creeping_heat(pool: Pool, rate: float) -> None:
    """Servers fail faster with each degree, with no threshold to look for."""
    degrees = pool.counter("degrees", 7, rate, pool.between(0.02, 0.1))
    pool.fail(pool.lam * pool.between(2.5, 3.2) ** expr.apply("max", degrees - 0.0, 0.0))
    pool.repair(pool.mu)


def thrashing(pool: Pool, rate: float) -> None:
    """With two servers out, retries may start to feed on themselves until all are up again."""
    storm, hot = pool.system.boolean("retries"), pool.between(50, 300)
    pool.system.event("begin", when=~storm & (pool.failed >= 2), rate=rate, then={storm: True})
    pool.system.event("end", when=storm & (pool.failed == 0), rate=1.0, then={storm: False})
    pool.fail(pool.lam * rare.where(storm, hot, 1))
    pool.repair(pool.mu)


def botched_repairs(pool: Pool, rate: float) -> None:
    """A repair may leave a wrong setting until an audit. With two, a failure spreads to all."""
    wrong, chance = pool.system.integer("wrong", high=2), rate / (1 + rate)
    pool.system.event("audit", when=wrong > 0, rate=pool.between(1e-3, 1e-2), then={wrong: 0})
    pool.fail(pool.lam)
    pool.repair(pool.mu * rare.where(wrong < 2, 1 - chance, 1))
    pool.repair(pool.mu * chance, when=wrong < 2, then={wrong: wrong + 1})
    pool.fail_all(pool.lam * pool.size, wrong == 2, {wrong: 0})


def either_supply(pool: Pool, rate: float) -> None:
    """Poor power, from either of two small cut sets that share a part, wears servers out."""
    a, b, c, d = (pool.flag(name, rate, pool.between(0.02, 0.2)) for name in "abcd")
    pool.fail(pool.lam * rare.where((a & b & c) | (a & d & ~b), pool.between(300, 2000), 1))
    pool.repair(pool.mu)


def spares_run_out(pool: Pool, rate: float) -> None:
    """Each failure takes a spare from the shelf. While deliveries are stopped, it may empty."""
    stock, strike = pool.system.integer("stock", high=4, start=4), pool.flag("strike", rate, 2e-3)
    pool.system.event("delivery", when=(stock < 4) & ~strike, rate=0.5, then={stock: 4})
    pool.fail(pool.lam)
    pool.repair(pool.mu, when=stock > 0, then={stock: stock - 1})


def split_brain(pool: Pool, rate: float) -> None:
    """Two clocks wander. When they differ by five ticks, servers fence each other off."""
    back = pool.between(0.01, 0.05)
    east, west = (pool.counter(name, 6, rate, back) for name in ("east", "west"))
    apart = expr.apply("abs", east - west) >= 5
    pool.fail(pool.lam + rare.where(apart, pool.between(0.1, 1), 0))
    pool.repair(pool.mu)


def rollout(pool: Pool, rate: float) -> None:
    """A bad release must slip past three canaries, each of which nearly always stops it."""
    stage, slips = pool.system.integer("stage", high=4), rate / (1 + rate)
    pool.system.event("release", when=stage == 0, rate=1e-3, then={stage: 1})
    on_trial = (stage > 0) & (stage < 4)
    pool.system.event("passes", when=on_trial, rate=slips, then={stage: stage + 1})
    pool.system.event("is stopped", when=on_trial, rate=1 - slips, then={stage: 0})
    pool.system.event("rollback", when=stage == 4, rate=pool.between(0.05, 0.5), then={stage: 0})
    pool.fail(rare.where(stage == 4, pool.between(0.02, 0.2), pool.lam))
    pool.repair(pool.mu, when=stage != 4)


Mechanism = Callable[[Pool, float], None]
EARLY: tuple[Mechanism, ...] = (
    crew_called_away,
    faults_in_order,
    backlog,
    creeping_heat,
    thrashing,
    botched_repairs,
    either_supply,
)
# These were written after the checks, and no check was changed for them.
LATE: tuple[Mechanism, ...] = (spares_run_out, split_brain, rollout)
MEASURES = (rare.Unavailability(), rare.MTTF(), rare.Unreliability(8760), rare.FailureFrequency())


class Trap(NamedTuple):
    name: str
    model: rare.Model
    measure: Any
    exact: float
    share: float


def trap(mechanism: Mechanism, seed: int) -> Trap:
    measure, wanted = MEASURES[seed % len(MEASURES)], np.random.default_rng(seed).uniform(0.2, 0.99)

    def built(rate: float, counted: bool) -> rare.Model:
        pool = Pool(np.random.default_rng([seed, len(mechanism.__name__)]), counted)
        mechanism(pool, pool.system.parameter("rate", rate))
        return pool.system.build(down=pool.failed >= pool.needed)

    twin = built(1.0, True)

    def solved(rate: float) -> float:
        return rare.solve(twin.with_parameters({"rate": rate}), measure).value

    def share(rate: float) -> float:
        return 1 - (without / solved(rate)) ** (-1 if measure.name == "mttf" else 1)

    without, (low, high) = solved(0.0), (1e-14, 1.0)
    for _ in range(14):
        middle = math.sqrt(low * high)
        if abs((found := share(middle)) - wanted) < 0.03 and 0.2 <= found <= 0.99:
            break
        low, high = (middle, high) if found < wanted else (low, middle)
    name = f"{mechanism.__name__}-{seed}.{measure.name}"
    model = dataclasses.replace(built(middle, False), name=name)
    return Trap(name, model, measure, solved(middle), found)

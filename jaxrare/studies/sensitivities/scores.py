"""Cycles that carry the derivative of their log-likelihood in every parameter at once.

A jump by event k has the Laplace transform r_k / (R + s), so it adds r_k'/r_k - R'/(R + s) to
the path's score (Nakayama, "Fast simulation methods for highly dependable systems", 4.1 and 4.2).
One score for each parameter and each node would cost their product. So the score is kept at one
real discount, and the rest, R' (1/(R + s0) - 1/(R + s)), is kept for one stay of the path, drawn
in proportion to its size. What a step earns is reduced to one number by the slopes of the answer
before it meets the scores. The work is then the sum of the parameters and the nodes.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrare.engine import draw
from jaxrare.engine.compiler import compiled
from jaxrare.engine.driver import BLOCK, Call, is_busy, repeat
from jaxrare.engine.dynamics import Function
from jaxrare.engine.modes import Modes
from jaxrare.engine.proposal import Context
from jaxrare.samplers.cycles import detours, step
from jaxrare.samplers.cycles.lanes import Lanes, Setup, Sums
from jaxrare.samplers.cycles.slopes import Worth


class RateSlopes(eqx.Module):
    """What stays fixed while scores are drawn. Derivatives are in the parameters' logarithms.

    Attributes:
        total: The derivative of the total rate.
        chosen: That of one event's rate, from a state with the event as one more row.
        paid: That of the reward's logarithm, if the reward reads a parameter.
        pays_length: The reward is the cycle's length, and not its gain.
        modes: The proposal's, with launches spread more evenly.
        touches: Whether each mode depends on each parameter; None unless some do not.
        baseline: The discount s0 of the score.
    """

    total: Function
    chosen: Function
    paid: Function | None
    modes: Modes | None
    touches: Bool[Array, "parameters modes"] | None
    baseline: Float[Array, ""]
    pays_length: bool = eqx.field(static=True)


class Marks(NamedTuple):
    """What a path has gathered.

    Attributes:
        slope, rate, mass: Of the stay that was drawn: R', R, and its weight in the draw.
        masses: The weight of all the stays.
        duration: The mean time that the path has taken.
    """

    score: Float[Array, "parameters lanes"]
    slope: Float[Array, "parameters lanes"]
    rate: Float[Array, " lanes"]
    mass: Float[Array, " lanes"]
    masses: Float[Array, " lanes"]
    duration: Float[Array, " lanes"]


class Totals(NamedTuple):
    """Each lane's sums, in units of the answer.

    Attributes:
        gain: The derivative that comes through the gain.
        inside: The part of it from modes that depend on the parameter.
        rest: The derivative that comes through everything else.
        shift: The whole derivative, under the second set of slopes.
        exposure: How many events that depend on the parameter the walks could expect.
        fired: How many of them, or of its rewards, excursions took.
        plain: The gain itself; the same under the second slopes; and times its path's duration.
        by_mode: The gain of each mode; that gain's growth with the horizon; and its luck, which is
            the flux that it was launched for less the flux that it offered, and has mean 0.
    """

    gain: Float[Array, "parameters lanes"]
    inside: Float[Array, "parameters lanes"]
    rest: Float[Array, "parameters lanes"]
    shift: Float[Array, "parameters lanes"]
    exposure: Float[Array, "parameters lanes"]
    fired: Int[Array, "parameters lanes"]
    plain: Float[Array, "3 lanes"]
    by_mode: Float[Array, "3 modes lanes"]


class Scored(NamedTuple):
    """Lanes with their scores. `now` and `held` go with the walkers of those names.

    Attributes:
        steps: How many the excursion has taken.
        alive: Whether a walk has reached the end of its window.
    """

    lanes: Lanes
    now: Marks
    held: Marks
    steps: Int[Array, " lanes"]
    alive: Bool[Array, " lanes"]
    totals: Totals


def start(rate_slopes: RateSlopes, lanes: Lanes, score: np.ndarray) -> Scored:
    """Lanes whose first paths begin with `score`."""
    wide, row = np.zeros(score.shape), np.zeros(score.shape[1])
    modes = 0 if rate_slopes.touches is None else rate_slopes.touches.shape[1]
    marks: Any = (score, wide, row, row, row, row)
    totals: Any = (
        *(wide, wide, wide, wide, wide, wide.astype(np.int32)),
        *(np.zeros((3, len(row))), np.zeros((3, modes, len(row)))),
    )
    return Scored(lanes, Marks(*marks), Marks(*marks), lanes.age, lanes.hit, Totals(*totals))


def _stay(
    setup: Setup, rate_slopes: RateSlopes, marks: Marks, context: Context, busy: Array, u: Array
) -> tuple[Marks, Array, Array]:
    """The marks after the stay in a state, what it took off the score, and its length."""
    leave = context.rates.sum(axis=0).astype(jnp.float64)
    pace = setup.dynamics.pace(context.state)[0]
    hold = draw.once(jnp.where(busy, step.reciprocal(leave + rate_slopes.baseline * pace), 0))
    slope = draw.once(rate_slopes.total(context.state))
    marks = marks._replace(score=marks.score - slope * hold, duration=marks.duration + pace * hold)
    if setup.discounts:
        point = setup.nodes[1, 0].real
        mass = pace * leave * hold * point / (leave + point)
        taken = draw.once(u * (marks.masses + mass) < mass)
        drawn = draw.where(taken, (slope, leave, mass), (marks.slope, marks.rate, marks.mass))
        marks = Marks(marks.score, *drawn, marks.masses + mass, marks.duration)  # type: ignore[call-arg]
    return draw.once(marks), slope * hold, hold


def _earned(
    setup: Setup, rate_slopes: RateSlopes, sums: Sums, worth: Worth, rest_of_stay: Any
) -> tuple[Array, Array]:
    """What a step earned: of shape (gain or rest, 4, lanes), and the gain at each node.

    The four multiply the score, the drawn stay's slope, the jump's score and the reward's.
    """
    gain, length = sums.gain * worth.gain, sums.length * worth.length
    ended = sums.lost * worth.lost + (sums.ends * worth.ends).sum(axis=0)
    settled = sums.settled * worth.settled
    gained, lasted, left = (part.real.sum(axis=0) for part in (gain, length, ended))
    none = jnp.zeros_like(gained)
    late = [none, none]
    if setup.discounts:
        late = [(part * rest_of_stay).real.sum(axis=0) for part in (gain, length + ended)]
    on_arrival = setup.dynamics.stops_at_target
    rows = [
        [gained, late[0], *((gained, none) if on_arrival else (none, gained))],
        [lasted + left + settled, late[1], left, lasted if rate_slopes.pays_length else settled],
    ]
    return draw.once(jnp.array(rows)), gain


def _step(setup: Setup, rate_slopes: RateSlopes, worths: tuple[Worth, Worth], s: Scored) -> Scored:
    before, totals = s.lanes, s.totals
    busy = (before.left > 0) & (before.flaw == 0)
    stream, u = draw.uniform(before.stream)
    counts = {"hits": before.sums.hits, "transitions": before.sums.transitions}
    lanes = before._replace(
        stream=stream,
        sums=jax.tree.map(jnp.zeros_like, before.sums)._replace(**counts),
    )
    context = step.context_of(setup, lanes)
    chosen, taken = step.noting_launch(
        lanes, lambda own: detours.depart(setup, rate_slopes.modes, own, context, s.steps)
    )
    after = step.arrive(setup, chosen)

    now, stayed, hold = _stay(setup, rate_slopes, s.now, context, busy, u)
    rate = draw.pick(context.rates, chosen.event).astype(jnp.float64)
    both = draw.once(jnp.concatenate([context.state, chosen.event[None].astype(jnp.int32)]))
    jump = draw.once(rate_slopes.chosen(both) * draw.once(step.reciprocal(rate)))
    paid = rate_slopes.paid(context.state) if rate_slopes.paid else None
    rest_of_stay = None
    if setup.discounts:
        gap = step.reciprocal(now.rate + rate_slopes.baseline) - step.reciprocal(
            now.rate[None] + setup.nodes
        )
        rest_of_stay = draw.once(step.scaled(gap, now.masses * step.reciprocal(now.mass)))
    (earned, at_nodes), (shifted, _) = (
        _earned(setup, rate_slopes, after.sums, worth, rest_of_stay) for worth in worths
    )

    def derivative(factors: Array) -> Array:
        total = factors[0] * now.score + factors[2] * jump
        total = total + factors[1] * now.slope if setup.discounts else total
        return total if paid is None else total + factors[3] * paid

    gained, seen = earned[0, 0], (jump != 0) if paid is None else (jump != 0) | (paid != 0)
    seen &= busy & before.steered
    if rate_slopes.touches is not None and rate_slopes.modes is not None:
        touched = draw.once(jnp.take(rate_slopes.touches, before.mode, axis=1, mode="clip"))
        own = jnp.arange(rate_slopes.touches.shape[1], dtype=jnp.int32)[:, None] == chosen.mode
        growth = draw.once((at_nodes * setup.nodes).real.sum(axis=0))
        launched = jnp.where(after.steered & ~before.steered, chosen.flux, 0)
        stay = jnp.where(before.steered, 0, before.now.weight * before.now.discount[0].real * hold)
        offered = rate_slopes.modes.exit_flux(rate_slopes.modes.keys(context.state)) * draw.once(
            stay
        )
        by_mode = jnp.where(own, draw.once(jnp.array([gained, growth, launched]))[:, None], 0)
        totals = totals._replace(
            inside=totals.inside + jnp.where(touched, derivative(earned[0]), 0),
            by_mode=totals.by_mode + by_mode - (np.arange(3) == 2)[:, None, None] * offered,
        )
        seen &= touched
    totals = totals._replace(
        gain=totals.gain + derivative(earned[0]),
        rest=totals.rest + derivative(earned[1]),
        shift=totals.shift + derivative(draw.once(shifted.sum(axis=0))),
        exposure=totals.exposure + jnp.where(before.steered, 0, jnp.abs(stayed)),
        fired=totals.fired + seen,
        plain=totals.plain + jnp.array([gained, shifted[0, 0], gained * now.duration]),
    )

    held = draw.where(taken, s.now, s.held) if setup.launches else s.held
    now = now._replace(score=now.score + jump)
    finished = draw.once(after.left < before.left)
    fresh, alive = jax.tree.map(jnp.zeros_like, now), s.alive
    if setup.window is not None:  # the next window starts from where this one's walk ended
        alive |= after.sums.ends[0, 0] != 0
        fresh = fresh._replace(score=jnp.where(before.steered, held.score, now.score))
    if setup.launches:
        begins, swaps = draw.once((after.steered & ~before.steered, after.steered ^ before.steered))
        now, held = draw.where(swaps, held, now), draw.where(begins, now, held)
    steps = detours.count(s.steps, before, after)
    return Scored(after, draw.where(finished, fresh, now), held, steps, alive, totals)


@compiled
def advance(
    setup: Setup,
    rate_slopes: RateSlopes,
    worths: tuple[Worth, Worth],
    scored: Scored,
    blocks: Int[Array, ""],
) -> Call:
    one = functools.partial(_step, setup, rate_slopes, worths)
    return repeat(one, lambda now: is_busy(now.lanes), scored, blocks * BLOCK, block=1)

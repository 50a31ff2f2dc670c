"""Time-free paths between regeneration states, many lanes at a time.

A path has two parts. Its *walk* follows the true rates from an anchor to the next anchor, and
measures the cycle's length. Its *excursions* follow the proposal from a point of the walk until
they fail or come home, and measure the rare gain. Every so many steps of the walk, one of the
points passed is drawn in proportion to its predicted flux, and an excursion leaves from there.
A proposal without modes has a single such point, the anchor, and that is ordinary regenerative
importance sampling.

Time is integrated out: a path carries the Laplace transform of its duration, the product of
R / (R + s), at each node s. A lane that finishes a path starts its next one at once.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxrare.engine import draw
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import compiled, thoroughly
from jaxrare.engine.driver import Call, is_busy, level, repeat
from jaxrare.engine.proposal import Context, Proposal, is_vetted, known_mass, masses
from jaxrare.samplers.cycles.lanes import DEPTHS, Lanes, Setup, Walker
from jaxrare.samplers.steered import Flaw

_FADED = 1e-3  # past the horizon with this much chance left of being inside it, play roulette
_BOOST = 0.3  # the chance given to changes of phase on a walk's first step


def _is_steered(setup: Setup, lanes: Lanes) -> Any:
    # A plain bool where it cannot vary, so that XLA drops the other half of the step.
    return lanes.steered if setup.launches else jnp.full(lanes.steered.shape, not setup.walks)


def _scored(setup: Setup, walker: Walker, factor: Array) -> Array:
    scale = draw.once(walker.weight * factor)[None]
    return scaled(walker.discount, scale) if setup.discounts else scale


def scaled(value: Array, real: Array) -> Array:
    # XLA would make the real factor complex, and multiply four times.
    return jax.lax.complex(value.real * real, value.imag * real)


def _moved(setup: Setup, mask: Array, to: Walker, walker: Walker) -> Walker:
    """`to` where the mask holds. Without a horizon, nothing is ever discounted or spared."""
    state = (draw.blend if setup.is_classical else draw.where)(mask, to.state, walker.state)
    if setup.discounts:
        return Walker(state, *draw.where(mask, to[1:], walker[1:]))
    return walker._replace(state=state, weight=draw.where(mask, to.weight, walker.weight))


def arrive(setup: Setup, lanes: Lanes) -> Lanes:
    """Apply each lane's chosen event, score what ends there, and refill."""
    dynamics, sums = setup.dynamics, lanes.sums
    modes = setup.proposal._modes() if setup.proposal else None
    steered, events = _is_steered(setup, lanes), len(dynamics.is_failure)
    moved, stopped = (lanes.event >= 0) & (lanes.event < events), lanes.event == events
    now = lanes.now._replace(state=draw.once(dynamics.jump(lanes.now.state, lanes.event)))

    failed = moved & draw.once(dynamics.target(now.state)[0]) & dynamics.stops_at_target
    lost = moved & ~failed & dynamics.avoid(now.state)[0]
    at_anchor = draw.once((now.state[:, None] == setup.anchors[..., None]).all(axis=0))
    home = at_anchor.any(axis=0)
    if setup.window is not None:
        at_anchor = (lanes.age >= setup.window)[None]
    closed = moved & ~steered & ~failed & ~lost & at_anchor
    scores = steered | (setup.proposal is None)
    gained, forfeited = (jnp.where(end & scores, 1.0, 0.0) for end in (failed, lost))
    if modes is not None:
        share = draw.once(modes.share(now.state, lanes.mode))
        is_loss = jnp.take(modes.is_loss, lanes.mode, mode="clip")
        gained, forfeited = gained * share * ~is_loss, forfeited * share * is_loss
        home = draw.pick(modes.at_home(modes.keys(now.state)).astype(jnp.int32), lanes.mode) > 0
    sums = sums._replace(transitions=sums.transitions + moved)
    if dynamics.stops_at_target:
        sums = sums._replace(
            gain=sums.gain + _scored(setup, now, gained), hits=sums.hits + (gained > 0)
        )
    if dynamics.avoids:
        sums = sums._replace(lost=sums.lost + _scored(setup, now, forfeited))
    if setup.window is not None or len(closed) > 1:
        sums = sums._replace(ends=sums.ends + closed[:, None] * _scored(setup, now, moved)[None])

    over = stopped | failed | lost | jnp.where(steered, moved & home, closed.any(axis=0))
    over, origin = draw.once(over), lanes.origin
    if setup.window is not None:
        origin = jnp.where(closed, now.state, origin)
    finished, begins, held = over, over, lanes.held
    if setup.launches:
        due = ~steered & (over | (moved & ((lanes.age & (setup.stretch - 1)) == 0)))
        begins, resumes = due & (lanes.flux > 0), steered & over & lanes.paused
        finished = over & ~begins & ~resumes
        begins, resumes, finished = draw.once((begins, resumes, finished))
        now, held = _moved(setup, begins | resumes, held, now), _moved(setup, begins, now, held)
        lanes = lanes._replace(
            steered=begins | (steered & ~over),
            paused=jnp.where(begins, ~over, lanes.paused),
            flux=jnp.where(due, 0, lanes.flux),
            launch_weight=jnp.where(begins, now.weight * now.discount[0].real, lanes.launch_weight),
        )
    memory = lanes.memory
    if setup.proposal is not None and memory is not None:
        fresh = jax.tree.map(lambda a: jnp.asarray(a)[..., None], setup.proposal.initial_memory())
        memory = draw.where(begins, fresh, memory)
    return lanes._replace(
        now=draw.once(_moved(setup, finished, Walker(origin, 1.0, 1.0, 1.0), now)),
        held=held,
        hit=lanes.hit if dynamics.stops_at_target else lanes.hit & ~begins,
        memory=memory,
        age=jnp.where(finished, 0, lanes.age) if setup.walks else lanes.age,
        switched=lanes.switched if setup.switches is None else lanes.switched & ~finished,
        origin=origin,
        left=lanes.left - finished,
        sums=sums,
    )


def context_of(setup: Setup, lanes: Lanes) -> Context:
    """What the proposal sees of each lane."""
    dynamics, now = setup.dynamics, lanes.now
    reward = dynamics.reward(now.state)[0]
    if dynamics.stops_at_target:
        reward = jnp.zeros_like(reward)
    elif setup.proposal and (modes := setup.proposal._modes()):
        reward *= modes.share(now.state, lanes.mode)
    return Context(
        dynamics=dynamics,
        homes=setup.anchors,
        discount=setup.nodes[0, 0].real,
        state=now.state,
        rates=draw.once(dynamics.rates(now.state)),
        reward=reward,
        hit=reward > 0 if dynamics.stops_at_target else lanes.hit | (reward > 0),
        weight=now.weight * now.discount[0].real / lanes.launch_weight,
        mode=jnp.where(lanes.steered & (lanes.left > 0), lanes.mode, -1),
        memory=lanes.memory,
    )


def _offer_launch(setup: Setup, lanes: Lanes, walking: Array, stay: Array) -> Lanes:
    """Let this point of the walk replace the held launch point, with its share of the flux."""
    assert setup.proposal is not None
    now, modes = lanes.now, setup.proposal._modes()
    if modes is None:
        first = walking & (lanes.age == 0)
        return lanes._replace(
            held=draw.where(first, now, lanes.held), flux=jnp.where(first, 1, lanes.flux)
        )
    scale = jnp.where(walking, now.weight * now.discount[0].real * stay, 0)
    flux = draw.once(modes.exit_flux(modes.keys(now.state)) * scale)
    stream, u = draw.uniform(lanes.stream)
    choice = draw.choose(flux, lanes.flux, u)
    taken = draw.once(choice.index < len(flux))
    held = draw.where(taken, now, lanes.held)
    return lanes._replace(
        held=held._replace(weight=held.weight / choice.chance),
        mode=jnp.where(taken, choice.index, lanes.mode),
        flux=lanes.flux + flux.sum(axis=0),
        stream=stream,
    )


def _walk_masses(setup: Setup, lanes: Lanes, rates: Array, total: Array) -> Array:
    if setup.switches is None:
        return rates
    rare = jnp.where(setup.switches & (rates > 0), 1.0, 0.0)
    boost = jnp.where(lanes.switched, 0, _BOOST / (lanes.age + 1))
    return rates + rare * (total * boost / jnp.maximum(rare.sum(axis=0), 1))


def starves(proposal: Proposal, context: Context, events: Array, stop: Array) -> Any:
    """Where a proposal's masses leave out an event that could still count."""
    # With modes, home differs from mode to mode, and the audit alone stands guard.
    if is_vetted(proposal) or proposal._modes() is not None:
        return False
    starved = (context.rates > 0) & ~(events > 0) & ~context.leads_home
    return starved.any(axis=0) | ~jnp.isfinite(events.sum(axis=0) + stop)


def depart(setup: Setup, lanes: Lanes, context: Context) -> Lanes:
    """Score each lane's stay in its state, and choose its next event."""
    return decide(setup, lanes, context)[0]


def decide(
    setup: Setup,
    lanes: Lanes,
    context: Context,
    wanted: tuple[Array, Array] | None = None,
    choice: draw.Choice | None = None,
) -> tuple[Lanes, draw.Choice]:
    """`depart`, and the choice that it made.

    Args:
        wanted: Masses to draw from in place of the proposal's.
        choice: One made before, to weigh again at the context's rates.
    """
    dynamics, proposal, rates = setup.dynamics, setup.proposal, context.rates
    busy, steered = (lanes.left > 0) & (lanes.flaw == 0), _is_steered(setup, lanes)
    walking, total = busy & ~steered, draw.once(rates.sum(axis=0))
    pace, leave = dynamics.pace(context.state)[0], total.astype(jnp.float64)
    stay = reciprocal(leave[None] + setup.nodes * pace[None] if setup.discounts else leave[None])
    stay = draw.once(stay)
    flaw = jnp.where(dynamics.invalid(context.state)[0], Flaw.INVALID_MODEL.value, 0)
    if setup.launches:
        lanes = _offer_launch(setup, lanes, walking, stay[0].real)
    now, sums = lanes.now, lanes.sums

    events, stop = _walk_masses(setup, lanes, rates, total), jnp.zeros_like(total)
    mass = None
    if proposal is not None and choice is None:
        if wanted is None:
            wanted = masses(proposal, context)
            if (own := known_mass(proposal, context)) is not None:
                mass = jnp.where(steered, own, events.sum(axis=0))
            starved = steered & (flaw == 0) & starves(proposal, context, *wanted)
            flaw = jnp.where(starved, Flaw.STARVED_EVENT.value, flaw)
        events, stop = draw.where(steered, wanted, (events, stop))
    if mass is None:
        mass = (events := draw.once(events)).sum(axis=0)
    if setup.discounts:
        at_point = jax.lax.stop_gradient(now.discount[1].real)
        spared = jnp.where(steered & ~lanes.hit, 1 / at_point, now.spared)
        faded = setup.reach * at_point * spared < _FADED
        stop = jnp.where(faded, stop + mass, stop)
        now = now._replace(spared=jnp.where(faded, 2 * spared, spared))
    stream, u = draw.uniform(lanes.stream)
    event, chance, chance_to_stop = choice = choice or draw.choose(events, stop, u, mass)
    stops = event == len(rates)

    dead = busy & (total == 0) & (not setup.discounts)
    if not dynamics.stops_at_target:
        # A path that may stop collects the reward only by stopping; any other, as it goes.
        collects = busy & (steered | (proposal is None)) & (context.reward > 0)
        collects &= stops | (chance_to_stop == 0)
        earned = jnp.where(collects, context.reward / jnp.where(stops, chance, 1), 0)
        sums = sums._replace(
            gain=sums.gain + _scored(setup, now, earned) * stay, hits=sums.hits + collects
        )
        flaw = jnp.where(dead & steered & (context.reward > 0), Flaw.ENDLESS_REWARD.value, flaw)
    if setup.walks:
        counted = jnp.where(walking, setup.length(context.state)[0], 0)
        sums = sums._replace(length=sums.length + _scored(setup, now, counted) * stay)
        if not setup.discounts:
            ended = jnp.where(walking & dead, now.weight, 0)
            settled = sums.settled + ended * dynamics.reward(context.state)[0]
            sums = sums._replace(lost=sums.lost + ended[None], settled=settled)

    if sums.luck is not None:
        sums = sums._replace(luck=sums.luck + jnp.where(walking, _luck(context, event, total), 0))

    rate = draw.pick(rates, event).astype(jnp.float64)
    now = now._replace(weight=jnp.where(stops, now.weight, now.weight * rate / (leave * chance)))
    if setup.discounts:
        now = now._replace(discount=scaled(now.discount * stay, leave[None]))
    memory, switched = lanes.memory, lanes.switched
    if proposal is not None and memory is not None:
        remember = jax.vmap(proposal.remember, (context.lane_axes(), 0), -1)
        memory = draw.where(steered, remember(context, event), memory)
    if setup.switches is not None:
        switched |= walking & jnp.take(setup.switches[:, 0], event, mode="fill", fill_value=False)
    flaw = jnp.where(busy, flaw, lanes.flaw).astype(jnp.int32)
    lanes = lanes._replace(
        now=now,
        event=jnp.where(busy & (flaw == 0), event, -1),
        hit=context.hit,
        memory=memory,
        age=lanes.age + walking if setup.walks else lanes.age,
        switched=switched,
        flaw=flaw,
        stream=stream,
        sums=sums,
    )
    return lanes, choice


def noting_launch(lanes: Lanes, depart: Callable[[Lanes], Lanes]) -> tuple[Lanes, Array]:
    """The lanes after `depart`, and where this step became the launch point."""
    held = lanes.held._replace(spared=jnp.full_like(lanes.held.spared, -1))  # taking overwrites it
    after = depart(lanes._replace(held=held))
    taken = draw.once(after.held.spared >= 0)
    spared = jnp.where(taken, after.held.spared, lanes.held.spared)
    return draw.once(after._replace(held=after.held._replace(spared=spared))), taken


def _luck(context: Context, event: Array, total: Array) -> Array:
    """Each event, and a failure at each depth: 1 if it came, less its chance. The mean is 0."""
    came = jnp.arange(len(context.rates), dtype=jnp.int32)[:, None] == event
    each = came - context.rates * reciprocal(total)
    depth = jnp.abs(context.state - context.dynamics.start[:, None]).sum(axis=0)
    failure = draw.once(jnp.where(context.is_failure, each, 0).sum(axis=0))
    return jnp.concatenate(
        [each, jnp.where(np.arange(1, DEPTHS + 1)[:, None] == depth, failure, 0)]
    )


def reciprocal(value: Array) -> Array:
    """1 / value, and 0 at 0. XLA's complex division branches, and is many times slower."""
    if not jnp.iscomplexobj(value):
        return jnp.where(value > 0, 1 / value, 0)
    inverse = 1 / (value.real**2 + value.imag**2)
    return jax.lax.complex(value.real * inverse, -value.imag * inverse)


def _advance(setup: Setup, lanes: Lanes, blocks: Int[Array, ""]) -> Call:
    def step(lanes: Lanes) -> Lanes:
        # The choice crosses the loop's edge, or XLA recomputes it in everything that uses it.
        lanes = arrive(setup, lanes)
        return depart(setup, lanes, context_of(setup, lanes))

    if setup.anchors.shape[1] > 1:  # each has its own count of paths
        return repeat(step, is_busy, lanes, blocks)
    return repeat(step, is_busy, lanes, blocks, prepare=level)


@compiled
@thoroughly
def advance_for_long(setup: Setup, lanes: Lanes, blocks: Int[Array, ""]) -> Call:
    """The same, for a proposal that will need millions of paths."""
    return _advance(setup, lanes, blocks)


advance = compiled(_advance)

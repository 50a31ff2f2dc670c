"""A best-first search of real paths, towards states that meet a condition."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.structure.keys import Numbering, Packing
from jaxrare.structure.state_space import Costs, Rays, program_cost
from jaxrare.structure.work import Meter

_WIDTH = 16  # of each of the two kinds of state that a step expands
_MOST_GOALS = 16
_LARGEST_POOL = 1024


def distance(condition: Expr) -> Expr:
    """How far a state is from meeting a condition: 0 where it does."""
    gaps: dict[Expr, tuple[Expr, Expr]] = {}  # to being true, and to being false
    for node in expr.walk([condition]):
        if node.kind != "bool":
            continue
        op, args = node.op, node.args
        if op == "not":
            gaps[node] = gaps[args[0]][::-1]
        elif op in ("and", "or"):
            true, false = zip(*(gaps[arg] for arg in args), strict=True)
            first, second = ("add", "min") if op == "and" else ("min", "add")
            gaps[node] = expr.apply(first, *true), expr.apply(second, *false)
        else:
            gap = expr.const(1.0)
            if op in ("eq", "ne", "lt", "le"):
                apart = expr.apply("abs", 1.0 * args[0] - args[1])
                if "real" in (args[0].kind, args[1].kind):  # of unknown scale, so keep it below 1
                    apart = expr.where(apart < 1e300, apart / (1 + apart), 1.0)
                gap = gap + apart
            gaps[node] = expr.where(node, 0.0, gap), expr.where(node, gap, 0.0)
    return gaps[condition][0]


def walk_towards(chain: Chain, goals: Sequence[Expr], meter: Meter) -> Iterator[None]:
    """Visit reachable states, yielding whenever one meets a goal, until all have been seen.

    Half of the states of a step are the nearest to each goal. The others give some variable a
    value not seen before, which finds causes that the goals do not mention.

    Raises:
        TooLargeError: `meter` ran out.
        InvalidInputError: A state on the way has a bad rate or update.
    """
    goals = [expr.any_of(goals[k::_MOST_GOALS]) for k in range(min(len(goals), _MOST_GOALS))]
    packing, nearness = Packing(chain), chain.program([distance(g) for g in goals], "real")
    seen, values = Numbering(packing.dtype), Numbering(np.dtype(np.int64))
    rays = Rays(chain, expr.FALSE)
    costs, (call, cells) = Costs(chain), program_cost(nearness)
    pool, gap, novel = np.empty(0, np.intp), np.empty((len(goals), 0)), np.empty(0, bool)
    aside: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    found, nearest, gains = chain.start[:, None], np.full(len(goals), np.inf), 0
    while True:
        known = seen.count
        numbers, first = np.unique(seen.number(packing.pack(found)), return_index=True)
        fresh = found[:, first[numbers >= known]]
        per_state = cells + 10 * len(chain.start) + 500
        meter.spend(costs.call + call + 200_000 + found.shape[1] * per_state + 50 * gap.size)
        row, column = (fresh != chain.start[:, None]).nonzero()
        old = values.count
        codes = values.number((row.astype(np.int64) << 32) + fresh[row, column])
        new = np.zeros(fresh.shape[1], bool)
        codes, first = np.unique(codes, return_index=True)
        new[column[first[codes >= old]]] = True
        # Newer states come first, so that ties go deep.
        pool = np.concatenate([np.arange(known, seen.count), pool])
        gap, novel = np.hstack([nearness(fresh), gap]), np.concatenate([new, novel])
        if not gap[:, : fresh.shape[1]].all():
            yield
        if not len(pool):
            if not aside:
                return
            pool, gap, novel = aside.pop()
        order = np.argsort(gap, kind="stable").T.ravel()  # the goals take turns
        chosen = np.zeros(len(pool), bool)
        chosen[order[:_WIDTH]] = chosen[np.flatnonzero(novel)[:_WIDTH]] = True
        states = packing.unpack(seen.keys[pool[chosen]])
        event, column = (chain.rates(states) > 0).nonzero()
        meter.spend(states.shape[1] * costs.state + costs.jumps(event))
        found = chain.successors(states[:, column], event)
        gains = gains + 1 if (gap.min(axis=1) < nearest).any() else 0
        nearest = np.minimum(nearest, gap.min(axis=1))
        if gains >= min(rays.patience, 8) and len(event):  # a long way that keeps getting shorter
            meter.spend(rays.cost(costs))
            gains, best = 0, np.argsort(nearness(found), kind="stable").T.ravel()[: len(goals)]
            moves = found[:, best] - states[:, column[best]]
            found = np.hstack([found, rays.follow(found[:, best], moves, event[best])])
        kept = ~chosen
        if len(pool) > 2 * _LARGEST_POOL:
            far = kept & ~novel
            far[order[:_LARGEST_POOL]] = False
            if far.any():
                aside.append((pool[far], gap[:, far], novel[far]))
            kept &= ~far
        pool, gap, novel = pool[kept], gap[:, kept], novel[kept]

"""A quick lower bound on the number of states, so that a huge model is refused at once."""

from __future__ import annotations

import numpy as np

from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.expr import Expr
from jaxrare.structure.ranges import NEVER, Facts, Ranges


def has_more_states(chain: Chain, stop: Expr, count: int) -> bool:
    """Whether more than `count` states are sure to be reachable without meeting `stop`.

    k events that can fire at the start, and do not affect each other, lead to 2^k states.
    """
    needed = int(count).bit_length()
    if min(len(chain.events), len(chain.start)) < needed:
        return False
    able = np.flatnonzero(chain.rates(chain.start[:, None])[:, 0])
    if len(able) < needed:
        return False
    after = chain.successors(np.repeat(chain.start[:, None], len(able), axis=1), able)
    ranges, rows = Ranges(chain.model), chain.model.rows
    box: Facts = {expr.var(v.name): (v.start, v.start) for v in chain.model.variables}
    read: set[str] = set()
    written: set[str] = set()
    found = tries = 0
    for number, state in zip(able, after.T.tolist(), strict=True):
        updates = chain.events[number].updates
        reads = expr.variables_of(chain.rate_trees[number], *updates.values()).union(updates)
        if reads & written or read.intersection(updates):
            continue
        wider = dict(box)
        for name in updates:
            ends = int(chain.start[rows[name]]), state[rows[name]]
            wider[expr.var(name)] = min(ends), max(ends)
        if ranges.of(stop, wider) == NEVER:
            box, found = wider, found + 1
            read |= reads
            written.update(updates)
        tries += 1
        if found == needed or tries > 4 * needed:
            break
    return found == needed

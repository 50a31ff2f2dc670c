"""Which events are failures. Model files do not say, and the classical methods need to know."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from jaxrare.errors import InvalidInputError, suggest
from jaxrare.model.chain import Chain
from jaxrare.structure import walks


def classify(chain: Chain, named: Collection[str] | None = None) -> np.ndarray:
    """Whether each of the chain's events is a failure.

    An event is a failure if it can happen in the start state, or if it usually leads further
    from the start state and is much slower than the events that lead back. `Event.failure`
    overrides that, and `named`, the names of all the failures, overrides both.
    """
    if named is not None:
        known = {event.name for event in chain.events}
        for name in set(named) - known:
            raise InvalidInputError(f"no event is named '{name}'", hint=suggest(name, known))
        return np.array([event.name in named for event in chain.events], bool)
    stated = [event.failure for event in chain.events]
    inferred = _infer(chain) if None in stated else stated
    return np.array([i if s is None else s for s, i in zip(stated, inferred, strict=True)], bool)


def _infer(chain: Chain) -> np.ndarray:
    count, start = len(chain.events), chain.start[:, None]
    before, events, rates, after = walks.wander(chain)
    away = np.abs(after - start).sum(axis=0) - np.abs(before - start).sum(axis=0)
    fired, drift = np.bincount(events, minlength=count), np.bincount(events, np.sign(away), count)
    log_rate = np.bincount(events, np.log(rates), count) / np.maximum(fired, 1)
    first = chain.rates(start)[:, 0] > 0
    back = (drift < 0) & ~first
    slow = log_rate < (np.median(log_rate[back]) - np.log(5) if back.any() else np.inf)
    return first | (~back & slow & (fired > 0))

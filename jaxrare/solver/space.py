"""State spaces as the solver and the simulator use them."""

from __future__ import annotations

import numpy as np

from jaxrare.errors import InvalidInputError
from jaxrare.solver.flow import Flow
from jaxrare.structure.graphs import reachable
from jaxrare.structure.state_space import Space, explore
from jaxrare.structure.work import Meter

__all__ = ["Meter", "Space", "explore", "flow_of", "flux", "require_time_to_pass"]


def flux(space: Space, jumps: np.ndarray) -> np.ndarray:
    """The total rate, in each state, of the jumps that a mask picks."""
    return np.bincount(space.source[jumps], space.rate[jumps], space.size).astype(float)


def flow_of(space: Space, leaving: np.ndarray | None = None) -> Flow:
    """The jumps of a space. Those into sinks, or those that `leaving` picks, become the leak."""
    leaving = space.target < 0 if leaving is None else leaving
    inner = ~leaving
    return Flow(space.source[inner], space.target[inner], space.rate[inner], flux(space, leaving))


def require_time_to_pass(space: Space) -> None:
    """Refuse a model in which immediate events can fire for ever."""
    if space.pace.all():
        return
    flow = flow_of(space)
    ends = reachable(flow.target, flow.source, (space.pace > 0) | (flow.leak > 0) | space.stopped)
    if not ends.all():
        number = int(np.flatnonzero(~ends)[-1])
        chain, state = space.chain, space.packing.unpack(space.keys[number : number + 1])
        events = [event for event in chain.model.events if event.immediate]
        weights = chain.program([chain.model.firing_rate(e) for e in events], "real")(state)
        event = events[int(weights.argmax())]
        raise InvalidInputError(
            f"immediate events such as '{event.name}' fire for ever, so that no time passes, "
            f"{space.describe(number)}",
            event.place,
        )

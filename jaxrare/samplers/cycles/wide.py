"""A chunk of cycles on a card."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from jaxrare.engine import wide
from jaxrare.engine.arrays import Array
from jaxrare.engine.compiler import compiled, to_device, to_host
from jaxrare.engine.driver import Driver
from jaxrare.samplers.cycles import step
from jaxrare.samplers.cycles.lanes import Lanes, Setup, Sums


@compiled
def _next_window(groups: Lanes, lanes: Lanes) -> Lanes:
    fresh, alive = wide.copied(groups, len(lanes.left)), lanes.sums.ends[0, 0] != 0
    start, left = fresh.now._replace(state=lanes.origin), alive.astype(np.int32)
    return fresh._replace(
        now=start, held=start, origin=lanes.origin, left=left, quota=left, stream=lanes.stream
    )


def stages(
    setup: Setup, driver: Driver, groups: Lanes, quota: np.ndarray
) -> Iterator[tuple[tuple[Sums, Array], Array, Array]]:
    """For one window after another: each group's sums and paths, and any flaw with its state."""
    setup, groups = to_device((setup, groups))
    lanes = wide.spread(groups, quota, driver.lanes)
    while True:
        lanes = driver.run(functools.partial(step.advance, setup), lanes)
        yield to_host(wide.fold((lanes.sums, lanes.quota), lanes.flaw, lanes.now.state))
        lanes = _next_window(groups, lanes)

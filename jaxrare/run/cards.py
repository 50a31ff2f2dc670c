"""When a run moves to the cards, and how large its chunks are there."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxrare.engine import devices
from jaxrare.engine.devices import Card
from jaxrare.limits import Limits
from jaxrare.run.stopping import Sample
from jaxrare.samplers.estimator import Estimator
from jaxrare.samplers.job import Job
from jaxrare.stats.tally import Tally, normal_quantile

_ELEMENTS = 2**25  # in a step of all lanes: 512 times a core's, which filled an H200
_MOST_LANES = 2**19
_LATENT_LANES = 2**14  # a step of fewer takes about as long
_WORK_PER_CHUNK = 2**35  # array elements
_MOST_EACH = 2**16  # paths of a lane in a chunk
_CHUNKS = 8  # for the paths still needed, so that the last one draws few in vain
_BYTES = 128  # of a card for each element of a step; a chunk takes up to 30, and two run at once


class Pace(NamedTuple):
    """The chunks on the cards, from number `since` on. They grow from `first` to `largest`."""

    lanes: int
    first: int
    largest: int
    since: int

    def size(self, index: int) -> int:
        return min(self.first << min((index - self.since) // _CHUNKS, 40), self.largest)


def _round_down(count: float) -> int:
    return 2 ** math.floor(math.log2(max(count, 1)))


def _work_each(estimator: Estimator, tally: Tally) -> float:
    return estimator.step_work * (1 + tally.transitions / tally.paths)


def _still_needed(job: Job, estimator: Estimator, sample: Sample, *, may_end: bool) -> float:
    """The replications. Where the sample cannot tell, as many again as there have been."""
    whole = sample.pooled(estimator)
    done, summary = whole.paths / estimator.paths_each, whole.summary
    if job.paths is not None:
        return job.paths / estimator.paths_each - done
    if may_end or whole.hits < Limits.fewest_hits or not summary.value:
        return done
    reached = normal_quantile(job.confidence) * abs(summary.standard_error / summary.value)
    left = done * (min(reached / job.rel_error, 1e9) ** 2 - 1)
    return left if left > 0 else done


def pace_for(estimator: Estimator, tally: Tally, needed: float, since: int) -> Pace:
    """For so many replications more, like those of `tally`."""
    each, most = estimator.paths_per_lane, _round_down(_ELEMENTS / estimator.card_width)
    most = max(min(most, _MOST_LANES), Limits.groups)
    latent = min(most, _LATENT_LANES)
    largest = max(_round_down(_WORK_PER_CHUNK / _work_each(estimator, tally)), latent)
    first = min(max(_round_down(needed / _CHUNKS), _round_down(min(needed, latent))), largest)
    lanes = min(max(first // each, min(first, latent), Limits.groups), most)
    largest = min(largest, lanes * (_MOST_EACH if each > 1 else 1))
    return Pace(lanes, min(max(first, lanes), largest), largest, since)


def better_pace(
    job: Job,
    estimator: Estimator,
    sample: Sample,
    now: Pace | None,
    since: int,
    *,
    cores: int,
    may_end: bool,
) -> Pace | None:
    """One for which compiling pays, by the work that is left and never by the clock.

    Args:
        now: None while the run is on the CPU's `cores`.
        may_end: A target may end the run long before its error is reached.
    """
    needed = _still_needed(job, estimator, sample, may_end=may_end)
    pace = pace_for(estimator, sample.tally, needed, since)
    if now is None and (job.device == "gpu" or devices.prefers_a_card()):
        return pace
    work = needed * _work_each(estimator, sample.tally)
    pays = (
        work > Limits.card_work * (1 if now else cores) and job.max_seconds >= Limits.card_seconds
    )
    return pace if pays and (now is None or pace.lanes >= 4 * now.lanes) else None


class Room:
    """The lanes that fit on each card. A chunk that needs more is drawn in halves."""

    def __init__(self) -> None:
        self._most: dict[Card, float] = {}

    def draw(
        self, card: Card, estimator: Estimator, seed: np.random.SeedSequence, size: int, lanes: int
    ) -> Tally:
        """One chunk. A part that runs out of memory is drawn again from its start.

        Raises:
            NoCardError: Other programs hold the card's memory.
        """
        most = min(self._most.get(card, math.inf), card.memory / (_BYTES * estimator.card_width))
        if lanes <= max(most, Limits.groups):
            try:
                with devices.using(card):
                    return estimator.sample_on_card(seed, size, lanes)
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
            if lanes == Limits.groups:
                hint = "Free some of its memory, or use the CPU."
                raise devices.NoCardError(f"the {card.name} has run out of memory", hint=hint)
            self._most[card] = lanes // 2
        halves = [
            self.draw(card, estimator, own, part, lanes // 2)
            for own, part in zip(seed.spawn(2), (size - size // 2, size // 2), strict=True)
            if part
        ]
        return sum(halves[1:], halves[0])

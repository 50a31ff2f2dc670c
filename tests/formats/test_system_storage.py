"""Erasure-coded storage, against chains over single disks."""

import math

import pytest

from jaxrare.errors import InvalidInputError, JaxrareError
from jaxrare.formats.system import erasure_coded_storage, nines
from jaxrare.model import laws
from jaxrare.model.measures import Unavailability
from jaxrare.results.result import Result, Status
from tests.formats.system_support import answers, by_hand, close, solved, without_clocks


def test_groups_are_independent_binomials():
    model = erasure_coded_storage(17, 3, groups=2, afr="2%", rebuild_time="1 day")
    p = 1 / (1 + 8760 / 0.02 / 24)
    group = sum(math.comb(20, n) * p**n * (1 - p) ** (20 - n) for n in range(4, 21))
    assert solved(model, Unavailability()) == close(group * (2 - group))


def put(values, index, value):
    return (*values[:index], value, *values[index + 1 :])


@pytest.mark.parametrize("clocks", [False, True])
@pytest.mark.parametrize(("per_rack", "parity"), [(None, 1), (2, 2), (3, 2)])
def test_racks_latent_errors_and_limited_rebuilds(per_rack, parity, clocks):
    racks = {"rack_outage_rate": 0.05, "rack_outage_time": 2, "rack_loss_rate": 0.01}
    model = erasure_coded_storage(
        4 - parity,
        parity,
        **({"life": laws.Weibull(shape=2, mean=10)} if clocks else {"mttf": 10}),
        rebuild_time=laws.Fixed(0.5) if clocks else 0.5,
        parallel_rebuilds=1,
        latent_error_rate=0.3,
        scrub_interval=4,
        **({"disks_per_rack": per_rack, **racks} if per_rack else {}),
    )
    home = [disk // (per_rack or 4) for disk in range(4)]

    def missing(state):
        return sum(disk == "F" or state[1][rack] for disk, rack in zip(state[0], home, strict=True))

    def moves(state):
        disks, out = state
        starved = missing(state) > parity >= disks.count("F")
        active = [i for i in range(4) if disks[i] == "F" and not out[home[i]] and not starved]
        for i, disk in enumerate(disks):
            yield 0.1 * (disk != "F"), (put(disks, i, "F"), out)
            yield 0.3 * (disk == "."), (put(disks, i, "L"), out)
            yield 0.5 * (disk == "L"), (put(disks, i, "."), out)
            yield 2 / len(active) if i in active else 0, (put(disks, i, "."), out)
        for rack in (0, 1) if per_rack else ():
            yield 0.5 if out[rack] else 0.05, (disks, put(out, rack, not out[rack]))
            yield 0.01, (tuple("F" if home[i] == rack else disks[i] for i in range(4)), out)

    def lost(state):
        return state[0].count("F") + ("L" in state[0]) > parity

    start, model = ((".",) * 4, (False, False)), without_clocks(model)
    assert answers(model) == close(by_hand(start, moves, lost))
    unavailable = by_hand(start, moves, lambda state: lost(state) or missing(state) > parity)
    assert answers(model, "unavailable") == close(unavailable)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"mttf": 5}, "exactly one"),
        ({"afr": 2}, "percentage or a rate"),
        ({"afr": None, "life": 5}, "must be a law"),
        ({"afr": None, "life": laws.Weibull(shape=0, scale=1)}, "disk.life"),
        ({"afr": laws.Fixed(1)}, "afr: expected a number"),
        ({"rebuild_time": "2 per day"}, "rebuild_time: expected a time"),
        ({"rebuild_time": None}, "rebuild_time cannot be None"),
        ({"groups": 0}, "groups: expected a whole number"),
        ({"scrub_interval": 5}, "needs latent_error_rate"),
        ({"rack_loss_rate": 1}, "needs disks_per_rack"),
        ({"disks_per_rack": 1}, "needs rack_outage_rate"),
        ({"groups": 50_000, "rebuild_time": laws.Fixed(1)}, "50,000 variables"),
    ],
)
def test_bad_arguments_are_named(keys, cause):
    with pytest.raises(JaxrareError, match=cause) as caught:
        erasure_coded_storage(4, 2, **{"afr": 0.01, "rebuild_time": 1, **keys})
    assert caught.value.place.source == __file__


def test_nines_come_only_from_a_probability_that_can_be_trusted():
    fields = {"measure": "unreliability", "method": "crude", "standard_error": 0, "interval": None}
    assert nines(Result(value=1e-11, status=Status.CONVERGED, **fields)) == close(11)
    assert (nines(1), nines(0)) == (0, math.inf)
    for wrong in (Result(value=0, status=Status.NO_HITS, **fields), 2, math.nan, "1e-3"):
        with pytest.raises(InvalidInputError):
            nines(wrong)

"""The papers' models as TOML, against their exact values and their PRISM files."""

import collections

import numpy as np
import pytest

import jaxrare as rare
from jaxrare.formats import load
from jaxrare.model.chain import Chain
from jaxrare.model.measures import MEASURES
from tests.formats.system_support import close, solved
from tests.support import EXAMPLES, assert_matches, reference_rows

LARGER = {"processor.count": 4, "disk.count": 5, "disk.needed": 3}
FILES = {
    "tandem_v1": ("tandem_computer.toml", {}),
    "tandem_v2": ("tandem_computer.toml", LARGER),
    "replicated_db": ("replicated_db.toml", {}),
    "dds": ("dds_dedicated.toml", {}),
    "dds_deferred7": ("dds_deferred.toml", {}),
    "dds_fcfs": ("dds_fcfs.toml", {}),
    "dds_group_fcfs": ("dds_group_fcfs.toml", {}),
}
QUICK = (
    *("tandem_v1.", "tandem_v2.gamma", "tandem_v2.mttf", "replicated_db.gamma"),
    *(f"dds.n2.lam1_6000.mu{mu}.{measure}" for mu in (0, 1) for measure in ("mttf", "unrel")),
    "dds_deferred7.mu1.mttf",
)


@pytest.mark.parametrize("name", FILES)
def test_each_takes_forty_lines_or_fewer(name):
    assert len((EXAMPLES / FILES[name][0]).read_text().splitlines()) <= 40


@pytest.mark.parametrize(
    "row", [r for r in reference_rows() if r["id"].startswith(QUICK)], ids=lambda row: row["id"]
)
def test_the_solver_gives_the_reference_value(row):
    file, constants = FILES[row["model"]]
    measure = MEASURES[row["measure"]](*([row["time"]] if "time" in row else []))
    model = load(file, constants=row["constants"] | constants)
    assert solved(model, measure) == close(row["value"])


def as_prism(state, ours, theirs):
    """The PRISM files keep a queue of type numbers, where a system keeps each unit's place."""
    result = np.zeros(len(theirs.variables), np.int32)
    for variable, value in zip(ours.variables, state, strict=True):
        name = variable.name.replace("disk_", "d").replace("controller_", "c")
        part, _, role = name.replace("processor", "p").partition("_")
        if not role:
            result[theirs.rows[part]] = value
        elif role == "called":
            result[theirs.rows["on" if part == "repair" else f"on_{part}"]] = value
        elif value:
            result[theirs.rows[f"q{value}"]] += theirs.rows[part] + 1
    return result


@pytest.mark.parametrize(
    ("name", "constants"),
    [
        ("dds", {"n": 4}),
        ("dds_deferred7", {"n": 3, "r": 2}),
        ("dds_fcfs", {}),
        ("dds_group_fcfs", {}),
    ],
)
def test_the_chain_is_the_prism_files_along_walks_to_full_queues_and_back(name, constants):
    constants = {"lam": 0.01, "mu": 0.7, **constants}
    ours, theirs = (Chain(load(f, constants=constants)) for f in (FILES[name][0], f"{name}.prism"))
    downs = [chain.program([chain.model.labels["down"]], "bool") for chain in (ours, theirs)]

    def jumps(chain, state):
        rates = chain.rates(state[:, None])[:, 0]
        events = np.flatnonzero(rates)
        return rates[events], chain.successors(np.tile(state[:, None], len(events)), events), events

    def totals(rates, successors):
        found = collections.Counter()
        for rate, after in zip(rates, successors.T, strict=True):
            found[tuple(after)] += rate
        return dict(found)

    rng, state, fullest = np.random.default_rng(0), ours.start, 0
    for step in range(300):
        rates, successors, events = jumps(ours, state)
        same = as_prism(state, ours.model, theirs.model)
        after = np.array([as_prism(each, ours.model, theirs.model) for each in successors.T]).T
        assert totals(rates, after) == close(totals(*jumps(theirs, same)[:2]))
        assert downs[0](state[:, None]) == downs[1](same[:, None])
        assert same.any() or (state == ours.start).all()
        failing = np.array([ours.events[k].failure for k in events])
        fullest += not failing.any()
        weights = np.where(failing, 1.0, 0.1 if step < 130 else 200)
        state = successors[:, rng.choice(len(events), p=weights / weights.sum())]
    assert fullest


@pytest.mark.parametrize(
    ("name", "measure", "value", "precision"),
    [
        # Closed forms and matrix exponentials, computed apart from this package.
        ("data_hall", rare.Unavailability(), 2.6448e-7, 1e-4),
        ("data_hall", rare.FailureFrequency(), 1.5372e-7, 1e-4),
        ("safety_loop", rare.PFD(87600), 1.73274e-3, 1e-5),
        ("flight", rare.Unreliability(9.2), 1.3517319e-6, 1e-6),
        ("storage_lrc", rare.Unreliability(8760), 6.57828e-10, 1e-5),
    ],
)
def test_an_engineers_job_has_its_reference_value(name, measure, value, precision):
    found = rare.solve(load(name), measure)
    assert found.value == pytest.approx(value, rel=precision, abs=0)


def test_a_fleet_that_shares_its_network():
    found = rare.estimate(
        load("storage_fleet"), rare.Unreliability(8760), rel_error=0.007, max_seconds=600
    )
    assert_matches(found, 2.5099e-8)

"""The sparse chain, the cut sets and the gradient, each against a plain way of doing the same."""

import itertools

import numpy as np
import pytest

import jaxrare as rare
from experiments import plants, trap_models
from jaxrare.samplers.implicants.cut_sets import Weighed
from jaxrare.samplers.implicants.pilot import Pilot
from jaxrare.samplers.implicants.sparse_chain import SparseChain
from jaxrare.samplers.job import new_job
from jaxrare.structure.timing import Timing


@pytest.mark.parametrize("crew", plants.CREWS)
def test_the_sparse_chain_moves_as_the_chain_does(crew):
    model = plants.plant(3, 14, 0.3, [crew, *plants.COUPLINGS])
    sparse = SparseChain(Timing(new_job(model, rare.Unavailability()).setting()))
    chain, rng, lanes = sparse.chain, np.random.default_rng(0), np.arange(20)
    states = np.repeat(sparse.start[None], len(lanes), axis=0)
    event, lane = np.indices((len(chain.events), len(lanes))).reshape(2, -1)
    for _ in range(30):
        rates = chain.rates(before := sparse.plain(states, lanes))
        np.testing.assert_allclose(sparse.rates(states, lane, event), rates.ravel(), rtol=1e-12)
        chosen = ((rates > 0) * rng.random(rates.shape)).argmax(axis=0)
        sparse.jump(states, lanes, chosen)
        np.testing.assert_array_equal(sparse.plain(states, lanes), chain.successors(before, chosen))


@pytest.mark.parametrize("name", ["crew_called_away", "either_supply", "spares_run_out"])
def test_a_hidden_mechanism_raises_a_doubt_before_any_path_is_forced(name):
    trap = trap_models.trap(getattr(trap_models, name), 0)
    assert Pilot(new_job(trap.model, trap.measure)).doubt


@pytest.mark.parametrize("crew", plants.CREWS)
def test_crews_and_weather_raise_none(crew):
    model = plants.plant(5, 16, 3e-3, [crew, "storm", "cold spares"])
    assert Pilot(new_job(model, rare.Unavailability())).doubt == ""


def scheduler_of(model, measure):
    return Pilot(new_job(model, measure, rel_error=0.2)).estimator.scheduler


@pytest.mark.parametrize("seed", range(3))
def test_cut_sets_are_counted_and_drawn_as_a_list_of_them_would_be(seed):
    scheduler = scheduler_of(model := plants.plant(seed, 9, 1e-3, []), rare.Unavailability())
    modules, rng = scheduler.modules, np.random.default_rng(seed)
    failed = np.array(list(itertools.product([0, 1], repeat=9)))
    states = np.zeros((9, len(failed)), np.int32)
    states[modules.rows.of(np.arange(9))[1]] = failed.T
    down = failed[modules.chain.program([model.labels["down"]], "bool")(states)[0]]
    minimal = down[(down[:, None] >= down).all(axis=2).sum(axis=1) == 1]
    lane, module = np.nonzero(failed)
    counts = scheduler.sets.count(len(failed), lane, modules.first[module] + 1)
    np.testing.assert_array_equal(counts, (failed[:, None] >= minimal).all(axis=2).sum(axis=1))

    odds = rng.uniform(0.2, 1, (len(modules.module), 1))
    weighed, each = Weighed(scheduler.sets, odds), (odds[modules.first + 1, 0] ** minimal).prod(1)
    assert weighed.totals[0] == pytest.approx(each.sum())
    lane, state = weighed.draw(np.zeros(draws := 200_000, int), rng)
    keys = np.bincount(lane, 2 ** modules.module[state]).astype(int)
    found, wanted = (
        np.bincount(keys, minlength=512)[minimal @ 2 ** np.arange(9)],
        draws * each / each.sum(),
    )
    assert found.sum() == draws
    assert (np.abs(found - wanted) < 4.5 * np.sqrt(wanted)).all()


@pytest.mark.parametrize("measure", [rare.Unavailability(), rare.Unreliability(15)], ids=str)
def test_the_gradient_is_that_of_the_density(measure):
    scheduler = scheduler_of(plants.plant(4, 7, 1e-3, ["shared", "storm", "cold spares"]), measure)
    rng, start = np.random.default_rng(0), scheduler.parameters
    draws, weights = scheduler.draw(200, rng).draws, rng.random(200)
    slopes = scheduler.log_densities(start, draws)[1](weights)
    for name, value in start.items():
        way = 1e-6 * rng.normal(size=value.shape)
        up, down = (
            scheduler.log_densities(start | {name: value + w}, draws)[0] for w in (way, -way)
        )
        assert weights @ (up - down) / 2 == pytest.approx((slopes[name] * way).sum(), rel=1e-4)

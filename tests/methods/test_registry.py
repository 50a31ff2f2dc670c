"""A new method is its own code and one line of registration. The rest comes for nothing."""

import dataclasses
import threading
import time
import types

import numpy as np
import pytest

import jaxrare as rare
from jaxrare import deadline
from jaxrare.methods import registry
from jaxrare.methods.method import TIME_FREE, Method
from jaxrare.run import workers
from jaxrare.samplers.estimator import Estimator
from jaxrare.stats.tally import Tally
from tests.support import assert_matches

MODEL = rare.load("nakayama_example1.prism", constants={"eps": 0.1})
EXACT = rare.solve(MODEL, rare.Gamma()).value


class Even(Estimator):
    """Cycles on the host, in which every enabled event is as likely as any other."""

    def __init__(self, job):
        self.setting, self.options, self.threads = job.setting(), job.options, set()
        self.query = self.setting.query

    def sample(self, seed, count):
        self.threads.add(threading.get_ident())
        chain, rng = self.setting.chain, np.random.default_rng(seed)
        down = chain.program([self.query.target], "bool")
        states, path = np.repeat(chain.start[:, None], count, axis=1), np.arange(count)
        weights, scores = np.full(count, self.options["factor"]), np.zeros(count)
        while len(path):
            deadline.check()
            time.sleep(self.options["pause"])
            rates = chain.rates(states)
            event = (rng.random(rates.shape) * (rates > 0)).argmax(axis=0)
            weights *= rates[event, np.arange(len(path))] * (rates > 0).sum(0) / rates.sum(0)
            states = chain.successors(states, event)
            failed = down(states)[0]
            scores[path[failed]] = weights[failed]
            going = ~failed & (states != chain.start[:, None]).any(axis=0)
            states, path, weights = states[:, going], path[going], weights[going]
        return Tally(scores[:, None], np.ones(count, np.int64), 0, np.count_nonzero(scores))

    def value(self, means):
        return means[:, 0]


@pytest.fixture
def built(monkeypatch):
    estimators = []

    def build(job):
        estimators.append(Even(job))
        return estimators[-1]

    even = Method("even", "equal chances", build, {"factor": 1.0, "pause": 0.0}, TIME_FREE)
    family = types.SimpleNamespace(METHODS=[even], PROPOSALS={})
    monkeypatch.setattr(registry, "FAMILIES", [*registry.FAMILIES, family])
    return estimators


def estimate(**arguments):
    return rare.estimate(MODEL, rare.Gamma(), method="even", **arguments)


def test_it_runs_on_every_core(built, monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 3)
    result = estimate(rel_error=0.006, options={"pause": 0.002})
    assert (result.method, result.status, len(built[0].threads)) == ("even", "converged", 3)
    assert_matches(result, EXACT)


def test_it_ends_at_the_deadline(built):
    result = estimate(max_seconds=0.3, options={"pause": 1})
    assert (result.status, result.paths) == ("truncated", 0)


def test_it_resumes_from_a_checkpoint(built, tmp_path):
    estimate(paths=4096, checkpoint=tmp_path / "run")
    resumed, whole = estimate(paths=20_000, checkpoint=tmp_path / "run"), estimate(paths=20_000)
    assert dataclasses.replace(resumed, seconds=None) == dataclasses.replace(whole, seconds=None)


def test_it_is_audited(built):
    result = estimate(options={"factor": 0.9})
    assert (result.status, result.interval) == ("audit_failed", None)


def test_it_is_refused_by_name_outside_its_scope(built):
    with pytest.raises(rare.UnsupportedError, match="'even' covers only measures with no horizon"):
        rare.estimate(MODEL, rare.Unreliability(1), method="even")

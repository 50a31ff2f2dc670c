"""A result says which routes were tried, and why each was taken or left."""

import json
import time

import pytest

import jaxrare as rare
from jaxrare import cli
from jaxrare.run import gate, plan
from jaxrare.samplers.job import new_job
from tests.support import ROOT

DDS = {"lam": 1 / 6000, "mu": 1}


def routes(result):
    return [(attempt.route, attempt.taken) for attempt in result.plan]


def test_a_small_model_is_solved():
    result = rare.estimate(rare.load("dds", constants={"n": 1, **DDS}), rare.Unavailability())
    assert routes(result) == [("proof", False), ("solve", True)]


def test_a_large_model_says_why_it_was_not_solved(tmp_path):
    result = rare.estimate(rare.load("dds", constants={"n": 6, **DDS}), rare.Gamma())
    assert routes(result) == [
        *(("proof", False), ("solve", False), ("independent modules", False)),
        *(("implicants", False), ("particles", False), ("solve", False), ("twisted", False)),
        *(("learned", True), ("solved modes", True), ("a check by particles", True)),
    ]
    assert "solv" in result.plan[1].reason
    result.save(tmp_path / "result.json")
    assert rare.load_result(tmp_path / "result.json").plan == result.plan


def test_independent_parts_with_clocks_are_solved():
    builder = rare.Builder()
    a, b = (builder.boolean(name) for name in "ab")
    for x in (a, b):
        builder.event("fails", when=~x, delay=rare.Weibull(shape=2, scale=1e6), then={x: True})
    result = rare.estimate(builder.build(down=a & b), rare.Unreliability(1))
    assert routes(result) == [("proof", False), ("independent modules", True)]
    assert result.value == pytest.approx(1e-24, rel=1e-9, abs=0)


def test_check_prints_the_plan_of_a_measure(capsys):
    command = ["check", "two_state", "--const", "lam=1,mu=1", "--measure", "gamma"]
    assert cli.run(command) == 0
    assert "Plan for gamma" in capsys.readouterr().out
    cli.run([*command, "--json"])
    (printed,) = json.loads(capsys.readouterr().out)["plans"]
    names = ["proof", "solve", "independent modules", "implicants", "particles", "solve", "twisted"]
    assert [r["route"] for r in printed["routes"]] == [*names, "learned", "particles", "solve"]


def test_work_that_never_looks_at_the_clock_is_left_behind():
    job = new_job(rare.load("dds", constants={"n": 2, **DDS}), rare.Gamma(), max_seconds=0.5)
    ended = []
    result = plan.Plan(job, "bfb", build=lambda *_: ended.append(time.sleep(3))).run().result
    assert (result.status, ended) == ("truncated", [])


@pytest.mark.parametrize("method", ["crude", "exponential-transform"])
def test_with_clocks_the_audit_counts_as_neither_tuning_nor_sampling(method, monkeypatch):
    model, now, real = (
        rare.load(ROOT / "tests/stored/ageing_pair.toml"),
        time.monotonic,
        plan.answer,
    )
    ahead = [0.0]

    def slow(job):
        ahead[0] += 1000
        return real(job)

    monkeypatch.setattr(time, "monotonic", lambda: now() + ahead[0])
    monkeypatch.setattr(plan, "answer", slow)
    gate._promises.clear()
    measure = rare.IntervalUnavailability(3000)
    seconds = rare.estimate(model, measure, method=method, paths=8192, max_seconds=1e4).seconds
    assert seconds.tune + seconds.sample < 1000 < seconds.total

"""A sweep resumes from its checkpoint, and from nobody else's."""

import shutil

import pytest

import jaxrare as rare
from jaxrare.studies import journal
from jaxrare.studies.series import Series
from tests.report import models
from tests.support import ROOT

MODEL = models.triple()
RATES = [1e-3, 2e-3, 3e-3]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def answered(monkeypatch):
    jobs = []

    def answer(self, job, real=Series.answer):
        jobs.append(job)
        return real(self, job)

    monkeypatch.setattr(Series, "answer", answer)
    return jobs


def sweep(file, rates=RATES, model=MODEL, measure=None, **settings):
    measure = measure or rare.Unavailability()
    return rare.sweep(model, measure, {"lam": rates}, checkpoint=file, **settings)


@pytest.mark.parametrize("cut", [0, 1, 200])
def test_each_point_is_on_disk_before_the_next_begins(file, answered, cut):
    left = {}

    def look(progress):  # what a kill at this moment would leave
        left[round(3 * progress.done)] = file.exists() and file.read_bytes()

    first = sweep(file, progress=look, target=1e-8)
    file.write_bytes(left[2][: len(left[2]) - cut])
    answered.clear()

    resumed = sweep(file, target=1e-8)

    kept = 1 if cut else 2
    assert [job.model.parameters["lam"] for job in answered] == RATES[kept:]
    assert resumed.points[:kept] == first.points[:kept]
    assert [r.value for r in resumed.results] == [r.value for r in first.results]
    assert sweep(file, target=1e-8) == resumed


def test_points_may_be_added(file, answered):
    sweep(file, RATES[1:])

    found = sweep(file)

    assert len(answered) == 3
    exact = [models.unavailability(rate) for rate in RATES]
    assert [r.value for r in found.results] == pytest.approx(exact, rel=1e-9, abs=0)


def test_a_point_without_a_promise_is_run_again_only_with_more_time(file, monkeypatch):
    limits = []

    def answer(self, job):
        limits.append(job.max_seconds)
        return models.result(status=rare.Status.BUDGET_SPENT)

    monkeypatch.setattr(Series, "answer", answer)
    for limit in (5, 5, 4, float("inf"), 6):
        sweep(file, [1e-3], max_seconds=limit)

    assert limits == [5, float("inf")]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model": models.triple(mu=2.0)}, "another model"),
        ({"measure": rare.MTTF()}, "another model"),
        ({"measure": rare.Unavailability(down="failed>1")}, "another model"),
        ({"rates": RATES[:1]}, "another model"),
        ({"seed": 1}, "'seed'"),
        ({"method": "bfb"}, "'method'"),
        ({"method": rare.BalancedFailureBiasing()}, "'method'"),
        ({"options": {"effort": 2}}, "'options'"),
        ({"rel_error": 0.1}, "'rel_error'"),
        ({"target": 1e-8}, "'target'"),
    ],
)
def test_another_sweeps_checkpoint_is_refused_and_left_alone(file, change, cause):
    sweep(file)
    before = file.read_bytes()

    with pytest.raises(rare.InvalidInputError, match=cause):
        sweep(file, **change)
    assert file.read_bytes() == before


def test_damage_and_a_later_format_are_refused(file, monkeypatch):
    sweep(file)
    monkeypatch.setattr(journal, "FORMAT", 0)
    with pytest.raises(rare.UnsupportedError, match="format 1"):
        sweep(file)
    monkeypatch.undo()
    file.write_bytes(file.read_bytes().replace(b'"value": ', b'"value": 1', 1))
    with pytest.raises(rare.InvalidInputError, match="damaged"):
        sweep(file)


def test_two_sweeps_cannot_share_a_checkpoint(file):
    with pytest.raises(rare.InvalidInputError, match="another run"):
        sweep(file, progress=lambda _: sweep(file))


def test_a_checkpoint_of_format_1_resumes(file, answered):
    stored = ROOT / "tests" / "stored"
    shutil.copy(stored / "sweep_checkpoint_format1.txt", file)
    model = rare.load(stored / "pair_and_single.prism", constants={"eps": 0.1})

    found = rare.sweep(model, rare.MTTF(), {"eps": [0.1, 0.2, 0.3]}, target=5, checkpoint=file)

    assert [job.model.parameters["eps"] for job in answered] == [0.3]
    assert found.results[0].value == pytest.approx(rare.solve(model, rare.MTTF()).value, rel=1e-9)

"""A checkpoint resumes its own run, and no other."""

import dataclasses

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import save_file

import jaxrare as rare
from jaxrare.results.result import Interrupted
from jaxrare.samplers.cycles.regenerative import Regenerative
from tests.support import assert_matches


def dds(lam="1/6000"):
    return rare.load("dds", constants={"n": 2, "lam": lam, "mu": 1})


def estimate(measure=None, lam="1/6000", **arguments):
    model = dds(lam)
    arguments = {"method": "bfb", "max_seconds": 200} | arguments
    return rare.estimate(model, measure or rare.Gamma(), **arguments)


def timeless(result):
    return dataclasses.replace(result, seconds=None)


def interrupt_after(share):
    def progress(now):
        if now.phase == "sampling" and now.done > share:
            raise KeyboardInterrupt

    return progress


@pytest.fixture
def saved(tmp_path):
    estimate(paths=50_000, checkpoint=tmp_path / "run")
    return tmp_path / "run"


@pytest.mark.parametrize(
    ("measure", "budget"),
    [(rare.Gamma(), {"rel_error": 0.01}), (rare.Unreliability(840), {"paths": 60_000})],
)
def test_a_resumed_run_ends_as_an_unbroken_one(measure, budget, tmp_path):
    whole, file = estimate(measure, **budget), tmp_path / "run"
    with pytest.raises(Interrupted) as stopped:
        estimate(measure, **budget, checkpoint=file, progress=interrupt_after(0.3))

    resumed = estimate(measure, **budget, checkpoint=file)
    again = estimate(measure, **budget, checkpoint=file)

    assert 0 < stopped.value.result.paths < whole.paths
    assert timeless(resumed) == timeless(again) == timeless(whole)
    assert [path.name for path in tmp_path.iterdir() if path.suffix != ".lock"] == ["run"]


def test_stored_paths_are_not_drawn_again(tmp_path, monkeypatch):
    file, sizes, sample = tmp_path / "run", [], Regenerative.sample
    estimate(paths=1_000_000, checkpoint=file)

    def counted(self, seed, count):
        sizes.append(count)
        return sample(self, seed, count)

    monkeypatch.setattr(Regenerative, "sample", counted)

    assert estimate(paths=1_100_000, checkpoint=file).paths == 1_100_000
    assert 100_000 < sum(sizes) < 200_000


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lam": "1/6001"}, "another model"),
        ({"measure": rare.MTTF()}, "another measure"),
        ({"measure": rare.Gamma(down="p>=2")}, "another measure"),
        ({"seed": 1}, "another seed"),
        ({"options": {"p": 0.6}}, "other options"),
        ({"method": "sfb"}, "another method"),
        ({"paths": 40_000}, "more paths"),
    ],
)
def test_another_run_is_refused(saved, change, cause):
    before = saved.read_bytes()

    with pytest.raises(rare.InvalidInputError, match=cause):
        estimate(**{"paths": 60_000} | change, checkpoint=saved)
    assert saved.read_bytes() == before


def test_damage_anywhere_is_refused(saved):
    whole = saved.read_bytes()
    places = np.random.default_rng(0).integers(len(whole), size=10)
    flips = [
        whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in [*range(0, 600, 23), *places]
    ]

    for damaged in [whole[:5], whole[:-1], whole + b"x", b"notes", *flips]:
        saved.write_bytes(damaged)
        with pytest.raises(rare.JaxrareError, match="checkpoint"):
            estimate(checkpoint=saved)
        assert saved.read_bytes() == damaged


def test_a_later_version_is_refused(saved):
    with safe_open(saved, "numpy") as file:
        header = file.metadata()
    save_file({"other": np.zeros(1)}, saved, header | {"version": "4"})

    with pytest.raises(rare.UnsupportedError, match="version 4"):
        estimate(checkpoint=saved)


def test_a_failed_write_leaves_the_old_checkpoint(saved, monkeypatch):
    def full(handle):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full)

    with pytest.raises(rare.InvalidInputError, match="No space"):
        estimate(paths=200_000, checkpoint=saved)
    assert saved.read_bytes() == before
    assert [path for path in saved.parent.iterdir() if path.suffix != ".lock"] == [saved]


@pytest.mark.parametrize("measure", [rare.Gamma(), rare.MTTF()])
def test_a_run_resumes_where_its_paths_no_longer_repeat(measure, tmp_path, monkeypatch):
    file, sample = tmp_path / "run", Regenerative.sample
    first = estimate(measure, paths=2_000_000, checkpoint=file)
    monkeypatch.setattr(Regenerative, "sample", lambda s, seed, n: sample(s, seed.spawn(1)[0], n))

    again = estimate(measure, paths=2_000_000, checkpoint=file)
    longer = estimate(measure, paths=4_000_000, checkpoint=file)
    resumed = estimate(measure, paths=4_000_000, checkpoint=file)

    assert (again.status, again.paths, again.value) == ("converged", first.paths, first.value)
    assert (longer.status, longer.paths) == ("converged", 4_000_000)
    assert longer.standard_error == pytest.approx(first.standard_error / 2**0.5, rel=0.1)
    assert_matches(longer, rare.solve(dds(), measure).value)
    assert timeless(resumed) == timeless(longer)


def test_two_runs_cannot_share_a_checkpoint(saved):
    def intrude(now):
        with pytest.raises(rare.InvalidInputError, match="another run is using"):
            estimate(paths=60_000, checkpoint=saved)
        seen.append(now)

    seen = []
    estimate(paths=60_000, checkpoint=saved, progress=intrude)
    assert seen

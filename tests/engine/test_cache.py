"""The cache saves compiling, and never changes an answer."""

import os

import jax
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.engine import cache, compiler, stored
from jaxrare.engine.proposal import normalise
from tests.cli.program import finish, start


def test_other_rates_and_horizons_compile_nothing(tmp_path):
    def run(rate, horizon):
        line = f"estimate dds --const n=2,lam={rate},mu=1 --measure unreliability --time {horizon}"
        outcome = finish(start(line, "--method=learned", "--json", cache=tmp_path))
        assert (outcome.code, outcome.err) == (0, "")
        return outcome.json, sorted((tmp_path / "jaxrare").iterdir())

    (first, entries), (second, later) = run(1 / 6000, 840), run(1 / 5000, 1000)

    model = rare.load("dds", constants={"n": 2, "lam": 1 / 5000, "mu": 1})
    exact = rare.solve(model, rare.Unreliability(1000)).value
    assert first["seconds"]["compile"] > 0
    assert (second["seconds"]["compile"], later) == (0, entries)
    assert abs(second["value"] - exact) < 4 * second["standard_error"] < 0.02 * exact
    assert (tmp_path / "jaxrare").stat().st_mode & 0o077 == 0


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Runs a function as a new process would, and says whether that compiled it."""

    def run(function, expected):
        monkeypatch.setattr(compiler, "_programs", type(compiler._programs)())
        before = compiler.programs_compiled()
        with cache.using(tmp_path / "jaxrare"):
            found = compiler.compiled(function)(np.array([1.0, 3.0]))
        assert np.asarray(found).tolist() == expected
        return compiler.programs_compiled() > before

    return run


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:],
    ],
)
def test_a_damaged_entry_is_replaced(compiles, damage, tmp_path):
    assert compiles(normalise, [0.25, 0.75])
    [entry] = (tmp_path / "jaxrare").iterdir()
    entry.write_bytes(damage(entry.read_bytes()))

    assert compiles(normalise, [0.25, 0.75])
    assert not compiles(normalise, [0.25, 0.75])


def test_a_closure_is_known_by_what_it_computes(compiles):
    def times(factor):
        table = np.full(5000, factor)  # large, so a printer might leave it out
        return lambda x: jax.numpy.asarray(table)[x.astype(int)] * x

    assert compiles(times(2.0), [2, 6])
    assert compiles(times(3.0), [3, 9])
    assert not compiles(times(2.0), [2, 6])


@pytest.mark.parametrize("part", ["_source_at_start", "_surroundings"])
def test_other_source_or_another_machine_compiles_again(compiles, monkeypatch, part):
    compiles(normalise, [0.25, 0.75])
    monkeypatch.setattr(stored, part, lambda: "other")

    assert compiles(normalise, [0.25, 0.75])


def test_a_folder_that_others_can_write_is_not_used(compiles, tmp_path):
    compiles(normalise, [0.25, 0.75])
    (tmp_path / "jaxrare").chmod(0o777)

    assert compiles(normalise, [0.25, 0.75])


def test_a_folder_that_cannot_be_made_is_no_error(compiles, tmp_path):
    (tmp_path / "jaxrare").write_text("in the way")

    assert compiles(normalise, [0.25, 0.75])


def test_the_least_recently_used_go_first(tmp_path):
    store = cache.Cache(tmp_path / "jaxrare", limit=3500)
    for key in "abc":
        store.put(key, key.encode() * 1000)
    (store.folder / "notes.txt").write_text("not an entry" * 1000)
    for entry in store.folder.iterdir():
        os.utime(entry, (1, 1))
    store.get("a")
    store.get("c")

    store.put("d", b"d" * 1000)

    assert [key for key in "abcd" if store.get(key) == key.encode() * 1000] == ["a", "c", "d"]
    assert (store.folder / "notes.txt").exists()


def test_a_relative_cache_home_is_ignored(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    monkeypatch.setenv("HOME", str(tmp_path))

    assert cache.users_folder() == tmp_path / ".cache" / "jaxrare"


def test_a_library_call_leaves_no_cache_and_no_setting(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiler, "_programs", type(compiler._programs)())
    settings = dict(jax.config.values)
    model = rare.load("two_state", constants={"lam": 1e-3, "mu": 1})

    result = rare.estimate(model, rare.Unavailability(), method="bfb", paths=1000)

    assert result.seconds.compile > 0
    assert jax.config.values == settings
    assert not list(tmp_path.iterdir())

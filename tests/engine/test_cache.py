"""The cache saves compiling, and never changes an answer."""

import functools
import warnings

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxrare as rare
from jaxrare.engine import cache, compiler
from jaxrare.engine.proposal import normalise
from tests.cli.program import finish, start


def test_other_rates_and_horizons_compile_nothing(tmp_path):
    def run(rate, horizon):
        line = f"estimate dds --const n=2,lam={rate},mu=1 --measure unreliability --time {horizon}"
        outcome = finish(start(line, "--method=learned", "--json", cache=tmp_path))
        assert (outcome.code, outcome.err) == (0, "")
        return outcome.json, sorted(tmp_path.rglob("*-cache"))

    (first, entries), (second, later) = run(1 / 6000, 840), run(1 / 5000, 1000)

    model = rare.load("dds", constants={"n": 2, "lam": 1 / 5000, "mu": 1})
    exact = rare.solve(model, rare.Unreliability(1000)).value
    assert first["seconds"]["compile"] > 0
    assert later == entries != []
    assert abs(second["value"] - exact) < 4 * second["standard_error"] < 0.02 * exact
    assert (tmp_path / "jaxrare").stat().st_mode & 0o077 == 0


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Runs a function as a new process would, and says whether that compiled it."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "wanted", True)
    monkeypatch.setattr(compiler, "_programs", dict)
    settings, events = dict(jax.config.values), []

    def listen(event, **_):
        events.append(event)

    def reset(folder=None):
        for name in settings:
            if jax.config.values[name] != settings[name]:
                jax.config.update(name, settings[name])
        jax.config.update("jax_compilation_cache_dir", folder)
        compilation_cache.reset_cache()
        cache.start.cache_clear()
        events.clear()

    def run(function, expected):
        reset()
        with warnings.catch_warnings():
            found = compiler.compiled(function)(np.array([1.0, 3.0]))
        assert np.asarray(found).tolist() == expected
        return "/jax/compilation_cache/cache_hits" not in events

    jax.monitoring.register_event_listener(listen)
    yield run
    jax.monitoring.unregister_event_listener(listen)
    reset(settings["jax_compilation_cache_dir"])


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
    [entry] = tmp_path.rglob("*-cache")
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


def test_an_entry_that_a_kill_left_without_its_time_does_not_block_others(compiles, tmp_path):
    compiles(normalise, [0.25, 0.75])
    next(tmp_path.rglob("*-atime")).unlink()

    first, _, third = (compiles(jax.numpy.negative, [-1, -3]) for _ in range(3))

    assert (first, third) == (True, False)


def test_another_processor_compiles_again(compiles, monkeypatch):
    compiles(normalise, [0.25, 0.75])
    monkeypatch.setattr(cache, "_processor", lambda: "other")

    assert compiles(normalise, [0.25, 0.75])


def test_a_folder_that_others_can_write_is_not_used(compiles, tmp_path):
    compiles(normalise, [0.25, 0.75])
    (tmp_path / "jaxrare").chmod(0o777)

    assert compiles(normalise, [0.25, 0.75])


def test_a_folder_that_cannot_be_made_is_no_error(compiles, tmp_path):
    (tmp_path / "jaxrare").write_text("in the way")

    assert compiles(normalise, [0.25, 0.75])


def test_the_least_recently_used_go_first(compiles, tmp_path, monkeypatch):
    def times(factor):
        return compiles(lambda x: factor * x, [factor, 3 * factor])

    for factor in (2.0, 3.0, 5.0):
        times(factor)
    entries = list(tmp_path.rglob("*-cache"))
    monkeypatch.setattr(cache, "LIMIT", sum(entry.stat().st_size for entry in entries) + 400)
    notes = entries[0].with_name("notes.txt")
    notes.write_text("not an entry" * 1000)

    compiled = [times(factor) for factor in (2.0, 5.0, 7.0, 2.0, 5.0, 7.0, 3.0)]

    assert compiled == [False, False, True, False, False, False, True]
    assert notes.exists()


def test_a_relative_cache_home_is_ignored(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    monkeypatch.setenv("HOME", str(tmp_path))

    assert cache.private_folder().parent == tmp_path / ".cache" / "jaxrare"
    assert not (tmp_path / "here").exists()


def test_an_option_that_xla_lacks_is_left_out(compiles, monkeypatch):
    monkeypatch.setitem(compiler._CPU_OPTIONS, "xla_cpu_option_of_another_release", True)

    assert compiles(normalise, [0.25, 0.75])
    assert not compiles(normalise, [0.25, 0.75])


def test_a_library_call_leaves_no_cache_and_no_setting(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiler, "_programs", functools.cache(dict))
    cache.start.cache_clear()
    settings = dict(jax.config.values)
    model = rare.load("two_state", constants={"lam": 1e-3, "mu": 1})

    result = rare.estimate(model, rare.Unavailability(), method="bfb", paths=1000)

    assert result.seconds.compile > 0
    assert jax.config.values == settings
    assert not list(tmp_path.iterdir())

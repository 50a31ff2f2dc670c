"""Each command's answers, shapes and exit codes."""

import math
import re

import pytest
import typer

import jaxrare as rare
from tests.cli.program import finish, jaxrare, start
from tests.support import EXAMPLES, REFERENCE, ROOT

ITEM = "two_state --const lam=1e-6,mu=2"
DDS = "dds --const n=2,lam=1/6000 --const mu=1"
DDS_GAMMA = 5.02849e-4
TYPER_LOADS_RICH = [*map(int, typer.__version__.split(".")[:3])] < [0, 21, 1]
KEYS = {
    *("format", "measure", "time", "constants", "method", "value", "standard_error", "confidence"),
    *("interval", "status", "advice", "paths", "transitions", "relative_variance", "seconds"),
    "seed",
}


def close(value):
    return pytest.approx(value, rel=1e-6, abs=0)


@pytest.mark.parametrize("command", ["estimate", "solve"])
def test_one_result_is_one_object(command):
    outcome = jaxrare(f"{command} {ITEM} --measure unreliability --time 10*8760 --json")

    assert (outcome.code, outcome.err) == (0, "")
    result = outcome.json
    assert set(result) >= KEYS
    assert set(result["seconds"]) == {"compile", "tune", "sample", "total"}
    assert result["value"] == close(-math.expm1(-0.0876))
    assert (result["status"], result["time"]) == ("exact", 87600)
    assert result["constants"] == {"lam": 1e-6, "mu": 2}


def test_several_values_are_repeated_or_joined():
    line = f"solve {ITEM} --measure unreliability,MTTF --time 1,min(2,5) --time 3 --json"

    results = jaxrare(line).json["results"]

    assert [r["time"] for r in results] == [1, 2, 3, None]
    assert [r["value"] for r in results] == close(
        [-math.expm1(-t * 1e-6) for t in (1, 2, 3)] + [1e6]
    )


def test_each_method_gets_its_own_options_and_the_worst_status_sets_the_code():
    outcome = jaxrare(
        f"estimate {DDS} --measure gamma --method crude,bfb --option p=0.7 --paths 1e4 --json"
    )

    crude, biased = outcome.json["results"]
    model = rare.load("dds", constants={"n": 2, "lam": 1 / 6000, "mu": 1})
    direct = rare.estimate(model, rare.Gamma(), method="bfb", options={"p": 0.7}, paths=10_000)
    assert (biased["value"], biased["status"]) == (direct.value, "converged")
    assert (outcome.code, crude["interval"]) == (3, None)
    assert crude["advice"]


def test_infinity_is_a_string():
    outcome = jaxrare("estimate --measure mttf --json", REFERENCE / "traps" / "cannot_fail.dft")

    assert (outcome.code, outcome.json["value"]) == (0, "inf")


def test_the_readable_result_has_the_value_and_its_interval():
    line = f"estimate {DDS} --measure gamma --method bfb --paths 1e5"

    text, result = jaxrare(line).out, jaxrare(line, "--json").json

    low, high = map(float, re.search(r"95% interval +\[(\S+), (\S+)\]", text).groups())
    assert [low, high] == pytest.approx(result["interval"], rel=1e-4, abs=0)
    assert f"{result['value']:.5g} ±" in text
    assert "converged" in text


def test_a_value_near_one_is_not_rounded_to_it():
    text = jaxrare("solve two_state --const lam=1e-10,mu=1 --property", "S=? [ x=0 ]").out

    assert "0.9999999999" in text


def test_properties_come_from_text_names_and_files(tmp_path):
    file = tmp_path / "asked.csl"
    file.write_text('const double T;\n"early": P=? [ F<=T "down" ];\n"long": S=? [ "down" ];\n')
    both = close([-math.expm1(-5e-6), 1e-6 / (2 + 1e-6)])

    def values(*arguments):
        results = jaxrare(f"estimate {ITEM},T=5 --json", *arguments).json["results"]
        return [result["value"] for result in results]

    assert values("--property", file) == both
    assert values("--properties", file) == both
    assert values("--properties", file, "--property", "early,long") == both
    written = ("--property", "P=? [ F[0,5] x=1 ]", "--property", "long")
    assert values("--properties", file, *written) == both
    assert jaxrare("solve --json", REFERENCE / "traps" / "transient_default.jani").json[
        "value"
    ] == close(501000)


def test_check_shows_what_was_understood(tmp_path):
    file = tmp_path / "pair.prism"
    file.write_text(
        "ctmc const double idle = 3;\nmodule m a : [0..2]; b : bool;\n"
        "[mend] a>0 -> 1 : (a'=a-1);\n[wear] a<2 -> 1e-3 : (a'=a+1);\n"
        '[snap] !b -> 1e-5 : (b\'=true);\nendmodule\nlabel "down" = a=2 | b;\n'
    )

    found, text = jaxrare("check --json", file).json, jaxrare("check", file)

    assert [(v["name"], v["high"], v["boolean"]) for v in found["variables"]] == [
        ("a", 2, False),
        ("b", 1, True),
    ]
    assert [(e["line"], e["failure"]) for e in found["events"]] == [
        (3, False),
        (4, True),
        (5, True),
    ]
    assert len(found["failure_modes"]) == 2
    assert "idle" in found["unused"][0]
    assert text.code == 0
    assert all(word in text.out for word in ("Failure modes (2)", "failures: 2", "idle"))
    assert len(jaxrare("check --json --down a=1", file).json["failure_modes"]) == 1
    named = jaxrare("check --json --option", f"failures={found['events'][0]['name']}", file).json
    assert [event["failure"] for event in named["events"]] == [True, False, False]


@pytest.mark.parametrize("name", ["power_supply.toml", "storage_weibull.toml", "server.csv"])
def test_check_reads_other_formats(name):
    found = jaxrare("check --json", EXAMPLES / name).json

    assert len(found["events"]) == len(rare.load(EXAMPLES / name).events)
    assert found["failure_modes"]


def test_a_tuned_proposal_is_saved_and_used(tmp_path):
    file = tmp_path / "dds.safetensors"

    tuned = jaxrare(f"tune {DDS} --measure gamma --json -o", file)
    used = jaxrare(f"estimate {DDS} --measure gamma --json --paths 2e4 --proposal", file).json
    foreign = jaxrare(f"estimate {ITEM} --measure gamma --proposal", file)

    assert (tuned.code, tuned.json["proposal"]) == (0, str(file))
    assert tuned.json["history"][-1]["relative_variance"] < 0.1
    assert used["value"] == pytest.approx(DDS_GAMMA, rel=0.005, abs=0)
    assert foreign.code == 2


def test_compare_lists_each_method_and_the_exact_value():
    line = f"compare {DDS} --measure gamma --method crude,bfb --option bfb.p=0.7 --paths 1e4"

    outcome = jaxrare(line, "--json")

    assert [result["method"] for result in outcome.json["results"]] == ["crude", "bfb"]
    assert outcome.json["exact"] == pytest.approx(DDS_GAMMA, rel=1e-5, abs=0)
    assert outcome.code == 3  # crude sees too few failures
    assert "bfb(p=0.7)" in jaxrare(line).out


def test_the_version_is_the_projects():
    version = re.search(r'^version = "(.*)"', (ROOT / "pyproject.toml").read_text(), re.M)[1]

    assert jaxrare("--version") == (0, f"jaxrare {version}\n", "")


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        ("estimate --help", {"numpy", "jax"} | (set() if TYPER_LOADS_RICH else {"rich"})),
        (f"estimate {DDS} --measure mttf", {"jax"}),
    ],
)
def test_heavy_libraries_wait_until_they_are_needed(line, unwanted, tmp_path):
    outcome = finish(start(line, cache=tmp_path, python=("-X", "importtime", "-m", "jaxrare")))

    imported = {row.rpartition("|")[2].strip() for row in outcome.err.splitlines()}
    assert outcome.code == 0
    assert "typer" in imported
    assert not imported & unwanted
    assert not list(tmp_path.iterdir())


def test_the_manuals_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = re.findall(r"^jaxrare (.*)", (ROOT / "docs" / "cli.md").read_text(), re.M)

    assert len(lines) >= 5
    assert {line: jaxrare(line).code for line in lines} == dict.fromkeys(lines, 0)

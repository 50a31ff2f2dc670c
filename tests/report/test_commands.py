import math

import pytest

from jaxrare.cli import request
from jaxrare.studies.stored import load_result
from tests.cli.program import jaxrare

ITEM = "two_state --const mu=2 --measure unavailability"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2..4,7", [2, 3, 4, 7]),
        ("4..2", [4, 3, 2]),
        ("0..1:3", [0, 0.5, 1]),
        ("1e-3..1e-1:3:log", [1e-3, 1e-2, 1e-1]),
        ("1/4..2*2:3:log", [0.25, 1, 4]),
    ],
)
def test_ranges(text, expected):
    assert request.values("--vary", [text]) == expected


def test_a_sweep_prints_and_writes_every_combination(tmp_path):
    files = [part for kind in ("json", "csv", "svg") for part in ("-o", tmp_path / f"s.{kind}")]
    done = jaxrare("sweep two_state --measure unavailability --vary lam=1,3,mu=1..2 --json", *files)
    assert done.code == 0
    rows = [(r["point"]["lam"], r["point"]["mu"], r["value"]) for r in done.json["results"]]
    expected = [
        (lam, mu, pytest.approx(lam / (lam + mu), abs=0, rel=1e-9))
        for lam in (1, 3)
        for mu in (1, 2)
    ]
    assert rows == expected
    assert load_result(tmp_path / "s.json").to_dict() == done.json
    assert (tmp_path / "s.csv").read_text().count("exact") == 4
    assert "mu=2" in (tmp_path / "s.svg").read_text()


def test_a_sweep_over_structure_and_time():
    done = jaxrare(
        "sweep dds --const lam=1/6000,mu=1 --vary n=1..2 --measure unreliability --time 0,840"
    )
    assert done.out.startswith("dds (lam=0.000166667, mu=1)\n")
    assert "0.002928369" in done.out
    assert f"{-math.expm1(-21 * 840 / 6000):.7g}" in done.out


def test_uncertain_constants():
    done = jaxrare(f"sweep {ITEM} --uncertain 'lam=uniform(low=1e-6,high=3e-6)' --draws 60 --json")
    low, high = done.json["distribution"]["mean"]["interval"]
    assert 0.8e-6 < low < 1e-6 < high < 1.2e-6


def test_a_target_and_sensitivities_are_printed_and_leave_the_exit_code_alone():
    for more in ("", ",mttf"):
        done = jaxrare(f"estimate {ITEM}{more} --const lam=1e-6 --target <=1e-9 --sensitivities")
        assert done.code == 0
        assert "at most 1e-09: not met" in done.out
        assert "elasticity" in done.out


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("--const lam=1", "nothing to sweep"),
        ("--vary lam", "NAME=VALUES"),
        ("--vary lam=", "NAME=VALUES"),
        ("--vary lam=1:2:5", "not a range"),
        ("--vary lam=1..9:log", "not a range"),
        ("--vary lam=0.1..0.5", "needs a count"),
        ("--vary lam=0..1:5:log", "above 0"),
        ("--vary lam=1..2:1", "two values"),
        ("--vary lam=1..1e9", "more than 100,000"),
        ("--vary lam=1 --vary lam=2", "varied twice"),
        ("--vary lam=1,mu=3", "--const cannot"),
        ("--vary lamb=1,2", "Did you mean 'lam'"),
        ("--vary lam=1,-1", "at lam=-1"),
        ("--vary lam=1,2 -o s.txt", "kind of file"),
        ("--vary lam=1,2 --draws 5", "only to uncertain"),
        ("--vary lam=1,2 --target soon", "not a target"),
        ("--uncertain lam=lognormal", "not a distribution"),
        ("--uncertain 'lam=lognorml(mean=1,cv=1)'", "Did you mean 'lognormal'"),
        ("--uncertain 'lam=lognormal(1,2)'", "NAME=VALUE"),
    ],
)
def test_bad_sweeps_exit_2(line, complaint):
    done = jaxrare(f"sweep {ITEM} {line}")
    assert (done.code, done.out) == (2, "")
    assert complaint in done.err

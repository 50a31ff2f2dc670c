"""Choosing a reader, decoding a file, and supplying constants."""

import codecs
import pickle
from fractions import Fraction

import numpy as np
import pytest

from jaxrare.errors import InvalidInputError, TooLargeError
from jaxrare.formats import load, text
from tests.formats.chains import answer, close, prism
from tests.support import REFERENCE

UNIT = """// Ausfallrate in µs⁻¹
ctmc
const int n;
const double lam = 1/4;
const double twice = 2*lam;
const bool on = true;
module unit
  x : [0..n];
  [] on & x<n -> twice : (x'=x+1);
endmodule
label "down" = x=n;
"""
LIFE = 'T=? [ F "down" ]'


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + UNIT.encode(),
        UNIT.replace("\n", "\r\n").encode(),
        UNIT.replace("\n", "\r").encode(),
        UNIT.encode("utf-16"),
        UNIT.encode("utf-16-le"),
        UNIT.encode("utf-16-be"),
        UNIT.encode("utf-32"),
        UNIT.encode("latin-1", "replace") + b"// \x81\n\x1a",
        UNIT.replace("  ", "\u00a0\t").encode(),
    ],
    ids=range(9),
)
@pytest.mark.parametrize("name", ["unit.PRISM", "unit.txt"])
def test_a_file_reads_however_it_was_saved(tmp_path, data, name):
    (tmp_path / name).write_bytes(data)
    assert answer(load(tmp_path / name, constants={"n": 3}), LIFE) == close(6)


def test_jani_is_told_by_its_text(tmp_path):
    (tmp_path / "m.json").write_bytes((REFERENCE / "traps/transient_default.jani").read_bytes())
    assert list(load(tmp_path / "m.json").properties) == ["work"]


def test_a_bare_name_is_an_example_unless_it_is_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = {"n": 2, "lam": "1/6000", "mu": 1}
    assert len(load("dds", constants=given).events) == 18
    assert load("dds.prism", constants=given).constants == {"n": 2, "lam": 1 / 6000, "mu": 1.0}
    (tmp_path / "dds.prism").write_bytes(UNIT.encode())
    assert len(load("dds.prism", constants={"n": 2}).events) == 1
    with pytest.raises(InvalidInputError, match="no such file"):
        load("./dds")
    with pytest.raises(InvalidInputError, match="Did you mean 'erasure'"):
        load("erasur")


def test_the_users_file_wins_and_an_example_is_labelled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "power_supply.csv").write_text("lam,measure,value\n1,mttf,2\n")
    assert "bundled example power_supply.toml" in load("power_supply").assumptions[-1]
    assert "bundled example server.csv" in load("server").assumptions[-1]
    with pytest.raises(InvalidInputError, match="no such file"):
        load("server.csv")
    (tmp_path / "Power_Supply.toml").write_text("")
    with pytest.raises(InvalidInputError, match=r"Write Power_Supply\.toml for your own"):
        load("power_supply")


@pytest.mark.parametrize("word", ["λ", "µs⁻¹", "€", "насос", "ポンプ", "Kühler", "–", "┌──┐│"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_short_file_is_not_garbled(tmp_path, word, encoding):
    for padding in ("", " "):
        data = f"name,count,mttf\n{word}{padding},2,1e5\n".encode(encoding, "replace")
        (tmp_path / "a").write_bytes(data)
        assert text.read_text(tmp_path / "a") == data.decode(encoding)


def test_a_model_lists_its_files_and_those_that_were_not_utf(tmp_path):
    model, parts = tmp_path / "plant.toml", tmp_path / "parts.csv"
    model.write_text('format = 1\nparts_file = "parts.csv"\ndown = "failed(A) > 0"')
    parts.write_bytes("name,count,mttf,notes\nA,1,100,насос\n".encode("cp1251"))
    assert load(model).files == (str(model), str(parts))
    assert "parts.csv is not UTF, and was read as cp1252" in load(model).assumptions[-1]
    assert load(model, encoding="cp1251").assumptions[-1].endswith("read as cp1251.")
    for encoding, cause in [("utf-8", "not in utf-8"), ("klingon", "unknown encoding")]:
        with pytest.raises(InvalidInputError, match=cause):
            load(model, encoding=encoding)
    with pytest.raises(InvalidInputError, match="only an Open-PSA model"):
        load(model, include=[parts])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b" \n", "is empty"),
        (b"PK\3\4\0\0\0\0", "not a text file"),
        (codecs.BOM_UTF16_LE + b"c\0t", "cut short"),
        (b"Dear reader", "cannot be told"),
    ],
)
def test_what_is_no_model_is_refused(tmp_path, data, cause):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InvalidInputError, match=cause):
        load(tmp_path / "file")


def test_a_directory_a_long_file_and_a_stray_dialect_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InvalidInputError, match="directory"):
        load(tmp_path)
    with pytest.raises(InvalidInputError, match="only to a Galileo"):
        load("dds", dialect="storm")
    monkeypatch.setattr(text, "LARGEST_FILE", 100)
    with pytest.raises(TooLargeError, match="limit"):
        load("dds")


@pytest.mark.parametrize("given", [6, 6.0, "6", " 2*3 ", "12/2", np.int64(6), Fraction(6)])
def test_an_integer_constant_takes_any_spelling(given):
    constants = prism(UNIT, n=given).constants
    assert constants == {"n": 6} and type(constants["n"]) is int


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, r"line 3.*'n' has no value(?s:.*)--const n=VALUE"),
        ({"n": 6.5}, "must be an integer, not 6.5"),
        ({"n": True}, "must be an integer, not true"),
        ({"n": 1, "on": 1}, "true or false"),
        ({"n": 1, "lamb": 1}, r"no constant 'lamb'\nDid you mean 'lam'"),
        ({"n": 1, "lam": "1/0"}, "must be finite"),
        ({"n": 1, "lam": float("nan")}, "must be finite"),
        ({"n": 10**400}, "must be finite"),
        ({"n": 1, "lam": "0,5"}, "syntax error"),
        ({"n": 1, "lam": "1e-999"}, "outside the range"),
        ({"n": 1, "lam": [1]}, "not list"),
        ({"n": "__import__(1)"}, "unknown function"),
    ],
)
def test_a_bad_constant_is_named(given, cause):
    with pytest.raises(InvalidInputError, match=cause):
        prism(UNIT, **given)


def test_real_constants_are_parameters_and_carry_what_is_defined_from_them():
    model = prism(UNIT, n=3)
    assert model.parameters == {"lam": 0.25}
    assert answer(model.with_parameters({"lam": 1}), LIFE) == close(1.5)
    overridden = prism(UNIT, n=3, twice=10)
    assert answer(overridden, LIFE) == close(0.3)
    assert overridden.unused == ("constant 'lam'",)
    assert overridden.structure_hash == prism(UNIT, n=3, twice=20).structure_hash


def test_a_real_constant_that_shapes_the_model_is_no_parameter():
    model = prism(UNIT.replace("const int n;", "const int n = floor(8*twice);"))
    assert model.parameters == {}
    assert answer(model, LIFE) == close(8)


def test_a_model_survives_pickling():
    model = pickle.loads(pickle.dumps(load(REFERENCE / "traps/transient_default.jani")))
    assert answer(model, "work") == close(501000)

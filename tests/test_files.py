"""An output is written whole, and only in place of its own kind."""

import os

import pytest

import jaxrare as rare
from jaxrare import files
from jaxrare.studies.sweep_result import Point, Sweep
from tests.report import models
from tests.support import ROOT

SWEEP = Sweep((Point({"n": 1}, models.result()),))
SAVERS = {
    "result.json": models.result().save,
    **dict.fromkeys(["s.json", "s.csv", "s.png", "s.svg", "s.pdf"], SWEEP.save),
    "p": lambda path: rare.save_proposal(path, rare.BalancedFailureBiasing(), models.triple()),
}


@pytest.mark.parametrize("name", SAVERS)
def test_an_output_replaces_its_own_kind_and_no_other(name, tmp_path):
    file = tmp_path / name
    file.touch()
    SAVERS[name](file)
    SAVERS[name](file)

    picture = (ROOT / "docs" / "images" / "redundancy.png").read_bytes()  # Matplotlib's too
    for content in (b"name,count\npump,2\n", b'{"format": 1}', picture):
        file.write_bytes(content)
        with pytest.raises(rare.InvalidInputError, match="would overwrite"):
            SAVERS[name](file)
        assert file.read_bytes() == content


@pytest.mark.parametrize(
    ("sample", "kind"),
    [
        ("result_format1.json", "result"),
        ("sweep_format1.json", "sweep"),
        ("proposal_learned_format1.safetensors", "proposal"),
        ("checkpoint_format1.safetensors", None),
    ],
)
def test_the_outputs_of_the_first_release_are_known(sample, kind):
    def replaceable(by):
        try:
            files.require_replaceable(ROOT / "tests" / "stored" / sample, by)
        except rare.InvalidInputError:
            return False
        return True

    assert [by for by in files._SIGNS if replaceable(by)] == [kind] * bool(kind)


def test_a_failed_write_leaves_the_last_good_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left")

    files.write_file(tmp_path / "out", b"good")
    monkeypatch.setattr(os, "fsync", full)

    with pytest.raises(rare.InvalidInputError, match=r"out: .*No space left"):
        files.write_file(tmp_path / "out", b"later")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"good"]


def test_links_and_permissions_are_kept(tmp_path):
    file, link, usual = tmp_path / ("é" * 125), tmp_path / "link", tmp_path / "usual"
    link.symlink_to(file)
    usual.touch()

    files.write_file(link, b"first")
    assert file.stat().st_mode == usual.stat().st_mode
    file.chmod(0o640)
    files.write_file(link, b"second")

    assert (link.is_symlink(), file.read_bytes()) == (True, b"second")
    assert file.stat().st_mode & 0o777 == 0o640


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        files.write_file(pipe, b"through")
        assert reader.read() == b"through"


def test_a_checkpoint_is_held_by_one_run_under_any_name(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "run")

    with files.held(tmp_path / "run"), pytest.raises(rare.InvalidInputError, match="another run"):
        files.held(tmp_path / "link").__enter__()
    with files.held(tmp_path / "link"):
        assert not (tmp_path / "run").exists()

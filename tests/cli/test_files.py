"""No command loses a file, and one whose output fails says so."""

import errno
import hashlib
import json
import os
import signal
import subprocess
import sys

import pytest

import jaxrare as rare
from jaxrare import cli
from jaxrare.cli import terminal
from jaxrare.report import page
from jaxrare.studies.series import Series
from tests.cli.program import jaxrare
from tests.report.test_page import Page
from tests.support import EXAMPLES, ROOT

FILES = {
    "plant.toml": 'format = 1\nparts_file = "my_parts.csv"\n',
    "my_parts.csv": "name,count,needed,mttf,mttr\npump,2,1,1000,10\n",
    "other.prism": (EXAMPLES / "two_state.prism").read_text(),
    "empty.json": "",
    "notes.json": '{"format": 1, "owner": "me"}',
    "index.html": "<!DOCTYPE html><p>Mine",
}
ITEM = "other.prism --const mu=2 --measure mttf"
SWEEP = f"sweep {ITEM} --vary lam=1,2,4"
PLANT = "plant.toml --measure unreliability --time"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    os.symlink("my_parts.csv", "soft.csv")
    os.link("my_parts.csv", "hard.csv")
    return tmp_path


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"sweep {PLANT} 1,2 -o my_parts.csv", "that the run reads"),
        (f"sweep {PLANT} 1,2 -o soft.csv", "that the run reads"),
        (f"sweep {PLANT} 1,2 -o hard.csv", "that the run reads"),
        (f"sweep {PLANT} 1,2 --checkpoint soft.csv", "that the run reads"),
        (f"sweep {PLANT} 1,2 --checkpoint other.prism", "not a sweep's checkpoint"),
        (f"estimate {PLANT} 1 --checkpoint hard.csv", "that the run reads"),
        (f"report {PLANT} 1 -o my_parts.csv", "that the run reads"),
        (f"report {PLANT} 1 -o index.html", "not a report"),
        (f"tune {PLANT} 1 -o other.prism", "not a proposal"),
        (f"tune {PLANT} 1 -o empty.json --proposal empty.json", "that the run reads"),
        (f"{SWEEP} -o my_parts.csv", "not a sweep's table"),
        (f"{SWEEP} -o notes.json", "not a sweep"),
        (f"{SWEEP} -o new.json --checkpoint ./new.json", "overwrite the checkpoint"),
    ],
)
def test_an_output_is_refused_before_the_work(line, cause, folder):
    outcome = jaxrare(line)

    assert (outcome.code, outcome.out) == (2, "")
    assert cause in outcome.err
    assert "delete" not in outcome.err.lower()
    assert {name: (folder / name).read_text() for name in FILES} == FILES


def test_a_report_lists_every_file_that_was_read(folder, monkeypatch):
    monkeypatch.setattr(page._Inquiry, "causes", lambda self: None)  # it would compile

    for _ in range(2):  # a report replaces a report
        assert jaxrare("report plant.toml --measure mttf -o r.html").code == 0

    shown = Page((folder / "r.html").read_text("utf-8"))
    for name in ("plant.toml", "my_parts.csv"):
        digest = hashlib.sha256((folder / name).read_bytes()).hexdigest()
        assert json.loads(shown.record)[f"SHA-256 of {name}"] == digest
        assert f"SHA-256 of {name}{digest}" in shown.text


def test_sigterm_keeps_a_sweeps_points_and_the_checkpoint_resumes(monkeypatch):
    answered, before = [], signal.getsignal(signal.SIGTERM)

    def answer(self, job, real=Series.answer):
        answered.append(job.model.parameters["lam"])
        if len(answered) == 3:
            assert callable(signal.getsignal(signal.SIGTERM))
            signal.raise_signal(signal.SIGTERM)
        return real(self, job)

    monkeypatch.setattr(Series, "answer", answer)

    def values(code):
        assert jaxrare(f"{SWEEP} -o empty.json --checkpoint run").code == code
        return [result.value for result in rare.load_result("empty.json").results]

    assert values(3) == pytest.approx([1, 0.5])
    assert values(0) == pytest.approx([1, 0.5, 0.25])
    assert answered == [1, 2, 4, 4]
    assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.parametrize(
    "command", ["estimate", "solve", "check", "sweep", "explain", "report -o r", "tune", "compare"]
)
def test_every_command_passes_on_the_encoding_and_the_includes(command, monkeypatch):
    def load(path, **given):
        raise rare.InvalidInputError(f"{given['encoding']} {list(given['include'])}")

    monkeypatch.setattr("jaxrare.formats.load", load)

    outcome = jaxrare(f"{command} m.xml --encoding cp1251 --include a,b.xml --include c.xml")

    assert "cp1251 ['a,b.xml', 'c.xml']" in outcome.err


def test_start_up_counts_in_the_first_result_only(monkeypatch, capsys):
    limits = []

    def estimate(*question, max_seconds, **_):
        limits.append(max_seconds)
        return rare.solve(*question)

    def answer(self, job, real=Series.answer):
        limits.append(job.max_seconds - job.elapsed)
        return real(self, job)

    monkeypatch.setitem(vars(rare), "estimate", estimate)
    monkeypatch.setattr(Series, "answer", answer)
    two = f"estimate {ITEM},gamma --const lam=1"

    for line, spent in ((two, 400), (two, 5000), (SWEEP, 400)):
        assert cli.run([*line.split(), "--max-seconds=1000"], spent) == 0

    assert limits == pytest.approx([600, 1000, 50, 1000, 600, 1000, 1000], abs=30)
    assert limits[0] < 600


def test_a_full_output_does_not_cost_a_sweeps_files(monkeypatch):
    def say(*lines):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(terminal, "say", say)

    outcome = jaxrare(f"{SWEEP} -o s.json")

    assert outcome == (1, "", "Error: the output cannot be written: No space left\n")
    assert len(rare.load_result("s.json").points) == 3


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no full device here")
@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("--help >/dev/full", "Error: the output cannot be written: No space left on device\n"),
        ("--version >&-", "Error: the output cannot be written: Bad file descriptor\n"),
        ("--version >/dev/full 2>&-", ""),
        ("--version", ""),  # into a pipe whose reader has gone
    ],
)
def test_an_output_that_is_full_or_closed_gives_no_traceback(ending, message):
    reader, writer = os.pipe()
    os.close(reader)
    line = ["sh", "-c", f'"$0" -m jaxrare {ending}', sys.executable]

    run = subprocess.run(line, stdout=writer, stderr=subprocess.PIPE, text=True, cwd=ROOT)
    os.close(writer)

    assert (run.returncode, run.stderr) == (1, message)

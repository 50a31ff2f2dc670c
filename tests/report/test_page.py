import base64
import hashlib
import json
import shlex
import xml.etree.ElementTree as ET
from html.parser import HTMLParser

import pytest

import jaxrare as rare
from jaxrare.report import sections
from jaxrare.report.page import write_report
from jaxrare.studies import plots
from jaxrare.tuning.descent import Step
from tests.cli.program import jaxrare
from tests.report import models
from tests.support import assert_matches


class Page(HTMLParser):
    """The tags, the addresses, and the text and pictures under each heading."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text, self.record = set(), [], "", ""
        self.heading, self.tag, self.under, self.pictures = "", "", {"": ""}, {}
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.tag = tag
        self.addresses += [value for name, value in attributes if name in ("src", "href")]
        if tag == "img":
            picture = ET.fromstring(base64.b64decode(self.addresses[-1].partition(",")[2]))
            self.pictures.setdefault(self.heading, []).append(" ".join(picture.itertext()))

    def handle_endtag(self, tag):
        self.tag = ""

    def handle_data(self, data):
        if self.tag == "h2":
            self.heading, self.under[data] = data, ""
        self.record += data * (self.tag == "pre")
        self.under[self.heading] += data
        self.text += data


def report(folder, model, measure, **settings):
    result = write_report(folder / "report.html", model, measure, **settings)
    return result, Page((folder / "report.html").read_text("utf-8"))


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    model = models.triple(names=models.HOSTILE)
    settings = {"method": "learned", "target": 1e-8, "times": [1, 10], "seed": 7}
    return model, *report(tmp_path_factory.mktemp("page"), model, rare.Unavailability(), **settings)


def test_the_page_has_the_answer_and_every_section(hostile):
    _, result, page = hostile
    assert_matches(result, models.unavailability(1e-3))
    assert "Met: a target of at most 1e-08" in page.under[""]
    assert "converged" in page.under[""]
    assert page.pictures.keys() == {"Over time", "Weights"}
    assert f"{models.interval_unavailability(10):.2e}"[:3] in page.under["Over time"]
    assert "100.0%" in page.under["Why it fails"]
    assert "[/b]+3%" in page.under["What to improve"]
    assert "Tuning" not in page.under
    assert f"{result.paths:,}" in page.under["Weights"]


def test_the_page_asks_for_nothing_and_names_stay_text(hostile):
    _, _, page = hostile
    assert not page.tags & {"script", "iframe", "object", "b", "svg", "a"}
    assert all(address.startswith("data:") for address in page.addresses)
    assert all(name in page.text for name in models.HOSTILE[:4])
    assert "=1+1" in page.under["Why it fails"]
    assert all(name in page.under["What to improve"] for name in ("[/b]", "$x$"))


def test_the_record_repeats_the_run(hostile):
    model, result, page = hostile
    record = json.loads(page.record)
    settings = {key: record[key] for key in ("method", "rel_error", "confidence", "paths", "seed")}
    again = model.with_parameters(record["parameters"])
    assert rare.estimate(again, rare.Unavailability(), **settings).value == result.value
    assert record["result"]["value"] == result.value
    assert record["structure_hash"] == model.structure_hash
    assert record["versions"]["jaxrare"] == rare.__version__


def test_a_section_with_nothing_to_show_is_left_out(tmp_path):
    _, page = report(tmp_path, models.triple(), rare.MTTF(down="false"))
    assert not page.pictures
    assert "proved" in page.under[""]
    assert list(page.under) == ["", "To repeat the run"]


def test_a_run_without_time_gives_a_page_without_a_promise(tmp_path):
    model = rare.load("storage_weibull")
    result, page = report(
        tmp_path, model, rare.Unreliability(10), max_seconds=1e-9, times=[5], target=0.5
    )
    assert not result.status.is_promise
    assert "This is no promise" in page.under[""]
    assert "Undecided" in page.under[""]
    assert "Why it fails" not in page.under
    assert "no causes" in page.under["To repeat the run"]


def test_a_history_with_steps_that_saw_no_failure_is_drawn():
    (part,) = sections.tuning([Step(0, float("inf"), 3), Step(1, 50, 4), Step(1, 0.5, 4)])
    assert part.figure.axes[0].get_yscale() == "log"
    assert b"relative variance" in plots.rendered(part.figure, "svg")


def test_faults_are_found_before_any_work(tmp_path):
    def fail(_):
        raise AssertionError("the work began")

    model, file = models.triple(), tmp_path / "a.html"
    for path, measure, settings in (
        (tmp_path / "no" / "a.html", rare.MTTF(), {}),
        (tmp_path, rare.MTTF(), {}),
        (file, rare.MTTF(), {"target": "soon"}),
        (file, rare.MTTF(), {"times": [-1]}),
        (file, rare.FailureFrequency(), {"times": [1]}),
    ):
        with pytest.raises(rare.InvalidInputError):
            write_report(path, model, measure, progress=fail, **settings)
    assert not list(tmp_path.iterdir())


# The commands are tested here, on the same model as a file, to share its compiled programs.
TRIPLE = """ctmc
const double lam = 1e-3;
const double mu = 1;
module units
  failed : [0..3];
  [] failed<3 -> (3-failed)*lam : (failed'=failed+1);
  [] failed>0 -> mu : (failed'=failed-1);
endmodule
label "down" = failed=3;
"""


@pytest.fixture
def triple(tmp_path):
    (tmp_path / "[b] $x$ =1+1.prism").write_text(TRIPLE)
    return tmp_path / "[b] $x$ =1+1.prism"


def test_explain(triple):
    done = jaxrare("explain --measure unavailability --json", triple)
    assert [mode["share"] for mode in done.json["modes"]] == [pytest.approx(1)]
    assert jaxrare("explain --measure unavailability", triple).out.startswith("[b] $x$ =1+1\n")


def test_a_report_records_its_command_and_its_file(triple):
    output = triple.with_name("r.html")
    done = jaxrare("report --measure unavailability -o", output, triple)
    record = json.loads(Page(output.read_text("utf-8")).record)
    assert done.code == 0
    assert shlex.split(record["command"])[-3:] == ["-o", str(output), str(triple)]
    assert hashlib.sha256(triple.read_bytes()).hexdigest() in record.values()
    assert "overwrite" in jaxrare("report --measure mttf -o", triple, triple).err
    assert triple.read_text() == TRIPLE

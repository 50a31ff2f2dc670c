import csv
import io
import json
import math
import xml.etree.ElementTree as ET
from pathlib import Path

import pytest

import jaxrare as rare
from jaxrare.results.distribution import Distribution, Statistic
from jaxrare.results.result import Sensitivity, TargetCheck
from jaxrare.studies.stored import load_result
from jaxrare.studies.sweep_result import Point, Sweep
from tests.report.models import HOSTILE, result
from tests.report.test_page import Page

SAMPLES = Path(__file__).parent.parent / "stored"

FULL = result(
    time=840.0,
    constants={"n": 6, "value": 0.5, "spare": True},
    assumptions=("Ünits fail alone.",),
    seed=2**70,
    target=TargetCheck(limit=1e-8, direction="at_most", verdict="met", bounds=(0.0, math.inf)),
    sensitivities={"value": Sensitivity(2.0, 0.1, 3.0, 0.2, (1.8, 2.2))},
)
NOTHING = result(
    value=math.nan,
    standard_error=math.inf,
    interval=None,
    status=rare.Status.NO_HITS,
    advice="No path failed.",
    sensitivities={"lam": Sensitivity.refused("No estimate.")},
)
ENDLESS = result(value=math.inf, interval=(math.inf, math.inf), status=rare.Status.EXACT)
MIXED = Sweep(tuple(Point({"n": n}, r) for n, r in enumerate([FULL, NOTHING, ENDLESS])))
SPREAD = Sweep(
    (Point({"lam": 0.1}, FULL), Point({"lam": 0.2}, NOTHING)),
    Distribution(mean=Statistic(1.0, None), quantiles={0.05: Statistic(1.0, (0.0, math.inf))}),
)


@pytest.mark.parametrize("saved", [result(), FULL, NOTHING, ENDLESS, MIXED, SPREAD])
def test_what_is_saved_loads_the_same(tmp_path, saved):
    saved.save(tmp_path / "saved.json")
    assert repr(load_result(tmp_path / "saved.json")) == repr(saved)


def test_files_of_the_first_format_load():
    one, many = (load_result(SAMPLES / f"{name}_format1.json") for name in ("result", "sweep"))
    assert (one.status, one.target.verdict) == (rare.Status.EXACT, "met")
    assert one.value == pytest.approx(5e-7, rel=1e-5, abs=0)
    assert one.sensitivities["lam"].elasticity == pytest.approx(1, rel=1e-4, abs=0)
    assert many.names == ("lam",)
    assert list(many.distribution.quantiles) == [0.05, 0.5, 0.95]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_shells_encodings_and_later_fields_are_no_obstacle(tmp_path, encoding):
    text = json.dumps(FULL.to_dict() | {"later": [1], "format": 1.0}, indent=1, ensure_ascii=False)
    (tmp_path / "r.json").write_text(text, encoding, newline="\r\n")
    assert load_result(tmp_path / "r.json") == FULL


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "not JSON"),
        ('{"format": 1,\n "value": }', "line 2, column 11"),
        ("[" * 500_000, "not a result"),
        ("[1]", "no format"),
        ('{"format": 1}', "'measure' is wrong"),
        ('{"format": 1, "results": [{"measure": 3}]}', "'results.0.measure' is wrong"),
        ({"format": 2}, "format 2"),
        ({"status": "fine"}, "'status' is wrong"),
        ({"interval": [2, 1]}, "low to high"),
        ({"interval": None}, "low to high"),
        ({"target": {"limit": 1, "direction": "up"}}, "'target.direction' is wrong"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_files_are_refused(tmp_path, content, complaint):
    text = content if isinstance(content, str) else json.dumps(FULL.to_dict() | content)
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(rare.JaxrareError, match=complaint):
        load_result(tmp_path / "r.json")


@pytest.mark.parametrize(
    ("name", "complaint"), [("a.xls", "kind of file"), ("no/a.csv", "written")]
)
def test_a_bad_name_to_save_under_is_refused(tmp_path, name, complaint):
    with pytest.raises(rare.InvalidInputError, match=complaint):
        MIXED.save(tmp_path / name)


def test_csv_keeps_numbers_whole_and_formulas_as_text():
    names = ("=1+1", "@a", " -b", 'c",d', "value")
    odd = result(measure="+x", value=1 / 3, interval=None, advice="a\nb")
    text = Sweep((Point(dict.fromkeys(names, -2.5), odd),)).to_csv()
    head, row = csv.reader(io.StringIO(text), quoting=csv.QUOTE_NONNUMERIC)
    assert head[:5] == ["'=1+1", "'@a", "' -b", 'c",d', "point.value"]
    assert row[:10] == [*[-2.5] * 5, "'+x", "", 1 / 3, "", ""]


def test_names_stay_text_in_print_notebooks_and_plots(tmp_path):
    points = [
        Point({"$x$": x, "_<b>図": 1}, result(measure=name, value=x * 1e-9))
        for name in HOSTILE
        for x in (1, 2)
    ]
    sweep = Sweep(tuple(points))
    sweep.save(tmp_path / "plot.svg")
    drawn = " ".join(ET.parse(tmp_path / "plot.svg").getroot().itertext())
    page = Page(sweep._repr_html_() + points[0].result._repr_html_())
    assert page.tags <= {"div", "table", "tr", "th", "td", "span"}
    for text in (str(sweep), page.text, drawn):
        assert "\x1b" not in text
        assert all(name in text for name in (*HOSTILE[:-1], "_a?[2J", "_<b>図"))


@pytest.mark.parametrize("sweep", [MIXED, SPREAD, Sweep((Point({}, NOTHING),))])
def test_points_without_a_value_can_be_plotted(tmp_path, sweep):
    sweep.save(tmp_path / "plot.PNG")
    assert (tmp_path / "plot.PNG").read_bytes().startswith(b"\x89PNG")


def test_the_line_of_a_plot_passes_only_through_promises():
    doubtful = result(value=5e-9, status=rare.Status.HEAVY_TAIL, interval=None)
    sweep = Sweep((Point({"n": 3}, doubtful), Point({"n": 2}, result())))
    hollow, line = sweep.plot().axes[0].lines[:2]
    assert hollow.get_xydata().tolist() == [[3, 5e-9]]
    assert str(line.get_xydata().tolist()) == "[[2.0, 1e-09], [3.0, nan]]"

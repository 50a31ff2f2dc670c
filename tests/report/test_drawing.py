"""The system as the report draws it, in the names that its author gave."""

import re
from pathlib import Path

import pytest
from matplotlib import font_manager

import jaxrare as rare
from jaxrare.report.drawing import Blame, Drawing
from jaxrare.report.names import Names
from jaxrare.studies import plots
from tests.report.test_page import report

EXAMPLES = Path(rare.__file__).with_name("examples")


def lines(boxes, depth=0):
    for box in boxes:
        yield "  " * depth + " ".join(filter(None, [box.name, box.note, box.rule]))
        yield from lines(box.children, depth + 1)


def drawn(model):
    names = Names(model)
    drawing = Drawing(names, Blame(names, None, 1.0))
    return list(lines(drawing.boxes(drawing.top("down", model.labels["down"]))))


def test_copies_stand_once():
    assert drawn(rare.load("data_hall")) == [
        "side 2 copies, 1 needed any of",
        "  ups",
        "  pdu",
        "  supply rides through any of",
        "    transfer_switch",
        "    all of",
        "      grid",
        "      generator 3 units, 2 needed",
    ]


def test_a_fault_tree_keeps_its_gates():
    found = [line.strip() for line in drawn(rare.load("pumping_station"))]
    assert {"NoTransfer all of, in this order", "LineA the first and its spares"} <= set(found)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_no_variable_goes_by_a_name_that_the_file_lacks(path):
    model = rare.load(path)
    names, written = Names(model), set(re.findall(r"\w+", path.read_text("utf-8")))
    shown = [*drawn(model), *(names.condition(v.read != v.start) for v in model.variables[:40])]
    assert {word for text in shown for word in re.findall(r"\w+_\w+", text)} <= written


def network():
    system = rare.System("基幹網")
    links = [("東京", "大阪"), ("東京", "金沢"), ("金沢", "大阪")]
    system.network("光", links, mttf=1e4, repair=rare.Fixed(24))
    system.part("電源", mttf=1e6, mttr=11.5)
    system.part("予備", mttf=1e9, mttr=1)
    return system.build(down="電源 or 予備 or not connected(光, 東京, 大阪)")


def test_the_verdict_comes_first_and_the_main_causes_are_marked(tmp_path):
    _, page = report(tmp_path, network(), rare.Availability(), target="5 nines")
    html = (tmp_path / "report.html").read_text("utf-8")
    assert html.index("Not met") < html.index("minutes down a year") < html.index("<h2>")
    # The direct link with either other, 2 × 0.0024², is as likely as the power's 1.15e-5.
    assert "電源 (50%)" in page.under[""]
    assert "光 東京-大阪 (50%)" in page.under[""]
    assert re.findall(r'box main">\s*<span class="name">(.*?)<', html) == ["電源"]
    assert all(name in page.pictures["The system"][0] for name in ("東京", "金沢", "50%", "25%"))


def test_a_picture_in_pixels_finds_a_font_for_japanese():
    if not any("CJK" in font.name for font in font_manager.fontManager.ttflist):
        pytest.skip("Matplotlib knows no CJK font here")

    def picture(text):
        figure, (axes,) = plots.new_figure()
        axes.set_xlabel(text)
        return plots.rendered(figure, "png", 40)

    assert picture("東京") != picture("大阪")  # empty boxes would be alike


def test_a_picture_in_pixels_says_when_no_font_has_a_name(monkeypatch):
    fonts = [font for font in font_manager.fontManager.ttflist if "DejaVu" in font.name]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", fonts)
    figure, (axes,) = plots.new_figure()
    axes.set_xlabel("東京")
    assert "東京".encode() in plots.rendered(figure, "svg")
    with pytest.warns(UserWarning, match="No font has '京東'"):
        plots.rendered(figure, "png", 40)

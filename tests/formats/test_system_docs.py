"""The pages on systems keep up with the schema and the bundled examples."""

import re

import pytest

from jaxrare.formats.system import read_csv, read_toml, schema
from tests.cli.program import jaxrare
from tests.support import EXAMPLES, ROOT

PAGES = ("systems.md", "parts-lists.md", "networks.md")
JOBS = [
    f"{name}.md"
    for name in (
        "data-hall",
        "safety-loop",
        "storage",
        "power-system",
        "plant",
        "backbone",
        "flight",
    )
]
SYSTEMS = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in PAGES)


def test_every_key_is_documented():
    whole = schema.json_schema()
    keys = {key for table in (whole, *whole["$defs"].values()) for key in table["properties"]}
    pages = ("requirements.md", *JOBS)
    text = SYSTEMS + "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in pages)
    assert [key for key in keys if not re.search(rf"`\[*{key}\]*`", text)] == []


def test_the_files_on_the_page_are_read_whole():
    blocks = re.findall(r"(?s)```(toml|csv)\n(.*?)```", SYSTEMS)
    models = [(read_toml if kind == "toml" else read_csv)(text, "page") for kind, text in blocks]
    assert [model.unused for model in models] == [(), (), ("column Notes",), ()]


def test_the_worked_example_is_the_bundled_file():
    page = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    assert (EXAMPLES / "power_supply.toml").read_text() in page


@pytest.mark.parametrize("name", JOBS)
def test_a_job_shows_its_bundled_file_and_what_its_commands_print(name, monkeypatch):
    def figures(text):
        return set(re.findall(r"\b(?:[\d.]{7,}(?:e-\d+)?|exact|converged|MET|SIL \d)", text))

    monkeypatch.chdir(EXAMPLES)
    page = (ROOT / "docs" / name).read_text(encoding="utf-8")
    files = re.findall(r"(?s)```toml\n(.*?)```", page)
    assert set(files) <= {path.read_text() for path in EXAMPLES.glob("*.toml")}
    assert 0 < max(file.count("\n") for file in files) <= 60
    runs = re.search(r"(?s)```console\n(.*?)```", page)[1].split("$ jaxrare ")[1:]
    assert runs
    for command, shown in (run.split("\n", 1) for run in runs):
        assert set() < figures(shown) == figures(jaxrare(command).out)

"""The pages on systems keep up with the schema and the bundled examples."""

import re

from jaxrare.formats.system import read_csv, read_toml, schema
from tests.support import EXAMPLES, ROOT

PAGES = ("systems.md", "parts-lists.md", "networks.md")
SYSTEMS = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in PAGES)


def test_every_key_is_documented():
    whole = schema.json_schema()
    keys = {key for table in (whole, *whole["$defs"].values()) for key in table["properties"]}
    text = SYSTEMS + (ROOT / "docs" / "requirements.md").read_text(encoding="utf-8")
    assert [key for key in keys if not re.search(rf"`\[*{key}\]*`", text)] == []


def test_the_files_on_the_page_are_read_whole():
    blocks = re.findall(r"(?s)```(toml|csv)\n(.*?)```", SYSTEMS)
    models = [(read_toml if kind == "toml" else read_csv)(text, "page") for kind, text in blocks]
    assert [model.unused for model in models] == [(), (), ("column Notes",), ()]


def test_the_worked_example_is_the_bundled_file():
    page = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    assert (EXAMPLES / "power_supply.toml").read_text() in page

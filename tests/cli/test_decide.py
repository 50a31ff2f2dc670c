"""The manual's way from a file to a verdict, and the commands on it."""

import re
from xml.etree import ElementTree

import pytest

from tests.cli.program import jaxrare
from tests.support import ROOT

ITEM = "two_state --const lam=1e-6,mu=2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_page_shows_what_its_commands_print(folder):
    page = (ROOT / "docs" / "decisions.md").read_text(encoding="utf-8")
    blocks = re.findall(r"(?s)```(toml|console)\n(.*?)```", page)
    commands = []
    for kind, text in blocks:
        if kind == "toml":
            with open("site.toml", "a") as file:
                file.write(text)
            continue
        line, shown, code = re.fullmatch(
            r"(?s)\$ jaxrare (.*?)\n(.*?)(?:\$ echo \$\?\n(\d)\n)?", text
        ).groups()
        done = jaxrare(line)
        printed, shown = (re.sub(r", [\d.]+ s\n", "\n", out) for out in (done.out, shown))
        assert (printed, done.code) == (shown, int(code or 0))
        commands.append(line.split()[0])
    assert {"estimate", "verify", "choose", "diff"} == set(commands)
    assert ElementTree.parse("verdicts.xml").find("testsuite").get("failures") == "0"
    assert "in nines" in (folder / "frontier.svg").read_text()


def test_the_report_gives_the_verdicts_and_the_spread(folder):
    page = (ROOT / "docs" / "decisions.md").read_text(encoding="utf-8")
    (folder / "site.toml").write_text("".join(re.findall(r"(?s)```toml\n(.*?)```", page)))
    assert jaxrare("report site.toml -o site.html").code == 0
    html = (folder / "site.html").read_text(encoding="utf-8")
    headings = re.findall("<h2>(.*?)<", html)
    assert headings[0] == "Requirements"
    assert "Uncertain values" in headings
    (check, _) = jaxrare("verify site.toml --json").json["checks"]
    assert "<td>not met</td>" in html
    assert f">{check['distribution']['complement']['mean']['value']:.3g}<" in html
    assert "<td>chiller: failure rate<div" in html.partition("<h2>Uncertain values")[2]


def needs(folder, *limits, head='time_unit = "hours"\n'):
    table = '[[requirements]]\nname = "<a> & \\u001b\\uffff"\n{}\n'
    (folder / "needs.toml").write_text(head + "".join(map(table.format, limits)))
    return "--requirements needs.toml"


MET = 'measure = "reliability"\ntime = "1 year"\nat_least = "99%"'
MISSED = "property = 'S=? [ \"down\" ]'\nat_most = 1e-7"
OPEN = 'measure = "unreliability"\ntime = 1\nat_most = 9.999995000001667e-7'


@pytest.mark.parametrize(
    ("limits", "code", "tags"),
    [
        ([MET], 0, ["system-out"]),
        ([MET, OPEN], 3, ["system-out", "error"]),
        ([OPEN, MISSED], 1, ["error", "failure"]),
    ],
)
def test_the_exit_code_and_the_junit_file_follow_the_verdicts(folder, limits, code, tags):
    for _ in range(2):  # the file replaces its own kind
        done = jaxrare(f"verify {ITEM} {needs(folder, *limits)} --junit out.xml --json")
    assert (done.code, done.json["format"], len(done.json["checks"])) == (code, 1, len(limits))
    cases = ElementTree.parse("out.xml").findall("testsuite/testcase")
    assert [case[0].tag for case in cases] == tags
    assert cases[0].get("name").startswith("<a> & ??: ")


@pytest.mark.parametrize(
    ("line", "limit", "complaint"),
    [
        ("verify", None, "has no requirements"),
        ("verify --junit needs.toml", MET, "a file that the run reads"),
        ("verify --draws 0", MET, "positive whole number"),
        (
            "verify",
            'measure = "unavailability"\nat_least = "99.9%"',
            "needs.toml, line 2: a target",
        ),
        ("verify", 'measure = "mttf"\ndown = "dwn"\nat_least = 1', "Did you mean 'down'"),
        ("choose", MET, "no option to choose"),
        (
            "choose",
            f'{MET}\n[[options]]\nname = "x"\ncost = 1\nset.nu = 3',
            "line 7: the model has no",
        ),
        ("choose -o plot.txt", MET, "End it with .png"),
    ],
)
def test_bad_input_exits_2(folder, line, limit, complaint):
    done = jaxrare(f"{line} {ITEM} {needs(folder, limit) if limit else ''}")
    assert (done.code, done.out) == (2, "")
    assert complaint in done.err


PROGRAM = """import jaxrare as rare
print("noise")
def pumps(count, mttf="1 year"):
    system = rare.System()
    system.part("pump", count=count, needed=1, mttf=mttf)
    return system.build()
def broken():
    return 1 / 0
def nothing():
    pass
"""


def test_a_function_is_a_model_and_its_keywords_are_constants(folder):
    (folder / "plant.py").write_text(PROGRAM)
    done = jaxrare("solve plant.py:pumps --const 'count=2,mttf=2 h' --measure mttf --json")
    assert (done.json["value"], done.json["constants"]) == (3, {"count": 2, "mttf": "2 h"})
    more = needs(folder, 'measure = "mttf"\nat_least = "1.2 years"')
    with open("needs.toml", "a") as file:
        file.write('[[options]]\nname = "second"\ncost = 1\nset.count = 2')
    done = jaxrare(f"choose plant.py:pumps --const count=1 {more} --json")
    assert (done.code, done.json["cheapest"]["options"]) == (0, ["second"])


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        ("plant.py", "plant.py:function"),
        ("absent.py:pumps", "no such file"),
        ("plant.py:pump", "Did you mean 'pumps'"),
        ("plant.py:pumps", "--const gives its keywords: count, mttf"),
        ("plant.py:pumps --const count=0", "plant.py, line 5"),
        ("plant.py:broken", "plant.py, line 8: ZeroDivisionError"),
        ("plant.py:nothing", "must return a model"),
    ],
)
def test_a_function_that_gives_no_model_exits_2(folder, model, complaint):
    (folder / "plant.py").write_text(PROGRAM)
    done = jaxrare(f"check {model}")
    assert (done.code, done.out) == (2, "")
    assert complaint in done.err

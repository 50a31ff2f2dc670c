"""TOML and CSV files: as people save them, when they are wrong, and past the limits."""

import json
import random
import re
from importlib import resources

import pytest

from jaxrare.errors import InvalidInputError, JaxrareError, TooLargeError, UnsupportedError
from jaxrare.formats import load
from jaxrare.formats.system import read_csv, read_toml, schema
from jaxrare.model.chain import Chain
from tests.formats.system_support import close
from tests.support import EXAMPLES

PART = "format = 1\n[parts.a]\nmttf = 10\n"


def essence(model):
    return model.structure_hash, repr(model.labels["down"]), model.parameters


def test_the_shipped_schema_is_current():
    shipped = resources.files("jaxrare.formats.system").joinpath("system.schema.json")
    assert json.loads(shipped.read_text()) == schema.json_schema()


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("[parts.a]\nmttf = 1", 0, "format = 1"),
        ("format = 1", 0, "no parts"),
        (PART + "cuont = 2", 4, "unknown key 'cuont'.*Did you mean 'count'"),
        (PART + "down = 'a'", 4, "above the first table"),
        (PART + "mttr = 5 hours", 4, "not valid TOML.*quotes"),
        (PART + "mttr = true", 4, "expected a number"),
        (PART + "mttr = nan", 4, "finite"),
        (PART + "mttr = 0", 4, "above 0"),
        (PART + "mttr = '2 per hour'", 4, "expected a time, not a rate"),
        (PART + "repair_rate = '1/2 hours'", 4, "expected a rate, not a time"),
        (PART + "repair_rate = '1/0'", 4, "finite"),
        (PART + "mttr = '1,5 h'", 4, "decimal point"),
        (PART + "mttr = '2 fortnights'", 4, "units are"),
        (PART + "mttr = '1 + day'", 4, "same kind of unit"),
        (PART + "fit = 2", 4, "mttf is given too"),
        (PART + "count = 2\nneeded = 3", 5, "from 1 to 2"),
        (PART + "count = 'm'", 4, "unknown name 'm'"),
        (PART + "spares = 1\nstandby = 'warm'", 5, "fraction"),
        (PART + "spares = 1", 2, "how fast the spares fail"),
        (PART + "standby = 'cold'", 4, "without spares"),
        (PART + "dormancy = 0.5", 4, "without depends_on"),
        (PART + "recovery_time = 1", 4, "without coverage"),
        (PART + "coverage = 99", 4, "from 0 to 1"),
        (PART + "priority = 1", 4, "need each other"),
        (PART + "repairers = 1", 2, "no repair_rate"),
        (PART + "crew = 'x'", 4, "no crew named 'x'"),
        (PART + "within = 'x'", 4, "no group named 'x'"),
        (PART + "depends_on = 'b'\n[parts.b]\nfit = 1\ndepends_on = 'a'", 4, "a -> b -> a"),
        (PART + "[parts.a.modes.x]\nshare = 0.5", 4, "sum to 1"),
        (PART + "[parts.a.modes.x]\nshare = 1\nmtr = 1", 6, "a.x.mtr.*'mttr'"),
        (PART + "repair = { law = 'fixed', dealy = 1 }", 4, "Did you mean 'delay'"),
        (PART + "repair = { law = 'weibull', shape = 0, scale = 1 }", 4, "a.repair: weibull shape"),
        (PART + "affects = [\n{ parts = 'a' }, # ] {\n{ parts = 'z' },\n]", 6, "no part named"),
        (PART + "[[parts.a.affects]]\nparts='a'\n[[parts.a.affects]]\nparts='a'\nx=1", 8, "'x'"),
        ('name = """\n[parts.b]\nx = "1"\n"""\n' + PART + '[parts."b"]\nx = 1', 9, "'x'"),
        (PART + "[parts.b]\ncount = 2", 4, "no failure rate"),
        (PART + "[groups.a]", 2, "also used under groups"),
        (PART + "[groups.g]\nwithin = 'g'", 5, "within itself"),
        (PART + "[groups.g]", 4, "no part is within"),
        (PART + "[crews.c]\npolicy = 'deferred'", 5, "start_at"),
        (PART + "crew = 'c'\n[crews.c]\npolicy = 'fcfs'\nmttr = 1\nstart_at = 2", 8, "never be"),
        (PART + "[parameters]\nx = 'z'\nz = 'x'", 5, "defined by itself"),
        (PART + "[parameters]\nh = 2", 5, "unit"),
        ("down = 'aa'\n" + PART, 1, "Did you mean 'a'"),
        ("down = 'a >= 1'\n" + PART, 1, r"write failed\(name\)"),
        ("down = 'failed(a)'\n" + PART, 1, "condition is needed"),
        ("down = 'at_least(2, a)'\n" + PART, 1, "whole k"),
        ("down = 'a'\n" + PART + "within = 'g'\n[groups.g]\ncount = 2", 1, "has 2 copies"),
        ("down = 'a'\n" + PART + "[groups.g]\ndown = 'nothing'", 6, "no part or group"),
        ("parts_file = '../parts.csv'\n" + PART, 1, "this file's folder"),
        ("parts_file = 'absent.csv'\n" + PART, 1, "no such file"),
        ("time_unit = 'FIT'\n" + PART, 1, "no unit of time"),
    ],
)
def test_a_fault_in_toml_is_named_with_its_line(text, line, cause, tmp_path):
    with pytest.raises(InvalidInputError, match=f"(?s){cause}") as caught:
        read_toml(text, str(tmp_path / "plant.toml"))
    assert caught.value.place.line == line


def test_a_later_format_is_unsupported():
    with pytest.raises(UnsupportedError, match="Upgrade"):
        read_toml("format = 2\nnovelty = 1", "plant.toml")


CLEAN = "part,count,needed,mttf,mttr\nLüfter 1,3,2,12500.5,0.5\npump,2,1,8760,24\n"


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("latin-1"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode(),
        (
            "Parts, plant 7\n\n" + CLEAN.replace("\n", ",\n,,,\n") + "# checked\n" + CLEAN[:28]
        ).encode(),
        "PART;Qty;Required;MTBF [h];MTTR （min）\nLüfter 1;3,00;2;12.500,5;30\n"
        "pump;２;1;8.760;1 d".encode(),
        'mttr_hours, Name ,count,needed,mttf\n.5,Lüfter 1,3,2,"12,500.5"\n'
        "24,pump,2,1,1 year".encode(),
        "part;count;needed;mttf;mttr\nLüfter 1;3;2;12\u202f500,5;5,0E-01\n"
        "pump;2;1;8,760E+03;24".encode(),
    ],
)
def test_a_parts_list_as_spreadsheets_save_it(data, tmp_path):
    (tmp_path / "parts.csv").write_bytes(data)
    rates = {"Lüfter 1.failure_rate": 1 / 12500.5, "Lüfter 1.repair_rate": 2}
    rates |= {"pump.failure_rate": 1 / 8760, "pump.repair_rate": 1 / 24}
    model = load(tmp_path / "parts.csv")
    assert dict(model.parameters) == close(rates)
    assert repr(model.labels["down"]) == "Lüfter_1>=2 | pump>=2"


def test_a_toml_file_takes_parts_from_a_list_beside_it(tmp_path):
    head = "format = 1\n[parameters]\nn = 3\n[crews.c]\npolicy = 'shared'\n[parts.a]\ncrew = 'c'\n"
    (tmp_path / "list.csv").write_text("part,count,needed,fit,mttr\na,2*n,n,100,8\n")
    (tmp_path / "plant.toml").write_text("parts_file = 'list.csv'\n" + head)
    whole = read_toml(head + "count = 6\nneeded = 3\nfit = 100\nmttr = 8", "whole.toml")
    assert essence(load(tmp_path / "plant.toml")) == essence(whole)

    (tmp_path / "plant.toml").write_text("parts_file = 'list.csv'\n" + head + "fit = 5")
    with pytest.raises(InvalidInputError, match=r"line 9.*also given in .*list\.csv, line 2"):
        load(tmp_path / "plant.toml")


def numbered(template, count):
    return "".join(template.format(i=i, next=i + 1) for i in range(count))


TOO_LARGE = {
    "file": PART + "#" * 2_000_000,
    "many keys": PART + "x = [" + "[]," * 100_000 + "]",
    "many parts": PART + numbered("[parts.p{i}]\n", 10_000),
    "long sum": PART + "mttr = '" + "1+" * 5000 + "1'",
    "lists": PART + "x = " + "[" * 5000,
    "keys": PART + "x." * 5000 + "x = 1",
    "brackets": "down = '" + "(a|" * 5000 + "a" + ")" * 5000 + "'\n" + PART,
    "long condition": "down = '" + "a|" * 100_000 + "a'\n" + PART,
    "signs": PART + "mttr = '" + "-" * 400 + "1'",
    "groups": PART + numbered("[groups.g{i}]\nwithin = 'g{next}'\n", 99) + "[groups.g99]",
    "dependencies": PART
    + numbered("[parts.p{i}]\nfit = 1\ndepends_on = 'p{next}'\n", 400)
    + "[parts.p400]\nfit = 1",
    "squares": PART + "[parameters]\nx30 = 1\n" + numbered("x{i} = 'x{next}*x{next}'\n", 30),
    "parameters": PART + "[parameters]\nx99 = 1\n" + numbered("x{i} = 'x{next}'\n", 99),
    "copies": PART + "within = 'g'\n[groups]\ng = {count = 1e6, within = 'k'}\nk = {count = 1e6}",
    "empty copies": PART + "[groups]\ng = {count = 1e6, down = 'a'}",
    "queue": PART + "within = 'g'\ncount = 9000\ncrew = 'c'\n[groups.g]\ncount = 99\n"
    "[crews.c]\npolicy = 'fcfs'\nmttr = 1",
    "outcomes": PART + "affects = [" + "{parts = 'a', probability = 0.5}," * 40 + "]",
    "all on all": PART + "within = 'g'\naffects = [{parts = 'b'}]\n[parts.b]\nfit = 1\n"
    "within = 'k'\n[groups]\ng = {count = 1000}\nk = {count = 1000}",
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_limits(name):
    with pytest.raises(TooLargeError) as caught:
        read_toml(TOO_LARGE[name], "plant.toml")
    assert caught.value.place.source == "plant.toml"


WORDS = [
    *("0", "-1", "2.5", "1e308", "1e-320", "inf", "true", "1979-05-27", "[]", "{}", "[[1]]", '""'),
    *('"all"', '"warm"', '"n"', '"1/0"', '"(-1)^0.5"', '"not"', '"5 years"', '"2%"', '"9^9^9"'),
    *('"feed"', '"disk"', '"failed(mains) > 1/0"', '"at_least(n)"', '"working()"', '["mains"]'),
    *("{ law = 'gamma', mean = 1, cv = 1e-200 }", "{ law = 'erlang', phases = 2, mean = 1 }"),
    *("{ x = { share = 1 } }", "[{ parts = ['disk', 'mains'] }]", "'group'", "'priority'", "3"),
]
KEYS = sorted(
    {key for table in schema.json_schema()["$defs"].values() for key in table["properties"]}
)


def mutated(text, rng):
    lines = text.splitlines()
    for _ in range(rng.choice([1, 1, 2, 4])):
        i, kind = rng.randrange(len(lines)), rng.randrange(5)
        if kind == 0:
            lines[i] = re.sub(r"(?<== ).*|(?<=,)[^,]*$", rng.choice(WORDS), lines[i])
        elif kind == 1:
            lines.insert(i, f"{rng.choice(KEYS)} = {rng.choice(WORDS)}")
        elif kind == 2:
            lines[i] = rng.choice(["", rng.choice(lines)])
        else:
            cut = rng.randrange(len(lines[i]) + 1)
            junk = rng.choice([*"\"'[]{}(),;.=#%\\\0\t é٣²", ""])
            lines[i] = lines[i][:cut] + junk + lines[i][cut + rng.randrange(3) :]
    return "\n".join(lines)


@pytest.mark.parametrize(
    "name",
    [
        *("power_supply.toml", "tandem_computer.toml", "storage_weibull.toml", "server.csv"),
        *("data_hall.toml", "pump_plant.toml"),
    ],
)
def test_a_damaged_file_gives_a_model_or_a_located_error(name):
    rng, text, places = random.Random(name), (EXAMPLES / name).read_text(), []
    for _ in range(400):
        try:
            model = (read_csv if name.endswith("csv") else read_toml)(mutated(text, rng), name)
        except JaxrareError as error:
            assert str(error).startswith(name)
            places.append(error.place.line)
        else:
            chain = Chain(model)
            assert chain.rates(chain.start[:, None]).min() >= 0
    assert 100 < len(places) < 390
    assert sum(line > 0 for line in places) > 0.8 * len(places)

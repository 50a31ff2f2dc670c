"""A system means what its author meant: nothing is without effect, and no guess decides."""

import copy
import json
import random
import tomllib

import pytest

from jaxrare.errors import InvalidInputError, JaxrareError
from jaxrare.formats import load
from jaxrare.formats.system import read_csv, read_toml
from jaxrare.formats.system.assemble import assemble
from jaxrare.formats.system.document import Document
from jaxrare.model.measures import MEASURES, Cost, FailureFrequency, Unavailability, Unreliability
from jaxrare.model.model import digest
from tests.formats.system_support import answers, by_hand, close, solved
from tests.support import EXAMPLES, REFERENCE

CASES = REFERENCE / "systems"
UNIT = "failure_rate = 0.1, repair_rate = 0.9"  # down a tenth of the time


def system(*lines):
    return read_toml("\n".join(["format = 1", *lines]), "plant.toml")


@pytest.mark.parametrize(
    "row", json.loads((CASES / "values.json").read_text()), ids=lambda row: row["file"]
)
def test_files_that_are_easy_to_misread(row):
    if "error" in row:
        with pytest.raises(InvalidInputError, match=row["error"]):
            load(CASES / row["file"])
    else:
        assert solved(load(CASES / row["file"]), MEASURES[row["measure"]]()) == close(row["value"])


@pytest.mark.parametrize(
    ("key", "text", "rate"),
    [
        ("failure_rate", "base + 20 FIT", 1.02e-6),
        ("failure_rate", "20 FIT + base", 1.02e-6),
        ("failure_rate", "1 per h + 2 per 10 h", 1.2),
        ("failure_rate", "2 per day * 3", 0.25),
        ("failure_rate", "2 per day / 4", 1 / 48),
        ("failure_rate", "2 per 2*10^3 h * 3", 3e-3),
        ("failure_rate", "5%/1000 h", 5e-5),
        ("failure_rate", "2 failures per million hours", 2e-6),
        ("failure_rate", "1.5×10⁻⁶ h⁻¹", 1.5e-6),
        ("fit", "extra + 20 FIT", 1.2e-7),
        ("mttf", "extra + 30 min", 1 / 100.5),
        ("mttf", "1 d + 30 min", 1 / 24.5),
        ("mttf", "1 d 30 min", 1 / 24.5),
        ("mttf", "(1 + 2) days", 1 / 72),
        ("mttf", "1.2 million hours", 1 / 1.2e6),
    ],
)
def test_a_unit_binds_to_its_own_term(key, text, rate):
    model = system("parameters = { base = 1e-6, extra = 100 }", f"parts.a.{key} = '{text}'")
    assert answers(model)[0] == close(1 / rate)


@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize("key", ["beta = 0.2", "coverage = 0.8"])
def test_common_causes_reach_the_nearest_copies_or_those_named(key, across):
    keys = key + ", common_across = 'site'" * across
    model = system(
        "groups.site = { count = 2, needed = 1 }",
        "groups.train = { within = 'site', count = 2, needed = 1 }",
        f"parts.pump = {{ within = 'train', {UNIT}, {keys} }}",
    )
    units = 4 if across else 2

    def moves(n):
        together = 0.02 * (1 if "beta" in key else units - n)
        return [((units - n) * 0.08, n + 1), (together, units), (n * 0.9, n - 1)]

    down = by_hand(0, moves, lambda n: n == units)[1]
    assert solved(model, Unavailability()) == close(down if across else down**2)


def test_copies_of_one_unit_recover_together_as_one_part_does():
    keys = f"{UNIT}, coverage = 0.9, recovery_time = 3, beta = 0.1"
    trains = system("groups.g = { count = 3, needed = 2 }", f"parts.a = {{ within = 'g', {keys} }}")
    assert answers(trains) == close(
        answers(system(f"parts.a = {{ count = 3, needed = 2, {keys} }}"))
    )


def test_no_unit_works_while_its_part_recovers():
    part = f"parts.a = {{ count = 3, needed = 2, coverage = 0.9, recovery_time = 3, {UNIT} }}"
    assert answers(system("down = 'working(a) < 2'", part)) == close(answers(system(part)))


A, B, C = (f"parts.{name} = {{ {UNIT} }}" for name in "abc")
PAIR = f"parts.p = {{ count = 2, needed = 1, {UNIT} }}"


def also(part, keys):
    return part.replace("{ ", f"{{ {keys}, ")


@pytest.mark.parametrize(
    ("lines", "down"),
    [
        ([A, B, C, "groups.g.down = 'a and b'"], 1 - 0.99 * 0.9),
        ([A, B, C, "groups.g.down = 'a and b'", "groups.k.down = 'g and c'"], 1e-3),
        ([A, B, "groups.g.down = 'failed(a) + failed(b) = 2'"], 0.01),
        ([A, PAIR, "groups.g.down = 'failed(a) + failed(p) = 3'"], 0.01),
        ([A, also(B, "depends_on = 'a', dormancy = 1")], 0.19),
    ],
)
def test_the_default_down_has_in_series_only_what_no_group_rules(lines, down):
    assert solved(system(*lines), Unavailability()) == close(down)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["parts.a.mttf = '1 + 2 days'"], "same kind of unit"),
        (["parameters.x = 100", "parts.a.failure_rate = 'x + 20 FIT'"], "same kind of unit"),
        (["parts.a.mttf = '1 h 30'"], "needs its unit"),
        (["parts.a.failure_rate = '1.5*10-6'"], "superscript"),
        (["parts.a.afr = 0.44"], "percentage"),
        ([A, "parameters.mttr = 8"], "does not set the key"),
        (["down = 'a and b'", also(A, "beta = 0.1"), also(B, "beta = 0.1")], r"beta.*\[causes\]"),
        (["down = 'a and b'", also(A, "coverage = 0.9"), B], "coverage.*only one"),
        (["down = 'a and b'", also(A, "coverage = 0.9, recovery_time = 1"), B], r"uncovered\(a\)"),
        ([also(A, "common_across = 'g'")], "without beta"),
        ([also(PAIR, "common_across = 'g', beta = 0.1")], "not within"),
        (
            ["down = 'failed(p) = 2'", A, also(PAIR, "depends_on = 'a'")],
            r"depends_on.*working\(p\)",
        ),
        (["down = 'failed(p) = 2'", also(PAIR, "coverage = 0.9, recovery_time = 1")], "recovery"),
        (["down = 'failed(p) > 2'", PAIR], "from 0 to 2"),
        (["down = 'working(p) < 3'", PAIR], "from 0 to 2"),
        (["down = 'a'", A, B], "no condition reads this part"),
        (["down = 'a'", A, "groups.g.down = 'a'"], "no condition reads this group"),
        ([A, "groups.g = { count = 2, needed = 1, down = 'a' }"], "nothing is within"),
        (["groups.g.needed = 1", also(A, "within = 'g'"), also(B, "within = 'g'")], "one copy"),
        (["groups.g.needed = 2", also(A, "within = 'g'"), also(B, "within = 'g'")], "at_least"),
        ([A, also(B, "dormant_when = 'not a'")], "no down is given.*backup"),
        ([A, also(B, "depends_on = 'a'"), C, "groups.g.down = 'b and c'"], "no down is given"),
        (
            ["groups = { s = {}, g.down = 'a and b' }", also(A, "within = 's'"), B],
            "no down is given",
        ),
        ([A, "crews.c = { policy = 'fcfs', mttr = 1 }"], "repairs nothing"),
        ([also(A, "crew = 'c'"), "crews.c = { policy = 'fcfs', mttr = 1 }"], "has no effect"),
        ([also(A, "modes.x = { share = 1, mttr = 2 }")], "every mode gives its own"),
        ([PAIR, also(A, "affects = [{ parts = 'p' }]")], "how many units of 'p'"),
        ([PAIR, A, "causes.x = { rate = 1, affects = [{ parts = ['a', 'p'] }] }"], "how many"),
    ],
)
def test_what_has_no_effect_or_two_meanings_is_refused(lines, cause):
    with pytest.raises(InvalidInputError, match=f"(?s){cause}") as caught:
        system(*lines)
    assert caught.value.place.line > 1


def test_a_cause_that_strikes_by_chance_takes_one_unit_and_says_so():
    text = (EXAMPLES / "power_supply.toml").read_text()
    plain, short = (read_toml(t, "plant.toml") for t in (text, text.replace(", units = 1", "")))
    assert fingerprint(short) == fingerprint(plain)
    assert len(short.assumptions) == len(plain.assumptions) + 1


def test_a_sweep_may_pass_through_a_single_unit():
    text = f"format = 1\n{also(PAIR, 'beta = 0.1, coverage = 0.9')}"
    model = read_toml(text, "plant.toml", constants={"p.count": 1})
    assert solved(model, Unavailability()) == close(0.1)


def test_what_is_unused_but_harmless_is_listed():
    crewed = [also(part, "crew = 'c'") for part in (PAIR, A)]
    model = system("down = 'failed(p) = 2'", "crews.c.policy = 'shared'", *crewed)
    assert [entry.split(",")[0] for entry in model.unused] == ["part a", "p.needed"]


def fingerprint(model):
    trees = [*model.labels.values(), *(reward.rate for reward in model.rewards.values())]
    return model.structure_hash, digest(trees), model.parameters


def leaves(table, key=()):
    for step, value in table.items() if isinstance(table, dict) else enumerate(table):
        if isinstance(value, dict | list) and step != "requirements":
            yield from leaves(value, (*key, step))
        elif step not in ("format", "requirements"):
            yield (*key, step), value


def other_value(step, value, tables, rng):
    if isinstance(value, bool):
        return not value
    if step == "policy":
        return "shared" if value != "shared" else "fcfs"
    if step in ("down", "dormant_when"):
        return f"not ({value})"
    if step in ("within", "crew", "depends_on", "parts", "law"):
        names = [*tables["parts"], *tables.get("groups", ()), "gamma"]
        return rng.choice([name for name in names if name != value])
    if step == "priority":
        return 9 if value == 1 else 1
    if step in (
        "count",
        "needed",
        "spares",
        "units",
        "repairers",
        "start_at",
        "size",
        "data",
        "parity",
    ):
        return f"({value}) + 1"
    return f"({value}) * 0.5" if step not in ("n", "r", "k", "m", "groups") else value + 1


def example_tables(name):
    tables = tomllib.loads((EXAMPLES / name).read_text())
    if "stripe" in tables.get("groups", ()) and "code" in tables["parts"]["disk"]:
        tables["groups"]["stripe"]["count"] = 2
    return tables


def built_from(name, tables):
    return assemble(Document(name, copy.deepcopy(tables), profile=(0.5, 1.0)), None)


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("data_hall.toml", FailureFrequency()),
        ("flight.toml", Unreliability(10)),
        ("pump_plant.toml", Cost()),
        ("island_grid.toml", Cost()),
    ],
)
def test_tables_may_stand_in_any_order(name, measure):
    def backwards(table):
        if not isinstance(table, dict):
            return table
        return {key: backwards(table[key]) for key in reversed(table)}

    tables = example_tables(name)
    one, other = (solved(built_from(name, each), measure) for each in (tables, backwards(tables)))
    assert one == close(other)


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.toml")))
def test_a_change_of_any_key_changes_the_model(name):
    tables, rng = example_tables(name), random.Random(name)
    before, built = fingerprint(built_from(name, tables)), 0
    for key, value in (keys := list(leaves(tables))):
        if key[-1] == "file":
            continue
        changed = row = copy.deepcopy(tables)
        for step in key[:-1]:
            row = row[step]
        row[key[-1]] = other_value(key[-1], value, tables, rng)
        try:
            after = fingerprint(built_from(name, changed))
        except JaxrareError:
            continue
        assert after != before, key
        built += 1
    assert built > len(keys) / 2


def test_a_change_of_any_cell_changes_the_model():
    rows = [line.split(",") for line in (EXAMPLES / "server.csv").read_text().splitlines()]
    before = fingerprint(load("server"))
    for row in rows[1:]:
        for number, cell in enumerate(row[1:-1], 1):
            row[number] = cell and str(float(cell) + 1)
            after = fingerprint(read_csv("\n".join(map(",".join, rows)), "server.csv"))
            assert (after != before) == bool(cell)
            row[number] = cell


def as_lines(table, key=()):
    for step, value in table.items():
        if isinstance(value, dict):
            yield from as_lines(value, (*key, step))
        elif isinstance(value, list):
            entries = (f"{{{', '.join(as_lines(entry))}}}" for entry in value)
            yield f"{'.'.join((*key, step))} = [{', '.join(entries)}]"
        else:
            yield f"{'.'.join((*key, step))} = {json.dumps(value)}"


MIXED = f"""
parameters = {{ x = "2*z", z = 0.01 }}
crews.c.policy = "FCFS"
groups = {{ g = {{ count = 2, needed = 1 }}, k.down = "a and g" }}
parts.b = {{ within = "g", {UNIT}, beta = 0.1, crew = "c", depends_on = "d" }}
parts.d = {{ within = "g", {UNIT} }}
parts.a = {{ mttf = 7, crew = "c", modes = {{ u = {{ share = 0.3, mttr = 1 }}, v = {{ share = 0.7, mttr = 4 }} }} }}
causes.s = {{ rate = "x", affects = [{{ parts = "b" }}, {{ parts = "a", mode = "v" }}] }}
format = 1
"""  # noqa: E501


@pytest.mark.parametrize("text", [MIXED, (EXAMPLES / "power_supply.toml").read_text()], ids="12")
def test_the_order_of_keys_and_tables_changes_no_answer(text):
    lines, rng = list(as_lines(tomllib.loads(text))), random.Random(0)
    expected = answers(read_toml(text, "plant.toml"))
    for _ in range(4):
        rng.shuffle(lines)
        assert answers(read_toml("\n".join(lines), "plant.toml")) == close(expected)


def test_the_order_of_links_and_of_their_ends_changes_no_answer():
    links, rng, found = (
        [["a", "b"], ["a", "c"], ["b", "c"], ["b", "d"], ["c", "d"]],
        random.Random(0),
        [],
    )
    for _ in range(3):
        written = [
            "{{ from = '{}', to = '{}', mttf = {} }}".format(*rng.sample(ends, 2), 5 + number)
            for number, ends in rng.sample(list(enumerate(links)), len(links))
        ]
        network = f"networks.net = {{ mttr = 1, links = [{', '.join(written)}] }}"
        found.append(answers(system("down = 'not connected(net, a, d)'", network)))
    assert all(each == close(found[0]) for each in found[1:])


def test_the_order_of_rows_and_columns_changes_no_answer():
    header = "No;Part;Count;Needed;MTTF (days);FIT;MTTR"
    rows = ["1;Pump;3;2/3;1.500;;8", "2;#2 valve;2;1;;900,5;4", "3;Fan;;;2;;0,5", ";Total;6;;;;"]
    rng = random.Random(0)
    expected = answers(read_csv("\n".join([header, *rows]), "parts.csv"))
    for _ in range(6):
        order = rng.sample(range(7), 7)
        lines = [header, *rng.sample(rows, 4)]
        text = "\n".join(";".join(line.split(";")[n] for n in order) for line in lines)
        assert answers(read_csv(text, "parts.csv")) == close(expected)

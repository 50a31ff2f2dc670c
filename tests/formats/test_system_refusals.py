"""A key for tests, standby, logistics, missions or loads acts, or is refused at its line."""

import pytest

import jaxrare as rare
from jaxrare.formats.system import profiles
from tests.formats.system_support import system

PART = "[parts.a]\nmttf = 100\nmttr = 1\n"
PAIR = PART + "count = 2\n"
TEST = "proof_test.every = 10\n"
CODE = PART + "code = { data = 4, parity = 1 }\n"
SOURCE = PART + "capacity = 5\n"
PHASE = 'mission = ["p"]\n' + PART + "[phases.p]\n"
WEATHER = "[environments.e]\nrate = 1\nduration = 1\n"
STORM = PART + "[environments.e]\nstress = 2\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PART + "proof_test = { every = 10, duration = 10 }", "duration: this must be shorter"),
        (PART + "proof_test = { every = 0 }", "every: this must be above 0"),
        (PART + "proof_test = { every = '1 per year' }", "every: expected a time"),
        (PART + "proof_test = { every = { low = 1, high = 2 } }", "has no law"),
        (PART + "proof_test = { interval = 10 }", "unknown key 'interval'"),
        (PART + "proof_test = { every = 10, stagger = true }", "stagger: there is only one"),
        (PART + "partial_test = { every = 1, coverage = 0.5 }", "without proof_test"),
        (PART + TEST + "partial_test.every = 1", "partial_test: this needs a coverage"),
        (PART + TEST + "proof_test.restores = true", "mttr: this has no meaning where tests"),
        (PAIR + TEST + "beta_detected = 0.1", "without diagnostic_coverage"),
        (PART + TEST + "spares = 1\nstandby = 'hot'", "spares: this has no meaning beside"),
        (PART + "diagnostic_coverage = 0.5\nbeta_detected = 0.1", "it has only one"),
        (PART + "maintenance.every = 10", "maintenance: give its duration"),
        (PART + "maintenance = { every = 9, duration = 1, renews = true }", "life has a law"),
        ('down = "failed(a) > 0"\n' + PART + "maintenance = { every = 9, duration = 1 }", "leaves"),
        (PART + "fail_to_start = 0.1", "nothing calls on this part"),
        (PAIR + "start_beta = 0.1", "without fail_to_start"),
        (PART + "spares = 1\nstandby = 0\nfail_to_switch = 0.1", "need each other"),
        (PART + "detection_time = { law = 'fixed', dleay = 1 }", "unknown key 'dleay'"),
        ("[parts.a]\nmttf = 100\nrepair_cost = 5", "need a repair time"),
        (PART + "repair_cost = -5", "repair_cost: this must be 0 or more"),
        (PART + "stock = 'shelf'", "no stock named 'shelf'"),
        (PART + "[stocks.s]\nsize = 1\nlead_time = 2", "nothing draws on this stock"),
        (PART + "bandwidth = 5", "unless its crew has a bandwidth"),
        (PART + "crew = 'c'\n[crews.c]\npolicy = 'shared'\nbandwidth = 5", "give the bandwidth"),
        (PART + "crew = 'c'\n[crews.c]\npolicy = 'fcfs'\nbandwidth = 5", "needs policy"),
        (CODE + "count = 5", "count: this has no meaning beside code"),
        (PART + "code = { data = 5, parity = 1, local_groups = 2 }", "do not make 2 equal"),
        (PART + "code = { data = 5, parity = 1, terabytes = 2 }", "need each other"),
        (SOURCE, "capacity: nothing reads this"),
        (PART + "[load]\npeak = 1", "no part or group has a capacity"),
        (SOURCE + "[load]\nprofile = [1, 2]", "give the time that each value"),
        (SOURCE + "[load]\npeak = 1\nstep = 1", "step: this has no meaning"),
        (SOURCE + "[load]\nprofile = [1, -2]\nstep = 1", "cannot be negative"),
        (SOURCE + "[parts.b]\nmttf = 1\n[load]\npeak = 1", "no condition reads this part"),
        (PART + "[costs]\nunserved = 1", "without a table"),
        (PART + "[costs]\ndowntime = '5 hours'", "expected a rate"),
        (PART + "[phases.p]\nduration = 1", "not in the mission"),
        (PHASE, "give its duration"),
        ('down = "a"\n' + PHASE + "duration = 1\ndown = 'a'", "when every phase gives its own"),
        (PHASE + "duration = 1\ndown = true", "expected a condition as text, or false"),
        (PHASE + "duration = 1\ndown = 'b'", "no part or group named 'b'"),
        ("repeat = true\n" + PART, "two or more phases"),
        (PART + "stress.storm = 2", "no phase or environment named 'storm'"),
        (STORM, "say when it comes"),
        (STORM + "rate = 1", "give its duration"),
        (STORM + "when = 'e'", "depends on itself"),
        (PART + "[environments.e]\nwhen = 'a'", "no condition reads this environment"),
        (PART + "stress.e = 3\n[environments.e]\nwhen = 'a'\nstress = 2", "has no effect"),
        (PART + "[causes.c]\non = 'a'\nrate = 1\naffects = [{ parts = 'a' }]", "beside on"),
        ('down = "a"\n' + PART + "[groups.g]\ndown = 'a'\nride_through = 1", "no condition reads"),
    ],
)
def test_it_is_refused_with_its_place(text, words):
    with pytest.raises(rare.InvalidInputError, match=words) as caught:
        system(text)
    assert caught.value.place.line > 1


@pytest.mark.parametrize(
    ("measure", "target", "words"),
    [
        (rare.EENS(), None, "no reward 'unserved'"),
        (rare.Cost(down="a > 0"), None, "takes no other"),
        (rare.PFH(0), None, "above 0"),
        (rare.LOLE(), "2 hours", "takes no unit"),
        (rare.MTTF(), "SIL 2", "a target for pfd or pfh"),
    ],
)
def test_a_question_without_meaning_is_refused(measure, target, words):
    with pytest.raises(rare.InvalidInputError, match=words):
        rare.estimate(system(PART), measure, target=target)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("0.5\n1\n0.75\n", None),
        ("hour,load\n-,-\n1,0.5\n2,1\n3,0.75\n", None),
        ("Site report\n2030-01-01\n\nhourly load\n0.5\n1\n0.75\n", None),
        ("load\r\n0,5\r\n1\r\n0,75\r\n\r\n", None),
        ("hour,load (%)\n1,50\n2,100\n\n3,75\nTotal,225\n", None),
        ("Site report\n\nHour;MW\n1;0,5\n2;1,0\n3;0,75\nSource: meters\n", None),
        ("time\tload\nh\tMW\n0:00\t50%\n1:00\t100%\n2:00\t75%\n", None),
        ('Date,Wind,"Net load"\n2030-01-01,9,0.5\n2030-01-02,9,1\n2030-01-03,9,.75\n', "net load"),
    ],
)
def test_a_profile_as_people_save_it(text, column):
    assert profiles.parse(text, "load.csv", column, []) == (0.5, 1, 0.75)


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("hour,wind,load\n1,2,3\n", 1, "say which column"),
        ("hour,load\n1,3\n2,\n3,4\n", 3, "the load is missing"),
        ("hour,load\n1,n/a\n2,3\n", 2, "not 'n/a'"),
        ("load\nn/a\n3\n4\n", 2, "not 'n/a'"),
        ("load\n3\n#N/A\n4\n", 3, "not '#N/A'"),
        ("load\n3\n4\n#DIV/0!\n", 4, "not '#DIV/0!'"),
        ("load\nNaN\n3\n4\n", 2, "not 'NaN'"),
        ("load\n\n3\n4\n", 3, "a step may be missing"),
        ("date,load\n2030-01-01,\n2030-01-02,3\n", 2, "the load is missing"),
        ("date,load\n2030-01-01,high\n2030-01-02,3\n", 2, "not 'high'"),
        ("date,load\nMonday,n/a\nTuesday,3\n", 2, "not 'n/a'"),
        ("hour\n1\n2\n", 1, "say which column"),
        ("load\n3\n\n4\n", 4, "a step may be missing"),
        ("hour,load\n1,3\n2,3\n4,3\n", 4, "4 follows 2"),
        ("hour,load\n1,3\n2,-3\n", 3, "0 or more"),
        ("hour,load\n1,0,5\n", 2, "more cells than the header"),
        ("hour;load\n1;1,234\n2;1,250\n", 2, "thousands or decimals"),
        ("hour,load\n", 0, "no number"),
    ],
)
def test_a_doubtful_profile_is_refused_at_its_line(text, line, words):
    with pytest.raises(rare.InvalidInputError, match=words) as caught:
        profiles.parse(text, "load.csv", None, [])
    assert (caught.value.place.line or 0) == line


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PART + "repair_depends_on = 'e'\n" + WEATHER, "its repairs pause during 'e'"),
        (PART + "depends_on = 'e'\n" + WEATHER, "it is down during 'e'"),
        (PAIR + "maintenance = { every = 9, duration = 1 }", "out at once"),
        (SOURCE + "[load]\nprofile = [0.5, 1]\nstep = 1", "the highest load is 1:"),
        (SOURCE + "[load]\nprofile = [50, 100]\nstep = 1\npeak = 4", "the highest load is 400:"),
    ],
)
def test_what_could_be_meant_otherwise_is_said(text, words):
    assert words in " ".join(system(text).assumptions)

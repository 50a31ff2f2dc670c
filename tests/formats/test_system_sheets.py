"""Parts lists as engineers and spreadsheets write them: headings, cells, titles and footers."""

import pytest

from jaxrare.errors import InvalidInputError
from jaxrare.formats import load
from jaxrare.formats.system import read_csv
from tests.formats.system_support import close


def one_cell(heading, cell):
    life = "" if heading.lower().startswith(("mttr", "rep", "mean time to rep", "μ")) else None
    extra = ("\tfit", "\t1") if life is not None else ("", "")
    return read_csv(f"part\t{heading}{extra[0]}\na\t{cell}{extra[1]}", "parts.csv").parameters


@pytest.mark.parametrize(
    ("cell", "headings"),
    [
        (
            "2e-6",
            "Failure rate (1/h)|λ|λ [h⁻¹]|Lambda (h-1)|Failure rate λ (/hr)|Failure rate, f/h",
        ),
        ("2e-6", "Failure rate / h^-1|Failures per hour|Failure Rate (failures/operating hour)"),
        ("2e-6", "FailureRate|Failure rate*|Failure rate (per unit, per hour)|Fail. rate"),
        ("0.002", "Failure rate (1/1000 h)|Failure rate (per 1,000 hours)|λ (1/(1000h))|λ (1/kh)"),
        ("0.2", "Failure rate (%/1000 h)|Failure rate (% per 1 000 hrs)"),
        ("2", "FPMH|Failure rate (FPMH)|λ (per 10^6 h)|λ (10⁻⁶/h)|λ (10-6/h)|λ (x10^-6)|λ (E-6)"),
        ("2", "Failures per million hours|Failures/10⁶ h|λ (f/Mh)|λ (1/1e6h)|λ (×1E-06 /h)"),
        ("2", "Failure rate (10^6 hours)|Failure rate (per million)|FPMH (1e-6/h)|λ (1 x 10^-6/h)"),
        ("2", "Failure rate (x 1e-6) (1/h)|failure_rate_fpmh|Failure rate in FPMH"),
        ("2e3", "FIT|FITs|FIT rate|λ (FIT)|FIT (1e-9)|FIT (1e-9/h)|FIT (per 10^9 h)|FIT (10^9)"),
        ("2e3", "FIT (failures per billion hours)|λ (FIT = 1e-9/h)|Failure rate / FIT|FIT (FIT)"),
        ("2e3", "FIT per unit|Failures in time (FIT)|λ (FITs)|FIT (x10⁻⁹)"),
        ("4.8e-5", "Failure rate (d^-1)|Failure rate [per day]"),
        ("0.01752", "failure_rate_per_year|failure rate/year|λ (1/a)|λ (p.a.)|Failures/yr|AFR"),
        ("0.01752", "AFR (fraction)|AFR (per year)|Annual failure rate|Failure frequency (occ/yr)"),
        ("1.7520", "AFR %|AFR (%)|AFR [%/year]|AFR (percent)|Annualized failure rate (AFR, %)"),
        ("1.7520%", "AFR|AFR (%)|Failure rate (per year)|Failure rate (% per year)"),
        ("500000", "MTBF|MTTF, h|MTTF / h|mttf_hours|M.T.B.F. (hrs)|MTBF [h]|MTBF in hours"),
        ("500000", "Mean time between failures (MTBF)|Mean time to failure (hours)"),
        ("500", "MTBF (1000 h)|MTBF (x1000 h)|MTBF (khrs)|MTBF (thousands of hours)|MTBF (10³ h)"),
        ("0.5", "MTBF (million hours)|MTBF (Mh)|MTBF (M hours)|MTBF (10^6 h)|MTBF (x 1e6)"),
        ("5e5h", "MTTF (years)"),
        ("500000/24", "MTTF in days"),
        ("0.5M", "MTBF|MTBF (h)"),
        ("500k hours", "MTBF|MTBF (years)"),
        ("2×10⁻⁶", "λ|λ (1/h)"),
        ("2,0 x 10^-6", "λ"),
        ("2E−06", "λ"),
        ("1/500000", "λ|λ (1/h)"),
        ("2000 FIT", "λ|FIT|λ (per year)"),
    ],
)
def test_the_spellings_of_a_failure_rate(cell, headings):
    for heading in headings.split("|"):
        assert one_cell(heading, cell) == {"a.failure_rate": close(2e-6)}, heading


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("MTTR (h:mm)", "1:30"),
        ("MTTR", "01:30:00"),
        ("MTTR (min)", "90"),
        ("Repair time (days)", "1 h 30 min"),
        ("Mean time to repair (MTTR) [h]", "1,5"),
        ("μ (1/day)", "16"),
        ("Repairs per day", "16"),
    ],
)
def test_the_spellings_of_a_repair_time(heading, cell):
    assert one_cell(heading, cell)["a.repair_rate"] == close(1 / 1.5)


@pytest.mark.parametrize(
    "heading",
    [
        *("Failure rate (h)", "λ (x10^6)", "λ (per 106 h)", "λ (%)", "λ (per cycle)", "Failures"),
        *("FIT (x1000)", "FIT (per year)", "FIT (1e-6)", "MTTF (FIT)", "MTBF (x10^-3)"),
        *("MTBF (1000s)", "MTBF (km)", "Total failure rate", "FIT (total)", "Ausfallrate"),
        *("MTTF (hours) (years)", "λ (per 0 h)"),
    ],
)
def test_an_error_in_a_heading_names_the_heading(heading):
    with pytest.raises(InvalidInputError) as caught:
        one_cell(heading, "2")
    assert f"'{heading}'" in caught.value.cause
    assert caught.value.place.line == 1


@pytest.mark.parametrize(
    ("heading", "cells", "cause"),
    [
        ("λ", "1.5*10-6|1.5×10-6|10-6|1.5 x 10–6", "superscript"),
        ("MTBF", "1.5*106|1.5×105 h", "superscript"),
        ("MTTR", "8-4|4–8|4 - 8 h|2+2|12-2020", "range"),
        ("MTTR", "1/2|24/7|8/4 h|12/2020", "fraction"),
        ("MTTR", "2-Jan|Feb-24|3. Mai|1/2/2024|2024-01-02", "date"),
        ("MTTR", "1:30", "hours or minutes"),
        ("Repair rate", "3/4|12/2020", "fraction"),
        ("MTBF", ">1e6|~5000|5000?|TBD|5 m|=B2*2", "a.mttf"),
    ],
)
def test_a_cell_that_could_be_something_else_is_refused(heading, cells, cause):
    for cell in cells.split("|"):
        with pytest.raises(InvalidInputError, match=cause) as caught:
            one_cell(heading, cell)
        assert caught.value.place.line == 2, cell


@pytest.mark.parametrize(
    ("count", "needed", "tolerated"),
    [
        *[("3", cell, 1) for cell in ("2", "2/3", "2 of 3", "2oo3", "2-out-of-3", "2+1", "N+1")],
        *[("3", cell, 0) for cell in ("3/3", "all", "100%", "")],
        *[(cell, "2/3", 1) for cell in ("", "3x", "3 pcs", "3.0", "3E+00")],
    ],
)
def test_k_of_n_is_no_fraction(count, needed, tolerated):
    model = read_csv(f"part,qty,required,fit\na,{count},{needed},1", "parts.csv")
    assert (model.variables[0].high, repr(model.labels["down"])) == (3, f"a>={tolerated + 1}")


CLEAN = "Part,Qty,Needed,MTTF (years),MTTR (h)\nPump,2,1,2,8\nValve,1,1,6,4\n"
RATES = {"Pump.failure_rate": 1 / 17520, "Pump.repair_rate": 1 / 8}
RATES |= {"Valve.failure_rate": 1 / 52560, "Valve.repair_rate": 1 / 4}


@pytest.mark.parametrize(
    "text",
    [
        *[CLEAN + f"{name},3,,4,6" for name in ("TOTAL:", "System total", "Mean", "Summe", "Σ")],
        CLEAN + ",Total,,8,12",
        CLEAN + "\nSource: vendor data\n* at 25 °C,,,,\nPage 1 of 1\n",
        CLEAN + "#Old pump,2,1,1,8\n# Fan,1,1,2 years,3\n# checked, 2 times, by us\n",
        "Component:,Skid 4,Quantity:,2\nRevision,3\n\n" + CLEAN,
        "# part, count and needed are as built\n" + CLEAN,
        "# " + CLEAN,
        f"```csv\n{CLEAN}```",
        CLEAN.replace("Pump", ",,,years,(h)\nPump"),
        CLEAN.replace("Valve", "Valves:,,,,\nValve"),
        CLEAN.replace(" (years),MTTR (h)", ",MTTR\n,pcs,-,[years],h"),
        CLEAN.replace("MTTF (years)", '"MTTF\n(years)"'),
        CLEAN.replace("Part", "Description"),
        CLEAN.replace("\n", "," * 500_000 + "\n", 1),
        "#,Item,Qty,Unit,Needed,MTBF,Unit,MTTR,Unit cost\n1,Pump,2,ea,1,2,years,8,5\n"
        "2,Valve,1,ea,1,72,months,4,7",
        "Equipment,Redundancy,MTTF (a),MTTR\nPump,1oo2,2,8\nValve,1oo1,6,4",
    ],
    ids=lambda text: text[-30:],
)
def test_titles_footers_and_comments_are_read_as_a_person_would(text):
    model = read_csv(text, "parts.csv")
    assert dict(model.parameters) == close(RATES)
    assert repr(model.labels["down"]) == "Pump>=2 | Valve>=1"


@pytest.mark.parametrize("name", ["#2 valve", "Total pressure sensor", "Mean Well supply", "Sump"])
def test_a_part_with_an_odd_name_is_kept(name):
    assert len(read_csv(CLEAN + f"{name},1,1,.5,.5", "parts.csv").variables) == 3


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        *[(CLEAN + f"{n},,,8,", 4, "total") for n in ("System", "Max", "Pumps total", "Razem")],
        (CLEAN + "Subtotal for the skid,3,,8,", 4, "total"),
        (CLEAN + "# 2 valve,1,1,2,3", 4, "could be a comment"),
        (CLEAN + "#REF!,1,1,2,3", 4, "spreadsheet's error"),
        (CLEAN + "Fan,,,,", 4, "no failure rate"),
        (CLEAN + "Cooling", 4, "Begin a heading"),
        (CLEAN + "Fan,4,2/3,1,1", 4, "count is 4"),
        (CLEAN + "Fan,3,3/2,1,1", 4, "3 of 2"),
        (CLEAN + "Fan,2+1,2,1,1", 4, "plain number of units"),
        (CLEAN + "Fan,2,50%,1,1", 4, "plain number of units"),
        ("Fan,1,1,2,3\n" + CLEAN, 1, "above the header"),
        ("All times in days\npart,mttf\na,5", 1, "speaks of a unit"),
        ("part,failure rate\na,5\nNote: rates are in FIT", 3, "speaks of a unit"),
        ("# per 10^6 h\npart,failure rate\na,5", 1, "speaks of a unit"),
        ("part,failure rate,repair rate (per year)\na,2,300", 1, "has no unit"),
        ("part,no,fit\na,2,5\nb,2,5", 1, "could number the rows"),
        ("part,afr\na,1.5%\nb,0.05", 3, "no %"),
        ("part,count,coverage (%),fit\na,2,0.99,1", 2, "fraction or a percentage"),
        ("part,count,redundancy,fit\na,3,1,1", 2, "how many units"),
        ("a,b\n1,2", 0, "no header"),
        ("part,mttf", 1, "no parts"),
        ("part,mttf,neded\na,1,1", 1, "Did you mean 'needed'"),
        ("part,mttf,mtbf\na,1,1", 1, "mean the same"),
        ("part;mttf\na;1.500", 2, "thousands or decimals"),
        ('part,mttf\na,"1,500"', 2, "thousands or decimals"),
        ("part;mttf\na;0,5\nb;0.5\nc;1,500", 4, "thousands or decimals"),
        ("part,mttf\na,1,5", 2, "no heading"),
        ("part,mttf\na,1.2.3", 2, "not a number"),
        ("part,mttf\na,1\n\na,2", 4, "also listed on line 2"),
        ("part,fit\n,1", 2, "no name"),
        ("part,afr\na,2", 2, "percentage"),
        ('part,fit,notes\na,1,"open\nb,2,\nc,3,', 2, "quotation mark"),
        ('part,fit,notes\na,1,"open\nb,2,\nc,3,5" fan\n', 2, "quotation mark"),
        ('part,fit,notes\na,1,"two\nlines"\nb,#REF!,', 4, "b.fit"),
        ("part,count,mttf,mttr\na,2,100,4\nb,2,10", 3, "3 cells"),
        ("count,fit\n2,5", 1, "part's name"),
    ],
)
def test_a_fault_or_a_row_with_two_readings_is_named(text, line, cause):
    with pytest.raises(InvalidInputError, match=f"(?s){cause}") as caught:
        read_csv(text, "parts.csv")
    assert caught.value.place.line == line


def test_a_column_of_beta_may_be_filled_down_past_single_units():
    filled = read_csv("part,count,needed,fit,beta\na,2,1,5,10%\nb,1,1,5,10%", "parts.csv")
    assert filled.parameters["a.beta"] == 0.1


@pytest.mark.parametrize(
    ("heading", "cell", "time_unit", "rate"),
    [
        ("AFR (%)", "1.5", "hours", 1.7123287671232875e-06),
        ("AFR", "1.3%/year", "hours", 1.3 * (0.01 / 8760)),
        ("Failure rate", "7 per 3 weeks", "days", 7 / (3 * 7.0)),
        ("Failure rate (per 10^6 h)", "2.9", "years", 2.9 * (1 / (1e6 * (1 / 8760)))),
        ("Failure rate (per year)", "0.7", "years", 0.7),
        ("FIT", "850.5", "days", 850.5 * (1e-9 / 24.0**-1)),
        ("MTTF (months)", "1.1", "days", 1 / (1.1 * (730 / 24))),
    ],
)
def test_a_rate_keeps_the_last_bit_that_checkpoints_pin(tmp_path, heading, cell, time_unit, rate):
    (tmp_path / "a.csv").write_text(f"part,{heading}\na,{cell}")
    (tmp_path / "a.toml").write_text(f"format = 1\ntime_unit = '{time_unit}'\nparts_file = 'a.csv'")
    assert load(tmp_path / "a.toml").parameters == {"a.failure_rate": rate}

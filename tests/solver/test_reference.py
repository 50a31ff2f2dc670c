import json
import re

import pytest

from jaxrare.formats import load, resolve
from jaxrare.model.measures import MEASURES, Property
from jaxrare.solver import solve
from tests.support import EXAMPLES, PUBLIC, needs_public, reference_rows

# The rows whose chains are solved within a second or so.
SMALL = re.compile(
    r"two_state|deboer|nakayama|tandem|dds_deferred1|replicated_db.(gamma|mttf)"
    r"|dds.n[23]\..*\.(gamma|mttf|unreliability)|dds_deferred7.mu1.gamma"
)
ROWS = [row for row in reference_rows() if "estimator" not in row and SMALL.match(row["id"])]


def assert_solved(path, row):
    model = load(path, constants=row.get("constants", {}))
    if "property" in row:
        measure = Property(row["property"])
    else:
        measure = MEASURES[row["measure"]](*[row[key] for key in ["time"] if key in row])
    found = solve(model, resolve(model, measure))
    tolerance = max(1e-7, row.get("rel_error", 0))
    assert found.value == pytest.approx(float(row["value"]), rel=tolerance, abs=0)
    assert found.low <= found.value <= found.high <= found.low * (1 + 1e-8)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["id"])
def test_reference_row(row):
    assert_solved(EXAMPLES / row["file"].removeprefix("models/"), row)


@needs_public
@pytest.mark.parametrize(
    "name",
    [
        "cluster-N16-qos2",
        "cluster-N8-mttf",
        "embedded-main",
        "tandem-c31-network",
        "brp-p2",
        "hecs.false-3-2-unreliability-1",
    ],
)
def test_public_row(name):
    [row] = (row for row in json.loads((PUBLIC / "values.json").read_text()) if row["id"] == name)
    assert_solved(PUBLIC / row["file"], row)

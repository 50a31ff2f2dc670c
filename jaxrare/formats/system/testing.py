"""Parts with diagnostics or proof tests, whose failures are split by what reveals them.

With a diagnostic coverage d, and coverages p of the partial test and c of the proof test, the
shares are d, (1 - d) p, (1 - d) (c - p) and (1 - d) (1 - c), as in IEC 61508-6.
"""

from __future__ import annotations

import dataclasses

from jaxrare.formats.system import schema
from jaxrare.formats.system.document import Key
from jaxrare.formats.system.items import Mode, Schedule
from jaxrare.formats.system.reader import Reader
from jaxrare.model import expr

DETECTED, UNDETECTED = "detected", "undetected"
_FOUND_BY = {"partial_test": "partially testable", "proof_test": UNDETECTED}


def _awaits_repair(row: schema.PartTable) -> bool:
    """Whether some test hands what it finds to the part's repair."""
    repaired = any(getattr(row, field) is not None for field in (*schema.REPAIR, "crew"))
    return repaired and any(t and not t.restores for t in (row.proof_test, row.partial_test))


def evident_and_hidden(row: schema.PartTable) -> list[str]:
    """The modes in which a tested part can be struck; none for any other part."""
    if row.diagnostic_coverage is not None:
        return [DETECTED, UNDETECTED]
    if row.proof_test is None:
        return []
    return [DETECTED] * (_awaits_repair(row) or row.fail_to_start is not None) + [UNDETECTED]


def faults(
    reader: Reader, key: Key, row: schema.PartTable, modes: dict[str, Mode]
) -> tuple[dict[str, Mode], list[Schedule]]:
    """A part's modes and its tests."""
    if row.proof_test is None:
        reader.forbid(key, row, ["partial_test"], "without proof_test")
    if row.diagnostic_coverage is None:
        reader.forbid(key, row, ["beta_detected"], "without diagnostic_coverage")
    if not (struck := evident_and_hidden(row)):
        return modes, []
    given = [field for field in ("modes", "spares") if field in row.model_fields_set]
    others = [*given, "coverage", "detection_time", "code"]
    reader.forbid(key, row, others, "beside proof_test or diagnostic_coverage")
    whole, found = modes[""], {}
    seen = reader.fraction(key, row, "diagnostic_coverage", expr.ZERO)
    if DETECTED in struck:
        beta = reader.fraction(key, row, "beta_detected", whole.beta)
        found[DETECTED] = dataclasses.replace(whole, name=DETECTED, share=seen, beta=beta)
    else:
        fields = (*schema.REPAIR, "crew", "repairers")
        reader.forbid(key, row, fields, "where tests restore all that is ever found")
    hidden = Mode(name="", key=key, life=whole.life, beta=whole.beta, affects=whole.affects)
    tests, covered, least = [], expr.ZERO, 0.0
    for field, name in _FOUND_BY.items():
        if (test := getattr(row, field)) is None:
            continue
        inner, coverage, most = (*key, field), expr.ONE, 1.0
        if test.coverage is not None:
            coverage, most, *_ = reader.values.fraction((*inner, "coverage"), test.coverage)
        if most < least or (field == "partial_test" and test.coverage is None):
            cause = "this needs a coverage, no higher than that of proof_test"
            raise reader.error((*key, "partial_test"), cause)
        if test.restores is False and whole.repair is None:
            raise reader.error((*inner, "restores"), "the part has no repair time")
        found[name] = dataclasses.replace(
            hidden, name=name, share=(1 - seen) * (coverage - covered)
        )
        reveals = tuple(other for other in found if other != DETECTED)
        restores = bool(test.restores) or whole.repair is None
        tests.append(reader.schedule(inner, test, reveals=reveals, restores=restores))
        covered, least = coverage, most
    if covered is not expr.ONE:
        name = "untestable" if tests else UNDETECTED
        found[name] = dataclasses.replace(hidden, name=name, share=(1 - seen) * (1 - covered))
        reader.assume("faults that neither diagnostics nor a test reveal stay for good", key)
    assert whole.life is not None
    if whole.life.clock and sum(mode.share is not expr.ZERO for mode in found.values()) > 1:
        cause = "a coverage splits the failure rate, so that must be constant"
        raise reader.error((*key, "life"), cause)
    return found, tests

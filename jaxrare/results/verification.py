"""The verdicts on a model's requirements, for people and for a CI server."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

from jaxrare.results import display, distribution
from jaxrare.results.distribution import Distribution
from jaxrare.results.result import Outcome, Result, strict_json

VERIFICATION_FORMAT = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Check:
    """The verdict on one requirement.

    Attributes:
        limit: The requirement in words.
        result: With uncertain values, that at their means. The verdict rests on `distribution`.
        chance: The least chance that was asked for, if one was.
        advice: Why the verdict is "undecided", or what else weakens it.
    """

    name: str
    limit: str
    verdict: Outcome
    result: Result
    distribution: Distribution | None = None
    chance: float | None = None
    advice: str = ""
    seconds: float = 0.0

    @property
    def title(self) -> str:
        return f"{self.name}: {self.limit}" if self.name else self.limit

    def details(self) -> list[str]:
        """The figures behind the verdict."""
        if found := self.distribution:
            tables = [distribution.figures(found, self.result), distribution.drivers(found)]
        else:
            tables = [[row for row in display.card(self.result) if row[0] != "target"]]
        lines = [line for rows in tables for line in display.columns(rows)]
        return [*lines, *filter(None, [self.advice])]

    def to_dict(self) -> dict[str, Any]:
        found = self.distribution and self.distribution.to_dict()
        return strict_json(vars(self) | {"result": self.result.to_dict(), "distribution": found})


def overall(verdicts: Iterable[Outcome]) -> Outcome:
    found = set(verdicts)
    return "not_met" if "not_met" in found else "undecided" if "undecided" in found else "met"


@dataclasses.dataclass(frozen=True)
class Verification:
    """The checks of a model's requirements, in their order."""

    model: str
    checks: tuple[Check, ...]
    assumptions: tuple[str, ...] = ()

    @property
    def verdict(self) -> Outcome:
        """It is "not_met" if any is, and otherwise "undecided" if any is."""
        return overall(check.verdict for check in self.checks)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        checks = [check.to_dict() for check in self.checks]
        head = {"format": VERIFICATION_FORMAT, "verdict": self.verdict}
        return strict_json(head | vars(self) | {"checks": checks})

    def to_junit(self) -> str:
        """A test case for each. An undecided one is an error, since a skipped one would pass."""
        from xml.etree import ElementTree

        def text(*lines: str) -> str:
            return re.sub("[\ufffe\uffff]", "?", display.as_text(lines))

        verdicts, model = [check.verdict for check in self.checks], text(self.model)
        counts = {"tests": len(verdicts), "failures": verdicts.count("not_met")}
        counts["errors"] = verdicts.count("undecided")
        root = ElementTree.Element("testsuites", name="jaxrare")
        suite = ElementTree.SubElement(root, "testsuite", {k: str(n) for k, n in counts.items()})
        suite.set("name", model)
        properties = ElementTree.SubElement(suite, "properties")
        ElementTree.SubElement(
            properties, "property", name="format", value=str(VERIFICATION_FORMAT)
        )
        for check in self.checks:
            names = {"classname": model, "name": text(check.title), "time": f"{check.seconds:.3f}"}
            case, tag = ElementTree.SubElement(suite, "testcase", names), _TAGS[check.verdict]
            message = {"message": check.verdict.replace("_", " ")} if tag != "system-out" else {}
            ElementTree.SubElement(case, tag, message).text = text(*check.details())
        ElementTree.indent(root)
        return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, "unicode")}\n'

    def __str__(self) -> str:
        lines = []
        for check in self.checks:
            lines.append(f"{check.verdict.replace('_', ' ').upper():<10} {check.title}")
            lines += [f"  {line}" for line in check.details()]
        verdicts = [check.verdict for check in self.checks]
        counts = (f"{verdicts.count(v)} {v.replace('_', ' ')}" for v in _TAGS if v in verdicts)
        assumed = (f"Assumed: {text}" for text in self.assumptions)
        return display.as_text([*lines, *assumed, f"Requirements: {', '.join(counts)}."])


_TAGS = {"met": "system-out", "not_met": "failure", "undecided": "error"}

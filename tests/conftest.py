"""Keeps the long statistical tests apart, and parallel test runners off each other's cores."""

import os
import re

import pytest

from tests.support import ROOT

LINES = (ROOT / "experiments" / "long_tests.txt").read_text().splitlines()
LONG = re.compile("|".join(line for line in LINES if not line.startswith("#")))


@pytest.fixture(autouse=True)
def one_core(request, monkeypatch):
    """Other cores would draw chunks that are never needed. Tests of cores keep them."""
    if hasattr(request.config, "workerinput") and not re.search(
        "repeatable|cluster", request.node.nodeid
    ):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)


def pytest_addoption(parser):
    parser.addoption("--part", choices=["quick", "long", "all"], default="all")


def pytest_collection_modifyitems(config, items):
    if (part := config.getoption("--part")) != "all":
        left = [item for item in items if bool(LONG.search(item.nodeid)) != (part == "long")]
        config.hook.pytest_deselected(items=left)
        items[:] = sorted(set(items) - set(left), key={item: k for k, item in enumerate(items)}.get)

"""Imports point down the layers only, and the lower ones never load JAX."""

import ast
import subprocess
import sys

import pytest

from tests.support import ROOT

LAYERS = [
    {"__init__", "__main__", "cli", "report"},
    {"api", "studies", "run", "methods", "tuning", "samplers"},
    {"engine"},
    {"solver"},
    {"structure", "formats"},
    {"model", "stats"},
    {"results", "files", "errors", "version"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
FILES = sorted(path.relative_to(ROOT / "jaxrare") for path in (ROOT / "jaxrare").rglob("*.py"))


def imported(file):
    for node in ast.walk(ast.parse((ROOT / "jaxrare" / file).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("file", FILES, ids=str)
def test_imports_point_down(file):
    own = DEPTH[file.parts[0].removesuffix(".py")]
    inside = [name.split(".")[1] for name in imported(file) if name.startswith("jaxrare.")]
    assert [name for name in inside if name != "__version__" and DEPTH[name] < own] == []


def test_a_small_model_is_answered_without_jax():
    script = """
import sys, jaxrare as rare
model = rare.load("tandem_v1", constants={"eps": 1e-5})
print(rare.estimate(model, rare.MTTF()).status, "jax" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["exact", "False"]

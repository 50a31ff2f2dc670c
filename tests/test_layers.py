"""Imports point down the layers only, in no circle, and the lower layers never load JAX.

An import counts wherever it stands: in a function, for types, or as a name that is looked up late.
"""

import ast
import graphlib
import importlib
import re
import subprocess
import sys

import pytest

import jaxrare
from jaxrare.methods import registry
from tests.support import ROOT

LAYERS = [
    {"__main__"},
    {"cli"},
    {""},
    {"report"},
    {"api"},
    {"studies"},
    {"run"},
    {"methods"},
    {"functional"},
    {"tuning"},
    {"samplers"},
    {"engine"},
    {"solver"},
    {"structure", "formats"},
    {"model", "stats"},
    {"results"},
    {"files", "deadline", "memory", "limits", "version"},
    {"errors"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "jaxrare").rglob("*.py"))
}
FAMILIES = {family.__name__ for family in registry.FAMILIES}
# Only these turn a string into an import, and `named` finds every string that they are given.
LATE = {
    "jaxrare",
    "jaxrare.methods.method",
    "jaxrare.run.proposal_files",
    "jaxrare.samplers.dispatch",
}


def named(module, tree):
    if module == "jaxrare":
        yield from (f"jaxrare.{home}" for home in jaxrare._PUBLIC)
    if module in FAMILIES:
        family = importlib.import_module(module)
        yield from family.PROPOSALS.values()
        yield from (value for method in family.METHODS for value in vars(method).values())
    yield from (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))


def imported(module):
    tree = ast.parse(FILES[module].read_text())
    found = [n.partition(":")[0] for n in named(module, tree) if re.match(r"jaxrare\.", str(n))]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            found += [name if name in FILES else node.module for name in inner]
    return {name for name in found if name in FILES}


GRAPH = {module: imported(module) for module in FILES}


def layer(module):
    return DEPTH[f"{module}.".split(".")[1]]


def family(module):
    return ".".join(module.split(".")[:3])


def test_imports_point_down():
    assert [(a, b) for a, uses in GRAPH.items() for b in uses if layer(b) < layer(a)] == []


def test_no_import_closes_a_circle():
    assert "jaxrare.methods.learned.training" in GRAPH["jaxrare.methods.learned"]
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(FILES)


def test_no_other_module_imports_by_name():
    late = re.compile(r"import_module|resolve_name|__import__")
    assert {module for module, path in FILES.items() if late.search(path.read_text())} == LATE


@pytest.mark.parametrize("name", sorted(FAMILIES))
def test_only_the_registry_knows_a_family_of_methods(name):
    users = {a for a, uses in GRAPH.items() for b in uses if family(b) == name != family(a)}
    assert users <= {"jaxrare", "jaxrare.methods.registry"}


def test_a_small_model_is_answered_without_jax():
    script = """
import sys, jaxrare as rare
model = rare.load("tandem_v1", constants={"eps": 1e-5})
print(rare.estimate(model, rare.MTTF()).status, "jax" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["exact", "False"]

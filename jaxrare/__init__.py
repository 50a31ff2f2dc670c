"""Rare-event simulation of dependable systems, on JAX.

The names listed here are public, and everything else is private. Each is imported on first use,
so that a program which only reads or solves a model never loads JAX.
"""

import importlib
from typing import Any

from jaxrare.version import __version__ as __version__

_PUBLIC = {
    "api": ("estimate", "solve", "tune"),
    "studies.design.targeting": ("meet_target",),
    "studies.verification": ("verify",),
    "studies.difference": ("diff",),
    "studies.choice.choosing": ("choose",),
    "model.goals": ("Option", "Requirement"),
    "engine.proposal": ("Context", "Proposal"),
    "engine.timed_proposal": ("TimedProposal",),
    "errors": ("InvalidInputError", "JaxrareError", "TooLargeError", "UnsupportedError"),
    "studies.causes.explanation": ("explain",),
    "formats": ("load",),
    "formats.system": ("System", "erasure_coded_storage", "nines"),
    "model.builder": ("Builder",),
    "model.expr": ("all_of", "any_of", "at_least", "call", "where"),
    "model.laws": (
        "Erlang",
        "Fixed",
        "GammaLaw",
        "Hyperexponential",
        "Lognormal",
        "Uniform",
        "Weibull",
    ),
    "model.measures": (
        "EENS",
        "LOLE",
        "LOLF",
        "MTTF",
        "PFD",
        "PFH",
        "Availability",
        "Cost",
        "FailureFrequency",
        "MeanDownTime",
        "Gamma",
        "IntervalUnavailability",
        "PointUnavailability",
        "Property",
        "Reliability",
        "Unavailability",
        "Unreliability",
    ),
    "model.model": ("Model",),
    "methods.biasing.biased_rates": ("BiasedRates",),
    "methods.biasing.changed_rates": ("ChangedRates",),
    "methods.biasing.failure_biasing": ("BalancedFailureBiasing", "SimpleFailureBiasing"),
    "methods.learned.proposal": ("Learned",),
    "report.page": ("write_report",),
    "studies.stored": ("load_result",),
    "studies.sweeps": ("curve", "sweep"),
    "studies.comparison": ("compare",),
    "studies.variance": ("exact_variance",),
    "functional.value": ("ValueProposal",),
    "studies.paths": ("sample_paths",),
    "studies.rarity": ("sweep_rarity",),
    "run.proposal_files": ("load_proposal", "save_proposal"),
    "results.result": ("Result", "Status"),
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxrare' has no attribute '{name}'")
    return getattr(importlib.import_module(f"jaxrare.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Draws the README's picture: python -m experiments.readme_picture"""

from __future__ import annotations

from pathlib import Path

import numpy as np

import jaxrare as rare
from experiments.sweep_cost import dds_unavailability
from jaxrare.studies import plots

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "redundancy.png"
_LAM, _PATHS = 1 / 6000, 100_000
_LEVELS = np.arange(2, 9)
_METHODS = {"learned": "jaxrare (learned)", "bfb": "balanced failure biasing"}


def main() -> None:
    figure, (left, right) = plots.new_figure(3.1, 2)
    exact = np.array([dds_unavailability(n, _LAM) for n in _LEVELS])
    left.plot(_LEVELS, exact, color="#777", linewidth=1, label="exact")
    models = [rare.load("dds", constants={"n": n, "lam": _LAM, "mu": 1}) for n in _LEVELS]
    for (method, label), colour, marker in zip(_METHODS.items(), plots.COLOURS, "ox", strict=False):
        results = [
            rare.estimate(model, rare.Unavailability(), method=method, paths=_PATHS)
            for model in models
        ]
        for n, result, truth in zip(_LEVELS, results, exact, strict=True):
            print(f"{method} n={n}: {result.value:.5g}, exact {truth:.5g}, {result.status}")
        values = np.array([result.value for result in results])
        left.plot(_LEVELS, values, marker, color=colour, markersize=6, label=label)
        right.plot(_LEVELS, abs(values / exact - 1), f"{marker}-", color=colour, markersize=6)
    left.set(yscale="log", xlabel="redundancy level", ylabel="unavailability")
    right.set(yscale="log", xlabel="redundancy level", ylabel=f"relative error, {_PATHS:,} paths")
    left.legend(frameon=False, fontsize="small")
    PICTURE.parent.mkdir(exist_ok=True)
    PICTURE.write_bytes(plots.rendered(figure, "png", dpi=110))


if __name__ == "__main__":
    main()

"""Whether tuning starves a mode, in ten seeds.

python -m experiments.tuning
"""

from __future__ import annotations

import jaxrare as rare

DDS = {"lam": "1/6000", "mu": 1}


def main() -> None:
    """`tuned-rates` with its defaults, over `learned` at a relative error of 1e-4."""
    for n in (4, 6):
        model = rare.load("dds", constants={**DDS, "n": n})
        exact = rare.estimate(model, rare.Gamma(), rel_error=1e-4, max_seconds=600).value
        for seed in range(10):
            tuned = rare.tune(model, rare.Gamma(), "tuned-rates", seed=seed, max_seconds=3600)
            result = rare.estimate(
                model, rare.Gamma(), method=tuned.proposal, seed=seed, max_seconds=600
            )
            last, errors = tuned.history[-1], (result.value - exact) / result.standard_error
            print(
                f"n={n} seed={seed} history: {last.value / exact:.3f}, variance "
                f"{last.relative_variance:.2f}; estimate: {result.value / exact:.4f} "
                f"({errors:+.1f} errors), variance {result.relative_variance:.2f}, {result.status}",
                flush=True,
            )


if __name__ == "__main__":
    main()

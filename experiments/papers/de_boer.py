"""De Boer, L'Ecuyer, Rubino and Tuffin: failing within one unit of time, on three small chains."""

from __future__ import annotations

from collections.abc import Iterator

import jaxrare as rare
from experiments.papers.common import Figure, Row, Run, Table, load, reference
from jaxrare.results.result import Result

_MEASURE = rare.Unreliability(1)
_PATHS = 10**5
_METHODS = {
    "crude": ("crude", {"forcing": "none"}),
    "forcing and BFB": ("bfb", {"forcing": "first"}),
    "ZVA": ("zva", {"variant": "dominant"}),
}
_UNPRINTED = {"With the exponential": "exponential", "Exact measure": "exact"}

# For each rarity and method, the printed estimate and its relative error.
_PRINTED: dict[str, dict[float, tuple[tuple[float, float | None], ...]]] = {
    "1a": {
        1: ((0.3356, 0.0045), (0.3348, 0.0039), (0.3356, 0.0019)),
        0.1: ((0.00851, 0.034), (0.00871, 0.014), (0.0087754, 0.0001527)),
        0.01: ((1.1e-4, 0.30), (1.04e-4, 0.044), (0.986779e-4, 0.00001495)),
        1e-4: ((0.0, None), (1.2e-8, 0.41), (0.999867e-8, 0.0000001491)),
    },
    "1b": {
        1: ((0.3356, 0.0045), (0.3348, 0.0039), (0.3355, 0.0019)),
        0.1: ((0.0066, 0.039), (0.00680, 0.0062), (0.006762, 0.000707)),
        0.01: ((1.0e-4, 0.32), (0.734e-4, 0.0066), (0.7292e-4, 0.000696)),
        1e-4: ((0.0, None), (7.40e-9, 0.0066), (7.353e-9, 0.000697)),
    },
    "2": {
        1: ((0.1839, 0.0067), (0.1835, 0.0072), (0.1845, 0.0036)),
        0.1: ((0.00012, 0.29), (0.000111, 0.028), (0.0001123, 0.0028)),
        0.01: ((0.0, None), (8.7e-8, 0.041), (8.693e-8, 0.00158)),
        1e-4: ((0.0, None), (8.4e-14, 0.043), (8.402e-14, 0.00121)),
    },
}
_TITLES = {
    "1a": "Table 1: two units, with every rate of order eps",
    "1b": "Table 2: two units, with a repair rate of 1",
    "2": "Table 3: two types",
}
_NOTES = {
    "1a": "A relative error is the standard error over the value, from 100,000 paths. Forcing "
    "hurries the first failure only, so it finds few failures here as eps falls. A run that saw "
    "fewer than 50 has no interval.",
    "2": "The paper's diagram is lost and this model is fitted to its estimates, so agreement "
    "with them is no evidence. Figures 2 to 6 draw densities of the lost model, and are left out.",
}
_VARIANTS_NOTE = (
    "Relative errors at 100,000 paths. The paper leaves the exponential term open. That variant "
    "and the exact measure interpolate the density of a sojourn, which leaves a relative variance "
    "near 1e-8. They and `learned` also have a floor of one part in the number of paths, unless "
    "the horizon spans less than one sojourn."
)


def _error(result: Result | None) -> float | None:
    if result is None or not result.value > 0:
        return None
    return float(f"{result.standard_error / result.value:.3g}")


def tables(run: Run) -> Iterator[Table | Figure]:
    variants = []
    for example in run.size(tuple(_PRINTED), quick=("1b",)):
        rows = []
        for eps, printed in _PRINTED[example].items():
            model = load(f"deboer_example{example}", eps=eps)
            exact = reference(f"deboer_example{example}.eps{eps:g}.unreliability")
            learned = run.learned(model, _MEASURE, paths=_PATHS)
            for (name, (method, options)), (value, error) in zip(
                _METHODS.items(), printed, strict=True
            ):
                ours = run.estimate(model, _MEASURE, method, options=options, paths=_PATHS)
                errors = {"Printed relative error": error, "Our relative error": _error(ours)}
                beside = learned if method == "zva" else None
                rows.append(Row(f"{eps:g}, {name}", value, exact, ours, beside, errors))
            if not run.quick and eps in (0.1, 1e-4):
                others = {
                    heading: _error(
                        run.estimate(model, _MEASURE, "zva", options={"variant": v}, paths=_PATHS)
                    )
                    for heading, v in _UNPRINTED.items()
                }
                case = f"{example}, {eps:g}"
                variants.append(Row(case, error, None, _error(ours), _error(learned), others))
        yield Table(_TITLES[example], rows, _NOTES.get(example, ""), "eps, method")
    if variants:
        yield Table("The variants of `zva`", variants, _VARIANTS_NOTE, "Example, eps")

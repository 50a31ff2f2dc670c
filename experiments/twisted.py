"""Queueing and reaction networks, held to their exact values.

    python -m experiments.twisted [--method twisted] [--only REGEX] [--seeds 1]

A value comes from a product form, a Poisson law, or the solver on counts that are cut off far out.
A row passes if it ends with a promise within 4 standard errors. A trap fails only for a wrong one.
"""

from __future__ import annotations

import argparse
import dataclasses
import re
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg, stats

import jaxrare as rare


@dataclasses.dataclass(frozen=True)
class Case:
    """Reactions read "a + b -> c @ rate", where the rate is an expression of the counts.

    Attributes:
        counts: The start of each.
        value: None for the solver's, on counts of at most `cut`.
    """

    counts: Mapping[str, int]
    reactions: Sequence[str]
    down: str
    measure: Any
    value: Callable[[], float] | None = None
    cut: Mapping[str, int] = dataclasses.field(default_factory=dict)
    is_trap: bool = False

    def model(self, cut: Mapping[str, int] | None = None) -> rare.Model:
        lines = [f"{name} : int init {start};" for name, start in self.counts.items()]
        for reaction in self.reactions:
            used, made, rate = re.split(r"->|@", reaction)
            used, made = re.findall(r"\w+", used), re.findall(r"\w+", made)
            change = {n: made.count(n) - used.count(n) for n in self.counts}
            guards = [f"{n}>={used.count(n)}" for n in dict.fromkeys(used)]
            guards += [f"{n}+{change[n]}<={top}" for n, top in (cut or {}).items() if change[n] > 0]
            updates = " & ".join(f"({n}'={n}+({step}))" for n, step in change.items() if step)
            lines.append(f"[] {' & '.join(guards) or 'true'} -> {rate} : {updates};")
        text = "\n".join(["ctmc", "module m", *lines, "endmodule", f'label "down" = {self.down};'])
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "network.prism")).write_text(text)
            return rare.load(path)

    def exact(self) -> float:
        return self.value() if self.value else rare.solve(self.model(self.cut), self.measure).value


def line(arrival: float, *services: float) -> tuple[dict[str, int], list[str]]:
    """Queues in a row."""
    names = [f"q{k}" for k in range(len(services))]
    moves = zip(["", *names], [*names, ""], [arrival, *services], strict=True)
    return dict.fromkeys(names, 0), [f"{a} -> {b} @ {rate}" for a, b, rate in moves]


def total(count: int, least: int) -> str:
    return "+".join(f"q{k}" for k in range(count)) + f">={least}"


def queue(load: float, servers: int = 1) -> np.ndarray:
    """The stationary law of a queue."""
    law = np.cumprod([1, *(load / np.minimum(np.arange(1, 600), servers))])
    return law / law.sum()


def tail_of_sum(laws: Sequence[np.ndarray], least: int) -> float:
    whole = laws[0]
    for law in laws[1:]:
        whole = np.convolve(whole, law)
    return float(whole[least:].sum())


def stage_mean(arrival: float, rates: Sequence[float], horizon: float) -> float:
    """Of the last of some stages that each molecule passes through by itself."""
    flow = np.diag([0, *(-np.array(rates))]) + np.diag([arrival, *rates[:-1]], -1)
    return float(linalg.expm(flow * horizon)[-1, 0])


def either(*chances: float) -> float:
    return float(-np.expm1(np.log1p(-np.array(chances)).sum()))


_DOWN = rare.Unavailability()
_THREE = line(1, 2.4, 1.8, 2.1)
_TEN = (2.5, 3, 2.2, 4, 2.8, 3.5, 2.4, 3.1, 5, 2.6)
_STAGES = [
    "-> a @ 25",
    "a -> b @ 2*a",
    "b -> c @ b",
    "c -> d @ 1.5*c",
    "d -> e @ d",
    "e -> @ 0.5*e",
]
_GENE = ["-> m @ 4", "m -> @ m", "m -> m + p @ 2*m", "p -> @ 0.4*p"]
_SIS = ["s + i -> i + i @ 0.025*s*i", "i -> s @ i"]
_FAILING = [
    "up -> off @ {}",
    "off -> up @ {}",
    "-> q0 @ 1",
    "q0 + up -> q1 + up @ 3",
    "q1 -> @ 2.5",
]
CASES = {
    "tandem-close-rates": Case(*line(1, 2.05, 2), total(2, 60), rare.Gamma()),
    "tandem-last-queue": Case(*line(1, 1.5, 2.5), "q1>=30", rare.Gamma(), cut={"q0": 150}),
    "three-mttf": Case(*_THREE, total(3, 40), rare.MTTF()),
    "three-short": Case(*_THREE, total(3, 30), rare.Unreliability(20)),
    "three-long": Case(*_THREE, total(3, 36), rare.Unreliability(3000)),
    "two-interval": Case(
        *line(1, 2, 2.5), total(2, 25), rare.IntervalUnavailability(30), cut={"q0": 70, "q1": 70}
    ),
    "two-frequency": Case(
        *line(1, 2, 2.5), total(2, 30), rare.FailureFrequency(), cut={"q0": 80, "q1": 80}
    ),
    "two-late-instant": Case(
        *line(1, 2, 2.5),
        total(2, 30),
        rare.PointUnavailability(5000),
        lambda: tail_of_sum([queue(1 / 2), queue(1 / 2.5)], 30),
    ),
    "ten-queues": Case(
        *line(1, *_TEN), total(10, 45), _DOWN, lambda: tail_of_sum([queue(1 / s) for s in _TEN], 45)
    ),
    "near-or-far": Case(
        *line(1, 4, 3, 1.5),
        "q0>=15 | q2>=50",
        _DOWN,
        lambda: either(4.0**-15, 1.5**-50),
    ),
    "any-of-four": Case(
        *line(1, 2, 2.1, 1.95, 3),
        "max(q0,q1,q2,q3)>=30",
        _DOWN,
        lambda: either(*np.array([2, 2.1, 1.95, 3]) ** -30),
    ),
    "both-full": Case(*line(1, 2, 3, 2.5), "q0>=15 & q2>=12", _DOWN, lambda: 2.0**-15 * 2.5**-12),
    "feedback-servers": Case(
        dict.fromkeys(["q0", "q1", "q2"], 0),
        [
            *("-> q0 @ 3", "q0 -> q1 @ 1.2*min(q0,4)", "q0 -> q2 @ 0.8*min(q0,4)"),
            *("q1 -> q0 @ 2.5", "q1 -> @ 3.5", "q2 -> @ min(q2,3)"),
        ],
        total(3, 50),
        _DOWN,
        lambda: tail_of_sum([queue(2, 4), queue(0.4), queue(1.6, 3)], 50),
    ),
    "breakdowns": Case(
        {"up": 1, "off": 0, "q0": 0, "q1": 0},
        [r.format(k) for r, k in zip(_FAILING, (0.02, 0.5, 0, 0, 0), strict=True)],
        total(2, 50),
        rare.MTTF(),
    ),
    "five-stages": Case(
        dict.fromkeys("abcde", 0),
        _STAGES,
        "e>=70",
        rare.PointUnavailability(6),
        lambda: stats.poisson.sf(69, stage_mean(25, (2, 1, 1.5, 1, 0.5), 6)),
    ),
    "five-stages-low": Case(
        dict.fromkeys("abcde", 0),
        _STAGES,
        "e<=8",
        rare.Property("P=? [ F[6,6] e<=8 ]"),
        lambda: stats.poisson.cdf(8, stage_mean(25, (2, 1, 1.5, 1, 0.5), 6)),
    ),
    "protein-burst": Case({"m": 0, "p": 0}, _GENE, "p>=90", rare.Unreliability(10), cut={"m": 60}),
    "binding": Case(
        {"a": 10, "b": 8, "c": 8},
        [
            *("-> a @ 10", "a -> @ a", "-> b @ 8", "b -> @ b"),
            *("a + b -> c @ 0.1*a*b", "c -> a + b @ c"),
        ],
        "c>=35",
        _DOWN,
        lambda: stats.poisson.sf(34, 8),
    ),
    "enzyme": Case(
        {"s": 100, "e": 10, "c": 0, "p": 0},
        ["s + e -> c @ 0.02*s*e", "c -> s + e @ c", "c -> p + e @ 0.5*c"],
        "p>=60",
        rare.Unreliability(10),
    ),
    "outbreak": Case(
        {"s": 200, "i": 3},
        ["s + i -> i + i @ 0.006*s*i", "i -> @ i"],
        "i>=70",
        rare.Property('P=? [ F "down" ]'),
    ),
    "extinction": Case({"s": 40, "i": 60}, _SIS, "i<=0", rare.MTTF()),
    # Routes that a short climb does not show, and long runs that no walk shows.
    "rare-breakdown": Case(
        {"up": 1, "off": 0, "q0": 0, "q1": 0},
        [r.format(k) for r, k in zip(_FAILING, (1e-9, 0.2, 0, 0, 0), strict=True)],
        total(2, 32),
        rare.MTTF(),
        is_trap=True,
    ),
    "poisson-or-geometric": Case(
        {"a": 20, "q": 0},
        ["-> a @ 20", "a -> @ a", "-> q @ 1", "q -> @ 3"],
        "a+q>=62",
        _DOWN,
        lambda: tail_of_sum([stats.poisson.pmf(np.arange(300), 20), queue(1 / 3)], 62),
        is_trap=True,
    ),
    "thrashing": Case(
        {"q0": 0, "q1": 0},
        ["-> q0 @ 1", "q0 -> q1 @ (q0<12 ? 5 : 1.2)", "q1 -> @ 1.9"],
        total(2, 45),
        rare.MTTF(),
        is_trap=True,
    ),
    "dies-out": Case({"s": 40, "i": 60}, _SIS, "i>=92", _DOWN, lambda: 0.0, is_trap=True),
    "unstable": Case(*line(1, 0.9, 3), "q1>=20", _DOWN, lambda: 0.3**20, is_trap=True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="twisted")
    parser.add_argument("--only", default="", help="a pattern for the names")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--rel-error", type=float, default=0.01)
    parser.add_argument("--max-seconds", type=float, default=120)
    args, failed = parser.parse_args(), []
    print("network, exact, status, ratio, errors off, relative variance, CPU seconds")
    for name, case in CASES.items():
        if not re.search(args.only, name):
            continue
        exact = case.exact()
        for seed in range(args.seeds):
            began, budget = time.process_time(), {"rel_error": args.rel_error, "seed": seed}
            result = rare.estimate(
                case.model(),
                case.measure,
                method=args.method,
                max_seconds=args.max_seconds,
                **budget,
            )
            off = (result.value - exact) / (result.standard_error + 1e-7 * exact or 1)
            passed = abs(off) <= 4 if result.status.is_promise else case.is_trap
            failed += [] if passed else [name]
            print(
                f"{name}, {exact:.4g}, {result.status}, {result.value / (exact or 1):.4f}, "
                f"{off:.1f}, {result.relative_variance or 0:.2g}, "
                f"{time.process_time() - began:.0f}"
                + ("" if result.status.is_promise else f", {result.advice}"),
                flush=True,
            )
    print(f"Failed: {failed or 'none'}")
    raise SystemExit(bool(failed))


if __name__ == "__main__":
    main()

"""The likeliest minimal cut sets, by a best-first search of a diagram's paths."""

from __future__ import annotations

import bisect
import heapq
import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxrare.solver.diagram.arrays import Diagram
from jaxrare.structure.work import Meter

Cut: TypeAlias = tuple[tuple[int, int], ...]  # inputs, each with its class
_PATHS_EACH = 50  # the paths looked at for each cut set wanted
_LEEWAY = 1 + 1e-14  # each step down earns this, so that among ties the search goes deep


def likeliest_cut_sets(
    diagram: Diagram, chances: Sequence[np.ndarray], sound: Sequence[int], count: int, meter: Meter
) -> list[tuple[Cut, float]]:
    """Up to `count` sets that make the condition true with all other inputs in class `sound`.

    None stays so if one of its inputs is made sound. Each comes with its chance.
    """
    weights = [
        np.where(np.arange(len(c)) == s, 1.0, c[:, 0]) for c, s in zip(chances, sound, strict=True)
    ]
    levels, roots = diagram.levels, [block.root for block in diagram.blocks]
    best = np.zeros(diagram.literals)  # the chance of the likeliest set that makes a literal true
    best[1] = 1.0
    for level in levels:
        weight = (
            weights[level.test]
            if level.test >= 0
            else best[[roots[~level.test] ^ 1, roots[~level.test]]]
        )
        best[level.literals] = (best[level.branches] * weight).max(axis=1)
    firsts = [level.first for level in levels]

    def branches(literal: int) -> tuple[int, list[int]]:
        level = levels[bisect.bisect(firsts, literal) - 1]
        return level.test, (level.children[(literal - level.first) // 2] ^ literal & 1).tolist()

    def holds(literal: int, failed: dict[int, int]) -> bool:
        waiting: list[list[int]] = []
        while literal > 1 or waiting:
            meter.spend(5000)
            if literal <= 1:
                literal = waiting.pop()[literal]
                continue
            test, children = branches(literal)
            if test < 0:
                waiting.append(children)
            literal = roots[~test] if test < 0 else children[failed.get(test, sound[test])]
        return bool(literal)

    # An entry has its best chance, the literals still to make true as a linked list, and its set.
    found: dict[Cut, float] = {}
    ticket, paths = itertools.count(0, -1), 0
    heap: list[tuple[float, int, Any, Cut]] = [(-best[diagram.root], 0, (diagram.root, None), ())]
    while heap and len(found) < count and paths < _PATHS_EACH * count:
        promise, _, pending, cut = heapq.heappop(heap)
        meter.spend(20_000)
        if not promise:
            break
        if pending is None:
            paths += 1
            spare = (holds(diagram.root, dict(cut[:k] + cut[k + 1 :])) for k in range(len(cut)))
            if holds(diagram.root, dict(cut)) and not any(spare):
                found[tuple(sorted(cut))] = float(np.prod([weights[i][c] for i, c in cut]))
            continue
        literal, rest = pending
        if literal == 1:
            heapq.heappush(heap, (promise, next(ticket), rest, cut))
            continue
        test, children = branches(literal)
        for case, child in enumerate(children):
            share, onward, more = best[child] / best[literal], (child, rest), cut
            if test >= 0:
                share *= weights[test][case]
                more += ((test, case),) * (case != sound[test])
            elif best[inner := roots[~test] ^ 1 ^ case] < 1:  # else it holds with all sound
                share, onward = share * best[inner], (inner, onward)
            heapq.heappush(heap, (promise * share * _LEEWAY, next(ticket), onward, more))
    return sorted(found.items(), key=lambda item: -item[1])

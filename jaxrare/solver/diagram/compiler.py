"""Compiles a condition block by block, on OxiDD, under a growing budget of nodes."""

from __future__ import annotations

import functools
import itertools
import math
import operator
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxrare import memory
from jaxrare.errors import TooLargeError
from jaxrare.model.expr import Expr
from jaxrare.solver.diagram.arrays import Block, Diagram, Input, Level
from jaxrare.solver.diagram.gates import FALSE, TRUE, Gates, Table
from jaxrare.solver.diagram.orders import Graph, orders
from jaxrare.solver.diagram.subtrees import depth_first, gates_under, independent_gates, regroup
from jaxrare.structure.work import SIMULATE, Meter

MOST_NODES = 1 << 25  # about 1.5 GB
_NODE_BYTES = 64
_FIRST_BUDGET = 1 << 16
_MOST_CACHED = 1 << 21  # operations; a cache that is small beside the nodes makes them repeat
_NODE_COST = 1000  # work
_NODES_A_SECOND = 1e6  # an operation cannot be interrupted, so the time left limits its room


def compile_diagram(
    condition: Expr,
    owners: Mapping[str, int],
    table: Table,
    parameters: Mapping[str, float],
    meter: Meter,
) -> Diagram:
    """The diagram of a condition. A module is any set of variables whose states are listed.

    Args:
        owners: The number of the module of each variable.
        table: The value, in each state of a module, of an expression that reads only that module.

    Raises:
        TooLargeError: No order of the inputs fits `MOST_NODES`, or `meter` ran out.
        UnsupportedError: The condition calls a function, or its truth hangs on rounding.
    """
    gates = Gates(owners, table, parameters, meter)
    if (top := gates.lower(condition)) in (FALSE, TRUE):
        return Diagram([], [Block(top, [])])
    root = gates.fresh([top]) >> 1
    regroup(gates, root)
    meter.expect(0)
    independent = independent_gates(gates, root)
    order = gates_under(gates, root)
    compiler = _Compiler(gates, order, meter)
    for gate in order:
        if gate in independent:
            compiler.add(gate)
    return Diagram(compiler.inputs, compiler.blocks)


class _Compiler:
    def __init__(self, gates: Gates, order: list[int], meter: Meter) -> None:
        self.operands, self.meter, self.literals = gates.operands, meter, 2
        self.inputs: list[Input] = []
        self.blocks: list[Block] = []
        # For each test, and each compiled gate: the `Level.test` behind it, and its truth by class.
        self.leaves: dict[int, tuple[int, list[bool]]] = {}
        self.rank = {node: module for node, (module, _) in gates.tests.items()}
        for gate in order:
            self.rank[gate] = min(self.rank[literal >> 1] for literal in gates.operands[gate])
        used = {2 * order[-1]}  # the literals, each with the sign that the root gives it
        for gate in reversed(order):
            for sign in (0, 1):
                if 2 * gate + sign in used:
                    used.update(literal ^ sign for literal in gates.operands[gate])
        readings = defaultdict(list)
        for node, (module, mask) in gates.tests.items():
            if any(signs := (2 * node in used, 2 * node + 1 in used)):
                readings[module].append((node, (mask, *signs)))
        classify = functools.cache(_classify)
        for module, tests in readings.items():
            classes, worsens, truths = classify(gates.sizes[module], *(how for _, how in tests))
            for (node, _), truth in zip(tests, truths, strict=True):
                self.leaves[node] = len(self.inputs), truth
            self.inputs.append(Input(module, classes, worsens))

    def add(self, gate: int) -> None:
        """Compile an independent gate, after those under it."""
        self.meter.expect(0)
        literals, leaves = self.operands[gate], self.leaves
        tests = {leaves[x >> 1][0] for x in literals if x >> 1 in leaves}
        block = self._conjunction(literals) if len(tests) == len(literals) else self._race(gate)
        leaves[gate] = ~len(self.blocks), [False, True]
        self.blocks.append(block)

    def _level(self, test: int, children: np.ndarray) -> Level:
        self.literals += 2 * len(children)
        return Level(test, self.literals - 2 * len(children), children)

    def _conjunction(self, literals: list[int]) -> Block:
        root, levels = TRUE, []
        for literal in reversed(literals):
            test, truths = self.leaves[literal >> 1]
            children = [root if truth != literal & 1 else FALSE for truth in truths]
            levels.append(self._level(test, np.array([children])))
            root = levels[-1].first
        return Block(root, levels)

    def _race(self, gate: int) -> Block:
        """Try each order under a small budget, then those that got furthest under larger ones."""
        operands, leaves, meter = self.operands, self.leaves, self.meter
        nodes = depth_first(gate, lambda n: () if n in leaves else [x >> 1 for x in operands[n]])
        graph: Graph = {node: operands[node] for node in nodes if node not in leaves}
        widths = {leaves[node][0]: len(leaves[node][1]) for node in nodes if node in leaves}
        candidates: Any = (
            list(dict.fromkeys(leaves[node][0] for node in order))
            for order in orders(graph, self.rank)
        )
        budget = max(_FIRST_BUDGET, 8 * (len(nodes) + sum(widths.values())))
        for stage in itertools.count():
            tried: list[tuple[int, int, list[int]]] = []
            for order in candidates:
                seconds = math.inf if meter.deadline is None else meter.deadline - time.monotonic()
                room = min(MOST_NODES, memory.free() / _NODE_BYTES)
                allowed = min(room, meter.left / _NODE_COST, (seconds + 1) * _NODES_A_SECOND)
                attempt = _Attempt(order, widths, int(max(min(budget, allowed), 1)), meter)
                if (function := attempt.build(graph, leaves)) is not None:
                    return self._extract(attempt, function)
                tried.append((-attempt.progress, len(tried), order))
                del attempt
                if budget >= allowed:
                    raise TooLargeError(
                        f"the decision diagram needs more than {allowed:,.0f} nodes", hint=SIMULATE
                    )
            candidates = [order for *_, order in sorted(tried)[: max(1, 3 - stage)]]
            budget *= 4
        raise AssertionError

    def _extract(self, attempt: _Attempt, function: Any) -> Block:
        """Read a binary diagram out as one level for each many-valued test."""
        if function.node_level() is None:
            return Block(int(function.valid()), [])
        self.meter.spend(function.node_count() * 3 * _NODE_COST)
        with tempfile.TemporaryDirectory() as folder:
            attempt.manager.export_dddmp(path := Path(folder, "nodes"), [function], ascii=True)
            with path.open() as file:
                lines = itertools.takewhile(lambda line: line.strip() != ".nodes", file)
                header = {key: values for key, *values in map(str.split, lines)}
                next(file)  # the terminal, which is number 1 and true
                rows = np.loadtxt(file, np.int64, comments=".", ndmin=2)
        bits = np.append([-1, -1], np.array(header[".ids"], np.int64)[rows[:, 1]])
        high, low = (np.append([0, 0], rows[:, column]) for column in (2, 3))
        literal = np.full(len(bits), TRUE)
        order = np.argsort(bits, kind="stable")
        ends, levels = np.searchsorted(bits[order], np.arange(attempt.bits + 1)), []
        for test, bit in reversed(attempt.first.items()):
            # A function that depends on a test at all depends on its first bit.
            if not len(nodes := order[ends[bit] : ends[bit + 1]]):
                continue
            edge, edges = nodes, []
            for step in range(bit, bit + attempt.widths[test] - 1):
                at, sign = np.abs(edge), np.sign(edge)
                edges.append(np.where(bits[at] == step, sign * high[at], edge))
                edge = np.where(bits[at] == step, sign * low[at], edge)
            children = np.column_stack([*edges, edge])
            levels.append(self._level(test, literal[np.abs(children)] ^ (children < 0)))
            literal[nodes] = levels[-1].first + 2 * np.arange(len(nodes))
        root = int(header[".rootids"][0])
        return Block(int(literal[abs(root)]) ^ (root < 0), levels)


class _Attempt:
    """One order, in a manager of its own. A test's class is the first of its bits that is set."""

    def __init__(self, order: list[int], widths: dict[int, int], room: int, meter: Meter) -> None:
        os.environ.setdefault("OXIDD_STACK_SIZE", str(1 << 26))  # or each manager reserves 1 GiB
        from oxidd.bcdd import BCDDManager

        starts = [0, *itertools.accumulate(widths[test] - 1 for test in order)]
        self.first, self.bits = dict(zip(order, starts, strict=False)), starts[-1]
        self.widths, self.room, self.meter, self.progress = widths, room, meter, 0
        self.manager = BCDDManager(room, max(min(room, _MOST_CACHED), room // 8, 1024), 1)
        self.manager.add_vars(self.bits)

    def build(self, graph: Graph, leaves: Mapping[int, tuple[int, list[bool]]]) -> Any:
        """The function of the graph's last gate, or None if there is no room."""
        from oxidd.util import DDMemoryError

        functions: dict[int, Any] = {}
        last_user = {x >> 1: gate for gate, literals in graph.items() for x in literals}
        try:
            for node in last_user.keys() - graph.keys():
                functions[node] = self._leaf(*leaves[node])
            for gate, literals in graph.items():
                parts = [~functions[x >> 1] if x & 1 else functions[x >> 1] for x in literals]
                parts.sort(key=lambda part: -(part.node_level() or 0))
                functions[gate] = functools.reduce(self._both, parts)
                for node in {x >> 1 for x in literals if last_user[x >> 1] == gate}:
                    del functions[node]
        except DDMemoryError:
            return None
        return functions[gate]

    def _leaf(self, test: int, truths: list[bool]) -> Any:
        constants = self.manager.false(), self.manager.true()
        function = constants[truths[-1]]
        for bit, truth in reversed(list(enumerate(truths[:-1], self.first[test]))):
            function = self.manager.var(bit).ite(constants[truth], function)
        return function

    def _both(self, left: Any, right: Any) -> Any:
        before = self.manager.approx_num_inner_nodes()
        try:
            return operator.and_(left, right)
        finally:
            self.progress += 1
            self.meter.spent += _NODE_COST * max(self.manager.approx_num_inner_nodes() - before, 0)
            self.meter.expect(0)


def _classify(
    size: int, *tests: tuple[int, bool, bool]
) -> tuple[np.ndarray, np.ndarray, list[list[bool]]]:
    """`Input.classes`, `Input.worsens`, and the truth of each test by class.

    Args:
        tests: The mask of each, and whether the root reads it plain, and negated.
    """
    masks, plain, negated = zip(*tests, strict=True)
    packed = np.array([list(mask.to_bytes(size // 8 + 1, "little")) for mask in masks], np.uint8)
    states = np.unpackbits(packed, axis=1, count=size, bitorder="little").T
    truths, classes = np.unique(states, axis=0, return_inverse=True)
    helps = np.hstack([truths[:, list(plain)], 1 - truths[:, list(negated)]]).astype(float)
    return classes.ravel(), helps @ (1 - helps).T == 0, truths.T.astype(bool).tolist()

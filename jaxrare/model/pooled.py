"""Runs irregular logic on the host in few calls of NumPy.

A fault tree has nearly as many shapes as gates, and a call for each costs more than its arithmetic.
Here all values of one type are rows of one array, so that like steps of one depth can run as one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrare.model.bytecode import (
    FIRST_STEP,
    HOST_DTYPES,
    Bytecode,
    Coefficients,
    Rows,
    Step,
    folded,
    promote,
)
from jaxrare.model.operations import ASSOCIATIVE, OPERATIONS

_MANY_STEPS = 48
_BYTES, _FEWEST_LANES = 2**21, 512  # of a block, which should stay in the cache
_BOOL, _INT, _REAL = np.bool_, np.int32, np.float64


class _Group(NamedTuple):
    """Steps that run as one. Each operand has its type, and a table of its rows."""

    run: Callable[[list[np.ndarray], np.ndarray], Any]
    operands: list[tuple[Any, np.ndarray]]
    dtype: Any
    into: slice


def _function(step: Step, types: list[Any], *, free: bool) -> Callable[..., Any]:
    """Of the operands, each with an axis for its blocks; and of the array to fill."""
    dtype, operation = HOST_DTYPES[step.kind], OPERATIONS[step.op].of
    if free:
        reduce = getattr(np, ASSOCIATIVE[step.op][0]).reduce
        return lambda values, out: reduce(values[0], 0, dtype, out)
    if step.op not in ASSOCIATIVE and _REAL not in (dtype, *types):
        return lambda values, out: np.copyto(out, operation(np, values)[0], "unsafe")

    def run(values: list[np.ndarray], out: np.ndarray) -> None:
        own = [
            folded(np, each.reshape(-1, out.shape[1]), len(each), step.op, dtype) for each in values
        ]
        out[:] = operation(np, promote(step, own, _REAL))

    return run


def is_irregular(code: Bytecode) -> bool:
    return len(code.steps) > _MANY_STEPS and all(step.op != "call" for step in code.steps)


class Pooled:
    """Gives what `Bytecode.run` does, to the last bit."""

    def __init__(self, code: Bytecode, coefficients: Coefficients) -> None:
        self._code, self._coefficients = code, coefficients
        self._types = [_INT, _INT, _REAL, _BOOL, *(HOST_DTYPES[step.kind] for step in code.steps)]
        self._constants, self._places = {}, {}
        for source, values in enumerate(coefficients, 1):
            bits = np.append(values, 0).astype(values.dtype).view(f"u{values.itemsize}")
            own, self._places[source] = np.unique(bits, return_inverse=True)
            self._constants[self._types[source]] = own.view(values.dtype)[:, None]
        self._sizes = {dtype: len(values) for dtype, values in self._constants.items()}
        every = [*code.outputs, *(rows for step in code.steps for rows in step.operands)]
        variables = 1 + max((max(rows.rows) for rows in every if not rows.source), default=-1)
        self._state = self._reserve(0, variables)
        self._groups = [self._join(sources) for sources in self._schedule()]
        self._outputs = [(self._types[rows.source], self._rows(rows)) for rows in code.outputs]
        each = sum(np.dtype(dtype).itemsize * size for dtype, size in self._sizes.items())
        self._lanes, self._order = max(_BYTES // each, _FEWEST_LANES), np.array(code.order)

    def _reserve(self, source: int, count: int) -> slice:
        first = self._sizes[dtype := self._types[source]]
        self._places[source], self._sizes[dtype] = np.arange(first, first + count), first + count
        return slice(first, first + count)

    def _rows(self, rows: Rows) -> np.ndarray:
        return self._places[rows.source][list(rows.rows)]

    def _is_free(self, step: Step) -> bool:
        """Whether its operands may be taken in any order, and padded."""
        dtype = HOST_DTYPES[step.kind]
        is_uniform = all(self._types[rows.source] is dtype for rows in step.operands)
        return step.op in ASSOCIATIVE and step.op != "mul" and dtype is not _REAL and is_uniform

    def _schedule(self) -> list[list[int]]:
        depths, alike = [0] * FIRST_STEP, defaultdict(list)
        for source, step in enumerate(self._code.steps, FIRST_STEP):
            depths.append(1 + max(depths[rows.source] for rows in step.operands))
            form: Any = tuple((self._types[rows.source], rows.width) for rows in step.operands)
            if self._is_free(step):
                form = (sum(rows.width for rows in step.operands) - 1).bit_length()
            alike[depths[-1], step.op, step.kind, form].append(source)
        return [alike[key] for key in sorted(alike, key=lambda key: key[0])]

    def _join(self, sources: list[int]) -> _Group:
        steps = [self._code.steps[source - FIRST_STEP] for source in sources]
        tables = [[self._rows(r).reshape(r.width, -1) for r in step.operands] for step in steps]
        spans = [self._reserve(s, own[0].shape[1]) for s, own in zip(sources, tables, strict=True)]
        types = [self._types[rows.source] for rows in steps[0].operands]
        if free := self._is_free(steps[0]):
            whole = [np.vstack(own) for own in tables]
            width, zero = max(map(len, whole)), self._places[1][-1]
            how: Any = {"constant_values": zero} if steps[0].op == "add" else {"mode": "edge"}
            tables = [[np.pad(own, ((0, width - len(own)), (0, 0)), **how)] for own in whole]
        columns = [np.hstack(column) for column in zip(*tables, strict=True)]
        return _Group(
            _function(steps[0], types, free=free),
            list(zip(types, columns, strict=False)),
            self._types[sources[0]],
            slice(spans[0].start, spans[-1].stop),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Pooled, (self._code, self._coefficients)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        count = states.shape[1]
        found: np.ndarray = np.empty((len(self._order), count), HOST_DTYPES[self._code.kind])
        size = -(-count // max(round(count / self._lanes), 1)) or 1
        for first in range(0, count, size):
            found[:, first : first + size] = self._block(states[:, first : first + size])
        return found

    def _block(self, states: np.ndarray) -> np.ndarray:
        pools: dict[Any, np.ndarray] = {
            t: np.empty((size, states.shape[1]), t) for t, size in self._sizes.items()
        }
        for dtype, values in self._constants.items():
            pools[dtype][: len(values)] = values
        pools[_INT][self._state] = states[: self._state.stop - self._state.start]
        for run, operands, dtype, into in self._groups:
            run([pools[source].take(rows, 0) for source, rows in operands], pools[dtype][into])
        parts = [pools[dtype].take(rows, axis=0) for dtype, rows in self._outputs]
        return np.concatenate(parts).take(self._order, axis=0)

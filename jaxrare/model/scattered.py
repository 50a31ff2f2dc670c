"""A program that evaluates one output for each of some lanes, at a cost that ignores the rest."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxrare.model.arithmetic import run_call
from jaxrare.model.bytecode import FIRST_STEP, HOST_DTYPES, STATE, promote
from jaxrare.model.operations import ASSOCIATIVE, OPERATIONS
from jaxrare.model.program import Program
from jaxrare.model.rounding import WIDE


class _Instruction(NamedTuple):
    """A variable or a coefficient, by a table over the outputs; or a step of earlier results."""

    source: int
    table: Any = None
    operands: tuple[tuple[int, bool], ...] = ()  # each with whether it is reduced along an axis


class Scattered:
    """Runs a `Program`'s own steps, on states of shape (lanes, variables).

    Attributes:
        work: The array elements that one evaluation of each output takes.
    """

    def __init__(self, program: Program) -> None:
        self._code, self._coefficients = program.code, program.coefficients
        sizes, order = [len(rows.rows) for rows in self._code.outputs], list(self._code.order)
        self._shape = np.repeat(np.arange(len(sizes)), sizes)[order]
        self._place = np.concatenate([np.arange(size) for size in [0, *sizes]])[order]
        self._plans: list[list[_Instruction]] = []
        works = []
        for rows in self._code.outputs:
            self._plans.append([])
            tables: dict[Any, int] = {}
            self._plan(rows.source, np.array(rows.rows), tables)
            works.append(sum(int(np.prod(shape[:-1])) for _, shape, _ in tables))
        self.work = np.array(works, int)[self._shape]

    def _plan(self, source: int, table: np.ndarray, known: dict[Any, int]) -> int:
        if (key := (source, table.shape, table.tobytes())) in known:
            return known[key]
        if source == STATE:
            instruction = _Instruction(source, table)
        elif source < FIRST_STEP:
            values = self._coefficients[source - 1][table, 0]
            is_one = (values == values.flat[0]).all()
            instruction = _Instruction(source, np.array(values.flat[0]) if is_one else values)
        else:
            operands = []
            for rows in self._code.steps[source - FIRST_STEP].operands:
                own = np.array(rows.rows).reshape(rows.width, -1)[:, table]
                wide = rows.width > 1
                operands.append((self._plan(rows.source, own if wide else own[0], known), wide))
            instruction = _Instruction(source, None, tuple(operands))
        self._plans[-1].append(instruction)
        return known.setdefault(key, len(self._plans[-1]) - 1)

    def __call__(self, states: np.ndarray, lanes: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Output number `outputs[i]` in the state `states[lanes[i]]`."""
        found: np.ndarray = np.empty(len(lanes), HOST_DTYPES[self._code.kind])
        shape, place, base = self._shape[outputs], self._place[outputs], lanes * states.shape[1]
        with np.errstate(all="ignore"):
            for number in np.flatnonzero(counts := np.bincount(shape)).tolist():
                whole = counts[number] == len(lanes)
                own = slice(None) if whole else np.flatnonzero(shape == number)
                found[own] = self._run(self._plans[number], states.ravel(), base[own], place[own])
        return found

    def _run(
        self, plan: list[_Instruction], flat: np.ndarray, base: np.ndarray, place: np.ndarray
    ) -> np.ndarray:
        values: list[np.ndarray] = []
        for source, table, operands in plan:
            if source == STATE:
                value = flat.take(table.take(place, axis=-1) + base).astype(np.int32)
            elif source < FIRST_STEP:
                value = table.take(place, axis=-1) if table.ndim else table
            else:
                step = self._code.steps[source - FIRST_STEP]
                dtype, args = HOST_DTYPES[step.kind], [values[k] for k, _ in operands]
                for at, (k, wide) in enumerate(operands):
                    if wide:
                        sums = step.op in ("add", "mul")
                        how = {"dtype": np.promote_types(args[at].dtype, dtype)} if sums else {}
                        args[at] = getattr(np, ASSOCIATIVE[step.op][1])(args[at], axis=0, **how)
                    elif step.op == "call" and self._is_whole(plan[k].source):
                        args[at] = args[at].astype(np.int64)
                if step.op == "call":
                    value = run_call(np, step.function, args)
                else:
                    value = OPERATIONS[step.op].of(np, promote(step, args, np.dtype(float)))
                value = value.astype(dtype, copy=False)
            values.append(value)
        return values[-1]

    def _is_whole(self, source: int) -> bool:
        return source >= FIRST_STEP and self._code.steps[source - FIRST_STEP].kind == WIDE

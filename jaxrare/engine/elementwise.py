"""Rewrites a step so that every array is one vector of lanes, and every operation elementwise.

The step is traced for one lane. Its arrays then become NumPy arrays of nodes, on which reshaping,
slicing and reducing happen while tracing. What is left is arithmetic and loads from tables, which
a compiler can keep in registers. Its size grows with the model's, so large models do without.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

_TRACED = 4  # nodes for each operation that is allowed, since many are shared or never used
_SELECTED = 4  # entries of a table, up to which choosing among them beats a load

_FOLDED: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "min": np.minimum},
    **{"max": np.maximum, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "convert_element_type": lambda a: a},
}
_ELEMENTWISE = {
    *_FOLDED,
    *("abs", "add_any", "atan2", "ceil", "clamp", "complex", "conj", "cos", "div", "erf", "exp"),
    *("exp2", "expm1", "floor", "imag", "integer_pow", "is_finite", "log", "log1p", "logistic"),
    *("neg", "pow", "real", "rem", "round", "rsqrt", "select_n", "shift_left", "sign", "sin"),
    *("shift_right_arithmetic", "shift_right_logical", "sqrt", "square", "tanh", "xor"),
    "bitcast_convert_type",
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    **{"reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_max": lax.max},
    **{"reduce_min": lax.min, "reduce_or": lax.bitwise_or, "reduce_and": lax.bitwise_and},
}
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call")


class TooIntricateError(Exception):
    """The step has too many operations, or one that is not elementwise."""


class _Node:
    """One number of a lane. `function` makes it from `operands`; an input has none."""

    __slots__ = ("dtype", "function", "operands", "varies")

    def __init__(self, function: Any, operands: Sequence[Any], dtype: Any, varies: bool) -> None:
        self.function, self.operands, self.dtype, self.varies = function, operands, dtype, varies


class _Whole(NamedTuple):
    """An array that all lanes share, and that stays in one piece until its entries are needed."""

    node: _Node
    shape: tuple[int, ...]


def _boxed(items: Any, shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(items, object, math.prod(shape)).reshape(shape)


def _is_known(item: Any) -> bool:
    return isinstance(item, np.generic)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[index]


def _pad(a: np.ndarray, value: np.ndarray, padding_config: Any) -> np.ndarray:
    if any(inner or min(low, high) < 0 for low, high, inner in padding_config):
        raise TooIntricateError("pad")
    padded = np.full([n + sum(pad) for n, pad in zip(a.shape, padding_config, strict=True)], value)
    padded[tuple(slice(p[0], p[0] + n) for n, p in zip(a.shape, padding_config, strict=True))] = a
    return padded


def _broadcast(a: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(a, new), shape)


_SHAPING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "copy": lambda a: a,
    "pad": _pad,
    "reshape": lambda a, new_sizes, dimensions, **_: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "stop_gradient": lambda a: a,
    "tile": lambda a, reps: np.tile(a, reps),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: [b.squeeze(axis) for b in np.split(a, a.shape[axis], axis)],
}


def _entry(place: int, array: Any) -> Any:
    return lax.index_in_dim(jnp.ravel(array), place, keepdims=False)


def _load(array: Any, place: Any) -> Any:
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    index = lax.expand_dims(place, [-1])
    return lax.gather(jnp.ravel(array), index, numbers, (1,), mode="promise_in_bounds")


class _Graph:
    """Nodes in the order of their making. Equal operations on equal operands are made once."""

    def __init__(self, most: int) -> None:
        self.nodes: dict[Any, _Node] = {}
        self.most = most

    def node(self, key: Any, function: Any, operands: Sequence[Any], dtype: Any) -> _Node:
        key = (key, *((a.dtype, a.tobytes()) if _is_known(a) else a for a in operands))
        if key not in self.nodes:
            if len(self.nodes) > self.most:
                raise TooIntricateError("size")
            varies = any(not _is_known(a) and a.varies for a in operands)
            self.nodes[key] = _Node(function, operands, np.dtype(dtype), varies)
        return self.nodes[key]

    def whole(self, array: Any) -> _Whole:
        return _Whole(self.node(id(array), lambda: array, (), array.dtype), array.shape)

    def entry(self, whole: _Whole, place: int) -> _Node:
        return self.node(place, functools.partial(_entry, place), [whole.node], whole.node.dtype)

    def spread(self, value: Any) -> np.ndarray:
        if not isinstance(value, _Whole):
            return value
        if math.prod(value.shape) > self.most:
            raise TooIntricateError("size")
        return _boxed((self.entry(value, k) for k in itertools.count()), value.shape)

    def apply(self, name: str, function: Any, key: Any, dtype: Any, *operands: Any) -> Any:
        """One elementwise operation, which is done now where its operands allow."""
        known = [_is_known(a) for a in operands]
        if name == "select_n" and (known[0] or all(a is operands[1] for a in operands[1:])):
            return operands[1 + int(operands[0]) if known[0] else 1]
        if name in _FOLDED and all(known):
            with np.errstate(all="ignore"):
                return np.asarray(_FOLDED[name](*operands)).astype(dtype)[()]
        if name == "convert_element_type" and operands[0].dtype == dtype:
            return operands[0]
        if name in ("and", "or") and dtype == np.bool_ and any(known):
            constant, other = operands if known[0] else operands[::-1]
            return other if constant == (name == "and") else constant
        if name == "add" and any(known) and not operands[known[1]]:
            return operands[known[0]]
        return self.node((name, key), function, operands, dtype)

    def op(self, function: Callable[..., Any], *operands: Any) -> Any:
        name = function.__name__.removeprefix("bitwise_")
        dtype = np.bool_ if function is lax.eq else operands[-1].dtype
        return self.apply(name, function, None, dtype, *operands)

    def reduce(self, function: Callable[..., Any], row: Sequence[Any]) -> Any:
        return functools.reduce(functools.partial(self.op, function), row)

    def gather(self, operand: Any, index: np.ndarray, shape: Any, about: Any) -> np.ndarray:
        numbers, sizes = about["dimension_numbers"], about["slice_sizes"]
        batching, axes = numbers.operand_batching_dims, range(len(operand.shape))
        strides = [math.prod(operand.shape[axis + 1 :]) for axis in axes]
        sliced = [axis for axis in axes if axis not in (*numbers.collapsed_slice_dims, *batching)]

        def one(at: tuple[int, ...]) -> Any:
            batch = tuple(k for axis, k in enumerate(at) if axis not in numbers.offset_dims)
            fixed = [
                *zip(sliced, (at[axis] for axis in numbers.offset_dims), strict=True),
                *zip(
                    batching, (batch[a] for a in numbers.start_indices_batching_dims), strict=True
                ),
            ]
            first = sum(strides[axis] * k for axis, k in fixed)
            shift, shifts, inside = np.int32(0), [0], np.True_
            for start, axis in zip(index[batch], numbers.start_index_map, strict=True):
                last, stride = operand.shape[axis] - sizes[axis], strides[axis]
                kind = start.dtype.type
                kept = self.op(lax.min, self.op(lax.max, start, kind(0)), kind(last))
                inside = self.op(lax.bitwise_and, inside, self.op(lax.eq, kept, start))
                if _is_known(kept) or not last:
                    first += stride * (last and int(kept))
                    continue
                kept = self.apply("convert_element_type", jnp.int32, None, np.int32, kept)
                shift = self.op(lax.add, shift, self.op(lax.mul, kept, np.int32(stride)))
                steps = range(0, stride * min(last + 1, self.most), stride)
                shifts = [old + new for old in shifts[: self.most // len(steps)] for new in steps]
            value = self._read(operand, first, shift, shifts)
            if about["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
                return value
            return self.op(lax.select_n, inside, value.dtype.type(about["fill_value"]), value)

        return _boxed(map(one, np.ndindex(shape)), shape)

    def _read(self, operand: Any, first: int, shift: Any, shifts: list[int]) -> Any:
        """The entry at `first + shift`, where `shift` is one of `shifts`."""
        if not isinstance(operand, _Whole):
            value, *others = (operand.flat[first + k] for k in shifts)
        elif len(shifts) <= _SELECTED:
            value, *others = (self.entry(operand, first + k) for k in shifts)
        else:
            place = self.op(lax.add, shift, np.int32(first))
            return self.node("load", _load, [operand.node, place], operand.node.dtype)
        for k, other in zip(shifts[1:], others, strict=True):
            value = self.op(lax.select_n, self.op(lax.eq, shift, np.int32(k)), value, other)
        return value

    def constant(self, value: Any, dtype: Any) -> Any:
        if isinstance(value, jax.Array) or np.size(value) > self.most // 8:
            return self.whole(value)
        array = np.asarray(value, dtype)
        return _boxed(array.flat, array.shape)

    def run(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for name, value in zip(jaxpr.constvars, closed.consts, strict=True):
            values[name] = self.constant(value, name.aval.dtype)

        def read(name: Any) -> Any:
            is_literal = isinstance(name, Literal)
            return self.constant(name.val, name.aval.dtype) if is_literal else values[name]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(name) for name in equation.invars])
            results = results if isinstance(results, list) else [results]
            values.update(zip(equation.outvars, results, strict=True))
        return [read(name) for name in jaxpr.outvars]

    def _settled(self, array: Any) -> Any:
        def one(a: Any) -> Any:
            varies = not _is_known(a) and a.varies
            return self.node("settled", lax.optimization_barrier, [a], a.dtype) if varies else a

        return array if isinstance(array, _Whole) else _boxed(map(one, array.flat), array.shape)

    def _equation(self, equation: Any, operands: list[Any]) -> Any:
        primitive, about = equation.primitive, equation.params
        name, results = primitive.name, [var.aval for var in equation.outvars]
        if name in _CALLS:
            return self.run(about.get("jaxpr") or about["call_jaxpr"], operands)
        if name == "optimization_barrier":
            return [self._settled(operand) for operand in operands]
        shape, dtype = results[0].shape, results[0].dtype
        in_order = name in ("reshape", "squeeze") and (name == "squeeze" or not about["dimensions"])
        if in_order and isinstance(operands[0], _Whole):
            return operands[0]._replace(shape=shape)
        if name == "gather":
            return self.gather(operands[0], self.spread(operands[1]), shape, about)
        if name == "iota":
            return self.constant(np.indices(shape)[about["dimension"]], dtype)
        operands = [self.spread(operand) for operand in operands]
        if name in _SHAPING:
            return _SHAPING[name](*operands, **about)
        if name in _REDUCTIONS and operands[0].size:
            axes = about["axes"]
            rows = np.moveaxis(operands[0], axes, range(-len(axes), 0))
            rows = rows.reshape(math.prod(shape), -1)
            return _boxed((self.reduce(_REDUCTIONS[name], row) for row in rows), shape)
        if name not in _ELEMENTWISE:
            raise TooIntricateError(name)
        function, key = functools.partial(primitive.bind, **about), repr(about)
        columns = zip(*(np.broadcast_to(operand, shape).flat for operand in operands), strict=True)
        return _boxed((self.apply(name, function, key, dtype, *each) for each in columns), shape)


class Elementwise:
    """A step, on the rows of its lanes. It is made and used inside one compiled function.

    Args:
        step: Treats each lane by itself. Leaves without axes are shared, and stay as they are.
        most: The operations that it may have.

    Raises:
        TooIntricateError: The step is better left as it is.
    """

    def __init__(self, step: Callable[[Any], Any], lanes: Any, most: int) -> None:
        leaves, self._tree = jax.tree.flatten(lanes)
        self._own = [k for k, leaf in enumerate(leaves) if jnp.ndim(leaf)]
        self._count = leaves[self._own[0]].shape[-1]
        ones = [
            jax.ShapeDtypeStruct((*leaves[k].shape[:-1], 1), leaves[k].dtype) for k in self._own
        ]

        def of_one(*own: Any) -> list[Any]:
            after = jax.tree.leaves(step(self._with(lanes, own)))
            return [after[k].astype(leaves[k].dtype) for k in self._own]

        graph = _Graph(_TRACED * most)
        inputs = [
            _boxed((_Node(None, (), one.dtype, True) for _ in itertools.count()), one.shape)
            for one in ones
        ]
        outputs = graph.run(jax.make_jaxpr(of_one)(*ones), inputs)
        self._inputs = [node for array in inputs for node in array.flat]
        self._outputs = [node for array in outputs for node in graph.spread(array).flat]
        needed = {node for node in self._outputs if not _is_known(node)}
        for node in reversed(graph.nodes.values()):
            if node in needed:
                needed.update(a for a in node.operands if not _is_known(a))
        nodes = [node for node in graph.nodes.values() if node in needed]
        self._nodes = [node for node in nodes if node.varies]
        if len(self._nodes) > most:
            raise TooIntricateError("size")
        self._shared = self._evaluate([node for node in nodes if not node.varies], {})

    def _with(self, lanes: Any, own: Sequence[Any]) -> Any:
        leaves = jax.tree.leaves(lanes)
        for k, leaf in zip(self._own, own, strict=True):
            leaves[k] = leaf
        return jax.tree.unflatten(self._tree, leaves)

    def _wide(self, node: Any, values: dict[_Node, Any]) -> Any:
        if _is_known(node):
            return lax.broadcast(node, (self._count,))
        return values[node] if node.varies else lax.broadcast(values[node], (self._count,))

    def _evaluate(self, nodes: Sequence[_Node], values: dict[_Node, Any]) -> dict[_Node, Any]:
        for node in nodes:
            operands = [a if _is_known(a) else values[a] for a in node.operands]
            if node.varies and node.function is not _load:
                operands = [self._wide(a, values) for a in node.operands]
            values[node] = node.function(*operands)
        return values

    def rows(self, lanes: Any) -> list[Any]:
        leaves = jax.tree.leaves(lanes)
        return [row for k in self._own for row in leaves[k].reshape(-1, self._count)]

    def lanes(self, rows: Sequence[Any], like: Any) -> Any:
        rest, leaves, own = iter(rows), jax.tree.leaves(like), []
        for leaf in (leaves[k] for k in self._own):
            taken = list(itertools.islice(rest, leaf.size // self._count))
            own.append(jnp.stack(taken).reshape(leaf.shape) if taken else leaf)
        return self._with(like, own)

    def step(self, rows: Sequence[Any]) -> list[Any]:
        values = self._evaluate(
            self._nodes, self._shared | dict(zip(self._inputs, rows, strict=True))
        )
        return [self._wide(node, values) for node in self._outputs]

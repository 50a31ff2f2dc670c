"""Compiles each program once, in 64-bit mode, without touching the caller's JAX settings."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import cachetools
import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.engine import cache, devices
from jaxrare.errors import UnsupportedError

_Args = ParamSpec("_Args")
_Out = TypeVar("_Out")

_KEPT = 48  # compiled programs held in memory, for each device

# Measured on the sampling loop: wide vectors and no library reductions double its speed, and the
# older emitters halve its compile time. A release that lacks an option goes without it, as
# jaxlib 0.11.2 does without the older emitters.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}
_thorough: set[Callable[..., Any]] = set()
_unknown_options: set[str] = set()
_SKIPPED_PASSES = (
    # It drops the barriers of `draw.once` before XLA decides what to fuse.
    "cse_barrier_expander",
    # Each core has a chunk of its own. Splitting steps among cores too nearly doubles their cost.
    "cpu-parallel-task-assigner",
)

_lock = threading.RLock()
_tracing = contextvars.ContextVar("tracing", default=False)
_spent = {"seconds": 0.0, "programs": 0}


def seconds_compiling() -> float:
    """The time that this process has spent tracing and compiling."""
    return _spent["seconds"]


def programs_compiled() -> int:
    """How many programs this process has compiled, or read from the cache."""
    return int(_spent["programs"])


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """64-bit mode for this thread, and the usual promotion, until the block ends."""
    with jax.enable_x64(), usual_promotion():
        yield


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Steps broadcast over lanes and mix dtypes on purpose, however strict the caller's JAX is."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def refuse_tracers(*trees: Any) -> None:
    """Stop a call made under `jit`, `grad` or `vmap`, where a derivative would silently be 0."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)):
        raise UnsupportedError(
            "this function cannot run under jit, grad or vmap",
            hint="Use `jaxrare.functional`, `tune`, or `sensitivities=True`.",
        )


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float)


def thoroughly(function: Callable[_Args, _Out]) -> Callable[_Args, _Out]:
    """Mark a function as one that runs for long: it compiles slower, and may run twice as fast."""
    _thorough.add(function)
    return function


def _cpu_options(function: Callable[..., Any]) -> dict[str, Any]:
    options = _CPU_OPTIONS | {"xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES)}
    return options if function in _thorough else options | _QUICK_TO_COMPILE


def _compile(traced: Any, wanted: dict[str, Any]) -> Any:
    lowered = traced.lower()
    options = {name: value for name, value in wanted.items() if name not in _unknown_options}
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            del options[unknown[0]]
            _unknown_options.add(unknown[0])


@functools.cache
def _programs() -> cachetools.LRUCache[Any, tuple[Any, Any]]:
    return cachetools.LRUCache(_KEPT * jax.local_device_count())


def _build(
    function: Callable[..., Any], tree: Any, fixed: tuple[Any, ...], shapes: Any, device: Any
) -> tuple[Any, Any]:
    """Compile a function of a tree, whose leaves are `fixed` or, where that is None, arrays.

    Returns:
        An executable from arrays to a list of arrays, and the tree that those are the leaves of.
    """
    cache.start()
    began, outputs = time.perf_counter(), None

    def flat(*values: Any) -> list[Any]:
        nonlocal outputs
        rest = iter(values)
        positional, named = tree.unflatten([next(rest) if leaf is None else leaf for leaf in fixed])
        token = _tracing.set(True)
        try:
            leaves, outputs = jax.tree.flatten(function(*positional, **named))
        finally:
            _tracing.reset(token)
        return leaves

    flat.__name__ = function.__name__
    traced = jax.jit(flat).trace(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
    executable = _compile(traced, _cpu_options(function) if device.platform == "cpu" else {})
    _spent["programs"] += 1
    _spent["seconds"] += time.perf_counter() - began
    return executable, outputs


def _within_reach(array: Any, device: Any) -> Any:
    """A caller's array may be tied to another device."""
    elsewhere = not isinstance(array, np.ndarray | np.generic) and array.device != device
    return np.asarray(array) if elsewhere else array


def compiled(function: Callable[_Args, _Out]) -> Callable[_Args, _Out]:
    """Like `jax.jit`, where arrays and floats are traced and every other leaf is structure."""

    @functools.wraps(function)
    def run(*args: _Args.args, **kwargs: _Args.kwargs) -> _Out:
        if _tracing.get():
            return function(*args, **kwargs)
        leaves, tree = jax.tree.flatten((args, kwargs))
        traced = [_is_array(leaf) for leaf in leaves]
        arrays = [leaf for leaf, flag in zip(leaves, traced, strict=True) if flag]
        fixed = tuple(None if flag else leaf for leaf, flag in zip(leaves, traced, strict=True))
        arrays = [np.float64(a) if type(a) is float else a for a in arrays]
        refuse_tracers(arrays)
        device, shapes = devices.current(), tuple((a.shape, a.dtype) for a in arrays)
        key = (function, tree, fixed, shapes, device, devices.on_card())
        with double_precision(), jax.default_device(device):
            with _lock:
                if (program := _programs().get(key)) is None:
                    program = _programs()[key] = _build(*key[:-1])
            executable, outputs = program
            return outputs.unflatten(executable(*(_within_reach(a, device) for a in arrays)))

    return run


def to_host(tree: Any) -> Any:
    """A pytree with NumPy arrays in place of JAX ones, which keep 64 bits in any mode."""
    for leaf in jax.tree.leaves(tree) if devices.on_card() else ():
        if isinstance(leaf, jax.Array):
            leaf.copy_to_host_async()
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, tree)


def to_device(tree: Any) -> Any:
    """A pytree with its arrays on the device, so that calls do not copy them again."""
    with double_precision(), jax.default_device(devices.current()):
        return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, tree)


def array_module(array: Any) -> Any:
    """NumPy for a host array, and `jax.numpy` otherwise."""
    return np if isinstance(array, np.ndarray) else jnp

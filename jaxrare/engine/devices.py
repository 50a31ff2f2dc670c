"""Where programs run: on the host's cores, unless a thread is given a card.

Importing this does not load JAX.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxrare.errors import InvalidInputError, JaxrareError

CHOICES = ("auto", "cpu", "gpu")
_NVIDIA = ("/dev/nvidiactl", "/dev/dxg")  # the driver's files, on Linux and under Windows
_INSTALL = "Install JAX's CUDA build with `pip install 'jaxrare[cuda]'`."

default_choice = contextvars.ContextVar("default_choice", default="auto")
_held_back = False


class NoCardError(JaxrareError):
    """No card can draw a chunk. No other route would do better, so a plan does not catch this."""


class Card(NamedTuple):
    """A GPU, with the bytes that JAX may take of it."""

    device: Any
    name: str
    memory: float


_given: contextvars.ContextVar[Any] = contextvars.ContextVar("device", default=None)


def require_choice(choice: Any) -> str:
    if not isinstance(choice, str) or choice not in CHOICES:
        raise InvalidInputError(f"device must be auto, cpu or gpu, not {choice!r}")
    return choice


def _has_nvidia() -> bool:
    return any(map(os.path.exists, _NVIDIA))


def take_sparingly() -> None:
    """Start CUDA only when a card is needed, and take memory as it is needed.

    Only a program that owns its process may call this, before it loads JAX.
    """
    global _held_back
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if _has_nvidia() and not os.environ.get("JAX_PLATFORMS"):
        os.environ["JAX_PLATFORMS"], _held_back = "cpu", True


@functools.cache
def _start_cuda() -> str:
    """Why it could not be started, or nothing."""
    import jax
    from jax.extend.backend import clear_backends

    jax.config.update("jax_platforms", "cpu,cuda")  # the first stays the default
    clear_backends()
    try:
        jax.local_devices(backend="cuda")
    except RuntimeError as error:
        jax.config.update("jax_platforms", "cpu")
        clear_backends()
        if "known backend" in str(error):  # "Unknown backend", or "not in the list of ..."
            return _INSTALL
        return f"JAX says: {str(error).partition(' (set JAX_PLATFORMS')[0]}"
    return ""


def preferred() -> Any:
    """The device, or the kind, that the caller has made JAX's default on this thread."""
    import jax

    return jax.default_device.value


def prefers_a_card() -> bool:
    return getattr(chosen := preferred(), "platform", chosen) not in (None, "cpu")


def may_have_cards() -> bool:
    """Whether `cards` is worth asking. This never starts CUDA."""
    if _held_back:
        return True
    if os.environ.get("JAX_PLATFORMS") == "cpu" or (preferred() and not prefers_a_card()):
        return False
    return _has_nvidia() or bool(_gpus())


def _gpus() -> list[Any]:
    import jax

    try:
        return jax.local_devices(backend="gpu")
    except RuntimeError:
        return []


def cards() -> list[Card]:
    """Every card of this process, or only the one that the caller made JAX's default.

    Raises:
        NoCardError: There is none that JAX can use.
    """
    hint = _start_cuda() if _held_back else ""
    found = [preferred()] if prefers_a_card() and not isinstance(preferred(), str) else _gpus()
    if found:
        limits = [(device.memory_stats() or {}).get("bytes_limit") for device in found]
        return [
            Card(device, device.device_kind, limit or float("inf"))
            for device, limit in zip(found, limits, strict=True)
        ]
    if not _has_nvidia():
        raise NoCardError("this machine has no GPU that JAX can use", hint="Use the CPU.")
    if not hint and (platforms := os.environ.get("JAX_PLATFORMS")):
        hint = f"JAX_PLATFORMS is set to '{platforms}'."
    cause = "JAX cannot use this machine's NVIDIA GPU"
    raise NoCardError(cause, hint=hint or _INSTALL)


def hosts() -> list[Any]:
    """The CPU's devices, or the one that the caller made JAX's default."""
    import jax

    if getattr(preferred(), "platform", None) == "cpu":
        return [preferred()]
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:  # JAX_PLATFORMS has left it out
        return jax.local_devices()


@contextlib.contextmanager
def using(device: Any) -> Iterator[None]:
    """Run this thread's programs on a `Card`, or on one of `hosts`, until the block ends."""
    token = _given.set(device)
    try:
        yield
    finally:
        _given.reset(token)


def on_card() -> bool:
    return isinstance(_given.get(), Card)


def current() -> Any:
    """The JAX device on which this thread's programs run."""
    given = _given.get()
    return given.device if isinstance(given, Card) else given or hosts()[0]


def is_out_of_memory(error: Exception) -> bool:
    """XLA has no class for it, and reports it as a JaxRuntimeError or a ValueError."""
    return isinstance(error, RuntimeError | ValueError) and any(
        words in str(error) for words in ("RESOURCE_EXHAUSTED", "Out of memory", "OUT_OF_MEMORY")
    )

"""The one way to write an output, so that no file is cut short or lost."""

from __future__ import annotations

import contextlib
import json
import os
import stat
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from jaxrare.errors import InvalidInputError, Place

FilePath: TypeAlias = str | os.PathLike[str]


def file_name(path: FilePath) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InvalidInputError(f"expected the path of a file, not {type(path).__name__}")
    return os.fspath(path)


def require_writable(path: FilePath) -> None:
    """Refuse now what would otherwise fail after the work."""
    name = file_name(path)
    folder = os.path.dirname(name) or "."
    if not (name and os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InvalidInputError("this file's folder is missing, or cannot be written", Place(name))
    if os.path.isdir(name):
        raise InvalidInputError("this is a folder", Place(name))


def write_json(path: FilePath, document: Mapping[str, Any]) -> None:
    write_file(path, f"{json.dumps(document, indent=1, allow_nan=False)}\n".encode())


def write_file(path: FilePath, content: bytes) -> None:
    """Write a file so that a reader, a crash or a power cut finds the old content or the new.

    A symbolic link stays one. A file keeps its permissions, and a new one gets the usual ones.
    """
    with _writing(path):
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device
            with open(path, "wb") as file:
                file.write(content)
            return
        target = os.path.realpath(path)
        draft = _beside(target, os.urandom(6).hex())
        try:
            with open(draft, "xb") as file:
                if os.path.lexists(target):
                    os.close(os.open(target, os.O_WRONLY))  # a rename would ignore "read-only"
                    os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            with contextlib.suppress(OSError):
                os.unlink(draft)


@contextlib.contextmanager
def held(path: FilePath) -> Iterator[None]:
    """Keep a checkpoint to this run until the block ends, or the process does.

    Raises:
        InvalidInputError: Another run holds it, by this name or through a symbolic link.
    """
    import filelock

    require_writable(path)
    with _writing(path):
        lock = filelock.FileLock(_beside(os.path.realpath(path), "lock"))
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            cause, hint = "another run is using this checkpoint", "Wait, or name another file."
            raise InvalidInputError(cause, Place(file_name(path)), hint) from None
    try:
        yield
    finally:
        lock.release()


def _beside(path: str, ending: str) -> str:
    """A hidden file in the same folder, whose name is short enough whatever the file's."""
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{os.fsdecode(os.fsencode(name)[:200])}.{ending}")


@contextlib.contextmanager
def _writing(path: FilePath) -> Iterator[None]:
    place = Place(file_name(path))
    try:
        yield
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InvalidInputError(f"the file cannot be written: {cause}", place) from None

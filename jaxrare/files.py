"""The one way to write an output, so that no file is cut short or lost."""

from __future__ import annotations

import contextlib
import json
import os
import re
import stat
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from jaxrare.errors import InvalidInputError, Place

FilePath: TypeAlias = str | os.PathLike[str]

# How each kind of output starts, in every release. A plot is Matplotlib's, at a sweep's size.
_SIGNS = {
    "result": rb'\s*\{\s*"format": ?\d+,\s*"measure":',
    "sweep": rb'\s*\{\s*"format": ?\d+,\s*"results":',
    "sweep's table": rb'.*"measure","time","value","low","high","standard_error",',
    "sweep's plot": rb'(?s)<\?xml.*? width="547\.2pt" height="273\.6pt".*Matplotlib'
    rb"|\x89PNG.{8}IHDR\0\0\x04\x74\0\0\x02\x3a.*Matplotlib"
    rb"|%PDF-1\.4\n%\xac\xdc \xab\xba.*/MediaBox \[ 0 0 547\.2 273\.6 \]",
    "comparison's table": rb'"method","value","low","high","relative_variance",',
    "comparison's LaTeX table": rb"% jaxrare compare\r?\n",
    "report": rb'(?s)<!DOCTYPE html>.{,400}img-src data:;.{,99}<link rel="icon" href="data:,">',
    "JUnit report": rb'<\?xml[^>]*>\n<testsuites name="jaxrare">',
    "proposal": rb'(?s).{8}\{"__metadata__":\{"jaxrare":.{,99}"kind\\": ?\\"proposal',
}
_HEAD = 2**16  # bytes


def file_name(path: FilePath) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InvalidInputError(f"expected the path of a file, not {type(path).__name__}")
    return os.fspath(path)


def require_writable(path: FilePath) -> None:
    """Refuse now what would otherwise fail after the work."""
    name = file_name(path)
    with writing(path):
        folder = os.path.dirname(os.path.realpath(name))
    if not (name and os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InvalidInputError("this file's folder is missing, or cannot be written", Place(name))
    if os.path.exists(name) and not os.access(name, os.W_OK):
        raise InvalidInputError("this file is read-only", Place(name))
    if os.path.isdir(name) or name.endswith(os.sep):
        raise InvalidInputError("this is a folder", Place(name))


def require_replaceable(
    path: FilePath, kind: str | None, read: Iterable[FilePath | None] = ()
) -> None:
    """Refuse an output that would replace a file that was read, or one not of its own kind.

    Args:
        kind: A key of `_SIGNS`. None for a checkpoint, which its reader tells from other files.
    """
    place, hint = Place(file_name(path)), "Name another file."
    if not os.path.isfile(path):
        return
    with writing(path):
        if any(name and os.path.exists(name) and os.path.samefile(path, name) for name in read):
            raise InvalidInputError("this would overwrite a file that the run reads", place, hint)
        with open(path, "rb") as file:
            head = file.read(_HEAD)
    if kind and head and not re.match(_SIGNS[kind], head):
        cause = f"this would overwrite a file that is not a {kind} written by jaxrare"
        raise InvalidInputError(cause, place, hint)


def write_json(path: FilePath, document: Mapping[str, Any]) -> None:
    write_file(path, f"{json.dumps(document, indent=1, allow_nan=False)}\n".encode())


def write_file(path: FilePath, content: bytes) -> None:
    """Write a file so that a reader, a crash or a power cut finds the old content or the new.

    A symbolic link stays one. A file keeps its permissions, and a new one gets the usual ones.
    An output of a known kind replaces only another of that kind, or an empty file.
    """
    kinds = (kind for kind, sign in _SIGNS.items() if re.match(sign, content[:_HEAD]))
    require_replaceable(path, next(kinds, None))
    with writing(path):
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
    with writing(path):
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
def writing(path: FilePath) -> Iterator[None]:
    """Name the file and the cause in any failure."""
    place = Place(file_name(path))
    try:
        yield
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InvalidInputError(f"the file cannot be written: {cause}", place) from None

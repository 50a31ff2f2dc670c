"""A model from a function in a Python file, which is run. Only the command line does this."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import os
import re
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from jaxrare.errors import InvalidInputError, JaxrareError, Place, suggest
from jaxrare.formats.constants import constant_value
from jaxrare.model.model import Model


def split(text: str) -> tuple[str, str] | None:
    """The file and the function of FILE.py:function; None for the name of any other file."""
    if text.endswith(".py") and os.path.isfile(text):
        cause, hint = "name the function that makes the model", f"Write {text}:function."
        raise InvalidInputError(cause, Place(text), hint)
    found = re.fullmatch(r"(?s)(.+\.py):(\w+)", text)
    return (found[1], found[2]) if found else None


@contextlib.contextmanager
def _running(path: str) -> Iterator[None]:
    """Let the file import its neighbours, keep its prints out of the answer, place its errors."""
    sys.path.insert(0, folder := os.path.dirname(os.path.abspath(path)))
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        if isinstance(error, JaxrareError) and error.place:
            raise
        own = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == path]
        place = Place(path, own[-1].lineno or 0, text=own[-1].line or "") if own else Place(path)
        if isinstance(error, JaxrareError):
            raise type(error)(error.cause, place, error.hint) from None
        raise InvalidInputError(f"{type(error).__name__}: {error}", place) from None
    finally:
        sys.path.remove(folder)


def reader(path: str, name: str) -> Callable[[Mapping[str, Any]], Model]:
    """Run the file. Returns a function from constants, which are its keywords, to the model."""
    with _running(path):
        names = runpy.run_path(path)
    if not callable(function := names.get(name)):
        hint = suggest(name, (other for other, value in names.items() if callable(value)))
        raise InvalidInputError(f"the file has no function '{name}'", Place(path), hint)

    def read(constants: Mapping[str, Any]) -> Model:
        keywords = {key: _keyword(key, value) for key, value in constants.items()}
        signature = inspect.signature(function)
        try:
            signature.bind(**keywords)
        except TypeError as error:
            hint = (
                f"--const gives its keywords: {', '.join(signature.parameters) or 'it has none'}."
            )
            raise InvalidInputError(f"{name}: {error}", Place(path), hint) from None
        with _running(path):
            model = function(**keywords)
        if not isinstance(model, Model):
            cause = f"{name} must return a model, not {type(model).__name__}"
            raise InvalidInputError(cause, Place(path), "Return what `build` or `load` gives.")
        return dataclasses.replace(model, constants={**model.constants, **keywords})

    return read


def _keyword(name: str, value: Any) -> Any:
    """A number or a truth value where the text is one."""
    with contextlib.suppress(InvalidInputError):
        return constant_value(name, value)
    return value

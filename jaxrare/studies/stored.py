"""Reads back the JSON that `save` writes and `--json` prints."""

from __future__ import annotations

import dataclasses
import functools
import json
import math
import os
import typing
from typing import Any

from jaxrare.errors import InvalidInputError, Place, UnsupportedError
from jaxrare.files import file_name
from jaxrare.formats.text import read_text
from jaxrare.formats.units import Unit
from jaxrare.results.distribution import Distribution
from jaxrare.results.result import RESULT_FORMAT, Result, Sensitivity
from jaxrare.studies.sweep_result import Point, Sweep

_NAN_IF_NULL: tuple[str, ...] = (
    "value",
    "standard_error",
    "derivative",
    "elasticity",
    "elasticity_error",
)
_NAN_IF_NULL += ("variance_before", "variance_after")
_BY_NAME = ("constants", "point")
_Values = dict[str, bool | int | float | str]


def load_result(path: str | os.PathLike[str]) -> Result | Sweep:
    """Read a saved result. A file with several gives a sweep.

    Fields that this release does not know are passed over, so that later ones may add some.

    Raises:
        InvalidInputError: The file is not such a result.
        UnsupportedError: Its format is newer than this release.
    """
    name, text = file_name(path), read_text(path)
    try:
        return from_document(json.loads(text), name)
    except json.JSONDecodeError as error:
        place = Place(name, error.lineno, error.colno, text.split("\n")[error.lineno - 1])
        raise InvalidInputError(f"this is not JSON: {error.msg}", place) from None
    except (RecursionError, ValueError):
        raise InvalidInputError("this is not a result of jaxrare's", Place(name)) from None


def from_document(document: Any, name: str) -> Result | Sweep:
    """The inverse of `to_dict`. Errors name the file `name`."""
    import pydantic

    document = _with_nans(document)
    version = document.get("format") if isinstance(document, dict) else None
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise InvalidInputError("this is not a result: it has no format number", Place(name))
    if version > RESULT_FORMAT:
        raise UnsupportedError(
            f"the file has format {version}, and this release reads up to {RESULT_FORMAT}",
            Place(name),
            "Upgrade jaxrare.",
        )
    one, many = _schemas()
    try:
        if "results" not in document:
            return _result(one.model_validate(document), name)
        found = many.model_validate(document)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))
        raise InvalidInputError(f"'{where}' is wrong: {fault['msg']}", Place(name)) from None
    return Sweep(
        tuple(Point(r.point, _result(r, name), r.distribution) for r in found.results),
        found.distribution,
        found.units,
    )


def _with_nans(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_nans(item) for item in value]
    if not isinstance(value, dict):
        return value
    fields = {key: item if key in _BY_NAME else _with_nans(item) for key, item in value.items()}
    return fields | {key: math.nan for key in _NAN_IF_NULL if value.get(key, 0) is None}


@functools.cache
def _schemas() -> tuple[Any, Any]:
    import pydantic

    hints = typing.get_type_hints(Result, localns={"Sensitivity": Sensitivity})
    fields: dict[str, Any] = {
        f.name: (hints[f.name], ... if f.default is dataclasses.MISSING else f.default)
        for f in dataclasses.fields(Result)
    }
    fields |= {name: (_Values, {}) for name in _BY_NAME}
    fields["complement"] = (None, None)
    fields["complement"] = (pydantic.create_model("complement", **fields) | None, None)
    one = pydantic.create_model("result", **fields, distribution=(Distribution | None, None))
    many = pydantic.create_model(
        "results",
        results=(list[one], ...),  # type: ignore[valid-type]
        distribution=(Distribution | None, None),
        units=(dict[str, Unit], {}),
    )
    return one, many


def _result(found: Any, name: str) -> Result:
    fields = {f.name: getattr(found, f.name) for f in dataclasses.fields(Result)}
    fields["complement"] = found.complement and _result(found.complement, name)
    result = Result(**fields)
    low, high = result.interval or (math.nan, math.nan)
    if (result.interval or result.status.is_promise) and not low <= high:
        raise InvalidInputError("'interval' is wrong: it must run from low to high", Place(name))
    return result

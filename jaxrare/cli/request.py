"""From the text of the options to a model and the questions asked of it."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxrare import formats, memory
from jaxrare.cli import options as opt
from jaxrare.engine import devices
from jaxrare.errors import InvalidInputError, Place, TooLargeError
from jaxrare.files import require_replaceable, require_writable
from jaxrare.formats import python, units
from jaxrare.methods import registry
from jaxrare.model.measures import MEASURES, Measure, Property, TimedMeasure, measure_named
from jaxrare.model.model import Model

Texts = Sequence[str] | None

RANGES = "Write a list such as 1,2,5, or a range such as 2..6, 0..1:11 or 1e-6..1e-3:10:log."
_MOST_VALUES = 100_000


class Request(NamedTuple):
    """A model, and every question asked of it, each already checked against it."""

    model: Model
    questions: list[Measure | Property]

    def only_question(self, needs: str) -> Measure | Property:
        if len(self.questions) != 1:
            raise InvalidInputError(
                f"{needs} takes one question, not {len(self.questions)}",
                hint="Give one --measure with at most one --time, or one --property.",
            )
        return self.questions[0]


def read(
    subject: opt.Subject, *, required: bool = True, requirements: str | None = None
) -> Request:
    """Load a model and read what is asked of it.

    Args:
        required: With no question given, ask that of the model's first requirement, or else all
            its properties, and fail if it has neither.
    """
    asked, properties = subject.asked, subject.properties
    files = [text for text in asked or () if _names_file(text)]
    sources = list(dict.fromkeys(files if properties is None else [properties, *files]))
    if len(sources) > 1:
        raise InvalidInputError(f"only one file of properties can be read, not {len(sources)}")
    model = _load(subject, sources[0] if sources else None, requirements)
    questions: list[Measure | Property] = [*measures(subject, model)]
    for text in asked or ():
        questions += map(Property, _names_in(text, model) if text in files else _texts(text, model))
    if required and not questions:
        questions += [goal.measure for goal in model.goals[:1]] or map(Property, model.properties)
    if required and not questions:
        raise InvalidInputError(
            f"nothing is asked, and {model.name} came with no properties",
            hint=f"Give --property, or --measure with one of {', '.join(MEASURES)}.",
        )
    for question in questions:
        formats.resolve(model, question)
    return Request(model, questions)


def _load(source: opt.Source, properties: str | None, requirements: str | None) -> Model:
    given: dict[str, Any] = {"properties": properties, "requirements": requirements}
    given |= {"constants": pairs("--const", source.const), "encoding": source.encoding}
    if (function := python.split(source.model)) is None:
        return formats.load(
            source.model, dialect=source.dialect, include=source.include or (), **given
        )
    if source.dialect or source.include:
        raise InvalidInputError("--dialect and --include do not apply to a Python function")
    return formats.load_function(*function, **given)


def _names_file(text: str) -> bool:
    if "=?" in text.replace(" ", "") and not os.path.isfile(text):
        return False
    return os.path.isfile(text) or text.lower().endswith((".props", ".csl", ".pctl"))


def _names_in(file: str, model: Model) -> list[str]:
    """The properties that a file gave the model, without those that it had before."""
    table = getattr(model.properties, "questions", {})
    names = [name for name, found in table.items() if found.place and found.place.source == file]
    if not names:
        raise InvalidInputError("the file holds no property", Place(file))
    return names


def _texts(text: str, model: Model) -> list[str]:
    """A property's text or name may hold commas, so only a list of plain names is split."""
    return [text] if text in model.properties or "[" in text else items("--property", [text])


def measures(subject: opt.Subject, model: Model) -> Iterator[Measure]:
    """Each measure, at each time if it has a horizon."""
    kinds = [measure_named(name) for name in items("--measure", subject.measure)]
    horizons, down = times("--time", subject.time, model), subject.down
    timed = [name for name, kind in MEASURES.items() if issubclass(kind, TimedMeasure)]
    if horizons and not any(kind.name in timed for kind in kinds):
        raise InvalidInputError(f"--time applies only to a --measure of {', '.join(timed)}")
    if down is not None and not kinds:
        raise InvalidInputError("--down applies only to a --measure")
    for kind in kinds:
        if not issubclass(kind, TimedMeasure):
            yield kind(down=down)
        elif not horizons:
            raise InvalidInputError(f"{kind.name} needs a horizon", hint="Give one with --time.")
        else:
            yield from (kind(horizon, down=down) for horizon in horizons)


def items(option: str, texts: Texts) -> list[str]:
    """The values of a repeated option, split at commas outside brackets."""
    found = []
    for text in texts or ():
        depth = start = 0
        for at, character in enumerate(text):
            depth += (character in "([{") - (character in ")]}")
            if character == "," and depth <= 0:
                found.append(text[start:at].strip())
                start = at + 1
        found.append(text[start:].strip())
        if "" in found:
            raise InvalidInputError(f"a value is missing in '{text}'", Place(option))
    return found


def pairs(option: str, texts: Texts) -> dict[str, str]:
    """NAME=VALUE pairs, repeated or joined by commas."""
    found: dict[str, str] = {}
    for item in items(option, texts):
        name, _, value = map(str.strip, item.partition("="))
        if not (name and value):
            hint = "Write decimals with a point: a comma starts the next pair." * item[0].isdigit()
            raise InvalidInputError(f"expected NAME=VALUE, not '{item}'", Place(option), hint)
        if found.setdefault(name, value) != value:
            raise InvalidInputError(f"'{name}' is given two values", Place(option))
    return found


def amount(option: str, text: str, hours_per_unit: float | None) -> units.Amount:
    """A finite number, which may have a unit or be written as arithmetic, such as 10*8760."""
    if re.match(r"0\d", text):
        hint = "A comma starts the next value, so write 1000 for 1,000."
        raise InvalidInputError(f"'{text}' looks like part of a number", Place(option), hint)
    if (found := units.amount(text, hours_per_unit)) is None:
        raise InvalidInputError(f"expected a finite number, not '{text}'", Place(option))
    return found


def number(option: str, text: str) -> float:
    return amount(option, text, 1.0).of(units.PLAIN, text)


def count(option: str, text: str | None) -> int | None:
    """A positive whole number, which may be written as 1e6."""
    if text is None:
        return None
    value = number(option, text)
    if value != int(value) or value < 1:
        raise InvalidInputError(f"expected a positive whole number, not '{text}'", Place(option))
    return int(value)


def values(option: str, texts: Texts, read: Callable[[str], float] | None = None) -> list[float]:
    """Numbers and ranges, repeated or joined by commas. `read` gives each written number."""
    read = read or functools.partial(number, option)
    return [value for item in items(option, texts) for value in _range(option, item, read)]


def times(option: str, texts: Texts, model: Model) -> list[float]:
    """Values in the model's unit of time."""
    return values(
        option, texts, lambda t: amount(option, t, model.hours_per_unit).of(units.TIME, t)
    )


def has_unit(text: str) -> bool:
    found = units.amount(text, 1.0)
    return found is not None and found.power is not None


def _range(option: str, text: str, read: Callable[[str], float]) -> list[float]:
    """LOW..HIGH[:COUNT[:log]] with both its ends, or one number."""
    if ".." not in text and (":" not in text or "?" in text):
        return [read(text)]
    parts = re.fullmatch(r"([^:]+?)\.\.([^:.][^:]*)(?::([^:]+))?(:\s*log)?", text)
    if not parts or (parts[3] or "").strip() == "log":
        raise InvalidInputError(f"'{text}' is not a range", Place(option), RANGES)
    low, high = (read(part.strip()) for part in (parts[1], parts[2]))
    if has_unit(parts[1]) != has_unit(parts[2]):
        raise InvalidInputError(f"give both ends of '{text}' a unit, or neither", Place(option))
    whole = low == int(low) and high == int(high) and not has_unit(parts[1])
    if not (parts[3] or whole):
        raise InvalidInputError(f"'{text}' needs a count of values", Place(option), RANGES)
    size = count(option, parts[3]) or abs(int(high) - int(low)) + 1
    if size > _MOST_VALUES:
        raise TooLargeError(f"'{text}' has more than {_MOST_VALUES:,} values", Place(option))
    if size == 1 and low != high:
        raise InvalidInputError(f"'{text}' needs two values or more, for its ends", Place(option))
    if parts[4] and min(low, high) <= 0:
        raise InvalidInputError(f"the ends of '{text}' must be above 0", Place(option))
    steps = [k / (size - 1) for k in range(1, size - 1)]
    inner = [low ** (1 - s) * high**s if parts[4] else low * (1 - s) + high * s for s in steps]
    found = [low, *(float(f"{value:.12g}") for value in inner), high][:size]
    return [
        int(value) if whole and value == int(value) and value < 2**31 else value for value in found
    ]


def require_output(output: str, kind: str | None, model: Model, proposal: str | None) -> None:
    """Refuse now what would otherwise fail, or do harm, after the work."""
    require_writable(output)
    require_replaceable(output, kind, [*model.files, proposal])


def settings(budget: opt.Precision) -> dict[str, Any]:
    """The budget as the library's arguments. Its memory and its device hold from now on."""
    given = dataclasses.asdict(budget)
    memory.limit_to(given.pop("max_memory"))
    devices.default_choice.set(devices.require_choice(given.pop("device")))
    return given | ({"paths": count("--paths", given["paths"])} if "paths" in given else {})


def method(way: opt.Way, model: Model, default: str = "auto") -> dict[str, Any]:
    """The library's `method`, which is a name or a saved proposal, and its `options`."""
    chosen: Any = default if way.method is None else way.method
    if way.proposal is not None:
        if way.method is not None:
            raise InvalidInputError("give --method or --proposal, not both")
        from jaxrare.run.proposal_files import load_proposal

        chosen = load_proposal(way.proposal, model)
    return {"method": chosen, "options": pairs("--option", way.option)}


def method_options(names: Sequence[str], texts: Texts) -> list[dict[str, str]]:
    """Each method's share of the options. One that no method has is an error."""
    given = pairs("--option", texts)
    known = [registry.defaults(name) for name in names]
    every = {key: value for defaults in known for key, value in defaults.items()}
    registry.read_options("' or '".join(names), every, given)
    return [{key: given[key] for key in given if key in defaults} for defaults in known]


def client(address: str | None) -> contextlib.AbstractContextManager[Any]:
    """A Dask client for `--scheduler`, or None without it."""
    if address is None:
        return contextlib.nullcontext()
    from jaxrare.run import cluster

    return cluster.connect(address)

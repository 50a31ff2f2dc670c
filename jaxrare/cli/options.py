"""The options that commands share, in groups. Their text is read in `request`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option


def text(flag: str, metavar: str, help: str, *aliases: str) -> Any:
    return Option(flag, *aliases, metavar=metavar, help=help)


Texts = list[str] | None

Target = Annotated[
    str | None,
    text(
        "--target",
        "LIMIT",
        "Say whether the answer is this good, as in 1e-9, 99.999%, '5 nines' or '10 years'.",
    ),
]
MethodOption = Annotated[Texts, text("--option", "KEY=VALUE", "A parameter of the method.")]
Proposal = Annotated[str | None, text("--proposal", "FILE", "A proposal that `tune` saved.")]
MaxSeconds = Annotated[float, text("--max-seconds", "S", "The time allowed for each result.")]
MaxMemory = Annotated[
    str | None, text("--max-memory", "SIZE", "As in 2GB. The default is 80% of the machine's.")
]
Seed = Annotated[int, text("--seed", "N", "The same seed gives the same result.")]
Checkpoint = Annotated[
    str | None, text("--checkpoint", "FILE", "Save the run here as it goes, and resume from it.")
]
_REQUIREMENTS = "A TOML file of [[requirements]] and [[options]], in place of the model's own."
Requirements = Annotated[str | None, text("--requirements", "FILE", _REQUIREMENTS)]
Draws = Annotated[str, text("--draws", "N", "Draws of the model's uncertain values.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]

_MODEL = (
    "A PRISM, JANI, Galileo, Open-PSA, TOML or CSV file; the name of a bundled example; or "
    "FILE.py:function, which runs that file as Python, and calls the function with --const."
)
_MEASURE = (
    "availability, reliability, mttf, unavailability, unreliability, interval_unavailability, "
    "point_unavailability, failure_frequency, mean_down_time or gamma."
)
_TIME = "The horizon, in the model's unit of time, or as in '10 years'. A range is 1..1e4:9:log."
_DOWN = 'When the system is down. The default is the label "down", or a fault tree\'s top.'
_PROPERTY = "A property written out, the name of one, or a file of them."
_PROPERTIES = "A file in PRISM's property language."
_CONST = "The model's constants, as in n=6,lam=1/6000."
_DIALECT = "Whose reading of a Galileo fault tree to follow."
_ENCODING = "The files' encoding, where it is neither UTF nor Windows-1252."
_INCLUDE = "A further Open-PSA file that belongs to the model. It may be repeated."
_METHOD = "Such as learned, bfb or crude. The default is auto."
_REL_ERROR = "The interval's half-width over the value to reach."
_DEVICE = "cpu, gpu, or auto to move to a GPU when that pays."
_PATHS = "Draw this many paths, in place of --rel-error."


@dataclasses.dataclass(frozen=True)
class Source:
    """The model."""

    model: Annotated[str, Argument(metavar="MODEL", help=_MODEL)]
    const: Annotated[Texts, text("--const", "NAME=VALUE", _CONST)] = None
    properties: Annotated[str | None, text("--properties", "FILE", _PROPERTIES)] = None
    dialect: Annotated[str | None, text("--dialect", "NAME", _DIALECT)] = None
    encoding: Annotated[str | None, text("--encoding", "NAME", _ENCODING)] = None
    include: Annotated[Texts, text("--include", "FILE", _INCLUDE)] = None


@dataclasses.dataclass(frozen=True)
class Subject(Source):
    """The model, and what is asked of it."""

    measure: Annotated[Texts, text("--measure", "NAME", _MEASURE)] = None
    time: Annotated[Texts, text("--time", "T", _TIME)] = None
    down: Annotated[str | None, text("--down", "LABEL_OR_EXPRESSION", _DOWN)] = None
    asked: Annotated[Texts, text("--property", "TEXT_OR_NAME", _PROPERTY)] = None


@dataclasses.dataclass(frozen=True)
class Way:
    """One method, or one saved proposal."""

    method: Annotated[str | None, text("--method", "NAME", _METHOD)] = None
    option: MethodOption = None
    proposal: Proposal = None


@dataclasses.dataclass(frozen=True)
class Precision:
    rel_error: Annotated[float, text("--rel-error", "X", _REL_ERROR)] = 0.01
    confidence: Annotated[float, text("--confidence", "X", "The interval's level.")] = 0.95
    max_seconds: MaxSeconds = 60.0
    max_memory: MaxMemory = None
    device: Annotated[str, text("--device", "KIND", _DEVICE)] = "auto"
    seed: Seed = 0


@dataclasses.dataclass(frozen=True)
class Budget(Precision):
    paths: Annotated[str | None, text("--paths", "N", _PATHS)] = None


def ungrouped(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it, with a parameter for each field of each group."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)
    }
    fields = {name: inspect.signature(kind).parameters for name, kind in groups.items()}
    flat = [p for each in own for p in fields.get(each.name, {"": each}).values()]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        made = {n: kind(**{f: given.pop(f) for f in fields[n]}) for n, kind in groups.items()}
        command(**made, **given)

    flat = [p.replace(kind=p.KEYWORD_ONLY) for p in flat]
    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run

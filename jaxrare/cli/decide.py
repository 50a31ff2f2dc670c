"""`jaxrare verify`, `jaxrare diff` and `jaxrare choose`."""

import dataclasses
from typing import Annotated, Any

import typer

from jaxrare.cli import clock
from jaxrare.cli import options as opt

_CODES = {"met": 0, "not_met": 1, "undecided": 3}
_JUNIT = "Also write the verdicts as JUnit XML."
_NEW = "The changed model. It may be MODEL again, with --new-const."
_NEW_CONST = "Constants of NEW alone; --const goes to both."
_NO_CAUSES = "Do not look for the causes that moved, which takes a simulation."
_BUDGET = "Name the best set that costs no more."
_EXHAUSTIVE = "Try every set."


@dataclasses.dataclass(frozen=True)
class _Verifying(opt.Precision):
    max_seconds: Annotated[float, opt.text("--max-seconds", "S", "For each requirement.")] = 120.0


@dataclasses.dataclass(frozen=True)
class _Choosing(opt.Precision):
    max_seconds: Annotated[float, opt.text("--max-seconds", "S", "For everything.")] = 100.0


def _settings(budget: opt.Precision, way: opt.Way, model: Any, draws: str) -> dict[str, Any]:
    from jaxrare.cli import request

    given = {"draws": request.count("--draws", draws)}
    return request.settings(budget) | request.method(way, model) | given


def _show(found: Any, heading: str, as_json: bool) -> None:
    from jaxrare.cli import terminal

    if as_json:
        terminal.say_json(found.to_dict())
    else:
        terminal.say(heading, *str(found).split("\n"))


def verify(
    source: opt.Source,
    way: opt.Way,
    budget: _Verifying,
    requirements: opt.Requirements = None,
    draws: opt.Draws = "1000",
    junit: Annotated[str | None, opt.text("--junit", "FILE", _JUNIT)] = None,
    as_json: opt.Json = False,
) -> None:
    """Decide each of a model's requirements.

    The exit code is 0 if all are met, 1 if one is not, and 3 if one is undecided.
    """
    from jaxrare.cli import request, results, terminal
    from jaxrare.files import write_file
    from jaxrare.studies import verification

    model = request.read(
        opt.Subject(**vars(source)), required=False, requirements=requirements
    ).model
    if junit is not None:
        request.require_output(junit, "JUnit report", model, way.proposal)
    with terminal.progress_bar("verify") as progress:
        found = verification.verify(
            model, progress=progress, **_settings(budget, way, model, draws)
        )
    try:
        _show(found, results.heading(model), as_json)
    finally:  # a closed pipe must not cost the file
        if junit is not None:
            write_file(junit, found.to_junit().encode())
    raise typer.Exit(_CODES[found.verdict])


def diff(
    subject: opt.Subject,
    new: Annotated[str, typer.Argument(metavar="NEW", help=_NEW)],
    way: opt.Way,
    budget: opt.Precision,
    new_const: Annotated[opt.Texts, opt.text("--new-const", "NAME=VALUE", _NEW_CONST)] = None,
    draws: opt.Draws = "1000",
    no_causes: Annotated[bool, typer.Option("--no-causes", help=_NO_CAUSES)] = False,
    as_json: opt.Json = False,
) -> None:
    """Compare two designs: their ratio, the causes that moved, and the chance that NEW is better.

    With no question, that of NEW's first requirement is asked.
    """
    from jaxrare.cli import request, results, terminal
    from jaxrare.studies import difference

    const = request.pairs("--const", subject.const) | request.pairs("--new-const", new_const)
    other = dataclasses.replace(subject, model=new, const=[f"{k}={v}" for k, v in const.items()])
    old, ask = request.read(subject, required=False).model, request.read(other)
    question = ask.only_question("diff")
    settings = _settings(budget, way, ask.model, draws)
    settings["causes"] = not no_causes
    with terminal.progress_bar("diff") as progress:
        found = difference.diff(old, ask.model, question, progress=progress, **settings)
    _show(found, f"from {results.heading(old)} to {results.heading(ask.model)}", as_json)
    promised = found.old.status.is_promise and found.new.status.is_promise
    raise typer.Exit(0 if promised else results.NO_PROMISE)


def choose(
    subject: opt.Subject,
    way: opt.Way,
    precision: _Choosing,
    requirements: opt.Requirements = None,
    budget: Annotated[str | None, opt.text("--budget", "COST", _BUDGET)] = None,
    exhaustive: Annotated[bool, typer.Option("--exhaustive", help=_EXHAUSTIVE)] = False,
    draws: opt.Draws = "1000",
    output: Annotated[
        opt.Texts, opt.text("--output", "FILE", "Plot the frontier as .png, .svg or .pdf.", "-o")
    ] = None,
    as_json: opt.Json = False,
) -> None:
    """Find the sets of a model's priced options that no cheaper set beats.

    With no question, that of the first requirement is asked. The exit code is 1 if no set meets
    the requirements, and 3 if the search is unfinished or a result is no promise.
    """
    from jaxrare.cli import request, results, terminal
    from jaxrare.studies.choice import choosing

    ask = request.read(subject, requirements=requirements)
    question, model = ask.only_question("choose"), ask.model
    for path in output or ():
        from jaxrare.studies import plots

        plots.kind_of(path)
        request.require_output(path, "sweep's plot", model, way.proposal)
    settings = _settings(precision, way, model, draws)
    settings["exhaustive"] = exhaustive
    settings["budget"] = None if budget is None else request.number("--budget", budget)
    settings["max_seconds"] = clock.left(precision.max_seconds)
    with terminal.progress_bar("choose") as progress:
        found = choosing.choose(model, question, progress=progress, **settings)
    try:
        _show(found, results.heading(model), as_json)
    finally:
        for path in output if output and found.frontier else ():
            found.save_plot(path)
    sure = found.complete and all(each.result.status.is_promise for each in found.frontier)
    missed = bool(model.goals) and found.cheapest is None
    raise typer.Exit(_CODES["undecided" if not sure else "not_met" if missed else "met"])

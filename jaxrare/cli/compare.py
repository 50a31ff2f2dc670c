"""`jaxrare compare`."""

from typing import Annotated, Any

import typer

import jaxrare as rare
from jaxrare.cli import options as opt


def compare(
    model: opt.Model,
    measure: opt.Measure = None,
    time: opt.Time = None,
    down: opt.Down = None,
    asked: opt.Property = None,
    properties: opt.Properties = None,
    const: opt.Const = None,
    dialect: opt.Dialect = None,
    method: Annotated[
        list[str] | None,
        typer.Option(
            "--method",
            "--methods",
            metavar="NAMES",
            help="The methods to run. The default is crude,bfb,zva,learned.",
        ),
    ] = None,
    option: opt.MethodOption = None,
    proposal: Annotated[
        list[str] | None,
        typer.Option("--proposal", metavar="FILE", help="A saved proposal to run beside them."),
    ] = None,
    rel_error: opt.RelError = 0.01,
    confidence: opt.Confidence = 0.95,
    max_seconds: opt.MaxSeconds = 10.0,
    paths: opt.Paths = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
) -> None:
    """Run methods side by side, each with the same budget and seed.

    An --option goes to each method that has it, and one such as bfb.p=0.8 to that method alone.
    """
    from jaxrare.cli import request, results, terminal
    from jaxrare.studies import comparison

    given: dict[str, Any] = {
        "options": request.pairs("--option", option),
        "rel_error": rel_error,
        "confidence": confidence,
        "max_seconds": max_seconds,
        "paths": request.count("--paths", paths),
        "seed": seed,
    }
    ask = request.read(
        model,
        const=const,
        dialect=dialect,
        properties=properties,
        measure=measure,
        time=time,
        down=down,
        asked=asked,
    )
    question = ask.only_question("compare")
    saved = [rare.load_proposal(path, ask.model) for path in proposal or ()]
    if ways := [*request.items("--method", method), *saved]:
        given["methods"] = ways
    with terminal.progress_bar("compare") as progress:
        found = comparison.compare(ask.model, question, progress=progress, **given)
    if as_json:
        terminal.say_json(found.to_dict())
    else:
        notes = [f"{s.label}: {s.result.advice}" for s in found.standings if s.result]
        terminal.say(
            results.heading(ask.model),
            *str(found).split("\n"),
            *(note for note in notes if not note.endswith(": ")),
            *(f"Assumed: {text}" for text in ask.model.assumptions),
        )
    promised = found.results and all(result.status.is_promise for result in found.results)
    raise typer.Exit(0 if promised else results.NO_PROMISE)

"""`jaxrare tune`."""

from typing import Annotated, Any

import typer

import jaxrare as rare
from jaxrare.cli import options as opt
from jaxrare.errors import InvalidInputError

_FORMAT = 1
_SHOWN = 10  # steps of the history


def tune(
    model: opt.Model,
    measure: opt.Measure = None,
    time: opt.Time = None,
    down: opt.Down = None,
    asked: opt.Property = None,
    properties: opt.Properties = None,
    const: opt.Const = None,
    dialect: opt.Dialect = None,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="Save the tuned proposal here."),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            "--method", metavar="NAME", help="learned (the default), tuned-bias or tuned-rates."
        ),
    ] = None,
    option: opt.MethodOption = None,
    proposal: opt.Proposal = None,
    steps: Annotated[
        str | None, typer.Option("--steps", metavar="N", help="Steps of gradient descent.")
    ] = None,
    paths: Annotated[
        str | None, typer.Option("--paths", metavar="N", help="Paths in each step.")
    ] = None,
    max_seconds: opt.MaxSeconds = 60.0,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
) -> None:
    """Fit a proposal, and save it for `estimate --proposal`.

    With --proposal, tuning goes on from a saved one.
    """
    from jaxrare import formats
    from jaxrare.cli import request, results, terminal
    from jaxrare.results.result import strict_json

    if method is not None and proposal is not None:
        raise InvalidInputError("give --method or --proposal, not both")
    if output is not None:
        request.require_writable(output, inputs=[model, properties, *(asked or ())])
    budget: dict[str, Any] = {
        "steps": request.count("--steps", steps),
        "paths": request.count("--paths", paths),
        "options": request.pairs("--option", option),
        "max_seconds": max_seconds,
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
    question = ask.only_question("tune")
    query = formats.resolve(ask.model, question)
    title, name = results.title(query.name, query.time), "learned" if method is None else method
    start = name if proposal is None else rare.load_proposal(proposal, ask.model)
    with terminal.progress_bar(title) as progress:
        tuned = rare.tune(ask.model, question, start, progress=progress, **budget)
    if output is not None:
        rare.save_proposal(output, tuned.proposal, ask.model)
    history = [
        {key: getattr(step, key) for key in ("value", "relative_variance", "transitions")}
        for step in tuned.history
    ]
    name = name if proposal is None else type(start).__name__
    if as_json:
        asks = {"measure": query.name, "time": query.time, "constants": ask.model.constants}
        made = {"method": name, "seed": seed, "proposal": output, "history": history}
        terminal.say_json(strict_json({"format": _FORMAT, **asks, **made}))
        return
    terminal.say(
        f"{results.heading(ask.model)}: tuned {name} for {title}",
        *terminal.columns(_rows(history), "  "),
        "These values only guide tuning. For one that can be trusted, use `estimate`.",
        "Nothing was saved: name a file with -o." if output is None else f"Saved to {output}.",
    )


def _rows(history: list[dict[str, Any]]) -> list[tuple[str, ...]]:
    shown = sorted({round(k * (len(history) - 1) / (_SHOWN - 1)) for k in range(_SHOWN)})
    rows = [
        (str(k + 1), f"{history[k]['value']:.5g}", f"{history[k]['relative_variance']:.3g}")
        for k in (shown if history else ())
    ]
    return [("step", "value", "rel. variance"), *rows]

"""`jaxrare explain`."""

import typer

from jaxrare.cli import options as opt


def explain(
    model: opt.Model,
    measure: opt.Measure = None,
    time: opt.Time = None,
    down: opt.Down = None,
    asked: opt.Property = None,
    properties: opt.Properties = None,
    const: opt.Const = None,
    dialect: opt.Dialect = None,
    method: opt.Method = None,
    option: opt.MethodOption = None,
    proposal: opt.Proposal = None,
    rel_error: opt.RelError = 0.01,
    confidence: opt.Confidence = 0.95,
    max_seconds: opt.MaxSeconds = 60.0,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
) -> None:
    """Rank the failure modes, event sequences and components by their share of a measure."""
    from jaxrare.cli import request, results, terminal
    from jaxrare.results import display
    from jaxrare.studies.causes.explanation import explain as explained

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
    with terminal.progress_bar("explain") as progress:
        found = explained(
            ask.model,
            ask.only_question("explain"),
            method=request.one_method(method, proposal, ask.model),
            options=request.pairs("--option", option),
            rel_error=rel_error,
            confidence=confidence,
            max_seconds=max_seconds,
            seed=seed,
            progress=progress,
        )
    if as_json:
        terminal.say_json(found.to_dict())
    else:
        lines = str(found).split("\n")
        terminal.say(results.heading(ask.model), *lines, *display.assumed([found.result]))
    raise typer.Exit(0 if found.result.status.is_promise else results.NO_PROMISE)

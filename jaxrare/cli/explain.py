"""`jaxrare explain`."""

import typer

from jaxrare.cli import clock
from jaxrare.cli import options as opt


def explain(
    subject: opt.Subject, way: opt.Way, budget: opt.Precision, as_json: opt.Json = False
) -> None:
    """Rank the failure modes, event sequences and components by their share of a measure."""
    from jaxrare.cli import request, results, terminal
    from jaxrare.results import display
    from jaxrare.studies.causes.explanation import explain as explained

    ask = request.read(subject)
    question = ask.only_question("explain")
    settings = request.settings(budget) | request.method(way, ask.model)
    settings["max_seconds"] = clock.left(budget.max_seconds)
    with terminal.progress_bar("explain") as progress:
        found = explained(ask.model, question, progress=progress, **settings)
    if as_json:
        terminal.say_json(found.to_dict())
    else:
        lines = str(found).split("\n")
        terminal.say(results.heading(ask.model), *lines, *display.assumed([found.result]))
    raise typer.Exit(0 if found.result.status.is_promise else results.NO_PROMISE)

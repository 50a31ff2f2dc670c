"""`jaxrare tune`."""

from typing import Annotated, Any

import jaxrare as rare
from jaxrare.cli import clock
from jaxrare.cli import options as opt

_FORMAT = 1
_SHOWN = 10  # steps of the history
_OUTPUT = "Save the tuned proposal here."
_METHOD = "learned (the default), tuned-bias or tuned-rates."


def tune(
    subject: opt.Subject,
    output: Annotated[str | None, opt.text("--output", "FILE", _OUTPUT, "-o")] = None,
    method: Annotated[str | None, opt.text("--method", "NAME", _METHOD)] = None,
    option: opt.MethodOption = None,
    proposal: opt.Proposal = None,
    steps: Annotated[str | None, opt.text("--steps", "N", "Steps of gradient descent.")] = None,
    paths: Annotated[str | None, opt.text("--paths", "N", "Paths in each step.")] = None,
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

    ask = request.read(subject)
    if output is not None:
        request.require_output(output, "proposal", ask.model, proposal)
    question = ask.only_question("tune")
    query = formats.resolve(ask.model, question)
    title = results.title(query.name, query.time)
    given = request.method(opt.Way(method, option, proposal), ask.model, "learned")
    start = given.pop("method")
    given |= {"steps": request.count("--steps", steps), "paths": request.count("--paths", paths)}
    given |= {"max_seconds": clock.left(max_seconds), "seed": seed}
    with terminal.progress_bar(title) as progress:
        tuned = rare.tune(ask.model, question, start, progress=progress, **given)
    if output is not None:
        rare.save_proposal(output, tuned.proposal, ask.model)
    history = [
        {key: getattr(step, key) for key in ("value", "relative_variance", "transitions")}
        | {"seconds": step.seconds}
        for step in tuned.history
    ]
    name = start if proposal is None else type(start).__name__
    if as_json:
        asks = {"measure": query.name, "time": query.time, "constants": ask.model.constants}
        made = {"method": name, "seed": seed, "proposal": output, "history": history}
        made["ended"] = tuned.ended
        terminal.say_json(strict_json({"format": _FORMAT, **asks, **made}))
        return
    terminal.say(
        f"{results.heading(ask.model)}: tuned {name} for {title}",
        *terminal.columns(_rows(history), "  "),
        *filter(None, [tuned.advice]),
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

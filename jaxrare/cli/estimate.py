"""`jaxrare estimate`."""

import functools
from typing import Annotated

import typer

import jaxrare as rare
from jaxrare.cli import options as opt
from jaxrare.errors import InvalidInputError

_METHOD = (
    "Such as learned, bfb or crude. The default, auto, solves small models numerically and runs "
    "learned on the rest."
)
_SENSITIVITIES = "Add the derivative and elasticity in each parameter."
_SCHEDULER = "Sample on the workers of this Dask scheduler."


def estimate(
    subject: opt.Subject,
    budget: opt.Budget,
    method: Annotated[opt.Texts, opt.text("--method", "NAME", _METHOD)] = None,
    option: opt.MethodOption = None,
    proposal: opt.Proposal = None,
    target: opt.Target = None,
    sensitivities: Annotated[bool, typer.Option("--sensitivities", help=_SENSITIVITIES)] = False,
    scheduler: Annotated[str | None, opt.text("--scheduler", "ADDRESS", _SCHEDULER)] = None,
    checkpoint: opt.Checkpoint = None,
    as_json: opt.Json = False,
) -> None:
    """Estimate a measure, with an interval and a status.

    Repeat --measure, --time, --property or --method, or join values with commas, for several
    results. With no question, every property that came with the model is answered.
    """
    from jaxrare import formats
    from jaxrare.cli import request, results
    from jaxrare.run.targets import require_one_measure

    if method and proposal is not None:
        raise InvalidInputError("give --method or --proposal, not both")
    names = request.items("--method", method) or ["auto"]
    settings = request.settings(budget) | {"target": target, "sensitivities": sensitivities}
    ask = request.read(subject)
    require_one_measure(target, (formats.resolve(ask.model, each) for each in ask.questions))
    if proposal is None:
        ways = list(zip(names, request.method_options(names, option), strict=True))
    else:
        ways = [(rare.load_proposal(proposal, ask.model), request.pairs("--option", option))]
    several = len(ask.questions) * len(ways) > 1
    if several and checkpoint is not None:
        raise InvalidInputError("a checkpoint holds one result, and several are asked for")
    if checkpoint:
        request.require_output(checkpoint, None, ask.model, proposal)
    with request.client(scheduler) as client:
        run = functools.partial(rare.estimate, client=client, checkpoint=checkpoint, **settings)
        tasks = [
            results.Task(
                ask.model,
                question,
                way if isinstance(way, str) else type(way).__name__,
                functools.partial(run, method=way, options=given),
            )
            for question in ask.questions
            for way, given in ways
        ]
        found = results.gather(tasks, budget.max_seconds)
    results.finish(ask.model, found, several=several, as_json=as_json)

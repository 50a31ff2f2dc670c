"""`jaxrare check`."""

import dataclasses

from jaxrare.cli import options as opt


def check(subject: opt.Subject, option: opt.MethodOption = None, as_json: opt.Json = False) -> None:
    """Show how a model was understood, and look for faults in it.

    Failure modes are those of --measure, --property or --down, or else of the label "down".
    --option failures="a;b" names the events that count as failures.
    """
    from jaxrare.cli import model_summary, request, terminal
    from jaxrare.methods import registry

    given = registry.read_options("check", {"failures": ""}, request.pairs("--option", option))
    if subject.down is not None and not subject.measure:
        subject = dataclasses.replace(subject, measure=["gamma"])
    ask = request.read(subject, required=False)
    found = model_summary.summarise(ask, given, subject.properties)
    if as_json:
        terminal.say_json(found)
    else:
        terminal.say(*model_summary.lines(ask.model, found))

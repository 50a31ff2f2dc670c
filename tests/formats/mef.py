"""Short ways to write Open-PSA models in tests."""

from jaxrare.formats import openpsa
from jaxrare.model.measures import PointUnavailability
from tests.formats.chains import answer

TIME = "<system-mission-time/>"


def tag(kind, /, *children, **attributes):
    """An element. Among its children, a number is a float and a bare word is an event."""
    parts = (
        f'<float value="{child}"/>'
        if not isinstance(child, str)
        else child
        if child.startswith("<")
        else ref("event", child)
        for child in children
    )
    written = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{kind}{written}>{''.join(parts)}</{kind}>"


def ref(kind, name):
    return f'<{kind} name="{name}"/>'


def gate(name, formula):
    return tag("define-gate", formula, name=name)


def basic(name, expression):
    return tag("define-basic-event", expression, name=name)


def mef(*definitions, **constants):
    """The model of some definitions, each on a line of its own from line 2."""
    text = "\n".join(["<opsa-mef>", *definitions, "</opsa-mef>"])
    return openpsa.read(text, "test.xml", constants=constants)


def one_event(expression, **constants):
    return mef(gate("T", "A"), basic("A", expression), **constants)


def chance(model, down=None, time=1.0):
    return answer(model, PointUnavailability(time, down=down))

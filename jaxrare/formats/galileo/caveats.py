"""What in a file would not act as its author expects: refused, or stated in the result."""

from __future__ import annotations

from jaxrare.errors import InvalidInputError, UnsupportedError
from jaxrare.formats.galileo.dialects import ASK
from jaxrare.formats.galileo.dormancy import Dormancy
from jaxrare.formats.galileo.elements import Node
from jaxrare.formats.galileo.layout import Layout
from jaxrare.formats.galileo.tree import names, reach
from jaxrare.model import expr


def check(layout: Layout, dormancy: Dormancy) -> None:
    """Add to the tree's assumptions and unused parts.

    Raises:
        InvalidInputError: No tool is named, and an attribute is missing or would be ignored.
    """
    tree = layout.tree
    live = [event for event in tree.of_kind("basic") if (event, "") in layout.slots]
    waiting = [e for e in live if e.delay and dormancy.active[e] is not expr.TRUE]
    for event in live:
        if event.whole("transient") and event in layout.dependents:
            raise UnsupportedError(f"'{event.name}' is transient and a dependent", event.place)
    if not tree.named:
        _require_dormancy(layout, waiting)
        _require_upkeep(layout, live)
    _state_spares(layout, dormancy, waiting)
    _state_repairs(layout, live)


def _require_dormancy(layout: Layout, waiting: list[Node]) -> None:
    if lacking := [e for e in waiting if "dorm" not in e.numbers and "dorm~" not in e.written]:
        raise InvalidInputError(
            f"the dialects differ on {names(lacking)}: a spare without dorm= fails at its "
            "full rate while it waits in Storm, and not at all in DFTCalc",
            lacking[0].place,
            f"{ASK}, or write dorm=.",
        )
    gates = (gate for gate in layout.tree.of_kind("spare") if gate.word == "hsp")
    hot = reach(
        (child for gate in gates for child in gate.children[1:]),
        lambda node: node.children[:1] if node.kind == "spare" else node.children,
    )
    for event in waiting:
        factor = event.numbers["dorm"].value if "dorm" in event.numbers else 1
        if factor > 1:
            raise InvalidInputError(
                f"dorm of '{event.name}' is {factor:g}, so it fails faster while it waits",
                event.written["dorm"],
                f"For {factor:g}%, write {factor / 100:g}. If that is meant, give --dialect.",
            )
        if factor < 1 and event in hot:
            raise InvalidInputError(
                f"'{event.name}' is a spare of an hsp, which is hot, and has dorm={factor:g}",
                event.written["dorm"],
                "Write dorm=1 for a hot spare, or wsp for the gate. With --dialect, dorm= decides.",
            )


def _require_upkeep(layout: Layout, live: list[Node]) -> None:
    inspected = layout.inspections
    for event in live:
        if event.whole("interval") > event.count:
            raise InvalidInputError(
                f"interval= of '{event.name}' is more than its phases ({event.count}): it counts "
                "the phases after which an inspection notices wear, and is not a time",
                event.written["interval"],
                f'For a periodic test, write interval=1 and: Test insp720 "{event.name}";',
            )
        if event in inspected and "interval" not in event.numbers:
            raise InvalidInputError(
                f"'{event.name}' has no interval=, so '{inspected[event][0].name}' would never "
                "notice its failure, and nothing else repairs an inspected event",
                event.place,
                f"Write interval={event.count}, or interval=0 if that is meant.",
            )
        if event.whole("prio") and not _ranked(layout, event):
            raise InvalidInputError(
                f"prio= of '{event.name}' has no effect, since it is in no ru_p",
                event.written["prio"],
                "List it in an ru_p, or remove prio=.",
            )
    for gate in layout.tree.of_kind("inspection"):
        below = reach(gate.children, lambda node: node.children)
        layout.spend(len(below), gate)
        if missed := [n for n in below if n.kind == "basic" and n.delay and n not in inspected]:
            raise InvalidInputError(
                f"'{gate.name}' lists a gate, but an inspection renews only the basic events "
                f"that it lists, and so not {names(missed)}",
                gate.place,
                "List those events, or remove the gate from the inspection.",
            )
        seen = (node.whole("interval") for node in gate.children if node.kind == "basic")
        if not any(seen) and any((node, "") in layout.slots for node in gate.children):
            raise InvalidInputError(
                f"'{gate.name}' never renews anything, since all its events have interval=0",
                gate.place,
                "Write interval=1 on those whose failure it finds.",
            )


def _ranked(layout: Layout, event: Node) -> bool:
    return any(crew.policy == "prio" for crew in layout.crews.get(event, ()))


def _state_spares(layout: Layout, dormancy: Dormancy, waiting: list[Node]) -> None:
    tree = layout.tree
    if tree.follows("storm"):
        tree.assume(
            (e for e in waiting if e.count > 1 and e.unless("dorm", 1) is not None),
            "dorm= slows only the last phase of a waiting spare, as in Storm: {}.",
        )
        tree.assume(
            (e for e in tree.of_kind("basic") if e.count > 1 and e in layout.dependents),
            "A dependency waits for the last phase of a dependent, as in Storm: {}.",
        )
    spares = (child for gate in tree.of_kind("spare") for child in gate.children[1:])
    inside = reach(spares, lambda node: node.children)
    tree.assume(
        (n for n in inside if n.kind == "basic" and dormancy.active[n] is expr.TRUE),
        "A part of a spare that is also in use outside it never waits, so dorm= does not "
        "apply: {}.",
    )


def _state_repairs(layout: Layout, events: list[Node]) -> None:
    tree, inspected = layout.tree, layout.inspections
    tree.assume(
        (n for n in layout.dependencies if any(c in layout.repairable for c in n.children)),
        "As in DFTCalc, a dependency acts only once, and a dependent then counts as failed until "
        "it has itself failed and been repaired: {}.",
    )
    tree.assume(
        layout.masks, "A dependent counts as failed for as long as its trigger is failed: {}."
    )
    tree.assume(
        (e for e in events if layout.rules == "kepler" and e.repair and e not in layout.crews),
        "An event in no repair box has a repairer of its own: {}.",
    )
    tree.assume(
        (e for e in events if e in inspected and not 1 <= e.whole("interval") <= e.count),
        "Without an interval= from 1 to its phases, an event never sets off an inspection's "
        "renewal, even when it has failed: {}.",
    )
    tree.assume(
        (e for e in events if e in inspected and e.repair),
        "The repair of an inspected event starts only at an inspection: {}.",
    )
    tree.assume(
        (e for e in events if e.chance and e.delay and e in layout.repairable),
        "prob= is drawn once, and holds for the event's later lives too: {}.",
    )
    tree.unread(
        (e for e in events if "interval" in e.numbers and e not in inspected),
        "interval= of {} (in no inspection)",
    )
    tree.unread(
        (e for e in events if "prio" in e.numbers and not _ranked(layout, e)),
        "prio= of {} (in no ru_p)",
    )
    tree.unread(
        (node for node in inspected if node.kind != "basic"),
        "{} in an inspection (only basic events are renewed)",
    )

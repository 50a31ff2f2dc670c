"""Fault trees for tests: short ways to read and solve them, and random ones."""

import json

import pytest

from jaxrare.errors import InvalidInputError
from jaxrare.formats import galileo, load
from jaxrare.model.measures import (
    MEASURES,
    MTTF,
    PointUnavailability,
    Unavailability,
    Unreliability,
)
from tests.formats.chains import answer, close


def tree(text, dialect=None, **constants):
    return galileo.read(text, "test.dft", constants=constants, dialect=dialect)


def unreliability(text, time=1.0, dialect=None, down=None, **constants):
    return answer(tree(text, dialect, **constants), Unreliability(time, down=down))


def down_at(text, time=1.0, dialect=None):
    return answer(tree(text, dialect), PointUnavailability(time))


def unavailability(text, down=None, dialect=None, **constants):
    return answer(tree(text, dialect, **constants), Unavailability(down=down))


def mttf(text, dialect=None):
    return answer(tree(text, dialect), MTTF())


def random_storm_tree(rng):
    """A tree without repair: shared events, nested and shared spares, dependencies, seq, mutex."""
    events, gates, lines = [], [], []

    def event():
        name = f"E{len(events)}"
        events.append(name)
        life = f"lambda={rng.uniform(0.3, 2):.2f} dorm={rng.choice([0, 0.3, 1])}"
        life = rng.choice([life] * 14 + ["lambda=0", "prob=0.3", "lambda=2 phases=2 dorm=0.5"])
        lines.append(f"{name} {life};")
        return name

    def gate(kind, children):
        name = f"G{len(lines)}"
        lines.append(f"{name} {kind} {' '.join(children)};")
        return name

    def subtree(depth, local, spare=False):
        if depth == 0 or len(events) > 6 or rng.random() < 0.2:
            local.append(rng.choice(local) if local and rng.random() < 0.25 else event())
            return local[-1]
        # Storm can drop a spare that has become unable to fail, as if it had failed.
        ordered = [] if spare else ["pand", "por"]
        kind = rng.choice(["and", "or", "vot2", *ordered, "wsp", "wsp", "wsp"])
        if kind == "wsp":
            children = [subtree(depth - rng.choice([1, depth]), [], spare)]
            for _ in range(rng.choice([1, 1, 2])):
                if not spares or rng.random() < 0.5:
                    spares.append(subtree(depth - 1, [], spare=True))
                    children.append(spares[-1])
                else:
                    children.append(rng.choice(spares))
        else:
            children = [subtree(depth - 1, local, spare) for _ in range(rng.choice([2, 2, 3]))]
        children = list(dict.fromkeys(children))
        gates.append(gate(kind if len(children) > 1 else "or", children))
        return gates[-1]

    local, spares = [], []
    halves = dict.fromkeys(subtree(2, local) for _ in range(2))
    top = gate(rng.choice(["and", "or"]), halves)
    for _ in range(rng.choice([0, 1, 1, 2, 3]) if len(events) > 2 else 0):
        kind = rng.choice(["fdep", "fdep", "pdep=0.4", "pdep=0.4", "seq", "mutex"])
        children = rng.sample(events, rng.choice([2, 2, 3]))
        if "dep" in kind and gates and rng.random() < 0.3:
            children[0] = rng.choice(gates)
        gate(kind, children)
    return "\n".join([f"toplevel {top};", *lines, ""])


def rows(file, *suffixes):
    """The rows of a table of values whose files end in one of `suffixes`, as test cases."""
    found = json.loads(file.read_text()) if file.exists() else []
    return [
        pytest.param({**row, "file": file.parent / row["file"]}, id=row["id"])
        for row in found
        if row["file"].endswith(suffixes)
    ]


def check_row(row, solve=answer):
    """Hold a file to its row's value, or to its error where it has no value or none is given."""
    include = [row["file"].parent.parent / row["include"]] if "include" in row else []
    try:
        model = load(row["file"], dialect=row.get("dialect"), include=include)
    except InvalidInputError as refusal:
        assert all(word in refusal.cause for word in row.get("error") or row["or_error"])
        return False
    times = [row["time"]] if "time" in row else []
    question = row.get("property") or MEASURES[row["measure"]](*times, down=row.get("down"))
    assert solve(model, question) == close(float(row["value"]), row.get("rel_error", 1e-8))
    return True

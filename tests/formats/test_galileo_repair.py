"""Random repairable trees against a plain interpreter of the gates' rules.

The interpreter shares nothing with the reader. It keeps each PAND's count of children in order,
each spare gate's choice and each repair unit's line, and applies rules until none applies.
"""

import copy
import random

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from jaxrare.formats.galileo import cascade
from jaxrare.model.measures import PointUnavailability, Unreliability
from tests.formats.chains import answer, close
from tests.formats.trees import tree


class Plant:
    """Spare gates over basic events, random gates above them, and one of each kind of upkeep."""

    def __init__(self, rng):
        names = [f"E{k}" for k in range(rng.choice([4, 5]))]
        self.events = {
            name: {
                "lambda": round(rng.uniform(0.5, 2), 2),
                "dorm": rng.choice([0, 0.4, 1]),
                "phases": rng.choice([1, 1, 1, 1, 2]),
                "repair": rng.choice([0, 1.5, 3, 3]),
                "interval": 1,
                "prio": rng.randrange(3),
            }
            for name in names
        }
        primaries = rng.choice([0, 1, 2, 2, 3])
        spares = names[primaries : primaries + rng.choice([1, 2])] if primaries else []
        self.spare_gates = {
            f"S{k}": [names[k], *rng.sample(spares, rng.randint(1, len(spares)))]
            for k in range(primaries)
        }
        self.spares = {spare for children in self.spare_gates.values() for spare in children[1:]}
        loose = [
            *self.spare_gates,
            *(name for name in names[primaries:] if name not in self.spares),
        ]
        self.gates = {}
        while len(loose) > 1:
            rng.shuffle(loose)
            size, self.top = rng.choice([2, 2, 3]), f"G{len(self.gates)}"
            self.gates[self.top] = (rng.choice(["and", "or", "pand", "pand"]), loose[:size])
            loose = [*loose[size:], self.top]
        (self.top,) = loose
        self.inspected = rng.sample(names, rng.choice([0, 0, 2, 3]))
        self.policy = rng.choice(["ru_f", "ru_p"])
        self.crew = [n for n in names if self.events[n]["repair"] and rng.random() < 0.7]
        for name, numbers in self.events.items():
            numbers["prio"] *= name in self.crew and self.policy == "ru_p"
        mended = [n for n in names if self.events[n]["repair"] or n in self.inspected]
        self.dependency = rng.sample(mended, min(len(mended), rng.choice([0, 0, 2, 3])))
        self.dependency *= len(self.dependency) > 1

    def text(self):
        lines = [f"toplevel {self.top}"]
        lines += [f"{gate} wsp {' '.join(names)}" for gate, names in self.spare_gates.items()]
        lines += [
            f"{gate} {kind.replace('pand', 'pand-incl')} {' '.join(names)}"
            for gate, (kind, names) in self.gates.items()
        ]
        upkeep = {
            "I 1insp2": self.inspected,
            f"R {self.policy}": self.crew,
            "F fdep": self.dependency,
        }
        lines += [f"{head} {' '.join(names)}" for head, names in upkeep.items() if names]
        for name, numbers in self.events.items():
            lines.append(" ".join([name, *(f"{key}={value}" for key, value in numbers.items())]))
        return ";\n".join([*lines, ""])

    def start(self):
        return {
            "phase": dict.fromkeys(self.events, 0),
            "using": {gate: children[0] for gate, children in self.spare_gates.items()},
            "in order": {gate: 0 for gate, (kind, _) in self.gates.items() if kind == "pand"},
            "failed": [],
            "line": [],  # the first is being repaired
            "alone": [],  # under repair outside the unit
        }

    def settle(self, state):
        failed = {n for n, phase in state["phase"].items() if phase == self.events[n]["phases"]}
        if failed & set(self.dependency[:1]):
            failed.update(self.dependency)
        using, before = state["using"], None
        while using != before:
            before = dict(using)
            for gate, children in self.spare_gates.items():
                taken = {child for other, child in using.items() if other != gate}
                using[gate] = next((c for c in children if c not in failed | taken), None)
        failed |= {gate for gate, child in using.items() if child is None}
        for gate, (kind, children) in self.gates.items():
            down = [child in failed for child in children]
            if kind == "pand":
                count = min(state["in order"][gate], [*down, False].index(False))
                while count < len(down) and down[count] and children[count] not in state["failed"]:
                    count += 1
                state["in order"][gate] = count
                down = [count == len(down)]
            if any(down) if kind == "or" else all(down):
                failed.add(gate)
        state["failed"] = sorted(failed)

    def report(self, state, name):
        if self.events[name]["repair"] and name not in state["line"] + state["alone"]:
            state["line" if name in self.crew else "alone"].append(name)
            state["alone"].sort()
            if self.policy == "ru_p":
                state["line"][1:] = sorted(state["line"][1:], key=self.rank)

    def rank(self, name):
        return -self.events[name]["prio"] * (self.policy == "ru_p"), name

    def advance(self, state, name, phase):
        state["phase"][name] = phase
        self.settle(state)
        if phase == self.events[name]["phases"] and name not in self.inspected:
            self.report(state, name)

    def jumps(self, old):
        for name, numbers in self.events.items():
            if old["phase"][name] < numbers["phases"]:
                new = copy.deepcopy(old)
                self.advance(new, name, old["phase"][name] + 1)
                waits = name in self.spares and name not in old["using"].values()
                yield numbers["lambda"] * (numbers["dorm"] if waits else 1), new
        for name in old["alone"] + old["line"][:1]:
            new = copy.deepcopy(old)
            new["line" if name in self.crew else "alone"].remove(name)
            self.advance(new, name, 0)
            yield self.events[name]["repair"], new
        if worn := [name for name in self.inspected if old["phase"][name]]:
            new = copy.deepcopy(old)
            for name in sorted(worn, key=self.rank):
                self.report(new, name)
                new["phase"][name] *= bool(self.events[name]["repair"])
            self.settle(new)
            yield 2, new

    def down_at(self, time):
        """The chances of being down at a time, and of having been."""
        states, numbers, entries = [self.start()], {repr(self.start()): 0}, []
        for source, state in enumerate(states):
            for rate, new in self.jumps(state):
                if rate:
                    target = numbers.setdefault(repr(new), len(states))
                    states += [new] * (target == len(states))
                    entries += [(rate, target, source), (-rate, source, source)]
        down = np.array([self.top in state["failed"] for state in states])
        rates, targets, sources = map(np.array, zip(*entries, strict=True))
        for kept in (rates, rates * ~down[sources]):
            generator = scipy.sparse.csr_array((kept * time, (targets, sources)), (len(down),) * 2)
            yield scipy.sparse.linalg.expm_multiply(generator, np.eye(1, len(down))[0]) @ down


@pytest.mark.parametrize("seed", range(40))
def test_random_repairable_trees_match_the_interpreter(seed, monkeypatch):
    monkeypatch.setattr(cascade, "WIDE", 16 * (seed % 2))  # both ways of reading a static gate
    plant = Plant(random.Random(seed))
    model = tree(plant.text(), file_order=True)

    down, has_been_down = plant.down_at(2.0)

    assert not any(event.immediate for event in model.events)
    assert answer(model, PointUnavailability(2.0)) == close(down)
    assert answer(model, Unreliability(2.0)) == close(has_been_down)

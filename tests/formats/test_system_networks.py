"""Networks, against every state of small graphs, and against published values of large ones."""

import itertools
import json
import math
import random

import networkx as nx
import numpy as np
import pytest

from jaxrare.errors import InvalidInputError, TooLargeError
from jaxrare.formats import load
from jaxrare.formats.system import System, read_toml
from jaxrare.model import expr
from jaxrare.model.chain import Chain
from jaxrare.model.measures import Unavailability
from tests.formats.system_support import answers, by_hand, close, solved
from tests.support import ROOT

INDUSTRIAL = ROOT.parent / "shared" / "industrial"
UNIT = {"failure_rate": 0.1, "repair_rate": 0.9}  # down a tenth of the time
BRIDGE = [("s", "a"), ("s", "b"), ("a", "b"), ("a", "t"), ("b", "t")]
BRIDGE_DOWN = 2 * 0.1**2 + 2 * 0.1**3 - 5 * 0.1**4 + 2 * 0.1**5


@pytest.mark.parametrize("seed", range(40))
def test_down_is_right_in_every_state(seed):
    rng, system = random.Random(seed), System()
    nodes = [f"n{i}" for i in range(rng.randint(3, 6))]
    ends = [*itertools.pairwise([*nodes, nodes[0]]), *(rng.sample(nodes, 2) for _ in range(2))]
    one_way = rng.choice([0, 0.5, 1])
    links = {
        f"l{i}": {"from": a, "to": b, "directed": rng.random() < one_way}
        for i, (a, b) in enumerate(ends)
    }
    failing = rng.sample(nodes, rng.randint(0, 2))
    for name in rng.sample(sorted(links), 2):
        links[name]["duct"] = "trench"
    for name in (*failing, "trench"):
        system.part(name, **UNIT)
    system.network("net", links, **UNIT)
    terminals = rng.sample(nodes, rng.choice([0, 2, 2, 3, len(nodes)]))
    model = system.build(down=f"not connected({', '.join(['net', *terminals])})")

    def is_down(failed):
        reach = np.eye(len(nodes), dtype=int)
        for name, link in links.items():
            if not failed & {name, link["from"], link["to"], link.get("duct")}:
                a, b = nodes.index(link["from"]), nodes.index(link["to"])
                reach[a, b] = 1
                reach[b, a] |= not link["directed"]
        reach = np.linalg.matrix_power(reach, len(nodes))
        wanted = [nodes.index(node) for node in terminals]
        return not (reach[wanted[0], wanted] if wanted else reach).all()

    names = [variable.name for variable in model.variables]
    states = np.random.default_rng(seed).random((len(names), 300)) < np.linspace(0, 0.6, 300)
    if len(names) <= 9:
        states = np.array(list(itertools.product([0, 1], repeat=len(names)))).T
    found = Chain(model).program([model.labels["down"]], "bool")(states.astype(np.int32))[0]
    assert list(found) == [is_down(set(itertools.compress(names, state))) for state in states.T]


HEAD = "format = 1\ndown = 'not connected(net, s, t)'\n[networks.net]\n"
RATES = "mttf = 10\nrepair_rate = 0.9\n"


def bridge_as_graphml():
    graph = nx.Graph(edge_default={})
    graph.add_edges_from(BRIDGE, **{"MTTF (days)": 10 / 24, "repair_rate": 0.9, "length": 5})
    return "\n".join(nx.generate_graphml(graph))


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        (RATES + f"links = {json.dumps(BRIDGE)}", None),
        (
            RATES + "".join(f"links.{a}{b} = {{from = '{a}', to = '{b}'}}\n" for a, b in BRIDGE),
            None,
        ),
        (RATES, "# a bridge\n" + "".join(f"{a} {b} {{}}\n" for a, b in BRIDGE)),
        (RATES, "from to\n" + "".join(f"{a} {b}\n" for a, b in BRIDGE)),
        (RATES, "Source,Target,Length (km)\n" + "".join(f"{a},{b},3\n" for a, b in BRIDGE)),
        (
            "repair_rate = 0.9\n",
            "Link;From;To;λ (1/day)\n" + "".join(f"{a}{b};{a};{b};2,4\n" for a, b in BRIDGE),
        ),
        ("", bridge_as_graphml()),
    ],
    ids=range(7),
)
def test_a_bridge_in_every_form(keys, text, tmp_path):
    if text:
        (tmp_path / "links").write_text(text, encoding="utf-8")
    (tmp_path / "net.toml").write_text(HEAD + keys + "links_file = 'links'" * bool(text))
    model = load(tmp_path / "net.toml")
    assert solved(model, Unavailability()) == close(BRIDGE_DOWN)
    assert len(model.files) == 1 + bool(text)


def test_a_networkx_graph_brings_its_directions_and_its_failing_nodes():
    graph, system = nx.MultiDiGraph([(0, 1), (0, 1), (1, 2), (2, 0)]), System()
    graph.add_node(1, **UNIT, pos=(0, 1))
    system.network("net", graph, **UNIT)
    system.label("back", "not connected(net, 2, 0)")
    model = system.build(down="not connected(net, 0, 2)")
    assert solved(model, Unavailability()) == close(1 - 0.99 * 0.81)
    assert solved(model, Unavailability(down="back")) == close(0.1)
    assert model.unused == ("node attribute pos",)
    assert solved(system.build(), Unavailability()) == close(1 - 0.99 * 0.9**3)


def test_copies_of_a_network_with_failing_nodes_and_constants():
    system = System()
    system.group("site", count=2, needed=1)
    system.network("net", [("a", "b", {"name": "ab"})], within="site", nodes=UNIT, **UNIT)
    assert solved(system.build(), Unavailability()) == close((1 - 0.9**3) ** 2)
    model = system.build(constants={"net.nodes.mttf": 1 / 0.9, "a.fit": 0, "ab.failure_rate": 0})
    assert solved(model, Unavailability()) == close(0.25)


def test_links_share_a_crew():
    system = System()
    system.crew("field", policy="shared", mttr=2)
    system.network("ring", nx.cycle_graph(4), mttf=10, crew="field")

    def moves(n):
        return [((4 - n) * 0.1, n + 1), (0.5 * (n > 0), n - 1)]

    assert answers(system.build()) == close(by_hand(0, moves, lambda n: n >= 2))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("", "needs links"),
        ("links = [['s', 'a'], ['b', 't']]", "even with every link up"),
        ("links = [['t', 's']]\ndirected = true", "even with every link up"),
        ("links = [['s', 'T']]", "no node 't'"),
        ("links = [['s', 't'], ['t', 's']]", "the way back"),
        ("links = [['s', 't'], ['t', 't']]", "to itself"),
        ("links = [['s']]", "two ends"),
        ("links.x = { from = 's', too = 't' }", "Did you mean 'to'"),
        ("links.s = { from = 's', to = 't' }", "both a link and a node"),
        ("links.x = { from = 's', to = 't', duct = 'd' }", "no part or group named 'd'"),
        ("links.x = { from = 's', to = 't', fit = 1 }", "each one gives its own"),
        ("links = [['s', 't']]\n[parts.S]\nfit = 1", "no condition reads this part"),
        ("links = [['s', 't']]\n[networks.b]\nlinks = [[1, 2]]\nfit = 1", "reads this"),
    ],
)
def test_a_fault_in_a_network_is_named(keys, cause):
    with pytest.raises(InvalidInputError, match=f"(?s){cause}") as caught:
        read_toml(HEAD + RATES + keys, "net.toml")
    assert caught.value.place.line > 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("s t 0.5", "line 1: expected the two ends"),
        ("link,from,mttf\nx,s,1", "from and to"),
        (bridge_as_graphml().replace("repair_rate", "repair_rte"), "unknown link attribute"),
        ('<!DOCTYPE g [<!ENTITY e "x">]><graphml><graph>&e;</graph></graphml>', "Entities"),
        ("<graphml><graph>", "cannot be read"),
    ],
    ids=range(5),
)
def test_a_fault_in_a_file_of_links_is_named(text, cause, tmp_path):
    (tmp_path / "links").write_text(text)
    with pytest.raises(InvalidInputError, match=cause):
        System().network("net", links_file=tmp_path / "links")


def test_a_long_ring_gives_a_small_circuit_and_a_dense_graph_is_refused(monkeypatch):
    ring, dense = System(), System()
    ring.network("net", nx.cycle_graph(500), **UNIT)
    down = ring.build(down="not connected(net, 0, 250)").labels["down"]
    assert sum(len(node.args) for node in expr.walk([down])) < 2000
    dense.network("net", nx.complete_graph(30), **UNIT)
    monkeypatch.setattr("jaxrare.formats.system.document.MAX_TERMS", 8000)
    with pytest.raises(TooLargeError, match="dense networks"):
        dense.build()


def chance(model):
    """The chance of `down` for independent parts, and the size of its diagram in their order."""
    from oxidd.bdd import BDDManager

    manager = BDDManager(2**21, 2**18, 1)
    manager.add_vars(len(model.variables))
    made = {v.read >= 1: manager.var(row) for row, v in enumerate(model.variables)}
    for node in expr.walk([model.labels["down"]]):
        if node.op in ("and", "or"):
            made[node] = made[node.args[0]]
            for arg in node.args[1:]:
                made[node] = made[node] & made[arg] if node.op == "and" else made[node] | made[arg]
    known = {manager.true(): 1.0, manager.false(): 0.0}

    def of(node):
        if node not in known:
            name = model.variables[node.node_var()].name
            fails, mends = (model.parameters[f"{name}.{k}_rate"] for k in ("failure", "repair"))
            high, low = node.cofactors()
            known[node] = (fails * of(high) + mends * of(low)) / (fails + mends)
        return known[node]

    return of(made[model.labels["down"]]), len(known)


@pytest.mark.skipif(not INDUSTRIAL.exists(), reason="the industrial models are not at hand")
def test_a_national_backbone_has_its_exact_value_and_a_small_diagram(monkeypatch):
    monkeypatch.setenv("OXIDD_STACK_SIZE", str(2**26))
    rows = json.loads((INDUSTRIAL / "values.json").read_text())
    row = next(row for row in rows if row["id"] == "germany50_all_own.unavailability")
    value, size = chance(load(INDUSTRIAL / row["file"]))
    assert math.isclose(value, row["value"], rel_tol=1e-7)
    assert size < 20_000

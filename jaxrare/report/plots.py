"""The figures of the report's sections."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from jaxrare.model.description import Element
from jaxrare.studies.plots import COLOURS, literal, new_figure, scale

if TYPE_CHECKING:
    from jaxrare.tuning.gradient import Step

_MOST_NODES, _MOST_LABELS = 150, 30
_RED, _GREY = "#b3261e", "#8a8a8a"


def network(element: Element, shares: Sequence[float]) -> tuple[Figure, int]:
    """A map, with what has a share in red; and how many nodes it leaves out."""
    import networkx

    graph, count = networkx.Graph(), len(element.links)
    for ends, share in zip(element.links, shares, strict=False):
        graph.add_edge(*ends, share=max(share, graph.edges.get(ends, {}).get("share", 0)))
    named = zip(element.children[count:], shares[count:], strict=True)
    nodes = {child.name: share for child, share in named if share and child.name in graph}
    marked = {(a, b): share for a, b, share in graph.edges(data="share") if share}
    near = list(dict.fromkeys([*nodes, *(end for ends in marked for end in ends)]))
    layers = networkx.bfs_layers(graph, near or [next(iter(graph))])
    if (whole := len(graph)) > _MOST_NODES:
        graph = graph.subgraph([node for layer in layers for node in layer][:_MOST_NODES])
    apart = dict(networkx.shortest_path_length(graph))
    far = 1 + max(max(row.values()) for row in apart.values())
    order = sorted(graph)
    distances = {a: {b: apart[a].get(b, far) for b in order} for a in order}
    start = networkx.spring_layout(
        networkx.Graph(sorted(graph.edges)) if graph.edges else graph, seed=0
    )
    at = networkx.kamada_kawai_layout(
        graph, distances, {n: start.get(n, np.zeros(2)) for n in order}
    )
    figure, (axes,) = new_figure(3.2 if whole < 12 else 5.0)
    axes.set_axis_off()
    axes.margins(0.1)
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "linewidth": 0.6}
    for a, b, share in graph.edges(data="share"):
        line = np.array([at[a], at[b]])
        axes.plot(*line.T, color=_RED if share else _GREY, linewidth=2 + 4 * share if share else 1)
        if share:
            style: Any = {"color": _RED, "bbox": box | {"linewidth": 0}, "weight": "bold"}
            x, y = line.mean(axis=0)
            axes.text(x, y, f"{share:.0%}", ha="center", va="center", size=9, **style)
    for node in order:
        colour = _RED if node in nodes else "#333"
        axes.plot(*at[node], "o", color=colour, markersize=3)
        if len(order) <= _MOST_LABELS or node in near:
            text = literal(node, 20) + (f" {nodes[node]:.0%}" if node in nodes else "")
            style = {"color": colour, "bbox": box | {"edgecolor": colour}}
            x, y = at[node]
            axes.text(x, y, text, ha="center", va="center", size=9, **style)
    return figure, whole - len(order)


def tuning(history: Sequence[Step]) -> Figure:
    figure, panels = new_figure(2.9, 2)
    shown = {"relative_variance": "relative variance per path", "transitions": "jumps per path"}
    for axes, (field, label) in zip(panels, shown.items(), strict=True):
        values = [getattr(step, field) for step in history]
        axes.plot(range(1, len(values) + 1), values, "o-", color=COLOURS[0], markersize=3)
        axes.set(xlabel="step", ylabel=label, yscale=scale(values))
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return figure


def sample(paths: np.ndarray, running: np.ndarray, rel_error: float, pulls: np.ndarray) -> Figure:
    """The estimate over its final value as paths came in, and how far each group moved it."""
    figure, (left, right) = new_figure(3.0, 2)
    left.plot(paths, 100 * (running - 1), color=COLOURS[0])
    reach = 200 * rel_error * np.sqrt(paths[-1] / paths)
    left.fill_between(paths, -reach, reach, color=COLOURS[0], alpha=0.13, linewidth=0)
    left.set(xscale="log", xlabel="paths", ylabel="% from the final value")
    left.xaxis.set_minor_formatter(ticker.NullFormatter())
    right.hist(pulls, 41, color=COLOURS[0], log=True)
    right.set(xlabel="a group's pull, in standard deviations", ylabel="groups of paths")
    return figure


def weights(scores: Sequence[float]) -> Figure:
    figure, (axes,) = new_figure(2.6)
    logs = np.log10([score for score in scores if score > 0])
    edges = 10 ** np.linspace(min(logs.min(), -1), max(logs.max(), 1), 62)
    axes.hist(10**logs, edges.tolist(), color=COLOURS[0], log=True)
    axes.set(xscale="log", xlabel="a path's score over the mean score", ylabel="paths")
    return figure

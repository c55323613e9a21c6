"""Graphviz's `dot` stacks each column so that few wires cross and many run straight."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias

from wiring.drawing import markup
from wiring.drawing.engine import run
from wiring.drawing.plan import Plan, Stop
from wiring.drawing.scene import Link, Path, is_terminal

if TYPE_CHECKING:
    import graphviz

# A stop, and for a box the cell of its label at which the wire meets it.
Place: TypeAlias = tuple[Stop, str]

TEXT_SIZE = 9
WALL_MARGIN = 10


@dataclass(frozen=True)
class Heights:
    """In points, upward. A cluster has its bottom, its top, and the width and height of its title."""

    y: dict[Place, float]
    widths: dict[Stop, float]
    clusters: dict[Path, tuple[float, float, float, float]]


def places(plan: Plan, link: Link) -> list[Place]:
    tail, *track, head = plan.chains[link]
    source = list(plan.scene.nodes[link.tail].right).index(link.source)
    target = list(plan.scene.nodes[link.head].left).index(link.target)
    return [(tail, f"o{source}"), *((stop, "") for stop in track), (head, f"i{target}")]


def new_graph() -> graphviz.Digraph:
    """An empty graph with the fonts and shapes that measuring and drawing must agree on."""
    import graphviz

    text = {"fontname": markup.FONT, "fontcolor": markup.INK}
    return graphviz.Digraph(
        "diagram",
        graph_attr={"rankdir": "LR", "fontsize": "11", **text},
        node_attr={"shape": "plain", **text},
        edge_attr={"fontsize": str(TEXT_SIZE), **text},
    )


def add_nested(
    graph: graphviz.Digraph,
    nodes: Iterable[tuple[Path, str, dict[str, str]]],
    clusters: Iterable[Path],
    style: Callable[[Path], dict[str, str]],
) -> None:
    """Add each `(cluster, id, attributes)`. Clusters are numbered in order, and come outermost first."""
    import graphviz

    parts = {
        path: graphviz.Digraph(
            f"cluster{i}", graph_attr={"label": f"<{markup.title(path[-1])}>", **style(path)}
        )
        for i, path in enumerate(clusters)
    }
    for cluster, name, attributes in nodes:
        parts.get(cluster, graph).node(name, **attributes)
    for path in sorted(parts, key=len, reverse=True):
        parts.get(path[:-1], graph).subgraph(parts[path])


def heights_of(plan: Plan, pens: markup.Pens) -> Heights:
    stops = dict.fromkeys([*plan.boxes.values(), *(stop for chain in plan.chains.values() for stop in chain)])
    ids = {stop: f"n{i}" for i, stop in enumerate(stops)}
    graph = new_graph()
    graph.attr(newrank="true", nodesep="0.125", splines="line", mclimit="4")
    graph.attr("edge", dir="none")
    nodes = [(stop.cluster, name, _shape(stop, plan, pens)) for stop, name in ids.items()]
    add_nested(graph, nodes, plan.spans, lambda _: {"margin": str(WALL_MARGIN)})
    pins = _add_edges(graph, plan, ids)
    _anchor(graph, plan, ids)
    laid = json.loads(run(graph.source, "dot", "json0"), strict=False)

    found = {item["name"]: item for item in laid.get("objects", ())}
    y = {(stop, ""): _numbers(found[name]["pos"])[1] for stop, name in ids.items()}
    for edge in laid.get("edges", ()):
        for at, pin in pins.get(edge.get("id"), {}).items():
            y[pin] = _numbers(edge["pos"].split()[at])[1]
    _straighten(plan, y)
    clusters = {}
    for i, path in enumerate(plan.spans):
        item = found[f"cluster{i}"]
        _, bottom, _, top = _numbers(item["bb"])
        clusters[path] = (bottom, top, 72 * float(item["lwidth"]), 72 * float(item["lheight"]))
    return Heights(y, {stop: 72 * float(found[name]["width"]) for stop, name in ids.items()}, clusters)


def _straighten(plan: Plan, y: dict[Place, float]) -> None:
    """`dot` works in whole points, which leaves kinks in wires that it meant to be straight."""
    steps = [step for link in plan.chains for step in pairwise(places(plan, link))]
    settled: set[Stop] = set()
    for fixed, place in (*steps, *((b, a) for a, b in reversed(steps))):
        stop, shift = place[0], y[fixed] - y[place]
        if stop not in settled and abs(shift) <= 3 and (not stop.box or is_terminal(stop.box)):
            settled.add(stop)
            for moved in {place, (stop, "")}:
                y[moved] += shift


def _shape(stop: Stop, plan: Plan, pens: markup.Pens) -> dict[str, str]:
    if stop.box:
        label = markup.node_label(stop.box, plan.scene.nodes[stop.box], pens)
        return {"label": label, "shape": "none", "margin": "0,0.07", "width": "0", "height": "0"}
    if stop.text:
        # The wire runs through the middle, so a second line leaves room for the text above it.
        return {"label": f"{stop.text}\\n ", "fontsize": str(TEXT_SIZE)}
    return {"label": "", "shape": "none", "width": "0.02", "height": "0.03"}


def _add_edges(graph: graphviz.Digraph, plan: Plan, ids: dict[Stop, str]) -> dict[str, dict[int, Place]]:
    """Edges that all point right, each as long as the plan says. Returns the pins at their ends."""
    pins: dict[str, dict[int, Place]] = {}  # by edge id, then by index into the edge's points

    def node(place: Place) -> str:
        stop, cell = place
        return f"{ids[stop]}:{cell}:{'w' if cell[0] == 'i' else 'e'}" if cell else ids[stop]

    def add(tail: Place | str, head: Place | str, length: int, weight: int) -> None:
        name = f"e{len(pins)}"
        pins[name] = {at: end for at, end in ((0, tail), (-1, head)) if not isinstance(end, str) and end[1]}
        ends = (end if isinstance(end, str) else node(end) for end in (tail, head))
        graph.edge(*ends, id=name, minlen=str(length), weight=str(weight))

    steps = dict.fromkeys(step for link in plan.chains for step in pairwise(places(plan, link)))
    for i, (a, b) in enumerate(steps):
        if length := b[0].layer - a[0].layer:
            tail, head = (a, b) if length > 0 else (b, a)
            # Tracks are the cheapest things to move, so they are pulled straight hardest.
            add(tail, head, abs(length), 1 + 2 * (not a[1]) + 2 * (not b[1]))
            continue
        # A turn is laid out as two edges to a point in the next gap, which pull the track close to its pin.
        graph.node(turn := f"turn{i}", shape="point", width="0.01")
        for place in (a, b):
            if a[1]:
                add(place, turn, 1, 1)
            else:
                add(turn, place, 1, 1)
    return pins


def _anchor(graph: graphviz.Digraph, plan: Plan, ids: dict[Stop, str]) -> None:
    """Tie each connected part to one origin; `dot` would slide them all into the first column."""
    import networkx

    joined = networkx.Graph((link.tail, link.head) for link in plan.chains)
    joined.add_nodes_from(plan.boxes)
    parts = list(networkx.connected_components(joined))
    if len(parts) > 1:
        for part in parts:
            first = min((stop for path, stop in plan.boxes.items() if path in part), key=lambda s: s.layer)
            graph.edge("origin", ids[first], minlen=str(first.layer + 1))


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.replace(",", " ").split()]

"""Order each column from top to bottom. Graphviz's `dot` does it, so that few wires cross."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf
from statistics import fmean
from typing import TYPE_CHECKING, TypeAlias

from wiring.drawing import markup
from wiring.drawing.engine import render
from wiring.drawing.layers import Layering, Vertex
from wiring.drawing.scene import Link, Node, Path, Pin, Scene, is_terminal

if TYPE_CHECKING:
    import graphviz

# Where a wire passes: a vertex, and for a box the cell of its label, such as "i0". A track's cell is "".
Anchor: TypeAlias = tuple[Vertex, str]

TEXT_SIZE = 9
WALL_MARGIN = 10
# A wire that rises by no more than this many points was meant to be level.
_LARGEST_KINK = 3


@dataclass(frozen=True)
class Heights:
    """What `dot` has measured and placed, in points, with y upward.

    Attributes:
        y: The height of each anchor.
        widths: The width of each vertex.
        clusters: For each cluster, its bottom, its top, and the width and height of its title.
    """

    y: dict[Anchor, float]
    widths: dict[Vertex, float]
    clusters: dict[Path, tuple[float, float, float, float]]


def anchors(layering: Layering, link: Link) -> list[Anchor]:
    """The anchors that a link passes, from its output pin to its input pin."""
    tail, *track, head = layering.chains[link]
    source = list(layering.scene.nodes[link.tail].right).index(link.source)
    target = list(layering.scene.nodes[link.head].left).index(link.target)
    return [(tail, f"o{source}"), *((vertex, "") for vertex in track), (head, f"i{target}")]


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


def heights_of(layering: Layering, pens: markup.Pens) -> Heights:
    """Have `dot` lay out the vertices in their layers, and read back the heights that it chose."""
    vertices = dict.fromkeys(
        [*layering.boxes.values(), *(vertex for chain in layering.chains.values() for vertex in chain)]
    )
    ids = {vertex: f"n{i}" for i, vertex in enumerate(vertices)}
    graph = new_graph()
    graph.attr(newrank="true", nodesep="0.125", splines="line", mclimit="4")
    graph.attr("edge", dir="none")
    nodes = [(vertex.cluster, name, _shape(vertex, layering, pens)) for vertex, name in ids.items()]
    add_nested(graph, nodes, layering.spans, lambda _: {"margin": str(WALL_MARGIN)})
    pins = _add_edges(graph, layering, ids)
    _tie_to_origin(graph, layering, ids)
    laid = json.loads(render(graph.source, "dot", "json0"), strict=False)

    found = {item["name"]: item for item in laid.get("objects", ())}
    y = {(vertex, ""): _numbers(found[name]["pos"])[1] for vertex, name in ids.items()}
    for edge in laid.get("edges", ()):
        for at, pin in pins.get(edge.get("id"), {}).items():
            y[pin] = _numbers(edge["pos"].split()[at])[1]
    _straighten(layering, y)
    clusters = {}
    for i, path in enumerate(layering.spans):
        item = found[f"cluster{i}"]
        _, bottom, _, top = _numbers(item["bb"])
        clusters[path] = (bottom, top, 72 * float(item["lwidth"]), 72 * float(item["lheight"]))
    return Heights(y, {vertex: 72 * float(found[name]["width"]) for vertex, name in ids.items()}, clusters)


def _straighten(layering: Layering, y: dict[Anchor, float]) -> None:
    """`dot` works in whole points, which leaves kinks in wires that it meant to be straight."""
    steps = [step for link in layering.chains for step in pairwise(anchors(layering, link))]
    settled: set[Vertex] = set()
    for fixed, place in (*steps, *((b, a) for a, b in reversed(steps))):
        vertex, shift = place[0], y[fixed] - y[place]
        if (
            vertex not in settled
            and abs(shift) <= _LARGEST_KINK
            and (not vertex.box or is_terminal(vertex.box))
        ):
            settled.add(vertex)
            for moved in {place, (vertex, "")}:
                y[moved] += shift


def _shape(vertex: Vertex, layering: Layering, pens: markup.Pens) -> dict[str, str]:
    if vertex.box:
        label = markup.node_label(vertex.box, layering.scene.nodes[vertex.box], pens)
        return {"label": label, "shape": "none", "margin": "0,0.07", "width": "0", "height": "0"}
    if vertex.text:
        # The wire runs through the middle, so a second line leaves room for the text above it.
        return {"label": f"{vertex.text}\\n ", "fontsize": str(TEXT_SIZE)}
    return {"label": "", "shape": "none", "width": "0.02", "height": "0.03"}


def _add_edges(
    graph: graphviz.Digraph, layering: Layering, ids: dict[Vertex, str]
) -> dict[str, dict[int, Anchor]]:
    """Edges that all point right, each as long as the layering says. Returns the pins at their ends."""
    pins: dict[str, dict[int, Anchor]] = {}  # by edge id, then by index into the edge's points

    def node(place: Anchor) -> str:
        vertex, cell = place
        return f"{ids[vertex]}:{cell}:{'w' if cell[0] == 'i' else 'e'}" if cell else ids[vertex]

    def add(tail: Anchor | str, head: Anchor | str, length: int, weight: int) -> None:
        name = f"e{len(pins)}"
        pins[name] = {at: end for at, end in ((0, tail), (-1, head)) if not isinstance(end, str) and end[1]}
        ends = (end if isinstance(end, str) else node(end) for end in (tail, head))
        graph.edge(*ends, id=name, minlen=str(length), weight=str(weight))

    steps = dict.fromkeys(step for link in layering.chains for step in pairwise(anchors(layering, link)))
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


def _tie_to_origin(graph: graphviz.Digraph, layering: Layering, ids: dict[Vertex, str]) -> None:
    """Tie each connected part to one origin; `dot` would slide them all into the first column."""
    import networkx

    joined = networkx.Graph((link.tail, link.head) for link in layering.chains)
    joined.add_nodes_from(layering.boxes)
    parts = list(networkx.connected_components(joined))
    if len(parts) > 1:
        for part in parts:
            first = min(
                (vertex for path, vertex in layering.boxes.items() if path in part), key=lambda s: s.layer
            )
            graph.edge("origin", ids[first], minlen=str(first.layer + 1))


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.replace(",", " ").split()]


def untangled(layering: Layering, heights: Heights) -> Layering:
    """Sort each box's pins by the height of their wires' other ends, with unwired pins last.

    Ports match by name, so a picture may list them in the order in which their wires cross least.
    """
    pulls: dict[tuple[Path, bool, str], list[float]] = {}
    for link in layering.chains:
        chain = anchors(layering, link)
        # Outputs aim at boxes and inputs at pins: if both aimed at pins, crossed wires would swap twice.
        pulls.setdefault((link.tail, True, link.source), []).append(heights.y[chain[1][0], ""])
        pulls.setdefault((link.head, False, link.target), []).append(heights.y[chain[-2]])
    orders: dict[tuple[object, ...], list[str]] = {}

    def sort(path: Path, is_right: bool, side: dict[str, Pin]) -> dict[str, Pin]:
        if any(port.startswith("…") for port in side):
            return side
        order = sorted(side, key=lambda port: -fmean(pulls.get((path, is_right, port), [-inf])))
        # Like boxes in different clusters keep one order, so that they look alike.
        return {port: side[port] for port in orders.setdefault((path[-1], is_right, *side), order)}

    nodes = {p: Node(sort(p, False, n.left), sort(p, True, n.right)) for p, n in layering.scene.nodes.items()}
    return replace(layering, scene=Scene(nodes, layering.scene.links))

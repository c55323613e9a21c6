"""Assign each box to a column, and give each wire a vertex in every column that it passes.

Graphviz would take a backward wire across whatever lies in its way. Here a wire is a chain of dummy vertices,
its track. Room is kept for each of them as for a box, so no wire can cross a box.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from wiring.drawing.scene import INPUTS, OUTPUTS, Link, Name, Node, Path, Scene, caption, is_terminal, shared

if TYPE_CHECKING:
    import networkx


class Vertex(NamedTuple):
    """A box, or a dummy vertex on a wire's track.

    Attributes:
        layer: Its place from left to right. Odd layers are columns, and even layers the gaps before them.
        cluster: The path of the nested box within whose frame it lies.
        box: The path of the box, or None for a dummy vertex.
        carries: The pin or link whose wires pass through. It tells the dummy vertices of a layer apart.
        text: The label that the wire bears here.
    """

    layer: int
    cluster: Path
    box: Path | None = None
    carries: tuple[object, ...] = ()
    text: str = ""


@dataclass(frozen=True)
class Layering:
    """A scene whose boxes and wires have been assigned to layers.

    Attributes:
        scene: The scene, with a node for each of the diagram's own ports.
        boxes: The vertex of each node.
        chains: The vertices of each link, from its tail to its head. Links from one pin share their tracks.
        spans: The layers that each cluster covers.
    """

    scene: Scene
    boxes: dict[Path, Vertex]
    chains: dict[Link, list[Vertex]]
    spans: dict[Path, range]


def layering_of(scene: Scene) -> Layering:
    scene = _with_terminals(scene)
    boxes = {path: Vertex(2 * column + 1, path[:-1], path) for path, column in _columns(scene).items()}
    spans: dict[Path, range] = {}
    for path, vertex in boxes.items():
        for depth in range(1, len(path)):
            span = spans.get(path[:depth], range(vertex.layer, vertex.layer + 1))
            spans[path[:depth]] = range(min(span.start, vertex.layer), max(span.stop, vertex.layer + 1))
    texts = {link: caption(link, bundle) for link, bundle in scene.links.items()}
    ends = {link: (boxes[link.tail], boxes[link.head]) for link in scene.links}
    # A gap that holds labels is passed like a column, so that no wire strikes a label through.
    gaps = {head.layer - 1 for link, (tail, head) in ends.items() if texts[link] and tail.layer < head.layer}
    layers = sorted(gaps | {vertex.layer for vertex in boxes.values()})
    chains = {link: _chain(link, texts[link], *ends[link], layers, spans) for link in scene.links}
    return Layering(scene, boxes, chains, spans)


def _chain(
    link: Link, text: str, tail: Vertex, head: Vertex, layers: list[int], spans: dict[Path, range]
) -> list[Vertex]:
    """The vertices of one link. A feedback wire passes the columns of both its ends too, going backward."""
    common, pin = shared(tail.cluster, head.cluster), (link.tail, link.source)
    if head.layer <= tail.layer:
        # A label belongs to one wire, so the piece of track that bears it is not shared.
        track = [
            Vertex(n, common, None, (pin, "back")) for n in layers[::-1] if head.layer <= n <= tail.layer
        ]
        if text:
            track[-1] = track[-1]._replace(carries=(link,), text=text)
        return [tail, *track, head]

    def cluster(layer: int) -> Path:
        inside = [end.cluster[:n] for end in (head, tail) for n in range(len(end.cluster), len(common), -1)]
        return next((path for path in inside if layer in spans[path]), common)

    track = [Vertex(n, cluster(n), None, (pin,)) for n in layers if tail.layer < n < head.layer]
    if text:
        track[-1] = track[-1]._replace(carries=(link,), text=text)
    return [tail, *track, head]


def _with_terminals(scene: Scene) -> Scene:
    """Each of the diagram's own ports as a node of its own, free to line up with its wire."""

    def own(path: Path, port: str) -> Path:
        return (Name(port, kind=path[0].kind),) if path in (INPUTS, OUTPUTS) else path

    nodes = {own(INPUTS, port): Node({}, {port: pin}) for port, pin in scene.nodes[INPUTS].right.items()}
    nodes |= {path: node for path, node in scene.nodes.items() if path not in (INPUTS, OUTPUTS)}
    nodes |= {own(OUTPUTS, port): Node({port: pin}, {}) for port, pin in scene.nodes[OUTPUTS].left.items()}
    links = {
        Link(own(tail, source), source, own(head, target), target): bundle
        for (tail, source, head, target), bundle in scene.links.items()
    }
    return Scene(nodes, links)


def _columns(scene: Scene) -> dict[Path, int]:
    """Choose columns in which few wires run backward, with the diagram's own ports first and last."""
    import networkx

    forward = _without_feedback(scene)
    order = list(networkx.topological_sort(forward))
    column: dict[Path, int] = {}
    for box in order:
        column[box] = 1 + max((column[before] for before in forward.predecessors(box)), default=0)
    # A box with more wires out than in moves right, which shortens more wires than it lengthens.
    for box in reversed(order):
        if forward.out_degree(box) > forward.in_degree(box):
            column[box] = min(column[after] for after in forward.successors(box)) - 1
    last = 1 + max(column.values(), default=0)
    return {path: column.get(path, last if path[0].kind == "output" else 0) for path in scene.nodes}


def _without_feedback(scene: Scene) -> networkx.MultiDiGraph:
    """The graph of boxes and wires, with enough wires left out that it has no cycle."""
    import networkx

    boxes = [path for path in scene.nodes if not is_terminal(path)]
    graph = networkx.MultiDiGraph()
    graph.add_nodes_from(boxes)
    graph.add_edges_from((a, b) for a, _, b, _ in scene.links if a != b and a in graph and b in graph)
    # In each loop, the box that gives most and takes least goes first, and what it takes is feedback.
    while loops := [part for part in networkx.strongly_connected_components(graph) if len(part) > 1]:
        for members in loops:
            loop = graph.subgraph(members)
            surplus = {box: loop.out_degree(box) - loop.in_degree(box) for box in boxes if box in members}
            first = max(surplus, key=surplus.__getitem__)
            graph.remove_edges_from(list(loop.in_edges(first, keys=True)))
    return graph

"""Columns for the boxes, and for each wire a track of its own through every column that it passes.

Graphviz takes a backward wire between two ports across whatever lies in its way. Here a wire is a chain of
stops, each of which has room kept for it like a box, so that no wire can cross a box.
"""

from dataclasses import dataclass
from typing import NamedTuple

from wiring.drawing.scene import INPUTS, OUTPUTS, Link, Name, Node, Path, Scene, caption, is_terminal, shared


class Stop(NamedTuple):
    """A box or a piece of track. Odd layers are columns; even layers are the gaps before them."""

    layer: int
    cluster: Path
    box: Path | None = None
    carries: tuple[object, ...] = ()
    text: str = ""


@dataclass(frozen=True)
class Plan:
    """Each chain runs from a link's tail to its head. Chains from one pin share their tracks."""

    scene: Scene
    boxes: dict[Path, Stop]
    chains: dict[Link, list[Stop]]
    spans: dict[Path, range]


def plan_of(scene: Scene) -> Plan:
    scene = _with_terminals(scene)
    boxes = {path: Stop(2 * column + 1, path[:-1], path) for path, column in _columns(scene).items()}
    spans: dict[Path, range] = {}
    for path, stop in boxes.items():
        for depth in range(1, len(path)):
            span = spans.get(path[:depth], range(stop.layer, stop.layer + 1))
            spans[path[:depth]] = range(min(span.start, stop.layer), max(span.stop, stop.layer + 1))
    texts = {link: caption(link, bundle) for link, bundle in scene.links.items()}
    ends = {link: (boxes[link.tail], boxes[link.head]) for link in scene.links}
    # A gap that holds labels is passed like a column, so that no wire strikes a label through.
    gaps = {head.layer - 1 for link, (tail, head) in ends.items() if texts[link] and tail.layer < head.layer}
    layers = sorted(gaps | {stop.layer for stop in boxes.values()})
    chains = {link: _chain(link, texts[link], *ends[link], layers, spans) for link in scene.links}
    return Plan(scene, boxes, chains, spans)


def _chain(
    link: Link, text: str, tail: Stop, head: Stop, layers: list[int], spans: dict[Path, range]
) -> list[Stop]:
    common, pin = shared(tail.cluster, head.cluster), (link.tail, link.source)
    if head.layer <= tail.layer:
        # A label belongs to one wire, so the piece of track that bears it is not shared.
        track = [Stop(n, common, None, (pin, "back")) for n in layers[::-1] if head.layer <= n <= tail.layer]
        if text:
            track[-1] = track[-1]._replace(carries=(link,), text=text)
        return [tail, *track, head]

    def cluster(layer: int) -> Path:
        inside = [end.cluster[:n] for end in (head, tail) for n in range(len(end.cluster), len(common), -1)]
        return next((path for path in inside if layer in spans[path]), common)

    track = [Stop(n, cluster(n), None, (pin,)) for n in layers if tail.layer < n < head.layer]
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
    """Columns in which few wires run backward, with the diagram's own ports first and last."""
    import networkx

    boxes = [path for path in scene.nodes if not is_terminal(path)]
    flow = networkx.MultiDiGraph()
    flow.add_nodes_from(boxes)
    flow.add_edges_from((a, b) for a, _, b, _ in scene.links if a != b and a in flow and b in flow)
    # In each loop, the box that gives most and takes least goes first, and what it takes is feedback.
    while loops := [part for part in networkx.strongly_connected_components(flow) if len(part) > 1]:
        for members in loops:
            loop = flow.subgraph(members)
            surplus = {box: loop.out_degree(box) - loop.in_degree(box) for box in boxes if box in members}
            first = max(surplus, key=surplus.__getitem__)
            flow.remove_edges_from(list(loop.in_edges(first, keys=True)))
    order = list(networkx.topological_sort(flow))
    column: dict[Path, int] = {}
    for box in order:
        column[box] = 1 + max((column[before] for before in flow.predecessors(box)), default=0)
    for box in reversed(order):
        if flow.out_degree(box) > flow.in_degree(box):
            column[box] = min(column[after] for after in flow.successors(box)) - 1
    last = 1 + max(column.values(), default=0)
    return {path: column.get(path, last if path[0].kind == "output" else 0) for path in scene.nodes}

"""Put like boxes, such as age groups or patches, in their declared order from top to bottom.

`dot` orders them by chance, as no order has fewer crossings than another. Since they are alike, they can
exchange their places afterwards, together with the tracks of their wires.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace

from wiring.drawing.heights import Heights
from wiring.drawing.layers import Layering, Vertex
from wiring.drawing.scene import Name, Path


def in_declared_order(layering: Layering, heights: Heights) -> Heights:
    """The heights, after each family of like boxes or frames has been sorted."""
    for depth in range(1, 1 + max(map(len, layering.boxes), default=0)):
        for family in _families(layering, depth):
            tops = {path: _top(layering, heights, path) for path in family}
            places = dict(zip(family, sorted(family, key=tops.__getitem__, reverse=True), strict=True))
            heights = _exchanged(heights, places, depth)
    return heights


def _top(layering: Layering, heights: Heights, path: Path) -> float:
    return heights.clusters[path][1] if path in heights.clusters else heights.y[layering.boxes[path], ""]


def _families(layering: Layering, depth: int) -> list[list[Path]]:
    """The siblings at this depth that have the same columns and ports, and are wired to boxes of one name."""
    traits: dict[Path, set[Hashable]] = {}
    for path, vertex in layering.boxes.items():
        if len(path) >= depth and path[depth - 1].kind == "box":
            ports = map(frozenset, layering.scene.nodes[path])
            lines = path[-1].text.count("\n")
            traits.setdefault(path[:depth], set()).add((path[depth:], vertex.layer, lines, *ports))
    for tail, source, head, target in layering.chains:
        for own, other, is_output in ((tail, head, True), (head, tail, False)):
            if own[:depth] in traits:
                traits[own[:depth]].add((source, target, other[-1], is_output))
    families: dict[Hashable, list[Path]] = {}
    for path, found in traits.items():
        families.setdefault((path[:-1], frozenset(found)), []).append(path)
    return [family for family in families.values() if len(family) > 1]


def _exchanged(heights: Heights, places: Mapping[Path, Path], depth: int) -> Heights:
    """Each box or frame takes the place of another, unless something inside a frame has no counterpart."""

    def renamed(item: Hashable) -> Hashable:
        """The same path, pin or link, in the box whose place is taken."""
        if not isinstance(item, tuple) or not item:
            return item
        if isinstance(item[0], Name):
            return places.get(item[:depth], item[:depth]) + item[depth:]
        return tuple(map(renamed, item))

    # A label's text is left out, since the weights of like wires may differ.
    by_key: dict[Hashable, Vertex] = {vertex[:-1]: vertex for vertex in heights.widths}
    counterparts = {vertex: by_key.get(renamed(vertex[:-1])) for vertex in heights.widths}
    moves = {}
    for vertex, counterpart in counterparts.items():
        # A vertex can move only as part of a whole cycle, or two would end in one place.
        last = counterpart
        while last is not None and last != vertex:
            last = counterparts[last]
        if counterpart is not None and last is not None:
            moves[vertex] = counterpart
        elif vertex.cluster[:depth] in places:
            return heights
    rises = {vertex: heights.y[other, ""] - heights.y[vertex, ""] for vertex, other in moves.items()}
    y = {(vertex, cell): height + rises.get(vertex, 0) for (vertex, cell), height in heights.y.items()}
    clusters = {}
    for path, (_, _, title_width, title_height) in heights.clusters.items():
        bottom, top, *_ = heights.clusters[places.get(path[:depth], path[:depth]) + path[depth:]]
        clusters[path] = (bottom, top, title_width, title_height)
    return replace(heights, y=y, clusters=clusters)

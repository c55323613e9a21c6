"""The finished picture: as a Graphviz graph, as SVG text, or as a file."""

from __future__ import annotations

import os
import pathlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from wiring.drawing import markup
from wiring.drawing.engine import render
from wiring.drawing.heights import (
    TEXT_SIZE,
    WALL_MARGIN,
    Heights,
    add_nested,
    anchors,
    heights_of,
    new_graph,
    untangled,
)
from wiring.drawing.layers import Layering, layering_of
from wiring.drawing.order import in_declared_order
from wiring.drawing.routes import ARROW, Geometry, Point, geometry_of
from wiring.drawing.scene import SHARED, Path, scene_of
from wiring.drawing.summary import summarise
from wiring.errors import WiringError
from wiring.files import replace_file
from wiring.netlist import Netlist

if TYPE_CHECKING:
    import graphviz

# The Graphviz layout that keeps the places and curves that it is given.
_AS_PLACED = "nop2"
_FORMATS = ("svg", "png", "pdf")


def to_graphviz(diagram: Netlist) -> graphviz.Digraph:
    """The picture, with every box and wire already placed. Set its `layout` to `dot` to place them anew."""
    layering = layering_of(summarise(scene_of(diagram)))
    pens = markup.pens_for(layering.scene)
    layering = untangled(layering, in_declared_order(layering, heights_of(layering, pens)))
    heights = in_declared_order(layering, heights_of(layering, pens))
    geometry = geometry_of(layering, heights)

    graph = new_graph()
    graph.graph_attr.update(layout=_AS_PLACED, pad="0.15", outputorder="edgesfirst")
    ids = {path: f"n{i}" for i, path in enumerate(layering.boxes)}
    nodes = [
        (
            vertex.cluster,
            ids[path],
            {
                "label": markup.node_label(path, layering.scene.nodes[path], pens),
                "pos": _points(geometry.centres[vertex]),
            },
        )
        for path, vertex in layering.boxes.items()
    ]
    add_nested(graph, nodes, layering.spans, lambda path: _cluster_style(path, heights, geometry))
    _add_wires(graph, layering, geometry, ids, pens)
    _add_legend(graph, heights, geometry, pens)
    return graph


def to_svg(diagram: Netlist) -> str:
    """The picture as an `<svg>` element, to put in a page."""
    text = render(to_graphviz(diagram).source, _AS_PLACED, "svg").decode()
    return text[text.index("<svg") :]


def draw(diagram: Netlist, path: str | os.PathLike[str]) -> None:
    """Write the picture as SVG, PNG or PDF, by the path's ending. A failure leaves the file as it was."""
    write(lambda: to_graphviz(diagram), path)


def write(picture: Callable[[], graphviz.Digraph], path: str | os.PathLike[str]) -> None:
    """The path is checked before the picture is made. Its `layout` names the Graphviz program to run."""
    file = pathlib.Path(path).expanduser()
    file_format = file.suffix.lower().removeprefix(".")
    if file_format not in _FORMATS:
        raise WiringError(f"cannot tell what to draw in {str(file)!r}. End the name with .svg, .png or .pdf.")
    if not file.parent.is_dir():
        raise FileNotFoundError(f"cannot draw {str(file)!r}: there is no folder {str(file.parent)!r}.")
    graph = picture()
    if file_format == "png":
        # Sharp in print; the limit in inches keeps a very wide picture within what Cairo can hold.
        graph.graph_attr.update(dpi="200", size="40,40")
    replace_file(file, render(graph.source, graph.graph_attr["layout"], file_format))


def _cluster_style(path: Path, heights: Heights, geometry: Geometry) -> dict[str, str]:
    left, bottom, right, top = geometry.walls[path]
    _, _, title_width, title_height = heights.clusters[path]
    return {
        "bb": f"{_points((left, bottom))},{_points((right, top))}",
        "lp": _points((left + WALL_MARGIN + title_width / 2, top - 4 - title_height / 2)),
        "style": "rounded,filled",
        "color": "#a9b2bd",
        "fillcolor": "#f7f8fa" if len(path) % 2 else "#eef1f5",
    }


def _add_wires(
    graph: graphviz.Digraph, layering: Layering, geometry: Geometry, ids: dict[Path, str], pens: markup.Pens
) -> None:
    graph.edge_attr.update(arrowsize=str((ARROW - 1) / 10))
    for link, bundle in layering.scene.links.items():
        (_, source), *track, (_, target) = anchors(layering, link)
        curve, pen = geometry.curves[link], pens[bundle.type]
        tip = (curve[-1][0] + ARROW, curve[-1][1])
        vector = bundle.type is not None and bundle.type.size is not None
        style = {"color": pen.colour, "style": pen.style, "penwidth": "2.4" if vector else "1.3"}
        for vertex, _ in track:
            if vertex.text:
                x, y = geometry.centres[vertex]
                style |= {"label": vertex.text, "lp": _points((x, y + 0.75 * TEXT_SIZE))}
        tail, head = f"{ids[link.tail]}:{source}:e", f"{ids[link.head]}:{target}:w"
        if bundle.type == SHARED:
            graph.edge(tail, head, pos=_points(*curve, curve[-1], tip, tip), dir="none", **style)
        else:
            graph.edge(tail, head, pos=f"e,{_points(tip, *curve)}", **style)


def _add_legend(graph: graphviz.Digraph, heights: Heights, geometry: Geometry, pens: markup.Pens) -> None:
    """Below the picture, and about as wide."""
    width = max((x + heights.widths[vertex] / 2 for vertex, (x, _) in geometry.centres.items()), default=0)
    if label := markup.legend(pens, columns=min(max(2, int(width // 190)), 5)):
        graph.graph_attr.update(label=label, labelloc="b")


def _points(*points: Point) -> str:
    return " ".join(f"{x:.2f},{y:.2f}" for x, y in points)

"""Where compartments and boxes go: each box is a row that reads from left to right, above the next box."""

from collections.abc import Mapping
from typing import NamedTuple

import networkx

from machines.present.flowchart.parts import Chart, Compartment, Frame
from wiring.drawing import label_size

# The fonts of each list have the same widths, so that an SVG looks alike wherever it is opened.
MATH_FONTS = "Times New Roman,Liberation Serif,Times,serif"
TEXT_FONTS = "Arial,Liberation Sans,Helvetica,sans-serif"
# All in points, with y downward.
NAME_SIZE, TEXT_SIZE, DRIFT_SIZE, TITLE_SIZE = 15, 13, 11, 12
# A browser lowers an SVG's subscripts further than Graphviz expects.
_SUBSCRIPT_ROOM = 6
_LANE_HEIGHT = 92
_SHORTEST_ARROW = 64
_TITLE_HEIGHT = 20
_FRAME_MARGIN = 9
_GAP_BETWEEN_BOXES = 12


class Rect(NamedTuple):
    """A rectangle. Points and sizes are complex numbers, x + iy."""

    left: float
    top: float
    right: float
    bottom: float

    @classmethod
    def around(cls, centre: complex, size: complex) -> "Rect":
        first, last = centre - size / 2, centre + size / 2
        return cls(first.real, first.imag, last.real, last.imag)

    @property
    def centre(self) -> complex:
        return complex(self.left + self.right, self.top + self.bottom) / 2

    @property
    def size(self) -> complex:
        return complex(self.right - self.left, self.bottom - self.top)

    def grown(self, by: float) -> "Rect":
        return Rect(self.left - by, self.top - by, self.right + by, self.bottom + by)

    def moved(self, down: float) -> "Rect":
        return Rect(self.left, self.top + down, self.right, self.bottom + down)

    def joined(self, *others: "Rect") -> "Rect":
        left, top, right, bottom = zip(self, *others, strict=True)
        return Rect(min(left), min(top), max(right), max(bottom))


def text_size(markup: str, size: float = TEXT_SIZE) -> complex:
    """The width and height of a formula, as Graphviz will set it."""
    if not markup:
        return 0j
    width, height = label_size(f"<I>{markup}</I>", MATH_FONTS, size)
    return complex(width, height + (_SUBSCRIPT_ROOM if "<SUB>" in markup else 0))


def node_size(compartment: Compartment) -> complex:
    if not compartment.text:
        return 6 + 6j
    name, drift = text_size(compartment.text, NAME_SIZE), text_size(drift_line(compartment), DRIFT_SIZE)
    if not compartment.drift:
        return complex(max(40, name.real + 18), max(34, name.imag + 12))
    return complex(max(name.real, drift.real) + 18, name.imag + drift.imag + 16)


def drift_line(compartment: Compartment) -> str:
    return compartment.text + compartment.drift


def title_size(frame: Frame) -> complex:
    return complex(*label_size(f"<B>{frame.title}</B>  {frame.note}".rstrip(), TEXT_FONTS, TITLE_SIZE))


def cells_of(chart: Chart) -> dict[str, tuple[int, int]]:
    """Give each compartment a column, and a lane (a line within its box's row).

    Flows run to the right, but for those that close a loop. Branches take lanes of their own.
    """
    graph = networkx.DiGraph()
    graph.add_nodes_from(chart.compartments)
    for source, target, *_ in chart.arrows:
        if source and target and chart.compartments[source].box == chart.compartments[target].box:
            graph.add_edge(source, target)
    # In the reverse of a depth-first search's finishing order, only arrows that close a loop run backward.
    order = list(networkx.dfs_postorder_nodes(graph))[::-1]
    cells: dict[str, tuple[int, int]] = {}
    columns: dict[str, int] = {}
    for path in order:
        columns[path] = max((columns[other] + 1 for other in graph.pred[path] if other in columns), default=0)
    ends: dict[str, int] = {}
    rank = {path: k for k, path in enumerate(chart.compartments)}
    for part in sorted(
        networkx.weakly_connected_components(graph), key=lambda part: min(rank[path] for path in part)
    ):
        box, taken = chart.compartments[next(iter(part))].box, set[tuple[int, int]]()
        first = ends.get(box, 0)
        for path in sorted(part, key=lambda path: (columns[path], rank[path])):
            lane = min((cells[other][1] for other in graph.pred[path] if other in cells), default=0)
            while (columns[path], lane) in taken:
                lane += 1
            taken.add((columns[path], lane))
            cells[path] = first + columns[path], lane
            ends[box] = max(ends.get(box, 0), cells[path][0] + 1)
    return cells


def nodes_of(chart: Chart, room: float) -> dict[str, Rect]:
    """The compartments, with the first lane of every box at y = 0. Columns are wide enough for labels.

    `room` multiplies the least distances between compartments.
    """
    cells = cells_of(chart)
    count = 1 + max(column for column, _ in cells.values())
    widths, below, gaps = [0.0] * count, [0.0] * count, [room * _SHORTEST_ARROW] * count
    for path, (column, _) in cells.items():
        widths[column] = max(widths[column], node_size(chart.compartments[path]).real)
    for source, target, text, *_ in chart.arrows:
        if source and target and abs(cells[source][0] - cells[target][0]) == 1:
            column = min(cells[source][0], cells[target][0])
            gaps[column] = max(gaps[column], text_size(text).real + room * 32)
        elif source and (not target or cells[source][0] == cells[target][0]):
            below[cells[source][0]] = max(below[cells[source][0]], text_size(text).real + room * 14)
    xs = [0.0]
    for k in range(count - 1):
        xs.append(xs[-1] + max((widths[k] + widths[k + 1]) / 2 + gaps[k], (below[k] + below[k + 1]) / 2))
    return {
        path: Rect.around(
            complex(xs[cells[path][0]], room * _LANE_HEIGHT * cells[path][1]), node_size(compartment)
        )
        for path, compartment in chart.compartments.items()
    }


def stacked(chart: Chart, extents: Mapping[str, Rect]) -> tuple[dict[str, float], dict[str, Rect]]:
    """Stack the boxes' rows from top to bottom, given the `extents` that hold all that each row draws.

    Returns how far down each row is moved, and the rectangle of each box's frame.
    """
    everything = Rect.joined(*extents.values())
    depths = {box: box.count(".") + 1 for box in chart.frames}
    deepest, inside = max(depths.values(), default=0), dict[str, list[str]]()
    for box in chart.frames:
        outer = box.rpartition(".")[0]
        while outer and outer not in chart.frames:
            outer = outer.rpartition(".")[0]
        inside.setdefault(outer, []).append(box)
    widest = max((title_size(frame).real for frame in chart.frames.values()), default=0)
    right, offsets, walls = max(everything.right, everything.left + widest), {}, {}

    def place(box: str, top: float, depth: int) -> float:
        y = top + (_TITLE_HEIGHT if box else 0)
        if box in extents:
            offsets[box] = y - extents[box].top
            y += extents[box].size.imag + _GAP_BETWEEN_BOXES
        for inner in inside.get(box, ()):
            y = place(inner, y + (4 if y == top + _TITLE_HEIGHT else 0), depth + 1) + _GAP_BETWEEN_BOXES
        if box and y > top + _TITLE_HEIGHT:
            margin = _FRAME_MARGIN * (deepest - depth + 1)
            walls[box] = Rect(
                everything.left - margin, top, right + margin, y - _GAP_BETWEEN_BOXES + _FRAME_MARGIN
            )
            return walls[box].bottom
        return top - _GAP_BETWEEN_BOXES

    place("", 0, 0)
    return offsets, {box: walls[box] for box in chart.frames if box in walls}

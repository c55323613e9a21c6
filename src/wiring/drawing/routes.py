"""Place the columns from left to right, and work out the curve of each wire.

A wire is level while it passes a column, and rises or falls only in the gaps. Beside each column is a margin
for the walls of clusters and for the turns of feedback wires.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

from wiring.drawing.heights import WALL_MARGIN, Anchor, Heights, anchors
from wiring.drawing.layers import Layering, Vertex
from wiring.drawing.scene import Link, Path

Point: TypeAlias = tuple[float, float]
_Step: TypeAlias = tuple[Anchor, Anchor]

# The length of an arrowhead. All lengths are in points.
ARROW = 7
_LEFT, _RIGHT = -1, 1
_TURN_SPACING = 8
_TURN_RADIUS = 8


@dataclass(frozen=True)
class Geometry:
    """Where everything goes, in points.

    Attributes:
        centres: The centre of each vertex.
        walls: The left, bottom, right and top of each cluster's frame.
        curves: The control points of each link's cubic Bézier spline, which ends where its arrowhead begins.
    """

    centres: dict[Vertex, Point]
    walls: dict[Path, tuple[float, float, float, float]]
    curves: dict[Link, list[Point]]


@dataclass(frozen=True)
class _Margin:
    """The margin on one side of a column. All are distances from that side.

    Attributes:
        width: Where the margin ends.
        turns: Where each feedback wire turns back.
        walls: Where the frame of each cluster that ends here is drawn.
    """

    width: float
    turns: dict[_Step, float]
    walls: dict[Path, float]


def geometry_of(layering: Layering, heights: Heights) -> Geometry:
    steps = {link: list(pairwise(anchors(layering, link))) for link in layering.chains}
    every = list(dict.fromkeys(step for chain in steps.values() for step in chain))
    middles: dict[int, float] = {}
    limits: dict[tuple[int, int], float] = {}
    turns: dict[_Step, float] = {}
    walls: dict[tuple[Path, int], float] = {}
    x = 0.0
    for layer in sorted({vertex.layer for vertex in heights.widths}):
        if middles:
            x += _gap(max(middles), layer, every, heights)
        margins = {side: _margin(layer, side, every, layering, heights) for side in (_LEFT, _RIGHT)}
        half = _width(layer, layering, heights) / 2
        middles[layer] = x + margins[_LEFT].width + half
        for side, margin in margins.items():
            edge = middles[layer] + side * half
            limits[layer, side] = x = edge + side * margin.width
            turns |= {step: edge + side * distance for step, distance in margin.turns.items()}
            walls |= {(path, side): edge + side * distance for path, distance in margin.walls.items()}

    def curve(chain: list[_Step]) -> list[Point]:
        start, end = chain[0][0], chain[-1][1]
        points = [(middles[start[0].layer] + heights.widths[start[0]] / 2, heights.y[start])]
        for a, b in chain:
            if (a, b) in turns:
                _turn(points, turns[a, b], heights.y[b])
            else:
                side = _RIGHT if b[0].layer > a[0].layer else _LEFT
                _level(points, limits[a[0].layer, side])
                _bend(points, limits[b[0].layer, -side], heights.y[b])
        _level(points, middles[end[0].layer] - heights.widths[end[0]] / 2 - ARROW)
        return points

    return Geometry(
        {vertex: (middles[vertex.layer], heights.y[vertex, ""]) for vertex in heights.widths},
        {p: (walls[p, _LEFT], low, walls[p, _RIGHT], top) for p, (low, top, *_) in heights.clusters.items()},
        {link: curve(chain) for link, chain in steps.items()},
    )


def _width(layer: int, layering: Layering, heights: Heights) -> float:
    """Room for the widest vertex, and for the title of each cluster that begins here."""
    titles = [heights.clusters[path][2] for path, span in layering.spans.items() if layer == span.start]
    return max([width for vertex, width in heights.widths.items() if vertex.layer == layer] + titles)


def _gap(before: int, after: int, steps: list[_Step], heights: Heights) -> float:
    """Wider where wires climb further, so that they cross at angles that the eye can follow."""
    climbs = [
        abs(heights.y[a] - heights.y[b])
        for a, b in steps
        if min(a[0].layer, b[0].layer) <= before and after <= max(a[0].layer, b[0].layer)
    ]
    return min(22 + 0.3 * max(climbs, default=0), 170)


def _margin(layer: int, side: int, steps: list[_Step], layering: Layering, heights: Heights) -> _Margin:
    """Fill a margin outward: the turns in the deepest clusters, their walls, the turns around those, etc."""
    turning = [
        (a, b) for a, b in steps if a[0].layer == b[0].layer == layer and bool(a[1]) == (side == _RIGHT)
    ]
    turning.sort(key=lambda step: abs(heights.y[step[0]] - heights.y[step[1]]))
    ending = [path for path, span in layering.spans.items() if span[-1 if side == _RIGHT else 0] == layer]
    width = ARROW + 2.0 if side == _LEFT and layer % 2 else 2.0
    turns: dict[_Step, float] = {}
    walls: dict[Path, float] = {}
    deepest = max(map(len, layering.spans), default=0)
    for depth in range(deepest, -1, -1):
        distances = _nested_turns([step for step in turning if _track_depth(step) == depth], width, heights)
        turns |= distances
        if distances:
            width = max(distances.values()) + 2
        if closing := [path for path in ending if len(path) == depth]:
            width += WALL_MARGIN
            walls |= dict.fromkeys(closing, width)
    return _Margin(width, turns, walls)


def _track_depth(turn: _Step) -> int:
    """A turn joins a pin to a track. This is the number of clusters around the track."""
    (first, cell), (second, _) = turn
    track = second if cell else first
    return len(track.cluster)


def _nested_turns(turns: list[_Step], start: float, heights: Heights) -> dict[_Step, float]:
    """Put each turn beyond `start`, and beyond the earlier ones that reach any of the same heights."""
    distances: dict[_Step, float] = {}
    taken: list[tuple[float, float, float]] = []
    for a, b in turns:
        low, high = sorted((heights.y[a], heights.y[b]))
        inner = [distance for bottom, top, distance in taken if bottom < high + 4 and low < top + 4]
        distances[a, b] = max(inner, default=start + 2) + _TURN_SPACING
        taken.append((low, high, distances[a, b]))
    return distances


def _line(points: list[Point], end: Point) -> None:
    if end != points[-1]:
        points += [points[-1], end, end]


def _level(points: list[Point], x: float) -> None:
    """Extend a spline horizontally to `x`."""
    _line(points, (x, points[-1][1]))


def _bend(points: list[Point], x: float, y: float) -> None:
    """Extend a spline to (x, y) by an S-shaped curve that starts and ends level."""
    x0, y0 = points[-1]
    points += [((x0 + x) / 2, y0), ((x0 + x) / 2, y), (x, y)]


def _turn(points: list[Point], x: float, y: float) -> None:
    """Out to `x`, up or down to `y`, and back the other way, with round corners."""
    x0, y0 = points[-1]
    radius = min(_TURN_RADIUS, abs(y - y0) / 2)
    dx, dy = (radius if x > x0 else -radius), (radius if y > y0 else -radius)
    # Control points 0.45 of the radius from the corner make a quarter circle.
    _level(points, x - dx)
    points += [(x - 0.45 * dx, y0), (x, y0 + 0.45 * dy), (x, y0 + dy)]
    _line(points, (x, y - dy))
    points += [(x, y - 0.45 * dy), (x - 0.45 * dx, y), (x - dx, y)]

"""Place the arrows and their labels, by coordinate descent on a cost of crossings and overlaps.

Each arrow has a few candidate curves, and each label a few candidate places. In turn, each takes the
candidate that costs least, given where the others are now.

A point is a complex number, so turning a direction by a right angle is multiplying it by i.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from machines.present.flowchart.grid import Rect, nodes_of, stacked, text_size, title_size
from machines.present.flowchart.parts import Arrow, Chart

_Points: TypeAlias = NDArray[np.complex128]
_Floats: TypeAlias = NDArray[np.float64]
_Mask: TypeAlias = NDArray[np.bool_]

# In points: the spacing of the samples along a curve, how near two curves may come, and the length of the
# arrow of a birth or a death.
_SPACING = 4
_CLEARANCE = 8
_STUB = 32
# The space that keeps a label from seeming to touch its neighbours: left, above, right and below.
_LABEL_MARGINS = np.array([-4, -1, 4, 1])
# Costs, against 1 for each pair of samples that are too near. A crossing costs about 10.
_THROUGH_NODE = 25
_THROUGH_LABEL = 12
_LABEL_ON_LABEL = 120
_FOR_EACH_POINT_OF_BEND = 0.1
# A dashed line may cross others more freely.
_DASHED = 0.25
_DASHED_THROUGH_LABEL = 6
# A dashed line should meet its arrow at a right angle, away from other arrows, and stay within the frames.
_ALONG_ARROW = 25
_ENDS_NEAR_ANOTHER = 40
_OUTSIDE_FRAMES = 1
# How far the middle of a candidate curve lies from the straight line, in points.
_BENDS = (0, 14, 28, 42, 58, 78, 104, 136, 175)
# The same for each half of a dashed line that has to wind between labels.
_DETOURS = (-240, -170, -120, -80, -50, -25, 0, 25, 50, 80, 120, 170, 240)
# How often each arrow chooses again, and how often at most the rows are moved apart.
_SWEEPS = 4
_STACKINGS = 5


class Bezier(NamedTuple):
    """A cubic Bézier curve by its four control points, with samples along it and a cost for its shape."""

    controls: _Points
    samples: _Points
    cost: float

    def at(self, share: float) -> tuple[complex, complex]:
        """The point that far along, and the direction there."""
        k = min(int(share * (len(self.samples) - 1)), len(self.samples) - 2)
        step = self.samples[k + 1] - self.samples[k]
        return self.samples[k], step / (abs(step) or 1)


@dataclass
class ChartLayout:
    """Where each part of a chart goes.

    Attributes:
        nodes: The compartments, by path.
        walls: The frames, by box.
        titles: The frames' titles, by box.
        curves: The arrows by their index, and after them the dashed lines of infection.
        labels: The arrows' labels, by the arrow's index.
        arrow_count: The number of arrows, which is the index of the first dashed line.
    """

    nodes: dict[str, Rect]
    walls: dict[str, Rect]
    titles: dict[str, Rect]
    curves: dict[int, Bezier]
    labels: dict[int, Rect]
    arrow_count: int

    def collisions(self) -> int:
        """How many labels touch another label, a title, a compartment or a line."""
        labels = np.array(list(self.labels.values())).reshape(-1, 4)
        everything = np.array([*self.labels.values(), *self.titles.values(), *self.nodes.values()])
        # Each label overlaps itself.
        is_covered = _overlaps(labels, everything).sum(axis=1) > 1
        is_crossed = _inside(_samples(self.curves.values()), labels).any(axis=0)
        return int((is_covered | is_crossed).sum())


def layout_of(chart: Chart, room: float = 1) -> ChartLayout:
    """Place a chart. Its rows are moved apart until each has room for its own arrows.

    `room` multiplies the least distances between compartments.
    """
    rows = nodes_of(chart, room)
    boxes = {path: compartment.box for path, compartment in chart.compartments.items()}
    least = [(boxes[path], rect.grown(4 + (room - 1) * _STUB)) for path, rect in rows.items()]
    extents = _extents([(box, rect.grown(max(_BENDS))) for box, rect in least])
    for attempt in range(_STACKINGS):
        drops, walls = stacked(chart, extents)
        nodes = {path: rect.moved(drops[boxes[path]]) for path, rect in rows.items()}
        titles = {box: _title(chart, box, wall) for box, wall in walls.items()}
        layout = ChartLayout(nodes, walls, titles, {}, {}, len(chart.arrows))
        _route(chart, layout)
        drawn = [(box, rect.moved(-drops[box])) for box, rect in _owned(chart, layout, boxes)]
        before, extents = extents, _extents([*(extents.items() if attempt else least), *drawn])
        if np.allclose(list(before.values()), list(extents.values()), atol=3):
            break
    return layout


def _title(chart: Chart, box: str, wall: Rect) -> Rect:
    size = title_size(chart.frames[box])
    return Rect.around(complex(wall.left + 7, wall.top + 4) + size / 2, size)


def _extents(rects: Sequence[tuple[str, Rect]]) -> dict[str, Rect]:
    extents: dict[str, Rect] = {}
    for box, rect in rects:
        extents[box] = rect.joined(extents.get(box, rect))
    return extents


def _owned(chart: Chart, layout: ChartLayout, boxes: Mapping[str, str]) -> Iterator[tuple[str, Rect]]:
    """The room taken by each curve and label that stays within one box. Others need only width."""
    ends = [[path for path in arrow[:2] if path] for arrow in chart.arrows]
    ends += [[cause, *([at] if isinstance(at, str) else ends[at])] for cause, at in chart.infections]
    for k, (first, *others) in enumerate(ends):
        x, y = layout.curves[k].samples.real, layout.curves[k].samples.imag
        rect = Rect(x.min(), y.min(), x.max(), y.max()).grown(4)
        rect = rect.joined(layout.labels.get(k, rect))
        if any(boxes[path] != boxes[first] for path in others):
            rect = rect._replace(top=layout.nodes[first].top, bottom=layout.nodes[first].bottom)
        yield boxes[first], rect


def _route(chart: Chart, layout: ChartLayout) -> None:
    """Arrows give way only to each other. Dashed lines give way to arrows, and labels to all."""
    options = [list(_curves_of(arrow, layout.nodes)) for arrow in chart.arrows]
    count = len(options)
    # Short arrows choose first, so that the main chain is straight, and births and deaths after the others.
    order = sorted(range(count), key=lambda k: (not all(chart.arrows[k][:2]), len(options[k][0].samples)))
    for sweep in range(_SWEEPS):
        for k, (cause, at) in enumerate(chart.infections if sweep else (), count):
            layout.curves.pop(k, None)
            texts = [rect for i, rect in layout.labels.items() if i != at]
            _place_dashed(layout, k, list(_dashed_curves(layout, cause, at, is_detour=False)), texts)
        for k in order:
            # In the last sweep only labels move, since the dashed lines now end on the arrows.
            curves = [layout.curves[k]] if sweep == _SWEEPS - 1 else options[k]
            layout.curves.pop(k, None)
            layout.labels.pop(k, None)
            _place_arrow(layout, k, curves, chart.arrows[k].text)
    _avoid_labels(chart, layout)


def _avoid_labels(chart: Chart, layout: ChartLayout) -> None:
    """Now that the labels stand, a dashed line that crosses one chooses again among many more curves."""
    texts = list(layout.labels.values())
    obstacles = np.array([r.grown(2) for r in (*texts, *layout.titles.values(), *layout.nodes.values())])

    def is_clear(curve: Bezier) -> bool:
        return not _inside(curve.samples[2:-2], obstacles).any()

    for k, (cause, at) in enumerate(chart.infections, len(chart.arrows)):
        if is_clear(layout.curves[k]):
            continue
        if curves := list(filter(is_clear, _dashed_curves(layout, cause, at, is_detour=True))):
            del layout.curves[k]
            _place_dashed(layout, k, curves, texts)


def _place_dashed(layout: ChartLayout, k: int, curves: Sequence[Bezier], labels: Sequence[Rect]) -> None:
    costs = _costs(curves, layout, _samples(layout.curves.values()), labels, _DASHED)
    if layout.walls:
        frames = np.array([Rect.joined(*layout.walls.values())])
        costs += [_OUTSIDE_FRAMES * (~_inside(curve.samples, frames)).sum() for curve in curves]
    layout.curves[k] = curves[int(costs.argmin())]


def _dashed_curves(layout: ChartLayout, cause: str, at: int | str, is_detour: bool) -> Iterator[Bezier]:
    """The candidate curves of a dashed line. It ends at a compartment, or at a point on an arrow."""
    source = layout.nodes[cause]
    between = _detours if is_detour and at != cause else _between
    if isinstance(at, str):
        yield from between(source, layout.nodes[at])
        return
    arrows = _samples(curve for k, curve in layout.curves.items() if k != at and k < layout.arrow_count)
    for share in (0.5, 0.7, 0.3, 0.12) if is_detour else (0.5, 0.7, 0.3):
        point, along = layout.curves[at].at(share)
        ambiguity = _ENDS_NEAR_ANOTHER * (abs(arrows - point) < 2 * _CLEARANCE).any()
        for curve in between(source, Rect.around(point, 0)):
            cosine = (curve.at(1)[1] / along).real
            yield curve._replace(cost=curve.cost + ambiguity + _ALONG_ARROW * cosine**4)


def _detours(source: Rect, target: Rect) -> Iterator[Bezier]:
    """Curves whose two halves bend independently."""
    chord = target.centre - source.centre
    across = 1j * chord / (abs(chord) or 1)
    for first, second in product(_DETOURS, repeat=2):
        pulls = [source.centre + chord / 4 + across * first, target.centre - chord / 4 + across * second]
        ends = _edge(source, pulls[0] - source.centre), _edge(target, pulls[1] - target.centre)
        cost = _FOR_EACH_POINT_OF_BEND * (abs(first) + abs(second)) / 2
        yield _curve(np.array([ends[0], *pulls, ends[1]]), cost)


def _place_arrow(layout: ChartLayout, k: int, curves: Sequence[Bezier], text: str) -> None:
    """Give arrow `k` the cheapest pair of a curve and a place for its label."""
    count = layout.arrow_count
    solid = _samples(curve for i, curve in layout.curves.items() if i < count)
    # An arrow that could still move would flee from the dashed lines that end on it.
    dashed = _samples(curve for i, curve in layout.curves.items() if i >= count and len(curves) == 1)
    costs, best = _costs(curves, layout, solid, layout.labels.values(), 1), np.inf
    taken = np.array(
        [*(r.grown(5) for r in layout.nodes.values()), *layout.labels.values(), *layout.titles.values()]
    )
    for index in costs.argsort(kind="stable"):
        if costs[index] >= best:
            break
        preference, rects = zip(*_labels_beside(curves[index], text_size(text)), strict=True)
        places = np.array(rects) + _LABEL_MARGINS
        totals = costs[index] + bool(text) * (
            np.array(preference)
            + _THROUGH_LABEL * _inside(np.concatenate([solid, curves[index].samples]), places).sum(axis=0)
            + _DASHED_THROUGH_LABEL * _inside(dashed, places).sum(axis=0)
            + _LABEL_ON_LABEL * _overlaps(places, taken).sum(axis=1)
            + _THROUGH_NODE * _cut_by_walls(places, layout.walls)
        )
        if totals.min() < best:
            best, layout.curves[k] = totals.min(), curves[index]
            layout.labels |= {k: rects[int(totals.argmin())]} if text else {}


def _costs(
    curves: Sequence[Bezier], layout: ChartLayout, others: _Points, labels: Iterable[Rect], weight: float
) -> _Floats:
    """The cost of each candidate curve. `weight` scales that of nearing `others` or crossing `labels`."""
    tree, nodes = KDTree(_as_pairs(others)), np.array([rect.grown(5) for rect in layout.nodes.values()])
    texts = np.array([*labels, *layout.titles.values()]).reshape(-1, 4)
    samples = _samples(curves)
    lengths = np.array([len(curve.samples) for curve in curves])
    starts = lengths.cumsum() - lengths
    # A curve may touch the compartments at its two ends.
    is_inner = np.ones(len(samples), bool)
    is_inner[starts[:, None] + [0, 1, 2]] = is_inner[(starts + lengths)[:, None] - [1, 2, 3]] = False
    costs = (
        _THROUGH_NODE * is_inner * _inside(samples, nodes).sum(axis=1)
        + weight * tree.query_ball_point(_as_pairs(samples), _CLEARANCE, return_length=True)
        + weight * _THROUGH_LABEL * _inside(samples, texts).sum(axis=1)
    )
    return np.asarray(np.add.reduceat(costs, starts) + np.array([curve.cost for curve in curves]), float)


def _samples(curves: Iterable[Bezier]) -> _Points:
    return np.concatenate([[], *(curve.samples for curve in curves)])


def _curves_of(arrow: Arrow, nodes: Mapping[str, Rect]) -> Iterator[Bezier]:
    """The candidate curves of an arrow."""
    if arrow.source and arrow.target:
        yield from _between(nodes[arrow.source], nodes[arrow.target])
        return
    # Births come from the left or from above, and deaths go downward.
    node = nodes[arrow.source or arrow.target or ""]
    angles = (90, 50, 130, 0, -90, -50, -130, 180) if arrow.source else (180, -90, -130, -50, 130, 90, 50, 0)
    for rank, angle in enumerate(angles):
        direction = np.exp(1j * np.radians(angle))
        ends = _edge(node, direction) + direction * np.linspace(0, _STUB, 4)
        yield _curve(ends if arrow.source else ends[::-1], 8 * rank)


def _between(source: Rect, target: Rect) -> Iterator[Bezier]:
    """Arcs that bend more and more to either side, or loops if both ends are the same."""
    chord = target.centre - source.centre
    if not chord:
        for rank, out in enumerate((-1j, 1, 1j, -1)):
            a, b = (_edge(source, out * turn) for turn in (1 - 0.5j, 1 + 0.5j))
            yield _curve(np.array([a, a + out * (36 - 16j), b + out * (36 + 16j), b]), 8 * rank)
        return
    across = 1j * chord / abs(chord)
    for bend in (*_BENDS, *(-each for each in _BENDS[1:])):
        pulls = [source.centre + chord * share + across * bend * 4 / 3 for share in (0.25, 0.75)]
        a, b = _edge(source, pulls[0] - source.centre), _edge(target, pulls[1] - target.centre)
        inner = pulls if bend else [a + (b - a) / 3, b - (b - a) / 3]
        cost = _FOR_EACH_POINT_OF_BEND * abs(bend) + (0 if not bend else 6 if bend > 0 else 8)
        yield _curve(np.array([a, *inner, b]), cost)


def _edge(rect: Rect, direction: complex) -> complex:
    """Where a line from the centre leaves the rectangle."""
    half = rect.size / 2 + (1 + 1j)
    return rect.centre + direction / max(
        abs(direction.real) / half.real, abs(direction.imag) / half.imag, 1e-9
    )


def _curve(controls: _Points, cost: float) -> Bezier:
    s = np.linspace(0, 1, 4 + int(np.abs(np.diff(controls)).sum() / _SPACING))
    weights = np.array([(1 - s) ** 3, 3 * s * (1 - s) ** 2, 3 * s**2 * (1 - s), s**3])
    return Bezier(controls, controls @ weights, cost)


def _labels_beside(curve: Bezier, size: complex) -> Iterator[tuple[float, Rect]]:
    """The candidate places of a label, each with its cost.

    The best is at the middle, and above or to the right. A birth's or a death's may also stand at its end.
    """

    def beside(point: complex, away: complex) -> Rect:
        """Beside a level or upright line a label touches with a side, and beside a slanted one a corner."""
        x, y = (min(max(3 * part, -1), 1) for part in (away.real, away.imag))
        return Rect.around(point + 5 * away + complex(x * size.real, y * size.imag) / 2, size)

    for share in (0.5, 0.35, 0.65, 0.2, 0.8):
        point, direction = curve.at(share)
        for away in (1j * direction, -1j * direction):
            yield 20 * abs(share - 0.5) + 1.5 * (1 + away.imag - away.real / 2), beside(point, away)
    if abs(abs(curve.controls[3] - curve.controls[0]) - _STUB) < 1e-6:
        direction = curve.at(0.5)[1]
        yield -1, beside(curve.controls[3], direction)
        yield -1, beside(curve.controls[0], -direction)


def _as_pairs(points: _Points) -> _Floats:
    return np.column_stack([points.real, points.imag])


def _inside(points: _Points, rects: _Floats) -> _Mask:
    """Whether each point (a row) lies in each rectangle (a column)."""
    x, y, (left, top, right, bottom) = points.real[:, None], points.imag[:, None], rects.T
    return np.asarray((left < x) & (x < right) & (top < y) & (y < bottom))


def _overlaps(some: _Floats, others: _Floats) -> _Mask:
    """Whether each of some rectangles (a row) overlaps each of the others (a column)."""
    along_each_axis = (some[:, None, :2] < others[:, 2:]) & (others[:, :2] < some[:, None, 2:])
    return np.asarray(along_each_axis.all(axis=2))


def _cut_by_walls(rects: _Floats, walls: Mapping[str, Rect]) -> _Mask:
    """Whether the top or bottom of any frame passes through each rectangle."""
    lines = np.array([y for wall in walls.values() for y in (wall.top, wall.bottom)])
    return np.asarray(((rects[:, 1:2] < lines) & (lines < rects[:, 3:])).any(axis=1))

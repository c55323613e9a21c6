"""Checking that a trace means what its function does, by running both on plain numbers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from machines.expression.graph import PRODUCT, Graph, Node, Untraceable
from machines.expression.lags import LAGS
from machines.expression.operations import INEQUALITIES
from machines.expression.tables import Array
from machines.trace.function_spec import FunctionSpec, Point, made_up_past

# A graph with more nodes than this comes from arrays, whose elements are themselves many trials.
LARGE_GRAPH = 20_000
# At most this many comparisons get a point of their own, just across their threshold.
_MOST_THRESHOLDS = 16
# A threshold is found by one secant step of this length, and is passed by this much, relatively.
_SECANT_STEP = 0.01
_OVERSHOOT = 1e-6
# Results must agree to this share of each, plus a far smaller share of the largest, for those that cancel.
_TOLERANCE = 1e-7
_TOLERANCE_OF_LARGEST = 1e-11


def verify(spec: FunctionSpec, graph: Graph, nodes: Sequence[int | None]) -> None:
    """Raise `Untraceable` if the nodes and the function differ at any of several points."""
    roots = [node for node in nodes if node is not None]
    order = graph.reach(roots)
    is_large = len(order) > LARGE_GRAPH or graph.has_matrices
    points = list(spec.scope.points(3))[2:] if is_large else spec.scope.trials
    requirements = [node for node in order if graph.nodes[node][0] == "require"]
    for point in (*points, *_across_thresholds(graph, points[0])):
        if any(_values_at(point, graph, requirements)):
            continue  # The point lies outside the function's domain, and proves nothing.
        traced = _values_at(point, graph, roots, order)
        if not any(_agrees(spec, each, traced) for each in _as_numpy_and_python(point)):
            raise Untraceable("it gives other values for plain numbers than for traced ones")


def _as_numpy_and_python(point: Point) -> Iterator[Point]:
    """NumPy's and Python's truth values differ under + and ~, and the trace may follow either."""
    yield Point(np.float64(point.t), *map(np.array, point[1:]))
    yield Point(point.t, *(list(map(float, group)) for group in point[1:]))


def _across_thresholds(graph: Graph, point: Point) -> Iterator[Point]:
    """A point just across each comparison, since random ones would miss a narrow window.

    A comparison that has been made true stays so for the later points, which can then enter a window.
    """
    comparisons = [i for i, node in enumerate(graph.nodes) if node[0] in INEQUALITIES and graph.varies[i]]
    for comparison in comparisons[: min(_MOST_THRESHOLDS, LARGE_GRAPH // len(graph.nodes))]:
        sides = graph.nodes[comparison][1]
        for leaf in graph.find(sides, "time", "state", "input")[:1]:
            moved = partial(_moved, point, graph.nodes[leaf])
            left, right = _values_at(point, graph, sides)
            gap = left - right
            left, right = _values_at(moved(_SECANT_STEP), graph, sides)
            fall = gap - (left - right)
            if fall and math.isfinite(fall):
                root = _SECANT_STEP * gap / fall
                across = moved(root + math.copysign(_OVERSHOOT * (1 + abs(root)), fall * (gap or 1)))
                if gap >= 0:
                    point = across
                yield across


def _moved(point: Point, leaf: Node, by: float) -> Point:
    """The point with the time, one state or one input changed."""
    op, _, position = leaf
    if op == "time":
        return point._replace(t=point.t + by)
    values = np.array(getattr(point, op))
    values[position] += by
    return point._replace(**{op: values})


def _agrees(spec: FunctionSpec, point: Point, traced: list[float]) -> bool:
    try:
        with np.errstate(all="ignore"):
            real = np.array([v for v in spec.call(point, made_up_past(point)) if v is not None], dtype=float)
    except (ArithmeticError, ValueError, Warning):
        return True  # The point lies outside the function's domain, and proves nothing.
    with np.errstate(all="ignore"):
        is_finite = np.isfinite(real)
        error = abs(real - traced)[is_finite]
        size = abs(real[is_finite])
        return bool(np.all(error <= _TOLERANCE * size + _TOLERANCE_OF_LARGEST * size.max(initial=1e-3)))


def _values_at(point: Point, graph: Graph, roots: Sequence[int], order: Sequence[int] = ()) -> list[float]:
    def not_arithmetic(node: Node, values: Mapping[int, float]) -> float | Array:
        op, args, data = node
        if op == PRODUCT:
            first = 0 if data.numbers else graph.nodes[args[0]][2]
            return np.asarray(data.times([values[arg] for arg in args[1:]], point.param[first:]))
        if op == "table":
            x = values[args[0]]
            return float(data.table(x)) if data.table.covers(x) else np.nan
        if op in LAGS:
            of, _, position = graph.nodes[args[0]]
            return float(made_up_past(point)(op, of, values[args[1]])[position])
        return float(point.t if op == "time" else getattr(point, op)[data])

    return graph.evaluate(roots, not_arithmetic, order)

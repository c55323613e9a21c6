"""Tracing one function, and checking that the trace means what the function does."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import sub
from typing import Any

import numpy as np

from machines.expression.graph import PRODUCT, Graph, Node
from machines.expression.matrices import has_products
from machines.expression.tracer import Untraceable
from machines.model.errors import ChangingAnswer, check_signature
from machines.model.names import BadName, Layout
from machines.model.system import Checks
from machines.trace.branches import BranchingGraph
from machines.trace.closures import Closure
from machines.trace.fallback.callback import Callback
from machines.trace.fallback.switch_finder import SwitchFinder
from machines.trace.function_spec import FunctionSpec, Point, made_up_past
from machines.trace.substitutes import tests_identity_of_truth, with_substitutes
from wiring import ForkSafeLock, collector_paused

_THRESHOLDS = 16
_LARGE = 20_000
_KEPT = 1024
_ARITHMETIC_ERRORS = ("ZeroDivisionError", "OverflowError", "FloatingPointError", "ArithmeticError")
_traces: dict[Hashable, "Trace"] = {}
_lock = ForkSafeLock()


@dataclass(frozen=True)
class Trace:
    """A function's results as nodes, and what must stay unchanged for them to hold."""

    graph: Graph
    nodes: list[int | None]
    results: Layout
    checks: Checks
    callback: Callback | None = None
    # For a function that is called once before a run: it takes the values of `nodes`.
    deferred: Callable[[Sequence[float]], Any] | None = None

    def into(self, graph: Graph) -> list[Any]:
        new: dict[int, int] = {}
        graph.inline(self.graph, self.graph.reach(n for n in self.nodes if n is not None), new)
        return [None if node is None else new[node] for node in self.nodes]


def trace(spec: FunctionSpec) -> Trace:
    """The function as a graph, or as a call back into Python where it cannot be one."""
    closure = Closure(spec.function)
    task = (spec.arguments, spec.scope.key, spec.names, spec.shapes, spec.missing, spec.bare)
    key = (closure.key, task)
    with _lock, collector_paused():
        known = _traces.get(key)
        if known and not (known.callback and known.callback.spec.function != spec.function):
            return known if known.callback else replace(known, checks=closure.checks)
        check_signature(spec.function, spec.title, spec.arguments)
        random_state = closure.random_state()
        try:
            graph, nodes = _shortest(spec, closure, random_state)
        except (BadName, ChangingAnswer):
            raise
        except Exception as failure:
            found = _called_back(spec, closure, random_state, failure)
        else:
            assert spec.results is not None
            closure = Closure(spec.function)
            key, found = (closure.key, task), Trace(graph, nodes, spec.results, closure.checks)
        # Which short names count as one parameter depends on values, and probed lags on the machine.
        is_particular = spec.compared_values or (found.callback and "h" in spec.arguments)
        if not is_particular and len(found.graph.nodes) < _LARGE:
            _traces[key] = found
        if len(_traces) > _KEPT:
            del _traces[next(iter(_traces))]
        return found


def _explored(
    spec: FunctionSpec, closure: Closure, new: Callable[[], BranchingGraph]
) -> tuple[BranchingGraph, list[int | None], bool]:
    """The function's graph and results, and whether it took a copy with substitutes to get them."""
    try:
        graph = new()
        return graph, graph.results(spec), False
    except Untraceable:
        if (function := with_substitutes(spec.function, closure)) is None:
            raise
    closure.restore()
    graph, copy = new(), replace(spec, function=function)
    try:
        return graph, graph.results(copy), True
    finally:
        spec.results, spec.compared_values = copy.results, copy.compared_values


def _shortest(spec: FunctionSpec, closure: Closure, random_state: Any) -> tuple[Graph, list[int | None]]:
    """A trace in which large matrices stay whole, or if the function does not let them, one without."""
    tried, is_eager = list[BranchingGraph](), tests_identity_of_truth(closure)

    def keeping_matrices() -> BranchingGraph:
        tried.append(BranchingGraph(is_eager, keeps_matrices=True))
        return tried[-1]

    try:
        graph, nodes = _faithful(spec, closure, random_state, keeping_matrices)
        if spec.scope.keeps_products or not (graph.has_matrices and has_products(graph)):
            return graph, nodes
    except Exception:
        if not any(graph.has_matrices for graph in tried):
            raise
    closure.restore()
    return _faithful(spec, closure, random_state, lambda: BranchingGraph(is_eager))


def _faithful(
    spec: FunctionSpec, closure: Closure, random_state: Any, new: Callable[[], BranchingGraph]
) -> tuple[Graph, list[int | None]]:
    """The trace, or an exception that says why it would not mean what the function does."""
    graph, nodes, is_copy = _explored(spec, closure, new)
    if closure.random_state() != random_state:
        raise Untraceable("it draws random numbers")
    for error in [name for name in _ARITHMETIC_ERRORS if name in closure.names][:1]:
        raise Untraceable(f"it expects {error}, which compiled arithmetic does not raise")
    if closure.changed():
        # It may only keep a log. If it also reads what it wrote, each path depends on those run before.
        afresh = new()
        same = not is_copy and afresh.results(spec, closure.restore) == nodes and afresh.nodes == graph.nodes
        closure.restore()
        if not same:
            raise Untraceable("it keeps a value from one call to the next")
    _verify(spec, graph, nodes)
    return graph, nodes


def _called_back(spec: FunctionSpec, closure: Closure, random_state: Any, failure: Exception) -> Trace:
    graph, finder = Graph(), SwitchFinder(tests_identity_of_truth(closure))
    try:
        switches = finder.switches(spec, before=closure.restore)
        closure.restore()
        callback = Callback(spec, failure)
        new: dict[int, int] = {}
        graph.inline(finder, finder.reach([switches]), new)
        nodes = callback.nodes(graph, new[switches])
        callback.is_random |= closure.random_state() != random_state
        written = callback.written = closure.changed()
    finally:
        closure.restore()
    checks = {place: check for place, check in closure.checks.items() if place not in written}
    return Trace(graph, nodes, callback.results, checks | callback.checks, callback)


def _verify(spec: FunctionSpec, graph: Graph, nodes: list[int | None]) -> None:
    roots = [node for node in nodes if node is not None]
    order = graph.reach(roots)
    # A large graph comes from arrays, whose elements are themselves many trials.
    is_large = len(order) > _LARGE or graph.has_matrices
    points = list(spec.scope.points(3))[2:] if is_large else spec.scope.trials
    requirements = [node for node in order if graph.nodes[node][0] == "require"]
    for point in (*points, *_past_thresholds(graph, points[0])):
        if any(graph.evaluate(requirements, partial(_leaf, graph, point))):
            continue  # The point lies outside the function's domain, and proves nothing.
        traced = graph.evaluate(roots, partial(_leaf, graph, point), order)
        if not any(_agrees(spec, each, traced) for each in _as_numbers(point)):
            raise Untraceable("it gives other values for plain numbers than for traced ones")


def _as_numbers(point: Point) -> Iterator[Point]:
    """NumPy's and Python's truth values differ under + and ~, and the trace may follow either."""
    yield Point(np.float64(point.t), *map(np.array, point[1:]))
    yield Point(point.t, *(list(map(float, group)) for group in point[1:]))


def _past_thresholds(graph: Graph, point: Point) -> Iterator[Point]:
    """A point just across each comparison, as random ones miss a narrow window. Those made true stay so."""
    found = [
        i for i, (op, _, _) in enumerate(graph.nodes) if op in ("less", "less_equal") and graph.varies[i]
    ]
    for comparison in found[: min(_THRESHOLDS, _LARGE // len(graph.nodes))]:
        sides = graph.nodes[comparison][1]
        for leaf in graph.find(sides, "time", "state", "input")[:1]:
            moved = partial(_moved, point, graph.nodes[leaf])
            here, there = (sub(*graph.evaluate(sides, partial(_leaf, graph, moved(by)))) for by in (0, 0.01))
            if here != there and math.isfinite(here - there):
                root = 0.01 * here / (here - there)
                across = moved(root + math.copysign(1e-6 * (1 + abs(root)), (here - there) * (here or 1)))
                point = across if here >= 0 else point
                yield across


def _moved(point: Point, leaf: Node, by: float) -> Point:
    op, _, index = leaf
    if op == "time":
        return point._replace(t=point.t + by)
    values = np.array(getattr(point, op))
    values[index] += by
    return point._replace(**{op: values})


def _agrees(spec: FunctionSpec, point: Point, traced: list[float]) -> bool:
    try:
        with np.errstate(all="ignore"):
            real = np.array([v for v in spec.call(point, made_up_past(point)) if v is not None], dtype=float)
    except (ArithmeticError, ValueError, Warning):
        return True  # The point lies outside the function's domain, and proves nothing.
    with np.errstate(all="ignore"):
        finite = np.isfinite(real)
        error, size = abs(real - traced)[finite], abs(real[finite])
        return bool(np.all(error <= 1e-7 * size + 1e-11 * size.max(initial=1e-3)))


def _leaf(graph: Graph, point: Point, node: Node, values: Mapping[int, float]) -> Any:
    op, args, data = node
    if op == PRODUCT:
        first = 0 if data.numbers else graph.nodes[args[0]][2]
        return data.times([values[arg] for arg in args[1:]], point.param[first:])
    if op == "table":
        x = values[args[0]]
        return float(data.table(x)) if data.table.covers(x) else np.nan
    if op in ("past", "integral"):
        of, _, index = graph.nodes[args[0]]
        return float(made_up_past(point)(op, of, values[args[1]])[index])
    return float(point.t if op == "time" else getattr(point, op)[data])

"""Tracing one of a user's functions: calling it with tracers, which record its arithmetic in a graph.

These are tried in turn, until one gives a graph that agrees with the function on plain numbers:

1. the function itself, on each path through its comparisons (`branches`);
2. a copy in which `math` and lookups in sets and dicts accept tracers (`substitutes`);
3. a graph that calls the function in Python during the run (`fallback`).
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from machines.expression.graph import Graph, Untraceable
from machines.expression.matrices import has_products
from machines.expression.scalars import CaretForPower
from machines.model.errors import ChangingAnswer, check_signature
from machines.model.names import BadName, Layout
from machines.model.system import Checks
from machines.trace.branches import BranchingGraph
from machines.trace.bytecode import tests_identity_of_truth
from machines.trace.closures import Closure
from machines.trace.fallback.callback import Callback
from machines.trace.fallback.switch_finder import SwitchFinder
from machines.trace.function_spec import FunctionSpec
from machines.trace.mistakes import check_place_of_time, explained
from machines.trace.substitutes import with_substitutes
from machines.trace.verification import LARGE_GRAPH, verify
from wiring import ForkSafeLock, collector_paused

# A node for each number that a function returns, or None where it leaves one out.
_Results: TypeAlias = list[int | None]

_MOST_TRACES_KEPT = 1024
_ARITHMETIC_ERRORS = ("ZeroDivisionError", "OverflowError", "FloatingPointError", "ArithmeticError")
_traces: dict[Hashable, "Trace"] = {}
# Tracing undoes what a function writes, which two threads must not do at once.
_lock = ForkSafeLock()


@dataclass(frozen=True)
class Trace:
    """A function as a graph.

    Attributes:
        graph: The graph, which holds this function alone.
        nodes: The node of each number that it returns, or None where it leaves one out.
        results: The names and shapes of those numbers.
        checks: What must stay unchanged, outside the function, for the graph to hold.
        callback: If it could not be traced, the object through which the graph calls it.
        deferred: For a function that is called just once before a run, what takes the values of `nodes`.
    """

    graph: Graph
    nodes: _Results
    results: Layout
    checks: Checks
    callback: Callback | None = None
    deferred: Callable[[Sequence[float]], Any] | None = None

    def into(self, graph: Graph) -> list[Any]:
        """Copy the nodes into another graph, and return their indices there."""
        new: dict[int, int] = {}
        graph.inline(self.graph, self.graph.reach(n for n in self.nodes if n is not None), new)
        return [None if node is None else new[node] for node in self.nodes]


def trace(spec: FunctionSpec) -> Trace:
    """The function as a graph. Functions that compute the same, with the same names, share one."""
    closure = Closure(spec.function)
    task = (spec.arguments, spec.scope.key, spec.names, spec.shapes, spec.missing, spec.bare)
    with _lock, collector_paused():
        known = _traces.get((closure.key, task))
        if known and not known.callback:
            return replace(known, checks=closure.checks)
        if known and known.callback and known.callback.spec.function == spec.function:
            return known
        check_signature(spec.function, spec.title, spec.arguments)
        check_place_of_time(spec)
        try:
            found, closure = _Tracing(spec, closure).run()
        except Exception as error:
            if better := explained(spec, error):
                raise better from error
            raise
        # Which short names count as one parameter depends on values, and probed lags on the machine.
        is_particular = spec.compared_values or (found.callback and "h" in spec.arguments)
        if not is_particular and len(found.graph.nodes) < LARGE_GRAPH:
            _traces[closure.key, task] = found
        if len(_traces) > _MOST_TRACES_KEPT:
            del _traces[next(iter(_traces))]
        return found


class _Tracing:
    """The attempts to trace one function."""

    def __init__(self, spec: FunctionSpec, closure: Closure) -> None:
        self._spec = spec
        self._closure = closure
        self._random_state = closure.random_state()
        self._is_eager = tests_identity_of_truth(closure.codes)
        self._graphs_tried: list[BranchingGraph] = []

    def run(self) -> tuple[Trace, Closure]:
        """The trace, and the closure for which it holds."""
        try:
            graph, nodes = self._smallest()
        except (BadName, ChangingAnswer, CaretForPower):
            raise
        except Exception as failure:
            return self._called_back(failure), self._closure
        # Verifying has called the function again, and it may have added to a log.
        closure = Closure(self._spec.function)
        assert self._spec.results is not None
        return Trace(graph, nodes, self._spec.results, closure.checks), closure

    def _new_graph(self, keeps_matrices: bool) -> BranchingGraph:
        self._graphs_tried.append(BranchingGraph(self._is_eager, keeps_matrices))
        return self._graphs_tried[-1]

    def _smallest(self) -> tuple[Graph, _Results]:
        """A trace in which large matrices stay whole, or if the function does not let them, one without."""
        try:
            graph, nodes = self._faithful(keeps_matrices=True)
            if self._spec.scope.keeps_products or not (graph.has_matrices and has_products(graph)):
                return graph, nodes
        except Exception:
            if not any(graph.has_matrices for graph in self._graphs_tried):
                raise
        self._closure.restore()
        return self._faithful(keeps_matrices=False)

    def _faithful(self, keeps_matrices: bool) -> tuple[Graph, _Results]:
        """A trace, or an exception that says why it would not mean what the function does."""
        spec = self._spec
        closure = self._closure
        graph = self._new_graph(keeps_matrices)
        is_copy = False
        try:
            nodes = graph.results(spec)
        except Untraceable:
            graph, nodes = self._of_a_copy(keeps_matrices)
            is_copy = True
        if closure.random_state() != self._random_state:
            raise Untraceable("it draws random numbers")
        for error in _ARITHMETIC_ERRORS:
            if error in closure.names:
                raise Untraceable(f"it expects {error}, which compiled arithmetic does not raise")
        if closure.changed():
            # It may only keep a log. If it also reads what it wrote, each path depends on those run before.
            again = self._new_graph(keeps_matrices)
            is_same = not is_copy and again.results(spec, closure.restore) == nodes
            closure.restore()
            if not (is_same and again.nodes == graph.nodes):
                raise Untraceable("it keeps a value from one call to the next")
        verify(spec, graph, nodes)
        return graph, nodes

    def _of_a_copy(self, keeps_matrices: bool) -> tuple[BranchingGraph, _Results]:
        """The trace of a copy with substitutes: first outside the user's objects, and then in them too."""
        try:
            return self._with_substitutes(keeps_matrices, in_objects=False)
        except Untraceable:
            # If this fails too, the first failure is the one that speaks of the user's own code.
            with suppress(Exception):
                return self._with_substitutes(keeps_matrices, in_objects=True)
            raise

    def _with_substitutes(self, keeps_matrices: bool, in_objects: bool) -> tuple[BranchingGraph, _Results]:
        spec = self._spec
        self._closure.restore()
        graph = self._new_graph(keeps_matrices)
        copy = replace(spec, function=with_substitutes(spec.function, self._closure, in_objects))
        try:
            return graph, graph.results(copy)
        finally:
            spec.results = copy.results
            spec.compared_values = copy.compared_values

    def _called_back(self, failure: Exception) -> Trace:
        """A graph that calls the function in Python, with whatever switches in time could be found in it."""
        closure = self._closure
        graph = Graph()
        finder = SwitchFinder(self._is_eager)
        try:
            switches = finder.switches(self._spec, before=closure.restore)
            closure.restore()
            callback = Callback(self._spec, failure)
            new: dict[int, int] = {}
            graph.inline(finder, finder.reach([switches]), new)
            nodes = callback.nodes(graph, new[switches])
            callback.is_random |= closure.random_state() != self._random_state
            callback.written = closure.changed()
        finally:
            closure.restore()
        checks = {place: check for place, check in closure.checks.items() if place not in callback.written}
        return Trace(graph, nodes, callback.results, checks | callback.checks, callback)

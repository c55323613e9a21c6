"""Tracing through Python's `if`, `min` and `max`, which ask a tracer whether it is true.

The function is run once for each path through its comparisons, and the results are joined by `where` nodes.
This is symbolic execution.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from machines.expression.arrays import TracerMatrix
from machines.expression.graph import NOW, Graph
from machines.expression.matrices import LARGE, needs_elements
from machines.expression.operations import FORMS, INEQUALITIES, Form
from machines.expression.tracer import Scalar, Tracer, Untraceable, node_of
from machines.model.infection import TRACED_INTO
from machines.model.names import Layout, Shape
from machines.trace.function_spec import Ask, FunctionSpec, Point

MOST_PATHS = 256
# How many levels of nested sums are opened to find the numbers in an inequality.
_DEEPEST_SUM = 3
_LOOKUP = (
    "it looks a number up in a set or a dict. No step lands on such a value, so an event that waits for it "
    "never fires: write `t in [...]`, with a list"
)
# A sum of nodes, each with its coefficient.
_Terms: TypeAlias = frozenset[tuple[int, int]]


class _Bound(NamedTuple):
    """A number that a sum stays below. Of two bounds, the lesser tuple is the stronger."""

    limit: float
    or_equal: bool


class BranchingGraph(Graph):
    """A graph that answers `bool(tracer)`: as already assumed, as follows from that, or else with True.

    Args:
        is_eager: Whether a comparison is answered as soon as it is made, and so is `True` or `False` itself.
        keeps_matrices: Whether large matrices stay whole.
    """

    def __init__(self, is_eager: bool = False, keeps_matrices: bool = False) -> None:
        super().__init__()
        self.is_eager = is_eager
        self.has_matrices = False if keeps_matrices else None
        self._refusals: list[Untraceable] = []
        # The answers given on the present path, in order, and the bounds that follow from them.
        self._assumed: dict[int, bool] = {}
        self._bounds: dict[_Terms, _Bound] = {}
        self._paths = 0

    def decide(self, condition: int) -> bool:
        if len(self._assumed) > MOST_PATHS:
            raise Untraceable(f"it makes more than {MOST_PATHS} comparisons in a row")
        op, args, _ = self.nodes[condition]
        if op not in INEQUALITIES:
            return self._assumed.setdefault(condition, True)
        # Knowing that t < 5 means t < 10 keeps a loop over the rounds of a schedule to a few paths a round.
        a, b = args
        is_strict = op == "less"
        claims = {True: self._as_bound(a, b, not is_strict), False: self._as_bound(b, a, is_strict)}
        for answer, (terms, bound) in claims.items():
            if terms in self._bounds and self._bounds[terms] <= bound:
                return answer
        answer = self._assumed.setdefault(condition, True)
        terms, bound = claims[answer]
        self._bounds[terms] = bound
        return answer

    def _as_bound(self, low: int, high: int, or_equal: bool) -> tuple[_Terms, _Bound]:
        """low < high, with the numbers moved to the right and all else to the left."""
        coefficients: Counter[int] = Counter()
        limit = 0.0
        waiting = [(low, 1, 0), (high, -1, 0)]
        while waiting:
            node, sign, depth = waiting.pop()
            op, args, _ = self.nodes[node]
            if math.isfinite(self.constants.get(node, math.nan)):
                limit -= sign * self.constants[node]
            elif FORMS.get(op) is Form.SUM and depth < _DEEPEST_SUM:
                waiting += [(args[0], sign, depth + 1), (args[1], sign if op == "add" else -sign, depth + 1)]
            else:
                coefficients[node] += sign
        return frozenset(coefficients.items()), _Bound(limit, or_equal)

    def plain(self, node: int, use: str) -> float:
        """Refuse. The function may catch the error, so it is noted too."""
        is_lookup = use == "hash" and self.varies[node]
        self._refusals.append(Untraceable(_LOOKUP if is_lookup else "it needs a plain number"))
        raise self._refusals[-1]

    def results(self, spec: FunctionSpec, before: Callable[[], None] = lambda: None) -> list[int | None]:
        """The nodes of a function's results. `before` is called ahead of each path."""
        leaves = {of: self.leaves(of, getattr(spec.scope, of).size) for of in ("state", "input")}
        states, inputs = ([Tracer(self, leaf) for leaf in group] for group in leaves.values())
        point = Point(Tracer(self, NOW), states, inputs, self._parameters(spec.scope.param))

        def ask(op: str, of: str, s: Scalar) -> list[Tracer]:
            then = node_of(self, s)
            return [Tracer(self, self.apply(op, (leaf, then))) for leaf in leaves[of]]

        def run() -> Sequence[Scalar | None]:
            before()
            return self._run(spec, point, ask)

        token = TRACED_INTO.set(self)
        try:
            with np.errstate(all="ignore"):
                return self._explore(run, {})
        finally:
            TRACED_INTO.reset(token)

    def _parameters(self, layout: Layout) -> Sequence[Tracer]:
        if self.has_matrices is not None and any(map(_is_large, layout.shapes)):
            self.has_matrices = True
            return _WithMatrices(self, layout)
        return [Tracer(self, leaf) for leaf in self.leaves("param", layout.size)]

    def _run(self, spec: FunctionSpec, point: Point, ask: Ask) -> Sequence[Scalar | None]:
        results = spec.call(point, ask)
        if self._refusals:
            raise self._refusals[0]
        return results

    def _explore(
        self, run: Callable[[], Sequence[Scalar | None]], assumed: dict[int, bool]
    ) -> list[int | None]:
        """The results of `run` on every path that agrees with what is assumed."""
        self._paths += 1
        if self._paths > MOST_PATHS:
            raise Untraceable(f"it has more than {MOST_PATHS} paths through its comparisons")
        self._assumed = dict(assumed)
        self._bounds = {}
        results = [None if value is None else node_of(self, value) for value in run()]
        # Each condition met for the first time was taken as true. Now take them as false, from the last back.
        decided = list(self._assumed)[len(assumed) :]
        while decided:
            condition = decided.pop()
            others = self._explore(run, {**assumed, **dict.fromkeys(decided, True), condition: False})
            results = [self._join(condition, *pair) for pair in zip(results, others, strict=True)]
        return results

    def _join(self, condition: int, yes: int | None, no: int | None) -> int | None:
        if yes is None or no is None:
            if yes != no:
                raise Untraceable("it returns different names on different paths")
            return None
        return self.apply("where", (condition, yes, no))


class _WithMatrices(Sequence[Tracer]):
    """The parameters as tracers. The slice that is a large matrix gives it whole."""

    def __init__(self, graph: Graph, layout: Layout) -> None:
        self._graph = graph
        self._size = layout.size
        self._shapes = dict(zip(layout.starts, layout.shapes, strict=False))

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Tracer]:
        raise needs_elements()

    def __getitem__(self, key: int | slice) -> Any:
        graph = self._graph
        if not isinstance(key, slice):
            return Tracer(graph, graph.node("param", (), key))
        if key.stop > key.start and _is_large(shape := self._shapes[key.start]):
            return TracerMatrix.of_parameters(Tracer(graph, NOW), key.start, shape)
        return [self[i] for i in range(key.start, key.stop)]


def _is_large(shape: Shape) -> bool:
    return len(shape) == 2 and math.prod(shape) > LARGE

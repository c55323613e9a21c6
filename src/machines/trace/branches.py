"""Python's `if`, `min` and `max` ask a tracer its truth. Run once for each answer, and join the results."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from machines.expression.arrays import TracerMatrix
from machines.expression.graph import NOW, Graph
from machines.expression.matrices import LARGE, needs_elements
from machines.expression.tracer import Tracer, Untraceable, node_of
from machines.model.infection import TRACED_INTO
from machines.model.names import Layout, Shape
from machines.trace.function_spec import Ask, FunctionSpec, Point

MOST_PATHS = 256
_LOOKUP = (
    "it looks a number up in a set or a dict. No step lands on such a value, so an event that waits for it "
    "never fires: write `t in [...]`, with a list"
)
# A sum of nodes with their signs, and a number that it stays below. The flag means "or equal".
_Sum: TypeAlias = frozenset[tuple[int, int]]
_Limit: TypeAlias = tuple[float, bool]


class BranchingGraph(Graph):
    """A graph that answers `bool(tracer)`: as already assumed, as follows from that, or else with True.

    If it `is_eager`, a comparison is answered as soon as it is made, and so is `True` or `False` itself.
    """

    def __init__(self, is_eager: bool = False, keeps_matrices: bool = False) -> None:
        super().__init__()
        self.is_eager, self.has_matrices = is_eager, False if keeps_matrices else None
        self.refusals: list[Untraceable] = []
        self._assumed: dict[int, bool] = {}
        self._limits: dict[_Sum, _Limit] = {}
        self._paths = 0

    def decide(self, condition: int) -> bool:
        if len(self._assumed) > MOST_PATHS:
            raise Untraceable(f"it makes more than {MOST_PATHS} comparisons in a row")
        op, args, _ = self.nodes[condition]
        if op not in ("less", "less_equal"):
            return self._assumed.setdefault(condition, True)
        # Knowing that t < 5 means t < 10 keeps a loop over the rounds of a schedule to a few paths a round.
        a, b = args
        claims = {True: self._claim(a, b, op != "less"), False: self._claim(b, a, op == "less")}
        for answer, (terms, limit) in claims.items():
            if terms in self._limits and self._limits[terms] <= limit:
                return answer
        answer = self._assumed.setdefault(condition, True)
        terms, self._limits[terms] = claims[answer]
        return answer

    def _claim(self, low: int, high: int, or_equal: bool) -> tuple[_Sum, _Limit]:
        """low < high, with the numbers moved to the right and all else to the left."""
        signs, limit, waiting = Counter[int](), 0.0, [(low, 1, 0), (high, -1, 0)]
        while waiting:
            node, sign, depth = waiting.pop()
            op, args, data = self.nodes[node]
            if op == "const" and math.isfinite(data):
                limit -= sign * data
            elif op in ("add", "subtract") and depth < 3:
                waiting += [(args[0], sign, depth + 1), (args[1], sign if op == "add" else -sign, depth + 1)]
            else:
                signs[node] += sign
        return frozenset(signs.items()), (limit, or_equal)

    def plain(self, node: int, use: str) -> float:
        """The answer to "float", "int" or "hash". A function may catch the error, so it is noted too."""
        is_lookup = use == "hash" and self.varies[node]
        self.refusals.append(Untraceable(_LOOKUP if is_lookup else "it needs a plain number"))
        raise self.refusals[-1]

    def results(self, spec: FunctionSpec, before: Callable[[], None] = lambda: None) -> list[int | None]:
        """The nodes of a function's results. `before` is called ahead of each path."""
        leaves = {of: self.leaves(of, getattr(spec.scope, of).size) for of in ("state", "input")}
        states, inputs = ([Tracer(self, leaf) for leaf in group] for group in leaves.values())
        point = Point(Tracer(self, NOW), states, inputs, self._parameters(spec.scope.param))

        def ask(op: str, of: str, s: Any) -> list[Tracer]:
            then = node_of(self, s)
            return [Tracer(self, self.apply(op, (leaf, then))) for leaf in leaves[of]]

        def run() -> list[Any]:
            before()
            return self._run(spec, point, ask)

        token = TRACED_INTO.set(self)
        try:
            with np.errstate(all="ignore"):
                return self._explore(run, {})
        finally:
            TRACED_INTO.reset(token)

    def _parameters(self, layout: Layout) -> Sequence[Any]:
        if self.has_matrices is not None and any(map(_is_large, layout.shapes)):
            self.has_matrices = True
            return _WithMatrices(self, layout)
        return [Tracer(self, leaf) for leaf in self.leaves("param", layout.size)]

    def _run(self, spec: FunctionSpec, point: Point, ask: Ask) -> list[Any]:
        results = spec.call(point, ask)
        if self.refusals:
            raise self.refusals[0]
        return results

    def _explore(self, run: Callable[[], list[Any]], assumed: dict[int, bool]) -> list[int | None]:
        """The results of `run` on every path that agrees with what is assumed."""
        self._paths += 1
        if self._paths > MOST_PATHS:
            raise Untraceable(f"it has more than {MOST_PATHS} paths through its comparisons")
        self._assumed, self._limits = dict(assumed), {}
        results = [None if value is None else node_of(self, value) for value in run()]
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


class _WithMatrices(Sequence[Any]):
    """The parameters as tracers. The slice that is a large matrix gives it whole."""

    def __init__(self, graph: Graph, layout: Layout) -> None:
        self._graph, self._size = graph, layout.size
        self._shapes = dict(zip(layout.starts, layout.shapes, strict=False))

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Any:
        raise needs_elements()

    def __getitem__(self, key: Any) -> Any:
        graph = self._graph
        if not isinstance(key, slice):
            return Tracer(graph, graph.node("param", (), key))
        if key.stop > key.start and _is_large(shape := self._shapes[key.start]):
            return TracerMatrix.of_parameters(Tracer(graph, NOW), key.start, shape)
        return [self[i] for i in range(key.start, key.stop)]


def _is_large(shape: Shape) -> bool:
    return len(shape) == 2 and math.prod(shape) > LARGE

"""A graph as formulas in libSBML's infix syntax."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from machines.expression.graph import NOW, Graph
from machines.expression.operations import OPERATIONS
from machines.expression.tables import PIECE, REPEAT, Reading, Table

# A part longer than this gets a name, so that no formula repeats or nests without end.
_LONGEST = 160
_FEW_KNOTS = 16
_TESTS = {"less": "({0} < {1})", "less_equal": "({0} <= {1})", "equal": "({0} == {1})"}
TEMPLATES = {op: row.sbml for op, row in OPERATIONS.items() if row.sbml} | {"past": "delay({0}, {1})"}
EXPRESSIBLE = frozenset({*TEMPLATES, "const", "time", "state", "param", "dot", "table"})


class Formulas:
    """`formulas[node]` is its text. The second argument of `past` is taken to be a lag.

    `define_part(text)` and `define_function(name, text, role)` add to the model, and return an id.
    """

    def __init__(
        self,
        graph: Graph,
        names: Mapping[int, str],
        define_part: Callable[[str], str],
        define_function: Callable[[str, str, str], str],
    ) -> None:
        self._graph, self._define_part, self._define_function = graph, define_part, define_function
        self._texts = {NOW: "time", **names}
        self._functions: dict[object, str] = {}

    def __getitem__(self, root: int) -> str:
        texts, nodes = self._texts, self._graph.nodes
        order = self._graph.reach([root], lambda node: [arg for arg in node[1] if arg not in texts])
        for node in order:
            if node not in texts:
                text = self._text(*nodes[node])
                texts[node] = text if len(text) <= _LONGEST or node == root else self._define_part(text)
        return texts[root]

    def name(self, node: int, identifier: str) -> None:
        """Later formulas use this id for the node, unless it is a mere number, state or parameter."""
        if self._graph.nodes[node][1]:
            self._texts[node] = identifier

    def condition(self, node: int) -> str:
        op, args, _ = self._graph.nodes[node]
        return _TESTS[op].format(*(self[arg] for arg in args)) if op in _TESTS else f"({self[node]} != 0)"

    def _text(self, op: str, args: Sequence[int], data: object) -> str:
        parts = [self._texts[arg] for arg in args]
        if isinstance(data, float):
            return number(data)
        if isinstance(data, Reading):
            assert isinstance(data.table, Table)
            if data not in self._functions:
                self._functions[data] = self._define_function(
                    f"table {data.table.name}".strip(), _table(data.table, data.asked), ""
                )
            return f"{self._functions[data]}({_within_period(data.table, parts[0])})"
        if op == "infection":
            if data not in self._functions:
                self._functions[data] = self._define_function(
                    f"{data or 'new'} infections", "lambda(x, x)", str(data or op)
                )
            return f"{self._functions[data]}({parts[0]})"
        if op == "where":
            return f"piecewise({parts[1]}, {self.condition(args[0])}, {parts[2]})"
        if op == "dot":
            pairs = zip(parts[::2], parts[1::2], strict=True)
            return f"({' + '.join(b if a == '1.0' else f'{a} * {b}' for a, b in pairs)})"
        return TEMPLATES[op].format(*parts)


def number(value: float) -> str:
    text = repr(float(value)) if math.isfinite(value) else "NaN" if math.isnan(value) else f"{value}".upper()
    return f"({text})" if text.startswith("-") else text


def _within_period(table: Table, x: str) -> str:
    if table.outside != REPEAT:
        return x
    first, period = number(table.knots[0]), number(table.knots[-1] - table.knots[0])
    return f"{x} - {period} * floor(({x} - {first}) / {period})"


def _table(table: Table, asked: int) -> str:
    """A function that finds its piece by halving. SBML cannot refuse a time, so beyond its ends it holds."""
    knots = [number(knot) for knot in table.knots]
    gaps = set(np.diff(table.knots).tolist())
    if asked == PIECE and len(gaps) == 1 and len(knots) > _FEW_KNOTS:
        return f"lambda(x, floor((x - {knots[0]}) / {number(*gaps)}))"

    def piece(i: int) -> str:
        if asked == PIECE:
            return number(i)
        value, *slope = table.coefs[max(i, 0), :, 0]
        return number(value) + (f" + {number(slope[0])} * (x - {knots[i]})" if i >= 0 and any(slope) else "")

    def among(low: int, high: int) -> str:
        middle = (low + high) // 2
        if middle == low:
            return piece(low)
        return f"piecewise({among(low, middle)}, x < {knots[middle]}, {among(middle, high)})"

    return f"lambda(x, {among(-1, len(knots))})"

"""Whether an output is a count, which adds over levels, or a mean, which does not.

The test is its degree of homogeneity. If every state and the population grow k-fold, a count grows k-fold
(degree 1) and a prevalence stays as it is (degree 0). So I/N is a mean, and the incidence βSI/N is a count.
"""

from collections.abc import Collection
from typing import NamedTuple

from machines.expression.graph import Graph
from machines.model.flow import MATURING

# Operations whose degree is that of their first argument, and those whose degree is the larger of two.
_AS_FIRST = {"negative", "absolute", "infection", "past", "integral", "floor", "rint", MATURING}
_AS_LARGEST = {"add", "subtract", "minimum", "maximum"}


class Mean(NamedTuple):
    """An output read as a weighted mean. Over the levels it is Σ total / Σ weight.

    Attributes:
        weight: The node of the denominator, such as N in I/N.
        total: The node of the numerator. If it is None, the numerator is the output times its weight.
    """

    weight: int
    total: int | None = None


class Scaling:
    """How a graph's nodes grow with the number of individuals.

    Attributes:
        graph: The graph.
        degrees: The degree of each node that the roots need.
        reads_counts: The nodes that depend on a state, or on a parameter at one of the positions
            `populations`.
    """

    def __init__(self, graph: Graph, roots: Collection[int], populations: Collection[int]) -> None:
        self.graph = graph
        self.degrees: dict[int, float] = {}
        self.reads_counts: set[int] = set()
        for index in graph.reach(roots):
            op, args, data = graph.nodes[index]
            is_count = op == "state" or (op == "param" and data in populations)
            self.degrees[index] = 1 if is_count else self._degree(op, args)
            if is_count or not self.reads_counts.isdisjoint(args):
                self.reads_counts.add(index)

    def _degree(self, op: str, args: tuple[int, ...]) -> float:
        each = [self.degrees[arg] for arg in args]
        if op in _AS_FIRST:
            return each[0]
        if op in _AS_LARGEST or op == "where":
            return max(each[-2:])
        if op in ("multiply", "dot"):
            return max(a + b for a, b in zip(each[::2], each[1::2], strict=True))
        if op == "divide":
            return each[0] - each[1]
        if op == "power":
            return each[0] * self.graph.constants.get(args[1], 1)
        return each[0] / 2 if op == "sqrt" else 0

    def means(self, output: int) -> list[Mean]:
        """The ways to read an output as a mean: none for a count, and several if it has several divisors."""
        if self.degrees[output] > 0:
            return []
        op, args, _ = self.graph.nodes[output]
        if op == "divide" and args[1] in self.reads_counts:
            return [Mean(args[1], args[0])]
        # Such as 100·(I/N), 1 − S/N and where(N > 0, I/N, 0).
        divisors = (self._divisor(node) for node in self.graph.find([output], "divide", "power"))
        return [Mean(node) for node in dict.fromkeys(divisors) if node is not None and self.degrees[node] > 0]

    def _divisor(self, node: int) -> int | None:
        """The b of a/b or of b⁻¹."""
        op, (first, second), _ = self.graph.nodes[node]
        if op == "divide":
            return second
        return first if self.graph.constants.get(second) == -1 else None

"""Whether an output is a count, which adds over levels, or a mean, which does not.

The test is its degree of homogeneity. If every state and the population grow k-fold, a count grows k-fold
(degree 1) and a prevalence stays as it is (degree 0). So I/N is a mean, and the incidence βSI/N is a count.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from machines.expression.folds import Rules
from machines.expression.graph import Graph


class Mean(NamedTuple):
    """An output read as a weighted mean. Over the levels it is Σ total / Σ weight.

    Attributes:
        weight: The node of the denominator, such as N in I/N.
        total: The node of the numerator. If it is None, the numerator is the output times its weight.
    """

    weight: int
    total: int | None = None


class _Degree(Rules[float]):
    """The power of k by which a node grows. Of a sum, it is that of the term that grows fastest."""

    def sum(self, node: int, terms: Sequence[float]) -> float:
        return max(terms)

    def product(self, node: int, left: float, right: float) -> float:
        return left + right

    def quotient(self, node: int, degrees: Sequence[float]) -> float:
        return degrees[0] - degrees[1]

    def power(self, node: int, degrees: Sequence[float]) -> float:
        exponent = self.graph.exponent(node)
        return degrees[0] * (1 if exponent is None else exponent)

    def magnitude(self, node: int, degrees: Sequence[float]) -> float:
        return degrees[0]

    rounding = magnitude

    def other(self, node: int, degrees: Sequence[float]) -> float:
        return 0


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
        counts = [
            node
            for node in graph.find(roots, "state", "param")
            if graph.nodes[node][0] == "state" or graph.nodes[node][2] in populations
        ]
        self.degrees = _Degree(graph).fold(roots, dict.fromkeys(counts, 1.0))
        self.reads_counts = graph.dependents(roots, counts)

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

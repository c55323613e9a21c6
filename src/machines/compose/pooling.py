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
    """The degree of each node, given that of the counts. A sum grows as its fastest term does."""

    def sum(self, node: int, terms: Sequence[float]) -> float:
        return max(terms)

    def product(self, node: int, left: float, right: float) -> float:
        return left + right

    def quotient(self, node: int, facts: Sequence[float]) -> float:
        return facts[0] - facts[1]

    def power(self, node: int, facts: Sequence[float]) -> float:
        exponent = self.graph.exponent(node)
        return facts[0] * (1 if exponent is None else exponent)

    def magnitude(self, node: int, facts: Sequence[float]) -> float:
        return facts[0]

    rounding = magnitude

    def other(self, node: int, facts: Sequence[float]) -> float:
        return 0


class Scaling:
    """How a graph's nodes grow with the number of individuals.

    Attributes:
        graph: The graph.
        counts: The leaves that count individuals: the states, and the given parameters and inputs.
        degrees: The degree of each node that the roots need.
        reads_counts: The nodes that depend on a count.
    """

    def __init__(
        self, graph: Graph, roots: Collection[int], params: Collection[int] = (), inputs: Collection[int] = ()
    ) -> None:
        """`params` and `inputs` are the positions of those that are counts."""
        self.graph = graph
        self.counts = graph.find(roots, "state")
        for op, positions in (("param", params), ("input", inputs)):
            self.counts += [leaf for leaf in graph.find(roots, op) if graph.nodes[leaf][2] in positions]
        self.degrees = _Degree(graph).fold(roots, dict.fromkeys(self.counts, 1.0))
        self.reads_counts = graph.dependents(roots, self.counts)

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

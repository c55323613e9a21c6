"""Who infects whom: the infected compartments without which a marked term would be 0."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from machines.expression.folds import Rules
from machines.expression.graph import ZERO
from machines.model.infection import IMPORTED
from machines.model.system import OpenSystem

_Compartments: TypeAlias = frozenset[str]
_NONE: _Compartments = frozenset()


def causes_of(system: OpenSystem, roots: list[int], infected: Mapping[int, str]) -> list[_Compartments]:
    """For each root, the causes of the infections in it. `infected` names those states' compartments.

    In βSI/(S + E + I) only I is a cause. Where the form does not tell, all the infected that are read count.
    """
    graph = system.graph
    leaves = {
        leaf: frozenset([infected[state]])
        for leaf in graph.find(roots, "state")
        if (state := graph.nodes[leaf][2]) in infected
    }
    read = _Union(graph).fold(roots, known=leaves)
    sources = _Sources(graph).fold(roots, known={ZERO: _NONE, **leaves})
    marked = {}
    for term in graph.find(roots, "infection"):
        certain = sources[term]
        marked[term] = read[term] if certain is None else certain
    causes = _Union(graph).fold(roots, known=marked)
    return [causes[root] for root in roots]


class _Union(Rules[_Compartments]):
    """All the compartments that are found anywhere below a node."""

    def other(self, node: int, facts: Sequence[_Compartments]) -> _Compartments:
        return _NONE.union(*facts)

    selection = delayed = other


class _Sources(Rules[_Compartments | None]):
    """Infected compartments such that a node is 0 when all of them are empty, or None if none are known."""

    def other(self, node: int, facts: Sequence[_Compartments | None]) -> None:
        return None

    def sum(self, node: int, terms: Sequence[_Compartments | None]) -> _Compartments | None:
        known = [term for term in terms if term is not None]
        return _NONE.union(*known) if len(known) == len(terms) else None

    def product(
        self, node: int, left: _Compartments | None, right: _Compartments | None
    ) -> _Compartments | None:
        if left is None or right is None:
            return right if left is None else left
        return left | right

    def linear(self, node: int, facts: Sequence[_Compartments | None]) -> _Compartments | None:
        op, _, data = self.graph.nodes[node]
        # Imported infections are caused by nobody in the model.
        return _NONE if op == "infection" and data == IMPORTED else facts[0]

    def through_zero(self, node: int, facts: Sequence[_Compartments | None]) -> _Compartments | None:
        return facts[0]

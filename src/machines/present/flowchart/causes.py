"""Who infects whom: the infected compartments without which a marked term would be 0."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from machines.expression.folds import Rules
from machines.expression.graph import ZERO, Graph
from machines.model.infection import IMPORTED
from machines.model.system import OpenSystem

_Compartments: TypeAlias = frozenset[str]
_NONE: _Compartments = frozenset()


def causes_of(
    system: OpenSystem, rates: Sequence[tuple[int, str | None]], infected: Mapping[int, str]
) -> list[_Compartments]:
    """For each rate, the compartments that cause the infections in it.

    Each rate is a node, with the compartment that its flow leaves, if any. `infected` gives the compartment
    of each infected state. In βSI/(S + E + I) only I is a cause, even if S carries another parasite. Where
    the form does not tell, the causes are all the infected with which the rate rises.
    """
    graph = system.graph
    leaves = {
        leaf: frozenset([infected[state]])
        for leaf in graph.find([rate for rate, _ in rates], "state")
        if (state := graph.nodes[leaf][2]) in infected
    }
    by_source: dict[str | None, list[int]] = {}
    for rate, source in rates:
        by_source.setdefault(source, []).append(rate)
    causes: dict[tuple[int, str | None], _Compartments] = {}
    for source, roots in by_source.items():
        marked = _causes_of_terms(graph, graph.find(roots, "infection"), leaves, source)
        found = _Union(graph).fold(roots, known=marked) if marked else {}
        causes |= {(root, source): found.get(root, _NONE) for root in roots}
    return [causes[rate] for rate in rates]


def _causes_of_terms(
    graph: Graph, terms: Sequence[int], leaves: Mapping[int, _Compartments], source: str | None
) -> dict[int, _Compartments]:
    """The causes of each marked term, in flows that leave the compartment `source`."""
    exposed = frozenset([source]) if source else _NONE
    certain = _Sources(graph, exposed).fold(terms, known={ZERO: _NONE, **leaves})
    effects = _Directions(graph).fold(
        terms, known={leaf: _Effects(own, _NONE) for leaf, own in leaves.items()}
    )
    causes = {}
    for term in terms:
        found = certain[term]
        if found is None or (found and found == exposed):
            found = effects[term].raising - exposed
        causes[term] = found
    return causes


class _Union(Rules[_Compartments]):
    """All the compartments that are found anywhere below a node."""

    def other(self, node: int, facts: Sequence[_Compartments]) -> _Compartments:
        return _NONE.union(*facts)

    selection = delayed = other


class _Effects(NamedTuple):
    """The compartments with which a node may rise, those with which it may fall, and the node's sign."""

    raising: _Compartments
    lowering: _Compartments
    sign: int = 1

    def times(self, sign: int) -> "_Effects":
        return self if sign > 0 else _Effects(self.lowering, self.raising, -self.sign)

    @property
    def reciprocal(self) -> "_Effects":
        return _Effects(self.lowering, self.raising, self.sign)


class _Directions(Rules[_Effects]):
    """In which direction each compartment moves a node. States, parameters and sums are taken as positive."""

    def other(self, node: int, facts: Sequence[_Effects]) -> _Effects:
        raising = _NONE.union(*(fact.raising for fact in facts))
        return _Effects(raising, _NONE.union(*(fact.lowering for fact in facts)))

    def leaf(self, node: int) -> _Effects:
        op, _, value = self.graph.nodes[node]
        return _Effects(_NONE, _NONE, -1 if op == "const" and value < 0 else 1)

    def sum(self, node: int, terms: Sequence[_Effects]) -> _Effects:
        is_difference = self.graph.nodes[node][0] == "subtract"
        return self.other(node, [terms[0], terms[1].times(-1)] if is_difference else terms)

    def linear(self, node: int, facts: Sequence[_Effects]) -> _Effects:
        return facts[0].times(-1 if self.graph.nodes[node][0] == "negative" else 1)

    def product(self, node: int, left: _Effects, right: _Effects) -> _Effects:
        both = self.other(node, [left.times(right.sign), right.times(left.sign)])
        return both._replace(sign=left.sign * right.sign)

    def quotient(self, node: int, facts: Sequence[_Effects]) -> _Effects:
        return self.product(node, facts[0], facts[1].reciprocal)

    def power(self, node: int, facts: Sequence[_Effects]) -> _Effects:
        if len(facts) == 1:
            return facts[0] if (self.graph.exponent(node) or 1) > 0 else facts[0].reciprocal
        base, exponent = facts
        # (1 − p) to the power I falls with I, and 2 to that power rises.
        return self.other(node, [base.times(exponent.sign), exponent, exponent.times(-1)])


class _Sources(Rules[_Compartments | None]):
    """Infected compartments such that a node is 0 when all of them are empty, or None if none are known.

    Attributes:
        exposed: The compartment of those who get infected. As a factor of a product, it is not a cause.
    """

    def __init__(self, graph: Graph, exposed: _Compartments) -> None:
        super().__init__(graph)
        self.exposed = exposed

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
        if self.exposed and self.exposed in (left, right):
            return right if left == self.exposed else left
        return left | right

    def linear(self, node: int, facts: Sequence[_Compartments | None]) -> _Compartments | None:
        op, _, data = self.graph.nodes[node]
        # Imported infections are caused by nobody in the model.
        return _NONE if op == "infection" and data == IMPORTED else facts[0]

    def through_zero(self, node: int, facts: Sequence[_Compartments | None]) -> _Compartments | None:
        return facts[0]

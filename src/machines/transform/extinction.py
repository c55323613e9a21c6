"""The states that can die out, as the infected can: once all are zero they stay so, and none goes below.

The solver follows such states with a relative tolerance however small they become, so that an epidemic
can return from a deep minimum at the right time.
"""

from collections.abc import Sequence

from machines.expression.folds import Rules
from machines.expression.graph import ZERO, Graph
from machines.expression.lags import LAGS

# A model with more states than this is not searched, since the time grows with the square of their number.
_MOST_STATES = 100
_POSITIVE = frozenset({1})
_NEGATIVE = frozenset({-1})


def can_die_out(graph: Graph, rates: Sequence[int]) -> list[int]:
    """The largest set of states whose rates are zero when they are. It is empty if one could go below."""
    members = set(range(len(rates))) if len(rates) <= _MOST_STATES else set()
    while members:
        is_zero = _IsZero(graph, members, in_the_past_too=True).fold(rates)
        fed_from_outside = {i for i in members if not is_zero[rates[i]]}
        if not fed_from_outside:
            break
        members -= fed_from_outside
    for state in members:
        rate = rates[state]
        # What is left of the rate when this one state has reached zero must not take from it.
        is_gone = _IsZero(graph, {state}, in_the_past_too=False).fold([rate])
        gone = {node: frozenset[int]() for node in is_gone if is_gone[node]}
        if -1 in _Signs(graph, is_zero).fold([rate], gone)[rate]:
            return []
    return sorted(members)


class _IsZero(Rules[bool]):
    """Whether a node is zero when some states are zero now, and perhaps `in_the_past_too`."""

    def __init__(self, graph: Graph, states: set[int], in_the_past_too: bool) -> None:
        super().__init__(graph)
        self._states = states
        self._in_the_past_too = in_the_past_too

    def leaf(self, node: int) -> bool:
        op, _, position = self.graph.nodes[node]
        return node == ZERO or (op == "state" and position in self._states)

    def sum(self, node: int, terms: Sequence[bool]) -> bool:
        return all(terms)

    def product(self, node: int, left: bool, right: bool) -> bool:
        return left or right

    def through_zero(self, node: int, facts: Sequence[bool]) -> bool:
        return facts[0]

    def delayed(self, node: int, facts: Sequence[bool]) -> bool:
        return facts[0] and self._in_the_past_too and self.graph.nodes[node][0] in LAGS

    def other(self, node: int, facts: Sequence[bool]) -> bool:
        return False


class _Signs(Rules[frozenset[int]]):
    """The signs, 1 and −1, of the terms that a node would have if it were multiplied out.

    Only the nodes that vanish with the states that die out are opened. Any other, such as 1 − I, is taken
    to be a positive factor.
    """

    def __init__(self, graph: Graph, vanishes: dict[int, bool]) -> None:
        super().__init__(graph)
        self._vanishes = vanishes

    def leaf(self, node: int) -> frozenset[int]:
        return _NEGATIVE if self.graph.constants.get(node, 0) < 0 else _POSITIVE

    def products(self, node: int, factors: Sequence[frozenset[int]]) -> frozenset[int]:
        pairs = zip(factors[::2], factors[1::2], strict=True)
        return frozenset(a * b for left, right in pairs for a in left for b in right)

    def sum(self, node: int, terms: Sequence[frozenset[int]]) -> frozenset[int]:
        if not self._vanishes[node]:
            return _POSITIVE
        first, second = terms
        return first | (_negated(second) if self.graph.nodes[node][0] == "subtract" else second)

    def linear(self, node: int, facts: Sequence[frozenset[int]]) -> frozenset[int]:
        return (
            _negated(facts[0]) if self.graph.nodes[node][0] == "negative" else self.through_zero(node, facts)
        )

    def through_zero(self, node: int, facts: Sequence[frozenset[int]]) -> frozenset[int]:
        return facts[0] if self._vanishes[node] else _POSITIVE

    def delayed(self, node: int, facts: Sequence[frozenset[int]]) -> frozenset[int]:
        return _POSITIVE

    def other(self, node: int, facts: Sequence[frozenset[int]]) -> frozenset[int]:
        return _POSITIVE


def _negated(signs: frozenset[int]) -> frozenset[int]:
    return frozenset(-sign for sign in signs)

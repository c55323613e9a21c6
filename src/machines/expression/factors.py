"""Taking a state out of an expression as a factor, to find a flow's rate per member of its source."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

from machines.expression.folds import Rules
from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.operations import FORMS, Form

_States: TypeAlias = frozenset[int]
_NO_STATES: _States = frozenset()


class _CommonFactors(Rules[_States]):
    """The states that are a factor of every term of a node."""

    def sum(self, node: int, terms: Sequence[_States]) -> _States:
        op, args, _ = self.graph.nodes[node]
        if FORMS[op] is not Form.PRODUCTS:
            # A term or a branch that is 0 has every factor.
            terms = [term for term, arg in zip(terms, args[-2:], strict=True) if arg != ZERO]
        return frozenset.intersection(*terms) if terms else _NO_STATES

    def product(self, node: int, left: _States, right: _States) -> _States:
        return left | right

    def quotient(self, node: int, facts: Sequence[_States]) -> _States:
        return facts[0]

    def other(self, node: int, facts: Sequence[_States]) -> _States:
        return _NO_STATES

    delayed = other
    extreme = other


class Factors:
    """Knows which of some `states`, given as nodes, are factors of each node that the roots need."""

    def __init__(self, graph: Graph, roots: Iterable[int], states: Collection[int]) -> None:
        self._graph = graph
        self._factors = _CommonFactors(graph).fold(roots, {state: frozenset({state}) for state in states})

    def states_in(self, node: int) -> list[int]:
        """The states that are factors of a node."""
        return sorted(self._factors.get(node, _NO_STATES))

    def _has_factor(self, node: int, state: int) -> bool:
        return state in self._factors.get(node, _NO_STATES)

    def without(self, node: int, state: int) -> int | None:
        """The node a such that the given node is a · state, or None if it is not of that form."""
        if node in (state, ZERO):
            return ONE if node == state else ZERO
        if not self._has_factor(node, state):
            return None
        op, args, data = self._graph.nodes[node]
        divided = list(args)
        for k in self._arguments_to_divide(node, state):
            divided[k] = self.without(args[k], state) or ZERO
        return divided[0] if op == "infection" else self._graph.apply(op, tuple(divided), data)

    def copied(self, node: int, state: int, part: int, into: Graph, new: Mapping[int, int]) -> int:
        """A copy of a · state in another graph, as a · part. Marks of infection stay.

        `part` is a node of that graph, and `new` maps all that the given node needs to their copies there.
        """
        if node in (state, ZERO):
            return part if node == state else ZERO
        op, args, data = self._graph.nodes[node]
        copies = [new[arg] for arg in args]
        for k in self._arguments_to_divide(node, state):
            copies[k] = self.copied(args[k], state, part, into, new)
        return into.apply(op, tuple(copies), data)

    def _arguments_to_divide(self, node: int, state: int) -> Sequence[int]:
        """The positions of one factor of each product, of both terms or branches, or else of the first."""
        op, args, _ = self._graph.nodes[node]
        if FORMS[op] is Form.PRODUCTS:
            return [k if self._has_factor(args[k], state) else k + 1 for k in range(0, len(args), 2)]
        if FORMS[op] in (Form.SUM, Form.SELECTION):
            return range(len(args))[-2:]
        return [0]

    def affine(self, node: int, state: int) -> tuple[int, int]:
        """The nodes a and b such that the node is a · state + b. Terms without that factor are all in b."""
        if (scale := self.without(node, state)) is not None:
            return scale, ZERO
        op, args, _ = self._graph.nodes[node]
        if FORMS.get(op) not in (Form.SUM, Form.SELECTION):
            return ZERO, node
        *condition, first, second = args
        scales, rests = zip(self.affine(first, state), self.affine(second, state), strict=True)
        return self._graph.apply(op, (*condition, *scales)), self._graph.apply(op, (*condition, *rests))

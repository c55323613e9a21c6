"""Taking a state out of an expression as a factor: the rate for each member of a stage."""

from collections.abc import Collection, Iterable

from machines.expression.graph import ONE, ZERO, Graph

_NONE: frozenset[int] = frozenset()


class Factors:
    """Knows which of some `states` (nodes) are factors of each node that the roots need."""

    def __init__(self, graph: Graph, roots: Iterable[int], states: Collection[int]) -> None:
        self._graph, self._of = graph, {state: frozenset({state}) for state in states}
        for node in graph.reach(roots):
            if not self._of.keys().isdisjoint(graph.nodes[node][1]) and (found := self._common(node)):
                self._of[node] = found

    def _common(self, node: int) -> frozenset[int]:
        op, args, _ = self._graph.nodes[node]
        each = [self._of.get(arg, _NONE) for arg in args]
        if op in ("multiply", "dot"):
            return frozenset.intersection(*(a | b for a, b in zip(each[::2], each[1::2], strict=True)))
        if op in ("add", "subtract", "where"):
            return frozenset.intersection(*(self._of.get(arg, _NONE) for arg in args[-2:] if arg != ZERO))
        return each[0] if op in ("divide", "negative", "infection") else _NONE

    def states_in(self, node: int) -> list[int]:
        return sorted(self._of.get(node, _NONE))

    def without(self, node: int, state: int) -> int | None:
        """a, where the node is a · state; None if it is not of that form."""
        if node in (state, ZERO):
            return ONE if node == state else ZERO
        if state not in self._of.get(node, _NONE):
            return None
        op, args, data = self._graph.nodes[node]
        inner = list(args)
        if op in ("multiply", "dot"):
            places = [k + (state not in self._of.get(args[k], _NONE)) for k in range(0, len(args), 2)]
        else:
            places = {"add": [0, 1], "subtract": [0, 1], "where": [1, 2]}.get(op, [0])
        for k in places:
            inner[k] = self.without(args[k], state) or ZERO
        return inner[0] if op == "infection" else self._graph.apply(op, tuple(inner), data)

    def affine(self, node: int, state: int) -> tuple[int, int]:
        """(a, b), where the node is a · state + b. Terms that do not have that factor are all in b."""
        if (scale := self.without(node, state)) is not None:
            return scale, ZERO
        graph = self._graph
        op, args, _ = graph.nodes[node]
        if op not in ("add", "subtract", "where"):
            return ZERO, node
        parts = zip(*(self.affine(arg, state) for arg in args[-2:]), strict=True)
        scale, rest = (graph.apply(op, (*args[:-2], *pair)) for pair in parts)
        return scale, rest

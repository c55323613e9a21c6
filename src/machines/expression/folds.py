"""Finding one fact about every node of a graph, from the facts about its arguments.

Many questions have this shape: whether a node is zero when the infected are, which states are its factors,
how it scales with the population, or what its unit is. The answer depends on the algebraic `Form` of each
operation, which is a column of the table of operations, and not on the operation's name. So a new
operation needs no change to any analysis.

To ask a new question, subclass `Rules` and call `fold`. This finds the degree of a polynomial:

    class Degree(Rules[float]):
        def leaf(self, node):
            return 1 if self.graph.varies[node] else 0

        def sum(self, node, terms):
            return max(terms)

        def product(self, node, left, right):
            return left + right

        def other(self, node, facts):
            return math.inf if any(facts) else 0

    degrees = Degree(graph).fold(rates)
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

from machines.expression.graph import Graph
from machines.expression.operations import FORMS, Form

Fact = TypeVar("Fact")


class Rules(ABC, Generic[Fact]):
    """How a fact passes through each form of operation. Each method is given the facts of the arguments.

    A subclass must define `other`. It overrides the other methods only for the forms about which it knows
    more, and each of them says what it falls back on.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def fold(self, roots: Iterable[int], known: Mapping[int, Fact] | None = None) -> dict[int, Fact]:
        """The fact about each node that the roots need. Those in `known` are taken as given."""
        facts = dict(known or {})
        nodes = self.graph.nodes
        rule_of = self._rules_by_operation()
        for node in self.graph.reach(roots):
            if node in facts:
                continue
            op, args, _ = nodes[node]
            if args:
                facts[node] = rule_of.get(op, self.other)(node, [facts[arg] for arg in args])
            else:
                facts[node] = self.leaf(node)
        return facts

    def _rules_by_operation(self) -> dict[str, Callable[[int, Sequence[Fact]], Fact]]:
        rules = {
            Form.SUM: self.sum,
            Form.PRODUCTS: self.products,
            Form.QUOTIENT: self.quotient,
            Form.POWER: self.power,
            Form.LINEAR: self.linear,
            Form.DELAYED: self.delayed,
            Form.GATHERED: self.gathered,
            Form.SELECTION: self.selection,
            Form.EXTREME: self.extreme,
            Form.MAGNITUDE: self.magnitude,
            Form.THROUGH_ZERO: self.through_zero,
            Form.ROUNDING: self.rounding,
            Form.COMPARISON: self.comparison,
            Form.OTHER: self.other,
        }
        return {op: rules[form] for op, form in FORMS.items()}

    @abstractmethod
    def other(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """Any operation for which no other rule is given."""

    def leaf(self, node: int, /) -> Fact:
        """A constant, the time, a state, an input or a parameter. It falls back on `other`."""
        return self.other(node, ())

    def sum(self, node: int, terms: Sequence[Fact], /) -> Fact:
        """Terms that are added or subtracted. It falls back on `other`."""
        return self.other(node, terms)

    def product(self, node: int, left: Fact, right: Fact, /) -> Fact:
        """One product of two factors, which may be one of several in the node. It falls back on `other`."""
        return self.other(node, (left, right))

    def products(self, node: int, factors: Sequence[Fact], /) -> Fact:
        """a·b, or a·b + c·d + …. It is the `sum` of each `product`."""
        pairs = zip(factors[::2], factors[1::2], strict=True)
        terms = [self.product(node, left, right) for left, right in pairs]
        return terms[0] if len(terms) == 1 else self.sum(node, terms)

    def quotient(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """A numerator and a denominator. It falls back on `through_zero`."""
        return self.through_zero(node, facts)

    def power(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """A base, raised to `graph.exponent(node)`. It falls back on `other`."""
        return self.other(node, facts)

    def linear(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """One argument, unchanged but perhaps for its sign. By default its fact is unchanged too."""
        return facts[0]

    def delayed(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """Something linear in the past of the first argument. It falls back on `linear`."""
        return self.linear(node, facts)

    def gathered(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """Something linear in the argument's values in other copies of a box. It falls back on `other`."""
        return self.other(node, facts)

    def selection(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """A condition and two branches. It falls back on the `sum` of the branches."""
        return self.sum(node, facts[1:])

    def extreme(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """The lesser or the greater of two. It falls back on `sum`."""
        return self.sum(node, facts)

    def magnitude(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """An absolute value. It falls back on `through_zero`."""
        return self.through_zero(node, facts)

    def through_zero(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """A function that is zero when its first argument is, such as tanh. It falls back on `other`."""
        return self.other(node, facts)

    def rounding(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """A whole number near the argument. It falls back on `other`."""
        return self.other(node, facts)

    def comparison(self, node: int, facts: Sequence[Fact], /) -> Fact:
        """1 if a relation between two numbers holds, and otherwise 0. It falls back on `other`."""
        return self.other(node, facts)

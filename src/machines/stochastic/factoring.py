"""Each flow's propensity as a weight times a factor that flows have in common.

The weight changes only at jumps. What also changes between them is in the factor: a season, or continuous
mosquitoes. So is a force of infection that very many flows read. Either way, a change in the factor costs
one operation for its whole group.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from math import sqrt
from typing import NamedTuple

from machines.expression.factors import Factors
from machines.expression.graph import ONE, ZERO, Graph

# A term that fewer flows share is cheaper to leave in their weights than to give a group of its own.
_FEWEST_SHARING = 64


class ProductTerm(NamedTuple):
    """One term of a product: a node, and whether it divides."""

    node: int
    divides: bool


def changing_between_jumps(graph: Graph, roots: Sequence[int], continuous: Collection[int]) -> set[int]:
    """The nodes that read the time, the past, a table, or one of the `continuous` states."""
    sources = graph.find(roots, "time", "past", "integral")
    # The cells of a dependency graph cannot read tables, so even a table of a count is left to the solver.
    sources += [node for node in graph.find(roots, "table") if graph.varies[node]]
    sources += [node for node in graph.find(roots, "state") if graph.nodes[node][2] in continuous]
    return graph.dependents(roots, sources)


def weights_and_factors(
    graph: Graph, propensities: Sequence[int], continuous: Collection[int]
) -> tuple[list[int], list[int]]:
    """The weight and the factor of each propensity."""
    changing = changing_between_jumps(graph, propensities, continuous)
    counts = [node for node in graph.find(propensities, "state") if node not in changing]
    count_factors = Factors(graph, [node for node in propensities if node in changing], counts)
    products = [_as_product(graph, node, changing, count_factors) for node in propensities]
    shared = _widely_shared(graph, [terms for _, terms in products])

    weights, factors = [], []
    for is_negated, terms in products:
        of_factor = [term for term in terms if term.node in changing or term in shared]
        weight = _multiplied(graph, [term for term in terms if term not in of_factor])
        factor = _multiplied(graph, of_factor)
        if is_negated and of_factor:
            factor = graph.apply("negative", (factor,))
        elif is_negated:
            weight = graph.apply("negative", (weight,))
        weights.append(weight)
        factors.append(factor)
    return weights, factors


def _widely_shared(graph: Graph, products: Sequence[list[ProductTerm]]) -> set[ProductTerm]:
    """The terms that many flows read; or none, if those would make too many groups."""
    users = Counter(term for terms in products for term in set(terms) if graph.varies[term.node])
    many = max(_FEWEST_SHARING, 2 * sqrt(len(products)))
    shared = {term for term, count in users.items() if count >= many}
    groups = {frozenset(shared.intersection(terms)) for terms in products}
    return shared if len(groups) <= 2 * many else set()


def _as_product(
    graph: Graph, propensity: int, changing: set[int], count_factors: Factors
) -> tuple[bool, list[ProductTerm]]:
    """Whether the propensity is negated, and its terms. `changing` gains the nodes that this makes."""
    is_negated = False
    terms = []
    waiting = [ProductTerm(propensity, False)]
    while waiting:
        node, divides = waiting.pop()
        op, args, _ = graph.nodes[node]
        if op in ("multiply", "divide", "negative", "infection"):
            is_negated ^= op == "negative"
            waiting += [ProductTerm(arg, divides ^ (op == "divide" and k == 1)) for k, arg in enumerate(args)]
        elif node in changing and count_factors.states_in(node):
            # Tracing `if t < 5` leaves a whole rate on each side, from which the counts must be taken out.
            rest = node
            while states := Factors(graph, [rest], count_factors.states_in(node)).states_in(rest):
                rest = Factors(graph, [rest], states[:1]).without(rest, states[0]) or ZERO
                terms.append(ProductTerm(states[0], divides))
            changing.add(rest)
            terms.append(ProductTerm(rest, divides))
        else:
            terms.append(ProductTerm(node, divides))
    return is_negated, terms


def _multiplied(graph: Graph, terms: Sequence[ProductTerm]) -> int:
    """The product. Its constant terms come first, so that they are multiplied out once for the run."""
    product = ONE
    for node, divides in sorted(
        terms, key=lambda term: (bool(graph.varies[term.node]), term.divides, term.node)
    ):
        product = graph.apply("divide" if divides else "multiply", (product, node))
    return product

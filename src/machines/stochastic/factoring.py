"""Each flow's propensity as a weight times a factor that flows have in common.

The weight changes only at jumps. What also changes between them is in the factor: a season, or continuous
mosquitoes. So is a force of infection that very many flows read. Either way, a change in the factor costs
one operation for its whole group.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import reduce
from math import sqrt

from machines.expression.graph import ONE, ZERO, Graph
from machines.transform.waits.factors import Factors

# A node, and whether it divides.
Term = tuple[int, bool]
_FEWEST_SHARING = 64


def changing_between_jumps(graph: Graph, roots: Sequence[int], continuous: Collection[int]) -> set[int]:
    """The nodes that read the time, the past, or one of the `continuous` states."""
    found = set[int]()
    for node in graph.reach(roots):
        op, args, data = graph.nodes[node]
        # A table is read by a routine, and not by a cell.
        is_source = op in ("time", "past", "integral") or (op == "table" and graph.varies[node])
        if is_source or (op == "state" and data in continuous) or not found.isdisjoint(args):
            found.add(node)
    return found


def split(graph: Graph, rates: Sequence[int], continuous: Collection[int]) -> tuple[list[int], list[int]]:
    """The weight and the factor of each rate."""
    moving = changing_between_jumps(graph, rates, continuous)
    counts = [node for node in graph.find(rates, "state") if node not in moving]
    factors = Factors(graph, [rate for rate in rates if rate in moving], counts)
    products = [_product(graph, rate, moving, factors) for rate in rates]
    users = Counter(term for _, terms in products for term in set(terms) if graph.varies[term[0]])
    many = max(_FEWEST_SHARING, 2 * sqrt(len(rates)))
    shared = {term for term, count in users.items() if count >= many}
    if len({frozenset(shared.intersection(terms)) for _, terms in products}) > 2 * many:
        shared = set()
    weights, common = [], []
    for is_negated, terms in products:
        theirs = [term for term in terms if term[0] in moving or term in shared]
        pair = [_multiplied(graph, part) for part in ([term for term in terms if term not in theirs], theirs)]
        if is_negated:
            pair[bool(theirs)] = graph.apply("negative", (pair[bool(theirs)],))
        weights.append(pair[0])
        common.append(pair[1])
    return weights, common


def _product(graph: Graph, rate: int, moving: set[int], factors: Factors) -> tuple[bool, list[Term]]:
    """Whether the rate is negated, and its terms. `moving` gains the nodes that this makes."""
    is_negated, terms, waiting = False, [], [(rate, False)]
    while waiting:
        node, divides = waiting.pop()
        op, args, _ = graph.nodes[node]
        if op in ("multiply", "divide", "negative", "infection"):
            is_negated ^= op == "negative"
            waiting += [(arg, divides ^ (op == "divide" and k == 1)) for k, arg in enumerate(args)]
        elif node in moving and factors.states_in(node):
            # Tracing `if t < 5` leaves a whole rate on each side.
            rest = node
            while states := Factors(graph, [rest], factors.states_in(node)).states_in(rest):
                rest = Factors(graph, [rest], states[:1]).without(rest, states[0]) or ZERO
                terms.append((states[0], divides))
            moving.add(rest)
            terms.append((rest, divides))
        else:
            terms.append((node, divides))
    return is_negated, terms


def _multiplied(graph: Graph, terms: Sequence[Term]) -> int:
    """What is fixed comes first, so that it is multiplied out once for the run."""
    ordered = sorted(terms, key=lambda term: (bool(graph.varies[term[0]]), term[1], term[0]))
    return reduce(
        lambda a, term: graph.apply("divide" if term[1] else "multiply", (a, term[0])), ordered, ONE
    )

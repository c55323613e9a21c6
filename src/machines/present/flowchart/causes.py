"""Who infects whom: the infected compartments without which a marked term would be 0."""

from collections.abc import Mapping
from typing import NamedTuple

from machines.expression.graph import ZERO
from machines.expression.operations import OPERATIONS
from machines.model.flow import MATURING
from machines.model.infection import IMPORTED
from machines.model.system import OpenSystem

# These operations give 0 whenever their first argument is 0.
_PROPORTIONAL_TO_FIRST = {
    "past",
    "integral",
    MATURING,
    *(op for op, row in OPERATIONS.items() if row.is_proportional),
}
_NONE: frozenset[str] = frozenset()


class _Support(NamedTuple):
    """How a node depends on the infected compartments.

    Attributes:
        reads: Those that appear anywhere in it.
        sources: A set of them such that the node is 0 when all are empty, or None if none is known.
    """

    reads: frozenset[str] = _NONE
    sources: frozenset[str] | None = None


def causes_of(system: OpenSystem, roots: list[int], infected: Mapping[int, str]) -> list[frozenset[str]]:
    """For each root, the causes of the infections in it. `infected` names those states' compartments.

    In βSI/(S + E + I) only I is a cause. Where the form does not tell, all the infected that are read count.
    """
    supports, causes = dict[int, _Support](), dict[int, frozenset[str]]()
    for index in system.graph.reach(roots):
        op, args, data = system.graph.nodes[index]
        if op == "state" and data in infected:
            supports[index] = _Support(*[frozenset([infected[data]])] * 2)
        else:
            each = [supports[arg] for arg in args]
            is_nothing = index == ZERO or (op == "infection" and data == IMPORTED)
            sources = _NONE if is_nothing else _sources(op, [support.sources for support in each])
            supports[index] = _Support(_NONE.union(*(support.reads for support in each)), sources)
        reads, sources = supports[index]
        if op == "infection":
            causes[index] = reads if sources is None else sources
        else:
            causes[index] = _NONE.union(*(causes[arg] for arg in args))
    return [causes[root] for root in roots]


def _sources(op: str, each: list[frozenset[str] | None]) -> frozenset[str] | None:
    """The `sources` of a node, given those of its arguments.

    A product is 0 if either factor is. A sum or a choice is known to be 0 only if all its terms are.
    """
    if op in _PROPORTIONAL_TO_FIRST:
        return each[0]
    if op in ("multiply", "dot"):
        pairs = zip(each[::2], each[1::2], strict=True)
        each = [a if b is None else b if a is None else a | b for a, b in pairs]
    elif op == "where":
        each = each[1:]
    elif op not in ("add", "subtract", "minimum", "maximum"):
        return None
    known = [sources for sources in each if sources is not None]
    return _NONE.union(*known) if len(known) == len(each) else None

"""Who infects whom: the infected compartments without which a marked term would be 0."""

from collections.abc import Mapping
from typing import NamedTuple

from machines.expression.graph import ZERO
from machines.expression.operations import OPERATIONS
from machines.model.flow import MATURING
from machines.model.infection import IMPORTED
from machines.model.system import OpenSystem

_AS_FIRST = {"past", "integral", MATURING, *(op for op, row in OPERATIONS.items() if row.is_proportional)}
_NONE: frozenset[str] = frozenset()


class _Support(NamedTuple):
    """The infected compartments that a node reads, and those that make it other than 0, if only they do."""

    reads: frozenset[str] = _NONE
    makers: frozenset[str] | None = None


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
            makers = _NONE if is_nothing else _makers(op, [support.makers for support in each])
            supports[index] = _Support(_NONE.union(*(support.reads for support in each)), makers)
        reads, makers = supports[index]
        if op == "infection":
            causes[index] = reads if makers is None else makers
        else:
            causes[index] = _NONE.union(*(causes[arg] for arg in args))
    return [causes[root] for root in roots]


def _makers(op: str, each: list[frozenset[str] | None]) -> frozenset[str] | None:
    if op in _AS_FIRST:
        return each[0]
    if op in ("multiply", "dot"):
        pairs = zip(each[::2], each[1::2], strict=True)
        each = [a if b is None else b if a is None else a | b for a, b in pairs]
    elif op == "where":
        each = each[1:]
    elif op not in ("add", "subtract", "minimum", "maximum"):
        return None
    known = [makers for makers in each if makers is not None]
    return _NONE.union(*known) if len(known) == len(each) else None

"""The states that can die out: as with the infected, zero keeps them at zero, and they never go below it."""

from collections.abc import Sequence

from machines.expression.graph import ZERO, Graph
from machines.expression.operations import OPERATIONS

_LARGEST = 100
_SCALING = {op for op, row in OPERATIONS.items() if row.is_proportional} | {"past", "integral"}


def can_die_out(graph: Graph, rates: Sequence[int]) -> list[int]:
    """The largest set whose rates are in proportion to its members. A large model is not searched."""
    members = set(range(len(rates))) if len(rates) <= _LARGEST else set()
    order, zero = graph.reach(rates) if members else [], set[int]()
    while members:
        zero = _vanishing(graph, order, members)
        if not (fed := {i for i in members if rates[i] not in zero}):
            break
        members -= fed
    return [] if any(_may_turn_negative(graph, rates[i], i, zero) for i in members) else sorted(members)


def _vanishing(graph: Graph, order: Sequence[int], states: set[int], with_past: bool = True) -> set[int]:
    """The nodes that are zero when these states are."""
    zero = {ZERO}
    for node in order:
        op, args, data = graph.nodes[node]
        each = [arg in zero for arg in args]
        if op in ("multiply", "dot"):
            vanishes = all(a or b for a, b in zip(each[::2], each[1::2], strict=True))
        elif op in ("add", "subtract", "maximum", "where"):
            vanishes = all(each[-2:])
        elif op in _SCALING:
            vanishes = each[0] and (with_past or op not in ("past", "integral"))
        else:
            vanishes = op == "state" and data in states
        if vanishes:
            zero.add(node)
    return zero


def _may_turn_negative(graph: Graph, rate: int, state: int, proportional: set[int]) -> bool:
    """Whether a term with a minus sign is left when the state is zero. A factor like 1 − I counts as plus."""
    order = graph.reach([rate])
    gone, signs = _vanishing(graph, order, {state}, with_past=False), dict[int, set[int]]()
    for node in order:
        op, args, data = graph.nodes[node]
        each = [signs[arg] for arg in args]
        if node in gone:
            signs[node] = set()
        elif op in ("multiply", "dot"):
            pairs = zip(each[::2], each[1::2], strict=True)
            signs[node] = {a * b for left, right in pairs for a in left for b in right}
        elif op == "negative" or (op == "subtract" and node in proportional):
            signs[node] = set().union(*each[:-1], (-sign for sign in each[-1]))
        elif node in proportional and args and op not in ("past", "integral"):
            signs[node] = set().union(*(each[-2:] if op in ("add", "maximum", "where") else each[:1]))
        else:
            signs[node] = {-1 if op == "const" and data < 0 else 1}
    return -1 in signs[rate]

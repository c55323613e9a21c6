"""Reading a node of one box as a sum of the box's flows and inputs.

Such a node counts individuals. An output `infected + imported` is one for each event of either flow. The
test is on the formulas as they are written: `a * S + b * S` is the sum of the flows `a * S` and `b * S`,
and `(a + b) * S` is not.
"""

from collections import defaultdict
from collections.abc import Container, Sequence
from math import prod
from typing import NamedTuple

from machines.expression.graph import ONE, ZERO
from machines.model.names import Layout
from machines.model.stages import stage_count, total_shape
from machines.model.system import OpenSystem


class Summand(NamedTuple):
    """One term of such a sum.

    Attributes:
        position: Its position among the system's flows, or among its inputs.
        is_input: Whether it is an input.
    """

    position: int
    is_input: bool = False


class FlowSums:
    """Finds the summands of a box's outputs, and of what its flows have as `each=`.

    Each method returns None for a node that is no such sum.
    """

    def __init__(self, system: OpenSystem, outputs: Sequence[str]) -> None:
        """`outputs` has a name for each of the system's `shapes`."""
        self._system = system
        self._graph = system.graph.copy()
        roots = [*system.readings, *(flow.each for flow in system.flows if flow.each is not None)]
        self._unmarked = self._graph.rewrite(roots, lambda _, op, args, data: args[0], ["infection"])
        self._flows_by_rate: dict[int, list[int]] = defaultdict(list)
        for position, flow in enumerate(system.flows):
            self._flows_by_rate[self._unmarked[flow.rate]].append(position)
        self._namesakes = _namesakes(Layout("output", outputs, system.shapes), system.flow_names)

    def of_signal(self, position: int) -> list[Summand] | None:
        """The summands of one number among the outputs."""
        return self._summands(self._system.signals[position], self._namesakes.get(position, ()))

    def of_each(self, node: int) -> list[Summand] | None:
        """The summands of a flow's `each`."""
        return self._summands(node, ())

    def _summands(self, root: int, namesakes: Container[int]) -> list[Summand] | None:
        found: list[Summand] = []
        waiting = [self._unmarked[root]]
        while waiting:
            node = waiting.pop()
            op, args, data = self._graph.nodes[node]
            if flows := self._flows_with_rate(node, namesakes):
                if len(flows) > 1:
                    return None
                found.append(Summand(flows[0]))
            elif op == "input":
                found.append(Summand(data, is_input=True))
            elif op == "add":
                waiting += reversed(args)
            elif op == "dot" and set(args[::2]) == {ONE}:
                waiting += reversed(args[1::2])
            elif node != ZERO:
                return None
        return found

    def _flows_with_rate(self, node: int, namesakes: Container[int]) -> list[int]:
        """Flows with equal formulas have one node. The output's name decides, or else having a source."""
        flows = self._system.flows
        candidates = self._flows_by_rate.get(node, [])
        if named := [k for k in candidates if k in namesakes]:
            return named
        if not self._graph.nodes[node][1]:
            return []  # An output that is a state or a parameter is not a flow that happens to equal it.
        # One that follows every event of another adds nothing to what that other says.
        candidates = [k for k in candidates if flows[k].each != flows[k].rate]
        return [k for k in candidates if flows[k].source] or candidates


def _namesakes(outputs: Layout, flows: Layout) -> dict[int, range]:
    """For each number of an output that has the name of a flow, the positions of that element of the flow."""
    found = {}
    for entry, name in enumerate(outputs.paths):
        flow = flows.entries.get(name)
        if flow is None or prod(total_shape(flows, flow)) != len(outputs.span(entry)):
            continue
        count = stage_count(flows, flow)
        for position, first in zip(outputs.span(entry), flows.span(flow)[::count], strict=True):
            found[position] = range(first, first + count)
    return found

"""What a system alone decides of its random runs: the stoichiometry, and the compiled weights."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import reduce
from itertools import accumulate, chain, pairwise
from typing import Any

import numpy as np

from machines.compile.program import Program
from machines.expression.graph import NOW, ZERO
from machines.expression.lags import steady
from machines.expression.tracer import Tracer, node_of, where
from machines.integrate.system import CompiledSystem
from machines.model.flow import Transition
from machines.stochastic.cells import Cells
from machines.stochastic.process import JumpProcess
from machines.transform.delays import DENSE_OUTPUT
from wiring import cached_property

# Up to this many operations, computing every weight is quicker than finding those that have changed.
_SMALL = 250
# Up to this many flows, choosing each state's change is quicker than branching to one flow's.
_FEW = 10


class JumpCode:
    """`flows` are those with a rate, in the process's order, then the waits; `positions` are the system's.

    Entry e of the stoichiometry belongs to the flow `flow_of[e]`, and adds `counts[e]` to `states[e]`. The
    rest are by state: its stage or −1, whether it changes between jumps, whether the solver's rates or
    conditions read it, and whether any rate does.
    """

    def __init__(self, system: CompiledSystem) -> None:
        process = system.hidden
        assert isinstance(process, JumpProcess)
        self.process, self._system, graph = process, system, system.graph
        self._programs: dict[Hashable, Program] = {}
        self.positions = np.array([*process.order, *(wait.flow for wait in process.waits)], dtype=np.int64)
        self.flows = [process.flows[k] for k in self.positions]
        self.names = [process.names[k] for k in self.positions]
        self.is_move = np.isin(self.positions, process.moves)
        entries = [_entries(flow) for flow in self.flows]
        self.starts = np.array([0, *accumulate(map(len, entries))], dtype=np.int64)
        self.flow_of = np.repeat(np.arange(len(entries)), np.diff(self.starts))
        self.states, self.counts = np.array([*chain(*entries)], dtype=np.int64).reshape(-1, 2).T.copy()

        self.stage_of = np.full(system.size, -1, dtype=np.int64)
        self.stage_of[[wait.state for wait in process.waits]] = np.arange(len(process.waits))
        self.changing = np.flatnonzero(np.array(system.rates) != ZERO)
        read = [*system.rates, *system.root_functions]
        later = [*read, *system.signals, *(node for each in system.triggers for node in each.nodes)]
        recalled = [graph.nodes[node][2] for node in graph.find(later, "recall")]
        self.is_coupled = self._reading(read)
        self.is_coupled[[each.column for each in recalled if each.table == DENSE_OUTPUT]] = True
        self.is_coupled[self.changing] = True
        self.is_read = self._reading([*process.weights, *process.factors]) | self.is_coupled
        self.readable = [*graph.leaves("state", system.own), *system.signals]
        self.needs_solver = bool(len(self.changing) or system.triggers or system.delayed)

    @classmethod
    def of(cls, system: CompiledSystem) -> JumpCode:
        code: JumpCode = system.blanks.get("jumps") or system.blanks.setdefault("jumps", cls(system))
        return code

    def _reading(self, nodes: Sequence[int]) -> Any:
        graph, found = self._system.graph, np.zeros(self._system.size, dtype=bool)
        found[[graph.nodes[node][2] for node in graph.find(nodes, "state")]] = True
        return found

    def program(self, key: Hashable, nodes: Sequence[int]) -> Program:
        """For nodes as they were before the passes. Their lags count as zero."""
        if key not in self._programs:
            graph = self._system.graph.copy()
            values = steady(graph, nodes, {}) if self._system.delayed else nodes
            self._programs.setdefault(key, Program(graph, {"values": values}, self._system.parameters))
        return self._programs[key]

    @cached_property
    def cells(self) -> Cells | None:
        """Of a large model, the weights and then the factors."""
        graph, roots = self._system.graph, [*self.process.weights, *self.process.factors]
        cost = len(roots) + sum(
            len(graph.nodes[node][1]) / 2 for node in graph.reach(roots) if graph.varies[node]
        )
        return Cells(graph, roots, self._system.size) if cost > _SMALL else None

    @cached_property
    def sums(self) -> Program:
        """Of a small model: each group's running sums, the factors, and a number below 0 at a fault."""
        graph, process = self._system.graph.copy(), self.process
        weights = [Tracer(graph, node) for node in process.weights]
        groups = [list(accumulate(weights[a:b])) for a, b in pairwise(process.starts)]
        room = [1e300 - each[-1] for each in groups[len(process.factors) :]]
        factors = [Tracer(graph, node) for node in process.factors]
        least = reduce(np.minimum, [*weights, *room, *factors[1:]] or factors)
        nodes = [each.node for each in (*chain(*groups), *factors, least)]
        routines = {"values": nodes}
        if len(groups) == len(factors) == 1 and 0 < len(weights) <= _FEW and self._system.size <= 2 * _FEW:
            routines["jump"] = self._jump(weights, groups[0])
        return Program(graph, routines, self._system.parameters)

    def _jump(self, weights: Sequence[Tracer], sums: Sequence[Tracer]) -> list[int]:
        """What `solvers.jumps.plain` needs. In place of the time, the routine is given a uniform draw."""
        graph = sums[0].graph
        point = Tracer(graph, NOW) * sums[-1]

        def chosen(values: Sequence[float]) -> Any:
            """The value of the first flow whose running sum is beyond the point."""
            falls = zip(sums, -np.diff(values), strict=False)
            return sum(((point < total) * float(fall) for total, fall in falls if fall), values[-1])

        changes = np.zeros((self._system.size, len(self.flows)))
        np.add.at(changes, (self.states, self.flow_of), self.counts)
        changes = changes[:, : len(sums)]
        states = [Tracer(graph, node) for node in graph.leaves("state", len(changes))]
        new = [state + chosen(row.tolist()) for state, row in zip(states, changes, strict=True)]
        drained = [new[i] for i in np.flatnonzero((changes < 0).any(axis=1))]
        # Quicker than `minimum`, which must pass on a NaN. The total shows that.
        least = reduce(lambda a, b: where(a < b, a, b), [*weights, *drained])
        return [node_of(graph, each) for each in (*new, chosen(range(len(sums))), sums[-1], least)]


def _entries(flow: Transition) -> list[tuple[int, int]]:
    """One who has waited leaves the stage, even if only to enter it again."""
    if flow.after is None:
        return sorted(flow.change.items(), key=lambda entry: entry[1] > 0)
    return [(flow.source[0][0], -1), *flow.target]

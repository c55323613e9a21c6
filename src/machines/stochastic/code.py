"""What a system alone decides of its stochastic simulation: the stoichiometry, and the compiled rates."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import reduce
from itertools import accumulate, chain, pairwise

import numpy as np

from machines.compile.program import Program
from machines.expression.graph import NOW, ZERO
from machines.expression.lags import steady
from machines.expression.tables import Index, Mask
from machines.expression.tracer import Scalar, Tracer, minimum, node_of, where
from machines.integrate.system import CompiledSystem
from machines.model.flow import Transition
from machines.stochastic.dependency_graph import DependencyGraph
from machines.stochastic.process import JumpProcess
from machines.transform.delays import DENSE_OUTPUT
from wiring import cached_property

# Up to this many operations, computing every weight is quicker than finding those that have changed.
_MOST_OPERATIONS_WITHOUT_CELLS = 250
# Up to this many flows, and twice as many states, one routine without branches makes a whole jump faster.
_MOST_FLOWS_IN_A_WHOLE_JUMP = 10
# A total weight beyond this counts as infinite.
_HUGE = 1e300


class JumpCode:
    """The flows of a system in the samplers' order, with their stoichiometry and their compiled rates.

    Attributes:
        process: What the jump pass found.
        flows: The flows with a rate, group by group, and then the fixed waits.
        names: Their names.
        positions: Their positions among the system's flows.
        keeps_wait: For each flow, whether it takes members from stage to stage with the time waited.
        is_followed: For each flow, whether others happen with its events.
        probabilities: For each distinct node among the probabilities of such followers, its place.
        starts: For each flow, its first entry in the stoichiometry.
        flow_of, states, counts: For each entry, its flow, its state, and how many members it adds.
        stage_of: For each state, the number of its stage, or −1.
        continuous: The states that change between jumps, hidden ones included.
        is_coupled: For each state, whether the solver must restart when a jump changes it.
        is_read: For each state, whether it is coupled or any propensity reads it.
    """

    def __init__(self, system: CompiledSystem) -> None:
        process = system.hidden
        assert isinstance(process, JumpProcess)
        self.process = process
        self._system = system
        self._programs: dict[Hashable, Program] = {}

        self.positions = np.array([*process.order, *(wait.flow for wait in process.waits)], dtype=np.int64)
        self.flows = [process.flows[k] for k in self.positions]
        self.names = [process.names[k] for k in self.positions]
        self.keeps_wait = np.isin(self.positions, process.moves)
        self.is_followed = np.isin(self.positions, [draw.leader for draw in process.draws])
        distinct = dict.fromkeys(draw.probability for draw in process.draws)
        self.probabilities = {node: place for place, node in enumerate(distinct)}

        entries = [_entries(flow) for flow in self.flows]
        self.starts = np.array([0, *accumulate(map(len, entries))], dtype=np.int64)
        self.flow_of = np.repeat(np.arange(len(entries)), np.diff(self.starts))
        self.states, self.counts = np.array([*chain(*entries)], dtype=np.int64).reshape(-1, 2).T.copy()

        self.stage_of = np.full(system.size, -1, dtype=np.int64)
        self.stage_of[[wait.state for wait in process.waits]] = np.arange(len(process.waits))
        self.continuous = np.flatnonzero(np.array(system.rates) != ZERO)
        self.is_coupled = self._coupled_states()
        self.is_read = self._read_by([*process.weights, *process.factors]) | self.is_coupled

    @classmethod
    def of(cls, system: CompiledSystem) -> JumpCode:
        """The code of a system, which is made once."""
        code: JumpCode = system.derived.get("jumps") or system.derived.setdefault("jumps", cls(system))
        return code

    def _read_by(self, nodes: Sequence[int]) -> Mask:
        graph = self._system.graph
        is_read = np.zeros(self._system.size, dtype=bool)
        is_read[[graph.nodes[node][2] for node in graph.find(nodes, "state")]] = True
        return is_read

    def _coupled_states(self) -> Mask:
        """Those that the solver moves or reads, and those whose past it must keep for a lag."""
        system = self._system
        solver_reads = [*system.rates, *system.root_functions]
        is_coupled = self._read_by(solver_reads)
        is_coupled[self.continuous] = True
        everything = [*solver_reads, *system.signals, *chain(*(trigger.nodes for trigger in system.triggers))]
        recalls = [system.graph.nodes[node][2] for node in system.graph.find(everything, "recall")]
        is_coupled[[recall.column for recall in recalls if recall.table == DENSE_OUTPUT]] = True
        return is_coupled

    @cached_property
    def rates(self) -> list[int]:
        """For each flow, the node of its rate as the passes have left it. A follower has none."""
        signals = self._system.signals
        first = len(signals) - len(self.flows)
        return [ZERO if k in self.process.followers else signals[first + k] for k in self.positions]

    def program(self, key: Hashable, nodes: Sequence[int]) -> Program:
        """A program for nodes as they were before the passes. Their lags count as zero."""
        if key not in self._programs:
            graph = self._system.graph.copy()
            values = steady(graph, nodes, {}) if self._system.delayed else nodes
            self._programs.setdefault(key, Program(graph, {"values": values}, self._system.parameters))
        return self._programs[key]

    def readings_program(self, positions: tuple[int, ...]) -> Program:
        """A program for these positions among the machine's states and then its outputs and flows' rates."""
        return self._system.program_for(("stochastic readings", positions), lambda: self.readings(positions))

    def readings(self, positions: Sequence[int]) -> list[int]:
        """The nodes at such positions."""
        return [self._readable[i] for i in positions]

    @cached_property
    def _readable(self) -> list[int]:
        return [*self._system.graph.leaves("state", self._system.own), *self._system.signals]

    def rates_program(self, method: str) -> Program | None:
        """What a method's sampler computes of the rates. Gillespie's algorithm may use `cells` instead."""
        if method == "binomial":
            return self._step_rates
        if method == "leap":
            return self.program("weights", [*self.process.weights, *self.process.factors])
        return None if self.cells else self._running_sums

    @cached_property
    def noise_places(self) -> Index:
        """For each flow, the place of its noise's intensity among the results of `_step_rates`, or −1."""
        has_noise = np.array([flow.noise is not None for flow in self.flows])
        return np.where(has_noise, len(self.flows) + np.cumsum(has_noise) - 1, -1)

    @cached_property
    def _step_rates(self) -> Program:
        """Each propensity, each wait's speed over its length, and each noise's intensity."""
        graph = self._system.graph.copy()
        nodes = [
            graph.apply("divide", (rate, flow.size)) if flow.after is None else rate
            for rate, flow in zip(self.rates, self.flows, strict=True)
        ]
        nodes += [flow.noise for flow in self.flows if flow.noise is not None]
        return Program(graph, {"values": nodes}, self._system.parameters)

    @cached_property
    def cells(self) -> DependencyGraph | None:
        """Of a large model, the dependency graph of the weights and then the factors."""
        graph = self._system.graph
        roots = [*self.process.weights, *self.process.factors]
        arguments = sum(len(graph.nodes[node][1]) for node in graph.reach(roots) if graph.varies[node])
        is_large = len(roots) + arguments / 2 > _MOST_OPERATIONS_WITHOUT_CELLS
        return DependencyGraph(graph, roots, self._system.size) if is_large else None

    @cached_property
    def _running_sums(self) -> Program:
        """Of a small model: each group's running sums, the factors, and a number below 0 at a fault."""
        graph = self._system.graph.copy()
        process = self.process
        weights = [Tracer(graph, node) for node in process.weights]
        factors = [Tracer(graph, node) for node in process.factors]
        groups = [list(accumulate(weights[first:end])) for first, end in pairwise(process.starts)]
        # The sampler finds an infinite weight in a steady group by itself, from the total.
        below_huge = [_HUGE - sums[-1] for sums in groups[len(factors) :]]
        least = reduce(minimum, [*weights, *below_huge, *factors[1:]] or factors)
        routines = {"values": [each.node for each in (*chain(*groups), *factors, least)]}
        is_small = 0 < len(weights) <= _MOST_FLOWS_IN_A_WHOLE_JUMP
        if len(groups) == 1 and is_small and self._system.size <= 2 * _MOST_FLOWS_IN_A_WHOLE_JUMP:
            routines["whole jump"] = self._whole_jump(weights, groups[0])
        return Program(graph, routines, self._system.parameters)

    def _whole_jump(self, weights: Sequence[Tracer], sums: Sequence[Tracer]) -> list[int]:
        """The next states and `gillespie.JUMP_RESULTS`. In place of the time, it reads a uniform number."""
        graph = sums[0].graph
        point = Tracer(graph, NOW) * sums[-1]

        def of_chosen_flow(values: Sequence[float]) -> Scalar:
            """The value of the first flow whose running sum is beyond the point."""
            value: Scalar = values[-1]
            for running_sum, (own, following) in zip(sums, pairwise(values), strict=False):
                if own != following:
                    value = value + (point < running_sum) * float(own - following)
            return value

        changes = np.zeros((self._system.size, len(self.flows)))
        np.add.at(changes, (self.states, self.flow_of), self.counts)
        changes = changes[:, : len(sums)]
        states = [Tracer(graph, node) for node in graph.leaves("state", len(changes))]
        following = [state + of_chosen_flow(row.tolist()) for state, row in zip(states, changes, strict=True)]
        sources = [following[i] for i in np.flatnonzero((changes < 0).any(axis=1))]
        # This is quicker than `minimum`, which must pass on a NaN. The total shows any NaN.
        least = reduce(lambda a, b: where(a < b, a, b), [*weights, *sources])
        return [
            node_of(graph, each) for each in (*following, of_chosen_flow(range(len(sums))), sums[-1], least)
        ]


def _entries(flow: Transition) -> list[tuple[int, int]]:
    """Its states and their changes, sources first. One who has waited leaves, even if only to enter again."""
    if flow.after is None:
        return sorted(flow.change.items(), key=lambda entry: entry[1] > 0)
    return [(flow.source[0][0], -1), *flow.target]

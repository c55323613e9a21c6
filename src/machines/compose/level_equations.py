"""The equations of one level, in a machine that is stratified by another. See `product` for the whole.

Each formula of the first machine is evaluated twice. Its *whole* reads every state as the total over the
levels. Its *part* is what belongs to this level: the flow βSI/N has the part β·S_l·I/N. If the levels have
the same parameters, their parts add up to the whole.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from machines.compose.strata import Level, scaling_of
from machines.expression.factors import Factors
from machines.expression.folds import Rules
from machines.expression.graph import ZERO, Graph
from machines.expression.tracer import Tracer, node_of, where
from machines.model.flow import Transition
from machines.model.system import OpenSystem, Trigger
from wiring import WiringError


def _unmarked(graph: Graph, node: int) -> int:
    op, args, _ = graph.nodes[node]
    return args[0] if op == "infection" else node


def source_factor(
    name: str, flow: Transition, body: OpenSystem, factors: Factors, labels: Sequence[str]
) -> int:
    """The node of the one state that a flow takes from, which must be a factor of its rate."""
    taken = [i for i, count in flow.change.items() if count < 0] or [i for i, _ in flow.source]
    if len(taken) > 1:
        raise WiringError(
            f"the flow {name} takes from both {labels[taken[0]]} and {labels[taken[1]]}, so it is not known "
            "in which level it happens. To stratify by a machine, give each flow one source."
        )
    for leaf in factors.states_in(flow.rate):
        if body.graph.nodes[leaf][2] == taken[0]:
            return leaf
    if flow.rate == ZERO:
        return ZERO
    source = labels[taken[0]]
    raise WiringError(
        f"the flow {name} is not proportional to its source, so its rate for each member is not known. Write "
        f"its rate as u.{source} times a factor, in a function that can be traced."
    )


def factors_of(body: OpenSystem) -> Factors:
    """Knows which states are factors of the rate of each flow."""
    rates = [flow.rate for flow in body.flows]
    return body.remember("factors", lambda: Factors(body.graph, rates, body.graph.find(rates, "state")))


class _PartRules(Rules[int]):
    """For each node of the first machine, a level's part of it. The parts of all levels add up to the whole.

    A state's part is that state in the level. A term that is in proportion to no state is divided by the
    levels' present sizes.
    """

    def __init__(self, level: Level, into: Graph, share: int, degrees: Mapping[int, float]) -> None:
        super().__init__(level.body.graph)
        self._into = into
        self._whole = level.new
        self._states = level.place.states
        self._share = share
        self._degrees = degrees
        leaves = self.graph.find(level.body.order, "state")
        infected = set(level.place.part.infected)
        self._reads_states = self.graph.dependents(level.body.order, leaves)
        self._reads_infected = self.graph.dependents(
            level.body.order, [leaf for leaf in leaves if self.graph.nodes[leaf][2] in infected]
        )

    def other(self, node: int, facts: Sequence[int]) -> int:
        return self._into.apply("multiply", (self._share, self._whole[node]))

    def leaf(self, node: int) -> int:
        op, _, position = self.graph.nodes[node]
        return self._into.node(op, (), self._states[position]) if op == "state" else self.other(node, ())

    def _with_parts(self, node: int, parts: Sequence[int], places: Collection[int]) -> int:
        """The same operation, on the parts of the arguments at these places and the whole of the others."""
        op, args, data = self.graph.nodes[node]
        mixed = [parts[k] if k in places else self._whole[arg] for k, arg in enumerate(args)]
        return self._into.apply(op, tuple(mixed), data)

    def sum(self, node: int, terms: Sequence[int]) -> int:
        return self._with_parts(node, terms, (0, 1))

    def linear(self, node: int, facts: Sequence[int]) -> int:
        return self._with_parts(node, facts, (0,))

    quotient = linear

    def selection(self, node: int, facts: Sequence[int]) -> int:
        return self._with_parts(node, facts, (1, 2))

    def extreme(self, node: int, facts: Sequence[int]) -> int:
        op, args, _ = self.graph.nodes[node]
        is_less = self._into.apply("less", tuple(self._whole[arg] for arg in args))
        first, second = facts if op == "minimum" else reversed(facts)
        return self._into.apply("where", (is_less, first, second))

    def products(self, node: int, factors: Sequence[int]) -> int:
        """One factor of each product is divided: a count if there is one, and the S of βSI before the I."""
        args = self.graph.nodes[node][1]

        def claim(k: int) -> tuple[bool, bool, bool]:
            arg = args[k]
            return self._degrees[arg] > 0, arg in self._reads_states, arg not in self._reads_infected

        return self._with_parts(node, factors, {max(k, k + 1, key=claim) for k in range(0, len(args), 2)})


class LevelEquations:
    """The first machine's equations in one level.

    Attributes:
        level: Its box. Here `level.new` reads each state as its total over the levels.
        flows: Its flows.
        part: For each node of the box, this level's part of it.
        own: For each node of the box's outputs, its value for this level alone, as for a prevalence.
    """

    def __init__(self, graph: Graph, level: Level, share: int, divided: Collection[str]) -> None:
        self.level = level
        self._graph = graph
        body = level.body
        scaling = scaling_of(level.place.part, body, divided)
        self._share = share
        self._scaling = scaling
        rates = self._rates_of_flows_with_sources()
        known = {body.flows[k].rate: rate for k, rate in reversed(rates.items())}
        # A readout repeats a rate without its mark.
        known = {_unmarked(body.graph, old): _unmarked(graph, rate) for old, rate in known.items()} | known
        self.part = _PartRules(level, graph, share, scaling.degrees).fold(body.roots, known)
        self.flows = [
            flow.moved(level.new, level.place.states)._replace(rate=rates.get(k, self.part[flow.rate]))
            for k, flow in enumerate(body.flows)
        ]
        self.own = {node: level.new[node] for node in body.order if not body.graph.nodes[node][1]}
        self.own |= {leaf: self.part[leaf] for leaf in scaling.counts}
        graph.inline(body.graph, body.graph.reach(body.signals), self.own)

    def _rates_of_flows_with_sources(self) -> dict[int, int]:
        place, body, whole = self.level
        factors = factors_of(body)
        rates = {}
        for k, (name, flow) in enumerate(zip(body.flow_names.labels, body.flows, strict=True)):
            if not flow.source or flow.after is not None or flow.each is not None:
                continue
            source = source_factor(name, flow, body, factors, place.part.states.labels)
            state = (
                ZERO
                if source == ZERO
                else self._graph.node("state", (), place.states[body.graph.nodes[source][2]])
            )
            rates[k] = factors.copied(flow.rate, source, state, self._graph, whole)
        return rates

    def is_count(self, node: int) -> bool:
        """Whether an output grows with the number of individuals, as a prevalence does not."""
        return self._scaling.degrees[node] > 0

    def total_and_size(self, output: int, weighted_by: int | None) -> tuple[int, int]:
        """This level's part of an output's numerator, and of the denominator that it has if it is a mean."""
        if weighted_by is not None:
            size = Tracer(self._graph, self.part[weighted_by])
            total = where(size == 0, 0.0, size * Tracer(self._graph, self.own[output]))
            return node_of(self._graph, total), size.node
        means = self._scaling.means(output)
        if len(means) == 1 and means[0].total is not None:
            return self.part[means[0].total], self.part[means[0].weight]
        return self.part[output], self._share

    def signals(self) -> list[int]:
        """Its own outputs: its part of each count, and each mean among its own members."""
        return [(self.part if self.is_count(node) else self.own)[node] for node in self.level.body.signals]

    def triggers(self) -> list[Trigger]:
        """Its events. Their conditions read the totals."""
        place, body, whole = self.level
        return [
            replace(
                trigger.moved(whole, place.states, place.name),
                effect={place.states[i]: self.part[node] for i, node in trigger.effect.items()},
            )
            for trigger in body.triggers
        ]

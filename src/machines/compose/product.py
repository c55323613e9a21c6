"""The equations of a machine that is stratified by another: two processes in the same individuals.

There is a state X_l for each state X of the first machine and each level l, which is a compartment of the
second. With X = Σ X_l over the levels, and N_l the number of individuals in a level:

    a flow of the first machine, a(X, Y, …)·X, becomes a(X, Y, …)·X_l in each level;
    a flow of the second, b(N_l, N_m, …)·N_l, moves b(N_l, N_m, …)·X_l of each compartment X.

So the levels are one well-mixed population. Whatever else the first machine computes (births, outputs, the
effects of events) is divided into a part for each level, and those parts add up to what it would be alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from machines.compose.level_equations import LevelEquations, factors_of, source_factor
from machines.compose.strata import Level, born_into, check_alike, compartments, outputs_of
from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.tracer import Tracer, node_of, where
from machines.model.flow import Members, Transition, weighted_sum
from machines.model.flow_sums import FlowSums
from machines.model.names import Description, Layout
from machines.model.spec import Composite, LevelsBox, Place
from machines.model.stages import stage_positions, total_shape, totals_layout
from machines.model.system import OpenSystem, Trigger
from machines.model.ticks import ticks_of
from wiring import End, WiringError


def plain_name(label: str) -> str:
    """A state's label as the name of a level: `host.I[wild]` gives `host_I_wild`."""
    return label.translate(str.maketrans(".[, ", "____", "]"))


def staged_levels(states: Layout) -> dict[str, list[str]]:
    """For each state of the second machine that has Erlang stages, the levels that those stages become."""
    totals = totals_layout(states)
    levels = [plain_name(label) for label in states.labels]
    return {
        plain_name(label): [levels[i] for i in stages]
        for label, stages in zip(totals.labels, stage_positions(totals, states), strict=True)
        if len(stages) > 1 and plain_name(label) not in levels
    }


def individuals(body: OpenSystem) -> tuple[int, ...]:
    """The compartments that a second process moves: all but counters of events.

    Nothing leaves a counter, and what enters it comes from nowhere, or enters another state as well.
    """
    held = {i for flow in body.flows for i, _ in flow.source}
    held |= {i for flow in body.flows if len(flow.target) <= len(flow.source) for i, _ in flow.target}
    counters = {i for flow in body.flows for i, _ in flow.target} - held
    everything = compartments(body).keys()
    return tuple(sorted(everything - counters or everything))


def _sum(graph: Graph, nodes: Sequence[int]) -> int:
    return weighted_sum(graph, [(1, node) for node in nodes])


def check_levels_machine(body: OpenSystem, labels: Sequence[str]) -> None:
    """Refuse a second machine that does anything but move individuals between its compartments."""
    where_else = "Give that to the machine that is stratified."
    if not body.flows:
        raise WiringError("the machine that gives the levels has no flows. Write it with flows=.")
    for name, flow in zip(body.flow_names.labels, body.flows, strict=True):
        if not (flow.source and flow.target):
            kind, hint = (
                ("death", "") if flow.source else ("birth", " Then born= names the level of newborns.")
            )
            raise WiringError(f"the flow {name} of the levels is a {kind}. {where_else}{hint}")
        if flow.after is not None:
            raise WiringError(f"the flow {name} of the levels has a fixed wait. Give it a rate, or stages=.")
        if sorted(flow.change.values()) != [-1, 1]:
            raise WiringError(f"the flow {name} of the levels must move one individual to another level.")
        source_factor(name, flow, body, factors_of(body), labels)
    for label, drift, history in zip(labels, body.drift, body.history, strict=True):
        if drift != ZERO or history is not None:
            given = "dynamics" if drift != ZERO else "history"
            raise WiringError(f"{given} sets the level {label}, but only flows can say who changes level.")
    if body.triggers:
        raise WiringError("the machine that gives the levels has events, but only flows can change a level.")


def product_system(composite: Composite, inputs: Layout, bodies: Mapping[str, OpenSystem]) -> OpenSystem:
    """The system of a composite with a `levels_box`. `bodies` has, for that box, the second machine's."""
    return _Product(composite, inputs, bodies).system()


class _Product:
    """The work of joining the two machines.

    Attributes:
        graph: The graph of the result.
        members: The first machine's compartments, by position, with the node of each one's size.
        sizes: The node of the number of individuals in each level.
        second: The second machine. Its `new` reads each of its states as the size of that level.
        levels: The first machine's equations in each level.
    """

    def __init__(self, composite: Composite, inputs: Layout, bodies: Mapping[str, OpenSystem]) -> None:
        assert composite.strata
        self._composite = composite
        self._strata = composite.strata
        self._inputs = inputs
        *places, last = composite.places
        assert isinstance(last.part, LevelsBox)
        self._box = last.part
        self.graph = graph = Graph()
        states = graph.leaves("state", composite.states.size)
        self._check(places, bodies)
        sizes = compartments(bodies[places[0].name])
        self.members = {i: sizes.get(i, ONE) for i in self._box.moved}
        self.sizes = [_sum(graph, [states[place.states[i]] for i in self.members]) for place in places]
        self.second = self._copied(last, bodies[last.name], self.sizes)
        check_levels_machine(self.second.body, self._box.machine.states.labels)
        self._initial_shares = self._shares_at_start()
        everyone = Tracer(graph, _sum(graph, self.sizes))
        self._shares = [
            node_of(graph, where(everyone == 0, initial, Tracer(graph, size) / everyone))
            for size, initial in zip(self.sizes, self._initial_shares, strict=True)
        ]
        by_state = zip(*(place.states for place in places), strict=True)
        totals = [_sum(graph, [states[i] for i in twins]) for twins in by_state]
        self.levels = [
            LevelEquations(
                graph, self._copied(place, bodies[place.name], totals), share, self._strata.divided
            )
            for place, share in zip(places, self._shares, strict=True)
        ]

    @staticmethod
    def _check(places: Sequence[Place], bodies: Mapping[str, OpenSystem]) -> None:
        first = Level(places[0], bodies[places[0].name], {})
        for place in places:
            body = bodies[place.name]
            if not body.flows or ticks_of(body):
                raise WiringError(
                    "a machine that is stratified by another needs flows, which say what its compartments "
                    "are, and no discrete steps. Write it with flows= in place of dynamics=."
                )
            check_alike(first, Level(place, body, {}))

    def _copied(self, place: Place, body: OpenSystem, states: Sequence[int]) -> Level:
        """Copy a box's graph, with these nodes for its states."""
        graph = self.graph
        fed: list[int] = []
        for port in place.part.inputs:
            (wire,) = self._composite.filled.wires[End(place.name, port, False)]
            span = self._inputs.span(self._inputs.entries[port])
            leaves = graph.leaves("input", len(span), span.start)
            fed += [graph.apply("multiply", (graph.const(wire.weight), leaf)) for leaf in leaves]
        given = {"state": states, "input": fed, "param": [graph.node("param", (), i) for i in place.params]}
        new: dict[int, int] = {ZERO: ZERO, ONE: ONE}
        for leaf in body.graph.find(body.order, *given):
            op, _, position = body.graph.nodes[leaf]
            new[leaf] = given[op][position]
        graph.inline(body.graph, body.order, new)
        return Level(place, body, new)

    def _shares_at_start(self) -> list[Tracer]:
        """The second machine's initial values over their sum."""
        graph = self.graph
        nodes = [
            graph.const(number) if number is not None else self.second.new[node or ZERO]
            for number, node in zip(self._box.start, self.second.body.initial, strict=True)
        ]
        total = Tracer(graph, _sum(graph, nodes))
        return [Tracer(graph, node) / total for node in nodes]

    def system(self) -> OpenSystem:
        bodies = [each.level.body for each in self.levels]
        moves = self._moves()
        second_signals = self._signals_of_second(moves)
        outputs = self._outputs(second_signals)
        initial, history = self._starts()
        system = OpenSystem(
            self.graph,
            self._inputs,
            self._composite.params.layout.size,
            rates=[each.part[node] for each in self.levels for node in each.level.body.drift],
            initial=initial,
            history=history,
            signals=[*outputs, *(node for each in self.levels for node in each.signals()), *second_signals],
            shapes=[
                *self._output_shapes(),
                *(s for body in bodies for s in body.shapes),
                *self._box.system.shapes,
            ],
            triggers=self._triggers(),
            checks={key: check for body in (*bodies, self.second.body) for key, check in body.checks.items()},
            callbacks=list(dict.fromkeys(f for body in (*bodies, self.second.body) for f in body.callbacks)),
        )
        flows = [flow for each in self.levels for flow in each.flows]
        if self._strata.born is not None:
            levels = {each.level.place.name: each.level for each in self.levels}
            flows = born_into(levels[self._strata.born], list(levels.values()), flows)
        return system.with_flows(self._flow_names(), [*flows, *(move for row in moves for move in row)])

    def _moves(self) -> list[list[Transition]]:
        """For each flow of the second machine, the flow of each compartment of the first."""
        graph = self.graph
        _, body, whole = self.second
        factors = factors_of(body)
        labels = self._box.machine.states.labels
        moves = []
        for k, (name, flow) in enumerate(zip(body.flow_names.labels, body.flows, strict=True)):
            leaf = source_factor(name, flow, body, factors, labels)
            source, target = (self.levels[i].level for i in sorted(flow.change, key=flow.change.__getitem__))
            noise = None if flow.noise is None else whole[flow.noise]
            row = []
            for i, size in self.members.items():
                left: Members = ((source.place.states[i], 1),)
                entered: Members = ((target.place.states[i], 1),)
                rate = factors.copied(flow.rate, leaf, graph.node("state", (), left[0][0]), graph, whole)
                rate = graph.apply("multiply", (graph.const(self._box.factors.get((k, i), 1.0)), rate))
                row.append(Transition(left, entered, rate, source.new[size], keeps_wait=True, noise=noise))
            moves.append(row)
        return moves

    def _flow_names(self) -> Layout:
        """A flow of the second machine has a last axis for the compartments, and is read as their total."""
        names = self.second.body.flow_names
        states = self.levels[0].level.place.part.states.labels
        shapes = []
        descriptions = []
        for entry, shape in enumerate(names.shapes):
            outer = total_shape(names, entry)
            stages = shape[-1] if shape != outer else 1
            shapes.append((*outer, stages * len(self.members)))
            labels = () if shape else (tuple(plain_name(states[i]) for i in self.members),)
            descriptions.append(Description(labels=labels, is_total=True))
        layouts = [(f"{each.level.place.name}.", each.level.body.flow_names) for each in self.levels]
        layouts += [
            (f"{self.second.place.name}.", Layout("flow", names.paths, shapes, descriptions=descriptions))
        ]
        return Layout.joined("flow", layouts).in_levels(self._composite.states.levels)

    def _signals_of_second(self, moves: Sequence[Sequence[Transition]]) -> list[int]:
        """Its outputs, and then the sizes of the levels and of its states that have stages."""
        _, body, whole = self.second
        sums = FlowSums(body, self._box.machine.signals)
        count = sum(map(len, outputs_of(self._box, body).values()))
        signals = []
        for position, node in enumerate(body.signals[:count]):
            summands = sums.of_signal(position)
            if summands and not any(each.is_input for each in summands):
                signals.append(
                    _sum(self.graph, [move.rate for each in summands for move in moves[each.position]])
                )
            else:
                signals.append(whole[node])
        size_of = {each.level.place.name: size for each, size in zip(self.levels, self.sizes, strict=True)}
        for state, stages in staged_levels(self._box.machine.states).items():
            size_of[state] = _sum(self.graph, [size_of[level] for level in stages])
        return signals + [size_of[name] for name in self._box.inner]

    def _output_shapes(self) -> list[tuple[int, ...]]:
        place, body, _ = self.levels[0].level
        shapes = dict(zip(place.part.outputs, body.shapes, strict=False))
        shapes |= dict(zip(self._box.outputs, self._box.system.shapes, strict=False))
        return [shapes[port] for port in self._composite.outputs]

    def _outputs(self, second_signals: Sequence[int]) -> list[int]:
        """The outputs of the whole."""
        of_second = outputs_of(self._box, replace(self._box.system, signals=second_signals))
        by_level = [outputs_of(each.level.place.part, each.level.body) for each in self.levels]
        signals: list[int] = []
        for port in self._composite.outputs:
            if port in of_second:
                signals += of_second[port]
            else:
                signals += [self._pooled(port, k, by_level) for k in range(len(by_level[0][port]))]
        return signals

    def _pooled(self, port: str, k: int, by_level: Sequence[Mapping[str, Sequence[int]]]) -> int:
        """One number of an output. Counts add and means are pooled, with the weights of the wires."""
        graph = self.graph
        wires = self._composite.filled.wires[End("", port, False)]
        weights = {wire.source.box: graph.const(wire.weight) for wire in wires}
        by = self._strata.ratios.get(port)
        totals: list[int] = []
        sizes: list[int] = []
        for each, outputs in zip(self.levels, by_level, strict=True):
            weight = weights[each.level.place.name]
            weighted_by = None if by is None else outputs[by][k % len(outputs[by])]
            total, size = each.total_and_size(outputs[port][k], weighted_by)
            totals += weight, total
            sizes += weight, size
        if by is None and self.levels[0].is_count(by_level[0][port][k]):
            return graph.dot(totals)
        return graph.apply("divide", (graph.dot(totals), graph.dot(sizes)))

    def _starts(self) -> tuple[list[int | None], list[int | None]]:
        """Each level's share of the initial values and histories that are formulas."""
        graph = self.graph
        initial: list[int | None] = []
        history: list[int | None] = []
        for each, share in zip(self.levels, self._initial_shares, strict=True):
            place, body, whole = each.level
            firsts = [None if node is None else whole[node] for node in body.initial]
            for i, number in self._box.undivided_start.items():
                firsts[i] = graph.const(number)
            befores = [None if node is None else whole[node] for node in body.history]
            # A machine that `replace` has put in a level is taken as it is.
            factor = share.node if place.name in self._strata.shares else ONE
            for scaled, nodes in ((initial, firsts), (history, befores)):
                scaled += [
                    None if node is None else graph.apply("multiply", (factor, node)) for node in nodes
                ]
        return initial, history

    def _triggers(self) -> list[Trigger]:
        """An event happens in all levels at once, so that none sees what it has done in another."""
        by_timing: dict[tuple[int, int, int | None, tuple[int, ...]], list[Trigger]] = {}
        for each in self.levels:
            for k, trigger in enumerate(each.triggers()):
                timing = k, id(trigger.event), trigger.condition, tuple(trigger.times)
                by_timing.setdefault(timing, []).append(trigger)
        triggers = []
        for timing in sorted(by_timing, key=lambda timing: timing[0]):
            first, *others = by_timing[timing]
            effect = {i: node for trigger in (first, *others) for i, node in trigger.effect.items()}
            if len(others) + 1 == len(self.levels):
                triggers.append(replace(first, box=first.box.partition(".")[2], effect=effect))
            else:
                # Its timing reads parameters, which may differ between the levels.
                triggers.append(replace(first, effect=effect, is_simultaneous=True))
        return triggers

"""Composition itself: copy each box's graph into one, with every input replaced by the sum of its wires."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise, repeat
from typing import NamedTuple

from machines.compose.erlang import with_stages
from machines.compose.product import product_system
from machines.compose.shapes import declared_inputs, input_shapes, vector_ports
from machines.compose.shared_states import CopiedBox, joined_ticks, shared_start
from machines.compose.strata import Level, as_one_population, divided_input
from machines.expression.graph import MIX, ONE, ZERO, Graph
from machines.model.errors import BadFunction
from machines.model.flow import Transition
from machines.model.names import BadName, Layout, Shape
from machines.model.spec import Composite, GraphBox, LevelsBox, ModelSpec, Primitive
from machines.model.stages import has_stages
from machines.model.system import NO_FLOWS, Checks, OpenSystem, Trigger, Untraced
from machines.model.ticks import without_ticks
from machines.replicas.copies import Wires
from machines.replicas.folding import kinds_in
from machines.replicas.unfolding import plain, unfolded, with_products
from machines.trace.closures import watching
from machines.trace.primitive import trace_primitive
from wiring import End, Wire, WiringError, collector_paused


class WrongShape(WiringError, TypeError):
    """A box that was read from a file is fed another shape than its own. A function would raise TypeError."""


def system_of(spec: ModelSpec, inputs: tuple[Shape, ...] | None = None) -> OpenSystem:
    """The machine's equations, for inputs of these shapes, or by default of those that its ports declare.

    It is traced again only if something that its functions read from outside has changed.
    """
    system = spec.systems.get(inputs)
    if system is None or _is_stale(system):
        system = system_of(spec, declared_inputs(spec)) if inputs is None else _built(spec, inputs)
        spec.systems[inputs] = system
    return system


def _is_stale(system: OpenSystem) -> bool:
    has_changed: Callable[[], bool] = system.remember("is stale", lambda: watching(system.checks))
    return has_changed()


def composed_system(spec: ModelSpec) -> OpenSystem:
    """A box's system for inputs of the shapes with which it was last composed."""
    return system_of(spec, next(reversed(spec.systems), None))


def _built(spec: ModelSpec, inputs: tuple[Shape, ...]) -> OpenSystem:
    if isinstance(spec, Primitive):
        system = plain(trace_primitive(spec, Layout("input", spec.inputs, inputs)))
        if has_stages(spec.states) or any(flow.stages for flow in system.flows):
            return with_stages(system, spec.written_states, spec.states, spec.written_outputs)
        return system
    if isinstance(spec, GraphBox):
        for name, given, wanted in zip(spec.inputs, inputs, spec.system.inputs.shapes, strict=True):
            if given != wanted:
                raise WrongShape(f"the input {name} has the shape {wanted}, but is fed the shape {given}.")
        return spec.system
    if spec.levels_box:
        return _product(spec, spec.levels_box, inputs)
    with collector_paused():
        vectors = vector_ports(spec, inputs)
        parts = spec.parts.items() if vectors else ()
        shapes = {name: input_shapes(name, part, vectors) for name, part in parts}
        if kinds := kinds_in(spec, shapes):
            # Many copies of a few kinds of box are composed as one box of each kind. If that fails, they are
            # composed one by one: a loop among the kinds need not be one among the boxes.
            with suppress(WiringError):
                inliner = _Inliner(kinds.small, inputs, vectors)
                system = inliner.run()
                if folded := kinds.folded(system, [template.body for template, _ in inliner.boxes.values()]):
                    return unfolded(folded)
        return plain(_Inliner(spec, inputs, vectors).run())


def _product(spec: Composite, box: LevelsBox, inputs: tuple[Shape, ...]) -> OpenSystem:
    """One machine stratified by another. No wire runs between its boxes, so they need no ordering."""
    shape_of = dict(zip(spec.inputs, inputs, strict=True))
    bodies = {
        name: _system_in_box(
            name, box.machine if part is box else part, tuple(shape_of[port] for port in part.inputs)
        )
        for name, part in spec.parts.items()
    }
    with collector_paused():
        return product_system(spec, Layout("input", spec.inputs, inputs), bodies)


class _Output(NamedTuple):
    """One output of a box, in the box's own graph.

    Attributes:
        nodes: The node of each of its numbers.
        shape: Its shape.
        order: The nodes that it needs, but for leaves, with arguments first.
        reads: The inputs that it may read.
        surely_reads: The same, without those that an untraced function was seen to ignore.
    """

    nodes: Sequence[int]
    shape: Shape
    order: list[int]
    reads: list[str]
    surely_reads: list[str]


class _Template:
    """A box's system with its nodes sorted by role, which is done once for all the boxes that it fills.

    Attributes:
        body: The system.
        states: Its state leaves, each with the state's position.
        params: Its parameter leaves, each with the parameter's position.
        inputs: For each input, its leaves, each with a position in that input.
        shared: Its constants and time, which are the same in every copy.
        inner: All its other nodes, with arguments first.
    """

    def __init__(self, part: ModelSpec, body: OpenSystem) -> None:
        self.body = body
        self.inner: list[int] = []
        self.shared: list[int] = []
        leaves: dict[str, list[tuple[int, int]]] = {"state": [], "param": [], "input": []}
        for node in body.order:
            op, args, position = body.graph.nodes[node]
            if args:
                self.inner.append(node)
            elif op in leaves:
                leaves[op].append((node, position))
            elif op in ("const", "time"):
                self.shared.append(node)
        self.states = leaves["state"]
        self.params = leaves["param"]
        self.inputs: dict[str, list[tuple[int, int]]] = {}
        for entry, name in enumerate(body.inputs.paths):
            span = body.inputs.span(entry)
            self.inputs[name] = [(node, k - span.start) for node, k in leaves["input"] if k in span]
        self._layout = Layout("output", part.outputs, body.shapes[: len(part.outputs)])
        self._outputs: dict[str, _Output] = {}

    def output(self, name: str) -> _Output:
        """An output, analysed when first asked for, since only those that are wired need it."""
        if name not in self._outputs:
            body = self.body
            entry = self._layout.entries[name]
            nodes = [body.signals[k] for k in self._layout.span(entry)]
            order = [node for node in body.graph.reach(nodes) if body.graph.nodes[node][1]]
            reads = body.inputs_read(nodes)
            surely_reads = body.inputs_read(nodes, probed=True) if body.callbacks else reads
            self._outputs[name] = _Output(nodes, self._layout.shapes[entry], order, reads, surely_reads)
        return self._outputs[name]


class _Inliner:
    """The work of composing one diagram.

    Attributes:
        composite: The filled diagram.
        graph: The graph into which all the boxes are copied.
        inputs: The layout of the diagram's own inputs.
        vectors: The shape of each port that is not a scalar.
        boxes: For each box, its template, and the node of `graph` that each of its nodes has become so far.
        signals: The nodes of each port whose value has been worked out.
        weights: The node of each weight.
        checks: What the boxes' functions read from outside.
        callbacks: The boxes' functions that stay in Python.
        probed: Outputs of such functions that are in a loop only through inputs that they ignore.
    """

    def __init__(self, composite: Composite, inputs: tuple[Shape, ...], vectors: dict[End, Shape]) -> None:
        self.composite = composite
        self.graph = Graph()
        self.inputs = Layout("input", composite.inputs, inputs)
        self.vectors = vectors
        self.boxes: dict[str, tuple[_Template, dict[int, int]]] = {}
        self.signals: dict[End, list[int]] = {}
        self.weights: dict[float, int] = {}
        self.checks: Checks = {}
        self.callbacks: list[Untraced] = []
        self.probed: set[End] = set()

    def run(self) -> OpenSystem:
        """Copy the outputs in the order that their wires need, then sum the inputs, then copy the rest."""
        self._open_boxes()
        filled = self.composite.filled
        for entry, name in enumerate(self.inputs.paths):
            span = self.inputs.span(entry)
            self.signals[End("", name, True)] = self.graph.leaves("input", len(span), span.start)
        for source in self._order():
            self._read_out(source)
        for target in (*filled.wires, *filled.constants):
            self._sum(target)
        copied: list[CopiedBox] = []
        for place in self.composite.places:
            template, new = self.boxes[place.name]
            self.graph.inline(template.body.graph, template.inner, new)
            copied.append((place, template.body, new))
        system = self._joined(copied)
        if any(body.flows for _, body, _ in copied):
            system = self._with_flows(system, copied)
        if self.composite.strata is None:
            return system
        return as_one_population(system, self.composite, [Level(*box) for box in copied])

    def _joined(self, boxes: Sequence[CopiedBox]) -> OpenSystem:
        """Each box's states reach the whole through its index map. Where two meet, their rates add."""
        graph = self.graph
        outer_outputs = [End("", name, False) for name in self.composite.outputs]
        signals = [node for end in outer_outputs for node in self.signals[end]]
        shapes = [self.vectors.get(end, ()) for end in outer_outputs]
        rates = [ZERO] * self.composite.states.size
        triggers: list[Trigger] = []
        for place, body, new in boxes:
            for i, rate in zip(place.states, body.rates, strict=True):
                rates[i] = new[rate] if rates[i] == ZERO else graph.apply("add", (rates[i], new[rate]))
            signals += [new[node] for node in body.signals]
            shapes += body.shapes
            triggers += [each.moved(new, place.states, place.name) for each in without_ticks(body.triggers)]
        initial, history = self._starts(boxes)
        return OpenSystem(
            graph,
            self.inputs,
            self.composite.params.layout.size,
            rates=rates,
            initial=initial,
            history=history,
            signals=signals,
            shapes=shapes,
            triggers=triggers + joined_ticks(graph, boxes),
            checks=self.checks,
            callbacks=self.callbacks,
            flow_names=NO_FLOWS.in_levels(self.composite.states.levels),
        )

    def _starts(self, boxes: Sequence[CopiedBox]) -> tuple[list[int | None], list[int | None]]:
        """The node of each state's initial value and of its history, where those are functions."""
        initial: list[int | None] = [None] * self.composite.states.size
        history = initial.copy()
        for place, body, new in boxes:
            for i, first, before in zip(place.states, body.initial, body.history, strict=True):
                if first is not None:
                    initial[i] = new[first]
                if before is not None:
                    history[i] = new[before]
        by_name = {box[0].name: box for box in boxes}
        for i in self.composite.meetings:
            initial[i], history[i] = shared_start(self.graph, self.composite, i, by_name)
        return initial, history

    def _with_flows(self, system: OpenSystem, boxes: Sequence[CopiedBox]) -> OpenSystem:
        """The system with the boxes' flows listed, and the part of each rate that is not a flow."""
        drift = [ZERO] * self.composite.states.size
        flows: list[Transition] = []
        for place, body, new in boxes:
            for i, rate in zip(place.states, body.drift or body.rates, strict=True):
                if rate != ZERO:
                    drift[i] = self.graph.apply("add", (drift[i], new[rate]))
            flows += [flow.moved(new, place.states) for flow in body.flows]
        names = Layout.joined("flow", [(f"{place.name}.", body.flow_names) for place, body, _ in boxes])
        return replace(
            system, flows=flows, flow_names=names.in_levels(self.composite.states.levels), drift=drift
        )

    def _open_boxes(self) -> None:
        """Give each box its template, and the nodes that its states and parameters are in the whole."""
        templates: dict[tuple[ModelSpec, tuple[Shape, ...]], tuple[_Template, dict[int, int]]] = {}
        states = self.graph.leaves("state", self.composite.states.size)
        for name, part, state_map, param_map in self.composite.places:
            key = (part, input_shapes(name, part, self.vectors))
            if key not in templates:
                templates[key] = self._template(name, *key)
            template, shared = templates[key]
            new = shared.copy()
            for i, k in template.states:
                new[i] = states[state_map[k]]
            for i, k in template.params:
                new[i] = self.graph.node("param", (), param_map[k])
            self.boxes[name] = template, new

    def _template(
        self, name: str, part: ModelSpec, inputs: tuple[Shape, ...]
    ) -> tuple[_Template, dict[int, int]]:
        """The template of what fills a box, and what its constants have become in the whole."""
        system = _system_in_box(name, part, inputs)
        body = system if self.composite.strata else with_products(system)
        template = body.remember("template", lambda: _Template(part, body))
        shared: dict[int, int] = {}
        self.graph.inline(body.graph, template.shared, shared)
        self.checks |= system.checks
        self.callbacks += body.callbacks
        return template, shared

    def _order(self) -> list[End]:
        """The boxes' outputs that are wired, each after those that it needs at the same instant."""
        sources = {wire.source: None for wires in self.composite.filled.wires.values() for wire in wires}
        outputs = [source for source in sources if source.box]
        # An output with direct feedthrough reads an input, and so must wait for what feeds that.
        feedthrough = {source: None for source in outputs if self._output(source).reads}
        first = [source for source in outputs if source not in feedthrough]
        return first + self._sorted(feedthrough)

    def _sorted(self, outputs: Collection[End]) -> list[End]:
        """A topological order of outputs that read inputs. A loop among them is refused."""
        while True:
            needs = {end: [s for s, _ in self._feeding(end) if s in outputs] for end in outputs}
            try:
                return list(TopologicalSorter(needs).static_order())
            except CycleError as error:
                loop = error.args[1]
            # An untraced function seems to read all its inputs. Try again with those that it really uses.
            untraced = {end for end in loop if self._reads(end) != self._output(end).surely_reads}
            if not untraced:
                steps = (f"{a} -> {dict(self._feeding(b))[a]} -> " for a, b in pairwise(loop))
                raise WiringError(
                    f"algebraic loop: {''.join(steps)}{loop[0]}.\n  Each output here is computed from an "
                    "input, so none can go first. Put a state into the loop, or solve it inside one box."
                )
            self.probed |= untraced

    def _reads(self, source: End) -> list[str]:
        """The inputs that must be known before this output."""
        output = self._output(source)
        return output.surely_reads if source in self.probed else output.reads

    def _feeding(self, source: End) -> list[tuple[End, End]]:
        """Both ends of each wire into an input that this output reads."""
        wires = self.composite.filled.wires
        return [w[:2] for name in self._reads(source) for w in wires.get(End(source.box, name, False), ())]

    def _output(self, port: End) -> _Output:
        return self.boxes[port.box][0].output(port.port)

    def _read_out(self, port: End) -> None:
        """Copy the nodes of a box's output, after summing the inputs that it reads."""
        template, new = self.boxes[port.box]
        output = self._output(port)
        if output.shape != self.vectors.get(port, ()):
            raise WiringError(f"{port} has the shape {output.shape}, but its type has {self.vectors[port]}.")
        for name in self._reads(port):
            self._sum(End(port.box, name, False))
        if port in self.probed:
            # The inputs that it ignores are not known yet, so it is called with NaN for them.
            unknown = set(output.reads) - set(output.surely_reads)
            new = {i: new[i] for i in new if not template.body.graph.nodes[i][1]}
            new |= {i: self.graph.const(math.nan) for name in unknown for i, _ in template.inputs[name]}
        self.graph.inline(template.body.graph, output.order, new)
        self.signals[port] = [new[node] for node in output.nodes]

    def _sum(self, port: End) -> None:
        """Work out what reaches a target: the weighted sum over its wires, plus its constant."""
        if port in self.signals:
            return
        filled = self.composite.filled
        # For each number of the signal, the factors and values of its terms, in turn.
        sums: list[list[int]] = [[] for _ in range(math.prod(self.vectors.get(port, ())))]
        for wire in filled.wires.get(port, ()):
            self._add_wire(sums, wire)
        if port in filled.constants:
            given = filled.constants[port]
            for pairs, x in zip(sums, given if isinstance(given, tuple) else repeat(given), strict=False):
                pairs += ONE, self.graph.const(x)
        total = list(map(self.graph.dot, sums))
        self.signals[port] = total
        if port.box:
            template, new = self.boxes[port.box]
            for node, k in template.inputs[port.port]:
                new[node] = total[k]

    def _add_wire(self, sums: list[list[int]], wire: Wire) -> None:
        """Add one wire's terms to the sums at its target."""
        source, target, weight = wire
        fed = self.signals[source]
        strata = self.composite.strata
        if strata and not source.box and source.port in strata.matrices:
            row = list(map(self.graph.const, strata.matrices[source.port][target.box]))
            _add_row(sums, row, fed, source.port)
            return
        if self.vectors and (found := self.vectors.get(source, ())) != (
            shape := self.vectors.get(target, ())
        ):
            raise WiringError(f"cannot wire {source}, of shape {found}, to {target}, of shape {shape}.")
        if isinstance(weight, Wires):
            # Between kinds of box, the weight is the sparse matrix of the wires between all their copies.
            for pairs, node in zip(sums, fed, strict=True):
                pairs += ONE, self.graph.apply(MIX, (node,), weight)
            return
        factor = self.weights.get(weight) or self.weights.setdefault(weight, self.graph.const(weight))
        if strata and not source.box and source.port in strata.divided:
            port = self.composite.parts[target.box].inputs[target.port]
            factor, fed = ONE, [divided_input(self.graph, port, factor, node) for node in fed]
        for pairs, node in zip(sums, fed, strict=True):
            pairs += factor, node


def _add_row(sums: list[list[int]], row: list[int], fed: list[int], name: str) -> None:
    """A level gets its row times the vector: summed if its input is a number, and else cell by cell."""
    if len(fed) not in (1, len(row)) or len(sums) not in (1, len(row)):
        size = max(len(fed), len(sums))
        raise WiringError(f"the matrix for {name} has {len(row)} columns, but the input has {size} numbers.")
    for k, factor in enumerate(row):
        sums[k % len(sums)] += factor, fed[k % len(fed)]


def _system_in_box(name: str, part: ModelSpec, inputs: tuple[Shape, ...]) -> OpenSystem:
    """`system_of`, with the box's name added to any error."""
    try:
        return system_of(part, inputs)
    except (BadName, BadFunction) as error:
        raise type(error)(f"in the box {name}: {error}").with_traceback(error.__traceback__) from None
    except Exception as error:
        error.add_note(f"(in the box {name})")
        raise

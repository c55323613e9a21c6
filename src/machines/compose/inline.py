"""Composition itself: copy each box's graph into one, with every input replaced by the sum of its wires."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise, repeat
from typing import NamedTuple

from machines.compose.agreement import agreed
from machines.compose.shapes import declared_inputs, input_shapes, vector_ports
from machines.compose.strata import Level, as_one_population
from machines.compose.ticks import joined_ticks
from machines.expression.graph import MIX, ONE, ZERO, Graph
from machines.model.errors import BadFunction
from machines.model.flow import Transition
from machines.model.names import BadName, Layout, Shape
from machines.model.spec import Composite, GraphBox, ModelSpec, Primitive
from machines.model.system import Checks, OpenSystem, Trigger, Untraced
from machines.model.ticks import without_ticks
from machines.replicas.copies import Wires
from machines.replicas.folding import kinds_in
from machines.replicas.unfolding import plain, unfolded, with_products
from machines.trace.closures import watching
from machines.trace.primitive import trace_primitive
from wiring import End, WiringError, collector_paused


class WrongShape(WiringError, TypeError):
    """A box that was read from a file is fed another shape than its own. A function would raise TypeError."""


def system_of(spec: ModelSpec, inputs: tuple[Shape, ...] | None = None) -> OpenSystem:
    """The machine as a graph. It is traced again only if something that its functions read has changed."""
    system: OpenSystem | None = spec.systems.get(inputs)
    if system is None or (system.cache.get("is stale") or _watch(system))():
        system = system_of(spec, declared_inputs(spec)) if inputs is None else _built(spec, inputs)
        spec.systems[inputs] = system
    return system


def _watch(system: OpenSystem) -> Callable[[], bool]:
    return system.remember("is stale", lambda: watching(system.checks))


def composed_system(spec: ModelSpec) -> OpenSystem:
    """A box's system for inputs of the shapes with which it was last composed."""
    return system_of(spec, next(reversed(spec.systems), None))


def _built(spec: ModelSpec, inputs: tuple[Shape, ...]) -> OpenSystem:
    if isinstance(spec, Primitive):
        return plain(trace_primitive(spec, Layout("input", spec.inputs, inputs)))
    if isinstance(spec, GraphBox):
        for name, given, wanted in zip(spec.inputs, inputs, spec.system.inputs.shapes, strict=True):
            if given != wanted:
                raise WrongShape(f"the input {name} has the shape {wanted}, but is fed the shape {given}.")
        return spec.system
    with collector_paused():
        vectors = vector_ports(spec, inputs)
        parts = spec.parts.items() if vectors else ()
        shapes = {name: input_shapes(name, part, vectors) for name, part in parts}
        if kinds := kinds_in(spec, shapes):
            # A loop among the kinds need not be one among the boxes, and a true fault is best told of a box.
            with suppress(WiringError):
                inliner = _Inliner(kinds.small, inputs, vectors)
                system = inliner.run()
                if folded := kinds.folded(system, [template.body for template, _ in inliner.boxes.values()]):
                    return unfolded(folded)
        return plain(_Inliner(spec, inputs, vectors).run())


class _Output(NamedTuple):
    nodes: Sequence[int]
    shape: Shape
    order: list[int]
    reads: list[str]
    surely_reads: list[str]


class _Template:
    """What is the same each time that a system is copied."""

    def __init__(self, part: ModelSpec, body: OpenSystem) -> None:
        self.body, graph, layout = body, body.graph, body.inputs
        leaves = [(i, *graph.nodes[i]) for i in body.order if not graph.nodes[i][1]]
        self.states, self.params, inputs = (
            [(i, data) for i, op, _, data in leaves if op == kind] for kind in ("state", "param", "input")
        )
        self.inputs = {
            name: [(i, data - start) for i, data in inputs if start <= data < end]
            for name, start, end in zip(layout.paths, layout.starts, layout.starts[1:], strict=False)
        }
        self.shared = [i for i, op, _, _ in leaves if op in ("const", "time")]
        self.inner = [i for i in body.order if graph.nodes[i][1]]
        self._layout = Layout("output", part.outputs, body.shapes[: len(part.outputs)])
        self._outputs: dict[str, _Output] = {}

    def output(self, name: str) -> _Output:
        """Only those that are wired are looked into."""
        if name not in self._outputs:
            body, layout, k = self.body, self._layout, self._layout.entries[name]
            nodes = body.signals[layout.starts[k] : layout.starts[k + 1]]
            order = [i for i in body.graph.reach(nodes) if body.graph.nodes[i][1]]
            reads = body.inputs_read(nodes)
            surely = body.inputs_read(nodes, probed=True) if body.callbacks else reads
            self._outputs[name] = _Output(nodes, layout.shapes[k], order, reads, surely)
        return self._outputs[name]


class _Inliner:
    def __init__(self, composite: Composite, inputs: tuple[Shape, ...], vectors: dict[End, Shape]) -> None:
        self.composite, self.graph = composite, Graph()
        self.inputs = Layout("input", composite.inputs, inputs)
        self.checks: Checks = {}
        self.callbacks: list[Untraced] = []
        self.vectors = vectors
        self.signals: dict[End, list[int]] = {}
        self.weights: dict[float, int] = {}
        self.boxes: dict[str, tuple[_Template, dict[int, int]]] = {}
        # Outputs of Python functions that are in a loop only through inputs that they ignore.
        self.probed: set[End] = set()

    def run(self) -> OpenSystem:
        self._open_boxes()
        layout, filled = self.inputs, self.composite.filled
        for name, start, end in zip(layout.paths, layout.starts, layout.starts[1:], strict=False):
            self.signals[End("", name, True)] = self.graph.leaves("input", end - start, start)
        for source in self._order():
            self._read_out(source)
        for target in (*filled.wires, *filled.constants):
            self._sum(target)
        system = self._joined()
        if self.composite.strata is None:
            return system
        boxes = zip(self.composite.places, self.boxes.values(), strict=True)
        levels = [Level(place, template.body, new) for place, (template, new) in boxes]
        return as_one_population(system, self.composite, levels)

    def _joined(self) -> OpenSystem:
        """Each box's states reach the whole through its index map. Where two meet, their rates add."""
        graph, size = self.graph, self.composite.states.size
        ends = [End("", name, False) for name in self.composite.outputs]
        signals = [node for end in ends for node in self.signals[end]]
        shapes = [self.vectors.get(end, ()) for end in ends]
        rates, triggers = [ZERO] * size, list[Trigger]()
        initial: list[int | None] = [None] * size
        history = initial.copy()
        has_flows = any(template.body.flows for template, _ in self.boxes.values())
        drift, flows, flow_names = [ZERO] * size if has_flows else [], list[Transition](), []
        for name, _, states, _ in self.composite.places:
            template, new = self.boxes[name]
            inner = template.body
            graph.inline(inner.graph, template.inner, new)
            for i, rate, first, before in zip(states, inner.rates, inner.initial, inner.history, strict=True):
                rates[i] = new[rate] if rates[i] == ZERO else graph.apply("add", (rates[i], new[rate]))
                if first is not None:
                    initial[i] = new[first]
                if before is not None:
                    history[i] = new[before]
            signals += [new[node] for node in inner.signals]
            shapes += inner.shapes
            triggers += [trigger.moved(new, states, name) for trigger in without_ticks(inner.triggers)]
            if has_flows:
                for i, rate in zip(states, inner.drift or inner.rates, strict=True):
                    if rate != ZERO:
                        drift[i] = graph.apply("add", (drift[i], new[rate]))
                flows += [flow.moved(new, states) for flow in inner.flows]
                flow_names.append((f"{name}.", inner.flow_names))
        boxes = zip(self.composite.places, self.boxes.values(), strict=True)
        triggers += joined_ticks(graph, ((at.name, of.body, new, at.states) for at, (of, new) in boxes))
        for i, members in self.composite.meetings.items():
            initial[i], history[i] = self._shared_start(i, members)
        return OpenSystem(
            graph,
            self.inputs,
            self.composite.params.layout.size,
            rates=rates,
            initial=initial,
            history=history,
            signals=signals,
            shapes=shapes,
            triggers=triggers,
            checks=self.checks,
            callbacks=self.callbacks,
            flows=flows,
            flow_names=Layout.joined("flow", flow_names).in_levels(self.composite.states.levels),
            drift=drift,
        )

    def _shared_start(self, state: int, members: list[tuple[str, int]]) -> tuple[int | None, int | None]:
        """The initial value and the history on which the boxes at a junction agree."""
        graph, stated, firsts, pasts = self.graph, self.composite.stated, [], []
        for box, k in members:
            template, new = self.boxes[box]
            number, first, past = stated.get((box, k)), template.body.initial[k], template.body.history[k]
            if number is not None:
                firsts.append(graph.const(number))
            elif first is not None and (box, k) in stated:
                firsts.append(new[first])
            if past is not None:
                pasts.append(new[past])
        history = agreed(graph, pasts)
        if history is not None and math.isnan(graph.constants.get(history, 0.0)):
            raise WiringError(
                f"the boxes that share {self.composite.states.labels[state]} give it different histories. "
                "Give history= to only one of them."
            )
        return agreed(graph, firsts), history

    def _open_boxes(self) -> None:
        templates: dict[tuple[ModelSpec, tuple[Shape, ...]], tuple[_Template, dict[int, int]]] = {}
        states = self.graph.leaves("state", self.composite.states.size)
        for name, part, state_map, param_map in self.composite.places:
            key = (part, input_shapes(name, part, self.vectors))
            if key not in templates:
                inner = _system_in_box(name, *key)
                checks = inner.checks
                inner = inner if self.composite.strata else with_products(inner)
                template, shared = inner.remember("template", lambda: _Template(part, inner)), {}  # type: ignore[var-annotated]  # noqa: B023
                self.graph.inline(inner.graph, template.shared, shared)
                templates[key] = template, shared
                self.checks |= checks
                self.callbacks += inner.callbacks
            template, shared = templates[key]
            new = shared.copy()
            for i, k in template.states:
                new[i] = states[state_map[k]]
            for i, k in template.params:
                new[i] = self.graph.node("param", (), param_map[k])
            self.boxes[name] = template, new

    def _order(self) -> list[End]:
        """The boxes' outputs that are wired, each after those that it needs at the same instant."""
        sources = {wire[0]: None for wires in self.composite.filled.wires.values() for wire in wires}
        through = {source: None for source in sources if source.box and self._output(source).reads}
        first = [source for source in sources if source.box and source not in through]
        while True:
            needs = {end: [s for s, _ in self._feeding(end) if s in through] for end in through}
            try:
                return [*first, *TopologicalSorter(needs).static_order()]
            except CycleError as error:
                loop = error.args[1]
            doubtful = {end for end in loop if self._reads(end) != self._output(end).surely_reads}
            if not doubtful:
                steps = (f"{a} -> {dict(self._feeding(b))[a]} -> " for a, b in pairwise(loop))
                raise WiringError(
                    f"algebraic loop: {''.join(steps)}{loop[0]}.\n  Each output here is computed from an "
                    "input, so none can go first. Put a state into the loop, or solve it inside one box."
                )
            self.probed |= doubtful

    def _reads(self, source: End) -> list[str]:
        output = self._output(source)
        return output.surely_reads if source in self.probed else output.reads

    def _feeding(self, source: End) -> list[tuple[End, End]]:
        """Both ends of each wire into an input that this output reads."""
        wires = self.composite.filled.wires
        return [w[:2] for name in self._reads(source) for w in wires.get(End(source.box, name, False), ())]

    def _output(self, port: End) -> _Output:
        return self.boxes[port.box][0].output(port.port)

    def _read_out(self, port: End) -> None:
        (template, new), output = self.boxes[port.box], self._output(port)
        if output.shape != self.vectors.get(port, ()):
            raise WiringError(f"{port} has the shape {output.shape}, but its type has {self.vectors[port]}.")
        for name in self._reads(port):
            self._sum(End(port.box, name, False))
        if port in self.probed:
            unknown = set(output.reads) - set(output.surely_reads)
            new = {i: new[i] for i in new if not template.body.graph.nodes[i][1]}
            new |= {i: self.graph.const(math.nan) for name in unknown for i, _ in template.inputs[name]}
        self.graph.inline(template.body.graph, output.order, new)
        self.signals[port] = [new[node] for node in output.nodes]

    def _sum(self, port: End) -> None:
        signals, vectors, const = self.signals, self.vectors, self.graph.const
        if port in signals:
            return
        filled, shape = self.composite.filled, vectors.get(port, ())
        sums: list[list[int]] = [[] for _ in range(math.prod(shape))]
        matrices = self.composite.strata.matrices if self.composite.strata else {}
        for source, _, weight in filled.wires.get(port, ()):
            if not source.box and source.port in matrices:
                row = list(map(const, matrices[source.port][port.box]))
                _add_row(sums, row, signals[source], source.port)
                continue
            if vectors and (found := vectors.get(source, ())) != shape:
                raise WiringError(f"cannot wire {source}, of shape {found}, to {port}, of shape {shape}.")
            if isinstance(weight, Wires):
                for pairs, node in zip(sums, signals[source], strict=True):
                    pairs += ONE, self.graph.apply(MIX, (node,), weight)
                continue
            factor = self.weights.get(weight) or self.weights.setdefault(weight, const(weight))
            if shape:
                for pairs, node in zip(sums, signals[source], strict=True):
                    pairs += factor, node
            else:
                sums[0] += factor, signals[source][0]
        if port in filled.constants:
            given = filled.constants[port]
            for pairs, x in zip(sums, given if isinstance(given, tuple) else repeat(given), strict=False):
                pairs += ONE, const(x)
        total = signals[port] = list(map(self.graph.dot, sums))
        if port.box:
            template, new = self.boxes[port.box]
            for i, k in template.inputs[port.port]:
                new[i] = total[k]


def _add_row(sums: list[list[int]], row: list[int], fed: list[int], name: str) -> None:
    """A level gets its row times the vector: summed if its input is a number, and else cell by cell."""
    if len(fed) not in (1, len(row)) or len(sums) not in (1, len(row)):
        size = max(len(fed), len(sums))
        raise WiringError(f"the matrix for {name} has {len(row)} columns, but the input has {size} numbers.")
    for k, factor in enumerate(row):
        sums[k % len(sums)] += factor, fed[k % len(fed)]


def _system_in_box(name: str, part: ModelSpec, inputs: tuple[Shape, ...]) -> OpenSystem:
    try:
        return system_of(part, inputs)
    except (BadName, BadFunction) as error:
        raise type(error)(f"in the box {name}: {error}").with_traceback(error.__traceback__) from None
    except Exception as error:
        error.add_note(f"(in the box {name})")
        raise

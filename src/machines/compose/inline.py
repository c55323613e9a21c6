"""Composition itself: copy each box's graph into one, with every input replaced by the sum of its wires."""

import math
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise, repeat
from typing import NamedTuple

from machines.compose.shapes import declared_inputs, input_shapes, vector_ports
from machines.define.names import BadName, Layout, Shape
from machines.define.signature import BadFunction
from machines.define.structure import Composite, Primitive, Structure
from machines.expression.graph import ONE, Graph
from machines.trace.body import Body, trace_primitive
from machines.trace.closures import is_stale
from wiring import WiringError
from wiring.collector import collector_paused
from wiring.parts import End


def body_of(structure: Structure, inputs: tuple[Shape, ...] | None = None) -> Body:
    """The structure as a graph. It is traced again only if something that its functions read has changed."""
    body: Body | None = structure.bodies.get(inputs)
    if body is None or is_stale(body.checks):
        if inputs is None:
            body = body_of(structure, declared_inputs(structure))
        elif isinstance(structure, Primitive):
            body = trace_primitive(structure, Layout("input", structure.inputs, inputs))
        else:
            with collector_paused():
                body = _Inliner(structure, inputs).run()
        structure.bodies[inputs] = body
    return body


class _Output(NamedTuple):
    nodes: list[int]
    shape: Shape
    order: list[int]
    reads: list[str]
    surely_reads: list[str]


class _Template:
    """What is the same each time that a body is copied."""

    def __init__(self, part: Structure, body: Body) -> None:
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
        self.outputs, start = {}, 0
        for name, shape in zip(part.outputs, body.shapes, strict=False):
            nodes = body.signals[start : (start := start + math.prod(shape))]
            order = [i for i in graph.reach(nodes) if graph.nodes[i][1]]
            reads = body.inputs_read(nodes)
            surely = body.inputs_read(nodes, probed=True) if body.callbacks else reads
            self.outputs[name] = _Output(nodes, shape, order, reads, surely)


class _Inliner:
    def __init__(self, composite: Composite, inputs: tuple[Shape, ...]) -> None:
        self.composite, self.graph = composite, Graph()
        self.body = Body(self.graph, Layout("input", composite.inputs, inputs), 0)
        self.vectors = vector_ports(composite, inputs)
        self.signals: dict[End, list[int]] = {}
        self.weights: dict[float, int] = {}
        self.boxes: dict[str, tuple[_Template, dict[int, int]]] = {}
        # Outputs of Python functions that are in a loop only through inputs that they ignore.
        self.probed: set[End] = set()

    def run(self) -> Body:
        self._open_boxes()
        body, layout, filled = self.body, self.body.inputs, self.composite.filled
        for name, start, end in zip(layout.paths, layout.starts, layout.starts[1:], strict=False):
            self.signals[End("", name, True)] = self.graph.leaves("input", end - start, start)
        for source in self._order():
            self._read_out(source)
        for target in (*filled.wires, *filled.constants):
            self._sum(target)
        for name in self.composite.outputs:
            body.signals += self.signals[End("", name, False)]
            body.shapes.append(self.vectors.get(End("", name, False), ()))
        for name, _, first_state, _ in self.composite.places():
            template, new = self.boxes[name]
            inner = template.body
            self.graph.inline(inner.graph, template.inner, new)
            body.rates += [new[node] for node in inner.rates]
            body.initial += [None if node is None else new[node] for node in inner.initial]
            body.history += [None if node is None else new[node] for node in inner.history]
            body.signals += [new[node] for node in inner.signals]
            body.shapes += inner.shapes
            body.triggers += [trigger.moved(new, first_state, name) for trigger in inner.triggers]
            body.parameters += inner.parameters
        return body

    def _open_boxes(self) -> None:
        templates: dict[tuple[Structure, tuple[Shape, ...]], tuple[_Template, dict[int, int]]] = {}
        states = self.graph.leaves("state", sum(part.states.size for part in self.composite.parts.values()))
        params = self.graph.leaves("param", sum(p.params.layout.size for p in self.composite.parts.values()))
        for name, part, first_state, first_param in self.composite.places():
            key = (part, input_shapes(name, part, self.vectors))
            if key not in templates:
                inner = _body_in_box(name, *key)
                template, shared = inner.remember("template", lambda: _Template(part, inner)), {}  # type: ignore[var-annotated]  # noqa: B023
                self.graph.inline(inner.graph, template.shared, shared)
                templates[key] = template, shared
                self.body.checks |= inner.checks
                self.body.callbacks += inner.callbacks
            template, shared = templates[key]
            new = shared.copy()
            for i, k in template.states:
                new[i] = states[first_state + k]
            for i, k in template.params:
                new[i] = params[first_param + k]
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
        return self.boxes[port.box][0].outputs[port.port]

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
        for source, _, weight in filled.wires.get(port, ()):
            if vectors and (found := vectors.get(source, ())) != shape:
                raise WiringError(f"cannot wire {source}, of shape {found}, to {port}, of shape {shape}.")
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


def _body_in_box(name: str, part: Structure, inputs: tuple[Shape, ...]) -> Body:
    try:
        return body_of(part, inputs)
    except (BadName, BadFunction) as error:
        raise type(error)(f"in the box {name}: {error}").with_traceback(error.__traceback__) from None
    except Exception as error:
        error.add_note(f"(in the box {name})")
        raise

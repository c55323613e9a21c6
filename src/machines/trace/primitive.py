"""A box's functions, traced into one open system."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from machines.expression.graph import ZERO, Graph
from machines.model.errors import BadFunction
from machines.model.event import Event
from machines.model.names import Layout, Numbers, Shape
from machines.model.outputs import are_states_in_order
from machines.model.spec import Primitive, UserFunction
from machines.model.system import OpenSystem, Trigger
from machines.model.ticks import Tick
from machines.trace.closures import Closure
from machines.trace.conditions import crossing_of
from machines.trace.flows import FlowsSpec, Routes
from machines.trace.function import Trace, trace
from machines.trace.function_spec import FunctionSpec, Missing, Point, Scope, made_up_past
from wiring import PortType, listing, suggestion


def trace_primitive(box: Primitive, inputs: Layout) -> OpenSystem:
    """The box's equations, for inputs of these shapes. Matrix products may be single nodes in them."""
    graph = Graph()
    scope = scope_of(box, inputs)
    traces: list[Trace | None] = []

    def nodes_of(function: FunctionSpec) -> list[int | None]:
        traced = trace(function)
        traces.append(traced)
        return traced.into(graph)

    rates = [ZERO] * box.written_states.size
    if box.dynamics:
        # Beside flows, `dynamics` need name only the states that it moves.
        missing: Missing = "omit" if box.flows else "refuse"
        given = nodes_of(state_function(box.dynamics, "dynamics", box.arguments, scope, missing))
        rates = [ZERO if node is None else node for node in given]
    readout = trace(_readout_function(box, scope)) if box.readout else None
    traces.append(readout)
    computed = _computed_outputs(readout, graph) if readout else {}
    initial, initial_traces = _initial_values(box, scope, graph)
    history: list[int | None] = [None] * box.written_states.size
    if box.history:
        history = nodes_of(state_function(box.history, "history", "pt", scope, "omit"))
    triggers = []
    for event in box.events:
        pair = trace_event(event, box.arguments, scope)
        traces += pair
        triggers.append(trigger_of(graph, event, pair))
    system = OpenSystem(graph, inputs, box.params.layout.size, rates, initial, history, triggers=triggers)
    if box.flows:
        flows = trace(_flows_function(box, scope))
        traces.append(flows)
        system = _with_flows(system, flows)
    return depending_on(_with_outputs(system, box, computed), [*traces, *initial_traces])


def scope_of(box: Primitive, inputs: Layout) -> Scope:
    """What the box's functions see. They know the inputs by the names that they were written with."""
    if box.written_ports:
        inputs = Layout("input", box.written_inputs, inputs.shapes)
    return Scope(
        box.written_states, inputs, box.params.layout, *box.typical, learnt=box.learnt, keeps_products=True
    )


def shape_of(port_type: PortType | None) -> Shape:
    """The shape of the signal that a type stands for."""
    return (port_type.size,) if port_type and port_type.size else ()


def state_function(
    function: UserFunction, title: str, arguments: str, scope: Scope, missing: Missing = "refuse"
) -> FunctionSpec:
    """How to call a function that gives a value for each state."""
    return FunctionSpec(
        function, title, arguments, scope, "state", scope.state.paths, scope.state.shapes, missing
    )


def depending_on(system: OpenSystem, traces: Sequence[Trace | None]) -> OpenSystem:
    """The system, noting what these traces read from outside and which of them stay in Python."""
    checks = {place: check for each in traces if each for place, check in each.checks.items()}
    callbacks = [each.callback for each in traces if each and each.callback]
    return replace(system, checks=system.checks | checks, callbacks=[*system.callbacks, *callbacks])


def _initial_values(box: Primitive, scope: Scope, graph: Graph) -> tuple[list[int | None], list[Trace]]:
    """The node of each initial value that is a function of the parameters, and the traces behind them."""
    initial: list[int | None] = [None] * box.written_states.size
    traces = []
    for name, function in box.initial.items():
        entry = box.written_states.entries[name]
        shapes = (box.written_states.shapes[entry],)
        title = f"the initial value of {name}"
        traced = trace(FunctionSpec(function, title, "p", scope, "state", (name,), shapes, bare=True))
        initial[box.written_states.starts[entry] : box.written_states.starts[entry + 1]] = traced.into(graph)
        # An initial value is computed once, so one that stays in Python is not worth a warning.
        traces.append(replace(traced, callback=None))
    return initial, traces


def _flows_function(box: Primitive, scope: Scope) -> FunctionSpec:
    assert box.flows
    return FlowsSpec(box.flows, "flows", box.arguments, scope, "flow", (), ())


def _with_flows(system: OpenSystem, flows: Trace) -> OpenSystem:
    routes = flows.results
    if not isinstance(routes, Routes):
        raise BadFunction("flows failed at every point at which it was tried, so its flows are not known.")
    return system.with_flows(routes.names, routes.transitions(system.graph, flows.into(system.graph)))


def typical_flows(box: Primitive) -> Mapping[str, object] | None:
    """A box's flows, from one call with typical numbers, or None if that call fails."""
    if box.flows is None:
        return {}
    shapes = [shape_of(port.type) or np.shape(port.default) for port in box.inputs.values()]
    scope = scope_of(box, Layout("input", box.inputs, shapes))
    point = next(scope.points(1))
    closure = Closure(box.flows)
    try:
        # It may yet work, once an untyped input is fed a vector. If it does not, tracing says why.
        with suppress(Exception), np.errstate(all="ignore"):
            return dict(_flows_function(box, scope).answer(point, made_up_past(point)).items())
        return None
    finally:
        closure.restore()


def _readout_function(box: Primitive, scope: Scope) -> FunctionSpec:
    assert box.readout
    names = box.written_outputs
    shapes = tuple(shape_of(port.type) if port.type else None for port in box.outputs.values())
    may_leave_out = box.flows is not None or any(name in box.written_states.entries for name in names)
    missing: Missing = "omit" if may_leave_out else "refuse"
    return FunctionSpec(box.readout, "readout", box.arguments, scope, "output", names, shapes, missing)


def _computed_outputs(readout: Trace, graph: Graph) -> dict[str, tuple[Sequence[int], Shape]]:
    """The nodes and the shape of each output that the readout gives."""
    layout = readout.results
    nodes = readout.into(graph)
    computed: dict[str, tuple[Sequence[int], Shape]] = {}
    for entry, name in enumerate(layout.paths):
        absent = [layout.labels[i] for i in layout.span(entry) if nodes[i] is None]
        if not absent:
            computed[name] = [nodes[i] for i in layout.span(entry)], layout.shapes[entry]
        elif len(absent) < len(layout.span(entry)):
            raise BadFunction(f"readout returned no value for the output {listing(absent)}.")
    return computed


def _with_outputs(
    system: OpenSystem, box: Primitive, computed: dict[str, tuple[Sequence[int], Shape]]
) -> OpenSystem:
    """The system with its outputs. Those that no readout has computed are states, or the rates of flows."""
    states, flows = box.written_states, system.flow_names
    names = box.written_outputs
    if box.readout is None and are_states_in_order(names, states.paths):
        names = states.paths
    signals: list[int] = []
    shapes = []
    for name, (port_name, port) in zip(names, box.outputs.items(), strict=True):
        if name in computed:
            nodes, shape = computed[name]
        elif name in states.entries:
            entry = states.entries[name]
            nodes = [system.graph.node("state", (), i) for i in states.span(entry)]
            shape = states.shapes[entry]
        elif name in flows.entries:
            entry = flows.entries[name]
            nodes = [system.flows[i].rate for i in flows.span(entry)]
            shape = flows.shapes[entry]
        elif box.readout:
            raise BadFunction(f"readout returned no value for the output {name}.")
        else:
            near = suggestion(name, [*states.paths, *flows.paths])
            raise BadFunction(f"the output {name} names no state or flow, so it needs a readout. {near}")
        if port.type and shape != shape_of(port.type):
            kind = "state" if name in states.entries else "flow"
            raise BadFunction(f"the output {port_name} ({port.type}) cannot be a {kind} of shape {shape}.")
        signals += nodes
        shapes.append(shape)
    return replace(system, signals=signals, shapes=shapes)


def output_shapes(box: Primitive, inputs: Layout) -> list[Shape]:
    """The shapes of a box's outputs, with no more of it traced than they need."""
    states = box.written_states
    names = box.written_outputs
    if box.readout is None and are_states_in_order(names, states.paths):
        return list(states.shapes)
    scope = scope_of(box, inputs)
    shapes = dict(zip(states.paths, states.shapes, strict=True))
    if box.readout:
        computed = _computed_outputs(trace(_readout_function(box, scope)), Graph())
        shapes |= {name: shape for name, (_, shape) in computed.items()}
    if box.flows and not shapes.keys() >= set(names):
        routes = trace(_flows_function(box, scope)).results
        if isinstance(routes, Routes):
            shapes = dict(zip(routes.names.paths, routes.names.shapes, strict=True)) | shapes
    return [shapes.get(name, ()) for name in names]


def trace_event(event: Event, arguments: str, scope: Scope) -> tuple[Trace | None, Trace | None]:
    """The traces of an event's timing (its condition, or its times if they are a function) and its effect."""
    timing = None
    if event.when:
        title = "an event's when"
        timing = trace(FunctionSpec(event.when, title, arguments, scope, "value", ("it",), ((),), bare=True))
    elif callable(event.at):
        timing = _trace_times(event.at, scope)
    if event.effect is None:
        return timing, None
    if isinstance(event, Tick):
        return timing, trace(state_function(event.effect, "dynamics", arguments, scope))
    return timing, trace(state_function(event.effect, "an event's effect", arguments, scope, "keep"))


def _trace_times(function: UserFunction, scope: Scope) -> Trace:
    """Times that cannot be traced are computed once for each run, which is not worth a warning."""
    spec = FunctionSpec(function, "an event's at", "p", scope, "value", ("its times",), (None,), bare=True)
    traced = trace(spec)
    if traced.callback is None:
        if len(traced.results.shapes[0]) > 1:
            raise BadFunction("an event's at must give one time or a list of times, not a table of them.")
        return traced
    parameters = traced.graph.leaves("param", scope.param.size)
    return replace(traced, nodes=[*parameters], callback=None, deferred=partial(_call_with, spec))


def _call_with(spec: FunctionSpec, values: Sequence[float]) -> Numbers:
    point = Point(0.0, (), (), values)
    return spec.answer(point, made_up_past(point))


def trigger_of(graph: Graph, event: Event, traces: tuple[Trace | None, Trace | None]) -> Trigger:
    """An event in a graph, from what `trace_event` gave."""
    timing, effect = (each.into(graph) if each else [] for each in traces)
    changes = {i: node for i, node in enumerate(effect) if graph.nodes[node] != ("state", (), i)}
    if event.when is None:
        schedule = traces[0].deferred if traces[0] else None
        return Trigger(event, "", None, changes, times=timing, schedule=schedule)
    condition, is_truth = crossing_of(graph, timing[0])
    is_strict = graph.nodes[timing[0]][0] == "less"
    return Trigger(event, "", condition, changes, is_truth, is_strict=is_strict)

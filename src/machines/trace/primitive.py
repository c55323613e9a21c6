"""A box's functions, traced into one open system."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from machines.expression.graph import ZERO, Graph
from machines.model.errors import BadFunction
from machines.model.event import Event
from machines.model.names import Layout, Shape
from machines.model.spec import Primitive
from machines.model.system import OpenSystem, Trigger
from machines.model.ticks import Tick
from machines.trace.conditions import crossing_of
from machines.trace.flows import FlowsSpec, Routes
from machines.trace.function import Trace, trace
from machines.trace.function_spec import FunctionSpec, Point, Scope, made_up_past


def trace_primitive(box: Primitive, inputs: Layout) -> OpenSystem:
    """The system may have matrix products as single nodes."""
    graph, scope, traces = Graph(), scope_of(box, inputs), list[Trace | None]()
    arguments, size = "uxhpt" if box.delayed else "uxpt", box.states.size

    def include(function: FunctionSpec) -> tuple[list[Any], Sequence[Shape]]:
        traces.append(traced := trace(function))
        return traced.into(graph), traced.results.shapes

    rates = [ZERO] * size
    if box.dynamics:
        given = include(state_function(box.dynamics, "dynamics", arguments, scope, _missing_rates(box)))[0]
        rates = [ZERO if node is None else node for node in given]
    signals, shapes = include(readout_function(box, scope)) if box.readout else _states_as_outputs(box, graph)
    initial: list[int | None] = [None] * size
    # An initial value is computed once, so one that stays in Python is not worth a warning.
    quiet = [trace(_initial_function(box, name, scope)) for name in box.initial]
    for name, traced in zip(box.initial, quiet, strict=True):
        entry = box.states.entries[name]
        initial[box.states.starts[entry] : box.states.starts[entry + 1]] = traced.into(graph)
    history = [None] * size
    if box.history:
        history = include(state_function(box.history, "history", "pt", scope, "omit"))[0]
    triggers = []
    for event in box.events:
        traces += (pair := trace_event(event, arguments, scope))
        triggers.append(trigger_of(graph, event, pair))
    parameters = box.params.layout.size
    system = OpenSystem(graph, inputs, parameters, rates, initial, history, signals, shapes, triggers)
    if box.flows:
        traces.append(flows := trace(FlowsSpec(box.flows, "flows", arguments, scope, "flow", (), ())))
        system = _with_flows(system, flows)
    return depending_on(system, [*traces, *(replace(each, callback=None) for each in quiet)])


def _missing_rates(box: Primitive) -> str:
    """Beside flows, `dynamics` need name only the states that it moves."""
    return "omit" if box.flows else "refuse"


def _with_flows(system: OpenSystem, flows: Trace) -> OpenSystem:
    routes = flows.results
    if not isinstance(routes, Routes):
        raise BadFunction("flows failed at every point at which it was tried, so its flows are not known.")
    return system.with_flows(routes.names, routes.transitions(system.graph, flows.into(system.graph)))


def depending_on(system: OpenSystem, traces: Sequence[Trace | None]) -> OpenSystem:
    """The system, noting what these traces read from outside and which of them stay in Python."""
    checks = {place: check for each in traces if each for place, check in each.checks.items()}
    callbacks = [each.callback for each in traces if each and each.callback]
    return replace(system, checks=system.checks | checks, callbacks=[*system.callbacks, *callbacks])


def _states_as_outputs(box: Primitive, graph: Graph) -> tuple[list[Any], Sequence[Shape]]:
    if not box.outputs:
        return [], ()
    for (name, port), shape in zip(box.outputs.items(), box.states.shapes, strict=True):
        if port.type and shape != shape_of(port.type):
            raise BadFunction(f"the output {name} ({port.type}) cannot be a state of shape {shape}.")
    return graph.leaves("state", box.states.size), box.states.shapes


def _initial_function(box: Primitive, name: str, scope: Scope) -> FunctionSpec:
    shape, title = box.states.shapes[box.states.entries[name]], f"the initial value of {name}"
    return FunctionSpec(box.initial[name], title, "p", scope, "state", (name,), (shape,), bare=True)


def scope_of(machine: Primitive, inputs: Layout) -> Scope:
    layouts = machine.states, inputs, machine.params.layout
    return Scope(*layouts, *machine.typical, learnt=machine.learnt, keeps_products=True)


def shape_of(port_type: Any) -> Shape:
    return (port_type.size,) if port_type and port_type.size else ()


def state_function(
    function: Any, title: str, arguments: str, scope: Scope, missing: Any = "refuse"
) -> FunctionSpec:
    return FunctionSpec(
        function, title, arguments, scope, "state", scope.state.paths, scope.state.shapes, missing
    )


def readout_function(machine: Primitive, scope: Scope) -> FunctionSpec:
    assert machine.readout
    shapes = tuple(shape_of(port.type) if port.type else None for port in machine.outputs.values())
    arguments = "uxhpt" if machine.delayed else "uxpt"
    return FunctionSpec(
        machine.readout, "readout", arguments, scope, "output", tuple(machine.outputs), shapes
    )


def trace_event(event: Event, arguments: str, scope: Scope) -> tuple[Trace | None, Trace | None]:
    when = event.when and FunctionSpec(
        event.when, "an event's when", arguments, scope, "value", ("it",), ((),), bare=True
    )
    title, missing = ("dynamics", "refuse") if isinstance(event, Tick) else ("an event's effect", "keep")
    effect = event.effect and state_function(event.effect, title, arguments, scope, missing)
    timing = trace(when) if when else _trace_times(event.at, scope) if callable(event.at) else None
    return timing, trace(effect) if effect else None


def _trace_times(function: Any, scope: Scope) -> Trace:
    """Times that cannot be traced are computed once for each run, which is not worth a warning."""
    spec = FunctionSpec(function, "an event's at", "p", scope, "value", ("its times",), (None,), bare=True)
    traced = trace(spec)
    if traced.callback is None:
        if len(traced.results.shapes[0]) > 1:
            raise BadFunction("an event's at must give one time or a list of times, not a table of them.")
        return traced
    parameters = traced.graph.leaves("param", scope.param.size)
    return replace(traced, nodes=[*parameters], callback=None, deferred=partial(_call_with, spec))


def _call_with(spec: FunctionSpec, values: Sequence[float]) -> Any:
    point = Point(0.0, (), (), values)
    return spec.answer(point, made_up_past(point))


def trigger_of(graph: Graph, event: Event, traces: tuple[Trace | None, Trace | None]) -> Trigger:
    timing, effect = (each.into(graph) if each else [] for each in traces)
    changes = {i: node for i, node in enumerate(effect) if graph.nodes[node] != ("state", (), i)}
    if event.when is None:
        schedule = traces[0].deferred if traces[0] else None
        return Trigger(event, "", None, changes, times=timing, schedule=schedule)
    condition, is_truth = crossing_of(graph, timing[0])
    return Trigger(event, "", condition, changes, is_truth)

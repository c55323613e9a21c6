"""A machine's functions, traced into one graph."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

from machines.define.event import Event
from machines.define.names import Layout, Shape
from machines.define.signature import BadFunction
from machines.define.structure import Primitive
from machines.expression.graph import Graph, Node
from machines.trace.callback import Callback
from machines.trace.closures import Checks
from machines.trace.conditions import crossing_of
from machines.trace.function import Trace, trace
from machines.trace.role import Role, Scope
from wiring.collector import collector_paused

_T = TypeVar("_T")
_KEPT = 32


@dataclass(frozen=True)
class Trigger:
    """An event in a graph: its condition, and the new values of the states that it sets."""

    event: Event
    box: str
    condition: int | None
    effect: dict[int, int]
    # A condition that is true or false fires as it comes true, unless the event says otherwise.
    is_truth: bool = False

    @property
    def nodes(self) -> list[int]:
        return [*self.effect.values(), *([] if self.condition is None else [self.condition])]

    def moved(self, new: Any, first_state: int = 0, box: str = "") -> Trigger:
        condition = None if self.condition is None else new[self.condition]
        effect = {first_state + i: new[node] for i, node in self.effect.items()}
        return Trigger(self.event, ".".join(filter(None, (box, self.box))), condition, effect, self.is_truth)


@dataclass(eq=False)
class Body:
    """Every list but `signals` has an entry for each state. The graph is never added to: stages copy it.

    `signals` holds all outputs flat, the machine's own first, and `shapes` has the shape of each.
    `initial` and `history` are None where the run's initial value serves.
    """

    graph: Graph
    inputs: Layout
    parameters: int
    rates: list[int] = field(default_factory=list)
    initial: list[int | None] = field(default_factory=list)
    history: list[int | None] = field(default_factory=list)
    signals: list[int] = field(default_factory=list)
    shapes: list[Shape] = field(default_factory=list)
    triggers: list[Trigger] = field(default_factory=list)
    checks: Checks = field(default_factory=dict)
    callbacks: list[Callback] = field(default_factory=list)
    # The node that has taken the place of each outer input, with the input's name.
    fed: list[tuple[int, str]] = field(default_factory=list)
    cache: dict[Hashable, Any] = field(default_factory=dict)

    def remember(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """What later stages derive from this body is made once."""
        found = self.cache.get(key)
        if found is None:
            with collector_paused():
                found = self.cache[key] = make()
            for old in list(self.cache)[:-_KEPT]:
                self.cache.pop(old, None)
        return found

    def variant(self, **changes: Any) -> Body:
        """A body with a graph of its own, to be changed."""
        return replace(self, **{"graph": self.graph.copy(), "cache": {}, **changes})

    def mapped(self, new: Mapping[int, int]) -> Body:
        """The body with other nodes of its graph in place of its own."""
        return replace(
            self,
            rates=[new[node] for node in self.rates],
            signals=[new[node] for node in self.signals],
            triggers=[trigger.moved(new) for trigger in self.triggers],
            cache={},
        )

    def include(self, role: Role, warn: bool = True) -> tuple[list[Any], Layout]:
        return self.add(trace(role), warn)

    def add(self, traced: Trace, warn: bool = True) -> tuple[list[Any], Layout]:
        self.checks = self.checks | traced.checks
        if traced.callback and warn:
            self.callbacks = [*self.callbacks, traced.callback]
        return traced.into(self.graph), traced.results

    @property
    def roots(self) -> list[int]:
        """The nodes that may be needed once a run has begun."""
        return [*self.rates, *self.signals, *(node for trigger in self.triggers for node in trigger.nodes)]

    @cached_property
    def order(self) -> list[int]:
        """Every node in use."""
        optional = [node for node in (*self.initial, *self.history) if node is not None]
        return self.graph.reach([*self.roots, *optional])

    def inputs_read(self, roots: Iterable[int], probed: bool = False) -> list[str]:
        """The inputs that these nodes need. `probed` leaves out those that probing found ignored."""
        nodes = self.graph.nodes

        def follow(node: Node) -> Sequence[int]:
            op, args, data = node
            if probed and op == "pick":
                return [arg for k, arg in enumerate(nodes[args[0]][1]) if k not in data.ignored]
            return args

        read = {nodes[i][2] for i in self.graph.reach(roots, follow) if nodes[i][0] == "input"}
        layout = self.inputs
        spans = zip(layout.paths, layout.starts, layout.starts[1:], strict=False)
        return [name for name, start, end in spans if not read.isdisjoint(range(start, end))]


def trace_primitive(machine: Primitive, inputs: Layout) -> Body:
    body = Body(Graph(), inputs, machine.params.layout.size)
    scope, states = scope_of(machine, inputs), machine.states
    arguments = "uxhpt" if machine.delayed else "uxpt"
    if machine.dynamics:
        body.rates, _ = body.include(state_role(machine.dynamics, "dynamics", arguments, scope))
    if machine.readout:
        body.signals, outputs = body.include(readout_role(machine, scope))
        body.shapes = list(outputs.shapes)
    elif machine.outputs:
        body.signals, body.shapes = body.graph.leaves("state", states.size), list(states.shapes)
        for (name, port), shape in zip(machine.outputs.items(), states.shapes, strict=True):
            if port.type and shape != shape_of(port.type):
                raise BadFunction(f"the output {name} ({port.type}) cannot be a state of shape {shape}.")
    body.initial, body.history = [None] * states.size, [None] * states.size
    for name, function in machine.initial.items():
        entry = states.entries[name]
        shapes = (states.shapes[entry],)
        role = Role(function, f"the initial value of {name}", "p", scope, "state", (name,), shapes, bare=True)
        body.initial[states.starts[entry] : states.starts[entry + 1]], _ = body.include(role, warn=False)
    if machine.history:
        body.history, _ = body.include(state_role(machine.history, "history", "pt", scope, "omit"))
    body.triggers = [
        trigger_of(body, event, trace_event(event, arguments, scope)) for event in machine.events
    ]
    return body


def scope_of(machine: Primitive, inputs: Layout) -> Scope:
    return Scope(machine.states, inputs, machine.params.layout, *machine.typical, learnt=machine.learnt)


def shape_of(port_type: Any) -> Shape:
    return (port_type.size,) if port_type and port_type.size else ()


def state_role(function: Any, title: str, arguments: str, scope: Scope, missing: Any = "refuse") -> Role:
    return Role(function, title, arguments, scope, "state", scope.state.paths, scope.state.shapes, missing)


def readout_role(machine: Primitive, scope: Scope) -> Role:
    assert machine.readout
    shapes = tuple(shape_of(port.type) if port.type else None for port in machine.outputs.values())
    arguments = "uxhpt" if machine.delayed else "uxpt"
    return Role(machine.readout, "readout", arguments, scope, "output", tuple(machine.outputs), shapes)


def trace_event(event: Event, arguments: str, scope: Scope) -> tuple[Trace | None, Trace | None]:
    when = event.when and Role(
        event.when, "an event's when", arguments, scope, "value", ("it",), ((),), bare=True
    )
    effect = event.effect and state_role(event.effect, "an event's effect", arguments, scope, "keep")
    return trace(when) if when else None, trace(effect) if effect else None


def trigger_of(body: Body, event: Event, traces: tuple[Trace | None, Trace | None]) -> Trigger:
    when, effect = (body.add(each)[0] if each else [] for each in traces)
    condition, is_truth = crossing_of(body.graph, when[0]) if when else (None, False)
    changes = {i: node for i, node in enumerate(effect) if body.graph.nodes[node] != ("state", (), i)}
    return Trigger(event, "", condition, changes, is_truth)

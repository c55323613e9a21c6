"""The open system: a machine's equations as nodes of one graph."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Protocol, TypeAlias, TypeVar

from machines.expression.graph import Graph, Node
from machines.expression.tables import Array
from machines.model.event import Event, sorted_times
from machines.model.flow import Transition, net_rates
from machines.model.names import UNDESCRIBED, Description, Layout, Shape
from wiring import cached_property, collector_paused

_T = TypeVar("_T")
# How many derived things, such as compiled programs, a system keeps.
_KEPT = 32
NO_FLOWS = Layout("flow", (), ())

# For each thing outside a function that could change, such as a global variable: a function that reads it,
# what that gave at tracing, and an object that must stay alive meanwhile.
Checks: TypeAlias = dict[Hashable, tuple[Callable[[], Any], Any, Any]]


class Untraced(Protocol):
    """A function that stays in Python, as the stages after tracing see it.

    Attributes:
        complaint: The warning that says why it could not be traced.
        is_random: Whether it draws random numbers.
    """

    complaint: str
    is_random: bool

    def outside(self) -> Checks: ...


@dataclass(frozen=True)
class Trigger:
    """An event in a graph.

    Attributes:
        event: The event as it was declared.
        box: The path of the box that it belongs to.
        condition: The node whose crossing of 0 fires it, or None if it fires at given times.
        effect: The node of the new value of each state that it sets.
        is_truth: Whether the condition is true or false, and so by default fires only as it comes true.
        times: If `at` is a function of the parameters, the nodes of its times. If that function could not be
            traced, as when the number of times varies, the nodes of the parameters.
        schedule: In that last case, the function from those parameters' values to the times.
        is_once: Whether equal times count as one.
        is_simultaneous: Whether, of several events at one instant, its effect is computed from the states
            before any of them. SBML's events may ask for this.
        can_lapse: Whether it is dropped if an earlier event at that instant has made its condition false.
        is_strict: Whether the condition was written with < or >, and so is still false on its threshold.
    """

    event: Event
    box: str
    condition: int | None
    effect: dict[int, int]
    is_truth: bool = False
    times: Sequence[int] = ()
    schedule: Callable[[Sequence[float]], Iterable[float] | float] | None = None
    is_once: bool = False
    is_simultaneous: bool = False
    can_lapse: bool = False
    is_strict: bool = False

    @property
    def nodes(self) -> list[int]:
        return [*self.effect.values(), *self.times, *([] if self.condition is None else [self.condition])]

    def at(self, graph: Graph, values: Sequence[float] | Array) -> tuple[float, ...]:
        """The event's times in order, with these parameter values. A condition has none."""
        if not callable(self.event.at):
            return self.event.at or ()

        def leaf(node: Node, known: Mapping[int, float]) -> float:
            op, args, data = node
            return float(data.table(known[args[0]]) if op == "table" else values[data])

        return self.at_values(graph.evaluate(self.times, leaf))

    def at_values(self, found: Sequence[float]) -> tuple[float, ...]:
        """The same, from the values of the nodes in `times`."""
        return sorted_times(self.schedule(found) if self.schedule else set(found) if self.is_once else found)

    def moved(self, new: Mapping[int, int], states: Sequence[int] | None = None, box: str = "") -> Trigger:
        """The trigger with other nodes; in a composite, also with its box's index map of states."""
        return replace(
            self,
            box=".".join(filter(None, (box, self.box))),
            condition=None if self.condition is None else new[self.condition],
            effect={i if states is None else states[i]: new[node] for i, node in self.effect.items()},
            times=[new[node] for node in self.times],
        )


class FoldedForm(Protocol):
    """A large system in fewer nodes. Only `machines.replicas` looks inside one."""

    def stages(self) -> list[int]:
        """The states of the whole system that an `after=` flow leaves."""


@dataclass(frozen=True, eq=False)
class OpenSystem:
    """u' = rates(u, x, p, t), with the outputs `signals`.

    A transform takes `editable()`, adds nodes to its graph, and returns a `dataclasses.replace` of it.

    Attributes:
        graph: The graph that holds all its nodes.
        inputs: The names and shapes of its inputs.
        parameters: The length of its vector of parameters.
        rates: The node of each state's rate. The flows are already summed into it.
        initial: The node of each state's initial value, or None where that is a plain number.
        history: The node of each state's value before the start, or None where the initial value serves.
        signals: The nodes of all outputs, flat: the machine's own, and then those of the boxes inside it.
        shapes: The shape of each of those outputs.
        triggers: Its events.
        checks: What its functions read from outside. If any of that changes, they are traced again.
        callbacks: Its functions that stay in Python.
        fed: Once a run has given the inputs, each node that has taken the place of one, with its name.
        flows: A transition for each element of each flow.
        flow_names: The names and shapes of the flows.
        drift: The part of each rate that is not a flow. It is empty if there are no flows, and shorter than
            `rates` once a transform has added states.
        cache: What later stages have derived from it.
        folded: The same system in fewer nodes, if it is large. `replace` forgets this and the cache, so
            neither is ever out of date.
    """

    graph: Graph
    inputs: Layout
    parameters: int
    rates: Sequence[int] = ()
    initial: Sequence[int | None] = ()
    history: Sequence[int | None] = ()
    signals: Sequence[int] = ()
    shapes: Sequence[Shape] = ()
    triggers: Sequence[Trigger] = ()
    checks: Checks = field(default_factory=dict)
    callbacks: Sequence[Untraced] = ()
    fed: Sequence[tuple[int, str]] = ()
    flows: Sequence[Transition] = ()
    flow_names: Layout = NO_FLOWS
    drift: Sequence[int] = ()
    cache: dict[Hashable, Any] = field(default_factory=dict, init=False)
    folded: FoldedForm | None = field(default=None, init=False)

    def standing_for(self, folded: FoldedForm | None) -> OpenSystem:
        """Note, in a system that has just been made, what it is the unfolding of."""
        object.__setattr__(self, "folded", folded)
        return self

    def remember(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """What later stages derive from this system is made once, and threads all get the same one."""
        found: _T | None = self.cache.get(key)
        if found is None:
            with collector_paused():
                found = self.cache.setdefault(key, make())
            for old in list(self.cache)[:-_KEPT]:
                self.cache.pop(old, None)
        return found

    def editable(self) -> OpenSystem:
        """The same system with a graph of its own, to which nodes may be added."""
        return replace(self, graph=self.graph.copy())

    def mapped(self, new: Mapping[int, int]) -> OpenSystem:
        """The system with other nodes of its graph in place of its `roots`."""
        return replace(
            self,
            rates=[new[node] for node in self.rates],
            signals=[new[node] for node in self.signals],
            triggers=[trigger.moved(new) for trigger in self.triggers],
            flows=[flow.moved(new) for flow in self.flows],
            drift=[new[node] for node in self.drift],
        )

    def with_flows(self, names: Layout, flows: Sequence[Transition]) -> OpenSystem:
        """The system, which has none yet, with these flows added to its rates. Its graph is not copied."""
        rates = net_rates(self.graph, self.rates, flows)
        return replace(self, rates=rates, flows=flows, flow_names=names, drift=self.rates if flows else ())

    @cached_property
    def has_waits(self) -> bool:
        """Whether any flow has a fixed delay."""
        return bool(self.stages)

    @cached_property
    def stages(self) -> list[int]:
        """The states that an `after=` flow leaves."""
        if self.folded:
            return self.folded.stages()
        return [flow.source[0][0] for flow in self.flows if flow.after is not None]

    @cached_property
    def readings(self) -> list[int]:
        """All that can be read by name besides the states: the outputs, then the flows."""
        return [*self.signals, *(flow.rate for flow in self.flows)]

    def reading_names(self, outputs: Sequence[str]) -> Layout:
        """The layout of `readings`, given the outputs' paths. A name is an output's before a flow's."""
        flows = self.flow_names
        paths = (*outputs, *flows.paths)
        shapes = (*self.shapes, *flows.shapes)
        descriptions = (*self._output_labels(outputs), *flows.descriptions)
        return Layout("output", paths, shapes, len(outputs), levels=flows.levels, descriptions=descriptions)

    def _output_labels(self, outputs: Sequence[str]) -> list[Description]:
        """For each output, the labels of the flow whose rate it is, or whose sum over levels it is."""
        count = len(outputs)
        names = self.flow_names
        labelled = {
            tuple(self.flows[i].rate for i in names.span(entry)): (names.shapes[entry], described.labels)
            for entry, described in enumerate(names.descriptions)
            if described.labels
        }
        found = [UNDESCRIBED] * count
        start = 0
        for k, shape in enumerate(self.shapes[:count] if labelled else ()):
            nodes = tuple(self.signals[start : start + prod(shape)])
            flow_shape, labels = labelled.get(nodes, (None, ()))
            if flow_shape == shape:
                found[k] = Description(labels=labels)
            start += len(nodes)
        if not (labelled and names.levels):
            return found
        keys = [(names.unstratified(path), shape) for path, shape in zip(outputs, self.shapes, strict=False)]
        in_levels = {key: each for key, each in zip(keys, found, strict=True) if each.labels}
        return [in_levels.get(key, UNDESCRIBED) for key in keys]

    @property
    def roots(self) -> list[int]:
        """The nodes that may be needed once a run has begun."""
        parts = (node for each in (self.triggers, self.flows) for part in each for node in part.nodes)
        return [*self.rates, *self.signals, *self.drift, *parts]

    @property
    def starts(self) -> list[int]:
        """The nodes of the initial values and histories that there are."""
        return [node for node in (*self.initial, *self.history) if node is not None]

    @cached_property
    def order(self) -> list[int]:
        """Every node in use."""
        return self.graph.reach([*self.roots, *self.starts])

    def inputs_read(self, roots: Iterable[int], probed: bool = False) -> list[str]:
        """The inputs that these nodes need. `probed` omits those that untraced functions ignore."""
        nodes = self.graph.nodes

        def follow(node: Node) -> Sequence[int]:
            op, args, data = node
            if op == "pick":
                return [arg for k, arg in enumerate(nodes[args[0]][1]) if k not in data.ignored]
            return args

        found = self.graph.reach(roots, follow if probed else None)
        read = {nodes[i][2] for i in found if nodes[i][0] == "input"}
        layout = self.inputs
        spans = zip(layout.paths, layout.starts, layout.starts[1:], strict=False)
        return [name for name, start, end in spans if not read.isdisjoint(range(start, end))]

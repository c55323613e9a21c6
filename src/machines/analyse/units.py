"""`check_units`: dimensional analysis of a machine's flows, rates and outputs.

Each box is checked in its own graph, where its ports still have their units. Wires carry what has been
inferred from one box to the next.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TypeAlias

from machines.analyse.unit_algebra import PURE, Inferred, Unit, UnitEquations, UnitRules, times
from machines.api.machine import Machine, check_machine
from machines.compose.inline import system_of
from machines.compose.shapes import declared_inputs, input_shapes, vector_ports
from machines.expression.graph import ONE
from machines.model.names import Layout, Shape
from machines.model.spec import Composite, LevelsBox, ModelSpec, Primitive
from machines.model.stages import stage_positions
from machines.model.system import OpenSystem
from machines.replicas.unfolding import plain
from machines.trace.primitive import trace_primitive
from wiring import End, Ports, conversion, powers_of

# The unit of each input and of each output of a box, by name.
_PortUnits: TypeAlias = tuple[Mapping[str, Unit], Mapping[str, Unit]]


def check_units(machine: Machine, time_unit: str = "day") -> list[str]:
    """The places where a machine's units do not agree, as one sentence for each. Empty if all is well.

    It uses the units of parameters, `State`s and port types, and infers those that are not declared. It finds
    a forgotten `/N`, a rate for each member given as a flow's total, and a rate per year in a model that
    counts days. A bare number fits any unit, so a product that holds one is not checked. All words that are
    not physical units, such as people and mosquitoes, are one dimension here: a count.

    Args:
        machine: The machine.
        time_unit: The unit of `t`.
    """
    check_machine(machine, "what check_units takes")
    if not isinstance(time_unit, str) or not time_unit or conversion(time_unit, "day") is None:
        raise ValueError(f'time_unit must be a unit of time, such as "day" or "year", not {time_unit!r}.')
    spec = machine.model.spec
    if not _declares_units(spec):
        return []
    return _Checker(spec, time_unit).findings()


def _declares_units(spec: ModelSpec) -> bool:
    types = [port.type for port in (*spec.inputs.values(), *spec.outputs.values())]
    if isinstance(spec, Composite):
        types += spec.filled.types.values()
    if any(each and each.unit for each in (*types, *spec.params.meanings, *spec.states.descriptions)):
        return True
    if isinstance(spec, LevelsBox):
        return _declares_units(spec.machine)
    return isinstance(spec, Composite) and any(map(_declares_units, set(spec.parts.values())))


def _declared(unit: str) -> Unit:
    return dict(powers_of(unit).items())


class _Checker:
    """Walks a machine's boxes, giving a unit or an unknown to everything in them.

    Attributes:
        equations: The equations between units, which all boxes share.
        time: The unit of time.
        boxes: The boxes that have equations of their own.
        found: The findings, by what they say of which specification, so that copies of a box give one.
    """

    def __init__(self, spec: ModelSpec, time_unit: str) -> None:
        self.equations = UnitEquations()
        self.time = _declared(time_unit)
        self.boxes: list[_BoxCheck] = []
        self.found: dict[Hashable, str] = {}
        self._seen: set[Hashable] = set()
        states = self._state_units(spec, "")
        ports = self._port_units(spec.inputs, ""), self._port_units(spec.outputs, "")
        self._visit(spec, "", declared_inputs(spec), states, ports)

    def findings(self) -> list[str]:
        """Outputs come first, so that a box's inputs have their units before its flows are judged."""
        for check in (_BoxCheck.outputs, _BoxCheck.flows, _BoxCheck.rates):
            for box in self.boxes:
                for kind, name, text in check(box):
                    self.found.setdefault((box.spec, kind, name), f"The {kind} {box.prefix}{name} {text}.")
        return list(self.found.values())

    def _units_of(self, layout: Layout, declared: Sequence[str | None], prefix: str) -> list[Unit]:
        """The unit of each number of a layout, given those that its entries declare."""
        return [
            _declared(unit) if unit else self.equations.unknown(prefix + layout.paths[entry])
            for entry, unit in enumerate(declared)
            for _ in layout.span(entry)
        ]

    def _state_units(self, spec: ModelSpec, prefix: str) -> list[Unit]:
        return self._units_of(spec.states, [each.unit for each in spec.states.descriptions], prefix)

    def _port_units(self, ports: Ports, prefix: str) -> dict[str, Unit]:
        units = {name: port.type and port.type.unit for name, port in ports.items()}
        return {
            name: _declared(unit) if unit else self.equations.unknown(prefix + name)
            for name, unit in units.items()
        }

    def _visit(
        self,
        spec: ModelSpec,
        prefix: str,
        shapes: tuple[Shape, ...],
        states: Sequence[Unit],
        ports: _PortUnits,
    ) -> None:
        units = [*states, *ports[0].values(), *ports[1].values()]
        # Copies of a box whose states and ports all have declared units can teach nothing new.
        key = spec, shapes, tuple(tuple(unit.items()) for unit in units)
        if key in self._seen:
            return
        self._seen.add(key)
        if isinstance(spec, LevelsBox):
            # It stands for the machine that stratifies another, whose own states have become the levels.
            machine = spec.machine
            inputs = dict(zip(machine.inputs, ports[0].values(), strict=True))
            outputs = dict(zip(machine.outputs, ports[1].values(), strict=True))
            self._visit(machine, prefix, shapes, self._state_units(machine, prefix), (inputs, outputs))
        elif isinstance(spec, Composite):
            self._visit_diagram(spec, prefix, shapes, states, ports)
        else:
            self._visit_box(spec, prefix, shapes, states, ports)

    def _visit_box(
        self,
        spec: ModelSpec,
        prefix: str,
        shapes: tuple[Shape, ...],
        states: Sequence[Unit],
        ports: _PortUnits,
    ) -> None:
        body = system_of(spec, shapes)
        layout = spec.states
        if isinstance(spec, Primitive) and spec.erlang_waits:
            # Erlang stages are left at the rate k/d, whose bare number k would hide the unit of the delay d.
            body = plain(trace_primitive(spec, body.inputs))
            layout = spec.written_states
            states = [states[stages[0]] for stages in stage_positions(layout, spec.states)]
        inputs = [unit for entry, unit in enumerate(ports[0].values()) for _ in body.inputs.span(entry)]
        params = self._units_of(spec.params.layout, [each.unit for each in spec.params.meanings], prefix)
        leaves = {"state": states, "input": inputs, "param": params}
        rules = UnitRules(body.graph, self.equations, leaves, self.time)
        self.boxes.append(_BoxCheck(spec, prefix, layout, body, rules, ports[1]))

    def _visit_diagram(
        self,
        spec: Composite,
        prefix: str,
        shapes: tuple[Shape, ...],
        states: Sequence[Unit],
        ports: _PortUnits,
    ) -> None:
        filled = spec.filled
        units = {End("", name, True): unit for name, unit in ports[0].items()}
        units |= {End("", name, False): unit for name, unit in ports[1].items()}
        vectors = vector_ports(spec, shapes)
        for box, part, positions, _ in spec.places:
            inputs = [End(box, name, False) for name in part.inputs]
            outputs = [End(box, name, True) for name in part.outputs]
            for end in (*inputs, *outputs):
                unit = filled.types[end].unit if end in filled.types else None
                units[end] = _declared(unit) if unit else self.equations.unknown(f"{prefix}{end}")
            own_ports = {end.port: units[end] for end in inputs}, {end.port: units[end] for end in outputs}
            own_states = [states[i] for i in positions]
            self._visit(part, f"{prefix}{box}.", input_shapes(box, part, vectors), own_states, own_ports)
        matrices = spec.strata.matrices if spec.strata else {}
        for wire in filled.typed.wires:
            # A weight is a bare number, and a wire that converts joins two declared units.
            is_weighted = wire.weight != 1 or (not wire.source.box and wire.source.port in matrices)
            if not is_weighted and wire not in filled.conversions:
                self.equations.equate(units[wire.source], units[wire.target])
        self._check_moves(spec, prefix)

    def _check_moves(self, spec: Composite, prefix: str) -> None:
        """A move between levels is a rate for each member."""
        wanted = times(PURE, self.time, -1)
        for move in spec.strata.moves if spec.strata else ():
            if move.meaning.unit and not self.equations.equate(_declared(move.meaning.unit), wanted):
                self.found[spec, move.name] = (
                    f"The move {prefix}{move.name} is in {move.meaning.unit}, but should be in "
                    f"{self.equations.text(wanted)}."
                )


# What kind of thing is wrong, its name in its box, and the rest of the sentence.
_Finding: TypeAlias = tuple[str, str, str]


class _BoxCheck:
    """The checks of one box that has equations of its own.

    Attributes:
        spec: The box.
        prefix: Its path, with a dot after it.
        states: Its states, as its functions know them.
        body: Its system.
        rules: The rules that give its nodes' units.
        output_units: The unit of each of its outputs.
        units: The units of the nodes met so far.
        wrong_rates: The nodes of the flows' rates that have been found wrong.
    """

    def __init__(
        self,
        spec: ModelSpec,
        prefix: str,
        states: Layout,
        body: OpenSystem,
        rules: UnitRules,
        output_units: Mapping[str, Unit],
    ) -> None:
        self.spec = spec
        self.prefix = prefix
        self.states = states
        self.body = body
        self.rules = rules
        self.output_units = output_units
        self.units: dict[int, Inferred] = {}
        self.wrong_rates: set[int] = set()

    def outputs(self) -> Iterator[_Finding]:
        """Each output has the unit of its port."""
        layout = Layout("output", self.output_units, self.body.shapes[: len(self.output_units)])
        flow_rates = {flow.rate for flow in self.body.flows}
        for entry, (name, wanted) in enumerate(self.output_units.items()):
            nodes = [self.body.signals[i] for i in layout.span(entry)]
            if flow_rates.issuperset(nodes):
                # If the flow's rate is wrong, that is told of the flow, and not of the output too.
                yield from self.flows(among=set(nodes))
            yield from self._clashes("output", name, nodes)
            for node in nodes:
                if node not in self.wrong_rates and (found := self._mismatch(node, wanted)):
                    yield "output", name, f"is in {found[0]}, but its port carries {found[1]}"

    def flows(self, among: set[int] | None = None) -> Iterator[_Finding]:
        """A flow's rate is the unit of the states that it joins, for each unit of time. A delay is a time."""
        names = self.body.flow_names
        states = self.rules.leaves["state"]
        for entry, name in enumerate(names.paths):
            elements = [self.body.flows[i] for i in names.span(entry)]
            elements = [flow for flow in elements if among is None or flow.rate in among]
            yield from self._clashes("flow", name, [node for flow in elements for node in flow.nodes])
            for flow in elements:
                for state, _ in (*flow.source, *flow.target):
                    wanted = times(states[state], self.rules.time, -1)
                    if found := self._mismatch(flow.rate, wanted):
                        label = self.states.labels[state]
                        yield "flow", name, f"is in {found[0]}, but a flow of {label} should be in {found[1]}"
                        self.wrong_rates.add(flow.rate)
                speed = PURE if flow.speed == ONE else self.units.get(flow.speed)
                if flow.after is None or speed is None:
                    continue
                if found := self._mismatch(flow.after, times(self.rules.time, speed)):
                    yield "flow", name, f"has a delay in {found[0]}, which should be in {found[1]}"

    def rates(self) -> Iterator[_Finding]:
        """What `dynamics` gives a state is that state's unit, for each unit of time."""
        layout = self.states
        rates = self.body.drift if self.body.flows else self.body.rates
        for entry, name in enumerate(layout.paths):
            yield from self._clashes("rate of", name, [rates[i] for i in layout.span(entry)])
            for i in layout.span(entry):
                wanted = times(self.rules.leaves["state"][i], self.rules.time, -1)
                if found := self._mismatch(rates[i], wanted):
                    yield "rate of", name, f"is in {found[0]}, but should be in {found[1]}"

    def _clashes(self, kind: str, name: str, nodes: Sequence[int]) -> Iterator[_Finding]:
        """Work out the units of these nodes. An operation that is at fault is told of once."""
        if nodes:
            self.units = self.rules.fold(nodes, self.units)
        clashes, self.rules.clashes = self.rules.clashes, []
        for text in clashes:
            yield kind, name, text

    def _mismatch(self, node: int, wanted: Unit) -> tuple[str, str] | None:
        """The node's unit and the wanted one, as text, if they cannot be the same."""
        found = self.units[node]
        equations = self.rules.equations
        if found is None or equations.equate(found, wanted):
            return None
        return equations.text(found), equations.text(wanted)

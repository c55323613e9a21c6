"""`from_sbml`: reactions become flows, what changes becomes a state, and what nothing sets a parameter."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from machines.api.machine import Machine
from machines.exchange.boxes import machine_of_box, pruned
from machines.exchange.sbml.annotations import Note, port_of, read_note
from machines.exchange.sbml.mathml import Mathematics
from machines.exchange.sbml.naming import Names, chosen, infections_among
from machines.exchange.sbml.source import import_libsbml, read_document
from machines.exchange.sbml.symbols import SymbolTable
from machines.exchange.sbml.triggers import STEERING_ROLES, read_events, trigger_of
from machines.expression.graph import NOW, ONE, ZERO, Graph, Node
from machines.expression.lags import push_down
from machines.expression.tracer import node_of
from machines.model.flow import Members, Transition
from machines.model.parameter import Meaning, ParameterSpace
from machines.model.spec import GraphBox
from machines.model.system import OpenSystem, Trigger
from wiring import Port, collector_paused, listing, suggestion

if TYPE_CHECKING:
    import libsbml as sbml

_Chosen = Iterable[str] | Mapping[str, str]


def from_sbml(
    path: str | PathLike[str],
    *,
    infected: Iterable[str] = (),
    infections: Iterable[str] | None = None,
    inputs: _Chosen = (),
    outputs: _Chosen | None = None,
) -> Machine:
    """The model in an SBML file of level 1, 2 or 3, for a run from time 0. It needs the extra `sbml`.

    Reactions become flows, and all is named by its id. A species' state is its amount, and `[id]` is an
    output for its concentration. What nothing sets is a parameter. What is not supported is refused with a
    `ValueError` that names it.

    Args:
        path: The file.
        infected: The species that are infected, for R0.
        infections: The reactions that are new infections, or a rule's variable such as a force of infection.
            By default, the reactions in which the infected turn others into infected.
        inputs: Parameters to turn into inputs, whose defaults are their values. A dict names the ports, as
            in `{"eir": "lambda"}`.
        outputs: The only output ports: species, `[id]`s, reactions or variables, or a dict that names them.
    """
    libsbml, file = import_libsbml("from_sbml"), Path(path).expanduser()
    infected_ids = list(chosen(infected, "infected"))
    infection_ids = None if infections is None else list(chosen(infections, "infections"))
    input_ports = chosen(inputs, "inputs")
    output_ports = None if outputs is None else chosen(outputs, "outputs")
    try:
        document = read_document(libsbml, file)
        with collector_paused():
            translation = _Translation(libsbml, document.getModel(), infected_ids, infection_ids, input_ports)
            return translation.machine(output_ports)
    except RecursionError:
        raise ValueError(f"cannot read {file}: its functions call each other too deeply.") from None
    except ValueError as error:
        raise ValueError(f"cannot read {file}: {error}") from None


class _Translation:
    """Sorts a file's ids into states, inputs and parameters, and builds the machine from their formulas.

    A formula is written out in three ways, each a function from a node with ids to one without.

    Attributes:
        states, inputs, params: The ids of each kind, in the machine's order.
        infected: The ids of the infected states.
        whole: Our own annotation on the model as a whole.
        state_symbols: The position of each state, by the leaf that stands for it in the file's formulas.
        _stated: Writes a formula with the file's own numbers.
        _first: Writes it for the start of a run, in terms of the parameters.
        running: Writes it for a run, in terms of states, inputs and parameters.
    """

    def __init__(
        self,
        libsbml: ModuleType,
        model: sbml.Model,
        infected: list[str],
        infections: list[str] | None,
        inputs: dict[str, str],
    ) -> None:
        graph = self.graph = Graph()
        mathematics = Mathematics(libsbml, model, graph)
        symbols = self.symbols = SymbolTable(model, mathematics)
        self.whole = read_note(model)
        self.events = read_events(model, symbols, mathematics)
        self.notes = {name: each.note for name, each in symbols.variables.items()}
        states, fixed, computed = self._sorted_ids()
        self.states = Names("state", {name: self._state_note(name) for name in states})
        self.inputs = Names("input", self._input_notes(fixed, inputs))
        self.params = Names("parameter", self._parameter_notes(fixed))
        self.infected = {*self._species(infected), *(name for name in states if self.notes[name].infected)}

        self._stated = symbols.definitions({})
        params = self._leaves("param", self.params)
        defaults = {symbols.quantity(name): graph.const(self.number(name)) for name in self.inputs.ids}
        self._first = symbols.definitions(params | defaults)
        self.state_symbols = {self._state_symbol(name): i for i, name in enumerate(self.states.ids)}
        leaves = dict(zip(self.state_symbols, graph.leaves("state", len(states)), strict=True))
        leaves |= {symbols.quantity(name): self._constant(name) for name in computed}
        marked = infections_among(symbols, self._stated_number, self._species(infected), infections)
        self.running = symbols.definitions(leaves | params | self._leaves("input", self.inputs), marked)

    def _sorted_ids(self) -> tuple[list[str], list[str], list[str]]:
        """The ids that change in a run, those that nothing sets, and those computed once at the start."""
        symbols = self.symbols
        changed = {*symbols.reaction_rates, *symbols.rate_rules}
        changed.update(name for event in self.events for name in event.assignments)
        dropped = (*STEERING_ROLES, "cohort") if symbols.restores_waits else STEERING_ROLES
        kept = [name for name, note in self.notes.items() if note.role not in dropped]
        states = [name for name in kept if name in changed or self.notes[name].role == "state"]
        fixed = [name for name in kept if self._is_parameter(name, changed)]
        constant = set(kept).difference(states, symbols.assigned)
        return states, fixed, [name for name in symbols.initial if name in constant]

    def _is_parameter(self, name: str, changed: set[str]) -> bool:
        symbols, variable = self.symbols, self.symbols.variables[name]
        if name in changed or name in symbols.assigned or name in symbols.initial or variable.number is None:
            return False
        return variable.kind != "stoichiometry" and variable.note.role not in ("state", "part")

    def _holds_concentration(self, name: str) -> bool:
        """A rate rule on a concentration says nothing of the amount where a rule makes the volume jump."""
        variable, symbols = self.symbols.variables[name], self.symbols
        return (
            variable.means_concentration
            and name in symbols.rate_rules
            and variable.compartment in symbols.assigned
        )

    def _state_note(self, name: str) -> Note:
        return Note(name=f"[{name}]") if self._holds_concentration(name) else self.notes[name]

    def _state_symbol(self, name: str) -> int:
        return self.symbols.of(name).node if self._holds_concentration(name) else self.symbols.quantity(name)

    def _parameter_notes(self, fixed: list[str]) -> dict[str, Note]:
        """Name the parameters.

        A machine takes `k` as short for `reaction.k`. So if the model has a `k` of its own that is no
        parameter, the local one is called `reaction.k_local`.
        """
        notes = {name: self.notes[name] for name in fixed if name not in self.inputs.places}
        others = {*self.notes, *self.symbols.reactions} - notes.keys()
        hiding = [name for name in notes if "." in name and name.partition(".")[2] in others]
        return notes | {name: Note(name=f"{name}_local") for name in hiding}

    def _input_notes(self, fixed: list[str], ports: dict[str, str]) -> dict[str, Note]:
        notes = {name: self.notes[name] for name in fixed if self.notes[name].role == "input"}
        known = Names("parameter", {name: self.notes[name] for name in fixed if name not in notes})
        for port, given in ports.items():
            for name in known.ids_of(given, "inputs"):
                if name in notes:
                    raise ValueError(f"inputs names {given} twice.")
                notes[name] = replace(self.notes[name], name=port.replace(".", "_"))
        return notes

    def _species(self, names: list[str]) -> list[str]:
        return [name for given in names for name in self.states.ids_of(given, "infected")]

    def _leaves(self, op: str, names: Names) -> dict[int, int]:
        return dict(
            zip(map(self.symbols.quantity, names.ids), self.graph.leaves(op, len(names.ids)), strict=True)
        )

    def _at_zero(self, node: int) -> int:
        return self.graph.substitute(push_down(self.graph, [node]), {NOW: ZERO})[0]

    def _stated_number(self, node: int) -> float:
        return self.graph.evaluate([self._at_zero(self._stated(node))], lambda *_: math.nan)[0]

    def number(self, name: str) -> float:
        return self._stated_number(self.symbols.quantity(name))

    def _constant(self, name: str) -> int:
        """An initial assignment holds up to time 0, which a delay can see, and its value stays from then."""
        graph, first = self.graph, self._first(self.symbols.quantity(name))
        if not any(op == "past" for op, _, _ in graph.nodes) or not graph.varies[first]:
            return self._at_zero(first)
        return graph.substitute(push_down(graph, [first]), {NOW: graph.apply("minimum", (NOW, ZERO))})[0]

    def machine(self, ports: dict[str, str] | None) -> Machine:
        graph = self.graph
        firsts = [push_down(graph, [self._first(symbol)])[0] for symbol in self.state_symbols]
        initial = [self._at_zero(node) for node in firsts]
        start = np.array([graph.constants.get(node, math.nan) for node in initial])
        for name, node in zip(self.states.ids, initial, strict=True):
            if not math.isfinite(graph.constants.get(node, 0.0)):
                raise ValueError(
                    f"the initial value of {name} is {graph.constants[node]}, and must be finite."
                )
        signals, nodes, count = self._signals(ports)
        drift, flow_names, flows = self._changes()
        levels = frozenset(self.whole.levels)
        system = OpenSystem(
            graph,
            self.inputs.layout,
            len(self.params.ids),
            rates=drift,
            initial=[None if node in graph.constants else node for node in initial],
            history=[node if graph.varies[node] else None for node in firsts],
            signals=nodes,
            shapes=signals.layout.shapes,
        ).with_flows(flow_names.layout.in_levels(levels), flows)
        values = np.array([self.number(name) for name in self.params.ids])
        system = replace(system, triggers=self._triggers(system.rates))
        defaults = self.inputs.layout.split([self.number(name) for name in self.inputs.ids])
        paths, places = signals.layout.paths, self.states.places
        box = GraphBox(
            _described_ports(self.inputs, defaults),
            _described_ports(signals, [None] * count),
            self.states.layout.in_levels(levels),
            ParameterSpace(self.params.layout, tuple(map(self._meaning, self.params.firsts))),
            pruned(system),
            infected=tuple(sorted(places[name] for name in self.infected)),
            nonnegative=tuple(places[name] for name in self.states.ids if self.notes[name].nonnegative),
            inner=paths[count:],
            day_zero=datetime.date.fromisoformat(self.whole.day_zero) if self.whole.day_zero else None,
        )
        return machine_of_box(box, values, start)

    def _meaning(self, name: str) -> Meaning:
        variable, note = self.symbols.variables[name], self.notes[name]
        unit, doc = (note.unit, note.doc) if note.role else (variable.unit, variable.doc)
        return Meaning(
            note.symbol or None, unit or None, doc or None, (note.low, note.high), note.shown_as or None
        )

    def _changes(self) -> tuple[list[int], Names, list[Transition]]:
        """Each reaction is a flow. One that does not move whole individuals changes its species by drift."""
        symbols, graph, running, places = self.symbols, self.graph, self.running, self.states.places
        drift = [ZERO] * len(places)
        for name in symbols.rate_rules.keys() & places.keys():
            rate = symbols.rate_rules[name] if self._holds_concentration(name) else symbols.ruled_rate(name)
            drift[places[name]] = running(rate)
        flows: dict[str, Transition] = {}
        for name, reaction in symbols.reactions.items():
            rate, note = running(symbols.of(name).node), reaction.note
            ends = [
                [(places[s], running(n)) for s, n in end] for end in (reaction.reactants, reaction.products)
            ]
            source, target = (_members(graph, end) for end in ends)
            if source is None or target is None or note.role == "drift":
                source = target = ()
                for op, end in zip(("subtract", "add"), ends, strict=True):
                    for i, count in end:
                        drift[i] = graph.apply(op, (drift[i], graph.apply("multiply", (count, rate))))
            if note.role != "drift":
                is_net = (
                    note.is_net
                    if note.role
                    else reaction.is_reversible and _is_net(graph, rate, source, target)
                )
                flows[name] = self._flow(source, target, rate, note)._replace(is_net=is_net)
        names = Names("flow", {name: symbols.reactions[name].note for name in flows})
        return drift, names, [flows[name] for name in names.ids]

    def _flow(self, source: Members, target: Members, rate: int, note: Note) -> Transition:
        size, after, speed, each, share = (
            self.running(self.symbols.of(name).node) if name else ONE
            for name in (note.size, note.after, note.speed, note.each, note.share)
        )
        if note.each:
            return Transition(source, target, rate, size, keeps_wait=note.keeps_wait, each=each, share=share)
        if not (note.after and self.symbols.restores_waits):
            return Transition(source, target, rate, size, keeps_wait=note.keeps_wait)
        if [count for _, count in source] != [1]:
            raise ValueError(
                f"the reaction {note.name} is a wait, so it must take one member of one species."
            )
        return Transition.waiting(self.graph, source[0][0], target, after, speed, size)

    def _triggers(self, rates: Sequence[int]) -> list[Trigger]:
        graph, symbols = self.graph, self.symbols
        moving = {
            leaf for leaf, rate in zip(graph.leaves("state", len(rates)), rates, strict=True) if rate != ZERO
        }
        triggers = [
            trigger_of(number, event, symbols, self.running, self.state_symbols, moving)
            for number, event in enumerate(self.events)
        ]
        if delayed := [each.title for each in self.events if self._stated_number(each.delay) != 0]:
            raise ValueError(
                f"{listing(delayed)} has a delay that is not 0, and delayed events are not supported."
            )
        return triggers

    def _signals(self, ports: dict[str, str] | None) -> tuple[Names, list[int], int]:
        """The names and nodes of all outputs, and how many of the first are ports."""
        notes, nodes = self._readable()
        if ports is None:
            own = {key: note for key, note in notes.items() if "." not in (note.name or key)}
        else:
            own = self._ports(ports, notes, nodes)
        port_names = {note.name or key for key, note in own.items()}
        others = {key: note for key, note in notes.items() if (note.name or key) not in port_names}
        names = Names("output", own | others)
        return names, [self.running(nodes[key]) for key in names.ids], len(port_names)

    def _readable(self) -> tuple[dict[str, Note], dict[str, int]]:
        """The notes and nodes of the concentrations, and of variables that are no state or parameter."""
        symbols = self.symbols
        notes: dict[str, Note] = {}
        nodes: dict[str, int] = {}
        amounts = [name for name in self.states.ids if not self._holds_concentration(name)]
        taken = {*self.params.ids, *self.inputs.ids, *amounts}
        for name, variable in symbols.variables.items():
            if variable.number is None and name not in symbols.assigned and name not in symbols.initial:
                continue
            if name not in taken and variable.note.role in ("", "output"):
                notes[name] = variable.note
                nodes[name] = symbols.quantity(name)
            if variable.kind == "species" and not (variable.note.role or self._holds_concentration(name)):
                concentration = symbols.of(name)
                if not variable.means_concentration:
                    concentration = concentration / symbols.of(variable.compartment)
                notes[f"[{name}]"] = Note()
                nodes[f"[{name}]"] = node_of(self.graph, concentration)
        return notes, nodes

    def _ports(self, ports: dict[str, str], notes: dict[str, Note], nodes: dict[str, int]) -> dict[str, Note]:
        """The chosen outputs' notes. Their nodes join the others."""
        symbols, own = self.symbols, {}
        flows = {name: each.note for name, each in symbols.reactions.items()}
        kinds = [self.states, Names("output", notes), Names("flow", flows), self.params]
        for port, given in ports.items():
            names = next((kind for kind in kinds if kind.layout.knows(given)), None)
            if names is None:
                known = [path for kind in kinds for path in kind.layout.paths]
                raise ValueError(
                    f"outputs names {given!r}, which the model lacks. {suggestion(given, known)}"
                )
            for name in names.ids_of(given, "outputs"):
                key = f"{port} {name}"
                own[key] = Note(name=port.replace(".", "_"), index=names.notes[name].index)
                is_state = names is self.states
                nodes[key] = self._state_symbol(name) if is_state else nodes.get(name, symbols.quantity(name))
        return own


def _described_ports(names: Names, defaults: Sequence[object]) -> dict[str, Port]:
    """A port for each of the first names, as many as there are defaults."""
    entries = zip(names.layout.paths, names.layout.shapes, names.firsts, defaults, strict=False)
    return {name: port_of(names.notes[key], shape, default) for name, shape, key, default in entries}


def _members(graph: Graph, end: list[tuple[int, int]]) -> Members | None:
    """None unless every stoichiometry is a fixed whole number."""
    counts: dict[int, int] = {}
    for state, node in end:
        count = graph.constants.get(node, math.nan)
        if not (count >= 0 and count.is_integer()):
            return None
        counts[state] = counts.get(state, 0) + int(count)
    return tuple((state, count) for state, count in counts.items() if count)


def _is_net(graph: Graph, rate: int, source: Members, target: Members) -> bool:
    """Whether a rate that is declared reversible really has a backward term.

    Levels 1 and 2 call every reaction reversible by default, so the declaration alone says little. A backward
    term is a subtraction that involves the reaction's own species and sets the sign of the rate.
    """
    species = {graph.node("state", (), state) for state, _ in (*source, *target)}

    def signed_arguments(node: Node) -> tuple[int, ...]:
        op, args, _ = node
        if op in ("divide", "past", "infection"):
            return args[:1]
        if op == "where":
            return args[1:]
        return args if op in ("add", "subtract", "multiply", "negative", "dot", "minimum") else ()

    for node in graph.reach([rate], signed_arguments):
        op, args, _ = graph.nodes[node]
        is_scaled_negative = op == "multiply" and any(graph.constants.get(arg, 0) < 0 for arg in args)
        if (op in ("subtract", "negative") or is_scaled_negative) and not species.isdisjoint(
            graph.reach([node])
        ):
            return True
    return False

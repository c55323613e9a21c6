"""`to_sbml`: states become species, flows reactions, and the boxes' outputs assignment rules."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING
from xml.sax.saxutils import escape

import numpy as np

from machines.api.inputs import close
from machines.api.machine import Machine, check_machine
from machines.compose.inline import system_of
from machines.exchange.sbml.annotations import Note, as_xml_text, fingerprint, with_port, write_note
from machines.exchange.sbml.formulas import EXPRESSIBLE, Formulas
from machines.exchange.sbml.lowering import Firing, Lowered
from machines.exchange.sbml.signs import reversible_flows
from machines.exchange.sbml.source import import_libsbml
from machines.exchange.sbml.units import UnitFactor, unit_factors
from machines.expression.graph import ONE, ZERO
from machines.expression.tables import Array
from machines.model.descriptions import output_at
from machines.model.flow import MATURING, Transition
from machines.model.names import Layout
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem
from machines.model.ticks import check_continuous
from wiring import listing, replace_file

if TYPE_CHECKING:
    import libsbml as sbml


def to_sbml(machine: Machine, path: str | PathLike[str]) -> None:
    """Write the machine as SBML Level 3, for COPASI, Tellurium or BioModels. It needs the extra `sbml`.

    Each state and parameter has its dotted path as its SBML `name`, and a run starts at time 0. What SBML
    cannot express is refused with a `ValueError` that names it, and the file is then left as it was.
    """
    check_machine(machine, "what to_sbml writes")
    libsbml, target = import_libsbml("to_sbml"), Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent} to write {target.name} in.")
    if open_inputs := [name for name, port in machine.inputs.items() if port.default is None]:
        raise ValueError(f"SBML has no open inputs. Wire {listing(open_inputs)}, or give the port a default.")
    check_continuous(system_of(machine.model.spec), "to_sbml")
    _check_expressible(machine, system_of(machine.model.spec))
    text = libsbml.writeSBMLToString(_Document(libsbml, machine).document)
    replace_file(target, text.encode())


def _check_expressible(machine: Machine, body: OpenSystem) -> None:
    graph, allowed = body.graph, {*EXPRESSIBLE, "input", "integral", "pick", MATURING}
    for name, flow in zip(body.flow_names.labels, body.flows, strict=True):
        if flow.noise is not None:
            raise ValueError(f"SBML cannot express the noise= of the flow {name}.")
    roots = _titled_roots(machine, body)
    used = graph.reach(node for _, node in roots if node is not None)
    for fault in [node for node in used if graph.nodes[node][0] not in allowed][:1]:
        op, _, data = graph.nodes[fault]
        user = next(name for name, node in roots if node is not None and fault in graph.reach([node]))
        reason = f"its {data.callback.complaint}" if op == "call" else f"it has no {op}."
        raise ValueError(f"SBML cannot express {user}: {reason}")


def _titled_roots(machine: Machine, body: OpenSystem) -> list[tuple[str, int | None]]:
    """Every formula of the machine, with what an error message calls it."""
    outputs = Layout("output", machine.model.spec.signals, body.shapes).labels
    return [
        *((f"the output {name}", node) for name, node in zip(outputs, body.signals, strict=True)),
        *(
            (f"the flow {name}", node)
            for name, flow in zip(body.flow_names.labels, body.flows, strict=True)
            for node in flow.nodes
        ),
        *((f"the rate of {name}", node) for name, node in zip(machine.state_names, body.rates, strict=True)),
        *((f"the history of {name}", n) for name, n in zip(machine.state_names, body.history, strict=True)),
        *(
            (f"an event of {each.box or 'the machine'}", node)
            for each in body.triggers
            for node in each.nodes
        ),
    ]


def _notes(layout: Layout, role: str) -> Iterator[Note]:
    """A note for each element of each name in a layout."""
    for path, shape, described in zip(layout.paths, layout.shapes, layout.descriptions, strict=True):
        symbol, unit, doc = (text or "" for text in (described.symbol, described.unit, described.doc))
        note = Note(role, path, symbol=symbol, unit=unit, doc=doc, is_stage=described.is_total)
        for index in np.ndindex(shape):
            labels = tuple(axis[i] for axis, i in zip(described.labels, index, strict=False))
            yield replace(note, index=index, labels=labels)


def _in_ascii(name: str) -> str:
    """Spell a name with the letters that an id may have: β as beta, é as e, and any other by its code."""
    spelled = []
    for character in unicodedata.normalize("NFKD", name):
        title = unicodedata.name(character, "")
        if character.isascii():
            spelled.append(character)
        elif title.startswith("GREEK") and character.isalpha():
            letter = title.split()[-1].replace("LAMDA", "LAMBDA")
            spelled.append(letter.title() if character.isupper() else letter.lower())
        elif character.isalnum():
            spelled.append(f"u{ord(character):04x}")
        elif not unicodedata.combining(character):
            spelled.append("_")
    return "".join(spelled)


def _paragraph(text: str) -> str:
    return f'<p xmlns="http://www.w3.org/1999/xhtml">{escape(as_xml_text(text))}</p>'


class _Document:
    """Builds the SBML `document` of a machine: variables first, then rules, reactions and events."""

    def __init__(self, libsbml: ModuleType, machine: Machine) -> None:
        self._libsbml, self._ids = libsbml, dict[str, int]()
        self.document = libsbml.SBMLDocument(3, 2)
        self._model = self.document.createModel()
        self._units: dict[str, str | None] = {}
        self._describe_whole(machine)
        closed = close(machine.model, None)
        start = machine.initial_state()
        values = np.append(machine.model.values, closed.numbers)
        self._reversible = reversible_flows(machine.model.spec, closed.body.editable(), values, start)
        lowered = Lowered(machine, closed.body, values, start)
        graph, system = lowered.graph, lowered.system
        self._species = self._add_species(machine, start)
        self._is_species = frozenset(self._species)
        params = self._add_parameters(machine)
        input_notes = (
            with_port(note, machine.inputs.get(note.name)) for note in _notes(closed.inputs, "input")
        )
        inputs = zip(closed.labels, input_notes, closed.numbers, strict=True)
        params += [self._parameter(*each) for each in inputs]
        names = dict(zip(graph.leaves("state", len(self._species)), self._species, strict=True))
        names |= zip(graph.leaves("param", len(params)), params, strict=True)
        for k, (leaf, extra) in enumerate(lowered.extras.items(), 1):
            names[leaf] = self._parameter(
                f"({extra.name})", Note(extra.role, f"({k}: {extra.name})".replace(".", " "))
            )
        self._formulas = Formulas(graph, names, self._part, self._function)
        self._model.setId(self._id("model"))
        self._add_outputs(machine.model.spec, system)
        for state, initial, given in zip(self._species, system.initial, machine.model.start, strict=True):
            follows = initial is not None and math.isnan(given)
            if follows and all(graph.nodes[n][0] in EXPRESSIBLE for n in graph.reach([initial or 0])):
                self._add_rules(state, initial, None)
        self._add_changes(system, lowered.declared, machine.state_names)
        for leaf, extra in lowered.extras.items():
            self._add_rules(names[leaf], extra.initial, extra.rate)
        for rank, firing in enumerate(sorted(lowered.firings, key=lambda firing: bool(firing.role))):
            self._add_event(firing, len(lowered.firings) - rank)

    def _describe_whole(self, machine: Machine) -> None:
        """A machine with a day 0 counts time in days. Of any other, the unit of time is not known."""
        day_zero = str(machine.day_zero or "")
        levels = tuple(sorted(machine.model.spec.states.levels))
        write_note(self._model, Note("machine", day_zero=day_zero, levels=levels))
        if day_zero:
            self._model.setTimeUnits(self._unit_id("day"))
            text = f"Time is in days from {day_zero}."
            self._model.setNotes(_paragraph(text))

    def _unit_id(self, unit: str) -> str | None:
        """The id of a unit's definition, which is added when first needed. None if SBML cannot say it."""
        if unit not in self._units:
            factors = unit_factors(unit)
            self._units[unit] = self._define_unit(unit, factors) if factors else None
        return self._units[unit]

    def _define_unit(self, unit: str, factors: Sequence[UnitFactor]) -> str:
        stem = "unit " + unit.replace("/", " per ")
        definition = self._named(self._model.createUnitDefinition(), unit, Note(), stem)
        for kind, exponent, multiplier in factors:
            factor = definition.createUnit()
            factor.setKind(self._libsbml.UnitKind_forName(kind))
            factor.setExponent(float(exponent))
            factor.setScale(0)
            factor.setMultiplier(float(multiplier))
        return str(definition.getId())

    def _describe(self, variable: sbml.Species | sbml.Parameter, note: Note) -> None:
        """Write a variable's doc and unit where other tools look for them."""
        if text := " ".join(filter(None, (note.doc, note.unit and f"Unit: {note.unit}."))):
            variable.setNotes(_paragraph(text))
        if note.unit and (unit := self._unit_id(note.unit)):
            variable.setUnits(unit)

    def _id(self, name: str) -> str:
        """An id like the name, that is not taken and is no word of SBML's formulas."""
        stem = re.sub(r"[^A-Za-z0-9]+", "_", _in_ascii(name)).strip("_") or "unnamed"
        parsed = self._libsbml.parseL3Formula(stem) if stem[:1].isalpha() else None
        if parsed is None or parsed.getType() != self._libsbml.AST_NAME:
            stem = f"_{stem}"
        found = stem
        while found in self._ids:
            self._ids[stem] += 1
            found = f"{stem}_{self._ids[stem]}"
        self._ids[found] = 1
        return found

    def _named(self, element: sbml.SBase, name: str, note: Note, stem: str = "") -> sbml.SBase:
        element.setId(self._id(stem or name))
        element.setName(as_xml_text(name))
        if note.role:
            write_note(element, note)
        return element

    def _set_math(self, element: sbml.SBase, formula: str) -> None:
        tree = self._libsbml.parseL3Formula(formula)
        assert tree is not None, self._libsbml.getLastParseL3Error()
        element.setMath(tree)

    def _add_species(self, machine: Machine, start: Array) -> list[str]:
        ids, spec = [], machine.model.spec
        place = self._named(self._model.createCompartment(), "whole population", Note("part"))
        place.setSize(1)
        place.setConstant(True)
        infected, nonnegative = set(spec.infected), set(spec.nonnegative)
        for i, note in enumerate(_notes(spec.states, "state")):
            note = replace(note, infected=i in infected, nonnegative=i in nonnegative)
            species = self._named(self._model.createSpecies(), spec.states.labels[i], note)
            species.setCompartment(place.getId())
            species.setInitialAmount(float(start[i]))
            species.setHasOnlySubstanceUnits(True)
            species.setBoundaryCondition(False)
            species.setConstant(False)
            self._describe(species, note)
            ids.append(species.getId())
        return ids

    def _add_parameters(self, machine: Machine) -> list[str]:
        space, ids = machine.model.spec.params, []
        for label, note, value in zip(
            space.layout.labels, _notes(space.layout, "parameter"), machine.model.values, strict=True
        ):
            symbol, unit, doc, (low, high), role = space.meanings[space.layout.entries[note.name]]
            note = replace(note, symbol=symbol or "", unit=unit or "", doc=doc or "", shown_as=role or "")
            note = replace(note, low=low, high=high)
            ids.append(self._parameter(label, note, value))
        return ids

    def _parameter(self, name: str, note: Note, value: float | None = None) -> str:
        """A constant, or with no value a variable."""
        parameter = self._named(self._model.createParameter(), name, note)
        parameter.setConstant(value is not None)
        if value is not None:
            parameter.setValue(float(value))
        self._describe(parameter, note)
        return str(parameter.getId())

    def _part(self, formula: str, name: str = "(part of a formula)", note: Note | None = None) -> str:
        """Add a variable that an assignment rule sets to this formula, and return its id."""
        rule, variable = self._model.createAssignmentRule(), self._parameter(name, note or Note("part"))
        rule.setVariable(variable)
        self._set_math(rule, formula)
        return variable

    def _function(self, name: str, formula: str, role: str) -> str:
        function = self._named(self._model.createFunctionDefinition(), name, Note(role))
        self._set_math(function, formula)
        return str(function.getId())

    def _add_outputs(self, spec: ModelSpec, system: OpenSystem) -> None:
        """Declared in their own order, and defined in the graph's, so that a later one can use an earlier."""
        outputs = Layout("output", spec.signals, system.shapes)
        notes = (with_port(note, output_at(spec, note.name)) for note in _notes(outputs, "output"))
        named = zip(outputs.labels, notes, strict=True)
        ids = [self._parameter(f"{label} (output)", note) for label, note in named]
        for node, variable in sorted(zip(system.signals, ids, strict=True), key=lambda pair: pair[0]):
            formula, rule = self._formulas[node], self._model.createAssignmentRule()
            rule.setVariable(variable)
            self._set_math(rule, formula)
            self._formulas.name(node, variable)

    def _add_changes(
        self, system: OpenSystem, declared: Sequence[Transition], labels: tuple[str, ...]
    ) -> None:
        """A species in a reaction may not have a rate rule, so the rest of its rate is one more reaction."""
        flows = system.flow_names
        for k, note in enumerate(_notes(flows, "flow")):
            flow, after, label = system.flows[k], declared[k].after, flows.labels[k]
            parts = {} if flow.size == ONE else {"size": flow.size}
            parts |= {} if after is None else {"after": after, "speed": declared[k].speed}
            parts |= {} if flow.each is None else {"each": flow.each, "share": flow.share}
            ids = {key: self._part(self._formulas[n], f"({key} of {label})") for key, n in parts.items()}
            note = replace(
                note,
                size=ids.get("size", ""),
                after=ids.get("after", ""),
                speed=ids.get("speed", ""),
                each=ids.get("each", ""),
                share=ids.get("share", ""),
                keeps_wait=flow.keeps_wait,
                is_net=flow.is_net,
            )
            self._add_reaction(flow, label, note, is_reversible=flow.is_net or k in self._reversible)
        reacting = {state for flow in system.flows for state, _ in (*flow.source, *flow.target)}
        for i, rate in enumerate(system.drift or system.rates):
            if i not in reacting:
                self._add_rules(self._species[i], None, rate)
            elif rate != ZERO:
                self._add_reaction(
                    Transition((), ((i, 1),), rate),
                    f"(other change of {labels[i]})",
                    Note("drift"),
                    is_reversible=True,
                )

    def _add_reaction(self, flow: Transition, name: str, note: Note, is_reversible: bool) -> None:
        formula, reaction = self._formulas[flow.rate], self._named(self._model.createReaction(), name, note)
        reaction.setReversible(is_reversible)
        for create, end in ((reaction.createReactant, flow.source), (reaction.createProduct, flow.target)):
            for state, count in end:
                reference = create()
                reference.setSpecies(self._species[state])
                reference.setStoichiometry(count)
                reference.setConstant(True)
        self._set_math(reaction.createKineticLaw(), formula)
        if note.after or note.each:
            write_note(reaction, replace(note, law=fingerprint(reaction)))
        ends = {self._species[state] for state, _ in (*flow.source, *flow.target)}
        for word in dict.fromkeys(re.findall(r"\b[A-Za-z_]\w*", formula)):
            if word in self._is_species and word not in ends:
                reaction.createModifier().setSpecies(word)

    def _add_rules(self, variable: str, initial: int | None, rate: int | None) -> None:
        if initial is not None:
            assignment = self._model.createInitialAssignment()
            assignment.setSymbol(variable)
            self._set_math(assignment, self._formulas[initial])
        if rate is not None:
            formula, rule = self._formulas[rate], self._model.createRateRule()
            rule.setVariable(variable)
            self._set_math(rule, formula)

    def _add_event(self, firing: Firing, priority: int) -> None:
        event = self._named(self._model.createEvent(), f"({firing.name})", Note(firing.role), "event")
        # Events at one instant fire in order, and each sees what the ones before it did.
        event.setUseValuesFromTriggerTime(firing.is_simultaneous)
        self._set_math(event.createPriority(), str(priority))
        trigger = event.createTrigger()
        trigger.setInitialValue(not firing.may_fire_at_start)
        trigger.setPersistent(not firing.can_lapse)
        self._set_math(trigger, self._formulas.condition(firing.trigger))
        for leaf, node in firing.effect.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(self._formulas[leaf])
            self._set_math(assignment, self._formulas[node])

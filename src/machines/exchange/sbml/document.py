"""`to_sbml`: states become species with rate rules, and the boxes' outputs assignment rules."""

import math
import os
import re
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from machines.api.inputs import close
from machines.api.machine import Machine, check_machine
from machines.compose.inline import system_of
from machines.exchange.sbml.formulas import EXPRESSIBLE, Formulas
from machines.exchange.sbml.lowering import Firing, Lowered
from machines.model.names import Layout
from machines.model.system import OpenSystem
from wiring.errors import listing


def to_sbml(machine: Machine, path: str | PathLike[str]) -> None:
    """Write the machine as SBML Level 3, for COPASI, Tellurium or BioModels. It needs the extra `sbml`.

    Each state and parameter has its dotted path as its SBML `name`, and a run starts at time 0. What SBML
    cannot express is refused with a `ValueError` that names it, and the file is then left as it was.
    """
    check_machine(machine, "what to_sbml writes")
    try:
        import libsbml
    except ImportError:
        raise ImportError('to_sbml needs python-libsbml: pip install "wiredyn[sbml]"') from None
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent} to write {target.name} in.")
    if open_inputs := [name for name, port in machine.inputs.items() if port.default is None]:
        raise ValueError(f"SBML has no open inputs. Wire {listing(open_inputs)}, or give the port a default.")
    _check_expressible(machine, system_of(machine.model.spec))
    text = libsbml.writeSBMLToString(_Document(libsbml, machine).document)
    draft = target.with_name(f".{uuid4().hex}.xml")
    try:
        draft.write_text(text, encoding="utf-8")
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _check_expressible(machine: Machine, body: OpenSystem) -> None:
    graph, allowed = body.graph, {*EXPRESSIBLE, "input", "integral", "pick"}
    outputs = Layout("output", machine.model.spec.signals, body.shapes).labels
    roots = [
        *((f"the output {name}", node) for name, node in zip(outputs, body.signals, strict=True)),
        *((f"the rate of {name}", node) for name, node in zip(machine.state_names, body.rates, strict=True)),
        *((f"the history of {name}", n) for name, n in zip(machine.state_names, body.history, strict=True)),
        *(
            (f"an event of {each.box or 'the machine'}", node)
            for each in body.triggers
            for node in each.nodes
        ),
    ]
    used = graph.reach(node for _, node in roots if node is not None)
    for fault in [node for node in used if graph.nodes[node][0] not in allowed][:1]:
        op, _, data = graph.nodes[fault]
        user = next(name for name, node in roots if node is not None and fault in graph.reach([node]))
        reason = f"its {data.callback.complaint}" if op == "call" else f"it has no {op}."
        raise ValueError(f"SBML cannot express {user}: {reason}")


class _Document:
    def __init__(self, libsbml: Any, machine: Machine) -> None:
        self._libsbml, self._ids = libsbml, dict[str, int]()
        self.document = libsbml.SBMLDocument(3, 2)
        self._model = self.document.createModel()
        closed = close(machine.model, None)
        body, spec = closed.body, machine.model.spec
        start = machine.initial_state()
        lowered = Lowered(machine, body, np.append(machine.model.values, closed.numbers), start)
        graph = lowered.graph
        states = self._add_species(machine.state_names, start)
        params = self._add_parameters(machine)
        params += [self._parameter(*pair) for pair in zip(closed.labels, closed.numbers, strict=True)]
        names = dict(zip(graph.leaves("state", len(states)), states, strict=True))
        names |= zip(graph.leaves("param", len(params)), params, strict=True)
        names |= {leaf: self._parameter(f"({extra.name})") for leaf, extra in lowered.extras.items()}
        self._formulas = formulas = Formulas(graph, names, self._part, self._function)
        self._model.setId(self._id("model"))
        outputs = Layout("output", spec.signals, body.shapes).labels
        for node, name in sorted(zip(lowered.signals, outputs, strict=True)):
            formulas.name(node, self._part(formulas[node], f"{name} (output)"))
        for state, rate, initial, given in zip(
            states, lowered.rates, body.initial, machine.model.start, strict=True
        ):
            follows = initial is not None and math.isnan(given)
            can_follow = follows and all(
                graph.nodes[n][0] in EXPRESSIBLE for n in graph.reach([initial or 0])
            )
            self._add_rules(state, initial if can_follow else None, rate)
        for leaf, extra in lowered.extras.items():
            self._add_rules(names[leaf], extra.initial, extra.rate)
        for rank, firing in enumerate(sorted(lowered.firings, key=lambda firing: firing.is_bookkeeping)):
            self._add_event(firing, len(lowered.firings) - rank)

    def _id(self, name: str) -> str:
        """An id like the name, that is not taken and is no word of SBML's formulas."""
        stem = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
        parsed = self._libsbml.parseL3Formula(stem) if stem[:1].isalpha() else None
        if parsed is None or parsed.getType() != self._libsbml.AST_NAME:
            stem = f"_{stem}"
        found = stem
        while found in self._ids:
            self._ids[stem] += 1
            found = f"{stem}_{self._ids[stem]}"
        self._ids[found] = 1
        return found

    def _named(self, element: Any, name: str, stem: str = "") -> Any:
        element.setId(self._id(stem or name))
        element.setName(re.sub(r"[\x00-\x1f]", " ", name))
        return element

    def _set_math(self, element: Any, formula: str) -> None:
        tree = self._libsbml.parseL3Formula(formula)
        assert tree is not None, self._libsbml.getLastParseL3Error()
        element.setMath(tree)

    def _add_species(self, names: tuple[str, ...], start: Any) -> list[str]:
        ids, place = [], self._model.createCompartment()
        place.setId(self._id("whole population"))
        place.setSize(1)
        place.setConstant(True)
        for name, value in zip(names, start, strict=True):
            species = self._named(self._model.createSpecies(), name)
            species.setCompartment(place.getId())
            species.setInitialAmount(float(value))
            species.setHasOnlySubstanceUnits(True)
            species.setBoundaryCondition(False)
            species.setConstant(False)
            ids.append(species.getId())
        return ids

    def _add_parameters(self, machine: Machine) -> list[str]:
        space, ids = machine.model.spec.params, []
        layout = space.layout
        for meaning, first, end in zip(space.meanings, layout.starts, layout.starts[1:], strict=False):
            note = " ".join(filter(None, (meaning.doc, meaning.unit and f"Unit: {meaning.unit}.")))
            ids += [
                self._parameter(layout.labels[i], machine.model.values[i], note) for i in range(first, end)
            ]
        return ids

    def _parameter(self, name: str, value: float | None = None, note: str = "") -> str:
        """A constant, or with no value a variable."""
        parameter = self._named(self._model.createParameter(), name)
        parameter.setConstant(value is not None)
        if value is not None:
            parameter.setValue(float(value))
        if note:
            parameter.setNotes(f'<p xmlns="http://www.w3.org/1999/xhtml">{escape(note)}</p>')
        return str(parameter.getId())

    def _part(self, formula: str, name: str = "(part of a formula)") -> str:
        rule, variable = self._model.createAssignmentRule(), self._parameter(name)
        rule.setVariable(variable)
        self._set_math(rule, formula)
        return variable

    def _function(self, name: str, formula: str) -> str:
        function = self._named(self._model.createFunctionDefinition(), f"table {name}".strip())
        self._set_math(function, formula)
        return str(function.getId())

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
        event = self._named(self._model.createEvent(), f"({firing.name})", "event")
        # Events at one instant fire in order, and each sees what the ones before it did.
        event.setUseValuesFromTriggerTime(False)
        self._set_math(event.createPriority(), str(priority))
        trigger = event.createTrigger()
        trigger.setInitialValue(not firing.may_fire_at_start)
        trigger.setPersistent(True)
        self._set_math(trigger, self._formulas.condition(firing.trigger))
        for leaf, node in firing.effect.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(self._formulas[leaf])
            self._set_math(assignment, self._formulas[node])

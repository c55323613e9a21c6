"""What a model has that can be plotted or counted as cases, and what each of those things is."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from machines import CompositeMachine, Machine
from wiring import Port


@dataclass(frozen=True)
class ModelQuantity:
    """A state, an output or a flow.

    Attributes:
        name: Its name, as a `Solution` takes it.
        kind: "Outputs", "States" or "Flows", which is its group in a menu.
        doc: One line that says what it is, or "".
        unit: Its unit, or "".
        adds: Whether it is known to be a count, whose elements may be summed.
        role: `"main"`, `"cases"` or None, as for a `Port`.
        may_be_cases: Whether its total over time could be a count of cases.
    """

    name: str
    kind: str
    doc: str = ""
    unit: str = ""
    adds: bool = False
    role: str | None = None
    may_be_cases: bool = False

    @property
    def label(self) -> str:
        """Its entry in a menu."""
        return f"{self.doc.rstrip('.')} ({self.name})" if self.doc else self.name


class ModelQuantities:
    """All of a model's states, outputs and flows.

    Attributes:
        by_name: Each of them, with the declared outputs first.
        headlines: The names of those that tell most, in order.
        cases: The name of the model's count of cases, or "".
    """

    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        flows = {whole_name(name): flow for name, flow in machine.flows.items()}
        moved = {whole_name(end) for flow in machine.flows.values() for end in (*flow.source, *flow.target)}
        outputs = sorted((_output(*each) for each in _output_ports(machine)), key=_prominence)
        states = [self._state(path, adds=path in moved) for path in machine.model.spec.states.paths]
        rates = [self._flow(name, flow.source, flow.target) for name, flow in flows.items()]
        self.by_name: dict[str, ModelQuantity] = {}
        for each in (*outputs, *states, *rates):
            self.by_name.setdefault(each.name, each)
        self.cases = _cases(outputs, [name for name, flow in flows.items() if flow.is_infection])
        infected = [whole_name(machine.state_names[i]) for i in machine.model.spec.infected]
        others = [each.name for each in (*states, *outputs, *rates)]
        self.headlines = list(dict.fromkeys([*_telling_outputs(outputs), *infected, *others]))

    def find(self, name: str) -> ModelQuantity:
        """What a name stands for, which may be a short name or an element's."""
        if name in self.by_name:
            return self.by_name[name]
        ending = "." + whole_name(name).removeprefix("*.")
        matches = [each for each in self.by_name.values() if f".{each.name}".endswith(ending)]
        if len({(each.doc, each.unit, each.adds) for each in matches}) == 1:
            return ModelQuantity(name, matches[0].kind, matches[0].doc, matches[0].unit, matches[0].adds)
        return ModelQuantity(name, "States")

    def countable(self) -> list[ModelQuantity]:
        """What may be counted as cases: outputs that count people over time, and the flows among them."""
        people = self.cases.partition(".")[0] + "." if "." in self.cases else ""
        flows = [each for each in self.by_name.values() if each.kind == "Flows"]
        outputs = [each for each in self.by_name.values() if each.may_be_cases]
        return outputs + ([each for each in flows if each.name.startswith(people)] or flows)

    def population_of(self, cases: str) -> str:
        """The output that counts the people among whom these cases arise, or ""."""
        names = (cases.rpartition(".")[0] + ".population", "population", "host.population")
        return next((name for name in names if name in self.by_name), "")

    def element_labels(self, name: str) -> list[str]:
        """The names of the elements of an array of states. Other arrays have none."""
        return [label for label in self._machine.state_names if label.startswith(f"{name}[")]

    def _state(self, path: str, adds: bool) -> ModelQuantity:
        described = self._machine.model.describe(path)
        return ModelQuantity(path, "States", described.doc or "", described.unit or "", adds)

    def _flow(self, name: str, source: tuple[str, ...], target: tuple[str, ...]) -> ModelQuantity:
        ends = (" and ".join(map(whole_name, labels)) or "outside" for labels in (source, target))
        unit = self._machine.model.describe((*source, *target)[0]).unit if source or target else None
        return ModelQuantity(
            name, "Flows", "The flow from {} to {}.".format(*ends), f"{unit}/day" if unit else "", True
        )


def whole_name(label: str) -> str:
    """The name of an array, from that of one of its elements."""
    return re.sub(r"(?<=[^.])\[[^\[\]]+\]$", "", label)


def _ending(path: str) -> str:
    return path.rpartition(".")[2]


def _prominence(output: ModelQuantity) -> tuple[bool, int, bool]:
    """Declared outputs come first, then those of outer boxes, and those about people before others."""
    is_about_people = output.name.startswith("host.") or output.role == "cases"
    return output.role is None, output.name.count("."), not is_about_people


def _cases(outputs: list[ModelQuantity], infections: list[str]) -> str:
    """The declared count of cases, or else an output called incidence, or else a flow of infection."""
    declared = [each.name for each in outputs if each.role == "cases"]
    incidences = [each.name for each in outputs if _ending(each.name) == "incidence"]
    return next(iter([*declared, *incidences, *infections]), "")


def _telling_outputs(outputs: list[ModelQuantity]) -> list[str]:
    """The first declared output of each name, followed by an incidence and a prevalence if there are any."""
    declared: dict[str, str] = {}
    for each in outputs:
        if each.role:
            declared.setdefault(_ending(each.name), each.name)
    usual = [each.name for each in outputs if _ending(each.name) in ("incidence", "prevalence")]
    return [*declared.values(), *usual[:2]]


def _output_ports(machine: Machine) -> Iterator[tuple[str, Port]]:
    """The outputs at every depth, by their paths. One that can be read but not wired has a bare port."""
    ports = dict(_declared_ports(machine))
    return ((path, ports.get(path, Port())) for path in machine.model.spec.signals)


def _declared_ports(machine: Machine, prefix: str = "") -> Iterator[tuple[str, Port]]:
    yield from ((prefix + name, port) for name, port in machine.outputs.items())
    parts: Mapping[str, Machine] = machine.parts if isinstance(machine, CompositeMachine) else {}
    for box, part in parts.items():
        yield from _declared_ports(part, f"{prefix}{box}.")


def _output(path: str, port: Port) -> ModelQuantity:
    unit = (port.type.unit if port.type else None) or ""
    additive = port.type.additive if port.type else None
    may_be_cases = port.role == "cases" or (
        additive is not False and (not unit or unit.startswith("people/"))
    )
    return ModelQuantity(path, "Outputs", port.doc or "", unit, bool(additive), port.role, may_be_cases)

"""Giving a host more behaviour without rewriting it, by putting boxes beside it that share its states."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from library.signatures import Array, ByName
from library.structure.headcount import StateElement, borrowed_state, elements, headcounts, shapes_of
from machines import ContinuousMachine, Flow, Machine, Parameter, oapply
from wiring import Diagram, Ports, WiringError


@dataclass(frozen=True)
class Companion:
    """A box that stands beside a host.

    Each of its inputs reads the host's output of that name, or else is an input of the whole. Each of its
    outputs feeds the host's input of that name, or else is an output of the whole.

    Attributes:
        name: The name of its box.
        machine: What fills the box.
        shared: Its own name for each of the host's states that it shares.
    """

    name: str
    machine: Machine
    shared: Mapping[str, str] = field(default_factory=dict)


def with_companions(host: Machine, companions: Sequence[Companion]) -> Machine:
    """A host again, in which the given one is the box `people`. With no companions, it is the host itself."""
    if not companions:
        return host
    inputs = dict(host.inputs)
    outputs = dict(host.outputs)
    wires = []
    junctions: dict[str, list[str]] = defaultdict(list)
    for companion in companions:
        box = companion.name
        for name, port in companion.machine.inputs.items():
            if name not in host.outputs:
                inputs.setdefault(name, port)
            wires.append((f"people.{name}" if name in host.outputs else name, f"{box}.{name}"))
        for name, port in companion.machine.outputs.items():
            if name not in host.inputs:
                outputs[name] = port
            wires.append((f"{box}.{name}", f"people.{name}" if name in host.inputs else name))
        for state, own_name in companion.shared.items():
            junctions[state].append(f"{box}.{own_name}")
    fed = {target for _, target in wires}
    wires += [(name, f"people.{name}") for name in host.inputs if f"people.{name}" not in fed]
    wires += [(f"people.{name}", name) for name in host.outputs]

    diagram = Diagram(inputs, outputs)
    diagram.add_box("people", host.inputs, host.outputs, shared=list(junctions))
    for each in companions:
        diagram.add_box(each.name, each.machine.inputs, each.machine.outputs, list(each.shared.values()))
    diagram.add_wires(wires)
    for state, ends in junctions.items():
        diagram.add_junction(f"people.{state}", [f"people.{state}", *ends])
    return oapply(diagram, [host, *(each.machine for each in companions)])


@dataclass(frozen=True)
class Cohort:
    """The compartments among which one person can move. A host in classes has one cohort for each.

    The states have the names by which a companion knows them.

    Attributes:
        susceptible: The compartment that newborns, and the cured, enter.
        members: All the compartments, by their labels in the host's `state_names`.
    """

    susceptible: StateElement
    members: Mapping[str, StateElement]


CohortFlows = Callable[[Cohort, ByName, ByName, ByName], dict[str, Flow]]


def companion_with_flows(
    name: str,
    host: Machine,
    newborn: str | None,
    flows_of: CohortFlows,
    params: Mapping[str, Parameter],
    inputs: Ports,
) -> Companion:
    """A companion that adds the flows `flows_of(cohort, u, x, p)` to each of the host's cohorts."""
    located = elements(host)
    groups = _linked_compartments(host)
    shapes = shapes_of(host, [label for members in groups for label in members])
    own_names = {state: state.replace(".", "_") for state in shapes}
    cohorts = []
    for labels in groups:
        members = {label: located[label]._replace(state=own_names[located[label].state]) for label in labels}
        cohorts.append(Cohort(members[_susceptible(host, labels, newborn)], members))

    def flows(u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
        return {name: flow for cohort in cohorts for name, flow in flows_of(cohort, u, x, p).items()}

    states = {own_names[state]: borrowed_state(state, shape) for state, shape in shapes.items()}
    return Companion(
        name, ContinuousMachine(params=params, inputs=inputs, states=states, flows=flows), own_names
    )


def number_in(u: ByName, element: StateElement) -> Array:
    return u[element.state][element.position] if element.position else u[element.state]


def flow_name(event: str, element: StateElement) -> str:
    return "_".join([event, element.state, *map(str, element.position)])


def _linked_compartments(host: Machine) -> list[list[str]]:
    """The compartments of the living, in groups that the host's flows link together."""
    linked: dict[str, set[str]] = defaultdict(set)
    for flow in host.flows.values():
        ends = {*flow.source, *flow.target}
        # A move between classes does not make them one.
        for group in [{end} for end in ends] if flow.keeps_wait else [ends]:
            joined = group.union(*(linked[end] for end in group))
            linked |= dict.fromkeys(joined, joined)
    # A host that reports a fixed population gives no hint, so all its compartments count as living.
    living = headcounts(host) or linked
    groups: dict[frozenset[str], list[str]] = defaultdict(list)
    for label in host.state_names:
        if label in living and label in linked:
            groups[frozenset(linked[label])].append(label)
    return list(groups.values())


def _susceptible(host: Machine, labels: list[str], newborn: str | None) -> str:
    """The compartment that `newborn` names. By default it is S, or else the first that gets infected."""
    located = elements(host)
    fitting = [label for label in labels if located[label].state.rpartition(".")[2] == (newborn or "S")]
    if not fitting and not newborn:
        at_risk = {label for flow in host.flows.values() if flow.is_infection for label in flow.source}
        fitting = [label for label in labels if label in at_risk]
    if not fitting:
        raise WiringError(
            f"which of {', '.join(labels)} do newborns enter? "
            f"{f'There is no {newborn!r}. ' if newborn else ''}Name it with newborn=."
        )
    return fitting[0]

"""Which states of a host or a vector hold its individuals.

The library's boxes declare this. For any other, it is found by experiment: a state holds individuals if
raising it raises the output `population`.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import machines
from library.declarations import declared
from library.signatures import Array
from machines import Machine, Solution, State

# The parameter `population` in the experiment. Any number but 1 tells shares of it from counts.
_TRIAL_POPULATION = 64.0


class StateElement(NamedTuple):
    """One number of the state vector: a state's path, and its index if the state is an array."""

    state: str
    position: tuple[int, ...]


def elements(machine: Machine) -> dict[str, StateElement]:
    """What each of a machine's `state_names`, such as E[2,4] or I[resistant], stands for."""
    layout = machine.model.spec.states
    found = (
        StateElement(path, position)
        for path, shape in zip(layout.paths, layout.shapes, strict=True)
        for position in np.ndindex(shape)
    )
    return dict(zip(machine.state_names, found, strict=True))


def infected_states(machine: Machine) -> list[str]:
    """Those of a machine's `state_names` that it lists as `infected`."""
    return [machine.state_names[i] for i in machine.model.spec.infected]


def shapes_of(machine: Machine, labels: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """The shape of each state that these labels are part of."""
    located = elements(machine)
    wanted = {located[label].state for label in labels}
    last_positions = dict(located.values())
    return {name: tuple(i + 1 for i in last) for name, last in last_positions.items() if name in wanted}


def borrowed_state(path: str, shape: tuple[int, ...]) -> State:
    """A state that belongs to another box, and is shared at a junction. That box gives its initial value."""
    no_value: NDArray[np.object_] | None = np.full(shape, None) if shape else None
    return State(no_value, doc=f"The state {path}, which is shared with the box that it belongs to.")


def headcounts(machine: Machine) -> dict[str, float]:
    """For each state that holds individuals, how many one unit of it stands for.

    That is 1 for a count. For a share of the parameter `population` it is some other number, the same for
    all. The result is empty if the number of individuals is fixed.
    """
    individuals = declared(machine).individuals
    if individuals is None:
        return _headcounts_by_experiment(machine)
    weight = _TRIAL_POPULATION if individuals.are_shares else 1.0
    return {label: weight for label, each in elements(machine).items() if each.state in individuals.states}


def _headcounts_by_experiment(machine: Machine) -> dict[str, float]:
    params = {name: _TRIAL_POPULATION for name in machine.params if name.rpartition(".")[2] == "population"}

    def population(states: Array) -> float:
        return float(at_the_start(machine, states, params)["population"][0])

    ones = np.ones(len(machine.state_names))
    usual = population(ones)
    gains = [population(raised) - usual for raised in 1 + np.diag(ones)]
    return {label: gain for label, gain in zip(machine.state_names, gains, strict=True) if gain}


def at_the_start(
    machine: Machine, states: Array | None = None, params: Mapping[str, float] | None = None
) -> Solution:
    """A run too short for anything to happen, from which to read outputs and flows."""
    inputs = {name: 1.0 for name, port in machine.inputs.items() if port.default is None}
    return machines.solve(machine, (0, 1e-9), states, params, inputs=inputs)

"""Which states of a host or a vector, a user's own too, hold its individuals."""

from collections.abc import Iterable
from typing import Any

import numpy as np

import machines
from machines import Machine, Solution

# Any `population` but 1 tells shares of it from counts.
_TRIAL_POPULATION = 64.0


def at_the_start(machine: Machine, states: Any = None, params: Any = None) -> Solution:
    """A run too short for anything to happen, from which to read outputs and flows."""
    inputs = {name: 1.0 for name, port in machine.inputs.items() if port.default is None}
    return machines.solve(machine, (0, 1e-9), states, params, inputs=inputs)


def headcounts(machine: Machine) -> dict[str, float]:
    """What one unit of each state adds to the output `population`. It is empty if that is fixed."""
    labels, ones = machine.state_names, np.ones(len(machine.state_names))
    params = {name: _TRIAL_POPULATION for name in machine.params if name.rpartition(".")[2] == "population"}
    usual, *others = (
        float(at_the_start(machine, states, params)["population"][0])
        for states in (ones, *(1 + np.diag(ones)))
    )
    return {label: other - usual for label, other in zip(labels, others, strict=True) if other != usual}


def located(label: str) -> tuple[str, tuple[int, ...]]:
    """The state and the index that a label such as E[2,4] stands for."""
    name, _, index = label.removesuffix("]").partition("[")
    return name, tuple(int(i) for i in index.split(",") if i)


def shapes_of(machine: Machine, labels: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """The shape of each state that these labels are part of."""
    last, wanted = dict(map(located, machine.state_names)), {located(label)[0] for label in labels}
    return {name: tuple(i + 1 for i in index) for name, index in last.items() if name in wanted}


def left_open(shape: tuple[int, ...]) -> Any:
    """The initial value of a state that is another box's, at a junction."""
    return np.full(shape, None) if shape else None

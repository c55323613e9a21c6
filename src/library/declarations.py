"""What a library box declares about its population, beyond its ports and equations.

`age_groups`, `patches` and `assemble` read these declarations. A box that has none, such as a user's own, is
examined by running it instead (see `structure/headcount.py`). They are kept as plain attributes of the
machine, under the names that a saved file has for them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from library.ages import AgeGroups
from machines import Machine
from wiring import WiringError

_M = TypeVar("_M", bound=Machine)
# The parameter that tells each age group's boxes which group they are in.
GROUP = "age_group_number"


@dataclass(frozen=True)
class Individuals:
    """Where a host or a vector keeps its individuals, and how they are born.

    Attributes:
        states: The states that hold living individuals. There are none if their number is fixed, and only
            the infected are followed.
        are_shares: Whether those states are shares of the parameter `population`, rather than counts.
        birth_rate: For a host with births, the parameter that is the daily rate of births and of deaths.
    """

    states: tuple[str, ...]
    are_shares: bool = False
    birth_rate: str | None = None


@dataclass(frozen=True)
class Declaration:
    """What is declared of one machine. Whatever is None is not known.

    Attributes:
        individuals: Which states hold individuals, and which parameter is their birth rate.
        ages: The age groups of a host that has them.
        with_age_ports: Given the host, builds it again with the ports of `AgeGroups.host_inputs` and
            `host_outputs`. It is None if the host has them already.
    """

    individuals: Individuals | None = None
    ages: AgeGroups | None = None
    with_age_ports: Callable[[Machine], Machine] | None = None


def declare(
    machine: _M,
    individuals: Individuals | None = None,
    ages: AgeGroups | None = None,
    with_age_ports: Callable[[], Machine] | None = None,
) -> _M:
    """Attach a declaration to a machine that has just been made. `with_params` and `save` keep it.

    `with_age_ports` builds the same host with the ports for measures that are aimed at some ages. A loaded
    machine holds that twin itself.
    """
    notes = vars(machine)
    if individuals:
        notes["individual_states"] = individuals.states
        notes["individuals_are_shares"] = individuals.are_shares
        notes["birth_parameter"] = individuals.birth_rate
    if ages:
        notes["age_edges"] = tuple(map(float, ages.edges))
        notes["death_rate"] = float(ages.death_rate)
        notes["with_age_ports"] = with_age_ports
    return machine


def declared(machine: Machine) -> Declaration:
    """What was declared of a machine, which may be nothing."""
    notes = vars(machine)
    individuals = None
    if "individual_states" in notes:
        are_shares = notes.get("individuals_are_shares", False)
        individuals = Individuals(notes["individual_states"], are_shares, notes.get("birth_parameter"))
    ages = AgeGroups(notes["age_edges"], notes["death_rate"]) if "age_edges" in notes else None
    twin = notes.get("with_age_ports")
    return Declaration(individuals, ages, partial(_with_present_values, twin) if twin else None)


def _with_present_values(twin: Machine | Callable[[], Machine], present: Machine) -> Machine:
    """The host's twin with age ports, with any values that have since been set on the `present` host.

    The two have the same states and parameters in the same order, but for the number of each age group.
    """
    host = twin if isinstance(twin, Machine) else twin()
    if not (present.inputs.keys() <= host.inputs.keys() and present.outputs.keys() <= host.outputs.keys()):
        raise WiringError(
            "for a measure that is aimed at some ages, rename the host's ports before age_groups."
        )
    if present.day_zero:
        host = host.with_day_zero(present.day_zero)
    host = host.with_inputs(
        {
            name: port.default
            for name, port in present.inputs.items()
            if port.default != host.inputs[name].default
        }
    )
    names = [name for name in host.params if name.rpartition(".")[2] != GROUP]
    host = host.with_params(dict(zip(names, present.params.values(), strict=True)))
    starts = zip(host.state_names, host.initial_state(), present.initial_state(), strict=True)
    return host.with_states({label: value for label, usual, value in starts if value != usual})

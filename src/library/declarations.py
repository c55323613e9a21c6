"""What a library box declares about its population, beyond its ports and equations.

`age_groups`, `patches` and `assemble` read these declarations. A box that has none, such as a user's own or
one from a saved file, is examined by running it instead (see `structure/headcount.py`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from library.ages import AgeGroups
from machines import Machine

_M = TypeVar("_M", bound=Machine)
_ATTRIBUTE = "declared_population"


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
    with_age_ports: Callable[[Machine], Machine] | None = None,
) -> _M:
    """Attach a declaration to a machine that has just been made. `with_params` and pickling keep it."""
    vars(machine)[_ATTRIBUTE] = Declaration(individuals, ages, with_age_ports)
    return machine


def declared(machine: Machine) -> Declaration:
    """What was declared of a machine, which may be nothing."""
    return getattr(machine, _ATTRIBUTE, Declaration())

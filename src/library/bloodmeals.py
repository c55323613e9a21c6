"""Where mosquitoes meet people: from counts of both to the bites that pass on infection."""

from library.imperial.feeding import feeding_cycle
from library.interfaces import BLOODMEAL_INPUTS, BLOODMEAL_OUTPUTS
from library.keywords import factory
from library.signatures import Array, ByName, Results
from machines import ContinuousMachine, Machine

__all__ = ["feeding_cycle", "frequency_dependent", "standard"]


@factory
def standard() -> Machine:
    """Each mosquito bites a times a day, and the H people share the bites. Z and I are the infectious.

    ```text
    eir      = a·Z/H
    exposure = a·I/H
    ```
    """
    return ContinuousMachine(inputs=BLOODMEAL_INPUTS, outputs=BLOODMEAL_OUTPUTS, readout=_standard)


def _standard(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {"eir": x.biting_rate * x.infectious_vectors / x.hosts, "exposure": _exposure(x)}


@factory
def frequency_dependent() -> Machine:
    """Each person is bitten a times a day, whatever the number M of mosquitoes.

    ```text
    eir      = a·Z/M
    exposure = a·I/H
    ```
    """
    return ContinuousMachine(inputs=BLOODMEAL_INPUTS, outputs=BLOODMEAL_OUTPUTS, readout=_frequency_dependent)


def _frequency_dependent(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {"eir": x.biting_rate * x.infectious_vectors / x.vectors, "exposure": _exposure(x)}


def _exposure(x: ByName) -> Array:
    return x.biting_rate * x.infectious_hosts / x.hosts

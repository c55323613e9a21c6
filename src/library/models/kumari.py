"""Two things that only Kumari's paper has: transmission without mosquitoes, and its formula for R0."""

from collections.abc import Mapping
from math import exp, inf

from library.interfaces import EIR, INFECTIOUS_PEOPLE, PEOPLE
from library.keywords import NONNEGATIVE, Metadata, parameters
from library.signatures import ByName, Results
from machines import ContinuousMachine, Machine

_PARAMETERS = {
    "transmission": Metadata(
        r"\beta", "1/day", NONNEGATIVE, "Infectious contacts made by one infectious person.", role="main"
    )
}


def contact(transmission: float) -> Machine:
    """A box that stands in for the mosquitoes: eir = β·I/N."""
    return ContinuousMachine(
        params=parameters(_PARAMETERS, locals()),
        inputs={"infectious": INFECTIOUS_PEOPLE, "population": PEOPLE},
        outputs={"eir": EIR},
        readout=_contact,
    )


def _contact(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {"eir": p.transmission * x.infectious / x.population}


def kumari_r0_as_printed(machine: Machine, params: Mapping[str, float] | None = None) -> float:
    """m·a²·b·c·exp(−r)/r, as Kumari prints it, for a model with a constant environment.

    This is not the reproduction number of any model here; `machines.r0` is. The formula takes the mosquitoes'
    survival from the human recovery rate r, and leaves out their lifespan.
    """
    values = machine.with_params({} if params is None else params).params
    names = ("environment.biting_rate", "host.susceptibility", "vector.competence", "host.recovery")
    if missing := [name for name in names if name not in values]:
        raise ValueError(
            f"Kumari's formula needs the parameter {missing[0]}, which this model lacks. "
            "Use one with mosquitoes and a constant environment, such as models.seir_si()."
        )
    a, b, c, r = (values[name] for name in names)
    m = values["vector.population"] / values["host.population"]
    return float(m * a**2 * b * c * exp(-r) / r) if r else inf

"""What the measures that are aimed at some ages share.

Such a box has a number for each age group of the host. It multiplies the `infection_factor_by_age` that it is
given by its own, so that a chain of them multiplies. A factory does not know the host, so it makes the box
for the Imperial model's default ages, and `assemble` makes it again for the host's.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from math import inf
from typing import TypeAlias

from library.ages import IMPERIAL_AGES, IMPERIAL_DEATH_RATE, AgeGroups
from library.interfaces import COST
from library.interventions.box import Intervention
from library.interventions.schedules import check_order
from library.keywords import NONNEGATIVE, SHARE, UNBOUNDED, Keywords, Metadata, parameters
from library.signatures import Array, ByName, Readout, Results
from machines import Parameter

_DEFAULT_AGES = AgeGroups(IMPERIAL_AGES, IMPERIAL_DEATH_RATE)
_PARAMETERS = {
    "coverage": Metadata("C", "1", SHARE, "The share of those of the right age who get it.", role="main"),
    "start": Metadata("t_0", "day", UNBOUNDED, "When the first dose is given.", role="main"),
    "stop": Metadata(
        "t_1", "day", UNBOUNDED, "When dosing ends. Protection outlasts it.", may_be_infinite=True
    ),
    "unit_cost": Metadata("c_u", "money/person", NONNEGATIVE, "The cost of one dose."),
}

# A function of (the age groups, p, t) that gives a number for each group.
ByAge: TypeAlias = Callable[[AgeGroups, ByName, float], Array]


@dataclass(frozen=True)
class AgeEffects:
    """The equations of a measure that is aimed at some ages.

    Attributes:
        protection: The share by which it lowers the force of infection.
        dosing: The doses that it gives in a day, for each person.
        clearance: The rate at which it clears infections, if it does.
    """

    protection: ByAge
    dosing: ByAge
    clearance: ByAge | None = None


class AgeTargeted(Intervention):
    """An intervention with a number for each age group.

    Attributes:
        effects: Its equations.
        ages: The age groups that it was made for.
        described: Its parameters, with the values that it was made with.
    """

    effects: AgeEffects
    ages: AgeGroups
    described: Mapping[str, Parameter]

    def for_ages(self, ages: AgeGroups) -> "AgeTargeted":
        """The same measure, with its present parameters, for other age groups."""
        if ages == self.ages:
            return self
        resized = age_targeted(self.effects, self.described, self.name, ages).with_params(self.params)
        return resized.with_day_zero(self.day_zero) if self.day_zero else resized


def dosing_parameters(keywords: Keywords) -> dict[str, Parameter]:
    """The coverage, the times and the cost. By default, dosing begins on day 0 and never ends."""
    given = {name: value for name, value in keywords.items() if value is not None}
    params = parameters(_PARAMETERS, {"coverage": None, "start": 0.0, "stop": inf} | given)
    check_order(params["start"].value, params["stop"].value)
    return params


def age_targeted(
    effects: AgeEffects, params: Mapping[str, Parameter], name: str, ages: AgeGroups = _DEFAULT_AGES
) -> AgeTargeted:
    """The box. Only one with a `unit_cost` reads the number of people."""
    acts_on = ages.host_inputs()
    inputs = {"infection_factor_by_age": acts_on["infection_factor_by_age"]}
    if effects.clearance is None:
        del acts_on["clearance_by_age"]
    outputs = {port: replace(each, default=None) for port, each in acts_on.items()}
    if "unit_cost" in params:
        inputs |= ages.host_outputs()
        outputs["cost"] = COST
    machine = AgeTargeted(params=params, inputs=inputs, outputs=outputs, readout=_readout(effects, ages))
    vars(machine).update(effects=effects, ages=ages, described=dict(params))
    return machine.called(name)


@lru_cache
def _readout(effects: AgeEffects, ages: AgeGroups) -> Readout:
    """Boxes that share a function are traced once, hence the cache."""

    def readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
        unprotected = 1 - effects.protection(ages, p, t)
        outputs: Results = {"infection_factor_by_age": x.infection_factor_by_age * unprotected}
        if effects.clearance:
            outputs["clearance_by_age"] = effects.clearance(ages, p, t)
        if hasattr(p, "unit_cost"):
            outputs["cost"] = p.unit_cost * (effects.dosing(ages, p, t) @ x.population_by_age)
        return outputs

    return readout

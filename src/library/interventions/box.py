"""What all interventions share: a name, a schedule, a cost, and effects that may differ by species."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Self, TypeAlias

import numpy as np

from library.interfaces import COST, PEOPLE
from library.interventions.schedules import schedule, strength
from library.keywords import NONNEGATIVE, Keywords, Metadata, parameters
from library.signatures import ByName, Numeric, Readout
from machines import ContinuousMachine, Machine
from wiring import Ports

# The number of people whom a measure reaches in a day, as a function of (x, p, t).
Reach: TypeAlias = Callable[[ByName, ByName, float], Numeric]

_COST = {"unit_cost": Metadata("c_u", "money/person", NONNEGATIVE, "The cost for each person reached.")}
# Added to the number who are left, so that a removal fades as the last one goes and nothing turns negative.
_LAST_INDIVIDUAL = 0.01


class Intervention(ContinuousMachine):
    """A machine that carries the name of its box, also when it is changed or pickled."""

    name: str

    def called(self, name: object) -> Self:
        """Give a machine that has just been made its name. `assemble` checks that it is a valid one."""
        vars(self)["name"] = name
        return self


class BySpecies(dict[str, Machine]):
    """One intervention, as a machine for each species."""

    name: str


Measure: TypeAlias = Machine | BySpecies


@dataclass(frozen=True)
class InterventionKind:
    """What the boxes from one factory have in common.

    Attributes:
        effects: Its parameters, other than those of the schedule and the cost.
        outputs: The ports through which it acts.
        readout: The function that gives those outputs.
        reach: The people whom it reaches in a day, for each of whom `unit_cost` is paid.
        inputs: What the two functions read. A box with a cost can read `host_population` as well.
    """

    effects: Mapping[str, Metadata]
    outputs: Ports
    readout: Readout
    reach: Reach
    inputs: Ports = field(default_factory=dict)

    def box(self, keywords: Keywords) -> Machine:
        """The machine for a factory's keywords."""
        params = parameters(self.effects, keywords) | schedule(keywords) | parameters(_COST, keywords)
        inputs = dict(self.inputs)
        outputs = dict(self.outputs)
        readout = self.readout
        if "unit_cost" in params:
            inputs["host_population"] = PEOPLE
            outputs["cost"] = COST
            readout = _with_cost(readout, self.reach)
        machine = Intervention(params=params, inputs=inputs, outputs=outputs, readout=readout)
        return machine.called(keywords["name"])

    def by_species(self, keywords: Keywords) -> Measure:
        """As `box`, but any effect may be a dict by species. Coverage, schedule and cost are the people's."""
        may_differ = [name for name in (*self.effects, "half_life") if name != "coverage"]
        dicts = {name: given for name in may_differ if isinstance(given := keywords.get(name), Mapping)}
        if not dicts:
            return self.box(keywords)
        (first, species), *others = dicts.items()
        for name, values in others:
            if values.keys() != species.keys():
                raise ValueError(f"{first} has the species {list(species)}, but {name} has {list(values)}.")
        made = BySpecies()
        for each in species:
            own_effects = {name: values[each] for name, values in dicts.items()}
            made[each] = self.box({**keywords, **own_effects})
        vars(made)["name"] = keywords["name"]
        return made


@cache
def _with_cost(readout: Readout, reach: Reach) -> Readout:
    """Boxes that share a function are traced once, hence the cache."""
    return lambda u, x, p, t: readout(u, x, p, t) | {"cost": p.unit_cost * reach(x, p, t)}


def check_one_rate(rate: object, per_day: object) -> None:
    if (rate is None) == (per_day is None):
        raise ValueError(f"give exactly one of rate and per_day, not rate={rate} and per_day={per_day}.")


def removal_rate(x: ByName, p: ByName, t: float, counted: str) -> Numeric:
    """The rate for each individual: `rate`, or whatever removes `per_day` of the input `counted`."""
    if hasattr(p, "rate"):
        return strength(p, t) * p.rate
    left = np.maximum(x[counted], 0) + _LAST_INDIVIDUAL
    return strength(p, t) * p.per_day / left

"""What all interventions share: a name, a schedule, a cost, and effects that may differ by species."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, Self, TypeAlias

import numpy as np

from library.interventions.schedules import schedule, strength
from library.keywords import NONNEGATIVE, Meaning, parameters
from library.ports import Cost, People
from machines import ContinuousMachine, Machine

Readout: TypeAlias = Callable[[Any, Any, Any, Any], dict[str, Any]]
# The people whom a measure reaches in a day, from (x, p, t).
Reach: TypeAlias = Callable[[Any, Any, Any], Any]

_COST = {"unit_cost": Meaning("c_u", "money/person", NONNEGATIVE, "The cost for each person reached.")}


class Intervention(ContinuousMachine):
    """A machine that carries the name of its box, also when it is changed or pickled."""

    name: str

    def called(self, name: str) -> Self:
        vars(self)["name"] = name
        return self


class BySpecies(dict[str, Machine]):
    """One intervention, as a machine for each species."""

    name: str


Measure: TypeAlias = Machine | BySpecies


def box(
    meanings: Mapping[str, Meaning],
    keywords: Mapping[str, Any],
    *,
    inputs: Mapping[str, Any] | None = None,
    outputs: Mapping[str, Any],
    readout: Readout,
    reach: Reach,
) -> Machine:
    """The machine for a factory's keywords. Only one with a `unit_cost` reads the number of people."""
    params = parameters(meanings, keywords) | schedule(keywords) | parameters(_COST, keywords)
    inputs = inputs or {}
    if "unit_cost" in params:
        inputs, outputs = {**inputs, "host_population": People}, {**outputs, "cost": Cost}
        readout = _with_cost(readout, reach)
    return Intervention(params=params, inputs=inputs, outputs=outputs, readout=readout).called(
        keywords["name"]
    )


@cache
def _with_cost(readout: Readout, reach: Reach) -> Readout:
    """Boxes that share a function are traced once, hence the cache."""
    return lambda u, x, p, t: readout(u, x, p, t) | {"cost": p.unit_cost * reach(x, p, t)}


def by_species(meanings: Mapping[str, Meaning], keywords: Mapping[str, Any], **definition: Any) -> Measure:
    """As `box`, but any effect may be a dict by species. Coverage, schedule and cost are the people's."""
    effects = [name for name in (*meanings, "half_life") if name != "coverage"]
    dicts = {name: keywords[name] for name in effects if isinstance(keywords.get(name), Mapping)}
    if not dicts:
        return box(meanings, keywords, **definition)
    (first, species), *others = dicts.items()
    for name, values in others:
        if values.keys() != species.keys():
            raise ValueError(f"{first} has the species {list(species)}, but {name} has {list(values)}.")
    made = BySpecies(
        (each, box(meanings, {**keywords, **{name: dicts[name][each] for name in dicts}}, **definition))
        for each in species
    )
    made.name = keywords["name"]
    return made


def check_one_rate(rate: Any, per_day: Any) -> None:
    if (rate is None) == (per_day is None):
        raise ValueError(f"give exactly one of rate and per_day, not rate={rate} and per_day={per_day}.")


def removal(left: Any, p: Any, t: Any) -> Any:
    """The rate for each individual that removes `per_day` of those who are left."""
    # The hundredth of an individual lets the removal fade as the last one goes, so nothing turns negative.
    return strength(p, t) * p.per_day / (np.maximum(left, 0) + 0.01)

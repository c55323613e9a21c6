"""Control measures. Rates that meet at a port add; cuts in biting multiply.

Each acts from `start` (by default day 0) until `stop`, and begins a new round `every` so many days. One that
has no schedule and does not decay has always been in force. Below, s(t) is 1 while it acts and 0 otherwise,
and halves in each `half_life` since the latest round.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from library.keywords import NONNEGATIVE, SHARE, Meaning, factory, parameters
from library.ports import BitingRate, Mosquitoes, People, PerMosquito, PerPerson
from library.schedules import schedule, strength
from machines import ContinuousMachine, Machine

__all__ = ["bed_nets", "fumigation", "indoor_spraying", "mass_treatment", "vaccination"]

_FUMIGATION = {
    "rate": Meaning(r"\kappa_F", "1/day", NONNEGATIVE, "The rate at which each mosquito is killed."),
    "per_day": Meaning("K_F", "mosquitoes/day", NONNEGATIVE, "The number of mosquitoes killed a day."),
}
_VACCINATION = {
    "rate": Meaning("v", "1/day", NONNEGATIVE, "The rate at which each susceptible person is immunised."),
    "per_day": Meaning("K_V", "people/day", NONNEGATIVE, "The number of people immunised a day."),
}
_NETS = {
    "coverage": Meaning("C_N", "1", SHARE, "The share of people who sleep under a net."),
    "efficacy": Meaning("e_N", "1", SHARE, "The share of its user's bites that a new net stops."),
    "killing": Meaning(r"\kappa_N", "1/day", NONNEGATIVE, "Added mortality if everyone has a new net."),
}
_SPRAYING = {
    "coverage": Meaning("C_S", "1", SHARE, "The share of houses that are sprayed."),
    "repellency": Meaning("e_S", "1", SHARE, "The share of bites stopped in a freshly sprayed house."),
    "killing": Meaning(r"\kappa_S", "1/day", NONNEGATIVE, "Added mortality if all houses are just sprayed."),
}
# Curing everyone would take an infinite rate.
_TREATMENT = {"share": Meaning(r"\phi", "1", (0, 0.999999), "The share of infections that a round cures.")}


class Intervention(ContinuousMachine):
    """A machine that carries the name of its box, also when it is changed or pickled."""

    name: str

    def called(self, name: str) -> Self:
        vars(self)["name"] = name
        return self

    def with_params(self, mapping: Mapping[str, Any]) -> Self:
        return super().with_params(mapping).called(self.name)

    def with_states(self, mapping: Mapping[str, Any]) -> Self:
        return super().with_states(mapping).called(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__()[:2], {"name": self.name}


@factory
def fumigation(
    *,
    rate: float | None = None,
    per_day: float | None = None,
    start: float | None = None,
    stop: float | None = None,
    every: float | None = None,
    duration: float | None = None,
    name: str = "fumigation",
) -> Machine:
    """Kill mosquitoes at a `rate` each, or a number `per_day` while any of the N are left.

    ```text
    killing = s(t)·rate    or    s(t)·per_day/(max(N, 0) + 0.01)
    ```

    With `every`, each round lasts `duration` days, by default one.
    """
    return _removal(_FUMIGATION, locals(), {"population": Mosquitoes}, {"killing": PerMosquito})


@factory
def vaccination(
    *,
    rate: float | None = None,
    per_day: float | None = None,
    start: float | None = None,
    stop: float | None = None,
    every: float | None = None,
    duration: float | None = None,
    name: str = "vaccination",
) -> Machine:
    """Immunise susceptible people at a `rate` each, or a number `per_day` while any of the S are left.

    ```text
    vaccination = s(t)·rate    or    s(t)·per_day/(max(S, 0) + 0.01)
    ```

    With `every`, each round lasts `duration` days, by default one. The host needs an immune class.
    """
    return _removal(_VACCINATION, locals(), {"susceptible": People}, {"vaccination": PerPerson})


def _removal(meanings: Mapping[str, Meaning], keywords: dict[str, Any], pool: Any, outputs: Any) -> Machine:
    rate, per_day = keywords["rate"], keywords["per_day"]
    if (rate is None) == (per_day is None):
        raise ValueError(f"give exactly one of rate and per_day, not rate={rate} and per_day={per_day}.")
    inputs, readout = ({}, _proportional) if per_day is None else (pool, _fixed_number)
    return _box(meanings, keywords, inputs=inputs, outputs=outputs, readout=readout)


def _proportional(u: Any, x: Any, p: Any, t: Any) -> list[Any]:
    return [strength(p, t) * p.rate]


def _fixed_number(u: Any, x: Any, p: Any, t: Any) -> list[Any]:
    (left,) = x
    # The hundredth of an individual lets the removal fade as the last one goes, so nothing turns negative.
    return [strength(p, t) * p.per_day / (np.maximum(left, 0) + 0.01)]


_BARRIER: dict[str, Any] = {
    "inputs": {"biting_rate": BitingRate},
    "outputs": {"biting_rate": BitingRate, "killing": PerMosquito},
}


@factory
def bed_nets(
    *,
    coverage: float = 0.6,
    efficacy: float = 0.7,
    killing: float = 0.05,
    half_life: float = 730,
    start: float | None = None,
    stop: float | None = None,
    every: float | None = None,
    name: str = "bed_nets",
) -> Machine:
    """Insecticide-treated nets, which each round replaces with new ones. The defaults are illustrative.

    ```text
    biting_rate = (1 − s(t)·coverage·efficacy)·a
    killing     = s(t)·coverage·killing
    ```
    """
    return _box(_NETS, locals(), **_BARRIER, readout=_bed_nets)


def _bed_nets(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _barrier(x, strength(p, t) * p.coverage, p.efficacy, p.killing)


@factory
def indoor_spraying(
    *,
    coverage: float = 0.8,
    killing: float = 0.1,
    repellency: float = 0,
    half_life: float = 120,
    start: float | None = None,
    stop: float | None = None,
    every: float | None = None,
    name: str = "indoor_spraying",
) -> Machine:
    """Insecticide on the walls, which each round renews. The defaults are illustrative.

    ```text
    biting_rate = (1 − s(t)·coverage·repellency)·a
    killing     = s(t)·coverage·killing
    ```
    """
    return _box(_SPRAYING, locals(), **_BARRIER, readout=_indoor_spraying)


def _indoor_spraying(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _barrier(x, strength(p, t) * p.coverage, p.repellency, p.killing)


def _barrier(x: Any, covered: Any, stopped: Any, killing: Any) -> dict[str, Any]:
    return {"biting_rate": (1 - covered * stopped) * x.biting_rate, "killing": covered * killing}


@factory
def mass_treatment(
    *,
    share: float = 0.8,
    duration: float = 7,
    start: float | None = None,
    stop: float | None = None,
    every: float | None = None,
    name: str = "mass_treatment",
) -> Machine:
    """Rounds of `duration` days, each of which cures a `share` of the infected.

    ```text
    treatment = −s(t)·ln(1 − share)/duration
    ```
    """
    return _box(_TREATMENT, locals(), outputs={"treatment": PerPerson}, readout=_mass_treatment)


def _mass_treatment(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"treatment": -strength(p, t) * np.log(1 - p.share) / p.duration}


def _box(meanings: Mapping[str, Meaning], keywords: dict[str, Any], **definition: Any) -> Machine:
    params = parameters(meanings, keywords) | schedule(keywords)
    return Intervention(params=params, **definition).called(keywords["name"])

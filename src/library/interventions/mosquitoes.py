"""Measures that act on mosquitoes."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from library.interventions.box import Measure, by_species, check_one_rate, removal
from library.interventions.schedules import rounds_a_day, strength
from library.keywords import NONNEGATIVE, SHARE, Meaning, factory
from library.ports import BitingRate, Mosquitoes, PerLarva, PerMosquito

Effect: TypeAlias = float | Mapping[str, float]

_FUMIGATION = {
    "rate": Meaning(r"\kappa_F", "1/day", NONNEGATIVE, "The rate at which each mosquito is killed."),
    "per_day": Meaning("K_F", "mosquitoes/day", NONNEGATIVE, "The number of mosquitoes killed a day."),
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
_LARVICIDE = {
    "coverage": Meaning("C_L", "1", SHARE, "The share of breeding sites that are treated."),
    "killing": Meaning(
        r"\kappa_L", "1/day", NONNEGATIVE, "Added mortality of larvae in a site just treated."
    ),
}


@factory
def fumigation(
    *,
    rate: Effect | None = None,
    per_day: Effect | None = None,
    start: float | None = None,
    stop: float | None = None,
    every: float | None = None,
    duration: float | None = None,
    unit_cost: float | None = None,
    name: str = "fumigation",
) -> Measure:
    """Kill mosquitoes at a `rate` each, or a number `per_day` while any of the N are left.

    ```text
    killing = s(t)·rate    or    s(t)·per_day/(max(N, 0) + 0.01)
    ```

    With `every`, each round lasts `duration` days, by default one. A round reaches all people.
    """
    keywords = dict(locals())
    check_one_rate(rate, per_day)
    inputs, outputs = {} if per_day is None else {"population": Mosquitoes}, {"killing": PerMosquito}
    return by_species(
        _FUMIGATION, keywords, inputs=inputs, outputs=outputs, readout=_fumigation, reach=_covered
    )


def _fumigation(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"killing": strength(p, t) * p.rate if hasattr(p, "rate") else removal(x.population, p, t)}


def _covered(x: Any, p: Any, t: Any) -> Any:
    return rounds_a_day(p, t) * getattr(p, "coverage", 1) * x.host_population


_BARRIER: dict[str, Any] = {
    "inputs": {"biting_rate": BitingRate},
    "outputs": {"biting_rate": BitingRate, "killing": PerMosquito},
    "reach": _covered,
}


@factory
def bed_nets(
    *,
    coverage: float = 0.6,
    efficacy: Effect = 0.7,
    killing: Effect = 0.05,
    half_life: Effect = 730,
    start: float | None = None,
    stop: float | None = None,
    every: float | None = None,
    unit_cost: float | None = None,
    name: str = "bed_nets",
) -> Measure:
    """Insecticide-treated nets, which each round replaces with new ones. The defaults are illustrative.

    ```text
    biting_rate = (1 − s(t)·coverage·efficacy)·a
    killing     = s(t)·coverage·killing
    ```
    """
    return by_species(_NETS, locals(), **_BARRIER, readout=_bed_nets)


def _bed_nets(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _barrier(x, strength(p, t) * p.coverage, p.efficacy, p.killing)


@factory
def indoor_spraying(
    *,
    coverage: float = 0.8,
    killing: Effect = 0.1,
    repellency: Effect = 0,
    half_life: Effect = 120,
    start: float | None = None,
    stop: float | None = None,
    every: float | None = None,
    unit_cost: float | None = None,
    name: str = "indoor_spraying",
) -> Measure:
    """Insecticide on the walls, which each round renews. The defaults are illustrative.

    ```text
    biting_rate = (1 − s(t)·coverage·repellency)·a
    killing     = s(t)·coverage·killing
    ```
    """
    return by_species(_SPRAYING, locals(), **_BARRIER, readout=_indoor_spraying)


def _indoor_spraying(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _barrier(x, strength(p, t) * p.coverage, p.repellency, p.killing)


def _barrier(x: Any, covered: Any, stopped: Any, killing: Any) -> dict[str, Any]:
    return {"biting_rate": (1 - covered * stopped) * x.biting_rate, "killing": covered * killing}


@factory
def larviciding(
    *,
    coverage: float = 0.6,
    killing: Effect = 1.0,
    half_life: Effect = 14,
    start: float | None = None,
    stop: float | None = None,
    every: float | None = None,
    unit_cost: float | None = None,
    name: str = "larviciding",
) -> Measure:
    """Larvicide in the breeding sites, which each round renews. The defaults are illustrative.

    ```text
    larviciding = s(t)·coverage·killing
    ```

    The model needs `larvae`. A round reaches the share `coverage` of the people.
    """
    outputs = {"larviciding": PerLarva}
    return by_species(_LARVICIDE, locals(), outputs=outputs, readout=_larviciding, reach=_covered)


def _larviciding(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"larviciding": strength(p, t) * p.coverage * p.killing}

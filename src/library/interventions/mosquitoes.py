"""Measures that act on mosquitoes."""

from collections.abc import Mapping
from typing import TypeAlias

from library.dates import Time, takes_dates
from library.interfaces import BITING_RATE, KILLING, LARVICIDING, MOSQUITOES, port
from library.interventions.box import InterventionKind, Measure, check_one_rate, removal_rate
from library.interventions.schedules import rounds_a_day, strength
from library.keywords import NONNEGATIVE, SHARE, Metadata, factory
from library.ports import BitingRate
from library.signatures import Array, ByName, Readout, Results

# An effect on mosquitoes: one number, or one for each species.
Effect: TypeAlias = float | Mapping[str, float]

_REDUCED_BITING = port(BitingRate, "a^*", "The biting rate that is left under this measure.")
_FUMIGATION = {
    "rate": Metadata(
        r"\kappa_F", "1/day", NONNEGATIVE, "The rate at which each mosquito is killed.", role="main"
    ),
    "per_day": Metadata(
        "K_F", "mosquitoes/day", NONNEGATIVE, "The number of mosquitoes killed a day.", role="main"
    ),
}
_NETS = {
    "coverage": Metadata("C_N", "1", SHARE, "The share of people who sleep under a net.", role="main"),
    "efficacy": Metadata("e_N", "1", SHARE, "The share of its user's bites that a new net stops."),
    "killing": Metadata(r"\kappa_N", "1/day", NONNEGATIVE, "Added mortality if everyone has a new net."),
}
_SPRAYING = {
    "coverage": Metadata("C_S", "1", SHARE, "The share of houses that are sprayed.", role="main"),
    "repellency": Metadata("e_S", "1", SHARE, "The share of bites stopped in a freshly sprayed house."),
    "killing": Metadata(r"\kappa_S", "1/day", NONNEGATIVE, "Added mortality if all houses are just sprayed."),
}
_LARVICIDE = {
    "coverage": Metadata("C_L", "1", SHARE, "The share of breeding sites that are treated.", role="main"),
    "killing": Metadata(
        r"\kappa_L", "1/day", NONNEGATIVE, "Added mortality of larvae in a site just treated."
    ),
}


@factory
@takes_dates("start", "stop")
def fumigation(
    *,
    rate: Effect | None = None,
    per_day: Effect | None = None,
    start: Time | None = None,
    stop: Time | None = None,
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
    inputs = {} if per_day is None else {"population": MOSQUITOES}
    return InterventionKind(_FUMIGATION, {"killing": KILLING}, _fumigation, _covered, inputs).by_species(
        keywords
    )


def _fumigation(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {"killing": removal_rate(x, p, t, "population")}


def _covered(x: ByName, p: ByName, t: float) -> Array:
    """The people reached in a day: the share `coverage` of them, or all, in each round."""
    return rounds_a_day(p, t) * getattr(p, "coverage", 1) * x.host_population


def _barrier_kind(effects: Mapping[str, Metadata], readout: Readout) -> InterventionKind:
    """A measure that stands between mosquitoes and people, and so both cuts biting and kills."""
    outputs = {"biting_rate": _REDUCED_BITING, "killing": KILLING}
    return InterventionKind(effects, outputs, readout, _covered, inputs={"biting_rate": BITING_RATE})


@factory
@takes_dates("start", "stop")
def bed_nets(
    *,
    coverage: float = 0.6,
    efficacy: Effect = 0.7,
    killing: Effect = 0.05,
    half_life: Effect = 730,
    start: Time | None = None,
    stop: Time | None = None,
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
    return _barrier_kind(_NETS, _bed_nets).by_species(locals())


def _bed_nets(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return _barrier(x, strength(p, t) * p.coverage, p.efficacy, p.killing)


@factory
@takes_dates("start", "stop")
def indoor_spraying(
    *,
    coverage: float = 0.8,
    killing: Effect = 0.1,
    repellency: Effect = 0,
    half_life: Effect = 120,
    start: Time | None = None,
    stop: Time | None = None,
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
    return _barrier_kind(_SPRAYING, _indoor_spraying).by_species(locals())


def _indoor_spraying(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return _barrier(x, strength(p, t) * p.coverage, p.repellency, p.killing)


def _barrier(x: ByName, covered: Array, stopped: Array, killing: Array) -> Results:
    return {"biting_rate": (1 - covered * stopped) * x.biting_rate, "killing": covered * killing}


@factory
@takes_dates("start", "stop")
def larviciding(
    *,
    coverage: float = 0.6,
    killing: Effect = 1.0,
    half_life: Effect = 14,
    start: Time | None = None,
    stop: Time | None = None,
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
    return InterventionKind(_LARVICIDE, {"larviciding": LARVICIDING}, _larviciding, _covered).by_species(
        locals()
    )


def _larviciding(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {"larviciding": strength(p, t) * p.coverage * p.killing}

"""Measures that act on people."""

import numpy as np

from library.dates import Time, takes_dates
from library.interfaces import IMPORTATION, PEOPLE, SUSCEPTIBLE_PEOPLE, TREATMENT, VACCINATION
from library.interventions.box import InterventionKind, check_one_rate, removal_rate
from library.interventions.schedules import rounds_a_day, strength
from library.keywords import NONNEGATIVE, Metadata, factory
from library.signatures import Array, ByName, Results
from machines import Machine

_VACCINATION = {
    "rate": Metadata(
        "v", "1/day", NONNEGATIVE, "The rate at which each susceptible person is immunised.", role="main"
    ),
    "per_day": Metadata(
        "K_V", "people/day", NONNEGATIVE, "The number of people immunised a day.", role="main"
    ),
}
# Curing everyone would take an infinite rate.
_TREATMENT = {
    "share": Metadata(r"\phi", "1", (0, 0.999999), "The share of infections that a round cures.", role="main")
}
_IMPORTATION = {
    "per_day": Metadata(
        r"\iota",
        "people/day",
        NONNEGATIVE,
        "Infections from elsewhere, if all were susceptible.",
        role="main",
    )
}


@factory
@takes_dates("start", "stop")
def vaccination(
    *,
    rate: float | None = None,
    per_day: float | None = None,
    start: Time | None = None,
    stop: Time | None = None,
    every: float | None = None,
    duration: float | None = None,
    unit_cost: float | None = None,
    name: str = "vaccination",
) -> Machine:
    """Immunise susceptible people at a `rate` each, or a number `per_day` while any of the S are left.

    ```text
    vaccination = s(t)·rate    or    s(t)·per_day/(max(S, 0) + 0.01)
    ```

    With `every`, each round lasts `duration` days, by default one. The host needs an immune class.
    `unit_cost` is paid for each person as they are immunised.
    """
    keywords = dict(locals())
    check_one_rate(rate, per_day)
    inputs = {} if per_day is None and unit_cost is None else {"susceptible": SUSCEPTIBLE_PEOPLE}
    return InterventionKind(_VACCINATION, {"vaccination": VACCINATION}, _vaccination, _immunised, inputs).box(
        keywords
    )


def _vaccination(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {"vaccination": removal_rate(x, p, t, "susceptible")}


def _immunised(x: ByName, p: ByName, t: float) -> Array:
    return removal_rate(x, p, t, "susceptible") * x.susceptible


@factory
@takes_dates("start", "stop")
def mass_treatment(
    *,
    share: float = 0.8,
    duration: float = 7,
    start: Time | None = None,
    stop: Time | None = None,
    every: float | None = None,
    unit_cost: float | None = None,
    name: str = "mass_treatment",
) -> Machine:
    """Rounds of `duration` days, each of which cures a `share` of the infected.

    ```text
    treatment = −s(t)·ln(1 − share)/duration
    ```

    `unit_cost` is paid for that share of all people, infected or not.
    """
    return InterventionKind(_TREATMENT, {"treatment": TREATMENT}, _mass_treatment, _dosed).box(locals())


def _mass_treatment(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {"treatment": -strength(p, t) * np.log(1 - p.share) / p.duration}


def _dosed(x: ByName, p: ByName, t: float) -> Array:
    return rounds_a_day(p, t) * p.share * x.host_population


@factory
@takes_dates("start", "stop")
def importation(
    *,
    per_day: float = 0.1,
    start: Time | None = None,
    stop: Time | None = None,
    every: float | None = None,
    duration: float | None = None,
    unit_cost: float | None = None,
    name: str = "importation",
) -> Machine:
    """Infections acquired elsewhere, which the host adds to its force of infection. R0 leaves them out.

    ```text
    importation = s(t)·per_day/H
    ```

    With `every`, each round lasts `duration` days, by default one. `unit_cost` is paid for each of the
    `per_day` people as they return.
    """
    keywords = dict(locals())
    inputs = {"host_population": PEOPLE}
    return InterventionKind(_IMPORTATION, {"importation": IMPORTATION}, _importation, _returning, inputs).box(
        keywords
    )


def _importation(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {"importation": _returning(x, p, t) / x.host_population}


def _returning(x: ByName, p: ByName, t: float) -> Array:
    return strength(p, t) * p.per_day

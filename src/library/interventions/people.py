"""Measures that act on people."""

from typing import Any

import numpy as np

from library.interventions.box import box, check_one_rate, removal
from library.interventions.schedules import rounds_a_day, strength
from library.keywords import NONNEGATIVE, Meaning, factory
from library.ports import People, PerPerson
from machines import Machine

_VACCINATION = {
    "rate": Meaning("v", "1/day", NONNEGATIVE, "The rate at which each susceptible person is immunised."),
    "per_day": Meaning("K_V", "people/day", NONNEGATIVE, "The number of people immunised a day."),
}
# Curing everyone would take an infinite rate.
_TREATMENT = {"share": Meaning(r"\phi", "1", (0, 0.999999), "The share of infections that a round cures.")}
_IMPORTATION = {
    "per_day": Meaning(
        r"\iota", "people/day", NONNEGATIVE, "Infections from elsewhere, if all were susceptible."
    )
}


@factory
def vaccination(
    *,
    rate: float | None = None,
    per_day: float | None = None,
    start: float | None = None,
    stop: float | None = None,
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
    inputs = {} if per_day is None and unit_cost is None else {"susceptible": People}
    outputs = {"vaccination": PerPerson}
    return box(_VACCINATION, keywords, inputs=inputs, outputs=outputs, readout=_vaccination, reach=_immunised)


def _vaccination(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"vaccination": strength(p, t) * p.rate if hasattr(p, "rate") else removal(x.susceptible, p, t)}


def _immunised(x: Any, p: Any, t: Any) -> Any:
    return _vaccination(None, x, p, t)["vaccination"] * x.susceptible


@factory
def mass_treatment(
    *,
    share: float = 0.8,
    duration: float = 7,
    start: float | None = None,
    stop: float | None = None,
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
    return box(_TREATMENT, locals(), outputs={"treatment": PerPerson}, readout=_mass_treatment, reach=_dosed)


def _mass_treatment(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"treatment": -strength(p, t) * np.log(1 - p.share) / p.duration}


def _dosed(x: Any, p: Any, t: Any) -> Any:
    return rounds_a_day(p, t) * p.share * x.host_population


@factory
def importation(
    *,
    per_day: float = 0.1,
    start: float | None = None,
    stop: float | None = None,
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
    return box(
        _IMPORTATION,
        locals(),
        inputs={"host_population": People},
        outputs={"importation": PerPerson},
        readout=_importation,
        reach=_returning,
    )


def _importation(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"importation": _returning(x, p, t) / x.host_population}


def _returning(x: Any, p: Any, t: Any) -> Any:
    return strength(p, t) * p.per_day

"""The wiring of a district."""

from __future__ import annotations

from typing import TYPE_CHECKING

from library import environments, hosts, ports, vectors
from library.assembly import Interventions, assemble
from library.districts.visitors import visitors
from library.interfaces import LARVAE_INPUTS, LARVAE_OUTPUTS, port
from library.keywords import NONNEGATIVE, POSITIVE, Metadata, factory, parameters
from library.signatures import Array, ByName, Results
from machines import CompositeMachine, ContinuousMachine, Machine, State

if TYPE_CHECKING:
    from datetime import date

    import pandas as pd

# Counts of cases cannot tell local chains of infection from a reservoir outside, so each starts with half.
LOCAL_R0 = 0.5
_PREVALENCE = 0.01
# The other constants are the defaults of the library's boxes, but for immunity, which lasts a year.
_BITING = 0.3
_MORTALITY = 0.1
_SUSCEPTIBILITY = 0.55
_COMPETENCE = 0.15
_STAGE = 0.2
_RECOVERY = 1 / 200
_WANING = 1 / 365
_EGGS = 5
_MATURATION = 0.1
_LARVAL_MORTALITY = 0.1

_LARVAE = {
    "eggs": Metadata(r"\beta_L", "1/day", POSITIVE, "The eggs that one adult lays."),
    "room": Metadata("C_L", "larvae/day", POSITIVE, "The most that can hatch where the capacity is 1."),
    "maturation": Metadata(r"\psi_L", "1/day", NONNEGATIVE, "The rate at which a larva becomes an adult."),
    "mortality": Metadata(r"\mu_L", "1/day", NONNEGATIVE, "The rate at which larvae die."),
}
_REPORTED = {
    "share": Metadata(r"\rho", "1", (0, 1), "The share of infections that are counted.", role="fixed")
}


@factory
def district(
    weather: pd.DataFrame | None = None,
    *,
    population: float,
    start: str | date | pd.Period | None = None,
    interventions: Interventions = (),
) -> CompositeMachine:
    """One place under its own weather, as `fit_district` fits it to cases.

    SEIR people, mosquitoes that incubate, their larvae, and `visitors` who carry the parasite in. The box
    `breeding` gives the larvae their water: a smooth season, the weather's departure from what is usual in
    that month, and a drift. Until it is fitted, the season is flat. `reported.cases` are the infections
    that are counted.

    Args:
        weather: `temperature`, `rainfall` or both by date, as `read_weather` returns them. Outside the table,
            or without one, the weather is the usual.
        population: The number of people at risk.
        start: The date of day 0. By default it is the table's first day, or else a 1 January.
        interventions: As for `assemble`.
    """
    # Imported here so that those who use other models do not wait for pandas.
    import pandas as pd

    from library.districts.breeding import breeding
    from library.records import by_day, date_of

    host = hosts.seir(
        population=population,
        susceptibility=_SUSCEPTIBILITY,
        recovery=_RECOVERY,
        waning=_WANING,
        initial_prevalence=_PREVALENCE,
    )
    if start is None:
        start = pd.Timestamp(2000, 1, 1) if weather is None else by_day(weather).index[0]
    surviving = (_STAGE / (_STAGE + _MORTALITY)) ** 2
    r0_of_one_each = _BITING**2 * _SUSCEPTIBILITY * _COMPETENCE * surviving / (_MORTALITY * _RECOVERY)
    adults = population * LOCAL_R0 / r0_of_one_each
    return assemble(
        host=host,
        vector=vectors.seei(population=adults, competence=_COMPETENCE, stage_1=_STAGE, stage_2=_STAGE),
        environment=environments.constant(biting_rate=_BITING, mortality=_MORTALITY),
        larvae=_larvae(adults),
        breeding=breeding(weather, date_of(start)),
        visitors=visitors(carriers=_PREVALENCE * population * (1 / LOCAL_R0 - 1)),
        reported=_reported(share=1),
        interventions=interventions,
    )


def _larvae(adults: float) -> Machine:
    """Larvae that are crowded as they hatch, by the curve of Beverton and Holt.

    ```text
    L' = eggs·M·K·room/(eggs·M + K·room) − (maturation + mortality + κ)·L
    ```

    Those of `larvae.logistic` die within hours when the water shrinks, and a fit with them takes far longer.
    """
    larvae = adults * _MORTALITY / _MATURATION
    room = 1 / (1 / ((_MATURATION + _LARVAL_MORTALITY) * larvae) - 1 / (_EGGS * adults))
    values = {"eggs": _EGGS, "room": room, "maturation": _MATURATION, "mortality": _LARVAL_MORTALITY}
    return ContinuousMachine(
        params=parameters(_LARVAE, values),
        inputs=LARVAE_INPUTS,
        states={"L": State(larvae, unit="larvae", symbol="L", doc="Larvae.")},
        outputs=LARVAE_OUTPUTS,
        dynamics=_growing,
        readout=_emerging,
        nonnegative=["L"],
    )


def _growing(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    laid = p.eggs * x.population
    room = x.capacity * p.room
    return {"L": laid * room / (laid + room) - (p.maturation + p.mortality + x.larviciding) * u.L}


def _emerging(u: ByName, x: ByName, p: ByName, t: float) -> list[Array]:
    return [p.maturation * u.L]


def _reported(share: float) -> Machine:
    """The cases that surveillance sees, which are a share of the new infections."""
    return ContinuousMachine(
        params=parameters(_REPORTED, {"share": share}),
        inputs={"incidence": port(ports.PeoplePerDay, "J_h", "The people who are infected in a day.")},
        outputs={
            "cases": port(ports.PeoplePerDay, "C", "The cases that are reported in a day.", role="cases")
        },
        readout=_counted,
    )


def _counted(u: ByName, x: ByName, p: ByName, t: float) -> list[Array]:
    return [p.share * x.incidence]

"""The wiring of a district."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from library import environments, hosts, larvae, vectors
from library.assembly import Interventions, assemble
from library.keywords import NONNEGATIVE, Meaning, parameters
from library.ports import People
from machines import CompositeMachine, ContinuousMachine, Machine, infection

if TYPE_CHECKING:
    import pandas as pd

# Counts of cases cannot tell local chains of infection from a reservoir outside, so each starts with half.
LOCAL_R0 = 0.5
_PREVALENCE = 0.01
_BITING, _MORTALITY, _SUSCEPTIBILITY, _COMPETENCE, _STAGE = 0.3, 0.1, 0.55, 0.15, 0.2
_RECOVERY, _WANING = 1 / 200, 1 / 365
# With more eggs the larvae would settle within hours, which shortens the solver's steps and changes little.
_EGGS = 1

_VISITORS = {
    "carriers": Meaning("V", "people", NONNEGATIVE, "Infectious people from elsewhere, at any time.")
}


def wired_district(
    weather: pd.DataFrame | None, population: float, start: Any, interventions: Interventions
) -> CompositeMachine:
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
        larvae=larvae.logistic(eggs=_EGGS, adults=adults, adult_mortality=_MORTALITY),
        breeding=breeding(weather, date_of(start)),
        visitors=_visitors(carriers=_PREVALENCE * population * (1 / LOCAL_R0 - 1)),
        interventions=interventions,
    )


def _visitors(carriers: float) -> Machine:
    """Importation as carriers whom the local mosquitoes bite. Their own infections are counted elsewhere."""
    return ContinuousMachine(
        params=parameters(_VISITORS, locals()), outputs={"infectious_hosts": People}, readout=_carriers
    )


def _carriers(u: Any, x: Any, p: Any, t: Any) -> list[Any]:
    return [infection(p.carriers, imported=True)]

"""The Imperial College model as a wiring, started at its steady state."""

from collections.abc import Sequence
from math import exp
from typing import Any

import machines
from library import bloodmeals, environments, hosts, larvae, vectors
from library.ages import YEAR
from library.assembly.diagram import Interventions, assemble
from library.environments.breeding import GAMBIAE_BITING, GAMBIAE_MORTALITY
from library.imperial import immunity
from library.imperial.constants import NAMES, constants
from library.imperial.grid import AGES, Cells
from library.imperial.steady import imperial_eir, steady_state, values_of
from library.keywords import factory_in
from machines import CompositeMachine, Machine

_INCUBATION = 10
_DEFAULT_EIR = 10


@factory_in("models", NAMES)
def imperial(
    eir: float = _DEFAULT_EIR,
    treated: float = 0.4,
    ages: Sequence[float] = AGES,
    biting_classes: int = 5,
    nets: float = 0,
    spraying: float = 0,
    season: Any = None,
    *,
    prevalence: float | None = None,
    population: float = 1,
    interventions: Interventions = (),
    **changes: Any,
) -> CompositeMachine:
    """Immunity, ages, larvae, nets and spraying (Griffin et al., Imperial College).

    The boxes are `hosts.imperial`, `vectors.sei`, `larvae.staged`, `bloodmeals.feeding_cycle` and an
    environment. All start at the steady state without control or season.

    Args:
        eir: The infectious bites on an adult in a year.
        treated: The share of the ill who are treated effectively.
        ages: The lower edges of the age groups in years, among them 0, 2, 5 and 10.
        biting_classes: The number of classes that stand for the spread in exposure.
        nets: The share of people who get a net on day 0, and every three years.
        spraying: The share whose house is sprayed on day 0, and every year.
        season: What the breeding water follows: the seven coefficients of `environments.fourier`, a table of
            weather as `read_weather` returns it, or a weather box. Run in for some years.
        prevalence: In place of `eir`: the prevalence by microscopy at ages 2 to 10 to start from.
        population: The number of people. With the default, their states are shares.
        interventions: Others, as for `assemble`.
        changes: Other values for the constants of `hosts.imperial`.
    """
    if prevalence is not None:
        if eir != _DEFAULT_EIR:
            raise ValueError("give eir or prevalence, not both: each sets the start.")
        eir = imperial_eir(prevalence, treated, ages, biting_classes, **changes)
    given: dict[str, Any] = {"population": population, "nets": nets, "spraying": spraying, **changes}
    host = hosts.imperial(eir, treated, ages, biting_classes, **given)
    if eir == 0:
        raise ValueError("eir and prevalence must be above 0, because they set the number of mosquitoes.")
    cells, p = Cells.of(ages, biting_classes), values_of(constants(treated, changes))
    force = GAMBIAE_BITING * immunity.infectious(steady_state(eir, cells, p), cells, p).sum()
    infected = force / (force + GAMBIAE_MORTALITY)
    infectious = infected * exp(-GAMBIAE_MORTALITY * _INCUBATION)
    adults = population * immunity.mean_biting(p) * eir / (YEAR * GAMBIAE_BITING * infectious)
    return assemble(
        host=host,
        # The people's infectivity already holds the chance that a mosquito is infected.
        vector=vectors.sei(
            population=adults,
            competence=1,
            incubation=_INCUBATION,
            initial_prevalence=infectious,
            initial_incubating=infected - infectious,
        ),
        larvae=larvae.staged(adults=adults, adult_mortality=GAMBIAE_MORTALITY),
        environment=_environment(season),
        bloodmeal=bloodmeals.feeding_cycle(nets=nets, spraying=spraying),
        interventions=interventions,
    )


def _environment(season: Any) -> Machine:
    if season is None:
        return environments.constant(biting_rate=GAMBIAE_BITING, mortality=GAMBIAE_MORTALITY)
    if not (isinstance(season, Machine) or hasattr(season, "columns")):
        return environments.fourier(season)
    weather = season if isinstance(season, Machine) else environments.observed(season)
    if "capacity" in weather.outputs:
        return weather
    environments.rain_fed(weather)  # Refuses a box that is not weather.
    if (rainfall := getattr(weather, "usual_rainfall", None)) is None:
        noons = [day + 0.5 for day in range(YEAR)]
        rainfall = machines.solve(weather, (0, YEAR), t_eval=noons)["rainfall"].mean()
    if not rainfall > 0:
        raise ValueError("season has no rain at all, so there is no breeding water to follow.")
    return environments.rain_fed(weather, usual_rainfall=rainfall)

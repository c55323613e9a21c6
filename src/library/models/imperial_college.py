"""The Imperial College model as a wiring, started at its steady state or on its yearly cycle."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import machines
from library import bloodmeals, environments
from library.ages import IMPERIAL_AGES, YEAR
from library.assembly import Interventions
from library.dates import Date, Time, as_date
from library.environments.breeding import GAMBIAE_BITING, GAMBIAE_MORTALITY
from library.imperial.burden import BURDEN_NAMES
from library.imperial.constants import CONSTANT_NAMES
from library.imperial.grid import PeopleGrid
from library.imperial.host import DEFAULT_EIR, eir_for, host_parameters
from library.keywords import checked_flag, factory_in
from library.models.imperial_start import (
    CycleMean,
    assembled,
    settled_start,
    steady_start,
    with_start_warning,
)
from machines import CompositeMachine, Machine

if TYPE_CHECKING:
    import pandas as pd

Season: TypeAlias = "Sequence[float] | pd.DataFrame | Machine | None"


@factory_in("models", (*CONSTANT_NAMES, *BURDEN_NAMES))
def imperial(
    eir: float = DEFAULT_EIR,
    treated: float = 0.4,
    ages: Sequence[float] = IMPERIAL_AGES,
    biting_classes: int = 5,
    nets: float = 0,
    spraying: float = 0,
    season: Season = None,
    *,
    prevalence: float | None = None,
    population: float = 1,
    interventions: Interventions = (),
    day_zero: Date | None = None,
    settled: bool = False,
    burden: bool = False,
    net_type: str | None = None,
    resistance: float | None = None,
    net_retention: float | None = None,
    net_start: Time = 0,
    net_every: float = 3 * YEAR,
    net_cost: float | None = None,
    spray_start: Time = 0,
    spray_every: float = YEAR,
    spray_cost: float | None = None,
    **changes: float | Sequence[float],
) -> CompositeMachine:
    """Immunity, ages, larvae, nets and spraying (Griffin et al., Imperial College).

    The boxes are `hosts.imperial`, `vectors.sei`, `larvae.staged`, `bloodmeals.feeding_cycle` and an
    environment. All start at the steady state without control or season, unless `settled` is true.

    Args:
        eir: The infectious bites on an adult in a year, without control.
        treated: The share of the ill who are treated effectively.
        ages: The lower edges of the age groups in years, among them 0, 2, 5 and 10.
        biting_classes: The number of classes that stand for the spread in exposure.
        nets: The share of people who get a net in each campaign.
        spraying: The share whose house is sprayed in each round.
        season: What the breeding water follows: the seven coefficients of `environments.fourier`, a table of
            weather as `read_weather` returns it, or a weather box.
        prevalence: In place of `eir`: the prevalence by microscopy at ages 2 to 10, without control.
        population: The number of people. With the default, their states are shares.
        interventions: Others, as for `assemble`.
        day_zero: The date of time 0. Times may then be dates. A season's coefficients count days from time 0,
            so choose a 1 January for those that were fitted by the day of the year.
        settled: With a season, start on the yearly cycle that the model settles into without control, as it
            is on day 0. `prevalence` or `eir` is then that cycle's mean. All years must be alike.
        burden: Adds the outputs `severe`, `malaria_deaths` and `dalys`. See `hosts.imperial`.
        net_type: `"pyrethroid"`, `"pbo"` or `"pyrrole"`. By default, the net of Griffin et al. (2010).
        resistance: With a `net_type`, the share of mosquitoes that survive a pyrethroid bioassay.
        net_retention: The mean days for which a net is kept. By default nobody discards one.
        net_start: The time of the first net campaign.
        net_every: The days from one campaign to the next.
        net_cost: A campaign's cost for each person reached. With any cost, the model has the output `cost`.
        spray_start: The time of the first round of spraying.
        spray_every: The days from one round to the next.
        spray_cost: A round's cost for each person reached.
        changes: Other values for the constants of `hosts.imperial`.
    """
    grid = PeopleGrid.of(ages, biting_classes)
    params = host_parameters(grid, treated, population, nets, spraying, burden, changes)
    bloodmeal = bloodmeals.feeding_cycle(
        nets=nets,
        net_type=net_type,
        resistance=resistance,
        net_retention=net_retention,
        net_start=net_start,
        net_every=net_every,
        net_cost=net_cost,
        spraying=spraying,
        spray_start=spray_start,
        spray_every=spray_every,
        spray_cost=spray_cost,
    )
    if prevalence is not None:
        if eir != DEFAULT_EIR:
            raise ValueError("give eir or prevalence, not both: each sets the start.")
        eir = eir_for(prevalence, "prevalence_2_10", grid, params)
    start = steady_start(eir, grid, params)
    environment = _environment(season, day_zero, repeats=checked_flag("settled", settled))
    if season is not None and settled:
        target = (
            CycleMean("annual_eir", eir) if prevalence is None else CycleMean("prevalence_2_10", prevalence)
        )
        start = settled_start(target, grid, params, environment)
    elif season is not None and prevalence is not None:
        warnings.warn(
            f"prevalence={prevalence:g} is that of the steady state without the season, and the seasonal "
            "model will drift from it. Pass settled=True to start on the yearly cycle that has this mean.",
            stacklevel=3,
        )
    model = assembled(start, grid, params, environment, bloodmeal, interventions, day_zero)
    return with_start_warning(model, is_on_cycle=season is not None and settled)


def _environment(season: Season, day_zero: Date | None, repeats: bool) -> Machine:
    """The environment for a user's `season`. If it `repeats`, a table of weather goes round and round."""
    if season is None:
        return environments.constant(biting_rate=GAMBIAE_BITING, mortality=GAMBIAE_MORTALITY)
    if isinstance(season, Machine):
        weather = season
    elif hasattr(season, "columns"):
        first_day = None if day_zero is None else as_date("day_zero", day_zero)
        weather = environments.observed(season, first_day, outside="repeat" if repeats else "error")
    else:
        return environments.fourier(season)
    if "capacity" in weather.outputs:
        return weather
    environments.rain_fed(weather)  # Refuses a box that is not weather.
    if (rainfall := getattr(weather, "usual_rainfall", None)) is None:
        noons = [day + 0.5 for day in range(YEAR)]
        rainfall = machines.solve(weather, (0, YEAR), t_eval=noons)["rainfall"].mean()
    if not rainfall > 0:
        raise ValueError("season has no rain at all, so there is no breeding water to follow.")
    return environments.rain_fed(weather, usual_rainfall=rainfall)

"""A model set in a place and a span of time: a district, or a user's own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import Parameter, signature
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from library.assembly import Interventions
from library.assembly.slots import check_machine
from library.districts.breeding import QUARTER, breeding
from library.districts.calibration import BURN_IN, OBSERVE, calibrated
from library.districts.departures import usual_weather
from library.districts.model import district
from library.districts.visitors import YEAR, visitors
from library.records import by_day
from library.signatures import Array
from machines import CompositeMachine, Fit, Machine, Observed, fit, solve

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

# What is fitted in a model that is no district: a range or a distribution for each name.
Priors: TypeAlias = Mapping[str, "tuple[float, float] | rv_frozen"]

# The priors of a model that is no district, unless it comes with its own.
_MOSQUITOES_SD = 1.5
_REPORTING = (1e-6, 1)
# Counts by week or by day show turns that a shock a quarter cannot follow, so they get a shock a month.
_LONGEST_FINE_PERIOD = 7
_MONTH = YEAR / 12


def is_district(machine: Machine) -> bool:
    return "breeding.drift_size" in machine.params


@dataclass(frozen=True, eq=False)
class DistrictSetting:
    """What it takes to wire a model for one place and span of time, with any interventions.

    Attributes:
        model: A function that makes the model, or the model itself.
        weather: The place's weather by date, if it is known.
        population: The number of people at risk.
        periods: The periods that are fitted, followed by those that are forecast.
        day_zero: The date of time 0, which is the first day that is forecast.
    """

    model: Callable[..., Machine] | Machine
    weather: pd.DataFrame | None
    population: float
    periods: pd.PeriodIndex
    day_zero: pd.Timestamp

    @property
    def edges(self) -> Array:
        """The days on which the periods begin, and the day after the last."""
        starts = pd.period_range(self.periods[0], periods=len(self.periods) + 1).start_time
        days: Array = (starts - self.day_zero).days.to_numpy()
        return days

    def wired(self, interventions: Interventions = ()) -> Machine:
        machine = self._made(interventions)
        check_machine("the model", machine)
        if not (is_district(machine) and isinstance(machine, CompositeMachine)):
            return machine
        first, *_, last = self.edges
        shock_length = _MONTH if np.diff(self.edges).max() <= _LONGEST_FINE_PERIOD else QUARTER
        # The year before the data decides how many are infectious when they begin.
        boxes = {"breeding": breeding(self.weather, self.day_zero, (first - YEAR, last), shock_length)}
        if "visitors.slow_drift_size" in machine.params:
            boxes["visitors"] = visitors(float(machine.params["visitors.carriers"]), (first, last))
        drifting = machine.replace(**boxes)
        return drifting.with_params(
            {name: x for name, x in machine.params.items() if name in drifting.params and not np.ndim(x)}
        )

    def _made(self, interventions: Interventions) -> Machine:
        takes = signature(self.model).parameters if callable(self.model) else {}
        takes_any = any(each.kind is Parameter.VAR_KEYWORD for each in takes.values())
        if interventions and not (takes_any or "interventions" in takes):
            raise TypeError(
                "to be given interventions, the model must be a function that takes interventions=."
            )
        if not callable(self.model):
            return self.model
        offered = {
            # The plain district reads weather only in its box `breeding`, which `wired` makes afresh.
            "weather": None if self.model is district else self._whole_weather(),
            "population": self.population,
            "interventions": interventions,
        }
        if unknown := [
            name
            for name, each in takes.items()
            if name not in offered and each.default is each.empty and not str(each).startswith("*")
        ]:
            raise TypeError(
                f"the model may take weather, population and interventions, but needs {unknown[0]}."
            )
        return self.model(**{name: x for name, x in offered.items() if takes_any or name in takes})

    def _whole_weather(self) -> pd.DataFrame | None:
        """By day, with the usual weather wherever a run needs more than the table has."""
        if self.weather is None:
            return None
        daily, margin = by_day(self.weather), pd.Timedelta(days=BURN_IN + 100)
        days = pd.date_range(self.periods[0].start_time - margin, self.periods[-1].end_time + margin)
        return daily.combine_first(usual_weather(daily, days)).loc[days]

    def fitted(self, cases: pd.Series, reporting: float, free: Priors | None) -> Fit:
        machine = self.wired()
        if is_district(machine):
            if free is not None:
                raise ValueError("free is for a model that is no district. A district has its own priors.")
            if "reported.share" in machine.params:
                machine = machine.with_params({"reported.share": reporting})
            return calibrated(machine, cases, self.day_zero, reporting)
        if free is None:
            if "vector.population" not in machine.params:
                raise ValueError(
                    "the model is no district and has no vector.population, so say what is free."
                )
            mosquitoes = float(machine.params["vector.population"])
            free = {"vector.population": stats.lognorm(_MOSQUITOES_SD, scale=mosquitoes)}
        share = reporting if reporting < 1 else _REPORTING
        observed = Observed(cases, OBSERVE, "negative_binomial", reporting=share)
        return fit(machine, [observed], free=free, burn_in=burn_in_of(machine), starts=3)


def burn_in_of(machine: Machine) -> int:
    """How many days before day 0 a run can start. A model whose own weather begins on day 0 allows none."""
    try:
        solve(machine, (-BURN_IN, 1 - BURN_IN))
    except ValueError:
        return 0
    return BURN_IN

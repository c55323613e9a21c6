"""How the weather departs from what is usual for the time of year."""

import numpy as np
import pandas as pd

from library.records import by_day
from machines import Series

# Pools outlast the rain by weeks, so the mosquitoes feel a fading mean of the weather.
_MEMORY = 45
# Ten memories after the table's end, nothing is left of a departure.
_FADED = pd.Timedelta(days=10 * _MEMORY)
# The solver stops at each time of a series, and a fading mean changes little in a fortnight.
_SPACING = 14


def usual_weather(daily: pd.DataFrame, days: pd.DatetimeIndex) -> pd.DataFrame:
    """For each of the days, its calendar month's mean. A month that the table lacks gets the mean of all."""
    means = daily.groupby(pd.DatetimeIndex(daily.index).month).mean()
    return means.reindex(days.month).set_axis(days).fillna(means.mean())


def departures(weather: pd.DataFrame, day_zero: pd.Timestamp) -> dict[str, Series]:
    """A series for each of the table's `rainfall` and `temperature`, which is 0 in usual weather.

    Usual weather is each calendar month's mean, and holds outside the table. Temperature departs by degrees.
    Rain R departs by log((R̄ + R)/(R̄ + usual R)), where R̄ is the mean of the year. So floods saturate, a
    shower in the dry season counts for little, and the unit does not matter.
    """
    daily = by_day(weather)
    days = pd.date_range(daily.index[0] - _FADED, daily.index[-1] + _FADED)
    usual = usual_weather(daily, days)
    felt, usually = (table.ewm(alpha=1 / _MEMORY).mean() for table in (daily.combine_first(usual), usual))
    found = felt - usually
    if "rainfall" in daily and (mean := usual["rainfall"].iloc[:365].mean()) > 0:
        found["rainfall"] = np.log((mean + felt["rainfall"]) / (mean + usually["rainfall"]))
    times = (days - day_zero).days.to_numpy()[::_SPACING] + 1
    return {
        name: Series(
            times, found[name].to_numpy()[::_SPACING], outside="hold", name=name, day_zero=day_zero.date()
        )
        for name in daily
    }

"""Boxes that put out `temperature` and `rainfall`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

from library.assembly.slots import check_slot
from library.interfaces import WEATHER_OUTPUTS
from library.keywords import (
    NONNEGATIVE,
    POSITIVE,
    SHARE,
    UNBOUNDED,
    Metadata,
    factory,
    parameters,
)
from library.signatures import Array, ByName, Results
from machines import CompositeMachine, ContinuousMachine, Machine, oapply
from wiring import Diagram

if TYPE_CHECKING:
    from datetime import date

    import pandas as pd

_PARAMETERS = {
    "mean_temperature": Metadata(r"\bar{T}", "°C", (-90, 60), "The mean temperature.", role="main"),
    "temperature_amplitude": Metadata("A_T", "°C", NONNEGATIVE, "How far the peak lies above the mean."),
    "hottest_day": Metadata("t_T", "day", UNBOUNDED, "When the temperature peaks."),
    "mean_rainfall": Metadata(r"\bar{R}", "mm/day", NONNEGATIVE, "The mean rainfall.", role="main"),
    "rainfall_amplitude": Metadata("A_R", "1", SHARE, "The peak's excess, as a share of the mean."),
    "wettest_day": Metadata("t_R", "day", UNBOUNDED, "When the rainfall peaks."),
    "period": Metadata("L", "day", POSITIVE, "The length of the cycle."),
}


@factory
def seasons(
    *,
    mean_temperature: float = 26,
    temperature_amplitude: float = 6,
    hottest_day: float = 140,
    mean_rainfall: float = 3.6,
    rainfall_amplitude: float = 0.9,
    wettest_day: float = 210,
    period: float = 365,
) -> Machine:
    """Weather as two sinusoids. The defaults are an illustrative monsoon year from 1 January.

    ```text
    T = 26 + 6·cos(2π(t − 140)/365)
    R = 3.6·(1 + 0.9·cos(2π(t − 210)/365))
    ```
    """
    return ContinuousMachine(
        params=parameters(_PARAMETERS, locals()), outputs=WEATHER_OUTPUTS, readout=_seasons
    )


def _seasons(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    def wave(peak: Array) -> Array:
        return np.cos(2 * np.pi * (t - peak) / p.period)

    return {
        "temperature": p.mean_temperature + p.temperature_amplitude * wave(p.hottest_day),
        "rainfall": p.mean_rainfall * (1 + p.rainfall_amplitude * wave(p.wettest_day)),
    }


class ObservedWeather(ContinuousMachine):
    """The box that `observed` makes.

    Attributes:
        usual_rainfall: The mean over the whole years of its table, which a run of one year could not tell.
    """

    usual_rainfall: float


@factory
def observed(
    table: pd.DataFrame,
    start: str | date | pd.Period | None = None,
    rain_window: int = 1,
    outside: Literal["error", "hold", "repeat"] = "error",
) -> Machine:
    """Weather from a table. Each row holds for the whole of its day or month, so means and totals are kept.

    Args:
        table: `temperature` (°C) and `rainfall` (mm a day) by date, as `read_weather` returns them.
        start: The date of day 0. By default it is the table's first day.
        rain_window: Rain is the mean over this many days, up to and including the present one.
        outside: Beyond the table, refuse the run, hold the end values, or repeat the table. A delay and
            a burn-in both look before day 0.
    """
    # Imported here so that those who have no table do not wait for pandas.
    from library.records import weather_series

    temperature, rainfall, usual = weather_series(table, start, rain_window, outside)
    box = ObservedWeather(outputs=WEATHER_OUTPUTS, readout=lambda u, x, p, t: [temperature(t), rainfall(t)])
    vars(box)["usual_rainfall"] = usual
    return box


def with_weather(weather: Machine | None, response: Machine) -> CompositeMachine:
    """An environment of two boxes: the weather, by default `seasons()`, and a response to it."""
    weather = seasons() if weather is None else weather
    check_slot("weather", weather)
    diagram = Diagram(outputs=response.outputs)
    diagram.add_box("weather", outputs=WEATHER_OUTPUTS)
    diagram.add_box("response", response.inputs, response.outputs)
    diagram.autowire()
    return oapply(diagram, [weather, response])

"""What sets the mosquitoes' biting rate a and mortality g: constants, or a response to weather."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from library.keywords import ANY, NONNEGATIVE, POSITIVE, SHARE, Meaning, factory, parameters
from library.slots import SLOTS, check_slot
from machines import CompositeMachine, ContinuousMachine, Machine, Parameter, oapply
from wiring import Diagram

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["climate", "constant", "observed", "seasons", "thermal"]

_MEANINGS = {
    "biting_rate": Meaning("a", "1/day", NONNEGATIVE, "Bites on people by one mosquito."),
    "mortality": Meaning("g", "1/day", NONNEGATIVE, "The rate at which mosquitoes die."),
    "mortality_scale": Meaning(r"\alpha_1", "1/day", NONNEGATIVE, "Mortality at 0 °C."),
    "mortality_slope": Meaning(r"\alpha_2", "1/°C", ANY, "The rise in log mortality for each degree."),
    "biting_scale": Meaning(r"\beta_1", "1/(°C mm)", NONNEGATIVE, "Biting for each degree and mm of rain."),
    "biting_factor": Meaning("q", "1/(day °C^2.5)", NONNEGATIVE, "The height of the biting curve."),
    "coldest_biting": Meaning("T_{min}", "°C", NONNEGATIVE, "The temperature below which none bite."),
    "hottest_biting": Meaning("T_{max}", "°C", NONNEGATIVE, "The temperature above which none bite."),
    "survival_0": Meaning("p_0", "1", ANY, "The constant term of daily survival."),
    "survival_1": Meaning("p_1", "1/°C", ANY, "The linear term of daily survival."),
    "survival_2": Meaning("p_2", "1/°C^2", ANY, "The quadratic term of daily survival."),
    "least_survival": Meaning("p_{min}", "1", (POSITIVE[0], 1), "Daily survival in extreme heat or cold."),
    "mean_temperature": Meaning(r"\bar{T}", "°C", (-90, 60), "The mean temperature."),
    "temperature_amplitude": Meaning("A_T", "°C", NONNEGATIVE, "How far the peak lies above the mean."),
    "hottest_day": Meaning("t_T", "day", ANY, "When the temperature peaks."),
    "mean_rainfall": Meaning(r"\bar{R}", "mm/day", NONNEGATIVE, "The mean rainfall."),
    "rainfall_amplitude": Meaning("A_R", "1", SHARE, "The peak's excess, as a share of the mean."),
    "wettest_day": Meaning("t_R", "day", ANY, "When the rainfall peaks."),
    "period": Meaning("L", "day", POSITIVE, "The length of the cycle."),
}
_WEATHER, _ENVIRONMENT = SLOTS["weather"]["outputs"], SLOTS["environment"]["outputs"]


@factory
def constant(*, biting_rate: float = 0.3, mortality: float = 0.1) -> Machine:
    """The same rates all year: a = `biting_rate` and g = `mortality`."""
    return ContinuousMachine(params=parameters(_MEANINGS, locals()), outputs=_ENVIRONMENT, readout=_constant)


def _constant(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"biting_rate": p.biting_rate, "mortality": p.mortality}


@factory
def climate(
    weather: Machine | None = None,
    *,
    mortality_scale: float = 0.05,
    mortality_slope: float = 0.025,
    biting_scale: float = 0.003,
) -> CompositeMachine:
    """Kumari's response to temperature T and rainfall R, by default those of `seasons()`.

    ```text
    g = α₁·exp(α₂T)
    a = β₁·T·R, and 0 in frost
    ```

    The constants are illustrative. One day of heavy rain gives absurd biting, so average daily rain with
    `observed(table, rain_window=30)`.
    """
    return _responding(weather, parameters(_MEANINGS, locals()), _climate)


def _climate(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return {
        "biting_rate": p.biting_scale * np.maximum(x.temperature, 0) * x.rainfall,
        "mortality": p.mortality_scale * np.exp(p.mortality_slope * x.temperature),
    }


@factory
def thermal(
    weather: Machine | None = None,
    *,
    biting_factor: float = 0.000203,
    coldest_biting: float = 11.7,
    hottest_biting: float = 42.3,
    survival_0: float = 0.522,
    survival_1: float = 0.0367,
    survival_2: float = -0.000828,
    least_survival: float = 0.01,
) -> CompositeMachine:
    """The response to temperature T of Mordecai et al. (2013), by default to that of `seasons()`.

    ```text
    a = 0.000203·T(T − 11.7)·√(42.3 − T), and 0 outside those limits
    g = −ln(0.522 + 0.0367T − 0.000828T²), with daily survival kept from 0.01 to 1
    ```
    """
    params = parameters(_MEANINGS, locals())
    if coldest_biting >= hottest_biting:
        raise ValueError(
            f"coldest_biting must be below hottest_biting ({hottest_biting}), not {coldest_biting}."
        )
    return _responding(weather, params, _thermal)


def _thermal(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    survival = p.survival_0 + p.survival_1 * x.temperature + p.survival_2 * x.temperature**2
    # The biting curve is zero at both limits, so clipping makes it zero beyond them.
    T = np.clip(x.temperature, p.coldest_biting, p.hottest_biting)
    return {
        "biting_rate": p.biting_factor * T * (T - p.coldest_biting) * np.sqrt(p.hottest_biting - T),
        "mortality": -np.log(np.clip(survival, p.least_survival, 1)),
    }


def _responding(weather: Machine | None, params: dict[str, Parameter], readout: Any) -> CompositeMachine:
    weather = seasons() if weather is None else weather
    check_slot("weather", weather)
    response = ContinuousMachine(inputs=_WEATHER, outputs=_ENVIRONMENT, params=params, readout=readout)
    diagram = Diagram(outputs=_ENVIRONMENT)
    diagram.add_box("weather", outputs=_WEATHER)
    diagram.add_box("response", _WEATHER, _ENVIRONMENT)
    diagram.autowire()
    return oapply(diagram, [weather, response])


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
    return ContinuousMachine(params=parameters(_MEANINGS, locals()), outputs=_WEATHER, readout=_seasons)


def _seasons(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    def wave(peak: Any) -> Any:
        return np.cos(2 * np.pi * (t - peak) / p.period)

    return {
        "temperature": p.mean_temperature + p.temperature_amplitude * wave(p.hottest_day),
        "rainfall": p.mean_rainfall * (1 + p.rainfall_amplitude * wave(p.wettest_day)),
    }


@factory
def observed(
    table: pd.DataFrame,
    start: Any = None,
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

    temperature, rainfall = weather_series(table, start, rain_window, outside)
    return ContinuousMachine(outputs=_WEATHER, readout=lambda u, x, p, t: [temperature(t), rainfall(t)])

"""A district's breeding water: a smooth season, the weather as a departure from it, and a drift."""

import math
from typing import Any

import numpy as np
import pandas as pd

from library.districts.departures import departures
from library.keywords import ANY, NONNEGATIVE, POSITIVE, Meaning, parameters
from library.ports import Capacity
from machines import ContinuousMachine, Machine, Parameter, Series

YEAR = 365.2425
QUARTER = YEAR / 4
# Four harmonics can draw two rainy seasons a year, or one as short as three months.
HARMONICS = np.arange(1, 5)

_MEANINGS = {
    "level": Meaning("K_0", "1", POSITIVE, "The geometric mean of breeding water in a usual year."),
    "rainfall_effect": Meaning(r"\beta_R", "1", ANY, "The power by which rain raises breeding."),
    "temperature_effect": Meaning(r"\beta_T", "1/°C", ANY, "The rise in log breeding for an unusual degree."),
    "filling": Meaning(r"\tau_W", "day", POSITIVE, "How long pools take to fill or to dry."),
    "drift_size": Meaning(r"\sigma_D", "1", NONNEGATIVE, "The standard deviation of the drift."),
    "drift_memory": Meaning(r"\tau_D", "day", POSITIVE, "How long the drift takes to fade by a factor of e."),
}
_EFFECTS = {"rainfall": 0.3, "temperature": 0.0}


def breeding(
    weather: pd.DataFrame | None, day_zero: pd.Timestamp, drifting: tuple[float, float] | None = None
) -> Machine:
    """A box that puts out `capacity` (K). Between the days `drifting`, each quarter of a year has a shock ε.

    ```text
    K  = K₀·exp(W + D)
    W' = (season(t) + β_R·(departure of rain) + β_T·(departure of temperature) − W)/τ_W
    D' = (c·σ_D·ε(t) − D)/τ_D
    ```

    The season is a Fourier series. The constant c is such that shocks from a standard normal distribution
    give D the standard deviation σ_D.
    """
    unusual = {} if weather is None else departures(weather, day_zero)
    values = {"level": 1.0, "filling": 7} | {f"{name}_effect": _EFFECTS[name] for name in unusual}
    params = parameters(_MEANINGS, values | {"drift_size": 0.3, "drift_memory": YEAR / 2})
    zeros = np.zeros(len(HARMONICS))
    params["cosines"] = _array(zeros, "A", "The cosine terms of the log of the season, from 1 January.")
    params["sines"] = _array(zeros, "B", "The sine terms of the log of the season, from 1 January.")
    quarters: Any = np.zeros(0)
    if drifting is not None:
        # A quarter begins on day 0, so that the shocks of the past do not depend on how far ahead one looks.
        quarters = QUARTER * np.arange(
            math.floor(drifting[0] / QUARTER), math.ceil(drifting[1] / QUARTER) + 1
        )
        params["shocks"] = _array(0 * quarters[1:], r"\epsilon", "What pushes the drift in each quarter.")
    new_year = (pd.Timestamp(2000, 1, 1) - day_zero).days % YEAR

    def dynamics(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
        weathered = sum(p[f"{name}_effect"] * departure(t) for name, departure in unusual.items())
        supply, push = season(p.cosines, p.sines, t - new_year) + weathered, 0.0
        if len(quarters):
            shock = Series(np.r_[quarters[0] - 1, quarters], [0, *p.shocks, 0], "step", "hold")(t)
            push = p.drift_size * shock / np.sqrt(np.tanh(QUARTER / (2 * p.drift_memory)))
        return {"water": (supply - u.water) / p.filling, "drift": (push - u.drift) / p.drift_memory}

    return ContinuousMachine(
        params=params,
        states={"water": 0.0, "drift": 0.0},
        outputs={"capacity": Capacity},
        dynamics=dynamics,
        readout=_capacity,
    )


def _capacity(u: Any, x: Any, p: Any, t: Any) -> list[Any]:
    return [p.level * np.exp(u.water + u.drift)]


def season(cosines: Any, sines: Any, day: Any) -> Any:
    """The logarithm of the season's factor on a `day` after 1 January."""
    angles = 2 * np.pi * HARMONICS * day / YEAR
    return cosines @ np.cos(angles) + sines @ np.sin(angles)


def _array(values: Any, symbol: str, doc: str) -> Parameter:
    return Parameter(values, symbol=symbol, unit="1", doc=doc, bounds=(None, None))

"""A district's breeding water: a smooth season, the weather as a departure from it, and a drift."""

import numpy as np
import pandas as pd

from library.districts.departures import departures
from library.districts.visitors import YEAR, shock_edges
from library.interfaces import CAPACITY
from library.keywords import NONNEGATIVE, POSITIVE, UNBOUNDED, Metadata, parameters
from library.signatures import Array, ByName, Numeric, Results
from machines import ContinuousMachine, Machine, Parameter, Series, State

QUARTER = YEAR / 4
# Four harmonics can draw two rainy seasons a year, or one as short as three months.
HARMONICS = np.arange(1, 5)

_PARAMETERS = {
    "level": Metadata("K_0", "1", POSITIVE, "The geometric mean of breeding water in a usual year."),
    "rainfall_effect": Metadata(r"\beta_R", "1", UNBOUNDED, "The power by which rain raises breeding."),
    "temperature_effect": Metadata(
        r"\beta_T", "1/°C", UNBOUNDED, "The rise in log breeding for an unusual degree."
    ),
    "filling": Metadata(r"\tau_W", "day", POSITIVE, "How long pools take to fill or to dry."),
    "drift_size": Metadata(r"\sigma_D", "1", NONNEGATIVE, "The standard deviation of the drift."),
    "drift_memory": Metadata(
        r"\tau_D", "day", POSITIVE, "How long the drift takes to fade by a factor of e."
    ),
}
_STATES = {
    "water": State(
        0.0, unit="1", symbol="W", doc="The log of the breeding water that season and weather give."
    ),
    "drift": State(0.0, unit="1", symbol="D", doc="The log of a factor on it that has no known cause."),
}
_EFFECTS = {"rainfall": 0.3, "temperature": 0.0}


def breeding(
    weather: pd.DataFrame | None,
    day_zero: pd.Timestamp,
    drifting: tuple[float, float] | None = None,
    shock_length: float = QUARTER,
) -> Machine:
    """A box that puts out `capacity` (K). Between the days `drifting`, each `shock_length` has a shock ε.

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
    params = parameters(_PARAMETERS, values | {"drift_size": 0.3, "drift_memory": YEAR / 2})
    zeros = np.zeros(len(HARMONICS))
    params["cosines"] = _array(zeros, "A", "The cosine terms of the log of the season, from 1 January.")
    params["sines"] = _array(zeros, "B", "The sine terms of the log of the season, from 1 January.")
    edges = np.zeros(0) if drifting is None else shock_edges(drifting, shock_length)
    if len(edges):
        params["shocks"] = _array(0 * edges[1:], r"\epsilon", "What pushes the drift in each span of time.")
    new_year = (pd.Timestamp(2000, 1, 1) - day_zero).days % YEAR

    def dynamics(u: ByName, x: ByName, p: ByName, t: float) -> Results:
        weathered = sum(p[f"{name}_effect"] * departure(t) for name, departure in unusual.items())
        supply = season(p.cosines, p.sines, t - new_year) + weathered
        push: Numeric = 0.0
        if len(edges):
            shock = Series(np.r_[edges[0] - 1, edges], [0, *p.shocks, 0], "step", "hold")(t)
            push = p.drift_size * shock / np.sqrt(np.tanh(shock_length / (2 * p.drift_memory)))
        return {"water": (supply - u.water) / p.filling, "drift": (push - u.drift) / p.drift_memory}

    return ContinuousMachine(
        params=params,
        states=_STATES,
        outputs={"capacity": CAPACITY},
        dynamics=dynamics,
        readout=_capacity,
    )


def _capacity(u: ByName, x: ByName, p: ByName, t: float) -> list[Array]:
    return [p.level * np.exp(u.water + u.drift)]


def season(cosines: Array, sines: Array, day: float) -> Array:
    """The logarithm of the season's factor on a `day` after 1 January."""
    angles: Array = 2 * np.pi * HARMONICS * day / YEAR
    return cosines @ np.cos(angles) + sines @ np.sin(angles)


def _array(values: Array, symbol: str, doc: str) -> Parameter:
    return Parameter(values, symbol=symbol, unit="1", doc=doc, bounds=(None, None))

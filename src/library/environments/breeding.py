"""The seasons of the Imperial College model, in which only the breeding water changes."""

from collections.abc import Sequence

import numpy as np

from library.ages import YEAR
from library.environments.responses import PARAMETERS
from library.environments.weather import with_weather
from library.interfaces import ENVIRONMENT_OUTPUTS, RAINFALL
from library.keywords import POSITIVE, UNBOUNDED, Metadata, factory, numbers, parameters
from library.signatures import Array, ByName, Numeric, Results
from machines import CompositeMachine, ContinuousMachine, Machine, State

# An. gambiae feeds every third day, 92% of the time on people (Griffin et al. 2010).
GAMBIAE_BITING = 0.33333333 * 0.92
GAMBIAE_MORTALITY = 0.132
# Larvae are crowded by one over the capacity, so it may not reach 0.
_DRIEST = 0.001
_PARAMETERS = PARAMETERS | {
    "memory": Metadata(r"\tau_R", "day", POSITIVE, "How long rain stays in the breeding sites."),
}
_HARMONICS = (1, 2, 3)
_TERMS = {"G0": Metadata("G_0", "1", UNBOUNDED, "The constant term of the fit to rainfall.")} | {
    f"{letter}{n}": Metadata(
        f"{letter}_{n}", "1", UNBOUNDED, f"Its {wave} term with the period {YEAR}/{n} days."
    )
    for letter, wave in (("G", "cosine"), ("H", "sine"))
    for n in _HARMONICS
}


@factory
def fourier(
    coefficients: Sequence[float],
    *,
    biting_rate: float = GAMBIAE_BITING,
    mortality: float = GAMBIAE_MORTALITY,
) -> Machine:
    """A season from three harmonics of a site's rainfall, as `(G0, G1, G2, G3, H1, H2, H3)`.

    ```text
    R        = max(0.001, G0 + Σ Gₗ·cos(2πlt/365) + Hₗ·sin(2πlt/365))
    capacity = R/(the mean of R over the days of a year)
    ```
    """
    params = parameters(_PARAMETERS, locals())
    given = numbers("coefficients", coefficients)
    if len(given) != len(_TERMS):
        raise ValueError(f"coefficients must be 7 numbers, (G0, G1, G2, G3, H1, H2, H3), not {len(given)}.")
    params |= parameters(_TERMS, dict(zip(_TERMS, given, strict=True)))
    return ContinuousMachine(params=params, outputs=ENVIRONMENT_OUTPUTS, readout=_fourier)


def _fourier(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    def rain(day: float) -> Array:
        angle = 2 * np.pi * day / YEAR
        waves = sum(p[f"G{n}"] * np.cos(n * angle) + p[f"H{n}"] * np.sin(n * angle) for n in _HARMONICS)
        return np.maximum(p.G0 + waves, _DRIEST)

    usual = sum(rain(day + 0.5) for day in range(YEAR)) / YEAR
    return {"biting_rate": p.biting_rate, "mortality": p.mortality, "capacity": rain(t) / usual}


@factory
def rain_fed(
    weather: Machine | None = None,
    *,
    usual_rainfall: float = 3.6,
    memory: float = 4,
    biting_rate: float = GAMBIAE_BITING,
    mortality: float = GAMBIAE_MORTALITY,
) -> CompositeMachine:
    """Breeding water in proportion to recent rain, after White et al. (2011). It starts at its usual level.

    ```text
    R'       = (rainfall − R)/memory
    capacity = R/usual_rainfall, and at least 0.001
    ```

    Give the weather's mean as `usual_rainfall`. The default is that of the default weather, `seasons()`.
    """
    response = ContinuousMachine(
        params=parameters(_PARAMETERS, locals()),
        inputs={"rainfall": RAINFALL},
        states={"R": State(_initial_rain, unit="mm/day", symbol="R_m", doc="The mean of recent rain.")},
        outputs=ENVIRONMENT_OUTPUTS,
        dynamics=_filling,
        readout=_rain_fed,
    )
    return with_weather(weather, response)


def _initial_rain(p: ByName) -> Numeric:
    return p.usual_rainfall


def _filling(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {"R": (x.rainfall - u.R) / p.memory}


def _rain_fed(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    capacity = np.maximum(u.R / p.usual_rainfall, _DRIEST)
    return {"biting_rate": p.biting_rate, "mortality": p.mortality, "capacity": capacity}

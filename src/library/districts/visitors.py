"""The carriers who bring the parasite into a district. Their slow drift holds lasting changes."""

import math

import numpy as np

from library.interfaces import INFECTIOUS_PEOPLE
from library.keywords import NONNEGATIVE, Metadata, parameters
from library.signatures import Array, ByName
from machines import ContinuousMachine, Machine, Parameter, Series, infection

YEAR = 365.2425

_PARAMETERS = {
    "carriers": Metadata("V", "people", NONNEGATIVE, "Infectious people from elsewhere, on day 0."),
    "slow_drift_size": Metadata(
        r"\sigma_V", "1", NONNEGATIVE, "The standard deviation of a year's change in their logarithm."
    ),
}


def visitors(carriers: float, drifting: tuple[float, float] | None = None) -> Machine:
    """Importation, as carriers whom the local mosquitoes bite. Their own infections are counted elsewhere.

    Between the days `drifting`, the logarithm of their number is a random walk, which is 0 on day 0:

    ```text
    infectious_hosts = V·exp(S)
    S' = σ_V·η(t)/(1 year)
    ```

    There is one shock η for each year. Unlike those of the breeding water, these shocks never fade.
    """
    params = parameters(_PARAMETERS, {"carriers": carriers, "slow_drift_size": 0.25})
    years = np.zeros(0) if drifting is None else shock_edges(drifting, YEAR)
    if len(years):
        params["slow_shocks"] = Parameter(
            np.zeros(len(years) - 1),
            symbol=r"\eta",
            unit="1",
            doc="What moves the slow drift in each year.",
            bounds=(None, None),
        )

    def readout(u: ByName, x: ByName, p: ByName, t: float) -> list[Array]:
        if not len(years):
            return [infection(p.carriers, imported=True)]
        walk = [sum(p.slow_shocks[:year]) for year in range(len(years))]
        on_day_zero = walk[int(np.sum(years < 0))]
        drift = Series(years, [each - on_day_zero for each in walk], "linear", "hold")(t)
        return [infection(p.carriers * np.exp(p.slow_drift_size * drift), imported=True)]

    return ContinuousMachine(params=params, outputs={"infectious_hosts": INFECTIOUS_PEOPLE}, readout=readout)


def shock_edges(span: tuple[float, float], length: float) -> Array:
    """The days on which one shock gives way to the next, for shocks of this length that cover the span.

    One of them is day 0, so that the shocks of the past do not depend on how far ahead one looks.
    """
    first = math.floor(span[0] / length)
    last = math.ceil(span[1] / length)
    return length * np.arange(first, last + 1, dtype=np.float64)

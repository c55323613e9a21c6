"""Biting, mortality and breeding water: constants, or a response to the present weather."""

import numpy as np

from library.environments.weather import with_weather
from library.interfaces import ENVIRONMENT_OUTPUTS, TEMPERATURE, WEATHER_OUTPUTS
from library.keywords import NONNEGATIVE, POSITIVE, UNBOUNDED, Metadata, factory, parameters
from library.signatures import Array, ByName, Readout, Results
from machines import CompositeMachine, ContinuousMachine, Machine, Parameter

PARAMETERS = {
    "biting_rate": Metadata("a", "1/day", NONNEGATIVE, "Bites on people by one mosquito.", role="main"),
    "mortality": Metadata("g", "1/day", NONNEGATIVE, "The rate at which mosquitoes die.", role="main"),
    "mortality_scale": Metadata(r"\alpha_1", "1/day", NONNEGATIVE, "Mortality at 0 °C."),
    "mortality_slope": Metadata(r"\alpha_2", "1/°C", UNBOUNDED, "The rise in log mortality for each degree."),
    "biting_scale": Metadata(r"\beta_1", "1/(°C mm)", NONNEGATIVE, "Biting for each degree and mm of rain."),
    "biting_factor": Metadata("q", "1/(day °C^2.5)", NONNEGATIVE, "The height of the biting curve."),
    "coldest_biting": Metadata("T_{min}", "°C", NONNEGATIVE, "The temperature below which none bite."),
    "hottest_biting": Metadata("T_{max}", "°C", NONNEGATIVE, "The temperature above which none bite."),
    "survival_0": Metadata("p_0", "1", UNBOUNDED, "The constant term of daily survival."),
    "survival_1": Metadata("p_1", "1/°C", UNBOUNDED, "The linear term of daily survival."),
    "survival_2": Metadata("p_2", "1/°C^2", UNBOUNDED, "The quadratic term of daily survival."),
    "least_survival": Metadata("p_{min}", "1", (POSITIVE[0], 1), "Daily survival in extreme heat or cold."),
    "capacity": Metadata("K", "1", POSITIVE, "Breeding water, relative to its usual level."),
    "air_temperature": Metadata("T", "°C", (-90, 60), "The temperature in which the parasite develops."),
    "dry_capacity": Metadata(
        "K_{dry}", "1", (POSITIVE[0], 1), "The share of breeding water that needs no rain."
    ),
    "half_rainfall": Metadata("R_{1/2}", "mm/day", POSITIVE, "The rain that fills half of the other sites."),
    "usual_rainfall": Metadata("R_u", "mm/day", POSITIVE, "The rain at which the capacity is 1."),
}
_WITH_TEMPERATURE = ENVIRONMENT_OUTPUTS | {"air_temperature": TEMPERATURE}


@factory
def constant(
    *,
    biting_rate: float = 0.3,
    mortality: float = 0.1,
    capacity: float | None = None,
    air_temperature: float | None = None,
) -> Machine:
    """The same rates all year: a = `biting_rate` and g = `mortality`.

    The capacity is 1 unless given. `air_temperature` serves a vector that incubates by degree-days.
    """
    params = parameters(PARAMETERS, locals())
    outputs = ENVIRONMENT_OUTPUTS if air_temperature is None else _WITH_TEMPERATURE
    return ContinuousMachine(params=params, outputs=outputs, readout=_constant)


def _constant(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    given = {name: p[name] for name in _WITH_TEMPERATURE if hasattr(p, name)}
    return {"capacity": 1.0, **given}


@factory
def climate(
    weather: Machine | None = None,
    *,
    mortality_scale: float = 0.05,
    mortality_slope: float = 0.025,
    biting_scale: float = 0.003,
    dry_capacity: float = 0.1,
    half_rainfall: float = 5,
    usual_rainfall: float = 3.6,
) -> CompositeMachine:
    """Kumari's response to temperature T and rainfall R, by default those of `seasons()`.

    ```text
    g = α₁·exp(α₂T)
    a = β₁·T·R, and 0 in frost
    capacity = dry + (1 − dry)·s(R)/s(usual_rainfall), where s(R) = R/(R + half_rainfall)
    ```

    The constants are illustrative. One day of heavy rain gives absurd biting, so average daily rain with
    `observed(table, rain_window=30)`.
    """
    return _responding(weather, parameters(PARAMETERS, locals()), _climate)


def _climate(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {
        "biting_rate": p.biting_scale * np.maximum(x.temperature, 0) * x.rainfall,
        "mortality": p.mortality_scale * np.exp(p.mortality_slope * x.temperature),
        **_from_weather(x, p),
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
    dry_capacity: float = 0.1,
    half_rainfall: float = 5,
    usual_rainfall: float = 3.6,
) -> CompositeMachine:
    """The response to temperature T of Mordecai et al. (2013), by default to that of `seasons()`.

    ```text
    a = 0.000203·T(T − 11.7)·√(42.3 − T), and 0 outside those limits
    g = −ln(0.522 + 0.0367T − 0.000828T²), with daily survival kept from 0.01 to 1
    ```

    The capacity follows the rain as in `climate`, with illustrative constants.
    """
    params = parameters(PARAMETERS, locals())
    if coldest_biting >= hottest_biting:
        raise ValueError(
            f"coldest_biting must be below hottest_biting ({hottest_biting}), not {coldest_biting}."
        )
    return _responding(weather, params, _thermal)


def _thermal(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    survival = p.survival_0 + p.survival_1 * x.temperature + p.survival_2 * x.temperature**2
    # The biting curve is zero at both limits, so clipping makes it zero beyond them.
    T = np.clip(x.temperature, p.coldest_biting, p.hottest_biting)
    return {
        "biting_rate": p.biting_factor * T * (T - p.coldest_biting) * np.sqrt(p.hottest_biting - T),
        "mortality": -np.log(np.clip(survival, p.least_survival, 1)),
        **_from_weather(x, p),
    }


def _from_weather(x: ByName, p: ByName) -> Results:
    """The outputs that `climate` and `thermal` have in common."""

    def filled(rainfall: Array) -> Array:
        return rainfall / (rainfall + p.half_rainfall)

    capacity = p.dry_capacity + (1 - p.dry_capacity) * filled(x.rainfall) / filled(p.usual_rainfall)
    return {"capacity": capacity, "air_temperature": x.temperature}


def _responding(weather: Machine | None, params: dict[str, Parameter], readout: Readout) -> CompositeMachine:
    return with_weather(
        weather,
        ContinuousMachine(inputs=WEATHER_OUTPUTS, outputs=_WITH_TEMPERATURE, params=params, readout=readout),
    )

"""Short pulses between two switches, which all the stages of a step can miss."""

import math

import numpy as np
import pandas as pd
import pytest

from machines import ContinuousMachine, DelayMachine, Event, Flow, Series, fit, simulate, solve

ADAPTIVE = ["auto", "RK45", "Tsit5", "DOP853", "RK45S", "Rodas5P", "RK23", "Radau", "BDF", "LSODA"]
RAMP = Series([0, 10], [0, 10], outside="hold")
# Each is max(excess, 0) for an excess of up to 10.
SPELLINGS = {
    "max": lambda excess: max(excess, 0),
    "maximum": lambda excess: np.maximum(excess, 0),
    "if": lambda excess: excess if excess > 0 else 0.0,
    "where": lambda excess: np.where(excess > 0, excess, 0),
    "abs": lambda excess: (excess + abs(excess)) / 2,
    "clip": lambda excess: np.clip(excess, 0, 10),
    "table": RAMP,
}
# Each is sin(ωt): of time, of a state that is a clock, and as a state of an oscillator.
WAVES = {
    "time": lambda u, p, t: np.sin(p.omega * t),
    "clock": lambda u, p, t: np.sin(p.omega * u.clock),
    "state": lambda u, p, t: u.sine,
}


def area(width):
    """Of sin θ above cos(π·width), which it exceeds for the share `width` of a period, per unit of time."""
    half = math.pi * width
    return (math.sin(half) - half * math.cos(half)) / math.pi


def degree_days(t):
    return np.maximum(13 + 4 * np.sin(2 * np.pi * t) - 16, 0)


DAILY = 4 * area(math.acos(0.75) / math.pi)
DEGREE_DAYS = ContinuousMachine(states={"x": 0.0}, dynamics=lambda u, x, p, t: [degree_days(t)])


def accumulator(pulse, wave):
    def dynamics(u, x, p, t):
        rates = {"x": pulse(WAVES[wave](u, p, t) - p.level), "clock": 1.0 * (wave == "clock")}
        turning = p.omega * (wave == "state")
        return rates | {"sine": turning * u.cosine, "cosine": -turning * u.sine}

    states = {"x": 0.0, "clock": 0.0, "sine": 0.0, "cosine": 1.0}
    return ContinuousMachine(states=states, params={"omega": 1.0, "level": 0.0}, dynamics=dynamics)


def total(machine, period, width, cycles, **options):
    params = {"omega": 2 * np.pi / period, "level": math.cos(math.pi * width)}
    return solve(machine, (0, cycles * period), params=params, **options)["x"][-1]


@pytest.mark.parametrize("method", ADAPTIVE[:6])
def test_a_year_of_degree_days(method):
    assert pytest.approx(55.4831, abs=1e-4) == 365 * DAILY
    assert solve(DEGREE_DAYS, (0, 365), method=method)["x"][-1] == pytest.approx(55.4831, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ADAPTIVE[6:])
def test_scipys_methods_see_a_short_season_of_daily_pulses(method):
    season = ContinuousMachine(states={"x": 0.0}, dynamics=lambda u, x, p, t: [degree_days(t) * (t > 190)])
    assert solve(season, (0, 200), method=method)["x"][-1] == pytest.approx(10 * DAILY, rel=3e-4)


def test_a_fixed_step_of_a_whole_day_is_split_around_each_pulse():
    solution = solve(DEGREE_DAYS, (0, 365), method="rk4", dt=1)
    assert solution["x"][-1] == pytest.approx(55.4831, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("wave", WAVES)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_pulses_of_any_period_and_width_are_seen(spelling, wave):
    machine, random = accumulator(SPELLINGS[spelling], wave), np.random.default_rng(0)
    for period in [1.0, 0.5, 1 / 24, 7.0, *10 ** random.uniform(-2, 2.5, 8)]:
        width = 10 ** random.uniform(-2, -0.3)
        found = total(machine, period, width, 150, rtol=1e-9, atol=1e-12)
        assert found == pytest.approx(150 * period * area(width), rel=1e-3), (period, width)


@pytest.mark.slow
@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("wave", ["time", "clock"])
def test_every_method_sees_pulses_of_any_period_and_width(method, wave):
    machine, random = accumulator(SPELLINGS["maximum"], wave), np.random.default_rng(1)
    for period, width in zip(10 ** random.uniform(-1, 2, 3), 10 ** random.uniform(-2, -0.5, 3), strict=True):
        found = total(machine, period, width, 5, method=method, atol=1e-12)
        assert found == pytest.approx(5 * period * area(width), rel=1e-3), (period, width)


@pytest.mark.parametrize("wave", ["time", "clock"])
def test_square_pulses_of_any_period_and_width_are_seen(wave):
    machine, random = accumulator(lambda excess: 1.0 * (excess > 0), wave), np.random.default_rng(2)
    for period in [1.0, 1 / 24, *10 ** random.uniform(-2, 2.5, 8)]:
        width = 10 ** random.uniform(-3, -0.01)
        assert total(machine, period, width, 300) == pytest.approx(300 * period * width, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("wave", ["time", "clock"])
def test_a_square_wave_whose_period_divides_every_stage_of_a_step_is_seen(wave):
    machine = accumulator(lambda excess: 1.0 * (excess > 0), wave)
    assert total(machine, 1 / 360, 0.5, 360 * 100, t_eval=[100]) == pytest.approx(50, rel=1e-3)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda n: np.maximum(0, 1 - abs(n - 200) / 0.01),
        Series([0, 199.99, 200, 200.01, 1e9], [0, 0, 1, 0, 0]),
    ],
)
def test_a_narrow_triangle_on_a_growing_state_is_seen(pulse):
    machine = ContinuousMachine(states={"n": 1.0, "x": 0.0}, dynamics=lambda u, x, p, t: [u.n, pulse(u.n)])
    assert solve(machine, (0, 10))["x"][-1] == pytest.approx(0.01 / 200, rel=1e-3)


def test_pulses_on_a_lagged_state_are_seen():
    def dynamics(u, x, h, p, t):
        return [1.0, degree_days(h(t - 2).clock)]

    machine = DelayMachine(states={"clock": 0.0, "x": 0.0}, dynamics=dynamics)
    assert solve(machine, (0, 365))["x"][-1] == pytest.approx(363 * DAILY, rel=1e-4)


def test_an_event_inside_a_pulse_sees_the_part_before_it():
    noon = Event(when=lambda u, x, p, t: t - 300.25, terminal=True)
    assert solve(DEGREE_DAYS, (0, 365), events=noon)["x"][-1] == pytest.approx(300.5 * DAILY, rel=1e-4)


@pytest.mark.slow
def test_a_stage_that_matures_by_degree_days_is_left():
    def flows(u, x, p, t):
        return {"laid": Flow(None, "E", 1.0), "hatched": Flow("E", "A", after=10, speed=degree_days(t))}

    solution = solve(ContinuousMachine(states={"E": 0.0, "A": 0.0}, flows=flows), (0, 365))
    assert solution["A"][-1] == pytest.approx(299.2, abs=0.1)


def test_the_sensitivity_to_the_threshold_is_the_time_spent_above_it():
    machine = accumulator(SPELLINGS["maximum"], "time")
    solution = solve(machine, (0, 365), params={"omega": 2 * np.pi, "level": 0.75}, wrt=["level"])
    assert solution["x"][-1] == pytest.approx(365 * DAILY / 4, rel=1e-4)
    assert solution.sensitivity("x", "level")[-1] == pytest.approx(-365 * math.acos(0.75) / math.pi, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "leap"])
def test_a_stochastic_run_sees_the_pulses(method):
    births = ContinuousMachine(
        states={"n": 0.0}, flows=lambda u, x, p, t: {"born": Flow(None, "n", 10 * degree_days(t))}
    )
    counts = simulate(births, (0, 365), runs=20, method=method, seed=1)["n"][:, -1]
    assert counts.mean() == pytest.approx(554.831, abs=4 * math.sqrt(554.831 / 20))


@pytest.mark.parametrize("wave", ["time", "clock"])
def test_a_fit_finds_the_threshold_of_daily_pulses(wave):
    machine = accumulator(SPELLINGS["maximum"], wave).with_params({"omega": 2 * np.pi, "level": 0.5})
    days = np.arange(30.0, 181, 30)
    found = fit(machine, pd.Series(days * DAILY / 4, days), "x", {"level": (0.2, 0.95)}, start=0)
    assert found.params["level"] == pytest.approx(0.75, rel=1e-4)


@pytest.mark.parametrize("guard", [lambda x: np.maximum(x, 0), abs, lambda x: np.clip(x, 0, 1)])
def test_a_guard_on_states_that_have_died_away_costs_few_steps(guard):
    betas = np.linspace(0.1, 0.8, 8)

    def epidemics(infectious):
        def dynamics(u, x, p, t):
            infections = betas * u.S * infectious(u.I)
            return {"S": -infections, "I": infections - 0.2 * u.I}

        machine = ContinuousMachine(states={"S": np.full(8, 0.99), "I": np.full(8, 0.01)}, dynamics=dynamics)
        return solve(machine, (0, 3650), t_eval=[3650])

    guarded, plain = epidemics(guard), epidemics(lambda x: x)
    assert guarded["S"] == pytest.approx(plain["S"], rel=1e-5)
    assert guarded.stats["evaluations"] < 1.5 * plain.stats["evaluations"]

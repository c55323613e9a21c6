"""Pulses and thresholds, which a solver that only watches its error steps over."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import i0e

from machines import ContinuousMachine, Series, solve

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
SPRAYED = ContinuousMachine(
    inputs=["u"], states={"M": 100.0}, dynamics=lambda u, x, p, t: [10 - (0.1 + x.u) * u.M]
)
TOTAL = ContinuousMachine(inputs=["u"], states={"x": 0.0}, dynamics=lambda u, x, p, t: [x.u])


def scalar(rate, start=0.0):
    return ContinuousMachine(states={"x": start}, dynamics=lambda u, x, p, t: [rate(u.x, t)])


SPELLINGS = {
    "if": lambda a, b: lambda t: 2.0 if a <= t < b else 0.0,
    "remainder": lambda a, b: lambda t: 2.0 if a <= t % 365 < b else 0.0,
    "where": lambda a, b: lambda t: np.where((t >= a) & (t < b), 2.0, 0.0),
    "product": lambda a, b: lambda t: 2.0 * (t >= a) * (t < b),
    "distance": lambda a, b: lambda t: 2.0 * (abs(t - (a + b) / 2) < (b - a) / 2),
    "parabola": lambda a, b: lambda t: 2.0 * ((t - a) * (t - b) < 0),
    "cosine": lambda a, b: lambda t: 2.0 * (np.cos((t - (a + b) / 2) / 100) > np.cos((b - a) / 200)),
    "floor": lambda a, b: lambda t: 2.0 * (np.floor((t - a) / (b - a)) == 0),
    "table": lambda a, b: Series([0, a, b, 365], [0, 2, 0, 0], kind="step"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("on", "off"), [(200, 201), (77.7, 77.75)])
@pytest.mark.parametrize("inside", [False, True])
def test_a_pulse_is_seen_however_it_is_written(spelling, on, off, inside):
    pulse = SPELLINGS[spelling](on, off)
    if inside:
        solution = solve(scalar(lambda m, t: 10 - (0.1 + pulse(t)) * m, 100.0), (0, 365))
    else:
        solution = solve(SPRAYED, (0, 365), inputs={"u": pulse})
    expected = 10 / 2.1 + (100 - 10 / 2.1) * math.exp(-2.1 * (off - on))
    assert solution(off)["x" if inside else "M"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("method", ["RK45", "RK23", "DOP853", "Radau", "BDF", "LSODA"])
def test_every_method_stops_for_a_pulse(method):
    solution = solve(SPRAYED, (0, 365), inputs={"u": SPELLINGS["if"](200, 201)}, method=method, rtol=1e-8)
    assert solution(201)["M"] == pytest.approx(16.42442174, rel=1e-6)


def test_a_yearly_round_is_seen_every_year_for_a_century():
    solution = solve(TOTAL, (0, 36500), inputs={"u": lambda t: 1.0 * (t % 365 < 1e-3)})
    assert solution["x"][-1] == pytest.approx(0.1, rel=1e-7)


@pytest.mark.parametrize("end", [365, 3650, 36500])
@pytest.mark.parametrize("width", [1.0, 0.003])
def test_a_smooth_pulse_is_seen_wherever_it_lies(end, width):
    machine = ContinuousMachine(
        states={"x": 0.0},
        params={"at": 1.0, "width": 1.0},
        dynamics=lambda u, x, p, t: [np.exp(-(((t - p.at) / p.width) ** 2))],
    )
    for at in np.random.default_rng(0).uniform(10, end - 10, 10):
        total = solve(machine, (0, end), params={"at": at, "width": width}, t_eval=[end])["x"]
        assert total == pytest.approx(width * math.sqrt(math.pi), rel=1e-4)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t: np.exp(-(((t % 1 - 0.3) * 2000) ** 2)), math.sqrt(math.pi) / 2000),
        (lambda t: np.exp(1e5 * (np.cos(2 * np.pi * (t - 0.3)) - 1)), i0e(1e5)),
        (lambda t: np.sin(np.pi * t) ** 10000, math.comb(10000, 5000) / 2**10000),
    ],
)
def test_a_yearly_pulse_is_seen_when_time_is_in_years(pulse, area):
    assert solve(TOTAL, (0, 10), inputs={"u": pulse})["x"][-1] == pytest.approx(10 * area, rel=1e-4)


DECAYS = {
    "exp": lambda age, life: np.exp(-age / life),
    "power": lambda age, life: 0.5 ** (age / life / math.log(2)),
    "exp2": lambda age, life: np.exp2(-age / life / math.log(2)),
}


@pytest.mark.parametrize("decay", DECAYS.values(), ids=DECAYS)
def test_a_slow_decay_does_not_shorten_the_steps(decay):
    solution = solve(TOTAL, (0, 3650), inputs={"u": lambda t: 1 / (1 + decay(t, 2000))})
    assert solution["x"][-1] == pytest.approx(2000 * math.log((1 + math.exp(3650 / 2000)) / 2), rel=1e-6)
    assert solution.stats["steps"] < 250


@pytest.mark.parametrize("decay", DECAYS.values(), ids=DECAYS)
def test_a_dose_that_rises_and_falls_within_days_is_seen_beside_a_slow_decay(decay):
    def dose(t):
        age = np.maximum(t - 1000, 0)
        return np.where(t < 1100, (decay(age, 0.5) - decay(age, 0.25)) ** 4, 0) * decay(t, 1e6)

    solution = solve(TOTAL, (0, 36500), inputs={"u": dose})
    assert solution["x"][-1] == pytest.approx(quad(dose, 1000, 1020)[0], rel=1e-5)
    assert solution.stats["steps"] < 400


@pytest.mark.parametrize("level", [0.9, 0.5, 0.2])
def test_a_peak_on_a_decay_is_seen_if_it_is_a_hundredth_wide(level):
    def peak(t):
        return np.exp(-(((np.exp(-t / 1000) / level - 1) / 0.005) ** 2))

    at = -1000 * math.log(level)
    expected = quad(peak, at - 50, at + 50)[0]
    assert solve(TOTAL, (0, 36500), inputs={"u": peak})["x"][-1] == pytest.approx(expected, rel=1e-4)


def test_a_pulse_is_seen_beside_a_slow_decay():
    def rate(t):
        return np.exp(-t / 1e5) * np.exp(-((t * t / 400 - 100) ** 2) / 0.1)

    expected = quad(rate, 195, 205, points=[200])[0]
    assert solve(TOTAL, (0, 36500), inputs={"u": rate})["x"][-1] == pytest.approx(expected, rel=1e-4)


def test_seasons_do_not_shorten_the_steps():
    solution = solve(TOTAL, (0, 3650), inputs={"u": lambda t: 1 + np.cos(2 * np.pi * (t - 40) / 365)})
    assert solution["x"][-1] == pytest.approx(3650, rel=1e-5)
    assert solution.stats["steps"] < 365


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: np.maximum(0, 1 - abs(t - 200) / 0.01),
        lambda t: np.maximum(0, 1 - ((t - 200) / 0.01) ** 2),
        lambda t: np.tanh(20 * (t - 199.8)) - np.tanh(20 * (t - 200.2)),
        Series([0, 199.99, 200, 200.01, 365], [0, 0, 1, 0, 0]),
    ],
)
def test_a_pulse_with_corners_or_steep_sides_is_seen(pulse):
    expected = quad(pulse, 198, 202, points=[199.99, 200, 200.01])[0]
    assert solve(TOTAL, (0, 365), inputs={"u": pulse})["x"][-1] == pytest.approx(expected, rel=1e-4)


def test_a_pulse_in_a_function_that_cannot_be_traced_is_seen():
    days = [0.0] * 200 + [2.0] + [0.0] * 200
    with pytest.warns(UserWarning, match="cannot be traced"):
        solution = solve(SPRAYED, (0, 365), inputs={"u": lambda t: days[int(t)]})
    assert solution(201)["M"] == pytest.approx(16.42442174, rel=1e-4)


def test_a_window_on_a_state_is_seen():
    machine = ContinuousMachine(
        states={"age": 0.0, "x": 0.0}, dynamics=lambda u, x, p, t: [1.0, 1.0 if 200 < u.age < 200.5 else 0.0]
    )
    assert solve(machine, (0, 365))["x"][-1] == pytest.approx(0.5, rel=1e-5)


def test_a_narrow_step_in_a_table_of_a_state_is_seen():
    table = Series([0, 200, 200.01, 1e9], [0, 1, 0, 0], kind="step")
    machine = ContinuousMachine(states={"n": 1.0, "x": 0.0}, dynamics=lambda u, x, p, t: [u.n, table(u.n)])
    assert solve(machine, (0, 10))["x"][-1] == pytest.approx(math.log(200.01 / 200), rel=1e-3)


def test_a_smooth_pulse_on_a_state_that_is_a_clock_is_seen():
    machine = ContinuousMachine(
        states={"day": 0.0, "x": 0.0}, dynamics=lambda u, x, p, t: [1.0, np.exp(-((u.day - 200) ** 2))]
    )
    assert solve(machine, (0, 365))["x"][-1] == pytest.approx(math.sqrt(math.pi), rel=1e-5)


def test_a_threshold_on_a_state_changes_the_rate_where_it_is_crossed():
    solution = solve(scalar(lambda x, t: x if x < 2 else 5.0, 1.0), (0, 3), **TIGHT)
    assert solution["x"][-1] == pytest.approx(2 + 5 * (3 - math.log(2)), rel=1e-9)


def test_errors_do_not_pile_up_over_many_switches():
    relay = ContinuousMachine(states={"x": 0.5, "v": 0.0}, dynamics=lambda u, x, p, t: [u.v, -np.sign(u.x)])
    assert solve(relay, (0, 400)).y[:, -1] == pytest.approx([0.5, 0], abs=1e-6)
    end = sum(1 / k for k in range(1, 101))
    assert solve(scalar(lambda x, t: 1 + np.floor(x)), (0, end))["x"][-1] == pytest.approx(100, rel=1e-9)


def test_a_switch_on_a_curved_path_is_placed_to_the_tolerance():
    # x = sin t, so y gains 1 for a third of each period.
    machine = ContinuousMachine(
        states={"x": 0.0, "v": 1.0, "y": 0.0}, dynamics=lambda u, x, p, t: [u.v, -u.x, 1.0 * (u.x > 0.5)]
    )
    for rtol in (1e-6, 1e-10):
        solution = solve(machine, (0, 6 * np.pi), rtol=rtol, atol=rtol / 100)
        assert solution["y"][-1] == pytest.approx(2 * np.pi, rel=10 * rtol)


def test_a_state_may_run_down_to_a_floor_and_stay():
    solution = solve(scalar(lambda x, t: -1.0 if x > 0 else 0.0, 1.0), (0, 3))
    assert solution([0.5, 3])["x"] == pytest.approx([0.5, 0], abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "outside", "total"),
    [
        ("linear", "hold", 2 + 6 + 5 * 4),
        ("step", "hold", 2 + 4 + 5 * 4),
        ("linear", "repeat", 3.5 + 18 + 2.5),
    ],
)
def test_a_series_follows_its_rule_beyond_its_ends(kind, outside, total):
    series = Series([1, 3], [2, 4], kind, outside)
    assert solve(TOTAL, (0, 8), inputs={"u": series})["x"][-1] == pytest.approx(total)


def test_a_series_that_ends_too_soon_is_refused_before_solving():
    with pytest.raises(ValueError, match="covers t = 0 to 5, but is needed for t = 5 to 8"):
        solve(TOTAL, (0, 8), inputs={"u": Series([0, 5], [1, 1])})


def test_a_daily_table_is_integrated_exactly():
    values = np.random.default_rng(1).uniform(size=1001)
    solution = solve(TOTAL, (0, 1000), inputs={"u": Series(np.arange(1001), values)})
    assert solution["x"][-1] == pytest.approx(np.trapezoid(values), rel=1e-12)


@pytest.mark.parametrize("outside", ["hold", "repeat"])
@pytest.mark.parametrize("clock", [lambda t: t, lambda t: 0.5 * t - 1, lambda t: 25 - t])
def test_every_short_pulse_of_many_tables_is_seen(outside, clock):
    starts = np.random.default_rng(0).uniform(1, 9, 40)
    tables = [Series([0, s, s + 1e-3, 10], [0, 1e3, 0, 0], kind="step", outside=outside) for s in starts]
    machine = ContinuousMachine(
        states={"x": np.zeros(40)},
        dynamics=lambda u, x, p, t: [np.array([each(clock(t)) for each in tables])],
    )
    low, high = sorted([clock(0), clock(25)])
    rounds = np.arange(-1, 4) if outside == "repeat" else np.zeros(1)
    pulses = starts[:, None] + 10 * rounds
    seen = ((low < pulses) & (pulses < high)).sum(axis=1)
    assert solve(machine, (0, 25))["x"][:, -1] == pytest.approx(seen * 25 / (high - low), rel=1e-8)


@pytest.mark.slow
def test_many_switches_end_one_step_each():
    starts = np.random.default_rng(0).uniform(0, 10, 200)
    machine = ContinuousMachine(
        states={"x": np.zeros(200)},
        params={"start": starts},
        dynamics=lambda u, x, p, t: [np.where(t > p.start, 1.0, 0.0)],
    )
    solution = solve(machine, (0, 10))
    assert solution["x"][:, -1] == pytest.approx(10 - starts, rel=1e-12)
    assert solution.stats["steps"] < 220

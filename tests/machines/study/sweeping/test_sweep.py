import numpy as np
import pandas as pd
import pytest
import xarray
from pytest import approx
from scipy.integrate import solve_ivp

from library import interventions, models
from machines import ContinuousMachine, DelayMachine, Event, Observed, equilibrium, fit, r0, solve, sweep

DECAY = ContinuousMachine(
    states={"x": 1},
    outputs=["double"],
    params={"k": 1},
    dynamics=lambda u, x, p, t: [-p.k * u.x],
    readout=lambda u, x, p, t: [2 * u.x],
)
SQUARE = ContinuousMachine(states={"x": 1}, params={"k": 1}, dynamics=lambda u, x, p, t: [p.k * u.x**2])


def test_a_grid_has_a_dimension_for_each_key(sir):
    found = sweep(r0, sir, over={"beta": [0.1, 0.2, 0.3], "gamma": [0.1, 0.5]})
    assert found.dims == ("beta", "gamma")
    assert found.values == approx((found.beta / found.gamma).values)


def test_a_table_has_a_run_for_each_row(sir):
    runs = pd.DataFrame({"beta": [0.1, 0.4], "S": [999, 499]}, index=["mild", "fierce"])
    found = sweep(r0, sir, {"gamma": 0.2}, over=runs)
    assert found.to_series().to_dict() == approx({"mild": 0.5, "fierce": 1})
    assert found["initial.S"].values.tolist() == [999, 499]


def test_runs_come_back_by_full_name_along_time():
    found = sweep(solve, DECAY, (0, 2), over={"k": [0, 1, 3], "x": [1, 5]}, t_eval=[0, 0.3, 2], rtol=1e-9)
    assert found["x"].dims == ("k", "initial.x", "t")
    exact = found["initial.x"] * np.exp(-found.k * found.t)
    assert abs(found["x"] - exact).max() < 1e-8


def test_only_what_is_kept_comes_back_and_outputs_can_be():
    found = sweep(solve, DECAY, (0, 2), over={"k": [1, 2]}, t_eval=[2], keep=["double"])
    assert list(found) == ["double"]
    assert found["double"].values[:, 0] == approx(2 * np.exp([-2, -4]), 1e-5)


def test_initial_values_follow_a_swept_parameter():
    found = sweep(solve, models.sis_si(), (0, 1), over={"host.population": [10, 500]}, t_eval=[0])
    assert found["host.S"].values[:, 0].tolist() == [10, 500]


@pytest.mark.slow
def test_runs_in_lanes_agree_with_scipy():
    model, times = models.treated_mosquitoes(), np.linspace(0, 100, 11)
    rates = np.linspace(0, 1, 11)
    found = sweep(solve, model, (0, 100), over={"encounter": rates}, t_eval=times, rtol=1e-9, atol=1e-12)
    for rate in rates[::3]:
        field = model.vector_field({"encounter": rate})
        peer = solve_ivp(field, (0, 100), model.initial_state(), "DOP853", times, rtol=1e-12, atol=1e-14)
        assert found.sel(encounter=rate).to_dataarray().values == approx(peer.y, abs=1e-8)


def test_a_run_does_not_depend_on_its_neighbours():
    model, rates = models.treated_mosquitoes(), np.random.default_rng(0).uniform(0, 1, 300)

    def ends(rates):
        return sweep(solve, model, (0, 200), over={"encounter": rates}, t_eval=[77, 200])["host.I"].values

    everything = ends(rates)
    assert (ends(rates[::-1]) == everything[::-1]).all()
    assert (ends(rates[5:6]) == everything[5:6]).all()


def test_a_failed_run_leaves_nan_and_one_warning_and_spoils_no_other():
    with pytest.warns(UserWarning, match=r"(?s)2 of 9 runs failed.*k = 1: .*x blows up.*k = nan") as caught:
        found = sweep(solve, SQUARE, (0, 2), over={"k": [0.1, 1, np.nan, *[0.25] * 6]}, t_eval=[2])
    assert len(caught) == 1
    assert found["x"].values[:, 0] == approx([1.25, np.nan, np.nan, *[2] * 6], 1e-5, nan_ok=True)


def test_a_value_out_of_bounds_fails_its_own_run_only():
    with pytest.warns(UserWarning, match="competence = 2"):
        found = sweep(r0, models.ross_macdonald(), over={"competence": [0.15, 2]})
    assert found.values == approx([1.652727, np.nan], 1e-6, nan_ok=True)


def test_a_stiff_run_among_easy_ones_gets_its_answer():
    machine = ContinuousMachine(
        states={"x": 0}, params={"k": 1}, dynamics=lambda u, x, p, t: [p.k * (np.cos(t) - u.x)]
    )
    found = sweep(solve, machine, (0, 50), over={"k": [1, 1e7]}, t_eval=[50])["x"].values[:, 0]
    assert found == approx([(np.cos(50) + np.sin(50)) / 2, np.cos(50)], 1e-4)


def test_lags_can_be_swept():
    machine = DelayMachine(
        states={"x": 1}, params={"lag": 1}, dynamics=lambda u, x, h, p, t: [-h(t - p.lag).x]
    )
    found = sweep(solve, machine, (0, 2), over={"lag": [0.5, 1, 1.5, 2], "x": [1, 3]}, t_eval=[2])
    assert found["x"].values[..., 0] == approx(np.outer([-5 / 128, -1 / 2, -7 / 8, -1], [1, 3]), 1e-5)


def test_events_fire_in_every_run():
    kick = Event(at=[1], effect=lambda u, *_: {"x": u.x + 1})
    found = sweep(solve, DECAY, (0, 2), over={"k": [1, 2]}, t_eval=[2], events=[kick])
    assert found["x"].values[:, 0] == approx(np.exp([-2, -4]) + np.exp([-1, -2]), 1e-5)


def test_a_short_round_is_seen_wherever_it_is_swept_to():
    model = models.ross_macdonald([interventions.mass_treatment(share=0.9, duration=0.5, start=10)])
    still = {"biting_rate": 0, "recovery": 0}
    found = sweep(solve, model, (0, 900), params=still, over={"start": [3, 444.4, 899]}, t_eval=[900])
    assert found["host.I"].values == approx(0.03, 1e-5)


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (lambda t, at: 2.0 * (at <= t < at + 1), 2),
        (lambda t, at: 1e4 * (at < t <= at + 1e-4), 1),
        (lambda t, at: 0.5 * ((t - at) % 100 < 0.25), 0.5),
        (lambda t, at: max(0, 1 - 10 * abs(t - at - 1)), 0.1),
        (lambda t, at: np.exp(-(((t - at - 1) / 0.01) ** 2)), 0.01 * np.sqrt(np.pi)),
        (lambda t, at: 0.001 * (t <= 400) + 0 * at, 0.4),
        (lambda t, at: 0.01 * np.maximum(0, np.sin(np.pi * (t - at) / 100)), 4 / np.pi),
    ],
)
def test_lanes_see_switches_and_pulses_wherever_they_fall(rate, area, monkeypatch):
    machine = ContinuousMachine(
        states={"x": 1}, params={"at": 0}, dynamics=lambda u, x, p, t: [-rate(t, p.at) * u.x]
    )
    monkeypatch.setattr("machines.batch.runs._alone", lambda *_: pytest.fail("it left its lane"))
    times = [0, 1, 200, *np.random.default_rng(0).uniform(0, 390, 20)]
    found = sweep(solve, machine, (0, 400), over={"at": times}, t_eval=[400], rtol=1e-9, atol=1e-12)
    assert found["x"].values == approx(np.exp(-area), 1e-6)


def area_above(level):
    """Of max(0, sin x − level) over one cycle, for each radian of it."""
    return (np.sqrt(1 - level**2) - level * np.arccos(level)) / np.pi


def test_a_daily_pulse_is_not_lost_in_a_year():
    machine = ContinuousMachine(
        states={"x": 0},
        params={"a": 1},
        dynamics=lambda u, x, p, t: [p.a * np.maximum(0, np.sin(2 * np.pi * t) - 0.5)],
    )
    found = sweep(solve, machine, (0, 365), over={"a": [1]}, t_eval=[365])
    assert found["x"].item() == approx(365 * area_above(0.5), 1e-3)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda wave, level: np.maximum(0, wave - level),
        lambda wave, level: (abs(wave - level) + wave - level) / 2,
        lambda wave, level: level - np.minimum(level, -wave + 2 * level),
        lambda wave, level: np.maximum(0, abs(wave) - level) / 2,
    ],
)
def test_lanes_see_pulses_of_any_period_and_width(pulse, monkeypatch):
    def dynamics(u, x, p, t):
        rate = pulse(np.sin(2 * np.pi * t / p.period + p.phase), p.level)
        return [rate / p.area]

    machine = ContinuousMachine(
        states={"x": 0}, params={"period": 1, "phase": 0, "level": 0, "area": 1}, dynamics=dynamics
    )
    random = np.random.default_rng(1)
    # A whole number of cycles, each with a pulse that fills from half of it to a thousandth.
    cycles = np.rint(np.exp(random.uniform(0, np.log(30), 300)))
    level = np.cos(np.pi * np.exp(random.uniform(np.log(1e-3), np.log(0.5), 300)))
    phase = random.uniform(0, 2 * np.pi, 300) * random.integers(2, size=300)
    runs = pd.DataFrame({"period": 120 / cycles, "phase": phase, "level": level, "area": area_above(level)})
    monkeypatch.setattr("machines.batch.runs._alone", lambda *_: pytest.fail("it left its lane"))
    found = sweep(solve, machine, (0, 120), over=runs, t_eval=[120], rtol=1e-8)
    assert found["x"].values == approx(120, 1e-3)


def test_lanes_see_the_pulses_of_an_oscillating_state(monkeypatch):
    machine = ContinuousMachine(
        states={"sine": 0, "cosine": 1, "x": 0},
        params={"level": 0},
        dynamics=lambda u, x, p, t: [u.cosine, -u.sine, np.maximum(0, u.sine - p.level)],
    )
    monkeypatch.setattr("machines.batch.runs._alone", lambda *_: pytest.fail("it left its lane"))
    levels, end = np.array([0, 0.9, 0.999]), 20 * np.pi
    found = sweep(solve, machine, (0, end), over={"level": levels}, t_eval=[end], rtol=1e-8)
    assert found["x"].values.ravel() == approx(end * area_above(levels), 1e-3)


def test_a_wave_that_only_touches_its_threshold_stays_in_its_lane(monkeypatch):
    machine = ContinuousMachine(
        states={"x": 0}, params={"k": 1}, dynamics=lambda u, x, p, t: [np.maximum(0, p.k + np.cos(t))]
    )
    monkeypatch.setattr("machines.batch.runs._alone", lambda *_: pytest.fail("it left its lane"))
    found = sweep(solve, machine, (0, 20 * np.pi), over={"k": [1, -1]}, t_eval=[20 * np.pi])
    assert found["x"].values.ravel() == approx([20 * np.pi, 0], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("as_table", [dict, pd.DataFrame])
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_a_sweep_over_a_pattern_can_be_written_as_netcdf(as_table, tmp_path):
    pytest.importorskip("netCDF4")
    model, over = models.ross_macdonald(), as_table({"*.recovery": [0.01, 0.04]})
    runs, numbers = sweep(solve, model, (0, 10), over=over), sweep(r0, model, over=over)
    assert (numbers[0] / numbers[1]).item() == approx(2)
    ends = runs.isel(t=-1)
    cases = [
        (runs, runs["host.I"]),
        (runs["host.I"], runs["host.I"]),
        (ends, ends["host.I"]),
        (numbers, numbers),
    ]
    for k, (result, expected) in enumerate(cases):
        result.to_netcdf(tmp_path / f"{k}.nc", engine="netcdf4")
        read = xarray.load_dataset(tmp_path / f"{k}.nc")
        assert read["all.recovery"].values.tolist() == result["*.recovery"].values.tolist() == [0.01, 0.04]
        assert np.array_equal(read[expected.name], expected)


def test_equilibria_come_with_their_stability(sis):
    betas = np.linspace(0.02, 0.5, 97)
    found = sweep(equilibrium, sis, over={"beta": betas})
    assert found["I"].values == approx(np.maximum(0, 1000 * (1 - 0.1 / betas)), abs=1e-6)
    free = sweep(equilibrium, sis, over={"beta": [0.05, 0.2]}, disease_free=True)
    assert free["stable"].values.tolist() == [True, False]


def test_any_function_of_a_machine_and_its_params_can_be_swept(sis):
    def effective(machine, params):
        return r0(machine, params, at=equilibrium(machine, params))

    assert sweep(effective, sis, over={"beta": [0.05, 0.2, 0.9]}).values == approx([0.5, 1, 1])
    found = sweep(lambda machine: {"total": machine.initial_state().sum()}, sis, over={"I": [1, 2]})
    assert found["total"].values.tolist() == [991, 992]


def test_a_function_that_returns_a_solution_is_labelled_like_solve():
    def run(machine, end, params=None):
        return solve(machine, (0, end), params=params)

    found = sweep(run, DECAY, 2, over={"k": [1, 2]})
    assert abs(found["x"] - np.exp(-found.k * found.t)).max() < 1e-5


def test_a_sweep_in_which_every_run_fails_raises_the_cause():
    with pytest.raises(ValueError, match="period="):
        sweep(r0, models.seir_si_climate(), over={"recovery": [0.1, 0.2]})


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"bta": [1]}, "'bta'.*beta"),
        ({"beta": []}, "values of beta"),
        ({"beta": 0.3}, "values of beta"),
        ({"beta": ["a"]}, "values of beta"),
        ({"I": [1], "initial.I": [2]}, "same number"),
        ({name: np.ones(10**5) for name in ("beta", "gamma", "S")}, "memory"),
        ([0.1], "over must be a dict"),
    ],
)
def test_a_bad_design_is_refused_before_any_run(sir, over, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        sweep(r0, sir, over=over)


def test_a_task_may_be_a_plain_wrapper(sir):
    found = sweep(lambda *args, **kwargs: r0(*args, **kwargs), sir, over={"beta": [0.2, 0.5]})
    assert found.values == approx([2, 5])


def test_a_task_whose_parts_differ_in_shape_is_told_what_to_return():
    with pytest.raises(TypeError, match="must return numbers"):
        sweep(lambda machine, params: (np.eye(2), [1]), models.sis_si(), over={"recovery": [0.1, 0.2]})


def test_a_fit_in_lanes_counts_every_pulse():
    machine = ContinuousMachine(
        states={"x": 0},
        params={"a": 1},
        dynamics=lambda u, x, p, t: [p.a * np.maximum(0, np.sin(2 * np.pi * t) - 0.9)],
    )
    days = np.array([10, 20, 40])
    data = pd.Series(3 * days * area_above(0.9), days)
    found = fit(machine, [Observed(data, "x")], free={"a": (0.1, 10)})
    assert found.params["a"] == approx(3, 1e-4)

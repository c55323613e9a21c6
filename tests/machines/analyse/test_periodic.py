import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import library
from library import environments, hosts, interventions, models, vectors
from machines import ContinuousMachine, Event, Series, infection, r0, solve, sweep


def seasonal_sis(season, **more):
    def dynamics(u, x, p, t):
        new = infection(p.beta * season(t) * u.S * u.I)
        return [0.1 * u.I - new, new - 0.1 * u.I]

    return ContinuousMachine(
        states={"S": 0.99, "I": 0.01}, params={"beta": 0.2}, dynamics=dynamics, infected=["I"], **more
    )


def wave(t):
    return 1 + 0.8 * np.cos(2 * np.pi * t / 365)


@pytest.mark.parametrize(
    "model",
    [
        lambda: seasonal_sis(wave),
        lambda: seasonal_sis(lambda t: 0.0 if 5000 <= t < 5001 else 1.0),
        models.seir_si_climate,
        lambda: models.ross_macdonald([interventions.bed_nets()]),
    ],
)
def test_a_model_that_changes_with_time_needs_a_time_or_a_period(model):
    with pytest.raises(ValueError, match=r"t=.*period="):
        r0(model())


def test_a_time_freezes_the_season():
    assert r0(seasonal_sis(wave), t=100) == approx(2 * wave(100))


def test_with_one_infected_state_the_number_is_the_mean():
    assert r0(seasonal_sis(wave), period=365) == approx(2, 1e-6)
    assert r0(seasonal_sis(lambda t: 1.0 * (t % 365 < 100)), period=365) == approx(200 / 365, 1e-6)


def test_yearly_events_count_as_losses():
    rounds = Event(at=np.arange(30, 4000, 365), effect=lambda u, *_: {"S": u.S + 0.9 * u.I, "I": 0.1 * u.I})
    assert r0(seasonal_sis(wave, events=[rounds]), period=365) == approx(0.2 / (0.1 + np.log(10) / 365), 1e-6)


@pytest.mark.parametrize("model", [models.ross_macdonald, models.ross_macdonald_delay])
def test_without_seasons_it_is_the_plain_number(model):
    assert r0(model(), period=365) == approx(1.652727, 1e-6)
    assert r0(model(), period=30, through="host") == approx(2.731505, 1e-6)


def test_it_is_the_divisor_at_which_the_monodromy_matrix_has_radius_one():
    def radius(divisor):
        def linear(t, y):
            T = 26 + 6 * np.cos(2 * np.pi * (t - 140) / 365)
            a = 0.003 * T * 3.6 * (1 + 0.9 * np.cos(2 * np.pi * (t - 210) / 365)) / divisor
            g, mu = 0.05 * np.exp(0.025 * T), 1 / (69 * 365)
            A = [
                [-1 / 12 - mu, 0, 0.5 * a * 10_000 / 20_000],
                [1 / 12, -1 / 30 - mu, 0],
                [0, 0.5 * a * 2, -g],
            ]
            return (A @ y.reshape(3, 3)).ravel()

        end = solve_ivp(linear, (0, 365), np.eye(3).ravel(), "DOP853", rtol=1e-9, atol=1e-14).y[:, -1]
        return np.log(abs(np.linalg.eigvals(end.reshape(3, 3))).max())

    assert r0(models.seir_si_climate(), period=365) == approx(brentq(radius, 1, 6, xtol=1e-8), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("vector", [vectors.ross_macdonald_delay, vectors.treated])
def test_one_is_the_threshold_under_seasons_and_rounds(vector):
    model = library.assemble(
        host=hosts.sis(recovery=0.02, initial_prevalence=1e-12),
        vector=vector(),
        environment=environments.thermal(environments.seasons()),
        interventions=[interventions.indoor_spraying(start=100, every=365)],
    )
    number = r0(model, period=365, through="host")
    for target in (0.98, 1.02):
        params = {"susceptibility": 0.55 * target / number}
        early, late = solve(model, (0, 2190), params=params, t_eval=[1825, 2190], atol=1e-30)["host.I"]
        assert (late > early) == (target > 1)


def test_it_can_be_swept():
    found = sweep(r0, seasonal_sis(wave), over={"beta": [0.05, 0.3]}, period=365)
    assert found.values == approx([0.5, 3], 1e-6)


def test_a_wrong_period_is_refused():
    with pytest.raises(ValueError, match="does not repeat every 360"):
        r0(seasonal_sis(wave), period=360)
    with pytest.raises(ValueError, match="period must be a number above 0"):
        r0(seasonal_sis(wave), period=0)


def test_weekly_rounds_may_begin_after_years():
    model = seasonal_sis(lambda t: np.where((t > 1000) & (t % 7 < 2), 0.0, 1.0))
    assert r0(model, period=7) == approx(2 * 5 / 7, 1e-6)


@pytest.mark.parametrize("schedule", [{}, {"start": 200, "every": 365, "stop": 1000}])
def test_a_measure_that_does_not_last_is_left_out_with_a_warning(schedule):
    with pytest.warns(UserWarning, match="long run.*bed_nets.coverage"):
        number = r0(models.ross_macdonald([interventions.bed_nets(**schedule)]), period=365)
    assert number == approx(1.652727, 1e-6)


def test_seasons_that_end_with_their_table_are_left_out_with_a_warning():
    rain = Series([0, 180, 365], [0.5, 3, 0.5], outside="hold", name="rain")
    with pytest.warns(UserWarning, match="long run.*rain"):
        assert r0(seasonal_sis(rain), period=365) == approx(1, 1e-6)

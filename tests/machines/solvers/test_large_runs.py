"""A large run that is told what to keep forgets its steps, and no answer may show it."""

import numpy as np
import pytest

from machines import ContinuousMachine, DelayMachine, Event, solve
from machines.api.solution import SolveError

COUNT = 6000
RATES = np.linspace(0.1, 1, COUNT)
STATES, PARAMS = {"x": np.ones(COUNT)}, {"k": RATES, "drain": 0.0, "burst": 0.0}
DECAYS = ContinuousMachine(
    states=STATES,
    params=PARAMS,
    outputs=["sum"],
    dynamics=lambda u, x, p, t: [-p.k * u.x - p.drain + p.burst * u.x**2],
    readout=lambda u, x, p, t: [u.x.sum()],
    nonnegative=["x"],
)


def decayed(times):
    return np.exp(-np.multiply.outer(RATES, times))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "DOP853", "Rodas5P", "RK23"])
@pytest.mark.parametrize("times", [[-1e-15, 0, 3, 3, 3.01, 8], [5], [8], np.linspace(0, 8, 300)])
def test_the_output_is_right_at_any_times(method, times):
    solution = solve(DECAYS, (0, 8), t_eval=times, method=method)
    np.testing.assert_allclose(solution["x"], decayed(times), atol=1e-5)
    assert solution["sum"] == pytest.approx(decayed(times).sum(axis=0), rel=1e-5)


@pytest.mark.slow
def test_the_steps_are_those_of_a_run_that_keeps_them_all():
    whole, selective = solve(DECAYS, (0, 8)), solve(DECAYS, (0, 8), t_eval=[2, 7], keep=["sum"])
    assert selective.stats == whole.stats
    assert np.array_equal(selective([0.3, 5])["sum"], whole([0.3, 5])["sum"])


@pytest.mark.slow
def test_an_output_time_at_an_event_or_a_fixed_step_sees_the_state_after_it():
    halve = Event(at=3, effect=lambda u, x, p, t: {"x": u.x / 2})
    solution = solve(DECAYS, (0, 8), t_eval=[1, 3, 4], events=halve, method="rk4", dt=0.125)
    np.testing.assert_allclose(solution["x"], decayed([1, 3, 4]) / [1, 2, 2], atol=1e-5)


def test_the_time_at_which_a_state_turns_negative_is_still_found():
    # With k = 1, x = (1 + d)·exp(−t) − d, which is zero at log(1 + 1/d).
    rates = np.append(1, np.zeros(COUNT - 1))
    with pytest.warns(UserWarning, match=r"x\[0\] at t = 4\.615"):
        solve(DECAYS, (0, 8), params={"k": rates, "drain": 0.01}, t_eval=[1, 8])


def test_a_run_that_fails_has_its_output_so_far():
    with pytest.raises(SolveError, match="blows up") as caught:
        solve(DECAYS, (0, 8), params={"k": 0, "burst": 1}, t_eval=[0.5, 0.9, 2])
    assert caught.value.solution["x[7]"] == pytest.approx([2, 10], rel=1e-4)


@pytest.mark.parametrize("until", [0, 2.5, 4])
def test_it_can_be_continued_from_any_time(until):
    first = solve(DECAYS, (0, 4), t_eval=[1, 4])
    further = solve(DECAYS, (until, 6), history=first, t_eval=[6])
    np.testing.assert_allclose(further["x"], decayed([6]), atol=1e-5)


@pytest.mark.slow
def test_a_machine_with_a_lag_can_read_its_past():
    lagged = DelayMachine(states=STATES, dynamics=lambda u, x, h, p, t: [h(t - 3).x])
    further = solve(lagged, (4, 5), history=solve(DECAYS, (0, 4), t_eval=[4]), t_eval=[5])
    np.testing.assert_allclose(further["x"][:, 0], decayed(4) + (decayed(1) - decayed(2)) / RATES, atol=1e-5)

import _thread
import math
import threading

import numpy as np
import pytest

from machines import ContinuousMachine, Event, Parameter, Series, SolveError, solve

DECAY = ContinuousMachine(
    states={"x": 1.0}, params={"k": Parameter(1.0, bounds=(0, 5))}, dynamics=lambda u, x, p, t: [-p.k * u.x]
)
METHODS = ["auto", "RK45", "DOP853", "Radau", "BDF", "LSODA"]


def scalar(rate, start=1.0, **options):
    return ContinuousMachine(
        states={"calm": 1.0, "x": start}, dynamics=lambda u, x, p, t: [-u.calm, rate(u.x, t)], **options
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rate", "start", "when"),
    [(lambda x, t: x**2, 1, 1), (lambda x, t: x**3, -0.5, 2), (lambda x, t: 1 + x * x, 0, math.pi / 2)],
)
def test_a_blow_up_names_the_state_and_the_time(rate, start, when, method):
    with pytest.raises(SolveError, match="x blows up") as failure:
        solve(scalar(rate, start), (0, 3), method=method)
    assert failure.value.solution.t[-1] == pytest.approx(when, rel=1e-3)
    assert np.isfinite(failure.value.solution.y).all()


@pytest.mark.parametrize("rate", [lambda x, t: np.exp(x), lambda x, t: 500 * x, lambda x, t: 1 / (1.5 - t)])
def test_other_unbounded_growth_names_the_state(rate):
    with pytest.raises(SolveError, match=r"\bx\b"):
        solve(scalar(rate), (0, 3))


@pytest.mark.parametrize("method", METHODS)
def test_a_root_of_a_negative_number_is_never_returned_as_nan(method):
    try:
        solution = solve(scalar(lambda x, t: -np.sqrt(x)), (0, 3), method=method)
        assert solution(3)["x"] == pytest.approx(0, abs=1e-8)
    except SolveError as error:
        solution = error.solution
        assert "rate of x is NaN" in str(error) and "sqrt" in str(error)
        assert solution.t[-1] == pytest.approx(2, abs=1e-2)
    assert solution(1)["x"] == pytest.approx(0.25, rel=1e-4)
    assert np.isfinite(solution.y).all()


def test_a_rate_that_is_nan_at_the_start_shows_its_arithmetic():
    with pytest.raises(SolveError, match=r"at t = 0, the rate of x is NaN.*0 / 0"):
        solve(scalar(lambda x, t: x / (x + x), 0.0), (0, 1))


@pytest.mark.parametrize("keep", [None, ["root"]])
def test_an_output_that_is_nan_is_not_returned_in_silence(keep):
    machine = scalar(lambda x, t: -1.0, outputs=["root"], readout=lambda u, x, p, t: [np.sqrt(u.x)])
    with pytest.warns(UserWarning, match=r"root is NaN at t = 3: .*sqrt\(-2\)"):
        solve(machine, (0, 3), t_eval=[0, 3], keep=keep)["root"]


@pytest.mark.parametrize("keep", [None, ["wet"]])
def test_an_output_beyond_its_table_is_refused(keep):
    rain = Series([0, 1], [5, 5])
    machine = scalar(lambda x, t: -x, outputs=["wet"], readout=lambda u, x, p, t: [rain(t)])
    with pytest.raises(ValueError, match=r"wet is unknown.*covers t = 0 to 1"):
        solve(machine, (0, 3), keep=keep)["wet"]


def test_an_input_that_turns_nan_is_named():
    machine = ContinuousMachine(inputs=["rain"], states={"x": 0.0}, dynamics=lambda u, x, p, t: [x.rain])
    with pytest.raises(SolveError, match=r"at t = 4, .*the input rain"):
        solve(machine, (0, 9), inputs={"rain": lambda t: np.sqrt(4 - t)})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "LSODA", "Radau"])
@pytest.mark.parametrize(
    "rate", [lambda x, t: -1.0 if x > 0 else 1.0, lambda x, t: -np.sign(x), lambda x, t: 0.3 - 2 * (x > 0.5)]
)
def test_endless_chatter_is_an_error_that_names_the_state(rate, method):
    with pytest.raises(SolveError, match="chatters at a switch on x"):
        solve(scalar(rate), (0, 3), method=method)


@pytest.mark.slow
def test_chatter_that_tracing_cannot_see_ends_in_an_error_too():
    machine = scalar(lambda x, t: -1.0 if str(float(x))[0] != "-" else 1.0)
    with pytest.warns(UserWarning, match="traced"), pytest.raises(SolveError, match=r"state is x.*chatter"):
        solve(machine, (0, 3))


def test_an_explicit_method_gives_up_on_a_stiff_model():
    with pytest.raises(SolveError, match=r'too stiff.*method="auto"'):
        solve(scalar(lambda x, t: -1e9 * (x - 2)), (0, 1000), method="RK45")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"k": math.nan}}, "k = nan"),
        ({"params": {"k": 6}}, "k = 6 .*from 0 to 5"),
        ({"u0": {"x": math.inf}}, "initial value of x"),
        ({"u0": [1, 2]}, "u0 must have 1 numbers"),
        ({"tspan": (1, 0)}, "reversed"),
        ({"tspan": (0, math.inf)}, "finite"),
        ({"tspan": (0, 1, 2)}, "t_eval"),
        ({"t_eval": [0, 1.5]}, "1.5, which is outside"),
        ({"t_eval": [0, math.nan, 1]}, "nan, which is outside"),
        ({"t_eval": [1, 0.5]}, "in order"),
        ({"method": "ode45"}, "no method 'ode45'"),
        ({"method": "euler"}, "give dt"),
        ({"dt": 0}, "dt must be"),
        ({"rtol": -1}, "rtol"),
        ({"atol": [1, 2]}, "atol"),
        ({"keep": ["y"]}, "no state or output 'y'"),
        ({"inputs": {"rain": 1}}, "no input 'rain'"),
        ({"t_eval": range(10**13), "tspan": (0, 1e13)}, "GB"),
        ({"method": "euler", "dt": 1e-13}, "GB"),
    ],
)
def test_a_bad_request_is_refused_before_the_run(options, message):
    with pytest.raises(ValueError, match=message):
        solve(DECAY, **{"tspan": (0, 1), **options})


def test_a_nonnegative_state_that_goes_negative_is_named_with_the_time():
    with pytest.warns(UserWarning, match=r"x at t = 2\.5\b"):
        solve(scalar(lambda x, t: -0.4, nonnegative=["x"]), (0, 9))


def test_a_dip_below_zero_between_two_steps_is_seen():
    with pytest.warns(UserWarning, match=r"x at t = 4\b"):
        solve(scalar(lambda x, t: 2 * (t - 5), 24.0, nonnegative=["x"]), (0, 100), rtol=1e-4)


def test_an_event_that_makes_a_state_negative_at_the_end_is_seen():
    removal = Event(at=10, effect=lambda u, x, p, t: {"x": u.x - 2})
    with pytest.warns(UserWarning, match=r"x at t = 10\b"):
        solve(scalar(lambda x, t: 0.0, nonnegative=["x"]), (0, 10), events=removal)


def test_rounding_below_zero_gets_no_warning():
    solution = solve(scalar(lambda x, t: -3 * x, nonnegative=["calm", "x"]), (0, 500))
    assert solution["x"][-1] == pytest.approx(0, abs=1e-8)


def test_an_unstable_fixed_step_is_an_error():
    with pytest.raises(SolveError, match=r"x blows up.*dt"):
        solve(DECAY, (0, 1e4), method="euler", dt=5)


@pytest.mark.parametrize(
    ("end", "options"), [(5e7, {}), (5e7, {"method": "rk4", "dt": 0.01}), (1e6, {"method": "LSODA"})]
)
def test_an_interrupt_stops_a_run_that_would_take_minutes(end, options):
    spring = ContinuousMachine(states={"x": 1.0, "v": 0.0}, dynamics=lambda u, x, p, t: [u.v, -u.x])
    solve(spring, (0, 1), **options)
    timer = threading.Timer(0.1, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        solve(spring, (0, end), t_eval=[end], **options)
    timer.join()


def test_a_solution_given_as_initial_values_is_told_where_it_goes():
    machine = ContinuousMachine(states={"x": 1.0}, dynamics=lambda u, x, p, t: [-u.x])
    with pytest.raises(TypeError, match="history="):
        solve(machine, (1, 2), solve(machine, (0, 1)))


@pytest.mark.parametrize("end", [1, 2])
@pytest.mark.parametrize(("left", "name"), [(lambda u, t: u.b, "b"), (lambda u, t: 1 - t, "t")])
def test_switches_that_pile_up_are_an_error(left, name, end):
    machine = ContinuousMachine(
        states={"x": 0.0, "b": 1.0}, dynamics=lambda u, x, p, t: [np.sin(1 // left(u, t)), -1.0]
    )
    with pytest.raises(SolveError, match=f"a switch on {name} is crossed ever faster.* towards t = 1,"):
        solve(machine, (0, end))


def test_a_run_may_end_before_switches_pile_up():
    machine = ContinuousMachine(
        states={"x": 0.0, "b": 1.0}, dynamics=lambda u, x, p, t: [np.sin(1 // u.b), -1.0]
    )
    n = np.arange(1, 10_000)
    assert solve(machine, (0, 1 - 1e-4))["x"][-1] == pytest.approx(sum(np.sin(n) / (n * (n + 1))), rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "Rodas5P", "RK23", "Radau", "BDF", "LSODA"])
def test_a_model_without_states_runs_by_any_method(method):
    machine = ContinuousMachine(outputs=["wave"], readout=lambda u, x, p, t: [np.sin(t)])
    solution = solve(machine, (0, 3), t_eval=[1, 3], method=method)
    assert solution["wave"] == pytest.approx(np.sin([1, 3]))

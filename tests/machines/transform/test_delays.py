"""Delay equations whose answers come from the method of steps, done by hand or in exact polynomials."""

import math

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.integrate import quad, solve_ivp
from scipy.special import lambertw

from machines import ContinuousMachine, DelayMachine, Event, Series, SolveError, oapply, solve
from wiring import Diagram

TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def scalar(rate, start=1.0, history=None, **params):
    return DelayMachine(
        states={"x": start}, params=params, history=history, dynamics=lambda u, x, h, p, t: [rate(u, h, p, t)]
    )


def feedback(**options):
    return scalar(lambda u, h, p, t: -p.k * h(t - p.tau).x, k=1.0, tau=1.0, **options)


def exact_feedback(t, tau=1.0, k=1.0):
    """x' = −k·x(t − τ) with history 1."""
    terms = range(int(t / tau) + 2)
    return sum((-k * (t - (n - 1) * tau)) ** n / math.factorial(n) for n in terms if n < 150)


def chain(*machines):
    diagram = Diagram()
    for i, machine in enumerate(machines):
        diagram.add_box(f"b{i}", inputs=list(machine.inputs), outputs=list(machine.outputs))
    diagram.add_wires([(f"b{i}.out", f"b{i + 1}.v") for i in range(len(machines) - 1)])
    return oapply(diagram, list(machines))


def listener(lag):
    return DelayMachine(inputs=["v"], states={"y": 0.0}, dynamics=lambda u, x, h, p, t: [h.inputs(t - lag).v])


@pytest.mark.parametrize("options", [{}, TIGHT])
@pytest.mark.parametrize(
    ("history", "expected"), [(None, [1 / 2, -3 / 8, -1 / 6]), ({"x": 0.0}, [1, 1 / 2, -1 / 2])]
)
def test_the_first_intervals_follow_the_history(history, expected, options):
    solution = solve(feedback(), (0, 3), history=history, t_eval=[0.5, 1.5, 3], **options)
    assert solution["x"] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("stops", [[1.5], [0.3, 0.7, 2.9], [1.0, 2.0]])
def test_a_continued_run_equals_an_unbroken_one(stops):
    solution = None
    for span in zip([0, *stops], [*stops, 3], strict=True):
        solution = solve(feedback(), span, history=solution)
    assert solution["x"][-1] == pytest.approx(-1 / 6, abs=1e-9)


def test_a_run_can_be_continued_from_its_middle_with_a_longer_lag():
    first = solve(feedback(), (0, 5), **TIGHT)
    second = solve(feedback(), (1, 3), params={"tau": 2}, history=first, **TIGHT)
    # From x(1) = 0 it falls by ∫ 1 over one day of history, then by ∫ (1 − s) over the first day.
    assert second([2, 3])["x"] == pytest.approx([-1, -1.5])


def test_a_run_cannot_be_continued_across_a_gap():
    with pytest.raises(ValueError, match="holds t = 0 to 1"):
        solve(feedback(), (2, 3), history=solve(feedback(), (0, 1)))


def test_one_machine_serves_every_lag():
    machine = feedback()
    for tau, expected in [(2, -1), (0.5, -5 / 128), (1.5, -7 / 8), (1, -1 / 2), (0, math.exp(-2))]:
        assert solve(machine, (0, 2), params={"tau": tau}, **TIGHT)["x"][-1] == pytest.approx(expected, 1e-8)


def test_a_negative_lag_is_refused_by_name():
    with pytest.raises(ValueError, match=r"the lag tau is -0\.5"):
        solve(feedback(), (0, 2), params={"tau": -0.5})


@pytest.mark.parametrize("t_eval", [None, [5], np.linspace(0, 5, 1001)])
@pytest.mark.parametrize("tau", [0.01, 1e-4, 1e-9])
def test_steps_may_be_longer_than_the_lag(tau, t_eval):
    rate = lambertw(-tau).real / tau
    machine = feedback(history=lambda p, t: [np.exp(rate * t)])
    solution = solve(machine, (0, 5), params={"tau": tau}, t_eval=t_eval)
    assert solution["x"][-1] == pytest.approx(math.exp(5 * rate), rel=1e-5)
    assert solution.stats["steps"] < 150


@pytest.mark.parametrize("start", [100, -7.25, 1e6])
def test_a_run_may_start_at_any_time(start):
    solution = solve(feedback(), (start, start + 2), history=lambda p, t: [t - start + 1])
    assert solution([start + 1, start + 2])["x"] == pytest.approx([1 / 2, -1 / 3], abs=1e-8)


@pytest.mark.parametrize("ramp", [lambda t: t + 1, lambda p, t: t + p.tau, Series([-1, 0], [0, 1])])
def test_a_history_by_name_may_be_a_function_or_a_table(ramp):
    assert solve(feedback(), (0, 2), history={"x": ramp})["x"][-1] == pytest.approx(-1 / 3)


def test_a_jump_in_the_history_is_not_smeared():
    machine = feedback(history=lambda p, t: [0.0 if t < -3 else 1.0]).with_params({"tau": 10})
    assert solve(machine, (0, 20), t_eval=[7, 10, 20])["x"] == pytest.approx([1, -2, -7.5], abs=1e-9)


def test_a_short_pulse_in_the_history_is_seen():
    machine = feedback(history=lambda p, t: [np.exp(-(((t + 40) / 0.3) ** 2))]).with_params({"tau": 100})
    assert solve(machine, (0, 90))["x"][-1] == pytest.approx(1 - 0.3 * math.sqrt(math.pi), rel=1e-5)


def test_a_lag_may_grow_with_time_from_zero():
    solution = solve(scalar(lambda u, h, p, t: -h(t / 2).x), (0, 2), t_eval=[1, 2], **TIGHT)
    assert solution["x"] == pytest.approx([0.2298096126, -0.1565077161], abs=1e-9)


def test_a_lag_may_depend_on_the_state():
    # Neves and Feldstein's equation, whose kinks are at e and e².
    machine = scalar(lambda u, h, p, t: u.x * h(np.log(u.x)).x / t)
    e = math.e
    expected = [2, math.exp(5 / e), (e / (3 - math.log(8))) ** e]
    assert solve(machine, (1, 8), t_eval=[2, 5, 8], **TIGHT)["x"] == pytest.approx(expected, rel=1e-8)


def test_several_lags_carry_each_others_kinks():
    machine = scalar(lambda u, h, p, t: -h(t - 0.5).x + 0.7 * h(t - 0.75).x - 0.2 * h(t - 1.25).x)
    pieces, end = [Polynomial([0.4])] * 5, 1.0
    for _ in range(20):
        pieces.append((-pieces[-2] + 0.7 * pieces[-3] - 0.2 * pieces[-5]).integ(k=end))
        end = pieces[-1](0.25)
    assert solve(machine, (0, 5), history={"x": 0.4}, **TIGHT)["x"][-1] == pytest.approx(end, abs=1e-9)


@pytest.mark.parametrize(("tau", "k"), [(1.0, 1.0), (0.37, 2.1), (0.05, 1.0)])
def test_the_error_falls_with_the_tolerance(tau, k):
    times = np.linspace(0, 6, 25)
    expected = [exact_feedback(t, tau, k) for t in times]
    for rtol in (1e-4, 1e-6, 1e-8, 1e-10):
        solution = solve(feedback(), (0, 6), None, {"tau": tau, "k": k}, t_eval=times, rtol=rtol, atol=rtol)
        assert solution["x"] == pytest.approx(expected, abs=20 * rtol)


def test_an_input_s_past_is_what_its_source_put_out_then():
    source = DelayMachine(
        states={"x": 0.0},
        outputs=["out"],
        history=lambda p, t: [t],
        dynamics=lambda u, x, h, p, t: [1.0],
        readout=lambda u, x, h, p, t: [u.x**2],
    )
    assert solve(chain(source, listener(2)), (0, 3))["y"][-1] == pytest.approx(3)


def test_lags_add_up_through_stateless_boxes():
    clock = ContinuousMachine(states={"x": 0.0}, outputs=["out"], dynamics=lambda u, x, p, t: [1.0])
    late = DelayMachine(inputs=["v"], outputs=["out"], readout=lambda u, x, h, p, t: [3 * h.inputs(t - 1).v])
    solution = solve(chain(clock, late, late, listener(0.5)), (0, 4.5))
    assert solution["y"][-1] == pytest.approx(9 * 2**2 / 2)
    assert solution([1.5, 4])["b2.out"] == pytest.approx([0, 18])


def test_a_table_too_short_for_a_lag_is_refused_before_solving():
    with pytest.raises(ValueError, match="input v covers t = 0 to 9, but is needed for t = -2 to 0"):
        solve(listener(2), (0, 3), inputs={"v": Series([0, 9], [0, 9])})


def test_an_outer_input_has_a_past():
    assert solve(listener(2), (0, 3), inputs={"v": lambda t: t * t})["y"][-1] == pytest.approx(3)


def test_an_event_s_jump_arrives_after_the_lag():
    machine = DelayMachine(states={"p": 0, "q": 0}, dynamics=lambda u, x, h, p, t: [-u.p, h(t - 2).p])
    dose = Event(at=1, effect=lambda u, x, p, t: {"p": u.p + 1})
    solution = solve(machine, (0, 4), events=[dose], t_eval=[3, 4], **TIGHT)
    assert solution["q"] == pytest.approx([0, 1 - 1 / math.e], abs=1e-9)


def test_a_brief_window_is_seen_again_through_a_lag_that_varies():
    machine = DelayMachine(states={"p": 0, "q": 0}, dynamics=lambda u, x, h, p, t: [0, h(np.sqrt(t)).p])
    flips = Event(at=[5, 5.0001], effect=lambda u, x, p, t: {"p": 1 - u.p})
    assert solve(machine, (1, 50), events=flips)["q"][-1] == pytest.approx(5.0001**2 - 25, rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_the_error_follows_the_tolerance_with_varying_lags_and_pulses(seed):
    def rates(u, x, h, p, t):
        dosed = 3 * ((t - p.on) % 1.7 < p.width)
        return [dosed - 0.5 * h(t - p.a * (1 + 0.9 * np.sin(t))).x, h(t - p.b / (1 + u.x**2)).x - u.y]

    a, b, on, exponent = np.random.default_rng(seed).uniform(0.1, 1.4, 4)
    params, times = {"a": a, "b": b, "on": on, "width": 30**-exponent}, np.linspace(0, 8, 400)
    machine = DelayMachine(states={"x": 1.0, "y": 0.3}, params=params, dynamics=rates)
    # Fixed steps know nothing of the echoes, and the rates are continuous there.
    expected = solve(machine, (0, 8), t_eval=times, method="rk4", dt=1e-4).y
    for rtol in (1e-5, 1e-8):
        assert solve(machine, (0, 8), t_eval=times, rtol=rtol).y == pytest.approx(expected, abs=50 * rtol)


def test_a_brief_pulse_is_seen_again_after_the_lag():
    machine = DelayMachine(
        states={"p": 0, "q": 0},
        dynamics=lambda u, x, h, p, t: [np.exp(-(((t - 20) / 0.5) ** 2)) - 5 * u.p, h(t - 300).p],
    )
    assert solve(machine, (0, 1000))["q"][-1] == pytest.approx(0.1 * math.sqrt(math.pi), rel=1e-4)


def test_an_outbreak_is_seen_again_after_a_long_lag():
    def rates(u, x, h, p, t):
        return [-40 * u.S * u.I, 40 * u.S * u.I - 10 * u.I, 10 * h(t - 500).I]

    machine = DelayMachine(states={"S": 1, "I": 1e-30, "R": 0}, dynamics=rates)
    solution = solve(machine, (0, 2000), atol=[1e-9, 1e-40, 1e-9])
    assert solution["R"][-1] == pytest.approx(1 + lambertw(-4 * math.exp(-4)).real / 4, rel=1e-4)


@pytest.mark.parametrize("history", [None, lambda p, t: [np.cos(t)]])
def test_an_integral_over_the_lag_equals_its_own_differential_equation(history):
    machine = scalar(lambda u, h, p, t: -h.integral(t - 2).x, history=history)
    past = np.cos if history else np.ones_like
    first = solve_ivp(
        lambda t, y: [-y[1], y[0] - past(t - 2)], (0, 2), [1, quad(past, -2, 0)[0]], "DOP853", **TIGHT
    )
    assert solve(machine, (0, 2), **TIGHT)["x"][-1] == pytest.approx(first.y[0, -1], rel=1e-8)
    halves = solve(machine, (0.8, 2), history=solve(machine, (0, 0.8), **TIGHT), **TIGHT)
    assert halves["x"][-1] == pytest.approx(first.y[0, -1], rel=1e-8)


def test_an_input_can_be_integrated_over_a_lag():
    machine = DelayMachine(
        inputs=["v"], outputs=["out"], readout=lambda u, x, h, p, t: [h.inputs.integral(t - 3).v]
    )
    solution = solve(machine, (0, 10), inputs={"v": np.sin}, t_eval=np.arange(11), **TIGHT)
    assert solution["out"] == pytest.approx(np.cos(solution.t - 3) - np.cos(solution.t), abs=1e-8)


def test_a_lag_that_turns_to_the_future_is_an_error():
    with pytest.raises(SolveError, match=r"at t = 2.*rate of x.*future") as failure:
        solve(scalar(lambda u, h, p, t: -h(2 * t - 2).x), (0, 5))
    assert failure.value.solution.t[-1] == pytest.approx(2)


@pytest.mark.parametrize("method", ["auto", "BDF", "Radau", "LSODA"])
def test_a_stiff_delay_model_gets_an_answer(method):
    # x = cos t solves it exactly.
    machine = scalar(
        lambda u, h, p, t: -1e6 * (u.x - np.cos(t)) + h(t - np.pi / 2).x - 2 * np.sin(t),
        history=lambda p, t: [np.cos(t)],
    )
    solution = solve(machine, (0, 10), method=method, t_eval=np.arange(11))
    assert solution["x"] == pytest.approx(np.cos(solution.t), abs=2e-5)
    assert solution.stats["steps"] < 5000

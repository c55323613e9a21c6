import math

import numpy as np
import pytest

from machines import ContinuousMachine, DelayMachine, Event, SolveError, oapply, solve
from wiring import Diagram

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
DECAY = ContinuousMachine(states={"x": 0.0}, dynamics=lambda u, x, p, t: [-u.x])
CLOCK = ContinuousMachine(states={"x": 0.0, "n": 0.0}, dynamics=lambda u, x, p, t: [1.0, 0.0])
BALL = ContinuousMachine(states={"z": 1.0, "v": 0.0}, dynamics=lambda u, x, p, t: [u.v, -2.0])


def dose(u, x, p, t):
    return {"x": u.x + 1}


def count(u, x, p, t):
    return {"n": u.n + 1}


@pytest.mark.parametrize("method", ["auto", "DOP853", "LSODA"])
def test_events_at_both_ends_fire_and_output_is_after_them(method):
    doses = Event(at=[-1, 0, 1, 2, 3], effect=dose)
    solution = solve(DECAY, (0, 2), events=[doses], t_eval=[0, 1, 2], method=method, **TIGHT)
    assert solution["x"] == pytest.approx([1, 1 + 1 / math.e, 1.503214724])
    assert solution.event_times[0].tolist() == [0, 1, 2]


def test_a_continued_run_does_not_repeat_the_event_at_the_join():
    doses = Event(at=[0, 1, 2], effect=dose)
    first = solve(DECAY, (0, 1), events=doses, **TIGHT)
    assert solve(DECAY, (1, 2), history=first, events=doses, **TIGHT)["x"][-1] == pytest.approx(1.503214724)


@pytest.mark.parametrize("rate", [1, 37, 400])
@pytest.mark.parametrize(("direction", "first", "stride"), [(0, 1, 1), (1, 2, 2), (-1, 1, 2)])
def test_every_crossing_within_a_step_fires_once(rate, direction, first, stride):
    wave = Event(when=lambda u, x, p, t: np.sin(rate * u.x), direction=direction, effect=count)
    solution = solve(CLOCK, (0, 10), events=[wave])
    expected = np.arange(first, 10 * rate / np.pi, stride) * np.pi / rate
    assert solution.event_times[0] == pytest.approx(expected)
    assert solution["n"][-1] == len(expected)


@pytest.mark.parametrize("roots", [(50, 50.001), (2, 6, 6.1, 90), (70, 70.01, 70.02)])
def test_crossings_close_together_all_fire(roots):
    near = Event(when=lambda u, x, p, t: math.prod(u.x - root for root in roots))
    assert solve(CLOCK, (0, 100), events=near).event_times[0] == pytest.approx(roots, rel=1e-9)


def test_a_condition_that_is_flat_but_for_a_day_fires():
    bump = Event(when=lambda u, x, p, t: np.exp(-((t - 200) ** 2)) - 1 / math.e)
    assert solve(CLOCK, (0, 365), events=bump).event_times[0] == pytest.approx([199, 201])


def test_two_conditions_that_cross_at_once_both_fire():
    events = [
        Event(when=lambda u, x, p, t: u.x - 0.3, effect=lambda u, x, p, t: {"x": -5.0}),
        Event(when=lambda u, x, p, t: 0.1 - u.x / 3, direction=-1, effect=count),
        Event(when=lambda u, x, p, t: t - 0.3, effect=count),
        Event(at=0.3, effect=count),
    ]
    solution = solve(CLOCK, (0, 1), events=events)
    assert [times.tolist() for times in solution.event_times] == [[pytest.approx(0.3)]] * 4
    assert solution["n"][-1] == 3


@pytest.mark.parametrize("end", [365, 2000, 20_000])
def test_an_epidemic_peaks_once_however_far_it_then_fades(end):
    def growth(u, x, p, t):
        return 0.3 * u.S * u.I - 0.1 * u.I

    sir = ContinuousMachine(
        states={"S": 0.99, "I": 0.01}, dynamics=lambda u, x, p, t: [-0.3 * u.S * u.I, growth(u, x, p, t)]
    )
    solution = solve(sir, (0, end), events=[Event(when=growth), Event(when=lambda u, x, p, t: u.I)])
    assert solution(solution.event_times[0])["S"] == pytest.approx([1 / 3])
    assert len(solution.event_times[1]) == 0


def test_an_equality_fires_where_its_sides_meet():
    events = [Event(when=lambda u, x, p, t: t == 2.5), Event(when=lambda u, x, p, t: u.x**2 == 2)]
    assert np.concatenate(solve(CLOCK, (0, 9), events=events).event_times) == pytest.approx([2.5, 2**0.5])


def test_a_run_continued_from_a_terminal_event_does_not_fire_it_again_at_once():
    landing = Event(when=lambda u, x, p, t: u.z, effect=lambda u, x, p, t: {"v": -u.v}, terminal=True)
    solution = solve(BALL, (0, 9), u0={"z": 0.7}, events=landing)
    for landings in (3, 5, 7):
        solution = solve(BALL, (solution.t[-1], 9), history=solution, events=landing)
        assert solution.t[-1] == pytest.approx(landings * 0.7**0.5)


def test_a_terminal_event_ends_the_run():
    ground = Event(when=lambda u, x, p, t: u.z, terminal=True)
    assert solve(BALL, (0, 5), events=ground).t[-1] == pytest.approx(1)
    assert solve(BALL, (0, 5), events=ground, t_eval=[0, 0.5, 2]).t.tolist() == [0, 0.5]


def bounce(share, direction=0):
    return Event(
        when=lambda u, x, p, t: u.z, direction=direction, effect=lambda u, x, p, t: {"v": -share * u.v}
    )


@pytest.mark.parametrize("direction", [0, -1])
def test_a_ball_bounces_once_at_each_landing(direction):
    times = solve(BALL, (0, 20), events=bounce(1, direction)).event_times[0]
    assert times == pytest.approx(np.arange(1, 20, 2))


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("direction", [0, -1])
def test_endless_bouncing_is_an_error_and_not_a_fall_through_the_floor(share, direction):
    with pytest.raises(SolveError, match="event 0, on z, fires ever faster") as failure:
        solve(BALL, (0, 30), events=bounce(share, direction))
    assert failure.value.solution.t[-1] == pytest.approx((1 + share) / (1 - share), rel=1e-4)


def test_a_reset_fires_each_time_that_the_threshold_is_reached_again():
    reset = Event(when=lambda u, x, p, t: u.x - 1, effect=lambda u, x, p, t: {"x": 0.0})
    assert solve(CLOCK, (0, 5.5), events=reset).event_times[0] == pytest.approx([1, 2, 3, 4, 5])


def test_a_jump_across_a_threshold_is_a_crossing():
    events = [Event(at=1, effect=dose), Event(when=lambda u, x, p, t: u.x > 0.5)]
    assert solve(DECAY, (0, 5), events=events).event_times[1].tolist() == [1]


def test_each_box_fires_its_own_events_with_its_own_names():
    tank = ContinuousMachine(
        states={"x": 0.0},
        params={"top": 1.0},
        dynamics=lambda u, x, p, t: [1.0],
        events=[Event(when=lambda u, x, p, t: u.x - p.top, effect=lambda u, x, p, t: {"x": 0.0})],
    )
    diagram = Diagram()
    diagram.add_box("a")
    diagram.add_box("b")
    top_up = Event(at=4.75, effect=lambda u, x, p, t: {"b.x": u["b.x"] + u["a.x"]})
    solution = solve(oapply(diagram, tank), (0, 4.9), params={"b.top": 2}, events=[top_up])
    assert [times.tolist() for times in solution.event_times] == [
        [4.75],
        pytest.approx([1, 2, 3, 4]),
        pytest.approx([2, 4]),
    ]
    assert solution["b.x"][-1] == pytest.approx(1.65)


def test_a_box_s_condition_may_read_the_past():
    machine = DelayMachine(
        states={"x": 0.0},
        dynamics=lambda u, x, h, p, t: [1.0],
        events=[Event(when=lambda u, x, h, p, t: h(t - 2).x - 1, terminal=True)],
    )
    assert solve(machine, (0, 10)).t[-1] == pytest.approx(3)


def test_an_effect_that_gives_nan_is_an_error():
    with pytest.raises(SolveError, match="at t = 1, event 0 set x to nan"):
        solve(DECAY, (0, 2), events=Event(at=1, effect=lambda u, x, p, t: {"x": np.sqrt(u.x - 1)}))


def test_a_condition_that_is_nan_is_an_error():
    with pytest.raises(SolveError, match=r"at t = 2.*condition of event 0 is NaN"):
        solve(CLOCK, (0, 5), events=Event(when=lambda u, x, p, t: np.sqrt(2 - u.x) + 1))


@pytest.mark.parametrize("kind", [set, iter, lambda times: dict.fromkeys(times).keys()])
def test_times_may_come_as_any_collection(kind):
    solution = solve(CLOCK, (0, 3), events=[Event(at=kind([2, 1]), effect=count)])
    assert list(solution.event_times[0]) == [1, 2]


@pytest.mark.filterwarnings("ignore:.*cannot be traced")
def test_a_condition_that_is_called_back_fires_as_it_comes_true():
    reset = Event(when=lambda u, x, p, t: math.exp(float(u.x)) > 3, effect=lambda u, x, p, t: {"x": 0.0})
    day = Event(when=lambda u, x, p, t: int(t) == 1)
    resets, days = solve(CLOCK, (0, 3), events=[reset, day]).event_times
    assert resets == pytest.approx([math.log(3), math.log(9)])
    assert days.tolist() == [1]


@pytest.mark.filterwarnings("ignore:.*cannot be traced")
@pytest.mark.parametrize("method", ["auto", "LSODA", "rk4"])
@pytest.mark.parametrize(
    ("when", "times"),
    [
        (lambda u, x, p, t: t % 30 == 10, [10, 40, 70, 100]),
        (lambda u, x, p, t: t % 30.4 == 0, [0, 30.4, 60.8, 91.2]),
        (lambda u, x, p, t: t // 1 % 45 == 7, [7, 52, 97]),
        (lambda u, x, p, t: t in (10, 20.5), [10, 20.5]),
        (lambda u, x, p, t: (t == 3) | (t / 365 == 0.2), [3, 73]),
        (lambda u, x, p, t: t % 30 == 0 and u.x > 45, [60, 90]),
        (lambda u, x, p, t: t % 30 == 5 and math.sqrt(abs(float(u.x))) > 7, [65, 95]),
    ],
)
def test_an_equality_in_time_fires_at_the_times_when_it_holds(when, times, method):
    solution = solve(CLOCK, (0, 100), events=Event(when=when, effect=count), method=method, dt=7)
    assert solution.event_times[0] == pytest.approx(times, abs=1e-12)
    assert solution["n"][-1] == len(times)


@pytest.mark.filterwarnings("ignore:.*cannot be traced")
@pytest.mark.parametrize(
    "when",
    [
        lambda u, x, p, t: (t > 2) * (u.x > 5),
        lambda u, x, p, t: (t > 5) + (u.x > 7),
        lambda u, x, p, t: np.maximum(t > 5, u.x > 7),
        lambda u, x, p, t: 1 - (t < 5),
        lambda u, x, p, t: int(5 < t < 5.1),
        lambda u, x, p, t: float(t > 5),
    ],
)
def test_arithmetic_on_comparisons_fires_as_it_comes_true(when):
    assert solve(CLOCK, (0, 9), events=Event(when=when)).event_times[0] == pytest.approx([5])


def test_an_event_that_only_ends_the_run_needs_no_function():
    machine = ContinuousMachine(states={"x": 0.0}, dynamics=lambda u, x, p, t: [1.0])
    for time in (1, 2):
        assert solve(machine, (0, 5), events=Event(at=time, terminal=True))["x"][-1] == pytest.approx(time)

"""Events that the clock decides: at the start of a run, and at times that are parameters."""

import pickle

import numpy as np
import pytest

import wiredyn as wd

DAYS = {0, 30}


def vaccinate(u, x, p, t):
    return {"doses": u.doses + 600}


def campaign(**timing):
    return wd.ContinuousMachine(
        states={"doses": 0, "level": 1},
        params={"day": 0, "every": 30},
        dynamics=lambda u, x, p, t: [0, 0],
        events=[wd.Event(effect=vaccinate, **timing)],
    )


@pytest.mark.parametrize("method", ["auto", "LSODA", "rk4"])
@pytest.mark.parametrize(
    ("when", "times"),
    [
        (lambda u, x, p, t: t - p.day, [0]),
        (lambda u, x, p, t: p.day - t, [0]),
        (lambda u, x, p, t: t > p.day, [0]),
        (lambda u, x, p, t: t >= p.day, [0]),
        (lambda u, x, p, t: t == p.day, [0]),
        (lambda u, x, p, t: t / 7 > p.day, [0]),
        (lambda u, x, p, t: t % 30 == 0, [0, 30]),
        (lambda u, x, p, t: t in [0, 30], [0, 30]),
        (lambda u, x, p, t: t in {0, 30}, [0, 30]),
        (lambda u, x, p, t: t in DAYS, [0, 30]),
        (lambda u, x, p, t: t % 30 == 0 and u.level > 0.5, [0, 30]),
        (lambda u, x, p, t: t > p.day and u.level > 0.5, [0]),
        (lambda u, x, p, t: (20 < t < 21) is True, [20]),
        (lambda u, x, p, t: t > p.day - 1, []),
        (lambda u, x, p, t: t < p.day, []),
        (lambda u, x, p, t: t < 5, []),
        (lambda u, x, p, t: u.level - 1 - t, []),
    ],
)
def test_a_condition_on_the_clock_fires_at_the_start_as_a_time_does(when, times, method):
    solution = wd.solve(campaign(when=when), (0, 50), method=method, dt=1)
    assert solution.event_times[0] == pytest.approx(times, abs=1e-9)
    assert solution["doses"][-1] == 600 * len(times)


def test_the_start_need_not_be_zero_and_a_continued_run_does_not_fire_again():
    machine = campaign(when=lambda u, x, p, t: t >= p.day).with_params({"day": 10.1})
    assert wd.solve(machine, (10.1, 20), t_eval=[10.1])["doses"] == [600]
    assert wd.solve(machine, (10.1, 20), history=wd.solve(machine, (0, 10.1)))["doses"][-1] == 600


@pytest.mark.parametrize(
    ("at", "times"),
    [
        (lambda p: p.day, [[0], [15]]),
        (lambda p: [p.day + p.every, p.day, 15], [[0, 15, 30], [15, 15, 45]]),
        (lambda p: p.day + p.every * np.arange(3), [[0, 30, 60], [15, 45]]),
        (lambda p: np.arange(p.day, 70, p.every), [[0, 30, 60], [15, 45]]),
        (lambda p: range(p.day, 10, p.every), [[0], []]),
    ],
)
def test_times_may_be_a_function_of_the_parameters(at, times):
    diagram = wd.Diagram()
    for name in "ab":
        diagram.add_box(name)
    pair = pickle.loads(pickle.dumps(wd.oapply(diagram, campaign(at=at))))
    assert [list(each) for each in wd.solve(pair, (0, 70), params={"b.day": 15}).event_times] == times
    given = wd.solve(campaign(at=[]), (0, 70), params={"day": 15}, events=wd.Event(at=at))
    assert list(given.event_times[0]) == times[1]
    swept = wd.sweep(wd.solve, campaign(at=at), (0, 70), over={"day": [0, 15]}, t_eval=[70])
    assert list(swept["doses"].values.ravel()) == [600 * len(each) for each in times]


def test_times_that_are_not_finite_are_refused():
    with pytest.raises(ValueError, match="times must be finite"):
        wd.solve(campaign(at=lambda p: p.every / p.day), (0, 1))


def test_a_set_that_cannot_be_traced_is_named_in_the_warning():
    with pytest.warns(UserWarning, match=r"in a set or a dict.*write `t in \[...\]`"):
        wd.solve(campaign(when=lambda u, x, p, t: t in set(range(3))), (0, 1))

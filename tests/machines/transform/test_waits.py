from math import e, exp

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq

from machines import ContinuousMachine, Event, Flow, Series, SolveError, infection, solve, sweep

FULL = 10 * (1 - 1 / e)
TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def stage(start=0.0, inflow=lambda t: 1.0, death=lambda t: 0.1, after=10.0, speed=lambda t: 1, **more):
    def flows(u, x, p, t):
        return {
            "entered": Flow(None, "E", p.scale * inflow(t)),
            "died": Flow("E", None, p.risk * death(t) * u.E),
            "onset": Flow("E", "I", after=p.wait, speed=speed(t)),
        }

    params = {"wait": after, "scale": 1.0, "risk": 1.0}
    return ContinuousMachine(states={"E": start, "I": 0}, params=params, flows=flows, **more)


def none(t):
    return 0.0


def adding(at, count=1.0):
    return Event(at=at, effect=lambda u, x, p, t: {"E": u.E + count})


@pytest.mark.parametrize("method", ["auto", "LSODA"])
def test_those_who_survive_the_wait_move_on(method):
    run = solve(stage(), (0, 20), t_eval=[10, 20], method=method)
    assert run["I"] == approx([0, 10 / e], rel=2e-5, abs=1e-9)
    assert run["E"][1] == approx(FULL, rel=2e-5)
    assert run.y.shape == (2, 2) and run.event_times == []


@pytest.mark.parametrize("start", [0, 1990.5])
def test_a_stage_at_its_equilibrium_stays_there(start):
    run = solve(stage(FULL), (start, start + 100))
    assert run["E"] == approx(FULL, rel=1e-6)
    assert run["onset"] == approx(1 / e, rel=1e-5)


def test_a_stage_with_no_inflow_empties_exactly():
    run = solve(stage(FULL, none), (0, 30), t_eval=np.linspace(0, 30, 601))
    assert run["E"].min() == 0 and not run["E"][200:].any()
    assert run["I"][-1] == approx(10 / e, rel=1e-6)


@pytest.mark.slow
def test_a_speed_that_doubles_shortens_the_wait():
    run = solve(stage(death=none, after=4, speed=lambda t: 1 if t < 2 else 2), (0, 5), t_eval=[2.99, 3.5, 5])
    assert run["I"] == approx([0, 1, 3], abs=1e-5)
    assert run.total("onset") == approx([0, 1, 3], abs=1e-5)


@pytest.mark.slow
def test_varying_inflow_deaths_and_speed_match_the_cohorts_followed_one_by_one():
    def inflow(t):
        return 2 + np.sin(t)

    def death(t):
        return 0.1 + 0.05 * np.cos(0.7 * t)

    def speed(t):
        return 1 + 0.8 * np.sin(0.3 * t)

    def alive(since, now):
        return exp(-quad(death, since, now)[0])

    def waiting(now):
        progress = quad(speed, 0, now)[0]
        first = 0 if progress < 6 else brentq(lambda s: quad(speed, s, now)[0] - 6, 0, now)
        old = quad(lambda age: exp(-0.15 * age), 0, max(6 - progress, 0))[0] * alive(0, now)
        return (
            5 * old / quad(lambda age: exp(-0.15 * age), 0, 6)[0]
            + quad(lambda s: inflow(s) * alive(s, now), first, now)[0]
        )

    times = [2, 4, 9, 17, 25, 40]
    run = solve(stage(5, inflow, death, 6, speed), (0, 40), t_eval=times, **TIGHT)
    assert run["E"] == approx([waiting(t) for t in times], rel=1e-6)
    assert run["E"] + run["I"] + run.total("died") == approx(5 + run.total("entered"), rel=1e-7)


@pytest.mark.slow
def test_those_who_enter_at_a_standstill_leave_together():
    cold = stage(death=none, after=2, speed=lambda t: 0 if 5 <= t < 8 else 1)
    run = solve(cold, (0, 12), t_eval=[5, 8, 9.99, 10.01, 12])
    assert run["I"] == approx([3, 3, 4.99, 8.01, 10], abs=1e-4)
    assert run.total("onset") == approx(run["I"], abs=1e-4)


def test_with_no_speed_at_the_start_all_have_the_whole_wait_ahead():
    run = solve(stage(7, none, after=2, speed=lambda t: 1 if t >= 3 else 0), (0, 6), t_eval=[4.99, 5.01, 6])
    assert run["I"] == approx([0, 7 * exp(-0.5), 7 * exp(-0.5)], abs=1e-5)


def test_degree_days_from_a_table_with_cold_spells():
    days = np.arange(0, 61.0)
    warmth = Series(days, np.maximum(8 * np.sin(days / 4), 0))
    run = solve(stage(0, death=none, after=20, speed=warmth), (0, 60), t_eval=[7, 20, 29, 33, 59])

    def entered_by(now):
        fine = np.linspace(0, now, 200_001)
        clock = np.cumsum(warmth(fine)) * fine[1]
        return fine[np.searchsorted(clock, clock[-1] - 20)]

    assert run["I"] == approx([entered_by(t) for t in run.t], abs=2e-3)


@pytest.mark.parametrize("at", [0.0, 3.0])
def test_those_added_by_an_event_have_the_whole_wait_ahead(at):
    run = solve(
        stage(0, none), (0, 30), events=adding([at, at + 4]), t_eval=np.add(at, [9.9, 10.1, 14.1, 20])
    )
    assert run["I"] == approx([0, 1 / e, 2 / e, 2 / e], abs=1e-6)
    assert run["E"][2:] == approx(0, abs=1e-7)
    assert [list(times) for times in run.event_times] == [[at, at + 4]]


def test_an_event_may_scale_a_stage():
    halve = Event(at=4, effect=lambda u, x, p, t: {"E": 0.5 * u.E})
    run = solve(stage(FULL), (0, 20), events=halve, t_eval=[4, 14, 20])
    assert run["I"] == approx(np.array([4, 9, 15]) / e, rel=1e-5)


@pytest.mark.parametrize(
    ("effect", "error"),
    [(lambda u, x, p, t: {"E": np.sqrt(u.E)}, ValueError), (lambda u, x, p, t: {"E": u.E - 1}, SolveError)],
)
def test_any_other_event_on_a_stage_is_refused(effect, error):
    with pytest.raises(error, match="E, whose members wait"):
        solve(stage(FULL), (0, 20), events=Event(at=4, effect=effect))


def test_stages_in_a_row_pass_cohorts_on():
    def flows(u, x, p, t):
        return {"onset": Flow("E", "I", after=2), "recovered": Flow("I", "R", after=3)}

    box = ContinuousMachine(states={"E": 4, "I": 0, "R": 0}, flows=flows)
    run = solve(box, (0, 9), events=adding(1, 10), t_eval=[1.5, 2.5, 4, 5.5, 6.5])
    assert run["I"] == approx([3, 4, 12, 10, 0], abs=1e-6)
    assert run["R"] == approx([0, 0, 2, 4, 14], abs=1e-6)


def test_a_fixed_infectious_period_has_the_final_size_of_theory():
    def flows(u, x, p, t):
        return {"infected": Flow("S", "I", infection(0.3 * u.S * u.I)), "recovered": Flow("I", "R", after=10)}

    run = solve(ContinuousMachine(states={"S": 1, "I": 1e-9, "R": 0}, flows=flows, infected=["I"]), (0, 2000))
    assert run["R"][-1] == approx(0.940480, abs=2e-6)
    assert abs(run["I"][-1]) < 1e-9


def test_a_wait_of_zero_passes_all_on_at_once():
    assert solve(stage(3, after=0), (0, 5))["I"][-1] == approx(8)


@pytest.mark.parametrize("speed", [lambda t: 1, lambda t: 1 + 0.5 * np.sin(t)])
def test_a_continued_run_keeps_the_time_already_waited(speed):
    box, dose = stage(4, lambda t: 1 + np.cos(t), speed=speed), adding(2)
    whole = solve(box, (0, 30), events=dose, **TIGHT)
    run = solve(box, (0, 5), events=dose, **TIGHT)
    for span in [(5, 13), (13, 30)]:
        run = solve(box, span, history=run, **TIGHT)
        assert run.y[:, -1] == approx([whole(span[1])[name] for name in "EI"], rel=1e-6)
    assert run.total("onset")[-1] == approx(run["I"][-1] - run["I"][0], rel=1e-6)


def test_a_continued_run_may_have_other_rates_but_not_another_wait():
    first = solve(stage(FULL), (0, 4))
    run = solve(stage(FULL), (4, 30), history=first, params={"risk": 2, "scale": 3}, t_eval=[9, 30])
    assert run["onset"] == approx([exp(-1.5), 3 * exp(-2)], rel=1e-5)
    with pytest.raises(ValueError, match="other parameters for the flow onset"):
        solve(stage(FULL), (4, 30), history=first, params={"wait": 5})
    with pytest.raises(ValueError, match="members of E wait"):
        solve(stage(FULL), (4, 30), {"E": 1}, history=first)


def test_sensitivities_include_the_wait_and_the_first_cohort():
    box, names = stage(4, lambda t: 1 + np.cos(t)), ["wait", "risk", "scale"]
    run = solve(box, (0, 25), t_eval=[6, 25], wrt=names, **TIGHT)
    for name, value in zip(names, [10, 1, 1], strict=True):
        up, down = (
            solve(box, (0, 25), params={name: value + h}, t_eval=run.t, **TIGHT) for h in (1e-3, -1e-3)
        )
        for state in "EI":
            assert run.sensitivity(state, name) == approx(
                (up[state] - down[state]) / 2e-3, rel=1e-4, abs=1e-6
            )


def test_a_sweep_varies_the_wait_and_the_first_cohort():
    box = stage(inflow=none, death=none)
    grid = sweep(solve, box, (0, 2), over={"wait": [4, 8], "E": [1, 2]}, t_eval=[2])
    assert grid["I"].values[..., 0] == approx(np.array([[0.5, 1], [0.25, 0.5]]))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (lambda u, t: {"other": Flow("E", None, after=3)}, "onset and other both leave E"),
        (lambda u, t: {"crowded": Flow("E", None, np.sqrt(u.E))}, "crowded leaves E.*times a factor"),
        (lambda u, t: {"back": Flow("I", "E", after=3)}, "circle of fixed waits"),
        (lambda u, t: {"late": Flow("I", None, after=1 + t)}, "wait of the flow late changes"),
        (lambda u, t: {"early": Flow("I", None, after=-1)}, "early has a negative wait"),
    ],
)
def test_a_wait_that_means_nothing_is_refused_by_name(more, message):
    def flows(u, x, p, t):
        return {"onset": Flow("E", "I", after=2), **more(u, t)}

    with pytest.raises(ValueError, match=message):
        solve(ContinuousMachine(states={"E": 1, "I": 0}, flows=flows), (0, 1))


def test_dynamics_may_not_change_a_stage():
    with pytest.raises(ValueError, match="dynamics changes E"):
        solve(stage(dynamics=lambda u, x, p, t: {"E": -u.E, "I": 0}), (0, 1))

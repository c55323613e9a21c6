import pickle

import numpy as np
import pandas as pd
import pytest

from machines import (
    ContinuousMachine,
    DelayMachine,
    DiscreteMachine,
    Event,
    Flow,
    Series,
    SolveError,
    discretize,
    equations,
    equilibrium,
    fit,
    load,
    oapply,
    r0,
    r0_formula,
    save,
    solve,
    stratify,
    sweep,
    to_sbml,
)
from wiring import Diagram

LOGISTIC = DiscreteMachine(
    states={"n": 0.1}, params={"r": 2.5}, dynamics=lambda u, x, p, t: [p.r * u.n * (1 - u.n)]
)


def counter(step, **more):
    return DiscreteMachine(states={"n": 0}, dynamics=lambda u, x, p, t: [u.n + 1], step=step, **more)


def iterated(r, count):
    values = [0.1]
    for _ in range(count):
        values.append(r * values[-1] * (1 - values[-1]))
    return values


def ring(*machines):
    """Each box's output y feeds the next one's input x."""
    diagram, names = Diagram(), "abc"[: len(machines)]
    for name in names:
        diagram.add_box(name, ["x"], ["y"])
    diagram.add_wires([(f"{names[k - 1]}.y", f"{name}.x") for k, name in enumerate(names)])
    return oapply(diagram, machines)


def sharing(*machines, states=("n",)):
    diagram, names = Diagram(), "abc"[: len(machines)]
    for name in names:
        diagram.add_box(name, shared=states)
    diagram.add_junction("n", [f"{name}.{state}" for name in names for state in states])
    return oapply(diagram, machines)


@pytest.mark.slow
def test_an_adder_and_two_registers_count_like_fibonacci():
    register = DiscreteMachine(
        inputs=["x"], states={"r": 1}, outputs=["y"], dynamics=lambda u, x, p, t: [x.x]
    )
    adder = DiscreteMachine(inputs=["a", "b"], outputs=["y"], readout=lambda u, x, p, t: [x.a + x.b])
    diagram = Diagram()
    diagram.add_box("add", ["a", "b"], ["y"])
    for name in ("one", "two"):
        diagram.add_box(name, ["x"], ["y"])
    diagram.add_wires([("add.y", "one.x"), ("one.y", "two.x"), ("one.y", "add.a"), ("two.y", "add.b")])
    run = solve(oapply(diagram, [adder, register, register]), (0, 6))
    assert list(run.t) == list(range(7))
    assert list(run["two.r"]) == [1, 1, 2, 3, 5, 8, 13]
    assert run.event_times == []


def test_steps_count_from_the_start_and_states_hold_between_them():
    clock = DiscreteMachine(states={"then": -1}, dynamics=lambda u, x, p, t: [t], step=2)
    run = solve(pickle.loads(pickle.dumps(clock)), (0.5, 5), t_eval=[0.5, 2.49, 2.5, 4, 4.5, 5])
    assert list(run["then"]) == [-1, -1, 2.5, 2.5, 4.5, 4.5]
    assert list(solve(clock, (5, 7), history=run, t_eval=[6, 6.5])["then"]) == [4.5, 6.5]


@pytest.mark.parametrize("step", [0.1, 0.7, 1 / 3, 365 / 12])
def test_rounding_never_loses_a_step(step):
    for times in (np.linspace(0, 90 * step, 91), np.cumsum([0] + [step] * 3), np.arange(91) / (1 / step)):
        assert list(solve(counter(step), (0, times[-1]), t_eval=times)["n"]) == list(range(len(times)))
    assert solve(counter(0.1), (0, 1))(0.3)["n"] == 3


def test_a_long_run_is_the_same_as_a_plain_loop_through_events_and_tables():
    table = Series(np.arange(0, 3001, 10), np.arange(301) % 7)
    tank = DiscreteMachine(inputs=["x"], states={"n": 0}, dynamics=lambda u, x, p, t: [0.5 * u.n + x.x])
    exact = [0.0]
    for t in range(1, 3001):
        exact.append(
            0.0 if t == 1234 else 0.5 * exact[-1] + np.interp(t, np.arange(0, 3001, 10), np.arange(301) % 7)
        )
    empty = Event(at=1234, effect=lambda u, x, p, t: {"n": 0})
    run = solve(tank, (0, 3000), inputs={"x": table}, events=[empty])
    assert run["n"] == pytest.approx(exact)
    assert run(1500.5)["n"] == pytest.approx(exact[1500])


def test_a_state_that_steps_below_zero_is_named_with_its_time():
    falling = DiscreteMachine(states={"n": 9.5}, dynamics=lambda u, x, p, t: [u.n - 1], nonnegative=["n"])
    with pytest.warns(UserWarning, match="n at t = 10"):
        assert solve(falling, (0, 20))["n"][-1] == -10.5


def test_boxes_with_different_steps_step_together_where_they_meet():
    def copier(start, step):
        return DiscreteMachine(
            inputs=["x"], states={"u": start}, outputs=["y"], dynamics=lambda u, x, p, t: [x.x + 1], step=step
        )

    run = solve(ring(copier(0, 0.1), copier(10, 0.3)), (0, 0.4), t_eval=[0.2, 0.3, 0.4])
    assert run.y.tolist() == [[11, 11, 13], [10, 12, 12]]


def test_increments_add_at_a_junction():
    def times(factor, step=1):
        return DiscreteMachine(states={"n": 1}, dynamics=lambda u, x, p, t: [factor * u.n], step=step)

    assert list(solve(sharing(times(2), times(3)), (0, 2))["n"]) == [1, 4, 16]
    assert list(solve(sharing(times(2), times(3, step=2)), (0, 2))["n"]) == [1, 2, 8]
    both = DiscreteMachine(states={"a": 1, "b": 1}, dynamics=lambda u, x, p, t: [2 * u.a, 3 * u.b])
    assert solve(sharing(both, states=("a", "b")), (0, 1))["n"][-1] == 4
    decay = ContinuousMachine(states={"n": 1}, dynamics=lambda u, x, p, t: [-u.n])
    assert solve(sharing(times(2), decay), (0, 3))["n"][-1] == pytest.approx((2 / np.e) ** 3, rel=1e-5)


def test_events_come_after_the_step_and_conditions_see_it():
    run = solve(counter(1, events=[Event(at=2, effect=lambda u, x, p, t: {"n": 10 * u.n})]), (0, 3))
    assert list(run["n"]) == [0, 1, 20, 21]
    assert [list(times) for times in run.event_times] == [[2]]
    stop = Event(when=lambda u, x, p, t: u.n - 2.5, terminal=True)
    assert solve(counter(1), (0, 9), events=[stop]).t[-1] == pytest.approx(3)


def held_control(gain):
    """u' = 1 − u + x, where x is −gain·u as it was at the last step."""
    plant = ContinuousMachine(
        inputs=["x"], states={"u": 0}, outputs=["y"], dynamics=lambda u, x, p, t: [1 - u.u + x.x]
    )
    control = DiscreteMachine(
        inputs=["x"],
        states={"c": 0},
        outputs=["y"],
        params={"k": gain},
        dynamics=lambda u, x, p, t: [-p.k * x.x],
    )
    return ring(plant, control)


def test_a_continuous_box_under_discrete_control():
    exact, decay = [0, 1 - np.exp(-1)], np.exp(-1)
    for _ in range(4):
        exact.append(exact[-1] * decay + (1 - 2 * exact[-1]) * (1 - decay))
    assert solve(held_control(2), (0, 5), t_eval=range(6), rtol=1e-9)["u"] == pytest.approx(exact)
    rest = equilibrium(held_control(2))
    assert (rest["u"], rest["c"]) == pytest.approx((1 / 3, -2 / 3))
    assert rest.eigenvalues[0] == pytest.approx(decay - 2 * (1 - decay))


def test_a_fixed_point_is_found_only_if_the_steps_reach_it():
    rest = equilibrium(LOGISTIC, {"r": 2.9})
    assert (rest["n"], *rest.eigenvalues, rest.stable) == pytest.approx((1 - 1 / 2.9, -0.9, True))
    assert not equilibrium(LOGISTIC, u0={"n": 0}).stable
    with pytest.raises(ValueError, match="no equilibrium"):
        equilibrium(LOGISTIC, {"r": 3.2})


def test_the_final_size_of_a_discrete_epidemic(sir):
    s, i = 999, 1
    for _ in range(2000):
        s, i = s - 0.3 * s * i / 1000, i + 0.3 * s * i / 1000 - 0.1 * i
    assert equilibrium(discretize(sir, 1))["S"] == pytest.approx(s, rel=1e-5)
    assert not equilibrium(discretize(sir, 1), disease_free=True).stable


def test_sweeps_fits_and_sensitivities():
    swept = sweep(solve, LOGISTIC, over={"r": [2.0, 3.5]}, tspan=(0, 9), t_eval=range(10))
    assert swept["n"].values == pytest.approx(np.array([iterated(2, 9), iterated(3.5, 9)]))
    assert sweep(equilibrium, LOGISTIC, over={"r": [2.0, 2.5]})["n"].values == pytest.approx([0.5, 0.6])
    found = fit(LOGISTIC, pd.Series(iterated(1.7, 12)), observe="n", free={"r": (1, 3)})
    assert found.params["r"] == pytest.approx(1.7, rel=1e-5)
    slope = (np.array(iterated(2.5 + 1e-6, 5)) - iterated(2.5 - 1e-6, 5)) / 2e-6
    assert solve(LOGISTIC, (0, 5), wrt=["r"]).sensitivity("n", "r") == pytest.approx(slope, abs=1e-6)


def test_discretize_is_eulers_method_and_commutes_with_oapply():
    def box(k):
        return ContinuousMachine(
            inputs=["x"],
            states={"u": k},
            outputs=["y"],
            dynamics=lambda u, x, p, t: [x.x - k * u.u + t],
            readout=lambda u, x, p, t: [u.u * np.cos(t)],
        )

    exact = [np.array([1.0, 2.0])]
    for t in 0.1 * np.arange(20):
        exact.append(exact[-1] + 0.1 * (exact[-1][::-1] * np.cos(t) - [1, 2] * exact[-1] + t))
    whole, parts = (
        discretize(ring(box(1), box(2)), 0.1),
        ring(discretize(box(1), 0.1), discretize(box(2), 0.1)),
    )
    for machine in (whole, parts):
        assert (machine.state_names, list(machine.diagram.boxes)) == (("a.u", "b.u"), ["a", "b"])
        assert pytest.approx(np.array(exact), rel=1e-12) == solve(machine, (0, 2)).y.T


def test_discretize_keeps_flows_strata_and_lags():
    dying = ContinuousMachine(states={"n": 8}, flows=lambda u, x, p, t: {"died": Flow("n", None, u.n / 4)})
    run = solve(discretize(stratify(dying, ["a", "b"], moves={("a", "b"): 0.25}), 1), (0, 2))
    assert run.y.tolist() == [[8, 4, 2], [8, 8, 7]]
    assert list(run["n"]) == [16, 12, 9]
    assert run.total("a.died") == pytest.approx([0, 2, 3])
    lagged = DelayMachine(states={"n": 1}, dynamics=lambda u, x, h, p, t: [h(t - 1).n])
    assert list(solve(discretize(lagged, 1), (0, 5))["n"]) == pytest.approx([1, 2, 3, 5, 8, 13])


def test_it_is_saved_and_loaded(sir, tmp_path):
    forced = ContinuousMachine(states={"n": 0}, dynamics=lambda u, x, p, t: [t])
    for machine in (held_control(2), discretize(forced, 0.5), discretize(stratify(sir, ["a", "b"]), 2)):
        save(machine, tmp_path / "steps.json")
        assert solve(load(tmp_path / "steps.json"), (0, 5)).y == pytest.approx(solve(machine, (0, 5)).y)


@pytest.mark.filterwarnings("ignore:.*Python")
def test_a_step_may_draw_random_numbers():
    random = np.random.default_rng(0)
    walk = DiscreteMachine(states={"n": 0}, dynamics=lambda u, x, p, t: [u.n + random.choice([-1, 1])])
    assert set(np.diff(solve(walk, (0, 50))["n"])) == {-1, 1}


def test_it_is_drawn(tmp_path):
    LOGISTIC.draw(tmp_path / "map.svg")
    assert "n ← r n (1 − n)" in (tmp_path / "map.svg").read_text("utf-8")


@pytest.mark.parametrize(
    "verb", [r0, r0_formula, equations, lambda m: m.vector_field(), lambda m: to_sbml(m, "never.xml")]
)
def test_a_verb_that_needs_continuous_time_says_so(verb):
    with pytest.raises(ValueError, match="the box b moves in discrete steps"):
        verb(held_control(1))


def test_bad_input_is_named():
    for step in (0, -1, np.nan, "week"):
        with pytest.raises(ValueError, match="step must be a number above 0"):
            counter(step)
    with pytest.raises(ValueError, match="dynamics returned no value for the state b"):
        solve(DiscreteMachine(states={"a": 1, "b": 1}, dynamics=lambda u, x, p, t: {"a": 1}), (0, 1))
    with pytest.raises(SolveError, match=r"a step set n to -inf"):
        solve(LOGISTIC, (0, 50), params={"r": 9})
    with pytest.raises(ValueError, match="1,000,000,000,000 steps"):
        solve(LOGISTIC, (0, 1e12))
    waiting = ContinuousMachine(states={"n": 1}, flows=lambda u, x, p, t: {"left": Flow("n", None, after=1)})
    with pytest.raises(ValueError, match="cannot take after="):
        discretize(waiting, 0.1)

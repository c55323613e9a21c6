"""Sensitivities against exact answers, and against differences of runs that have none."""

import math
import pickle

import numpy as np
import pytest

from machines import ContinuousMachine, DelayMachine, Event, Series, solve

TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def decay(**more):
    return ContinuousMachine(
        states={"x": 2.0}, params={"k": 0.5}, dynamics=lambda u, x, p, t: {"x": -p.k * u.x}, **more
    )


def test_a_lag():
    machine = DelayMachine(
        states={"x": 1.0}, params={"tau": 1.5}, dynamics=lambda u, x, h, p, t: {"x": -h(t - p.tau).x}
    )
    assert solve(machine, (0, 2), wrt=["tau"]).sensitivity("x", "tau")[-1] == pytest.approx(-1 / 2, abs=1e-6)
    with pytest.raises(ValueError, match="the lag tau is 0"):
        solve(machine, (0, 2), params={"tau": 0}, wrt=["tau"])
    with pytest.raises(ValueError, match="whole span in one run"):
        solve(machine, (2, 3), history=solve(machine, (0, 2)), wrt=["tau"])


def test_a_switching_time():
    machine = ContinuousMachine(
        states={"x": 1.0}, params={"s": 1.0}, dynamics=lambda u, x, p, t: {"x": -u.x if t < p.s else 0}
    )
    solution = solve(machine, (0, 2), wrt="s", t_eval=[0.5, 2])
    assert solution.sensitivity("x", "s") == pytest.approx([0, -1 / math.e], abs=1e-6)
    assert solution.event_times == []
    assert solution.y.shape == (1, 2)


def into_round(p, t):
    """The time since the latest of three rounds that are d apart, and that start at s and again every 10."""
    since = np.where(t >= p.s, (t - p.s) % 10, 0)
    return since - np.floor(np.minimum(np.floor(since / p.d), 2)) * p.d


# Rates whose level stops, starts or jumps at a threshold, with the derivatives by s and d of their integral
# from 0 to 9, at s = 1.5 and d = 2. A jump of size J at the time s + k·d adds −J and −k·J to those.
AT_A_THRESHOLD = {
    "stops at a kink": (lambda p, t: np.floor(np.minimum(t - p.s, 2 * p.d) / p.d), -3, -3),
    "stops at a constant": (lambda p, t: np.floor(np.minimum((t - p.s) / p.d, 2)), -3, -3),
    "stops at a comparison": (lambda p, t: 1.0 * (np.minimum(t - p.s, 2) >= 2), -1, 0),
    "stops in a table": (lambda p, t: 1.0 * (np.interp(t - p.s, [0, 2], [0, 1]) >= 1), -1, 0),
    "stops at a switch": (lambda p, t: np.floor(np.where(t - p.s < 2 * p.d, t - p.s, 2 * p.d) / p.d), -3, -3),
    "jumps on": (lambda p, t: np.floor(np.where(t - p.s < 2 * p.d, t - p.s, 2 * p.d + 0.1) / p.d), -3, -3),
    "jumps back": (lambda p, t: np.floor(np.where(t < p.s + 2 * p.d, t - p.s, 0) / p.d), -1, 1),
    "jumps by a product": (lambda p, t: np.floor((t < p.s + 3 * p.d) * (t - p.s) / p.d), -1, 3),
    "starts at a kink": (lambda p, t: np.ceil(np.maximum((t - p.s) / p.d, 0)), -4, -6),
    "starts without a jump": (lambda p, t: np.floor(np.where(t >= p.s, t - p.s, 0) / p.d), -3, -6),
    "stops without a jump": (lambda p, t: (1 + np.floor(np.maximum(p.s - t, 0))) * (t >= p.s), -1, 0),
    "rounds": (lambda p, t: 1.0 * (into_round(p, t) < 1), 1, 0),
    "meets an idle switch": (lambda p, t: 1.0 * (into_round(p, t) < 2) * (t > 6), 1, 2),
}


@pytest.mark.parametrize("name", AT_A_THRESHOLD)
def test_a_level_that_stops_or_jumps_at_its_threshold(name):
    rate, by_s, by_d = AT_A_THRESHOLD[name]
    machine = ContinuousMachine(
        states={"x": 0}, params={"s": 1.5, "d": 2.0}, dynamics=lambda u, x, p, t: [rate(p, t)]
    )
    solution = solve(machine, (0, 9), wrt=["s", "d"], **TIGHT)
    assert [solution.sensitivity("x", each)[-1] for each in "sd"] == pytest.approx([by_s, by_d], abs=1e-6)


@pytest.mark.parametrize(
    ("rate", "net_jump"),
    [
        (lambda y, d: 1.0 * (np.minimum(y, d) >= d), 1),
        (lambda y, d: np.floor(np.minimum(y / d, 1)), 1),
        (lambda y, d: np.floor(np.where(y < 2 * d, y, 0) / d), -1),
    ],
)
def test_a_level_of_a_state_that_stops_or_jumps_at_its_threshold(rate, net_jump):
    machine = ContinuousMachine(
        states={"x": 0, "y": 0},
        params={"v": 1.3, "d": 2.1},
        dynamics=lambda u, x, p, t: [rate(u.y, p.d), p.v],
    )
    solution = solve(machine, (0, 9), wrt=["v", "d"], **TIGHT)
    # A jump of size J at y = k·d adds −J·k·d/v to x, and `net_jump` is the sum of J·k.
    expected = [net_jump * 2.1 / 1.3**2, -net_jump / 1.3]
    assert [solution.sensitivity("x", each)[-1] for each in "vd"] == pytest.approx(expected, abs=1e-6)


def test_a_piecewise_level_of_a_large_slow_state():
    machine = ContinuousMachine(
        states={"x": 0, "y": 1e9},
        params={"v": 0.7},
        dynamics=lambda u, x, p, t: [1.0 * (np.maximum(u.y, 0) < 1e9 - 2), -p.v],
    )
    assert solve(machine, (0, 9), wrt=["v"]).sensitivity("x", "v")[-1] == pytest.approx(2 / 0.7**2, rel=1e-5)


def test_an_event_whose_condition_stops_at_zero():
    reset = Event(when=lambda u, x, p, t: np.minimum(t - p.s, 2) >= 2, effect=lambda u, x, p, t: {"x": 0})
    machine = ContinuousMachine(
        states={"x": 0}, params={"s": 1.3}, dynamics=lambda u, x, p, t: [1], events=[reset]
    )
    assert solve(machine, (0, 9), wrt=["s"]).sensitivity("x", "s")[-1] == pytest.approx(-1)


def test_outputs_initial_values_and_pickles():
    machine = decay(outputs=["square"], readout=lambda u, x, p, t: {"square": p.k * u.x**2})
    solution = pickle.loads(pickle.dumps(solve(machine, (0, 3), wrt=["k", "x"], **TIGHT)))
    t, x = solution.t, 2 * np.exp(-0.5 * solution.t)
    assert solution.sensitivity("x", "k") == pytest.approx(-t * x, abs=1e-8)
    assert solution.sensitivity("x", "initial.x") == pytest.approx(x / 2)
    assert solution.sensitivity("square", "k") == pytest.approx(x**2 * (1 - t), abs=1e-8)


def test_arrays_and_inputs():
    machine = ContinuousMachine(
        inputs=["inflow"],
        states={"x": [1.0, 2.0]},
        params={"k": [0.1, 0.2]},
        dynamics=lambda u, x, p, t: {"x": x.inflow - p.k * u.x},
    )
    solution = solve(machine, (0, 1), inputs={"inflow": 0}, wrt=["k", "inflow"], t_eval=[1], **TIGHT)
    k = np.array([0.1, 0.2])
    assert solution.sensitivity("x", "k")[..., 0] == pytest.approx(np.diag(-np.exp(-k) * [1, 2]))
    assert solution.sensitivity("x[1]", "k[1]") == pytest.approx([-2 * math.exp(-0.2)])
    assert solution.sensitivity("x", "inflow")[:, 0] == pytest.approx((1 - np.exp(-k)) / k)
    with pytest.raises(ValueError, match="input inflow varies in time"):
        solve(machine, (0, 1), inputs={"inflow": lambda t: t}, wrt=["inflow"])


def test_a_run_that_forgot_its_steps(monkeypatch):
    monkeypatch.setattr("machines.integrate.trajectory.Trajectory.has_forgotten", lambda *_: True)
    solution = solve(decay(), (0, 3), wrt=["k"], t_eval=[1, 3], keep=["x"])
    assert solution.sensitivity("x", "k") == pytest.approx([-2 * math.exp(-0.5), -6 * math.exp(-1.5)], 1e-5)


def test_mass_action_among_a_billion_and_stiffness():
    def dynamics(u, x, p, t):
        return {"S": -p.b * u.S * u.I, "I": p.b * u.S * u.I - 0.1 * u.I, "fast": 1e5 * (u.I - u.fast)}

    machine = ContinuousMachine(states={"S": 1e9, "I": 1, "fast": 1}, params={"b": 2e-10}, dynamics=dynamics)
    solution = solve(machine, (0, 2000), wrt=["b"])
    left = solution["S"][-1]
    # The final size solves log(S/N) = −b·(N − S)/0.1.
    assert solution.sensitivity("S", "b")[-1] == pytest.approx(-(1e9 - left) / (0.1 / left - 2e-10), 1e-4)


def test_what_is_refused():
    with pytest.raises(KeyError, match="no parameter or state 'kk'"):
        solve(decay(), (0, 1), wrt=["kk"])
    with pytest.raises(KeyError, match=r"wrt=\['x'\]"):
        solve(decay(), (0, 1), wrt=["k"]).sensitivity("x", "x")
    hidden = ContinuousMachine(states={"x": 1}, params={"k": 1}, dynamics=lambda u, x, p, t: [-float(u.x)])
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="stays in Python"):
        solve(hidden, (0, 1), wrt=["k"])


STEPS = Series([0, 1, 2.5, 4], [1, 0.2, 1.5, 1], kind="step", outside="repeat")
SAW = Series([0, 1, 3], [0, 1, 2], outside="repeat")

# Terms of x', each with its own kind of dependence on a, b and c, which all lie between 1 and 2.
TERMS = {
    "smooth": lambda u, h, p, t: np.sin(p.a * t) * u.y / (p.b + u.x**2),
    "kinks": lambda u, h, p, t: np.sqrt(np.maximum(np.sin(t) - p.a / 4, 0)) ** 3 - 0.1 * abs(u.y - p.b),
    "window": lambda u, h, p, t: (p.a <= t) * (t < p.a + p.b) * u.y + (t >= p.a) * 0.3,
    "yearly": lambda u, h, p, t: np.where(t % (p.b + 1) < p.a, 1, -0.2 * u.x),
    "sawtooth": lambda u, h, p, t: (t + p.a) % p.b + 0.1 * np.floor(p.c * t),
    "tables": lambda u, h, p, t: STEPS(t - p.a) + SAW(p.b * t),
    "threshold": lambda u, h, p, t: np.where(u.y > p.c, 1, 0.1 * p.a),
    "stock": lambda u, h, p, t: np.where(u.stock <= 0, 0, p.a),
    "lag": lambda u, h, p, t: -0.3 * h(t - p.a).x + h(t - p.b / 8).y,
    "lag of a state": lambda u, h, p, t: h(t - p.c - 0.1 * np.sin(u.y)).y,
    "lagged switch": lambda u, h, p, t: np.where(h(t - p.b).y > p.c, 1, 0),
    "integral": lambda u, h, p, t: 0.3 * h.integral(t - p.b).y,
}
EVENTS = {
    "none": [],
    "at": [Event(at=[0, 2.71], effect=lambda u, x, h, p, t: {"y": u.y * p.a / 2})],
    "schedule": [Event(at=lambda p: [p.a, p.b + p.c], effect=lambda u, x, h, p, t: {"y": u.y / 2 + t})],
    "clock": [Event(when=lambda u, x, h, p, t: t - p.a, effect=lambda u, x, h, p, t: {"y": u.y / 2 + t})],
    "rounds": [
        Event(when=lambda u, x, h, p, t: t % (2 * p.b) > p.a, effect=lambda u, x, h, p, t: {"y": u.y + 0.3})
    ],
    "both": [
        Event(when=lambda u, x, h, p, t: (t > p.b) & (u.y > 0.9), effect=lambda u, x, h, p, t: {"x": -u.x})
    ],
    "threshold": [
        Event(when=lambda u, x, h, p, t: u.y - p.c, direction=1, effect=lambda u, x, h, p, t: {"y": u.y / 3})
    ],
    "cascade": [
        Event(when=lambda u, x, h, p, t: t - 2 * p.b, effect=lambda u, x, h, p, t: {"y": u.y + 10}),
        Event(when=lambda u, x, h, p, t: u.y > 9, effect=lambda u, x, h, p, t: {"y": u.x / 9, "x": u.y / 9}),
    ],
}
HISTORIES = [None, lambda p, t: {"x": p.a + t, "y": np.where(t < -p.c / 3, p.b, 0.2) + np.sin(t)}]


def random_machine(terms, events, history, rng):
    def dynamics(u, x, h, p, t):
        return {
            "x": sum(TERMS[term](u, h, p, t) for term in terms) - 0.3 * u.x,
            "y": 0.6 + 0.1 * np.tanh(u.x) - 0.1 * p.c * u.y,
            "stock": np.where(u.stock > 0, -p.b, 0),
        }

    params = dict(zip("abc", rng.uniform(1, 2, 3), strict=True))
    states = {"x": lambda p: p.a * p.b, "y": 0.4, "stock": 4.0}
    return DelayMachine(states=states, params=params, dynamics=dynamics, events=events, history=history)


def check_against_differences(machine, times, names, read):
    span, step = (0, times[-1]), 1e-5
    solution = solve(machine, span, wrt=names, t_eval=times, **TIGHT)
    for name in names:
        if name in machine.params:
            moved = [machine.with_params({name: machine.params[name] + by}) for by in (step, -step)]
        else:
            moved = [
                machine.with_states({name: solve(machine, (-1, -1))[name][0] + by}) for by in (step, -step)
            ]
        above, below = (solve(each, span, t_eval=times, rtol=1e-12, atol=1e-13) for each in moved)
        for state in read:
            expected = (above[state] - below[state]) / (2 * step)
            assert solution.sensitivity(state, name) == pytest.approx(expected, rel=2e-4, abs=2e-4), name


@pytest.mark.parametrize("seed", range(len(EVENTS) * 2))
def test_every_kind_against_differences(seed):
    rng, kinds = np.random.default_rng(seed), list(TERMS)
    terms = [kinds[seed % len(kinds)], *rng.choice(kinds, 2, replace=False)]
    events = list(EVENTS.values())[seed % len(EVENTS)]
    machine = random_machine(terms, events, HISTORIES[seed % 2], rng)
    check_against_differences(machine, [0.77, 3.13, 6.9], ["a", "b", "c", "y", "stock"], ["x", "y"])

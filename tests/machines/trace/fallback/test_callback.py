"""Functions that stay in Python."""

import math
import random
import traceback

import numpy as np
import pytest

from machines import ContinuousMachine, DelayMachine, Event, Series, infection, oapply, r0, solve
from wiring import Diagram

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
called_back = pytest.mark.filterwarnings("ignore:.*cannot be traced")


def test_one_warning_names_the_line_and_the_traceable_spelling():
    def dynamics(u, x, p, t):
        return [np.exp(-float(u.x))]

    diagram = Diagram()
    for name in "abc":
        diagram.add_box(name)
    machine = oapply(diagram, [ContinuousMachine(states={"x": 0}, dynamics=dynamics) for _ in "abc"])
    with pytest.warns(
        UserWarning, match=r"test_callback.py, line \d+: return \[np.exp(?s:.*)np.exp"
    ) as caught:
        solve(machine, (0, 1))
        solution = solve(machine.with_states({"b.x": 0}), (0, 3), **TIGHT)
    assert [warning.filename for warning in caught] == [__file__]
    assert solution["b.x"][-1] == pytest.approx(math.log(4))


def test_only_the_untraceable_function_is_called_during_a_run():
    calls = []
    machine = ContinuousMachine(
        states={"x": 1},
        outputs=["y"],
        dynamics=lambda u, x, p, t: calls.append(1) or [-u.x],
        readout=lambda u, x, p, t: [math.log(float(u.x))],
    )
    with pytest.warns(UserWarning, match="readout cannot be traced"):
        machine.vector_field()
    calls_when_traced = len(calls)
    assert solve(machine, (0, 2), **TIGHT)["y"][-1] == pytest.approx(-2)
    assert len(calls) == calls_when_traced


@called_back
@pytest.mark.parametrize(("lag", "end"), [(0.5, -5 / 128), (1, -1 / 2), (1.5, -7 / 8)])
def test_a_lag_is_found_as_the_function_asks_for_it(lag, end):
    for then in (lambda p, t: t - p.lag, lambda p, t: t - math.sqrt(float(p.lag**2))):
        machine = DelayMachine(
            states={"x": 1}, params={"lag": 1}, dynamics=lambda u, x, h, p, t, s=then: [-float(h(s(p, t)).x)]
        )
        assert solve(machine, (0, 2), params={"lag": lag}, **TIGHT)["x"][-1] == pytest.approx(end, rel=1e-6)


@called_back
def test_a_lag_that_only_some_calls_ask_for_is_found():
    def dynamics(u, x, h, p, t):
        return [float(h(t - 1).x) if t > 2 else 1.0]

    assert solve(DelayMachine(states={"x": 0}, dynamics=dynamics), (0, 3), **TIGHT)["x"][-1] == pytest.approx(
        3.5
    )


@called_back
def test_initial_values_histories_and_events_can_be_called_back():
    machine = DelayMachine(
        states={"x": lambda p: math.exp(float(p.k))},
        params={"k": 1},
        dynamics=lambda u, x, h, p, t: [h(t - 5).x],
        history=lambda p, t: [math.cos(float(t + 5))],
        events=[Event(at=1, effect=lambda u, x, h, p, t: {"x": abs(float(-2 * u.x))})],
    )
    end = solve(machine, (0, 2), params={"k": 0}, **TIGHT)["x"][-1]
    assert end == pytest.approx(2 * (1 + math.sin(1)) + math.sin(2) - math.sin(1))


@called_back
@pytest.mark.parametrize(
    "lagged",
    [
        lambda h, p, t: float(h(t - 1).x) if p.n > 2 else 0.0,
        lambda h, p, t: sum(h(t - 1).x for _ in range(p.n)) / p.n,
        lambda h, p, t: float(h(t - (1 if p.n > 2 else 2)).x),
    ],
)
def test_a_lag_that_only_other_parameters_bring_out_is_found_during_the_run(lagged):
    machine = DelayMachine(
        states={"x": 1}, params={"n": 1}, dynamics=lambda u, x, h, p, t: [-lagged(h, p, t)]
    )
    assert solve(machine, (0, 3), params={"n": 3}, **TIGHT)["x"][-1] == pytest.approx(-1 / 6)


@called_back
def test_keep_may_be_an_iterator_when_the_run_starts_again_for_a_new_lag():
    def dynamics(u, x, h, p, t):
        return [-float(h(t - 1).x) if p.n > 2 else 0.0]

    machine = DelayMachine(states={"x": 1}, params={"n": 1}, dynamics=dynamics)
    solution = solve(machine, (0, 3), params={"n": 3}, keep=iter(["x"]), **TIGHT)
    assert solution["x"][-1] == pytest.approx(-1 / 6)


PULSE = Series([0, 200.3, 200.35], [0, 1, 0], kind="step", outside="hold")


@called_back
@pytest.mark.parametrize(
    "pulse",
    [lambda t: 1 if 200.3 <= t < 200.35 else 0, lambda t: np.where(t % 200.3 < 0.05, t > 1, 0), PULSE],
)
def test_the_switches_of_a_function_that_is_called_back_are_not_stepped_over(pulse):
    machine = ContinuousMachine(states={"x": 0}, dynamics=lambda u, x, p, t: [np.exp(-float(u.x)) * pulse(t)])
    assert solve(machine, (0, 365))["x"][-1] == pytest.approx(math.log(1.05))


@called_back
def test_a_lookup_by_day_is_integrated_exactly():
    machine = ContinuousMachine(states={"x": 0}, dynamics=lambda u, x, p, t: [[1, 20, 300][int(t)]])
    assert solve(machine, (0, 3))["x"][-1] == pytest.approx(321, rel=1e-12)


def test_a_function_that_remembers_is_called_back_from_the_state_it_was_in():
    memory = {"tripped": False}

    def latch(u, x, p, t):
        if t > 5:
            memory["tripped"] = True
        return [1 if memory["tripped"] else 0]

    with pytest.warns(UserWarning, match="keeps a value"):
        field = ContinuousMachine(states={"x": 0}, dynamics=latch).vector_field()
    assert [field(t, [0])[0] for t in (0, 6, 0)] == [0, 1, 1]


def test_a_function_that_catches_division_by_zero_is_called_back():
    def dynamics(u, x, p, t):
        try:
            return [min(1 / p.k, 5)]
        except ZeroDivisionError:
            return [0]

    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        assert (
            ContinuousMachine(states={"x": 0}, params={"k": 1}, dynamics=dynamics).vector_field({"k": 0})(
                0, [0]
            )
            == 0
        )


@called_back
def test_a_branch_that_returns_nothing_matters_only_if_it_is_taken():
    def dynamics(u, x, p, t):
        if p.mode == 1:
            return [2]

    machine = ContinuousMachine(states={"x": 0}, params={"mode": 1}, dynamics=dynamics)
    assert solve(machine, (0, 1))["x"][-1] == pytest.approx(2)
    with pytest.raises(ValueError, match="must return a list"):
        solve(machine, (0, 1), params={"mode": 0})


@called_back
def test_a_loop_that_probing_missed_is_refused_when_it_closes():
    box = ContinuousMachine(
        inputs=["a"],
        states={"x": 0},
        outputs=["y"],
        dynamics=lambda u, x, p, t: [x.a],
        readout=lambda u, x, p, t: [math.sin(float(x.a)) if t > 7000 else 1],
    )
    diagram = Diagram()
    diagram.add_box("box", ["a"], ["y"])
    diagram.add_wire("box.y", "box.a")
    machine = oapply(diagram, box)
    assert solve(machine, (0, 10))["x"][-1] == pytest.approx(10)
    with pytest.raises(ValueError, match=r"algebraic loop.*computes y"):
        solve(machine, (6990, 7010))


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw", [random.random, np.random.rand, GENERATOR.random, lambda: np.random.default_rng().random()]
)
def test_a_random_number_is_never_frozen(draw):
    machine = ContinuousMachine(states={"x": 0}, dynamics=lambda u, x, p, t: [draw()])
    with pytest.warns(UserWarning, match="cannot be traced"):
        field = machine.vector_field()
    assert field(0, [0]) != field(0, [0])


def test_a_rare_random_branch_is_noticed():
    machine = ContinuousMachine(states={"x": 0}, dynamics=lambda u, x, p, t: [GENERATOR.random() < 1e-9])
    with pytest.warns(UserWarning, match="random numbers"):
        machine.vector_field()


class Drought(Exception):
    pass


@called_back
@pytest.mark.parametrize("fails_from", [-math.inf, 5])
@pytest.mark.parametrize("method", ["auto", "LSODA"])
def test_an_exception_arrives_with_its_own_type_and_traceback(fails_from, method):
    def dynamics(u, x, p, t):
        if t > fails_from:
            raise Drought("no rain")
        return [1.0]

    with pytest.raises(Drought, match="no rain") as raised:
        solve(ContinuousMachine(states={"x": 0}, dynamics=dynamics), (0, 10), method=method)
    assert traceback.extract_tb(raised.tb)[-1].line == 'raise Drought("no rain")'


@called_back
def test_a_guard_that_the_run_never_trips_does_no_harm():
    def dynamics(u, x, p, t):
        if u.x < 0:
            raise Drought
        return [-u.x]

    end = solve(ContinuousMachine(states={"x": 1}, dynamics=dynamics), (0, 1), **TIGHT)["x"][-1]
    assert end == pytest.approx(1 / math.e)


@pytest.mark.slow
@called_back
def test_an_iteration_that_only_ends_for_sensible_values_is_solved():
    def root(a):
        z = 1.0
        while not abs(z * z - a) <= 1e-12 * a:
            z = (z + a / z) / 2
        return z

    machine = ContinuousMachine(
        inputs=["a"],
        states={"x": 1},
        outputs=["y"],
        dynamics=lambda u, x, p, t: [root(u.x)],
        readout=lambda u, x, p, t: [root(x.a)],
    )
    solution = solve(machine, (0, 2), inputs={"a": 49}, **TIGHT)
    assert [solution["x"][-1], solution["y"][-1]] == pytest.approx([4, 7])


@pytest.mark.slow
@called_back
def test_a_loop_that_counts_rounds_by_a_whole_parameter_is_solved():
    def rounds(u, x, p, t):
        day, every, count = 0, int(p.every), 0
        while day <= t:
            day, count = day + every, count + 1
        return [count]

    machine = ContinuousMachine(states={"x": 0}, params={"every": 10}, dynamics=rounds)
    assert solve(machine, (0, 30), **TIGHT)["x"][-1] == pytest.approx(10 + 20 + 30)


@called_back
def test_an_output_read_after_its_function_s_surroundings_have_changed_gets_a_warning():
    settings, calls = {"scale": 1.0}, []
    machine = ContinuousMachine(
        states={"x": 0},
        outputs=["y"],
        dynamics=lambda u, x, p, t: [1],
        readout=lambda u, x, p, t: calls.append(t) or [settings["scale"] * math.exp(float(u.x))],
    )
    solution, kept = solve(machine, (0, 1)), solve(machine, (0, 1), keep=["y"])
    assert solution["y"][-1] == solution["y"][-1] == pytest.approx(math.e)
    settings["scale"] = 2.0
    assert [solution["x"][-1], kept["y"][-1]] == pytest.approx([1, math.e])
    with pytest.warns(UserWarning, match="readout is called in Python.*changed since the run") as caught:
        solution["y"]
    assert caught[0].filename == __file__


@called_back
def test_r0_leaves_out_imported_infections():
    def dynamics(u, x, p, t):
        new = infection(0.5 * float(u.S) * u.I) + infection(0.01 * u.S + 0.001, imported=True)
        return [0.2 * u.I - new, new - 0.2 * u.I]

    model = ContinuousMachine(states={"S": 1.0, "I": 0.0}, dynamics=dynamics, infected=["I"])
    assert r0(model) == pytest.approx(2.5)
    assert model.vector_field()(0, [1, 0])[1] == pytest.approx(0.011)

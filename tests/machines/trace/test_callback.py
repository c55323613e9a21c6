"""Functions that stay in Python."""

import math
import random
import traceback

import numpy as np
import pytest

from machines import ContinuousMachine, DelayMachine, Event, oapply, solve
from wiring import Diagram

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
called_back = pytest.mark.filterwarnings("ignore:.*cannot be traced")


def test_one_warning_names_the_line_and_the_traceable_spelling():
    def dynamics(u, x, p, t):
        return [math.exp(-u.x)]

    diagram = Diagram()
    for name in "abc":
        diagram.add_box(name)
    machine = oapply(diagram, [ContinuousMachine(states={"x": 0}, dynamics=dynamics) for _ in "abc"])
    with pytest.warns(
        UserWarning, match=r"test_callback.py, line \d+: return \[math.exp(?s:.*)np.exp"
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
        readout=lambda u, x, p, t: [math.log(u.x)],
    )
    with pytest.warns(UserWarning, match="readout cannot be traced"):
        machine.vector_field()
    calls_when_traced = len(calls)
    assert solve(machine, (0, 2), **TIGHT)["y"][-1] == pytest.approx(-2)
    assert len(calls) == calls_when_traced


@called_back
@pytest.mark.parametrize(("lag", "end"), [(0.5, -5 / 128), (1, -1 / 2), (1.5, -7 / 8)])
def test_a_lag_is_found_as_the_function_asks_for_it(lag, end):
    for then in (lambda p, t: t - p.lag, lambda p, t: t - math.sqrt(p.lag**2)):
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
        states={"x": lambda p: math.exp(p.k)},
        params={"k": 1},
        dynamics=lambda u, x, h, p, t: [h(t - 5).x],
        history=lambda p, t: [math.cos(t + 5)],
        events=[Event(at=1, effect=lambda u, x, h, p, t: {"x": math.fabs(-2 * u.x)})],
    )
    end = solve(machine, (0, 2), params={"k": 0}, **TIGHT)["x"][-1]
    assert end == pytest.approx(2 * (1 + math.sin(1)) + math.sin(2) - math.sin(1))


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

import math
import pickle
import subprocess
import sys
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from machines import ContinuousMachine, DelayMachine, Event, Parameter, Series, oapply, solve
from wiring import Diagram, PortType


def decay(**changes):
    usual = {"states": {"x": 1.0}, "params": {"k": 2.0}, "dynamics": lambda u, x, p, t: [-p.k * u.x]}
    return ContinuousMachine(**usual | changes)


def rates(machine, t=0.0):
    return list(machine.vector_field()(t, machine.initial_state()))


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda u, x, p, t: [p.k * u.b, p.k * u.a],
        lambda u, x, p, t: {"b": p["k"] * u["a"], "a": p["k"] * u["b"]},
        lambda u, x, p, t: (p[0] * u[-1], p[0] * u[0]),
        lambda u, x, p, t: (lambda a, b, k: np.array([k * b, k * a]))(*u, *p),
        lambda u, x, p, t: (lambda a, b: [b * p.k, a * p.k])(**u),
        lambda u, x, p, t: p.k * u[::-1],
        lambda u, x, p, t: namedtuple("Rates", "b a")(b=p.k * u.a, a=p.k * u.b),
        lambda u, x, p, t: pd.Series({"b": p.k * u.a, "a": p.k * u.b}),
        lambda u, x, p, t: np.array([[0, 2], [2, 0]]) @ u,
    ],
)
def test_values_are_read_by_attribute_name_position_or_unpacking(dynamics):
    assert rates(decay(states={"a": 1, "b": 10}, dynamics=dynamics)) == [20, 2]


def test_a_name_may_be_one_that_a_dict_uses_or_no_identifier():
    machine = decay(states={"items": 2, "é x": 3}, dynamics=lambda u, x, p, t: [u["é x"], u.items])
    assert rates(machine) == [3, 2]


def test_array_states_lie_flat_and_are_named_by_element():
    machine = decay(
        states={"grid": [[1, 2], [3, 4]], "total": 0},
        dynamics=lambda u, x, p, t: {"grid": u.grid.T, "total": u.grid.sum()},
    )
    assert machine.state_names == ("grid[0,0]", "grid[0,1]", "grid[1,0]", "grid[1,1]", "total")
    assert rates(machine) == [1, 3, 2, 4, 10]
    assert rates(machine.with_states({"grid": 1, "grid[0,1]": 5})) == [1, 1, 5, 1, 8]


def test_the_rate_of_an_only_array_needs_no_list_around_it():
    assert rates(decay(states={"x": [[1, 2], [3, 4]]}, dynamics=lambda u, x, p, t: u.x.T)) == [1, 3, 2, 4]


def test_an_initial_value_follows_the_parameters_until_it_is_set():
    machine = decay(states={"x": lambda p: 10 * p.k})
    assert list(machine.with_params({"k": 3}).initial_state()) == [30]
    assert list(machine.with_states({"x": 1}).with_params({"k": 3}).initial_state()) == [1]


def test_a_machine_never_changes():
    start = np.array([1.0, 2.0])
    machine = decay(states={"x": start})
    start[0] = machine.initial_state()[1] = 9
    machine.with_params({"k": 5}).with_states({"x": 5})
    with pytest.raises(AttributeError, match="with_params"):
        machine.params = {}
    assert rates(machine) == [-2, -4]


def test_a_parameter_keeps_its_meaning_when_its_value_changes():
    given = Parameter(2, symbol="κ", unit="1/day", doc="Loss.", bounds=(0, None))
    k = decay(params={"k": given}).with_params({"k": 3}).params["k"]
    assert (k, k.symbol, k.unit, k.doc, k.bounds) == (3, "κ", "1/day", "Loss.", (0, math.inf))


def test_the_vector_field_serves_scipy():
    field = decay().vector_field({"k": 0.5})
    run = solve_ivp(field, (0, 2), [1.0], method="Radau", vectorized=True, rtol=1e-9, atol=1e-12)
    assert_allclose(run.y[0, -1], 1 / math.e, rtol=1e-7)


def test_a_delayed_vector_field_takes_the_history():
    machine = DelayMachine(states={"x": 1}, dynamics=lambda u, x, h, p, t: h(t - 2).x + h.integral(t - 1).x)
    assert_allclose(machine.vector_field()(3.0, [9.0], lambda s: [s * s]), [1 + 19 / 3])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": ["x"]}, "states must be a dict"),
        ({"states": {"a.b": 1}}, "cannot hold a dot"),
        ({"states": {"x": math.nan}}, "initial value of x must be finite"),
        ({"params": {"k": "fast"}}, "parameter k must be a number"),
        ({"params": {"k": math.nan}}, "k = nan"),
        ({"params": {"k": Parameter(2, bounds=(0, 1))}}, r"k = 2 \(it must be from 0 to 1\)"),
        ({"params": {"k": Parameter(2, bounds=(3, 1))}}, "bounds of k"),
        ({"dynamics": None}, r"states \(x\) need dynamics"),
        ({"outputs": ["a", "b"]}, "Give a readout"),
        ({"inputs": ["a", "a"]}, "'a' is twice"),
        ({"infected": ["xx"]}, "no state 'xx'. Did you mean x"),
        ({"events": [lambda u, x, p, t: 0]}, "must be Event objects"),
        ({"dynamics": lambda t, y: -y}, r"must take \(u, x, p, t\), but takes \(t, y\)"),
        ({"dynamics": lambda u, x, h, p, t: 0}, "DelayMachine"),
    ],
)
def test_a_bad_definition_is_refused_at_once(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        decay(**changes)


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (lambda u, x, p, t: [1], r"returned 1 value, but must return 2: one for each state \(S, I\)"),
        (lambda u, x, p, t: [1, 2, math.exp(t)], "returned 3 values, but must return 2"),
        (lambda u, x, p, t: {"S": 1}, "no value for the state I"),
        (lambda u, x, p, t: {"S": 1, "I": 1, "i": 1}, "no state 'i'. Did you mean I"),
        (lambda u, x, p, t: None, "must return a list or a dict"),
        (lambda u, x, p, t: [1, [2, 3]], "must give a number for I"),
        (lambda u, x, p, t: [1, p.kk], "no parameter 'kk'. Did you mean k"),
    ],
)
def test_a_function_that_returns_the_wrong_things_is_refused_by_name(dynamics, message):
    with pytest.raises(ValueError, match=message):
        rates(decay(states={"S": 1, "I": 1}, dynamics=dynamics))


@pytest.mark.parametrize("dynamics", [lambda u, x, p, t: u.a, lambda u, x, p, t: [u.a[:1], u.b]])
def test_a_short_array_is_not_stretched_to_fit(dynamics):
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        rates(decay(states={"a": [1, 2], "b": [3, 4]}, dynamics=dynamics))


def test_the_past_can_be_asked_for_an_array_of_times():
    machine = DelayMachine(
        states={"x": 1, "y": 1}, dynamics=lambda u, x, h, p, t: [[1, 10] @ h(t - np.array([1, 2])).y, 0]
    )
    assert list(machine.vector_field()(5.0, [0, 0], lambda s: [0, s])) == [34, 0]


def test_a_state_cannot_be_assigned_to():
    def clamp(u, x, p, t):
        u.x = max(u.x, 0)
        return [-u[0]]

    with pytest.raises(ValueError, match="cannot be assigned"):
        rates(decay(dynamics=clamp))


def test_an_output_must_have_the_size_of_its_type():
    with pytest.raises(ValueError, match=r"shape \(3,\) for y"):
        rates(decay(outputs={"y": PortType("ages", size=3)}, readout=lambda u, x, p, t: [[t, t]]))


def composite():
    table, diagram = Series([0, 10], [0, 20]), Diagram()
    diagram.add_box("box")
    machine = decay(
        states={"x": lambda p: p.k},
        dynamics=lambda u, x, p, t: [table(t) - p.k * u.x],
        events=[Event(at=1, effect=lambda u, x, p, t: {"x": 0})],
    )
    return oapply(diagram, machine).with_params({"k": 3})


def test_a_machine_that_has_run_can_be_pickled():
    machine = composite()
    before = solve(machine, (0, 2))
    twin = pickle.loads(pickle.dumps(machine))
    assert twin.diagram == machine.diagram
    assert_allclose(solve(twin, (0, 2)).y, before.y)


@pytest.mark.slow
def test_a_machine_with_lambdas_reaches_another_process():
    script = "import pickle, sys; m = pickle.load(sys.stdin.buffer); print(m.vector_field()(1, [2.0])[0])"
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(composite()), capture_output=True
    )
    assert done.stdout.strip() == b"-4.0", done.stderr


def test_a_row_of_a_table_gives_numbers_by_name_and_an_array_is_refused():
    machine = ContinuousMachine(
        inputs=["a", "b"],
        states=pd.Series({"S": 1.0, "I": 2.0}),
        params=pd.Series({"k": 3.0}),
        dynamics=lambda u, x, p, t: [p.k * u.I, x.a - x.b],
    )
    field = machine.vector_field(inputs=pd.Series({"b": 1.0, "a": 5.0}))
    assert list(field(0, machine.initial_state())) == [6, 4]
    with pytest.raises(TypeError, match="states must be a dict"):
        ContinuousMachine(states=np.ones(2), dynamics=lambda u, x, p, t: -u)


def test_a_computed_initial_value_follows_the_parameters_and_what_its_function_reads():
    scale = [2.0]
    machine = ContinuousMachine(
        states={"y": lambda p: scale[0] * p.a}, params={"a": 3.0}, dynamics=lambda u, x, p, t: [0.0]
    )
    assert solve(machine, (0, 1))["y"][0] == 6
    assert solve(machine, (0, 1), params={"a": 4.0})["y"][0] == 8
    assert solve(machine.with_params({"a": 5.0}), (0, 1))["y"][0] == 10
    assert solve(machine, (0, 1), {"y": 1.0})["y"][0] == 1
    assert solve(machine, (0, 1))["y"][0] == 6
    scale[0] = 10.0
    assert solve(machine, (0, 1))["y"][0] == 30

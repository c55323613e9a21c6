"""A flow that takes from an empty state is named. A state that may be negative is left in peace."""

import warnings

import numpy as np
import pytest

from machines import ContinuousMachine, Flow, solve


def with_flows(flows, states=None, **more):
    return ContinuousMachine(states=states or {"S": 0.0, "I": 10.0}, flows=flows, **more)


@pytest.mark.parametrize("options", [{}, {"method": "BDF"}, {"method": "euler", "dt": 1}, {"t_eval": [50]}])
@pytest.mark.parametrize("nonnegative", [[], ["I"], ["S"]])
def test_a_rate_for_each_member_given_as_the_total_is_named(options, nonnegative):
    machine = with_flows(lambda u, x, p, t: {"recovery": Flow("I", "S", 0.3)}, nonnegative=nonnegative)
    with pytest.warns(UserWarning, match=r"negative: I at t = 33\.3333\. The flow recovery takes from I "):
        solution = solve(machine, (0, 50), **options)
    assert solution["I"][-1] == pytest.approx(-5)


def test_only_the_flow_that_does_not_stop_is_named():
    def flows(u, x, p, t):
        return {"death": Flow("I", None, 0.01 * u.I), "treatment": Flow("I", "S", 0.1 * u.S + 1)}

    with pytest.warns(UserWarning, match="The flow treatment takes from I "):
        solve(with_flows(flows), (0, 50))


def test_a_flow_that_starts_later_from_an_empty_element_of_an_array_is_named():
    def flows(u, x, p, t):
        return {"doses": Flow("stock", None, np.array([0.0, 1.0]) * (5 < t < 6))}

    with pytest.warns(UserWarning, match=r"stock\[1\] at t = 5\. The flow doses\[1\] takes"):
        solve(with_flows(flows, {"stock": np.zeros(2)}), (0, 50))


@pytest.mark.parametrize(
    ("start", "inflow", "drift", "outflow"),
    [
        (1.0, -1.0, 0.0, lambda x: 0.1 * x),
        (1.0, 0.0, -1.0, lambda x: 0.1 * x),
        (1.0, 0.0, -1.0, lambda x: 0.1),
        (-1.0, 0.0, 0.0, lambda x: 0.1),
    ],
)
def test_a_state_that_is_negative_for_another_reason_gives_no_warning(start, inflow, drift, outflow):
    machine = with_flows(
        lambda u, x, p, t: {"in": Flow(None, "x", inflow), "out": Flow("x", None, outflow(u.x))},
        {"x": start},
        dynamics=lambda u, x, p, t: [drift],
    )
    with warnings.catch_warnings(action="error"):
        assert solve(machine, (0, 10))["x"][-1] < -1

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from machines import ContinuousMachine, DelayMachine, Flow, equilibrium, infection, oapply, r0, solve
from wiring import Diagram

TIGHT = {"rtol": 1e-10, "atol": 1e-10}


def box(flows, states=None, **more):
    return ContinuousMachine(states=states or {"A": 1.0, "B": 0.0}, flows=flows, **more)


def sir():
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "I", infection(p.beta * u.S * u.I / (u.S + u.I + u.R))),
            "recovered": Flow("I", "R", p.gamma * u.I),
            "born": Flow(None, "S", 10.0),
            **{f"died_{name}": Flow(name, None, 0.01 * u[name]) for name in "SIR"},
        }

    return box(flows, {"S": 990, "I": 10, "R": 0}, params={"beta": 0.3, "gamma": 0.1}, infected=["I"])


def test_flows_give_the_equations_written_by_hand():
    def by_hand(t, y):
        S, I, R = y
        new = 0.3 * S * I / 1000
        return [10 - new - 0.01 * S, new - 0.11 * I, 0.1 * I - 0.01 * R]

    times = np.linspace(0, 200, 21)
    exact = solve_ivp(by_hand, (0, 200), [990, 10, 0], t_eval=times, **TIGHT).y
    solution = solve(sir(), (0, 200), t_eval=times, **TIGHT)
    assert solution.y == approx(exact, rel=1e-7)
    assert solution["infected"] == approx(0.3 * exact[0] * exact[1] / 1000, rel=1e-7)
    assert r0(sir()) == approx(0.3 / 0.11)
    rest = equilibrium(sir())
    assert rest["recovered"] == approx(0.1 * rest["I"])


def test_flows_add_to_dynamics_which_may_leave_states_out():
    machine = box(lambda u, x, p, t: {"f": Flow("A", "B", 2 * u.A)}, dynamics=lambda u, x, p, t: {"B": -u.B})
    assert machine.vector_field()(0, [3, 5]) == approx([-6, 1])


def test_a_dict_moves_several_members():
    machine = box(lambda u, x, p, t: {"pairing": Flow({"A": 2}, "B", u.A**2)})
    assert machine.vector_field()(0, [3, 0]) == approx([-18, 9])


def test_arrays_flow_element_by_element_and_in_parts():
    def flows(u, x, p, t):
        return {
            "aged": Flow(("A", slice(0, 2)), ("A", slice(1, 3)), u.A[:2]),
            "fell": Flow("A", "B", 0.1 * u.A),
            "born": Flow(None, ("A", 0), 7),
        }

    machine = box(flows, {"A": [1.0, 2, 4], "B": np.zeros(3)})
    assert machine.vector_field()(0, machine.initial_state()) == approx([5.9, -1.2, 1.6, 0.1, 0.2, 0.4])
    assert solve(machine, (0, 1))["aged"][:, 0] == approx([1, 2])


def test_a_delay_machine_has_flows_too():
    machine = DelayMachine(states={"x": 1.0}, flows=lambda u, x, h, p, t: {"f": Flow("x", None, h(t - 1).x)})
    assert solve(machine, (0, 3))["x"][-1] == approx(-1 / 6, abs=1e-6)


def test_flows_may_branch_and_may_stay_in_python():
    machine = box(lambda u, x, p, t: {"f": Flow("A", "B", u.A if t < 1 else 0)})
    assert solve(machine, (0, 2))["A"][-1] == approx(np.exp(-1), rel=1e-5)
    with pytest.warns(UserWarning, match="flows"):
        solution = solve(box(lambda u, x, p, t: {"f": Flow("A", "B", float(u.A))}), (0, 2))
    assert solution["A"][-1] == approx(np.exp(-2), rel=1e-5)


def test_a_name_is_a_state_then_an_output_then_a_flow():
    inner = box(
        lambda u, x, p, t: {"A": Flow("A", "B", 2), "y": Flow("A", "B", 3), "f": Flow("A", "B", 4)},
        outputs=["y"],
        readout=lambda u, x, p, t: [9],
    )
    diagram = Diagram()
    for name in "ab":
        diagram.add_box(name, outputs=["y"])
    solution = solve(oapply(diagram, inner), (0, 0.1))
    assert [solution[name][0] for name in ("a.A", "a.y", "b.f")] == [1, 9, 4]
    assert solution["*.y"][:, 0].tolist() == [9, 9]
    assert solve(oapply(diagram, inner), (0, 0.1), keep=["a.f"])["f"][0] == 4


@pytest.mark.parametrize(
    ("flow", "cause"),
    [
        (lambda u: Flow("A", "C", 1), "'C', which is not a state"),
        (lambda u: Flow(("V", slice(1)), "V", 1), "shapes differ"),
        (lambda u: Flow("A", "V", after=1), "from the one state A to an array"),
        (lambda u: Flow("A", "B", u.V), "must give a number"),
        (lambda u: Flow("A", "B", 1, after=2), "either a rate or after"),
        (lambda u: Flow("A", "B"), "either a rate or after"),
        (lambda u: Flow("A", "B", 1, speed=2), "goes with after"),
        (lambda u: Flow(None, "B", after=2), "source must be the one state"),
        (lambda u: Flow({"A": 1.5}, "B", 1), "whole number"),
        (lambda u: Flow(("V", 5), None, 1), "the part 5 of V"),
        (lambda u: Flow(u.A, "B", 1), "name in quotes"),
        (lambda u: u.A, "must be a Flow"),
        (lambda u: Flow("A", "B" if u.A > 1 else None, 1), "not the same in every call"),
    ],
)
def test_a_bad_flow_is_refused_by_name(flow, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        solve(box(lambda u, x, p, t: {"odd": flow(u)}, {"A": 1, "B": 0, "V": [1, 2]}), (0, 1))
    assert "odd" in str(refusal.value)


def test_a_flow_between_a_number_and_an_array_is_one_for_each_element():
    def flows(u, x, p, t):
        return {"out": Flow("A", "V", np.array([1, 2]) * u.A), "back": Flow("V", "B", 0.5 * u.V)}

    machine = box(flows, {"A": 3.0, "V": [4, 6], "B": 0})
    assert machine.vector_field()(0, machine.initial_state()) == approx([-9, 1, 3, 5])
    assert machine.flows["out[1]"][:2] == (("A",), ("V[1]",))

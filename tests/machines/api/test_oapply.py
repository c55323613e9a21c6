"""Small diagrams whose answers can be worked out by hand."""

import math
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from machines import ContinuousMachine, DelayMachine, oapply, solve
from wiring import Diagram, Port, PortType, WiringError

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
relax = ContinuousMachine(
    inputs=["x"], states={"u": 0.0}, outputs=["y"], dynamics=lambda u, x, p, t: [x.x - u.u]
)
integrator = ContinuousMachine(inputs=["x"], states={"u": 0.0}, outputs=["y"], dynamics=lambda u, x, p, t: x)


def function(readout, inputs=("x",), outputs=("y",)):
    return ContinuousMachine(inputs=inputs, outputs=outputs, readout=readout)


def diagram(boxes, wires, inputs=("x",), outputs=("y",)):
    made = Diagram(inputs, outputs)
    for name in boxes:
        made.add_box(name, ["x"], ["y"])
    made.add_wires(wires)
    return made


def wired(wires, **machines):
    made = Diagram()
    for name, machine in machines.items():
        made.add_box(name, machine.inputs, machine.outputs)
    made.add_wires(wires)
    return oapply(made, machines)


def field_and_output(machine, state):
    field = machine.vector_field(inputs={"x": 200})(0, state)
    return list(field), solve(machine, (0, 1), state, inputs={"x": 200})["y"][0]


SERIES = diagram("ab", [("x", "a.x"), ("a.y", "b.x"), ("b.y", "y")])
PARALLEL = diagram("ab", [("x", "a.x"), ("x", "b.x"), ("a.y", "y"), ("b.y", "y")])


def test_boxes_in_series_feed_each_other():
    assert field_and_output(oapply(SERIES, relax), [-1, 29]) == ([201, -30], 29)


def test_an_input_is_copied_and_outputs_are_added():
    assert field_and_output(oapply(PARALLEL, [relax, relax]), [-1, 29]) == ([201, 171], 28)


def test_a_box_can_feed_itself():
    feedback = diagram("a", [("x", "a.x"), ("a.y", "a.x"), ("a.y", "y")])
    assert field_and_output(oapply(feedback, relax), [-1]) == ([200], -1)


def test_a_composite_fills_a_box_as_its_diagram_would():
    deep = oapply(PARALLEL, {"a": oapply(SERIES, relax), "b": relax})
    flat = oapply(PARALLEL.substitute({"a": SERIES}), relax)
    for machine in (deep, flat):
        assert machine.state_names == ("a.a.u", "a.b.u", "b.u")
        assert field_and_output(machine, [-1, 5.5, 20]) == ([201, -6.5, 180], 25.5)


def plant(double):
    return ContinuousMachine(
        inputs=["u"],
        states={"x": 1.0},
        outputs=["y1", "y2"],
        dynamics=lambda u, x, p, t: [x.u],
        readout=lambda u, x, p, t: [double(x.u), u.x],
    )


def test_feedthrough_is_judged_port_by_port():
    solution = solve(wired([("plant.y2", "plant.u", -1)], plant=plant(lambda u: 2 * u)), (0, 1), **TIGHT)
    assert_allclose([solution["x"][-1], solution["y1"][-1]], [1 / math.e, -2 / math.e], rtol=1e-8)


@pytest.mark.parametrize("double", [lambda u: 2 * float(u), lambda u: 2 * u + 0 * int(u)])
def test_feedthrough_of_an_untraceable_readout_is_found_by_probing(double):
    with pytest.warns(UserWarning, match="readout cannot be traced"):
        solution = solve(wired([("plant.y2", "plant.u", -1)], plant=plant(double)), (0, 1), **TIGHT)
    assert_allclose([solution["x"][-1], solution["y1"][-1]], [1 / math.e, -2 / math.e], rtol=1e-8)
    with pytest.raises(WiringError, match="algebraic loop"):
        wired([("plant.y1", "plant.u")], plant=plant(double))


def test_an_algebraic_loop_is_refused_with_its_ports():
    a, b = function(lambda u, x, p, t: [1 + x.x]), function(lambda u, x, p, t: [x.x])
    with pytest.raises(WiringError, match="algebraic loop") as refusal:
        wired([("a.y", "b.x"), ("b.y", "a.x")], a=a, b=b)
    assert all(port in str(refusal.value) for port in ("a.x", "a.y", "b.x", "b.y"))


def test_a_chain_of_nested_gains_has_its_value_from_the_start():
    def gain(k):
        return oapply(diagram("a", [("x", "a.x"), ("a.y", "y")]), function(lambda u, x, p, t: [k * x.x]))

    boxes = {"one": function(lambda u, x, p, t: [1], inputs=()), "g2": gain(2), "g3": gain(3), "g5": gain(5)}
    boxes |= {"wire": oapply(diagram((), [("x", "y")]), {}), "sum": integrator}
    wires = [(f"{a}.y", f"{b}.x") for a, b in pairwise(boxes)]
    solution = solve(wired(wires, **dict(reversed(boxes.items()))), (0, 1))
    assert (solution["wire.y"][0], solution["sum.u"][-1]) == (30, pytest.approx(30))


def test_one_error_names_every_unwired_input():
    with pytest.raises(WiringError, match=r"h\.x, host\.x(?s:.*)default"):
        wired([], h=relax, host=relax)


def test_a_machine_may_have_more_outputs_and_more_inputs_with_defaults():
    wide = function(lambda u, x, p, t: [x.x + x.extra, 0], {"x": None, "extra": Port(default=5)}, ["y", "z"])
    machine = oapply(SERIES, [wide, relax])
    assert field_and_output(machine, [1]) == ([204], 1)


def test_ports_match_by_name_and_not_by_position():
    outer = Diagram(["a", "b"], ["y"])
    outer.add_box("box", ["b", "a"], ["y"])
    outer.autowire()
    machine = oapply(outer, function(lambda u, x, p, t: [x[0] - x[1]], inputs=["a", "b"]))
    assert solve(machine, (0, 1), inputs={"a": 5, "b": 3})["y"][-1] == 2


@pytest.mark.parametrize(
    ("fillers", "error", "message"),
    [
        ({"a": relax}, WiringError, "no machine was given for the box b"),
        ({"a": relax, "b": relax, "aa": relax}, WiringError, "no box 'aa'.*Did you mean a"),
        ([relax], WiringError, "1 machines were given for 2 boxes"),
        ([relax, SERIES], TypeError, "box b must be a machine.*oapply"),
        ([relax, lambda: relax], TypeError, "box b must be a machine.*Call it"),
        ([relax, function(lambda u, x, p, t: [1], ["z"])], WiringError, r"lacks the input b\.x.*z"),
        ([relax, function(lambda u, x, p, t: [1], ["x", "z"])], WiringError, r"nothing is wired to b\.z"),
        ([relax, function(lambda u, x, p, t: [1, 2])], ValueError, "box b: readout returned 2 values"),
        ([relax, function(lambda u, x, p, t: [x.xx])], ValueError, "box b: there is no input 'xx'"),
    ],
)
def test_bad_fillers_are_refused_by_name(fillers, error, message):
    with pytest.raises(error, match=message):
        oapply(SERIES, fillers)


def test_an_untyped_diagram_does_not_hide_a_clash_of_types():
    people = function(lambda u, x, p, t: x, outputs={"y": PortType("people")})
    bites = function(lambda u, x, p, t: x, inputs={"x": PortType("bites")})
    with pytest.raises(WiringError, match=r"a\.y \(people\) to b\.x \(bites\)"):
        oapply(SERIES, [people, bites])


def test_changing_a_diagram_afterwards_leaves_the_machine_as_it_was():
    own = SERIES.copy()
    before = oapply(own, relax)
    own.add_wire("x", "b.x")
    before.diagram.add_wire("x", "a.x")
    assert field_and_output(before, [-1, 29])[0] == [201, -30]
    assert field_and_output(oapply(own, relax), [-1, 29])[0] == [201, 170]
    assert before.diagram == SERIES


def test_replace_swaps_one_box_and_keeps_the_values_of_the_others():
    machine = oapply(PARALLEL, [oapply(SERIES, relax), relax]).with_states({"b.u": 7, "a.a.u": 3})
    assert list(machine.replace(b=integrator).initial_state()) == [3, 0, 0]
    inner = machine.replace(**{"a.b": integrator})
    assert field_and_output(inner, inner.initial_state())[0] == [197, 3, 193]
    with pytest.raises(WiringError, match="no box 'c'"):
        machine.replace(c=relax)


def test_vectors_travel_along_wires_and_add_with_their_weights():
    ages = PortType("people by age", size=3)
    source = ContinuousMachine(states={"n": [1, 2, 3]}, outputs={"y": ages}, dynamics=lambda u, x, p, t: -u.n)
    sink = ContinuousMachine(inputs=["x"], states={"n": np.zeros(3)}, dynamics=lambda u, x, p, t: x.x[::-1])
    machine = wired([("a.y", "sink.x", 10), ("b.y", "sink.x")], a=source, b=source, sink=sink)
    assert list(machine.vector_field()(0, np.arange(9))[6:]) == [25, 14, 3]


def test_a_vector_reaches_an_untyped_port_inside_a_composite():
    def difference(u, x, p, t):
        first, second = x.x
        return [first - second]

    inner = oapply(diagram("a", [("x", "a.x"), ("a.y", "y")]), function(difference))
    machine = wired([("pair.y", "inner.x")], pair=function(lambda u, x, p, t: [[5 * t, t]], ()), inner=inner)
    assert solve(machine, (0, 1))["inner.y"][-1] == 4


def test_a_vector_and_a_number_cannot_meet_at_a_port():
    pair, one = function(lambda u, x, p, t: [[t, t]], ()), function(lambda u, x, p, t: [t], ())
    total = function(lambda u, x, p, t: [np.sum(x.x)])
    with pytest.raises(WiringError, match=r"one\.y, of shape \(\), to total\.x, of shape \(2,\)"):
        wired([("pair.y", "total.x"), ("one.y", "total.x")], pair=pair, one=one, total=total)


def test_wires_that_carry_now_and_then_give_the_trajectory_of_lagged_inputs():
    a, b, c, g, m, n, r = 0.3, 0.55, 0.15, 0.1, 0.5, 10, 1 / 200

    def vector(seen, readout):
        def dynamics(u, x, h, p, t):
            (now, then), (Y, Z) = seen(x, h, t), h(t - n)
            matured = a * c * then * (1 - Y - Z) * np.exp(-g * n)
            return [a * c * now * (1 - u.Y - u.Z) - matured - g * u.Y, matured - g * u.Z]

        states = {"Y": 0.09, "Z": 0.01}
        return DelayMachine(inputs=["x"], states=states, outputs=["y"], dynamics=dynamics, readout=readout)

    host = {"inputs": ["x"], "states": {"X": 0.3}, "outputs": ["y"]}
    bloodmeal = diagram(["vector", "host"], [("vector.y", "host.x"), ("host.y", "vector.x")], (), ())
    in_pairs = [
        vector(lambda x, h, t: x.x, lambda u, x, h, p, t: [[u.Z, h(t - n).Z]]),
        DelayMachine(
            **host,
            dynamics=lambda u, x, h, p, t: [m * a * b * x[0][0] * (1 - u.X) - r * u.X],
            readout=lambda u, x, h, p, t: [[u.X, h(t - n).X]],
        ),
    ]
    lagged = [
        vector(lambda x, h, t: (x.x, h.inputs(t - n).x), lambda u, x, h, p, t: [u.Z]),
        ContinuousMachine(**host, dynamics=lambda u, x, p, t: [m * a * b * x.x * (1 - u.X) - r * u.X]),
    ]
    runs = [
        solve(oapply(bloodmeal, fill), (0, 3e3), t_eval=[50, 3e3], **TIGHT) for fill in (in_pairs, lagged)
    ]
    assert_allclose(runs[0].y, runs[1].y, rtol=1e-8)
    assert_allclose(runs[0].y[:, -1], [0.124356, 0.072372, 0.544241], atol=1e-5)


def test_a_composite_is_drawn_with_its_nested_boxes_opened(tmp_path):
    inner = oapply(diagram(["kernel"], [("x", "kernel.x"), ("kernel.y", "y")]), relax)
    oapply(PARALLEL, [inner, relax]).draw(tmp_path / "nested.svg")
    assert "kernel" in (tmp_path / "nested.svg").read_text(encoding="utf-8")

"""`wire`, `with_ports`, outputs that are named after states and flows, and `State`."""

import math
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from machines import (
    ContinuousMachine,
    DelayMachine,
    DiscreteMachine,
    Flow,
    State,
    discretize,
    equations,
    infection,
    oapply,
    r0,
    solve,
    stratify,
    wire,
)
from wiring import Diagram, Port, PortType, UnitInName, WiringError

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
PEOPLE = PortType("people")


def sir(outputs, **more):
    return ContinuousMachine(
        states={"S": 990.0, "I": 10.0, "R": 0.0},
        outputs=outputs,
        flows=lambda u, x, p, t: {
            "infected": Flow("S", "I", infection(0.3 * u.S * u.I / 1000)),
            "recovered": Flow("I", "R", 0.1 * u.I),
        },
        **more,
    )


def at_start(machine, *names, **inputs):
    run = solve(machine, (0, 1), inputs=inputs)
    return [np.asarray(run[name])[..., 0].tolist() for name in names]


def tank(**ports):
    ports = {"inputs": ["inflow"], "outputs": ["level"]} | ports
    return ContinuousMachine(states={"level": 1.0}, dynamics=lambda u, x, p, t: [x.inflow - u.level], **ports)


def test_wire_gives_the_flat_equations_and_the_diagram_that_one_would_draw():
    people = ContinuousMachine(
        inputs=["Z"],
        states={"X": 0.1},
        outputs=["X"],
        dynamics=lambda u, x, p, t: [x.Z * (1 - u.X) - 0.1 * u.X],
    )
    mosquitoes = ContinuousMachine(
        inputs=["X"],
        states={"Z": 0.0},
        outputs=["Z"],
        dynamics=lambda u, x, p, t: [x.X * (1 - u.Z) - 0.5 * u.Z],
    )
    model = wire({"people": people, "mosquitoes": mosquitoes}, outputs=["X"])
    flat = solve_ivp(
        lambda t, y: [y[1] * (1 - y[0]) - 0.1 * y[0], y[0] * (1 - y[1]) - 0.5 * y[1]],
        (0, 9),
        [0.1, 0],
        **TIGHT,
    )
    assert solve(model, (0, 9), **TIGHT).y[:, -1] == pytest.approx(flat.y[:, -1], rel=1e-8)
    drawn = Diagram(outputs=["X"])
    drawn.add_box("people", ["Z"], ["X"])
    drawn.add_box("mosquitoes", ["X"], ["Z"])
    drawn.add_wires([("people.X", "mosquitoes.X"), ("mosquitoes.Z", "people.Z"), ("people.X", "X")])
    assert model.diagram == drawn


def test_given_wires_come_first_and_junctions_share_states():
    wires = [("a.level", "b.inflow", 3)]
    model = wire({"a": tank(), "b": tank()}, wires, inputs=["inflow"])
    assert model.vector_field(inputs={"inflow": 7})(0, [1, 2]).tolist() == [6, 1]
    model = wire({"a": tank(), "b": tank()}, inputs=["inflow"], junctions={"pool": ["a.level", "b.level"]})
    assert model.state_names == ("pool",)
    assert model.vector_field(inputs={"inflow": 7})(0, [2]).tolist() == [10]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"boxes": [tank()]}, "takes a dict that names each machine"),
        ({"boxes": {"a": tank}}, "box a must be a machine"),
        ({"boxes": {"a": tank()}}, "nothing is wired to a.inflow"),
        ({"wires": [("a.levle", "b.inflow")]}, "Did you mean a.level"),
        ({"outputs": ["level"]}, r"level could be fed by a.level, b.level. Choose with wires="),
        ({"junctions": ["a.level"]}, "junctions must be a dict"),
        ({"junctions": {"j": "a.level"}}, "ends of the junction j are a list"),
        ({"junctions": {"j": ["a.level", "b.lvl"]}}, "b shares 'lvl'"),
        ({"junctions": {"j": ["a.level", "c.level"]}}, "cannot join c.level"),
    ],
)
def test_wire_refuses(arguments, message):
    usual = {} if "boxes" in arguments else {"boxes": {"a": tank(), "b": tank()}, "inputs": ["inflow"]}
    with pytest.raises((TypeError, WiringError), match=message):
        wire(**usual | arguments)


def test_an_outer_input_that_feeds_nothing_gets_a_warning():
    with pytest.warns(UserWarning, match=r"inflw feeds no box. Did you mean inflow"):
        wire({"a": tank(inputs={"inflow": Port(default=0)})}, inputs=["inflw"])


def test_outputs_that_all_name_states_are_those_states():
    box = ContinuousMachine(
        states={"S": 990, "I": 10}, outputs=["I", "S"], dynamics=lambda u, x, p, t: [0, 0]
    )
    assert at_start(wire({"a": box}, [("a.I", "seen")], outputs=["seen"]), "seen") == [10]


def test_outputs_may_be_some_states_and_flows_and_a_readout_may_leave_those_out():
    wires = [("a.I", "one"), ("a.recovered", "two")]
    assert at_start(wire({"a": sir(["I", "recovered"])}, wires, outputs=["one", "two"]), "one", "two") == [
        10,
        1,
    ]
    box = sir(["N", "recovered", "I"], readout=lambda u, x, p, t: {"N": u.S + u.I + u.R})
    model = wire({"a": box}, wires, outputs=["one", "two", "N"])
    assert at_start(model, "one", "two", "N") == [10, 1, 1000]
    with pytest.raises(ValueError, match="readout returned no value for the output M"):
        solve(sir(["I", "M"], readout=lambda u, x, p, t: {}), (0, 1))
    with pytest.raises(ValueError, match=r"none called recoverd. Did you mean recovered"):
        sir(["I", "recoverd"])


def test_an_output_named_after_an_array_flow_or_a_fixed_delay_can_be_wired():
    box = ContinuousMachine(
        states={"E": [0.0, 0.0], "I": [0.0, 0.0]},
        outputs=["onsets"],
        flows=lambda u, x, p, t: {"in": Flow(None, "E", [1, 2]), "onsets": Flow("E", "I", after=3)},
    )
    counter = ContinuousMachine(
        inputs=["onsets"], states={"C": 0}, dynamics=lambda u, x, p, t: [sum(x.onsets)]
    )
    assert solve(wire({"a": box, "b": counter}), (0, 5))["C"][-1] == pytest.approx(6)


@pytest.mark.parametrize(
    ("outputs", "meant"), [(["I", "b", "c"], "state I"), (["recovered", "b", "c"], "flow")]
)
def test_outputs_in_order_stay_so_with_a_warning_if_a_name_misleads(outputs, meant):
    with pytest.warns(UserWarning, match=f"{outputs[0]} carries the state S, not the {meant}"):
        box = sir(outputs)
    assert at_start(wire({"a": box}, [(f"a.{outputs[0]}", "seen")], outputs=["seen"]), "seen") == [990]
    assert at_start(sir(["s", "I", "immune"]), "s") == [990]


def _kinds():
    typed = {"inputs": {"inflow": PEOPLE}, "outputs": {"level": PEOPLE}}
    composite = wire({"a": tank(**typed)}, inputs=["inflow"], outputs=["level"])
    return {
        "box": tank(**typed),
        "readout": tank(**typed, readout=lambda u, x, p, t: {"level": u.level + 0 * x.inflow}),
        "delay": DelayMachine(
            states={"level": 1.0}, dynamics=lambda u, x, h, p, t: [h.inputs(t - 1).inflow - u.level], **typed
        ),
        "map": DiscreteMachine(
            states={"level": 1.0}, dynamics=lambda u, x, p, t: [x.inflow + u.level], **typed
        ),
        "graph": discretize(tank(**typed), 0.5),
        "composite": composite,
        "nested": wire({"b": composite}, inputs=["inflow"], outputs=["level"]),
        "strata": stratify(tank(**typed), ["a", "b"], weights={"inflow": [1, 2]}),
    }


@pytest.mark.parametrize("kind", _kinds())
@pytest.mark.parametrize("new_type", [None, PortType("water", "litre")])
def test_with_ports_changes_names_and_types_and_no_number(kind, new_type):
    machine = _kinds()[kind].with_inputs({"inflow": 3})
    changes = {"inflow": "level", "level": "inflow"}
    renamed = machine.with_ports({old: (new, new_type) if new_type else new for old, new in changes.items()})
    renamed = pickle.loads(pickle.dumps(renamed.with_ports({"inflow": "depth"})))
    assert dict(renamed.inputs) == {"level": Port(new_type or PEOPLE, 3)}
    assert dict(renamed.outputs) == {"depth": Port(new_type or PEOPLE)}
    assert renamed.state_names == machine.state_names
    expected = solve(wire({"m": machine}, [("m.level", "y")], outputs=["y"]), (0, 2), t_eval=[2])["y"]
    found = solve(wire({"m": renamed}, [("m.depth", "y")], outputs=["y"]), (0, 2), t_eval=[2])["y"]
    assert found == pytest.approx(expected)


def test_a_renamed_composite_keeps_its_ports_through_replace_and_strata_keep_their_means():
    renamed = _kinds()["composite"].with_ports({"level": ("depth", PortType("water"))})
    assert renamed.replace(a=_kinds()["readout"]).outputs == renamed.outputs
    box = sir(["I", "age"], readout=lambda u, x, p, t: {"age": u.S})
    strata = stratify(box, ["a", "b"], shares=[0.5, 0.5], ratios={"age": "I"})
    assert at_start(strata.with_ports({"age": "mean", "I": "ill"}), "mean") == [495]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inflw": "x"}, "no port 'inflw' to rename. Did you mean inflow"),
        ({"inflow": "level"}, "inflow cannot be renamed 'level', as the port level has that name"),
        ({"inflow": "x", "level": "x"}, "the port inflow is given that name too"),
        ({"inflow": "a.b"}, "cannot hold a dot"),
        ({"inflow": PEOPLE}, r"a name, or a pair \(name, PortType\)"),
        ({"inflow": ("x", PortType("people", size=2))}, "inflow .* cannot take a type of another size"),
    ],
)
def test_with_ports_refuses(changes, message):
    with pytest.raises(WiringError, match=message):
        _kinds()["box"].with_ports(changes)


def test_another_unit_in_with_ports_is_no_conversion_and_says_so():
    with pytest.warns(UserWarning, match="was in 1/day and is now said to be in 1/year"):
        tank(inputs={"inflow": PortType("k", "1/day")}).with_ports({"inflow": ("k", PortType("k", "1/year"))})


def strains():
    return ContinuousMachine(
        states={
            "I": State([10, 1], labels=["wild", "resistant"], unit="people"),
            "R": State(0, symbol="R_h"),
        },
        flows=lambda u, x, p, t: {
            "cleared": Flow("I", None, np.array([0.2, 0.1]) * u.I),
            "born": Flow(None, ("I", "resistant"), infection(0.05 * u["I[resistant]"])),
        },
        infected=["I[wild]", "I[1]"],
    )


def test_labelled_elements_are_found_by_label_and_by_position():
    model = wire({"host": stratify(strains(), ["a", "b"], shares=[0.25, 0.75])})
    assert model.state_names[:2] == ("host.a.I[wild]", "host.a.I[resistant]")
    run = solve(model, (0, 10), u0={"a.I[resistant]": 2, "b.I[1]": 3}, **TIGHT)
    assert run["I[resistant]"][-1] == run["I[1]"][-1] == pytest.approx(5 * math.exp(-0.5))
    assert run["cleared[wild]"][0] == run["cleared[0]"][0] == pytest.approx(2)
    assert "host.b.I[resistant]" in run.to_pandas().columns
    assert r0(strains()) == pytest.approx(0.5)
    with pytest.raises(KeyError, match=r"Did you mean .*I\[resistant\]"):
        model.with_states({"a.I[resistent]": 1})


def test_a_junction_keeps_labels_and_refuses_other_labels_or_units():
    def box(**meaning):
        return ContinuousMachine(states={"I": State([10, 1], **meaning)}, dynamics=lambda u, x, p, t: [-u.I])

    def joined(other):
        return wire({"a": other, "b": strains()}, junctions={"I": ["a.I", "b.I"]})

    model = joined(box()).with_states({"a.I[resistant]": 4, "b.I[0]": 3})
    assert model.state_names[:2] == ("I[wild]", "I[resistant]")
    assert model.initial_state().tolist() == [3, 4, 0]
    with pytest.raises(WiringError, match="junction I joins arrays with different labels"):
        joined(box(labels=["resistant", "wild"]))
    with pytest.raises(WiringError, match=r"a.I is in 1000 people, b.I is in people"):
        joined(box(unit="1000 people"))


def test_each_axis_has_its_labels():
    state = State(np.zeros((2, 2)), labels=[["wild", "resistant"], ["child", "adult"]])
    box = ContinuousMachine(states={"I": state}, dynamics=lambda u, x, p, t: [-u.I])
    assert box.with_states({"I[wild,adult]": 1, "I[1,0]": 2}).initial_state().tolist() == [0, 1, 2, 0]


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (State([1, 2], labels=["a", "a"]), "label 'a' of I is there twice"),
        (State([1, 2], labels=["a"]), r"I has 1 labels, but its value has the shape \(2,\)"),
        (State(1, labels=["a"]), "is one number"),
        (State([1, 2], labels="ab"), "labels of I must be a list"),
        (State([1, 2], labels=["1", "2"]), "position of another element"),
        (State([1, 2], labels=["a.b", "c"]), "without dots"),
        (State(1, unit=5), "unit of the state I must be text"),
    ],
)
def test_a_bad_state_is_refused(state, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ContinuousMachine(states={"I": state}, dynamics=lambda u, x, p, t: [-u.I])


def test_what_equality_ignores_is_still_kept_and_reaches_the_outer_ports():
    marked = UnitInName("people", "people", additive=True)
    assert marked == PEOPLE
    assert Port(marked, symbol="P", doc="People.") == Port(PEOPLE)
    diagram = Diagram(inputs=["inflow"], outputs={"level": PEOPLE})
    diagram.add_box("a", {"inflow": PEOPLE}, {"level": PEOPLE})
    diagram.autowire()
    for port in (Port(PEOPLE), Port(marked, symbol="P", doc="People.")):
        whole = oapply(diagram, tank(inputs={"inflow": port}, outputs={"level": port}))
        for found in (whole.with_inputs({"inflow": 1}).inputs["inflow"], whole.outputs["level"]):
            assert (found.symbol, found.doc) == (port.symbol, port.doc)
            assert (found.type.unit, found.type.additive) == (port.type.unit, port.type.additive)


def described():
    return ContinuousMachine(
        inputs={"rain": Port(default=1.0, symbol=r"\rho")},
        states={
            "ill": State([10, 1], unit="people", symbol="I", doc="The ill.", labels=["wild", "resistant"]),
            "water": State(2, unit="litre", symbol=r"\omega"),
        },
        flows=lambda u, x, p, t: {"mutated": Flow("ill[wild]", "ill[resistant]", x.rain * u.ill[0])},
        dynamics=lambda u, x, p, t: {"water": -u.water},
    )


def test_equations_charts_and_plots_use_symbols_units_and_labels(tmp_path):
    latex = equations(described())._repr_latex_()
    assert all(text in latex for text in (r"{I}_{\mathrm{resistant}}", r"\omega", r"\rho"))
    described().draw(tmp_path / "chart.svg")
    chart = (tmp_path / "chart.svg").read_text("utf-8")
    assert all(text in chart for text in ("ω", "ρ", "wild, resistant", "The ill.; people"))
    run = solve(wire({"a": described()}), (0, 1))
    assert run.plot(["ill[wild]"]).get_ylabel() == "a.ill[wild] (people)"
    legend = [text.get_text() for text in run.plot(["ill[1]", "water"]).get_legend().get_texts()]
    assert legend == ["a.ill[resistant], $I$ (people)", r"a.water, $\omega$ (litre)"]
    plt.close("all")


def test_an_output_that_is_a_labelled_flow_has_its_labels():
    box = ContinuousMachine(
        states={"I": State([10, 1], labels=["wild", "resistant"]), "R": 0},
        outputs=["cleared"],
        flows=lambda u, x, p, t: {"cleared": Flow("I", None, u.I)},
    )
    run = solve(wire({"a": box}, [("a.cleared", "y")], outputs=["y"]), (0, 1))
    assert list(run.to_pandas(["y"]).columns) == ["y[wild]", "y[resistant]"]
    assert run["y[resistant]"][0] == run["y[1]"][0] == 1


def test_a_readout_must_leave_out_the_same_outputs_on_every_path():
    box = sir(["I"], readout=lambda u, x, p, t: {"I": 0} if t > 5 else {})
    with pytest.raises(ValueError, match="readout returns the output I in some calls and not in others"):
        solve(box, (0, 9))

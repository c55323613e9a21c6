from itertools import combinations
from xml.dom import minidom

import numpy as np
import pytest

from machines import ContinuousMachine, Flow, Parameter, infection, oapply, stratify
from machines.compose.inline import composed_system
from machines.present.flowchart.chart import chart_of
from machines.present.flowchart.formula import symbol, visible
from machines.present.flowchart.routes import layout_of
from wiring import Diagram, Port
from wiring.drawing import engine


def box(flows, states, **more):
    return ContinuousMachine(states=states, flows=lambda u, x, p, t: flows(u, x, p), **more)


def seir(u, x, p):
    return {
        "infected": Flow("S", "E", infection(p.beta * u.S * u.I / (u.S + u.E + u.I))),
        "onset": Flow("E", "I", after=p.latency),
        "recovered": Flow("I", "S", (p.recovery + x.drug) * u.I),
        "vaccinated": Flow("S", None, x.drug * u.S),
        "born": Flow(None, "S", p.mu_h),
    }


SEIR = box(
    seir,
    {"S": 9, "E": 0, "I": 1},
    inputs={"drug": Port(default=0)},
    params={"beta": 0.3, "latency": 3, "recovery": Parameter(0.1, symbol=r"\gamma_{1}"), "mu_h": 1},
    infected=["E", "I"],
)


def chart(machine):
    return chart_of(machine.model.spec, composed_system)


def arrows(machine):
    return {(a.source, a.target): visible(a.text) for a in chart(machine).arrows}


def texts(machine, path):
    machine.draw(path, view="flows")
    return {node.firstChild.data for node in minidom.parse(str(path)).getElementsByTagName("text")}


def alone(machine, name="host"):
    diagram = Diagram()
    diagram.add_box(name)
    return oapply(diagram, machine)


def test_arrows_carry_their_rates_in_the_parameters_symbols():
    assert arrows(SEIR) == {
        ("S", "E"): "β S I/(S + E + I)",
        ("E", "I"): "after latency",
        ("I", "S"): "(γ1 + drug) I",
        ("S", None): "drug·S",
        (None, "S"): "μh",
    }


def test_only_the_infectious_infect_though_the_exposed_are_in_the_denominator():
    assert chart(SEIR).infections == [("I", 0)]


def test_an_input_shows_as_the_parameter_that_feeds_it_and_not_at_all_if_nothing_does():
    assert arrows(alone(SEIR))["host.I", "host.S"] == "γ1 I"
    assert ("host.S", None) not in arrows(alone(SEIR))
    diagram = Diagram()
    diagram.add_box("clinic", outputs=["drug"])
    diagram.add_box("host", ["drug"])
    diagram.autowire()
    clinic = ContinuousMachine(outputs=["drug"], params={"tau": 1}, readout=lambda u, x, p, t: [p.tau])
    assert arrows(oapply(diagram, [clinic, SEIR]))["host.I", "host.S"] == "(γ1 + τ) I"


def test_few_levels_are_drawn_with_their_moves_and_many_as_one(tmp_path):
    two = stratify(SEIR, ["a", "b"], moves={("a", "b"): Parameter(0.1, symbol="g")}, born="a")
    assert arrows(two)["a.E", "b.E"] == "g E"
    assert arrows(two)[None, "a.S"] == "Σ[μh]"
    many = stratify(stratify(SEIR, [f"age{i}" for i in range(20)]), list("vwxyz"))
    assert list(chart(many).compartments) == ["v.age0.S", "v.age0.E", "v.age0.I"]
    assert {"× 20 levels", "× 5 levels"} <= {text.strip() for text in texts(many, tmp_path / "many.svg")}


def test_a_shared_state_is_one_compartment():
    diagram = Diagram()
    for name in "ab":
        diagram.add_box(name, shared=["S"])
    diagram.add_junction("S", ["a.S", "b.S"])
    assert {("S", "a.E"), ("S", "b.E"), ("a.I", "S")} <= arrows(oapply(diagram, SEIR)).keys()


def test_arrays_reactions_and_plain_dynamics_are_drawn(tmp_path):
    def flows(u, x, p):
        return {
            "aged": Flow(("A", slice(0, 2)), ("A", slice(1, 3)), u.A[:2]),
            "bound": Flow({"B": 2, "C": 1}, "D", u.B * u.C),
        }

    machine = box(
        flows, {"A": np.ones(3), "B": 1, "C": 1, "D": 0, "W": 1}, dynamics=lambda u, x, p, t: {"W": -2 * u.W}
    )
    found = arrows(machine)
    assert (found["A", "A"], found["B", "bound.*"], found["bound.*", "D"]) == ("A", "B C  ×2", "")
    assert "W′ = −2·W" in texts(machine, tmp_path / "chart.svg")


def test_dashed_lines_end_on_their_arrows():
    found = chart(stratify(SEIR, ["a", "b", "c"], moves={("a", "c"): 0.1, ("c", "b"): 0.1}))
    curves = layout_of(found).curves
    for k, (_, arrow) in enumerate(found.infections, len(found.arrows)):
        assert abs(curves[arrow].samples - curves[k].controls[3]).min() < 2
    assert len(found.infections) == 3


def test_labels_cover_neither_compartments_nor_each_other():
    layout = layout_of(chart(stratify(SEIR, ["a", "b"], moves={("a", "b"): 0.1, ("b", "a"): 0.1})))
    for a, b in combinations([*layout.nodes.values(), *layout.labels.values(), *layout.titles.values()], 2):
        assert a.right <= b.left or b.right <= a.left or a.bottom <= b.top or b.bottom <= a.top


@pytest.mark.parametrize("name", ["a&amp;b", "<B>x</B>", 'say "\\N"', "x\x01y", "50% ~é"])
def test_names_stay_text(name, tmp_path):
    machine = box(lambda u, x, p: {name: Flow(name, None, p[name])}, {name: 1}, params={name: 1})
    shown = {text.strip() for text in texts(alone(machine, name), tmp_path / "chart.svg")}
    assert shown == {name.replace("\x01", "␁")}


@pytest.mark.parametrize(
    ("latex", "markup"),
    [
        (r"\bar{T}", "T̄"),
        ("R_{1/2}", "R<SUB>1/2</SUB>"),
        (r"\Phi_\mathrm{in}^2", "Φ<SUB>in</SUB><SUP>2</SUP>"),
    ],
)
def test_symbols_are_read_from_latex(latex, markup):
    assert symbol("x", latex) == markup


def test_a_long_chain_is_left_to_graphviz_and_a_huge_one_refused(tmp_path):
    def chain(count):
        names = [f"x{k}" for k in range(count)]
        return box(lambda u, x, p: {n: Flow(n, None, u[n]) for n in names}, dict.fromkeys(names, 1))

    assert "x59" in texts(chain(60), tmp_path / "chain.svg")
    with pytest.raises(ValueError, match="800 compartments"):
        chain(800).draw(tmp_path / "chain.svg")


def test_views(tmp_path):
    SEIR.draw(tmp_path / "default.svg")
    assert "latency" in (tmp_path / "default.svg").read_text("utf-8")
    alone(SEIR).draw(tmp_path / "default.svg")
    assert "latency" not in (tmp_path / "default.svg").read_text("utf-8")
    with pytest.raises(ValueError, match="no wiring"):
        SEIR.draw(tmp_path / "a.svg", view="wiring")
    with pytest.raises(ValueError, match="not 'flow'"):
        SEIR.draw(tmp_path / "a.svg", view="flow")
    with pytest.raises(ValueError, match="no states"):
        ContinuousMachine().draw(tmp_path / "a.svg")


@pytest.mark.parametrize("ending", ["png", "pdf", "svg"])
def test_scripts_and_fonts_survive_a_graphviz_without_cairo(ending, tmp_path, monkeypatch):
    """GD stands in for macOS's Quartz, since it too ignores SUP and SUB."""
    sources, run = [], engine._run

    def without_cairo(source, program, file_format):
        sources.append(source)
        return run(source, program, "svg" if file_format == "svg" else "png:gd")

    monkeypatch.setattr(engine, "_run", without_cairo)
    monkeypatch.setattr(engine, "_has_cairo", engine._has_cairo.__wrapped__)
    machine = box(
        lambda u, x, p: {"dies": Flow("M", None, np.exp(-(p.g * p.n)) * p.mu_h * u.M**5)},
        {"M": 1},
        params={"g": 0.1, "n": 10, "mu_h": 1},
    )
    machine.draw(tmp_path / f"chart.{ending}")
    expected = "e<SUP>−g n</SUP> μ<SUB>h</SUB> M<SUP>5</SUP>" if ending == "svg" else "e^(−g n) μ_h M⁵"
    assert expected in sources[-1]
    assert 'fontname="Times New Roman"' in sources[-1]
    assert "serif" not in sources[-1]

from itertools import combinations
from xml.dom import minidom

import numpy as np
import pytest

import library
from library import environments, hosts, interventions, models, vectors
from machines import ContinuousMachine, Flow, Parameter, infection, oapply, stratify, wire
from machines.compose.inline import composed_system
from machines.present.flowchart.chart import chart_of
from machines.present.flowchart.formula import symbol, visible
from machines.present.flowchart.picture import arranged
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
    return chart_of(machine.model.spec, composed_system, machine.model.values)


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


@pytest.mark.slow
def test_dashed_lines_end_on_their_arrows():
    found = chart(stratify(SEIR, ["a", "b", "c"], moves={("a", "c"): 0.1, ("c", "b"): 0.1}))
    curves = layout_of(found).curves
    for k, (_, arrow) in enumerate(found.infections, len(found.arrows)):
        assert abs(curves[arrow].samples - curves[k].controls[3]).min() < 2
    assert len(found.infections) == 3


@pytest.mark.slow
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


@pytest.mark.slow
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


def one_flow(rate, states="SIR", **more):
    """A box with one flow from S to I, and the parameters b, c and H."""
    params = {"b": 1, "c": 2, "H": 3} | more.pop("params", {})
    states = dict.fromkeys(states, 1) if isinstance(states, str) else states
    return box(lambda u, x, p: {"caught": Flow("S", "I", rate(u, p))}, states, params=params, **more)


@pytest.mark.parametrize(
    ("rate", "text"),
    [
        (lambda u, p: p.b * u.I / p.H * u.S, "b I S/H"),
        (lambda u, p: p.b / p.H / p.c * u.S, "b S/(H c)"),
        (lambda u, p: 1 / p.H * u.S, "S/H"),
        (lambda u, p: u.S / (p.H / p.c), "S c/H"),
        (lambda u, p: -(p.b / p.H) * u.S, "−b S/H"),
        (lambda u, p: (p.b / p.H + p.c) * u.S, "(b/H + c) S"),
    ],
)
def test_a_denominator_comes_last(rate, text):
    assert arrows(one_flow(rate))["S", "I"] == text


def test_elements_and_sums_of_arrays_print_apart():
    machine = one_flow(
        lambda u, p: p.k[0] * u.A[1] + p.k[1] * u.A.sum(),
        {"S": 1, "I": 1, "A": np.ones(3)},
        params={"k": [1, 2]},
    )
    assert arrows(machine)["S", "I"] == "k0 A1 + k1·ΣA"


def test_different_parameters_get_different_symbols():
    machine = one_flow(lambda u, p: p.b * p.bites * p.R, params={"bites": Parameter(1, symbol="b"), "R": 1})
    assert chart(machine).arrows[0].text == "b<SUB>b</SUB> b<SUB>bites</SUB> R<SUB>R</SUB>"
    plain = one_flow(lambda u, p: p.b * p.c * u.S)
    pair = wire({"x": plain, "y": plain.with_params({"b": 5})})
    assert list(arrows(pair).values()) == ["bx c S", "by c S"]


@pytest.mark.parametrize(
    "force",
    [
        lambda u, p: p.c + p.b * u.I / (u.S + u.I + u.R),
        lambda u, p: 1 - np.exp(-p.b * u.I / (u.S + u.I + u.R)),
        lambda u, p: np.where(u.S + u.I + u.R > 0, p.c + u.I * (u.S + u.I + u.R) ** -1.0, 0),
        lambda u, p: p.b * u.I,
    ],
)
def test_neither_a_denominator_nor_the_exposed_who_carry_another_parasite_are_causes(force):
    machine = one_flow(lambda u, p: infection(force(u, p) * u.S), infected=["S", "I", "R"])
    assert chart(machine).infections == [("I", 0)]


def test_a_flow_that_follows_another_shows_its_share():
    machine = box(
        lambda u, x, p: {"reported": Flow(None, "C", each=x.onsets, share=p.rho)},
        {"C": 0},
        inputs=["onsets"],
        params={"rho": 0.4},
    )
    assert arrows(machine) == {(None, "C"): "ρ·onsets"}


def test_strains_keep_their_formula_and_a_flow_that_moves_nobody_is_a_loop():
    def flows(u, x, p):
        return {
            "caught": Flow("S", "I", p.b * u.S * u.I / (u.S + u.I.sum())),
            "counted": Flow("S", "S", u.S),
        }

    machine = box(flows, {"S": 1, "I": np.ones(2)}, params={"b": [1, 2]})
    assert arrows(machine) == {("S", "I"): "b S I/(S + ΣI)", ("S", "S"): "S"}


def two_parasites():
    def parasite(well, ill, beta, gamma):
        def flows(u, x, p):
            return {
                f"caught_{ill}": Flow(well, ill, infection(p[beta] * u[well] * u[ill] / (u[well] + u[ill]))),
                f"cleared_{ill}": Flow(ill, well, p[gamma] * u[ill]),
            }

        return box(flows, {well: 9, ill: 1}, params={beta: 2, gamma: 1}, infected=[ill])

    first, second = parasite("S", "I", "beta", "gamma"), parasite("U", "V", "b", "r")
    return stratify(first, second, factors={"cleared_V": {"I": 3}})


def test_two_parasites_have_their_own_causes_and_read_totals_over_the_levels():
    both = two_parasites()
    found = chart(both)
    causes = {}
    for cause, at in found.infections:
        causes.setdefault(found.arrows[at][:2], set()).add(cause)
    assert causes == {
        ("U.S", "U.I"): {"U.I", "V.I"},
        ("V.S", "V.I"): {"U.I", "V.I"},
        ("U.S", "V.S"): {"V.S", "V.I"},
        ("U.I", "V.I"): {"V.S", "V.I"},
    }
    rates = arrows(both)
    assert (rates["V.S", "V.I"], rates["U.I", "V.I"]) == ("β S·ΣI/(ΣS + ΣI)", "b I V/(U + V)")
    assert (rates["V.S", "U.S"], rates["V.I", "U.I"]) == ("r S", "3·r·I")


def test_a_crowded_chart_has_names_and_a_legend(tmp_path):
    plain = chart(two_parasites()).without_dashed_lines()
    assert {arrow.text for arrow in plain.arrows if arrow.is_coloured} == {"caught_I", "caught_V"}
    legend = [visible(line) for line in plain.legend]
    assert {"caught_I:  caused by U.I, V.I", "caught_V (at U.I):  b I V/(U + V)"} <= set(legend)
    named = chart(SEIR).with_names()
    assert (named.arrows[0].text, named.legend[0]) == ("infected", "infected:  <I>β S I/(S + E + I)</I>")
    long = one_flow(lambda u, p: p["x" * 50] * u.S, params={"x" * 50: 1})
    assert {"caught", "x" * 50 + "·S"} <= texts(long, tmp_path / "chart.svg")


def village():
    return library.assemble(
        host=library.age_groups(hosts.seir(waning=1 / 365), [0, 5, 15]),
        vector=vectors.ross_macdonald_delay(),
        environment=environments.thermal(environments.seasons()),
        interventions=[interventions.bed_nets(coverage=0.6, every=365)],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [*(getattr(models, name) for name in models.__all__), village, two_parasites]
)
def test_nothing_touches_a_label_in_the_documented_models(build):
    shown, layout = arranged(chart(build()))
    assert len(layout.labels) == len(shown.arrows)
    for a, b in combinations([*layout.nodes.values(), *layout.labels.values(), *layout.titles.values()], 2):
        assert a.right <= b.left or b.right <= a.left or a.bottom <= b.top or b.bottom <= a.top
    points = np.concatenate([curve.samples for curve in layout.curves.values()])
    for left, top, right, bottom in layout.labels.values():
        assert not (
            (left < points.real) & (points.real < right) & (top < points.imag) & (points.imag < bottom)
        ).any()


def test_a_flow_that_moves_nobody_is_a_loop(tmp_path):
    box = ContinuousMachine(states={"A": 1}, flows=lambda u, x, p, t: {"reinfected": Flow("A", "A", u.A)})
    box.draw(tmp_path / "chart.svg")
    (arrow,) = chart_of(box.model.spec, composed_system).arrows
    assert (arrow.source, arrow.target) == ("A", "A")

"""Imported models against exact answers, libRoadRunner, and the machines that they were exported from."""

import math
import pickle
import re

import libsbml
import numpy as np
import pytest
import roadrunner
from numpy.testing import assert_allclose

from library import interventions, models
from machines import (
    ContinuousMachine,
    DelayMachine,
    Event,
    Flow,
    Parameter,
    SolveError,
    equations,
    from_sbml,
    infection,
    load,
    oapply,
    r0,
    save,
    simulate,
    solve,
    to_sbml,
)
from wiring import Diagram, Port

SIR = {
    "size": 2,
    "species": {"S": 990, "I": 10, "R": 0},
    "params": {"beta": 0.0006, "gamma": 0.1},
    "reactions": {
        "falls_ill": ("S I", {"I": 2}, "c * beta * S * I"),
        "recovers": ("I", "R", "c * gamma * I"),
    },
}


def run(machine, times, **options):
    return solve(machine, (0, times[-1]), t_eval=times, rtol=1e-10, atol=1e-12, **options)


@pytest.mark.parametrize("level", [(1, 2), (2, 1), (2, 4), (3, 1), (3, 2)])
def test_every_level_runs_as_in_libroadrunner(sbml, level):
    runner = roadrunner.RoadRunner(str(sbml(**SIR)))
    runner.integrator.relative_tolerance = 1e-11
    theirs = np.array(runner.simulate(0, 50, 6, ["S", "[I]", "falls_ill"])).T
    ours = run(from_sbml(sbml(**SIR, level=level)), np.linspace(0, 50, 6))
    assert_allclose([ours["S"], ours["[I]"], ours["falls_ill"]], theirs, rtol=1e-7)


def test_what_nothing_sets_is_a_parameter_and_the_rest_is_in_the_solution(sbml):
    machine = from_sbml(
        sbml(
            size=4,
            species={
                "A": {"initialConcentration": 2},
                "B": {"initialConcentration": 3, "boundaryCondition": True},
            },
            params={"k": 0.5, "twice": None, "now": None},
            initial={"twice": "2 * k"},
            rules={"now": "A + time"},
            reactions={"decay": ("A B", "", "c * twice * A * B / 3")},
        )
    )
    assert machine.state_names == ("A",)
    assert dict(machine.params) == {"B": 12, "c": 4, "k": 0.5}
    end = run(machine, [1.0], params={"k": 1})
    wanted = {"A": 8 * math.exp(-2), "[B]": 3, "twice": 2, "now": 2 * math.exp(-2) + 1}
    assert {name: end[name][0] for name in wanted} == pytest.approx(wanted)
    assert end.total("decay")[0] == pytest.approx(8 - wanted["A"])


def test_a_local_parameter_hides_a_global_one(sbml):
    reactions = {"r": ("", "A", "k + j", {"k": 2, "j": 5}), "q": ("", "A", "k + j")}
    machine = from_sbml(
        sbml(species={"A": 0}, params={"k": 30, "j": None}, rules={"j": 400}, reactions=reactions)
    )
    assert dict(machine.params) == {"c": 1, "k": 30, "r.k": 2, "r.j_local": 5}
    assert run(machine, [1.0])["A"][0] == pytest.approx(437)


@pytest.mark.parametrize(
    "volume", [{"rates": {"A": 1, "c": 1}}, {"rates": {"A": 1}, "rules": {"c": "2 + time"}}]
)
def test_a_rate_rule_is_on_the_concentration_as_the_compartment_grows(sbml, volume):
    end = run(from_sbml(sbml(size=2, species={"A": 6, "B": 6}, **volume)), [3.0])
    assert [end["[A]"][0], end["A"][0], end["[B]"][0]] == pytest.approx([6, 30, 1.2])


def test_stoichiometry_may_be_a_fraction_or_vary_or_be_converted(sbml):
    model = {"species": {"A": 0, "B": 0, "C": 0}, "params": {"f": 10}, "rules": {"n": "time"}}
    model["reactions"] = {"r": ("", {"A": 0.5, "B": "n", "C": 1}, 2)}
    end = run(from_sbml(sbml(**model, edit=lambda m: m.getSpecies("C").setConversionFactor("f"))), [3.0])
    assert_allclose(end.y[:, 0], [3, 9, 60])
    assert_allclose(run(from_sbml(sbml(**model, level=(2, 4))), [3.0]).y[:, 0], [3, 9, 6])


X = 0.3
FORMULAS = {
    "sec(x) + csc(x) * cot(x)": 1 / math.cos(X) + 1 / math.sin(X) / math.tan(X),
    "sech(x) + csch(x) * coth(x)": 1 / math.cosh(X) + 1 / math.sinh(X) / math.tanh(X),
    "arcsec(1 / x) + 2 * arccsc(1 / x) + 3 * arccot(-x)": math.acos(X)
    + 2 * math.asin(X)
    - 3 * math.atan(1 / X),
    "arcsech(x) + 2 * arccsch(x) + 3 * arccoth(1 / x)": math.acosh(1 / X)
    + 2 * math.asinh(1 / X)
    + 3 * math.atanh(X),
    "log(2, x) + log10(x) * ln(x)": math.log2(X) + math.log10(X) * math.log(X),
    "root(3, -x) + sqrt(x) + x^x": -(X ** (1 / 3)) + X**0.5 + X**X,
    "factorial(ceil(10 * x + 1.5)) + floor(-x)": 119,
    "quotient(-7, 10 * x) + 10 * rem(-7, 10 * x)": -12,
    "max(x, 2, 1) + min(x, 2) + plus() + times()": 3.3,
    "piecewise(1, x > 1, 2, lt(0, x, 1), 3)": 2,
    "xor(true, x > 0, x < 1) + 2 * implies(x > 1, false) + 4 * and(x != 1, !(x >= 1), or())": 3,
    "avogadro * 1e-23 + pi * exponentiale": 6.02214179 + math.pi * math.e,
    "outer(x, 2)": (2 - X) * 2,
    " + ".join(["x"] * 1500): 1500 * X,
}


@pytest.mark.slow
def test_mathml_keeps_its_meaning(sbml):
    rules = {f"y{k}": formula for k, formula in enumerate(FORMULAS)}
    functions = {"outer": "lambda(a, x, inner(x, a) * x)", "inner": "lambda(a, x, a - x)"}
    end = run(
        from_sbml(sbml(params={"x": X, **dict.fromkeys(rules)}, rules=rules, functions=functions)), [1.0]
    )
    assert [end[name][0] for name in rules] == pytest.approx(list(FORMULAS.values()), rel=1e-12)


@pytest.mark.slow
def test_a_long_chain_of_rules_may_come_in_any_order(sbml):
    rules = {f"y{k}": f"y{k + 1} + 1" for k in range(1200)}
    machine = from_sbml(sbml(params=dict.fromkeys(rules) | {"y1200": 0}, rules=rules))
    assert run(machine, [1.0])["y0"][0] == 1200


def test_rateof_gives_the_rate_of_a_concentration(sbml):
    model = {"size": 2, "species": {"A": 8}, "params": {"y": None, "z": None}, "rates": {"c": 1}}
    model |= {"reactions": {"r": ("", "A", 3)}, "functions": {"f": "lambda(x, rateOf(x))"}}
    end = run(from_sbml(sbml(**model, rules={"y": "f(A)"}, initial={"z": "rateOf(A)"})), [2.0])
    assert [end["y"][0], end["z"][0]] == pytest.approx([-2 / 4**2, -2 / 2**2])


def test_a_delay_sees_initial_assignments_before_time_0(sbml):
    params = {"x": None, "y": None, "k": None, "z": None, "w": 1}
    rules, initial = {"y": "delay(x, 2)", "z": "delay(k, 2)"}, {"x": "3 * time", "k": "5 + time"}
    machine = from_sbml(
        sbml(params=params, rules=rules, initial=initial, rates={"x": 1, "w": "-delay(w, 1)"})
    )
    found = run(machine, [1.0, 2.0, 3.0])
    assert_allclose(
        [found["y"], found["z"], found["w"]], [[-3, 0, 1], [4, 5, 5], [0, -0.5, -1 / 6]], atol=1e-8
    )


COUNT = {"n": "n + 1"}
EVENTS = {
    "at the time itself": ([("time >= 1", COUNT)], [0, 1, 1]),
    "at the very end": ([("time >= 2", COUNT), ("time > 2", COUNT)], [0, 0, 1]),
    "just after it": ([("time > 1", COUNT)], [0, 0, 1]),
    "at an instant": ([("time == 0.7", COUNT)], [0, 1, 1]),
    "true from the start": ([("time >= 0", COUNT), ("x >= 0", COUNT)], [0, 0, 0]),
    "false before the start": ([("x >= 0", COUNT, {"initial": False})], [1, 1, 1]),
    "always true": ([("true", COUNT, {"initial": False})], [1, 1, 1]),
    "leaving equality": ([("x > 0", COUNT)], [0, 1, 1]),
    "a narrow window": ([("x > 1.5 && x < 1.5001", COUNT)], [0, 0, 1]),
    "again and again": ([("x > 0.3", {"x": 0, **COUNT})], [0, 3, 6]),
    "a cascade": ([("n == 1", {"n": 5}), ("x > 0.5", COUNT), ("n >= 5", COUNT), ("n > 6", COUNT)], [0, 6, 6]),
    "a cascade at the start": ([("n > 0", COUNT), ("x < 1", COUNT, {"initial": False})], [2, 2, 2]),
    "old values": ([("time >= 1", {"x": 7}), ("time >= 1", {"n": "x"})], [0, 1, 1]),
    "new values": ([("time >= 1", COUNT, {"at_trigger": False})] * 2, [0, 2, 2]),
    "lapsing": ([("x > 0.5 && n < 1", COUNT, {"at_trigger": False, "persistent": False})] * 2, [0, 1, 1]),
    "no delay": ([("x > 0.5", COUNT, {"delay": 0})], [0, 1, 1]),
    "a delayed trigger": ([("delay(x, 1) > 0.5", COUNT)], [0, 0, 1]),
}


@pytest.mark.parametrize("case", EVENTS)
def test_an_event_fires_as_its_trigger_turns_true(sbml, case):
    events, counts = EVENTS[case]
    machine = from_sbml(sbml(params={"x": 0, "n": 0}, rates={"x": 1}, events=events))
    assert_allclose(run(machine, [0.0, 1.0, 2.0])["n"], counts, rtol=1e-9)


def test_an_event_sets_a_concentration_and_a_compartment_keeps_amounts(sbml):
    events = [("time >= 1", {"A": 5}), ("time >= 2", {"c": 4})]
    found = run(from_sbml(sbml(size=2, species={"A": 2}, events=events)), [0.0, 1.5, 3.0])
    assert_allclose([found["A"], found["[A]"]], [[2, 10, 10], [1, 5, 2.5]])


def test_a_delay_of_0_cannot_be_changed_in_silence(sbml):
    machine = from_sbml(sbml(params={"n": 0, "d": 0}, events=[("time > 1", COUNT, {"delay": "d"})]))
    assert run(machine, [2.0])["n"][0] == 1
    with pytest.raises(SolveError):
        run(machine, [2.0], params={"d": 1})


def test_a_downloaded_model_gets_an_r0(sbml):
    path = sbml(**SIR)
    assert r0(from_sbml(path, infected=["I"], infections=["falls_ill"])) == pytest.approx(0.0003 * 1000 / 0.1)
    assert r0(from_sbml(path, infected=["I"])) == pytest.approx(3)
    with pytest.raises(ValueError, match=r"no reaction.*Did you mean falls_ill"):
        from_sbml(path, infected=["I"], infections=["fall_ill"])
    with pytest.raises(ValueError, match="in infected, there is no state 'E'"):
        from_sbml(path, infected=["E"])
    relapsing = sbml(**SIR | {"reactions": SIR["reactions"] | {"relapses": ("R", "I", "R")}})
    with pytest.raises(ValueError, match=r"say which.*falls_ill, relapses"):
        from_sbml(relapsing, infected=["I"])


def test_a_force_of_infection_can_be_marked_where_there_are_no_reactions(sbml):
    rates = {"S": "1 - force * S - 0.1 * S", "I": "force * S - 0.5 * I"}
    path = sbml(params={"S": 10, "I": 1, "force": None}, rates=rates, rules={"force": "0.2 * I"})
    assert r0(from_sbml(path, infected=["I"], infections=["force"])) == pytest.approx(4)


def test_an_imported_model_can_be_wired(sbml):
    path = sbml(species={"A": 0}, params={"k": 1}, reactions={"r": ("", "A", "k")})
    tank = from_sbml(path, inputs={"inflow": "k"}, outputs={"level": "A"})
    assert (list(tank.inputs), list(tank.outputs), list(tank.params)) == (["inflow"], ["level"], ["c"])
    loop = Diagram()
    loop.add_box("tank", inputs=["inflow"], outputs=["level"])
    loop.add_wire("tank.level", "tank.inflow", -1)
    wired = pickle.loads(pickle.dumps(oapply(loop, [tank.with_states({"A": 1})])))
    assert run(wired, [1.0])["tank.[A]"][0] == pytest.approx(1 / math.e)
    assert len(equations(wired)) == 1


def algebraic(model):
    model.createAlgebraicRule().setMath(libsbml.parseL3Formula("S - 1"))


def constrained(model):
    model.createConstraint().setMath(libsbml.parseL3Formula("S > 1"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edit": algebraic}, "algebraic rule"),
        ({"edit": constrained}, "constraint"),
        ({"level": (3, 1), "edit": lambda m: m.getReaction(0).setFast(True)}, "fast reaction falls_ill"),
        ({"edit": lambda m: m.getReaction(0).unsetKineticLaw()}, "falls_ill has no kinetic law"),
        ({"events": [("time > 1", {"S": 0}, {"priority": 1})]}, "priorit"),
        ({"events": [("time > 1", {"S": 0}, {"delay": 1})]}, "delay that is not 0"),
        ({"events": [("time > 1", {"S": 0}, {"delay": "gamma"})]}, "delay that is not 0"),
        ({"events": [("S == 100", {"S": 0})]}, "equality"),
        ({"events": [("time > 1", {"S": 0, "c": 1})]}, "both the concentration of S"),
        ({"rules": {"beta": "gamma", "gamma": "2 * beta"}}, "circle"),
        ({"rules": {"beta": "nothing"}}, "nothing, which is not declared"),
        ({"rules": {"S": 1}}, "S is set by a rule, and also"),
        ({"rules": {"beta": "f(1)"}, "functions": {"f": "lambda(x, f(x))"}}, "f calls itself"),
        ({"params": {"beta": None, "gamma": 1}}, "beta has no value"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(sbml, change, message):
    with pytest.raises(ValueError, match=f"model.xml: .*{message}"):
        from_sbml(sbml(**SIR | change))


def test_functions_cannot_double_a_formula_without_end(sbml, monkeypatch):
    monkeypatch.setattr("machines.exchange.sbml.mathml.MOST_TERMS", 1000)
    functions = {"f0": "lambda(x, sin(x))"} | {f"f{k + 1}": f"lambda(x, f{k}(f{k}(x)))" for k in range(60)}
    with pytest.raises(ValueError, match="past the limit of 1,000 terms"):
        from_sbml(sbml(params={"x": 1}, rates={"x": "f60(x)"}, functions=functions))


PACKAGE = '<sbml xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" '


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:300], "well-formed"),
        (lambda text: "<html/>", "not SBML"),
        (lambda text: text.replace("<sbml ", PACKAGE), "package comp"),
        (lambda text: text.replace("<sbml ", '<!DOCTYPE a [<!ENTITY b "c">]><sbml '), "DOCTYPE"),
        (lambda text: text.replace("<model>", "<model>" + "<notes>" * 9999), "deep"),
        (lambda text: text.replace('size="2"', 'size="two"'), "not valid SBML"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(sbml, spoil, message):
    path = sbml(**SIR)
    path.write_text(spoil(path.read_text()))
    with pytest.raises(ValueError, match=message):
        from_sbml(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_may_have_been_saved_by_an_editor(sbml, encoding):
    path = sbml(**SIR)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert from_sbml(path).state_names == ("S", "I", "R")


def there_and_back(machine, tmp_path, end, names=()):
    to_sbml(machine, tmp_path / "own.xml")
    back = from_sbml(tmp_path / "own.xml")
    assert back.state_names[: len(machine.state_names)] == machine.state_names
    assert (list(back.params), list(back.outputs)) == (list(machine.params), list(machine.outputs))
    ours, theirs = (run(each, np.linspace(0, end, 8)) for each in (machine, back))
    for name in (*machine.state_names, *machine.outputs, *names):
        assert_allclose(theirs[name], ours[name], rtol=1e-6, atol=1e-7 * abs(ours[name]).max(), err_msg=name)
    return back


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ross_macdonald_delay", "sia_si", "seir_si_climate", "treated_mosquitoes"])
def test_our_models_survive_the_round_trip(tmp_path, name):
    campaign = [interventions.bed_nets(start=50, every=200), interventions.mass_treatment(start=100)]
    there_and_back(getattr(models, name)(campaign), tmp_path, 365, ["host.prevalence"])


def seir(death):
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "E", infection(p.beta * u.S * u.I)),
            "onset": Flow("E", "I", after=p.latency),
            "recovered": Flow("I", "S", after=3),
            "died": Flow("E", None, death(t) * u.E, size=0.01),
        }

    states, params = {"S": 0.9, "E": 0.04, "I": 0.06}, {"beta": 0.8, "latency": 2}
    return ContinuousMachine(
        states=states, params=params, flows=flows, dynamics=lambda u, x, p, t: {"S": 0.01}
    )


@pytest.mark.slow
@pytest.mark.parametrize("death", [lambda t: 0.1, lambda t: 0.1 + 0.2 * (t >= 0) + 0.05 * np.sin(t)])
def test_fixed_waits_survive_with_their_first_cohorts(tmp_path, death):
    machine = seir(death)
    back = there_and_back(machine, tmp_path, 10.1, ["onset", "died"])
    assert back.state_names == machine.state_names
    # A law that has changed is read as it stands, which is what another simulator sees.
    path = tmp_path / "own.xml"
    path.write_text(re.sub(r'("|&quot;)law("|&quot;): ("|&quot;)', r"\g<0>x", path.read_text()))
    delayed, times = from_sbml(path), np.linspace(0, 10.1, 8)
    assert len(delayed.state_names) > 3
    assert_allclose(run(delayed, times).y[:3], run(machine, times).y, rtol=1e-6)


def test_marks_and_meanings_come_back(tmp_path):
    machine = models.sia_si()
    back = there_and_back(machine, tmp_path, 1)
    assert back.state_names == machine.state_names
    assert r0(back) == pytest.approx(r0(machine))
    for name, ours in machine.params.items():
        assert vars(back.params[name]) == vars(ours) | {"value": pytest.approx(ours, rel=1e-14)}


def test_events_arrays_inputs_and_histories_come_back(tmp_path):
    events = [
        Event(when=lambda u, x, h, p, t: u.v[0], effect=lambda u, x, h, p, t: {"n": u.n + 1}),
        Event(at=lambda p: [0, p.k[1, 0]], effect=lambda u, x, h, p, t: {"n": 2 * u.n}),
    ]
    machine = DelayMachine(
        inputs={"push": Port(default=[0.1, 0.2])},
        states={"v": [1, 0], "n": 1},
        params={"k": [[0, -1], [1, 0]]},
        dynamics=lambda u, x, h, p, t: [p.k @ h(t - 0.1).v + x.push, 0],
        history=lambda p, t: {"v": [np.cos(t), np.sin(t)]},
        events=events,
    )
    back = there_and_back(machine, tmp_path, 10, ["v"])
    assert (back.state_names, back.inputs) == (machine.state_names, machine.inputs)


def test_awkward_text_comes_back_as_it_was(tmp_path):
    names = ["a&amp;b", "&#38;", "<&>\"'", "bell\a", "line\r\nbreak", "é\ufffe\ud800"]
    machine = ContinuousMachine(
        states=dict.fromkeys(names, 1),
        params={name: Parameter(1, doc=name, unit=name) for name in names},
        flows=lambda u, x, p, t: {f"{name}!": Flow(name, None, p[name] * u[name]) for name in names},
    )
    back = there_and_back(machine, tmp_path, 1, ["a&amp;b!"])
    assert [back.params[name].doc for name in names] == names
    document = libsbml.readSBMLFromFile(str(tmp_path / "own.xml"))
    shown = [each.getName() for each in document.getModel().getListOfSpecies()]
    assert shown[:4] == [*names[:3], "bell "]


def test_an_edit_to_an_exported_file_counts(tmp_path):
    path = tmp_path / "own.xml"
    to_sbml(ContinuousMachine(states={"x": 0}, dynamics=lambda u, x, p, t: [7.0]), path)
    path.write_text(re.sub(r"> 7 <", "> 9 <", path.read_text()))
    assert run(from_sbml(path), [1.0])["x"][0] == pytest.approx(9)


@pytest.mark.parametrize(
    ("formula", "x", "expected"),
    [
        ("floor(log10(1000))", 0, 3),
        ("floor(log10(x))", 1000, 3),
        ("ceil(log10(x))", 0.001, -3),
        ("floor(log(3, x))", 243, 5),
        ("ceil(log(5, x))", 125, 3),
        ("ceil(log(2, x))", 2**29, 29),
        ("floor(root(3, x))", 1000, 10),
        ("ceil(root(3, x))", -64, -4),
        ("floor(root(3, x))", 0, 0),
        ("floor(log10(x))", 999.999, 2),
        ("piecewise(1, log10(x) < -300, 2)", 0, 1),
    ],
)
def test_whole_logarithms_and_roots_are_exact(sbml, formula, x, expected):
    machine = from_sbml(sbml(params={"x": x, "y": None, "z": 0}, rules={"y": formula}, rates={"z": "1"}))
    assert run(machine, [0, 1])["y"][-1] == expected


def reversible(model):
    for reaction in model.getListOfReactions():
        reaction.setReversible(True)


@pytest.mark.parametrize("rate", ["A - B", "c * (A - B) / (1 + A)", "A + -2 * B"])
def test_a_net_rate_is_refused_by_simulate_even_after_saving(sbml, rate, tmp_path):
    machine = from_sbml(sbml(species={"A": 100, "B": 0}, reactions={"J0": ("A", "B", rate)}, edit=reversible))
    save(machine, tmp_path / "net.json")
    to_sbml(machine, tmp_path / "net.xml")
    for each in (machine, load(tmp_path / "net.json"), from_sbml(tmp_path / "net.xml")):
        with pytest.raises(ValueError, match="J0 is reversible"):
            simulate(each, (0, 1))


@pytest.mark.slow
def test_a_reaction_that_is_reversible_only_in_name_is_simulated(sbml):
    reactions = {"J0": ("A", "B", "(1 - e) * A")}
    path = sbml(species={"A": 10, "B": 0}, params={"e": 0.5}, reactions=reactions, edit=reversible)
    assert simulate(from_sbml(path), (0, 100), runs=1)["B"][0, -1] == 10


def test_only_a_rate_that_can_be_negative_is_written_as_reversible(tmp_path):
    machine = ContinuousMachine(
        states={"A": 1, "B": 0},
        params={"β": 0.5, "décès": 0.1},
        flows=lambda u, x, p, t: {
            "net": Flow("A", "B", u.A - u.B),
            "tide": Flow("A", "B", np.sin(t) * u.A),
            "seasonal": Flow("A", "B", (1 + p.β * np.sin(t)) * (1 - u.B / (u.A + u.B)) * p.décès),
        },
    )
    to_sbml(machine, tmp_path / "m.xml")
    document = libsbml.readSBMLFromFile(str(tmp_path / "m.xml"))
    assert [each.getReversible() for each in document.getModel().getListOfReactions()] == [True, True, False]
    assert [each.getId() for each in document.getModel().getListOfParameters()] == ["beta", "deces"]


@pytest.mark.parametrize("stripped", ["Events", "Reactions"])
def test_our_file_means_the_same_without_some_annotations(tmp_path, stripped):
    machine = ContinuousMachine(
        states={"E": 10, "I": 0},
        flows=lambda u, x, p, t: {
            "onset": Flow("E", "I", after=2),
            "dies": Flow("E", None, np.where(t > 1, 0.3, 0.1) * u.E),
        },
        events=[Event(when=lambda u, x, p, t: u.I - 3, effect=lambda u, x, p, t: {"I": 1}, direction=1)],
    )
    path = tmp_path / "m.xml"
    to_sbml(machine, path)
    document = libsbml.readSBMLFromFile(str(path))
    for element in getattr(document.getModel(), f"getListOf{stripped}")():
        element.unsetAnnotation()
    libsbml.writeSBMLToFile(document, str(path))
    assert_allclose(run(from_sbml(path), [0, 1.8])["I"], run(machine, [0, 1.8])["I"], rtol=1e-6)

"""Exported models, checked by libSBML and run by libRoadRunner."""

import math
import sys

import libsbml
import numpy as np
import pytest
import roadrunner
from numpy.testing import assert_allclose
from scipy import special

from library import assemble, environments, hosts, models, vectors
from library import interventions as measures
from machines import (
    ContinuousMachine,
    DelayMachine,
    Event,
    Flow,
    Parameter,
    Series,
    infection,
    solve,
    to_sbml,
)
from wiring import Port


@pytest.fixture
def export(tmp_path):
    """The model as libSBML reads it back, with the document that owns it."""
    documents = []

    def exported(machine):
        to_sbml(machine, tmp_path / "model.xml")
        document = libsbml.readSBMLFromFile(str(tmp_path / "model.xml"))
        document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
        document.checkConsistency()
        problems = [document.getError(i) for i in range(document.getNumErrors())]
        assert [
            each.getMessage() for each in problems if each.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
        ] == []
        documents.append(document)
        return document.getModel()

    return exported


def ids_of(model):
    return {
        each.getName(): each.getId() for each in (*model.getListOfSpecies(), *model.getListOfParameters())
    }


def simulate(model, names, end, points):
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(model.getSBMLDocument()))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    return np.array(runner.simulate(0, end, points, [ids_of(model)[name] for name in names])).T


def assert_same_run(export, machine, end, points=7):
    ours = solve(machine, (0, end), t_eval=np.linspace(0, end, points), rtol=1e-10, atol=1e-12).y
    theirs = simulate(export(machine), machine.state_names, end, points)
    size = abs(ours).max(axis=1, keepdims=True) + 1e-9
    assert_allclose(theirs / size, ours / size, rtol=1e-5, atol=1e-7)


def campaign():
    return [
        measures.bed_nets(start=50, every=200),
        measures.indoor_spraying(start=100, stop=500, every=180, repellency=0.2),
        measures.fumigation(rate=2, start=30, every=90, duration=0.5),
        measures.mass_treatment(start=400),
    ]


ODES = ["ross_macdonald", "sis_si", "sia_si", "seir_si", "seir_si_climate", "treated_mosquitoes"]
MODELS = {
    **{name: getattr(models, name) for name in (*ODES, "seir_direct")},
    **{f"{name} in a campaign": lambda name=name: getattr(models, name)(campaign()) for name in ODES},
    "fixed numbers a day": lambda: models.sia_si(
        [measures.vaccination(per_day=1), measures.fumigation(per_day=50)]
    ),
    "thermal seasons": lambda: assemble(
        host=hosts.seir(), vector=vectors.seei(), environment=environments.thermal(environments.seasons())
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_documented_model_gives_our_trajectory(export, name):
    assert_same_run(export, MODELS[name](), 730)


def test_states_and_parameters_keep_their_paths_and_values(export):
    machine = models.treated_mosquitoes().with_params({"recovery": 0.0123}).with_states({"host.I": 7})
    model = export(machine)
    parameters = [
        (each.getName(), each.getValue()) for each in model.getListOfParameters() if each.getConstant()
    ]
    assert dict(parameters) == pytest.approx(dict(machine.params))
    assert [each.getName() for each in model.getListOfSpecies()] == list(machine.state_names)
    assert model.getInitialAssignment("host_I") is None
    assert model.getSpecies("host_I").getInitialAmount() == 7


def test_awkward_names_neither_clash_nor_become_markup(export):
    states = {"time": 1, "a b": 2, "a_b": 3, "é<&": 4, "2": 5, "pi": 6, "exp": 7, "delay": 8, "v": [9, 10]}
    machine = ContinuousMachine(
        inputs={"a b": Port(default=0.5)},
        states=states,
        params={"time": Parameter(2, doc="<b> & more"), "inf": 3},
        dynamics=lambda u, x, p, t: np.array(u) * (p.time + t - p.inf * x[0]),
    )
    model = export(machine)
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(model.getSBMLDocument()))
    assert [each.getName() for each in model.getListOfSpecies()] == list(machine.state_names)
    end = runner.simulate(0, 1, 2, [each.getId() for each in model.getListOfSpecies()])[-1]
    assert_allclose(end, np.arange(1, 11) * math.e, rtol=1e-4)


def test_every_operation_keeps_its_meaning(export):
    unary = "exp expm1 sin cos tan sinh cosh tanh arctan arcsinh floor rint absolute negative sign cbrt"
    binary = "add subtract multiply divide remainder floor_divide minimum maximum arctan2 less not_equal"
    functions = [getattr(np, name) for name in f"{unary} {binary}".split()]

    def readout(u, x, p, t):
        a, inside = t - 2.5, 0.1 + t / 10
        rest = [f(inside) for f in (np.log, np.log1p, np.sqrt, np.arcsin, np.arccos, np.arctanh)]
        return [[*(f(*(a, -1.5)[: f.nin]) for f in functions), *rest, np.arccosh(2 + t), inside**a]]

    wanted = np.array([readout(None, None, None, t)[0] for t in np.linspace(0, 5, 11)]).T
    model = export(ContinuousMachine(outputs=["y"], readout=readout))
    assert_allclose(
        simulate(model, [f"y[{i}] (output)" for i in range(len(wanted))], 5, 11), wanted, atol=1e-12
    )


STEP = Series([0, 200, 201], [0, 2, 0], kind="step", outside="hold")
YEARLY = Series([-165, 0, 1, 200], [0, 2, 0, 0], kind="step", outside="repeat")


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: 2 if 200 <= t < 201 else 0,
        lambda t: 2 * ((t + 165) % 365 < 1),
        STEP,
        lambda t: YEARLY(t + 165),
    ],
)
def test_a_short_pulse_is_not_stepped_over(export, pulse):
    machine = ContinuousMachine(states={"M": 100}, dynamics=lambda u, x, p, t: [10 - (0.1 + pulse(t)) * u.M])
    end = simulate(export(machine), ["M"], 205, 2)[0, -1]
    assert end == pytest.approx(100 - (100 - 16.42442174) * math.exp(-0.4), rel=1e-7)


@pytest.mark.slow
def test_a_linear_table_is_integrated_exactly(export):
    days, values = np.arange(366.0), np.random.default_rng(0).random(366)
    table = Series(days, values)
    machine = ContinuousMachine(states={"x": 0}, dynamics=lambda u, x, p, t: [table(t)])
    assert simulate(export(machine), ["x"], 365, 2)[0, -1] == pytest.approx(np.trapezoid(values), rel=1e-7)


def test_events_at_times_fire_in_order(export):
    events = [
        Event(at=[-1, 0, 1, 2], effect=lambda u, x, p, t: {"x": u.x + 1}),
        Event(at=2, effect=lambda u, x, p, t: {"x": 10 * u.x}),
    ]
    machine = ContinuousMachine(states={"x": 0}, dynamics=lambda u, x, p, t: [-u.x], events=events)
    assert simulate(export(machine), ["x"], 3, 2)[0, -1] == pytest.approx(15.03214724 / math.e)


@pytest.mark.parametrize(("direction", "count"), [(1, 1), (-1, 2), (0, 3)])
def test_a_condition_fires_in_its_direction(export, direction, count):
    counter = Event(
        when=lambda u, x, p, t: u.x, direction=direction, effect=lambda u, x, p, t: {"n": u.n + 1}
    )
    machine = ContinuousMachine(
        states={"x": 0, "n": 0}, dynamics=lambda u, x, p, t: [np.cos(t), 0], events=[counter]
    )
    assert simulate(export(machine), ["n"], 10, 2)[0, -1] == count


def test_an_effect_that_jumps_back_over_its_threshold_is_no_crossing(export):
    reset = Event(when=lambda u, x, p, t: u.x - 1, effect=lambda u, x, p, t: {"x": 0, "n": u.n + 1})
    machine = ContinuousMachine(states={"x": 0, "n": 0}, dynamics=lambda u, x, p, t: [1, 0], events=[reset])
    assert_allclose(simulate(export(machine), ["x", "n"], 3.5, 2)[:, -1], [0.5, 3], rtol=1e-6)


def formula_of(element):
    return libsbml.formulaToL3String(element.getMath())


def test_a_lag_uses_delay_and_a_history_serves_before_the_start(export):
    definition = {"states": {"x": 1}, "params": {"n": 2}, "dynamics": lambda u, x, h, p, t: [-h(t - p.n).x]}
    assert formula_of(export(DelayMachine(**definition)).getRule("x")) == "-delay(x, n)"
    with_history = export(DelayMachine(**definition, history=lambda p, t: [np.cos(t)]))
    assert formula_of(with_history.getRule("x")) == "-piecewise(cos(time - n), (time - n) < 0, delay(x, n))"


def test_an_integral_over_a_lag_becomes_one_more_variable(export):
    model = export(DelayMachine(states={"x": 1}, dynamics=lambda u, x, h, p, t: [h.integral(t - 2).x]))
    extra = formula_of(model.getRule("x"))
    assert formula_of(model.getRule(extra)) == "x - delay(x, 2)"
    assert formula_of(model.getInitialAssignment(extra)) == "x * 2"


def test_an_integral_over_a_history_starts_at_its_value(export):
    machine = DelayMachine(
        states={"x": 1}, dynamics=lambda u, x, h, p, t: [h.integral(t - 3).x], history=lambda p, t: [t * t]
    )
    model = export(machine)
    assert float(formula_of(model.getInitialAssignment(formula_of(model.getRule("x"))))) == pytest.approx(9)


def test_the_delayed_model_is_valid(export):
    assert "delay" in export(models.ross_macdonald_delay(campaign())).toSBML()


def one_state(dynamics, kind=ContinuousMachine, **more):
    return kind(states={"x": 1}, dynamics=dynamics, **more)


@pytest.mark.parametrize(
    ("machine", "message"),
    [
        (one_state(lambda u, x, p, t: [float(-u.x)]), "rate of x: its dynamics cannot be traced"),
        (one_state(lambda u, x, p, t: [special.erf(u.x)]), "rate of x: it has no erf"),
        (one_state(lambda u, x, p, t: [x.rain], inputs=["rain"]), "Wire rain"),
        (one_state(lambda u, x, p, t: [1], events=[Event(at=1, terminal=True)]), "terminal"),
        (one_state(lambda u, x, h, p, t: [h.integral(t / 2).x], DelayMachine), "h.integral of x"),
    ],
)
def test_what_sbml_cannot_express_is_refused_and_the_file_kept(tmp_path, machine, message):
    (tmp_path / "model.xml").write_text("before")
    with pytest.raises(ValueError, match=message):
        to_sbml(machine, tmp_path / "model.xml")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["before"]


def test_a_missing_extra_gives_the_install_line(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r'pip install "wiredyn\[sbml\]"'):
        to_sbml(models.sis_si(), tmp_path / "model.xml")


def test_flows_are_reactions_and_the_rest_of_a_rate_is_one_more(export):
    machine = ContinuousMachine(
        states={"A": 10, "B": 1, "C": 0, "D": 1},
        flows=lambda u, x, p, t: {"pair": Flow({"A": 2}, "C", infection(0.01 * u.A * u.A * u.B))},
        dynamics=lambda u, x, p, t: {"A": 1 - u.D, "B": -0.1 * u.B},
    )
    model = export(machine)
    pair = model.getReaction("pair")
    assert [(each.getSpecies(), each.getStoichiometry()) for each in pair.getListOfReactants()] == [("A", 2)]
    assert (pair.getProduct(0).getSpecies(), pair.getModifier(0).getSpecies()) == ("C", "B")
    assert [each.getName() for each in model.getListOfReactions()] == ["pair", "(other change of A)"]
    assert_same_run(export, machine.with_states({"D": 0.5}), 10)


def test_an_effect_that_carries_another_condition_over_zero_fires_it(export):
    events = [
        Event(at=1, effect=lambda u, x, p, t: {"x": 5}),
        Event(when=lambda u, x, p, t: u.x - 3, effect=lambda u, x, p, t: {"n": u.n + 1}),
    ]
    machine = ContinuousMachine(states={"x": 0, "n": 0}, dynamics=lambda u, x, p, t: [0.1, 0], events=events)
    assert_same_run(export, machine, 3, 2)

"""Stages, shared events, units, labels and dates in SBML: in libRoadRunner, and back through `from_sbml`."""

import libsbml
import numpy as np
import pytest
import roadrunner
from numpy.testing import assert_allclose, assert_array_equal

import wiredyn as wd
from machines.exchange.sbml.units import unit_factors
from wiring import UnitInName, ports_key

AWKWARD = '<b>&amp;</b> "a" ]]>'


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.xml"


def incubation():
    return wd.ContinuousMachine(
        states={"E": 100, "I": 0},
        outputs=["onsets"],
        params={"latency": 2},
        flows=lambda u, x, p, t: {"onsets": wd.Flow("E", "I", after=p.latency, stages=2)},
    )


def reported():
    clinic = wd.ContinuousMachine(
        inputs=["onsets"],
        states={"C": 0},
        params={"reporting": 0.5},
        flows=lambda u, x, p, t: {"seen": wd.Flow(None, "C", each=x.onsets, share=p.reporting)},
    )
    return wd.wire({"people": incubation(), "clinic": clinic})


def strains():
    force = wd.Port(wd.PortType("force", "1/day", additive=False), 0.5, symbol="f", doc=AWKWARD)
    machine = wd.ContinuousMachine(
        inputs={"force": force},
        states={
            "S": wd.State(8, unit="people", symbol="S_h", doc=AWKWARD),
            "I": wd.State([0, 0], unit=AWKWARD, labels=["wild", "<resistant>"]),
        },
        outputs={"S": wd.Port(UnitInName("people", "people", additive=True), doc="At risk.", role="main")},
        params={"mix": wd.Parameter([0.75, 0.25], unit="1", role="fixed")},
        flows=lambda u, x, p, t: {"infected": wd.Flow("S", "I", x.force * p.mix * u.S)},
    )
    return machine.with_ports({"S": "at_risk"}).with_day_zero("2027-03-01")


def converted():
    source = wd.ContinuousMachine(
        outputs={"heat": wd.PortType("heat", "°C")}, readout=lambda u, x, p, t: [10]
    )
    sink = wd.ContinuousMachine(
        inputs={"heat": wd.PortType("heat", "°F")}, states={"b": 0}, dynamics=lambda u, x, p, t: [x.heat]
    )
    return wd.wire({"source": source, "sink": sink})


def product():
    status = wd.ContinuousMachine(
        states={"U": 3, "V": 1}, flows=lambda u, x, p, t: {"vaccinated": wd.Flow("U", "V", u.U)}
    )
    return wd.stratify(incubation(), status)


@pytest.mark.parametrize(
    ("make", "name", "exact"),
    [
        (reported, "C", 50 - 100 * np.exp(-2)),
        (strains, "I[<resistant>]", 2 - 2 / np.e),
        (converted, "b", 100),
        (product, "E", 200 * np.exp(-2)),
        (product, "U.E", 150 * np.exp(-4)),
    ],
)
def test_both_simulators_give_the_exact_value_at_time_2(make, name, exact, path):
    machine = make()
    wd.to_sbml(machine, path)
    document = libsbml.readSBMLFromFile(str(path))
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance = 1e-10
    theirs = runner.simulate(0, 2, 2, [each.getId() for each in document.getModel().getListOfSpecies()])[-1]
    assert machine.model.spec.states.reading(name).read(np.array(theirs)) == pytest.approx(exact)
    back = wd.from_sbml(path)
    assert (back.state_names, back.flows) == (machine.state_names, machine.flows)
    assert_allclose(wd.solve(back, (0, 2), rtol=1e-9)(2)[name], exact, rtol=1e-6)


def test_descriptions_come_back_and_stay_text(path):
    machine = strains()
    wd.to_sbml(machine, path)
    back = wd.from_sbml(path)
    assert back.model.spec.states.descriptions == machine.model.spec.states.descriptions
    assert back.model.spec.params.meanings == machine.model.spec.params.meanings
    assert ports_key({**back.inputs, **back.outputs}) == ports_key({**machine.inputs, **machine.outputs})
    assert back.day_zero == machine.day_zero
    assert "<b>" not in path.read_text()


def test_units_and_docs_are_where_other_tools_look(path):
    wd.to_sbml(strains(), path)
    document = libsbml.readSBMLFromFile(str(path))
    model = document.getModel()

    def definition(unit):
        factors = model.getUnitDefinition(unit).getListOfUnits()
        return [(libsbml.UnitKind_toString(f.getKind()), f.getExponent(), f.getMultiplier()) for f in factors]

    assert definition(model.getTimeUnits()) == [("second", 1, 86400)]
    assert definition(model.getParameter("input_force").getUnits()) == [("second", -1, 86400)]
    assert definition(model.getSpecies("S").getSubstanceUnits()) == [("item", 1, 1)]
    assert not model.getSpecies("I_wild").isSetSubstanceUnits()
    assert "At risk." in model.getParameter("at_risk_output").getNotesString()


def test_a_unit_is_a_product_of_base_units_or_is_left_out():
    (_, _, size), metres = unit_factors("litre")
    assert (size, metres) == (pytest.approx(1e-3), ("metre", 3, 1))
    assert unit_factors("°C") is None


def test_reports_follow_the_same_events_again_unless_their_law_was_edited(path):
    wd.to_sbml(reported(), path)
    runs = wd.simulate(wd.from_sbml(path).with_params({"reporting": 1}), (0, 2), runs=5, seed=1)
    assert_array_equal(runs["C"], runs["I"])
    document = libsbml.readSBMLFromFile(str(path))
    document.getModel().getReaction("clinic_seen").getKineticLaw().setMath(libsbml.parseL3Formula("0"))
    libsbml.writeSBMLToFile(document, str(path))
    assert not wd.simulate(wd.from_sbml(path), (0, 2), runs=5, seed=1)["C"].any()


def test_the_levels_and_stages_of_an_imported_model_can_be_saved(path, tmp_path):
    wd.to_sbml(product(), path)
    wd.save(wd.from_sbml(path), tmp_path / "model.json")
    loaded = wd.load(tmp_path / "model.json")
    assert loaded.model.spec.states.reading("E").read(loaded.initial_state()) == 100

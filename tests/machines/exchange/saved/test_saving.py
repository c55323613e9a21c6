"""A saved model is the same model, now and in files of earlier releases."""

import json
import os
import pickle
from importlib.resources import files
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from library import age_groups, assemble, environments, hosts, interventions, models, vectors
from machines import (
    ContinuousMachine,
    Event,
    Flow,
    Parameter,
    equations,
    load,
    r0,
    r0_formula,
    save,
    simulate,
    solve,
    stratify,
    wire,
)
from machines.exchange.saved import records
from machines.expression.operations import OPERATIONS
from machines.model.flow import Transition
from machines.model.names import Description
from machines.model.parameter import Meaning
from machines.model.spec import Composite, GraphBox, LevelsBox
from machines.model.strata import Strata
from machines.model.system import OpenSystem, Trigger
from wiring import Port, PortType, WiringError, ports_key

SCHEMA = json.loads(files("machines.exchange.saved").joinpath("schema.json").read_text())
VERSION_1 = Path(__file__).parent / "version_1"
VERSION_2 = Path(__file__).parent / "version_2"


@pytest.fixture
def again(tmp_path):
    def saved_and_loaded(machine):
        save(machine, tmp_path / "model.json")
        return load(tmp_path / "model.json")

    return saved_and_loaded


def assert_exact(machine, wanted):
    end = solve(machine, (0, 2), rtol=1e-10, atol=1e-12)(2)
    for name, value in wanted.items():
        assert_allclose(end[name], value, rtol=1e-7, atol=1e-9, err_msg=name)


@pytest.mark.slow
def test_a_file_keeps_the_meaning_that_it_was_first_saved_with(kind):
    _, wanted, path = kind
    jsonschema.validate(json.loads(path.read_text()), SCHEMA)
    assert_exact(load(path), wanted)


def test_a_file_is_migrated_to_the_present_version_by_saving_it_again(kind, again, tmp_path):
    _, wanted, path = kind
    assert_exact(again(load(path)), wanted)
    old, new = (json.loads(each.read_text()) for each in (path, tmp_path / "model.json"))
    assert (old["version"], new["version"]) == (int(path.parent.name[-1]), 2)
    assert (new["parameters"], new["initial"]) == (old["parameters"], old["initial"])


def test_a_library_model_of_version_1_keeps_its_r0_and_takes_the_present_boxes():
    loaded = load(VERSION_1 / "sis_si.json")
    assert r0(loaded) == pytest.approx(5)
    for name, box in models.sis_si().parts.items():
        assert r0(loaded.replace(**{name: box})) == pytest.approx(5)


@pytest.mark.slow
def test_each_kind_comes_back_whole(kind, again, tmp_path):
    make, wanted, _ = kind
    machine = make()
    loaded = again(machine)
    assert_exact(pickle.loads(pickle.dumps(loaded)), wanted)
    assert isinstance(loaded, type(machine))
    assert (loaded.state_names, loaded.flows) == (machine.state_names, machine.flows)
    for side in ("inputs", "outputs"):
        assert ports_key(getattr(loaded, side)) == ports_key(getattr(machine, side))
    assert loaded.model.spec.states.descriptions == machine.model.spec.states.descriptions
    assert loaded.day_zero == machine.day_zero
    assert getattr(loaded, "diagram", None) == getattr(machine, "diagram", None)
    assert loaded.model.spec.params.meanings == machine.model.spec.params.meanings
    jsonschema.validate(json.loads((tmp_path / "model.json").read_text()), SCHEMA)


@pytest.mark.parametrize("name", [name for name in models.__all__ if name != "imperial"])
def test_a_documented_model_gives_the_same_numbers(name, again):
    machine = getattr(models, name)()
    ours, theirs = (solve(each, (0, 30), t_eval=[10, 30]) for each in (machine, again(machine)))
    assert_allclose(theirs.y, ours.y, rtol=1e-11)


@pytest.mark.slow
def test_the_imperial_model_is_saved_again_as_the_same_text(again, tmp_path):
    save(again(models.imperial()), tmp_path / "second.json")
    assert (tmp_path / "second.json").read_text() == (tmp_path / "model.json").read_text()


@pytest.mark.slow
def test_a_loaded_model_draws_replaces_stratifies_and_is_analysed(again, tmp_path):
    machine = models.ross_macdonald([interventions.bed_nets(start=-1)]).with_params({"recovery": 0.02})
    loaded = again(machine)
    assert r0(loaded, t=5) == pytest.approx(r0(machine, t=5), rel=1e-12)
    assert repr(equations(loaded)) == repr(equations(machine))
    assert r0_formula(again(models.sis_si())) == r0_formula(models.sis_si())
    other = hosts.seir()
    assert r0(loaded.replace(host=other), t=5) == pytest.approx(
        r0(machine.replace(host=other), t=5), rel=1e-12
    )
    ages = [stratify(host, ["child", "adult"], shares=[0.3, 0.7]) for host in (other, again(other))]
    assert r0(loaded.replace(host=ages[1]), t=5) == pytest.approx(r0(machine.replace(host=ages[0]), t=5))
    for view in ("wiring", "flows"):
        for name, each in (("ours", machine), ("theirs", loaded)):
            each.draw(tmp_path / f"{name}.svg", view=view)
        assert (tmp_path / "ours.svg").read_text() == (tmp_path / "theirs.svg").read_text()


@pytest.mark.slow
def test_a_loaded_model_gives_the_same_random_runs(again):
    machine = models.sia_si()
    ours, theirs = (simulate(each, (0, 20), runs=3, seed=1)["host.I"] for each in (machine, again(machine)))
    assert_array_equal(ours, theirs)
    assert ours.std() > 0


@pytest.mark.slow
def test_each_kind_is_drawn_alike_once_loaded(kind, again, tmp_path):
    machine = kind[0]()
    views = ["flows"] * bool(machine.flows) + ["wiring"] * hasattr(machine, "diagram")
    for view in views:
        for name, each in (("ours", machine), ("theirs", again(machine))):
            each.draw(tmp_path / f"{name}.svg", view=view)
        assert (tmp_path / "ours.svg").read_text() == (tmp_path / "theirs.svg").read_text()


def test_a_file_keeps_its_descriptions():
    loaded = load(VERSION_2 / "strains.json")
    assert loaded.model.describe("S") == Description("S_h", "people", "Susceptible <people> & others.")
    port = loaded.outputs["at_risk"]
    assert (port.symbol, port.doc, port.role) == ("H", "Still at risk.", "main")
    assert (port.type, port.type.unit, port.type.additive) == (PortType("people"), "people", True)
    assert str(loaded.day_zero) == "2027-03-01"


def test_loaded_stages_follow_a_new_box_at_their_junction():
    three = ContinuousMachine(
        states={"E": 100, "I": 0},
        outputs=["onsets"],
        flows=lambda u, x, p, t: {"onsets": Flow("E", "I", after=2, stages=3)},
    )
    changed = load(VERSION_2 / "erlang.json").replace(people=three)
    # The stages start equally full, and each is left at the rate 3/2.
    assert_exact(changed, {"E": 100 / 3 * (3 + 2 * 3 + 9 / 2) * np.exp(-4)})


def test_a_loaded_erlang_delay_gives_its_stages_to_a_new_junction():
    people = load(VERSION_2 / "reported.json").parts["people"]
    deaths = ContinuousMachine(
        states={"E": None}, flows=lambda u, x, p, t: {"died": Flow("E", None, u.E / 2)}
    )
    joined = wire({"people": people, "deaths": deaths}, junctions={"E": ["people.E", "deaths.E"]})
    assert_exact(joined, {"E": 200 * np.exp(-3)})


def test_a_loaded_product_follows_its_parameters_and_is_stratified_again():
    loaded = load(VERSION_2 / "product.json").with_params({"covered": 0.5}).with_inputs({"campaign": 0})
    assert_exact(stratify(loaded, ["a", "b"], shares=[0.5, 0.5]), {"a.V.S": 20 / np.e, "S": 80 / np.e})


def test_loaded_reports_are_the_same_events_as_the_onsets():
    loaded = load(VERSION_2 / "reported.json").with_params({"reporting": 1})
    runs = simulate(loaded, (0, 2), runs=5, seed=1)
    assert_array_equal(runs["C"], runs["I"])
    assert runs["C"].std(axis=0).max() > 0


def test_loaded_noise_has_its_variance():
    runs = simulate(load(VERSION_2 / "noisy.json"), (0, 2), method="binomial", dt=0.5, runs=2000, seed=1)
    # The Poisson variance, and that of 50 times a gamma process.
    assert runs["N"][:, -1].var() == pytest.approx(100 + 50**2 * 0.5**2 * 2, rel=0.15)


def test_a_renamed_output_still_counts_its_own_flow(again):
    def flows(u, x, p, t):
        return {"treated": Flow("I", "T", u.I / 2), "missed": Flow("I", "M", u.I / 2)}

    people = ContinuousMachine(states={"I": 40, "T": 0, "M": 0}, outputs=["treated"], flows=flows)
    clinic = ContinuousMachine(
        inputs=["seen"], states={"C": 0}, flows=lambda u, x, p, t: {"noted": Flow(None, "C", each=x.seen)}
    )
    for box in (again(people.with_ports({"treated": "seen"})), again(people).with_ports({"treated": "seen"})):
        runs = simulate(wire({"people": box, "clinic": clinic}), (0, 2), runs=3, seed=1)
        assert_array_equal(runs["C"], runs["T"])


def test_a_port_of_a_composite_that_was_given_another_type_keeps_its_description(again):
    whole = wire({"a": load(VERSION_2 / "strains.json")}, inputs=["force"], outputs=["at_risk"])
    changed = whole.with_ports({"force": ("f", PortType("hazard")), "at_risk": ("n", PortType("hosts"))})
    loaded = again(changed)
    assert (loaded.inputs["f"].doc, loaded.inputs["f"].type.additive) == ("The force.", False)
    assert (loaded.outputs["n"].doc, loaded.outputs["n"].type.additive) == ("Still at risk.", True)


def test_a_loaded_intervention_keeps_its_name_and_its_dates(again):
    nets = again(interventions.bed_nets(start="2027-02-01", name="campaign"))
    model = assemble(
        host=hosts.sis(),
        vector=vectors.si(),
        environment=environments.constant(),
        interventions=[nets],
        day_zero="2027-01-01",
    )
    assert model.params["campaign.start"] == 31


def test_a_loaded_host_knows_which_parameter_is_its_birth_rate():
    by_age = age_groups(load(VERSION_2 / "host.json"), [0, 5], life_expectancy=50)
    assert by_age.params["age_0.turnover"] == pytest.approx(1 / (50 * 365))


@pytest.mark.slow
def test_a_loaded_host_with_ages_takes_a_vaccine():
    def prevalence(host):
        host = host.with_params({"*.recovery": 0.02})
        vaccine = interventions.vaccine(coverage=0.9)
        model = assemble(
            host=host, vector=vectors.si(), environment=environments.constant(), interventions=[vaccine]
        )
        return solve(model, (0, 400), rtol=1e-9)(400)["host.prevalence"]

    expected = prevalence(age_groups(hosts.sis(), [0, 5]))
    assert prevalence(load(VERSION_2 / "ages.json")) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_the_loaded_imperial_host_takes_a_loaded_vaccine(again):
    host, vaccine = again(hosts.imperial()), again(interventions.vaccine(coverage=0.9))
    model = assemble(
        host=host, vector=vectors.si(), environment=environments.constant(), interventions=[vaccine]
    )
    wires = {(str(source), str(target)) for source, target, _ in model.diagram.netlist.wires}
    assert ("vaccine.infection_factor_by_age", "host.infection_factor_by_age") in wires


@pytest.mark.parametrize(
    ("port", "complaint"),
    [("eir", "rename the host's ports before age_groups"), ("cure", "no age groups that are known")],
)
def test_a_host_that_can_take_no_vaccine_is_saved_and_still_refuses_one(again, port, complaint):
    renamed = age_groups(hosts.sis(), [0, 5]).with_ports({"treatment": "cure"})
    host = again(stratify(renamed, ["a", "b"], shares=[0.5, 0.5], weights={port: [1, 2]}))
    vaccine = interventions.vaccine(coverage=0.9)
    with pytest.raises(WiringError, match=complaint):
        assemble(host=host, vector=vectors.si(), environment=environments.constant(), interventions=[vaccine])


def test_numbers_and_text_come_back_exactly(again):
    names = ["__import__('os')", 'a"\\b', "é\n\ud800"]
    numbers = [0.1 + 0.2, 5e-324, -np.inf]
    params = {name: Parameter(x, doc=name) for name, x in zip(names, numbers, strict=True)}
    loaded = again(ContinuousMachine(params=params | {"matrix": np.eye(2, 3), "nothing": []}))
    assert [(loaded.params[name], loaded.params[name].doc) for name in names] == list(
        zip(numbers, names, strict=True)
    )
    assert_array_equal(loaded.params["matrix"], np.eye(2, 3))


def untraceable(x):
    return float(x)


@pytest.mark.parametrize(
    "part",
    [
        {"dynamics": lambda u, x, p, t: [untraceable(u.x)]},
        {"states": {"x": lambda p: untraceable(p.k)}},
        {"events": [Event(at=lambda p: np.arange(untraceable(p.k)))]},
    ],
)
def test_an_untraced_function_is_refused_by_its_line_and_the_file_kept(tmp_path, part):
    machine = ContinuousMachine(
        **{"states": {"x": 1}, "params": {"k": 2}, "dynamics": lambda u, x, p, t: [1]} | part
    )
    (tmp_path / "model.json").write_text("before")
    with pytest.raises(ValueError, match=r"(?s)model.json: .*test_saving.py, line \d+"):
        save(machine, tmp_path / "model.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["before"]


def test_a_failure_to_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "model.json").write_text("before")
    monkeypatch.setattr(os, "replace", full)
    with pytest.raises(OSError, match=r"No space.*model\.json"):
        save(models.sis_si(), tmp_path / "model.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["before"]


@pytest.mark.slow
def test_the_published_schema_is_that_of_the_records():
    jsonschema.Draft202012Validator.check_schema(SCHEMA)
    ours = records.schema()["$defs"]
    assert {name: list(each["properties"]) for name, each in SCHEMA["$defs"].items()} == {
        name: list(each["properties"]) for name, each in ours.items()
    }
    assert set(SCHEMA["$defs"]["Formula"]["properties"]["op"]["enum"]) == set(records.ARITY)


def test_every_operation_has_a_name_in_the_format_and_is_in_a_file():
    saved = [json.loads(path.read_text()) for path in (*VERSION_1.iterdir(), *VERSION_2.iterdir())]
    used = {each["op"] for file in saved for box in file["machines"] for each in box.get("formulas", ())}
    assert used == set(records.ARITY) >= set(OPERATIONS)


def test_no_field_of_a_machine_is_unknown_to_the_format():
    """A new field must be saved, or follow from those that are. Then it is added here."""
    known = {
        Transition: "source target rate size after speed keeps_wait noise is_net each share stages",
        Event: "at when effect direction terminal",
        Trigger: "event box condition effect is_truth times schedule is_once is_simultaneous can_lapse "
        "is_strict",
        OpenSystem: "graph inputs parameters rates initial history signals shapes triggers checks callbacks "
        "fed flows flow_names drift cache folded",
        GraphBox: "inputs outputs states params system infected nonnegative inner systems day_zero "
        "written_signals before_junctions",
        LevelsBox: "machine start moved factors undivided_start",
        Description: "symbol unit doc labels is_total",
        Port: "type default symbol doc role",
        PortType: "name unit size additive",
        Composite: "diagram parts filled stated strata systems day_zero",
        Strata: "shares moves born ratios matrices divided",
        Meaning: "symbol unit doc bounds role",
    }
    for record, names in known.items():
        assert set(record.__annotations__) - {"_"} <= set(names.split()), record


def test_the_manual_names_every_field():
    page = (Path(__file__).parents[4] / "docs/format.md").read_text("utf-8")
    fields = {field for each in SCHEMA["$defs"].values() for field in each["properties"]}
    assert [word for word in (*fields, *records.ARITY) if f"`{word}`" not in page] == []


@pytest.mark.slow
def test_an_output_that_is_a_delayed_flow_is_saved(tmp_path):
    def flows(u, x, p, t):
        return {"entered": Flow(None, "E", 2), "onset": Flow("E", "I", after=3)}

    path = tmp_path / "model.json"
    save(ContinuousMachine(states={"E": 0, "I": 0}, outputs=["onset"], flows=flows), path)
    jsonschema.validate(json.loads(path.read_text()), SCHEMA)
    assert_allclose(solve(load(path), (0, 5), t_eval=[2, 5])["onset"], [0, 2], atol=1e-9)

    edited = json.loads(path.read_text().replace('"after"', '"rate"'))
    del edited["checksum"]
    path.write_text(json.dumps(edited))
    with pytest.raises(ValueError, match="maturing must be of a state"):
        load(path)

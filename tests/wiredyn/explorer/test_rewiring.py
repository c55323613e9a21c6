"""Swapping, adding and removing boxes, and the script and the file that give the same model."""

import numpy as np
import pytest

import wiredyn as wd
from wiredyn.explorer import catalogue, downloads
from wiredyn.explorer.figures import cards
from wiredyn.explorer.pictures import describe_box, wiring_picture
from wiredyn.explorer.visit import Visit, setup_of

DAYS = np.arange(0, 366, 73.0)


def visit_to(model, **options):
    return Visit(setup_of(model, **options))


def prevalence(machine):
    return wd.solve(machine, (0, 365), t_eval=DAYS)["host.prevalence"]


def assert_shows(visit, expected):
    (shown,) = visit.now.curves("host.prevalence").lines.values()
    np.testing.assert_allclose(shown[DAYS.astype(int)], prevalence(expected), rtol=1e-4)


def assert_script_agrees(visit):
    defined = {}
    exec(downloads.script(visit).rpartition("solution.plot")[0], defined)
    assert defined["model"].state_names == visit.design.machine.state_names
    assert defined["cases"] == pytest.approx(visit.now.total(visit.cases), rel=1e-9)


def test_a_swap_keeps_the_other_settings_and_can_be_undone():
    visit = visit_to("sis_si")
    visit.set("vector.competence", "0.3")
    visit.set("host.recovery", "1/10")
    visit.swap("vector", "vectors.treated")
    visit.set("vector.population", "2e6")
    by_hand = wd.models.sis_si().with_params({"recovery": 0.1})
    treated = wd.vectors.treated(population=2e6, competence=0.3, initial_prevalence=0.1)
    assert_shows(visit, by_hand.replace(vector=treated))
    assert_script_agrees(visit)
    visit.swap("vector", "")
    assert_shows(visit, by_hand.with_params({"competence": 0.3, "vector.population": 2e6}))


def test_only_what_fits_the_ports_is_offered():
    design = visit_to("sia_si").design
    assert design.swaps_for("host") == ["hosts.seir"]  # Its counter of deaths needs that output.
    assert "environments.seasons" not in design.swaps_for("environment")
    assert "interventions.larviciding" not in design.additions
    assert "interventions.vaccination" not in visit_to("sis_si").design.additions
    with pytest.raises(ValueError, match="does not fit"):
        design.with_swap("host", "vectors.si")


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(wd.models.__all__) - {"imperial"}))
def test_all_that_is_offered_can_be_built_and_run(name):
    design = visit_to(name).design
    swaps = [(box, each) for box in design.boxes for each in design.swaps_for(box)]
    changed = [design.with_swap(*swap) for swap in swaps if swap[1] != "hosts.imperial"]
    changed += [design.with_addition(factory) for factory in design.additions]
    assert len(changed) >= 5
    for each in changed:
        assert np.isfinite(wd.solve(each.machine, (0, 20)).y).all()


@pytest.mark.slow
def test_interventions_are_added_set_and_removed():
    visit = visit_to("sis_si")
    visit.swap("host", "hosts.seir")
    visit.add("interventions.vaccination")  # The model's own host would refuse it.
    visit.add("interventions.bed_nets")
    visit.add("interventions.bed_nets")
    visit.set("bed_nets_2.coverage", "0.9")
    visit.remove("bed_nets")
    expected = wd.assemble(
        host=wd.hosts.seir(population=1e6, susceptibility=0.01, recovery=0.05, initial_prevalence=0),
        vector=wd.vectors.si(population=1e6, competence=0.1, initial_prevalence=0.1),
        environment=wd.environments.constant(biting_rate=5, mortality=0.02),
        interventions=[wd.interventions.vaccination(rate=0.002), wd.interventions.bed_nets(coverage=0.9)],
    )
    assert_shows(visit, expected)
    assert_script_agrees(visit)
    with pytest.raises(ValueError, match="cannot do without host"):
        visit.remove("host")


@pytest.mark.slow
def test_an_intervention_by_age_divides_the_baseline_too(tmp_path):
    visit = visit_to("seir_si")
    visit.set("host.population", "5000")
    visit.pin()
    visit.add("interventions.chemoprevention")
    assert "groups" in visit.notices[0]
    host = wd.hosts.seir(population=5000, susceptibility=0.5, recovery=1 / 30, initial_prevalence=0.001)
    expected = wd.assemble(
        host=wd.age_groups(host, [0, 1, 5, 15]),
        vector=wd.vectors.si(competence=0.5),
        environment=wd.environments.constant(),
        bloodmeal=wd.bloodmeals.frequency_dependent(),
        interventions=[wd.interventions.chemoprevention()],
    )
    assert_shows(visit, expected)
    assert_script_agrees(visit)
    (tmp_path / "model.json").write_text(downloads.saved_model(visit.design.machine), "utf-8")
    assert_shows(visit, wd.load(tmp_path / "model.json"))
    visit.set("chemoprevention.coverage", "0")
    assert cards(visit.now, visit.baseline, visit.cases)[2].value == "0"
    visit.divide_by_age(False)
    assert visit.bookmark.now.added == {}


def test_a_given_machine_is_rewired_and_its_script_reads_its_file(tmp_path, monkeypatch):
    given = wd.models.seir_si([wd.interventions.bed_nets()]).with_day_zero("2027-01-01")
    visit = visit_to(given)
    visit.remove("bed_nets")
    visit.add("interventions.fumigation")
    assert_shows(visit, wd.models.seir_si([wd.interventions.fumigation(rate=0.05)]))
    assert visit.design.machine.day_zero == given.day_zero
    monkeypatch.chdir(tmp_path)
    (tmp_path / "given.json").write_text(downloads.saved_model(given), "utf-8")
    assert_script_agrees(visit)


def test_a_wiring_of_ones_own_keeps_its_wires():
    own = wd.models.sis_si()
    diagram = wd.Diagram()
    for name, box in own.diagram.boxes.items():
        diagram.add_box(name, box.inputs, box.outputs)
    for wire in own.diagram.wires:
        diagram.add_wires([(str(wire.source), str(wire.target), 0.5 if wire.target.port == "eir" else 1)])
    halved = wd.oapply(diagram, own.parts)
    visit = visit_to(halved)
    assert visit.design.additions == []
    visit.swap("vector", "vectors.seei")
    seei = wd.vectors.seei(population=1e6, competence=0.1, initial_prevalence=0.1)
    assert_shows(visit, halved.replace(vector=seei))


@pytest.mark.slow
def test_the_imperial_model_has_nets_and_is_rebuilt_for_a_population():
    visit = visit_to("imperial")
    assert visit.cases == "host.cases"
    assert visit.plotted[0] == "host.prevalence_2_10"
    assert "host.population" not in visit.design.knobs
    one_person = visit.now.total("host.cases")
    visit.set("population", "10000")
    assert visit.now.total("host.cases") == pytest.approx(10_000 * one_person, rel=1e-5)
    visit.set("nets", "0.3")
    visit.add("interventions.vaccine")
    assert_shows(visit, wd.models.imperial(nets=0.3, interventions=[wd.interventions.vaccine()]))
    assert_script_agrees(visit)
    assert "derived" in visit_to(wd.models.imperial()).design.left_out["host.population"]


@pytest.mark.slow
def test_the_catalogue_names_the_boxes_of_every_documented_model():
    assert list(catalogue.DOCUMENTED_BOXES) == wd.models.__all__
    assert sorted(catalogue.INTERVENTIONS) == wd.interventions.__all__
    for model, boxes in catalogue.DOCUMENTED_BOXES.items():
        parts = getattr(wd.models, model)().parts
        assert boxes.keys() == parts.keys() & catalogue.FAMILIES.keys()
        for box, name in boxes.items():
            made = catalogue.library_boxes()[f"{catalogue.FAMILIES[box]}.{name}"]
            assert made.state_names == parts[box].state_names
            assert set(made.params) <= set(parts[box].params)


def test_each_box_has_its_place_in_the_picture_and_a_description():
    design = visit_to("seir_si_climate").design
    spots = {spot.box: spot for spot in wiring_picture(design.machine).hotspots}
    assert spots.keys() == design.boxes.keys()
    assert all(0 <= spot.top < spot.top + spot.height <= 100 for spot in spots.values())
    assert spots["environment"].left + spots["environment"].width < spots["vector"].left
    host = describe_box(design.part("host"), design.factory_of("host"))
    assert host.text.startswith("People who incubate")
    assert "d E/dt" in host.equations
    assert ("I", "people", "Infectious people.") in host.meanings

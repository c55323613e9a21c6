"""What the page shows and remembers, without a browser."""

import io
import math
from urllib.parse import quote

import numpy as np
import pandas
import pytest

import wiredyn as wd
from wiredyn.explorer import downloads
from wiredyn.explorer.figures import cards, shows_the_same
from wiredyn.explorer.visit import DAYS, Visit, setup_of


def visit_to(model, *sliders, **options):
    return Visit(setup_of(model, *sliders, **options))


def cards_of(visit):
    return cards(visit.now, visit.baseline, visit.cases)


@pytest.mark.parametrize(("text", "value"), [("1/5", 0.2), (" .5 ", 0.5), ("2e-1", 0.2), ("1 / 4", 0.25)])
def test_a_field_takes_decimals_and_fractions(sis, text, value):
    visit = visit_to(sis.machine())
    visit.set("b", text)
    assert visit.design.machine.params["b"] == value


def test_a_field_refuses_all_else_and_the_run_stays(sis):
    visit = visit_to(sis.machine(share=wd.Parameter(0.5, bounds=(0, 1))))
    run = visit.now
    for text in ("", "abc", "1/0", "nan", "inf", "1_0", "1 0", "1+1", "50%"):
        with pytest.raises(ValueError, match="Type a number"):
            visit.set("g", text)
    for name, text, reason in (
        ("g", "0,1", "decimal point"),
        ("g", "1e999", "too large"),
        ("share", "60", "from 0 to 1. For 60%, write 0.6"),
        (DAYS, "0", "from 1 to"),
    ):
        with pytest.raises(ValueError, match=reason):
            visit.set(name, text)
    assert visit.now is run


def test_a_slider_spans_the_bounds_or_else_a_few_times_the_value(sis):
    machine = sis.machine(zero=0, below=-2, array=[1, 2], fixed=wd.Parameter(1, bounds=(1, 1)))
    design = visit_to(machine).design
    spans = {knob.name: (knob.low, knob.high) for knob in design.knobs.values()}
    assert spans == {"imported": (0, 1), "b": (0, 2), "g": (0, 0.4), "zero": (0, 1), "below": (-8, 8)}
    assert design.left_out.keys() == {"array", "fixed"}
    chosen = visit_to(machine, ["array[1]"]).design
    assert chosen.knobs["array[1]"].value == 2
    assert "b" in chosen.left_out


def test_the_figures_follow_the_exact_solution(sis):
    visit = visit_to(sis.machine(), tspan=(0, 100))
    visit.set("b", "0.2")
    reproduction, cases, averted = cards_of(visit)
    assert (reproduction.value, cases.value) == ("2", f"{sis.cases(0.2):.4g}")
    assert averted[:2] == ("Averted", f"{sis.cases(0.3) - sis.cases(0.2):.4g}")
    assert "from day 0 to day 100" in averted.note
    visit.set("b", "0.5")
    assert cards_of(visit)[2][:2] == ("More cases", f"{sis.cases(0.5) - sis.cases(0.3):.4g}")
    visit.set("b", "0.30000000000001")
    assert cards_of(visit)[2][:2] == ("Averted", "0")


def test_populations_that_differ_are_compared_for_each_thousand():
    visit = visit_to("seir_si")
    visit.set("host.population", "1000")
    _, cases, averted = cards_of(visit)
    assert "among 1,000 people" in cases.note
    # With a frequency-dependent bloodmeal, the size of the population changes nobody's risk.
    assert averted.value == "0"
    assert "for each 1,000 people" in averted.note


def test_where_there_is_no_r0_the_reason_has_no_python_in_it():
    decay = {"states": {"I": 1.0}, "dynamics": lambda u, x, p, t: [-u.I]}
    for machine, reason in (
        (wd.ContinuousMachine(**decay), "does not say who is infected."),
        (wd.ContinuousMachine(**decay, infected=["I"]), "is marked as new infections."),
    ):
        (card,) = cards_of(visit_to(machine))
        assert card.value == "–"
        assert card.note.endswith(reason)


def test_a_move_that_changes_nothing_shown_is_noticed(sis):
    visit = visit_to(sis.machine(unused=1))
    for name, is_idle in (("unused", True), ("g", False)):
        before = visit.now
        visit.set(name, "0.05")
        assert shows_the_same(visit.now, before, visit.plotted, visit.cases) == is_idle


def test_only_counts_are_summed():
    machine = wd.ContinuousMachine(
        states={"level": np.ones(40), "N": np.ones(40), "I": wd.State([1, 2], labels=["wild", "resistant"])},
        flows=lambda u, x, p, t: {"died": wd.Flow("N", None, 0.01 * u.N)},
    )
    run = visit_to(machine).now
    assert {label: y[0] for label, y in run.curves("I").lines.items()} == {"I[wild]": 1, "I[resistant]": 2}
    assert run.curves("N").lines["N"][100] == pytest.approx(40 / math.e, rel=1e-5)
    assert [y[0] for y in run.curves("level").lines.values()] == [1] * 30
    assert run.curves("level").note == "The first 30 of its 40 elements."


def test_only_counts_of_people_are_offered_as_cases():
    offered = {each.name for each in visit_to("seir_si_climate").now.quantities.countable()}
    assert {"host.incidence", "host.onset"} <= offered
    assert all(name.startswith("host.") for name in offered)
    assert offered.isdisjoint({"host.prevalence", "host.population"})


def test_a_box_declares_its_cases_and_its_main_curves():
    ports = {"incidence": wd.Port(), "seen": wd.Port(role="cases"), "fever": wd.Port(role="main")}
    box = wd.ContinuousMachine(outputs=ports, readout=lambda u, x, p, t: [5, 1, 2])
    visit = visit_to(wd.wire({"clinic": box}))
    assert visit.now.total(visit.cases) == pytest.approx(365)
    assert visit.plotted[:2] == ["clinic.seen", "clinic.fever"]
    with pytest.raises(wd.WiringError, match="'main' or 'cases'"):
        wd.Port(role="headline")
    with pytest.raises(ValueError, match="role of k must be"):
        wd.ContinuousMachine(params={"k": wd.Parameter(1, role="cases")})


def test_cases_are_at_first_the_first_infection_and_a_short_pulse_counts():
    def flows(u, x, p, t):
        return {
            "left": wd.Flow("I", None, u.I),
            "caught": wd.Flow(None, "I", wd.infection(p.rate * (50 <= t < 50.001))),
        }

    box = wd.ContinuousMachine(states={"I": [0, 0]}, params={"rate": 1000}, flows=flows)
    visit = visit_to(box, tspan=(0, 100))
    visit.set("rate", "3000")
    assert visit.cases == "caught"
    assert visit.now.total("caught") == pytest.approx(6)


@pytest.mark.slow
def test_the_address_gives_back_the_settings_and_the_baseline():
    visit = visit_to(None)
    visit.choose_model("sis_si")
    visit.swap("vector", "vectors.sei")
    visit.pin()
    visit.add("interventions.fumigation")
    visit.set("fumigation.rate", "1/3")
    visit.set(DAYS, "200")
    visit.plot(1, "vector.E")
    other = visit_to(None)
    other.open(visit.address)
    assert cards_of(other) == cards_of(visit)
    assert other.plotted[1] == "vector.E"
    other.back_to_given()
    assert other.design.machine.state_names == wd.models.sis_si().state_names
    assert other.baseline is other.now


@pytest.mark.parametrize(
    "recipe",
    [
        '{"model":"district"}',
        '{"model":"sis_si","values":{"host.typo":1}}',
        '{"model":"sis_si","values":{"host.susceptibility":60}}',
        '{"model":"sis_si","swaps":{"host":["read_cases",{}]}}',
        '{"model":"sis_si","added":{"x":"magic"}}',
        '{"model":"sis_si","keywords":{"ages":1}}',
        '{"model":"sis_',
    ],
)
def test_a_damaged_address_is_refused(recipe):
    visit = visit_to("sis_si")
    with pytest.raises(ValueError, match="address could not be used"):
        visit.open(quote(f'{{"now":{recipe},"baseline":{{"model":"sis_si"}},"days":365}}'))
    assert visit.address == ""


def test_the_csv_has_dates_curves_and_settings(sis):
    machine = sis.machine().with_day_zero("2027-01-01")
    visit = visit_to(machine, tspan=("2027-01-01", "2027-04-11"), observe=["I"])
    visit.set("b", "0.5")
    table = pandas.read_csv(io.StringIO(downloads.curves_csv(visit)))
    assert table["date"][31] == "2027-02-01"
    np.testing.assert_allclose(table["I"], sis.infected(0.5, np.arange(101)), rtol=1e-4)
    np.testing.assert_allclose(table["I (baseline)"], sis.infected(0.3, np.arange(101)), rtol=1e-4)
    assert table.set_index("setting").loc["b", ["value", "value (baseline)"]].tolist() == ["0.5", "0.3"]
    assert "from 2027-01-01 to 2027-04-10" in cards_of(visit)[1].note


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sliders": ["bb"]}, "no parameter 'bb'"),
        ({"sliders": {"b": (1, 0)}}, "slider of b needs a finite range"),
        ({"sliders": ["array"]}, r"Name one, as in array\[0\]"),
        ({"observe": ["J"]}, "'J'"),
        ({"cases": "deaths"}, "'deaths'"),
    ],
)
def test_mistakes_are_refused_before_anything_is_served(sis, options, message):
    with pytest.raises(ValueError, match=message):
        wd.explore(sis.machine(array=[1, 2]), **options)


def test_with_inputs_reaches_every_function(sis):
    machine = wd.ContinuousMachine(
        inputs=["b"],
        states={"I": 0.1},
        dynamics=lambda u, x, p, t: [wd.infection(x.b * u.I * (1 - u.I)) - 0.1 * u.I],
        infected=["I"],
    )
    diagram = wd.Diagram(inputs=["b"])
    diagram.add_box("host", inputs=["b"])
    diagram.autowire()
    for each in (machine, wd.oapply(diagram, machine)):
        for b in (0.2, 0.4):
            assert wd.r0(each.with_inputs({"b": 1}).with_inputs({"b": b})) == pytest.approx(10 * b)
            assert wd.solve(each.with_inputs({"b": b}), (0, 9))["I"][-1] == pytest.approx(
                sis.infected(b, 9), 1e-5
            )
        with pytest.raises(ValueError, match="input b needs a value"):
            wd.explore(each)

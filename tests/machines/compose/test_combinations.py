"""Stages, labels and levels together with each other, and with the functions that vary or read them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wiredyn as wd
from machines.compose.counting import flows_in_signal
from machines.compose.inline import system_of
from wiredyn import Flow, State, infection

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
STRAINS = ["wild", "resistant"]
# The share of a cohort, spread evenly over 4 stages of 2.5 days each, that has matured by day 5.
MATURED = stats.gamma.cdf(5, [1, 2, 3, 4], scale=2.5).mean()


def cohort(start=100, labels=None):
    return wd.ContinuousMachine(
        states={"E": State(start, labels=labels), "I": State(np.zeros(np.shape(start)), labels=labels)},
        outputs=["matured"],
        params={"wait": np.full(np.shape(start), 10.0)},
        flows=lambda u, x, p, t: {"matured": Flow("E", "I", after=p.wait, stages=4)},
    )


def test_the_initial_total_over_stages_has_a_sensitivity():
    run = wd.solve(cohort(), (0, 5), wrt=["E"], **TIGHT)
    assert run.sensitivity("I", "E")[-1] == pytest.approx(MATURED)
    run = wd.solve(cohort([30, 70], STRAINS), (0, 5), wrt=["E"], **TIGHT)
    assert run.sensitivity("I", "E")[..., -1] == pytest.approx(MATURED * np.eye(2), abs=1e-8)
    assert run.sensitivity("I[resistant]", "E[resistant]")[-1] == pytest.approx(MATURED)


def test_the_initial_total_over_stages_can_be_swept():
    runs = wd.sweep(wd.solve, cohort(), (0, 5), over={"E": [10, 40]}, t_eval=[5])
    assert runs["I"].values.ravel() == pytest.approx(MATURED * np.array([10, 40]), rel=1e-5)
    totals = wd.sweep(lambda machine, params: machine.initial_state().sum(), cohort(), over={"E": [10, 40]})
    assert totals.values == pytest.approx([10, 40])


@pytest.mark.slow
def test_the_initial_total_over_stages_can_be_fitted():
    times = np.array([2.0, 5.0, 9.0])
    matured = 60 * stats.gamma.cdf(times[:, None], [1, 2, 3, 4], scale=2.5).mean(axis=1)
    fitted = wd.fit(cohort(), pd.Series(matured, times), "I", {"E": (1, 500)})
    assert fitted.params["E"] == pytest.approx(60, rel=1e-4)
    assert fitted.machine.initial_state()[:4] == pytest.approx([15] * 4, rel=1e-4)


def test_an_outbreak_starts_from_the_first_stage():
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "I", infection(0.3 * u.S * u.I / 1000)),
            "recovered": Flow("I", None, after=10, stages=2),
        }

    town = wd.ContinuousMachine(states={"S": 1000, "I": 0}, flows=flows, infected=["I"])
    chance = wd.outbreak_chance(town, "I")
    # The offspring are negative binomial, so the chance of extinction solves q = (1 + R0·(1 − q)/2)⁻².
    assert isinstance(chance, float)
    assert chance > 0.5
    assert 1 - chance == pytest.approx((1 + 1.5 * chance) ** -2)


def test_a_flow_between_arrays_whose_labels_are_in_another_order_is_refused():
    def box(labels):
        states = {"E": State([1, 2], labels=STRAINS), "I": State([0, 0], labels=labels)}
        return wd.ContinuousMachine(states=states, flows=lambda u, x, p, t: {"onset": Flow("E", "I", u.E)})

    with pytest.raises(ValueError, match=r"the flow onset goes element by element, but E has the labels"):
        box(STRAINS[::-1]).vector_field()
    assert box(["mild", "severe"]).flows["onset[wild]"].target == ("I[mild]",)


def test_labels_and_elements_of_parameters_work_across_levels():
    divided = wd.stratify(cohort([30, 70], STRAINS), ["a", "b"], shares=[0.5, 0.5])
    run = wd.solve(divided, (0, 1), params={"wait[1]": 5})
    assert run["matured[resistant]"][0] == pytest.approx(70 / 5)
    assert run["matured[wild]"][0] == pytest.approx(30 / 10)
    with pytest.raises(ValueError, match="which differ"):
        divided.with_params({"a.wait[1]": 1}).with_params({"wait[1]": 2})


def test_an_output_of_the_whole_that_nothing_feeds_says_what_was_meant():
    with pytest.raises(wd.WiringError, match=r"nothing is wired to mature, .* Did you mean matured"):
        wd.wire({"people": cohort()}, outputs=["mature"])
    with pytest.raises(wd.WiringError, match="It is a state of people"):
        wd.wire({"people": cohort()}, outputs=["I"])


def test_an_event_that_every_level_would_get_whole_is_warned_of():
    def town(effect):
        return wd.ContinuousMachine(
            states={"I": 0},
            params={"imported": 10},
            flows=lambda u, x, p, t: {"recovered": Flow("I", None, 0 * u.I)},
            events=[wd.Event(at=1, effect=effect)],
        )

    importing = town(lambda u, x, p, t: {"I": u.I + p.imported})
    with pytest.warns(UserWarning, match="an event changes I by an amount that does not shrink"):
        wd.stratify(importing, ["a", "b"], shares=[0.3, 0.7])
    divided = wd.stratify(importing, ["a", "b"], shares=[0.3, 0.7], params={"imported": [3, 7]})
    assert wd.solve(divided, (0, 2))["I"][-1] == pytest.approx(10)
    wd.stratify(town(lambda u, x, p, t: {"I": u.I / 2}), ["a", "b"], shares=[0.3, 0.7])


@pytest.mark.slow
def test_the_imperial_incidence_counts_its_infections():
    host = wd.hosts.imperial(ages=[0, 2, 5, 10], biting_classes=1)
    system = system_of(host.model.spec)
    position = system.reading_names(host.model.spec.signals).select("incidence").index[0]
    counted = flows_in_signal(host.model.spec, system.inputs.shapes, position)
    names = list(host.flows)
    assert {names[k] for k in counted} == {name for name in names if "infected" in name or "imported" in name}
    # Without bites, everyone who is not ill or protected is infected at the rate of importation.
    run = wd.solve(host, (0, 1), inputs={"eir": 0, "importation": 0.01}, t_eval=[1])
    assert run["incidence"] == pytest.approx(0.01 * sum(run[name].sum() for name in "SAU"))


def test_a_level_with_stages_goes_by_the_name_of_its_state():
    def flows(u, x, p, t):
        return {"born": Flow(None, "N", p.births), "died": Flow("N", None, p.death * u.N)}

    people = wd.ContinuousMachine(states={"N": 100}, params={"births": 0, "death": 0}, flows=flows)
    waning = wd.ContinuousMachine(
        states={"U": 0, "V": 1}, flows=lambda u, x, p, t: {"waned": Flow("V", "U", after=10, stages=4)}
    )
    divided = wd.stratify(people, waning, params={"death": {"U": 0, "V": 0.1}}, born="V")
    assert wd.solve(divided, (0, 5), **TIGHT)["V"][-1] == pytest.approx(100 * (1 - MATURED) * np.exp(-0.5))
    assert divided.flows["U.born"].target == ("V_0.N",)


def test_shares_do_not_divide_a_state_that_is_a_mean():
    people = wd.ContinuousMachine(
        states={"S": 100, "immunity": State(0.8, unit="1"), "virus": 10},
        flows=lambda u, x, p, t: {"died": Flow("S", None, (1 - u.immunity) * u.S)},
        dynamics=lambda u, x, p, t: {"immunity": -u.immunity, "virus": -u.virus},
    )
    divided = wd.stratify(people, ["a", "b"], shares=[0.3, 0.7])
    assert divided.initial_state() == pytest.approx([30, 0.8, 3, 70, 0.8, 7])

"""A machine stratified by another, against each of them alone and against flat equations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import wiredyn as wd
from machines.compose.inline import system_of
from machines.present.flowchart.chart import chart_of
from wiredyn import Flow, infection

TIGHT = {"rtol": 1e-10, "atol": 1e-11}
TIMES = np.linspace(0, 60, 7)


def sis_flows(u, x, p, t):
    return {
        "infected": Flow("S", "I", infection(p.beta * u.S * u.I / (u.S + u.I))),
        "recovered": Flow("I", "S", p.recovery * u.I),
    }


def sis(beta=0.3, infectious=10, **more):
    return wd.ContinuousMachine(
        states={"S": 1000 - infectious, "I": infectious},
        params={"beta": beta, "recovery": 0.1},
        flows=sis_flows,
        infected=["I"],
        **more,
    )


def vaccination(start=None, **more):
    def flows(u, x, p, t):
        return {"vaccinated": Flow("U", "V", p.uptake * u.U), "waned": Flow("V", "U", p.waning * u.V)}

    params = {"uptake": 0.02, "waning": 0.01, "coverage": 0.2}
    return wd.ContinuousMachine(states=start or {"U": 1, "V": 0}, params=params, flows=flows, **more)


def solved(machine, **more):
    return wd.solve(machine, (0, 60), t_eval=TIMES, **TIGHT, **more)


def test_a_leaky_vaccine_halves_r0():
    both = wd.stratify(sis(), vaccination(), params={"beta": [0.3, 0.075]})
    assert wd.r0(both) == pytest.approx(1.5)
    assert wd.r0(both, {"uptake": 0.01}) == pytest.approx(3 * (0.5 + 0.5 / 4))
    assert wd.r0(both, at=wd.equilibrium(both)) == pytest.approx(1)


def test_params_and_factors_give_the_flat_equations():
    host = sis(
        outputs=["infected", "prevalence"], readout=lambda u, x, p, t: {"prevalence": u.I / (u.S + u.I)}
    )
    both = wd.stratify(
        host,
        vaccination({"U": 4, "V": 1}, outputs=["vaccinated", "V", "waned"]),
        params={"beta": {"V": 0.1, "U": 0.3}},
        factors={"vaccinated": {"I": 0.25}},
    )

    def flat(t, y):
        su, iu, sv, iv = y
        force = (iu + iv) / 1000
        new_u, new_v = 0.3 * force * su - 0.1 * iu, 0.1 * force * sv - 0.1 * iv
        move_s, move_i = 0.02 * su - 0.01 * sv, 0.005 * iu - 0.01 * iv
        return [-new_u - move_s, new_u - move_i, -new_v + move_s, new_v + move_i]

    su, iu, sv, iv = y = solve_ivp(flat, (0, 60), [792, 8, 198, 2], t_eval=TIMES, **TIGHT).y
    run = solved(pickle.loads(pickle.dumps(both)))
    assert both.state_names == ("U.S", "U.I", "V.S", "V.I")
    assert run.y == pytest.approx(y)
    assert run["infected"] == pytest.approx((0.3 * su + 0.1 * sv) * (iu + iv) / 1000)
    assert run["prevalence"] == pytest.approx((iu + iv) / 1000)
    assert run["V.prevalence"] == pytest.approx(iv / (sv + iv))
    assert run["vaccinated"] == pytest.approx(0.02 * su + 0.005 * iu)
    assert run["levels.vaccinated[I]"] == pytest.approx(0.005 * iu)
    assert run["V"] == pytest.approx(sv + iv)
    assert run["U"] == pytest.approx(su + iu)


def awkward():
    """Births, a fixed wait, stages, a counter, dynamics, events and outputs that are not linear."""

    def flows(u, x, p, t):
        return {
            "infected": Flow(
                "S", {"E": 1, "C": 1}, infection((p.beta * u.I / p.population + 1e-4 * u.W) * u.S)
            ),
            "onset": Flow("E", "I", after=3),
            "recovered": Flow("I", "S", after=8, stages=2),
            "born": Flow(None, "S", 0.01 * p.population),
            **{f"died_{name}": Flow(name, None, 0.01 * u[name]) for name in "SEI"},
        }

    return wd.ContinuousMachine(
        states={"S": lambda p: p.population - 30, "E": 10, "I": 20, "C": 0, "W": 1},
        params={"beta": 0.4, "population": 1000, "day": 25},
        flows=flows,
        dynamics=lambda u, x, p, t: {"W": 0.1 * u.I - u.W**2},
        outputs=["risk", "contacts", "size", "beta"],
        readout=lambda u, x, p, t: [1 - np.exp(-u.I / p.population), u.S * u.I, p.population, p.beta],
        events=[
            wd.Event(at=15, effect=lambda u, x, p, t: {"S": u.S + 0.5 * u.I, "I": 0.5 * u.I}),
            wd.Event(
                at=lambda p: p.day,
                effect=lambda u, x, p, t: {"S": u.S - u.S * u.I / 2000, "I": u.I + u.S * u.I / 2000},
            ),
        ],
    )


@pytest.mark.slow
def test_the_totals_are_those_of_each_machine_alone():
    second = vaccination({"U": 900, "V": 100})
    run = solved(wd.stratify(awkward(), second))
    alone = solved(awkward())
    for name in ("S", "E", "I", "C", "W", "risk", "contacts", "size", "beta", "onset", "born", "died_I"):
        assert run[name] == pytest.approx(alone[name], rel=1e-6), name
    assert run["V"] == pytest.approx(solved(second)["V"], rel=1e-6)


def test_two_infections_are_each_as_they_are_alone():
    both = wd.stratify(sis(0.3), sis(0.2, infectious=50))
    run = solved(both)
    assert run["I"] == pytest.approx(solved(sis(0.3))["I"])
    assert run["I.S"] + run["I.I"] == pytest.approx(solved(sis(0.2, infectious=50))["I"])
    assert wd.r0(both) == pytest.approx(3)
    assert wd.r0(both, infected=["I"]) == pytest.approx(3)
    assert wd.r0(both, infected=["levels.I"]) == wd.r0(both, infected=["I.S", "I.I"]) == pytest.approx(2)
    first_alone = {"S.S": 1000 / 3, "S.I": 2000 / 3, "I.S": 0, "I.I": 0}
    assert wd.r0(both, at=first_alone, infected=["levels.I"]) == pytest.approx(2)


def test_births_enter_one_level():
    host = wd.hosts.seir(turnover=0.01)
    both = wd.stratify(host, vaccination(), born="U").with_inputs({"eir": 0.01})
    run = solved(both, params={"population": 500})
    assert run["V"] == pytest.approx(500 * 0.5 * (1 - np.exp(-0.04 * TIMES)))


def test_ratios_use_a_levels_present_size_although_population_is_fixed():
    both = wd.stratify(wd.hosts.sis(), vaccination({"U": 9, "V": 1}), params={"susceptibility": [0.5, 0.1]})
    run = solved(both, inputs={"eir": 0.02})
    assert run["population"] == pytest.approx(1000)
    assert run["V.population"] == pytest.approx(run["V.S"] + run["V.I"])
    assert run["V.prevalence"] == pytest.approx(run["V.I"] / (run["V.S"] + run["V.I"]))
    assert run["prevalence"] == pytest.approx(run["I"] / 1000)


def test_shares_that_are_functions_of_parameters_follow_them():
    both = wd.stratify(sis(), vaccination({"U": lambda p: 1 - p.coverage, "V": lambda p: p.coverage}))
    assert both.initial_state() == pytest.approx([792, 8, 198, 2])
    assert both.with_params({"coverage": 0.5}).initial_state() == pytest.approx([495, 5, 495, 5])


def test_it_can_be_stratified_again_renamed_and_written_as_sbml(tmp_path):
    both = wd.stratify(sis(outputs=["I"]), vaccination(), params={"beta": [0.3, 0.1]})
    expected = solved(both)["I"]
    assert solved(wd.stratify(both, sis(0.2)))["I"] == pytest.approx(expected)
    assert solved(both.with_ports({"I": "ill"}))["ill"] == pytest.approx(expected)
    assert solved(both.replace(V=sis(0.1, outputs=["I"]).with_states({"S": 0, "I": 0})))[
        "I"
    ] == pytest.approx(expected)
    wd.to_sbml(both, tmp_path / "model.xml")
    assert solved(wd.from_sbml(tmp_path / "model.xml")).y[1::2].sum(axis=0) == pytest.approx(expected)
    wd.save(both, tmp_path / "model.json")
    assert solved(wd.load(tmp_path / "model.json"))["I"] == pytest.approx(expected)
    with pytest.raises(wd.WiringError, match="levels gives the levels"):
        both.replace(levels=vaccination())


def test_ages_and_a_vaccine_go_together_in_either_order():
    def prevalence(host):
        return solved(host, inputs={"eir": 0.02})["prevalence"]

    def vaccinated(host):
        return wd.stratify(host, vaccination(), params={"susceptibility": [0.5, 0.1]})

    expected = prevalence(vaccinated(wd.hosts.sis()))
    halves = {"levels": ["a", "b"], "shares": [0.3, 0.7]}
    assert prevalence(wd.stratify(vaccinated(wd.hosts.sis()), **halves)) == pytest.approx(expected)
    assert prevalence(vaccinated(wd.stratify(wd.hosts.sis(), **halves))) == pytest.approx(expected)


def test_a_parameter_of_the_levels_is_fitted_and_the_chart_has_every_move(tmp_path):
    both = wd.stratify(sis(), vaccination(), params={"beta": [0.3, 0.075]})
    data = pd.Series(solved(both)["I"], index=TIMES)
    found = wd.fit(both.with_params({"uptake": 0.05}), data, "I", {"uptake": (0.001, 0.2)}, starts=2)
    assert found.machine.params["uptake"] == pytest.approx(0.02, rel=1e-3)
    arrows = chart_of(both.model.spec, system_of).arrows
    moves = {(arrow.source, arrow.target) for arrow in arrows if arrow.title == "vaccinated"}
    assert moves == {("U.S", "V.S"), ("U.I", "V.I")}


def with_flow(flow, names="UV", **more):
    return wd.ContinuousMachine(
        states=dict.fromkeys(names, 1), flows=lambda u, x, p, t: {"odd": flow(u)}, **more
    )


@pytest.mark.parametrize(
    ("levels", "arguments", "message"),
    [
        (with_flow(lambda u: Flow(None, "U", 1)), {}, "odd of the levels is a birth.*born="),
        (with_flow(lambda u: Flow("U", None, u.U)), {}, "odd of the levels is a death"),
        (with_flow(lambda u: Flow("U", "V", after=3)), {}, "odd of the levels has a fixed wait"),
        (with_flow(lambda u: Flow("U", "V", 0.3)), {}, "odd is not proportional to its source"),
        (with_flow(lambda u: Flow("U", {"V": 2}, u.U)), {}, "odd of the levels must move one"),
        (vaccination(dynamics=lambda u, x, p, t: {"V": 1}), {}, "dynamics sets the level V"),
        (vaccination({"U": 0, "V": 0}), {}, "all start at 0"),
        (vaccination(inputs=["I"]), {}, r"levels.with_ports\({'I': 'I_2'}\)"),
        (vaccination(), {"shares": [0.5, 0.5]}, "shares cannot go with a machine"),
        (vaccination(), {"factors": {"vacinated": {"I": 0}}}, "no such flow.*vaccinated"),
        (vaccination(), {"factors": {"waned": {"R": 0}}}, "'R', but the first machine has no such state"),
        (vaccination(), {"factors": {"waned": {"I": -1}}}, "at least 0, not -1"),
        (["U", "V"], {"factors": {}}, "factors goes with a machine"),
    ],
)
def test_bad_levels_are_refused_by_name(levels, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        wd.stratify(sis(outputs=["I"]), levels, **arguments)


def test_a_flow_of_the_first_machine_must_be_proportional_to_its_source():
    with pytest.raises(wd.WiringError, match=r"odd is not proportional.*u\.S times a factor"):
        wd.stratify(with_flow(lambda u: Flow("S", "I", u.I * (2 - u.I)), "SI"), vaccination())


def test_levels_that_were_written_for_another_population_get_a_warning():
    with pytest.warns(UserWarning, match="odd depends on the sizes of the levels, which add up to 1000"):
        wd.stratify(sis(), with_flow(lambda u: Flow("U", "V", u.U * u.V)))

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import wiredyn
from machines import (
    ContinuousMachine,
    DelayMachine,
    Event,
    Flow,
    Parameter,
    equilibrium,
    infection,
    oapply,
    r0,
    solve,
    stratify,
)
from machines.compose.additivity import is_additive
from wiring import Diagram, Port, PortType, WiringError

AGES, TIMES, TIGHT = ["child", "adult"], np.linspace(0, 60, 7), {"rtol": 1e-10, "atol": 1e-10}


def flows(u, x, p, t):
    return {
        "infected": Flow("S", "I", infection(p.b * x.eir * u.S)),
        "recovered": Flow("I", "S", p.r * u.I),
        "born": Flow(None, "S", p.mu * (u.S + u.I)),
        **{f"died_{name}": Flow(name, None, p.mu * u[name]) for name in "SI"},
    }


def readout(u, x, p, t):
    return {"infectious": u.I, "people": u.S + u.I, "prevalence": u.I / (u.S + u.I)}


HOST = ContinuousMachine(
    inputs={"eir": Port(default=0.1)},
    states={"S": lambda p: p.population - 10, "I": 10},
    outputs=["infectious", "people", "prevalence"],
    params={"population": 1000, "b": 0.5, "r": 0.05, "mu": 0.01},
    flows=flows,
    readout=readout,
    infected=["I"],
)


def reading(output, **more):
    """The host with one other output, `y`, beside its number of people."""
    return ContinuousMachine(
        inputs={"eir": Port(default=0.1)},
        states={"S": 990, "I": 10},
        outputs=["y", "people"],
        params={"population": 1000, "b": 0.5, "r": 0.05, "mu": 0.01},
        flows=flows,
        readout=lambda u, x, p, t: [output(u, p), u.S + u.I],
        **more,
    )


def with_mosquitoes(host):
    vector = ContinuousMachine(
        inputs=["prevalence"],
        states={"Z": 0.01},
        outputs=["eir"],
        dynamics=lambda u, x, p, t: [infection(0.15 * x.prevalence * (1 - u.Z)) - 0.1 * u.Z],
        readout=lambda u, x, p, t: [0.6 * u.Z],
        infected=["Z"],
    )
    diagram = Diagram()
    diagram.add_box("host", ["eir"], ["prevalence"])
    diagram.add_box("vector", ["prevalence"], ["eir"])
    diagram.autowire()
    return oapply(diagram, [host, vector])


def run(machine, **options):
    return solve(machine, (0, 60), t_eval=TIMES, **TIGHT, **options)


def test_it_has_the_same_ports_and_a_box_for_each_level():
    aged = stratify(HOST, AGES, shares=[0.3, 0.7], moves={("child", "adult"): 0.02})
    assert (dict(aged.inputs), dict(aged.outputs)) == (dict(HOST.inputs), dict(HOST.outputs))
    assert list(aged.diagram.boxes) == AGES
    assert aged.state_names == ("child.S", "child.I", "adult.S", "adult.I")
    assert aged.initial_state() == pytest.approx([297, 3, 693, 7])
    assert (aged.params["child.population"], aged.params["child_to_adult"]) == (300, 0.02)


def test_without_shares_each_level_is_a_whole_copy():
    aged = stratify(HOST, AGES, params={"population": {"adult": 500, "child": 100}})
    assert aged.initial_state() == pytest.approx([90, 10, 490, 10])


def test_ageing_births_and_biting_match_the_equations_written_out():
    def field(t, y):
        (s, i), force, r = y.reshape(2, 2).T, 0.05 * np.array([0.5, 1.5]), np.array([0.02, 0.08])
        ds = r * i - force * s - 0.01 * s + np.array([0.01 * y.sum(), 0]) + 0.03 * s[0] * np.array([-1, 1])
        di = force * s - r * i - 0.01 * i + 0.03 * i[0] * np.array([-1, 1])
        return np.column_stack([ds, di]).ravel()

    exact = solve_ivp(field, (0, 60), [297, 3, 693, 7], t_eval=TIMES, **TIGHT).y
    aged = stratify(
        HOST,
        AGES,
        shares=[0.3, 0.7],
        params={"r": [0.02, 0.08]},
        weights={"eir": [0.5, 1.5]},
        moves={("child", "adult"): Parameter(0.5, symbol="g")},
        born="child",
    )
    found = run(pickle.loads(pickle.dumps(aged)), params={"child_to_adult": 0.03})
    assert found.y == pytest.approx(exact, rel=1e-7)
    assert found["prevalence"] == pytest.approx(exact[1::2].sum(0) / exact.sum(0), rel=1e-7)
    assert found["child_to_adult.I"] == pytest.approx(0.03 * exact[1], rel=1e-7)


@pytest.fixture(scope="module")
def twice():
    aged = stratify(HOST, AGES, shares=[0.3, 0.7], moves={("child", "adult"): 0.02}, born="child")
    moves = {("low", "high"): 0.1, ("high", "low"): 0.03}
    return with_mosquitoes(stratify(aged, ["low", "high"], shares=[0.9, 0.1], moves=moves))


def test_identical_levels_change_neither_totals_nor_prevalence_nor_r0(twice):
    plain = with_mosquitoes(HOST)
    whole, split = run(plain), run(twice)
    for name in ("host.I", "S", "host.infected", "host.prevalence", "infectious", "people"):
        assert split[name] == pytest.approx(whole[name], rel=1e-7)
    assert r0(twice) == pytest.approx(r0(plain), rel=1e-8)
    assert equilibrium(twice)["host.I"] == pytest.approx(equilibrium(plain)["host.I"], rel=1e-6)


def test_a_name_reads_as_the_sum_over_the_levels_that_it_leaves_out(twice):
    found = run(twice)
    children = found["host.low.child.I"] + found["host.high.child.I"]
    assert found["child.I"] == pytest.approx(children)
    assert found["*.I"].shape == (4, len(TIMES))
    assert found(30.0)["child.I"] == pytest.approx(children[3])
    assert run(twice, keep=["child.I"])["child.I"] == pytest.approx(children)
    table = found.to_pandas(["child.I", "I", "high.recovered"])
    assert list(table) == ["host.child.I", "host.I", "host.high.recovered"]
    assert table["host.child.I"].to_numpy() == pytest.approx(children)
    with pytest.raises(KeyError, match="could be any of"):
        found["child.prevalence"]
    with pytest.raises(KeyError, match="could be any of"):
        twice.with_states({"I": 5})


def test_events_and_sensitivities_read_the_sum_too():
    aged = stratify(HOST, AGES, shares=[0.3, 0.7])
    stop = Event(when=lambda u, x, p, t: u.I - 200, terminal=True)
    end = -np.log(1 - 190 / (50 / 0.11 - 10)) / 0.11
    assert solve(aged, (0, 60), events=[stop], **TIGHT).t[-1] == pytest.approx(end)
    whole, split = (run(machine, wrt=["r"]).sensitivity("I", "r") for machine in (HOST, aged))
    assert split == pytest.approx(whole, rel=1e-6)


def test_uneven_biting_raises_r0_by_one_plus_its_variance():
    biting = [4, 0.25]
    uneven = stratify(HOST, ["high", "low"], shares=[0.2, 0.8], weights={"eir": biting, "prevalence": biting})
    assert (r0(with_mosquitoes(uneven)) / r0(with_mosquitoes(HOST))) ** 2 == pytest.approx(3.25)


@pytest.mark.parametrize(
    "output",
    [
        lambda u, p: u.I / p.population,
        lambda u, p: 100 * (u.I / (u.S + u.I)),
        lambda u, p: 1 - u.S / (u.S + u.I),
        lambda u, p: u.I * (u.S + u.I) ** -1,
        lambda u, p: u.I / (u.S + u.I) if u.S + u.I > 0 else 0,
        lambda u, p: u.I / (u.S + u.I) / 365,
    ],
)
def test_a_prevalence_is_pooled_however_it_is_written(output):
    host = reading(output)
    aged = stratify(host, [*AGES, "empty"], shares=[0.2, 0.8, 0], params={"r": [0.01, 0.3, 0.1]})
    found = run(aged)
    pooled = run(host, u0={"S": found["S"][-1], "I": found["I"][-1]})["y"][0]
    assert found["y"][-1] == pytest.approx(pooled)


def test_an_incidence_is_summed_though_it_ends_in_a_division():
    host = reading(lambda u, p: p.b * u.S * u.I / (u.S + u.I))
    assert run(stratify(host, AGES, shares=[0.3, 0.7]))["y"] == pytest.approx(run(host)["y"], rel=1e-7)


def test_a_mean_of_another_form_is_declared():
    host, options = reading(lambda u, p: p.r), {"shares": [0.25, 0.75], "params": {"r": [0.1, 0.5]}}
    with pytest.warns(UserWarning, match="y is added over the levels.*ratios="):
        stratify(host, AGES, **options)
    assert run(stratify(host, AGES, ratios={"y": "people"}, **options))["y"] == pytest.approx(0.4)
    with pytest.raises(WiringError, match="y is a mean with several denominators"):
        stratify(reading(lambda u, p: u.I / u.S + u.S / u.I), AGES)


def test_moves_warn_of_a_fixed_population_unless_they_are_balanced():
    host, moves = reading(lambda u, p: u.I / p.population), {("child", "adult"): 0.1}
    with pytest.warns(UserWarning, match="output y reads the fixed parameter population"):
        stratify(host, AGES, moves=moves)
    stratify(host, AGES, moves=moves, balanced=True)


def test_shares_warn_of_what_they_do_not_divide():
    births = ContinuousMachine(
        states={"S": 1}, params={"k": 5}, flows=lambda u, x, p, t: {"born": Flow(None, "S", p.k)}
    )
    with pytest.warns(UserWarning, match="flow born does not shrink"):
        stratify(births, AGES, shares=[0.5, 0.5])
    assert run(stratify(births, AGES, shares=[0.5, 0.5], params={"k": [2, 3]}))["S"][-1] == pytest.approx(301)
    with pytest.warns(UserWarning, match="If the states are fractions"):
        stratify(reading(lambda u, p: u.I * p.population), AGES, shares=[0.5, 0.5])
    with pytest.warns(UserWarning, match="shares sum to 100"):
        stratify(HOST, AGES, shares=[30, 70])


def test_a_history_is_shared_out_too():
    lagged = DelayMachine(
        states={"n": 10.0}, dynamics=lambda u, x, h, p, t: [-h(t - 1).n / 2], history=lambda p, t: [10.0]
    )
    assert solve(stratify(lagged, AGES, shares=[0.3, 0.7]), (0, 1.5))["n"][-1] == pytest.approx(2.8125)


@pytest.mark.parametrize("kind", [None, PortType("bites")])
def test_a_matrix_gives_each_level_its_row_times_the_input(kind):
    tank = ContinuousMachine(inputs={"x": kind}, states={"u": 0}, dynamics=lambda u, x, p, t: [x.x])
    mixed = stratify(tank, AGES, weights={"x": [[1, 2, 0], [0, 3, 4]]})
    assert solve(mixed, (0, 1), inputs={"x": [1, 10, 100]}).y[:, -1] == pytest.approx([21, 430])


def test_mixing_by_a_contact_matrix_gives_its_largest_eigenvalue():
    contacts = pd.DataFrame([[0.1, 0.2], [0.3, 0.9]], index=AGES[::-1], columns=AGES[::-1])
    closed = HOST.with_inputs({"eir": 0})
    mixed = stratify(closed, AGES, shares=[0.3, 0.7], mixing={("prevalence", "eir"): contacts})
    assert r0(mixed) == pytest.approx(0.5 * max(np.linalg.eigvals(contacts)) / 0.06)
    assert mixed.vector_field()(0, [100, 0, 50, 50])[1] == pytest.approx(0.5 * 100 * 0.3 * 0.5)


def test_mixing_an_input_twice_gets_a_warning_whose_advice_keeps_r0():
    contacts, halves, ports = [[0.3, 0.1], [0.05, 0.2]], np.full((2, 2), 0.5), ("prevalence", "eir")
    closed = HOST.with_inputs({"eir": 0})
    by_age = stratify(closed, AGES, shares=[0.3, 0.7], mixing={ports: contacts})
    for mixed in (by_age, stratify(by_age, ["north", "south"], shares=[0.5, 0.5])):
        with pytest.warns(UserWarning, match="the input eir is mixed already.*np.kron"):
            stratify(mixed, ["left", "right"], shares=[0.5, 0.5], mixing={ports: halves})
    shares = np.kron([0.5, 0.5], [0.3, 0.7])
    once = stratify(closed, list("abcd"), shares=shares, mixing={ports: np.kron(halves, contacts)})
    assert r0(once) == pytest.approx(0.5 * max(np.linalg.eigvals(contacts)) / 0.06)


def test_a_level_can_be_replaced_and_the_moves_stay():
    aged = stratify(HOST, AGES, shares=[0.3, 0.7], moves={("child", "adult"): 0.02})
    changed = aged.replace(adult=HOST.with_params({"population": 50}))
    assert changed.initial_state() == pytest.approx([297, 3, 40, 10])
    assert run(changed)["child_to_adult.S"][0] == pytest.approx(0.02 * 297)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"r": [1, 2, 3]}}, r"params\['r'\] needs 2 values.*child, adult.*not 3"),
        ({"params": {"r": 0.1}}, "needs 2 values"),
        ({"params": {"rr": [1, 2]}}, "no parameter 'rr'"),
        ({"params": {"r": {"child": 1}}}, "no value for adult"),
        ({"shares": [1]}, "shares needs 2 values"),
        ({"shares": [2, -1]}, "none below 0"),
        ({"shares": [0.5, np.nan]}, "finite numbers"),
        ({"weights": {"eri": [1, 2]}}, "no such port. Did you mean eir"),
        ({"weights": {"people": np.eye(2)}}, "only an input takes a matrix"),
        ({"moves": {("child", "adlt"): 1}}, "no such level. Did you mean adult"),
        ({"moves": {("child", "child"): 1}}, "to itself"),
        ({"moves": {("child", "adult"): -1}}, "child_to_adult = -1"),
        ({"moves": {("child", "adult"): "fast"}}, "needs a finite number"),
        ({"born": "baby"}, "no such level"),
        ({"ratios": {"prevalence": "N"}}, "no such output"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        stratify(HOST, AGES, **options)


def test_bad_levels_and_moves_without_flows_are_refused(sir):
    with pytest.raises(WiringError, match=r"moves .* has no flows"):
        stratify(sir, AGES, moves={("child", "adult"): 1})
    with pytest.raises(ValueError, match="'a' is named twice"):
        stratify(sir, ["a", "b", "a"])
    with pytest.raises(TypeError, match="list of names"):
        stratify(sir, 3)


@pytest.mark.parametrize("has_larvae", [False, True])
def test_identical_levels_of_mosquitoes_share_their_births(has_larvae, tmp_path):
    levels = wiredyn.stratify(wiredyn.vectors.sei(population=3000), ["a", "b", "c"], shares=[0.5, 0.25, 0.25])
    model = wiredyn.assemble(
        host=wiredyn.hosts.sis(),
        vector=levels,
        larvae=wiredyn.larvae.logistic(adults=3000) if has_larvae else None,
        environment=wiredyn.environments.constant(),
    )
    wiredyn.save(model, tmp_path / "model.json")
    for machine in (model, wiredyn.load(tmp_path / "model.json")):
        run = wiredyn.solve(machine, (0, 500))
        assert run["vector.population"][-1] == pytest.approx(3000, rel=1e-5)
        assert run["vector.a.population"][-1] == pytest.approx(1500, rel=1e-5)


@pytest.mark.parametrize(
    ("additive", "options", "expected"),
    [
        (True, {"shares": [0.25, 0.75]}, [2, 6]),
        (True, {"shares": [0.25, 0.75], "weights": {"arriving": [1, 0.5]}}, [8, 4]),
        (True, {}, [8, 8]),
        (False, {"shares": [0.25, 0.75]}, [8, 8]),
        (None, {"shares": [0.25, 0.75]}, [8, 8]),
    ],
)
def test_only_an_additive_input_is_divided_by_the_shares(additive, options, expected):
    box = wiredyn.ContinuousMachine(
        inputs={"arriving": wiredyn.Port(wiredyn.PortType("arrivals", additive=additive), 8)},
        states={"N": 0},
        dynamics=lambda u, x, p, t: [x.arriving],
    )
    run = wiredyn.solve(wiredyn.stratify(box, ["a", "b"], **options), (0, 1))
    assert run["*.N"][:, -1] == pytest.approx(expected)


def test_adding_up_an_output_that_is_marked_as_not_additive_gets_a_warning():
    risk = wiredyn.PortType("risk", additive=False)
    box = wiredyn.ContinuousMachine(states={"x": 0.5}, outputs={"x": risk}, dynamics=lambda u, x, p, t: [0])
    with pytest.warns(UserWarning, match="the output x is added over the levels"):
        wiredyn.stratify(box, ["a", "b"])


def test_a_ratio_to_a_divided_input_is_pooled():
    box = wiredyn.ContinuousMachine(
        inputs={"people": wiredyn.ports.People},
        states={"I": 10},
        outputs=["prevalence"],
        dynamics=lambda u, x, p, t: [0],
        readout=lambda u, x, p, t: [u.I / x.people],
    )
    run = wiredyn.solve(wiredyn.stratify(box, ["a", "b"], shares=[0.3, 0.7]), (0, 1), inputs={"people": 200})
    assert run["prevalence"] == pytest.approx(0.05)


@pytest.mark.parametrize(("additive", "lines"), [(True, 1), (False, 13)])
def test_a_plot_never_sums_what_is_marked_as_not_additive(additive, lines):
    import matplotlib.pyplot as plt

    box = wiredyn.ContinuousMachine(
        states={"x": 0.5},
        outputs={"seen": wiredyn.PortType("signal", additive=additive)},
        dynamics=lambda u, x, p, t: [-u.x],
    )
    levels = wiredyn.stratify(box, [f"level{k}" for k in range(13)], weights={"seen": [1 / 13] * 13})
    run = wiredyn.solve(levels, (0, 1))
    assert len(run.plot().get_lines()) == len(run.plot("x").get_lines()) == lines
    assert is_additive(levels.model.spec, "seen") is is_additive(levels.model.spec, "*.x") is additive
    plt.close("all")

"""Branches of equilibria, against models whose bifurcations are known in closed form."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from library import models
from machines import ContinuousMachine, DelayMachine, Flow, continuation, equilibrium, infection, r0
from wiring import Port


def box(dynamics, states, infected=(), **params):
    return ContinuousMachine(states=states, params=params, dynamics=dynamics, infected=infected)


def points(branches):
    return list(zip(branches.points["kind"], branches.points["value"], strict=True))


def near(*pairs, rel=1e-8):
    return [(kind, approx(value, rel=rel, abs=1e-9)) for kind, value in pairs]


def treated(infected=("I",), b=0.3, start=0.01, k=20.0):
    def dynamics(u, x, p, t):
        return [infection(p.b * u.I * (1 - u.I)) - 0.1 * u.I - 0.4 * u.I / (1 + p.k * u.I)]

    return box(dynamics, {"I": start}, infected, b=b, k=k)


@pytest.mark.slow
@pytest.mark.parametrize("infected", [("I",), ()])
@pytest.mark.parametrize(("b", "start"), [(0.3, 0.01), (0.3, 0.9), (0.5, 0), (2, 0.01)])
def test_a_backward_bifurcation_is_found_from_any_start(infected, b, start):
    found = continuation(treated(infected, b, start), "b", (0.1, 1))
    assert points(found) == near(("fold", 2 / 9), ("transcritical", 0.5))
    assert found.points["I"].tolist() == approx([0.25, 0], abs=1e-8)
    table = found.to_pandas()
    assert list(table) == ["branch", "value", "stable", "I"]
    b, i = table["value"], table["I"]
    assert (b * i * (1 - i) - 0.1 * i - 0.4 * i / (1 + 20 * i)).abs().max() < 1e-9
    slope = b * (1 - 2 * i) - 0.1 - 0.4 / (1 + 20 * i) ** 2
    assert (table["stable"] == (slope < -1e-9)).all()
    assert (table["branch"].nunique(), b.min(), b.max()) == (2, 0.1, 1)
    assert (i.min() == 0) == bool(infected)


@pytest.mark.slow
@pytest.mark.parametrize("infected", [("I",), ()])
@pytest.mark.parametrize("k", [1.275, 1.251])
def test_a_fold_just_below_the_threshold_is_resolved(infected, k):
    def b(i):
        return (0.1 + 0.4 / (1 + k * i)) / (1 - i)

    i = brentq(lambda i: b(i) - 0.4 * k / (1 + k * i) ** 2, 0, 0.1)
    assert 0 < 1 - b(i) / 0.5 < 1.1e-4
    found = continuation(treated(infected, 0.8, k=k), "b", (0.1, 1))
    assert points(found) == near(("fold", b(i)), ("transcritical", 0.5), rel=1e-10)
    assert found.points["I"][0] == approx(i, rel=1e-4)
    assert len(found.to_pandas().query(f"0 < I < {i} and not stable")) > 1


@pytest.mark.slow
@pytest.mark.parametrize(("tau", "span"), [(5, (0, 20)), (15, (1, 20)), (15, (11, 20))])
def test_a_lag_gives_a_hopf_point(tau, span):
    machine = DelayMachine(
        states={"I": 0.01},
        params={"tau": tau},
        dynamics=lambda u, x, h, p, t: [0.5 * np.exp(-20 * h(t - p.tau).I) * u.I * (1 - u.I) - 0.1 * u.I],
    )
    found = continuation(machine, "tau", span)
    assert points(found) == near(("hopf", 10.637248564))[: span[0] < 10]
    table = found.to_pandas()
    assert (table["stable"] == (table["value"] < 10.637248)).all()


@pytest.mark.slow
def test_the_lorenz_equations_have_a_pitchfork_and_two_hopf_points():
    def dynamics(u, x, p, t):
        return [10 * (u.b - u.a), u.a * (p.rho - u.c) - u.b, u.a * u.b - 8 / 3 * u.c]

    found = continuation(box(dynamics, {"a": 1, "b": 1, "c": 1}, rho=0.5), "rho", (0, 25))
    assert points(found) == near(("transcritical", 1), ("hopf", 470 / 19), ("hopf", 470 / 19), rel=1e-7)
    assert found.to_pandas()["branch"].nunique() == 2


@pytest.mark.slow
def test_a_loop_is_followed_once():
    found = continuation(box(lambda u, x, p, t: [1 - u.a**2 - p.c**2], {"a": 0.5}, c=0.1), "c", (-2, 2))
    assert points(found) == near(("fold", -1), ("fold", 1))
    table = found.to_pandas()
    assert np.hypot(*np.diff(table[["value", "a"]], axis=0).T).sum() == approx(2 * np.pi, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("people", [1e3, 1e9])
def test_a_conserved_total_follows_its_parameter(people):
    def dynamics(u, x, p, t):
        new = infection(0.3 / people * u.S * u.I)
        return [0.01 * u.R - new, new - 0.1 * u.I, 0.1 * u.I - 0.01 * u.R, new]

    states = {"S": lambda p: p.N - 1, "I": 1, "R": 0, "cases": 0}
    machine = box(dynamics, states, ["I"], N=people)
    for name, extra in (("N", 0), ("S", 1)):
        found = continuation(machine, name, (0.1 * people, 2 * people))
        assert points(found) == near(("transcritical", people / 3 - extra))
        table = found.to_pandas()
        assert list(table)[3:] == ["S", "I", "R"]
        assert table[["S", "I", "R"]].sum(axis=1).to_numpy() == approx(table["value"] + extra)
        assert table["I"].max() == approx((2 * people + extra - people / 3) / 11)


@pytest.mark.slow
def test_a_total_that_includes_the_past_is_conserved_too():
    def dynamics(u, x, h, p, t):
        new, back = infection(p.beta * u.S * u.I), 0.1 * h(t - p.immunity).I
        return [back - new, new - 0.1 * u.I]

    machine = DelayMachine(
        states={"S": 0.9, "I": 0.1}, params={"beta": 0.2, "immunity": 10}, dynamics=dynamics
    )
    table = continuation(machine, "immunity", (1, 20)).to_pandas()
    lag = table["value"].to_numpy()
    assert table["I"].to_numpy() == approx((0.5 + 0.01 * lag) / (1 + 0.1 * lag))


@pytest.mark.slow
def test_one_strain_takes_over_from_another():
    def dynamics(u, x, p, t):
        one, two = infection(p.beta * u.S * u.A), infection(0.4 * u.S * u.B)
        taken = infection(0.05 * u.A * u.B)
        return [0.1 * (u.A + u.B) - one - two, one + taken - 0.1 * u.A, two - taken - 0.1 * u.B]

    found = continuation(
        box(dynamics, {"S": 0.9, "A": 0.05, "B": 0.05}, ["A", "B"], beta=0.2), "beta", (0.05, 1)
    )
    # A invades B's state S = 1/4 where β/4 + 0.0375 = 0.1, and B invades A's where 0.045/β = 0.15.
    assert points(found) == near(("transcritical", 0.1), ("transcritical", 0.25), ("transcritical", 0.3))


@pytest.mark.slow
def test_equal_patches_cross_their_threshold_together():
    machine = box(
        lambda u, x, p, t: {"I": infection(p.b * u.I * (1 - u.I)) - 0.1 * u.I},
        {"I": [0.1, 0.2]},
        ["I"],
        b=0.3,
    )
    found = continuation(machine, "b", (0.03, 0.5))
    assert points(found) == near(("transcritical", 0.1))
    ends = found.to_pandas().query("value == 0.5").round(9)
    assert sorted(zip(ends["I[0]"], ends["I[1]"], ends["stable"], strict=True)) == [
        (0, 0, False), (0, 0.8, False), (0.8, 0, False), (0.8, 0.8, True),
    ]  # fmt: skip


@pytest.mark.slow
def test_a_branch_turns_at_the_kink_of_a_limited_treatment():
    def dynamics(u, x, p, t):
        return [infection(p.b * u.I * (1 - u.I)) - 0.1 * u.I - np.minimum(0.4 * u.I, 0.02)]

    found = continuation(box(dynamics, {"I": 0.01}, ["I"], b=0.1), "b", (0.1, 1))
    smooth = brentq(lambda b: (b - 0.1) ** 2 - 0.08 * b, 0.11, 1)
    assert points(found) == near(("fold", smooth), ("transcritical", 0.5), ("fold", 0.5 / 0.95), rel=1e-7)


def test_a_closed_epidemic_has_only_its_disease_free_branch(sir):
    with pytest.warns(UserWarning, match="line of equilibria"):
        found = continuation(sir, "beta", (0.01, 0.5))
    assert points(found) == near(("transcritical", 0.1))
    assert found.to_pandas()["S"].to_numpy() == approx(1000)


@pytest.mark.slow
def test_with_imported_infection_there_is_no_threshold():
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "I", infection(x.beta * u.S * u.I)),
            "imported": Flow("S", "I", infection(1e-5 * u.S, imported=True)),
            "recovered": Flow("I", "S", 0.1 * u.I),
        }

    machine = ContinuousMachine(
        inputs={"beta": Port(default=0.3)}, states={"S": 1, "I": 0}, flows=flows, infected=["I"]
    )
    found = continuation(machine, "beta", (0, 0.5))
    table = found.to_pandas()
    assert found.points.empty and table["stable"].all() and table["branch"].nunique() == 1
    assert [table["I"].min(), table["I"].max()] == approx([1e-4, 0.8], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [models.ross_macdonald_delay, models.treated_mosquitoes, models.seir_si])
def test_the_library_models_tip_where_r0_is_one(model):
    machine = model()
    found = continuation(machine, "biting_rate", (0.01, 0.9))
    (threshold,) = found.points.query("kind == 'transcritical'")["value"]
    assert r0(machine, {"biting_rate": threshold}) == approx(1, rel=1e-7)
    last = found.to_pandas().query("stable").sort_values("value").iloc[-1]
    rest = equilibrium(machine, {"biting_rate": 0.9})
    assert last["host.I"] == approx(rest["host.I"])


@pytest.mark.slow
def test_the_plot_dashes_what_is_unstable():
    ax = continuation(treated(), "b", (0.1, 1)).plot("I")
    spans = sorted((line.get_linestyle(), *np.sort(line.get_xdata())[[0, -1]]) for line in ax.get_lines())
    assert [each[0] for each in spans] == ["-", "-", "--", "--", "None", "None"]
    assert np.array([each[1:] for each in spans[:4]]) == approx(
        np.array([(0.1, 0.5), (2 / 9, 1), (2 / 9, 0.5), (0.5, 1)])
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "stable", "unstable", "transcritical", "fold",
    ]  # fmt: skip


def test_bad_input_is_named():
    forced = box(lambda u, x, p, t: [1 + p.a * np.sin(t) - p.c * u.I], {"I": 0}, a=0.0, c=1)
    with pytest.raises(ValueError, match=r"continuation follows equilibria.*keeps changing with time"):
        continuation(forced, "a", (0, 1))
    with pytest.raises(ValueError, match="no parameter or state 'cc'"):
        continuation(forced, "cc", (0, 1))
    for span in ((1, 1), (0, np.inf), 3, ("a", "b")):
        with pytest.raises(ValueError, match="span must be"):
            continuation(forced, "c", span)
    with pytest.raises(ValueError, match="biting_rate"):
        continuation(models.sis_si(), "biting_rate", (-1, 1))
    with pytest.raises(ValueError, match=r"no branch.*grows without end"):
        continuation(box(lambda u, x, p, t: [p.c + abs(u.I)], {"I": 0}, c=1), "c", (1, 2))

"""The chance of an outbreak, against branching processes that can be solved by hand."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq

from library import models
from machines import ContinuousMachine, Flow, infection, outbreak_chance, r0


def box(flows, states, infected, dynamics=None, **params):
    return ContinuousMachine(states=states, params=params, flows=flows, dynamics=dynamics, infected=infected)


def sir(fixed=False, size=1):
    def flows(u, x, p, t):
        leaving = {"after": 10} if fixed else {"rate": 0.1 * u.I}
        return {
            "infected": Flow("S", "I", infection(p.beta * u.S * u.I / (10_000 * size)), size=size),
            "imported": Flow("S", "I", infection(1e-3 * u.S * (t > 5), imported=True), size=size),
            "recovered": Flow("I", "R", **leaving, size=size),
            "died": Flow("I", None, p.death * u.I, size=size),
        }

    return box(flows, {"S": 9990 * size, "I": 10 * size, "R": 0}, ["I"], beta=0.3, death=0.0)


def root(chance):
    return brentq(lambda p: chance(p) - p, 1e-9, 1, xtol=1e-14)


@pytest.mark.parametrize("size", [1, 1e-4])
def test_one_case_among_the_susceptible(size):
    machine = sir(size=size)
    found = [outbreak_chance(machine, "I", {"beta": beta}) for beta in (0, 0.05, 0.1, 0.1001, 0.3, 100)]
    assert found == approx([0, 0, 0, 1 / 1001, 2 / 3, 0.999], abs=1e-8)


def test_a_fixed_period_makes_an_outbreak_likelier():
    machine = sir(fixed=True)
    assert outbreak_chance(machine, "I") == approx(0.940480, abs=1e-6)

    def cut_short(p):
        early = quad(lambda s: 0.05 * np.exp(-(0.05 + 0.3 * p) * s), 0, 10)[0]
        return 1 - early - np.exp(-0.5 - 3 * p)

    assert outbreak_chance(machine, "I", {"death": 0.05}) == approx(root(cut_short))


def mosquitoes(u, x, p, t):
    return {
        "bitten": Flow(None, "Z", infection(0.8 * u.I)),
        "died": Flow("Z", None, 0.1 * u.Z),
    }


def people(u, x, p, t):
    return {"infected": Flow(None, "I", infection(0.05 * u.Z)), "recovered": Flow("I", None, 0.1 * u.I)}


def test_a_person_and_a_mosquito_have_different_chances():
    machine = box(lambda *args: people(*args) | mosquitoes(*args), {"I": 0, "Z": 0}, ["I", "Z"])
    A, B = 8, 0.5
    assert outbreak_chance(machine, "I") == approx((A * B - 1) / (B * (A + 1)))
    assert outbreak_chance(machine, "Z") == approx((A * B - 1) / (A * (B + 1)))


def test_continuous_mosquitoes_pass_on_their_mean():
    machine = box(people, {"I": 0, "Z": 0}, ["I", "Z"], lambda u, *_: {"I": 0, "Z": 0.8 * u.I - 0.1 * u.Z})
    assert outbreak_chance(machine, "I") == approx(3 / 4)
    with pytest.raises(ValueError, match="no flow moves Z"):
        outbreak_chance(machine, "Z")


def test_a_burst_leaves_many_at_once():
    def flows(u, x, p, t):
        return {
            "entered": Flow({"T": 1, "V": 1}, "I", infection(1e-3 * u.T * u.V)),
            "burst": Flow("I", {"V": 10}, after=2),
            "cleared": Flow("V", None, 3 * u.V),
        }

    machine = box(flows, {"T": 1000, "I": 0, "V": 0}, ["I", "V"])
    assert outbreak_chance(machine, "V") == approx(root(lambda p: (1 - (1 - p) ** 10) / 4))


def test_those_who_move_between_levels_keep_their_wait():
    def flows(u, x, p, t):
        return {
            "infected": Flow(None, ("I", 0), infection(0.3 * u.I[1])),
            "worsened": Flow(("I", 0), ("I", 1), 0.2 * u.I[0], keeps_wait=True),
            "recovered": Flow("I", None, after=10),
        }

    def chance(p):
        return quad(lambda s: 0.2 * np.exp(-0.2 * s) * -np.expm1(-0.3 * p * (10 - s)), 0, 10)[0]

    first = root(chance)
    assert outbreak_chance(box(flows, {"I": [0, 0]}, ["I"]), "I") == approx([first, -np.expm1(-3 * first)])


@pytest.mark.parametrize("model", [models.sis_si, models.seir_si, models.ross_macdonald_delay])
def test_the_library_models_can_break_out_just_when_r0_is_above_one(model):
    machine = model()
    tipping = brentq(lambda rate: r0(machine, {"biting_rate": rate}) - 1, 1e-3, 3)
    below, above = (outbreak_chance(machine, "host.I", {"biting_rate": k * tipping}) for k in (0.999, 1.001))
    assert below == 0 < above < 0.01


def test_what_is_no_branching_process_is_refused(sis):
    with pytest.raises(ValueError, match="changes with time"):
        outbreak_chance(models.seir_si_climate(), "host.I")
    with pytest.raises(ValueError, match="no flow moves I"):
        outbreak_chance(sis, "I")
    with pytest.raises(ValueError, match="S is not listed"):
        outbreak_chance(sir(), "S")
    with pytest.raises(ValueError, match="no state 'J'"):
        outbreak_chance(sir(), "J")
    for extra, words in (
        (lambda u: Flow("I", None, 0.1 * u.I, size=2), "the flow odd has the size 2"),
        (lambda u: Flow({"I": 2}, None, 0.01 * u.I), "the flow odd takes infected individuals"),
        (lambda u: Flow(None, "I", -0.01 * u.I), "the flow odd is negative"),
    ):
        machine = box(
            lambda u, *a, f=extra: people(u, *a) | mosquitoes(u, *a) | {"odd": f(u)},
            {"I": 0, "Z": 0},
            ["I", "Z"],
        )
        with pytest.raises(ValueError, match=words):
            outbreak_chance(machine, "I")

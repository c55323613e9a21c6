"""Which states are infected, which terms are infections, and where the infected go back to."""

import numpy as np
import pytest
from pytest import approx

import library
from library import environments, hosts, vectors
from machines import ContinuousMachine, Flow, equilibrium, infection, next_generation, r0, r0_formula, sweep


def box(dynamics, states, infected, **params):
    return ContinuousMachine(states=states, params=params, dynamics=dynamics, infected=infected)


def two_routes(u, x, p, t):
    new = infection(0.2 * u.S * (u.I + u.A))
    return {
        "S": 0.1 * u.I + 0.05 * u.A - new,
        "E": 0.9 * new - u.E,
        "A": u.E - 0.05 * u.A,
        "I": 0.1 * new - 0.1 * u.I,
        "cases": new,
    }


@pytest.mark.parametrize(
    ("infected", "missing"), [(["I"], "E, A"), (["I", "A"], "E"), (["I", "E"], "A"), (["A"], "E")]
)
@pytest.mark.parametrize("how", [{}, {"period": 10}])
def test_a_state_left_out_of_the_infected_is_named(infected, missing, how):
    machine = box(two_routes, {"S": 0.99, "E": 0, "A": 0, "I": 0.01, "cases": 0}, infected)
    with pytest.raises(ValueError, match=rf"passes through {missing},.*leaves out"):
        r0(machine, **how)
    assert r0(machine, infected=["E", "A", "I"], **how) == approx(0.2 * (0.9 / 0.05 + 0.1 / 0.1))


def test_a_host_that_marks_nothing_is_named():
    def dynamics(u, x, p, t):
        new = 0.55 * x.eir * u.S - 0.005 * u.I
        return [-new, new]

    marked = hosts.sis()
    host = ContinuousMachine(
        inputs=dict(marked.inputs),
        outputs={name: marked.outputs[name] for name in ("infectious", "population")},
        states={"S": 990, "I": 10},
        dynamics=dynamics,
        readout=lambda u, *_: [u.I, 1000],
        infected=["I"],
    )
    ours, theirs = (
        library.assemble(host=each, vector=vectors.ross_macdonald(), environment=environments.constant())
        for each in (host, marked)
    )
    with pytest.warns(UserWarning, match="host lists infected states but marks no infection"):
        r0(ours)
    assert r0(theirs) == approx(np.sqrt(0.3**2 * 0.55 * 0.15 * 20 / np.e / (0.005 * 0.1)))


@pytest.fixture(scope="module")
def strains():
    def dynamics(u, x, p, t):
        one, two = infection(0.3 * u.S * u.I1), infection(p.beta * u.S * u.I2)
        taken = infection(p.takeover * u.I1 * u.I2)
        return [0.1 * (u.I1 + u.I2) - one - two, one + taken - 0.1 * u.I1, two - taken - 0.1 * u.I2]

    return box(dynamics, {"S": 0.98, "I1": 0.01, "I2": 0.01}, ["I1", "I2"], beta=0.6, takeover=0.0)


@pytest.mark.parametrize("beta", [0.15, 0.6])
@pytest.mark.parametrize("takeover", [0, 0.3])
def test_an_invasion_number_is_found_below_one_as_above(strains, beta, takeover):
    params, expected = {"beta": beta, "takeover": takeover}, beta / 3 / (0.1 + takeover * 2 / 3)
    resident = equilibrium(strains, params, u0={"S": 0.99, "I2": 0})
    assert dict(resident) == approx({"S": 1 / 3, "I1": 2 / 3, "I2": 0})
    assert resident.stable == (expected < 1)
    assert r0(strains, params, at=resident, infected=["I2"]) == approx(expected)
    assert r0(strains, params, infected="I2") == approx(expected)


def test_the_infected_can_be_chosen_wherever_r0_is(strains):
    assert sweep(r0, strains, over={"beta": [0.15, 0.6]}, infected=["I2"]).values == approx([0.5, 2])
    assert next_generation(strains, infected=["I2"]).F[0] == approx([0.2])
    assert r0_formula(strains, infected=["I2"]).subs({"beta": 0.9, "takeover": 0.3}) == approx(1)
    with pytest.raises(ValueError, match=r"'I3', which is no state"):
        r0(strains, infected=["I3"])


def virus(shedding, dying, **params):
    def dynamics(u, x, p, t):
        new = infection(1e-2 * u.T * u.V)
        return [-new, new - dying(p) * u.I, shedding(p) * u.I - 0.5 * u.V]

    return box(dynamics, {"T": 1000, "I": 0, "V": 250}, ["I", "V"], **params)


@pytest.mark.parametrize("shed", [0.54, 54])
def test_shed_virus_does_not_go_back_to_the_target_cells(shed):
    machine = virus(lambda p: p.shed, lambda p: p.death, shed=shed, death=1)
    assert r0(machine) == approx(20 * shed)
    assert equilibrium(machine, disease_free=True)["T"] == 1000


def test_where_the_rates_cannot_tell_shedding_from_a_stage_a_warning_says_so():
    with pytest.warns(UserWarning, match="V is taken for a later stage.*250 go back to T"):
        r0(virus(lambda p: 0.54, lambda p: 1))
    stage = virus(lambda p: p.onset, lambda p: p.onset + p.death, onset=0.54, death=0.46)
    assert r0(stage) == approx(13.5)


def test_an_empty_group_is_no_obstacle():
    def dynamics(u, x, p, t):
        new = infection(0.3 * u.S * np.sum(u.I / np.maximum(u.S + u.I + u.R, 1)))
        return {"S": -new, "I": new - 0.2 * u.I, "R": 0.2 * u.I}

    machine = box(dynamics, {"S": np.array([999, 0]), "I": np.array([1, 0]), "R": np.zeros(2)}, ["I"])
    rest = equilibrium(machine)
    assert rest["S"] == approx([416.0769, 0], abs=1e-4)
    assert rest.stable


def coinfection(marks_the_force):
    """Two SIS infections that ignore each other, with R0 3 and 2. B holds those who have both."""

    def flows(u, x, p, t):
        people = u.S + u.I1 + u.I2 + u.B
        first, second = 0.3 * (u.I1 + u.B) / people, 0.2 * (u.I2 + u.B) / people

        def infects(force, at_risk):
            return infection(force) * at_risk if marks_the_force else infection(force * at_risk)

        return {
            "first": Flow("S", "I1", infects(first, u.S)),
            "second": Flow("S", "I2", infects(second, u.S)),
            "first_too": Flow("I2", "B", infects(first, u.I2)),
            "second_too": Flow("I1", "B", infects(second, u.I1)),
            **{
                f"{source}_to_{target}": Flow(source, target, 0.1 * u[source])
                for source, target in [("I1", "S"), ("I2", "S"), ("B", "I1"), ("B", "I2")]
            },
        }

    states = {"S": 980, "I1": 10, "I2": 10, "B": 0}
    return ContinuousMachine(states=states, flows=flows, infected=["I1", "I2", "B"])


@pytest.mark.parametrize("marks_the_force", [False, True])
@pytest.mark.parametrize(("invader", "expected"), [("I2", 2), ("I1", 3)])
def test_an_independent_infection_invades_with_its_own_r0(marks_the_force, invader, expected):
    both = coinfection(marks_the_force)
    resident = equilibrium(both, u0={invader: 0})
    assert r0(both, at=resident, infected=[invader, "B"]) == pytest.approx(expected)
    assert r0(both, infected=[invader, "B"]) == pytest.approx(expected)

"""Mosquitoes that fly between patches, against the flat equations of Wu et al. (2023)."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

from library import environments, hosts, interventions, larvae, patches, vectors
from machines import ContinuousMachine, Flow, infection, r0, solve

DAYS = np.linspace(0, 60, 7)
TIGHT = {"t_eval": DAYS, "rtol": 1e-9, "atol": 1e-11}
FLIGHTS = np.array([[0, 0.05, 0], [0.01, 0, 0.1], [0.02, 0, 0]])
TRAVEL = np.array([[0.9, 0.1, 0], [0, 1, 0], [0.2, 0, 0.8]])
MOSQUITOES, MORTALITY = np.array([3000, 500, 1000.0]), np.array([0.1, 0.15, 0.08])
OMEGA = np.diag(MORTALITY + FLIGHTS.sum(axis=1)) - FLIGHTS.T
PRESENT = TRAVEL.T @ np.full(3, 1000)


def region(vector, dispersal=FLIGHTS, **more):
    places = [environments.constant(mortality=g) for g in MORTALITY]
    return patches(TRAVEL, host=hosts.sis(), vector=vector, environment=places, dispersal=dispersal, **more)


def people(I, Z):
    return 0.55 * (TRAVEL @ (0.3 * Z / PRESENT)) * (1000 - I) - 0.005 * I


def infected(I, S):
    return 0.15 * 0.3 * (TRAVEL.T @ I) / PRESENT * S


def test_shares_of_different_populations_move_as_numbers(by_scipy):
    def field(t, y, past):
        I, S, E1, E2, Z = y.reshape(5, 3)
        new = infected(I, S)
        gains = [MORTALITY * MOSQUITOES - new, new - 0.2 * E1, 0.2 * (E1 - E2), 0.2 * E2]
        return np.r_[people(I, Z), (gains - y.reshape(5, 3)[1:] @ OMEGA.T).ravel()]

    expected = by_scipy(field, np.r_[[10] * 3, MOSQUITOES, [0] * 9], DAYS)
    # The populations are set afterwards, and even one of 1 is not taken for a count.
    model = region(vectors.seei(population=1), sparse.csr_array(FLIGHTS))
    solution = solve(model, (0, 60), params={"*.vector.population": MOSQUITOES}, **TIGHT)
    np.testing.assert_allclose(solution["*.host.I"], expected[:3], rtol=1e-6)
    np.testing.assert_allclose(solution["*.vector.infectious"], expected[-3:], rtol=1e-6)


def test_larvae_are_fed_by_the_adults_that_fly_in(by_scipy):
    def field(t, y, past):
        I, S, Z, L = y.reshape(4, 3)
        new, young = infected(I, S), 5 * (S + Z) - (0.2 + 0.001 * L) * L
        return np.r_[people(I, Z), 0.1 * L - new - OMEGA @ S, new - OMEGA @ Z, young]

    pond = larvae.logistic(crowding=0.001, initial_larvae=0)
    model = region(vectors.si(), larvae=pond).with_states({"*.vector.S": [500, 0, 0]})
    expected = by_scipy(field, np.r_[[10] * 3, 500, [0] * 8], DAYS)
    solution = solve(model, (0, 60), **TIGHT)
    np.testing.assert_allclose(solution["*.larvae.L"], expected[-3:], rtol=1e-6)
    np.testing.assert_allclose(solution["*.host.I"], expected[:3], rtol=1e-6)


def chain():
    """A user's vector, with an array of stages, and a counter that must not fly."""

    def flows(u, x, p, t):
        return {
            "born": Flow(None, "S", x.mortality * p.population),
            "infected": Flow("S", ("E", 0), infection(0.15 * x.exposure * u.S)),
            "developed": Flow(("E", 0), ("E", 1), 0.2 * u.E[0]),
            "matured": Flow(("E", 1), "I", 0.2 * u.E[1]),
            **{f"died_{name}": Flow(name, None, x.mortality * u[name]) for name in "SEI"},
        }

    return ContinuousMachine(
        inputs=["exposure", "mortality"],
        states={"S": lambda p: p.population, "E": [0, 0], "I": 0, "days": 0},
        params={"population": 20_000},
        outputs=["infectious", "population"],
        flows=flows,
        dynamics=lambda u, x, p, t: {"S": 0, "E": [0, 0], "I": 0, "days": 1},
        readout=lambda u, x, p, t: [u.I, u.S + u.E.sum() + u.I],
        infected=["E", "I"],
    )


@pytest.mark.slow
def test_a_users_vector_and_a_composite_fly_like_the_same_equations_in_one_box():
    placebo = vectors.treated(treated_stage_1=0.2, treated_stage_2=0.2)
    models = [region(each) for each in (vectors.seei(), placebo, chain())]
    plain, *others = (solve(model, (0, 60), **TIGHT) for model in models)
    for model, solution in zip(models[1:], others, strict=True):
        np.testing.assert_allclose(solution["*.host.I"], plain["*.host.I"], rtol=1e-6)
        assert r0(model) == pytest.approx(r0(models[0]))
    np.testing.assert_allclose(others[1]["*.days"], [DAYS] * 3)


def test_each_species_flies_at_its_own_rates():
    species = {"roaming": vectors.seei(population=900), "homely": vectors.si(population=700)}
    model = region(species, {"roaming": FLIGHTS, "homely": np.zeros((3, 3))})
    end = solve(model, (0, 400))(400)
    roaming = [end[f"patch{i}.vector.roaming.population"] for i in range(3)]
    np.testing.assert_allclose(roaming, np.linalg.solve(OMEGA, MORTALITY * 900), rtol=1e-5)
    assert end["patch1.vector.homely.population"] == pytest.approx(700)


def test_the_regions_cost_is_the_sum_of_its_patches():
    nets = [[interventions.bed_nets(coverage=share, unit_cost=2)] for share in (0.5, 0.2)]
    solution = solve(region(vectors.si(), None, interventions=[*nets, []]), (0, 2))
    assert (solution(0.5)["cost"], solution(1.5)["cost"]) == pytest.approx((1400, 0))


@pytest.mark.parametrize(
    ("vector", "dispersal", "message"),
    [
        (vectors.si(), -FLIGHTS, r"dispersal\[0, 1\] is -0.05, but a rate cannot be negative"),
        (vectors.si(), np.ones((2, 2)), "dispersal has 2 rows, but time_at_risk has 3 patches"),
        (vectors.si(), np.ones(3), "dispersal must be a square matrix"),
        (vectors.si(), np.full((3, 3), np.inf), "patch0_to_patch1 must be a finite number"),
        (vectors.ross_macdonald(), FLIGHTS, "dispersal needs a vector whose number can change"),
        (
            [vectors.si(), vectors.si(), vectors.seei()],
            FLIGHTS,
            "between patch0 and patch2.*different states",
        ),
        (vectors.si(), {"a": FLIGHTS}, r"dispersal is given by species \(a\)"),
        ([{"a": vectors.si()}, {"b": vectors.si()}, vectors.si()], FLIGHTS, "patch1: their species differ"),
    ],
)
def test_impossible_dispersal_is_refused_by_name(vector, dispersal, message):
    with pytest.raises(ValueError, match=message):
        region(vector, dispersal)


def test_incubation_goes_on_during_a_move(by_scipy):
    def field(t, y, past):
        I, S, _, Z = y.reshape(4, 3)
        new, matured = infected(I, S), (t > 10) * surviving @ infected(*past(t - 10).reshape(4, 3)[:2])
        gains = [MORTALITY * MOSQUITOES - new, new - matured, matured]
        return np.r_[people(I, Z), (gains - y.reshape(4, 3)[1:] @ OMEGA.T).ravel()]

    surviving = expm(-10 * OMEGA)
    expected = by_scipy(field, np.r_[[10] * 3, MOSQUITOES, [0] * 6], DAYS, stops=DAYS)
    solution = solve(region([vectors.sei(population=number) for number in MOSQUITOES]), (0, 60), **TIGHT)
    np.testing.assert_allclose(solution["*.host.I"], expected[:3], rtol=1e-6)
    np.testing.assert_allclose(solution["*.vector.I"], expected[-3:], rtol=1e-6, atol=1e-7)

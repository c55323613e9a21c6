import itertools
import math

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import library
from library import environments, hosts, interventions, models, vectors
from machines import (
    ContinuousMachine,
    DelayMachine,
    equilibrium,
    infection,
    next_generation,
    oapply,
    r0,
    solve,
)
from wiring import Diagram


def box(dynamics, states, infected=("I",), **params):
    return ContinuousMachine(states=states, params=params, dynamics=dynamics, infected=infected)


def test_a_closed_population_keeps_its_people_and_its_immune(sir):
    assert r0(sir) == approx(3)
    assert r0(sir.with_states({"S": 599, "R": 400})) == approx(1.8)
    assert r0(sir, {"beta": 0.05}) == approx(0.5)
    assert r0(sir, at={"S": 500, "I": 100, "R": 400}) == approx(1.5)


def test_a_lag_counts_as_zero_but_survival_over_it_stays(delayed):
    assert r0(delayed) == approx(4.068731357)
    assert r0(delayed, through="host") == approx(16.55457485)
    assert r0(delayed, through="vector") == approx(16.55457485)


def test_an_exponential_stage_lets_more_mosquitoes_survive_than_a_lag(with_people):
    def dynamics(u, x, p, t):
        return [infection(p.a * p.c * x.x * (1 - u.Y - u.Z)) - (1 / p.n + p.g) * u.Y, u.Y / p.n - p.g * u.Z]

    assert r0(with_people(ContinuousMachine, dynamics), through="host") == approx(22.5)


def test_an_unmarked_lagged_infection_is_refused(with_people):
    def dynamics(u, x, h, p, t):
        then = h(t - p.n)
        matured = p.a * p.c * h.inputs(t - p.n).x * (1 - then.Y - then.Z) * np.exp(-p.g * p.n)
        return [infection(p.a * p.c * x.x * (1 - u.Y - u.Z)) - matured - p.g * u.Y, matured - p.g * u.Z]

    with pytest.raises(ValueError, match="lagged copy"):
        r0(with_people(DelayMachine, dynamics))


def test_an_infection_of_fixed_length_counts_that_length_or_is_refused():
    def machine(mark, deaths):
        def dynamics(u, x, h, p, t):
            ended = np.exp(-10 * deaths) * mark(p.beta * h(t - 10).I * h(t - 10).S)
            return [0, infection(p.beta * u.S * u.I) - ended - deaths * u.I]

        return DelayMachine(states={"S": 1, "I": 0}, params={"beta": 0.3}, dynamics=dynamics, infected=["I"])

    assert r0(machine(infection, 0.01)) == approx(0.3 * (1 - np.exp(-0.1)) / 0.01)
    with pytest.raises(ValueError, match="lagged copy"):
        r0(machine(lambda term: term, 0.01))
    with pytest.raises(ValueError, match="I does not fade"):
        r0(machine(infection, 0))


def test_a_backward_bifurcation_has_an_endemic_state_below_one():
    def dynamics(u, x, p, t):
        new = infection(0.6 * u.I * (1 + 8 * u.I) * u.S)
        return [u.I - new, new - u.I]

    machine = box(dynamics, {"S": 0.5, "I": 0.5})
    rest = equilibrium(machine)
    assert (r0(machine), r0(machine, at=rest)) == approx((0.6, 1))
    assert rest["I"] == approx(np.roots([-8, 7, 1 - 1 / 0.6]).max())
    assert equilibrium(machine, u0=[0.95, 0.05])["I"] == 0


def test_the_treated_model_has_its_sources_matrices():
    a, b, c, m, r, g, t, h, s, slow = 0.2, 0.5, 0.5, 20, 0.01, 0.12, 0.3, 0.07, 0.2, 0.1
    untreated = (g + h) / (g + h + t)
    F, V = np.zeros((7, 7)), np.diag([r, t + s + g, s + g, g, slow + g, slow + g, g])
    F[0, [3, 6]], F[1, 0], F[4, 0] = m * a * b, a * c * untreated, a * c * (1 - untreated)
    V[[2, 3, 4, 5, 6], [1, 2, 1, 4, 5]] = -s, -s, -t, -slow, -slow
    found = next_generation(models.treated_mosquitoes(), {"encounter": t, "waning": h})
    assert list(found.infected) == ["host.I"] + [
        f"vector.{part}.{stage}" for part in ("untreated", "treated") for stage in ("E1", "E2", "I")
    ]
    assert approx(F, abs=1e-12) == found.F
    assert approx(V, abs=1e-12) == found.V


@pytest.mark.parametrize(
    ("encounter", "waning", "expected"),
    [
        (0.1, 0.1, 7.10633001),
        (0, 0.5, 8.0687153),
        (1, 0, 5.9356429),
        (1, 1, 6.19379738),
        (0.5, 0.05, 6.1214384),
    ],
)
def test_the_treated_model_has_its_reference_numbers(encounter, waning, expected):
    assert r0(models.treated_mosquitoes(), {"encounter": encounter, "waning": waning}) == approx(
        expected, 1e-8
    )


@pytest.mark.parametrize("model", [models.ross_macdonald, models.ross_macdonald_delay])
def test_ross_macdonald_from_host_to_host_is_the_square_of_the_radius(model):
    assert r0(model()) == approx(1.652727, 1e-6)
    assert r0(model(), through="host") == approx(2.731505, 1e-6)


def test_everyone_who_starts_becomes_susceptible():
    assert r0(models.sia_si()) == approx(5.354126135)


@pytest.mark.parametrize("how", [{"rate": 0.01}, {"per_day": 1}])
def test_vaccinating_everyone_gives_zero_and_says_why(how):
    with pytest.warns(UserWarning, match=r"nobody is susceptible.*host.S"):
        assert r0(models.sia_si([interventions.vaccination(**how)])) == 0


def test_vaccination_against_births_leaves_the_share_that_the_two_rates_fix():
    mu, v = 1 / (69 * 365), 2e-5
    vaccinated = r0(models.seir_direct([interventions.vaccination(rate=v)]))
    assert vaccinated == approx(0.225 / (1 / 30 + mu) / (1 + 12 * mu) * mu / (mu + v), 1e-8)


def test_along_a_run_it_follows_the_susceptibles(sir):
    solution = solve(sir, (0, 100), t_eval=np.arange(101))
    along = r0(sir, at=solution)
    assert along.index.tolist() == solution.t.tolist()
    assert along.to_numpy() == approx(3 * solution["S"] / 1000)


def test_a_state_found_with_other_parameters_gets_a_warning(sir, sis):
    solution = solve(sir, (0, 50), params={"beta": 0.5})
    assert r0(sir, {"beta": 0.5}, at=solution).to_numpy() == approx(5 * solution["S"] / 1000)
    for machine, at in ((sir, solution), (sis, equilibrium(sis, {"beta": 0.5}))):
        with pytest.warns(UserWarning, match=r"computed with beta = 0.5"):
            r0(machine, at=at)


def test_a_rate_that_is_not_a_multiple_of_the_infected_is_refused():
    machine = box(lambda u, *_: [0, infection(u.S * np.floor(u.I)) - u.I], {"S": 1, "I": 0})
    with pytest.raises(ValueError, match="rate of I cannot be written"):
        r0(machine, at={"I": 5.5})


SHAPES = {
    "mass action": lambda S, I, R: S * I / 1000,
    "a share of the living": lambda S, I, R: S * I / (S + I + R),
    "saturating": lambda S, I, R: S * I / (1000 + 3 * I),
    "escape": lambda S, I, R: S * (1 - np.exp(-I / 1000)),
    "capped": lambda S, I, R: S * min(I / 1000, 0.05),
    "guarded": lambda S, I, R: S * I / 1000 if I > 0 else 0.0,
    "no S": lambda S, I, R: (1000 - I - R) * I / 1000,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_any_form_of_incidence_has_its_slope_at_the_start_and_one_at_rest(shape):
    def dynamics(u, x, p, t):
        new = infection(0.4 * SHAPES[shape](*u))
        return [0.02 * u.R - new, new - 0.1 * u.I, 0.1 * u.I - 0.02 * u.R]

    machine = box(dynamics, {"S": 990, "I": 10, "R": 0})
    assert r0(machine) == approx(4, 1e-9)
    assert r0(machine, at=equilibrium(machine)) == approx(1, 1e-9)


def test_a_box_that_cannot_be_traced_still_gets_numbers():
    def dynamics(u, x, p, t):
        new = infection(0.4 * u.S * (1 - math.exp(-float(u.I) / 1000)))
        return [0.1 * u.I - new, new - 0.1 * u.I]

    machine = box(dynamics, {"S": 990, "I": 10})
    with pytest.warns(UserWarning, match=r"math.exp"):
        assert r0(machine) == approx(4, 1e-6)
    assert r0(machine, at=equilibrium(machine)) == approx(1, 1e-6)


def test_age_groups_in_an_array_give_the_radius_of_their_contacts():
    contacts, people = (
        np.array([[3.0, 1.0, 0.2], [1.0, 2.0, 0.5], [0.2, 0.5, 1.0]]),
        np.array([200.0, 500, 300]),
    )

    def dynamics(u, x, p, t):
        new = infection(0.05 * u.S * (contacts @ (u.I / people)))
        return {"S": -new, "I": new - 0.1 * u.I}

    machine = box(dynamics, {"S": people - 1, "I": np.ones(3)})
    assert r0(machine) == approx(0.5 * np.linalg.eigvalsh(contacts).max())


def test_germs_in_water_are_not_put_back_among_the_people():
    def dynamics(u, x, p, t):
        new = infection(1e-5 * u.S * u.W)
        return {"S": -new, "I": new - 0.1 * u.I, "W": 10 * u.I - 0.5 * u.W, "R": 0.1 * u.I}

    machine = box(dynamics, {"S": 990, "I": 10, "W": 5000, "R": 0}, infected=["I", "W"])
    assert r0(machine) == approx(1e-5 * 1000 * 10 / (0.1 * 0.5))


def test_infection_that_drains_another_box_goes_back_there():
    diagram = Diagram()
    diagram.add_box("well", ["new"], ["S"])
    diagram.add_box("ill", ["S"], ["new"])
    diagram.autowire()
    well = ContinuousMachine(
        inputs=["new"], states={"S": 900}, outputs=["S"], dynamics=lambda u, x, p, t: [-x.new]
    )
    ill = ContinuousMachine(
        inputs=["S"],
        states={"I": 100},
        outputs=["new"],
        dynamics=lambda u, x, p, t: [infection(3e-4 * x.S * u.I) - 0.1 * u.I],
        readout=lambda u, x, p, t: [3e-4 * x.S * u.I],
        infected=["I"],
    )
    assert r0(oapply(diagram, [well, ill])) == approx(3)


HOSTS = [hosts.sis, hosts.sia, lambda: hosts.seir(waning=0.01, turnover=1e-3)]
VECTORS = [vectors.ross_macdonald, vectors.ross_macdonald_delay, vectors.si, vectors.seei, vectors.treated]


@pytest.mark.parametrize(("i", "j"), list(itertools.product(range(3), range(5))))
def test_in_every_pairing_one_is_the_threshold_and_the_number_at_rest(i, j):
    model = library.assemble(host=HOSTS[i](), vector=VECTORS[j](), environment=environments.constant())
    random = np.random.default_rng([i, j])
    for target in (0.8, 0.97, 1.03, 3):
        params = {
            "mortality": random.uniform(0.08, 0.2),
            "recovery": random.uniform(0.02, 0.1),
            "*.competence": random.uniform(0.1, 0.9),
            "host.initial_prevalence": 1e-9,
        }
        params["biting_rate"] = model.params["biting_rate"] * target / r0(model, params)
        assert r0(model, params) == approx(target)
        early, late = solve(model, (0, 400), params=params, t_eval=[200, 400], atol=1e-30)["host.I"]
        assert target == 3 or (late > early) == (target > 1)
        rest = equilibrium(model, params | {"host.initial_prevalence": 0.01})
        is_endemic = target > 1 and HOSTS[i] is not hosts.sia
        assert (rest["host.I"] > 0) == is_endemic
        assert not is_endemic or r0(model, params, at=rest) == approx(1, 1e-8)


@pytest.mark.slow
def test_a_thousand_patches_have_the_radius_of_their_travel():
    count, random = 1000, np.random.default_rng(0)
    away = random.uniform(0.01, 0.1, (count, 2))
    homes = np.arange(count)
    travel = sparse.csr_array(
        (
            np.c_[1 - away.sum(axis=1), away].ravel(),
            (homes.repeat(3), (homes[:, None] + [0, 1, -7]).ravel() % count),
        )
    )
    mosquitoes = random.uniform(500, 5000, count)
    model = library.patches(
        travel, host=hosts.sis(), vector=vectors.ross_macdonald(), environment=environments.constant()
    ).with_params({"*.vector.population": mosquitoes})
    one = 0.3**2 * 0.55 * 0.15 * math.exp(-1) / (0.005 * 0.1)
    K = one * travel @ sparse.diags_array(1000 * mosquitoes / (1000 * travel.sum(axis=0)) ** 2) @ travel.T
    assert r0(model, through="host") == approx(np.linalg.eigvalsh(K.toarray()).max(), 1e-8)
    rest = equilibrium(model)
    assert rest.stable
    assert r0(model, at=rest) == approx(1, 1e-8)


@pytest.mark.parametrize(
    ("dynamics", "infected", "message"),
    [
        (lambda u, *_: [0, infection(u.S * u.I) - u.I], [], r"no state is listed as infected.*infected=\["),
        (lambda u, *_: [0, u.S * u.I - u.I], ["I"], r"rates of I is marked.*infection\(\.\.\.\)"),
        (lambda u, *_: [0, infection(u.S * (u.I + 0.01)) - u.I], ["I"], "marked.* I is 0.0.*not zero"),
        (lambda u, *_: [0, infection(u.S * u.I) + 0.01 - u.I], ["I"], "no disease-free state.*imported"),
        (
            lambda u, *_: [0.1 * u.S, infection(u.S * u.I) - u.I],
            ["I"],
            "no disease-free state.*S grows without end",
        ),
        (
            lambda u, *_: [1.0, infection(u.S * u.I) - u.I],
            ["I"],
            "no disease-free state.*S grows without end",
        ),
        (lambda u, *_: [0, infection(u.S * u.I)], ["I"], "I does not fade.*recovery or death"),
        (lambda u, *_: [0, infection(u.S * np.sqrt(u.I)) - u.I], ["I"], "no finite slope"),
        (lambda u, *_: [0, -infection(u.S * u.I) - u.I], ["I"], "plus sign"),
    ],
)
def test_a_model_with_no_r0_is_refused_with_the_cause(dynamics, infected, message):
    with pytest.raises(ValueError, match=message):
        r0(box(dynamics, {"S": 1, "I": 0.1}, infected))


def test_a_growing_population_whose_size_cancels_is_not_given_a_wrong_number():
    def dynamics(u, x, p, t):
        new = infection(0.3 * u.S * u.I / (u.S + u.I))
        return [0.01 * (u.S + u.I) - new + 0.1 * u.I, new - 0.1 * u.I]

    machine = box(dynamics, {"S": 990, "I": 10})
    with pytest.raises(ValueError, match=r"no disease-free state.*at="):
        r0(machine)
    assert r0(machine, at={"S": 1000, "I": 0}) == approx(3)


def test_a_misspelt_box_is_refused_with_the_near_name(delayed):
    with pytest.raises(ValueError, match=r"'hots'.*host"):
        r0(delayed, through="hots")


@pytest.mark.parametrize("product", [lambda k, u: k * u.I * u.L, lambda k, u: u.L * (k * u.I)])
def test_a_flow_between_infected_states_is_a_loss_of_the_one_that_it_drains(product):
    def reinfection(u, x, p, t):
        new = infection(0.5 * u.S * u.I)
        return [0.1 * u.I - new, new + product(-2, u) - 0.05 * u.L, product(2, u) + 0.05 * u.L - 0.1 * u.I]

    model = box(reinfection, {"S": 0.7, "L": 0.2, "I": 0.1}, ["L", "I"])
    found = next_generation(model, at={})
    assert np.allclose(found.V, [[0.25, 0], [-0.25, 0.1]])
    assert r0(model, at=equilibrium(model)) == approx(1, 1e-8)


def test_those_who_start_in_an_immunity_of_fixed_length_are_warned_of():
    def sirs(u, x, h, p, t):
        new, waning = infection(0.3 * u.S * u.I), 0.1 * h(t - 10).I
        return [waning - new, new - 0.1 * u.I, 0.1 * u.I - waning]

    model = DelayMachine(states={"S": 0.8, "I": 0.1, "R": 0.1}, dynamics=sirs, infected=["I"])
    for how in ({}, {"period": 30}):
        with pytest.warns(UserWarning, match="R stays at 0.1"):
            assert r0(model, **how) == approx(2.7)
    assert r0(model.with_states({"S": 0.9, "R": 0})) == approx(3)

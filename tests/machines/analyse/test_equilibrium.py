import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.special import lambertw

from library import assemble, environments, hosts, interventions, models, vectors
from machines import ContinuousMachine, DelayMachine, Event, equilibrium, oapply, r0
from wiring import Diagram


def ode(dynamics, **states):
    return ContinuousMachine(states=states, dynamics=lambda u, x, p, t: dynamics(*u))


@pytest.mark.parametrize("model", [models.ross_macdonald, models.ross_macdonald_delay])
def test_ross_macdonald_rests_where_its_formula_says(model):
    rest = equilibrium(model())
    assert [rest["host.I"], rest["Z"], rest["host.S"]] == approx([0.544241, 0.072372, 0.455759], abs=1e-6)
    assert rest.get("Y", 0.124356) == approx(0.124356, abs=1e-6)
    assert rest["host.prevalence"] == approx(0.544241, abs=1e-6)
    assert rest.stable
    free = equilibrium(model(), disease_free=True)
    assert (free["host.S"], free["host.I"], free["Z"], free.stable) == (approx(1), 0, 0, False)


def test_a_conserved_total_stays_what_it_was(sis):
    rest = equilibrium(sis, u0={"S": 50, "I": 10})
    assert dict(rest) == approx({"S": 20, "I": 40})
    assert rest.eigenvalues == approx([-0.2])


def test_an_epidemic_ends_at_its_final_size(sir):
    left = brentq(lambda S: S - 999 * np.exp(-3 * (1000 - S) / 1000), 0, 900)
    assert dict(equilibrium(sir)) == approx({"S": left, "I": 0, "R": 1000 - left}, 1e-7)


@pytest.mark.parametrize("number", [0.99, 0.999999, 1, 1.000001, 1.0001, 1.01])
def test_it_is_right_near_the_threshold(sis, number):
    rest = equilibrium(sis, {"beta": 0.1 * number})
    assert rest["I"] == approx(max(0, 1000 * (1 - 1 / number)), rel=1e-6, abs=1e-9)
    assert rest["S"] + rest["I"] == approx(1000, 1e-9)


def test_ahmeds_model_goes_on_past_its_last_day_and_dies_out_at_the_threshold():
    rest = equilibrium(models.sis_si(), {"biting_rate": 2})
    assert [rest["host.I"], rest["vector.I"]] == approx([214_286, 681_818], abs=1)
    assert equilibrium(models.sis_si(), {"biting_rate": 1})["host.I"] == approx(0, abs=1e-3)


def test_slow_births_lead_through_deep_troughs_to_the_endemic_state():
    mu = 1 / (69 * 365)
    rest = equilibrium(models.seir_direct())
    assert rest["host.S"] == approx(10_000 * (1 / 30 + mu) * (1 + 12 * mu) / 0.225, 1e-8)
    assert rest.stable


@pytest.mark.parametrize(("start", "end"), [(0.29, 0), (0.299999, 0), (0.300001, 1), (0.31, 1), (5, 1)])
def test_of_two_stable_states_it_is_the_one_that_the_start_leads_to(start, end):
    assert equilibrium(ode(lambda x: [x * (x - 0.3) * (1 - x)], x=start))["x"] == approx(end)


def test_a_start_with_nobody_infected_stays_free_and_is_called_unstable(sis):
    rest = equilibrium(sis, u0={"I": 0})
    assert (rest["I"], rest.stable) == (0, False)


def test_a_counter_that_only_grows_is_left_out():
    rest = equilibrium(models.sia_si())
    assert "vector_deaths.total" not in list(rest)
    assert rest["host_deaths.total"] == approx(rest["host.A"] / 2, 1e-7)
    with pytest.raises(KeyError, match=r"vector_deaths.total grows for ever"):
        rest["vector_deaths.total"]


@pytest.mark.parametrize("lag", [0.2, 1.5, 1.56, 1.58, 3])
def test_with_a_lag_stability_comes_from_the_characteristic_roots(lag):
    hutchinson = DelayMachine(states={"x": 1}, dynamics=lambda u, x, h, p, t: [u.x * (1 - h(t - lag).x)])
    rest, root = equilibrium(hutchinson), lambertw(-lag) / lag
    assert rest.stable == (lag < np.pi / 2)
    assert (rest.eigenvalues[0].real, abs(rest.eigenvalues[0].imag)) == approx(
        (root.real, root.imag), abs=1e-8
    )


def test_an_integral_over_a_lag_has_its_roots_too():
    def machine(lag):
        return DelayMachine(states={"x": 0}, dynamics=lambda u, x, h, p, t: [-h.integral(t - lag).x])

    edge = np.pi / np.sqrt(2)
    assert equilibrium(machine(0.99 * edge)).stable
    assert not equilibrium(machine(1.01 * edge)).stable


@pytest.mark.slow
def test_what_ends_in_time_is_waited_for():
    spraying = interventions.fumigation(rate=0.5, start=100, stop=300)
    assert equilibrium(models.ross_macdonald([spraying]))["host.I"] == approx(0.544241, abs=1e-6)
    nets = interventions.bed_nets(half_life=100)
    assert equilibrium(models.ross_macdonald([nets]))["host.I"] == approx(0.544241, abs=1e-6)
    spraying = interventions.indoor_spraying(start=50)
    assert equilibrium(models.ross_macdonald_delay([spraying]))["Y"] == approx(0.124356, abs=1e-6)
    refill = Event(at=[5000], effect=lambda u, *_: {"a": u.a + 4})
    tanks = ContinuousMachine(
        states={"a": 2, "b": 0}, dynamics=lambda u, *_: [u.b - u.a, u.a - u.b], events=[refill]
    )
    assert dict(equilibrium(tanks)) == approx({"a": 3, "b": 3})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("machine", "message"),
    [
        (lambda: ode(lambda x, y: [y, (1 - x**2) * y - x], x=0.1, y=0), "cycle"),
        (lambda: ode(lambda x, y: [x * (1 - y), y * (x - 1)], x=1.02, y=1), "cycle"),
        (lambda: ode(lambda x: [0.01 * x], x=1), "x grows without end"),
        (lambda: ode(lambda x: [1.0], x=1), "x grows without end"),
        (lambda: ode(lambda x: [1 / x], x=1), "x grows without end"),
        (lambda: ode(lambda x: [x * x], x=1), "no equilibrium.*x"),
        (
            lambda: DelayMachine(states={"x": 0.9}, dynamics=lambda u, x, h, p, t: [u.x * (1 - h(t - 2).x)]),
            "cycle",
        ),
        (models.seir_si_climate, "keeps changing with time"),
        (
            lambda: models.ross_macdonald([interventions.mass_treatment(every=365)]),
            "keeps changing with time",
        ),
    ],
)
def test_a_model_that_never_rests_is_refused_with_the_cause(machine, message):
    with pytest.raises(ValueError, match=message):
        equilibrium(machine())


@pytest.mark.slow
@pytest.mark.parametrize("vector", [vectors.seei, vectors.ross_macdonald])
@pytest.mark.parametrize("spraying", [[], [interventions.indoor_spraying(start=50)]])
def test_a_long_trough_just_above_the_threshold_is_not_taken_for_a_cycle(vector, spraying):
    model = assemble(
        host=hosts.seir(recovery=0.0106),
        vector=vector(),
        environment=environments.constant(),
        interventions=spraying,
    )
    params = {"environment.biting_rate": 0.3 * 1.0004 / r0(model, t=1e7)}
    rest = equilibrium(model, params)
    assert rest["host.I"] > 0
    assert r0(model, params, at=rest, t=1e7) == approx(1, abs=1e-8)


def test_a_stage_that_only_a_lag_empties_holds_the_inflow_of_that_lag():
    def dynamics(u, x, h, p, t):
        new, matured = (0.3 * each.S * each.I for each in (u, h(t - 5)))
        return [0.1 * u.I - new, new - matured, matured - 0.1 * u.I]

    machine = DelayMachine(
        states={"S": 0.99, "E": 0, "I": 0.01}, dynamics=dynamics, history=lambda p, t: [1, 0, 0]
    )
    assert dict(equilibrium(machine)) == approx({"S": 1 / 3, "E": 2 / 9, "I": 4 / 9})


def test_a_late_smooth_pulse_is_waited_for():
    def dynamics(u, x, p, t):
        return [u.x * (u.x - 0.3) * (1 - u.x) + np.exp(-(((t - 700) / 5) ** 2))]

    assert equilibrium(ContinuousMachine(states={"x": 0}, dynamics=dynamics))["x"] == approx(1)


def test_an_event_just_short_of_the_equilibrium_is_not_passed_over():
    leak = Event(when=lambda u, *_: u.x - 0.999, effect=lambda *_: {"x": 0, "level": 0.5})
    machine = ContinuousMachine(
        states={"x": 0.99, "level": 1, "fast": 0},
        dynamics=lambda u, *_: [0.001 * (u.level - u.x), 0, -u.fast],
        events=[leak],
    )
    assert equilibrium(machine)["x"] == approx(0.5)


@pytest.mark.slow
def test_a_large_network_with_far_links_keeps_a_total_that_its_boxes_share():
    count, random = 600, np.random.default_rng(0)
    diagram = Diagram()
    for i in range(count):
        diagram.add_box(f"town{i}", ["arriving"], ["leaving"])
    for order in (np.roll(np.arange(count), 1), random.permutation(count)):
        diagram.add_wires([(f"town{i}.leaving", f"town{j}.arriving", 0.5) for i, j in enumerate(order)])
    town = ContinuousMachine(
        inputs=["arriving"],
        states={"home": 1, "away": 0},
        outputs=["leaving"],
        dynamics=lambda u, x, p, t: [x.arriving - u.home**2, u.home**2 - 2 * u.away],
        readout=lambda u, *_: [2 * u.away],
    )
    start = random.uniform(0, 8, count)
    rest = equilibrium(oapply(diagram, town), u0={"*.home": start})
    assert rest["*.home"] == approx(np.sqrt(1 + 2 * start.mean()) - 1, 1e-7)


@pytest.mark.slow
def test_the_few_eigenvalues_of_a_large_stable_model_begin_with_the_slowest():
    rates = np.geomspace(0.01, 1, 600)
    fast = np.r_[rates[:-1], 500]
    assert equilibrium(ode(lambda x: {"x": -fast * x}, x=0 * rates)).eigenvalues[:2] == approx(-rates[:2])
    lagged = DelayMachine(
        states={"x": np.zeros(30)}, dynamics=lambda u, x, h, p, t: {"x": 0.09 * h(t - 10).x - 0.1 * u.x}
    )
    assert equilibrium(lagged).eigenvalues[0] == approx(lambertw(0.9 * np.e) / 10 - 0.1)


def test_a_zero_eigenvalue_is_shown_unless_it_lies_along_equilibria(sir, sis):
    marginal = [
        equilibrium(sis, {"beta": 0.1}, disease_free=True),
        equilibrium(sir, {"beta": 0.1}, disease_free=True),
        equilibrium(ode(lambda x, y: [x**3, -y], x=0, y=1)),
        equilibrium(ode(lambda x: [x * x], x=0)),
    ]
    for rest in marginal:
        assert rest.eigenvalues[0] == 0
        assert "marginal" in repr(rest)
        with pytest.warns(UserWarning, match="eigenvalue of zero"):
            assert not rest.stable
    assert equilibrium(sir).stable
    assert equilibrium(sis, {"beta": 0.1000001}).stable
    assert equilibrium(ode(lambda x, y: [y * (x * y - 1), x * (x * y - 1) * -3], x=1, y=1)).stable

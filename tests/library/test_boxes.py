"""Single boxes against closed forms, and what their factories refuse."""

import numpy as np
import pytest

from library import environments, hosts, interventions, vectors
from machines import solve

TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def rates_at(make, temperature, rainfall=0.0):
    weather = environments.seasons(
        mean_temperature=temperature, temperature_amplitude=0, mean_rainfall=rainfall, rainfall_amplitude=0
    )
    now = solve(make(weather), (0, 1))(0.5)
    return now["biting_rate"], now["mortality"]


def test_the_thermal_response_at_25_degrees_is_mordecais():
    assert rates_at(environments.thermal, 25) == pytest.approx((0.2807, 0.0812), abs=5e-5)


@pytest.mark.parametrize("temperature", [-30, 0, 11.7, 42.3, 60])
def test_mosquitoes_do_not_bite_and_die_sooner_in_extreme_heat_or_cold(temperature):
    biting, mortality = rates_at(environments.thermal, temperature)
    assert biting == 0
    assert 0.15 < mortality < 5


def test_kumaris_biting_is_never_negative():
    assert rates_at(environments.climate, 20, 5) == pytest.approx((0.3, 0.05 * np.exp(0.5)))
    assert rates_at(environments.climate, -5, 5)[0] == 0


def test_no_mosquito_is_infectious_until_one_incubation_after_the_start():
    solution = solve(vectors.ross_macdonald_delay(), (50, 70), inputs={"exposure": 0.2, "mortality": 0.1})
    assert solution(59.99)["Z"] == pytest.approx(0, abs=1e-12)
    assert solution(61)["Z"] > 0.005


def test_survival_through_incubation_follows_a_change_in_mortality():
    # Bites stop on day 1, and everyone bitten has left Y by day 11, however many were killed on the way.
    inputs = {"exposure": lambda t: 2.0 * (t < 1), "mortality": 0.1, "killing": lambda t: 0.3 * (3 <= t < 5)}
    solution = solve(vectors.ross_macdonald_delay(), (0, 12), inputs=inputs, **TIGHT)
    on_day_1 = 0.3 / 0.4 * (1 - np.exp(-0.4))
    assert solution(12)["Y"] == pytest.approx(0, abs=1e-9)
    assert solution(12)["Z"] == pytest.approx(on_day_1 * np.exp(-0.1 * 11 - 0.3 * 2))


@pytest.mark.parametrize(
    ("vector", "left"),
    [("ross_macdonald", 1), ("ross_macdonald_delay", 1), ("si", 0.25), ("seei", 0.25), ("treated", 0.25)],
)
def test_killing_thins_every_population_that_is_not_fixed(vector, left):
    inputs = {"exposure": 0.1, "mortality": 0.1, "killing": 0.3}
    end = solve(getattr(vectors, vector)(population=100), (0, 100), inputs=inputs)(100)
    assert end["population"] == pytest.approx(100 * left, rel=1e-5)


def test_a_drug_that_slows_nothing_changes_nothing():
    inputs, days = {"exposure": 0.3, "mortality": 0.1}, np.arange(40.0)
    placebo = vectors.treated(treated_stage_1=0.2, treated_stage_2=0.2, initial_treated=0.3)
    runs = [solve(each, (0, 39), inputs=inputs, t_eval=days, **TIGHT) for each in (placebo, vectors.seei())]
    np.testing.assert_allclose(runs[0]["infectious"], runs[1]["infectious"], rtol=1e-7)


def test_counting_the_living_leaves_out_the_dead():
    dying = {"recovery": 0, "immunity": 0, "fatality": 0.1, "initial_prevalence": 1}
    for count_living, expected in ((False, 1000), (True, 1000 / np.e)):
        solution = solve(hosts.sia(**dying, count_living=count_living), (0, 10), inputs={"eir": 0})
        assert solution["population"][-1] == pytest.approx(expected, rel=1e-5)


def test_immunity_wanes_back_to_susceptible():
    host = hosts.seir(waning=0.1, turnover=0)
    end = solve(host, (0, 10), {"S": 0, "I": 0, "R": 1}, inputs={"eir": 0})(10)
    assert (end["S"], end["R"]) == pytest.approx((1 - 1 / np.e, 1 / np.e), rel=1e-5)


@pytest.mark.parametrize(
    ("make", "keywords", "message"),
    [
        (interventions.bed_nets, {"coverage": 80}, "bed_nets: coverage must be from 0 to 1, not 80.*0.8"),
        (interventions.fumigation, {"rate": -1}, "fumigation: rate must be at least 0, not -1"),
        (interventions.fumigation, {}, "exactly one of rate and per_day"),
        (interventions.vaccination, {"rate": 1, "per_day": 1}, "exactly one of rate and per_day"),
        (interventions.mass_treatment, {"share": 1}, "share must be from 0 to 0.999999, not 1"),
        (interventions.mass_treatment, {"every": 5}, r"duration must be at most every \(5\), not 7"),
        (interventions.bed_nets, {"start": 9, "stop": 3}, r"stop must not come before start \(9\)"),
        (hosts.sis, {"population": 0}, "hosts.sis: population must be above 0, not 0"),
        (hosts.sis, {"recovry": 0.1}, "hosts.sis has no keyword 'recovry'.*Did you mean recovery"),
        (hosts.seir, {"recovery": "0.1"}, "recovery must be one number, not '0.1'"),
        (hosts.sia, {"recovery": None}, "recovery must be given a value"),
        (vectors.si, {"competence": np.nan}, "vectors.si: competence must be from 0 to 1, not nan"),
        (vectors.si, {"population": np.inf}, "population must be a finite number, not inf"),
        (vectors.treated, {"treated_stage_1": -1}, "treated_stage_1 must be at least 0, not -1"),
        (vectors.seei, {"initial_prevalence": 0.6, "initial_incubating": 0.6}, "add up to at most 1"),
        (environments.thermal, {"weather": 25}, "weather must be a machine, such as environments.seasons"),
        (environments.thermal, {"coldest_biting": 50}, "must be below hottest_biting"),
    ],
)
def test_a_bad_keyword_is_refused_with_the_box_the_value_and_what_is_allowed(make, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(**keywords)


def test_bounds_hold_when_a_parameter_is_set_later():
    with pytest.raises(ValueError, match=r"coverage = 80 .*from 0 to 1"):
        interventions.bed_nets().with_params({"coverage": 80})


def test_a_past_held_at_the_start_can_mature_mosquitoes_that_were_never_incubating():
    inputs = {"exposure": lambda t: 0.5 * (t < 1), "mortality": 0.1}
    with pytest.warns(UserWarning, match="went negative: Y"):
        solve(vectors.ross_macdonald_delay(initial_incubating=0), (0, 20), inputs=inputs)


def test_the_delay_vector_stays_at_its_equilibrium():
    # Wu and Libkind's equilibrium: X = 0.544241, Y = 0.124356 and Z = 0.072372.
    inputs = {"exposure": 0.3 * 0.544241, "mortality": 0.1}
    solution = solve(vectors.ross_macdonald_delay(), (0, 30), {"Y": 0.124356, "Z": 0.072372}, inputs=inputs)
    np.testing.assert_allclose(solution["Z"], 0.072372, rtol=2e-5)

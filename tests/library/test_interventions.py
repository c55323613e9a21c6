"""Each intervention at its extremes, and its schedule."""

import pickle

import numpy as np
import pytest

from library import assemble, environments, hosts, models, vectors
from library.interventions import bed_nets, fumigation, indoor_spraying, mass_treatment, vaccination
from machines import r0, solve

DAYS = np.arange(0, 201.0)
TIGHT = {"rtol": 1e-10, "atol": 1e-12, "t_eval": DAYS}


def village(*measures, host=None, vector=None):
    return assemble(
        host=host or hosts.seir(),
        vector=vector or vectors.si(),
        environment=environments.constant(),
        interventions=measures,
    )


@pytest.mark.parametrize(
    "idle",
    [
        bed_nets(coverage=0),
        indoor_spraying(coverage=0, repellency=1),
        mass_treatment(share=0),
        fumigation(rate=0),
        fumigation(per_day=0),
        vaccination(rate=0),
        vaccination(per_day=0),
        bed_nets(coverage=1, start=300),
    ],
    ids=lambda each: each.name,
)
def test_an_intervention_that_reaches_nobody_changes_nothing(idle):
    with_it, without = (solve(model, (0, 200), **TIGHT).y for model in (village(idle), village()))
    np.testing.assert_allclose(with_it, without, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("share", "biting"), [(0.8, 0.3 * 0.2 * 0.2), (1, 0)])
def test_cuts_in_biting_multiply_and_so_never_pass_zero(share, biting):
    nets = bed_nets(coverage=1, efficacy=share, killing=0.02, half_life=np.inf)
    spray = indoor_spraying(coverage=1, repellency=share, killing=0.03, half_life=np.inf)
    now = solve(village(nets, spray), (0, 5))(5)
    assert now["bloodmeal.exposure"] == pytest.approx(biting * now["host.prevalence"])
    assert now["vector.deaths"] == pytest.approx((0.1 + 0.02 + 0.03) * now["vector.population"])


@pytest.mark.parametrize("vector", vectors.__all__)
def test_every_measure_at_full_strength_drives_no_state_negative(vector):
    measures = [
        bed_nets(coverage=1, efficacy=1, killing=1, start=3, every=60),
        indoor_spraying(coverage=1, repellency=1, killing=1, start=5),
        mass_treatment(share=0.999, duration=1, start=8, every=30),
        vaccination(rate=1, start=20),
        fumigation(rate=1, start=2, stop=4),
    ]
    model = village(*measures, host=hosts.seir(initial_prevalence=0.5), vector=getattr(vectors, vector)())
    solution = solve(model, (0, 200), **TIGHT)
    assert solution.y.min() > -1e-8
    assert solution["host.I"][-1] < 1e-3


@pytest.mark.parametrize("host", [hosts.sis(), hosts.sia(immunity=0, fatality=0), hosts.seir(turnover=0)])
def test_each_round_that_cures_90_percent_cures_90_percent(host):
    model = village(mass_treatment(share=0.9, duration=0.5, start=50, every=50, stop=140), host=host)
    infected = solve(model, (0, 200), params={"biting_rate": 0, "recovery": 0}, **TIGHT)["host.I"]
    assert infected[[50, 51, 100, 101, 200]] == pytest.approx([10, 1, 1, 0.1, 0.1])


def test_treatment_cures_the_exposed_too():
    model = village(mass_treatment(share=0.9), host=hosts.seir(turnover=0, progression=0))
    end = solve(model, (0, 200), {"host.E": 100}, {"biting_rate": 0}, **TIGHT)(200)
    assert end["host.E"] == pytest.approx(10)


def test_constant_fumigation_stops_at_zero():
    model = village(fumigation(per_day=50), vector=vectors.si(population=1000, birth_rate=0))
    left = solve(model, (0, 200), params={"mortality": 0}, t_eval=DAYS)["vector.population"]
    np.testing.assert_allclose(left, np.maximum(1000 - 50 * DAYS, 0), atol=0.15)
    assert left.min() > -1e-7


def test_constant_vaccination_stops_at_zero():
    model = village(vaccination(per_day=20), host=hosts.sia(initial_prevalence=0))
    solution = solve(model, (0, 200), t_eval=DAYS)
    np.testing.assert_allclose(solution["host.A"], np.minimum(20 * DAYS, 1000), atol=0.15)
    assert solution["host.S"].min() > -1e-7


def test_nets_halve_in_a_half_life_and_are_renewed_until_they_stop():
    nets = bed_nets(coverage=0.5, efficacy=0.8, killing=0.1, half_life=20, start=10, every=50, stop=90)
    solution = solve(village(nets), (0, 200), t_eval=[9, 10, 30, 50, 60, 80, 90, 110])
    strength = np.array([0, 1, 0.5, 0.25, 1, 0.5, 0, 0])
    np.testing.assert_allclose(solution["bed_nets.killing"], 0.05 * strength)
    np.testing.assert_allclose(solution["bed_nets.biting_rate"], 0.3 * (1 - 0.4 * strength))


def test_lasting_nets_lower_r0_as_macdonalds_formula_says():
    model = models.ross_macdonald([bed_nets(coverage=0.5, efficacy=0.4, killing=0.04, half_life=np.inf)])
    a, g = 0.3 * 0.8, 0.12
    assert r0(model, through="host") == pytest.approx(0.5 * a**2 * 0.55 * 0.15 * np.exp(-10 * g) * 200 / g)


def test_an_intervention_keeps_its_name_when_changed_or_pickled():
    nets = pickle.loads(pickle.dumps(bed_nets(name="old_nets").with_params({"coverage": 0.1})))
    assert village(nets, bed_nets()).params["old_nets.coverage"] == 0.1

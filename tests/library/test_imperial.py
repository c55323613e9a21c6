"""The Imperial College model, against its authors' code and against flat equations."""

import pickle

import numpy as np
import pandas as pd
import pytest

from benchmarks.flat_imperial import Imperial, omega
from library import assemble, bloodmeals, environments, hosts, imperial_eir, interventions, models, vectors
from machines import r0, solve

# From malariaEquilibrium 1.0.1, with the bracket in P mended. By EIR and treated share: prevalence by
# microscopy at 2 to 10 and by PCR, yearly cases under 5 and at all ages, and the force on mosquitoes.
STEADY = {
    (1, 0): (0.116238883, 0.16659762, 0.157534569, 0.212442754, 0.00438339872),
    (10, 0): (0.431780851, 0.456769469, 0.983725229, 0.556018794, 0.00730576784),
    (50, 0): (0.688653434, 0.603751262, 2.06946502, 0.691665835, 0.00800111958),
    (200, 0): (0.829160126, 0.641578554, 2.64571529, 0.710333996, 0.00806293613),
    (1, 0.4): (0.0811273143, 0.123748278, 0.15499442, 0.20985452, 0.00351931886),
    (10, 0.4): (0.331429936, 0.381499632, 0.935583484, 0.539348209, 0.00664357944),
    (50, 0.4): (0.592381246, 0.542374339, 1.90652239, 0.652863766, 0.00764214188),
    (200, 0.4): (0.77186587, 0.602130923, 2.37113723, 0.650890648, 0.0078086075),
}
# With nets for 60% from day 0, just before each day. From flat equations that agree with ICDMM.
NETS = {
    365: (0.102989, 0.097767, 0.05395, 0.852234),
    730: (0.088368, 0.157304, 0.08803, 1.253062),
    1095: (0.123645, 0.281139, 0.163968, 2.143226),
}
BITING = 0.33333333 * 0.92
REPORTED = ("prevalence_2_10", "clinical_under_5", "clinical_all", "annual_eir")
COARSE = {"ages": [0, 1, 2, 5, 10, 25, 45], "biting_classes": 2}


def reported(solution, days):
    return np.array([[solution(day)[name] for name in REPORTED] for day in days])


@pytest.mark.slow
@pytest.mark.parametrize(("eir", "treated"), [(1, 0), (10, 0.4), (200, 0.4)])
def test_the_model_rests_at_its_authors_steady_states(eir, treated):
    solution = solve(models.imperial(eir, treated), (0, 60))
    names = ("prevalence_2_10", "prevalence_pcr", "clinical_under_5", "clinical_all", "bloodmeal.exposure")
    for day in (0, 60):
        assert [solution(day)[name] for name in names] == pytest.approx(STEADY[eir, treated], rel=1e-6)
        assert solution(day)["annual_eir"] == pytest.approx(eir, rel=1e-5)


@pytest.mark.slow
def test_nets_give_the_reference_run():
    solution = solve(models.imperial(nets=0.6), (0, 1095))
    np.testing.assert_allclose(
        reported(solution, np.array(list(NETS)) - 1e-6), list(NETS.values()), rtol=2e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("nets", [0, 0.3])
def test_spraying_in_a_season_on_another_grid_follows_the_flat_equations(nets):
    def rain(t):
        return np.maximum(0.3 + 0.4 * np.cos(2 * np.pi * t / 365) + 0.1 * np.sin(4 * np.pi * t / 365), 0.001)

    usual, days = rain(np.arange(0, 365, 0.01)).mean(), [30, 100, 380]
    flat = Imperial(40, 0.2, *COARSE.values(), nets, 0.5, lambda t: rain(t) / usual).solve(380, 1e-6, 1e-12)
    season = (0.3, 0.4, 0, 0, 0, 0.1, 0)
    model = models.imperial(40, 0.2, **COARSE, nets=nets, spraying=0.5, season=season)
    expected = [flat.report(day) for day in days]
    np.testing.assert_allclose(reported(solve(model, (0, 380), atol=1e-12), days), expected, rtol=1e-4)


@pytest.mark.slow
def test_coverage_can_be_set_later_and_the_population_only_scales_the_counts():
    made = solve(models.imperial(nets=0.8, **COARSE), (0, 100))
    later = solve(models.imperial(nets=0.1, population=5000, **COARSE), (0, 100), params={"nets": 0.8})
    np.testing.assert_allclose(reported(later, [50, 100]), reported(made, [50, 100]), rtol=1e-5)
    assert later(100)["host.cases"] == pytest.approx(5000 * made(100)["clinical_all"] / 365, rel=1e-5)


@pytest.mark.parametrize(("eir", "treated"), STEADY)
def test_a_measured_prevalence_gives_back_its_eir(eir, treated):
    microscopy, pcr, *_ = STEADY[eir, treated]
    assert imperial_eir(microscopy, treated) == pytest.approx(eir, rel=1e-6)
    assert imperial_eir(pcr, treated, measure="prevalence_pcr") == pytest.approx(eir, rel=1e-5)


@pytest.mark.slow
def test_the_model_can_start_at_a_prevalence():
    solution = solve(models.imperial(prevalence=0.2, **COARSE), (0, 100))
    np.testing.assert_allclose(solution["prevalence_2_10"], 0.2, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("vector", vectors.__all__)
def test_its_people_fit_every_vector(vector):
    host = hosts.imperial(eir=1, **COARSE)
    mosquitoes = getattr(vectors, vector)(competence=1)
    solution = solve(assemble(host=host, vector=mosquitoes, environment=environments.thermal()), (0, 365))
    assert solution["prevalence_2_10"][-1] > 4 * solution["prevalence_2_10"][0]
    people = sum(solution[f"host.{name}"].sum(axis=(0, 1, 2)) for name in "STDAUP")
    np.testing.assert_allclose(people, 1000, rtol=1e-7)


@pytest.mark.slow
def test_the_feeding_cycle_serves_a_host_without_classes(by_scipy):
    flat = Imperial(ages=[0, 2], classes=1, nets=0.6)

    def field(t, y, past):
        (_, biting, mortality), I, Z = flat.feeding(t, t), *y
        feeding = flat.feeding(t, t)[0] @ flat.c
        return [
            0.55 * flat.c @ biting * 20 * Z * (1 - I) - 0.005 * I,
            0.15 * feeding * I * (np.exp(-10 * mortality) - Z) - mortality * Z,
        ]

    model = assemble(
        host=hosts.sis(),
        vector=vectors.ross_macdonald(),
        environment=environments.constant(biting_rate=BITING, mortality=0.132),
        bloodmeal=bloodmeals.feeding_cycle(nets=0.6, gametocyte_lag=0),
    )
    found = solve(model, (0, 700), t_eval=[300, 700], rtol=1e-9, atol=1e-12)["prevalence"]
    np.testing.assert_allclose(found, by_scipy(field, [0.01, 0], [300, 700])[0], rtol=1e-6)


@pytest.mark.slow
def test_its_larvae_follow_observed_rain():
    days = pd.date_range("2021-01-01", periods=365)
    table = pd.DataFrame(
        {"temperature": 25.0, "rainfall": np.where(np.arange(365) < 73, 10.0, 0)}, index=days
    )
    # The mean is 2 mm, and the breeding water forgets in 4 days.
    wet_end = 5 - 4 * np.exp(-73 / 4)

    def capacity(t):
        return max(5 - 4 * np.exp(-t / 4) if t < 73 else wet_end * np.exp((73 - t) / 4), 0.001)

    flat = Imperial(10, 0.4, *COARSE.values(), season=capacity).solve(90, 1e-7, 1e-12)
    solution = solve(models.imperial(season=table, **COARSE), (0, 90))
    np.testing.assert_allclose(reported(solution, [40, 90]), [flat.report(40), flat.report(90)], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("days", "mean"), [(730, 4), (800, 4), (500, 2), (100, 2)])
def test_the_same_rain_is_as_usual_in_a_table_as_in_a_box(days, mean):
    rain = np.repeat([2.0, 6, 50], 365)[:days]
    table = pd.DataFrame({"temperature": 27.0, "rainfall": rain}, pd.date_range("2021-01-01", periods=days))
    box = environments.observed(table, start="2021-03-01", outside="repeat")
    for season in (table, box, pickle.loads(pickle.dumps(box))):
        assert models.imperial(season=season, **COARSE).params["usual_rainfall"] == pytest.approx(mean)


@pytest.mark.slow
def test_treatment_and_importation_reach_its_people():
    host = hosts.imperial(**COARSE)
    left, cured = (solve(host, (0, 10), inputs={"eir": 0, "treatment": rate})(10)["A"] for rate in (0, 0.1))
    np.testing.assert_allclose(cured, left / np.e, rtol=1e-4)
    clean = assemble(
        host=hosts.imperial(eir=0, **COARSE),
        vector=vectors.si(competence=0),
        environment=environments.constant(),
        interventions=[interventions.importation(per_day=2)],
    )
    assert solve(clean, (0, 1))(0)["host.cases"] == pytest.approx(2 * 0.792)


def test_its_nets_and_spraying_are_paid_for_by_the_round():
    cycle = bloodmeals.feeding_cycle(spraying=0.5, spray_cost=3, spray_every=100)
    model = assemble(
        host=hosts.sis(), vector=vectors.si(), environment=environments.constant(), bloodmeal=cycle
    )
    assert solve(model, (0, 250)).total("cost")[-1] == pytest.approx(3 * 3 * 500)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ages": [0, 2, 10, 5]}, "ages must be ages in increasing order, but 5 comes after 10"),
        ({"ages": [0, 1, 5, 15]}, "lacks 2 and 10"),
        ({"biting_classes": 2.5}, "biting_classes must be a whole number"),
        ({"eir": -1}, "eir must be at least 0"),
        ({"eir": 0}, "must be above 0"),
        ({"nets": 60}, "nets must be from 0 to 1, not 60. For 60%, write 0.6"),
        ({"treated": 1.5}, "treated must be from 0 to 1"),
        ({"prevalence": 0.99}, "no EIR up to 10,000 a year gives a prevalence_2_10 of 0.99"),
        ({"prevalence": 0.2, "eir": 5}, "give eir or prevalence"),
        ({"season": [1, 2, 3]}, "must be 7 numbers"),
        ({"latancy": 3}, "Did you mean latency"),
    ],
)
def test_impossible_input_is_refused_by_name(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.imperial(**keywords)


@pytest.mark.slow
def test_r0_is_that_of_people_with_no_immunity():
    flat = Imperial(10, 0.4, *COARSE.values())
    u, (Sv, Ev, Iv, *_) = flat.split(flat.start)
    # A case is treated or not, and then passes through T, or D, A and U, while it ages and may die.
    moves = np.array(flat.progress(np.eye(6), 0, 0))[1:5, 1:5]
    ageing = np.diag(flat.r.ravel()[:-1], -1) - np.diag(flat.g.ravel())
    spent = -np.linalg.inv(np.kron(ageing, np.eye(4)) + np.kron(np.eye(len(ageing)), moves))
    fates, infectivity = [0.4 * 0.792, 0.6 * 0.792, 0.208, 0], [0.02176, 0.068, 0.068, 0.0062]
    people, biting = u[:6].sum(axis=0)[..., 0].T, (BITING / omega * flat.biting[..., 0]).T
    infecting = sum(
        np.kron(bites, infectivity) @ spent @ np.kron(0.59 * bites * shares, fates)
        for shares, bites in zip(people, biting, strict=True)
    )
    expected = infecting * (Sv + Ev + Iv) * np.exp(-1.32) / 0.132
    assert r0(models.imperial(**COARSE), through="host") == pytest.approx(expected, rel=1e-6)

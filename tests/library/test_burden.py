"""Severe disease, deaths and DALYs, against malariaEquilibrium and against flat equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.flat_imperial import AGES, Imperial, omega
from library import hosts, models
from machines import solve

COARSE = {"ages": [0, 1, 2, 5, 10, 25, 45], "biting_classes": 2}
# From malariaEquilibrium 1.0.1, by EIR and treated share: the yearly sum of θλY for each person of the whole
# population, under 5, from 5 to 15, and from 15.
SEVERE = {
    (1, 0): (0.002152604058, 0.001520205176, 0.000765846605),
    (10, 0): (0.006342266323, 0.000928600527, 0.000222166655),
    (10, 0.4): (0.006141173261, 0.000913193294, 0.000220249816),
    (100, 0.4): (0.006617251340, 0.000277933801, 0.000176696289),
}


@pytest.mark.slow
@pytest.mark.parametrize(("eir", "treated"), SEVERE)
def test_severe_cases_rest_at_their_authors_values(eir, treated):
    run = solve(
        hosts.imperial(eir, treated, population=1, burden=True), (0, 30), inputs={"eir": eir * omega / 365}
    )
    bands = np.digitize(AGES, [5, 15])
    for day in (0, 30):
        yearly = 365 * np.bincount(bands, run(day)["severe_by_age"])
        assert yearly * (1 - 0.042) / (1 - 0.42 * treated) == pytest.approx(SEVERE[eir, treated], rel=1e-6)


@pytest.mark.slow
def test_burden_under_nets_follows_the_flat_equations():
    flat = Imperial(30, 0.3, *COARSE.values(), nets=0.5).solve(100, 1e-7, 1e-12)
    lower = 365 * flat.years[:, None, None]
    upper = np.concatenate([lower[1:], lower[-1:]])

    def change(t, y):
        IVA, force = y.reshape(flat.shape[1:]), flat.force(t, t)
        younger = np.concatenate([0 * IVA[:1], IVA[:-1]])
        return (flat.g * (younger - IVA) + force / (1 + 11.4321 * force) - IVA / 10950).ravel()

    size = np.prod(flat.shape[1:])
    at_zero = change(0, np.zeros(size))
    at_rest = np.linalg.solve(np.transpose([change(0, y) - at_zero for y in np.eye(size)]), -at_zero)
    IVA = solve_ivp(change, (0, 100), at_rest, rtol=1e-9, max_step=2).y[:, -1].reshape(flat.shape[1:])
    IVM = (
        0.195768
        * IVA[flat.mothers]
        * 76.8365
        * flat.r
        * (np.exp(-lower / 76.8365) - np.exp(-upper / 76.8365))
    )
    fV = 1 - (1 - 0.141195) / (1 + ((lower + upper) / 2 / 2493.41) ** 2.91282)
    theta = 0.0749886 * (0.0001191 + (1 - 0.0001191) / (1 + fV * ((IVA + IVM) / 1.09629) ** 2.00048))
    u = flat.split(flat.past(100))[0]
    infections = 500 * flat.force(100, 100) * (u[0] + u[3] + u[4])
    severe = (theta * infections).sum(axis=(1, 2)) * (1 - 0.42 * 0.3) / (1 - 0.042)
    cases = (flat.phi(u) * infections).sum(axis=(1, 2))
    years_left = 64 - np.array([0.5, 1.5, 3.5, 7.5, 17.5, 35, 45])
    disabled = 0.133 * 0.04795 * severe + np.where(flat.years < 5, 0.051, 0.006) * 0.01375 * cases
    dalys = disabled + years_left * 0.215 * severe

    end = solve(models.imperial(30, 0.3, **COARSE, nets=0.5, population=500, burden=True), (0, 100))(100)
    for name, expected in {
        "cases": cases,
        "severe": severe,
        "malaria_deaths": 0.215 * severe,
        "dalys": dalys,
    }.items():
        np.testing.assert_allclose(end[f"{name}_by_age"], expected, rtol=1e-4)
        assert end[name] == pytest.approx(expected.sum(), rel=1e-4)
    np.testing.assert_allclose(end["population_by_age"], 500 * u[:6].sum(axis=(0, 2, 3)), rtol=1e-6)


def test_burden_is_opt_in_and_years_left_can_be_given():
    plain = hosts.imperial(**COARSE)
    assert "severe" not in plain.outputs
    assert "IVA[0,0,0]" not in plain.state_names
    assert hosts.imperial(ages=[0, 2, 5, 10, 70], burden=True).params["years_left"][-1] == 0
    np.testing.assert_array_equal(
        hosts.imperial(**COARSE, burden=True, years_left=30).params["years_left"], [30] * 7
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (
            {"severe_fatality": 0.1},
            "severe_fatality is a constant of severe disease, so it needs burden=True",
        ),
        ({"burden": "no"}, "burden must be True or False"),
        ({"burden": True, "severe_fatality": 21.5}, "For 21.5%, write 0.215"),
        ({"burden": True, "years_left": [60, 50]}, "years_left needs 21 numbers"),
        ({"burden": True, "years_left": -1}, "years_left must be from 0 to 150"),
    ],
)
def test_impossible_burden_is_refused_by_name(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.imperial(**keywords)

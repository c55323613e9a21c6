"""Larvae, rain, larvicide, degree-days and importation, against flat equations."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq

from library import assemble, environments, hosts, interventions, larvae, vectors
from machines import ContinuousMachine, r0, solve

DAYS = np.linspace(0, 200, 11)
TIGHT = {"t_eval": DAYS, "rtol": 1e-9, "atol": 1e-11}


def weather(t):
    return 26 + 6 * np.cos(2 * np.pi * (t - 140) / 365), 3.6 * (1 + 0.9 * np.cos(2 * np.pi * (t - 210) / 365))


def thermal(t):
    """Biting, mortality and capacity."""
    T, R = weather(t)
    biting = 0.000203 * T * (T - 11.7) * np.sqrt(42.3 - T)
    return biting, -np.log(0.522 + 0.0367 * T - 0.000828 * T**2), 0.1 + 0.9 * R / (R + 5) * 8.6 / 3.6


def one_stage(L, adults, capacity, larvicide):
    return 0.1 * L[0], [5 * adults - (0.2 + larvicide + 0.00024 * L[0] / capacity) * L[0]]


def three_stages(L, adults, capacity, larvicide):
    (EL, LL, PL), crowding = L, (L[0] + L[1]) / (50_000 * capacity)
    return PL / 1.286, [
        21.2 * adults - (1 / 6.64 + 0.0338 * (1 + crowding) + larvicide) * EL,
        EL / 6.64 - (1 / 3.72 + 0.0348 * (1 + 13.25 * crowding) + larvicide) * LL,
        LL / 3.72 - (1 / 0.643 + 0.249) * PL,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pond", "flat"),
    [(larvae.logistic(), one_stage), (larvae.staged(carrying_capacity=50_000), three_stages)],
)
def test_larvae_under_rain_and_larvicide_with_imports_follow_their_equations(by_scipy, pond, flat):
    def field(t, y, past):
        (I, S, Z, *L), (a, g, capacity) = y, thermal(t)
        emergence, young = flat(L, S + Z, capacity, 0.6 * 2 ** ((50 - t) / 14) * (t > 50))
        new, force = 0.15 * a * I / 1000 * S, 0.55 * a * Z / 1000 + 2 / 1000
        return [force * (1000 - I) - 0.05 * I, emergence - new - g * S, new - g * Z, *young]

    model = assemble(
        host=hosts.sis(recovery=0.05),
        vector=vectors.si(),
        environment=environments.thermal(),
        larvae=pond,
        interventions=[interventions.larviciding(start=50), interventions.importation(per_day=2)],
    )
    expected = by_scipy(field, [10, 20_000, 0, *pond.initial_state()], DAYS, stops=[50])
    np.testing.assert_allclose(solve(model, (0, 200), **TIGHT).y[1:], expected, rtol=1e-6)


@pytest.mark.parametrize(("vector", "pond"), list(product(["si", "sei", "seei", "treated"], larvae.__all__)))
def test_larvae_set_the_number_of_any_counted_vector(vector, pond):
    bare = ContinuousMachine(outputs=["biting_rate", "mortality"], readout=lambda u, x, p, t: [0.3, 0.1])
    boxes = {"vector": getattr(vectors, vector)(population=500), "larvae": getattr(larvae, pond)(adults=8000)}
    solution = solve(assemble(host=hosts.seir(), environment=bare, **boxes), (0, 400))
    assert solution["vector.population"][[0, -1]] == pytest.approx([500, 8000], rel=1e-5)
    assert solution["host.prevalence"].max() > 0.2


def test_a_dry_season_lowers_the_capacity_to_its_baseline_and_usual_rain_gives_1():
    for make, (rain, expected) in product((environments.climate, environments.thermal), [(0, 0.1), (3.6, 1)]):
        environment = make(environments.seasons(mean_rainfall=rain, rainfall_amplitude=0))
        assert solve(environment, (0, 1))["capacity"] == pytest.approx(expected)
        assert environment.state_names == ()


@pytest.mark.slow
def test_incubation_by_degree_days_follows_the_lag_that_its_integral_gives(by_scipy):
    def warmth(t):
        return 10 * t + 6 * 365 / (2 * np.pi) * np.sin(2 * np.pi * (t - 140) / 365)

    def field(t, y, past):
        def infected(t, y):
            return 0.15 * thermal(t)[0] * y[0] / 1000 * y[1]

        (I, S, E, Z, _), (a, g, _) = y, thermal(t)
        then, matured = brentq(lambda s: warmth(t) - warmth(s) - 111, t - 40, t, xtol=1e-13), 0
        if then > 0:
            pace = (weather(t)[0] - 16) / (weather(then)[0] - 16)
            matured = infected(then, past(then)) * np.exp(past(then)[4] - y[4]) * pace
        new = infected(t, y)
        return [
            0.55 * a * Z / 1000 * (1000 - I) - 0.005 * I,
            g * (20_000 - S) - new,
            new - matured - g * E,
            matured - g * Z,
            g,
        ]

    first = brentq(lambda t: warmth(t) - warmth(0) - 111, 0, 40, xtol=1e-13)
    expected = by_scipy(field, [10, 20_000, 0, 0, 0], DAYS, stops=[first, *range(5, 200, 5)])
    model = assemble(
        host=hosts.sis(), vector=vectors.sei(degree_days=111), environment=environments.thermal()
    )
    np.testing.assert_allclose(solve(model, (0, 200), **TIGHT).y[1:], expected[:4], rtol=1e-6, atol=1e-6)


def test_no_parasite_develops_below_16_degrees():
    cold = environments.constant(air_temperature=15)
    solution = solve(
        assemble(host=hosts.sis(), vector=vectors.sei(degree_days=111), environment=cold), (0, 300)
    )
    assert solution["vector.E"][-1] > 1
    assert not solution["vector.I"].any()


@pytest.mark.parametrize("host", ["sis", "sia", "seir"])
def test_imports_infect_every_host_and_are_no_part_of_r0(host):
    boxes = {"vector": vectors.si(), "environment": environments.constant()}
    boxes["host"] = getattr(hosts, host)(initial_prevalence=0)
    visited = assemble(**boxes, interventions=[interventions.importation(per_day=3)])
    assert solve(visited, (0, 1))(0)["host.incidence"] == pytest.approx(3)
    assert r0(visited) == pytest.approx(r0(assemble(**boxes)))


def test_a_box_called_larvae_without_emergence_is_wired_by_its_ports_names():
    fish = ContinuousMachine(outputs=["killing"], readout=lambda u, x, p, t: [0.1])
    model = assemble(host=hosts.sis(), vector=vectors.si(), environment=environments.constant(), larvae=fish)
    assert solve(model, (0, 200))["vector.population"][-1] == pytest.approx(10_000, rel=1e-5)


def village(vector=None, **more):
    return assemble(
        host=hosts.sis(), vector=vector or vectors.si(), environment=environments.constant(), **more
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: village(vectors.ross_macdonald(), larvae=larvae.logistic()), "number can change"),
        (lambda: village(vectors.ross_macdonald_delay(), larvae=larvae.staged()), "number can change"),
        (lambda: village(interventions=[interventions.larviciding()]), "larviciding .* there are no larvae"),
        (lambda: village(vectors.sei(degree_days=111)), "nothing feeds vector.air_temperature"),
        (lambda: vectors.sei(incubation=9, degree_days=111), "incubation or degree_days, not both"),
        (lambda: larvae.logistic(eggs=0.1), "eggs=0.1 cannot replace adults"),
        (lambda: larvae.staged(adults=5, carrying_capacity=5), "carrying_capacity or adults, not both"),
        (lambda: interventions.importation(per_day=-1), "importation: per_day must be at least 0"),
    ],
)
def test_impossible_boxes_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()

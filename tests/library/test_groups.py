"""Age groups and biting classes, against flat equations."""

import numpy as np
import pytest

from library import age_groups, assemble, biting_classes, environments, hosts, interventions, vectors
from machines import ContinuousMachine, Flow, infection, r0, solve

DAYS = np.linspace(0, 2000, 9)
TIGHT = {"t_eval": DAYS, "rtol": 1e-9, "atol": 1e-11}
EDGES, AGEING, MU = [0, 0.5, 5], np.array([2, 1 / 4.5, 0]) / 365, 1 / (40 * 365)
AGEING_MATRIX = np.diag(AGEING[:-1], -1) - np.diag(AGEING + MU)
SHARES = np.linalg.solve(-AGEING_MATRIX, [MU, 0, 0])


def village(host, **more):
    vector = vectors.ross_macdonald(population=2000)
    return assemble(host=host, vector=vector, environment=environments.constant(), **more)


def own_host(births=False, **changes):
    """The infected come first, the susceptible are not called S, and the dead are kept in a state."""

    def flows(u, x, p, t):
        vital = {"born": Flow(None, "well", p.mu * (u.well + u.ill))}
        vital |= {f"died_{name}": Flow(name, None, p.mu * u[name]) for name in ("well", "ill")}
        return {
            "infected": Flow("well", "ill", infection(0.55 * x.eir * u.well)),
            "recovered": Flow("ill", "well", 0.005 * u.ill),
            "killed": Flow("ill", "dead", p.fatality * u.ill),
            **(vital if births else {}),
        }

    definition = {
        "inputs": ["eir"],
        "states": {"ill": 10, "well": 990, "dead": 0},
        "params": {"fatality": 0, "mu": 1 / (70 * 365)},
        "outputs": ["infectious", "population", "prevalence"],
        "flows": flows,
        "readout": lambda u, x, p, t: [u.ill, u.well + u.ill, u.ill / (u.well + u.ill)],
        "infected": ["ill"],
    }
    return ContinuousMachine(**definition | changes)


@pytest.mark.parametrize("host", [hosts.sis(), own_host(), own_host(births=True)], ids=["sis", "own", "born"])
@pytest.mark.parametrize("ages_first", [True, False])
def test_ages_and_classes_follow_their_flat_equations(by_scipy, host, ages_first):
    by_age, by_class = np.array([0.2, 0.6, 1]), np.array([4, 0.25])
    people, biting = 1000 * np.outer(SHARES, [0.2, 0.8]), np.outer(by_age / (SHARES @ by_age), by_class)

    def field(t, y, past):
        I, Z = y[:6].reshape(3, 2), y[6]
        people_change = 0.55 * 0.3 * 2 * Z * biting * (people - I) - 0.005 * I + AGEING_MATRIX @ I
        exposure = 0.3 * (biting * I).sum() / 1000
        return [*people_change.ravel(), 0.15 * exposure * (np.exp(-1) - Z) - 0.1 * Z]

    steps = [
        lambda host: age_groups(host, EDGES, life_expectancy=40, biting=by_age),
        lambda host: biting_classes(host, [0.2, 0.8], [16, 1]),
    ]
    first, second = steps if ages_first else steps[::-1]
    solution = solve(village(second(first(host))), (0, 2000), **TIGHT)
    expected = by_scipy(field, [*0.01 * people.ravel(), 0], DAYS)
    np.testing.assert_allclose(solution["host.prevalence"], expected[:6].sum(axis=0) / 1000, rtol=1e-6)
    np.testing.assert_allclose(solution["vector.Z"], expected[6], rtol=1e-6)
    np.testing.assert_allclose(solution["host.population"], 1000)


def test_a_host_with_its_own_turnover_keeps_it_or_takes_the_life_expectancy():
    imports = {"interventions": [interventions.importation(), interventions.vaccination(rate=1e-3)]}
    plain = solve(village(hosts.seir(turnover=MU), **imports), (0, 2000), **TIGHT)
    for host in (
        age_groups(hosts.seir(), EDGES, life_expectancy=40),
        age_groups(hosts.seir(turnover=MU), EDGES),
    ):
        solution = solve(village(host, **imports), (0, 2000), **TIGHT)
        for name in ("host.R", "host.prevalence", "host.deaths"):
            np.testing.assert_allclose(solution[name], plain[name], rtol=1e-6)
        np.testing.assert_allclose(solution["age_0_5.population"], 1000 * SHARES[1])


def test_the_dead_neither_die_again_nor_have_children():
    host = age_groups(own_host().with_params({"fatality": 0.01}), EDGES, life_expectancy=1)
    solution = solve(village(host), (0, 2000), **TIGHT)
    assert solution["host.dead"][-1] > 50
    np.testing.assert_allclose(solution["host.population"] + solution["host.dead"], 1000)


@pytest.mark.slow
def test_uneven_biting_and_deaths_change_r0_by_the_known_factors():
    plain = r0(village(hosts.sis()), through="host")
    assert r0(village(biting_classes(hosts.sis(), [0.2, 0.8], [4, 0.25])), through="host") == pytest.approx(
        3.25 * plain
    )
    aged = village(age_groups(hosts.sis(), EDGES, life_expectancy=40))
    assert r0(aged, through="host") == pytest.approx(plain * 0.005 / (0.005 + MU))


NO_FLOWS = {"flows": None, "dynamics": lambda u, x, p, t: [0, 0, 0]}
UNMARKED = {"flows": lambda u, x, p, t: {"infected": Flow("well", "ill", x.eir * u.well)}}
RECRUITED = {"flows": lambda u, x, p, t: {"born": Flow(None, "well", 0.1)}}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: age_groups(hosts.sis(), [0, 15, 5]), "age_groups: edges .* but 5 comes after 15"),
        (lambda: age_groups(hosts.sis(), [1, 5]), "must start at 0"),
        (lambda: age_groups(hosts.sis(), [0, 1825]), "ages in years"),
        (lambda: age_groups(hosts.sis(), EDGES, life_expectancy=0), "life_expectancy must be from"),
        (lambda: age_groups(hosts.sis(), EDGES, biting=[1, 2]), "biting needs 3 numbers"),
        (lambda: age_groups(hosts.sis(), EDGES, biting=[1, -1, 1]), "biting must be at least 0"),
        (lambda: age_groups(hosts.sis(), EDGES, newborn="M"), "There is no 'M'"),
        (lambda: age_groups(own_host(**NO_FLOWS), EDGES), "the host has no flows"),
        (lambda: age_groups(own_host(**UNMARKED), EDGES), "which of ill, well do newborns enter"),
        (lambda: age_groups(own_host(**RECRUITED), EDGES, life_expectancy=50), "births of its own"),
        (lambda: age_groups(vectors.si(), EDGES), "the host cannot be this vector"),
        (lambda: age_groups(hosts.imperial(biting_classes=1), EDGES), r"hosts.imperial\(ages="),
        (lambda: biting_classes(hosts.sis(), [0.5, 0.6], [1, 2]), "biting_classes: shares .* the sum 1.1"),
        (lambda: biting_classes(hosts.sis(), [0.5, 0.5], [0, 0]), "above 0 for someone"),
    ],
)
def test_impossible_groups_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()

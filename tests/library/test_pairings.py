"""Any host fits any vector and any environment."""

from itertools import product

import numpy as np
import pytest

from library import assemble, environments, hosts, vectors
from machines import r0, solve

HOSTS = ["sis", "sia", "seir"]
ENVIRONMENTS = ["constant", "climate", "thermal"]
PAIRINGS = pytest.mark.parametrize(
    ("host", "vector", "environment"), list(product(HOSTS, vectors.__all__, ENVIRONMENTS))
)
DAYS = np.arange(0, 731, 5.0)


def pairing(host, vector, environment):
    return assemble(
        host=getattr(hosts, host)(population=800),
        vector=getattr(vectors, vector)(population=16_000),
        environment=getattr(environments, environment)(),
    )


@PAIRINGS
def test_a_pairing_has_an_epidemic_that_conserves_numbers_and_needs_a_first_case(host, vector, environment):
    model = pairing(host, vector, environment)
    solution = solve(model, (0, 730), t_eval=DAYS, rtol=1e-8, atol=1e-11)
    assert solution["host.prevalence"].max() > 0.2
    assert solution.y.min() > -1e-8
    people = sum(solution[name] for name in model.state_names if name.startswith("host."))
    # For each person who became immune, fatality/immunity have died.
    dead = solution["host.A"] * 0.0005 / 0.002 if host == "sia" else 0
    np.testing.assert_allclose(people + dead, 800, rtol=1e-7)
    np.testing.assert_allclose(solution["vector.deaths"] / solution["environment.mortality"], 16_000)

    healthy = solve(model, (0, 730), params={"host.initial_prevalence": 0}, t_eval=DAYS)
    assert not healthy["host.infectious"].any()
    assert not healthy["vector.infectious"].any()


# With the defaults: the days for which a person is infectious, and the share of infected mosquitoes
# that live to be infectious. Treated mosquitoes are two thirds untreated, of whom a quarter are then dosed.
MU = 1 / (69 * 365)
INFECTIOUS_DAYS = {"sis": 1 / 0.005, "sia": 1 / 0.0075, "seir": (1 / 12) / (1 / 12 + MU) / (0.005 + MU)}
SURVIVING = {
    "ross_macdonald": np.exp(-1),
    "ross_macdonald_delay": np.exp(-1),
    "sei": np.exp(-1),
    "si": 1,
    "seei": (2 / 3) ** 2,
    "treated": 2 / 3 * (1 / 2 * 2 / 3 + 1 / 4 * 1 / 4) + 1 / 3 * 1 / 4,
}


@pytest.mark.parametrize(("host", "vector"), list(product(HOSTS, vectors.__all__)))
def test_the_marked_infections_give_macdonalds_r0(host, vector):
    m, a, b, c, g = 20, 0.3, 0.55, 0.15, 0.1
    expected = m * a**2 * b * c * INFECTIOUS_DAYS[host] * SURVIVING[vector] / g
    assert r0(pairing(host, vector, "constant"), through="host") == pytest.approx(expected)


@pytest.mark.parametrize("vector", vectors.__all__)
def test_swapping_the_vector_leaves_the_other_boxes_alone(vector):
    def others(model):
        names = [*model.state_names, *model.params]
        return {name: model.params.get(name) for name in names if not name.startswith("vector.")}

    before = pairing("seir", "si", "thermal")
    after = before.replace(vector=getattr(vectors, vector)())
    assert others(after) == others(before)
    assert after.diagram == before.diagram == pairing("seir", vector, "thermal").diagram

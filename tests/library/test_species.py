"""Several species that bite the same people."""

import numpy as np
import pytest

from library import assemble, environments, hosts, interventions, larvae, vectors
from machines import r0, solve

DAYS = np.linspace(0, 300, 7)
SPECIES = {"gambiae": vectors.si(population=300), "funestus": vectors.si(population=500, competence=0.1)}
PLACES = {
    "gambiae": environments.constant(),
    "funestus": environments.constant(biting_rate=0.2, mortality=0.08),
}


def test_nets_and_spraying_act_on_each_species_in_its_own_way(by_scipy):
    M, c, a, g = np.array([[300, 500], [0.15, 0.1], [0.3, 0.2], [0.1, 0.08]])

    def field(t, y, past):
        I, (S, Z) = y[0], y[1:].reshape(2, 2)
        nets, spray = 0.6 * 2 ** (-t / 730), 0.8 * 2 ** ((100 - t) / 120) * (t > 100)
        biting, dying = a * (1 - nets * np.array([0.7, 0.2])), g + 0.05 * nets + spray * np.array([0.01, 0.2])
        new = c * biting * I / 1000 * S
        return [
            0.55 * biting @ Z / 1000 * (1000 - I) - 0.005 * I,
            *(g * M - new - dying * S),
            *(new - dying * Z),
        ]

    measures = [
        interventions.bed_nets(efficacy={"funestus": 0.2, "gambiae": 0.7}),
        interventions.indoor_spraying(killing={"gambiae": 0.01, "funestus": 0.2}, start=100),
    ]
    model = assemble(host=hosts.sis(), vector=SPECIES, environment=PLACES, interventions=measures)
    solution = solve(model, (0, 300), t_eval=DAYS, rtol=1e-9, atol=1e-11)
    expected = by_scipy(field, [10, *M, 0, 0], DAYS, stops=[100])
    np.testing.assert_allclose(solution["host.I"], expected[0], rtol=1e-6)
    np.testing.assert_allclose(solution["vector.funestus.I"], expected[4], rtol=1e-6)
    np.testing.assert_allclose(solution["vector.population"], expected[1:].sum(axis=0), rtol=1e-6)


@pytest.mark.slow
def test_host_to_host_r0s_add_and_one_net_can_be_set_for_each_species():
    def reproduction(vector, environment, efficacy=0.7, params=None):
        nets = interventions.bed_nets(efficacy=efficacy, half_life=np.inf)
        model = assemble(host=hosts.seir(), vector=vector, environment=environment, interventions=[nets])
        return r0(model, params, through="host")

    species = {"gambiae": vectors.treated(), "funestus": vectors.ross_macdonald()}
    apart = reproduction(species["gambiae"], PLACES["gambiae"])
    apart += reproduction(species["funestus"], PLACES["funestus"], 0.1)
    assert reproduction(species, PLACES, params={"bed_nets.funestus.efficacy": 0.1}) == pytest.approx(apart)


def test_each_species_has_its_own_larvae_and_a_measure_may_reach_only_one():
    ponds = {"gambiae": larvae.logistic(adults=1000), "funestus": larvae.staged(adults=400)}
    larvicide = {"gambiae": [interventions.larviciding(coverage=1, killing=2.4, half_life=np.inf)]}
    model = assemble(
        host=hosts.sis(),
        vector=SPECIES,
        environment=environments.constant(),
        larvae=ponds,
        interventions=larvicide,
    )
    end = solve(model, (0, 600))(600)
    # At rest, crowding takes the 4.8 a day that eggs give beyond other losses. Half of that is now gone.
    assert [end[f"vector.{each}.population"] for each in ponds] == pytest.approx([500, 400], rel=1e-5)


def test_a_second_vector_that_bites_nobody_is_warned_of():
    boxes = {"host": hosts.sis(), "environment": environments.constant()}
    first, second = vectors.ross_macdonald(population=2000), vectors.ross_macdonald(population=1000)
    with pytest.warns(UserWarning, match=r"vector2 is infected but bites nobody.*vector=\{"):
        assemble(**boxes, vector=first, vector2=second)
    with pytest.warns(UserWarning, match="cattle is infected but infects no mosquito"):
        assemble(**boxes, vector=first, cattle=hosts.sis())
    both = assemble(**boxes, vector={"first": first, "second": second})
    assert r0(both, through="host") == pytest.approx(16.389, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"environment": {"gambiae": PLACES["gambiae"]}}, r"environment has the species \['gambiae'\], but"),
        ({"larvae": {"arabiensis": larvae.logistic()}}, r"larvae has the species \['arabiensis'\]"),
        ({"vector": vectors.si()}, "environment is given by species .* but vector is one machine"),
        ({"vector": {}}, "vector is an empty dict"),
        ({"interventions": [interventions.bed_nets(efficacy={"gambiae": 1})]}, "bed_nets has the species"),
        (
            {"vector": SPECIES | {"funestus": vectors.ross_macdonald()}, "larvae": larvae.logistic()},
            "for funestus: larvae need a vector whose number can change",
        ),
    ],
)
def test_species_that_do_not_match_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        assemble(**{"host": hosts.sis(), "vector": SPECIES, "environment": PLACES} | changes)

"""Patches. Their reference run is with those of the models."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from library import assemble, environments, hosts, interventions, patches, vectors
from machines import equilibrium, r0, solve

TIGHT = {"rtol": 1e-10, "atol": 1e-12, "t_eval": np.arange(0, 61.0, 5)}
SAME = {"host": hosts.sis(), "vector": vectors.ross_macdonald(), "environment": environments.constant()}
TRAVEL = np.array([[0.9, 0.1, 0], [0.05, 0.8, 0.15], [0, 0.3, 0.6]])


@pytest.mark.slow
def test_people_who_stay_home_give_independent_copies_of_any_boxes():
    boxes = {
        "host": [hosts.sis(), hosts.seir(), hosts.sia()],
        "vector": [vectors.ross_macdonald_delay(), vectors.treated(), vectors.si()],
        "environment": [environments.thermal(), environments.constant(), environments.climate()],
        "interventions": [[interventions.bed_nets(start=20)], [], [interventions.vaccination(per_day=2)]],
    }
    together = solve(patches(np.eye(3), **boxes), (0, 60), **TIGHT)
    for i in range(3):
        village = assemble(**{slot: each[i] for slot, each in boxes.items()})
        alone = solve(village, (0, 60), **TIGHT)
        for name in village.state_names:
            np.testing.assert_allclose(together[f"patch{i}.{name}"], alone[name], rtol=1e-6, atol=1e-9)


def test_a_flat_list_of_interventions_serves_every_patch():
    measures = [interventions.bed_nets(), interventions.mass_treatment()]
    model = patches(np.eye(2), **SAME, interventions=measures)
    assert model.params["*.bed_nets.coverage"].shape == model.params["*.share"].shape == (2,)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_matrix, sparse.dia_array, np.ndarray.tolist])
def test_any_kind_of_matrix_gives_the_same_diagram(kind):
    assert patches(kind(TRAVEL), **SAME).diagram == patches(TRAVEL, **SAME).diagram


def test_the_columns_of_a_table_are_matched_to_its_rows_by_name():
    places = ["valley", "hill", "town"]
    table = pd.DataFrame(TRAVEL, index=places, columns=places).sort_index(axis="columns")
    assert patches(table, **SAME).diagram == patches(TRAVEL, **SAME).diagram


def test_r0_is_the_radius_of_the_matrix_of_bites_between_patches():
    H, M = np.array([100, 500, 2000]), np.array([400, 300, 100])
    model = patches(
        TRAVEL,
        host=[hosts.sis(population=n) for n in H],
        vector=[vectors.ross_macdonald_delay(population=n) for n in M],
        environment=environments.constant(),
    )
    per_bite = 0.3**2 * 0.55 * 0.15 * np.exp(-1) / (0.1 * 0.005)
    K = per_bite * np.diag(H) @ TRAVEL @ np.diag(M / (H @ TRAVEL) ** 2) @ TRAVEL.T
    assert r0(model, through="host") == pytest.approx(max(abs(np.linalg.eigvals(K))))


@pytest.mark.slow
def test_a_ring_of_equal_villages_has_the_r0_and_the_equilibrium_of_one():
    count = 300
    ring = sparse.diags_array([0.2, 0.8, 0.2], offsets=[1 - count, 0, 1], shape=(count, count))
    model = patches(ring, **SAME | {"vector": vectors.ross_macdonald(population=500)})
    assert r0(model, through="host") == pytest.approx(2.731505)
    np.testing.assert_allclose(equilibrium(model)["*.host.I"], np.full(count, 544.241), rtol=1e-5)


def test_a_place_that_nobody_visits_gives_no_nan_and_infects_nobody():
    model = patches([[1, 0], [0, 0]], **SAME | {"vector": vectors.si(initial_prevalence=0.5)})
    solution = solve(model, (0, 60), **TIGHT)
    assert np.isfinite(solution["*.bloodmeal.eir"]).all()
    np.testing.assert_allclose(solution["patch1.host.I"], 10 * np.exp(-0.005 * solution.t))
    np.testing.assert_allclose(solution["patch1.vector.I"], 10_000 * np.exp(-0.1 * solution.t))


@pytest.mark.parametrize(
    ("matrix", "changes", "message"),
    [
        (np.ones((2, 3)) / 3, {}, r"time_at_risk must be a square matrix, but its shape is \(2, 3\)"),
        ([[1, 0], [1]], {}, "time_at_risk must be a square matrix of numbers"),
        ([[1, 0], [-0.1, 1]], {}, r"time_at_risk\[1, 0\] is -0.1"),
        (sparse.csr_array([[1, np.nan], [0, 1]]), {}, r"time_at_risk\[0, 1\] is nan"),
        ([[1, 0], [0.3, 0.8]], {}, "row 1 of time_at_risk sums to 1.1"),
        (np.eye(2), {"host": [hosts.sis()] * 3}, "host has 3 entries, but time_at_risk has 2 patches"),
        (np.eye(2), {"interventions": [[]]}, "interventions has 1 entries"),
        (np.eye(2), {"vector": [vectors.si(), hosts.sis()]}, "in patch1: the vector cannot be this host"),
    ],
)
def test_a_bad_matrix_or_list_is_refused_by_name(matrix, changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        patches(matrix, **SAME | changes)


def test_a_flat_list_that_was_meant_as_one_for_each_patch_is_shown_the_nested_form():
    nets = [interventions.bed_nets(coverage=share) for share in (0.2, 0.5)]
    with pytest.raises(ValueError, match="list of lists"):
        patches(np.eye(2), **SAME, interventions=nets)


@pytest.mark.parametrize("is_labelled", [False, True])
def test_patches_take_their_places_names(is_labelled):
    names = ["Gulu", "Fort Portal", "São Tomé"]
    labelled = pd.DataFrame(TRAVEL, names, names)[names[::-1]]
    model = patches(labelled, names=True, **SAME) if is_labelled else patches(TRAVEL, names=names, **SAME)
    named = solve(model, (0, 60), params={"Fort Portal.biting_rate": 0.6}, **TIGHT)
    plain = solve(patches(TRAVEL, **SAME), (0, 60), params={"patch1.biting_rate": 0.6}, **TIGHT)
    np.testing.assert_allclose(named["São Tomé.host.I"], plain["patch2.host.I"])


def test_a_labelled_dispersal_is_read_by_the_patches_names():
    flights = pd.DataFrame([[0, 0.1], [0, 0]], ["lake", "hill"], ["lake", "hill"])
    boxes = SAME | {"vector": vectors.sei(stages=2)}
    model = patches(np.eye(2), names=["hill", "lake"], dispersal=flights, **boxes)
    assert model.params["dispersal.lake_to_hill"] == 0.1


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (True, "labels of a DataFrame"),
        ("abc", "must be a list"),
        (["a", "b"], "names has 2 entries"),
        (["a", "b", "a"], "2 patches are called 'a'"),
        (["a", "b", "St. Louis"], "cannot hold a dot"),
    ],
)
def test_names_that_cannot_serve_are_refused(names, message):
    with pytest.raises((TypeError, ValueError), match=message):
        patches(TRAVEL, names=names, **SAME)

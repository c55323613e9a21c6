import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from library import models
from machines import ContinuousMachine, elasticities, equilibrium, fit, prcc, r0, solve, sweep


def host_to_host(machine, params):
    return r0(machine, params, through="host")


def test_ross_macdonald_has_the_elasticities_of_its_formula():
    found = elasticities(host_to_host, models.ross_macdonald(), {"mortality": 0.13})
    assert list(found.index) == list(models.ross_macdonald().params)
    assert found[found.abs() > 1e-8].to_dict() == approx(
        {
            "environment.biting_rate": 2,
            "environment.mortality": -(1 + 1.3),
            "host.population": -1,
            "host.recovery": -1,
            "host.susceptibility": 1,
            "vector.population": 1,
            "vector.competence": 1,
            "vector.incubation": -1.3,
        },
        1e-8,
    )


def test_a_name_that_two_boxes_share_changes_both(delayed):
    assert elasticities(host_to_host, delayed, wrt=["a", "host.a", "n"]).to_dict() == approx(
        {"a": 2, "host.a": 1, "n": -1}
    )
    assert elasticities(r0, delayed, {"a": 0.2}, wrt=["a"])["a"] == approx(1)


def test_a_parameter_on_its_bound_is_moved_inward():
    assert elasticities(r0, models.sia_si(), wrt=["susceptibility"]).iloc[0] == approx(0.5, 1e-8)


def test_any_function_will_do(sis, sir):
    at_rest = elasticities(lambda m, p: equilibrium(m, p)["I"], sis)
    assert at_rest.to_dict() == approx({"beta": 0.5, "gamma": -0.5})
    fading = elasticities(lambda m, p: solve(m, (0, 20), params=p)["I"][-1], sir, {"beta": 0})
    assert fading.to_dict() == approx({"beta": 0, "gamma": -2}, 1e-4)


def test_a_quantity_of_zero_has_none(sir):
    with pytest.raises(ValueError, match="is 0 here"):
        elasticities(lambda m, p: 0.0, sir)


KNOBS = ContinuousMachine(params={"x": 0.5, "y": 0.5, "z": 0.5})
UNIT = dict.fromkeys("xyz", (0, 1))


@pytest.mark.slow
def test_prcc_of_a_sum_is_what_its_rank_correlations_give():
    # The sum of two uniforms has the rank correlation 0.7 with each, so the partial one is 0.7/√(1 − 0.7²).
    table = prcc(lambda m, p: np.exp(5 * (p["x"] - p["y"])), KNOBS, ranges=UNIT, samples=4000)
    known = 0.7 / np.sqrt(0.51)
    assert table["prcc"][["x", "y"]].tolist() == approx([known, -known], abs=0.003)
    assert abs(table.loc["z", "prcc"]) < 0.05
    assert table.loc["x", "p_value"] < 1e-100 < 0.001 < table.loc["z", "p_value"]


def test_prcc_is_the_same_by_the_fast_path_and_changes_with_the_seed(delayed):
    options = {"ranges": {"a": (0.1, 0.5), "g": (0.05, 0.2), "r": (0.005, 0.02)}, "samples": 60}

    def by_hand(machine, p):
        return p["a"] ** 2 * np.exp(-10 * p["g"]) / (p["r"] * p["g"])

    table = prcc(r0, delayed, **options)
    assert table.to_numpy() == approx(prcc(by_hand, delayed, **options).to_numpy())
    assert table.to_numpy() != approx(prcc(r0, delayed, seed=1, **options).to_numpy())


def test_the_chart_has_a_bar_for_each_name_with_the_largest_on_top():
    table = prcc(lambda m, p: p["x"] - 5 * p["y"] + np.sin(999 * p["z"]), KNOBS, ranges=UNIT, samples=200)
    ax = table.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["z", "x", "y"]
    assert [bar.get_width() for bar in ax.patches] == table["prcc"][["z", "x", "y"]].tolist()
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranges": {"recovry": (0, 1)}}, "recovry.*host.recovery"),
        ({"ranges": {"recovery": (1, 0)}}, "range of recovery"),
        ({"ranges": {"competence": (0, 2)}}, "competence = 2"),
        ({"ranges": {"recovery": (0.1, 1)}, "samples": 2}, "at least 4"),
        ({"ranges": {}}, "at least one"),
    ],
)
def test_bad_ranges_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        prcc(r0, models.ross_macdonald(), **options)


def test_a_row_of_a_table_serves_as_params_everywhere(sir):
    row = pd.Series({"beta": 0.0, "gamma": 0.5})
    assert sweep(r0, sir, row, over={"beta": [1, 2]}).values == approx([2, 4])
    assert sweep(lambda m, p: r0(m, p), sir, row, over={"beta": [1, 2]}).values == approx([2, 4])
    assert elasticities(r0, sir, row + 1).to_dict() == approx({"beta": 1, "gamma": -1})
    assert prcc(r0, sir, row, ranges={"beta": (1, 2)}, samples=10).prcc["beta"] == approx(1)
    found = fit(sir, pd.Series(np.exp([-0.2, -0.4]), [1, 2]), "I", {"gamma": (0.01, 1)}, params=row)
    assert found.params["gamma"] == approx(0.2, 1e-5)


@pytest.mark.parametrize("quantity", [lambda m, p=None: r0(m, p), lambda *both: r0(*both)])
def test_a_range_wins_over_a_fixed_value_however_the_quantity_is_declared(sir, quantity):
    ranges = {"beta": (0.1, 1), "gamma": (0.1, 0.101)}
    assert prcc(quantity, sir, {"beta": 0.3}, ranges=ranges, samples=30).prcc["beta"] > 0.99


@pytest.mark.parametrize("number", [1.0015, 1.0003])
def test_an_elasticity_next_to_the_threshold_does_not_reach_across_it(sis, number):
    found = elasticities(lambda m, p: equilibrium(m, p)["I"], sis, {"beta": 0.1 * number}, wrt=["beta"])
    assert found["beta"] == approx(1 / (number - 1), 1e-3)

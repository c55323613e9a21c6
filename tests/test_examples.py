"""Every script in examples/ runs in an empty folder, and says what its source says."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
# Figures from the sources, from formulas, or from flat equations solved with SciPy.
PRINTS = {
    "ross_macdonald": ["2.731505", "0.541758  0.544241", "0.072092  0.072372", "0.124281  0.124356"],
    "sis_si": ["480,000", "212,986", "679,153", "41,726"],
    "treated_mosquitoes": ["R0 = 7.106330", "R_eff = 1.000000"],
    "seir_seasons": ["6.739", "1.306"],
    "seasonal_travel": ["73.0%", "70.4%", "54.2%", "33.0%"],
    "reproduction_maps": ["from 5.935643 to 8.068715", "from 1.000000 to 1.000000"],
    "sensitivity": ["6.739", "1.306"],
    "net_coverage": ["38.8%"],
    "programme": ["The prices are illustrative", "cost for each", "under 5"],
    "budget": ["cases averted"],
    "fit_cases": ["these data are synthetic"],
    "drug_and_parasites": ["check_units: []", "wired 561.745, flat 561.745"],
    "two_parasites": ["falciparum alone: 1.500", "vivax alone: 1.680"],
    "drug_resistance": ["wild strain: 1.071 without treatment, 0.787", "0.933 without treatment, 1.270"],
    "own_box": ["R0 = 2.732", "R0 = 1.639", "R0 = 0.546"],
}


@pytest.fixture(autouse=True)
def _no_windows(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("a window would block the script"))
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_an_example_writes_its_pictures_and_prints_the_known_figures(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert [path for path in tmp_path.rglob("*") if path.suffix in (".png", ".svg", ".pdf")]
    printed = capsys.readouterr().out
    printed.encode("cp1252")  # Windows gives a pipe this encoding, and print fails on anything outside it.
    for figure in PRINTS.get(script.stem, ()):
        assert figure in printed


def example(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    return runpy.run_path(str(EXAMPLES[0].with_name(f"{name}.py")))


@pytest.mark.slow
def test_two_parasites_follow_the_flat_equations(tmp_path, monkeypatch):
    def flat(t, y):
        (clear, blood, liver) = people = y.reshape(3, 2)
        new = 0.03 * people[:, 0] * people[:, 1].sum() / 1000 - np.array([0.02, 0.03, 0.02]) * people[:, 1]
        bitten = 0.012 * blood.sum() / 1000 * clear
        relapsed = 0.01 * np.array([1, 3]) * liver
        vivax = [
            0.004 * liver - bitten,
            bitten + relapsed - 0.025 * blood,
            0.025 * blood - relapsed - 0.004 * liver,
        ]
        return (np.array(vivax) + np.outer(new, [-1, 1])).ravel()

    run = example("two_parasites", tmp_path, monkeypatch)["run"]
    start = np.outer([0.99, 0.01, 0], [980, 20]).ravel()
    expected = solve_ivp(flat, (0, run.t[-1]), start, t_eval=run.t, rtol=1e-10, atol=1e-10).y
    np.testing.assert_allclose(run.y, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_drug_resistance_follows_the_flat_equations(tmp_path, monkeypatch):
    def flat(t, y):
        S, (E1, E2, E3, I) = y[0], y[1:].reshape(4, 2)
        infected = np.array([0.03, 0.028]) * I * S / 10_000
        cleared = (0.015 + (t >= 730) * 0.01 * np.array([0.95, 0.3])) * I
        return np.r_[
            (cleared - infected).sum(), infected - E1 / 4, (E1 - E2) / 4, (E2 - E3) / 4, E3 / 4 - cleared
        ]

    run = example("drug_resistance", tmp_path, monkeypatch)["run"]
    start = [7000, *[0] * 6, 2970, 30]
    expected = solve_ivp(flat, (0, run.t[-1]), start, t_eval=run.t, rtol=1e-10, atol=1e-10).y
    np.testing.assert_allclose(run["I"], expected[-2:], rtol=1e-4)
    np.testing.assert_allclose(run["E"], expected[1:7].reshape(3, 2, -1).sum(axis=0), rtol=1e-4, atol=1e-4)

"""Every script in examples/ runs in an empty folder, and says what its source says."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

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
    "programme": ["The prices are illustrative", "cost_per_averted"],
    "budget": ["cases averted"],
    "fit_cases": ["these data are synthetic"],
    "drug_and_parasites": ["check_units: []", "wired 561.745, flat 561.745"],
    "own_box": ["R0 = 2.732", "R0 = 1.639", "R0 = 0.546"],
}


@pytest.fixture(autouse=True)
def _no_windows(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("a window would block the script"))
    yield
    plt.close("all")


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

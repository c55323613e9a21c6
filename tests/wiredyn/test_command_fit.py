"""`wiredyn fit`, as a user types it."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from machines import load, solve
from wiredyn.command import main

MONTHS = pd.period_range("2018-01", periods=36, freq="M", name="month")
WAVE = np.exp(np.cos(2 * np.pi * (MONTHS.month - 9) / 12))


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"cases": np.round(80 * WAVE.to_numpy())}, MONTHS).to_csv("cases.csv")
    weather = pd.DataFrame({"temp": 44.0, "Tm": 20.0, "rain": WAVE.to_numpy().round(1)}, MONTHS)
    weather.to_csv("weather.csv")
    weather.shift(60, "M").to_csv("later.csv")

    def run(line):
        return main(["fit", *shlex.split(line)]), *capsys.readouterr()

    return run


@pytest.mark.slow
def test_it_writes_the_forecast_a_picture_and_a_model_on_which_nets_can_be_tried(fit):
    status, out, err = fit(
        "cases.csv --weather weather.csv --temperature temp --population 5e4 --since 2018-02 "
        "--until 2020-06-30 --ahead 9 --csv a.csv --plot a.png --save a.json"
    )
    assert status == 0
    assert "For 3 of the 9 periods ahead, each calendar month's mean is used" in err
    assert "monthly means" in out and "--rainfall 'rain (mm/day)'" in err
    table = pd.read_csv("a.csv", index_col="period")
    assert list(table) == ["observed", "predicted", "low", "high"]
    assert (table.index[0], table.index[-1], table["observed"].count()) == ("2018-02", "2021-03", 35)
    np.testing.assert_allclose(table["predicted"][-9:], 80 * np.roll(WAVE, 6)[:9], rtol=0.08)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    plain, netted = (
        solve(load("a.json"), (0, 274), params={"bed_nets.coverage": share}).total("host.incidence")[-1]
        for share in (0, 0.8)
    )
    assert plain == pytest.approx(table["predicted"][-9:].sum(), rel=1e-3)
    assert netted < plain / 2


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("cases.csv", "--population"),
        ("nothing.csv --population 1000", "no file nothing.csv"),
        ("cases.csv --population 100", "more than the population"),
        ("cases.csv --population 1000 --until 2018", "too little data"),
        ("cases.csv --population 1000 --weather weather.csv", "as in --temperature 'temp'."),
        ("cases.csv --population 1000 --weather later.csv --temperature temp", "do not overlap"),
        ("cases.csv --population 1000 --rainfall rain", "--weather"),
        ("cases.csv --population 1000 --plot cases.csv", "not an input"),
        ("cases.csv --population 1000 --model own.py:place", "needs altitude"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2_and_writes_nothing(fit, line, expected):
    Path("own.py").write_text("def place(weather, altitude): ...")
    status, out, err = fit(f"{line} --csv a.csv")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert expected in err
    assert not Path("a.csv").exists()

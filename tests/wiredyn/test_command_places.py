"""`wiredyn fit --each-place` and `wiredyn chap`, on a made-up country."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import wiredyn
from wiredyn.command import main

MONTHS = pd.period_range("2019-01", periods=36, freq="M")
WAVE = np.exp(np.cos(2 * np.pi * (MONTHS.month.to_numpy() - 9) / 12))


def place(name, level, periods=MONTHS, wave=WAVE):
    rows = {"time_period": periods.astype(str), "location": name, "disease_cases": np.round(level * wave)}
    return pd.DataFrame(rows).assign(population=100_000)


COUNTRY = pd.concat([place("007", 80), place("=Outbreak $x^$", np.r_[[40] * 35, 200]), place("Empty", 0)])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    COUNTRY.to_csv("country.csv", index=False)
    place("", 80).drop(columns="location").to_csv("one.csv", index=False)
    COUNTRY.drop(columns="population").to_csv("nobody.csv", index=False)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.slow
def test_each_place_is_fitted_and_a_failure_loses_nothing(run):
    status, out, _ = run(
        "fit country.csv --each-place --backtest 1 --csv a.csv --plot a.svg --hubverse hub.csv"
    )
    assert status == 0
    assert "Empty: there is no case" in out and "weighted interval score" in out
    assert out.index("=Outbreak $x^$: 200 cases in 2021-12") < out.index("007")
    assert "=Outbreak $x^$ (above its band)" in Path("a.svg").read_text()
    table = pd.read_csv("a.csv", dtype={"place": str})
    assert list(table) == ["place", "period", "observed", "predicted", "low", "high"]
    assert list(table["place"].unique()) == ["007", "'=Outbreak $x^$"]
    assert table["predicted"][36:48].to_numpy() == approx(80 * WAVE[:12], rel=0.1)

    hub = pd.read_csv("hub.csv", dtype={"location": str})
    assert list(hub)[-3:] == ["output_type", "output_type_id", "value"] and len(hub) == 2 * 12 * 23
    assert hub.iloc[23].tolist()[:7] == ["2021-12-31", "inc case", 2, "007", "2022-02-28", "quantile", 0.01]
    assert (np.diff(hub["value"].to_numpy().reshape(-1, 23)) >= 0).all()
    assert hub.query("output_type_id == 0.975")["value"][:12].tolist() == table["high"][36:48].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("executor", [None, "processes", "dask"])
def test_a_place_gets_the_forecast_that_it_would_get_alone_wherever_it_is_fitted(executor, request):
    if executor == "dask":
        executor = pytest.importorskip("distributed").Client(processes=False, dashboard_address=None)
        request.addfinalizer(executor.close)
    growing = COUNTRY.assign(population=np.tile(np.arange(1, 37) * 10_000, 3))
    fits = wiredyn.fit_districts(growing, until=2020, executor=executor)
    alone = wiredyn.fit_district(pd.Series(np.round(80 * WAVE), MONTHS), population=240_000, until=2020)
    assert list(fits) == ["007", "=Outbreak $x^$"] and list(fits.failures) == ["Empty"]
    pd.testing.assert_frame_equal(fits.table.loc["007"], alone.table)
    assert str(fits["007"]) == str(alone)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("one.csv", "no column of places"),
        ("nobody.csv", "with --population."),
        ("country.csv --backtest 2", "too little data before the origin 2019-12"),
        ("country.csv --until 2019", "no place could be fitted. For the first, '007': too little data"),
        ("country.csv --save a.json", "--save writes one model"),
        ("country.csv --hubverse country.csv", "not an input"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(run, line, expected):
    status, out, err = run(f"fit {line} --each-place --csv a.csv")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert expected in err
    assert not Path("a.csv").exists()


@pytest.mark.slow
def test_chap_is_given_trajectories_that_follow_the_newer_counts(run):
    weeks = pd.period_range("2003-12-29", periods=134, freq="W")
    rows = pd.concat(
        [place("NA", np.repeat([100, 400], [90, 44]), weeks, 1), place("Empty", 0, weeks, np.ones(134))]
    )
    rows[rows.index < 90].to_csv("train.csv")
    rows[rows.index < 130].to_csv("historic.csv")
    future = rows[rows.index >= 130].drop(columns="disease_cases")
    future.to_csv("future.csv")
    assert run("chap model")[0] == 0
    files = {"train_data": "train.csv", "model": "state", "out_file": "out.csv"}
    files |= {"historic_data": "historic.csv", "future_data": "future.csv"}
    for command in re.findall("command: (.*)", Path("model/MLproject").read_text()):
        status, _, err = run(json.loads(command).format(**files).partition(" -m wiredyn ")[2])
        assert status == 0, err
    assert "Empty is forecast from its last counts" in err
    found = pd.read_csv("out.csv", keep_default_na=False)
    assert list(found) == ["time_period", "location", *(f"sample_{i}" for i in range(100))]
    assert found.iloc[:, :2].to_numpy().tolist() == future.iloc[:, :2].to_numpy().tolist()
    assert np.median(found.iloc[:4, 2:]) == approx(400, rel=0.2)
    assert not found.iloc[4:, 2:].any(axis=None)


def test_chap_leaves_another_models_file_alone(run):
    Path("MLproject").write_text("name: mine")
    status, _, err = run("chap .")
    assert (status, Path("MLproject").read_text()) == (2, "name: mine")
    assert "another model" in err

"""`wiredyn compare`."""

import pandas
import pytest
from pytest import approx

from wiredyn.command import main

SCRIPT = """
import wiredyn

def clinic(cases, cost):
    box = wiredyn.ContinuousMachine(
        states={"idle": 0}, outputs=["cases", "cost"],
        dynamics=lambda *_: [0], readout=lambda *_: [cases, cost]
    )
    return box.with_day_zero("2027-01-01")

scenarios = {"rien à faire": clinic(4, 0), "=nets": clinic(1, 6)}
single = clinic(1, 1)
"""


@pytest.fixture
def script(tmp_path):
    path = tmp_path / "plan.py"
    path.write_text(SCRIPT, "utf-8")
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    "period", [["--days", "31"], ["--since", "2027-03-01", "--days", "31"], ["--until", "2027-02-01"]]
)
def test_the_table_is_printed_and_written(script, tmp_path, capsys, period):
    table, plot = tmp_path / "table.csv", tmp_path / "plane.svg"
    assert main(["compare", f"{script}:scenarios", *period, "--csv", str(table), "--plot", str(plot)]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split() == ["=nets", "31", "93", "186", "2"]
    assert table.read_text("utf-8").startswith("\ufeffscenario,total,averted,cost,cost_per_averted")
    written = pandas.read_csv(table, index_col="scenario")
    assert written.index.tolist() == ["rien à faire", "'=nets"]
    assert written.iloc[1].tolist() == approx([31, 93, 186, 2])
    assert plot.stat().st_size


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("single", [], "must be a dict of machines"),
        ("missing", [], "defines no 'missing'"),
        ("scenarios", ["--observe", "deaths"], "no state or output 'deaths'"),
        ("scenarios", ["--since", "soon"], "--since must be"),
    ],
)
def test_a_mistake_is_one_line(script, capsys, name, options, message):
    assert main(["compare", f"{script}:{name}", *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line

"""Every command takes a saved model or an SBML file."""

import math

import pytest

import wiredyn
from wiredyn.command import main


@pytest.fixture(params=["save", "to_sbml"])
def file(request, tmp_path):
    tank = wiredyn.ContinuousMachine(
        inputs={"rain": wiredyn.Port(default=0)},
        states={"water": 0},
        params={"leak": 2},
        flows=lambda u, x, p, t: {
            "filled": wiredyn.Flow(None, "water", x.rain),
            "leaked": wiredyn.Flow("water", None, p.leak * u.water),
        },
    )
    getattr(wiredyn, request.param)(tank, tmp_path / "download")
    return str(tmp_path / "download")


def test_run_sets_inputs_and_parameters(file, capsys):
    assert main(["run", file, "--days", "1", "--set", "rain=3", "--set", "leak=1"]) == 0
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(3 * (1 - 1 / math.e), rel=1e-5)


def test_show_and_draw(file, capsys, tmp_path):
    assert main(["show", file]) == main(["draw", file, str(tmp_path / "tank.svg")]) == 0
    assert "leak" in capsys.readouterr().out
    assert "water" in (tmp_path / "tank.svg").read_text("utf-8")


def test_a_truncated_or_missing_file_is_one_line(file, capsys):
    with open(file, "r+b") as opened:
        opened.truncate(200)
    assert main(["run", file]) == main(["run", f"{file}.json"]) == 2
    truncated, missing = capsys.readouterr().err.splitlines()
    assert file in truncated
    assert "there is no file" in missing

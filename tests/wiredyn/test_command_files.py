"""Every command takes a saved model or an SBML file."""

import math
import sys

import pytest

import wiredyn
from wiredyn.command import main
from wiredyn.output_files import output_file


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


def test_headings_that_are_not_ascii_are_marked_for_excel(tmp_path):
    script, table = tmp_path / "model.py", tmp_path / "run.csv"
    box = "import wiredyn\nbox = wiredyn.ContinuousMachine(states={{{!r}: 1}}, dynamics=lambda *_: [0])"
    for name, start in (("guéris", "\ufefft,guéris\n"), ("cured", "t,cured\n")):
        script.write_text(box.format(name), "utf-8")
        assert main(["run", f"{script}:box", "--days", "1", "--csv", str(table)]) == 0
        assert table.read_text("utf-8").startswith(start)


def test_a_file_that_is_held_open_is_kept_and_named(file, tmp_path, monkeypatch, capsys):
    def refuse(source, target):
        raise PermissionError(13, "Access is denied", str(source))

    table = tmp_path / "run.csv"
    table.write_text("old")
    monkeypatch.setattr("os.replace", refuse)
    assert main(["run", file, "--csv", str(table)]) == 2
    message = capsys.readouterr().err.splitlines()[-1]
    assert f"cannot write {table}" in message
    assert "close it" in message
    assert table.read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {"download", "run.csv"}


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows locks an open file")
def test_windows_asks_for_an_open_file_to_be_closed(file, tmp_path, capsys):
    with (tmp_path / "run.csv").open("w"):
        assert main(["run", file, "--csv", str(tmp_path / "run.csv")]) == 2
    assert "close it" in capsys.readouterr().err


def test_a_draft_lies_in_the_folder_whose_permissions_it_is_to_have(tmp_path):
    with output_file(tmp_path / "run.csv") as draft:
        assert draft.parent == tmp_path.resolve()

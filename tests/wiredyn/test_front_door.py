import subprocess
import sys

import pytest

import library
import machines
import wiredyn
import wiring


def python(*arguments, cwd=None):
    return subprocess.run([sys.executable, *arguments], cwd=cwd, text=True, capture_output=True)


@pytest.mark.parametrize("floor", [wiring, machines, library])
def test_every_public_name_is_at_the_front_door(floor):
    for name in floor.__all__:
        assert getattr(wiredyn, name) is getattr(floor, name)
        assert name in wiredyn.__all__


@pytest.mark.slow
def test_the_package_runs_as_the_command():
    assert "ross_macdonald" in python("-m", "wiredyn", "list").stdout
    assert python("-m", "wiredyn", "run", "nothing").returncode == 2


def test_the_command_is_still_found_in_the_library(capsys):
    from library.command import main

    assert main(["list"]) == 0
    assert "ross_macdonald" in capsys.readouterr().out


@pytest.mark.parametrize("file", ["library.py", "machines.py", "wiring.py", "library/__init__.py"])
def test_a_file_that_hides_one_of_ours_is_named(tmp_path, file):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("import wiredyn\n")
    for script in ("import wiredyn", f"import {file.split('/')[0].removesuffix('.py')}"):
        message = python("-c", script, cwd=tmp_path).stderr.splitlines()[-1]
        assert f"{file.removesuffix('/__init__.py')} hides" in message
        assert "Rename it" in message

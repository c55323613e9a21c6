"""Numba's cache, tried in a new process on a function that compiles in a moment."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
from machines.native.functions import entry

def twice(x: int) -> int:
    return 2 * x

print(entry(twice, notice="compiling")().call(21))
"""


def run(folder, **variables):
    script = folder / "script.py"
    if not script.exists():
        script.write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, script], env=os.environ | variables, capture_output=True, text=True
    )
    return done.stdout.strip(), done.stderr.strip()


@pytest.mark.slow
def test_compiling_is_announced_happens_once_and_survives_a_damaged_cache(tmp_path):
    place = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert run(tmp_path, **place) == ("42", "compiling")
    assert run(tmp_path, **place) == ("42", "")
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:40])
    assert run(tmp_path, **place) == ("42", "compiling")
    assert run(tmp_path, **place) == ("42", "")


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    # Not even root can make a folder inside a file.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    places = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(blocked / "inside"))
    assert run(tmp_path, **places) == ("42", "compiling")


@pytest.mark.slow
def test_a_change_to_a_file_that_is_only_imported_is_compiled(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "middle.py").write_text("from package.factor import FACTOR")
    (package / "loop.py").write_text(
        "from package.middle import FACTOR\ndef times(x: int) -> int: return FACTOR * x"
    )
    (tmp_path / "script.py").write_text(
        "from machines.native.functions import entry\nfrom package.loop import times\n"
        "print(entry(times)().call(21))"
    )
    for factor in (2, 10):
        (package / "factor.py").write_text(f"FACTOR = {factor}")
        assert run(tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))[0] == str(21 * factor)

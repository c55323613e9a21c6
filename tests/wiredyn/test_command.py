"""The command, as a user types it."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from library import models
from machines import simulate
from wiredyn.command import main

OWN_FILE = """
from machines import ContinuousMachine

def machine(states, dynamics):
    return ContinuousMachine(states=states, params={"k": 1.0}, dynamics=dynamics)

decay = machine({"x": 1.0}, lambda u, x, p, t: [-p.k * u.x])
bomb = machine({"x": 1.0}, lambda u, x, p, t: [u.x**2])
hostile = machine(dict.fromkeys(["=1+1", "+a", "-b", "@c", " =d", "e-f"], 0.0), lambda u, x, p, t: [1] * 6)
number = 3

def make():
    return decay

def broken():
    return 1 / 0

from wiring import Diagram

sketch = Diagram()
sketch.add_box("pond", ["rain"], ["larvae"])
ages = ContinuousMachine(
    states={"I": [1, 2]}, params={"C": [[8, 0.5], [2, 6]]}, dynamics=lambda u, x, p, t: [-p.C @ u.I]
)

from machines import Event

halved = ContinuousMachine(
    states={"x": 1.0},
    dynamics=lambda u, x, p, t: [-0.2 * u.x],
    events=[Event(when=lambda u, x, p, t: u.x - 0.5, terminal=True)],
)

if __name__ == "__main__":
    raise RuntimeError("the main block ran")
"""


@pytest.fixture
def wiredyn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own.py").write_text(OWN_FILE)
    return lambda line: (main(line.split()), *capsys.readouterr())


def rows_of(path):
    return list(csv.reader(Path(path).read_text().splitlines()))


def test_list_names_the_nine_models_with_their_sources(wiredyn):
    status, out, _ = wiredyn("list")
    assert (status, len(out.splitlines())) == (0, 9)
    assert any("treated_mosquitoes" in line and "Shahmari" in line for line in out.splitlines())


def test_show_prints_parameters_equations_and_both_reproduction_numbers(wiredyn):
    status, out, _ = wiredyn("show ross_macdonald")
    assert status == 0
    for expected in ("host.recovery", "1/day", "d vector.Z/dt", "1.65273", "2.7315"):
        assert expected in out


def test_show_follows_a_setting(wiredyn):
    assert "10.926 " in wiredyn("show ross_macdonald --set biting_rate=0.6")[1]


def test_show_takes_a_seasonal_r0_over_a_year(wiredyn):
    assert "from host to host, over a year" in wiredyn("show seir_si_climate")[1]


def test_show_says_why_a_model_has_no_r0(wiredyn):
    status, out, _ = wiredyn("show own.py:decay")
    assert status == 0
    assert "infected" in out.partition("R0")[2]


def test_draw_has_the_view_of_flows(wiredyn):
    assert wiredyn("draw sis_si flows.svg --view flows")[0] == 0
    assert "who infects whom" in Path("flows.svg").read_text("utf-8")


def test_draw_writes_the_opened_diagram(wiredyn):
    assert wiredyn("draw treated_mosquitoes wires.svg")[0] == 0
    assert "untreated" in Path("wires.svg").read_text()


@pytest.mark.parametrize("name", ["decay", "make"])
def test_run_writes_a_row_for_each_day_and_the_end(wiredyn, name):
    status, out, err = wiredyn(f"run own.py:{name} --days 2.5 --set k=2 --set x=3 --csv a.csv --plot a.png")
    header, *rows = rows_of("a.csv")
    times = np.array([0, 1, 2, 2.5])
    assert (status, err, header) == (0, "", ["t", "x"])
    np.testing.assert_allclose(np.array(rows, float).T, [times, 3 * np.exp(-2 * times)], rtol=1e-4)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "0.02021" in out


def test_a_rate_may_be_written_as_one_over_a_duration(wiredyn):
    status, out, _ = wiredyn("run own.py:decay --set k=1/20 --days 20")
    assert status == 0
    assert float(out.split()[-1]) == pytest.approx(np.exp(-1), rel=1e-5)


def test_show_prints_a_small_array_with_its_settings(wiredyn):
    assert "[[8, 3], [2, 6]]" in wiredyn("show own.py:ages --set C[0,1]=3")[1]


def test_a_diagram_can_be_drawn_before_it_is_filled(wiredyn):
    assert wiredyn("draw own.py:sketch a.svg")[0] == 0
    assert "larvae" in Path("a.svg").read_text("utf-8")


def test_no_name_becomes_a_formula_in_a_spreadsheet(wiredyn):
    wiredyn("run own.py:hostile --days 1 --csv a.csv")
    assert rows_of("a.csv")[0] == ["t", "'=1+1", "'+a", "'-b", "'@c", "' =d", "e-f"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("", "required: {list,show,"),
        ("run own.py:sketch", "oapply"),
        ("run own.py:ages --set I[2]=1", "no state"),
        ("run sis_si --set recovery=1/0", "a name and a number"),
        ("fly", "invalid choice"),
        ("show sis_sl", "Did you mean sis_si?"),
        ("show own.py", "own.py:model"),
        ("show missing.py:model", "no file missing.py"),
        ("show own.py:decoy", "Did you mean decay?"),
        ("show own.py:number", "must be a machine"),
        ("show own.py:broken", "own.py, line 16: ZeroDivisionError"),
        ("draw own.py:decay a.svg --view wiring", "single box"),
        ("draw own.py:sketch a.svg --view flows", "only once it is filled"),
        ("draw sis_si a.doc", "must end in .svg"),
        ("run sis_si --days -1", "above 0"),
        ("run sis_si --days nan", "above 0"),
        ("run sis_si --days 1e12", "at most"),
        ("run sis_si --set recovery", "a name and a number"),
        ("run sis_si --set recovry=1", "Did you mean host.recovery?"),
        ("run sis_si --set recovery=-1", "at least 0"),
        ("run sis_si --set I=1", "host.I, vector.I"),
        ("run sis_si --csv nowhere/a.csv", "cannot write nowhere"),
        ("run sis_si --csv .", "not a file"),
        ("run sis_si --csv a.svg --plot a.svg", "its own file"),
        ("run own.py:bomb --days 2", "x blows up"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(wiredyn, line, expected):
    status, out, err = wiredyn(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert expected in err


@pytest.mark.parametrize("text", ["def (", "import sys; sys.exit(0)", "import no_such_package"])
def test_a_file_that_cannot_be_run_gets_one_line(wiredyn, text):
    Path("bad.py").write_text(text)
    status, _, err = wiredyn("run bad.py:model")
    assert (status, err.count("\n")) == (2, 1)
    assert "bad.py" in err


@pytest.mark.parametrize("rest", ["own.py:bomb --plot a.png", "own.py:decay --plot nowhere/a.png"])
def test_a_failed_run_leaves_the_folder_as_it_was(wiredyn, rest):
    Path("a.csv").write_text("old table")
    Path("a.png").write_text("old plot")
    before = {path: path.read_text() for path in Path().iterdir()}
    assert wiredyn(f"run {rest} --days 2 --csv a.csv")[0] == 2
    assert {path: path.read_text() for path in Path().iterdir()} == before


def test_help_does_not_load_the_engine():
    script = (
        "import atexit, sys; from wiredyn.command import main;"
        "atexit.register(lambda: print('numpy' in sys.modules)); main(['--help'])"
    )
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert out.startswith("usage: wiredyn")
    assert out.endswith("False\n")


@pytest.mark.parametrize("options", ["", "--csv run.csv"])
def test_a_run_that_an_event_ends_prints_that_day(wiredyn, options):
    status, out, _ = wiredyn(f"run own.py:halved {options}")
    _, day, _, value = out.split()
    assert (status, float(day), float(value)) == pytest.approx((0, 5 * np.log(2), 0.5), 1e-5)


@pytest.mark.slow
def test_any_name_is_one_heading_of_its_own(wiredyn):
    states = {"t": 1, "run": 2, "stable": 3, "a\rb": 4, "c\nd": 5}
    Path("odd.py").write_text(f"{OWN_FILE}\nodd = machine({states!r}, lambda u, x, p, t: 0 * u)")
    assert wiredyn("run odd.py:odd --days 1 --csv a.csv --plot a.svg")[0] == 0
    with Path("a.csv").open(newline="") as file:
        header, _, last = csv.reader(file)
    assert (header, list(map(float, last))) == (["t_", *states], [1, 1, 2, 3, 4, 5])


@pytest.mark.slow
def test_show_gives_the_imperial_model_one_row_for_each_array_and_flow(capsys):
    main(["show", "imperial"])
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert len(lines) < 150
    assert any(line.startswith("host.ICA 105 numbers from") for line in lines)
    assert "vector.matured vector.E to vector.I" in lines


@pytest.mark.slow
def test_random_runs_are_those_of_simulate_and_are_summed_up(wiredyn):
    status, out, _ = wiredyn("run sia_si --days 30 --runs 21 --seed 5 --csv runs.csv --plot runs.png")
    expected = simulate(models.sia_si(), (0, 30), runs=21, seed=5, t_eval=np.arange(31))["host.I"]
    header, *rows = rows_of("runs.csv")
    assert (status, header[:2]) == (0, ["run", "t"])
    assert [float(row[header.index("host.I")]) for row in rows] == expected.ravel().tolist()
    printed = next(line.split() for line in out.splitlines() if "host.I" in line)
    assert float(printed[1]) == np.median(expected[:, -1])
    assert Path("runs.png").stat().st_size


@pytest.mark.parametrize(("words", "cause"), [("--seed 1", "with --runs"), ("--runs 0", "at least 1")])
def test_bad_options_for_random_runs_are_refused(wiredyn, words, cause):
    status, _, err = wiredyn(f"run sia_si {words}")
    assert status == 2
    assert cause in err

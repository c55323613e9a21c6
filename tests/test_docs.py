"""The manual's Python blocks run, each page's in order, and print what their comments say.

A block fails on any warning, unless a comment `# Warning: ...` in it quotes part of that warning.
"""

import re
from contextlib import nullcontext
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import library
import machines
import wiring

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
CLAIM = re.compile(r"^( *)print\((.*)\)  # (True|False|-?\d+(?:\.\d+)?)$", re.MULTILINE)
WARNING = re.compile(r"^# Warning: (.*)$", re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


def check_claim(claim, value):
    if claim in ("True", "False"):
        assert str(value) == claim
    else:
        assert f"{float(value):.{len(claim.partition('.')[2])}f}" == claim


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_blocks_run_and_print_what_they_claim(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__", "check_claim": check_claim}
    for number, block in enumerate(BLOCK.findall(page.read_text("utf-8"))):
        script = tmp_path / f"block_{number}.py"
        script.write_text(CLAIM.sub(r'\1check_claim("\3", \2)', block), "utf-8")
        warning = WARNING.search(block)
        with pytest.warns(match=re.escape(warning[1])) if warning else nullcontext():
            exec(compile(script.read_text("utf-8"), script, "exec"), namespace)
    plt.close("all")


def test_the_gallery_shows_every_example():
    shown = set(re.findall(r"`(\w+\.py)`", (ROOT / "docs/gallery.md").read_text("utf-8")))
    assert shown == {script.name for script in ROOT.glob("examples/*.py")}


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE))
    assert listed - {"wiredyn.explore"} == {
        f"{each.__name__}.{name}" for each in (wiring, machines, library) for name in each.__all__
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_notebook_runs_and_shows_pictures_and_formulas(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    shown = {
        kind
        for cell in notebook.cells
        for output in cell.get("outputs", ())
        for kind in output.get("data", ())
    }
    assert shown >= {"image/svg+xml", "text/html", "text/latex", "image/png"}

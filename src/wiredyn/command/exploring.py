"""`wiredyn explore`: serve the page for a model, or for a choice of the documented ones."""

import webbrowser
from pathlib import Path

import numpy as np

from library import models
from machines import Machine
from wiredyn.command.loading import load
from wiredyn.explorer import check_bokeh
from wiredyn.explorer.visit import setup_of


def explore(
    model: str | None,
    days: float,
    settings: list[tuple[str, float]],
    sliders: list[tuple[str, tuple[float, float] | None]] | None,
    observe: list[str] | None,
    cases: str | None,
    port: int,
    no_browser: bool,
) -> None:
    if model is None and (settings or sliders or observe or cases):
        raise ValueError("--set, --slider, --observe and --cases need a MODEL whose names they can use.")
    shown: Machine | str | None = model
    changed = None
    if model is not None:
        machine = load(model, settings)
        changed = _changed_parameters(load(model), machine) if model in models.__all__ else None
        shown = machine if changed is None else model
    check_bokeh()
    from wiredyn.explorer.server import Explorer

    setup = setup_of(shown, dict(sliders) if sliders else None, (0, days), observe, cases, changed)
    # The page's own menu names a documented model.
    title = Path(model).name if model and changed is None else "wiredyn"
    page = Explorer(setup, title, port)
    print(f"The explorer is at {page.url} (Ctrl-C stops it).", flush=True)
    if not no_browser:
        webbrowser.open(page.url)
    page.wait()


def _changed_parameters(documented: Machine, machine: Machine) -> dict[str, float] | None:
    """What `--set` did to a documented model, or None if that is more than the page can do again."""
    if not np.array_equal(documented.model.start, machine.model.start, equal_nan=True):
        return None
    before, after = documented.params, machine.params
    paths = [path for path in before if not np.array_equal(before[path], after[path])]
    if any(np.ndim(after[path]) or after[path].role == "fixed" for path in paths):
        return None
    return {path: float(after[path]) for path in paths}

"""`explore`: a model in a browser, for those who do not write Python.

Only the modules of the last step know of a browser:

1. `catalogue` lists what the library offers, and `sliders` finds what can be moved in a machine.
2. `recipes` holds a model as names and numbers, and builds it or writes its script through `expressions`.
3. `rewiring` swaps, adds and removes boxes.
4. `scenarios` runs a model, `quantities` says what can be read from it, and `figures` compares two runs.
5. `visit` is the state of one page, of which `pictures` and `downloads` make images and files.
6. `page` shows a visit with `plots` and the files in `web/`, and `server` serves it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from machines import Machine
    from wiredyn.explorer.server import Explorer


def explore(
    machine: Machine | str | None = None,
    sliders: Iterable[str] | Mapping[str, tuple[float, float] | None] | None = None,
    *,
    tspan: Sequence[float] = (0, 365),
    observe: Iterable[str] | None = None,
    cases: str | None = None,
    title: str = "wiredyn",
    port: int = 0,
) -> Explorer:
    """Serve a page on which a model can be rewired and its sliders moved. It needs the extra `explore`.

    The result shows the page in a notebook. It has the page's `url`, `stop()`, and `wait()`, which keeps
    a script from ending. The server listens on 127.0.0.1 alone.

    Args:
        machine: What to run. With the name of a documented model, or none, the page offers all of those.
        sliders: Names of parameters or outer inputs, or a dict of name to `(low, high)`. By default, all.
        tspan: The start and the end of each run.
        observe: The states, outputs or flows to plot at first.
        cases: The flow or output whose total counts as cases.
        title: The page's heading.
        port: Where to listen. By default, any free port.
    """
    check_bokeh()
    from wiredyn.explorer.server import Explorer
    from wiredyn.explorer.visit import setup_of

    return Explorer(setup_of(machine, sliders, tspan, observe, cases), title, port)


def check_bokeh() -> None:
    """Say how to get the extra, if it is missing."""
    if not find_spec("bokeh"):
        raise ImportError('the explorer needs Bokeh: pip install "wiredyn[explore]"')

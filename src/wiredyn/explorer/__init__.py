"""`explore`: a model in a browser, for those who do not write Python."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from machines import Machine
    from wiredyn.explorer.server import Explorer


def explore(
    machine: Machine,
    sliders: Iterable[str] | Mapping[str, tuple[float, float] | None] | None = None,
    *,
    tspan: Sequence[float] = (0, 365),
    observe: Iterable[str] | None = None,
    cases: str | None = None,
    title: str = "wiredyn",
    port: int = 0,
) -> Explorer:
    """Serve a page with sliders, and curves that follow them. It needs the extra `explore`.

    The result shows the page in a notebook. It has the page's `url`, `stop()`, and `wait()`, which keeps
    a script from ending. The server listens on 127.0.0.1 alone.

    Args:
        machine: What to run.
        sliders: Names of parameters or outer inputs, or a dict of name to `(low, high)`. By default, all.
        tspan: The start and the end of each run.
        observe: The states, outputs or flows to plot at first.
        cases: The flow or output whose total counts as cases.
        title: The page's heading.
        port: Where to listen. By default, any free port.
    """
    if not find_spec("bokeh"):
        raise ImportError('the explorer needs Bokeh: pip install "wiredyn[explore]"')
    from wiredyn.explorer.scenarios import Scenarios
    from wiredyn.explorer.server import Explorer

    return Explorer(Scenarios(machine, sliders, tspan, observe, cases), title, port)

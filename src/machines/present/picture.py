"""A machine's two pictures: its diagram with nested boxes opened, and its chart of compartments."""

from collections.abc import Callable
from os import PathLike

from machines.model.model import Model
from machines.model.spec import Composite, ModelSpec
from machines.model.system import OpenSystem
from wiring import Diagram, WiringError

_MOST_OPENED = 30


def draw(
    model: Model, path: str | PathLike[str], view: str | None, system_of: Callable[[ModelSpec], OpenSystem]
) -> None:
    """Write one of the two pictures. `system_of` gives the traced system of a box."""
    spec = model.spec
    if view not in (None, "wiring", "flows"):
        raise ValueError(f'view must be "wiring" or "flows", not {view!r}.')
    if isinstance(spec, Composite) and view != "flows":
        opened(spec).draw(path)
    elif view == "wiring":
        raise ValueError('a single box has no wiring to draw. Its view is "flows".')
    else:
        from machines.present.flowchart.chart import chart_of
        from machines.present.flowchart.picture import to_graphviz
        from wiring.drawing import write

        write(lambda: to_graphviz(chart_of(spec, system_of, model.values)), path)


def opened(composite: Composite) -> Diagram:
    """The diagram with nested boxes opened. If any wire converts units, ports have their machines' types."""
    return _opened(composite, _converts_units(composite))


def _converts_units(composite: Composite) -> bool:
    nested = {part for part in composite.parts.values() if isinstance(part, Composite)}
    return bool(composite.filled.conversions) or any(map(_converts_units, nested))


def _opened(composite: Composite, shows_units: bool) -> Diagram:
    diagram = composite.diagram
    if shows_units:
        diagram = Diagram()
        diagram.netlist = composite.filled.typed
    nested = {name: part for name, part in composite.parts.items() if isinstance(part, Composite)}
    # A diagram of many boxes is drawn as a summary, so there is no gain in opening them.
    if not nested or len(composite.parts) > _MOST_OPENED:
        return diagram
    try:
        return diagram.substitute({name: _opened(part, shows_units) for name, part in nested.items()})
    except WiringError:
        # A state is shared under a short name, which only the machine in the box can resolve.
        return diagram

"""A machine's two pictures: its diagram with nested boxes opened, and its chart of compartments."""

from collections.abc import Callable
from os import PathLike

from machines.model.spec import Composite, ModelSpec
from machines.model.system import OpenSystem
from wiring import Diagram, WiringError

_MOST_OPENED = 30


def draw(
    spec: ModelSpec, path: str | PathLike[str], view: str | None, system_of: Callable[[ModelSpec], OpenSystem]
) -> None:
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

        write(lambda: to_graphviz(chart_of(spec, system_of)), path)


def opened(composite: Composite) -> Diagram:
    """A diagram of many boxes is drawn as a summary, so there is no gain in opening them."""
    nested = {name: part for name, part in composite.parts.items() if isinstance(part, Composite)}
    if not nested or len(composite.parts) > _MOST_OPENED:
        return composite.diagram
    try:
        return composite.diagram.substitute({name: opened(part) for name, part in nested.items()})
    except WiringError:
        # A state is shared under a short name, which only the machine in the box can resolve.
        return composite.diagram

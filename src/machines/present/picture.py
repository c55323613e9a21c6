"""A composite's diagram with its nested boxes opened."""

from machines.model.spec import Composite
from wiring import Diagram, WiringError

_MOST_OPENED = 30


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

"""A composite's diagram with its nested boxes opened."""

from machines.model.spec import Composite
from wiring import Diagram

_MOST_OPENED = 30


def opened(composite: Composite) -> Diagram:
    """A diagram of many boxes is drawn as a summary, so there is no gain in opening them."""
    nested = {name: part for name, part in composite.parts.items() if isinstance(part, Composite)}
    if not nested or len(composite.parts) > _MOST_OPENED:
        return composite.diagram
    return composite.diagram.substitute({name: opened(part) for name, part in nested.items()})

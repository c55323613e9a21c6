"""Finding the symbol, unit and doc that a user gave to whatever a name stands for."""

from collections.abc import Iterable

from machines.model.names import UNDESCRIBED, Description, Layout
from machines.model.spec import Composite, ModelSpec
from wiring import Port


def describe(spec: ModelSpec, name: str) -> Description:
    """The description of a state or an output, or of one of its elements. A flow has none."""
    name = name.partition("[")[0]
    # A name that is both a state's and an output's is read as the state, unless only the output is exact.
    if name in spec.states.entries:
        return spec.states.descriptions[spec.states.entries[name]]
    if port := output_at(spec, name):
        return of_port(port)
    return in_common(spec.states.descriptions[entry] for entry in spec.states.matches(name))


def output_at(spec: ModelSpec, path: str) -> Port | None:
    """The output port with this full path, at any depth."""
    if path in spec.outputs:
        return spec.outputs[path]
    if not isinstance(spec, Composite):
        return None
    # After `substitute`, a box's own name may hold dots.
    boxes = (path[:k] for k, character in enumerate(path) if character == ".")
    box = next((box for box in boxes if box in spec.parts), None)
    return None if box is None else output_at(spec.parts[box], path[len(box) + 1 :])


def of_port(port: Port) -> Description:
    """A port's symbol, unit and doc."""
    return Description(port.symbol, port.type.unit if port.type else None, port.doc)


def in_common(descriptions: Iterable[Description]) -> Description:
    """What all of several things have, such as the levels of one state."""
    distinct = set(descriptions)
    if len(distinct) == 1:
        return distinct.pop()
    units = {each.unit for each in distinct}
    return Description(unit=units.pop()) if len(units) == 1 else UNDESCRIBED


def by_element(layout: Layout) -> list[Description]:
    """The description of each number of a layout, so an array's is repeated."""
    return [each for entry, each in enumerate(layout.descriptions) for _ in layout.span(entry)]

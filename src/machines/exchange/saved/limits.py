"""How large a saved model may be. A short file can ask for a huge one, so this is found before building."""

from math import prod
from typing import NamedTuple

from machines.exchange.saved.records import (
    SavedBox,
    SavedComposite,
    SavedFile,
    SavedInput,
    SavedOutput,
    SavedPort,
)

MOST_BYTES = 128 * 2**20


class Size(NamedTuple):
    """The size of a machine in which every use of a box is written out.

    Attributes:
        depth: How deep its diagrams are nested.
        boxes: How many boxes it has, at any depth.
        terms: How many formulas and numbers it holds.
        widest: The most numbers that any one port carries.
    """

    depth: int
    boxes: int
    terms: int
    widest: int = 1


MOST = Size(depth=64, boxes=200_000, terms=20_000_000)


def check_size(file: SavedFile) -> None:
    """Refuse a file whose model would pass one of the limits in `MOST`."""
    sizes: list[Size] = []
    for number, machine in enumerate(file.machines):
        if isinstance(machine, SavedBox):
            size = _of_box(machine)
        elif later := [slot.name for slot in machine.boxes if slot.machine >= number]:
            raise ValueError(
                f"in machines[{number}], the box {later[0]} is not filled by an earlier machine."
            )
        else:
            size = _of_composite(machine, [sizes[slot.machine] for slot in machine.boxes])
        if size.depth > MOST.depth:
            raise ValueError(f"its diagrams are nested past the limit of {MOST.depth} deep.")
        for what, count, most in (("boxes", size.boxes, MOST.boxes), ("terms", size.terms, MOST.terms)):
            if count > most:
                raise ValueError(f"it is too large: written out, it is past the limit of {most:,} {what}.")
        sizes.append(size)


def _width(port: SavedPort | SavedOutput) -> int:
    shape = port.shape if isinstance(port, SavedInput | SavedOutput) else ()
    default = len(port.default) if isinstance(port.default, tuple) else 1
    return max(_cells(shape), default, (port.type and port.type.size) or 1)


def _cells(shape: tuple[int, ...]) -> int:
    """An empty array's other axes count too, as listing its indices walks them."""
    return prod(max(length, 1) for length in shape)


def _of_box(box: SavedBox) -> Size:
    widths = [*map(_width, box.inputs), *map(_width, box.outputs)]
    shapes = [each.shape for group in (box.states, box.parameters, box.flows) for each in group]
    arguments = sum(max(len(formula.of) // 2, 1) for formula in box.formulas)
    ends = sum(len(each.source) + len(each.target) for flow in box.flows for each in flow.elements)
    events = sum(1 + len(event.effect) + len(event.times or ()) for event in box.events)
    return Size(
        0, 1, sum(widths) + sum(map(_cells, shapes)) + arguments + ends + events, max(widths, default=1)
    )


def _of_composite(composite: SavedComposite, parts: list[Size]) -> Size:
    """An untyped wire takes its width from what it meets, so each counts as the widest."""
    ports = [*composite.inputs, *composite.outputs]
    ports += [port for slot in composite.boxes for port in (*slot.inputs, *slot.outputs)]
    types = (*composite.source_types.values(), *composite.target_types.values())
    given = (*composite.constants.values(), *composite.defaults.values())
    widths = [*map(_width, ports), *(part.widest for part in parts), *(each.size or 1 for each in types)]
    widest = max([1, *widths, *(len(each) for each in given if isinstance(each, tuple))])
    terms = sum(part.terms for part in parts) + widest * (len(composite.wires) + len(ports))
    if composite.strata:
        terms += sum(len(row) for matrix in composite.strata.matrices.values() for row in matrix.values())
        terms += len(composite.strata.moves) * max((part.terms for part in parts), default=0) // 4
    if composite.strata and composite.strata.product and parts:
        terms += len(composite.strata.product.moved) * parts[-1].terms
    depth = 1 + max((part.depth for part in parts), default=0)
    return Size(depth, 1 + sum(part.boxes for part in parts), terms, widest)

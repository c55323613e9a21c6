"""A diagram of many boxes of a few kinds, as a small diagram that has one box of each kind.

The small diagram's wires are sparse matrices. Whatever composition and the passes of a run do to it, they
do to every copy.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from operator import attrgetter

import numpy as np

from machines.expression.matrices import has_products
from machines.expression.tables import Index
from machines.model.names import Layout, Shape
from machines.model.spec import Composite
from machines.model.system import OpenSystem
from machines.replicas.copies import Block, Copies, Numbering, Wires
from machines.replicas.unfolding import FoldedSystem
from wiring import End, Wire

# With fewer boxes than these, in all or on average of each kind, composing them one by one is as quick.
_FEWEST_BOXES = 100
_FEWEST_OF_A_KIND = 20
# Each node of a folded graph is written out for LLVM, which takes about a second for this many.
_MOST_NODES = 5000


@dataclass(frozen=True)
class Kinds:
    """A composite's boxes, sorted into kinds. The diagram's own ports count as one more kind, the last.

    Attributes:
        whole: The composite.
        small: The composite of the first box of each kind. The weights of its wires are `Wires`.
        of_box: The kind of each box of the whole.
    """

    whole: Composite
    small: Composite
    of_box: Index

    def folded(self, system: OpenSystem, bodies: Sequence[OpenSystem]) -> FoldedSystem | None:
        """The folded system, from the small composite's system and those of its boxes.

        It is None if the system is too large, or has events or calls to Python, which a loop cannot hold.
        """
        is_large = len(system.graph.nodes) > _MOST_NODES
        if is_large or system.triggers or system.callbacks or has_products(system.graph):
            return None
        names = list(self.whole.parts)
        members = [np.flatnonzero(self.of_box == kind) for kind in range(len(bodies))]
        body_of_box = [bodies[kind] for kind in self.of_box.tolist()]

        def blocks(count_in: Callable[[OpenSystem], int]) -> list[Block]:
            """For things that each box has so many of, and that the whole lists box by box."""
            counts = [count_in(body) for body in bodies]
            sizes = np.array(counts)[self.of_box]
            firsts = np.cumsum(sizes) - sizes
            return [Block((kind,), count, firsts[members[kind]]) for kind, count in enumerate(counts)]

        numberings = {
            "state": Numbering(blocks(lambda body: len(body.rates))),
            "param": Numbering(blocks(lambda body: body.parameters)),
        }
        own_shapes = system.shapes[: len(self.whole.outputs)]
        own_outputs = Numbering([Block((len(bodies),), sum(map(prod, own_shapes)), np.array([0]))])
        flow_names = [(f"{name}.", body.flow_names) for name, body in zip(names, body_of_box, strict=True)]
        return FoldedSystem(
            system=system,
            copies=Copies([*map(len, members), 1], numberings),
            signals=own_outputs.followed_by(blocks(lambda body: len(body.signals))),
            flows=Numbering(blocks(lambda body: len(body.flows))),
            shapes=[*own_shapes, *(shape for body in body_of_box for shape in body.shapes)],
            flow_names=Layout.joined("flow", flow_names) if system.flows else None,
            labels=self.small.states.labels,
            boxes=[[names[i] for i in boxes.tolist()] for boxes in members],
        )


def kinds_in(composite: Composite, input_shapes: Mapping[str, tuple[Shape, ...]]) -> Kinds | None:
    """The kinds of a composite's boxes, or None if it is not worth folding or cannot be folded.

    Boxes are of one kind if they have the same equations, the same shapes of inputs and the same defaults
    for those not wired. `input_shapes` is by box, and may be empty if all inputs are scalars.
    """
    parts = composite.parts
    filled = composite.filled
    if len(parts) < _FEWEST_BOXES or composite.diagram.junctions or composite.strata:
        return None
    defaults: dict[str, list[Hashable]] = {}
    for end, constant in filled.constants.items():
        defaults.setdefault(end.box, []).append((end.port, constant))
    kinds: dict[Hashable, int] = {}
    keys = ((part, input_shapes.get(name), *defaults.get(name, ())) for name, part in parts.items())
    of_box = np.array([kinds.setdefault(key, len(kinds)) for key in keys])
    if len(kinds) * _FEWEST_OF_A_KIND > len(parts):
        return None
    names = list(parts)
    firsts = [names[i] for i in np.unique(of_box, return_index=True)[1]]
    constants = {end: constant for end, constant in filled.constants.items() if end.box in ("", *firsts)}
    filled = replace(filled, wires=_wires_as_matrices(composite, of_box, [*firsts, ""]), constants=constants)
    diagram = type(composite.diagram)()
    return Kinds(composite, Composite(diagram, {name: parts[name] for name in firsts}, filled), of_box)


def _wires_as_matrices(composite: Composite, of_box: Index, firsts: list[str]) -> dict[End, list[Wire]]:
    """The small diagram's wires, by their target. `firsts` names the box that stands for each kind.

    All the wires from one port of one kind to one port of another become a single wire, whose weight is
    their matrix.
    """
    wires = composite.filled.wire_list
    if not wires:
        return {}
    kind = np.append(of_box, len(firsts) - 1)
    sizes = np.bincount(kind)
    place_in_kind = np.empty_like(kind)
    for k, size in enumerate(sizes):
        place_in_kind[kind == k] = np.arange(size)
    box_numbers = {name: i for i, name in enumerate([*composite.parts, ""])}
    sources, source_ports = _numbered(list(map(attrgetter("source"), wires)), box_numbers)
    targets, target_ports = _numbered(list(map(attrgetter("target"), wires)), box_numbers)
    weights = np.fromiter(map(attrgetter("weight"), wires), float, len(wires))

    # Sort the wires by the matrix that they belong to, and within it by row.
    ports_and_kinds = np.array([target_ports, kind[targets], source_ports, kind[sources]])
    matrix_of_wire = np.ravel_multi_index(tuple(ports_and_kinds), ports_and_kinds.max(axis=1) + 1)
    order = np.lexsort((targets, matrix_of_wire))
    found: dict[End, list[Wire]] = {}
    matrices: dict[Hashable, Wires] = {}
    for group in np.split(order, 1 + np.flatnonzero(np.diff(matrix_of_wire[order]))):
        example = wires[group[0]]
        source_kind = int(kind[sources[group[0]]])
        target_kind = int(kind[targets[group[0]]])
        row_lengths = np.bincount(place_in_kind[targets[group]], minlength=sizes[target_kind])
        starts = np.append(0, np.cumsum(row_lengths))
        columns = place_in_kind[sources[group]]
        # Equal matrices are made one, so that a loop reads their weights once.
        key = (source_kind, target_kind, starts.tobytes(), columns.tobytes(), weights[group].tobytes())
        matrix = matrices.setdefault(key, Wires(source_kind, target_kind, starts, columns, weights[group]))
        source = End(firsts[source_kind], example.source.port, True)
        target = End(firsts[target_kind], example.target.port, False)
        found.setdefault(target, []).append(Wire(source, target, matrix))  # type: ignore[arg-type]
    return found


def _numbered(ends: list[End], box_numbers: Mapping[str, int]) -> tuple[Index, Index]:
    """The number of each end's box, and a number for the name of its port."""
    # Many wires share one object as their end, and each object is looked into only once.
    identities = np.fromiter(map(id, ends), np.int64, len(ends))
    _, examples, example_of = np.unique(identities, return_index=True, return_inverse=True)
    distinct = [ends[i] for i in examples.tolist()]
    port_numbers = {port: i for i, port in enumerate(sorted({end.port for end in distinct}))}
    boxes = np.array([box_numbers[end.box] for end in distinct])
    ports = np.array([port_numbers[end.port] for end in distinct])
    return boxes[example_of], ports[example_of]

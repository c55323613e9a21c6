"""A diagram of many boxes of a few kinds, as a small one with a box for each kind.

Its wires are sparse matrices. What composing, and the passes of a run, do to it, they do to every copy.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from math import prod
from operator import itemgetter
from typing import Any

import numpy as np

from machines.expression.matrices import has_products
from machines.model.names import Layout, Shape
from machines.model.spec import Composite
from machines.model.system import OpenSystem
from machines.replicas.copies import Block, Copies, Numbering, Wires
from machines.replicas.unfolding import FoldedSystem
from wiring import End, Wire

# Fewer boxes than this, in all or of each kind, are composed one by one as quickly.
_FEWEST_BOXES, _FEWEST_OF_A_KIND = 100, 20
# Each node of a folded graph is written out for LLVM, which takes about a second for this many.
_MOST_NODES = 5000


@dataclass(frozen=True)
class Kinds:
    """`small` has the first box of each kind; `of_box` is each box's kind. The diagram's own is last."""

    whole: Composite
    small: Composite
    of_box: Any

    def folded(self, system: OpenSystem, bodies: Sequence[OpenSystem]) -> FoldedSystem | None:
        """From the small diagram's system and its boxes'. Events and Python calls are each box's own."""
        is_large = len(system.graph.nodes) > _MOST_NODES
        if is_large or system.triggers or system.callbacks or has_products(system.graph):
            return None
        members = [np.flatnonzero(self.of_box == kind) for kind in range(len(bodies))]
        names, boxes = list(self.whole.parts), [bodies[kind] for kind in self.of_box.tolist()]

        def blocks(counts: list[int]) -> list[Block]:
            sizes = np.array(counts)[self.of_box]
            return [
                Block((k,), count, (np.cumsum(sizes) - sizes)[members[k]]) for k, count in enumerate(counts)
            ]

        numberings = {
            "state": Numbering(blocks([len(body.rates) for body in bodies])),
            "param": Numbering(blocks([body.parameters for body in bodies])),
        }
        shapes = system.shapes[: len(self.whole.outputs)]
        own = Numbering([Block((len(bodies),), sum(map(prod, shapes)), np.array([0]))])
        flow_names = [(f"{name}.", body.flow_names) for name, body in zip(names, boxes, strict=True)]
        return FoldedSystem(
            system,
            Copies([*map(len, members), 1], numberings),
            own.followed_by(blocks([len(body.signals) for body in bodies])),
            Numbering(blocks([len(body.flows) for body in bodies])),
            [*shapes, *(shape for body in boxes for shape in body.shapes)],
            Layout.joined("flow", flow_names) if system.flows else None,
            self.small.states.labels,
            [[names[i] for i in each.tolist()] for each in members],
        )


def kinds_in(composite: Composite, input_shapes: Mapping[str, tuple[Shape, ...]]) -> Kinds | None:
    """Boxes are of one kind if their equations, the shapes of their ports and their defaults are the same."""
    parts, filled = composite.parts, composite.filled
    if len(parts) < _FEWEST_BOXES or composite.diagram.junctions or composite.strata:
        return None
    defaults: dict[str, list[Any]] = {}
    for end, constant in filled.constants.items():
        defaults.setdefault(end.box, []).append((end.port, constant))
    kinds: dict[Any, int] = {}
    keys = ((part, input_shapes.get(name), *defaults.get(name, ())) for name, part in parts.items())
    of_box = np.array([kinds.setdefault(key, len(kinds)) for key in keys])
    if len(kinds) * _FEWEST_OF_A_KIND > len(parts):
        return None
    names = list(parts)
    firsts = [names[i] for i in np.unique(of_box, return_index=True)[1]]
    constants = {end: constant for end, constant in filled.constants.items() if end.box in ("", *firsts)}
    filled = replace(filled, wires=_matrices(composite, of_box, [*firsts, ""]), constants=constants)
    diagram = type(composite.diagram)()
    return Kinds(composite, Composite(diagram, {name: parts[name] for name in firsts}, filled), of_box)


def _matrices(composite: Composite, of_box: Any, firsts: list[str]) -> dict[End, list[Wire]]:
    """For each two wired ports of kinds, one wire between their first boxes. Its weight is `Wires`."""
    kind = np.append(of_box, len(firsts) - 1)
    sizes, order = np.bincount(kind), np.argsort(kind, kind="stable")
    copy = np.empty_like(kind)
    copy[order] = np.arange(len(kind)) - np.repeat([*accumulate(sizes[:-1], initial=0)], sizes)
    boxes = {name: i for i, name in enumerate([*composite.parts, ""])}
    wires = composite.filled.wire_list

    def side(k: int) -> tuple[Any, Any]:
        """Each wire's box, and a number for its port and kind. Many wires have one object as their end."""
        objects = np.fromiter(map(id, map(itemgetter(k), wires)), np.int64, len(wires))
        _, examples, of_wire = np.unique(objects, return_index=True, return_inverse=True)
        ends = [wires[i].target if k else wires[i].source for i in examples.tolist()]
        numbers = {port: i for i, port in enumerate(sorted({end.port for end in ends}))}
        box = np.array([boxes[end.box] for end in ends], dtype=int)[of_wire]
        port = np.array([numbers[end.port] for end in ends], dtype=int)[of_wire]
        return box, port * len(firsts) + kind[box]

    (sources, leaving), (targets, reaching) = side(0), side(1)
    weights = np.fromiter(map(itemgetter(2), wires), float, len(wires))
    pairs = reaching * (leaving.max(initial=0) + 1) + leaving
    order, found = np.lexsort((targets, pairs)), dict[End, list[Wire]]()
    matrices: dict[Any, Any] = {}
    for same in np.split(order, 1 + np.flatnonzero(np.diff(pairs[order]))) if wires else ():
        first = same[0]
        source, target = int(kind[sources[first]]), int(kind[targets[first]])
        starts = np.append(0, np.cumsum(np.bincount(copy[targets[same]], minlength=sizes[target])))
        arrays = starts, copy[sources[same]], weights[same]
        # Equal matrices are one, so that a loop reads their weights once.
        key = source, target, *(each.tobytes() for each in arrays)
        matrix = matrices.setdefault(key, Wires(source, target, *arrays))
        end = End(firsts[target], wires[first].target.port, False)
        found.setdefault(end, []).append(
            Wire(End(firsts[source], wires[first].source.port, True), end, matrix)
        )
    return found

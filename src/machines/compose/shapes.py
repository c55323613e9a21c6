"""Which wires carry vectors. An untyped port takes the shape of what it is fed."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from machines.model.names import Layout, Shape
from machines.model.spec import Composite, GraphBox, ModelSpec, Primitive
from machines.trace.primitive import output_shapes, shape_of
from wiring import End


def declared_inputs(spec: ModelSpec) -> tuple[Shape, ...]:
    """The shapes of a machine's inputs, as far as their types and defaults tell."""
    if isinstance(spec, GraphBox):
        return spec.system.inputs.shapes
    return tuple(shape_of(port.type) or np.shape(port.default) for port in spec.inputs.values())


def input_shapes(name: str, part: ModelSpec, vectors: dict[End, Shape]) -> tuple[Shape, ...]:
    """The shapes of what the box `name` is fed, given what `vector_ports` found."""
    return tuple([vectors.get(End(name, port, False), ()) if vectors else () for port in part.inputs])


def vector_ports(composite: Composite, inputs: tuple[Shape, ...]) -> dict[End, Shape]:
    """The shape of each port that is not a scalar, when the composite's inputs have these shapes."""
    filled = composite.filled
    vectors = {end: shape_of(kind) for end, kind in filled.types.items() if kind.size}
    vectors |= {end: (len(value),) for end, value in filled.constants.items() if isinstance(value, tuple)}
    vectors |= {End("", name, True): s for name, s in zip(composite.inputs, inputs, strict=True) if s}
    known: dict[tuple[ModelSpec, tuple[Shape, ...]], dict[str, Shape]] = {}
    count = -1
    # Shapes spread along wires and through boxes, until no port gains one.
    while count != len(vectors):
        count = len(vectors)
        if vectors:
            _spread_along_wires(composite, vectors)
        for name, part in composite.parts.items():
            key = (part, input_shapes(name, part, vectors))
            if key not in known:
                known[key] = _vector_outputs(*key)
            for port, shape in known[key].items():
                vectors.setdefault(End(name, port, True), shape)
    return vectors


def _spread_along_wires(composite: Composite, vectors: dict[End, Shape]) -> None:
    """Give each untyped target the shape of its first source, unless a matrix of `stratify` lies between."""
    filled = composite.filled
    through_matrix = (
        {End("", name, True) for name in composite.strata.matrices} if composite.strata else set()
    )
    for target, wires in filled.wires.items():
        source = wires[0].source
        if source in vectors and target not in filled.types and source not in through_matrix:
            vectors.setdefault(target, vectors[source])


def _vector_outputs(part: ModelSpec, inputs: tuple[Shape, ...]) -> dict[str, Shape]:
    """The shapes of a machine's outputs that are vectors, when its inputs have these shapes."""
    shapes: Sequence[Shape] = ()
    if inputs in part.systems:
        shapes = part.systems[inputs].shapes
    elif isinstance(part, GraphBox):
        shapes = part.system.shapes
    elif not isinstance(part, Primitive):
        inner = vector_ports(part, inputs)
        shapes = [inner.get(End("", port, False), ()) for port in part.outputs]
    elif not all(port.type for port in part.outputs.values()):
        # It may fail until its inputs have their shapes. If it still does then, composing says so.
        with suppress(Exception):
            shapes = output_shapes(part, Layout("input", part.inputs, inputs))
    return {port: shape for port, shape in zip(part.outputs, shapes, strict=False) if shape}

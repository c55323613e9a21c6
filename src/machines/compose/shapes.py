"""Which wires carry vectors. An untyped port takes the shape of what it is fed."""

from contextlib import suppress

import numpy as np

from machines.model.names import Layout, Shape
from machines.model.spec import Composite, GraphBox, ModelSpec, Primitive
from machines.trace.function import trace
from machines.trace.primitive import readout_function, scope_of, shape_of
from wiring import End


def declared_inputs(spec: ModelSpec) -> tuple[Shape, ...]:
    if isinstance(spec, GraphBox):
        return spec.system.inputs.shapes
    return tuple(shape_of(port.type) or np.shape(port.default) for port in spec.inputs.values())


def input_shapes(name: str, part: ModelSpec, vectors: dict[End, Shape]) -> tuple[Shape, ...]:
    return tuple([vectors.get(End(name, port, False), ()) if vectors else () for port in part.inputs])


def vector_ports(composite: Composite, inputs: tuple[Shape, ...]) -> dict[End, Shape]:
    """The shape of each port that is not a scalar."""
    filled = composite.filled
    vectors = {end: shape_of(kind) for end, kind in filled.types.items() if kind.size}
    vectors |= {end: (len(value),) for end, value in filled.constants.items() if isinstance(value, tuple)}
    vectors |= {End("", name, True): s for name, s in zip(composite.inputs, inputs, strict=True) if s}
    known: dict[tuple[ModelSpec, tuple[Shape, ...]], dict[str, Shape]] = {}
    mixed = {End("", name, True) for name in composite.strata.matrices} if composite.strata else set()
    count = -1
    while count != len(vectors):
        count = len(vectors)
        for target, wires in filled.wires.items() if vectors else ():
            if wires[0].source in vectors and target not in filled.types and wires[0].source not in mixed:
                vectors.setdefault(target, vectors[wires[0].source])
        for name, part in composite.parts.items():
            key = (part, input_shapes(name, part, vectors))
            if key not in known:
                known[key] = _vector_outputs(*key)
            for port, shape in known[key].items():
                vectors.setdefault(End(name, port, True), shape)
    return vectors


def _vector_outputs(part: ModelSpec, inputs: tuple[Shape, ...]) -> dict[str, Shape]:
    shapes: tuple[Shape, ...] = ()
    if inputs in part.systems:
        shapes = part.systems[inputs].shapes
    elif isinstance(part, GraphBox):
        shapes = tuple(part.system.shapes)
    elif not isinstance(part, Primitive):
        inner = vector_ports(part, inputs)
        shapes = tuple(inner.get(End("", port, False), ()) for port in part.outputs)
    elif part.readout is None:
        shapes = part.states.shapes
    elif not all(port.type for port in part.outputs.values()):
        # It may fail until its inputs have their shapes. If it still does then, composing says so.
        with suppress(Exception):
            shapes = trace(
                readout_function(part, scope_of(part, Layout("input", part.inputs, inputs)))
            ).results.shapes
    return {port: shape for port, shape in zip(part.outputs, shapes, strict=False) if shape}

"""Which wires carry vectors. An untyped port takes the shape of what it is fed."""

from contextlib import suppress

import numpy as np

from machines.define.names import Layout, Shape
from machines.define.structure import Composite, Primitive, Structure
from machines.trace.body import readout_role, scope_of, shape_of
from machines.trace.function import trace
from wiring.parts import End


def declared_inputs(structure: Structure) -> tuple[Shape, ...]:
    return tuple(shape_of(port.type) or np.shape(port.default) for port in structure.inputs.values())


def input_shapes(name: str, part: Structure, vectors: dict[End, Shape]) -> tuple[Shape, ...]:
    return tuple([vectors.get(End(name, port, False), ()) if vectors else () for port in part.inputs])


def vector_ports(composite: Composite, inputs: tuple[Shape, ...]) -> dict[End, Shape]:
    """The shape of each port that is not a scalar."""
    filled = composite.filled
    vectors = {end: shape_of(kind) for end, kind in filled.types.items() if kind.size}
    vectors |= {end: (len(value),) for end, value in filled.constants.items() if isinstance(value, tuple)}
    vectors |= {End("", name, True): s for name, s in zip(composite.inputs, inputs, strict=True) if s}
    known: dict[tuple[Structure, tuple[Shape, ...]], dict[str, Shape]] = {}
    count = -1
    while count != len(vectors):
        count = len(vectors)
        for target, wires in filled.wires.items() if vectors else ():
            if wires[0].source in vectors and target not in filled.types:
                vectors.setdefault(target, vectors[wires[0].source])
        for name, part in composite.parts.items():
            key = (part, input_shapes(name, part, vectors))
            if key not in known:
                known[key] = _vector_outputs(*key)
            for port, shape in known[key].items():
                vectors.setdefault(End(name, port, True), shape)
    return vectors


def _vector_outputs(part: Structure, inputs: tuple[Shape, ...]) -> dict[str, Shape]:
    shapes: tuple[Shape, ...] = ()
    if inputs in part.bodies:
        shapes = part.bodies[inputs].shapes
    elif not isinstance(part, Primitive):
        inner = vector_ports(part, inputs)
        shapes = tuple(inner.get(End("", port, False), ()) for port in part.outputs)
    elif part.readout is None:
        shapes = part.states.shapes
    elif not all(port.type for port in part.outputs.values()):
        # It may fail until its inputs have their shapes. If it still does then, composing says so.
        with suppress(Exception):
            shapes = trace(
                readout_role(part, scope_of(part, Layout("input", part.inputs, inputs)))
            ).results.shapes
    return {port: shape for port, shape in zip(part.outputs, shapes, strict=False) if shape}

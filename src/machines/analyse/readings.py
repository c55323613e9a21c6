"""Reading states, outputs and flows at an equilibrium, by name."""

import numpy as np

from machines.analyse.vector_field import CompiledFunction, VectorField
from machines.expression.lags import steady
from machines.expression.tables import Array
from machines.integrate.output import layout_for


def read_at_rest(field: VectorField, name: str, t: float, y: Array, values: Array) -> Array:
    """What the name stands for, with a last axis for the rows."""
    states = field.spec.states
    layout = layout_for(
        name,
        states,
        lambda: field.remember("outputs", lambda: field.system.reading_names(field.spec.signals)),
    )
    if layout is not states:
        y = field.remember("readings", lambda: _readings(field))(t, y, values)
    return np.asarray(layout.reading(name).read(y.T))


def _readings(field: VectorField) -> CompiledFunction:
    graph = field.graph.copy()
    return CompiledFunction(graph, steady(graph, field.system.readings, {}), field.parameters)

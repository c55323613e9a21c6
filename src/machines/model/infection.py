"""The mark that tells new infections from other flows."""

from contextvars import ContextVar
from functools import partial
from typing import TypeVar, cast

import numpy as np

from machines.expression.arrays import elementwise
from machines.expression.graph import Graph
from machines.expression.tracer import Tracer, apply, node_of
from machines.model.names import Numbers

_T = TypeVar("_T")
# The data of an `infection` node whose infections come from outside.
IMPORTED = "imported"


class Marking:
    """How the marked terms of a function that cannot be traced are found: it is called with them scaled.

    Attributes:
        scales: The factors for the terms that are not imported, and for those that are.
        used: Which of those two kinds the function has marked, as values of `imported`.
    """

    def __init__(self, scale: float = 1.0, imported: float = 1.0) -> None:
        self.scales = (scale, imported)
        self.used: set[bool] = set()


# Set while an untraced function is being called.
MARKING: ContextVar[Marking | None] = ContextVar("marking", default=None)
# The graph into which a function is being traced, so that a plain number can be marked too.
TRACED_INTO: ContextVar[Graph | None] = ContextVar("traced into", default=None)


def infection(term: _T, imported: bool = False) -> _T:
    """Mark a term as new infections, for R0. Its value is unchanged.

    An `imported` infection comes from outside: R0, the disease-free state and `outbreak_chance` take it
    as 0. In `dynamics`, mark the lagged copy of a marked term too, as both are the same infections.
    """
    value: Numbers = term
    if imported and (graph := TRACED_INTO.get()):
        value = elementwise(lambda each: Tracer(graph, node_of(graph, each)), value)
    if isinstance(value, Tracer) or getattr(value, "dtype", None) == np.dtype(object):
        return cast(_T, elementwise(partial(apply, "infection", data=IMPORTED if imported else None), value))
    marking = MARKING.get()
    if marking is None:
        return term
    marking.used.add(bool(imported))
    scale = marking.scales[bool(imported)]
    return term if scale == 1 else cast(_T, np.multiply(value, scale))

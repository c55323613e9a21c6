"""The mark that tells new infections from other flows."""

from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from machines.expression.arrays import elementwise
from machines.expression.graph import Graph
from machines.expression.tracer import Tracer, apply, node_of

_T = TypeVar("_T")
# The data of an `infection` node whose infections come from outside.
IMPORTED = "imported"


class Marking:
    """A function that cannot be traced shows its marked terms by being called with them scaled."""

    def __init__(self, scale: float = 1.0, imported: float = 1.0) -> None:
        # Both are by whether a term is imported.
        self.scales, self.used = (scale, imported), set[bool]()


MARKING: ContextVar[Marking | None] = ContextVar("marking", default=None)
# The graph into which a function is being traced, so that a plain number can be marked too.
TRACED_INTO: ContextVar[Graph | None] = ContextVar("traced into", default=None)


def infection(term: _T, imported: bool = False) -> _T:
    """Mark a term as new infections, for R0. Its value is unchanged.

    An `imported` infection comes from outside: R0, the disease-free state and `outbreak_chance` take it
    as 0. In `dynamics`, mark the lagged copy of a marked term too, as both are the same infections.
    """
    value: Any = term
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

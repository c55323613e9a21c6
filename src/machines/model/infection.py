"""The mark that tells new infections from other flows."""

from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

from machines.expression.arrays import elementwise
from machines.expression.tracer import Tracer, apply

_T = TypeVar("_T")


class Marking:
    """A function that cannot be traced shows its marked terms by being called with them scaled."""

    def __init__(self, scale: float) -> None:
        self.scale, self.used = scale, False


MARKING: ContextVar[Marking | None] = ContextVar("marking", default=None)


def infection(term: _T) -> _T:
    """Mark a term as new infections, for R0. Its value is unchanged.

    Mark the lagged copy of a marked term too, as both are the same infections.
    """
    value: Any = term
    if isinstance(value, Tracer) or getattr(value, "dtype", None) == np.dtype(object):
        return cast(_T, elementwise(lambda each: apply("infection", each), value))
    marking = MARKING.get()
    if marking is None:
        return term
    marking.used = True
    return term if marking.scale == 1 else cast(_T, np.multiply(value, marking.scale))

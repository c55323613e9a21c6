"""The gamma function's family, as C's library has it: a pole gives infinity or NaN, never an exception."""

import math
from typing import Any, TypeAlias

import numpy as np

# The class is defined above the table of operations, which needs this file.
_Tracer: TypeAlias = Any
# The recurrence moves the argument up by this much, where the series below is good to rounding.
_SHIFT = 12
# B₂ₖ / 2k, of the asymptotic series in Abramowitz and Stegun, Handbook of Mathematical Functions, 6.3.18.
_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760)


def gamma(a: float) -> float:
    try:
        return math.gamma(a)
    except OverflowError:
        return math.copysign(math.inf, a)
    except ValueError:
        return math.nan if a else math.copysign(math.inf, a)


def log_gamma(a: float) -> float:
    """log |Γ(a)|"""
    try:
        return math.lgamma(a)
    except (OverflowError, ValueError):
        return math.inf


def digamma(a: _Tracer) -> _Tracer:
    """Γ′/Γ of a tracer. C's library lacks it; made of other operations, it has derivatives of its own."""
    x = (a > 0).where(a, 1 - a)
    inverse = 1 / (x + _SHIFT)
    tail = 0.0
    for coefficient in reversed(_SERIES):
        tail = (tail + coefficient) * (inverse * inverse)
    # Divisions are slow, so each makes two terms of the recurrence.
    steps = sum((2 * x + (2 * k + 1)) / ((x + k) * (x + (k + 1))) for k in range(0, _SHIFT, 2))
    value = -np.log(inverse) - 0.5 * inverse - tail - steps
    # The reflection formula, for an argument that is not positive.
    return (a > 0).where(value, value - math.pi / np.tan(math.pi * (a > 0).where(0, a)))

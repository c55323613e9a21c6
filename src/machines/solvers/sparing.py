"""Sparing a large run the polynomials that nothing will read. Writing them empties the cache."""

from ctypes import Structure
from typing import Any

from machines.native.functions import doubles, kernel
from machines.native.view import fields


class Sparing(Structure):
    """If it has `times`, only the steps that hold one of these `count` are written. Some have `passed`."""

    _fields_ = fields("times count passed", "")


@kernel
def holds_a_time(sparing: Any, step: Any, end: float) -> bool:
    times = doubles(sparing.times)
    while sparing.passed < sparing.count and times[sparing.passed] < step.t:
        sparing.passed += 1
    # The first step also serves a time that is a rounding error before it.
    return bool(step.piece == 0 or (sparing.passed < sparing.count and times[sparing.passed] < end))

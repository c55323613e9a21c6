"""Weighted sums of the stages of a large model, which wait for memory and not for arithmetic.

Each core takes a range of the states. It goes through that a block at a time, so that several sums of the
same stages read them from memory once.
"""

from ctypes import Structure

from machines.compile.vectors import weighted_sum
from machines.native.functions import doubles, entry, record_at
from machines.native.view import fields

# With fewer states, all the stages lie in one core's cache.
LONG = 6000
_BLOCK = 240
MOST_SUMS = 8


class Sum(Structure):
    """The arguments of `weighted_sum`, by address."""

    _fields_ = fields("out base weights gap count", "scale")


class LongRows(Structure):
    """`count` of the `sums` are to be made of the `stages`, which are `stride` numbers apart.

    `kernel` is the address of `sum_range`, or 0 for a small model, and `share` that of `cores.sharer`.
    """

    _fields_ = fields("kernel share sums count stages stride", "")


_rows_at, sum_at = record_at(LongRows), record_at(Sum)
SUM_BYTES = 8 * len(Sum._fields_)


def _sum_range(t: float, at: int, memory: int, out: int, context: int, first: int, end: int) -> int:
    """It has the arguments of any kernel that cores share."""
    rows = _rows_at(at)
    for i in range(first, end, _BLOCK):
        stages, n = doubles(rows.stages + 8 * i), min(_BLOCK, end - i)
        for k in range(rows.count):
            each = sum_at(rows.sums + k * SUM_BYTES)
            target, base, weights = (
                doubles(each.out + 8 * i),
                doubles(each.base + 8 * i),
                doubles(each.weights),
            )
            weighted_sum(target, base, each.scale, stages, rows.stride, weights, each.gap, each.count, n)
    return 0


sum_range = entry(_sum_range, "idiiiiii")

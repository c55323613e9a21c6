"""What a random run keeps: a row at each output time, and the integrals of readings up to then."""

import math
from ctypes import Structure
from typing import Any

from machines.native.functions import call_routine, doubles, integers, native
from machines.native.view import fields
from machines.stochastic.samplers.pieces import value_at

_TOLERANCE = 1e-8


class Record(Structure):
    """A row of `out` has the numbers of x in `columns`, then the `readings` that `routine` gives.

    If it `integrates`, their integrals take their place: `sums` has those, and room for five more sets.
    They reach to `summed`, by Simpson's rule on stretches no longer than `longest`. Nothing is to do until
    after `due`. The `changing` states in `continuous` follow the step's polynomial, into `scratch`.
    """

    _fields_ = fields(
        "times count next out columns width routine memory context readings integrates sums "
        "continuous changing scratch",
        "due summed longest",
    )


@native
def fill_continuous(record: Any, step: Any, t: float, x: Any) -> None:
    for k in range(record.changing):
        state = integers(record.continuous)[k]
        x[state] = value_at(step, state, t)


@native
def _states(process: Any, step: Any, t: float) -> Any:
    record, x = process.record, doubles(process.x)
    if not record.changing:
        return x
    scratch = doubles(record.scratch)
    for i in range(process.size):
        scratch[i] = x[i]
    fill_continuous(record, step, t, scratch)
    return scratch


@native
def write_row(process: Any, t: float, states: Any) -> None:
    record, x = process.record, doubles(process.x)
    at = record.out + 8 * record.next * (record.width + record.readings)
    for k in range(record.width):
        i = integers(record.columns)[k]
        doubles(at)[k] = states[i] if i < process.size else x[i]
    rest = doubles(at + 8 * record.width)
    if record.integrates:
        for k in range(record.readings):
            rest[k] = doubles(record.sums)[k]
    elif record.readings:
        call_routine(record.routine, t, states, record.memory, rest, record.context)
    record.next += 1


@native
def catch_up(process: Any, step: Any, t: float) -> None:
    """Record all that comes before t."""
    record = process.record
    while True:
        due = doubles(record.times)[record.next] if record.next < record.count else math.inf
        if record.integrates:
            _integrate(process, step, min(due, t))
        if due >= t:
            record.due = -math.inf if record.integrates else due
            return
        write_row(process, due, _states(process, step, due))


@native
def _integrate(process: Any, step: Any, end: float) -> None:
    record, n = process.record, process.record.readings
    sums, h = doubles(record.sums), record.longest
    while record.summed < end:
        a = record.summed
        h = min(h, end - a)
        for k in range(5):
            t, out = a + k * h / 4, doubles(record.sums + 8 * n * (k + 1))
            call_routine(record.routine, t, _states(process, step, t), record.memory, out, record.context)
        is_rough = False
        for i in range(n):
            ends, quarters, middle = (
                sums[i + n] + sums[i + 5 * n],
                sums[i + 2 * n] + sums[i + 4 * n],
                sums[i + 3 * n],
            )
            error, sums[i + n] = (
                abs(ends - 4 * quarters + 6 * middle),
                h * (ends + 4 * quarters + 2 * middle) / 12,
            )
            is_rough |= h * error > _TOLERANCE * (abs(sums[i]) + abs(sums[i + n]))
        if is_rough and h > 1e-12 * max(process.end - process.start, abs(a)):
            h /= 2
            continue
        for i in range(n):
            sums[i] += sums[i + n]
        record.summed, h = end if h == end - a else a + h, min(2 * h, record.longest)

"""The loop of a map, u ← f(u, t), for a run in which nothing else moves."""

import math
from ctypes import Structure

from machines.native.functions import doubles, entry, integers, record_at
from machines.native.view import fields
from machines.solvers.state import run_at
from machines.solvers.step import SPARE, Y, begin_piece, call, row


class Map(Structure):
    """`routine` gives the next values of the `size` states in `states`, none of which may pass its `floor`.

    A step at one of `times` reads that time, or if `is_forward` the time of the step before.
    """

    _fields_ = fields("routine size states floors times is_forward", "")


map_at = record_at(Map)


def _iterate(at: int, map_address: int, first: int, end: int) -> int:
    """The position of the first step not taken. It stops short of a bad value, and when room runs out."""
    run, own = run_at(at), map_at(map_address)
    step, times, states, floors = run.step, doubles(own.times), integers(own.states), doubles(own.floors)
    y, new = row(step, Y), row(step, SPARE)
    for k in range(first, end):
        if step.piece + 3 > run.capacity:
            return k
        call(step, own.routine, times[k - own.is_forward], y, new)
        for j in range(own.size):
            if not floors[j] <= new[j] < math.inf:
                return k
        begin_piece(step, 0)
        for j in range(own.size):
            y[states[j]] = new[j]
        step.t, step.piece, run.steps = times[k], step.piece + 1, run.steps + 1
    return end


iterate = entry(_iterate, "iiiii")

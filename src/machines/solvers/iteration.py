"""The loop of a map, u ← f(u, t), for a run in which nothing else moves."""

import math
from ctypes import Structure

from machines.native.functions import doubles, entry, integers
from machines.native.records import Address, record
from machines.solvers.step import SPARE, Step, Y, begin_piece, call, row


@record
class Map(Structure):
    """A discrete machine's update, for compiled code.

    Attributes:
        routine: The model's routine for the next values of the states that the map sets.
        size: How many states it sets.
        states: Their positions among all the states.
        floors: The least value that each may take without a warning.
        times: The times of the map's steps.
        is_forward: Whether a step's formulas read the time of the step before, and not its own.
    """

    routine: Address
    size: int
    states: Address
    floors: Address
    times: Address
    is_forward: bool


def _iterate(update: Map, step: Step, first: int, end: int) -> int:
    """Take the steps from `first` to before `end`, each of which fills one piece of the dense output.

    It stops short of a bad value, for Python to report, and returns the position of the first step not taken.
    """
    times, states, floors = doubles(update.times), integers(update.states), doubles(update.floors)
    y, new = row(step, Y), row(step, SPARE)
    for k in range(first, end):
        call(step, update.routine, times[k - update.is_forward], y, new)
        for j in range(update.size):
            if not floors[j] <= new[j] < math.inf:
                return k
        begin_piece(step, 0)
        for j in range(update.size):
            y[states[j]] = new[j]
        step.t = times[k]
        step.piece += 1
    return end


iterate = entry(_iterate)

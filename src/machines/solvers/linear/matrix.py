"""The matrix W = I/(γh) − J of an implicit step, J being the Jacobian.

Its pivots are taken from the diagonal. That is the same in any units, where an exchange of rows would mix the
rounding errors of a population of millions into an infected share of 10⁻²⁰. A poor pivot fails the step's
error test, and a shorter step has a heavier diagonal.
"""

import math
from ctypes import Structure

from machines.native.functions import call_entry, call_routine, doubles, integers, native, record_at
from machines.native.records import Address, Doubles, record
from machines.native.view import UNANSWERED
from machines.solvers.step import Step, before_stop


@record
class NewtonMatrix(Structure):
    """W and its factors, for one run.

    Attributes:
        routine, memory, context: The model's routine for the entries of J, and what it works in.
        entries: Those entries, followed by one 0.
        count: How many entries there are.
        states: The number of states.
        size: The number of W's rows: the states, and then totals of them, which have no 1/(γh).
        factors: The numbers of W, and later of its factors.
        stored: How many numbers that is.
        places: For each entry, its place in `factors`.
        diagonal_entries: For each state, which entry is on its diagonal. It is the last, 0, if none is.
        diagonal_places: For each state, the place of its diagonal in `factors`.
        factor, solve: The functions for a dense or for a sparse W.
        pattern: The indices that the sparse functions need.
        work: One row of scratch space, which the dense functions leave at zero.
    """

    routine: Address
    memory: Address
    context: Address
    entries: Address
    count: int
    states: int
    size: int
    factors: Address
    stored: int
    places: Address
    diagonal_entries: Address
    diagonal_places: Address
    factor: Address
    solve: Address
    pattern: Address
    work: Address


matrix_at = record_at(NewtonMatrix)


@native
def find_jacobian(matrix: NewtonMatrix, step: Step, t: float, y: Doubles) -> None:
    entries = doubles(matrix.entries)
    call_routine(matrix.routine, before_stop(step, t), y, matrix.memory, entries, matrix.context)
    integers(step.context)[UNANSWERED] += integers(matrix.context)[UNANSWERED]


@native
def diagonal_entry(matrix: NewtonMatrix, state: int) -> float:
    """J's diagonal entry."""
    return _finite(doubles(matrix.entries)[integers(matrix.diagonal_entries)[state]])


@native
def factor(matrix: NewtonMatrix, shift: float) -> bool:
    """Factor shift·I − J, and say whether that could be done."""
    factors, entries, places = doubles(matrix.factors), doubles(matrix.entries), integers(matrix.places)
    for k in range(matrix.stored):
        factors[k] = 0.0
    for k in range(matrix.count):
        factors[places[k]] = -_finite(entries[k])
    for i in range(matrix.states):
        factors[integers(matrix.diagonal_places)[i]] += shift
    return call_entry(matrix.factor, matrix) > 0


@native
def solve(matrix: NewtonMatrix, right: Doubles, out: Doubles) -> None:
    """Solve W·out = right, once W has been factored."""
    call_entry(matrix.solve, matrix, right, out)


@native
def _finite(entry: float) -> float:
    """A square root has no finite slope at zero. The error control makes up for leaving it out."""
    return entry if math.isfinite(entry) else 0.0

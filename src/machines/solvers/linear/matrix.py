"""The matrix W = I/(γh) − J of an implicit step, J being the Jacobian.

Its pivots are taken from the diagonal. That is the same in any units, where an exchange of rows would mix the
rounding errors of a population of millions into an infected share of 10⁻²⁰. A poor pivot fails the step's
error test, and a shorter step has a heavier diagonal.
"""

from ctypes import Structure
from typing import Any

from machines.native.functions import call_entry, call_routine, doubles, integers, native, record_at
from machines.native.view import UNANSWERED, fields
from machines.solvers.step import before_stop


class NewtonMatrix(Structure):
    """`routine` works in `memory` and `context`, and puts J's `count` `entries` before a last one that is 0.

    W has `size` rows: the `states`, then totals, which have no 1/(γh). It takes up `stored` numbers of
    `factors`, and entry k goes to `places[k]`. State i has the entry `diagonal[i]` and the place `middle[i]`.
    `factor` and `solve` are the functions of a dense or a sparse W, which have `pattern` and `work` to use.
    """

    _fields_ = fields(
        "routine memory context entries count size states factors stored places diagonal middle "
        "factor solve pattern work",
        "",
    )


matrix_at = record_at(NewtonMatrix)


@native
def find_jacobian(matrix: Any, step: Any, t: float, y: Any) -> None:
    entries = doubles(matrix.entries)
    call_routine(matrix.routine, before_stop(step, t), y, matrix.memory, entries, matrix.context)
    integers(step.context)[UNANSWERED] += integers(matrix.context)[UNANSWERED]


@native
def self_slope(matrix: Any, state: int) -> float:
    """J's diagonal entry."""
    return _finite(doubles(matrix.entries)[integers(matrix.diagonal)[state]])


@native
def factor(matrix: Any, shift: float) -> bool:
    """Factor shift·I − J, and say whether that could be done."""
    factors, entries, places = doubles(matrix.factors), doubles(matrix.entries), integers(matrix.places)
    for k in range(matrix.stored):
        factors[k] = 0.0
    for k in range(matrix.count):
        factors[places[k]] = -_finite(entries[k])
    for i in range(matrix.states):
        factors[integers(matrix.middle)[i]] += shift
    return call_entry(matrix.factor, matrix, 0, 0) > 0


@native
def solve(matrix: Any, right: Any, out: Any) -> None:
    """W·out = right."""
    call_entry(matrix.solve, matrix, right, out)


@native
def _finite(entry: float) -> float:
    """A root has no slope at zero. The error control makes up for the entry that is left out."""
    return entry if entry - entry == 0 else 0.0

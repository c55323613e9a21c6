"""The state of a run, which Python and the compiled loop share: one small record for each concern."""

from ctypes import Structure

from machines.native.functions import record_at
from machines.native.records import Address, record
from machines.solvers.controller import Controller
from machines.solvers.lags import Breakpoints, LagLengths
from machines.solvers.roots import Budget, Roots
from machines.solvers.selector import Selector
from machines.solvers.step import Step
from machines.solvers.stops import Stops
from machines.solvers.underflow import Underflow

# The loop's status, which says why it came back to Python.
GOING = 0  # It has no reason to.
REACHED = 1  # It is at `stops.until`: the end of the run, or the time of an event.
FIRED = 2  # The condition of an event has crossed zero.
FULL = 3  # The dense output or the table of breakpoints needs more room.
PAUSED = 4  # It has spent its budget, or the jumps of a stochastic run need Python.
STIFF = 5  # It wants the implicit method, which needs the Jacobian.
STUCK = 6  # Even the shortest step has failed.
RAISED = 7  # One of the user's functions has raised an exception.
NEGATIVE = 8  # A watched state has gone below zero.
RETURNED = 9  # An infection is growing back from below its tolerance.
NEEDS_STEP = 10  # SciPy is to take the next step.
REFUSED_STEP = 11  # SciPy is to take its last step again, with the length `control.h`.


@record
class Jumps(Structure):
    """The hook through which the jumps of a stochastic run happen along the solver's steps.

    Attributes:
        routine: A function of (jumps, step, end) that lets jumps happen up to `end` at most. It returns the
            time that it has reached, and writes the states at that time to the row NEXT.
        has_cut: Set by the routine if a jump has changed the rates, so that the solver must restart.
        status: Set by the routine to something other than 0 if it needs Python.
    """

    routine: Address
    has_cut: bool
    status: int


@record
class IntegratorState(Structure):
    """All that the compiled loop knows. Only the loop itself sees the whole; its parts get what they use.

    Attributes:
        step: The step that is being taken.
        control: The control of its length.
        selector: The choice of its method.
        stops: The times, known ahead, at which a step must end.
        roots: The events and switches that are found along each step.
        breakpoints: The discontinuities that come back through lags.
        lags: The lengths of the lags, for an implicit method.
        underflow: The monitor of infections that fall below their tolerance.
        budget: The work that is left before the loop pauses.
        jumps: The `Jumps` of a stochastic run, or 0.
        restarts: Whether the states or the rates may have jumped since the last step.
        watches_signs: Whether any state is watched for going negative.
        capacity: How many pieces the dense output has room for.
        steps: How many steps have been accepted.
        offered: The end of a step that SciPy has taken and the loop has yet to accept, or NaN.
    """

    step: Step
    control: Controller
    selector: Selector
    stops: Stops
    roots: Roots
    breakpoints: Breakpoints
    lags: LagLengths
    underflow: Underflow
    budget: Budget
    jumps: Address
    restarts: bool
    watches_signs: bool
    capacity: int
    steps: int
    offered: float


jumps_at = record_at(Jumps)

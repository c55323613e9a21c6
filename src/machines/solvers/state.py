"""The state of a run, which Python and the compiled loop share: one small record for each concern."""

from ctypes import Structure

from machines.native.functions import record_at
from machines.native.view import fields
from machines.solvers.controller import Controller
from machines.solvers.lags import Breakpoints, LagLengths
from machines.solvers.roots import Roots
from machines.solvers.stabilizing import Stabilizing
from machines.solvers.step import Step
from machines.solvers.stiffness import Switching
from machines.solvers.stops import Stops
from machines.solvers.underflow import Underflow

# Why the loop came back.
GOING, REACHED, FIRED, FULL, PAUSED, STIFF, STUCK, RAISED, NEGATIVE, RETURNED, YOUR_TURN = range(11)


class Budget(Structure):
    """The loop pauses, to allow an interrupt, after each `allowance` of steps. It has `spent` some."""

    _fields_ = fields("allowance spent", "")


class Jumps(Structure):
    """In a random run, `routine(jumps, step, end)` lets jumps happen along a step, and says how far.

    It writes the states then to the row NEXT. It sets `has_cut` if a jump has changed the rates, and a
    `status` other than 0 if it needs Python.
    """

    _fields_ = fields("routine has_cut status", "")


class IntegratorState(Structure):
    """Without a `stepper`, Python takes the steps, and `offered` is the end of one that waits, or NaN.

    `restarts` is set where the rates may have jumped. The dense output has room for `capacity` pieces.
    """

    _fields_ = (
        ("step", Step),
        ("control", Controller),
        ("stabilizing", Stabilizing),
        ("switching", Switching),
        ("stops", Stops),
        ("roots", Roots),
        ("breakpoints", Breakpoints),
        ("lags", LagLengths),
        ("underflow", Underflow),
        ("budget", Budget),
        *fields("stepper jumps restarts watches_signs capacity steps implicit_steps", "offered"),
    )


run_at, jumps_at = record_at(IntegratorState), record_at(Jumps)

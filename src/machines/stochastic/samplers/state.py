"""The state of a random run, which Python and the compiled loops share: one small record for each concern."""

from ctypes import Structure

from machines.native.functions import record_at
from machines.native.view import fields
from machines.solvers.state import Jumps
from machines.stochastic.samplers.propensities import Propensities
from machines.stochastic.samplers.random import Stream
from machines.stochastic.samplers.record import Record
from machines.stochastic.samplers.waits import Waits

# Why a loop came back.
GOING, PAUSED, FULL, BAD_RATE, DRAINED = range(5)
# What a flow needs besides adding its changes: the rates between jumps read what it changes; it touches a
# stage, or a state that is not a plain count; it carries a wait along.
COUPLED, CAREFUL, MOVE = 1, 2, 4


class Stoichiometry(Structure):
    """Flow j adds `amounts[e]` to `states[e]`, for e from `starts[j]` up to the next. Sources come first.

    `kinds` has each flow's needs. `members` has how many individuals one unit of each state is: 0 if it is
    continuous.
    """

    _fields_ = fields("starts states amounts kinds members", "")


class Process(Structure):
    """`x` has the `size` states and then, from `counts` on, how often each flow has happened.

    The next jump comes when the total propensity has used up `hazard`, and `share` picks its flow. After
    `until_pause` more operations the loop pauses. At a fault, `flow` and `state` are its cause. `leaps` is
    room for a leap's sums.
    """

    _fields_ = (
        ("jumps", Jumps),
        ("stream", Stream),
        ("changes", Stoichiometry),
        ("rates", Propensities),
        ("waits", Waits),
        ("record", Record),
        *fields("x size counts flow state until_pause leaps", "t hazard share start end dt change"),
    )


process_at = record_at(Process)

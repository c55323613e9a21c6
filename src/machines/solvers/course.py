"""The state of a run, which Python and the compiled loop share."""

from ctypes import Structure

from machines.compile.view import fields

# Why the loop came back.
GOING, REACHED, FIRED, FULL, PAUSED, STIFF, STUCK, RAISED, NEGATIVE, RETURNED, YOUR_TURN = range(11)

# Rows of `rows`, with a number for each state. The stages' rates are the last seven.
Y, NEXT, STAGE, SPARE, ZEROS, ATOL, PEAK, NONNEGATIVE, TROUGH, K = range(10)
ROWS = K + 7

# Rows of `margins`, with a number for each watched margin.
SIDE, NEW_SIDE, DEAD, DIRECTION, CROSSED, LEFT, MIDDLE, RIGHT, FIRST, LAST, NUDGED, MARGIN_ROWS = range(12)


class IntegratorState(Structure):
    _fields_ = fields(
        # The model's routines and their workspace; how many states, guards, margins and conditions it has.
        "field clock watch memory context size own guards watched conditions "
        # Where the arrays, the tape of steps and the table of breaks are, and how many pieces they can hold.
        "rows readings margins tape breaks pieces capacity break_capacity "
        # The method, and how many guards it heeds. With `external`, Python takes the steps and offers them.
        "tableau stages heeded fixed external offered may_hand_over delayed checks_sign checks_troughs faint "
        # `fresh` is set where the rate may have jumped, and `echoes` is how often that jump will echo.
        # The loop pauses after each `allowance` of steps, of which it has `spent` some.
        "fresh echoes most_echoes blind hasty forced stiff allowance spent steps rejected evaluations",
        # The run goes to `until`; the next switch in time is at `stop`, and the last was `gap` before.
        "t h start until stop gap longest rtol error log_error stride "
        # A step that fails by more than `alarm` may hold a jump, so the loop is wary until its end.
        # A switch on the states is expected before `switch_by`.
        "alarm wary_until switch_by "
        # One of SciPy's steps costs `dearness` of ours. Ours are stiff if h·λ is above `stiffness`.
        "offered_end longest_offered dearness stiffness",
    )

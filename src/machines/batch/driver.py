"""The compiled loop that keeps the SIMD lanes full.

Each lane holds one run. One call of the step routine (see `step.py`) attempts a step in every lane. This loop
then stores the output times that each lane has passed, and gives a lane whose run has ended the next run.

The lanes' numbers lie in a block of rows, with a column for each lane. The rows are, in order:

- the control rows that are named below;
- a row for each state, then for each state's rate, then for each state's lowest value so far;
- `COEFFICIENTS` rows for each sampled state: its polynomial over the last step, in the share of that step.
"""

from ctypes import Structure

from machines.native.functions import (
    call_routine,
    doubles,
    doubles_from,
    entry,
    inlined,
    integers,
    native,
)
from machines.native.records import Address, record

TIME = 0
NEXT_STEP = 1  # The size of the step to attempt next. It is 0 when a run begins.
LAST_STEP = 2  # The size of the step that was last attempted.
ERROR_ROOT = 3  # The sixteenth root of the last accepted step's error, for the step size controller.
HEALTH = 4  # It turns negative, and stays so, if the run needs something that only the full solver does.
TO_SWITCH = 5  # A length of time within which a time switch is known to lie, or 0.
CONTROL_ROWS = 6
ROWS_FOR_A_STATE = 3
# The dense output of the Dormand-Prince pair is a quartic.
COEFFICIENTS = 5
# The number of steps of a run that the lanes have not done.
UNFINISHED = -1
_IDLE = -1


@record
class LaneBatch(Structure):
    """Some runs of one system, and the lanes that work through them.

    Attributes:
        prepare: The routine that computes what depends only on the parameters, or 0.
        step: The routine that attempts one step in every lane.
        lanes: The number of lanes.
        memory: The routines' memory, which begins with a row of lanes for each parameter.
        fixed: Where in that memory `prepare` writes.
        block: The block that the module's docstring describes.
        lane_runs: For each lane, the number of its run.
        lane_outputs: For each lane, the position of its next output time.
        lane_turns: For each lane, how many steps the lanes had taken when its run began.
        size: The number of states.
        parameters: The length of a run's parameter vector.
        runs: The number of runs.
        values: The parameter vector of each run.
        starts: The initial state of each run.
        times: The output times.
        count: The number of output times, which is at least 1.
        columns: The positions of the states to store.
        width: The number of states to store.
        out: The results, by run, output time and column.
        steps: For each run, the number of steps that it took, or `UNFINISHED`.
        most_steps: A run is left unfinished if it needs more steps than this.
        start: The time at which the runs start.
        shortest: A run is left unfinished if it needs a step as short as this.
    """

    prepare: Address
    step: Address
    lanes: int
    memory: Address
    fixed: Address
    block: Address
    lane_runs: Address
    lane_outputs: Address
    lane_turns: Address
    size: int
    parameters: int
    runs: int
    values: Address
    starts: Address
    times: Address
    count: int
    columns: Address
    width: int
    out: Address
    steps: Address
    most_steps: int
    start: float
    shortest: float


def _drive(batch: LaneBatch) -> int:
    run_batch(batch)
    return 0


drive = entry(_drive)


@inlined
def run_batch(batch: LaneBatch) -> None:
    """Do all the runs, filling `out` and `steps`."""
    # What the innermost loop reads is fetched once, as it runs for every lane after every step.
    lanes = batch.lanes
    times = doubles(batch.times)
    lane_times = doubles_from(batch.block, TIME * lanes)
    lane_next_steps = doubles_from(batch.block, NEXT_STEP * lanes)
    lane_runs = integers(batch.lane_runs)
    lane_outputs = integers(batch.lane_outputs)
    lane_turns = integers(batch.lane_turns)
    for lane in range(lanes):
        lane_runs[lane] = _IDLE
    begun = ended = turn = 0
    while ended < batch.runs:
        if begun - ended < lanes and begun < batch.runs:
            begun = _fill_idle_lanes(batch, begun, turn)
        call_routine(batch.step, 0.0, batch.block, batch.memory, batch.block, batch.block)
        turn += 1
        for lane in range(lanes):
            if lane_runs[lane] == _IDLE:
                continue
            steps = turn - lane_turns[lane]
            # The second comparison is false for a step size that is NaN, too.
            can_go_on = steps <= batch.most_steps and lane_next_steps[lane] > batch.shortest
            has_output = times[lane_outputs[lane]] <= lane_times[lane]
            if (has_output or not can_go_on) and _has_ended(batch, lane, steps, can_go_on):
                lane_runs[lane] = _IDLE
                ended += 1


@native
def _fill_idle_lanes(batch: LaneBatch, next_run: int, turn: int) -> int:
    """Begin runs from `next_run` on, and return the number of the first that is still waiting."""
    for lane in range(batch.lanes):
        if integers(batch.lane_runs)[lane] == _IDLE and next_run < batch.runs:
            _load_run(batch, lane, next_run)
            integers(batch.lane_runs)[lane] = next_run
            integers(batch.lane_outputs)[lane] = 0
            integers(batch.lane_turns)[lane] = turn
            next_run += 1
    if batch.prepare:
        call_routine(batch.prepare, 0.0, batch.block, batch.memory, batch.fixed, batch.block)
    return next_run


@native
def _load_run(batch: LaneBatch, lane: int, run: int) -> None:
    """Put a run's parameters and initial state in a lane."""
    lanes = batch.lanes
    memory = doubles_from(batch.memory, lane)
    values = doubles_from(batch.values, run * batch.parameters)
    for i in range(batch.parameters):
        memory[i * lanes] = values[i]
    block = doubles_from(batch.block, lane)
    for row in range(CONTROL_ROWS + ROWS_FOR_A_STATE * batch.size):
        block[row * lanes] = 0.0
    start = doubles_from(batch.starts, run * batch.size)
    for i in range(batch.size):
        block[(CONTROL_ROWS + i) * lanes] = start[i]
    block[TIME * lanes] = batch.start


@native
def _has_ended(batch: LaneBatch, lane: int, steps: int, can_go_on: bool) -> bool:
    """Store the outputs that a lane's step has passed. If its run is done or given up, note that too."""
    block = doubles_from(batch.block, lane)
    run = integers(batch.lane_runs)[lane]
    output = integers(batch.lane_outputs)[lane]
    while output < batch.count and doubles(batch.times)[output] <= block[TIME * batch.lanes]:
        _store_output(batch, lane, run, output)
        output += 1
    integers(batch.lane_outputs)[lane] = output
    is_done = output == batch.count
    if can_go_on and not is_done:
        return False
    integers(batch.steps)[run] = steps if is_done and block[HEALTH * batch.lanes] >= 0 else UNFINISHED
    return True


@native
def _store_output(batch: LaneBatch, lane: int, run: int, output: int) -> None:
    lanes = batch.lanes
    block = doubles_from(batch.block, lane)
    out = doubles_from(batch.out, (run * batch.count + output) * batch.width)
    before_end = block[TIME * lanes] - doubles(batch.times)[output]
    x = 1 - before_end / block[LAST_STEP * lanes]
    polynomials = CONTROL_ROWS + ROWS_FOR_A_STATE * batch.size
    for j in range(batch.width):
        if before_end == 0:
            out[j] = block[(CONTROL_ROWS + integers(batch.columns)[j]) * lanes]
        else:
            c = doubles_from(batch.block, (polynomials + COEFFICIENTS * j) * lanes + lane)
            out[j] = c[0] + x * (c[lanes] + x * (c[2 * lanes] + x * (c[3 * lanes] + x * c[4 * lanes])))

"""Taking particles through a sampler, one after another: load one, advance it, and store it again.

Between two advances a particle is two rows of numbers. One has its states. The other has its waits: for each
stage a short header, and then the numbers that the stage had in the arena. Nothing else needs to be kept,
because the time to the next jump has no memory.
"""

import math
from ctypes import Structure

import numpy as np

from machines.native.functions import (
    call_entry,
    call_routine,
    doubles,
    doubles_from,
    entry,
    native,
    record_at,
)
from machines.native.records import Address, Doubles, record
from machines.stochastic.samplers.changes import evaluate, individuals
from machines.stochastic.samplers.cohorts import admit, fill_cohorts, resize_cohorts
from machines.stochastic.samplers.propensities import mark_all
from machines.stochastic.samplers.random import exponential, seed, uniform
from machines.stochastic.samplers.recording import write_row
from machines.stochastic.samplers.state import BINS, FULL, GOING, HEAP, Process, Routine, WaitingStage
from machines.stochastic.samplers.waits import (
    BINS_IN_A_WAIT,
    RING,
    fill_bins,
    fill_heap,
    numbers_of,
    push,
    reserve,
    resize_bins,
    resize_heap,
    spread,
    stage_at,
)

# About a tenth of a second's work, counted in jumps of a small model.
WORK_BETWEEN_PAUSES = 4_000_000

# What `drive` can be asked to do. With a solver, Python runs it between LOAD and STORE.
LOAD, AFTER_EVENT, STORE, ADVANCE_ALL = range(4)

# The header of a stored stage. See `WaitingStage`. A row of zeros has empty stages.
_USED, _COUNT, _LENGTH, _PASSED, _BASE_CLOCK, _BASE_READING, STAGE_HEADER = range(7)


@record
class ParticleQueue(Structure):
    """The particles that one thread is to advance. The arrays have a row for each.

    Attributes:
        process: The `Process` into which each is loaded in turn.
        sampler: The compiled sampler.
        particle: The one that is next, or under way.
        count: The number of particles.
        is_loaded: Whether `particle` is under way.
        key, first_stream: Particle i draws from the random stream `first_stream + i` of this key.
        since, until: The times from which and to which they go.
        states, new_states: Their states at those two times.
        waits, new_waits: Their waits at those two times. `new_waits` is 0 if these are not wanted.
        wait_width, new_wait_width: The lengths of those rows.
        wanted_width: The length that a row of `new_waits` must have, if one has proved too short.
        ends: The time at which each was ended by an event or a fault, or infinity.
        values: Their parameters, or 0 if they all have those that the routines hold already.
        parameters: The number of parameters.
        stage_numbers: The length and the decay of each stage.
        out: What is recorded.
    """

    process: Address
    sampler: Address
    particle: int
    count: int
    is_loaded: bool
    key: int
    first_stream: int
    since: float
    until: float
    states: Address
    new_states: Address
    waits: Address
    new_waits: Address
    wait_width: int
    new_wait_width: int
    wanted_width: int
    ends: Address
    values: Address
    parameters: int
    stage_numbers: Address
    out: Address


_process_at = record_at(Process)


def _drive(queue: ParticleQueue, task: int) -> int:
    """Do a task, and return the process's status. ADVANCE_ALL also returns now and then to allow Ctrl-C."""
    process = _process_at(queue.process)
    if task == AFTER_EVENT:
        _after_event(process)
        return process.jumps.status
    work = 0
    while queue.particle < queue.count and work < WORK_BETWEEN_PAUSES:
        if not queue.is_loaded:
            _load(queue, process)
        has_ended = doubles(queue.ends)[queue.particle] < math.inf
        if task == ADVANCE_ALL and not (process.jumps.status or has_ended):
            call_entry(queue.sampler, process, 0, queue.until)
        if task == LOAD or process.jumps.status:
            break
        work += WORK_BETWEEN_PAUSES - process.until_pause
        work += process.recording.count + process.counts + process.waits.used
        _store(queue, process)
        if task == STORE or process.jumps.status:
            break
    return process.jumps.status


drive = entry(
    _drive, notice="wiredyn: compiling stochastic simulation. This takes some seconds, and only happens once."
)


@native
def _load(queue: ParticleQueue, process: Process) -> None:
    queue.is_loaded = True
    process.jumps.status = GOING
    process.until_pause = WORK_BETWEEN_PAUSES
    process.t = min(queue.since, doubles(queue.ends)[queue.particle])
    process.steps.has_rates = False
    process.steps.taken = (
        int(np.rint((process.t - process.start) / process.steps.dt)) if process.steps.dt else 0
    )
    seed(process.stream, queue.key, queue.first_stream + queue.particle)
    process.hazard = exponential(process.stream)
    process.choice = uniform(process.stream)

    if queue.values:
        values = doubles_from(queue.values, queue.particle * queue.parameters)
        _set_parameters(process.rates.routine, values, queue.parameters)
        _set_parameters(process.rates.cells.constants, values, queue.parameters)
        _set_parameters(process.followers.routine, values, queue.parameters)
        _set_parameters(process.recording.routine, values, queue.parameters)
    _load_states(queue, process)
    _start_recording(queue, process)
    _load_waits(queue, process)
    _note_changes(process)


@native
def _set_parameters(routine: Routine, values: Doubles, count: int) -> None:
    if not routine.code:
        return
    for k in range(count):
        doubles(routine.memory)[k] = values[k]
    if routine.prepare:
        call_routine(routine.prepare, 0.0, values, routine.memory, doubles(routine.prepared), routine.context)


@native
def _load_states(queue: ParticleQueue, process: Process) -> None:
    x = doubles(process.x)
    states = doubles_from(queue.states, queue.particle * process.size)
    for i in range(process.size):
        x[i] = states[i]
    cells = process.rates.cells
    if cells.constants.code:
        evaluate(cells.constants, 0.0, x, doubles_from(process.x, process.size))
    for cell in range(cells.count):
        x[cells.first + cell] = math.nan  # Whatever it is computed to be will then count as a change.
    for flow in range(process.rates.flows + process.waits.count):
        x[process.counts + flow] = 0.0


@native
def _start_recording(queue: ParticleQueue, process: Process) -> None:
    recording = process.recording
    numbers = recording.count * (recording.width + recording.readings + recording.integrals)
    recording.out = queue.out + 8 * queue.particle * numbers
    recording.next = 0
    recording.due = -math.inf
    recording.summed = process.t
    for k in range(recording.integrals):
        doubles(recording.sums)[k] = 0.0


@native
def _load_waits(queue: ParticleQueue, process: Process) -> None:
    waits = process.waits
    waits.used = 0
    waits.wanted = 0.0
    place = queue.particle * queue.wait_width
    numbers = doubles_from(queue.stage_numbers, 2 * waits.count * queue.particle)
    for number in range(waits.count):
        stage = stage_at(waits, number)
        stage.length = numbers[2 * number]
        stage.decay = numbers[2 * number + 1]
        stored = doubles_from(queue.waits, place)
        place += STAGE_HEADER + int(stored[_USED])
        if _load_stage(process, stage, stored):
            _match_state(process, stage)


@native
def _load_stage(process: Process, stage: WaitingStage, stored: Doubles) -> bool:
    """Copy a stage into the arena, and return whether there was room."""
    waits = process.waits
    stored_numbers = int(stored[_USED])
    used = RING if waits.storage == BINS else stored_numbers
    stage.used = 0
    stage.room = 0
    if not reserve(waits, stage, float(used)):
        return False
    numbers = numbers_of(waits, stage)
    for k in range(used):
        numbers[k] = stored[STAGE_HEADER + k] if k < stored_numbers else 0.0
    stage.used = used
    stage.settled = used
    stage.count = stored[_COUNT]
    stage.entering = 0.0
    stage.passed = stored[_PASSED]
    stage.base_clock = stored[_BASE_CLOCK]
    stage.base_reading = stored[_BASE_READING]
    if stage.length != stored[_LENGTH]:  # The stage is new, or its wait has been changed.
        stage.base_clock = _clock_now(process, stage)
        stage.base_reading = stage.passed
    return True


@native
def _clock_now(process: Process, stage: WaitingStage) -> float:
    return process.t if stage.clock < 0 else doubles(process.x)[stage.clock]


@native
def _match_state(process: Process, stage: WaitingStage) -> None:
    """Give a stage as many members as its state says. They differ at the start, and if the state was set."""
    waits = process.waits
    count = individuals(process, stage.state, doubles(process.x)[stage.state])
    if count == stage.count or count != count:
        return
    if stage.count:
        _resize(process, stage, count)
    elif waits.storage == HEAP:
        fill_heap(waits, stage, process.stream, count, _clock_now(process, stage))
    elif waits.storage == BINS:
        fill_bins(waits, stage, process.stream, count)
    else:
        fill_cohorts(waits, stage, process.stream, count, process.steps.dt)


@native
def _resize(process: Process, stage: WaitingStage, count: float) -> None:
    if process.waits.storage == HEAP:
        resize_heap(process.waits, stage, process.stream, count)
    elif process.waits.storage == BINS:
        resize_bins(process.waits, stage, process.stream, count)
    else:
        resize_cohorts(process.waits, stage, process.stream, count)


@native
def _start_waits(process: Process, stage: WaitingStage, count: float) -> None:
    """Add members who have their whole wait ahead of them."""
    waits = process.waits
    if waits.storage == BINS:
        due = stage.passed + BINS_IN_A_WAIT
        spread(waits, stage, process.stream, count, due, due)
    elif waits.storage != HEAP:
        admit(waits, stage, 1.0, count)
    elif reserve(waits, stage, count):
        for _ in range(int(count)):
            push(waits, stage, _clock_now(process, stage) + stage.length)


@native
def _after_event(process: Process) -> None:
    """Those whom an event added to a stage start their wait. Of the rest, as many stay as it has left."""
    x = doubles(process.x)
    for number in range(process.waits.count):
        stage = stage_at(process.waits, number)
        if stage.added < 0:
            continue
        count = individuals(process, stage.state, x[stage.state])
        added = min(individuals(process, stage.state, max(x[stage.added], 0.0)), count)
        if not stage.count:
            added = count
        _resize(process, stage, count - added)
        _start_waits(process, stage, added)
        x[stage.added] = 0.0
    _note_changes(process)


@native
def _note_changes(process: Process) -> None:
    mark_all(process.rates)
    if process.waits.wanted:
        process.jumps.status = FULL


@native
def _store(queue: ParticleQueue, process: Process) -> None:
    """Write the rows that are still due, which for an ended particle repeat its last states, and store it."""
    x = doubles(process.x)
    if queue.new_waits and not _store_waits(queue, process):
        process.jumps.status = FULL
        return
    while process.recording.next < process.recording.count:
        write_row(process, process.t, x)
    states = doubles_from(queue.new_states, queue.particle * process.size)
    for i in range(process.size):
        states[i] = x[i]
    queue.particle += 1
    queue.is_loaded = False


@native
def _store_waits(queue: ParticleQueue, process: Process) -> bool:
    """Write the particle's row of waits, and return whether it was long enough."""
    waits = process.waits
    width = 0
    for number in range(waits.count):
        width += STAGE_HEADER + stage_at(waits, number).used
    if width > queue.new_wait_width:
        queue.wanted_width = width
        return False
    place = queue.particle * queue.new_wait_width
    for number in range(waits.count):
        stage = stage_at(waits, number)
        stored = doubles_from(queue.new_waits, place)
        stored[_USED] = stage.used
        stored[_COUNT] = stage.count
        stored[_LENGTH] = stage.length
        stored[_PASSED] = stage.passed
        stored[_BASE_CLOCK] = stage.base_clock
        stored[_BASE_READING] = stage.base_reading
        for k in range(stage.used):
            stored[STAGE_HEADER + k] = numbers_of(waits, stage)[k]
        place += STAGE_HEADER + stage.used
    return True

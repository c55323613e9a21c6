"""What all three samplers do with a process: read its stoichiometry, change its states, and return."""

import math

import numpy as np

from machines.native.functions import call_routine, doubles, doubles_from, integers, kernel, native
from machines.native.records import Doubles
from machines.solvers.step import NEXT, Step, row
from machines.stochastic.samplers.polynomials import fill_continuous
from machines.stochastic.samplers.state import BAD_RATE, DRAINED, FULL, PAUSED, Process, Routine


@kernel
def evaluate(routine: Routine, t: float, x: Doubles, results: Doubles) -> None:
    call_routine(routine.code, t, x, routine.memory, results, routine.context)


@kernel
def entries(process: Process, flow: int) -> range:
    """The flow's entries in the stoichiometry."""
    starts = integers(process.changes.starts)
    return range(starts[flow], starts[flow + 1])


@kernel
def state_of(process: Process, entry: int) -> int:
    return integers(process.changes.states)[entry]


@kernel
def amount_of(process: Process, entry: int) -> float:
    return doubles(process.changes.amounts)[entry]


@kernel
def individuals(process: Process, state: int, amount: float) -> float:
    """How many individuals this amount of a state is, whatever its sign."""
    return float(np.rint(abs(amount) * doubles(process.changes.members)[state]))


@kernel
def working_row(process: Process, which: int) -> Doubles:
    return doubles_from(process.steps.rows, which * process.steps.row_length)


@kernel
def scarcest_source(process: Process, flow: int, x: Doubles) -> tuple[int, float]:
    """The entry of the source that would run out first, or −1; and for how many jumps it is enough."""
    source = -1
    fewest = math.inf
    for entry in entries(process, flow):
        if amount_of(process, entry) < 0:
            enough = x[state_of(process, entry)] / -amount_of(process, entry)
            if enough < fewest:
                source = entry
                fewest = enough
    return source, fewest


@kernel
def whole_jumps_in(process: Process, pool: Doubles, entry: int) -> float:
    """For how many jumps the pool of a source is enough."""
    return max(float(np.floor(pool[state_of(process, entry)] / -amount_of(process, entry) + 1e-6)), 0.0)


@native
def add(process: Process, state: int, amount: float) -> None:
    """Change a state. One that holds shares is rounded to whole individuals, so that it can reach 0."""
    x = doubles(process.x)
    members = doubles(process.changes.members)[state]
    x[state] = np.rint((x[state] + amount) * members) / members if members else x[state] + amount


@native
def report_bad_rate(process: Process, flow: int) -> None:
    process.jumps.status = BAD_RATE
    process.faulty_flow = flow


@native
def report_drained(process: Process, flow: int, state: int) -> None:
    process.jumps.status = DRAINED
    process.faulty_flow = flow
    process.faulty_state = state


@native
def hand_back(process: Process, step: Step, has_continuous_states: bool) -> float:
    """End a sampler's call: set the status, give the solver its next states, and return the time reached.

    `has_continuous_states` says that those in `process.x` are already at that time.
    """
    jumps = process.jumps
    if process.waits.wanted:
        jumps.status = FULL
    elif process.until_pause <= 0 and not jumps.status:
        jumps.status = PAUSED
    if jumps.routine:
        x = doubles(process.x)
        if not has_continuous_states:
            fill_continuous(process, step, process.t, x)
        following = row(step, NEXT)
        for i in range(process.size):
            following[i] = x[i]
    return process.t

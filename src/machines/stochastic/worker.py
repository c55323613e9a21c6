"""One thread's part in advancing particles: calling the compiled driver, and seeing to what it reports."""

import math
from ctypes import addressof
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from machines.expression.tables import Array
from machines.integrate.diagnostics import IntegrationError
from machines.integrate.interrupts import check_interrupt
from machines.native.records import Address
from machines.native.view import address
from machines.solvers.memory import check_fits
from machines.stochastic.hybrid import HybridRun
from machines.stochastic.memory import ProcessMemory
from machines.stochastic.samplers.driver import (
    ADVANCE_ALL,
    AFTER_EVENT,
    LOAD,
    STORE,
    WORK_BETWEEN_PAUSES,
    ParticleQueue,
    drive,
)
from machines.stochastic.samplers.state import BAD_RATE, COUPLED, DRAINED, FULL, GOING, PAUSED
from machines.stochastic.simulation import MOST_STEPS, Simulation
from machines.stochastic.snapshot import RecordedColumns, Snapshot, SolverMemory

# After this many jumps of one particle, Gillespie's algorithm estimates how many there will be in all.
_MANY_JUMPS = 1e6
# So many jumps would take some minutes, without the solver and with it.
_MOST_JUMPS = 1e10
_MOST_JUMPS_WITH_SOLVER = 1e9
# Tau-leaping is judged by the length of its leaps between two pauses that lie this far apart, about a second.
_PAUSES_IN_A_TRIAL = 10
# If an event may end the run, the span says nothing of its length, and a trial takes some minutes.
_PAUSES_IN_AN_OPEN_TRIAL = 2000
# So many pauses would take hours, however few leaps a large model has between them.
_MOST_PAUSES = 1e5


@dataclass(frozen=True, eq=False)
class Passage:
    """One advance of a set of particles. The threads that share it each write their own rows.

    Attributes:
        before: The particles at its start.
        until: The time at its end.
        times: The times at which they are recorded.
        key, first_stream: The particle in row i draws from the random stream `first_stream + i` of this key.
        needs_solver: Whether each particle must be run by the ODE solver.
        is_last: Whether nobody will advance them again, so that their waits and their past can be dropped.
        out: For each particle and time, the recorded columns.
        states, ends, errors, solver_memories: Those of the `Snapshot` at the end. The last is empty if the
            solver need keep nothing.
    """

    before: Snapshot
    until: float
    times: Array
    key: int
    first_stream: int
    needs_solver: bool
    is_last: bool
    out: Array
    states: Array
    ends: Array
    solver_memories: list[SolverMemory | None]
    errors: dict[int, str] = field(default_factory=dict)


class _LeapTrial(NamedTuple):
    """When the present trial of tau-leaping began: the time, and the number of leaps before then."""

    t: float
    leaps: int


class _NeedsRoom(Exception):
    """The waits need more memory, after which the particle must be advanced again."""


class Worker:
    """Advances some rows of a `Passage` at a time. It keeps its memory from one passage to the next."""

    _passage: Passage
    _rows: range
    _queue: ParticleQueue
    _new_waits: Array

    def __init__(self, simulation: Simulation, columns: RecordedColumns) -> None:
        self._simulation = simulation
        self._memory = ProcessMemory(simulation, columns)
        self._process = self._memory.process
        self._random: np.random.Generator | None = None
        # The particle that paused last, and how often it has.
        self._paused_row = -1
        self._pauses = 0
        self._trial = _LeapTrial(0.0, 0)

    def advance(self, passage: Passage, rows: range) -> Array:
        """Fill these rows of the passage's arrays, and return their rows of waits."""
        self._begin(passage, rows)
        queue = self._queue
        while queue.particle < queue.count:
            try:
                if passage.needs_solver:
                    self._advance_one_with_solver()
                else:
                    self._drive(ADVANCE_ALL)
            except _NeedsRoom:
                self._make_room()
            except IntegrationError as fault:
                self._give_up(fault.t, str(fault))
        return self._new_waits

    @property
    def _row(self) -> int:
        """The row of the particle that is next, or under way."""
        return self._rows.start + self._queue.particle

    def _begin(self, passage: Passage, rows: range) -> None:
        self._passage = passage
        self._rows = rows
        self._paused_row = -1
        before = passage.before

        def own(array: Array) -> Address:
            return address(array[rows.start :])

        self._queue = ParticleQueue(
            process=addressof(self._process),
            sampler=self._simulation.sampler,
            count=len(rows),
            key=passage.key,
            first_stream=passage.first_stream + rows.start,
            since=before.t,
            until=passage.until,
            states=own(before.states),
            new_states=own(passage.states),
            waits=own(before.waits),
            wait_width=before.waits.shape[1],
            ends=own(before.ends),
            values=0 if before.values is None else own(before.values),
            parameters=self._simulation.system.parameters,
            stage_numbers=own(before.stage_numbers),
            out=own(passage.out),
        )
        self._new_waits = np.zeros((len(rows), 0))
        if self._process.waits.count and not passage.is_last:
            self._widen_waits(before.waits.shape[1])
        self._process.recording.times = address(passage.times)
        self._process.recording.count = len(passage.times)
        self._process.jumps.routine = self._simulation.sampler if passage.needs_solver else 0

    def _widen_waits(self, width: int) -> None:
        count = len(self._passage.before)
        advice = 'Use fewer particles, or method="binomial".'
        # The waits are held before and after the advance, and once more while they are reordered.
        check_fits(3 * count * width, f"the waits of {count:,} particles", advice)
        old = self._new_waits
        self._new_waits = np.zeros((len(old), width))
        self._new_waits[:, : old.shape[1]] = old
        self._queue.new_waits = address(self._new_waits)
        self._queue.new_wait_width = width

    def _make_room(self) -> None:
        waits = self._process.waits
        if waits.wanted:
            self._memory.set_arena(max(4 * waits.room, 1.25 * waits.wanted))
        else:
            self._widen_waits(math.ceil(1.25 * self._queue.wanted_width))
        self._queue.is_loaded = False
        self._paused_row = -1

    def _give_up(self, t: float, error: str) -> None:
        """Mark the present particle as failed, and go on to the next."""
        passage = self._passage
        passage.out[self._row] = np.nan
        passage.states[self._row] = np.nan
        passage.ends[self._row] = t
        passage.errors[self._row] = error
        self._queue.particle += 1
        self._queue.is_loaded = False

    def _advance_one_with_solver(self) -> None:
        passage = self._passage
        before = passage.before
        row = self._row
        if row in before.errors:
            self._give_up(before.ends[row], before.errors[row])
            return
        self._random = None
        run = HybridRun(
            self._simulation, self._memory, before, row, passage.until, self._check_sampler, self._after_event
        )
        if self._simulation.system.delayed:
            self._memory.use_tables(run.tables)
        self._drive(LOAD)
        if before.ends[row] == math.inf:
            run.go()
            self._process.t = run.step.t
        self._drive(STORE)
        if run.has_ended_early:
            passage.ends[row] = run.step.t
        if passage.solver_memories:
            passage.solver_memories[row] = run.remembered()

    def _after_event(self, states: Array) -> Array:
        """Round the states that events have left, tell the stages of the change, and return the states."""
        x = self._memory.x[: len(states)]
        x[:] = self._simulation.rounding.at_random(states, self._uniforms)
        self._drive(AFTER_EVENT)
        return x

    def _uniforms(self, count: int) -> Array:
        if self._random is None:
            self._random = np.random.default_rng([self._passage.key, self._passage.first_stream + self._row])
        return self._random.random(count)

    def _drive(self, task: int) -> None:
        drive().call(addressof(self._queue), task)
        self._check_sampler()

    def _check_sampler(self) -> None:
        """Raise what the sampler has reported, or let it go on after a pause."""
        process = self._process
        status = process.jumps.status
        check_interrupt()
        if status == FULL:
            raise _NeedsRoom
        if status in (BAD_RATE, DRAINED):
            raise IntegrationError(process.t, self._fault(status))
        if self._simulation.method == "exact" and self._queue.is_loaded:
            self._check_jump_count()
        if status == PAUSED:
            process.jumps.status = GOING
            process.until_pause = WORK_BETWEEN_PAUSES
            if self._simulation.method == "leap" and not self._simulation.dt:
                self._check_leap_count()

    def _fault(self, status: int) -> str:
        simulation = self._simulation
        process = self._process
        if status == DRAINED:
            name = simulation.code.names[process.faulty_flow]
            state = simulation.system.label(process.faulty_state)
            return f"the flow {name} takes from {state}, which has too few left. Its rate must then be 0."
        rows = self._passage.before.values
        values = simulation.problem.values if rows is None else rows[self._row]
        states = self._memory.x[: process.size]
        return simulation.explain_bad_rate(
            process.faulty_flow, process.t, states, values, self._memory.tables
        )

    @property
    def _flow_counts(self) -> Array:
        return self._memory.x[self._process.counts :]

    def _check_jump_count(self) -> None:
        """Refuse a run of Gillespie's algorithm that could not finish."""
        simulation = self._simulation
        jumps = float(self._flow_counts.sum())
        if jumps < _MANY_JUMPS:
            return
        most = _MOST_JUMPS
        if self._passage.needs_solver:
            # Where the equations read the counts, each jump costs a step of the solver.
            is_coupled = (simulation.flags & COUPLED).any()
            most = _MOST_JUMPS_WITH_SOLVER / (1 + is_coupled * simulation.system.program.cost / 100)
        count = max(jumps, simulation.expected_jumps)
        if count > most:
            many = f"about {count:.0e}" if count < math.inf else "endlessly many"
            raise ValueError(
                f"one run would take {many} events, which is too many to finish. "
                'Use method="leap", which takes many at a time.'
            )

    def _check_leap_count(self) -> None:
        """At a pause, refuse a run whose leaps have long been so short that it could not finish."""
        process = self._process
        self._pauses = self._pauses + 1 if self._row == self._paused_row else 0
        self._paused_row = self._row
        may_end_early = any(event.terminal for event in self._simulation.problem.events)
        pauses = _PAUSES_IN_AN_OPEN_TRIAL if may_end_early else _PAUSES_IN_A_TRIAL
        if self._pauses % pauses:
            return
        began, self._trial = self._trial, _LeapTrial(process.t, process.steps.taken)
        if not self._pauses:
            return
        leaps = process.steps.taken - began.leaps
        trials_left = (process.end - process.t) / (process.t - began.t)
        if trials_left * leaps > MOST_STEPS or trials_left * pauses > _MOST_PAUSES:
            busiest = self._simulation.code.names[int(np.argmax(self._flow_counts))]
            raise ValueError(
                f"one run would take about {trials_left * leaps:.0e} leaps, which is too many to finish: at "
                f"t = {process.t:.3g}, a leap is only {(process.t - began.t) / leaps:.1g} long. The flow "
                f"that happens most often is {busiest}. If another balances it, join their states into one, "
                "or move both to dynamics. Or use solve, which takes long steps through fast flows."
            )

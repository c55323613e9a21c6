"""A set of particles: copies of one stochastic model that can be advanced, read, reordered and set.

    particles = Particles.at_start(simulation, 1000, key)
    rows = particles.advance(7.0, columns)  # Run to day 7, and read what the columns name.
    particles.reorder(ancestors)  # Resample. Waits, lags and parameter values go with each particle.
    particles.set_parameters(table)  # Give each particle parameter values of its own.

A particle's random numbers depend only on the key, its row and the number of advances so far. So copies of
one particle go their own ways, and it does not matter which thread runs which.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np

from machines.batch.team import ThreadTeam
from machines.expression.tables import Array, Index
from machines.stochastic.samplers.driver import STAGE_HEADER
from machines.stochastic.simulation import Simulation
from machines.stochastic.snapshot import RecordedColumns, Snapshot
from machines.stochastic.worker import Passage, Worker

# The random streams of one advance are numbered from this multiple of the advances before it.
_STREAMS_IN_AN_ADVANCE = 2**32
# An advance that takes fewer seconds is not worth waking another thread for.
_WORTH_THREADS = 5e-4
# The seconds that one particle is expected to take, until an advance has been timed.
_GUESS_FOR_ONE = 1e-6


class Particles:
    """Particles of one simulation, all at the same time.

    Attributes:
        simulation: The model, its numbers and its method.
        now: The particles as they are. A snapshot never changes, so it can be kept, and a new set made of it.
    """

    def __init__(self, simulation: Simulation, now: Snapshot, key: int, first: int = 0) -> None:
        """`key` seeds the random numbers. `first` is the number of row 0, if these are part of more."""
        self.simulation = simulation
        self.now = now
        self._key = key
        self._first = first
        self._workers: dict[RecordedColumns, list[Worker]] = {}
        # What the last advance would have taken on one thread.
        self._seconds_of_work = len(now) * _GUESS_FOR_ONE

    @classmethod
    def at_start(
        cls,
        simulation: Simulation,
        count: int,
        key: int,
        *,
        first: int = 0,
        starts: Array | None = None,
        parameters: Array | None = None,
    ) -> Particles:
        """Particles at the start of the simulation's span. The members of a stage are spread over its wait.

        Args:
            simulation, key, first: As for the constructor.
            count: How many particles.
            starts: The machine's initial values, a row for each particle. By default the simulation's.
            parameters: The machine's parameters, a row for each particle. By default the simulation's.
        """
        problem = simulation.problem
        values = None
        if parameters is not None:
            values = _with_parameters(simulation, np.tile(problem.values, (count, 1)), parameters)
        if starts is None:
            states = np.repeat(simulation.whole(problem.start[None]), count, axis=0)
        else:
            states = simulation.whole(starts)
        if starts is not None and simulation.system.delayed:
            # Where no history is given, each particle's past is its own initial values.
            values = np.tile(problem.values, (count, 1)) if values is None else values
            values[:, simulation.system.vector.past] = starts
        now = Snapshot(
            t=problem.span[0],
            advances=0,
            states=states,
            waits=np.zeros((count, STAGE_HEADER * len(simulation.code.process.waits))),
            stage_numbers=simulation.stage_numbers(problem.span[0], states, values),
            values=values,
            ends=np.full(count, math.inf),
            errors={},
            solver_memories=None,
        )
        return cls(simulation, now, key, first)

    def __len__(self) -> int:
        return len(self.now)

    @property
    def states(self) -> Array:
        """The machine's states, a row for each particle."""
        return self.now.states[:, : self.simulation.system.own]

    def reorder(self, ancestors: Index) -> None:
        """Make particle i a copy of the particle `ancestors[i]`."""
        self.now = self.now.taken(ancestors)

    def set_states(self, states: Array) -> None:
        """Set the machine's states, a row for each particle. They are rounded to whole individuals.

        A stage that shrinks loses members at random, and one that grows gains copies of those that it has.
        """
        rows = self.now.states.copy()
        rows[:, : self.simulation.system.own] = states
        self._set(self.simulation.whole(rows), self.now.values)

    def set_parameters(self, parameters: Array) -> None:
        """Set the machine's parameters, a row for each particle. They are reordered with the particles."""
        old = self.simulation.problem.values if self.now.values is None else self.now.values
        values = np.broadcast_to(old, (len(self), old.shape[-1])).copy()
        self._set(self.now.states, _with_parameters(self.simulation, values, parameters))

    def _set(self, states: Array, values: Array | None) -> None:
        stage_numbers = self.simulation.stage_numbers(self.now.t, states, values)
        self.now = replace(self.now, states=states, values=values, stage_numbers=stage_numbers)

    def advance(
        self,
        until: float,
        columns: RecordedColumns,
        times: Array | None = None,
        *,
        team: ThreadTeam | None = None,
        is_last: bool = False,
    ) -> Array:
        """Run every particle to a time, and return an array of particles by times by columns.

        Totals and integrals count from the start of this advance. The events of an instant come before its
        row. A particle that fails has NaN, and `now.errors` says why.

        Args:
            until: The time to run to. It lies in the simulation's span, and fixed steps must end at it.
            columns: What to record.
            times: When to record it, in order. By default, only at `until`.
            team: The threads that may share the work. By default, only the caller's.
            is_last: Says that they will not be advanced again, so that their waits need not be kept.
        """
        before = self.now
        passage = Passage(
            before=before,
            until=until,
            times=np.array([until], dtype=float) if times is None else np.clip(times, before.t, until),
            key=self._key,
            first_stream=self._first + before.advances * _STREAMS_IN_AN_ADVANCE,
            needs_solver=self._needs_solver(until),
            is_last=is_last,
            out=np.empty((len(self), 1 if times is None else len(times), columns.width)),
            states=np.empty_like(before.states),
            ends=before.ends.copy(),
            solver_memories=[None] * len(self) if self.simulation.has_equations and not is_last else [],
        )
        waits = self._share(passage, columns, team)
        self.now = replace(
            before,
            t=until,
            advances=before.advances + 1,
            states=passage.states,
            waits=_stacked(waits),
            ends=passage.ends,
            errors={**before.errors, **passage.errors},
            solver_memories=passage.solver_memories or None,
        )
        return self._in_units_of_states(passage.out, columns)

    def _needs_solver(self, until: float) -> bool:
        """Events at given times need it only in the advance that holds one, and in the first."""
        simulation = self.simulation
        if simulation.has_equations:
            return True
        if not simulation.problem.events:
            return False
        return not self.now.advances or simulation.has_timed_event(self.now.t, until, self.now.values)

    def _share(self, passage: Passage, columns: RecordedColumns, team: ThreadTeam | None) -> list[Array]:
        """Have workers fill the passage, and return the waits of each one's rows."""
        # The solver goes back to Python for each particle, and threads would only queue for the GIL.
        between_returns = self._seconds_of_work / (len(self) if passage.needs_solver else 1)
        threads = min(team.size, len(self)) if team and between_returns > _WORTH_THREADS else 1
        workers = self._workers.setdefault(columns, [])
        workers += [Worker(self.simulation, columns) for _ in range(len(workers), threads)]
        shares = [range(*ends) for ends in pairwise(len(self) * k // threads for k in range(threads + 1))]

        def work(k: int) -> Array:
            began = time.perf_counter()
            waits = workers[k].advance(passage, shares[k])
            if k == 0:
                self._seconds_of_work = (time.perf_counter() - began) * threads
            return waits

        return team.share(work, range(threads)) if team and threads > 1 else [work(0)]

    def _in_units_of_states(self, out: Array, columns: RecordedColumns) -> Array:
        """The samplers count a flow's jumps, and its total is that times its size."""
        simulation = self.simulation
        if columns.flows and (simulation.sizes != 1).any():
            sizes = simulation.sizes[np.argsort(simulation.code.positions)[list(columns.flows)]]
            out[:, :, len(columns.states) : len(columns.states) + len(sizes)] *= sizes
        return out


def _with_parameters(simulation: Simulation, values: Array, parameters: Array) -> Array:
    """Write the machine's parameters into rows of parameter vectors, and return those."""
    values[:, : simulation.system.spec.params.layout.size] = parameters
    simulation.check_same_sizes(values)
    return values


def _stacked(parts: list[Array]) -> Array:
    """The rows of all the parts, padded with zeros to the longest."""
    if len(parts) == 1:
        return parts[0]
    whole = np.zeros((sum(map(len, parts)), max(part.shape[1] for part in parts)))
    first = 0
    for part in parts:
        whole[first : first + len(part), : part.shape[1]] = part
        first += len(part)
    return whole

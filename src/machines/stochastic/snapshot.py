"""Particles at one time, and what is recorded of them. These are plain data, which can be pickled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from machines.expression.tables import Array, Index, Table


class RecordedColumns(NamedTuple):
    """What to record of each particle, in this order.

    `readings` and `integrals` are positions among the machine's states, then its outputs and flows' rates.

    Attributes:
        states: The states.
        flows: The flows whose totals are recorded, by their positions in the system.
        readings: What is read at each time.
        integrals: What is integrated over time.
    """

    states: tuple[int, ...] = ()
    flows: tuple[int, ...] = ()
    readings: tuple[int, ...] = ()
    integrals: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        return sum(map(len, self))

    @property
    def is_total(self) -> list[bool]:
        """For each column, whether it adds up over time."""
        return [bool(k % 2) for k, part in enumerate(self) for _ in part]


class SolverMemory(NamedTuple):
    """What the solver needs of a particle's past, in order to go on with it.

    Attributes:
        root_values: On which side of zero each condition and switch was, if there are any.
        steps: The polynomials of the steps that a lag can still reach, if the system has lags.
        breakpoints: The discontinuities in those steps.
        lead_in: The integrals over the time before the start, if any are read.
    """

    root_values: Array | None
    steps: Table | None
    breakpoints: Table | None
    lead_in: Table | None


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Some particles at one time, in full. The arrays have a row for each, and never change.

    Attributes:
        t: The time.
        advances: How often they have been advanced. Each advance draws from new random streams.
        states: The machine's states, then the hidden ones.
        waits: The times of those who wait in stages, as `samplers.driver` stores them.
        stage_numbers: Each stage's length and decay.
        values: The parameter vectors, or None if all have that of the simulation.
        ends: The time at which a terminal event or a fault ended each, or infinity.
        errors: By row, why a particle failed. Its states are NaN.
        solver_memories: What the solver keeps of each, if it has run.
    """

    t: float
    advances: int
    states: Array
    waits: Array
    stage_numbers: Array
    values: Array | None
    ends: Array
    errors: Mapping[int, str]
    solver_memories: Sequence[SolverMemory | None] | None

    def __len__(self) -> int:
        return len(self.states)

    def taken(self, rows: Index) -> Snapshot:
        """The particles in these rows, which may repeat."""
        errors = self.errors and {new: self.errors[old] for new, old in enumerate(rows) if old in self.errors}
        return Snapshot(
            t=self.t,
            advances=self.advances,
            states=self.states.take(rows, axis=0),
            waits=self.waits.take(rows, axis=0),
            stage_numbers=self.stage_numbers.take(rows, axis=0),
            values=None if self.values is None else self.values.take(rows, axis=0),
            ends=self.ends.take(rows),
            errors=errors,
            solver_memories=self.solver_memories and [self.solver_memories[row] for row in rows.tolist()],
        )

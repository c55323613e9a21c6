"""One particle's run under the ODE solver, for a model with continuous states, events or lags.

The solver integrates the system that holds between jumps, and its compiled loop hands each step to the
sampler. A jump that changes the solver's equations cuts the step short.
"""

from collections.abc import Callable
from ctypes import addressof
from dataclasses import replace

import numpy as np

from machines.expression.tables import Array, Table
from machines.integrate.diagnostics import IntegrationError
from machines.integrate.history import History
from machines.integrate.integrator import Integrator
from machines.integrate.output import Columns, Recorder
from machines.integrate.problem import Problem
from machines.solvers.state import FIRED, REACHED
from machines.stochastic.memory import ProcessMemory
from machines.stochastic.simulation import Simulation
from machines.stochastic.snapshot import Snapshot, SolverMemory
from machines.transform.delays import LEAD_IN

# The run keeps none of its steps but those that its lags read.
_NO_COLUMNS = Columns.of_states([])


class HybridRun(Integrator):
    """The run of the particle in a row of a snapshot, up to a time.

    Attributes:
        has_ended_early: Whether a terminal event has ended it.
    """

    has_ended_early = False

    def __init__(
        self,
        simulation: Simulation,
        memory: ProcessMemory,
        before: Snapshot,
        row: int,
        until: float,
        check_sampler: Callable[[], None],
        after_event: Callable[[Array], Array],
    ) -> None:
        """`check_sampler` sees to the sampler's status. `after_event` returns the states made whole."""
        self._members = simulation.members
        self._check_sampler = check_sampler
        self._after_event = after_event
        earlier = before.solver_memories[row] if before.solver_memories else None
        problem = _problem(simulation.problem, before, row, until, earlier)
        super().__init__(problem, Recorder(problem.system, np.array(problem.span[:1]), _NO_COLUMNS))
        if earlier:
            self._recall(earlier)
        self.state.jumps = addressof(memory.process)
        # Counts need neither monitor, and the second would begin the run again.
        self.state.watches_signs = False
        self.state.underflow.count = 0

    def _recall(self, earlier: SolverMemory) -> None:
        """Make the run as it was when it stopped."""
        if earlier.root_values is not None:
            self.root_values[:] = earlier.root_values
        if earlier.steps is None:
            return
        dense = self.dense
        pieces, powers, _ = earlier.steps.coefs.shape
        self.state.capacity += pieces
        dense.resize(self.state.capacity, max(powers, dense.view.powers), 0, 0)
        dense.knots[:pieces] = earlier.steps.knots
        dense.coefs[:pieces, :powers] = earlier.steps.coefs
        dense.coefs[:pieces, powers:] = 0.0
        self.step.piece = pieces
        dense.end_with(pieces, self.step.t, self.y)

    def remembered(self) -> SolverMemory:
        """What a later run needs in order to go on from the end of this one."""
        root_values = self.root_values if self.system.root_functions else None
        if self.breakpoints is None:
            return SolverMemory(root_values, None, None, None)
        earliest = self.step.t - 1.01 * self.lags.longest
        steps = _from_time(self.dense.table(), earliest, self.step.piece)
        breakpoints = _from_time(self.breakpoints.table(), earliest, None)
        lead_in = self.given_tables.get(LEAD_IN)
        return SolverMemory(root_values, steps, breakpoints, lead_in)

    def check_progress(self) -> None:
        """Steps are as short as the time between jumps, which is no sign that the solver is stuck."""
        self._check_sampler()

    def goes_on(self, status: int) -> bool:
        self._check_sampler()
        goes_on = super().goes_on(status)
        if self.events and status in (REACHED, FIRED):
            for i in np.flatnonzero(self.y * self._members < -1e-9)[:1]:
                raise IntegrationError(
                    self.step.t, f"an event leaves {self.system.label(i)} at {self.y[i]:g}."
                )
            self.y[:] = self._after_event(self.y)
            fired = zip(self.problem.events, self.events.times, strict=True)
            self.has_ended_early = any(event.terminal and times for event, times in fired)
        return goes_on


def _problem(
    whole: Problem, before: Snapshot, row: int, until: float, earlier: SolverMemory | None
) -> Problem:
    """The part of the simulation's problem that lies ahead of a particle. An ended one has none."""
    span = (before.t, until) if before.ends[row] == np.inf else (float(before.ends[row]),) * 2
    values = whole.values if before.values is None else before.values[row]
    problem = replace(whole, values=values, start=before.states[row], span=span)
    if not before.advances:
        return problem
    # The events of this instant have fired, and discrete boxes keep the rhythm that they had from the start.
    problem.spent = frozenset(range(len(whole.events)))
    problem.history = History(
        whole.span[0], whole.start, breakpoints=earlier.breakpoints if earlier else None
    )
    if earlier and earlier.lead_in:
        problem.tables = {**whole.tables, LEAD_IN: earlier.lead_in}
    return problem


def _from_time(table: Table, t: float, end: int | None) -> Table:
    """A copy of the table's pieces, from the one before that which holds t up to the piece `end`."""
    first = max(int(table.knots.searchsorted(t)) - 2, 0)
    return replace(table, knots=table.knots[first:end].copy(), coefs=table.coefs[first:end].copy())

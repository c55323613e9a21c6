"""A finished run, and how its states and outputs are read at any time.

A run keeps the polynomial of each step (its dense output) unless they would fill the memory. If it has had to
forget some, the same problem is integrated again for the times that are wanted. The solver is deterministic,
so it takes the same steps again.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from machines.expression.tables import EXTEND, Array, Table
from machines.integrate.diagnostics import IntegrationError
from machines.integrate.integrator import Integrator, stats_of
from machines.integrate.output import Columns, Recorder, columns_at
from machines.integrate.problem import Problem
from machines.native.view import View
from machines.transform.delays import DENSE_OUTPUT
from machines.transform.switches import BREAKPOINTS
from machines.transform.waits.cohorts import Totals
from wiring import cached_property

# A repeated run that fails within this share of its span from the end has only met the first run's failure.
_NEAR_THE_END = 1e-6


class Trajectory:
    """What one run of a problem leaves behind.

    Attributes:
        problem: What was integrated.
        columns: The states and outputs that were stored, or None for all of the machine's states.
        times: The output times that the run reached.
        states: The stored states, with a row for each time.
        outputs: The stored outputs, with a row for each time.
        has_all_steps: Whether `dense` reaches back to the start.
        event_times: For each of the problem's events, the times at which it fired.
        negative: For each nonnegative state that went negative, the time and the state's position.
        negative_cause: A sentence that names the flows which took from an empty state, or an empty text.
        underflow: A warning that an infection fell below the range of floats, or an empty text.
        failure: If the run could not go on, the message that says when and why. Otherwise an empty text.
    """

    def __init__(self, run: Integrator, recorder: Recorder, failure: str) -> None:
        self.problem = run.problem
        self.columns = recorder.columns
        self.times, self.states, self.outputs = recorder.result()
        self.has_all_steps = not run.has_forgotten
        self.event_times = [np.array(fired) for fired in run.events.times] if run.events else []
        self.negative = run.negative
        self.negative_cause = run.negative_cause
        self.underflow = run.underflow
        self.failure = failure
        # Most runs are read only at their output times, so these stay as the solver left them until needed.
        self._solver_tables = run.tables, run.dense, run.breakpoints
        self._solver_counts = run.methods, run.state

    @cached_property
    def tables(self) -> dict[str, Table]:
        """The tables that the system reads by name, with the run's own dense output among them."""
        given, steps, breakpoints = self._solver_tables
        tables = {name: table for name, table in given.items() if isinstance(table, Table)}
        tables[DENSE_OUTPUT] = steps.table()
        if breakpoints:
            tables[BREAKPOINTS] = breakpoints.table(EXTEND)
        return tables

    @property
    def dense(self) -> Table:
        """The polynomials of the steps that are still known. Its last knot is where the run ended."""
        return self.tables[DENSE_OUTPUT]

    @cached_property
    def stats(self) -> dict[str, str | int]:
        """The method, and the counts of steps and evaluations."""
        return stats_of(*self._solver_counts)

    @property
    def span(self) -> tuple[float, float]:
        """From the start to where the run ended, which an event or a failure may have made early."""
        return self.problem.span[0], float(self.dense.knots[-1])

    @property
    def is_at_steps(self) -> bool:
        """Whether the output times are those of the solver's steps."""
        return len(self.times) - 1 == self.stats["steps"]

    def has_forgotten(self, times: Array) -> bool:
        """Whether reading at these times needs the run to be repeated."""
        return not self.has_all_steps and bool((times < self.span[1]).any())

    def repeated(self, times: Array | None, columns: Columns | None, end: float | None = None) -> Trajectory:
        """The same run again, with other output times and columns, and perhaps an earlier end."""
        problem = self.problem if end is None else replace(self.problem, span=(self.span[0], end))
        return integrate(problem, times, columns)

    def read(self, columns: Columns, times: Array) -> Array:
        """The chosen states and then the chosen outputs, with a row for each time, in any order of times."""
        if self.has_forgotten(times):
            distinct, places = np.unique(times, return_inverse=True)
            again = self.repeated(distinct, columns)
            return np.hstack([again.states, again.outputs])[places]
        problem = self.problem
        return np.hstack(
            columns_at(problem.system, columns, problem.values, self.tables, View.of(self.dense), times)
        )

    def __getstate__(self) -> dict[str, object]:
        """The solver's own records hold addresses in memory, so what is read from them goes instead."""
        public = {name: part for name, part in vars(self).items() if not name.startswith("_")}
        return {**public, "tables": self.tables, "stats": self.stats}


def integrate(problem: Problem, times: Array | None, columns: Columns | None) -> Trajectory:
    """Run a problem, and store these columns at these times; with no times, at the end of each step.

    A run that cannot go on raises nothing here. It gives the trajectory so far, with its `failure`.
    """
    recorder = Recorder(problem.system, times, columns)
    run = Integrator(problem, recorder)
    try:
        run.go()
    except IntegrationError as error:
        return Trajectory(run, recorder, str(error))
    return Trajectory(run, recorder, "")


def totals_at(problem: Problem, totals: Totals, times: Array) -> Array:
    """Integrals of flows, outputs or states from the start, with a row for each time and a column for each.

    They come from one more run of the problem, in which each integral is a state.
    """
    if problem.system.is_random:
        raise ValueError(
            "a function draws random numbers, so the run cannot be repeated for its totals. "
            "Count them in a state of their own."
        )
    start, last = problem.span[0], times[-1]
    counting = _with_totals(problem, totals, max(start, last))
    columns = Columns.of_states(counting.system.totals)
    run = integrate(counting, times, columns)
    end = run.span[1]
    if run.failure and end < last - _NEAR_THE_END * (last - start):
        raise ValueError(f"the total cannot be integrated: {run.failure}")
    # An event that ends the run may come a little sooner this time.
    missing = len(times) - len(run.times)
    return np.vstack([run.states, run.read(columns, np.full(missing, end))])


def _with_totals(problem: Problem, totals: Totals, end: float) -> Problem:
    """The problem up to an end, with a state for each total and without any sensitivities."""
    system = problem.system.with_totals(totals)
    atol = problem.options.atol
    return replace(
        problem,
        system=system,
        values=problem.values[: system.vector.size],
        start=problem.start[: system.own],
        span=(problem.span[0], end),
        options=problem.options._replace(atol=atol[: system.own] if isinstance(atol, np.ndarray) else atol),
        events=system.events_after(problem.events[: system.own_triggers]),
    )

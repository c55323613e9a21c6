"""Sweeps of `solve`, `equilibrium` and `r0`, which work on a whole chunk of runs at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from machines.analyse.equilibria.equilibrium import equilibria, equilibrium
from machines.analyse.equilibria.stability import roots
from machines.analyse.marks import with_infected
from machines.analyse.reproduction.numbers import checked_time, numbers, r0
from machines.analyse.vector_field import rows_of, study, study_rows
from machines.api.dates import as_dates
from machines.api.inputs import close
from machines.api.machine import Machine
from machines.api.problem import build_problem
from machines.api.solve import run_times, solve
from machines.batch.chunks import SharedJob
from machines.batch.runs import run_rows
from machines.expression.tables import Array
from machines.integrate.output import DEFAULT_TIMES, Columns, checked_times
from machines.integrate.problem import SolverOptions
from machines.model.event import as_events
from machines.model.names import Layout
from machines.model.variables import Variable
from machines.study.sweeping.results import ResultChunk, ResultLabels
from machines.study.variables import spread

# An analysis holds about this many numbers for each state of a run: its path, and Newton's iterates.
_NUMBERS_FOR_A_STATE = 20


class SweepJob(SharedJob[Array, ResultChunk]):
    """`job(table)` does a task once for each row of a table that has a column for each variable.

    A subclass refuses in its constructor what would fail in every run, and compiles what all threads need.

    Attributes:
        machine: The machine, with the values that all runs share.
        varied: The parameters and initial values that are swept.
        given: The task's other arguments by name, with their defaults filled in.
    """

    def __init__(self, machine: Machine, varied: Sequence[Variable], given: Mapping[str, Any]) -> None:
        super().__init__(machine, varied, given)
        self.machine = machine
        self.varied = varied
        self.given = given
        self.size = _NUMBERS_FOR_A_STATE * len(machine.model.start) + len(machine.model.values)


class _SolveJob(SweepJob):
    def __init__(self, machine: Machine, varied: Sequence[Variable], given: Mapping[str, Any]) -> None:
        super().__init__(machine, varied, given)
        spec, inputs = machine.model.spec, given["inputs"]
        options = SolverOptions.checked(
            given["method"], given["rtol"], given["atol"], given["dt"], spec.states.size
        )
        span, t_eval, is_dated = run_times(spec, given["tspan"], given["t_eval"])
        events = as_events(given["events"])
        self._problem = build_problem(
            machine, span, options, inputs=inputs, history=given["history"], events=events
        )
        self._body = close(machine.model, inputs).body
        system = self._problem.system

        columns = self._columns = None if given["keep"] is None else Columns.named(system, given["keep"])
        names = Layout.joined(
            "name", [("", columns.states), ("", columns.outputs)] if columns else [("", spec.states)]
        )
        times = np.linspace(*span, DEFAULT_TIMES) if t_eval is None else t_eval
        self._times = checked_times(times, span, names.size)
        dates = as_dates(spec, self._times) if is_dated else None
        self._labels = ResultLabels({"t": self._times}, names, dates=dates)

        # Outputs are computed from all the states and parameters, at each time.
        whole = system.size + system.parameters
        self.size = whole + len(self._times) * (whole if columns and columns.outputs.size else names.size)

    def __call__(self, table: Array) -> ResultChunk:
        rows = rows_of(self.machine, self._body, *spread(self.machine, self.varied, table))
        valid = np.flatnonzero(rows.alive).tolist()
        outcome = run_rows(self._problem, rows.values[valid], rows.start[valid], self._times, self._columns)
        data = outcome.data
        if rows.errors:
            data = np.full((len(table), *data.shape[1:]), np.nan)
            data[valid] = outcome.data
        errors = rows.errors | {valid[k]: error for k, error in outcome.errors.items()}
        notes = {valid[k]: note for k, note in outcome.notes.items()}
        return ResultChunk(data, self._labels, errors, notes)


class _EquilibriumJob(SweepJob):
    def __call__(self, table: Array) -> ResultChunk:
        field, rows = study_rows(self.machine, *spread(self.machine, self.varied, table))
        _, reference = study(self.machine, None)
        found = equilibria(field, rows, reference, self.given["disease_free"])
        valid = rows.alive
        spectra = roots(field, found.t[valid], found.y[valid], rows.values[valid])
        is_stable = np.full(len(table), np.nan)
        is_stable[valid] = [np.all(eigenvalues.real < 0) for eigenvalues in spectra]
        data = np.column_stack([np.where(found.growing, np.inf, found.y), is_stable])
        data[~valid] = np.nan
        labels = ResultLabels(names=field.spec.states, has_stability=True)
        return ResultChunk(data, labels, rows.errors, rows.notes)


class _R0Job(SweepJob):
    def __init__(self, machine: Machine, varied: Sequence[Variable], given: Mapping[str, Any]) -> None:
        super().__init__(machine, varied, given)
        self._t = checked_time(machine, given["t"], given["period"])

    def __call__(self, table: Array) -> ResultChunk:
        given = self.given
        field, rows = study_rows(self.machine, *spread(self.machine, self.varied, table))
        _, reference = study(self.machine, None)
        field = with_infected(field, reference, given["infected"])
        data = numbers(field, rows, reference, True, given["through"], self._t, given["period"])
        return ResultChunk(data, ResultLabels(title="r0"), rows.errors, rows.notes)


BATCH_JOBS: dict[Callable[..., object], type[SweepJob]] = {
    solve: _SolveJob,
    equilibrium: _EquilibriumJob,
    r0: _R0Job,
}

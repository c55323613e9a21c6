"""What a worker does with a chunk of a sweep. Our own tasks take the whole chunk at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from machines.analyse.equilibria.equilibrium import equilibria, equilibrium
from machines.analyse.equilibria.stability import roots
from machines.analyse.marks import with_infected
from machines.analyse.reproduction.numbers import check_times, numbers, r0
from machines.analyse.vector_field import rows_of, study, study_rows
from machines.api.inputs import close
from machines.api.machine import Machine
from machines.api.problem import build_problem
from machines.api.solve import solve
from machines.batch.chunks import SharedJob
from machines.batch.runs import run_rows
from machines.expression.tables import Array
from machines.integrate.output import DEFAULT_TIMES, Columns, checked_times
from machines.integrate.problem import SolverOptions, checked_span
from machines.model.event import as_events
from machines.model.names import Layout
from machines.model.variables import Variable
from machines.study.sweeping.forms import Chunk, Form
from machines.study.variables import spread


class Job(SharedJob[Array, Chunk]):
    """`job(table)` does the task for each row. `given` are the task's other arguments, by name."""

    def __init__(self, machine: Machine, varied: Sequence[Variable], given: Mapping[str, Any]) -> None:
        super().__init__(machine, varied, given)
        self.machine, self.varied, self.given = machine, varied, given
        self._prepare()

    def _prepare(self) -> None:
        """Refuse now what would fail in every run, and compile once for all threads."""
        self.size = 20 * len(self.machine.model.start) + len(self.machine.model.values)

    def __call__(self, table: Array) -> Chunk:
        raise NotImplementedError


class _Solving(Job):
    def _prepare(self) -> None:
        machine, given = self.machine, self.given
        method, rtol, atol, dt = (given[name] for name in ("method", "rtol", "atol", "dt"))
        stepping = SolverOptions.checked(method, rtol, atol, dt, len(machine.model.start))
        span, events = checked_span(given["tspan"]), as_events(given["events"])
        self._problem = build_problem(
            machine, span, stepping, None, None, given["inputs"], given["history"], events
        )
        self._body, system = close(machine.model, given["inputs"]).body, self._problem.system
        self._columns = None if given["keep"] is None else Columns.named(system, given["keep"])
        parts = (self._columns.states, self._columns.outputs) if self._columns else (system.spec.states,)
        names = Layout.joined("name", [("", part) for part in parts])
        times = np.linspace(*span, DEFAULT_TIMES) if given["t_eval"] is None else given["t_eval"]
        self._times = checked_times(times, span, names.size)
        self._form = Form({"t": self._times}, names)
        held = system.size + system.parameters if self._columns and self._columns.outputs.size else names.size
        self.size = len(self._times) * held + system.parameters + system.size

    def __call__(self, table: Array) -> Chunk:
        rows = rows_of(self.machine, self._body, *spread(self.machine, self.varied, table))
        alive = np.flatnonzero(rows.alive)
        outcome = run_rows(self._problem, rows.values[alive], rows.start[alive], self._times, self._columns)
        data = outcome.data
        if rows.errors:
            data = np.full((len(table), *data.shape[1:]), np.nan)
            data[alive] = outcome.data
        errors = rows.errors | {int(alive[k]): error for k, error in outcome.errors.items()}
        return Chunk(data, self._form, errors, {int(alive[k]): note for k, note in outcome.notes.items()})


class _Settling(Job):
    def __call__(self, table: Array) -> Chunk:
        flow, rows = study_rows(self.machine, *spread(self.machine, self.varied, table))
        found = equilibria(flow, rows, study(self.machine, None)[1], self.given["disease_free"])
        alive, stable = rows.alive, np.full(len(table), np.nan)
        each = roots(flow, found.t[alive], found.y[alive], rows.values[alive])
        stable[alive] = [np.all(some.real < 0) for some in each]
        data = np.column_stack([np.where(found.growing, np.inf, found.y), stable])
        data[~alive] = np.nan
        return Chunk(data, Form(names=flow.spec.states, has_stability=True), rows.errors, rows.notes)


class _Reproducing(Job):
    def _prepare(self) -> None:
        super()._prepare()
        check_times(self.given["t"], self.given["period"])

    def __call__(self, table: Array) -> Chunk:
        flow, rows = study_rows(self.machine, *spread(self.machine, self.varied, table))
        options = (self.given[name] for name in ("through", "t", "period"))
        reference = study(self.machine, None)[1]
        data = numbers(
            with_infected(flow, reference, self.given["infected"]), rows, reference, True, *options
        )
        return Chunk(data, Form(title="r0"), rows.errors, rows.notes)


OUR_JOBS: dict[Any, type[Job]] = {solve: _Solving, equilibrium: _Settling, r0: _Reproducing}

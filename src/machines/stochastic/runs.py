"""Random runs, one after another: wholly in compiled code, or within the solver's steps."""

from collections.abc import Callable
from ctypes import addressof
from typing import Any

import numpy as np

from machines.expression.tables import Array
from machines.integrate.diagnostics import IntegrationError
from machines.integrate.integrator import Integrator
from machines.integrate.output import Columns, Recorder
from machines.solvers import state as solver
from machines.stochastic.samplers.runs import AFTER_EVENT, BEGIN, BETWEEN_PAUSES, FINISH, RUN_ALL, drive
from machines.stochastic.samplers.state import BAD_RATE, DRAINED, FULL, PAUSED
from machines.stochastic.worker import Worker
from wiring import cached_property


class _Full(Exception):
    """The stages need more room."""


class Runs:
    """`errors` says why runs failed, and `ends` when each ended. `check` hears a long run's jumps so far."""

    def __init__(self, worker: Worker, check: Callable[[float], None]) -> None:
        self.worker, self._check = worker, check
        self.errors: dict[int, str] = {}
        self.ends: Array = np.full(len(worker.runs), worker.plan.problem.span[1])
        if not worker.plan.code.needs_solver:
            worker.read_from(worker.plan.problem.tables)

    def go(self) -> None:
        worker, batch = self.worker, self.worker.batch
        while batch.run < batch.last:
            try:
                if worker.plan.code.needs_solver:
                    self._with_solver()
                else:
                    self.do(RUN_ALL)
            except _Full:
                worker.enlarge()
            except IntegrationError as fault:
                place = batch.run - worker.runs.start
                worker.data[place], self.ends[place], self.errors[batch.run] = np.nan, fault.t, str(fault)
                worker.go_to(batch.run + 1)

    def _with_solver(self) -> None:
        place = self.worker.batch.run - self.worker.runs.start
        self.do(BEGIN)
        run = _Between(self)
        run.go()
        self.ends[place] = self.worker.process.t = run.step.t
        self.do(FINISH)

    def do(self, task: int) -> None:
        drive().call(self.worker.batch_at, task)
        self.heed_status()

    def heed_status(self) -> None:
        worker, process = self.worker, self.worker.process
        plan, status, t = worker.plan, process.jumps.status, process.t
        if status == FULL:
            raise _Full
        if status == BAD_RATE:
            raise IntegrationError(t, plan.complaint(process.flow, t, worker.x, worker.tables))
        if status == DRAINED:
            name, state = plan.code.names[process.flow], plan.system.label(process.state)
            raise IntegrationError(
                t, f"the flow {name} takes from {state}, which has too few left. Its rate must then be 0."
            )
        if status == PAUSED:
            process.jumps.status, process.until_pause = 0, BETWEEN_PAUSES
        self._check(float(worker.x[process.counts :].sum()) if worker.batch.has_begun else 0.0)


class _Between(Integrator):
    """A run of the system between jumps. The compiled loop hands each of its steps to the process."""

    def __init__(self, runs: Runs) -> None:
        self._runs, self._worker, problem = runs, runs.worker, runs.worker.plan.problem
        super().__init__(problem, Recorder(problem.system, np.array(problem.span[:1]), Columns.of_states([])))
        self._worker.read_from(self.tables)
        self._worker.process.jumps.routine = self._worker.plan.method
        # Counts need neither monitor, and the second would begin the run again.
        state = self.state
        state.jumps, state.watches_signs, state.underflow.count = addressof(self._worker.process), 0, 0

    @cached_property
    def _random(self) -> Any:
        return np.random.default_rng([self._worker.batch.key, self._worker.batch.run])

    def check_progress(self) -> None:
        """Steps are as short as the time between jumps, which is no fault."""
        self._runs.heed_status()

    def goes_on(self, status: int) -> bool:
        self._runs.heed_status()
        if not self.events or status not in (solver.REACHED, solver.FIRED):
            return super().goes_on(status)
        goes_on, plan, x = super().goes_on(status), self._worker.plan, self._worker.x[: self.system.size]
        for i in np.flatnonzero(self.y * plan.members < -1e-9)[:1]:
            raise IntegrationError(self.step.t, f"an event leaves {self.system.label(i)} at {self.y[i]:g}.")
        x[:] = plan.rounded(self.y, lambda count: self._random.random(count))
        self._runs.do(AFTER_EVENT)
        self.y[:] = x
        return goes_on

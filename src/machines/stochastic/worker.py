"""The memory in which one thread does random runs, one after another."""

import math
from ctypes import addressof
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from machines.compile.workspace import Workspace
from machines.expression.graph import TIME
from machines.native.view import address
from machines.solvers.memory import check_fits
from machines.stochastic.plan import Plan
from machines.stochastic.samplers import leap, plain
from machines.stochastic.samplers.runs import Batch
from machines.stochastic.samplers.state import COUPLED, Process
from machines.stochastic.samplers.waits import RING

# The share by which a state may change in a leap. Continuous states see it half a leap late, and need less.
_CHANGE, _COUPLED_CHANGE = 0.03, 0.01
_MOST_POWERS = 16


class Watch(NamedTuple):
    """What to record: `states`, how often the system's `flows` have happened, and `readings`.

    Those are positions among the states and then the outputs. If it `integrates`, their totals are recorded.
    """

    states: tuple[int, ...] = ()
    flows: tuple[int, ...] = ()
    readings: tuple[int, ...] = ()
    integrates: bool = False

    @property
    def width(self) -> int:
        return len(self.states) + len(self.flows) + len(self.readings)


class Worker:
    """`data[run, time, column]` is written for the `runs`, a range of numbers. `x` is the process's."""

    def __init__(self, plan: Plan, watch: Watch, times: Any, key: int, runs: range, dt: float | None) -> None:
        self.plan, self._watch, self._arrays = plan, watch, list[Any]()
        code, system, (start, end) = plan.code, plan.system, plan.problem.span
        cells = self._cells = None if plan.is_leaping else code.cells
        initial = plan.start if cells is None else self._with_cells(cells)
        self.x = np.zeros(len(initial) + len(code.flows))
        change = _COUPLED_CHANGE if (plan.kinds & COUPLED).any() else _CHANGE
        process = self.process = Process(size=system.size, counts=len(initial), start=start, end=end)
        process.x, process.dt, process.change = address(self.x), dt or 0.0, change
        changes = process.changes
        arrays = (code.starts, code.states, plan.amounts, plan.kinds, plan.members)
        changes.starts, changes.states, changes.amounts, changes.kinds, changes.members = map(
            self._at, arrays
        )
        self._set_rates(cells)
        self._set_waits()
        self.data = np.empty((len(runs), len(times), watch.width))
        self._set_record(times)
        self.batch = Batch(addressof(process), plan.method, key, runs.start, runs.stop, self._at(initial))
        self.batch_at, self.runs = addressof(self.batch), runs

    def _at(self, array: Any) -> int:
        """The address of an array, which is kept alive."""
        self._arrays.append(np.ascontiguousarray(array))
        return address(self._arrays[-1])

    def _with_cells(self, cells: Any) -> Any:
        """Every cell starts as NaN, and so counts as changed."""
        problem, program = self.plan.problem, self.plan.code.program("fixed", cells.fixed)
        fixed = Workspace(program, problem.values, problem.tables)("values", 0.0, self.plan.start)
        return np.concatenate([self.plan.start, fixed, np.full(len(cells.levels), math.nan)])

    def _set_rates(self, cells: Any) -> None:
        plan, rates = self.plan, self.process.rates
        process, starts = plan.process, np.array(plan.process.starts)
        rates.flows, rates.groups, rates.still = starts[-1], len(starts) - 1, len(process.factors)
        rates.starts, rates.integrals = (
            self._at(starts),
            self._at(np.array(process.integrals, dtype=np.int64)),
        )
        rates.scratch = self._at(np.zeros(_MOST_POWERS + rates.groups))
        rates.sums = self._at(np.zeros(2 * (rates.flows + rates.groups) + 1))
        if cells is not None:
            offsets = 2 * (starts[:-1] + np.arange(rates.groups))
            homes = [
                (at, b - a + k)
                for at, (a, b) in zip(offsets, pairwise(starts), strict=True)
                for k in range(b - a)
            ]
            rates.tops, rates.factors = (
                self._at(offsets + 1),
                self.process.x + 8 * (cells.first + rates.flows),
            )
            linked = rates.cells
            linked.count, linked.first, linked.homes = (
                len(cells.levels),
                cells.first,
                self._at(np.array(homes)),
            )
            for name in ("kernels", "leaves", "leaf_starts", "readers", "reader_starts", "levels"):
                setattr(linked, name, self._at(getattr(cells, name)))
            linked.heads, linked.after = (self._at(np.zeros(linked.count, dtype=np.int64)) for _ in range(2))
            return
        # An empty group's total is a number that nothing writes.
        rates.tops = self._at(np.where(np.diff(starts), starts[1:] - 1, 2 * (rates.flows + rates.groups)))
        rates.factors = rates.sums + 8 * rates.flows
        nodes = [*process.weights, *process.factors]
        program = plan.code.program("weights", nodes) if plan.is_leaping else plan.code.sums
        self._weights = workspace = Workspace(program, plan.problem.values, plan.problem.tables)
        rates.routine, rates.memory, rates.context = (
            program.addresses["values"],
            workspace.memory_at,
            workspace.context_at,
        )
        if "jump" in program.addresses and not plan.kinds[: rates.flows].any() and (plan.sizes == 1).all():
            rates.jump = program.addresses["jump"]
            rates.trials = self._at(np.zeros((2, plan.system.size + plain.EXTRA)))
        if plan.is_leaping:
            rows = np.zeros((leap.ROWS, plan.system.size + len(nodes)))
            rows[leap.IS_READ, : plan.system.size] = plan.code.is_read
            self.process.leaps = self._at(rows)

    def _set_waits(self) -> None:
        plan, waits = self.plan, self.process.waits
        self._stages = type(plan.stages).from_buffer_copy(plan.stages)
        waits.count, waits.stages, waits.is_binned = (
            len(plan.stages),
            addressof(self._stages),
            plan.is_leaping,
        )
        waits.of_state, waits.soonest = (
            self._at(plan.code.stage_of),
            self._at(np.full(2 * waits.count + 2, math.inf)),
        )
        waits.room = RING * waits.count
        self._arena = np.empty(waits.room)
        waits.arena = address(self._arena)

    def enlarge(self) -> None:
        """Make room for more members of stages, and go back to the start of the run."""
        waits = self.process.waits
        waits.room *= 4
        check_fits(waits.room, "the waits of so many individuals", 'Use method="leap".')
        self._arena = np.empty(waits.room)
        waits.arena = address(self._arena)
        self.go_to(self.batch.run)

    def go_to(self, run: int) -> None:
        self.batch.run, self.batch.has_begun, self.process.jumps.status = run, False, 0
        self.process.record.out = address(self.data) + (run - self.runs.start) * self.data[0].nbytes

    def _set_record(self, times: Any) -> None:
        plan, watch, record = self.plan, self._watch, self.process.record
        system, (start, end), graph = plan.system, plan.problem.span, plan.system.graph
        counts = self.process.counts + np.argsort(plan.code.positions)[list(watch.flows)]
        columns = np.concatenate([watch.states, counts]).astype(np.int64)
        record.times, record.count, record.out = (
            self._at(np.clip(times, start, end)),
            len(times),
            address(self.data),
        )
        record.columns, record.width, record.readings = self._at(columns), len(columns), len(watch.readings)
        record.continuous, record.changing = self._at(plan.code.changing), len(plan.code.changing)
        record.scratch, record.sums = self._at(np.zeros(system.size)), self._at(np.zeros(6 * record.readings))
        self._nodes = [plan.code.readable[i] for i in watch.readings]
        # As in the solver, a pulse of half a day is not stepped over.
        is_forced = any(graph.varies[node] & TIME for node in self._nodes)
        record.integrates = watch.integrates
        record.longest = min((end - start) / 100, max(1.0, (end - start) / 1e6)) if is_forced else math.inf

    def read_from(self, tables: Any) -> None:
        """Give the readings the run's tables, which may hold its past."""
        self.tables, record = tables, self.process.record
        if self._nodes:
            program = self.plan.system.program_for(tuple(self._nodes), lambda: self._nodes)
            self._readings = workspace = Workspace(program, self.plan.problem.values, tables)
            record.routine = program.addresses["values"]
            record.memory, record.context = workspace.memory_at, workspace.context_at

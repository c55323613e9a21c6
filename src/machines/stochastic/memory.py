"""Setting up a `Process`: the records and arrays in which one thread simulates one particle at a time."""

import math
from collections.abc import Mapping
from ctypes import addressof
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.graph import TIME
from machines.expression.tables import Array, Index, Table
from machines.native.records import Address
from machines.native.view import View, address
from machines.solvers.memory import check_fits
from machines.stochastic.dependency_graph import DependencyGraph
from machines.stochastic.samplers import euler_multinomial, tau_leaping
from machines.stochastic.samplers.gillespie import JUMP_RESULTS
from machines.stochastic.samplers.recording import SAMPLES
from machines.stochastic.samplers.state import COUPLED, Process, Routine, WaitingStage
from machines.stochastic.samplers.waits import RING
from machines.stochastic.simulation import STOCHASTIC_METHODS, Simulation
from machines.stochastic.snapshot import RecordedColumns

# The share by which a state may change in a leap. Continuous states see a change half a leap late, so a
# model in which they read the counts needs shorter leaps.
_LEAP_TOLERANCE = 0.03
_COUPLED_LEAP_TOLERANCE = 0.01
# No method of the solver has a polynomial with more coefficients.
_MOST_POWERS = 16


class ProcessMemory:
    """A `Process`, with all the arrays that it points to.

    Attributes:
        process: The record that the samplers work on.
        x: Its array `x`.
        tables: The tables that its routines read.
    """

    def __init__(self, simulation: Simulation, columns: RecordedColumns) -> None:
        self._simulation = simulation
        self._columns = columns
        self._arrays: list[Array] = []
        self._workspaces: dict[str, Workspace] = {}
        self.tables: Mapping[str, Table | View] = simulation.problem.tables

        code = simulation.code
        size = simulation.system.size
        cells = code.cells if simulation.method == "exact" else None
        counts = size if cells is None else cells.first + len(cells.levels)
        self.x = np.zeros(counts + len(code.flows))
        self.process = process = Process(x=address(self.x), size=size, counts=counts)
        process.start, process.end = simulation.problem.span
        process.continuous = self._integers(code.continuous)
        process.continuous_count = len(code.continuous)

        self._set_stoichiometry()
        self._set_followers()
        self._set_groups()
        if cells is not None:
            self._set_cells(cells)
        elif simulation.method == "exact":
            self._set_running_sums()
        else:
            self._set_steps()
        self._set_waits()
        self._set_recording()
        # With lags, the tables hold one particle's past, so they are given anew for each.
        if not simulation.system.delayed:
            self.use_tables(self.tables)

    def _doubles(self, numbers: ArrayLike) -> Address:
        """The address of these numbers as an array, which is kept alive."""
        self._arrays.append(np.ascontiguousarray(numbers, dtype=float))
        return address(self._arrays[-1])

    def _integers(self, numbers: ArrayLike) -> Address:
        self._arrays.append(np.ascontiguousarray(numbers, dtype=np.int64))
        return address(self._arrays[-1])

    def _routine(self, role: str, program: Program) -> Routine:
        workspace = self._workspaces[role] = Workspace(program, self._simulation.problem.values, self.tables)
        return Routine(
            code=program.addresses["values"],
            memory=workspace.memory_at,
            context=workspace.context_at,
            prepare=program.addresses.get("prepare", 0),
            prepared=workspace.memory_at + 8 * program.first_fixed,
        )

    def use_tables(self, tables: Mapping[str, Table | View]) -> None:
        """Give the routines of the rates and the readings their memory, in which they read these tables."""
        self.tables = tables
        code = self._simulation.code
        if program := code.rates_program(self._simulation.method):
            self.process.rates.routine = self._routine("rates", program)
        if code.probabilities:
            program = code.program("probabilities", list(code.probabilities))
            self.process.followers.routine = self._routine("probabilities", program)
        if positions := self._columns.readings + self._columns.integrals:
            self.process.recording.routine = self._routine("readings", code.readings_program(positions))

    def _set_stoichiometry(self) -> None:
        simulation = self._simulation
        changes = self.process.changes
        changes.starts = self._integers(simulation.code.starts)
        changes.states = self._integers(simulation.code.states)
        changes.amounts = self._doubles(simulation.amounts)
        changes.flags = self._integers(simulation.flags)
        changes.members = self._doubles(simulation.members)

    def _set_followers(self) -> None:
        code = self._simulation.code
        draws = code.process.draws
        if not draws:
            return
        number_of = np.argsort(code.positions)
        leaders = [draw.leader for draw in draws]
        followers = self.process.followers
        followers.starts = self._integers(np.searchsorted(leaders, code.positions, side="left"))
        followers.ends = self._integers(np.searchsorted(leaders, code.positions, side="right"))
        followers.trials = self._integers([draw.trials for draw in draws])
        followers.places = self._integers([code.probabilities[draw.probability] for draw in draws])
        followers.flows = self._integers([-1 if d.follower is None else number_of[d.follower] for d in draws])
        followers.probabilities = self._doubles(np.zeros(len(code.probabilities)))
        followers.counts = self._doubles(np.zeros(1 + 2 * len(draws)))

    def _set_groups(self) -> None:
        groups = self._simulation.code.process
        rates = self.process.rates
        rates.flows = len(groups.order)
        rates.groups = len(groups.starts) - 1
        rates.steady = len(groups.factors)
        rates.starts = self._integers(groups.starts)
        rates.integrals = self._integers(groups.integrals)
        rates.scratch = self._doubles(np.zeros(_MOST_POWERS + rates.groups))
        rates.sums = self._doubles(np.zeros(2 * (rates.flows + rates.groups) + 1))

    def _set_cells(self, graph: DependencyGraph) -> None:
        """Gillespie's algorithm on a large model. A group of n flows has a tree of 2(n + 1) sums."""
        code = self._simulation.code
        rates = self.process.rates
        trees, homes = [], []
        for group, (first, end) in enumerate(pairwise(code.process.starts)):
            trees.append(2 * (first + group))
            homes += [(trees[-1], leaf) for leaf in range(end - first, 2 * (end - first))]
        rates.totals = self._integers(np.add(trees, 1))
        rates.factors = self.process.x + 8 * (graph.first + rates.flows)

        cells = rates.cells
        cells.count = len(graph.levels)
        cells.first = graph.first
        cells.kernels = self._integers(graph.kernels)
        cells.leaves = self._integers(graph.leaves)
        cells.leaf_starts = self._integers(graph.leaf_starts)
        cells.readers = self._integers(graph.readers)
        cells.reader_starts = self._integers(graph.reader_starts)
        cells.levels = self._integers(graph.levels)
        cells.heads = self._integers(np.zeros(cells.count))
        cells.links = self._integers(np.zeros(cells.count))
        cells.homes = self._integers(homes)
        if graph.constants:
            cells.constants = self._routine("constants", code.program("constants", graph.constants))

    def _set_running_sums(self) -> None:
        """Gillespie's algorithm on a small model."""
        simulation = self._simulation
        rates = self.process.rates
        starts = np.array(simulation.code.process.starts)
        always_zero = 2 * (rates.flows + rates.groups)
        rates.totals = self._integers(np.where(np.diff(starts), starts[1:] - 1, always_zero))
        rates.factors = rates.sums + 8 * rates.flows
        program = simulation.code.rates_program("exact")
        are_plain = not simulation.flags[: rates.flows].any() and (simulation.sizes == 1).all()
        if program and are_plain:
            rates.whole_jump = program.addresses.get("whole jump", 0)
            rates.trials = self._doubles(np.zeros((2, self.process.size + JUMP_RESULTS)))

    def _set_steps(self) -> None:
        """Tau-leaping, or Euler-multinomial steps."""
        simulation = self._simulation
        code = simulation.code
        steps = self.process.steps
        steps.dt = simulation.dt or 0.0
        steps.row_length = self.process.size + 2 * len(code.flows) + self.process.rates.steady
        rows = np.zeros((max(tau_leaping.ROWS, euler_multinomial.ROWS), steps.row_length))
        steps.rows = self._doubles(rows)
        if simulation.method == "leap":
            rows[tau_leaping.IS_READ, : self.process.size] = code.is_read
            steps.tolerance = (
                _COUPLED_LEAP_TOLERANCE if (simulation.flags & COUPLED).any() else _LEAP_TOLERANCE
            )
        else:
            steps.noise = self._integers(code.noise_places)
            steps.sources = self._integers(self._single_sources())

    def _single_sources(self) -> Index:
        """`Steps.sources`. A flow's sources are its first entries."""
        simulation = self._simulation
        code = simulation.code
        takes = simulation.amounts < 0
        source_count = np.bincount(code.flow_of, takes, len(code.flows))
        sources = np.where(source_count, euler_multinomial.OTHER_SOURCES, euler_multinomial.NO_SOURCE)
        takes_one = (simulation.amounts == -1) & (simulation.members[code.states] == 1)
        is_single = takes_one & (source_count[code.flow_of] == 1)
        sources[code.flow_of[is_single]] = code.states[is_single]
        return sources

    def _set_waits(self) -> None:
        code = self._simulation.code
        stages = [
            WaitingStage(state=wait.state, flow=flow, clock=wait.clock, added=wait.added)
            for flow, wait in enumerate(code.process.waits, len(code.process.order))
        ]
        self._stages = (WaitingStage * len(stages))(*stages)
        waits = self.process.waits
        waits.count = len(stages)
        waits.stages = addressof(self._stages)
        waits.of_state = self._integers(code.stage_of)
        waits.storage = STOCHASTIC_METHODS[self._simulation.method].wait_storage
        waits.soonest = self._doubles(np.full(2 * waits.count + 2, math.inf))
        self.set_arena(2 * RING * waits.count)

    def set_arena(self, size: float) -> None:
        """Give the stages an empty arena of this many numbers."""
        check_fits(size, "the waits of so many individuals", 'Use method="leap".')
        self._arena = np.empty(int(size))
        self.process.waits.arena = address(self._arena)
        self.process.waits.room = len(self._arena)

    def _set_recording(self) -> None:
        code = self._simulation.code
        columns = self._columns
        recording = self.process.recording
        counts = self.process.counts + np.argsort(code.positions)[list(columns.flows)]
        recording.columns = self._integers([*columns.states, *counts])
        recording.width = len(columns.states) + len(counts)
        recording.readings = len(columns.readings)
        recording.integrals = len(columns.integrals)
        recording.samples = self._doubles(np.zeros(SAMPLES * (recording.readings + recording.integrals)))
        recording.sums = self._doubles(np.zeros(recording.integrals))
        recording.states = self._doubles(np.zeros(self.process.size))

        # As in the solver, a pulse of half a day is not stepped over.
        span = self.process.end - self.process.start
        varies = self._simulation.system.graph.varies
        reads_time = any(varies[node] & TIME for node in code.readings(columns.integrals))
        recording.longest = min(span / 100, max(1.0, span / 1e6)) if reads_time else math.inf

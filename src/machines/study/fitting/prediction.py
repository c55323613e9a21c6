"""The readings that a machine gives, and their derivatives, for any values of what is varied."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from machines.api.inputs import Closed, close
from machines.api.machine import Machine
from machines.batch.parallel import cores
from machines.batch.runs import has_lanes, problem_of, run_rows
from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.autodiff import Tangents
from machines.expression.graph import ONE, ZERO
from machines.expression.tables import Array, Index
from machines.integrate.output import Columns
from machines.integrate.problem import Problem, SolverOptions
from machines.integrate.system import CompiledSystem
from machines.model.names import Layout
from machines.model.variables import Direction, Variable
from machines.native.jit import vector_width
from machines.study.fitting.measurement import Measurement, positions_of
from wiring import cached_property

# Tight enough that the solver's error does not show in a search's last steps.
RTOL = 1e-8
# Intervals are quantiles over many runs, which need no more digits than this.
INTERVAL_RTOL = 1e-6
# A run of fewer steps than this takes less time than handing it to another thread.
_STEPS_WORTH_A_THREAD = 1000
# With more sensitivities than this, compiling them would take longer than a search by finite differences.
_MOST_SENSITIVITIES = 20_000
# After failing this often where a plain run does not, sensitivities are tried no more.
_MOST_SENSITIVITY_FAILURES = 3


class MeasuredQuantity(NamedTuple):
    """What one measurement reads: the sum of the numbers at `positions`, or if `is_total` its integral."""

    positions: tuple[int, ...]
    is_total: bool


class MeasuredSystem(NamedTuple):
    """A compiled system, with how to start it and where it has the quantities that are measured.

    At each time there is a row of *sums*: the quantities, and then their derivatives by each variable.

    Attributes:
        system: The system, with a state for each total and any sensitivities.
        setup: Its routine "values" maps the variables to the system's parameters and then its initial state.
        columns: The states and outputs that a run records.
        sums: For each of those columns, the sum to which it adds.
    """

    system: CompiledSystem
    setup: Program
    columns: Columns
    sums: Index


class Predictor:
    """Runs one machine for many values of its `varied` parameters and initial values. It is compiled once.

    `predictor(table)` has a row for each row of values, with the readings of all the measurements end to
    end. They are NaN where the run fails.

    Attributes:
        body: The machine's system, with no inputs left open.
        fixed: The numbers that the variables do not replace: parameters, initial values and the start time.
        quantities: What each measurement reads.
        times: The times at which a run is read.
        weights: The sparse matrix that gives the readings from all the quantities at each time in turn.
        last_error: Why a run last failed.
    """

    def __init__(
        self,
        machine: Machine,
        varied: Sequence[Variable],
        measurements: Sequence[Measurement],
        begin: float,
        rtol: float = RTOL,
        closed: Closed | None = None,
    ) -> None:
        model = machine.model
        closed = closed or close(model, None)
        self.body = closed.body
        self.fixed = np.concatenate([model.values, closed.numbers, np.nan_to_num(model.start), [begin]])
        self.quantities = tuple(
            MeasuredQuantity(
                each.positions or positions_of(each.name, model.spec, self.body), each.since is not None
            )
            for each in measurements
        )
        self.times, self.weights = _times_and_weights(measurements, begin)
        self.last_error: Exception | None = None

        self._spec = model.spec
        self._directions = _directions(varied)
        self._is_start_computed = np.isnan(model.start)
        self._start_sizes = abs(machine.initial_state())
        self._span = (begin, float(self.times[-1]))
        options = SolverOptions.checked("auto", rtol, 0.0, None, 0)
        # One case among millions may be written as a share, and its growth must not be lost in the error.
        smallest = float(np.min(self._start_sizes[self._start_sizes > 0], initial=0.01))
        self._options = options._replace(atol=options.rtol * smallest)
        self._threads = 1
        self._last_sensitivity_problem: tuple[Array, Problem] | None = None

    def __call__(self, table: Array) -> Array:
        return self._run(self._plain, self._plain_problem(), table, use_lanes=True)[:, 0]

    @cached_property
    def lanes(self) -> int:
        """How many rows take no longer than one, since they run in the lanes of SIMD instructions."""
        return vector_width() if has_lanes(self._plain_problem()) else 1

    @cached_property
    def with_sensitivities(self) -> MeasuredSystem:
        return self._measured_system(self._directions)

    def with_jacobian(self, row: Array, scales: Array) -> tuple[Array, Array]:
        """The readings, and their derivatives by forward sensitivities, with a column for each variable.

        `scales` has the size of a typical change in each variable.
        """
        if self._last_sensitivity_problem is None or self._last_sensitivity_problem[0] is not scales:
            self._last_sensitivity_problem = scales, self.sensitivity_problem(scales)
        problem = self._last_sensitivity_problem[1]
        (readings,) = self._run(self.with_sensitivities, problem, row[None], use_lanes=False)
        return readings[0], readings[1:].T

    def sensitivity_problem(self, scales: Array) -> Problem:
        """Derivatives only steer a search, so they get half the states' digits, at little extra cost."""
        system = self.with_sensitivities.system
        sizes = np.full(system.sensitivities.states, self._start_sizes.max(initial=0) or 1.0)
        sizes[np.flatnonzero(self._start_sizes)] = self._start_sizes[self._start_sizes > 0]
        of_derivatives = np.outer(1 / np.maximum(scales, 1e-150), 0.1 * np.sqrt(self._options.rtol) * sizes)
        atol = np.ones(system.size)
        atol[: len(sizes)] = self._options.atol
        atol[len(sizes) : len(sizes) + of_derivatives.size] = of_derivatives.ravel()
        return problem_of(system, self._span, self._options._replace(atol=atol))

    @cached_property
    def _plain(self) -> MeasuredSystem:
        return self._measured_system(())

    def _plain_problem(self) -> Problem:
        return problem_of(self._plain.system, self._span, self._options)

    def _measured_system(self, wrt: tuple[Direction, ...]) -> MeasuredSystem:
        system = self.body.remember(("readings", self.quantities, wrt), lambda: self._compiled_system(wrt))
        key = ("setup", self.quantities, wrt, self._directions, self._is_start_computed.tobytes())
        setup = self.body.remember(key, lambda: self._setup_program(system, len(wrt)))
        return MeasuredSystem(system, setup, *_columns_and_sums(system, self.quantities, len(wrt)))

    def _compiled_system(self, wrt: tuple[Direction, ...]) -> CompiledSystem:
        """Outputs that are not read are left out, to spare their derivatives."""
        body = self.body
        read = {i for quantity in self.quantities for i in quantity.positions}
        signals = [node if i in read else ZERO for i, node in enumerate(body.signals, len(body.rates))]
        totals = tuple(quantity.positions for quantity in self.quantities if quantity.is_total)
        return CompiledSystem(self._spec, replace(body, signals=signals), {}, wrt=wrt, totals=totals)

    def _setup_program(self, system: CompiledSystem, derivatives: int) -> Program:
        """The variables come in as the program's states, and `fixed` as its parameters."""
        body = self.body
        graph = body.graph.copy()
        *fixed, begin = graph.leaves("param", len(self.fixed))
        variables = graph.leaves("state", len(self._directions))
        parameters, start = fixed[: body.parameters], fixed[body.parameters :]
        for i, formula in enumerate(body.initial):
            if formula is not None and self._is_start_computed[i]:
                start[i] = formula

        pairs = list(zip(self._directions, variables, strict=True))
        changes = {parameters[i]: variable for direction, variable in pairs for i in direction.params}
        parameters = graph.substitute(parameters, changes)
        start = graph.substitute(start, changes)
        for direction, variable in pairs:
            for i in direction.states:
                start[i] = graph.apply("multiply", (graph.const(1 / direction.stages), variable))
        start += [ZERO] * (system.sensitivities.states - len(start))

        seeds = {leaf: {k: ONE} for k, leaf in enumerate(variables[:derivatives])}
        rows = Tangents(graph, seeds, finite=True).of(start)
        blocks = [start, *([row.get(k, ZERO) for row in rows] for k in range(derivatives))]
        states = [node for block in blocks for node in block]
        states += [ZERO] * (system.size - len(states))
        # The past that is not given equals each run's own initial values.
        vector = system.vector.listed(parameters, begin, blocks)
        return Program(graph, {"values": [*vector, *states]}, len(self.fixed))

    def _run(self, measured: MeasuredSystem, problem: Problem, table: Array, use_lanes: bool) -> Array:
        """For each row of the table, a row of readings, and one more row for each derivative."""
        system = measured.system
        table = table if table.shape[1] else np.zeros((len(table), 1))
        set_up = Workspace(measured.setup, self.fixed, {}).rows("values", 0.0, table, lenient=True)
        parameters, starts = set_up[:, : system.parameters], set_up[:, system.parameters :]
        can_run = np.isfinite(starts).all(axis=1)
        if not can_run.all():
            state = system.label(int(np.argwhere(~np.isfinite(starts))[0, 1]))
            self.last_error = ValueError(f"with these parameters, {state} has no finite initial value.")

        outcome = run_rows(
            problem,
            parameters[can_run],
            starts[can_run],
            self.times,
            measured.columns,
            use_lanes,
            self._threads,
        )
        self._threads = cores() if outcome.work.max(initial=0) > _STEPS_WORTH_A_THREAD else 1
        for error in outcome.errors.values():
            self.last_error = error

        order = np.argsort(measured.sums, kind="stable")
        first_of_each_sum = np.flatnonzero(np.diff(measured.sums[order], prepend=-1))
        sums = np.full((len(table), len(self.times), len(first_of_each_sum)), np.nan)
        sums[can_run] = np.add.reduceat(outcome.data[:, :, order], first_of_each_sum, axis=2)
        # The axes go from (run, time, derivative, quantity) to (time and quantity, run and derivative).
        by_time = sums.reshape(len(table), len(self.times), -1, len(self.quantities)).transpose(1, 3, 0, 2)
        readings: Array = self.weights @ by_time.reshape(self.weights.shape[1], -1)
        return readings.T.reshape(len(table), -1, len(readings))


class ReadingJacobian:
    """A predictor's readings and their derivatives: by sensitivities if it can, and else by differences.

    Args:
        predictor: Makes the runs.
        variables: How many variables it has.
        step: The length of a finite difference, as a share of the variable's scale.
    """

    def __init__(self, predictor: Predictor, variables: int, step: float = 1e-6) -> None:
        self._predictor = predictor
        self._step = step
        self._failures_left = 0
        if not predictor.body.callbacks and len(predictor.body.rates) * variables <= _MOST_SENSITIVITIES:
            with suppress(ValueError):  # Sensitivities may be unable to follow an event's times.
                _ = predictor.with_sensitivities
                self._failures_left = _MOST_SENSITIVITY_FAILURES

    @property
    def has_sensitivities(self) -> bool:
        return self._failures_left > 0

    def __call__(self, row: Array, scales: Array, by_differences: bool = False) -> tuple[Array, Array]:
        """The readings, which are NaN if the run fails, and their derivatives, which are always finite."""
        if self.has_sensitivities and not by_differences:
            readings, jacobian = self._predictor.with_jacobian(row, scales)
            if np.isfinite(jacobian).all():
                return readings, jacobian
            (readings,) = self._predictor(row[None])
            if not np.isfinite(readings).all():
                return readings, np.zeros_like(jacobian)
            self._failures_left -= 1
        return self._by_differences(row, self._step * scales)

    def _by_differences(self, row: Array, steps: Array) -> tuple[Array, Array]:
        """Forward differences; or backward ones, where the step forward makes the run fail."""
        runs = self._predictor(row + np.vstack([0 * steps, np.diag(steps)]))
        readings = runs[0]
        derivatives = (runs[1:] - readings) / steps[:, None]
        failed = ~np.isfinite(derivatives).all(axis=1)
        if np.isfinite(readings).all() and failed.any():
            behind = self._predictor(row - np.diag(steps)[failed])
            derivatives[failed] = (readings - behind) / steps[failed, None]
        return readings, np.nan_to_num(derivatives.T, posinf=0.0, neginf=0.0)


def _times_and_weights(measurements: Sequence[Measurement], begin: float) -> tuple[Array, sparse.csr_array]:
    terms = [each.terms(begin) for each in measurements]
    first_rows = np.cumsum([0, *(len(each.until) for each in measurements)])
    rows = np.concatenate([each.rows + first for each, first in zip(terms, first_rows, strict=False)])
    quantities = np.repeat(np.arange(len(terms)), [len(each.rows) for each in terms])
    term_times = np.concatenate([each.times for each in terms])
    # The run always reaches the last reading's time, even if a delay leaves that reading with no terms.
    times = np.union1d(term_times, [max(each.until.max() for each in measurements)])
    columns = np.searchsorted(times, term_times) * len(terms) + quantities
    weights = np.concatenate([each.weights for each in terms])
    return times, sparse.csr_array((weights, (rows, columns)), (first_rows[-1], len(times) * len(terms)))


def _columns_and_sums(
    system: CompiledSystem, quantities: Sequence[MeasuredQuantity], derivatives: int
) -> tuple[Columns, Index]:
    """The states and outputs that a run must record, and the sum to which each adds."""
    states: list[tuple[int, int]] = []
    outputs: list[tuple[int, int]] = []
    total_states = iter(system.totals)
    for j, (positions, is_total) in enumerate(quantities):
        for i in [next(total_states)] if is_total else positions:
            for k in range(1 + derivatives):
                target = k * len(quantities) + j
                if is_total or i < system.own:
                    states.append((k * system.sensitivities.states + i, target))
                else:
                    outputs.append((k * system.sensitivities.readings + i - system.own, target))
    state_index = np.array([i for i, _ in states], dtype=np.int64)
    output_index = np.array([i for i, _ in outputs], dtype=np.int64)
    state_layout = Layout("state", [""], [state_index.shape])
    output_layout = Layout("output", [""], [output_index.shape])
    sums = np.array([target for _, target in states + outputs], dtype=np.int64)
    return Columns(state_layout, state_index, output_layout, output_index), sums


def _directions(varied: Sequence[Variable]) -> tuple[Direction, ...]:
    """The numbers that each variable moves. Where two names reach one number, the narrower name moves it."""
    taken: set[tuple[bool, int]] = set()
    directions = {}
    for k, each in sorted(enumerate(varied), key=lambda pair: len(pair[1].index)):
        own = [i for i in each.index.tolist() if (each.is_initial, i) not in taken]
        taken.update((each.is_initial, i) for i in own)
        directions[k] = Direction.along(np.array(own), each.is_initial, each.stages)
    return tuple(directions[k] for k in range(len(varied)))

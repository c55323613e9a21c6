"""What a machine says some readings are, for any values of what is varied. It is compiled once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from machines.api.inputs import Closed, close
from machines.api.machine import Machine
from machines.batch.parallel import cores
from machines.batch.runs import has_lanes, problem_of, run_rows
from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.autodiff import Tangents
from machines.expression.graph import ONE, ZERO
from machines.expression.tables import Array
from machines.integrate.output import Columns, layout_for
from machines.integrate.problem import Problem, SolverOptions
from machines.integrate.system import CompiledSystem
from machines.model.names import Layout
from machines.model.variables import Direction, Variable
from machines.native.jit import vector_width
from wiring import cached_property

# Tight enough that the solver's error does not show in a search's last steps.
RTOL = 1e-8
_WORTH_A_THREAD = 1000  # Steps in a run.


class Measurement(NamedTuple):
    """A state, output or flow at the times `until`; or with `since`, its totals from those times on."""

    name: str
    until: Array
    since: Array | None = None


class Runs(NamedTuple):
    """A system, how to set it going, and where it has the readings' quantities.

    The routine "values" of `setting` maps what is varied to the system's parameters, then its states.
    Column j adds to the sum `sums[j]`. The sums are the quantities, then their derivatives by each variable.
    """

    system: CompiledSystem
    setting: Program
    columns: Columns
    sums: Any


class Predictor:
    """`predictor(table)` has all the readings end to end for each row of values; NaN where the run fails.

    Entry i is quantity `quantity[i]` at `times[until[i]]`, less that at `times[since[i]]` unless this is −1.
    """

    def __init__(
        self,
        machine: Machine,
        varied: Sequence[Variable],
        readings: Sequence[Measurement],
        begin: float,
        rtol: float = RTOL,
        closed: Closed | None = None,
    ) -> None:
        model, closed = machine.model, closed or close(machine.model, None)
        self._spec, self.body, self._directions = model.spec, closed.body, _directions(varied)
        self._is_computed = np.isnan(model.start)
        self.fixed = np.concatenate([model.values, closed.numbers, np.nan_to_num(model.start), [begin]])
        self._quantities = tuple((self.located(each.name), each.since is not None) for each in readings)

        until = np.concatenate([each.until for each in readings])
        since = np.concatenate([each.until if each.since is None else each.since for each in readings])
        self.times, places = np.unique(np.append(until, since), return_inverse=True)
        self.quantity = np.repeat(np.arange(len(readings)), [len(each.until) for each in readings])
        is_total = np.array([each.since is not None for each in readings])[self.quantity]
        self.until, self.since = places[: len(until)], np.where(is_total, places[len(until) :], -1)

        # One case among millions may be written as a share, and its growth must not be lost in the error.
        self._start = abs(machine.initial_state())
        options = SolverOptions.checked("auto", rtol, 0.0, None, 0)
        atol = options.rtol * float(np.min(self._start[self._start > 0], initial=0.01))
        self._span, self._options = (begin, float(self.times[-1])), options._replace(atol=atol)
        self._threads = 1
        self._sensitive_for: tuple[Any, Any] = None, None
        self.last_error: Exception | None = None

    def __call__(self, table: Array) -> Array:
        runs = self._plain
        return self._run(runs, problem_of(runs.system, self._span, self._options), table, True)[:, 0]

    @cached_property
    def lanes(self) -> int:
        """How many rows take no longer than one."""
        return vector_width() if has_lanes(problem_of(self._plain.system, self._span, self._options)) else 1

    def with_slopes(self, row: Array, units: Array) -> tuple[Array, Array]:
        """The readings, and their derivatives with a column for each variable, whose scale is its unit."""
        if self._sensitive_for[0] is not units:
            self._sensitive_for = units, self.sensitive_problem(units)
        (read,) = self._run(self.sensitive, self._sensitive_for[1], row[None], False)
        return read[0], read[1:].T

    def sensitive_problem(self, units: Array) -> Problem:
        """Slopes only steer, so they need half the states' digits, which the same steps mostly give."""
        system, options = self.sensitive.system, self._options
        sizes = np.full(system.sensitivities.states, self._start.max(initial=0) or 1.0)
        sizes[np.flatnonzero(self._start)] = self._start[self._start > 0]
        loose = np.outer(1 / np.maximum(units, 1e-150), 0.1 * np.sqrt(options.rtol) * sizes).ravel()
        atol = np.ones(system.size)
        atol[: len(sizes)], atol[len(sizes) :][: len(loose)] = options.atol, loose
        return problem_of(system, self._span, options._replace(atol=atol))

    @cached_property
    def _plain(self) -> Runs:
        return self._runs(())

    @cached_property
    def sensitive(self) -> Runs:
        return self._runs(self._directions)

    def located(self, name: str) -> tuple[int, ...]:
        """The positions among the states, then the outputs and flows, of the numbers that a name adds up."""
        spec = self._spec
        layout = layout_for(name, spec.states, lambda: self.body.reading_names(spec.signals))
        first = 0 if layout.what == "state" else spec.states.size
        return tuple((first + layout.reading(name).index.ravel()).tolist())

    def _runs(self, wrt: tuple[Direction, ...]) -> Runs:
        body, quantities = self.body, self._quantities
        system = body.remember(("readings", quantities, wrt), lambda: self._system(wrt))
        key = ("setting", quantities, wrt, self._directions, self._is_computed.tobytes())
        setting = body.remember(key, lambda: self._setting(system, len(wrt)))
        states, outputs, totals = list[tuple[int, int]](), list[tuple[int, int]](), iter(system.totals)
        for j, (positions, is_total) in enumerate(quantities):
            for i in [next(totals)] if is_total else positions:
                is_state = is_total or i < system.own
                for k in range(1 + len(wrt)):
                    if is_state:
                        states.append((k * system.sensitivities.states + i, k * len(quantities) + j))
                    else:
                        place = k * system.sensitivities.readings + i - system.own
                        outputs.append((place, k * len(quantities) + j))
        (of_states, first), (of_outputs, last) = (
            np.array(pairs, dtype=np.int64).reshape(-1, 2).T.copy() for pairs in (states, outputs)
        )
        columns = Columns(
            *(Layout("state", [""], [of_states.shape]), of_states),
            *(Layout("output", [""], [of_outputs.shape]), of_outputs),
        )
        return Runs(system, setting, columns, np.append(first, last))

    def _system(self, wrt: tuple[Direction, ...]) -> CompiledSystem:
        """Outputs that are not read are left out, to spare their derivatives."""
        body, read = self.body, {i for positions, _ in self._quantities for i in positions}
        signals = [node if i in read else ZERO for i, node in enumerate(body.signals, len(body.rates))]
        totals = tuple(positions for positions, is_total in self._quantities if is_total)
        return CompiledSystem(self._spec, replace(body, signals=signals), {}, wrt=wrt, totals=totals)

    def _setting(self, system: CompiledSystem, width: int) -> Program:
        """The variables come in as its states, and `fixed` as its parameters."""
        body, graph = self.body, self.body.graph.copy()
        *fixed, begin = graph.leaves("param", len(self.fixed))
        variables = graph.leaves("state", len(self._directions))
        values, start = fixed[: body.parameters], fixed[body.parameters :]
        pairs = list(zip(self._directions, variables, strict=True))
        changes = {values[i]: leaf for direction, leaf in pairs for i in direction.params}
        for i, formula in enumerate(body.initial):
            start[i] = formula if formula is not None and self._is_computed[i] else start[i]
        values, start = graph.substitute(values, changes), graph.substitute(start, changes)
        for direction, leaf in pairs:
            start = [leaf if i in direction.states else node for i, node in enumerate(start)]
        start += [ZERO] * (system.sensitivities.states - len(start))
        rows = Tangents(graph, {leaf: {k: ONE} for k, leaf in enumerate(variables[:width])}, finite=True).of(
            start
        )
        blocks = [start, *([row.get(k, ZERO) for row in rows] for k in range(width))]
        # The past that is not given equals each run's own initial values.
        values = system.vector.listed(values, begin, blocks)
        states = [node for block in blocks for node in block]
        nodes = [*values, *states, *[ZERO] * (system.size - len(states))]
        return Program(graph, {"values": nodes}, len(self.fixed))

    def _run(self, runs: Runs, problem: Problem, table: Array, use_lanes: bool) -> Array:
        """For each row of the table, a row of readings, and one more for each derivative."""
        system, table = runs.system, table if table.shape[1] else np.zeros((len(table), 1))
        set_up = Workspace(runs.setting, self.fixed, {}).rows("values", 0.0, table, lenient=True)
        values, starts = set_up[:, : system.parameters], set_up[:, system.parameters :]
        alive = np.isfinite(starts).all(axis=1)
        if not alive.all():
            state = system.label(int(np.argwhere(~np.isfinite(starts))[0, 1]))
            self.last_error = ValueError(f"with these parameters, {state} has no finite initial value.")
        outcome = run_rows(
            problem, values[alive], starts[alive], self.times, runs.columns, use_lanes, self._threads
        )
        self._threads = cores() if outcome.work.max(initial=0) > _WORTH_A_THREAD else 1
        for error in outcome.errors.values():
            self.last_error = error
        # One more time, at which all is 0, stands for the `since` of a reading that has none.
        data = np.zeros((len(table), len(self.times) + 1, runs.sums.max() + 1))
        order = np.argsort(runs.sums, kind="stable")
        firsts = np.flatnonzero(np.diff(runs.sums[order], prepend=-1))
        data[alive, :-1], data[~alive] = np.add.reduceat(outcome.data[:, :, order], firsts, axis=2), np.nan
        data = data.reshape(*data.shape[:2], -1, len(self._quantities)).transpose(0, 2, 1, 3)
        read: Array = data[:, :, self.until, self.quantity] - data[:, :, self.since, self.quantity]
        return read


def _directions(varied: Sequence[Variable]) -> tuple[Direction, ...]:
    """Where two names reach one number, the narrower name moves it."""
    taken, found = {False: set[int](), True: set[int]()}, {}
    for k, each in sorted(enumerate(varied), key=lambda pair: len(pair[1].index)):
        own = [i for i in each.index.tolist() if i not in taken[each.is_initial]]
        taken[each.is_initial].update(own)
        found[k] = Direction.along(np.array(own), each.is_initial)
    return tuple(found[k] for k in range(len(varied)))

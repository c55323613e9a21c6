"""What `solve` returns."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from machines.api.derivatives import sensitivity_columns
from machines.expression.tables import EXTEND, SLACK, Array, Table
from machines.integrate.diagnostics import IntegrationError, why_not_finite
from machines.integrate.integrator import Integrator, stats_of
from machines.integrate.output import Columns, Recorder, layout_for, outputs_at, sampled
from machines.integrate.totals import totals_at
from machines.model.errors import callers_level
from machines.model.names import BadName, Layout, unused_name
from machines.model.ticks import Tick
from machines.native.view import View
from machines.solvers.dense_output import ROOMY
from machines.trace.closures import is_stale
from machines.transform.delays import DENSE_OUTPUT
from machines.transform.switches import BREAKPOINTS
from wiring import cached_property, listing

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Solution:
    """A run. `solution["host.I"]` is a state or an output at the times `t`; `solution(t)` has any time.

    Attributes:
        t: The output times.
        y: The states, a row for each.
        event_times: For each event, the times at which it fired: the run's events first, then the boxes'.
    """

    def __init__(self, run: Integrator, recorder: Recorder) -> None:
        self.t, states, *outputs = recorder.result()
        self.y: Array = states.T
        self._tally = run.methods, run.state
        self.event_times: list[Array] = _event_times(run) if run.events else []
        self._problem, self._columns, self._outputs = run.problem, recorder.columns, outputs
        self._is_whole, self._written = not run.has_forgotten, (run.dense, run.breakpoints, run.tables)
        callbacks = run.problem.system.callbacks
        self._outside = {callback: callback.outside() for callback in callbacks} if callbacks else {}

    @cached_property
    def stats(self) -> dict[str, Any]:
        """What ran: `method`, `steps`, `rejected` and `evaluations`."""
        return stats_of(*self._tally)

    @cached_property
    def _tables(self) -> dict[str, Any]:
        dense, breakpoints, tables = self._written
        return {
            **tables,
            DENSE_OUTPUT: dense.table(),
            BREAKPOINTS: breakpoints.table(EXTEND) if breakpoints else None,
        }

    @property
    def _dense(self) -> Table:
        dense: Table = self._tables[DENSE_OUTPUT]
        return dense

    @property
    def _states(self) -> Layout:
        return self._columns.states if self._columns else self._problem.system.spec.states

    @property
    def _span(self) -> tuple[float, float]:
        return self._problem.span[0], float(self._dense.knots[-1])

    def __getitem__(self, name: str) -> Array:
        """A state or an output, with time as the last axis. A name with `*.` adds a first axis."""
        if not isinstance(name, str):
            raise TypeError(f"a Solution is read by name, not by {name!r}. Its states by position are in .y.")
        layout = self._layout_for(name)
        if layout is self._states:
            return np.array(layout.reading(name).read(self.y))
        if self._columns:
            return np.array(layout.reading(name).read(self._outputs[0].T))
        return self._at(name, self.t, self.y.T)

    def __contains__(self, name: str) -> bool:
        try:
            return bool(self._layout_for(name))
        except BadName:
            return False

    def _layout_for(self, name: str) -> Layout:
        system, columns = self._problem.system, self._columns
        layout = layout_for(name, system.spec.states, lambda: system.outputs)
        if columns is None:
            return layout
        kept = columns.states if layout.what == "state" else columns.outputs
        if not kept.knows(name):
            raise BadName(
                f"{name!r} was not kept. Kept: {listing((*columns.states.paths, *columns.outputs.paths))}."
            )
        return kept

    def __call__(self, t: Any) -> Mapping[str, Any]:
        """The states and outputs at a time, or at an array of times, from the solver's own polynomials."""
        times, (start, end) = np.asarray(t, dtype=float), self._span
        slack = SLACK * max(abs(start), abs(end))
        for outside in times[~((start - slack <= times) & (times <= end + slack))][:1]:
            raise ValueError(
                f"t = {outside:g} is outside the solution, which runs from {start:g} to {end:g}."
            )
        return Moment(self, np.clip(times, start, end))

    def _at(self, name: str, times: Array, states: Array | None = None) -> Array:
        """A name's values at any times. `states` has a row for each time, if they are known."""
        system, layout, flat = self._problem.system, self._layout_for(name), times.ravel().astype(float)
        selection = layout.reading(name)
        index = selection.positions
        is_state, columns = layout.what == "state", np.ravel(index).astype(np.int64)
        if self._columns:
            columns = (self._columns.state_index if is_state else self._columns.output_index)[columns]
        if self._outside and not is_state:
            calls = system.graph.find([system.signals[i] for i in columns.tolist()], "call")
            self._check_outside({system.graph.nodes[call][2].callback for call in calls})
        if not (is_state or self._is_whole) and states is not None and system.is_present(columns):
            rows = outputs_at(system, columns, self._problem.values, self._tables, states, flat)
            self._check_outputs(rows, columns, flat)
        elif self._has_forgotten(flat):
            return self._again(Columns.named(system, selection.paths), times)(name)
        elif is_state:
            rows = sampled(self._view, flat, len(columns), columns)
        else:
            rows = outputs_at(system, columns, self._problem.values, self._tables, self._view, flat)
            self._check_outputs(rows, columns, flat)
        return np.asarray(selection.gathered(rows.T.reshape(index.shape + times.shape)))[()]

    def sensitivity(self, name: str, parameter: str) -> Array:
        """The derivative of `solution[name]` by something that `solve` was given in `wrt`, along `t`.

        The axes of an array parameter come before that of time.
        """
        problem = self._problem
        columns, shape = sensitivity_columns(problem, name, parameter)
        if self._has_forgotten(self.t):
            recorder = Recorder(problem.system, self.t, columns)
            with suppress(IntegrationError):
                Integrator(problem, recorder).go()
            rows = np.hstack(recorder.result()[1:])
        elif columns.states.size:
            rows = sampled(self._view, self.t, columns.size, columns.state_index)
        else:
            index = columns.output_index
            rows = outputs_at(problem.system, index, problem.values, self._tables, self._view, self.t)
        return np.asarray(rows.T.reshape(*shape, -1).sum(axis=0))

    def total(self, name: str) -> Array:
        """The integral of a flow, an output or a state from the start, at the times `t`.

        It takes one more run, in which the integral is a state. Its shape is that of `solution[name]`.
        """
        system = self._problem.system
        layout = layout_for(name, system.spec.states, lambda: system.outputs)
        selection = layout.reading(name)
        first = 0 if layout.what == "state" else system.own
        self._check_outside(self._outside)
        columns = np.unique(selection.positions)
        rows = np.zeros((layout.size, len(self.t)))
        rows[columns] = totals_at(self._problem, tuple((first + i,) for i in columns.tolist()), self.t).T
        return np.array(selection.read(rows))

    def _check_outside(self, callbacks: Iterable[Any]) -> None:
        """Functions that stay in Python are about to be called again, and see globals as they now are."""
        for callback in [each for each in callbacks if is_stale(self._outside.get(each, {}))][:1]:
            warnings.warn(
                f"{callback.spec.title} is called in Python to compute this, and what it reads from "
                "outside has changed since the run, so the values may not be that run's. "
                "Read them before the change, store them with keep=, or make that value a parameter.",
                stacklevel=callers_level(),
            )

    def _check_outputs(self, rows: Array, columns: Any, times: Array) -> None:
        """An output that no rate uses may be NaN, or read a table that the run never needed."""
        system = self._problem.system
        for row, column in np.argwhere(np.isnan(rows))[:1]:
            t, name, cause = times[row], system.outputs.labels[columns[column]], ""
            if not self._has_forgotten(t):
                y, node = sampled(self._view, np.array([t]), system.size)[0], system.signals[columns[column]]
                cause = why_not_finite(system, self._problem.values, self._tables, node, t, y)
            if cause.startswith(("the table", "a lag")):
                raise ValueError(f"{name} is unknown: {cause}")
            warnings.warn(
                f"the output {name} is NaN at t = {t:.7g}{': ' + cause if cause else '.'}", stacklevel=4
            )

    @cached_property
    def _view(self) -> View:
        return View.of(self._dense)

    def _has_forgotten(self, times: Array) -> bool:
        return not self._is_whole and bool((times < self._span[1]).any())

    def _again(self, columns: Columns | None, times: Array) -> Callable[[str], Array]:
        """The steps were too many to keep, so take the same ones again. The result reads a name."""
        self._check_outside(self._outside)
        distinct, places = np.unique(times, return_inverse=True)
        recorder = Recorder(self._problem.system, distinct, columns)
        run = Integrator(self._problem, recorder)
        with suppress(IntegrationError):  # This may be the solution so far of a run that fails.
            run.go()
        solution = Solution(run, recorder)
        return lambda name: solution[name][..., places.reshape(times.shape)][()]

    def _table(self, names: Iterable[str] | None, times: Array | None = None) -> tuple[list[str], Array]:
        """Labels and a row for each: of what the names match, or of all that is stored."""
        if names is None:
            outputs = self._columns.outputs if self._columns else Layout("output", (), ())
            if times is None:
                return [*self._states.labels, *outputs.labels], np.vstack(
                    [self.y, *(o.T for o in self._outputs)]
                )
            names = (*self._states.paths, *outputs.paths)
        labels, rows = list[str](), [np.empty((0, len(self.t if times is None else times)))]
        for name in [names] if isinstance(names, str) else names:
            layout = self._layout_for(name)
            labels += layout.reading(name).labels
            rows.append(
                (self[name] if times is None else self._at(name, times)).reshape(-1, rows[0].shape[1])
            )
        return labels, np.vstack(rows)

    def to_pandas(self, names: Iterable[str] | None = None) -> pandas.DataFrame:
        """A table by time, with a column for each state, or for each of `names` (states or outputs)."""
        import pandas

        labels, rows = self._table(names)
        clock = unused_name("t", labels)
        return pandas.DataFrame(rows.T, index=pandas.Index(self.t, name=clock), columns=labels)

    def plot(self, names: Iterable[str] | None = None, ax: Axes | None = None) -> Axes:
        """Draw the states, or the states and outputs in `names`. Many alike share a colour.

        With neither argument, it draws a panel for each scale and returns the top one, and draws the sum of
        states that are alike and more than twelve.
        """
        from machines.present.plot import plot_solution

        times = self._smooth_times()
        days = self.t if times is None else times
        return plot_solution(days, lambda n: self._table(n, times), names, ax, self._states.labels)

    def _smooth_times(self) -> Array | None:
        """Steps are often too long to be joined by straight lines, and any of them may end in a jump."""
        times = self.t
        if not (self._is_whole and 1 < len(times) == self.stats["steps"] + 1):
            return None
        jumps = times if len(times) < 400 else np.concatenate([times[:1], *self.event_times])
        just_before = np.nextafter(jumps[jumps > times[0]], -np.inf)
        return np.unique(np.concatenate([times, just_before, np.linspace(times[0], times[-1], 500)]))

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[bytes]]:
        import cloudpickle

        state = {
            name: part for name, part in vars(self).items() if name not in ("_view", "_written", "_tally")
        }
        read = {"_tables": self._tables, "stats": self.stats, "_outside": {}}
        return _unpickle, (cloudpickle.dumps(state | read),)

    def __repr__(self) -> str:
        start, end = self._span
        names = (*self._states.paths, *(self._columns.outputs.paths if self._columns else ()))
        return f"<Solution t = {start:g} to {end:g} at {len(self.t)} times: {listing(names, 5)}>"

    def _repr_html_(self) -> str:
        from machines.present.notebook import solution_html

        return solution_html(self.t, *self._table(None), self.stats)


def _event_times(run: Integrator) -> list[Array]:
    """A machine's ticks come after its events, and are left out."""
    assert run.events
    own = zip(run.events.times[: run.system.own_triggers], run.problem.events, strict=False)
    return [np.array(times) for times, event in own if not isinstance(event, Tick)]


def _unpickle(state: bytes) -> Solution:
    solution = object.__new__(Solution)
    vars(solution).update(pickle.loads(state))
    return solution


class Moment(Mapping[str, Any]):
    """A solution at some times. It lists the states, and knows the outputs and shorter names too."""

    def __init__(self, solution: Solution, times: Array) -> None:
        self._solution, self._times = solution, times

    def __getitem__(self, name: str) -> Any:
        return self._read(name)

    @cached_property
    def _read(self) -> Callable[[str], Array]:
        solution, times = self._solution, self._times
        # One more run serves every name, unless they would take much memory together.
        if solution._has_forgotten(times) and 8 * times.size * len(solution.y) < ROOMY:
            return solution._again(solution._columns, times)
        return lambda name: solution._at(name, times)

    def __iter__(self) -> Iterator[str]:
        return iter(self._solution._states.paths)

    def __len__(self) -> int:
        return len(self._solution._states.paths)

    def __repr__(self) -> str:
        shown = (f"{name!r}: {self[name]}" for name, _ in zip(self, range(12), strict=False))
        return f"{{{', '.join(shown)}{', ...' * (len(self) > 12)}}}"


class SolveError(RuntimeError):
    """A run could not go on. The message says when, where and why; `solution` holds the run so far."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message, solution)
        self.solution = solution

    def __str__(self) -> str:
        return str(self.args[0])

"""Reading a finished run by the names of its states, outputs and flows."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import numpy as np

from machines.api.derivatives import sensitivity_columns
from machines.expression.tables import Array, Index
from machines.integrate.diagnostics import why_not_finite
from machines.integrate.output import Columns, layout_for, outputs_at
from machines.integrate.trajectory import Trajectory, totals_at
from machines.model.errors import callers_level
from machines.model.names import BadName, Layout
from machines.model.stages import summed_stages
from machines.model.system import Checks, Untraced
from machines.trace.closures import is_stale
from machines.trace.fallback.callback import Callback
from wiring import listing

_NO_OUTPUTS = Layout("output", (), ())


class RunReader:
    """Gives a trajectory's values by name, and warns where they may be wrong. It is the inside of `Solution`.

    Every array that it returns has time as its last axis.

    Attributes:
        trajectory: The run.
        system: The compiled system that was run.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory = trajectory
        self.system = trajectory.problem.system
        # For each function that stays in Python, what it read from outside when the run was made.
        self._outside: dict[Untraced, Checks] = {each: each.outside() for each in self.system.callbacks}

    @property
    def states(self) -> Layout:
        """The names of the stored states."""
        columns = self.trajectory.columns
        return columns.states if columns else self.system.spec.states

    @property
    def outputs(self) -> Layout:
        """The names of the stored outputs. There are some only if the run was given `keep`."""
        columns = self.trajectory.columns
        return columns.outputs if columns else _NO_OUTPUTS

    def layout_for(self, name: str) -> Layout:
        """The states or the outputs, whichever have this name. With `keep`, only the stored ones count."""
        layout = layout_for(name, self.system.spec.states, lambda: self.system.outputs)
        if self.trajectory.columns is None:
            return layout
        kept = self.states if layout.what == "state" else self.outputs
        if not kept.knows(name):
            raise BadName(
                f"{name!r} was not kept. Kept: {listing((*self.states.paths, *self.outputs.paths))}."
            )
        return kept

    def at_output_times(self, name: str) -> Array:
        trajectory = self.trajectory
        layout = self.layout_for(name)
        if layout.what == "state":
            return np.array(layout.reading(name).read(trajectory.states.T))
        if trajectory.columns:
            return np.array(layout.reading(name).read(trajectory.outputs.T))
        return self.at(name, trajectory.times, trajectory.states)

    def at(self, name: str, times: Array, states: Array | None = None) -> Array:
        """The values at an array of times of any shape. If the `states` then are known, they spare a run."""
        layout = self.layout_for(name)
        selection = layout.reading(name)
        positions = np.ravel(selection.positions).astype(np.int64)
        kept = self.trajectory.columns
        flat_times = times.ravel().astype(float)
        if layout.what == "state":
            rows = self._read(
                Columns.of_states(kept.state_index[positions] if kept else positions), flat_times
            )
        else:
            rows = self._outputs_at(kept.output_index[positions] if kept else positions, flat_times, states)
        values = rows.T.reshape(np.shape(selection.positions) + times.shape)
        return np.asarray(selection.gathered(values))[()]

    def stored(self, times: Array | None = None) -> tuple[Layout, Array]:
        """The layout of the stored states and outputs, and a row for each number, every stage included."""
        layout = Layout.joined("name", [("", self.states), ("", self.outputs)])
        if times is None:
            return layout, np.vstack([self.trajectory.states.T, self.trajectory.outputs.T])
        names = [
            path + end
            for entry, path in enumerate(layout.paths)
            for end in (layout.subscripts(entry) if layout.descriptions[entry].is_total else [""])
        ]
        return layout, self.table(names, times)[1]

    def table(self, names: Iterable[str] | None, times: Array | None = None) -> tuple[list[str], Array]:
        """Labels and a row for each: of what the names match, or of all that is stored."""
        trajectory = self.trajectory
        if names is None:
            layout, totals = summed_stages(*self.stored(times))
            return list(layout.labels), totals
        count = len(trajectory.times if times is None else times)
        labels: list[str] = []
        rows = [np.empty((0, count))]
        for name in [names] if isinstance(names, str) else names:
            labels += self.layout_for(name).reading(name).labels
            values = self.at_output_times(name) if times is None else self.at(name, times)
            rows.append(values.reshape(-1, count))
        return labels, np.vstack(rows)

    def sensitivity(self, name: str, parameter: str) -> Array:
        columns, shape = sensitivity_columns(self.trajectory.problem, name, parameter)
        by_level = self._read(columns, self.trajectory.times).T.reshape(*shape, -1)
        return np.asarray(by_level.sum(axis=0))

    def total(self, name: str) -> Array:
        system, times = self.system, self.trajectory.times
        layout = layout_for(name, system.spec.states, lambda: system.outputs)
        selection = layout.reading(name)
        positions = np.unique(selection.positions)
        # Totals are numbered through the machine's states and then its outputs.
        first = 0 if layout.what == "state" else system.own
        totals = tuple((first + i,) for i in positions.tolist())
        self._warn_of_changes(self._outside)
        rows = np.zeros((layout.size, len(times)))
        rows[positions] = totals_at(self.trajectory.problem, totals, times).T
        return np.array(selection.read(rows))

    def repeated(self, times: Array | None, columns: Columns | None, end: float | None = None) -> RunReader:
        """A reader of `Trajectory.repeated`."""
        self._warn_of_changes(self._outside)
        return RunReader(self.trajectory.repeated(times, columns, end))

    def check_outputs(self, rows: Array, positions: Index, times: Array) -> None:
        """Explain the first NaN among these outputs, which the run itself may never have computed."""
        found = np.argwhere(np.isnan(rows))
        if not len(found):
            return
        row, column = found[0]
        t = times[row]
        name = self.system.outputs.labels[positions[column]]
        cause = self._why_nan(positions[column], t)
        if cause.startswith(("the table", "a lag")):
            raise ValueError(f"{name} is unknown: {cause}")
        ending = f": {cause}" if cause else "."
        warnings.warn(f"the output {name} is NaN at t = {t:.7g}{ending}", stacklevel=callers_level())

    def _why_nan(self, output: int, t: float) -> str:
        system, trajectory, times = self.system, self.trajectory, np.array([t])
        if trajectory.has_forgotten(times):
            return ""
        (y,) = trajectory.read(Columns.of_states(range(system.size)), times)
        return why_not_finite(
            system, trajectory.problem.values, trajectory.tables, system.signals[output], t, y
        )

    def _read(self, columns: Columns, times: Array) -> Array:
        if self.trajectory.has_forgotten(times):
            self._warn_of_changes(self._outside)
        return self.trajectory.read(columns, times)

    def _outputs_at(self, positions: Index, times: Array, states: Array | None) -> Array:
        system, trajectory = self.system, self.trajectory
        if self._outside:
            calls = system.graph.find([system.signals[i] for i in positions.tolist()], "call")
            self._warn_of_changes({system.graph.nodes[call][2].callback for call in calls})
        if states is not None and not trajectory.has_all_steps and system.is_present(positions):
            rows = outputs_at(system, positions, trajectory.problem.values, trajectory.tables, states, times)
        else:
            rows = self._read(Columns.of_outputs(positions), times)
        self.check_outputs(rows, positions, times)
        return rows

    def _warn_of_changes(self, callbacks: Iterable[Untraced]) -> None:
        """Functions that stay in Python are about to be called again, and see globals as they now are."""
        for callback in callbacks:
            if isinstance(callback, Callback) and is_stale(self._outside.get(callback, {})):
                warnings.warn(
                    f"{callback.spec.title} is called in Python to compute this, and what it reads from "
                    "outside has changed since the run, so the values may not be that run's. "
                    "Read them before the change, store them with keep=, or make that value a parameter.",
                    stacklevel=callers_level(),
                )
                return

    def __getstate__(self) -> dict[str, object]:
        """What functions read from outside includes modules and files, which do not pickle."""
        return {**vars(self), "_outside": {}}

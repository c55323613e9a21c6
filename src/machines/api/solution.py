"""What `solve` returns, and what it raises."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from machines.api.dates import Times, as_dates, as_days, time_index
from machines.api.reading import RunReader
from machines.compose.additivity import is_additive, with_levels_apart
from machines.expression.tables import Array
from machines.integrate.output import times_outside
from machines.integrate.trajectory import Trajectory
from machines.model.names import BadName
from machines.model.spec import ModelSpec
from machines.model.stages import totals_layout
from machines.model.ticks import Tick
from machines.solvers.dense_output import ROOMY
from wiring import cached_property, listing

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

# A plot has this many evenly spaced times besides the steps, so that long steps are drawn as curves.
_PLOTTED_TIMES = 500
# Among more steps than this, a jump looks upright even if it is drawn across a whole step.
_MANY_STEPS = 400
_MOST_NAMES_SHOWN = 12


class Solution:
    """A run. `solution["host.I"]` is a state or an output at the times `t`; `solution(t)` has any time.

    Attributes:
        t: The output times. They are days since day 0, even if the run was given dates.
        y: The states, a row for each.
        event_times: For each event, the times at which it fired: the run's events first, then the boxes'.
    """

    def __init__(self, reader: RunReader, spec: ModelSpec, is_dated: bool) -> None:
        trajectory = reader.trajectory
        self.t: Array = trajectory.times
        self.y: Array = trajectory.states.T
        self.event_times: list[Array] = _own_event_times(trajectory) if trajectory.event_times else []
        # These are for the package's own functions, not for users: they may change in any release.
        self.reader = reader
        self.spec = spec
        self.is_dated = is_dated

    @property
    def stats(self) -> dict[str, Any]:
        """What ran: `method`, `steps`, `rejected` and `evaluations`."""
        return self.reader.trajectory.stats

    def __getitem__(self, name: str) -> Array:
        """A state or an output, with time as the last axis. A name with `*.` adds a first axis."""
        if not isinstance(name, str):
            raise TypeError(f"a Solution is read by name, not by {name!r}. Its states by position are in .y.")
        return self.reader.at_output_times(name)

    def __contains__(self, name: str) -> bool:
        try:
            self.reader.layout_for(name)
        except BadName:
            return False
        return True

    def __call__(self, t: Times) -> Mapping[str, Any]:
        """The states and outputs at a time or a date, or at an array of them.

        The values come from the solver's own polynomials, so they are as accurate as those at the steps.
        """
        times = np.asarray(as_days(self.spec, t, "the time"), dtype=float)
        start, end = self.reader.trajectory.span
        if len(outside := times_outside(times, (start, end))):
            message = f"t = {outside[0]:g} is outside the solution, which runs from {start:g} to {end:g}"
            if self.is_dated:
                first, last = as_dates(self.spec, np.array([start, end])).astype("datetime64[D]")
                message += f" ({first} to {last})"
            raise ValueError(f"{message}.")
        return Moment(self.reader, np.clip(times, start, end))

    def sensitivity(self, name: str, parameter: str) -> Array:
        """The derivative of `solution[name]` by something that `solve` was given in `wrt`, along `t`.

        The axes of an array parameter come before that of time.
        """
        return self.reader.sensitivity(name, parameter)

    def total(self, name: str) -> Array:
        """The integral of a flow, an output or a state from the start, at the times `t`.

        It takes one more run, in which the integral is a state. Its shape is that of `solution[name]`.
        """
        return self.reader.total(name)

    def to_pandas(self, names: Iterable[str] | None = None) -> pandas.DataFrame:
        """A table with a column for each state, or for each of `names` (states or outputs).

        Its index is the time, or the date if the run was given dates.
        """
        import pandas

        labels, rows = self.reader.table(names)
        index = time_index(self.spec, self.t, self.is_dated, labels)
        return pandas.DataFrame(rows.T, index=index, columns=labels)

    def plot(self, names: Iterable[str] | None = None, ax: Axes | None = None) -> Axes:
        """Draw the states, or the states and outputs in `names`. Many alike share a colour.

        With neither argument, it draws a panel for each box and returns the top one, and draws the sum of
        states that are alike and more than twelve. A run that was given dates is drawn by date.
        """
        from machines.present.plot import plot_solution

        reader = self.reader
        times = self._smooth_times()
        days = self.t if times is None else times
        along = as_dates(self.spec, days) if self.is_dated else days
        shown = None if names is None else with_levels_apart(self.spec, names)
        addable = (label for label in totals_layout(reader.states).labels if is_additive(self.spec, label))
        return plot_solution(along, lambda some: reader.table(some, times), shown, ax, addable, self.spec)

    def _smooth_times(self) -> Array | None:
        """More times to plot, or None if the user chose them.

        Steps are often too long to be joined by straight lines, and any of them may end in a jump.
        """
        trajectory, times = self.reader.trajectory, self.t
        if not (trajectory.has_all_steps and trajectory.is_at_steps and len(times) > 1):
            return None
        jumps = times if len(times) < _MANY_STEPS else np.concatenate([times[:1], *self.event_times])
        just_before = np.nextafter(jumps[jumps > times[0]], -np.inf)
        even = np.linspace(times[0], times[-1], _PLOTTED_TIMES)
        return np.unique(np.concatenate([times, just_before, even]))

    def __reduce__(self) -> tuple[Callable[[bytes], Solution], tuple[bytes]]:
        """The machine's functions may be lambdas, which need cloudpickle."""
        import cloudpickle

        return _unpickle, (cloudpickle.dumps(vars(self)),)

    def __repr__(self) -> str:
        start, end = self.reader.trajectory.span
        names = (*self.reader.states.paths, *self.reader.outputs.paths)
        return f"<Solution t = {start:g} to {end:g} at {len(self.t)} times: {listing(names, 5)}>"

    def _repr_html_(self) -> str:
        from machines.present.notebook import solution_html

        return solution_html(self.t, *self.reader.table(None), self.stats)


def _own_event_times(trajectory: Trajectory) -> list[Array]:
    """The events that the passes add come last. They and a discrete machine's ticks are left out."""
    problem = trajectory.problem
    fired = zip(trajectory.event_times[: problem.system.own_triggers], problem.events, strict=False)
    return [times for times, event in fired if not isinstance(event, Tick)]


def _unpickle(state: bytes) -> Solution:
    solution = object.__new__(Solution)
    vars(solution).update(pickle.loads(state))
    return solution


class Moment(Mapping[str, Array]):
    """What `solution(t)` returns. It lists the states, and knows the outputs and shorter names too."""

    def __init__(self, reader: RunReader, times: Array) -> None:
        self._reader = reader
        self._times = times

    def __getitem__(self, name: str) -> Array:
        if self._repeated_run is None:
            return self._reader.at(name, self._times)
        reader, places = self._repeated_run
        return reader.at_output_times(name)[..., places][()]

    @cached_property
    def _repeated_run(self) -> tuple[RunReader, np.ndarray] | None:
        """If the steps are forgotten, one more run that serves every name, and each time's place in it.

        There is none if all the states at all the times would take much memory. Each name then has a run.
        """
        trajectory, times = self._reader.trajectory, self._times
        if not trajectory.has_forgotten(times) or times.nbytes * self._reader.states.size >= ROOMY:
            return None
        distinct, places = np.unique(times, return_inverse=True)
        return self._reader.repeated(distinct, trajectory.columns), places.reshape(times.shape)

    def __iter__(self) -> Iterator[str]:
        return iter(self._reader.states.paths)

    def __len__(self) -> int:
        return len(self._reader.states.paths)

    def __repr__(self) -> str:
        shown = [f"{name!r}: {self[name]}" for name in self._reader.states.paths[:_MOST_NAMES_SHOWN]]
        more = ", ..." if len(self) > _MOST_NAMES_SHOWN else ""
        return f"{{{', '.join(shown)}{more}}}"


class SolveError(RuntimeError):
    """A run could not go on. The message says when, where and why; `solution` holds the run so far."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message, solution)
        self.solution = solution

    def __str__(self) -> str:
        return str(self.args[0])

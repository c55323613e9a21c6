"""What a run stores: which times, and which states and outputs at those times."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import length_hint

import numpy as np
from numpy.typing import ArrayLike

from machines.compile.lookup import sample
from machines.compile.workspace import OPERATIONS_AT_A_TIME, Workspace
from machines.expression.tables import SLACK, Array, Index, Table
from machines.integrate.system import CompiledSystem
from machines.model.names import BadName, Layout
from machines.native.view import View, address
from machines.solvers.dense_output import DenseOutput
from machines.solvers.memory import check_fits
from wiring import suggestion

# Many runs must share their output times. Without `t_eval` there are this many.
DEFAULT_TIMES = 101
# Fewer numbers than this fit in any computer's memory, so there is no need to ask how much it has.
_SURELY_FITS = 1_000_000
# Up to this many outputs are compiled all at once. A larger model's are compiled as they are asked for.
_FEW_OUTPUTS = 200
# Outputs are computed from about this many numbers at a time, to bound the memory that it takes.
_NUMBERS_AT_A_TIME = 2**21

_NO_OUTPUTS = Layout("output", (), ())


@dataclass(frozen=True)
class Columns:
    """A choice of states and outputs. Flows count as outputs.

    Attributes:
        states: The names of the chosen states.
        state_index: Their positions among all the system's states.
        outputs: The names of the chosen outputs.
        output_index: Their positions among all the system's outputs.
    """

    states: Layout
    state_index: Index
    outputs: Layout
    output_index: Index

    @classmethod
    def named(cls, system: CompiledSystem, names: Iterable[str]) -> Columns:
        """Each name stands for all that it matches: states, or if there are none, outputs."""
        if not np.iterable(names):
            raise TypeError(f"keep must be a list of names, not {names!r}.")
        states = system.spec.states
        chosen_states: set[int] = set()
        chosen_outputs: set[int] = set()
        for name in [names] if isinstance(names, str) else names:
            layout = layout_for(name, states, lambda: system.outputs)
            layout.reading(name)  # Refuses a name that is ambiguous, or an index that is out of range.
            # One element of an array brings the whole array.
            whole = name if layout.matches(name) else str(name).rpartition("[")[0]
            (chosen_states if layout is states else chosen_outputs).update(layout.matches(whole))
        outputs = system.outputs if chosen_outputs else _NO_OUTPUTS
        return cls(*states.part(sorted(chosen_states)), *outputs.part(sorted(chosen_outputs)))

    @classmethod
    def of_states(cls, positions: Sequence[int] | Index) -> Columns:
        """States by position, those that the passes add included."""
        index = np.array(positions, dtype=np.int64)
        return cls(Layout("state", ["states"], [index.shape]), index, _NO_OUTPUTS, index[:0])

    @classmethod
    def of_outputs(cls, positions: Sequence[int] | Index) -> Columns:
        """Outputs by position, their sensitivities included."""
        index = np.array(positions, dtype=np.int64)
        return cls(Layout("state", (), ()), index[:0], Layout("output", ["outputs"], [index.shape]), index)

    @property
    def size(self) -> int:
        return self.states.size + self.outputs.size


def layout_for(name: str, states: Layout, outputs: Callable[[], Layout]) -> Layout:
    """The states if the name is among them, or else the outputs, whose layout is made only if needed.

    An output's full path comes before a state that it merely abbreviates.
    """
    if name in states.entries:
        return states
    layout = outputs()
    if name not in layout.entries and states.knows(name):
        return states
    if not layout.knows(name):
        raise BadName(
            f"there is no state or output {name!r}. {suggestion(name, (*states.paths, *layout.paths))}"
        )
    return layout


def checked_times(t_eval: ArrayLike, span: tuple[float, float], width: int) -> Array:
    """The output times as an array. They must be in order and in the span, and `width` columns must fit."""
    count = length_hint(t_eval) if getattr(t_eval, "ndim", 1) == 1 else 0
    if count * (width + 1) > _SURELY_FITS:
        advice = "Ask for fewer times, or for fewer names with keep=."
        check_fits(count * (width + 1), f"the output at {count:,} times", advice)
    try:
        times = np.array(t_eval, float, ndmin=1)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times):
        raise ValueError(f"t_eval must be a list of times, not {t_eval!r:.60}.")
    start, end = span
    is_in_order = np.count_nonzero(times[1:] >= times[:-1]) == len(times) - 1
    if not (is_in_order and start <= times.item(0) and times.item(-1) <= end):
        if len(outside := times_outside(times, span)):
            raise ValueError(f"t_eval holds {outside[0]:g}, which is outside tspan ({start:g} to {end:g}).")
        if not is_in_order:
            i = np.argmax(np.diff(times) < 0)
            raise ValueError(f"t_eval must be in order, but {times[i + 1]:g} follows {times[i]:g}.")
    return times


def times_outside(times: Array, span: tuple[float, float]) -> Array:
    """The times that are NaN, or beyond the span by more than rounding."""
    start, end = span
    slack = SLACK * max(abs(start), abs(end))
    return times[~((start - slack <= times) & (times <= end + slack))]


def sampled(
    dense: View, times: Array, width: int, index: Index | None = None, out: Array | None = None
) -> Array:
    """A table's columns in `index`, or else its first `width`, with a row for each time."""
    count = len(times)
    if out is None:
        out = np.empty((count, width))
    if count * width > OPERATIONS_AT_A_TIME and count > 1:
        # Compiled code cannot be interrupted, so it is given the work in parts.
        half = count // 2
        sampled(dense, times[:half], width, index, out)
        sampled(dense, times[half:], width, index, out[half:])
    elif count and width:
        chosen = 0 if index is None else address(index)
        sample().call(dense.at, address(times), count, chosen, int(width), address(out))
    return out


def outputs_at(
    system: CompiledSystem,
    index: Index,
    values: Array,
    tables: Mapping[str, Table | View],
    source: View | Array,
    times: Array,
) -> Array:
    """The outputs at these positions, with a row for each time.

    The `source` of the states is the run's dense output, or the machine's own states at those times.
    """
    out = np.empty((len(times), len(index)))
    if not out.size:
        return out
    if len(system.signals) <= _FEW_OUTPUTS:
        nodes, wanted = system.signals, index
    else:
        nodes, wanted = [system.signals[i] for i in index.tolist()], np.arange(len(index))
    workspace = Workspace(system.program_for(tuple(nodes), lambda: nodes), values, tables)
    rows_at_a_time = 1 + _NUMBERS_AT_A_TIME // (system.size + len(nodes))
    for first in range(0, len(times), rows_at_a_time):
        rows = slice(first, first + rows_at_a_time)
        if isinstance(source, View):
            states = sampled(source, times[rows], system.size)
        else:
            states = np.pad(source[rows], ((0, 0), (0, system.size - system.own)))
        out[rows] = workspace.rows("values", times[rows], states)[:, wanted]
    return out


def columns_at(
    system: CompiledSystem,
    columns: Columns,
    values: Array,
    tables: Mapping[str, Table | View],
    dense: View,
    times: Array,
) -> tuple[Array, Array]:
    """The chosen states and the chosen outputs from a run's dense output, each with a row for each time."""
    states = sampled(dense, times, columns.states.size, columns.state_index)
    outputs = outputs_at(system, columns.output_index, values, tables, dense, times)
    return states, outputs


class Recorder:
    """Copies what is to be stored out of a run's dense output, before the run forgets those steps.

    Attributes:
        columns: What is stored, or None for all of the machine's states.
        is_selective: Whether times or columns were chosen. Only then may the run forget its steps.
    """

    def __init__(self, system: CompiledSystem, times: Array | None, columns: Columns | None) -> None:
        """With no `times`, it records at the end of each step."""
        self.columns = columns
        self.is_selective = times is not None or columns is not None
        self._system = system
        self._times = times
        # Where their number is known, states are written in place, as joining parts is slow in a large run.
        self._states = np.empty((len(times), system.own)) if times is not None and columns is None else None
        self.rewind()

    @property
    def asked(self) -> Array:
        """The output times that were chosen, if any."""
        return np.empty(0) if self._times is None else self._times

    def rewind(self) -> None:
        """Forget what has been recorded, because the run begins again."""
        self._count = 0
        self._recorded_until = -np.inf
        self._parts: list[tuple[Array, Array, Array]] = []

    def read(
        self, dense: DenseOutput, knot: int, values: Array, tables: Mapping[str, Table | View], is_last: bool
    ) -> None:
        """Record up to a knot. It is left out unless the run ends there, as an event may yet change it."""
        system = self._system
        times = self._times_due(dense.knots[: knot + 1], is_last)
        if self.columns is not None:
            self._parts.append((times, *columns_at(system, self.columns, values, tables, dense.view, times)))
        elif self._states is None:
            self._parts.append((times, sampled(dense.view, times, system.own), np.empty((len(times), 0))))
        else:
            sampled(dense.view, times, system.own, out=self._states[self._count :])
        self._count += len(times)

    def _times_due(self, knots: Array, is_last: bool) -> Array:
        """The output times that the steps have passed and that are not yet recorded."""
        now = knots.item(-1)
        if self._times is None:
            passed = knots if is_last else knots[:-1]
            due = passed[passed >= self._recorded_until]
            self._recorded_until = now
            return due
        if is_last and len(self._times) and now >= self._times.item(-1):
            return self._times[self._count :]
        if is_last:
            end = self._times.searchsorted(now + SLACK * max(abs(now), abs(knots.item(0))), "right")
        else:
            end = self._times.searchsorted(now, "left")
        return self._times[self._count : end]

    def result(self) -> tuple[Array, Array, Array]:
        """The times that were reached, and the stored states and outputs with a row for each time."""
        if self._times is not None and self._states is not None:
            return self._times[: self._count], self._states[: self._count], np.empty((self._count, 0))
        if len(self._parts) == 1:
            return self._parts[0]
        times, states, outputs = map(np.concatenate, zip(*self._parts, strict=True))
        return times, states, outputs

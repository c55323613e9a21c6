"""What a run keeps: which times, and which states and outputs at them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import length_hint
from typing import Any

import numpy as np

from machines.compile.lookup import sample
from machines.compile.workspace import OPERATIONS_AT_A_TIME, Workspace
from machines.expression.tables import SLACK, Array
from machines.integrate.system import CompiledSystem
from machines.model.names import BadName, Layout
from machines.native.view import View, address
from machines.solvers.dense_output import DenseOutput
from machines.solvers.memory import check_fits
from wiring import suggestion

# Many runs must share their output times. Without `t_eval` there are this many.
DEFAULT_TIMES = 101
_MOST_RECOGNISED = 10_000
_last_in_order = [b""]


@dataclass(frozen=True)
class Columns:
    """Chosen states and outputs: their names, and their positions among all states and all outputs."""

    states: Layout
    state_index: Any
    outputs: Layout
    output_index: Any

    @classmethod
    def named(cls, system: CompiledSystem, names: Any) -> Columns:
        """Each name stands for all that it matches: states, or if there are none, outputs."""
        if not np.iterable(names):
            raise TypeError(f"keep must be a list of names, not {names!r}.")
        states, chosen = system.spec.states, (set[int](), set[int]())
        for name in [names] if isinstance(names, str) else names:
            layout = layout_for(name, states, lambda: system.outputs)
            # One cell of an array brings the whole array.
            whole = name if layout.matches(name) else str(name).rpartition("[")[0]
            layout.reading(name)
            chosen[layout is not states].update(layout.matches(whole))
        outputs = system.outputs if chosen[1] else _NO_OUTPUTS
        return cls(*states.part(sorted(chosen[0])), *outputs.part(sorted(chosen[1])))

    @classmethod
    def of_states(cls, states: Sequence[int]) -> Columns:
        """States by position, those that the passes add included."""
        index = np.array(states, dtype=np.int64)
        return cls(Layout("state", ["states"], [index.shape]), index, _NO_OUTPUTS, index[:0])

    @property
    def size(self) -> int:
        return self.states.size + self.outputs.size


_NO_OUTPUTS = Layout("output", (), ())


def layout_for(name: str, states: Layout, outputs: Any) -> Layout:
    """The states if the name is among them, or else the outputs, which are made only if needed.

    An output's full path comes before a state that it merely abbreviates.
    """
    if name in states.entries:
        return states
    layout: Layout = outputs()
    if name not in layout.entries and states.knows(name):
        return states
    if not layout.knows(name):
        raise BadName(
            f"there is no state or output {name!r}. {suggestion(name, (*states.paths, *layout.paths))}"
        )
    return layout


def checked_times(t_eval: Any, span: tuple[float, float], width: int) -> Array:
    count = length_hint(t_eval) if getattr(t_eval, "ndim", 1) == 1 else 0
    if count * (width + 1) > 1_000_000:
        advice = "Ask for fewer times, or for fewer names with keep=."
        check_fits(count * (width + 1), f"the output at {count:,} times", advice)
    try:
        times = np.array(t_eval, float)
    except (TypeError, ValueError):
        times = np.empty((0, 0))
    times = times if times.ndim else times[None]
    if times.ndim != 1 or not len(times):
        raise ValueError(f"t_eval must be a list of times, not {t_eval!r:.60}.")
    start, end = span
    if not (_is_in_order(times) and start <= times.item(0) and times.item(-1) <= end):
        slack = SLACK * max(abs(start), abs(end))
        for t in times[~((start - slack <= times) & (times <= end + slack))][:1]:
            raise ValueError(f"t_eval holds {t:g}, which is outside tspan ({start:g} to {end:g}).")
        for i in np.flatnonzero(np.diff(times) < 0)[:1]:
            raise ValueError(f"t_eval must be in order, but {times[i + 1]:g} follows {times[i]:g}.")
    return times


def _is_in_order(times: Array) -> bool:
    """Runs in a loop ask for the same times, which are quicker to recognise than to check."""
    given = times.tobytes() if len(times) < _MOST_RECOGNISED else b""
    if given and given == _last_in_order[0]:
        return True
    is_in_order = 0 not in (times[1:] >= times[:-1]).tobytes()  # A third of the time of `all`.
    if is_in_order:
        _last_in_order[0] = given
    return is_in_order


def sampled(dense: View, times: Array, width: int, index: Any = None, out: Array | None = None) -> Array:
    """A row for each time, of the columns in `index` or else the first `width`."""
    count = len(times)
    if out is None:
        out = np.empty((count, width))
    if count * width > OPERATIONS_AT_A_TIME and count > 1:
        sampled(dense, times[: count // 2], width, index, out)
        sampled(dense, times[count // 2 :], width, index, out[count // 2 :])
    elif count and width:
        chosen = 0 if index is None else address(index)
        sample().call(dense.at, address(times), count, chosen, int(width), address(out))
    return out


def outputs_at(
    system: CompiledSystem,
    index: Any,
    values: Array,
    tables: Mapping[str, Any],
    source: View | Array,
    times: Array,
) -> Array:
    """A row for each time, of the outputs at these positions. The source is a table or rows of states."""
    out = np.empty((len(times), len(index)))
    if out.size:
        # A small model's outputs are compiled all at once; a large one's, as they are asked for.
        nodes, pick = system.signals, index
        if len(nodes) > 200:
            nodes, pick = [nodes[i] for i in index.tolist()], slice(None)
        workspace = Workspace(system.program_for(tuple(nodes), lambda: nodes), values, tables)
        chunk = 1 + 2**21 // (system.size + len(nodes))
        for start in range(0, len(times), chunk):
            part = slice(start, start + chunk)
            if isinstance(source, View):
                states = sampled(source, times[part], system.size)
            else:
                states = np.pad(source[part], ((0, 0), (0, system.size - system.own)))
            out[part] = workspace.rows("values", times[part], states)[:, pick]
    return out


class Recorder:
    """Reads the dense output while it still holds the steps. With no `times`, it takes those of the steps."""

    def __init__(self, system: CompiledSystem, times: Array | None, columns: Columns | None) -> None:
        self._system, self._times, self.columns = system, times, columns
        self.is_selective = times is not None or columns is not None
        # Where their number is known, states are written in place, as joining parts is slow in a large run.
        self._whole = np.empty((len(times), system.own)) if times is not None and columns is None else None
        self.rewind()

    @property
    def asked(self) -> Array:
        return np.empty(0) if self._times is None else self._times

    def rewind(self) -> None:
        self._rows, self._done, self._last = 0, 0, -np.inf
        self._parts: list[tuple[Array, ...]] = []

    def read(
        self, dense: DenseOutput, knot: int, values: Array, tables: Mapping[str, Any], is_last: bool
    ) -> None:
        """Record up to a knot. Unless the run ends there, an event may yet change the states at it."""
        system, columns, view, now = self._system, self.columns, dense.view, dense.knots.item(knot)
        if self._times is None:
            times = dense.knots[: knot + is_last]
            times = times[times >= self._last] if self._parts else times.copy()
            self._last = now
        elif is_last and self._times.item(-1) <= now:
            times = self._times[self._done :] if self._done else self._times
        else:
            reach = now + SLACK * max(abs(now), abs(dense.knots[0])) if is_last else now
            end = int(self._times.searchsorted(reach, "right" if is_last else "left"))
            times, self._done = self._times[self._done : end], end
        if self._whole is not None:
            sampled(view, times, system.own, out=self._whole[self._rows :] if self._rows else self._whole)
            self._rows += len(times)
        elif columns is None:
            self._parts.append((times, sampled(view, times, system.own)))
        else:
            states = sampled(view, times, columns.states.size, columns.state_index)
            outputs = outputs_at(system, columns.output_index, values, tables, view, times)
            self._parts.append((times, states, outputs))

    def result(self) -> tuple[Array, ...]:
        """Times, states, and outputs if any were chosen."""
        times, whole, rows = self._times, self._whole, self._rows
        if times is not None and whole is not None:
            return (times, whole) if rows == len(times) else (times[:rows], whole[:rows])
        parts = self._parts
        return parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True)))
